"""Time fits to long data beside each installed peer, and on large simulated cohorts.

Times are CPU seconds on one core. They leave out starting up and reading the data, and include
the standard errors at G = 1, since the peers compute those with the fit.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import (
    describe_machine,
    get_r_version,
    print_header,
    print_row,
    set_core_count,
    time_call,
)

SLOPES = "log(bili) ~ years + age + sex + (1 + years | id)"
SERIAL = "log(bili) ~ years; cov ~ sigma2_common * ar1(rho_common, years)"
DIETS = "weight ~ poly(Time, 2) * Diet + (1 + Time | Chick)"
LARGE_COHORT_SPEC = "G = 4; y ~ time + (1 + time | id)"
#: By its name in cohorts.R: the package, the data, our spec, and how often the peer is timed.
PEER_CASES = {
    "hlme": ("lcmm", "pbc", "G = 3; log(bili) ~ years + (1 + years | id)", 1),
    "flexmix": ("flexmix", "pbc", "G = 4; log(bili) ~ years", 1),
    "lmer_pbc": ("lme4", "pbc", f"G = 1; {SLOPES}", 7),
    "lmer_chicks": ("lme4", "chick_weight", f"G = 1; {DIETS}", 7),
    "lme": ("nlme", "pbc", f"G = 1; {SLOPES}", 7),
    "gls": ("nlme", "pbc", f"G = 1; {SERIAL}", 7),
}


def run_r_peer(case_name, table, repeats):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "table.csv"
        table.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), case_name, path, str(repeats)]
        output = subprocess.check_output(command, text=True)
    return [float(value) for value in output.splitlines()[-1].split()]


def compare_with_peer(case_name):
    package, name, spec, repeats = PEER_CASES[case_name]
    example = ms.datasets.load(name)

    def call():
        fit = ms.fit(spec, example.data, id=example.id, n_jobs=1, progress=False)
        return fit.loglik, fit.confint()["std_error"].to_numpy() if fit.G == 1 else None

    seconds, (loglik, std_errors) = time_call(call, 7)
    title = f"`{spec}` on {name}".replace("|", "\\|")
    time_text = f"{seconds:.3f} s"
    version = get_r_version(package)
    if not version:
        return print_row(
            title, f"{package} is not installed", "", time_text, "", f"{loglik:,.2f}", "", ""
        )
    peer_seconds, peer_loglik, *peer_std_errors = run_r_peer(case_name, example.data, repeats)
    ratios = std_errors / peer_std_errors if peer_std_errors else None
    return print_row(
        title,
        f"{package} {version}",
        f"{peer_seconds:.3f} s",
        time_text,
        f"{peer_seconds / seconds:.3g}×",
        f"{loglik:,.2f}",
        f"{peer_loglik:,.2f}",
        "" if ratios is None else f"{ratios.min():.3f} to {ratios.max():.3f}",
    )


def draw_cohort(subject_count, visit_count=19):
    """Draw four overlapping groups of unequal size, with random intercepts and slopes."""
    rng = np.random.default_rng(0)
    labels = rng.choice(4, subject_count, p=[0.4, 0.3, 0.2, 0.1])
    coefficients = np.array([[0, 0], [0, 0.8], [5, 0], [5, -0.8]])[labels]
    coefficients = coefficients + rng.multivariate_normal(
        [0, 0], [[1, 0.05], [0.05, 0.04]], subject_count
    )
    time = rng.uniform(0, 10, (subject_count, visit_count))
    y = coefficients[:, :1] + coefficients[:, 1:] * time + rng.standard_normal(time.shape)
    subject_ids = np.arange(subject_count).repeat(visit_count)
    return pd.DataFrame({"id": subject_ids, "time": time.ravel(), "y": y.ravel()}), labels


def time_large_cohort(subject_count):
    """Print the time, the peak memory, and how the fit compares with one from the true groups."""
    table, labels = draw_cohort(subject_count)
    seconds, fit = time_call(lambda: ms.fit(LARGE_COHORT_SPEC, table, n_jobs=1, progress=False))
    summary_seconds, _ = time_call(fit.summary)
    peak_rss = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak_rss / (2**20 if sys.platform == "darwin" else 2**10)
    loglik_gain = (
        fit.loglik
        - ms.fit(LARGE_COHORT_SPEC, table, init=labels + 1, n_jobs=1, progress=False).loglik
    )
    print(
        json.dumps(
            [
                f"{seconds:.2f} s",
                f"{summary_seconds:.2f} s",
                f"{megabytes:,.0f} MB",
                f"{loglik_gain:.3f}",
            ]
        )
    )


def main(arguments):
    print(f"{describe_machine()}\n")
    if case_names := [case_name for case_name in arguments.only if case_name in PEER_CASES]:
        likelihoods = "Our log-likelihood", "The peer's"
        print_header("Model", "Peer", "Its time", "Ours", "Ratio", *likelihoods, "Standard errors")
        for case_name in case_names:
            compare_with_peer(case_name)
    if "large" in arguments.only:
        print()
        print_header(
            "Subjects", "Fit", "Summary", "Peak memory", "Above the fit from the true groups"
        )
        for subject_count in arguments.subjects:  # a separate process isolates the peak memory
            output = subprocess.check_output(
                [sys.executable, __file__, "--case", str(subject_count)]
            )
            print_row(f"{subject_count:,}", *json.loads(output))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=[*PEER_CASES, "large"], default=[*PEER_CASES, "large"]
    )
    parser.add_argument("--subjects", nargs="+", type=int, default=[1700, 17_000, 170_000])
    parser.add_argument("--case", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    set_core_count(1)
    import numpy as np
    import pandas as pd

    import mixspec as ms

    if arguments.case:
        time_large_cohort(arguments.case)
    else:
        main(arguments)
