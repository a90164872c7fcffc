"""Count how often tests, intervals and BIC are wrong under sampling weights and groups.

Each setting draws samples of about 450 rows from a known population. Power stands beside that of
a design-based regression on the true classes.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

import mixspec as ms

ROW_COUNT = 450
SEPARATION = 4.0  # between the two classes, in standard deviations within a class
LEVEL = 0.05


class Setting(NamedTuple):
    """`group_count` is 0 for no groups; `effect` gives the tests moderate power."""

    group_count: int
    weighting: str
    effect: float


SETTINGS = {
    "weights": Setting(0, "lognormal", 0.22),
    "informative": Setting(0, "informative", 0.2),
    "45 groups": Setting(45, "none", 0.3),
    "15 groups": Setting(15, "lognormal", 0.55),
}


def draw_sample(setting, rng, effect=0.0, separation=SEPARATION):
    """Draw rows with a class, a response y, and a predictor x that belongs to the group, if any.

    In the population, 40% are in the upper class, and x has the slope `effect` in both.
    """
    size = 4 * ROW_COUNT
    groups = np.arange(size)
    group_sd = 0.0
    if setting.group_count:
        group_sizes = rng.uniform(0.4, 1.6, setting.group_count)
        groups = rng.choice(setting.group_count, size, p=group_sizes / group_sizes.sum())
        group_sd = np.sqrt(0.2)
    predictor, group_errors, group_propensities = rng.normal(size=(3, size))[:, groups]
    row_sd = np.sqrt(1 - group_sd**2)
    errors = group_sd * group_errors + row_sd * rng.normal(size=size)
    propensities = group_sd * group_propensities + row_sd * rng.normal(size=size)
    is_upper = propensities > scipy.special.ndtri(0.6)
    table = pd.DataFrame(
        {
            "y": separation * is_upper + effect * predictor + errors,
            "x": predictor,
            "group": groups,
            "is_upper": is_upper,
        }
    )
    relative_probabilities = np.ones(size)
    if setting.weighting == "lognormal":
        relative_probabilities = rng.lognormal(0, 0.7, size).clip(0.2, 3)
    elif setting.weighting == "informative":  # unweighted, x would seem to have a slope
        relative_probabilities = 0.4 + 1.6 * scipy.special.expit(2 * errors * predictor + is_upper)
    probabilities = relative_probabilities * ROW_COUNT / relative_probabilities.sum()
    return table.assign(weight=1 / probabilities)[rng.random(size) < probabilities]


def fit_sample(spec, table, setting, **options):
    if setting.weighting != "none":
        options |= {"weights": "weight", "rescale_weights": True}
    if setting.group_count:
        options["groups"] = "group"
    return ms.fit(spec, table, n_jobs=1, **options)


def compute_known_class_p_value(table):
    """Test the slope of x by weighted least squares on the true classes, with a jackknife."""
    design = np.column_stack([np.ones(len(table)), table["is_upper"], table["x"]])
    weighted = design * table["weight"].to_numpy()[:, None]
    codes = pd.factorize(table["group"])[0]
    indicator = np.eye(codes.max() + 1)[codes].T
    grams = np.einsum("ui,ij,ik->ujk", indicator, weighted, design)
    moments = indicator @ (weighted * table["y"].to_numpy()[:, None])
    slope = np.linalg.solve(grams.sum(axis=0), moments.sum(axis=0))[2]
    remaining_moments = (moments.sum(axis=0) - moments)[..., None]
    deleted_slopes = np.linalg.solve(grams.sum(axis=0) - grams, remaining_moments)[:, 2, 0]
    df = len(indicator) - 1
    return 2 * scipy.special.stdtr(df, -abs(slope) / np.sqrt(df * deleted_slopes.var()))


def measure_regression(setting, rng):
    results = {}
    for name, effect in (("level", 0.0), ("power", setting.effect)):
        table = draw_sample(setting, rng, effect)
        spec = "G = 2; y ~ common(x); cov ~ omega_common * I"
        fit = fit_sample(spec, table, setting, init=table["is_upper"].astype(int) + 1, tol=1e-3)
        results[f"wald {name}"] = fit.anova().query("term == 'common(x)'")["p_value"].min() < LEVEL
        results[f"test {name}"] = fit.test("y ~ 1").p_value < LEVEL
        if effect:
            results["power on known classes"] = compute_known_class_p_value(table) < LEVEL
        else:
            intervals = fit.confint().query("term == '(Intercept)'")
            truth = [0, SEPARATION]
            is_covered = (intervals["lower"] <= truth) & (truth <= intervals["upper"])
            results["intervals cover"] = is_covered.mean()
    return results


def measure_component_count(setting, rng):
    """Return BIC's choices, and the statistics of G = 1 against 2 with one replicate's."""
    results = {}
    for name, separation in (("one", 0.0), ("two", 3.0)):
        table = draw_sample(setting, rng, separation=separation)
        spec = "y ~ 1; cov ~ omega_common * I; G ="
        null = fit_sample(f"{spec} 1", table, setting)
        alt = fit_sample(f"{spec} 2", table, setting, starts=2, tol=1e-2)
        results[f"BIC finds {name}"] = (alt.bic < null.bic) == bool(separation)
        test = ms.lrt(null, alt, bootstrap=1, starts=2, seed=int(rng.integers(2**31)), n_jobs=1)
        results[f"statistic with {name}"] = test.statistic
        results[f"replicate with {name}"] = test.replicates[0]
    return results


def summarize_results(results):
    """Return the rates of a setting, from a row for each data set.

    The tests of G share their replicates, one from each data set, which gives the rate of the
    whole bootstrap at a fraction of its cost (Giacomini, Politis and White, 2013).
    """
    if "statistic with one" in results:
        critical_value = results.filter(like="replicate").stack().quantile(1 - LEVEL)
        results = results.filter(like="BIC").assign(
            **{
                "test of G level": results["statistic with one"] > critical_value,
                "test of G power": results["statistic with two"] > critical_value,
            }
        )
    return results.mean()


MEASUREMENTS = {"regression": measure_regression, "count": measure_component_count}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=400, help="data sets for each figure")
    parser.add_argument("--only", choices=MEASUREMENTS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name, measure in MEASUREMENTS.items():
        if arguments.only not in (None, name):
            continue
        rates = {}
        for setting_name, setting in SETTINGS.items():
            generators = np.random.default_rng(0).spawn(arguments.sets)
            results = pd.DataFrame(measure(setting, rng) for rng in generators)
            rates[setting_name] = summarize_results(results)
        print((100 * pd.DataFrame(rates)).to_markdown(floatfmt=".1f"), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
