"""Count how often the tests and intervals of `relate` are wrong under designs and weak separation.

Each sample has about 450 rows in two classes. Power stands beside that of the same test on a fit
whose classes are certain.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

import mixspec as ms

ROW_COUNT = 450
SEPARATION = 3.0  # between the two classes, in standard deviations within a class
LEVEL = 0.05
SPEC = "G = 2; y ~ 1; cov ~ omega_common * I"
#: The number of groups (0 for none), the weighting, and an effect that gives moderate power.
SETTINGS = {
    "weights": (0, "lognormal", 0.35),
    "informative": (0, "informative", 0.35),
    "15 groups": (15, "lognormal", 0.55),
}
TOBACCO_PATH = Path(__file__).parents[2] / "shared" / "data" / "text" / "tobacco.csv"
TOBACCO_ITEMS = ["cigarette", "cigar", "smokeless", "vape", "hookah"]


def draw_sample(rng, group_count, weighting, effect):
    """Draw rows in which `*_null` is unrelated to the class, and `*_effect` is related to it.

    With groups, half of the variance of an outcome lies between them.
    """
    size = 4 * ROW_COUNT
    groups = np.arange(size)
    if group_count:
        group_sizes = rng.uniform(0.4, 1.6, group_count)
        groups = rng.choice(group_count, size, p=group_sizes / group_sizes.sum())

    def draw_normal(group_fraction):
        group_terms = np.sqrt(group_fraction) * rng.normal(size=size)[groups]
        return group_terms + np.sqrt(1 - group_fraction) * rng.normal(size=size)

    is_upper = draw_normal(0.2) > scipy.special.ndtri(0.6)
    outcome = draw_normal(0.5)
    covariate = draw_normal(0.5)
    table = pd.DataFrame(
        {
            "y": SEPARATION * is_upper + draw_normal(0.1),
            "y_certain": 40 * is_upper + rng.normal(size=size),
            "is_upper": is_upper,
            "group": groups,
            "x": covariate,
        }
    )
    unit_exponentials = -scipy.special.log_ndtr(outcome)
    for name, shift in (("null", 0.0), ("effect", effect)):
        values = outcome + shift * is_upper
        times = unit_exponentials * np.exp(-shift * is_upper)
        table[f"z_{name}"] = values
        table[f"level_{name}"] = pd.cut(values, [-np.inf, -0.4, 0.6, np.inf], labels=list("abc"))
        table[f"cost_{name}"] = values + 0.5 * covariate
        table[f"time_{name}"] = np.minimum(np.ceil(50 * times) / 50, 1.0)
        table[f"event_{name}"] = times < 1
    relative_probabilities = rng.lognormal(0, 0.7, size).clip(0.2, 3)
    if weighting == "informative":  # unweighted, the classes would differ in the outcome
        relative_probabilities = 0.4 + 1.6 * scipy.special.expit(outcome * (4 * is_upper - 2))
    probabilities = relative_probabilities * ROW_COUNT / relative_probabilities.sum()
    return table.assign(weight=1 / probabilities)[rng.random(size) < probabilities]


def fit_classes(table, column, **options):
    """Fit two classes to `column`, and return the fit and the number of the lower class."""
    fit = ms.fit(
        SPEC,
        table[[column]].set_axis(["y"], axis=1),
        init=table["is_upper"].astype(int) + 1,
        n_jobs=1,
        **options,
    )
    return fit, fit.labels[table[column].idxmin()]


def relate_all(fit, table, name, reference):
    formulas = {
        "means": f"z_{name}",
        "shares": f"level_{name}",
        "adjusted means": f"cost_{name} ~ x",
        "odds": f"prop ~ z_{name}",
        "survival": f"Surv(time_{name}, event_{name})",
    }
    covariates = table.drop(columns="y")
    return {
        form: fit.relate(formula, covariates=covariates, reference=reference)
        for form, formula in formulas.items()
    }


def measure_design(rng, index, group_count, weighting, effect):
    """Measure the level on every data set, coverage on every second, and power on every fourth."""
    table = draw_sample(rng, group_count, weighting, effect)
    options = {"weights": table["weight"], "rescale_weights": True}
    if group_count:
        options["groups"] = table["group"]
    fit, reference = fit_classes(table, "y", **options)
    results = {}
    for form, result in relate_all(fit, table, "null", reference).items():
        results[f"{form}: level"] = result.p_value < LEVEL
    if index % 2:
        return results
    relations = relate_all(fit, table, "effect", reference)
    for form in ("means", "adjusted means"):
        pair = relations[form].pairs.iloc[0]
        error = pair["estimate"] - (effect if reference == 2 else -effect)
        critical_value = scipy.special.stdtrit(relations[form].design_df, 1 - LEVEL / 2)
        results[f"{form}: coverage"] = abs(error) < critical_value * pair["std_error"]
    for form in ("odds", "survival"):  # for a normal z of variance 1, the log-odds is its shift
        row = relations[form].table.iloc[-1]
        results[f"{form}: coverage"] = row["lower"] < np.exp(effect) < row["upper"]
    curves = relations["survival"].curves
    points = curves[curves["time"] <= 0.5].groupby("component").last()
    truth = np.exp(-0.5 * np.exp(effect * (points.index != reference)))
    results["survival: coverage of curves"] = (
        (points["lower"] < truth) & (truth < points["upper"])
    ).mean()
    if index % 4:
        return results
    certain_fit, reference = fit_classes(table, "y_certain", **options)
    for form, result in relate_all(certain_fit, table, "effect", reference).items():
        results[f"{form}: power"] = relations[form].p_value < LEVEL
        results[f"{form}: power on known classes"] = result.p_value < LEVEL
    return results


def measure_tobacco(set_count, path):
    """Relate the classes to made-up variables of the school, alone or with a real effect added."""
    table = pd.read_csv(path)
    fit = ms.fit(
        "G = 2; family ~ categorical", table[TOBACCO_ITEMS], groups=table["school"], n_jobs=1
    )
    school_indices, schools = pd.factorize(table["school"])
    shares = (fit.labels == 2).groupby(school_indices).mean()
    standardized_shares = scipy.stats.zscore(shares)
    rows = []
    for index, rng in enumerate(np.random.default_rng(0).spawn(set_count)):
        noise = rng.normal(size=len(schools))
        variables = {"level": noise}
        if index % 4 == 0:
            variables["power"] = noise + 0.6 * standardized_shares
        row = {}
        for name, school_values in variables.items():
            values = school_values[school_indices]
            covariates = table[["female"]].assign(z=values, kind=np.where(values > 0, "a", "b"))
            formulas = {
                "means": "z",
                "shares": "kind",
                "adjusted means": "z ~ female",
                "odds": "prop ~ z",
            }
            for form, formula in formulas.items():
                row[f"{form}: {name}"] = fit.relate(formula, covariates=covariates).p_value < LEVEL
            p_value = scipy.stats.pearsonr(school_values, shares).pvalue
            row[f"school means: {name}"] = p_value < LEVEL
        rows.append(row)
    return rows


def measure_landmark(rng, early_separation):
    """Relate survival to classes that a later visit separates, from an earlier landmark."""
    subject_count = 300
    is_upper = rng.random(subject_count) < 0.3
    visits = pd.DataFrame(
        {
            "id": np.arange(subject_count).repeat(2),
            "time": np.tile([0, 1], subject_count),
            "y": np.outer(is_upper, [early_separation, 5]).ravel(),
        }
    )
    visits["y"] += rng.normal(size=len(visits))
    spec = "G = 2; y ~ time; cov ~ omega_common * I"
    fit = ms.fit(spec, visits, id="id", init=pd.Series(is_upper + 1), n_jobs=1)
    covariate = rng.normal(size=subject_count)
    results = {}
    for name, effect in (("null", 0.0), ("effect", 1.5)):
        times = rng.exponential(size=subject_count) * np.exp(-effect * is_upper - 0.5 * covariate)
        covariates = pd.DataFrame(
            {"end": 0.5 + np.minimum(times, 1), "event": times < 1, "x": covariate}
        )
        try:
            result = fit.relate(
                "Surv(end, event) ~ x", covariates=covariates, landmark=0.5, time="time"
            )
        except ms.DataError:
            return {"refused": True}
        row = result.table.iloc[0]
        results[f"{name}: rejected"] = result.p_value < LEVEL
        results[f"{name}: coverage"] = row["lower"] <= np.exp(effect) <= row["upper"]
    return results | {"refused": False}


def print_rates(rows_by_setting):
    rates = {name: pd.DataFrame(rows, dtype=float).mean() for name, rows in rows_by_setting.items()}
    table = 100 * pd.DataFrame(rates).sort_index()
    print(table.to_markdown(floatfmt=".1f"), end="\n\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=400, help="data sets for each level")
    parser.add_argument("--only", choices=[*SETTINGS, "tobacco", "landmark"])
    parser.add_argument("--tobacco", type=Path, default=TOBACCO_PATH, help="path of tobacco.csv")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name, setting in SETTINGS.items():
        if arguments.only in (None, name):
            generators = np.random.default_rng(0).spawn(arguments.sets)
            rows = [measure_design(rng, index, *setting) for index, rng in enumerate(generators)]
            print_rates({name: rows})
    if arguments.only in (None, "tobacco"):
        print_rates({"tobacco": measure_tobacco(arguments.sets, arguments.tobacco)})
    if arguments.only in (None, "landmark"):
        for separation in (0.2, 0.7, 1.4):
            generators = np.random.default_rng(0).spawn(arguments.sets)
            rows = [measure_landmark(rng, separation) for rng in generators]
            print_rates({f"early separation {separation}": rows})


if __name__ == "__main__":
    main()
