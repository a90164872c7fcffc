"""`fit.check()` detects a misfit, its advice lowers BIC, and a correct model passes."""

import re

import numpy as np
import pytest

import mixspec as ms
from mixspec.inference.diagnostics import model_checks as checks

GENE_SPEC = "cov ~ Lambda_common + omega_g * Delta_common; mean ~ poly(time, 2)"


def get_failed_checks(fit):
    table = fit.check()
    return table[~table["ok"]]


@pytest.mark.parametrize(
    ("name", "spec", "options", "expected"),
    [
        ("heat_shock", f"G = 3; q = 1; {GENE_SPEC}", {}, {"mean", "one component"}),
        ("heat_shock", f"G = 5; q = 3; {GENE_SPEC}", {}, {"mean"}),
        ("chick_weight", "G = 2; weight ~ Time", {"id": "Chick"}, {"covariance"}),
        ("growth", "G = 1; cov ~ ar1(rho_common)", {}, {"covariance"}),
    ],
)
def test_a_misfit_is_flagged_with_advice_that_lowers_bic(name, spec, options, expected):
    fit = ms.fit(spec, ms.datasets.load(name).data, **options)
    failed_checks = get_failed_checks(fit)
    assert expected <= set(failed_checks["check"])
    for advice in failed_checks.groupby("check")["advice"].first()[sorted(expected)]:
        text, claimed_bic_gain = re.search(
            r"Try `(.*)`, which .* least ([\d,]+)\.$", advice
        ).groups()
        assert fit.bic - fit.update(text).bic >= int(claimed_bic_gain.replace(",", "")) - 0.1
        assert advice in fit.notes
    assert failed_checks["advice"].iloc[0][:40] in str(fit.summary())


def test_lines_that_miss_the_final_weights_of_chicks_are_flagged():
    chicks = ms.datasets.load("chick_weight").data
    wide = chicks.pivot(index="Chick", columns="Time", values="weight")
    assert "mean" in set(get_failed_checks(ms.fit("G = 2; mean ~ time", wide))["check"])


def test_only_the_component_with_the_wrong_pattern_is_named():
    rng = np.random.default_rng(0)
    time = np.arange(6.0)
    means = np.array([10 + time, 0.5 * (time - 2.5) ** 2]).repeat([150, 100], axis=0)
    spec = "G = 2; mean ~ time; cov ~ omega_g * I"
    data = rng.normal(means)
    failed_checks = get_failed_checks(ms.fit(spec, data, conditions={"time": time})).query(
        "check == 'mean'"
    )
    assert list(failed_checks["component"]) == [2]


def test_heavy_tails_are_flagged_unless_the_model_has_them():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(400, 3)) / np.sqrt(rng.chisquare(3, (400, 1)) / 3)
    assert list(get_failed_checks(ms.fit("G = 1", data))["check"]) == ["tails"]
    assert get_failed_checks(ms.fit("G = 1; family ~ t", data)).empty


def test_a_slight_misfit_passes_however_significant():
    time = np.arange(5.0)
    data = np.random.default_rng(0).normal(time + 0.04 * (time - 2) ** 2, 1, (5000, 5))
    fit = ms.fit("G = 1; mean ~ time; cov ~ omega_common * I", data, conditions={"time": time})
    assert fit.test("mean ~ free").p_value < 1e-10
    assert get_failed_checks(fit).empty


@pytest.mark.parametrize(
    ("row_count", "replicate_count", "max_failures"), [(100, 20, 2), (10_000, 1, 0)]
)
def test_data_from_the_model_itself_pass(row_count, replicate_count, max_failures):
    spec = "G = 3; cov ~ omega_g * Delta_common"
    fit = ms.fit(spec, ms.datasets.load("iris").data)
    assert (
        sum(
            len(get_failed_checks(ms.fit(spec, fit.sample(row_count, seed=k))))
            for k in range(replicate_count)
        )
        <= max_failures
    )


def test_a_prior_that_lets_rows_fit_too_well_is_not_taken_for_heavy_tails():
    data = np.random.default_rng(0).normal(size=(20, 100))
    assert "tails" not in set(
        get_failed_checks(ms.fit("G = 1; cov ~ full; prior ~ ridge", data))["check"]
    )


def test_checks_are_lazy_and_cached(monkeypatch):
    calls = []
    run_checks = checks.run_checks
    monkeypatch.setattr(
        checks, "run_checks", lambda estimate: calls.append(1) or run_checks(estimate)
    )
    fit = ms.fit("G = 2", ms.datasets.load("iris").data)
    assert np.isfinite(fit.bic) and len(fit.labels) and not calls
    assert list(fit.check().columns) == ["check", "component", "ok", "advice", "statement"]
    assert str(fit) and len(calls) == 1
