"""Measure the level and power of the tests, and the coverage of the intervals, by simulation.

    python benchmarks/calibration.py [--scale 1] [--only SETTING ...] [--seed 0] [--jobs 1]

The data are drawn with NumPy alone, and go through the public interface. Each question of each
setting is judged alone. The exit status is 1 if a figure lies outside its band by more than two
Monte Carlo standard errors, or if over 2% of a setting's data sets have no answer.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import pandas as pd
from calibrating import after, cohorts, counts, patterns, shapes, skewed
from joblib import Parallel, delayed

import mixspec as ms

SETTINGS = patterns.SETTINGS | cohorts.SETTINGS | shapes.SETTINGS | after.SETTINGS | counts.SETTINGS
SETTINGS |= skewed.SETTINGS
LEVEL_BAND = (0.03, 0.075)
COVERAGE_BAND = (0.92, 0.985)
MAX_STANDARD_ERRORS = 2  # Monte Carlo standard errors
MAX_FAILURE_RATE = 0.02
#: Each measure's title, and its acceptance band or None.
MEASURES = {
    "test": ("rejected by `test` or `lrt`", LEVEL_BAND),
    "cautious test": ("rejected by `test`, which may be cautious", (0.0, LEVEL_BAND[1])),
    "wald": ("rejected by `wald`", LEVEL_BAND),
    "relate": ("rejected by `relate`", LEVEL_BAND),
    "confint": ("covered by `confint`", COVERAGE_BAND),
    "chosen": ("BIC chose the true G", (0.95, 1.0)),
    "chosen plainly": ("BIC chose the true G, without the statement", None),
    "bias": ("bias of `relate`", (-0.02, 0.02)),
    "weak bias": ("bias of `relate`, where it warns of a low entropy", None),
    "label bias": ("bias of means by label", None),
    "chisq": ("rejected by chi-squared alone", None),
    "quick wald": ("rejected by `wald`, by the information alone", None),
    "quick confint": ("covered by the information alone", None),
    "profiled": ("fits for which `confint` chose the profile", None),
} | after.MEASURES
FAILED = "failed"


def run_trial(
    name: str, is_null_false: bool, series_index: int, dataset_index: int, seed: int
) -> list[tuple]:
    """Run one data set of a setting. `series_index` counts the series with this `is_null_false`."""
    matching_series = [series for series in SETTINGS[name] if series.is_null_false == is_null_false]
    series = matching_series[series_index]
    rng = np.random.default_rng(
        [seed, list(SETTINGS).index(name), series_index, is_null_false, dataset_index]
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            metrics = series.run_trial(rng)
        except ms.FitError:
            metrics = {}
    metrics[FAILED, ""] = float(not metrics)
    return [(name, is_null_false, *key, value) for key, value in metrics.items()]


def run_study(
    name: str, is_null_false: bool, dataset_counts: list[int], seed: int = 0, jobs: int = 1
) -> pd.DataFrame:
    """Return a row per metric, for `dataset_counts[k]` data sets of the setting's series k."""
    tasks = [
        (name, is_null_false, series_index, dataset_index, seed)
        for series_index, dataset_count in enumerate(dataset_counts)
        for dataset_index in range(dataset_count)
    ]
    rows = [
        row
        for trial_rows in Parallel(jobs)(delayed(run_trial)(*task) for task in tasks)
        for row in trial_rows
    ]
    return pd.DataFrame(rows, columns=["setting", "false", "measure", "question", "value"])


def compute_band_excess(values: pd.Series, band: tuple[float, float]) -> float:
    """Return by how many standard errors a mean lies outside its band."""
    nearest_bound = float(np.clip(values.mean(), *band))
    is_binary = values.isin([0, 1]).all()
    standard_error = (
        np.sqrt(nearest_bound * (1 - nearest_bound) / len(values)) if is_binary else values.sem()
    )
    return abs(values.mean() - nearest_bound) / max(standard_error, 1e-12)


def find_band_violations(rows: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Return the metrics outside their bands: beyond `MAX_STANDARD_ERRORS`, and within it."""
    violations = []
    borderline_violations = []
    groups = rows[~rows["false"]].groupby(["measure", "setting", "question"], sort=False)["value"]
    for (measure, setting, question), values in groups:
        text = f"{measure}, {setting}, {question}: {values.mean():.1%}"
        if measure == FAILED:
            if values.mean() > MAX_FAILURE_RATE:
                violations.append(text)
            continue
        band = MEASURES[measure][1]
        if band is None:
            continue
        standard_errors = compute_band_excess(values, band)
        if standard_errors == 0:
            continue
        if standard_errors <= MAX_STANDARD_ERRORS:
            borderline_violations.append(text)
        else:
            violations.append(text)
    return violations, borderline_violations


def print_setting(rows: pd.DataFrame) -> None:
    """Print one setting's metrics, each with its Monte Carlo standard error."""
    print("\n| Null | Measure | Question | % | ± | Data sets |\n|---|---|---|--:|--:|--:|")
    for is_null_false in (False, True):
        for measure, (title, _) in MEASURES.items():
            measure_rows = rows[(rows["false"] == is_null_false) & (rows["measure"] == measure)]
            for question, values in measure_rows.groupby("question", sort=False)["value"]:
                cells = f"{100 * values.mean():.1f} | {100 * values.sem():.1f} | {len(values)}"
                print(
                    f"| {'false' if is_null_false else 'true'} | {title} | {question} | {cells} |"
                )
    print(flush=True)


def main() -> int:
    names = list(SETTINGS)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="times as many data sets")
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="these settings")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    setting_tables = []
    for name in options.only:
        start_time = time.process_time()
        studies = []
        for is_null_false in (False, True):
            dataset_counts = [
                round(options.scale * series.dataset_count)
                for series in SETTINGS[name]
                if series.is_null_false == is_null_false
            ]
            dataset_counts = [max(2, dataset_count) for dataset_count in dataset_counts]
            if dataset_counts:
                studies.append(
                    run_study(name, is_null_false, dataset_counts, options.seed, options.jobs)
                )
        rows = pd.concat(studies, ignore_index=True)
        setting_tables.append(rows)
        failed = rows.loc[rows["measure"] == FAILED, "value"]
        cpu_time_text = (
            f", {time.process_time() - start_time:.0f} s of CPU" if options.jobs == 1 else ""
        )
        print(
            f"{name}: {len(failed)} data sets, {failed.sum():.0f} without an answer{cpu_time_text}"
        )
        print_setting(rows)
    violations, borderline_violations = find_band_violations(
        pd.concat(setting_tables, ignore_index=True)
    )
    print("Outside its band, within the allowance:", *borderline_violations or ["none"], sep="\n  ")
    print("Outside its band, beyond the allowance:", *violations or ["none"], sep="\n  ")
    return int(bool(violations))


if __name__ == "__main__":
    sys.exit(main())
