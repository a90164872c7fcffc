"""Intervals and Wald tests with shapes, nonlinear parameters and covariates; failed checks."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mixspec as ms
from mixspec.inference.diagnostics import model_checks as checks

TIME = np.array([0.0, 1, 2, 4, 6, 8])
Z = stats.norm.ppf(0.975)
CUTOFF = stats.chi2.ppf(0.95, 1)


def draw_wide_table(*means, n=120, seed=0, time=TIME):
    errors = np.random.default_rng(seed).standard_normal((n, len(time)))
    return pd.DataFrame(np.array(means)[np.arange(n) % len(means)] + errors, columns=time)


def draw_cohort(groups, seed=0):
    """Return four visits for each subject, on lines that lie far apart."""
    rng = np.random.default_rng(seed)
    subject = np.arange(len(groups)).repeat(4)
    time = rng.uniform(0, 4, len(subject))
    y = groups[subject] * (6 + time) + rng.standard_normal(len(subject))
    return pd.DataFrame({"id": subject, "time": time, "y": y})


@pytest.fixture(scope="module")
def constrained_fit():
    """An increasing fit to non-monotone means, so that one constraint is active."""
    data = draw_wide_table([0, 1, 2, 1.5, 3, 3.05])
    return ms.fit("G = 1; cov ~ spherical; mean ~ increasing(time)", data), data


def test_a_shape_has_the_errors_of_free_means(constrained_fit):
    fit, data = constrained_fit
    table = fit.confint()[1:]
    error = np.sqrt(2 * data.var(ddof=0).mean() / len(data))
    is_at_bound = table["estimate"] == 0
    steps = np.maximum(np.diff(data.mean()), 0)
    assert is_at_bound.iloc[2] and table["std_error"].isna().equals(is_at_bound)
    assert_allclose(table["std_error"][~is_at_bound], error, rtol=1e-3)
    assert_allclose(table["upper"], steps + Z * error, atol=1e-3)
    assert_allclose(
        table["lower"], np.clip(steps - Z * error, 0, table["estimate"].to_numpy()), atol=1e-3
    )
    means = fit.tidy().query("parameter == 'mean'")["std_error"]
    assert_allclose(means[1:], table["std_error"])
    assert_allclose(fit.curves({"time": TIME})["std_error"], error / np.sqrt(2), rtol=1e-3)


def test_a_wald_test_with_active_constraints_equals_that_of_free_means(constrained_fit):
    fit, data = constrained_fit
    free = ms.fit("G = 1; cov ~ spherical", data)
    text = "mean[1, time = 4] > mean[1, time = 2]"
    test = fit.wald(text)
    assert test.statistic == pytest.approx(free.wald(text).statistic, rel=1e-3)
    assert "bounds" in " ".join(str(test).split()) and "bounds" not in str(free.wald(text))
    assert fit.anova()["statistic"][1] == pytest.approx(free.anova()["statistic"][0], rel=1e-3)


def test_a_decreasing_shape_keeps_its_sign_and_its_negation_reverses_it():
    spec = "G = 2; cov ~ spherical; mean[1] ~ decreasing(time); mean[2] = -mean[1]"
    falling = np.array([3, 3, 3, 1, 1, 1.0])
    table = ms.fit(spec, draw_wide_table(falling, -falling), starts=2).confint()
    steps = table[table["term"] != "(Intercept)"].set_index("component")
    assert steps.loc[1, "upper"].max() == 0 == steps.loc[2, "lower"].min()
    assert (steps["lower"] < steps["upper"]).all()


def test_clusters_that_depend_on_the_shape_constraint_warn():
    zigzag = np.array([2, -2, 2, -2, 2, -2.0])
    data = draw_wide_table(zigzag, -zigzag) + np.linspace(0, 1, 120)[:, None]
    fit = ms.fit("G = 2; cov ~ spherical; mean ~ increasing(time)", data, init=1 + data.index // 60)
    with pytest.warns(UserWarning, match="holds quite other rows"):
        fit.confint(method="information")


def test_a_weak_decay_uses_the_least_squares_profile():
    data = draw_wide_table(np.exp(-0.5 * TIME), n=60)
    fit = ms.fit("G = 1; cov ~ spherical; mean ~ exp(-rate_g * time)", data)
    table = fit.confint()
    rate = table.set_index("term").loc["rate_g"]

    def compute_sum_of_squares(value):
        design = np.column_stack([TIME**0, np.exp(-value * TIME)])
        return ((data - design @ np.linalg.lstsq(design, data.mean())[0]) ** 2).sum(axis=None)

    deviances = [
        data.size
        * np.log(compute_sum_of_squares(rate[k]) / compute_sum_of_squares(rate["estimate"]))
        for k in ("lower", "upper")
    ]
    assert table.attrs["method"] == fit.wald("coef[1, rate_g] = 0.5").method == "profile"
    assert_allclose(deviances, CUTOFF, atol=0.02)
    assert "rate_g" not in set(fit.anova()["term"])
    strong_decay_fit = ms.fit(fit.spec, draw_wide_table(40 * np.exp(-0.5 * TIME)))
    assert strong_decay_fit.confint().attrs["method"] == "information"


@pytest.mark.parametrize("method", ["information", "bootstrap"])
def test_a_flat_cluster_has_no_error_for_its_rate_or_the_size_of_its_decay(method):
    data = draw_wide_table(
        0 * TIME
    )  # means are halved below, so sampling error cannot mimic a decay
    fit = ms.fit("G = 1; cov ~ spherical; mean ~ exp(-rate_g * time)", data - data.mean() / 2)
    with pytest.warns(UserWarning, match="2 of 3 coefficients are not identified"):
        table = fit.confint(method=method, bootstrap=9)
    assert list(table["std_error"].isna()) == [False, True, True]
    with pytest.raises(ms.FitError, match=r"fit\.test"):
        fit.wald("coef[1, `exp(-rate_g * time)`] = 0", method, bootstrap=9)


def test_a_rate_that_fits_one_column_alone_has_no_error():
    """Any steep enough decay does that, so the rate trades off against nothing but its size."""
    fit = ms.fit(
        "G = 1; cov ~ spherical; mean ~ exp(-rate_g * time)", draw_wide_table(1.0 * (TIME == 8))
    )
    with pytest.warns(UserWarning, match="not identified"):
        table = fit.confint(method="information").set_index("term")
    assert np.isnan(table.loc["rate_g", "std_error"]) and table["std_error"].iloc[0] > 0


def test_a_period_fitted_to_noise_is_rarely_identified():
    time = np.arange(0, 120, 7.0)
    spec = "cov ~ spherical; mean ~ harmonic(time, period = period_g)"
    fits = [
        ms.fit(f"G = 1; {spec}", draw_wide_table(0 * time, n=30, seed=k, time=time))
        for k in range(40)
    ]
    assert sum(not fit._estimate.unidentified_params for fit in fits) <= stats.binom.ppf(
        0.99, 40, 0.05
    )


def test_the_coefficients_of_prop_have_the_intervals_of_logistic_regression():
    x = np.random.default_rng(1).standard_normal(300)
    groups = 1.0 * (np.random.default_rng(2).random(300) < special.expit(x - 0.8))
    data = draw_cohort(groups).assign(x=x.repeat(4))
    fit = ms.fit("G = 2; y ~ time; prop ~ x", data, id="id", starts=1)
    design = np.column_stack([x**0, x])
    optimum = optimize.minimize(
        lambda b: -special.log_expit((2 * groups - 1) * (design @ b)).sum(), [0, 0]
    )
    probabilities = special.expit(design @ optimum.x)
    errors = np.sqrt(
        np.diag(np.linalg.inv(design.T * probabilities * (1 - probabilities) @ design))
    )
    odds = fit.confint().query("parameter == 'prop'")
    assert list(odds["term"]) == ["(Intercept)", "x"]
    assert_allclose(odds["upper"], optimum.x + Z * errors, atol=2e-3)
    assert_allclose(fit.tidy().query("parameter == 'prop'")["std_error"], errors, rtol=2e-3)


def test_a_covariate_that_separates_is_no_overlap():
    groups = np.arange(90) % 3
    data = draw_cohort(groups).assign(last=(groups == 2).repeat(4) * 1.0)
    fit = ms.fit("G = 3; y ~ time; prop ~ last", data, id="id", starts=2)
    with pytest.warns(UserWarning) as caught:
        table = fit.confint()
    assert all("not identified" in str(warning.message) for warning in caught)
    assert table.query("term == 'last'")["std_error"].isna().all()
    assert table.query("parameter == 'mean'")["std_error"].gt(0).all()


@pytest.mark.parametrize("seed", range(3))
def test_proportions_have_standard_errors_when_noise_vanishes(seed):
    data = draw_cohort(np.arange(40) % 2, seed)
    fit = ms.fit("G = 2; y ~ time + (1 | id); noise ~ uniform", data, starts=2)
    with warnings.catch_warnings(action="error"):
        table = fit.tidy()
    assert fit.proportions[0] < 1e-5
    assert_allclose(table["std_error"][1:3], np.sqrt(0.25 / 40), rtol=0.01)


def test_a_component_of_a_few_rows_is_warned_of():
    fit = ms.fit("G = 2; y ~ time + (1 | id)", draw_cohort(1.0 * (np.arange(40) < 3)), starts=2)
    with pytest.warns(UserWarning, match="component 2 rests on about 3 rows"):
        fit.wald("coef[2, time] = 0")


def test_every_test_shows_a_failed_check_but_only_when_it_is_shown(monkeypatch):
    peak = 4.0 * (TIME == 2)
    data = draw_wide_table(peak, 5 + peak)
    spec = "cov ~ spherical; mean ~ time"
    fit, flat = (
        ms.fit(f"G = 2; {statements}", data, starts=1) for statements in (spec, spec[:-4] + "1")
    )
    with monkeypatch.context() as patch:
        patch.setattr(checks, "run_checks", None)
        results = [
            fit.test("mean ~ 1"),
            fit.wald("coef[1, time] = 0"),
            fit.anova(),
            ms.lrt(flat, fit),
            ms.sequential_lrt(f"G = 2; {spec}", data, bootstrap=19, starts=1),
        ]
    for result in [*results, pickle.loads(pickle.dumps(results[0]))]:
        for text in (repr(result), result._repr_html_()):
            assert "may mislead" in " ".join(text.split()) and "does not follow" in text
    assert "mislead" not in repr(ms.lrt(fit, fit.update("mean ~ free")))
