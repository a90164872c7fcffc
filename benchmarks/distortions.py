"""Time transformations, limits and skewed families: beside R, and beside the normal fit.

Times are CPU seconds on one core, without starting up and reading the data. The peers' tables are
the reference data beside the checkout.
"""

import argparse
import resource
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from timing import (
    DATA_DIRECTORY,
    describe_machine,
    get_r_version,
    print_header,
    print_row,
    set_core_count,
    time_call,
)

SPLINE = "transform ~ spline(knots = [0, 2, 6, 12, 52])"
DEPRESSION_MODEL = "cesd ~ decades + common(male) + (1 + decades | id)"
#: By its name in distortions.R: the package, the data, its columns, and our spec.
PEER_CASES = {
    "lcmm": ("lcmm", "long/memory", None, f"G = 2; {DEPRESSION_MODEL}; {SPLINE}"),
    "survreg": (
        "survival",
        "long/memory",
        None,
        "G = 1; mmse ~ decades + schooled; censor ~ above(30)",
    ),
    "skew_normal": ("sn", "athletes", ["BMI", "LBM"], "G = 1; family ~ skew_normal"),
    "skew_t": ("sn", "athletes", ["BMI", "Fe"], "G = 1; family ~ skew_t"),
    "skew_regression": ("sn", "long/pbc", None, "G = 1; albumin ~ years + age; family ~ skew_t"),
}
MODELS = {
    "dense": "cov ~ Sigma_g",
    "diagonal": "cov ~ diag",
    "slopes": "y ~ time + (1 + time | id)",
}
STATEMENTS = ["transform ~ boxcox", "family ~ skew_normal", "censor ~ below(min)"]
FACTORS = "q = 3; cov ~ Lambda_common + omega_g * Delta_common"
CHOWDARY = f"G = 2; {FACTORS}; transform ~ log; censor ~ below(10)"


def make_fit_call(spec, table):
    return partial(ms.fit, spec, table, n_jobs=1, progress=False)


def compare_with_peer(case_name):
    package, name, columns, spec = PEER_CASES[case_name]
    table = pd.read_csv(DATA_DIRECTORY / f"{name}.csv")
    repeats = 1 if case_name == "lcmm" else 5
    table = table[columns or table.columns]
    seconds, fit = time_call(make_fit_call(spec, table), 3)
    title = f"`{spec}`".replace("|", "\\|")
    time_text = f"{seconds:.3f} s"
    version = get_r_version(package)
    if not version:
        return print_row(
            title, f"{package} is not installed", "", time_text, "", f"{fit.loglik:,.2f}", ""
        )
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "table.csv"
        table.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), case_name, path, str(repeats)]
        peer_seconds, peer_loglik = map(
            float, subprocess.check_output(command, text=True).split()[-2:]
        )
    times = f"{peer_seconds:.3f} s", time_text, f"{peer_seconds / seconds:.3g}×"
    return print_row(
        title, f"{package} {version}", *times, f"{fit.loglik:,.2f}", f"{peer_loglik:,.2f}"
    )


def draw_two_groups(model, statement, row_count):
    """Draw two groups with five values per row, distorted as `statement` specifies."""
    rng = np.random.default_rng(0)
    time = np.arange(5) + rng.random((row_count, 5))
    is_second_group = rng.random((row_count, 1)) < 0.4
    values = rng.normal(size=(row_count, 5)) + is_second_group * np.array([4, 3, 3, 2, 1])
    if model != "diagonal":
        values += rng.normal(0, 0.7, (row_count, 1))
    if model == "slopes":
        values += rng.normal(0, 0.3, (row_count, 1)) * time
    if "skew" in statement:
        values += 2 * np.abs(rng.normal(size=(row_count, 1)))
    values = np.exp(values / 3) if "boxcox" in statement else values
    values = values.clip(np.quantile(values, 0.2)) if "censor" in statement else values
    visits = {"id": np.arange(row_count).repeat(5), "time": time.ravel(), "y": values.ravel()}
    return pd.DataFrame(visits if model == "slopes" else values)


def print_relative_costs(row_count):
    print_header("Model", "Normal fit", *(f"`{statement}`" for statement in STATEMENTS))
    for name, model in MODELS.items():
        baseline_seconds = time_call(
            make_fit_call(f"G = 2; {model}", draw_two_groups(name, "", row_count)), 3
        )[0]
        calls = [
            make_fit_call(
                f"G = 2; {model}; {statement}", draw_two_groups(name, statement, row_count)
            )
            for statement in STATEMENTS
        ]
        ratios = [f"{time_call(call)[0] / baseline_seconds:.1f}×" for call in calls]
        print_row(f"`{model}`".replace("|", "\\|"), f"{baseline_seconds:.3f} s", *ratios)


def print_row_scaling(row_count):
    print_header("Statement", f"{row_count:,} rows", f"{10 * row_count:,} rows", "Ratio")
    for statement in STATEMENTS:
        calls = [
            make_fit_call(f"G = 2; {statement}", draw_two_groups("dense", statement, n))
            for n in (row_count, 10 * row_count)
        ]
        small_seconds, large_seconds = (time_call(call)[0] for call in calls)
        print_row(
            f"`{statement}`",
            f"{small_seconds:.2f} s",
            f"{large_seconds:.2f} s",
            f"{large_seconds / small_seconds:.1f}×",
        )


def print_quadrature_errors():
    """Compare with the exact probability: equicorrelation reduces it to a 1-D integral."""
    from mixspec.engine.estep.censoring_integrator import compute_truncated_normal_moments

    rng = np.random.default_rng(0)
    grid = np.linspace(-9, 9, 2001)
    correlations = (0.5, 0.9)
    print_header(
        "Censored cells in a row", *(f"Error at correlation {rho}" for rho in correlations)
    )
    for dimension in (2, 3, 4, 6, 10, 20):
        limits = rng.normal(0, 0.7, (50, dimension))
        errors = []
        for rho in correlations:
            conditional_limits = (limits[..., None] - np.sqrt(rho) * grid) / np.sqrt(1 - rho)
            exact_probabilities = np.trapezoid(
                stats.norm.cdf(conditional_limits).prod(axis=1) * stats.norm.pdf(grid), grid
            )
            log_probabilities = compute_truncated_normal_moments(
                limits, rho + (1 - rho) * np.eye(dimension)[None], False
            )[0]
            errors.append(f"{np.abs(log_probabilities - np.log(exact_probabilities)).mean():.0e}")
        print_row(dimension, *errors)


def time_chowdary():
    seconds, fit = time_call(make_fit_call(CHOWDARY, ms.datasets.load("chowdary").data))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(f"Chowdary: {seconds:.1f} s, {megabytes:,.0f} MB, log-likelihood {fit.loglik:,.2f}")


def main(arguments):
    print(f"{describe_machine()}\n")
    if case_names := [case_name for case_name in arguments.only if case_name in PEER_CASES]:
        print_header(
            "Model", "Peer", "Its time", "Ours", "Ratio", "Our log-likelihood", "The peer's"
        )
        for case_name in case_names:
            compare_with_peer(case_name)
    for name, run_benchmark in {
        "costs": partial(print_relative_costs, arguments.rows),
        "growth": partial(print_row_scaling, arguments.rows),
        "accuracy": print_quadrature_errors,
        "chowdary": time_chowdary,
    }.items():
        if name in arguments.only:
            print()
            run_benchmark()


if __name__ == "__main__":
    names = [*PEER_CASES, "costs", "growth", "accuracy", "chowdary"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--rows", type=int, default=500)
    arguments = parser.parse_args()
    set_core_count(1)
    import numpy as np
    import pandas as pd
    from scipy import stats

    import mixspec as ms

    main(arguments)
