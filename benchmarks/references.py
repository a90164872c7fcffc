"""Refit each row of a table of reference likelihoods, and count those that are reproduced."""

import argparse
from pathlib import Path

import pandas as pd
from timing import DATA_DIRECTORY, print_header, print_row, time_call

import mixspec as ms


def refit_reference(row, data_directory, seed):
    data = pd.read_csv(data_directory / f"{row.data}.csv", index_col=0)
    options = {"starts": int(row.start)} if row.start.isdigit() else {}
    if row.start == "labels":
        options["init"] = pd.read_csv(data_directory / f"{row.data}_labels.csv", index_col=0)[
            "class"
        ]
    return time_call(lambda: ms.fit(row.spec, data, seed=seed, progress=False, **options))


def main(data_directory, seed):
    table = pd.read_csv(data_directory.parent / "reference" / "likelihoods.csv")
    passed_count = best_known_count = 0
    print_header("Data", "Model", "Time", "Ours", "Above the reference", "Above the best known")
    for row in table.itertuples():
        seconds, fit = refit_reference(row, data_directory, seed)
        reference_gain = fit.loglik - row.loglik
        best_known_gain = fit.loglik - row.best_known
        is_within_tolerance = (
            abs(reference_gain) <= 0.01 if row.rule == "equal" else reference_gain >= -0.5
        )
        passed_count = passed_count + (is_within_tolerance and fit.n_params == row.n_params)
        best_known_count = best_known_count + (best_known_gain >= -0.01)
        result_cells = (
            f"{fit.loglik:,.2f}",
            f"{reference_gain:.2f}",
            "" if pd.isna(best_known_gain) else f"{best_known_gain:.2f}",
        )
        print_row(row.data, f"`{row.spec}`", f"{seconds:.1f} s", *result_cells)
    print(
        f"\n{passed_count} of {len(table)} hold; "
        f"{best_known_count} of {table['best_known'].count()} best known"
    )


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
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
