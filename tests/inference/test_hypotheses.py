"""Hypotheses about shape in the spec: parameters are recovered or reported as unidentified."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import mixspec as ms

TIME = np.arange(0.0, 100, 10)
BASE_SPEC = "G = 2; cov ~ omega_common * I"


def draw_profiles(*means):
    values = np.array(means).repeat([170, 130], axis=0)
    return pd.DataFrame(np.random.default_rng(0).normal(values, 0.5), columns=TIME)


def compute_peak_curve(time):
    return 3 * np.exp(-(((time - 35) / 18) ** 2))


def get_parameter_row(fit, name, component=None):
    table = fit.tidy().query("term == @name")
    return (table if component is None else table.query("component == @component")).iloc[0]


def test_the_cell_cycle_period_is_estimated_without_a_start_value():
    data = ms.datasets.load("cell_cycle").data
    spec = "G = 5; cov ~ diag; mean ~ harmonic(time, "
    fit = ms.fit(spec + "period = period_common)", data)
    assert 61 < get_parameter_row(fit, "period_common")["estimate"] < 63
    assert fit.loglik > ms.fit(spec + "period = 62)", data).loglik


def test_peak_and_trough_separate_induced_from_repressed_genes():
    data = ms.datasets.load("heat_shock").data
    fit = ms.fit("G = 2; cov ~ diag; mean[1] ~ peak(time); mean[2] ~ trough(time)", data)
    level = data.mean(axis=1)
    assert (fit.labels[level > 0.5] == 1).all() and (fit.labels[level < -0.5] == 2).all()


def test_clusters_are_recovered_under_random_amplitudes():
    rng = np.random.default_rng(0)
    shapes = np.array([TIME / 90, compute_peak_curve(TIME) / 3, np.sin(TIME / 14) / 2])
    truth = np.arange(450) % 3
    values = rng.normal(size=(450, 1)) + rng.uniform(0.5, 3, (450, 1)) * shapes[truth]
    fit = ms.fit("G = 1:5; cov ~ random_g(1 + mean) + omega_g * I", rng.normal(values, 0.15))
    assert fit.G == 3 and ms.agreement(fit.labels, truth).ari > 0.9


def test_a_lag_is_estimated_and_tested_by_fixing_it():
    means = "mean[1] ~ ns(time, df = 6); mean[2] = delay(mean[1], time, lag_common)"
    fit = ms.fit(
        f"{BASE_SPEC}; {means}",
        draw_profiles(compute_peak_curve(TIME), compute_peak_curve(TIME - 12)),
    )
    lag = get_parameter_row(fit, "lag_common")
    assert abs(abs(lag["estimate"]) - 12) < 3 * lag["std_error"] < 1
    # Near the estimate, the likelihood ratio is the square of the distance in standard errors.
    test = fit.test(f"lag_common = {lag['estimate'] + 2 * lag['std_error']}")
    assert np.isclose(test.statistic, 4, rtol=0.05)


def test_a_registered_function_has_estimated_parameters(monkeypatch):
    from mixspec.language import registry

    monkeypatch.setattr(registry, "functions", dict(registry.functions))
    ms.register("hill", lambda x, half, power: x**power / (half**power + x**power))
    data = draw_profiles(3 * TIME**2 / (900 + TIME**2), 0 * TIME)
    fit = ms.fit(f"{BASE_SPEC}; mean[1] ~ hill(time, half_g, power_g); mean[2] ~ 1", data)
    assert_allclose(
        [get_parameter_row(fit, n)["estimate"] for n in ("half_g", "power_g")], [30, 2], rtol=0.15
    )


@pytest.mark.parametrize(
    ("mean", "second_mean", "name", "note"),
    [
        ("exp(-rate_g * time)", 0 * TIME, "rate_g", "not identified|at its bound"),
        ("harmonic(time, period = period_g)", 2 * np.cos(np.pi * TIME / 10), "period_g", "aliased"),
    ],
)
def test_an_unidentified_parameter_has_a_note_and_no_standard_error(mean, second_mean, name, note):
    first_mean = 3 * np.exp(-TIME / 20) if "rate" in name else 2 * np.sin(TIME / 8)
    fit = ms.fit(f"{BASE_SPEC}; mean ~ {mean}", draw_profiles(first_mean, second_mean))
    assert get_parameter_row(fit, name, 1)["std_error"] > 0 and np.isnan(
        get_parameter_row(fit, name, 2)["std_error"]
    )
    assert pd.Series(fit.notes).str.contains(f"component 2 is (?:{note})").any()


def test_an_impulse_on_real_genes_converges():
    fit = ms.fit("G = 2; cov ~ diag; mean ~ impulse(time)", ms.datasets.load("heat_shock").data)
    assert fit.converged and fit.loglik > fit.update("mean ~ poly(time, 3)").loglik


def test_a_misspelt_variable_is_not_parsed_as_a_parameter():
    data = draw_profiles(compute_peak_curve(TIME), 0 * TIME)
    with pytest.raises(ms.SpecError, match="did you mean `time`"):
        ms.fit(f"{BASE_SPEC}; mean ~ exp(-rate_g * tme_g)", data)
    with pytest.raises(ms.SpecError, match="did you mean `time`"):
        ms.fit(f"{BASE_SPEC}; mean ~ exp(-time / time_g)", data)


def test_a_shape_that_the_data_contradict_ends_on_its_boundary():
    fit = ms.fit("G = 1; mean ~ decreasing(time)", ms.datasets.load("growth").data)
    assert np.ptp(fit.means.to_numpy()) < 1e-9 and "boundary" in fit.notes[0]


def test_scale_keeps_the_centre_of_the_fit_and_one_level_is_reported():
    pbc = ms.datasets.load("pbc").data
    fit = ms.fit("G = 1; bili ~ scale(age) + as.factor(sex)", pbc)
    unscaled_fit = ms.fit("G = 1; bili ~ age + sex", pbc)
    assert np.isclose(fit.coef["estimate"][1], unscaled_fit.coef["estimate"][1] * pbc["age"].std())
    assert_allclose(fit.logpdf(pbc[:9]), unscaled_fit.logpdf(pbc[:9]))
    assert (
        "aliased with other terms: sex" in ms.fit(unscaled_fit.spec, pbc.assign(sex="f")).notes[0]
    )


def test_the_chi_bar_law_of_a_simple_order_has_stirlings_weights():
    """With equal variances, `increasing` fits k levels to noise with probability |s(4, k)|/4!."""
    values = np.random.default_rng(0).normal([0, 0.1, 0.05, 0.2], size=(300, 4))
    data = pd.DataFrame(values, columns=TIME[:4])
    levels = np.array([6, 11, 6, 1]) / 24
    rising = ms.fit("G = 1; cov ~ omega_common * I; mean ~ increasing(time)", data)
    for other, weights in (("1", levels), ("free", levels[::-1])):
        test = rising.test(f"mean ~ {other}")
        assert test.method == "chibar" and test.statistic > 0.1
        expected = weights[1:] @ chi2.sf(test.statistic, [1, 2, 3])
        assert test.p_value == pytest.approx(expected, rel=0.06)
    assert (
        ms.lrt(rising.update("mean ~ 1"), rising.update("mean ~ peak(time)"), bootstrap=9).method
        == "bootstrap"
    )
