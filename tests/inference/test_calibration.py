"""Small seeded runs of benchmarks/calibration.py and of the paper's simulation models.

So few data sets estimate a rate imprecisely. The bounds here are those that a calibrated
test passes 999 times in 1000.
"""

import argparse
import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

BENCHMARKS = Path(__file__).resolve().parents[2] / "benchmarks"


@pytest.fixture
def calibration(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module("calibration")


@pytest.fixture
def models(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS / "papers")
    return importlib.import_module("simulation_models")


def get_measure_values(rows, measure):
    return rows.query("measure == @measure and question != 'the four patterns'")["value"]


def is_within_nominal_level(rejections):
    return len(rejections) and rejections.sum() <= stats.binom.ppf(0.999, len(rejections), 0.05)


def test_separated_settings_hold_their_level_by_the_quick_methods(calibration):
    rows = pd.concat(
        calibration.run_study(setting_name, False, [5] * 4)
        for setting_name in ("separated", "t", "missing")
    )
    assert is_within_nominal_level(get_measure_values(rows, "test")) and is_within_nominal_level(
        get_measure_values(rows, "wald")
    )
    covered = get_measure_values(rows, "confint")
    assert covered.mean() == pytest.approx(0.95, abs=3.3 * covered.sem())
    assert get_measure_values(rows, "profiled").mean() < 0.15


def test_overlap_uses_the_profile_which_has_higher_coverage(calibration):
    rows = calibration.run_study("overlapping", False, [2] * 4)
    assert get_measure_values(rows, "profiled").mean() > 0.8 and is_within_nominal_level(
        get_measure_values(rows, "wald")
    )
    assert get_measure_values(rows, "confint").mean() > max(
        0.8, get_measure_values(rows, "quick confint").mean()
    )


def test_the_bootstrap_holds_its_level(calibration):
    assert is_within_nominal_level(
        get_measure_values(calibration.run_study("separated", False, [0, 0, 0, 0, 16]), "test")
    )


def test_false_nulls_are_rejected(calibration):
    rejections = get_measure_values(calibration.run_study("separated", True, [4] * 5), "test")
    assert rejections.sum() > stats.binom.ppf(1 - 1e-6, len(rejections), 0.05)


@pytest.mark.parametrize(
    ("name", "sizes"), [("cohort", [4]), ("shapes", [5, 3]), ("numbers", [3, 3, 3])]
)
def test_cohorts_shapes_and_numbers_are_answered_and_covered(calibration, name, sizes):
    rows = calibration.run_study(name, False, sizes)
    assert not get_measure_values(rows, "failed").any() and is_within_nominal_level(
        get_measure_values(rows, "wald")
    )
    assert get_measure_values(rows, "confint").mean() > 0.6


def test_band_violations_are_reported_per_setting(calibration):
    def make_setting_rows(name, rejection_rate, replicate_count=200):
        value = (np.arange(replicate_count) < rejection_rate * replicate_count) * 1.0
        columns = {"false": False, "measure": "test", "question": "flat", "value": value}
        return pd.DataFrame({"setting": name, **columns})

    rows = pd.concat(
        [
            make_setting_rows("good", 0.05, 5000),
            make_setting_rows("near", 0.09),
            make_setting_rows("bad", 0.12),
        ]
    )
    violations, borderline_cases = calibration.find_band_violations(rows)
    assert {text.split(", ")[1] for text in violations} == {"bad"}
    assert {text.split(", ")[1] for text in borderline_cases} == {"near"}


def test_the_simulation_models_have_the_papers_shapes(models):
    shapes = [models.simulate_model(model, np.random.default_rng(0)).shape for model in range(1, 9)]
    assert [p for _, p in shapes] == [10, 2, 10, 10, 3, 10, 10, 13]
    assert [shapes[k][0] for k in (0, 1, 4, 5, 6, 7)] == [200, 100, 200, 200, 100, 150]


def test_both_methods_find_two_distant_clusters(models):
    options = argparse.Namespace(seed=0, bootstrap=19, starts=1, equal=False)
    selected_counts = np.array(
        [models.run_trial(5, trial_index, options)[:2] for trial_index in range(3)]
    )
    assert list(np.median(selected_counts, axis=0)) == [2, 2]
