"""Disable each search heuristic in turn, and report the likelihood lost and the time saved.

Single fits test the starts, the local search and the acceleration; searches test the screening. A
loss is relative to the default policy, on the same problem and seed. Times are CPU seconds.
"""

import argparse
import contextlib
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from timing import (
    DATA_DIRECTORY,
    describe_machine,
    load_small_table,
    print_header,
    print_row,
    set_core_count,
)

PATTERNS = "mean ~ poly(time, 2); mean[1] ~ 1; mean[2] ~ time; mean[4] = -mean[3]"
MCTFA = "cov ~ Lambda_common * Phi_g + Psi_common; mean ~ Lambda_common * xi_g; family ~ t"
FITS = [
    ("wine_scaled", "G = 3; q = 2; cov ~ epgmm(CUUU)"),
    ("wine_scaled", "G = 3; q = 2; cov ~ epgmm(UUCU)"),
    ("colon461", "G = 2; q = 2; cov ~ epgmm(CCUC)"),
    ("colon461", "G = 2; q = 2; cov ~ epgmm(UCCU)"),
    ("chowdary", f"G = 2; q = 1; {MCTFA}"),
    ("heat_shock", f"G = 5; cov ~ diag; {PATTERNS}"),
    ("iris", "G = 4"),
    ("iris", "G = 6; cov ~ mclust(VEV)"),
    ("faithful", "G = 4"),
    ("faithful", "G = 5; cov ~ tied"),
    ("hidden", "G = 3; cov ~ diag"),
    ("nested", "G = 3; cov ~ spherical"),
]
SEARCHES = [
    (name, "G = 1:9; cov ~ mclust(?)") for name in ("iris", "faithful", "diabetes", "thyroid")
]
MIN_DIFFERENCE = 0.1  # of log-likelihood, for a fit to count as worse or better
MIN_REPORTED_LOSS = 0.05


class Problem(NamedTuple):
    dataset_name: str
    spec: str
    data: Any


def load_dataset(name, data_directory):
    """Return the data set `name`, or None if it is not available."""
    rng = np.random.default_rng(0)
    if name == "hidden":  # three clusters in two columns, and 20 correlated noise columns
        means = np.repeat([[0, 0], [5, 0], [0, 5]], [70, 50, 30], axis=0)
        noise = rng.normal(size=(150, 20)) + 0.4 * rng.normal(size=(150, 1))
        return np.hstack([means + rng.normal(size=(150, 2)), 10 * noise])
    if name == "nested":  # clusters that differ only in variance
        return rng.normal(size=(240, 8)) * np.repeat([0.5, 1, 2], [60, 100, 80])[:, None]
    if name == "heat_shock":
        return ms.datasets.load(name).data[::3]
    path = data_directory / f"{name}.csv"
    return pd.read_csv(path, index_col=0) if path.exists() else load_small_table(name)


def patch_policy(**field_values):
    """Return a context manager that overrides fields of `SEARCH_POLICY`."""
    unknown_fields = field_values.keys() - vars(SEARCH_POLICY).keys()
    assert not unknown_fields, f"SearchPolicy has no fields {sorted(unknown_fields)}"
    return mock.patch.dict(vars(SEARCH_POLICY), field_values)


def patch_momentum():
    """Return a context manager that keeps the accelerator's momentum at 0."""
    record_step = acceleration.Accelerator.record_step

    def record_step_without_momentum(self, *arguments):
        record_step(self, *arguments)
        self.accepted_streak[:] = 0

    return mock.patch.object(acceleration.Accelerator, "record_step", record_step_without_momentum)


def build_fit_ablations():
    """Map the name of each heuristic of a single fit to a context manager that disables it."""
    ablations = {
        "pruning": patch_policy(pruning_horizon=np.inf),
        "momentum": patch_momentum(),
        "secant steps": mock.patch.multiple(
            acceleration, _WARMUP_ITERATIONS=10**9, _RESUMED_WARMUP_ITERATIONS=10**9
        ),
        "local search": patch_policy(max_cycles=0),
        "split and merge": patch_policy(n_split_merge_moves=0),
        "leave-outs": patch_policy(leave_out_fractions=()),
        "transfers": patch_policy(transfer_row_counts=()),
        "stalled cycles": patch_policy(max_stalled_cycles=1),
    }
    default_methods = SEARCH_POLICY.init_methods
    for disabled_method in dict.fromkeys(default_methods):
        if disabled_method is StartMethod.RANDOM:
            continue
        methods = tuple(
            StartMethod.RANDOM if method is disabled_method else method
            for method in default_methods
        )
        ablations[f"start: {disabled_method}"] = patch_policy(init_methods=methods)
    random_methods = [StartMethod.RANDOM for _ in default_methods[1:]]
    ablations["all starts but kmeans"] = patch_policy(
        init_methods=(StartMethod.KMEANS, *random_methods)
    )
    return ablations


def build_search_ablations():
    """Map the name of each heuristic of a model search to a context manager that disables it."""
    return {
        "screening pruning": patch_policy(screening_pruning_horizon=np.inf),
        "screening splits": patch_policy(n_screening_splits=0),
        "shared partitions": patch_policy(n_shared_partitions=0),
        "criterion margin": patch_policy(criterion_margin=0.0, criterion_margin_per_row=0.0),
    }


def time_fits(problems, seed_count, ablation):
    """Return the CPU seconds, and the fits by problem and seed, under the context `ablation`."""
    start_time = time.process_time()
    with ablation:
        fits = [
            [
                ms.fit(problem.spec, problem.data, seed=seed, n_jobs=1, progress=False)
                for seed in range(seed_count)
            ]
            for problem in problems
        ]
    return time.process_time() - start_time, fits


def compute_scores(fits):
    """Return -BIC / 2, which differs as the log-likelihood does between fits of one model."""
    return np.array([[-fit.bic / 2 for fit in problem_fits] for problem_fits in fits])


def collect_candidate_logliks(fits):
    """Return the log-likelihood of every candidate, by problem, seed and spec."""
    logliks = {}
    for problem_index, problem_fits in enumerate(fits):
        for seed, fit in enumerate(problem_fits):
            logliks[problem_index, seed] = fit._estimate.candidates.set_index("spec")["loglik"]
    return pd.concat(logliks)


def print_ablation_table(problems, seed_count, ablations):
    """Print a row for the default policy, and one for each of `ablations`."""
    print_header("Left out", "Time", "Worse", "Better", "Mean loss", "All candidates", "Most hurt")
    baseline_seconds, baseline_fits = time_fits(problems, seed_count, contextlib.nullcontext())
    fit_count = len(problems) * seed_count
    print_row("nothing", f"{baseline_seconds:.1f} s", f"of {fit_count}", "", "", "", "")
    for name, ablation in ablations.items():
        seconds, fits = time_fits(problems, seed_count, ablation)
        losses = compute_scores(baseline_fits) - compute_scores(fits)
        candidate_losses = collect_candidate_logliks(baseline_fits) - collect_candidate_logliks(
            fits
        )
        problem_losses = losses.mean(axis=1)
        worst_index = problem_losses.argmax()
        worst_case = ""
        if problem_losses[worst_index] > MIN_REPORTED_LOSS:
            worst_case = f"{problems[worst_index].dataset_name}, {problem_losses[worst_index]:.1f}"
        print_row(
            name,
            f"{seconds / baseline_seconds - 1:+.0%}",
            (losses > MIN_DIFFERENCE).sum(),
            (losses < -MIN_DIFFERENCE).sum(),
            f"{losses.mean():.2f}",
            f"{candidate_losses.mean():.2f}",
            worst_case,
        )
    print()


def run_suite(cases, seed_count, ablations, arguments):
    """Print the table of `cases`, for the ablations that the command line selects."""
    if arguments.only:
        ablations = {name: patch for name, patch in ablations.items() if name in arguments.only}
    if not ablations:
        return
    problems = [
        Problem(name, spec, load_dataset(name, arguments.data_directory)) for name, spec in cases
    ]
    missing_names = sorted({problem.dataset_name for problem in problems if problem.data is None})
    if missing_names:
        print(f"Skipped, as the data are missing: {', '.join(missing_names)}\n")
    available_problems = [problem for problem in problems if problem.data is not None]
    print_ablation_table(available_problems, seed_count, ablations)


def main(arguments):
    print(f"{describe_machine()}\n")
    ms.fit("G = 1:2", load_small_table("iris"))  # imports the modules before anything is timed
    run_suite(FITS, arguments.seeds, build_fit_ablations(), arguments)
    run_suite(SEARCHES, max(1, arguments.seeds // 2), build_search_ablations(), arguments)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data_directory", nargs="?", type=Path, default=DATA_DIRECTORY, help="holds the CSV files"
    )
    parser.add_argument("--seeds", type=int, default=3, help="of each fit; half for a search (3)")
    parser.add_argument("--only", nargs="+", help="the heuristics to disable, by name")
    arguments = parser.parse_args()
    set_core_count(1)

    # The thread limit takes effect only if it is set before NumPy is imported.
    import numpy as np
    import pandas as pd

    import mixspec as ms
    from mixspec.engine import SEARCH_POLICY
    from mixspec.engine.em import acceleration
    from mixspec.engine.search.policy import StartMethod

    main(arguments)
