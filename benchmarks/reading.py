"""Time `ms.read` against `pandas.read_csv` on large files, and give its peak memory.

python benchmarks/reading.py [--megabytes 200] [--repeats 3] [KIND ...]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import describe_machine, print_header, print_row

# Each read runs in a separate process, to isolate its peak memory.
MEASUREMENT_SCRIPT = """
import json, re, sys, time
import pandas as pd
from mixspec import read
read_table = {"pandas": pd.read_csv, "mixspec": read}[sys.argv[1]]
options = json.loads(sys.argv[3])
wall_start = time.perf_counter()
cpu_start = time.process_time()
frame = read_table(sys.argv[2], **options)
seconds = time.perf_counter() - wall_start
cpu_seconds = time.process_time() - cpu_start
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps([seconds, int(peak) / 1024, len(frame), cpu_seconds]))
"""


def make_gene_generator(n_columns, decimals, missing_fraction=0.0):
    def draw_table(rng):
        values = rng.normal(size=(400_000 // n_columns, n_columns)).round(decimals)
        values[rng.random(values.shape) < missing_fraction] = np.nan
        return pd.DataFrame(values).add_prefix("c")

    return draw_table


def draw_visits(rng):
    row_count = 50_000
    days = pd.Timestamp(2020, 1, 1) + pd.to_timedelta(rng.integers(1000, size=row_count), "D")
    columns = {
        "seen": days,
        "arm": rng.choice(["ctl", "lps"], row_count),
        "age": rng.integers(18, 90, row_count),
    }
    return pd.DataFrame(columns | {"score": rng.normal(size=row_count).round(4)})


KINDS = {  # a table to repeat, how to write it, and how to name its rows
    "short": (make_gene_generator(20, 4), {}, "g{}".format),
    "exact": (make_gene_generator(20, 17), {}, "g{}".format),
    "wide": (make_gene_generator(1000, 4), {}, "g{}".format),
    "gaps": (
        make_gene_generator(50, 4, 0.05),
        {"na_rep": "NA", "lineterminator": "\r\n"},
        '"g{}"'.format,
    ),
    "commas": (make_gene_generator(50, 4), {"sep": ";", "decimal": ","}, "g{}".format),
    "long": (draw_visits, {}, lambda row: str(row // 5)),
}


def write_file(path, kind, megabytes):
    draw_table, dialect, format_row_label = KINDS[kind]
    header, *rows = (
        draw_table(np.random.default_rng(0)).to_csv(index=False, **dialect).splitlines(True)
    )
    sep = dialect.get("sep", ",")
    first_row_index = 0
    with path.open("w", newline="") as file:
        file.write(f"id{sep}{header}")
        while file.tell() < megabytes * 10**6:
            file.writelines(
                f"{format_row_label(k)}{sep}{row}" for k, row in enumerate(rows, first_row_index)
            )
            first_row_index += len(rows)


def measure_reader(reader, path, options):
    command = [sys.executable, "-c", MEASUREMENT_SCRIPT, reader, str(path), json.dumps(options)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--megabytes", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(f"{describe_machine()}, pandas {pd.__version__}; the best of {arguments.repeats}\n")
    print_header(
        "File", "Rows", "pandas, s", "mixspec, s", "Ratio", "Ratio of CPU time", "Peak, MB"
    )
    with tempfile.TemporaryDirectory() as directory:
        for kind in arguments.kinds or KINDS:
            path = Path(directory, "data.csv")
            write_file(path, kind, arguments.megabytes)
            dialect = {k: v for k, v in KINDS[kind][1].items() if k in ("sep", "decimal")}
            dialect |= {"parse_dates": ["seen"]} if kind == "long" else {"index_col": 0}
            runs = [
                (
                    measure_reader("pandas", path, dialect),
                    measure_reader("mixspec", path, {"long": kind == "long"}),
                )
                for _ in range(arguments.repeats)
            ]
            pandas_result, mixspec_result = np.min(runs, axis=0)
            timings = (
                pandas_result[0],
                mixspec_result[0],
                mixspec_result[0] / pandas_result[0],
                mixspec_result[3] / pandas_result[3],
            )
            print_row(
                kind,
                f"{mixspec_result[2]:,.0f}",
                *(f"{x:.2f}" for x in timings),
                f"{mixspec_result[1]:.0f}",
            )


if __name__ == "__main__":
    main()
