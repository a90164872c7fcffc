"""Count how often `check()` fails under sampling weights and groups.

Each case is fitted to data that follow its model, where a failed check is a false alarm, and to
data with one real misfit. The setting "independent" has no design, and is the reference.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

import mixspec as ms

ROW_COUNT = 450
INTRACLASS_CORRELATION = 0.2


class Setting(NamedTuple):
    """`group_count` is 0 for no groups."""

    group_count: int
    weighting: str


SETTINGS = {
    "independent": Setting(0, "none"),
    "0.8 to 1.2": Setting(0, "uniform"),
    "lognormal": Setting(0, "lognormal"),
    "45 groups": Setting(45, "none"),
    "15 groups": Setting(15, "lognormal"),
}


def draw_design(setting, rng):
    """Return the arguments of `fit` for the design, and six standard normal columns."""
    options = {}
    errors = rng.normal(size=(ROW_COUNT, 6))
    if setting.group_count:
        groups = rng.integers(setting.group_count, size=ROW_COUNT)
        group_errors = rng.normal(size=(setting.group_count, 6))[groups]
        errors *= np.sqrt(1 - INTRACLASS_CORRELATION)
        errors += np.sqrt(INTRACLASS_CORRELATION) * group_errors
        options["groups"] = groups
    if setting.weighting == "uniform":
        options["weights"] = rng.uniform(0.8, 1.2, ROW_COUNT)
    elif setting.weighting == "lognormal":
        options["weights"] = rng.lognormal(0, 0.7, ROW_COUNT)
    return options, errors


def correlate_first_columns(errors, correlation):
    errors[:, 1] = correlation * errors[:, 0] + np.sqrt(1 - correlation**2) * errors[:, 1]


def build_items(errors, has_misfit):
    """Binary items of one class; the misfit is a dependent pair."""
    if has_misfit:
        correlate_first_columns(errors, 0.6)
    return "G = 1; family ~ categorical", pd.DataFrame(1 * (errors > 0)), None


def build_counts(errors, has_misfit):
    """Poisson counts; the misfit is overdispersion."""
    distribution = scipy.stats.nbinom(5, 0.5) if has_misfit else scipy.stats.poisson(5)
    counts = distribution.ppf(scipy.special.ndtr(errors[:, :3]))
    return "G = 1; family ~ poisson", pd.DataFrame(counts), None


def build_population(errors, has_misfit):
    """One normal population with a linear mean; the misfit is a curved mean."""
    values = errors[:, :4] + np.arange(4)
    if has_misfit:
        values += [0.0, 1.0, 1.0, 0.0]
    table = pd.DataFrame(values, columns=pd.Index([1, 2, 3, 4], name="time"))
    return "G = 1; mean ~ time; cov ~ diag", table, None


def build_mixture(errors, has_misfit):
    """Two normal classes with diagonal covariances; the misfit is a correlation."""
    if has_misfit:
        correlate_first_columns(errors, 0.5)
    is_upper = errors[:, 5] > 0.25
    table = pd.DataFrame(errors[:, :3] + 2.5 * is_upper[:, None])
    return "G = 2; cov ~ diag", table, 1 + is_upper


CASES = {
    "items": build_items,
    "counts": build_counts,
    "population": build_population,
    "mixture": build_mixture,
}


def has_failed_check(build_case, setting, has_misfit, rng):
    options, errors = draw_design(setting, rng)
    spec, table, labels = build_case(errors, has_misfit)
    fit = ms.fit(spec, table, init=labels, n_jobs=1, **options)
    return not fit.check()["ok"].all()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=400, help="data sets for each false alarm rate")
    parser.add_argument("--power-sets", type=int, default=100, help="data sets for each power")
    parser.add_argument("--only", choices=CASES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    set_counts = {"false alarms": arguments.sets, "power": arguments.power_sets}
    rates = {setting_name: {} for setting_name in SETTINGS}
    for case_name, build_case in CASES.items():
        if arguments.only not in (None, case_name):
            continue
        for setting_name, setting in SETTINGS.items():
            for measure, set_count in set_counts.items():
                failures = [
                    has_failed_check(build_case, setting, measure == "power", rng)
                    for rng in np.random.default_rng(0).spawn(set_count)
                ]
                rates[setting_name][f"{case_name}: {measure}"] = 100 * np.mean(failures)
    print(pd.DataFrame(rates).to_markdown(floatfmt=".1f"))


if __name__ == "__main__":
    main()
