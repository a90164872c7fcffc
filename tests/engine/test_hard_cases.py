"""Numerically difficult and malformed input. Every exclusion or inference gets a note."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import mixspec as ms

SPECS = [
    "cov ~ Sigma_g",
    "cov ~ diag; family ~ t",
    "q = 1; cov ~ epgmm(CCUU); mean ~ poly(time, 2)",
    "cov ~ mclust(VEV); noise ~ uniform",
    "cov ~ corr(UUE)",
    "q = 1; cov ~ Lambda_common * Phi_g + Psi_common; mean ~ Lambda_common * xi_g",
]


@pytest.fixture
def data():
    return oracle.draw_clusters(separation=5)[0]


def has_note(fit, *words):
    return any(all(word in note for word in words) for note in fit.notes)


def compute_ari(first, second):
    return ms.agreement(np.asarray(first), np.asarray(second)).ari


@pytest.mark.parametrize(
    "statements", ["cov ~ Sigma_g", "q = 1; cov ~ epgmm(UUUU)", "noise ~ uniform"]
)
def test_constant_and_empty_columns_are_named_and_left_out(data, statements):
    wider = data.assign(baseline=7.0, blank=np.nan)
    wider.loc[3, "baseline"] = np.nan
    fit, baseline_fit = (ms.fit(f"G = 2; {statements}", table, starts=2) for table in (wider, data))
    assert has_note(fit, "constant", "baseline")
    assert has_note(fit, "empty", "blank")
    assert (fit.spec, fit.n_params) == (baseline_fit.spec, baseline_fit.n_params)
    assert fit.loglik == pytest.approx(baseline_fit.loglik, abs=1e-6)
    assert list(fit.covariance(1)) == list(data)
    assert list(fit.means) == list(fit.impute()) == list(wider)
    assert (fit.means["baseline"] == 7).all()
    assert (fit.impute()["baseline"] == 7).all()


def test_designs_and_lags_still_count_a_constant_column(data):
    data["t3"] = 0.0
    fit = ms.fit("G = 1; mean ~ poly(time, 1); cov ~ sigma2_common * ar1(0.5)", data)
    time = np.array([1, 3, 6, 7, 9])
    modelled_indices = np.array([0, 2, 3, 4])
    linear = (time - time.mean()) / np.linalg.norm(time - time.mean())
    assert_allclose(fit.design(1).iloc[:, 1], linear[modelled_indices])
    covariance = fit.covariance(1).to_numpy()
    assert_allclose(
        covariance / covariance[0, 0], 0.5 ** abs(modelled_indices[:, None] - modelled_indices)
    )


@pytest.mark.parametrize("cov", ["Sigma_g", "spherical", "Sigma_common", "corr(FFF)"])
def test_too_few_distinct_rows_are_rejected(cov):
    with pytest.raises((ms.DataError, ms.FitError), match="too few distinct rows"):
        ms.fit(f"G = 5; cov ~ {cov}", np.repeat([[0.0, 1.0], [2.0, 5.0]], 500, axis=0))


@pytest.mark.parametrize("statements", ["cov ~ Sigma_g", "cov ~ diag", "cov ~ diag; family ~ t"])
def test_collapsed_fits_of_questionnaire_items_are_not_selected(statements):
    rng = np.random.default_rng(0)
    items = np.clip(np.round(3.4 + rng.normal(size=(150, 1)) + rng.normal(0, 0.7, (150, 3))), 1, 5)
    fit = ms.fit(f"G = 1:6; {statements}", items, n_jobs=1)
    table = fit.candidates
    assert sorted(table["G"]) == [1, 2, 3, 4, 5, 6]
    assert table.loc[table["loglik"].isna(), "status"].str.startswith("collapsed").all()
    assert min(np.linalg.eigvalsh(fit.covariance(g))[0] for g in fit.means.index) > 1e-3
    oracle.assert_valid_fit(fit, items)


@pytest.mark.parametrize("gaps", [0, 0.05])
@pytest.mark.parametrize("text", ["G = 2", "G = 1:2; cov ~ Sigma_common", "G = 2; family ~ t"])
def test_collinear_columns_are_rejected_with_a_working_suggestion(data, text, gaps):
    data["total"] = data["t1"] + data["t6"]
    data = data.mask(np.random.default_rng(0).random(data.shape) < gaps)
    with pytest.raises(ms.MixspecError, match="t1, t6, total") as error:
        ms.fit(text, data, starts=2)
    suggested = [part for part in str(error.value).split("`") if part.startswith("cov ~")]
    assert suggested
    for statement in suggested:
        oracle.assert_valid_fit(ms.fit(f"G = 1; {statement}", data, max_iter=20, n_jobs=1), data)


@pytest.mark.parametrize("cov", ["Sigma_g", "Sigma_common", "mclust(VEV)", "corr(UUE)"])
def test_more_columns_than_rows_is_rejected_with_a_suggestion(cov):
    with pytest.raises(ms.MixspecError, match="factor or diagonal"):
        ms.fit(f"cov ~ {cov}", np.random.default_rng(0).normal(size=(20, 100)))


@pytest.mark.parametrize("statements", SPECS)
def test_labels_are_invariant_to_scale_and_shift(statements):
    data = oracle.draw_clusters(
        separation=5, missing_fraction=0.05, outliers=3 * ("noise" in statements)
    )[0]
    text = f"G = 2; {statements}"
    observation_count = data.count().sum()
    baseline_fit = ms.fit(text, data, starts=2)
    changes = [(1e-6, 0), (1e6, 0)]
    if "xi_g" not in statements:
        changes.append((1, 1e8))
    for scale, shift in changes:
        fit = ms.fit(text, data * scale + shift, starts=2)
        assert_array_equal(fit.labels, baseline_fit.labels)
        assert fit.loglik + observation_count * np.log(scale) == pytest.approx(
            baseline_fit.loglik, abs=1e-3
        )


def test_single_precision_far_from_zero(data):
    single = (data + 1e4).astype(np.float32)
    fit, baseline_fit = (ms.fit("G = 2", table, starts=2) for table in (single, data))
    assert_array_equal(fit.labels, baseline_fit.labels)
    assert fit.loglik == pytest.approx(
        baseline_fit.loglik, abs=0.05
    )  # float32 keeps three decimals
    oracle.assert_valid_fit(fit, single)


@pytest.mark.parametrize("cov", ["Sigma_g", "Sigma_common", "diag", "mclust(EEI)"])
@pytest.mark.parametrize("noise_column_count", [1, 4])
def test_groups_on_a_narrow_column_beside_wide_noise(cov, noise_column_count):
    rng = np.random.default_rng(noise_column_count)
    truth = np.repeat([0, 1], [120, 80])
    values = np.column_stack(
        [8 * truth + rng.normal(size=200), rng.normal(0, 400, (200, noise_column_count))]
    )
    assert compute_ari(ms.fit(f"G = 2; cov ~ {cov}", values).labels, truth) > 0.97


@pytest.mark.parametrize("statements", SPECS)
def test_the_order_of_the_columns_is_immaterial(statements):
    data = oracle.draw_clusters(missing_fraction=0.05)[0]
    fit, permuted_fit = (
        ms.fit(f"G = 3; {statements}", table, starts=3)
        for table in (data, data.iloc[:, [3, 0, 4, 2, 1]])
    )
    assert permuted_fit.loglik == pytest.approx(fit.loglik, abs=1e-3)
    assert_array_equal(permuted_fit.labels, fit.labels)
    assert_allclose(permuted_fit.means[data.columns], fit.means, atol=0.01)


def test_overlapping_groups_converge_to_the_maximum():
    # Quantiles in place of draws, so that the maximum lies at the values that made them.
    values = np.concatenate(
        [stats.norm.ppf((np.arange(n) + 0.5) / n) + mean for n, mean in ((300, 0), (100, 2))]
    )

    def compute_loss(params):
        log_densities = stats.norm.logpdf(values[:, None], params[1:3], np.exp(params[3:]))
        return -special.logsumexp(log_densities + special.log_softmax([params[0], 0]), axis=1).sum()

    optimum = optimize.minimize(compute_loss, [np.log(3), 0, 2, 0, 0])
    fit = ms.fit("G = 2", values)
    assert fit.converged
    assert fit.loglik >= -optimum.fun - 1e-4
    assert_allclose(fit.proportions, [0.75, 0.25], atol=0.02)


@pytest.mark.parametrize("robust_statement", ["family ~ t", "noise ~ uniform"])
@pytest.mark.parametrize("cov", ["Sigma_g", "Sigma_common", "diag", "epgmm(CCUU); q = 1"])
def test_extreme_outlier_does_not_change_robust_labels(cov, robust_statement):
    data, truth = oracle.draw_clusters(separation=8)
    data.iloc[10, 2] = 1e6
    fit = ms.fit(f"G = 2; cov ~ {cov}; {robust_statement}", data)
    assert_array_equal(fit.labels.drop(10), np.delete(truth, 10))
    oracle.assert_valid_fit(fit, data)


@pytest.mark.parametrize("p", [3, 24])
@pytest.mark.parametrize("cov", ["Sigma_common", "epgmm(CCCU); q = 1", "mclust(EVI)"])
def test_extreme_outlier_does_not_form_a_component(cov, p):
    truth = np.repeat([1, 2], [60, 40])
    for seed in range(2):
        values = np.random.default_rng(seed).normal(size=(100, p))
        # Separate the groups well, or a component for the outlier has the higher likelihood.
        values[:, : max(2, p // 2)] += 5 * truth[:, None]
        values[3, 1] = 1e6
        assert compute_ari(ms.fit(f"G = 2; cov ~ {cov}; family ~ t", values).labels, truth) > 0.9


def test_infinite_cells_are_named(data):
    data.index = [f"gene{i}" for i in data.index]
    fit = ms.fit("G = 1", data)
    data.loc["gene7", "t3"] = -np.inf
    data.loc["gene9", "t6"] = np.inf
    for call in (lambda: ms.fit("G = 2", data), lambda: fit.predict(data)):
        with pytest.raises(ms.DataError, match=r"gene7.*t3.*gene9.*t6.*NaN"):
            call()


def test_every_output_has_every_row_on_the_given_index():
    data, truth = oracle.draw_clusters(separation=8, missing_fraction=0.03)
    data.index = [f"gene {i}" for i in data.index]
    data.iloc[5] = np.nan
    truth = pd.Series(truth, data.index).drop("gene 5")
    data = data.sample(frac=1, random_state=0)
    fit = ms.fit("G = 2; q = 1; cov ~ epgmm(UUUU)", data, starts=2)
    outputs = [fit.labels, fit.membership, fit.classify(), fit.impute(), fit.scores()]
    outputs += [fit.augment(), fit.predict(data), fit.predict_proba(data), fit.logpdf(data)]
    for output in outputs:
        assert output.index.equals(data.index)
    assert fit.n == len(data) - 1
    assert pd.isna(fit.labels["gene 5"])
    assert_array_equal(fit.labels[truth.index], truth)
    assert fit.impute().notna().all(axis=None)


@pytest.mark.parametrize("cov", ["Sigma_g", "Sigma_common", "corr(UUE)", "mclust(VEV)"])
def test_columns_never_observed_together_get_a_note(data, cov):
    data.iloc[::2, 0] = data.iloc[1::2, 3] = np.nan
    fit = ms.fit(f"G = 2; cov ~ {cov}", data, starts=2)
    assert has_note(fit, "identify", "t1", "t7")
    oracle.assert_valid_fit(fit, data)


def test_table_without_complete_rows_is_clustered(data):
    values = data.to_numpy(copy=True)
    values[np.arange(120), np.arange(120) % 5] = np.nan
    fit = ms.fit("G = 2", values, starts=2)
    assert compute_ari(fit.labels, np.repeat([1, 2], [70, 50])) > 0.9
    assert not has_note(fit, "identify")


@pytest.mark.parametrize("seed", range(2))
def test_full_covariance_collapses_with_too_many_missing_values(seed):
    # The few complete rows lie in a hyperplane, so the likelihood is unbounded.
    data = oracle.draw_clusters((90, 60), 20, seed, missing_fraction=0.35)[0]
    table = ms.fit("G = 1; cov ~ full | diag", data, n_jobs=1).candidates.set_index("spec")
    full = table["status"]["G = 1; cov ~ Sigma_g"]
    diagonal = table["status"].iloc[0]
    assert full.startswith("collapsed: ") and "singular" in full
    assert np.isnan(table["loglik"]["G = 1; cov ~ Sigma_g"]) and diagonal == "ok"


@pytest.mark.parametrize("cov", ["Sigma_g", "diag", "Sigma_common"])
def test_a_small_component_is_kept(cov):
    rng = np.random.default_rng(0)
    sizes = [300, 185, 15]
    values = np.repeat([[0, 0], [7, 0], [3, 8]], sizes, axis=0) + rng.normal(size=(500, 2))
    fit = ms.fit(f"G = 1:4; cov ~ {cov}", values, n_jobs=1)
    assert_allclose(fit.proportions, np.divide(sizes, 500), atol=0.004)


def test_integer_weights_equal_repeated_rows(data):
    weights = np.resize([3, 0, 1, 2], len(data))
    data.iloc[1] = 1e4
    weighted = ms.fit("G = 1:2; cov ~ diag", data, weights=weights, n_jobs=1)
    copied = ms.fit("G = 1:2; cov ~ diag", data.loc[data.index.repeat(weights)], n_jobs=1)
    assert (weighted.G, weighted.n) == (copied.G, copied.n)
    assert weighted.bic == pytest.approx(copied.bic, abs=1e-3)
    assert len(weighted.labels) == len(data)
    fractions = np.resize([0.4, 2.5], len(data))
    fractional_fit = ms.fit("G = 1", data, weights=fractions, rescale_weights=False)
    oracle.assert_valid_fit(fractional_fit, data, fractions)


@pytest.mark.parametrize("mean", [4, 4000])
def test_a_known_mean_far_from_the_data(mean):
    values = np.random.default_rng(0).normal(0, 0.1, 50)
    fit = ms.fit(f"G = 1; mean[1] = [{mean}]", values)
    assert (fit.means.iloc[0, 0], fit.n_params) == (mean, 1)
    assert fit.covariance(1).iloc[0, 0] == pytest.approx(np.mean((values - mean) ** 2))


def test_a_known_mean_far_from_the_data_beside_a_free_one():
    values = np.random.default_rng(0).standard_t(3, 200) * 0.3
    fit = ms.fit("G = 2; mean[1] = [4]", values)
    assert fit.means.loc[1, 0] == 4
    expected_variance = np.average((values - 4) ** 2, weights=fit.membership[1])
    assert fit.covariance(1).iloc[0, 0] == pytest.approx(expected_variance, rel=0.01)


def test_replicates_share_a_mean_and_are_not_averaged():
    time = np.repeat([0, 10, 20, 40], 3)
    values = np.sqrt(time) + np.random.default_rng(0).normal(size=(30, 12))
    fit = ms.fit("G = 1; mean ~ C(time); cov ~ spherical", values, conditions={"time": time})
    expected = np.repeat(values.reshape(30, 4, 3).mean(axis=(0, 2)), 3)
    assert_allclose(fit.means.loc[1], expected)
    assert fit.loglik == pytest.approx(
        stats.norm.logpdf(values - expected, 0, (values - expected).std()).sum()
    )


def test_irregular_visit_days_give_least_squares_coefficients():
    rng = np.random.default_rng(0)
    days = np.concatenate([rng.choice(60, 4, replace=False) for _ in range(25)])
    visits = pd.DataFrame({"subject": np.repeat(np.arange(25), 4), "day": days})
    visits["weight"] = 3 + 0.2 * days + rng.normal(size=100)
    with pytest.warns(UserWarning, match="id="):
        wide = ms.from_long(visits, id="subject", column="day", value="weight")
    fit = ms.fit("G = 1; mean ~ day; cov ~ spherical", wide)
    slope, intercept = np.polyfit(days, visits["weight"], 1)
    # A day with one visit is a column with one value, and that value counts like any other.
    assert_allclose(fit.coef["estimate"], [intercept, slope], rtol=1e-3)


def test_rarely_observed_column_is_excluded_only_with_a_separate_variance(data):
    data.loc[1:, "t6"] = np.nan
    pooled = ms.fit("G = 1; mean ~ time; cov ~ sigma2_g * ar1(rho_g, time)", data)
    assert "t6" in pooled.covariance(1)
    oracle.assert_valid_fit(pooled, data)
    assert has_note(ms.fit("G = 1; mean ~ time; cov ~ diag", data), "seldom seen", "t6")


def test_numbers_given_as_text_are_a_factor_with_a_note(data):
    fit = ms.fit("G = 1; mean ~ dose", data, conditions={"dose": ["1", "2", "2", "4", "4"]})
    assert list(fit.design(1)) == ["(Intercept)", "dose2", "dose4"]
    assert has_note(fit, "dose", "text")


def test_augment_includes_excluded_columns(data):
    data["symbol"] = [f"YAL{i}" for i in data.index]
    assert ms.fit("G = 1", data).augment()["symbol"].equals(data["symbol"])


def test_groups_apart_in_one_of_many_columns():
    truth = np.repeat([0, 1], [100, 70])
    for seed in range(3):
        values = np.random.default_rng(seed).normal(size=(170, 24))
        values[:, 0] += 7 * truth
        assert compute_ari(ms.fit("G = 2; cov ~ tied", values).labels, truth) > 0.97


@pytest.mark.parametrize("name", ["test data", "1B", "C", "I", "poly", "pi", "mean", "größe"])
def test_quoted_condition_names_give_the_same_design(data, name):
    dose = [1.0, 2, 4, 8, 16]
    baseline_fit = ms.fit("G = 1; mean ~ x + I(x^2) + C(x > 4)", data, conditions={"x": dose})
    text = f"G = 1; mean ~ `{name}` + I(`{name}`^2) + C(`{name}` > 4)"
    fit = ms.fit(text, data, conditions={name: dose})
    assert_allclose(fit.design(1), baseline_fit.design(1))
    assert ms.parse(str(fit.spec)) == fit.spec


@pytest.mark.parametrize("dose", [[1, 2, np.nan, 8, 16], ["a", "b", None, "a", "b"]])
def test_a_missing_condition_is_named(data, dose):
    with pytest.raises(ms.MixspecError, match=r"(?s)dose.*t6"):
        ms.fit("G = 1; mean ~ dose", data, conditions={"dose": dose})


@pytest.mark.parametrize("time", [[0, 60, 1440, 10080, 40320], 40320 - 60 * np.arange(5)])
def test_raw_polynomials_of_large_times(data, time):
    raw, orthogonal = (
        ms.fit(f"G = 2; mean ~ poly(time, 3{option})", data, conditions={"time": time}, starts=2)
        for option in (", raw = TRUE", "")
    )
    assert raw.n_params == orthogonal.n_params
    assert raw.loglik == pytest.approx(orthogonal.loglik, abs=1e-4)
    assert_allclose(raw.means, orthogonal.means, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("id", np.arange(120) * 7 % 120 + 1000),
        ("Unnamed: 0", np.arange(120)),
        ("animal", np.arange(120) * 7 % 120 + 1),
        ("patient_id", np.arange(120) * 7919 % 10007),
        ("symbol", [f"YAL{i}" for i in range(120)]),
        ("tissue", pd.Categorical(["liver", "lung"] * 60)),
        ("taken", pd.date_range("2020-01-01", periods=120)),
    ],
)
def test_identifier_and_text_columns_get_a_note(data, name, values):
    data.insert(0, name, values)
    assert has_note(ms.fit("G = 1", data), name)


def test_nullable_and_categorical_numbers_are_read():
    data = (oracle.draw_clusters(missing_fraction=0.05)[0] * 100).round()
    typed = data.astype({"t1": "Float64", "t3": "Int64", "t6": "category", "t7": object})
    typed["t7"] = typed["t7"].where(data["t7"].notna(), pd.NA)
    typed["t9"] = data["t9"].astype("string")
    assert ms.fit("G = 1", typed).loglik == pytest.approx(ms.fit("G = 1", data).loglik, abs=1e-9)


def test_new_rows_are_matched_by_name(data):
    fit = ms.fit("G = 2", data, starts=1)
    for method in (fit.predict, fit.predict_proba, fit.logpdf):
        assert method(data.iloc[:, ::-1]).equals(method(data))
        with pytest.raises(ms.DataError, match="t6"):
            method(data.drop(columns="t6"))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("statements", SPECS[:4])
def test_more_starts_are_never_worse(statements, seed):
    data = oracle.draw_clusters(separation=1, seed=seed)[0]
    single_start_fit, multistart_fit = (
        ms.fit(f"G = 3; {statements}", data, starts=starts, seed=seed) for starts in (1, 10)
    )
    assert multistart_fit.loglik >= single_start_fit.loglik - 1e-8
    oracle.assert_valid_fit(single_start_fit, data)
    oracle.assert_valid_fit(multistart_fit, data)


@pytest.mark.parametrize(
    "cov",
    [
        *("full", "tied", "diag", "spherical", "Psi_common", "mclust(?)", "corr(U??)", "corr(E??)"),
        "sigma2_g * ar1(rho_g)",
        "sigma2_common * equicorr(rho_common)",
        "sigma2_g * nu_g * ar1(0.5)",
    ],
)
def test_one_column_and_one_component(data, cov):
    values = data["t1"]
    expected = stats.norm.logpdf(values, values.mean(), values.std(ddof=0)).sum()
    table = ms.fit(f"G = 1; cov ~ {cov}", values).candidates
    assert_allclose(table["loglik"], expected, rtol=1e-10)
    assert_allclose(table["bic"], -2 * expected + 2 * np.log(120), rtol=1e-10)
