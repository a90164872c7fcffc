"""Transformations, censoring and skewness: the likelihood against scipy, and every output."""

import csv
from functools import cache

import distorted
import numpy as np
import pandas as pd
import pytest
from distorted import SPLINE
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mixspec as ms
from mixspec.cli import main
from mixspec.engine import KernelCache
from mixspec.inference.diagnostics.residuals import summarize_residuals
from mixspec.model.linalg import configure_numerics
from mixspec.model.mixture import concatenate_params

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FACTOR = "q = 1; cov ~ Lambda_common + omega_g * Delta_common"
RANDOM_INTERCEPT = "y ~ time + (1 | id)"
RANDOM_SLOPES = "y ~ time + (1 + time | id)"
CASES = {
    "boxcox": "transform ~ boxcox",
    "boxcox t noise": "cov ~ diag; transform ~ boxcox; family ~ t; noise ~ uniform",
    "boxcox shape": "mean ~ increasing(time); transform ~ boxcox(same = TRUE); cov ~ tied",
    "yeojohnson factor prior": f"{FACTOR}; transform ~ yeojohnson; prior ~ ridge",
    "spline": f"cov ~ diag; transform ~ {SPLINE}",
    "censor": "censor ~ below(1) + above(6)",
    "censor t noise": "cov ~ tied; censor ~ below(1); family ~ t(df_common); noise ~ uniform",
    "censor factor log": f"{FACTOR}; censor ~ below(1); transform ~ log",
    "censor tie": "cov ~ diag; mean[2] = k_common * mean[1]; censor ~ above(5); transform ~ sqrt",
    "skew_normal": "cov ~ tied; family ~ skew_normal; noise ~ uniform",
    "skew_t factor": f"{FACTOR}; family ~ skew_t(delta_common)",
    "all three": "cov ~ diag; family ~ skew_normal; censor ~ below(0.9); transform ~ boxcox",
    "long boxcox t": f"{RANDOM_SLOPES}; transform ~ boxcox; family ~ t(df = 5)",
    "long spline censor": f"{RANDOM_INTERCEPT}; transform ~ {SPLINE}; censor ~ below(lod)",
    "long censor slopes": f"{RANDOM_SLOPES}; censor ~ above(5)",
    "long censor t": (
        f"{RANDOM_INTERCEPT}; censor ~ below(0.9); family ~ t(df = 4); transform ~ log"
    ),
    "long skew_normal": f"{RANDOM_SLOPES}; family ~ skew_normal",
    "long skew_t censor": f"{RANDOM_INTERCEPT}; family ~ skew_t(df = 6); censor ~ below(0.9)",
}
#: These also get the outputs that refit, or need the information matrix.
SUMMARY_CASES = ["boxcox shape", "censor factor log", "skew_normal"]


@cache
def fit_case(name):
    """Fit 10 iterations to weighted, incomplete data. The result need not be a maximum."""
    is_long = name.startswith("long")
    data, labels = distorted.draw_long_table() if is_long else distorted.draw_wide_table(gaps=True)
    if "noise" in CASES[name]:
        data.iloc[[3, 7]] = [[0.4, 40, 0.5], [35, 0.3, 30]]
    weights = 1 + (np.arange(len(labels)) % 4 == 0)
    spec = f"G = 2; {CASES[name]}"
    return ms.fit(spec, data, init=labels, weights=weights, max_iter=10, n_jobs=1), data, weights


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_that_of_the_reported_parameters(name):
    fit, data, weights = fit_case(name)
    log_joint = distorted.compute_log_joint(fit, data)
    row_logliks = special.logsumexp(log_joint, axis=1)
    tolerance = 5e-3 if "censor" in str(fit.spec) else 1e-6  # both sides integrate numerically
    assert_allclose(fit.logpdf(data), row_logliks, atol=tolerance)
    assert fit.loglik == pytest.approx(weights @ row_logliks, abs=5 * tolerance)
    assert_allclose(
        fit.membership[[1, 2]], special.softmax(log_joint, axis=1)[:, :2], atol=tolerance
    )
    assert np.diff(fit.history).min() > -tolerance


@pytest.mark.parametrize("name", SUMMARY_CASES)
def test_summary_has_no_nan_and_default_plot_has_curves(name, close_figures):
    fit = fit_case(name)[0]
    assert "nan" not in fit.summary().lower().split()
    assert len(np.ravel(fit.plot(back_transform=True))[0].lines) >= 2


@pytest.mark.parametrize("name", CASES)
def test_outputs_are_finite_and_survive_save_and_load(name, tmp_path):
    fit, data, _ = fit_case(name)
    for word in ("transform", "censor", "skew"):
        assert (word in fit.spec.explain()) >= (word in str(fit.spec))
    values = ["y"] if "id" in data else data.columns
    assert np.isfinite(fit.impute()[values]).all(axis=None)
    assert np.isfinite(fit.sample(40)[values]).all(axis=None)
    curves = fit.curves(level=None, back_transform=True)
    assert np.isfinite(curves["estimate"]).all()
    fit.save(tmp_path / "fit.mixspec", keep_unused=True)
    loaded = ms.load(tmp_path / "fit.mixspec")
    assert_allclose(loaded.logpdf(data), fit.logpdf(data), atol=1e-9)


def read_reference_rows(shared):
    rows = csv.DictReader((shared / "reference" / "responses.csv").read_text().splitlines())
    return [row for row in rows if row["part"] in ("transform", "censor", "skew")]


@pytest.mark.parametrize("row_index", range(16))
def test_reference_likelihoods(shared, row_index):
    row = read_reference_rows(shared)[row_index]
    index = None if row["data"].startswith("long") else 0
    data = pd.read_csv(shared / "data" / f"{row['data']}.csv", index_col=index)
    fit = ms.fit(row["spec"], data[row["columns"].split() or data.columns], n_jobs=1)
    assert fit.n_params == int(row["n_params"]) and fit.converged
    loglik_difference = fit.loglik - float(row["loglik"])
    assert loglik_difference > -0.01 and (loglik_difference < 0.01 or row["rule"] == "at least")


def draw_skewed_column(n=150):
    return stats.skewnorm.rvs(4, 1, 2, n, random_state=0) + 0.5


def get_estimate_row(fit, parameter):
    return fit.tidy().set_index("parameter").loc[parameter]


def test_the_power_and_its_interval_are_those_of_scipy():
    values = draw_skewed_column()
    fit = ms.fit("G = 1; transform ~ boxcox", values)
    _, power, interval = stats.boxcox(values, alpha=0.05)
    power_row = fit.confint(method="profile").set_index("parameter").loc["lambda"]
    assert power_row["estimate"] == pytest.approx(power, abs=2e-3)
    assert_allclose(power_row[["lower", "upper"]].astype(float), interval, atol=0.02)


def test_a_skew_normal_is_that_of_scipy():
    values = draw_skewed_column()
    fit = ms.fit("G = 1; family ~ skew_normal", values)
    scipy_params = stats.skewnorm.fit(values)
    assert fit.loglik == pytest.approx(stats.skewnorm.logpdf(values, *scipy_params).sum(), abs=1e-3)
    assert fit.means.iloc[0, 0] == pytest.approx(stats.skewnorm.mean(*scipy_params), abs=2e-3)
    assert stats.kstest(fit.sample(4000).iloc[:, 0], "skewnorm", scipy_params).pvalue > 0.001


def test_a_censored_normal_has_its_maximum_its_error_and_its_expected_values():
    values = draw_skewed_column().clip(2, 5)
    fit = ms.fit("G = 1; censor ~ below(2) + above(5)", values)
    is_left_censored = values <= 2
    is_right_censored = values >= 5

    def compute_loss(point):
        distribution = stats.norm(*point)
        censored_loglik = is_left_censored.sum() * distribution.logcdf(
            2
        ) + is_right_censored.sum() * distribution.logsf(5)
        return (
            -censored_loglik
            - distribution.logpdf(values[~is_left_censored & ~is_right_censored]).sum()
        )

    optimum = optimize.minimize(compute_loss, [3, 1], method="Nelder-Mead", tol=1e-7)
    assert fit.loglik == pytest.approx(-optimum.fun, abs=1e-4)
    steps = 1e-3 * np.eye(2)
    hessian = [
        [
            sum(a * b * compute_loss(optimum.x + a * u + b * v) for a in (1, -1) for b in (1, -1))
            for u in steps
        ]
        for v in steps
    ]
    expected_std_error = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6)[0, 0])
    assert get_estimate_row(fit, "mean")["std_error"] == pytest.approx(expected_std_error, rel=0.01)
    imputed = fit.impute().iloc[:, 0]
    distribution = stats.norm(*optimum.x)
    assert_allclose(
        imputed[is_left_censored], distribution.expect(ub=2, conditional=True), atol=2e-3
    )
    assert_allclose(
        imputed[is_right_censored], distribution.expect(lb=5, conditional=True), atol=2e-3
    )
    sample = fit.sample(4000).iloc[:, 0]
    assert sample.between(2, 5).all() and (sample == 2).mean() == pytest.approx(
        distribution.cdf(2), abs=0.03
    )


def test_equivalent_censoring_statements_give_equal_likelihoods():
    data = distorted.draw_wide_table()[0].clip(lower=1)
    variants = [
        ("below(1)", data, {}),
        ("below(min)", data, {}),
        ("below(1)", data.mask(data == 1, 0.2), {}),
        ("below(1, missing = TRUE)", data.mask(data == 1), {}),
        ("marked", data.astype(object).mask(data == 1, "<1"), {}),
        ("below(lod)", data, {"conditions": pd.DataFrame({"lod": 1.0}, data.columns)}),
    ]
    logliks = [
        ms.fit(f"G = 1; censor ~ {text}", table, **options).loglik
        for text, table, options in variants
    ]
    assert_allclose(logliks, logliks[0], atol=1e-5)


def test_a_change_of_units_moves_the_likelihood_by_its_jacobian_alone():
    data = distorted.draw_wide_table()[0]
    spec = "G = 1; transform ~ boxcox; censor ~ below({})"
    fits = [ms.fit(spec.format(unit), unit * data) for unit in (1, 1000)]
    exact_value_count = (data > 1).sum(axis=None).sum()
    assert fits[0].loglik - fits[1].loglik == pytest.approx(
        exact_value_count * np.log(1000), abs=2e-3
    )


def test_curves_in_the_units_of_the_data_are_medians_within_the_limits():
    data, labels = distorted.draw_long_table()
    fit = ms.fit(
        f"G = 2; {RANDOM_INTERCEPT}; transform ~ boxcox; censor ~ above(5)", data, init=labels
    )
    latent = fit.curves(level=None)
    with pytest.warns(UserWarning, match="overlap"):
        back_transformed = fit.curves(back_transform=True, method="information")
    power = get_estimate_row(fit, "lambda")["estimate"]
    value_columns = ["estimate", "lower", "upper"]
    assert_allclose(
        back_transformed["estimate"], special.inv_boxcox(latent["estimate"], power).clip(upper=5)
    )
    assert back_transformed[value_columns].max(axis=None) == 5
    assert (
        back_transformed["estimate"]
        .between(back_transformed["lower"], back_transformed["upper"])
        .all()
    )


def test_coefficient_test_is_significant_with_an_estimated_power(shared):
    data = pd.read_csv(shared / "data" / "athletes.csv", index_col=0)
    data["sex"] = pd.read_csv(shared / "data" / "athletes_labels.csv", index_col=0).iloc[:, 0]
    fit = ms.fit("G = 1; LBM ~ sex; transform ~ boxcox", data)
    assert fit.test("LBM ~ 1").statistic == pytest.approx(174, abs=1)
    assert fit.anova()["p_value"].max() < 1e-20


@pytest.mark.parametrize(
    "statement", ["transform ~ boxcox", "censor ~ below(1)", "family ~ skew_normal"]
)
def test_the_classifier_the_command_line_and_intervals(statement, tmp_path, capsys):
    data, labels = distorted.draw_wide_table(60)
    spec = f"cov ~ diag; {statement}"
    classifier = ms.discriminant(spec, data, labels, n_jobs=1)
    known = ms.fit(f"G = 2; {spec}", data, known=labels)
    assert_allclose(classifier.predict_proba(data), known.predict_proba(data), atol=0.01)
    path = tmp_path / "rows.csv"
    data.to_csv(path, index=False)
    assert main(["fit", f"G = 1; {spec}", str(path)]) == 0
    fit = ms.fit(f"G = 1; {spec}", data)
    assert f"{fit.loglik:,.2f}" in capsys.readouterr().out
    table = fit.confint()
    assert (table["lower"] < table["estimate"]).all() and (table["estimate"] < table["upper"]).all()


def make_table_with(**columns):
    return distorted.draw_wide_table()[0].assign(**columns)


@pytest.mark.parametrize(
    ("spec", "data", "message"),
    [
        ("transform ~ log", make_table_with(t2=np.arange(40.0) / 7), "0 in column t2.*yeojohnson"),
        ("transform ~ boxcox", make_table_with(t2=np.arange(40.0) / 7 - 1), "positive values"),
        ("transform ~ spline(knots = [1, 2, 3])", make_table_with(), "move the end knots"),
        ("mean ~ time; transform ~ boxcox", make_table_with(), "same = TRUE"),
        (
            "censor ~ below(1)",
            make_table_with(t3=np.linspace(0, 1, 40)),
            "every value of t3 is censored",
        ),
        ("censor ~ below(3) + above(2)", make_table_with(), "floor lies at or above the ceiling"),
        ("cov ~ diag", make_table_with(t1=["<0.5", *range(1, 40)]), "censor ~ marked"),
    ],
)
def test_bad_input_is_refused_by_its_cause(spec, data, message):
    with pytest.raises(ms.MixspecError, match=message):
        ms.fit(f"G = 1; {spec}", data)


def test_fully_censored_subject_contributes_its_probability():
    data, _ = distorted.draw_long_table()
    data.loc[data["id"] == 2, "y"] = 9.0
    fit = ms.fit(f"G = 1; {RANDOM_INTERCEPT}; censor ~ above(7)", data)
    assert fit.n == 30 and fit.converged
    assert fit.logpdf(data)[2] == pytest.approx(
        distorted.compute_log_joint(fit, data)[2, 0], abs=5e-3
    )
    assert (fit.impute().query("id == 2")["y"] > 7).all()


@pytest.mark.parametrize("cov", ["diag", "tied", "Sigma_g"])
def test_a_component_beyond_the_limit_is_a_finite_fit_with_a_note(cov):
    data, labels = distorted.draw_wide_table()
    data.loc[labels == 1, "t1"] = 0.1
    fit = ms.fit(f"G = 2; cov ~ {cov}; censor ~ below(0.1); transform ~ log", data, init=labels)
    assert ms.agreement(fit, labels).ari > 0.9
    assert np.isfinite(fit.loglik) and np.isfinite(fit.impute()).all(axis=None)
    assert any("wholly beyond a limit" in note for note in fit.notes)


def test_diverging_power_gives_a_finite_fit_with_a_note():
    fit = ms.fit("G = 1; transform ~ boxcox", 1000 + draw_skewed_column())
    assert np.isfinite(fit.loglik) and np.isfinite(fit.sample(200)).all(axis=None)
    assert any("ran to its bound" in note for note in fit.notes)


def test_skewness_at_boundary_gives_a_finite_fit_with_a_note():
    values = np.random.default_rng(0).exponential(size=80)
    fit = ms.fit("G = 1; family ~ skew_normal", values)
    half_normal_loglik = stats.halfnorm.logpdf(values, *stats.halfnorm.fit(values)).sum()
    assert half_normal_loglik - 1 < fit.loglik < half_normal_loglik + 1e-6
    assert any("at its edge" in note for note in fit.notes)


@pytest.mark.parametrize("seed", [32, 51, 64])  # the best run reaches the variance floor
def test_variance_floor_near_skewness_boundary_is_not_a_collapse(seed):
    spec = "G = 2; family ~ skew_normal"
    truth = ms.fit(spec, ms.datasets.load("faithful").data)
    data = truth.sample(100, seed=seed)
    fit = ms.fit(spec, data)
    gain = fit.loglik - np.sum(truth.logpdf(data))
    assert 0 < 2 * gain < stats.chi2.isf(1e-4, fit.n_params)
    assert any("at its edge" in note for note in fit.notes)


def test_likelihoods_are_compared_only_under_the_same_limits():
    values = draw_skewed_column().clip(2)
    untransformed, logged, censored = (
        ms.fit(f"G = 1; {text}", values) for text in ("", "transform ~ log", "censor ~ below(2)")
    )
    assert len(ms.compare([untransformed, logged])) == 2
    with pytest.raises(ms.MixspecError, match="censor"):
        ms.compare([untransformed, censored])


def test_a_power_for_values_of_either_sign_is_that_of_scipy():
    values = draw_skewed_column() - 3
    fit = ms.fit("G = 1; transform ~ yeojohnson", values)
    power = stats.yeojohnson_normmax(values)
    assert get_estimate_row(fit, "lambda")["estimate"] == pytest.approx(power, abs=2e-3)


@pytest.mark.parametrize(
    ("statement", "unit"),
    [("transform ~ log", 1), ("transform ~ sqrt", 100), ("family ~ negbin", 20)],
)
def test_whole_numbers_do_not_make_a_latent_variance_look_collapsed(statement, unit):
    truth = np.repeat([0, 1], 100)
    log_values = np.random.default_rng(0).normal(5 + truth[:, None] / 2, 0.06, (200, 2))
    fit = ms.fit(f"G = 2; {statement}", unit * np.exp(log_values).round())
    assert ms.agreement(fit.labels, truth).ari == 1


def test_skewness_at_boundary_is_not_a_collapse_on_rounded_values():
    iris = ms.datasets.load("iris")
    fit = ms.fit("G = 3; family ~ skew_normal", iris.data)
    assert fit.loglik > ms.fit("G = 3", iris.data).loglik
    assert ms.agreement(fit.labels, np.repeat([0, 1, 2], 50)).ari > 0.85


def test_powers_converge_for_a_diagonal_model_of_correlated_columns():
    rng = np.random.default_rng(0)
    values = np.exp(0.4 * rng.normal(size=(300, 1)) + 0.02 * rng.normal(size=(300, 3))) ** [1, 2, 3]
    fit = ms.fit("G = 1; cov ~ diag; transform ~ boxcox", values, max_iter=60)
    powers = fit.tidy().query("parameter == 'lambda'")["estimate"]
    assert fit.converged
    assert_allclose(powers, [stats.boxcox(column)[1] for column in values.T], atol=2e-3)


def test_a_power_at_its_bound_does_not_lower_the_likelihood():
    fit = ms.fit("G = 1:3; transform ~ yeojohnson", ms.datasets.load("growth").data)
    assert fit.candidates["loglik"].notna().all()


def test_fitted_covariance_includes_skewness():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2000, 2)) + 4 * np.abs(rng.normal(size=(2000, 1)))
    residual_summary = summarize_residuals(ms.fit("G = 1; family ~ skew_normal", values)._estimate)
    assert_allclose(residual_summary.fitted_covariances[0], np.cov(values.T), rtol=0.05)
    assert_allclose(residual_summary.fitted_std[0], values.std(axis=0), rtol=0.03)


def test_coarse_quadrature_is_independent_of_other_runs_in_the_batch():
    rng = np.random.default_rng(0)
    n = 60
    time = np.tile(np.arange(4.0), n)
    level, slope = rng.normal([29.3, -0.5], [2, 0.4], (n, 2)).repeat(4, axis=0).T
    y = (level + slope * time + rng.normal(size=4 * n)).clip(max=30)
    visits = pd.DataFrame({"id": np.arange(n).repeat(4), "time": time, "y": y})
    estimate = ms.fit(f"G = 1; {RANDOM_SLOPES}; censor ~ above(30)", visits)._estimate
    model = estimate.model
    kernel_cache = KernelCache(estimate.dataset.model_data, coarse_quadrature=True)
    distant_params = estimate.params | {"residual": estimate.params["residual"] / 100}
    with configure_numerics():
        single_loglik, batched_loglik = (
            kernel_cache.run_e_step(model, model.build_mixture(concatenate_params(batch))).loglik[0]
            for batch in ([estimate.params], [estimate.params, distant_params])
        )
    assert single_loglik == pytest.approx(batched_loglik, abs=1e-9)
