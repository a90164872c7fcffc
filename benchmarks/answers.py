"""Time the methods of a fit, as multiples of the time to fit it, on one core."""

import argparse
import statistics
import tempfile
from pathlib import Path

from timing import describe_machine, print_header, print_row, set_core_count, time_call

PBC_SPEC = """
G = 3
log(bili) ~ ns(years, df = 3) + (1 | id)
cov ~ sigma2_g * ar1(rho_common, years) + omega_g * I
prop ~ age
family ~ t
"""
REPLICATES = 19


def time_component_test(starts=None):
    """A test of G = 4 against 3 on `pbc`, for each of 19 replicates"""
    fit_seconds, fit = time_call(lambda: ms.fit(PBC_SPEC, ms.datasets.load("pbc").data), repeats=3)
    method_seconds = time_call(lambda: fit.test("G = 4", bootstrap=REPLICATES, starts=starts))[0]
    return fit_seconds, method_seconds / REPLICATES


def time_single_start_test():
    """The same with `starts=1`"""
    return time_component_test(1)


def time_confint():
    """`confint()` on the same fit"""
    fit_seconds, fit = time_call(lambda: ms.fit(PBC_SPEC, ms.datasets.load("pbc").data), repeats=3)
    return fit_seconds, time_call(fit.confint)[0]


def time_profile_confint():
    """`confint()` under heavy overlap, 400 × 4: the median of seven tables"""
    times = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        time = np.array([0, 5, 10, 15])
        means = np.repeat([0.134 * time, 0 * time], [240, 160], axis=0)
        data = pd.DataFrame(means + rng.standard_normal((400, 4)), columns=time)
        fit_seconds, fit = time_call(
            lambda data=data: ms.fit("G = 2; mean ~ time", data), repeats=3
        )
        method_seconds, table = time_call(fit.confint)
        if table.attrs["method"] == "profile":
            times.append((fit_seconds, method_seconds))
        if len(times) == 7:
            break
    return map(statistics.median, zip(*times, strict=True))


def time_long_subject_repr():
    """`repr`, for 199 subjects with 5 visits and one with 5,000"""
    rng = np.random.default_rng(0)
    visit_counts = [5] * 199 + [5000]
    subject = np.arange(200).repeat(visit_counts)
    time = rng.uniform(0, 10, len(subject))
    y = subject % 2 * 0.5 * time + rng.normal(size=200)[subject] + rng.normal(size=len(time))
    data = pd.DataFrame({"id": subject, "time": time, "y": y})
    fit_seconds, fit = time_call(lambda: ms.fit("G = 2; y ~ time + (1 | id)", data), repeats=3)
    return fit_seconds, time_call(lambda: repr(fit))[0]


def time_report():
    """`report()` on 20,000 × 20 with 30% gaps, `G = 3`"""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(20_000, 20)) + rng.normal(size=(3, 20))[rng.integers(3, size=20_000)]
    data[rng.random(data.shape) < 0.3] = np.nan
    fit_seconds, fit = time_call(lambda: ms.fit("G = 3", data))
    with tempfile.TemporaryDirectory() as directory:
        return fit_seconds, time_call(lambda: fit.report(Path(directory, "report.html")))[0]


if __name__ == "__main__":
    cases = {
        "test_of_g": time_component_test,
        "one_start": time_single_start_test,
        "intervals": time_confint,
        "overlap": time_profile_confint,
        "long_subject": time_long_subject_repr,
        "report": time_report,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=cases)
    case_names = parser.parse_args().only
    set_core_count(1)

    import numpy as np
    import pandas as pd

    import mixspec as ms

    print(describe_machine(), end="\n\n")
    repr(ms.fit("G = 2", ms.datasets.load("iris").data))  # warm up, to exclude imports from timings
    print_header("Work", "The fit", "The work", "Fits")
    for run_case in map(cases.get, case_names):
        fit_seconds, method_seconds = run_case()
        print_row(
            run_case.__doc__,
            f"{fit_seconds:.2f} s",
            f"{method_seconds:.2f} s",
            f"{method_seconds / fit_seconds:.2f}",
        )
