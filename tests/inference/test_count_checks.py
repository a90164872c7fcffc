"""The checks, plots and summaries of discrete cells."""

import discrete_oracle as oracle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixspec as ms
from mixspec.api.fit import get_analysis
from mixspec.inference.diagnostics.quantile_residuals import compute_quantile_residuals

pytestmark = pytest.mark.usefixtures("close_figures")


def get_failed_advice(fit):
    return fit.check().query("not ok").set_index("check")["advice"]


def apply_advice(fit, advice):
    return fit.update(advice.rpartition("Try `")[2].partition("`")[0])


@pytest.mark.parametrize(
    ("family", "effect_std"),
    [
        ("negbin(zero = TRUE)", 0),
        ("poisson", 0.6),
        ("binomial(trials = 6)", 0),
        ("ordinal", 0),
        ("categorical", 0),
    ],
)
def test_the_right_model_has_normal_residuals_and_passes(family, effect_std):
    data, group = oracle.draw_table(family, 200, missing_fraction=0.05, effect_std=effect_std)
    text = f"G = 2; family ~ {family}"
    if effect_std:
        text += "; cov ~ random_common(1)"
    fit = ms.fit(text, data, init=group, tol=0.01)
    residuals = compute_quantile_residuals(get_analysis(fit).estimate).residuals
    assert len(residuals) == data.count().sum() and stats.kstest(residuals, "norm").pvalue > 0.01
    assert abs(residuals.var() - 1) < 0.1
    table = fit.check()
    assert table["ok"].all() and "dependence" in set(table["check"])
    assert not {"covariance", "tails"} & set(table["check"])


@pytest.mark.parametrize(
    ("truth", "effect_std", "check", "statement"),
    [
        ("negbin", 0, "overdispersion", "family ~ negbin"),
        ("poisson(zero = TRUE)", 0, "zeros", "family ~ poisson(zero = TRUE)"),
        ("poisson", 0.4, "dependence", "cov ~ random_common(1)"),
    ],
)
def test_a_misfit_is_detected_and_its_advice_removes_it(truth, effect_std, check, statement):
    data, group = oracle.draw_table(truth, 100, effect_std=effect_std)
    fit = ms.fit("G = 1; y ~ time; family ~ poisson", oracle.stack_table(data[group == 2]), id="id")
    advice = get_failed_advice(fit)[check]
    assert f"Try `{statement}`" in advice and advice in fit.notes
    assert check not in get_failed_advice(apply_advice(fit, advice))


def test_clusters_caused_by_overdispersion_are_flagged():
    counts = pd.DataFrame({"y": np.random.default_rng(0).negative_binomial(2, 0.2, 300)})
    fit = ms.fit("G = 2; family ~ poisson", counts, starts=1)
    assert "`G = 1; family ~ negbin`" in get_failed_advice(fit)["one component"]


@pytest.mark.parametrize("use_pattern_counts", [False, True])
def test_two_dependent_items_are_named(use_pattern_counts):
    data, _ = oracle.draw_table("categorical", 400)
    is_copied = np.random.default_rng(1).random(400) < 0.5
    data["t3"] = data["t3"].mask(is_copied, (data["t1"] + 1) % 3)  # a nonlinear dependence
    weights = None
    if use_pattern_counts:
        data = data.value_counts().reset_index()
        weights = "count"
    fit = ms.fit("G = 2; family ~ categorical", data, weights=weights, starts=1, tol=0.01)
    advice = get_failed_advice(fit)["dependence"]
    assert "t1 = " in advice and "t3 = " in advice


def test_advice_for_a_mixed_table_keeps_the_other_families():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.standard_t(2, 150), "n": rng.negative_binomial(1, 0.2, 150)})
    data["sex"] = rng.choice(["f", "m"], 150)
    advice = get_failed_advice(
        ms.fit("G = 1; family ~ gaussian + poisson(n) + categorical(sex)", data)
    )
    assert "`family ~ t + categorical(sex) + poisson(n)`" in advice["tails"]
    assert "`family ~ gaussian + categorical(sex) + negbin(n)`" in advice["overdispersion"]
    assert "covariance" not in advice


@pytest.mark.parametrize("family", ["negbin", "categorical"])
def test_a_row_of_rare_values_is_the_outlier(family):
    data = pd.DataFrame(np.random.default_rng(0).negative_binomial(5, 0.8, (300, 8)).clip(max=4))
    data.iloc[7] = 4
    table = ms.fit(f"G = 1; family ~ {family}", data).outliers()
    assert table["p_value"].idxmin() == 7 and table["outlier"][7] and table["outlier"].sum() <= 2


def test_two_levels_are_drawn_as_lines_and_summarised():
    data, group = oracle.draw_table("binomial")
    responses = data.map(lambda code: "yes" if code else "no")
    fit = ms.fit("G = 2; family ~ categorical", responses, init=group)
    probabilities = (
        fit.probabilities().query("level == 'yes'")["estimate"].to_numpy().reshape(2, -1)
    )
    ax = fit.plot()
    assert ax.get_ylabel() == "probability of yes"
    assert_allclose([line.get_ydata() for line in ax.lines], probabilities)
    rows = [line.split() for line in str(fit).splitlines()]
    assert ["t2", "yes", *(f"{probability:.2f}" for probability in probabilities[:, 2])] in rows
    assert_allclose(fit.means, 1 + probabilities)


def test_more_levels_are_drawn_as_bars():
    data, group = oracle.draw_table("ordinal")
    fit = ms.fit("G = 2; family ~ ordinal", data, init=group)
    widths = [bar.get_width() for ax in fit.plot.probabilities(["t1", "t4"]) for bar in ax.patches]
    assert_allclose(widths, fit.probabilities().query("column in ('t1', 't4')")["estimate"])


def test_the_plot_of_the_check_names_the_fault():
    data, group = oracle.draw_table("negbin", 60)
    fit = ms.fit("G = 1; mean ~ time; family ~ poisson", data[group == 2])
    assert "overdispersion" in fit.plot.check()[1].get_title("left")
    with pytest.raises(ms.SpecError, match="no items with levels"):
        fit.plot.probabilities()
