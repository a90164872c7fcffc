"""How often `fit.check()` is right about whether clusters are real.

Each data set is searched over G = 1 to 4 and checked. The advice is then followed, at most three
times. Wide and long data alternate, and n is spread evenly on the log scale.
"""

import argparse
import time
import warnings

from timing import print_header, print_row, set_core_count

CLUSTER_CHECKS = ["clusters", "discrete", "bounds", "skew"]
MAX_UPDATES = 3


def get_advised_statement(fit):
    """Return the statement that the summary puts first, if any check fails."""
    table = fit.check().query("not ok and statement != ''")
    ranks = [
        CLUSTER_CHECKS.index(name) if name in CLUSTER_CHECKS else len(CLUSTER_CHECKS)
        for name in table["check"]
    ]
    return table["statement"].iloc[ranks.index(min(ranks))] if ranks else ""


def run_trial(kind, dataset_index, max_row_count):
    """Fit and check one data set, and follow the advice."""
    import numpy as np
    from calibrating import populations

    import mixspec as ms

    warnings.simplefilter("ignore", UserWarning)
    rng = np.random.default_rng([dataset_index, *kind.encode()])
    row_count = round(100 * (max_row_count / 100) ** rng.random())
    is_long = bool(dataset_index % 2)
    spec, data, options = populations.draw_dataset(kind, row_count, is_long, rng)
    timestamps = [time.process_time()]
    fit = ms.fit(f"G = 1:4; {spec}", data, n_jobs=1, progress=False, **options)
    timestamps.append(time.process_time())
    failed_checks = fit.check().query("not ok")
    timestamps.append(time.process_time())
    advice = " ".join(failed_checks.query("check == 'clusters'")["advice"])
    result = {"kind": kind, "number": dataset_index, "n": row_count, "long": is_long}
    result |= {"first": fit.G, "failed": [*failed_checks["check"]]}
    result |= {"one": "may be one" in advice, "tie": "cannot tell" in advice, "followed": []}
    result["search"], result["checks"] = np.diff(timestamps).round(2).tolist()
    should_update = kind in populations.SKEWED_GROUP_KINDS or (
        kind in populations.SINGLE_POPULATION_KINDS and fit.G > 1
    )
    while should_update and len(result["followed"]) < MAX_UPDATES:
        statement = get_advised_statement(fit)
        if not statement:
            break
        fit = fit.update(statement, n_jobs=1, progress=False)
        result["followed"].append(statement)
        should_update = fit.G > 1
    return result | {"last": fit.G}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200, help="data sets of each kind")
    parser.add_argument("--first", type=int, default=0, help="the number of the first data set")
    parser.add_argument("--largest", type=int, default=10_000, help="rows or subjects")
    parser.add_argument("--kinds", nargs="+", help="by default, all")
    parser.add_argument("--each", action="store_true", help="print every data set")
    parser.add_argument("--jobs", type=int, default=1, help="data sets at a time, one on each core")
    arguments = parser.parse_args()
    set_core_count(arguments.jobs)
    import pandas as pd
    from calibrating.populations import (
        CLOSE_GROUP_KINDS,
        NORMAL_GROUP_KINDS,
        SINGLE_POPULATION_KINDS,
        SKEWED_GROUP_KINDS,
    )
    from joblib import Parallel, delayed, parallel_config

    trials = [
        delayed(run_trial)(kind, dataset_index, arguments.largest)
        for dataset_index in range(arguments.first, arguments.first + arguments.sets)
        for kind in arguments.kinds
        or (*SINGLE_POPULATION_KINDS, *NORMAL_GROUP_KINDS, *CLOSE_GROUP_KINDS, *SKEWED_GROUP_KINDS)
    ]
    results = []
    with parallel_config("loky", inner_max_num_threads=1):
        for result in Parallel(arguments.jobs, return_as="generator")(trials):
            results.append(result)
            if arguments.each:
                print(result, flush=True)
    names = "G > 1", "Any check fails", "A new check fails", "May be one", "Cannot tell"
    print_header("Kind", "Data sets", *names, "Ends at the true G", "Checks / search")
    for kind, table in pd.DataFrame(results).groupby("kind", sort=False):
        evaluated_rows = table[table["first"] > 1] if kind in SINGLE_POPULATION_KINDS else table
        counts = [
            len(table),
            (table["first"] > 1).sum(),
            evaluated_rows["failed"].map(bool).sum(),
            evaluated_rows["failed"]
            .map(lambda names: bool(set(names) & set(CLUSTER_CHECKS)))
            .sum(),
            *evaluated_rows[["one", "tie"]].sum(),
            (evaluated_rows["last"] == (1 if kind in SINGLE_POPULATION_KINDS else 2)).sum(),
        ]
        print_row(kind, *map(str, counts), f"{table['checks'].sum() / table['search'].sum():.2f}")


if __name__ == "__main__":
    main()
