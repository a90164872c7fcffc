"""Record the results of a broad set of fits, and show that a change of the code leaves them alone.

    python benchmarks/snapshots.py record DIRECTORY     before the change
    python benchmarks/snapshots.py compare DIRECTORY    after it

It uses only the public interface. Numbers are written to nine digits, so both runs need the same
machine and the same libraries.
"""

import argparse
import difflib
import hashlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mixspec as ms

#: For each case: the spec, the name of its table in `build_tables`, and the arguments of `ms.fit`.
CASES = {
    "search": ("G = 1:4; cov ~ mclust(?)", "iris", {}),
    "missing-t-noise": ("G = 2; family ~ t; noise ~ uniform", "iris_with_gaps", {}),
    "contaminated": ("G = 2; cov ~ mclust(VEV); family ~ contaminated", "iris", {}),
    "prior": ("G = 3; prior ~ conjugate", "iris", {}),
    "weights": ("G = 2; cov ~ mclust(EVE)", "iris", {"weights": np.arange(150) % 3 + 1}),
    "known": ("G = 3", "iris", {"known": np.where(np.arange(150) % 9, np.nan, 1)}),
    "skew": ("G = 2; family ~ skew_t", "faithful", {"starts": 2}),
    "boxcox": ("G = 2; transform ~ boxcox", "faithful", {}),
    "spline": ("G = 2; transform ~ spline; cov ~ diag", "faithful", {"starts": 2}),
    "censored": ("G = 2; censor ~ below(1.5)", "floored_iris", {"starts": 2}),
    "factors": ("G = 2; q = 2; cov ~ epgmm(CUUU)", "genes_with_gaps", {"starts": 3}),
    "common-factors": (
        "G = 2; q = 2; cov ~ Lambda_common * Phi_g + Psi_common; mean ~ Lambda_common * xi_g",
        "genes",
        {"starts": 3},
    ),
    "shape": ("G = 2; mean ~ peak(time); cov ~ diag", "heat_shock", {"starts": 3}),
    "nonlinear": ("G = 2; mean ~ exp(-k_g * time)", "heat_shock", {"starts": 2}),
    "serial": ("G = 2; mean ~ time; cov ~ sigma2_g * ar1(rho_common)", "growth", {}),
    "amplitude": (
        "G = 2; mean ~ poly(time, 2); cov ~ random_g(1 + mean) + omega_g * I",
        "heat_shock",
        {"starts": 2},
    ),
    "categorical": ("G = 2; family ~ categorical", "items", {}),
    "item-response": ("G = 1; family ~ ordinal; q = 1; cov ~ Lambda_g", "ratings", {"starts": 1}),
    "counts": ("G = 2; family ~ negbin(zero = TRUE)", "counts", {"starts": 3}),
    "growth-mixture": (
        "G = 2; log(bili) ~ years + (1 + years | id); prop ~ age",
        "pbc",
        {"starts": 3},
    ),
    "serial-cohort": (
        "G = 2; albumin ~ ns(years, df = 2) + (1 | id); family ~ t;"
        "cov ~ sigma2_g * ar1(rho_common, years) + omega_g * I",
        "pbc",
        {"starts": 2},
    ),
    "poisson-cohort": (
        "G = 1; grade ~ years + (1 | id); family ~ poisson",
        "pbc",
        {},
    ),
}

FIT_OUTPUTS = {
    "printed": repr,
    "html": lambda fit: fit._repr_html_(),
    "loglik": lambda fit: np.append(fit.history, fit.loglik),
    "explain": lambda fit: fit.spec.explain(),
    "candidates": lambda fit: fit.candidates,
    "solutions": lambda fit: fit.solutions,
    "tidy": lambda fit: fit.tidy(),
    "glance": lambda fit: fit.glance(),
    "augment": lambda fit: fit.augment(),
    "check": lambda fit: fit.check(),
    "curves": lambda fit: fit.curves(),
    "impute": lambda fit: fit.impute(),
    "outliers": lambda fit: fit.outliers(),
    "sample": lambda fit: fit.sample(20, seed=1),
    "plot": lambda fit: compute_figure_checksums(fit.plot),
    "saved": lambda fit: save_and_load(fit).tidy(),
}

#: Further results, by the case whose fit they take.
EXTRA_OUTPUTS = {
    "search": {
        "merge": lambda fit: fit.merge(2),
        "classifier": lambda fit: classify_iris(),
        "views": lambda fit: ms.views("G = 1:3", build_tables()["iris"]),
    },
    "weights": {
        "stability": lambda fit: fit.stability(5),
        "test": lambda fit: fit.test("G = 1", bootstrap=9),
    },
    "serial": {
        "test": lambda fit: fit.test("mean ~ 1"),
        "confint": lambda fit: fit.confint(),
    },
    "shape": {"shapes": lambda fit: fit.shapes(), "anova": lambda fit: fit.anova()},
    "categorical": {"probabilities": lambda fit: fit.probabilities()},
    "growth-mixture": {
        "relate": lambda fit: fit.relate("died"),
        "odds": lambda fit: fit.odds_ratios(),
        "effects": lambda fit: fit.random_effects,
    },
}


def build_tables():
    rng = np.random.default_rng(0)
    tables = {name: ms.datasets.load(name).data for name in ("iris", "faithful", "growth")}
    tables["heat_shock"] = ms.datasets.load("heat_shock").data.iloc[::4]
    tables["iris_with_gaps"] = tables["iris"].mask(rng.random((150, 4)) < 0.08)
    tables["floored_iris"] = tables["iris"].iloc[:, :3].clip(lower=1.5)
    tables["genes"] = np.log(ms.datasets.load("chowdary").data.iloc[:, :24].clip(lower=1))
    tables["genes_with_gaps"] = tables["genes"].mask(rng.random(tables["genes"].shape) < 0.03)
    tables["items"] = ms.datasets.load("election").data.iloc[:400, :6]
    levels = rng.normal(size=(150, 1)) + rng.normal(size=(150, 4))
    tables["ratings"] = pd.DataFrame(np.digitize(levels, [-1, 1]), columns=list("abcd"))
    rates = rng.choice([2, 9], (200, 1)) * rng.gamma(5, 0.2, (200, 4))
    counts = rng.poisson(rates) * (rng.random((200, 4)) > 0.1)
    tables["counts"] = pd.DataFrame(counts, columns=list("abcd"))
    visits = ms.datasets.load("pbc").data
    tables["pbc"] = visits[visits["id"] % 3 == 0].assign(grade=visits["bili"].round())
    return tables


def classify_iris():
    table = build_tables()["iris"]
    return ms.discriminant("cov ~ Sigma_?", table, np.arange(150) // 50).cross_validate()


def save_and_load(fit):
    with tempfile.TemporaryDirectory() as directory:
        fit.save(Path(directory) / "fit.mixspec")
        return ms.load(Path(directory) / "fit.mixspec")


def compute_figure_checksums(draw_figures):
    """Return a checksum of the pixels of each figure that a call draws."""
    plt.close("all")
    draw_figures()
    checksums = []
    for figure_number in plt.get_fignums():
        pixels = io.BytesIO()
        plt.figure(figure_number).savefig(pixels, format="raw", dpi=40)
        checksums.append(hashlib.sha256(pixels.getvalue()).hexdigest())
    return checksums


def format_result(result):
    if isinstance(result, np.ndarray):
        result = pd.DataFrame(result)
    if isinstance(result, pd.DataFrame | pd.Series):
        return pd.DataFrame(result).to_csv(float_format="%.9g")
    return re.sub(r"0x[0-9a-f]{6,}", "", str(result))


def run_case(name, tables):
    """Return the text of all the results of one case. Of a refusal it keeps only the class."""
    spec, table_name, arguments = CASES[name]
    fit = ms.fit(spec, tables[table_name], n_jobs=1, **arguments)
    sections = []
    for output_name, compute_output in (FIT_OUTPUTS | EXTRA_OUTPUTS.get(name, {})).items():
        try:
            text = format_result(compute_output(fit))
        except ms.MixspecError as error:
            text = type(error).__name__
        sections.append(f"## {output_name}\n{text}\n")
    return "".join(sections)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("directory", type=Path)
    parser.add_argument("cases", nargs="*", choices=CASES, metavar="case", help="default: all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    plt.switch_backend("Agg")
    tables = build_tables()
    case_names = arguments.cases or list(CASES)
    changed_count = 0
    for name in case_names:
        path = arguments.directory / f"{name}.txt"
        actual = run_case(name, tables)
        if arguments.action == "record":
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(actual, encoding="utf-8")
            continue
        expected = path.read_text(encoding="utf-8")
        if actual != expected:
            changed_count += 1
            lines = difflib.unified_diff(expected.splitlines(), actual.splitlines(), name, n=0)
            print(*(line[:200] for line in list(lines)[:14]), sep="\n")
    if arguments.action == "compare":
        print(f"{changed_count} of {len(case_names)} cases changed")
    return int(changed_count > 0)


if __name__ == "__main__":
    sys.exit(main())
