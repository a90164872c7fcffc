"""Likelihood ratio tests: their statistics, the choice of method, and the bootstrap."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mixspec as ms
from mixspec.inference.bootstrap import ReplicateSampler
from mixspec.inference.hypothesis_tests.replicate_fitting import (
    build_pair_fitter,
    compute_replicate_statistics,
)
from mixspec.model.linalg import configure_numerics

FACTORS = "Lambda_g + Psi_g; q = "


@pytest.fixture(scope="module")
def growth():
    return ms.datasets.load("growth").data


@pytest.fixture(scope="module")
def iris():
    return ms.datasets.load("iris").data


@pytest.fixture(scope="module")
def curves():
    """A rising cluster of 240 rows and a flat one of 160, each with one factor."""
    rng = np.random.default_rng(0)
    time = np.arange(6)
    means = np.repeat([1 + time, 0 * time], [240, 160], axis=0)
    values = means + rng.standard_normal((400, 1)) + rng.standard_normal((400, 6))
    return pd.DataFrame(values, columns=[f"t{t}" for t in time])


@pytest.fixture(scope="module")
def linear_fit(curves):
    return ms.fit("G = 2; mean ~ time", curves, starts=2)


def test_growth_matches_nlme(growth):
    """R's nlme::gls by maximum likelihood, with an unconstrained covariance."""
    flat, line, free = (ms.fit(f"G = 1; mean ~ {mean}", growth) for mean in (1, "time", "free"))
    first = ms.lrt(flat, line)
    second = ms.lrt(line, free)
    assert_allclose([first.statistic, second.statistic], [39.7344, 1.5095], atol=1e-4)
    assert (first.df, second.df, first.method, second.method) == (1, 2, "chisq", "chisq")
    assert second.p_value == pytest.approx(0.4701, abs=1e-4)
    assert not len(second.replicates) and not second.notes
    assert "rows per parameter" in second.reason


def test_the_pair_is_ordered_by_nesting(growth):
    down = ms.fit("G = 1", growth).test("mean ~ time")
    up = ms.fit("G = 1; mean ~ time", growth).test("mean ~ free")
    assert_allclose([down.statistic, up.statistic], 1.5095, atol=1e-4)
    assert list(down.table["n_params"]) == list(up.table["n_params"]) == [12, 14]


def test_a_pair_that_is_not_nested_has_the_smaller_model_for_its_null(curves):
    fit = ms.fit("G = 1; cov ~ diag; prop ~ equal; mean ~ time", curves, starts=1)
    test = fit.test("G = 2; cov ~ spherical; mean ~ free", bootstrap=9)
    assert test.df > 0 and test.statistic > 0 and "not nested" in test.reason


def test_independence_has_its_closed_form(iris):
    test = ms.fit("G = 1", iris).test("cov ~ diag")
    assert test.statistic == pytest.approx(-150 * np.log(np.linalg.det(iris.corr())))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 6))


def test_known_classes_give_the_statistic_of_box(iris):
    species = np.repeat([1, 2, 3], 50)
    class_covariances = [np.cov(iris[species == g].T, bias=True) for g in (1, 2, 3)]
    expected = 150 * np.linalg.slogdet(np.mean(class_covariances, axis=0))[1] - 50 * sum(
        np.linalg.slogdet(class_covariances)[1]
    )
    test = ms.fit("G = 3", iris, known=species).test("cov ~ Sigma_common")
    assert (test.statistic, test.df) == (pytest.approx(expected), 20)


def test_the_bootstrap_finds_the_exact_law_of_hotelling():
    """For a zero mean at G = 1, the statistic is n log(1 + T²/(n − 1)), and T² is a scaled F."""
    n = 12
    p = 3
    fit = ms.fit("G = 1", np.random.default_rng(0).standard_normal((n, p)) + 0.3)
    test = fit.test("mean ~ 0", bootstrap=1999)
    ratios = np.expm1(test.replicates / n) * (n - p) / p
    assert test.method == "bootstrap" and "too few" in test.reason
    assert stats.kstest(ratios, stats.f(p, n - p).cdf).pvalue > 0.001
    assert stats.kstest(test.replicates, stats.chi2(p).cdf).pvalue < 1e-6
    assert test.p_value == (1 + (test.replicates >= test.statistic).sum()) / 2000


@pytest.mark.parametrize(
    ("null", "alt", "df"),
    [
        ("full; mean ~ time", "full; mean ~ bs(time, df = 4)", 6),
        ("full; mean[1] ~ 1", "full", 5),
        ("full; prop ~ equal", "full", 1),
        ("full; family ~ t(df = 4)", "full; family ~ t", 2),
        ("spherical", "diag", 10),
        ("tied", "full", 21),
        ("corr(UUE)", "corr(UUU)", 15),
        ("mclust(EEE)", "mclust(EEV)", 15),
        ("corr(EFF)", "sigma2_common * ar1(rho_common)", 1),
        ("Lambda_common + Psi_g; q = 1", FACTORS + "1", 6),
        (FACTORS + "1", "full", 18),
    ],
)
def test_regular_pairs_use_chi_squared(curves, null, alt, df):
    fits = [ms.fit(f"G = 2; cov ~ {text}", curves, starts=2) for text in (null, alt)]
    test = ms.lrt(*fits)
    assert (test.method, test.df) == ("chisq", df)
    assert test.statistic == pytest.approx(2 * (fits[1].loglik - fits[0].loglik))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, df))


@pytest.mark.parametrize(
    ("null", "alt", "reason"),
    [
        ("G = 1", "G = 2", "numbers of components"),
        (f"G = 1; cov ~ {FACTORS}1", f"G = 1; cov ~ {FACTORS}2", "numbers of factors"),
        ("G = 1; cov ~ diag", f"G = 1; cov ~ {FACTORS}1", "numbers of factors"),
        ("G = 2", "G = 2; noise ~ uniform", "bound"),
        ("G = 2", "G = 2; family ~ t", "limit"),
        ("G = 2; cov ~ mclust(EII)", "G = 2; cov ~ mclust(EEV)", "unidentified"),
        ("G = 1; cov ~ spherical", "G = 1; cov ~ sigma2_g * ar1(rho_g, time)", "bound"),
        ("G = 2; cov ~ diag", "G = 2; cov ~ tied", "not nested"),
        ("G = 2; mean ~ time", "G = 2; mean ~ sqrt(time) + I(time^2)", "not nested"),
    ],
)
def test_irregular_pairs_use_the_bootstrap(curves, null, alt, reason):
    test = ms.lrt(*(ms.fit(text, curves, starts=1) for text in (null, alt)), bootstrap=3)
    assert test.method == "bootstrap" and reason in test.reason
    assert len(test.replicates) + test.failures == 3


def test_a_tiny_component_uses_the_bootstrap(curves):
    data = pd.concat([curves[:240], curves[-3:] - 10])
    test = ms.fit("G = 2; cov ~ tied", data).test("mean[2] ~ 1", bootstrap=9)
    assert test.method == "bootstrap" and "component 2 has too few rows" in test.reason


def test_the_papers_chi_squared_for_q_is_given_on_request(curves):
    """McLachlan and Khan's G(p − q) degrees of freedom."""
    fits = [ms.fit(f"G = 2; cov ~ {FACTORS}{q}", curves, starts=1) for q in (1, 2)]
    test = ms.lrt(*fits, method="chisq")
    assert test.df == 2 * (6 - 1)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 10))
    assert any("not to be trusted" in note for note in test.notes)


def test_what_cannot_be_tested_is_refused(curves, linear_fit):
    free = ms.fit("G = 2", curves, starts=1)
    diagonal = ms.fit("G = 2; cov ~ diag", curves, starts=1)
    for other in ({"data": curves[1:]}, {"data": curves, "weights": 1 + curves.index % 2}):
        with pytest.raises(ms.DataError, match="different data"):
            ms.lrt(linear_fit, ms.fit("G = 2", starts=1, **other))
    with pytest.raises(ms.SpecError, match="not nested"):
        ms.lrt(diagonal, linear_fit, method="chisq")
    with pytest.raises(ms.SpecError, match="smaller model first"):
        ms.lrt(free, linear_fit)
    with pytest.raises(ms.SpecError, match="the same"):
        linear_fit.test("mean ~ poly(time, 1)")
    for invalid_options in ({"method": "exact"}, {"bootstrap": 0}, {"seed": -1}, {"starts": 0}):
        with pytest.raises(ms.DataError, match=next(iter(invalid_options))):
            ms.lrt(linear_fit, free, **invalid_options)
    with pytest.raises(ms.DataError, match="takes fits"):
        ms.lrt("G = 1", free)


def test_a_poor_larger_fit_is_refitted_from_the_null(curves, linear_fit):
    poor = ms.fit("G = 2", curves, init=1 + curves.index % 2, max_iter=1, tol=0)
    assert poor.loglik < linear_fit.loglik
    test = ms.lrt(linear_fit, poor)
    assert test.statistic > 0 and any("refitted from it" in note for note in test.notes)


def test_a_named_component_keeps_its_identity(curves):
    fit = ms.fit("G = 2; cov ~ tied", curves, starts=2)
    flat = fit.test("mean[2] ~ 1")
    assert flat.p_value > 0.01 and not flat.notes
    assert ms.fit("G = 2; cov ~ diag", curves, starts=2).test("mean[1] ~ 1").p_value < 1e-10
    # Two independent fits ask whether some component is flat, whatever its number.
    any_component_test = ms.lrt(ms.fit("G = 2; cov ~ tied; mean[1] ~ 1", curves, starts=2), fit)
    assert any_component_test.statistic == pytest.approx(flat.statistic, abs=1e-3)


def test_a_component_that_drifts_is_warned_of(curves):
    """Made flat, the rising component leaves its rows and takes those of the other."""
    with pytest.warns(UserWarning, match="Component 1 drifted"):
        test = ms.fit("G = 2; cov ~ tied", curves, starts=2).test("mean[1] ~ 1")
    assert "drifted" in test.notes[0]


def test_a_poor_null_is_refitted_from_more_components():
    """Four clusters in pairs: three components should keep the pairs apart, and split one."""
    rng = np.random.default_rng(0)
    classes = np.repeat(np.arange(4), 40)
    data = np.array([0, 5, 40, 55])[classes, None] + rng.standard_normal((160, 2))
    spec = "G = 3; cov ~ tied"
    poor = ms.fit(spec, data, init=np.minimum(classes, 2) + 1)
    good = ms.fit(spec, data)
    alt = ms.fit("G = 4; cov ~ tied", data)
    # A start that the user gave is respected; a search that ended there is not.
    assert ms.lrt(poor, alt, bootstrap=1).table["loglik"].iloc[0] == poor.loglik < good.loglik - 10
    searched = ms.Fit(replace(poor._estimate, options=good._estimate.options))
    test = ms.lrt(searched, alt, bootstrap=1)
    assert test.statistic == pytest.approx(2 * (alt.loglik - good.loglik), abs=1e-3)
    assert "poor maximum" in test.notes[0]


def test_a_poor_null_on_a_replicate_does_not_hide_a_cluster():
    """Among columns of pure noise, one start often misses a cluster that G + 1 then finds."""
    rng = np.random.default_rng(0)
    centres = np.zeros((3, 10))
    centres[:, 0] = [0, 8, 16]
    data = np.repeat(centres, 40, axis=0) + rng.standard_normal((120, 10))
    fits = [ms.fit(f"G = {G}; cov ~ tied", data) for G in (3, 4)]
    # A spare component has 11 parameters; a real one is worth 120 log(11.7) − 111 = 184.
    assert ms.lrt(*fits, bootstrap=39, starts=2).replicates.max() < 92


@pytest.mark.filterwarnings("ignore:Component 2 drifted")
def test_a_null_is_searched_wherever_that_could_change_the_p_value(iris):
    null, alt = (
        ms.fit(f"G = {n_components}", iris.iloc[50:, :2])._estimate for n_components in (2, 3)
    )
    pair = build_pair_fitter(null, alt, True, None, None, False)
    replicates = ReplicateSampler(null, 0).draw_replicates(range(20))
    with configure_numerics():
        never_searched, always_searched = (
            compute_replicate_statistics(*replicates, pair, observed)
            for observed in (np.inf, -np.inf)
        )
        observed = np.median(always_searched)
        selectively_searched = compute_replicate_statistics(*replicates, pair, observed)
    assert (always_searched < never_searched - 1).any()  # otherwise the next assertion is vacuous
    assert_array_equal(selectively_searched >= observed, always_searched >= observed)


def test_heavy_overlap_uses_the_bootstrap():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((400, 3)) + np.repeat([1.2, 0], [240, 160])[:, None]
    fit = ms.fit("G = 2", data, starts=1)
    # Of several values for a mean, those that chi-squared finds borderline are bootstrapped.
    texts = [f"mean[2] = [{value}, {value}, {value}]" for value in (-0.6, -0.4, -0.2, 0, 0.2)]
    chisq_tests = {text: fit.test(text, method="chisq") for text in texts}
    borderline = [text for text in texts if 0.001 < chisq_tests[text].p_value < 0.25]
    assert borderline and all("overlap" in chisq_tests[text].notes[-1] for text in borderline)
    test = fit.test(borderline[0], bootstrap=9)
    assert test.method == "bootstrap" and "overlap" in test.reason
    with pytest.warns(UserWarning, match="overlap"):
        fit.confint(method="information")


def test_anchored_replicates_follow_chi_squared(linear_fit):
    test = linear_fit.test("mean[2] ~ 1", method="bootstrap", bootstrap=199)
    assert stats.kstest(test.replicates, stats.chi2(1).cdf).pvalue > 0.001


def test_iris_decisions_match_mclust(iris):
    """mclust 6.0.0 with 999 replicates gives p = 0.001, 0.002 and 0.67."""
    fits = [ms.fit(f"G = {G}", iris) for G in (1, 2, 3, 4)]
    tests = [ms.lrt(*fits[k : k + 2], bootstrap=199, starts=1) for k in range(3)]
    assert [test.p_value <= 0.05 for test in tests] == [True, True, False]
    assert not any("refit" in note for test in tests for note in test.notes)
    # The data had the same number of starts as the replicates.
    single_start_logliks = [ms.fit(f"G = {G}", iris, starts=1).loglik for G in (3, 4)]
    assert_allclose(tests[2].table["loglik"], single_start_logliks, atol=0.01)


def test_replicates_get_the_starts_that_a_refit_had(iris):
    """A refit with more components also splits its parent, and so must its replicates."""
    small = ms.fit("G = 2", iris, starts=1)
    independent_test = ms.lrt(small, ms.fit("G = 3", iris, starts=1), bootstrap=39)
    for refit_test in (
        small.test("G = 3", bootstrap=39),
        ms.lrt(small, small.update("G = 3"), bootstrap=39),
    ):
        assert (refit_test.replicates >= independent_test.replicates - 0.01).all()
        assert np.median(refit_test.replicates) > np.median(independent_test.replicates) + 1


def test_replicates_depend_on_the_seed_not_on_n_jobs_or_their_count(curves, monkeypatch):
    fits = [ms.fit(f"G = {G}; cov ~ diag", curves[:240], starts=1) for G in (1, 2)]
    replicates = ms.lrt(*fits, bootstrap=30, n_jobs=1).replicates
    assert not np.allclose(ms.lrt(*fits, bootstrap=30, seed=1).replicates, replicates)
    monkeypatch.setattr("mixspec.inference.bootstrap._MAX_BATCH_ELEMENTS", 10_000)
    assert_allclose(ms.lrt(*fits, bootstrap=25, n_jobs=2).replicates, replicates[:25], atol=1e-6)


def test_replicates_preserve_missing_values_known_labels_and_weights(curves):
    data = curves.mask(np.random.default_rng(1).random(curves.shape) < 0.1)
    weights = np.arange(400) % 3
    known = np.where(np.arange(400) < 50, 1, np.nan)
    known[-20:] = 2
    fit = ms.fit("G = 2; noise ~ uniform", data, weights=weights, known=known, starts=1)
    workspace, members = ReplicateSampler(fit._estimate, 0).draw_replicates(range(7, 12))
    values = workspace.model_data.values
    repeated_known = np.repeat(known, weights)
    assert all(
        (np.isnan(replicate) == np.repeat(data.isna(), weights, axis=0)).all()
        for replicate in values
    )
    assert_array_equal(workspace.model_data.known, np.nan_to_num(repeated_known, nan=-1))
    assert members[:, 0, repeated_known == 1].all() and members[:, 1, repeated_known == 2].all()
    # The noise of each replicate is uniform over that replicate's own ranges.
    assert_array_equal(workspace.model_data.noise_bounds[:, 1], np.nanmax(values, axis=1))


def test_whole_weights_are_copies(curves):
    weights = np.arange(400) % 3
    fits = (
        ms.fit("G = 2; cov ~ tied", curves, weights=weights, starts=1),
        ms.fit("G = 2; cov ~ tied", curves.loc[curves.index.repeat(weights)], starts=1),
    )
    weighted, copied = (fit.test("mean[2] ~ 1", "bootstrap", 19) for fit in fits)
    assert weighted.statistic == pytest.approx(copied.statistic, abs=1e-3)
    assert_allclose(weighted.replicates, copied.replicates, atol=0.02)


def test_fractional_frequencies_are_not_resampled(curves):
    fit = ms.fit("G = 1", curves, weights=0.4 + curves.index % 2, rescale_weights=False)
    with pytest.raises(ms.DataError, match="fractional"):
        fit.test("G = 2", starts=1)
    with pytest.raises(ms.DataError, match="fractional"):
        fit.confint(method="bootstrap")


@pytest.fixture(scope="module")
def small_sample():
    """So few rows that the second component of a replicate often collapses."""
    rng = np.random.default_rng(0)
    return rng.standard_normal((10, 3)) + np.repeat([0, 6], 5)[:, None]


def test_failed_replicates_are_counted_and_shown(small_sample, capsys):
    fits = [ms.fit(f"G = {G}", small_sample, starts=1) for G in (1, 2)]
    test = ms.lrt(*fits, bootstrap=99, progress=True)
    assert 0 < test.failures == 99 - len(test.replicates)
    assert np.isfinite(test.replicates).all()
    assert test.p_value == (1 + (test.replicates >= test.statistic).sum()) / (100 - test.failures)
    assert f"{test.failures} of 99" in str(test.summary())
    assert "Bootstrap" in capsys.readouterr().err


def test_sequential_tests_stop_at_the_first_that_fails(iris):
    result = ms.sequential_lrt("cov ~ Sigma_g", iris, bootstrap=39, starts=1)
    assert result.G == result.fit.G == 3
    assert list(result.table["G"]) == [1, 2, 3]
    assert list(result.table["p_value"] <= 0.05) == [True, True, False]


def test_sequential_tests_report_why_they_stopped(iris, small_sample):
    capped = ms.sequential_lrt("G = 2", iris, bootstrap=19, alpha=0.1, starts=1)
    assert capped.G == 2 and "the most" in capped.notes[-1]
    underpowered = ms.sequential_lrt("G = 3", small_sample, bootstrap=99, alpha=0.01, starts=1)
    assert underpowered.G == 1 and "never reject" in underpowered.notes[-1]
    with pytest.raises(ms.DataError, match="19 or more"):
        ms.sequential_lrt("G = 3", iris, bootstrap=18)
    with pytest.raises(ms.SpecError, match="only `G` may vary"):
        ms.sequential_lrt("cov ~ mclust(?)", iris)


def test_the_heat_shock_parabola_is_rejected(shared):
    """Bartolucci and Chiaromonte's Table 1 has log-likelihoods of −25561 and −24404."""
    spec = "G = 7; noise ~ uniform; cov ~ corr(EEE); mean ~ poly(pmin(time, 60), 2)"
    fit = ms.fit(spec, shared / "data" / "heat_shock.csv", starts=1, n_jobs=1)
    test = fit.test("mean ~ free", n_jobs=1)
    assert (test.method, test.df) == ("chisq", 35)
    assert test.statistic > 1000 and test.p_value < 1e-100
