"""Measure the cost of missing values, and how time and memory scale, in a process per case."""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

from timing import (
    DATA_DIRECTORY,
    describe_machine,
    print_header,
    print_row,
    set_core_count,
    time_call,
)

COMMON_LOADINGS_SPEC = "cov ~ Lambda_common + omega_g * Delta_common; mean ~ poly(time, 2)"
FACTORS = "G = 2; q = 3; cov ~ Lambda_g + Psi_g"

#: What is measured: (title, cores, function, its arguments).
CASES = {
    "gaps": [
        ("One iteration on heat_shock (6152 × 8), `G = 7`", 1, "time_iteration", ["heat_shock", 7]),
        ("One iteration on 20,000 × 30 with 10% missing, `G = 3`", 1, "time_iteration", [None, 3]),
    ],
    "searches": [
        (
            "Common loadings and quadratic means",
            cores,
            "time_search",
            ["heat_shock", COMMON_LOADINGS_SPEC],
        )
        for cores in (1, 2)
    ]
    + [
        (
            "`G = 2; q = 1:6; cov ~ epgmm(?)`, 10 starts, on leukaemia (72 × 3731)",
            2,
            "time_search",
            ["leukaemia", "G = 2; q = 1:6; cov ~ epgmm(?)", 10],
        )
    ],
    "rows": [
        (
            f"`G = 10` on {row_count:,} × 8",
            cores,
            "time_simulated_fit",
            ["G = 10", row_count, 8, 10, 0],
        )
        for row_count, cores in ((50_000, 1), (500_000, 1), (5_000_000, 1), (5_000_000, 2))
    ],
    "columns": [
        (
            f"`{FACTORS}` on 100 × {column_count:,}, {missing_fraction:.0%} missing",
            1,
            "time_simulated_fit",
            [FACTORS, 100, column_count, 2, missing_fraction],
        )
        for missing_fraction in (0, 0.1)
        for column_count in (2000, 20_000)
    ],
    "small": [
        ("`import mixspec`, after pandas and scipy; then `G = 3` on iris", 1, "time_startup", [])
    ],
}


def draw_clusters(row_count, column_count, n_components, missing_fraction):
    """Draw overlapping clusters that share three factors, in blocks to spare memory."""
    import numpy as np

    rng = np.random.default_rng(0)
    data = np.empty((row_count, column_count))
    means = 2.5 * rng.standard_normal((n_components, column_count))
    loadings = 0.5 * rng.standard_normal((3, column_count))
    for block in np.array_split(data, -(-row_count // 100_000)):
        labels = rng.integers(n_components, size=len(block))
        block[:] = means[labels] + rng.standard_normal(block.shape)
        block += rng.standard_normal((len(block), 3)) @ loadings
        block[rng.random(block.shape) < missing_fraction] = np.nan
    return data


def time_iteration(data_directory, name, n_components):
    import pandas as pd

    import mixspec as ms

    data = (
        ms.read(data_directory / f"{name}.csv")
        if name
        else pd.DataFrame(draw_clusters(20_000, 30, 3, 0.1))
    )
    data = data.dropna(how="all")
    extra_iterations = 100 if name else 15
    initial_fit = ms.fit(f"G = {n_components}", data, starts=1, max_iter=10)
    imputed = initial_fit.impute()
    initial_labels = initial_fit.labels

    def time_fit(table, iterations):
        return time_call(
            lambda: ms.fit(
                f"G = {n_components}", table, init=initial_labels, tol=0, max_iter=iterations
            ),
            3,
        )

    incomplete_seconds, complete_seconds = (
        (time_fit(table, 5 + extra_iterations)[0] - time_fit(table, 5)[0]) / extra_iterations
        for table in (data, imputed)
    )
    return (
        incomplete_seconds,
        f"{incomplete_seconds / complete_seconds:.1f} times the "
        f"{1000 * complete_seconds:.1f} ms of the table filled in",
    )


def time_search(data_directory, name, spec, starts=None):
    import mixspec as ms

    data = ms.read(data_directory / f"{name}.csv")
    seconds, fit = time_call(lambda: ms.fit(spec, data, starts=starts, progress=False))
    return (
        seconds,
        f"{len(fit._estimate.candidates)} models; G = {fit.G}, q = {fit.q}, BIC {fit.bic:,.1f}",
    )


def time_simulated_fit(_, spec, *shape):
    import mixspec as ms

    data = draw_clusters(*shape)
    seconds, fit = time_call(lambda: ms.fit(spec, data, progress=False))
    # These results count towards the peak memory.
    _ = fit.summary(), fit.impute(), fit.sample(100)
    return seconds, f"{len(fit.history)} iterations on all rows"


def time_startup(_):
    import pandas  # noqa: F401
    import scipy  # noqa: F401

    start = time.perf_counter()
    import mixspec as ms

    seconds = time.perf_counter() - start
    module_seconds, _ = time_call(lambda: [getattr(ms, name) for name in ms.__all__])
    data = ms.datasets.load("iris").data
    first_fit_seconds, later_fit_seconds = (
        time_call(lambda: ms.fit("G = 3", data), repeats)[0] for repeats in (1, 5)
    )
    return (
        seconds,
        f"all modules {module_seconds:.2f} s; "
        f"a first fit {first_fit_seconds:.2f} s, later {later_fit_seconds:.2f} s",
    )


def measure_case(data_directory, cores, function_name, arguments):
    set_core_count(cores)
    seconds, description = globals()[function_name](Path(data_directory), *arguments)
    peak_rss = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak_rss / (2**20 if sys.platform == "darwin" else 2**10)
    time_text = f"{seconds:.1f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"
    print(json.dumps([time_text, f"{megabytes:,.0f} MB", description]))


def main(options):
    print(f"{describe_machine()}\n")
    print_header("Work", "Cores", "Time", "Peak memory", "Result")
    for title, cores, function_name, arguments in (
        case for key in options.only for case in CASES[key]
    ):
        needs_data_file = function_name in ("time_iteration", "time_search") and arguments[0]
        if needs_data_file and not options.data_directory.is_dir():
            print_row(title, cores, "", "", f"skipped: no folder {options.data_directory}")
            continue
        case = json.dumps([str(options.data_directory), cores, function_name, arguments])
        output = subprocess.check_output([sys.executable, __file__, "--case", case])
        print_row(title, cores, *json.loads(output))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data_directory",
        metavar="folder",
        nargs="?",
        type=Path,
        default=DATA_DIRECTORY,
        help="holds the CSV files",
    )
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--case", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        measure_case(*json.loads(options.case))
    else:
        main(options)
