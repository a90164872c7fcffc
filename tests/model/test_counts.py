"""Discrete families: likelihoods, standard errors and outputs, against independent references."""

import itertools
import json

import discrete_oracle as oracle
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import expit, logsumexp

import mixspec as ms
from mixspec.cli import main
from mixspec.engine.em import kernel_cache

FAMILIES = [
    "poisson",
    "poisson(zero = TRUE)",
    "negbin",
    "negbin(theta_common, zero = TRUE)",
    "binomial",
    f"binomial(trials = {oracle.TRIALS})",
    "ordinal",
    'ordinal(link = "probit")',
]
MEANS = [
    "mean ~ free",
    "mean ~ time; mean[1] ~ 1",
    "mean[1] ~ 1; mean[2] ~ increasing(time)",
    "mean ~ exp(-rate_common * time)",
    "mean[1] ~ time; mean[2] ~ 1 + offset(mean[1])",
]
COVARIANCES = ["cov ~ none", "cov ~ random_common(1)", "cov ~ Lambda_common; q = 1"]
EXTRAS = ["gaps", "weights", "known", "prop"]
LEVELS = np.array(["low", "mid", "top"])


def generate_covering_cases():
    """Yield cases that pair every family with every covariance, and mean with extra."""
    pairs = itertools.cycle(itertools.product(MEANS, EXTRAS))
    for family, cov in itertools.product(FAMILIES, COVARIANCES):
        yield family, cov, *next(pairs)
    for mean, extra in zip(["mean ~ free", "mean[1] ~ 1"] * 2, EXTRAS, strict=True):
        yield "categorical", "cov ~ none", mean, extra


def convert_to_text_levels(data):
    return data.map(lambda code: LEVELS[int(code)], na_action="ignore")


@pytest.mark.parametrize(("family", "cov", "mean", "extra"), list(generate_covering_cases()))
def test_the_likelihood_is_that_of_the_reported_parameters(family, cov, mean, extra):
    data, true_labels = oracle.draw_table(
        family, 50, 0.1 * (extra == "gaps"), 0.4 * ("none" not in cov)
    )
    rng = np.random.default_rng(1)
    oracle_options = {
        "weights": {"weights": rng.integers(1, 4, 50)},
        "known": {"known": np.where(rng.random(50) < 0.3, true_labels, np.nan)},
        "prop": {"x": true_labels + rng.normal(size=50)},
    }.get(extra, {})
    options = {"covariates": oracle_options} if extra == "prop" else oracle_options
    text = f"G = 2; {mean}; {cov}; family ~ {family}"
    if extra == "prop":
        text += "; prop ~ x"
    fit = ms.fit(text, data, init=true_labels, max_iter=3, **options)
    assert np.diff(fit.history).min(initial=0) > -1e-6
    expected = oracle.compute_loglik(fit, family, data, **oracle_options)
    assert fit.loglik == pytest.approx(expected, abs=1e-7 if "none" in cov else 0.02)


@pytest.mark.parametrize(
    ("family", "effects"),
    [("negbin", "1"), ("poisson", "1 + time"), ("ordinal", "1"), ("binomial", "1 + time")],
)
def test_the_likelihood_of_long_data(family, effects):
    data, true_labels = oracle.draw_table(family, 40, missing_fraction=0.15, effect_std=0.5)
    text = f"G = 2; y ~ time + ({effects} | id); family ~ {family}"
    fit = ms.fit(text, oracle.stack_table(data), init=true_labels, max_iter=6)
    assert fit.loglik == pytest.approx(
        oracle.compute_loglik(fit, family, data, long=True), abs=0.02
    )


def test_the_likelihood_of_a_mixed_table():
    counts, true_labels = oracle.draw_table("poisson")
    items = oracle.draw_table("categorical")[0]
    data = pd.DataFrame({"visits": counts["t0"], "job": convert_to_text_levels(items)["t4"]})
    data[["a", "b"]] = np.random.default_rng(2).normal(size=(90, 2)) + true_labels[:, None]
    fit = ms.fit(
        "G = 2; family ~ gaussian + poisson(visits) + categorical(job)", data, init=true_labels
    )
    probabilities = fit.probabilities().set_index(["component", "level"])["estimate"]
    log_joint = []
    for g, means in fit.means.iterrows():
        continuous_columns = ["a", "b"]
        normal = stats.multivariate_normal(
            means[continuous_columns], fit.covariance(g).loc[continuous_columns, continuous_columns]
        )
        log_joint.append(
            np.log(fit.proportions[g] * probabilities[g][data["job"]].to_numpy())
            + stats.poisson.logpmf(data["visits"], np.exp(means["visits"]))
            + normal.logpdf(data[continuous_columns])
        )
    assert fit.loglik == pytest.approx(logsumexp(log_joint, axis=0).sum())
    assert fit.n_params == 1 + 2 * (1 + 2 + 2 + 3)


def test_the_reference_likelihoods_hold(shared):
    rows = pd.read_csv(shared / "reference" / "responses.csv", keep_default_na=False)
    for row in rows.query("part == 'discrete'").to_dict("records"):
        long = row["data"].startswith("long")
        data = pd.read_csv(shared / "data" / f"{row['data']}.csv", index_col=None if long else 0)
        covariates = data[row["covariates"].split()] if row["covariates"] else None
        data = data[row["columns"].split() or data.columns]
        fit = ms.fit(row["spec"], data, id=row["id"] or None, covariates=covariates, n_jobs=1)
        loglik_difference = fit.loglik - row["loglik"]
        tolerance = 0.05 if "|" in row["spec"] else 0.01
        assert (
            abs(loglik_difference) < tolerance
            if row["rule"] == "equal"
            else loglik_difference > -0.5
        ), row["spec"]
        assert fit.n_params == row["n_params"], row["spec"]


# From R 4.2's glm, MASS 7.3's glm.nb, pscl 1.5's zeroinfl, lme4 1.1's glmer, and ordinal
# 2022.11's clm and clmm, with 25 nodes. Thresholds come last. glm.nb takes θ as known.
@pytest.mark.parametrize(
    ("text", "family", "expected"),
    [
        ("seizures ~ {} + offset(log(base))", "poisson", [0.05886, 0.0203, 0.04532]),
        ("seizures ~ {} + offset(log(base))", "negbin", [0.1313, 0.04445, 0.09941]),
        ("seizures ~ {} + offset(log(base))", "poisson(zero = TRUE)", [0.05934, 0.02041, 0.04575]),
        ("seizures ~ {} + log(base) + (1 | id)", "poisson", [0.3432, 0.0203, 0.1516, 0.1011]),
        ("many ~ {} + log(base)", "binomial", [1.137, 0.1558, 0.3696, 0.3553]),
        ("grade ~ {} + log(base)", "ordinal", [0.1136, 0.2643, 0.2441, 0.7305, 0.8174, 0.8859]),
        (
            "grade ~ {} + log(base) + (1 | id)",
            "ordinal",
            [0.1238, 0.4998, 0.4402, 1.291, 1.394, 1.511],
        ),
    ],
)
def test_standard_errors_are_those_of_r(text, family, expected):
    trial = ms.datasets.load("seizures").data
    trial = trial.assign(many=trial["seizures"] > 4, grade=(trial["seizures"] // 3).clip(upper=3))
    table = ms.fit(f"G = 1; {text.format('period + trt')}; family ~ {family}", trial).tidy()
    errors = table.query("parameter in ('mean', 'threshold')")["std_error"][-len(expected) :]
    assert table["std_error"].notna().all()
    assert_allclose(errors, expected, rtol=0.015 if family == "negbin" else 0.002)


@pytest.fixture(scope="module")
def categorical_data():
    data, true_labels = oracle.draw_table("categorical", 200, missing_fraction=0.05)
    return convert_to_text_levels(data), true_labels


@pytest.fixture(scope="module")
def latent_class_fit(categorical_data):
    return ms.fit("G = 2; family ~ categorical", categorical_data[0], starts=2)


@pytest.fixture(scope="module")
def counts():
    return oracle.draw_table("negbin", 120)


@pytest.fixture(scope="module")
def linear_fit(counts):
    return ms.fit("G = 2; mean ~ time; family ~ negbin", counts[0], init=counts[1])


def test_one_class_has_the_observed_shares_and_binomial_errors(categorical_data):
    table = ms.fit("G = 1; family ~ categorical", categorical_data[0]).probabilities()
    selected_rows = table[table["column"] == "t2"]
    column = categorical_data[0]["t2"].dropna()
    frequencies = column.value_counts(normalize=True)[selected_rows["level"]].to_numpy()
    assert_allclose(selected_rows["estimate"], frequencies)
    assert_allclose(
        selected_rows["std_error"],
        np.sqrt(frequencies * (1 - frequencies) / len(column)),
        rtol=1e-3,
    )


def test_probabilities_average_over_a_random_level():
    data, _ = oracle.draw_table("binomial", effect_std=0.5)
    fit = ms.fit("G = 1; cov ~ random_common(1); family ~ binomial", data)
    std = np.sqrt(oracle.ReportedParams(fit)("random", 1).item())
    points, log_weights = oracle.build_quadrature_grid(1)
    expected = np.exp(log_weights) @ expit(fit.means.to_numpy() + std * points)
    assert_allclose(fit.probabilities().query("level == 1")["estimate"], expected, atol=1e-4)


def test_binary_data_give_equivalent_fits_in_two_families_besides_binomial():
    data, true_labels = oracle.draw_table("binomial", 150)
    binomial_fit = ms.fit("G = 2; family ~ binomial", data, init=true_labels)
    ordinal_fit = ms.fit("G = 2; family ~ ordinal", data, init=true_labels)
    categorical_fit = ms.fit("G = 2; family ~ categorical", data, init=true_labels)
    for fit in (ordinal_fit, categorical_fit):
        assert (
            fit.loglik == pytest.approx(binomial_fit.loglik, abs=1e-2)
            and fit.n_params == binomial_fit.n_params
        )
        assert_allclose(
            fit.probabilities()["estimate"], binomial_fit.probabilities()["estimate"], atol=5e-3
        )


def test_weighted_patterns_equal_repeated_rows(categorical_data, latent_class_fit):
    patterns = categorical_data[0].value_counts(dropna=False).reset_index()
    fit = ms.fit("G = 2; family ~ categorical", patterns, weights="count", starts=2)
    assert fit.bic == pytest.approx(latent_class_fit.bic, abs=1e-3)
    assert_frame_equal(fit.probabilities(), latent_class_fit.probabilities(), atol=2e-3)


def test_unique_rows_kernel_matches_per_row_integration(monkeypatch):
    data, true_labels = oracle.draw_table("binomial", 150, 0.05, 0.8)
    rng = np.random.default_rng(0)
    fit_options = {
        "weights": rng.uniform(0.5, 2, 150),
        "rescale_weights": False,
        "known": np.where(rng.random(150) < 0.3, true_labels, np.nan),
    }
    text = "G = 2; mean ~ time; cov ~ Lambda_common; q = 1; family ~ binomial"
    assert data.duplicated().mean() > 0.3
    deduplicated_fit = ms.fit(text, data, init=true_labels, **fit_options)
    actual_outputs = (
        deduplicated_fit.loglik,
        deduplicated_fit.membership,
        deduplicated_fit.tidy()[["estimate", "std_error"]],
    )
    monkeypatch.setattr(kernel_cache, "build_unique_rows_kernel", kernel_cache.IntegratedKernel)
    per_row_fit = ms.fit(text, data, init=true_labels, **fit_options)
    expected_outputs = (
        per_row_fit.loglik,
        per_row_fit.membership,
        per_row_fit.tidy()[["estimate", "std_error"]],
    )
    for actual, expected in zip(actual_outputs, expected_outputs, strict=True):
        assert_allclose(actual, expected, rtol=1e-4, atol=1e-4)


def test_renaming_and_shuffling_change_nothing(categorical_data, latent_class_fit):
    shuffled_data = (
        categorical_data[0].replace({"low": "z"}).sample(frac=1, random_state=0).iloc[:, ::-1]
    )
    fit = ms.fit("G = 2; family ~ categorical", shuffled_data, starts=2)
    assert fit.loglik == pytest.approx(latent_class_fit.loglik, abs=1e-3)


def test_an_offset_of_totals_is_the_model_of_independence(counts):
    data = counts[0][counts[0].sum(axis=1) > 0]
    text = "G = 1; mean ~ 1 + offset(log(row_total) + log(column_total)); family ~ poisson"
    expected = stats.poisson.logpmf(data, stats.contingency.expected_freq(data)).sum()
    assert ms.fit(text, data).loglik == pytest.approx(expected)
    assert ms.fit(text, scipy.sparse.csr_array(data)).loglik == pytest.approx(expected)


def test_tests_and_intervals_agree_with_each_other(counts, linear_fit):
    constant_mean_fit = ms.fit(
        "G = 2; mean ~ time; mean[1] ~ 1; family ~ negbin", counts[0], init=counts[1]
    )
    test = linear_fit.test("mean[1] ~ 1")
    assert test.df == 1 and test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1))
    assert test.statistic == pytest.approx(
        2 * (linear_fit.loglik - constant_mean_fit.loglik), abs=1e-3
    )
    assert ms.lrt(constant_mean_fit, linear_fit).statistic == pytest.approx(
        test.statistic, abs=1e-3
    )
    assert linear_fit.wald("coef[1, time] = 0").p_value == pytest.approx(test.p_value, abs=0.02)
    slope_interval = linear_fit.confint().query("component == 2 and term == 'time'").iloc[0]
    assert (
        0.3 < slope_interval["lower"] < slope_interval["estimate"] < slope_interval["upper"] < 0.5
    )
    rates = linear_fit.curves({"time": oracle.TIME}, back_transform=True)["estimate"]
    assert_allclose(rates, np.exp(linear_fit.means).to_numpy().ravel())


def test_a_set_ranks_the_count_families(counts):
    fit = ms.fit("G = 2; mean ~ time; family ~ poisson | negbin", counts[0], starts=2)
    assert "negbin" in str(fit.spec) and len(fit.candidates) == 2
    with pytest.raises(ms.SpecError, match="density"):
        ms.fit("G = 2; family ~ gaussian | poisson", counts[0])


def test_bootstrap_lrt_rejects_one_class_for_two(categorical_data, latent_class_fit):
    single_class_fit = ms.fit("G = 1; family ~ categorical", categorical_data[0])
    test = ms.lrt(single_class_fit, latent_class_fit, bootstrap=19, starts=1, n_jobs=1)
    assert test.method == "bootstrap" and test.p_value == pytest.approx(0.05)
    assert 5 < test.replicates.mean() < 40 < test.statistic


def test_the_classes_relate_to_the_truth_and_not_to_a_shuffle(categorical_data, latent_class_fit):
    data, true_labels = categorical_data
    shuffled = np.random.default_rng(0).permutation(true_labels)
    assert (
        latent_class_fit.relate(true_labels).p_value
        < 1e-10
        < 0.01
        < latent_class_fit.relate(shuffled).p_value
    )
    errors = [
        (ms.discriminant("family ~ categorical", data[:120], y[:120]).predict(data) != y)[120:]
        for y in (true_labels, shuffled)
    ]
    assert errors[0].mean() < 0.12 < 0.3 < errors[1].mean()


def test_draws_follow_the_fit(latent_class_fit, linear_fit):
    sample, labels = latent_class_fit.sample(4000, labels=True)
    frequencies = sample["t4"][labels == 1].value_counts(normalize=True)
    selected_rows = latent_class_fit.probabilities().query("component == 1 and column == 't4'")
    assert_allclose(frequencies[selected_rows["level"]], selected_rows["estimate"], atol=0.03)
    sample, labels = linear_fit.sample(8000, labels=True)
    mean = np.exp(linear_fit.means.at[2, "t4"])
    theta = oracle.ReportedParams(linear_fit)("theta", 2).item()
    sampled_counts = sample["t4"][labels == 2]
    assert_allclose(
        [sampled_counts.mean(), sampled_counts.var()], [mean, mean + mean**2 / theta], rtol=0.1
    )


@pytest.mark.parametrize("family", [*FAMILIES[::3], "categorical"])
def test_a_spec_draws_what_it_can_fit_and_explains_it(family):
    spec = ms.parse(f"G = 2; family ~ {family}")
    sample = spec.sample(60, conditions={"time": oracle.TIME})
    assert np.isfinite(ms.fit(spec, sample, starts=1, max_iter=3).loglik)
    assert f"`{family.partition('(')[0]}` cells" in spec.explain()


def test_a_saved_fit_keeps_its_levels(categorical_data, latent_class_fit, tmp_path):
    latent_class_fit.save(tmp_path / "fit.mixspec")
    loaded = ms.load(tmp_path / "fit.mixspec")
    data = categorical_data[0]
    assert_frame_equal(loaded.probabilities(), latent_class_fit.probabilities())
    assert_allclose(loaded.predict_proba(data[:1]), latent_class_fit.membership[:1])
    filled = loaded.impute().astype(object)
    assert filled.isin(LEVELS).all().all() and (filled == data).sum().sum() == data.count().sum()


def test_files_and_the_command_line_take_text(categorical_data, latent_class_fit, tmp_path, capsys):
    data = categorical_data[0].rename(index="p{}".format)
    path = tmp_path / "a.csv"
    output_directory = tmp_path / "out"
    data.to_csv(path, sep=";", index_label="person")
    assert ms.fit(latent_class_fit.spec, path, starts=2).loglik == pytest.approx(
        latent_class_fit.loglik
    )
    assert main(["fit", str(latent_class_fit.spec), str(path), "--sep", ";", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(latent_class_fit.loglik)
    latent_class_fit.save(tmp_path / "fit.mixspec")
    assert main(["predict", str(tmp_path), str(path), "--out", str(output_directory)]) == 0
    labels = pd.read_csv(output_directory / "assignments.csv", index_col=0)["label"]
    assert labels.index.equals(data.index) and (labels.array == latent_class_fit.labels.array).all()
    with pytest.raises(ms.DataError, match="family ~ categorical"):
        ms.fit("G = 2", path)


def corrupt_cell(data, value):
    data = data.astype(object if isinstance(value, str) else float)
    data.iloc[3, 1] = value
    return data


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("poisson", -1, "whole numbers from 0, and not -1 in column t1 of row 3"),
        ("negbin", 1.5, "whole numbers from 0, and not 1.5 in column t1 of row 3"),
        ("binomial(trials = 6)", 7, "up to the trials, and not 7 in column t1 of row 3"),
        ("binomial", 0.5, r"two values, or else `binomial\(trials = n\)`"),
    ],
)
def test_a_value_that_the_family_cannot_take_is_named(family, value, message):
    with pytest.raises(ms.DataError, match=message):
        ms.fit(f"G = 2; family ~ {family}", corrupt_cell(oracle.draw_table(family)[0], value))


def test_a_level_that_only_new_data_have_is_named(categorical_data, latent_class_fit):
    with pytest.raises(ms.DataError, match=r"t1 has the level 'maybe'.*low, mid, top"):
        latent_class_fit.predict(corrupt_cell(categorical_data[0], "maybe"))
    data = oracle.draw_table("ordinal")[0]
    with pytest.raises(ms.DataError, match="not 9 in column t1"):
        ms.fit("G = 1; family ~ ordinal", data).predict(corrupt_cell(data, 9))


def test_deterministic_constant_and_identifier_items_give_a_finite_fit_with_notes(categorical_data):
    data, true_labels = categorical_data
    data = data.assign(sure=LEVELS[true_labels], same="x", who=[f"p{k}" for k in range(len(data))])
    fit = ms.fit("G = 2; family ~ categorical", data, starts=2)
    notes = " ".join(fit.notes)
    deterministic_item = fit.probabilities().query("column == 'sure'")
    assert "bound of 0" in notes and "constant: column same" in notes and "clustered: who" in notes
    assert np.isfinite(fit.loglik) and deterministic_item["std_error"].isna().all()
    assert_allclose(deterministic_item["estimate"], [1, 0, 0, 1], atol=1e-6)


def test_an_item_with_a_thousand_levels_is_refused():
    data = pd.DataFrame({"item": np.arange(3000) % 2, "code": [f"c{k // 3}" for k in range(3000)]})
    with pytest.raises(ms.DataError, match="code has 1,000 different values"):
        ms.fit("G = 1; family ~ categorical", data)


def test_separation_gets_a_note_and_no_interval():
    data = pd.DataFrame({"x": np.arange(40.0), "y": np.arange(40) > 19})
    fit = ms.fit("G = 1; y ~ x; family ~ binomial", data)
    assert -1e-3 < fit.loglik <= 0 and "grow without end" in fit.notes[0]
    with pytest.warns(UserWarning, match="not identified"):
        assert fit.confint()["std_error"].isna().all()


def test_more_classes_than_the_items_identify_are_refused():
    data = oracle.draw_table("binomial")[0].iloc[:, :3]
    with pytest.raises(ms.SpecError, match=r"8 patterns of answers.*lower `G`"):
        ms.fit("G = 3; family ~ categorical", data)


def test_text_that_is_fitted_as_continuous_suggests_the_family(categorical_data):
    data = categorical_data[0]
    with pytest.raises(ms.DataError, match="family ~ categorical"):
        ms.fit("G = 2", data)
    with pytest.raises(ms.DataError, match="family ~ categorical"):
        ms.fit("G = 2; t1 ~ 1", data)
    with pytest.raises(ms.DataError, match="order is not known"):
        ms.fit("G = 2; family ~ ordinal", data)
    mixed = data[["t0"]].assign(x=np.random.default_rng(0).normal(size=len(data)))
    assert "`family ~ gaussian + categorical(t0)`" in " ".join(ms.fit("G = 1", mixed).notes)


def test_ordinal_levels_follow_categorical_dtype_order():
    data, true_labels = oracle.draw_table("ordinal")
    level_dtype = pd.CategoricalDtype(["never", "often", "always"], ordered=True)
    text_data = data.map(lambda code: level_dtype.categories[int(code)]).astype(level_dtype)
    numeric_fit, text_fit = (
        ms.fit("G = 2; family ~ ordinal", table, init=true_labels) for table in (data, text_data)
    )
    assert numeric_fit.loglik == pytest.approx(text_fit.loglik)


def test_excluded_columns_use_the_family_of_the_other_columns():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(5, (40, 2)), columns=["a", "b"])
    table = counts.assign(same=4, site=["x", "y"] * 20)
    fit = ms.fit("G = 1; family ~ poisson", table)
    assert fit.means["same"].isna().all()
    assert any("`family ~ poisson + categorical(site)`" in note for note in fit.notes)
    assert ms.fit("G = 1; family ~ poisson + categorical(site)", table).n_params == 3
