"""Wald tests and `anova`, against closed forms and the likelihood ratio."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixspec as ms

CONDITIONS = {"time": [0, 15, 30] * 2, "arm": ["control"] * 3 + ["heat"] * 3}
FLAT = "; ".join(f"mean[1, {a}] = mean[1, {b}]" for a, b in zip("bcdef", "abcde", strict=True))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((600, 6)) + rng.standard_normal((600, 1))
    values[400:] += 6 + 0.005 * np.array(CONDITIONS["time"])
    return pd.DataFrame(values, columns=list("abcdef"))


@pytest.fixture(scope="module")
def one_component_fit(data):
    return ms.fit("G = 1", data[:400], conditions=CONDITIONS)


@pytest.fixture(scope="module")
def two_component_fit(data):
    return ms.fit("G = 2; mean ~ arm + time", data, conditions=CONDITIONS, starts=2)


def test_flatness_is_hotellings_statistic(data, one_component_fit):
    steps = np.diff(data[:400].to_numpy())
    mean = steps.mean(axis=0)
    expected = 400 * mean @ np.linalg.solve(np.cov(steps.T, bias=True), mean)
    test = one_component_fit.wald(FLAT)
    row = one_component_fit.anova().iloc[0]
    assert_allclose([test.statistic, row["statistic"]], expected, rtol=1e-4)
    assert test.df == row["df"] == 5
    assert test.p_value == pytest.approx(stats.chi2.sf(expected, 5), rel=1e-3)


def test_an_inequality_is_a_paired_z_test(data, one_component_fit):
    differences = (data["b"] - data["f"] - 0.1)[:400]
    z = 20 * differences.mean() / differences.std(ddof=0)
    left = "mean[1, time = 15, arm = control]"
    right = 'mean[1, arm = "heat", time = 30] + 0.1'
    above = one_component_fit.wald(f"{left} > {right}")
    below = one_component_fit.wald(f"{left} < {right}")
    assert_allclose([above.statistic, below.statistic], z, rtol=1e-4)
    assert_allclose(
        [above.p_value, below.p_value], [stats.norm.sf(z), stats.norm.cdf(z)], rtol=1e-3
    )


def test_wald_is_near_the_likelihood_ratio(two_component_fit):
    wald = two_component_fit.wald("coef[1, time] = coef[2, time]")
    ratio = two_component_fit.test("mean ~ arm + common(time)")
    assert wald.statistic == pytest.approx(ratio.statistic, rel=0.03)
    assert wald.df == ratio.df == 1


def test_ways_to_write_one_hypothesis_agree(two_component_fit):
    texts = [
        "coef[2, time] = 0.01",
        "100 * coef[2, time] - 1 = 0",
        "-(coef[2, time] / 2) == -0.005",
        "mean[2, c] = mean[2, a] + 0.3",
        "coef[2, time] = 0.01; mean[2, e] - mean[2, d] = 0.15",  # the second is redundant
    ]
    tests = [two_component_fit.wald(text) for text in texts]
    row = two_component_fit.confint().set_index(["component", "term"]).loc[2, "time"]
    expected = ((row["estimate"] - 0.01) / row["std_error"]) ** 2
    assert_allclose([test.statistic for test in tests], expected, rtol=1e-6)
    assert {test.df for test in tests} == {1}
    assert_allclose([test.p_value for test in tests], stats.chi2.sf(expected, 1), rtol=1e-4)


def test_anova_has_a_row_per_component_and_term(data):
    fit = ms.fit("G = 2; mean ~ arm + poly(time, 2)", data, conditions=CONDITIONS, starts=2)
    table = fit.anova().set_index(["component", "term"])
    assert list(table.loc[2].index) == ["(Intercept)", "arm", "poly(time, 2)"]
    assert list(table["df"]) == [1, 1, 2] * 2
    joint = fit.wald("coef[2, `poly(time, 2)1`] = 0; coef[2, `poly(time, 2)2`] = 0")
    assert table.loc[(2, "poly(time, 2)"), "statistic"] == pytest.approx(joint.statistic)


def test_the_bootstrap_allows_for_its_few_replicates(one_component_fit):
    many, few = (
        one_component_fit.wald(FLAT, "bootstrap", bootstrap=replicate_count)
        for replicate_count in (999, 20)
    )
    assert many.method == "bootstrap"
    assert many.statistic == pytest.approx(one_component_fit.wald(FLAT).statistic, rel=0.2)
    assert few.p_value == pytest.approx(stats.f.sf(few.statistic * 15 / (5 * 19), 5, 15))
    with pytest.raises(ms.FitError, match="replicates"):
        one_component_fit.wald(FLAT, "bootstrap", bootstrap=9)
    with pytest.warns(UserWarning, match="more replicates"):
        assert one_component_fit.anova("bootstrap", bootstrap=9)["p_value"].isna().all()


@pytest.mark.parametrize(
    ("text", "message", "marked"),
    [
        ("coef[3, time] = 0", "component", "3"),
        ("coef[1, tme] = 0", "did you mean `time`", "tme"),
        ("mean[1, time = 15] = 0", "different means", "time = 15"),
        ("mean[1, time = 16] = 0", "give a value of arm", "time = 16"),
        ("coef[1, time] * coef[2, time] = 0", "linear", "coef[1, time] * coef[2, time]"),
        ("coef[1, time] / 0 = 0", "linear", "coef[1, time] / 0"),
        ("coef[1, time] > 0; coef[2, time] = 0", "cannot be mixed", "="),
        ("coef[1, time] != 0", "two-sided", "!="),
        ("mean[1] = mean[2]", "term or column", "mean[1]"),
        ("mean[1, a] + mean[1, c] = 2 * mean[1, b]", "model fixes", None),
        ("coef[1, time] = 0; mean[1, b] = mean[1, a] + 1", "contradict", None),
    ],
)
def test_errors_mark_the_invalid_span(two_component_fit, text, message, marked):
    with pytest.raises(ms.SpecError, match=message) as caught:
        two_component_fit.wald(text)
    assert text[caught.value.span.start : caught.value.span.end] == (marked or text)


def test_replicates_of_a_time_share_one_mean(data):
    fit = ms.fit("G = 1; mean ~ C(time)", data[:400], conditions=CONDITIONS)
    by_time = fit.wald("mean[1, time = 15] = 0")
    by_name = fit.wald("mean[1, e] = 0")
    assert by_time.statistic == pytest.approx(by_name.statistic)


def test_several_inequalities_take_the_largest_p_value(data, one_component_fit):
    above = "mean[1, a] > -0.1"
    below = "mean[1, a] < 0.3"
    error = data["a"][:400].std(ddof=0) / 20
    z = (data["a"][:400].mean() - np.array([-0.1, 0.3])) / error
    expected = max(stats.norm.sf(z[0]), stats.norm.cdf(z[1]))
    for text in (f"{above}; {below}", f"{below}; {above}"):
        test = one_component_fit.wald(text)
        assert test.one_sided and test.p_value == pytest.approx(expected, rel=1e-3)
    assert "all the inequalities" in str(test.summary())
    assert one_component_fit.wald("mean[1, a] > 0.3; mean[1, a] < -0.1").p_value > 0.5
