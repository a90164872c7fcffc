"""What a paper reports: the covariance of estimates, pooling, forecasts and the usual tables."""

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import mixspec as ms

FAST_OPTIONS = {"starts": 1, "n_jobs": 1}
pytestmark = pytest.mark.filterwarnings("ignore:.*(labelled NA|for lack of visit):UserWarning")


@pytest.fixture(scope="module")
def faithful():
    return ms.datasets.load("faithful").data


@pytest.fixture(scope="module")
def visits():
    return ms.datasets.load("pbc").data


def test_vcov_is_the_inverse_of_a_numerical_hessian(faithful):
    y = faithful["waiting"].to_numpy()[:, None]
    fit = ms.fit("G = 2; cov ~ omega_g * I", y, tol=1e-10, **FAST_OPTIONS)
    table = fit.tidy()
    matrix = fit.vcov()

    def compute_loglik(v):
        return np.log(scipy.stats.norm.pdf(y, v[1:3], np.sqrt(v[3:])) @ [1 - v[0], v[0]]).sum()

    params = table["estimate"].to_numpy()[1:]
    steps = np.diag(table["std_error"][1:] / 100)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    second_differences = [
        [sum(s * t * compute_loglik(params + s * a + t * b) for s, t in signs) for a in steps]
        for b in steps
    ]
    assert_allclose(
        matrix.iloc[1:, 1:], -4 * steps @ np.linalg.inv(second_differences) @ steps, 2e-3
    )
    assert_allclose(np.sqrt(np.diag(matrix)), table["std_error"])
    assert list(matrix.index[[0, -1]]) == ["proportion[1]", "omega[2]"]


def test_vcov_follows_tidy_for_fixed_values_and_for_the_bootstrap(faithful):
    fit = ms.fit("G = 2; prop ~ equal", faithful, **FAST_OPTIONS)
    for options in {}, {"method": "bootstrap", "bootstrap": 9, "n_jobs": 1}:
        matrix = fit.vcov(**options)
        assert_allclose(np.sqrt(np.diag(matrix)), fit.tidy(**options)["std_error"])
        assert not matrix.iloc[0].any() and matrix.index.is_unique


def test_variances_restate_tidy(visits, faithful):
    spec = "G = 2; log(bili) ~ years + (1 + years | id)"
    spec += "; cov ~ sigma2_g * ar1(rho_common, years) + omega_g * I"
    fit = ms.fit(spec, visits.query("id <= 120"), **FAST_OPTIONS)
    tidy = fit.tidy().query("component.fillna(2) == 2")[-6:]
    actual = fit.variances()[-6:]
    intercept_variance, covariance, slope_variance, serial, rho, omega = tidy["estimate"]
    expected = np.sqrt([intercept_variance, slope_variance, 1, serial, rho**2, omega])
    expected[2] = covariance / np.sqrt(intercept_variance * slope_variance)
    assert_allclose(actual["estimate"], expected)
    assert np.isclose(actual["std_error"].iloc[-1], tidy["std_error"].iloc[-1] / (2 * omega**0.5))
    wide = ms.fit("G = 1", faithful).variances()
    correlation = faithful.corr().iloc[0, 1]
    assert_allclose(wide["estimate"], [*faithful.std(ddof=0), correlation])
    assert np.isclose(wide["std_error"][2], (1 - correlation**2) / np.sqrt(len(faithful)), 1e-3)
    assert set(ms.fit("G = 1; cov ~ diag", faithful).variances()["parameter"]) == {"sd"}


def test_odds_ratios_restate_confint_against_any_cluster():
    iris = ms.datasets.load("iris")
    x = {"x": np.cos(np.arange(150)) + np.arange(150) / 150}
    fit, rotated = (
        ms.fit("G = 3; prop ~ x", iris.data, covariates=x, known=labels)
        for labels in (np.repeat([1, 2, 3], 50), np.repeat([2, 3, 1], 50))
    )
    log_odds = fit.confint(method="information").query("parameter == 'prop'")
    columns = ["odds_ratio", "lower", "upper"]
    actual = fit.odds_ratios(method="information")[columns]
    assert_allclose(np.log(actual), log_odds[["estimate", "lower", "upper"]])
    third = fit.odds_ratios(3)
    assert_allclose(third[columns], rotated.odds_ratios()[columns], 0.01)
    assert list(third["component"]) == [1, 1, 2, 2] and "tabular" in third.to_latex()
    with pytest.raises(ms.SpecError, match="relate"):
        fit.update("prop ~ free").odds_ratios()


@pytest.mark.parametrize("noise", ["none", "uniform"])
def test_the_classification_table_averages_the_memberships(faithful, noise):
    weights = np.arange(len(faithful)) % 3
    fit = ms.fit(f"G = 3; noise ~ {noise}", faithful, weights=weights, **FAST_OPTIONS)
    copies = faithful.index.repeat(weights)
    expected = fit.membership.loc[copies].groupby(fit.labels[copies].to_numpy()).mean()
    assert_allclose(fit.classification_table().loc[expected.index], expected)
    assert_allclose(np.diag(fit.classification_table()), fit.adequacy()["membership"])


def test_the_enumeration_agrees_with_the_search(faithful):
    fit = ms.fit("G = 1:3; cov ~ omega_g * I", faithful["waiting"], starts=2, n_jobs=1)
    table = fit.enumerate(19, n_jobs=1).set_index("G")
    assert (table["loglik"] > fit.candidates.set_index("G")["loglik"].sort_index() - 0.1).all()
    selected_row = table.loc[fit.G]
    assert (
        selected_row["bic"] == fit.bic
        and selected_row["membership"] == fit.adequacy()["membership"].min()
    )
    assert selected_row["reached"] == fit.solutions["starts"][0] <= selected_row["starts"]
    assert np.isnan(table["p_value"][1]) and table["p_value"][2] == 0.05 < table["p_value"][3]
    assert selected_row["sizes"] == ", ".join(map(str, fit.labels.value_counts()))
    assert "| G |" in table.to_markdown()


def test_an_enumeration_runs_up_to_a_single_fit_and_names_its_failed_checks(faithful):
    fit = ms.fit("G = 2; cov ~ omega_common * I", faithful, **FAST_OPTIONS)
    table = fit.enumerate()
    failed = fit.check().query("not ok")["check"].unique()
    assert list(table["G"]) == [1, 2] and table["failed"][1] == ", ".join(failed) != ""


def test_an_enumeration_keeps_a_row_for_what_cannot_be_fitted(faithful):
    fit = ms.fit("G = 1, 9", faithful[:12], **FAST_OPTIONS)
    with pytest.warns(UserWarning, match="G = 9 could not be fitted"):
        assert list(fit.enumerate()["failed"])[1:] == ["no fit"]


def fit_jittered_copies(spec, data, order):
    """Fit three noisy copies of the iris data. The first has its components in that order."""
    rng = np.random.default_rng(0)
    labels = np.arange(3).repeat(50)
    starts = [np.array(order)[labels], labels + 1, 3 - labels]
    datasets = [data + rng.normal(0, 0.05, data.shape) for _ in starts]
    return [
        ms.fit(spec, dataset, init=start, tol=1e-8, n_jobs=1)
        for dataset, start in zip(datasets, starts, strict=True)
    ]


@pytest.mark.parametrize(
    "spec", ["cov ~ diag", "q = 1; cov ~ Lambda_g + omega_g * I; prop ~ equal"]
)
def test_pooling_follows_rubins_rules_for_any_label_order(spec):
    data = ms.datasets.load("iris").data
    pooled, reordered = (
        ms.pool(fit_jittered_copies(spec, data, order)) for order in ([1, 2, 3], [3, 1, 2])
    )
    pd.testing.assert_frame_equal(pooled.table, reordered.table, rtol=1e-3, atol=1e-6)
    assert all((fit.labels == pooled.fits[0].labels).mean() > 0.85 for fit in pooled.fits)
    rows = pd.DataFrame([fit.tidy().iloc[5] for fit in pooled.fits])
    within = (rows["std_error"] ** 2).mean()
    between = 4 / 3 * rows["estimate"].var()
    df = 2 * (1 + within / between) ** 2
    ratio = between / within
    centre = rows["estimate"].mean()
    error = np.sqrt(within + between)
    limits = scipy.stats.t.interval(0.95, df, centre, error)
    expected = [centre, error, df, *limits, (ratio + 2 / (df + 3)) / (ratio + 1)]
    assert_allclose(pooled.table.iloc[5, 3:].astype(float), expected)


def test_pooling_aligns_factor_signs():
    rng = np.random.default_rng(0)
    values = np.outer(rng.normal(size=200), [1, -1, 0.5, 0.2]) + rng.normal(0, 0.3, (200, 4))
    datasets = [values * [1 + step, 1 - step, 1, 1] for step in (0.1, -0.1)]
    fits = [ms.fit("G = 1; q = 1; cov ~ Lambda_g + omega_g * I", dataset) for dataset in datasets]
    assert fits[0].loadings().iloc[0, 0] * fits[1].loadings().iloc[0, 0] < 0
    assert (ms.pool(fits).table.query("parameter == 'Lambda'")["estimate"][:2].abs() > 0.8).all()


def test_pooling_refuses_unlike_fits_and_notes_equal_ones(faithful):
    fit = ms.fit("G = 2", faithful, **FAST_OPTIONS)
    assert "do not differ" in ms.pool([fit, fit]).notes[0]
    others = {
        "two or more": [],
        "different models": [fit.update("cov ~ diag")],
        "different rows": [
            ms.fit("G = 2", faithful.set_axis(faithful.index + 500), **FAST_OPTIONS)
        ],
        "different parameters": [ms.fit("G = 2", faithful.add_prefix("x"), **FAST_OPTIONS)],
    }
    for message, other_fits in others.items():
        with pytest.raises(ms.DataError, match=message):
            ms.pool([fit, *other_fits])


def integrate_cdf(fit, row, name, limits, grid):
    """Integrate the fit's own density over one value of a row or a subject."""
    copies = pd.concat([row] * len(grid), ignore_index=True)
    if "id" in row:
        copies["id"] = np.arange(len(grid)).repeat(len(row))
    is_missing = copies[name].isna()
    copies.loc[is_missing, name] = grid
    log_densities = fit.logpdf(copies).to_numpy()
    total = scipy.integrate.cumulative_simpson(
        np.exp(log_densities - log_densities.max()), x=grid, initial=0
    )
    return np.interp(limits, grid, total / total[-1])


@pytest.mark.parametrize(
    "statements",
    [
        "",
        "family ~ t(df = 3)",
        "family ~ contaminated",
        "transform ~ log",
        "family ~ skew_normal; cov ~ diag; transform ~ log",
        "q = 1; cov ~ Lambda_g + Psi_g",
    ],
)
def test_forecast_limits_are_quantiles_of_the_fitted_density(statements):
    iris = ms.datasets.load("iris").data
    fit = ms.fit(f"G = 2; {statements}", iris, **FAST_OPTIONS)
    new = iris.iloc[[60, 0, 70]].copy()
    new.iloc[0, [1, 2, 3]] = np.nan
    new.iloc[1, 2] = np.nan
    new.iloc[2] = np.nan
    actual = fit.forecast(new, 0.9, back_transform=True)
    grid = 4 + np.sinh(np.linspace(-7, 7, 4001)) / 3
    for label in new.index:
        selected_row = actual.loc[[label]].query("column == 'petal_length'").iloc[0]
        limits = selected_row[["lower", "estimate", "upper"]].to_numpy(float)
        integration_grid = grid[grid > 0] if "log" in statements else grid
        probabilities = integrate_cdf(
            fit, new.loc[[label]], "petal_length", limits, integration_grid
        )
        assert_allclose(probabilities, [0.05, 0.5, 0.95], atol=5e-4)


@pytest.mark.parametrize(
    "statements", ["family ~ t", "cov ~ sigma2_g * ar1(rho_g, years) + omega_g * I"]
)
def test_a_subjects_forecast_is_a_quantile_of_the_fitted_density(visits, statements):
    data = visits.assign(y=np.log(visits["bili"])).query("id <= 80")
    fit = ms.fit(f"G = 2; y ~ years + (1 | id); {statements}", data, **FAST_OPTIONS)
    new = pd.DataFrame({"id": 1, "years": [0, 4, 1, 2], "y": [0.1, np.nan, 0.3, 0.9]})
    extra_visits = pd.DataFrame({"id": [2, 1], "years": [1, 7], "y": np.nan}, [8, 9])
    actual = fit.forecast(pd.concat([extra_visits, new]))
    grid = 1 + np.sinh(np.linspace(-4, 4, 601))
    limits = actual.loc[1, ["lower", "upper"]].to_numpy(float)
    assert_allclose(integrate_cdf(fit, new, "y", limits, grid), [0.025, 0.975], atol=2e-4)
    assert_allclose(
        actual["estimate"], fit.impute(new=pd.concat([extra_visits, new]))["y"][[8, 9, 1]]
    )


def test_a_censored_forecast_is_of_the_true_value(faithful):
    fit = ms.fit("G = 1; censor ~ above(70)", faithful.clip(upper=70), **FAST_OPTIONS)
    new = pd.DataFrame({"eruptions": [3.5], "waiting": np.nan})
    eruptions_mean, waiting_mean = fit.means.iloc[0]
    matrix = fit.covariance(1).to_numpy()
    slope = matrix[0, 1] / matrix[0, 0]
    expected = (
        waiting_mean + slope * (3.5 - eruptions_mean),
        np.sqrt(matrix[1, 1] - slope * matrix[0, 1]),
    )
    limits = fit.forecast(new)[["lower", "upper"]].iloc[0]
    assert_allclose(scipy.stats.norm.cdf(limits, *expected), [0.025, 0.975], atol=5e-4)
    assert fit.forecast(new, back_transform=True)["upper"][0] == 70 < limits["upper"]


@pytest.mark.parametrize("size", [3, 3000])
def test_forecasts_of_counts_and_categories_are_on_the_response_scale(size):
    rng = np.random.default_rng(0)
    high = rng.random(200) < 0.4
    counts = rng.negative_binomial(5, 5 / (5 + size * (1 + 3 * high[:, None])), (200, 2))
    data = pd.DataFrame(counts, columns=["a", "b"])
    data["c"] = np.where(high ^ (rng.random(200) < 0.1), "yes", "no")
    fit = ms.fit("G = 2; family ~ negbin + categorical(c)", data, **FAST_OPTIONS)
    new = pd.DataFrame({"a": [6 * size, size], "b": [np.nan, size], "c": ["yes", None]})
    count, category = fit.forecast(new, 0.9)[["estimate", "lower", "upper"]].to_numpy()
    theta = fit.tidy(None).query("parameter == 'theta'")["estimate"].to_numpy()
    success_probability = theta / (theta + np.exp(fit.means["b"].to_numpy()))
    cdf = scipy.stats.nbinom.cdf(np.arange(30 * size)[:, None], theta, success_probability)
    expected = np.searchsorted(cdf @ fit.predict_proba(new).iloc[0], [0.05, 0.95])
    assert_allclose(count[1:].astype(float), expected, 0.01)
    assert category[0] == "no" and pd.isna(category[1:]).all()


def test_noise_widens_a_forecast_within_its_bounds(faithful):
    noise_rows = np.random.default_rng(0).uniform(faithful.min(), faithful.max(), (40, 2))
    data = pd.DataFrame(np.vstack([faithful, noise_rows]), columns=faithful.columns)
    fit = ms.fit("G = 2; noise ~ uniform", data, **FAST_OPTIONS)
    new = pd.DataFrame({"eruptions": [3.0], "waiting": np.nan})
    limits = fit.forecast(new, 0.8)[["lower", "upper"]].iloc[0]
    probabilities = integrate_cdf(fit, new, "waiting", limits, np.linspace(43, 96, 1001))
    assert fit.predict_proba(new)[0][0] > 0.1
    assert_allclose(probabilities, [0.1, 0.9], atol=5e-3)


def test_forecasts_cover_the_held_out_visits_of_patients(visits):
    fit = ms.fit(
        "G = 2; log(bili) ~ years + (1 + years | id); family ~ t",
        visits.query("id % 2 == 0"),
        **FAST_OPTIONS,
    )
    held_out = visits.query("id % 2 == 1")
    new = held_out.assign(bili=held_out["bili"].mask(held_out.groupby("id").cumcount() == 3))
    log_forecast = fit.forecast(new)
    actual = fit.forecast(new, back_transform=True)
    assert (
        0.88
        < held_out["bili"][actual.index].between(actual["lower"], actual["upper"]).mean()
        < 0.99
    )
    assert_allclose(np.exp(log_forecast[["lower", "upper"]]), actual[["lower", "upper"]])


def test_forecasts_label_their_cells_and_report_missing_inputs(visits):
    data = visits.query("id <= 40").assign(visit=lambda d: d.groupby("id").cumcount())
    data = data.query("visit < 3").assign(bili=lambda d: d["bili"].mask(d.index % 7 == 0))
    options = {"id": "id", "value": ["albumin", "bili"]}
    for spec, extra_options in ("mean ~ variable * years", {}), ("cov ~ diag", {"column": "visit"}):
        fit = ms.fit(f"G = 1; {spec}", data, **options, **extra_options)
        actual = fit.forecast()
        assert actual.index.equals(data.index[data["bili"].isna()]) and {*actual["variable"]} == {
            "bili"
        }
        assert_allclose(actual["estimate"], fit.impute()["bili"][actual.index])
    with pytest.warns(UserWarning, match="no forecast for 1 value"):
        assert (
            fit.forecast(data.assign(visit=data["visit"].mask(data.index == 0)))
            .iloc[0]
            .isna()["lower"]
        )
    with pytest.raises(ms.DataError, match="nothing to forecast"):
        fit.forecast(data.dropna())
