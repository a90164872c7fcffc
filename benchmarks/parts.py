"""Time shapes, nonlinear parameters and priors, relative to the same fit without them."""

import statistics
from functools import partial

from timing import describe_machine, print_header, print_row, set_core_count, time_call

DATASET_NAMES = ("heat_shock", "cell_cycle")
SEEDS = range(3)
COVARIANCES = ("diag", "Sigma_g", "Lambda_common + omega_g * Delta_common; q = 2")
MEANS = (
    *("increasing(time)", "peak(time)", "convex(time)"),
    *("exp(-rate_g * time)", "pmin(time, plateau_g)", "harmonic(time, period = period_common)"),
    *("logistic(time, mid_g, width_g)", "impulse(time)"),
)


def time_means(ms, tables):
    """Time default fits with `G = 4`, for each table and covariance, summed over the seeds."""

    def time_fits(mean):
        return [
            sum(
                time_call(partial(ms.fit, f"G = 4; cov ~ {cov}; mean ~ {mean}", data, seed=seed))[0]
                for seed in SEEDS
            )
            for data in tables
            for cov in COVARIANCES
        ]

    time_fits("time")  # warm up, to exclude imports from the timings
    print_header("Mean", "Times `poly(time, 2)`: geometric mean", "Worst of six")
    for mean in MEANS:
        ratios = [
            mean_seconds / baseline_seconds
            for mean_seconds, baseline_seconds in zip(
                time_fits(mean), time_fits("poly(time, 2)"), strict=True
            )
        ]
        print_row(f"`{mean}`", f"{statistics.geometric_mean(ratios):.1f}", f"{max(ratios):.1f}")


def time_priors(ms, data):
    """Time plain iterations from one partition, taking the minimum of seven repeats."""
    print_header("Covariance", "Microseconds an iteration", "`ridge`", "`conjugate`")
    initial_labels = ms.fit("G = 4", data).labels
    for cov in COVARIANCES:
        timings_by_prior = {prior: [] for prior in ("none", "ridge", "conjugate")}
        for _ in range(7):
            for prior, timings in timings_by_prior.items():
                fit = partial(ms.fit, f"G = 4; cov ~ {cov}; prior ~ {prior}", data, starts=1, tol=0)
                timings.append(
                    [
                        time_call(partial(fit, init=initial_labels, max_iter=max_iter))[0]
                        for max_iter in (10, 210)
                    ]
                )
        baseline_seconds, *prior_seconds = (
            (min(timing[1] for timing in timings) - min(timing[0] for timing in timings)) / 200
            for timings in timings_by_prior.values()
        )
        print_row(
            f"`{cov}`",
            f"{1e6 * baseline_seconds:.0f}",
            *(f"{elapsed / baseline_seconds - 1:+.0%}" for elapsed in prior_seconds),
        )


def main():
    set_core_count(1)
    import mixspec as ms

    print(describe_machine(), end="\n\n")
    tables = [ms.datasets.load(name).data for name in DATASET_NAMES]
    time_priors(ms, tables[0])
    print()
    time_means(ms, tables)


if __name__ == "__main__":
    main()
