"""McLachlan and Khan's (2004, section 6) eight simulation models: the bootstrap test and Clest.

    python benchmarks/papers/simulation_models.py [--trials 50] [--bootstrap 19] [--jobs 1]

The models are as that paper prints them, save that the zero blocks of model 8 are 3 × 10 and
10 × 3. Covariances are unrestricted, but equal in models 3 and 4.
"""

import argparse
import time

import numpy as np
from joblib import Parallel, delayed
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import mixspec as ms

MAX_CLUSTERS = 5  # clusters that either method may find
TRUE_CLUSTER_COUNTS = {1: 1, 2: 3, 3: 4, 4: 4, 5: 2, 6: 2, 7: 2, 8: 3}
#: Correct of 50 in the paper's Table 1, where the row can be read.
PUBLISHED_TEST = {1: 50, 2: 49, 3: 47, 4: 50, 8: 48}
PUBLISHED_CLEST = {1: 48}


def draw_clusters(rng, means, sizes) -> np.ndarray:
    centres = np.repeat(np.asarray(means, float), sizes, axis=0)
    return centres + rng.standard_normal(centres.shape)


def draw_four_separated_clusters(rng, variances) -> np.ndarray:
    """Draw four clusters about random centres, until no rows of two clusters lie within 1."""
    while True:
        sizes = rng.choice([25, 50], 4)
        values = draw_clusters(rng, np.sqrt(variances) * rng.standard_normal((4, 10)), sizes)
        labels = np.repeat(np.arange(4), sizes)
        if cdist(values, values)[labels[:, None] != labels].min() >= 1:
            return values


def draw_two_elongated_clusters(rng) -> np.ndarray:
    drift = np.repeat(-0.5 + 0.1 * np.arange(100)[:, None] / 99, 3, axis=1)
    return draw_clusters(rng, np.vstack([drift, drift + 10]), 1)


def simulate_model(model: int, rng) -> np.ndarray:
    match model:
        case 1:
            return rng.random((200, 10))
        case 2:
            return draw_clusters(rng, [[0, 0], [0, 5], [5, -3]], [25, 25, 50])
        case 3:
            return draw_four_separated_clusters(rng, [25] * 3 + [0] * 7)
        case 4:
            return draw_four_separated_clusters(rng, [3.6] * 10)
        case 5:
            return draw_two_elongated_clusters(rng)
        case 6:
            return np.hstack(
                [draw_two_elongated_clusters(rng), np.arange(4, 11) * rng.standard_normal((200, 7))]
            )
        case 7:
            return draw_clusters(rng, [[0] * 10, [2.5] + [0] * 9], 50)
    means = np.outer([0, 1, -1], [2, -2, 2] + [0] * 10)
    covariance = block_diag(0.5 + 0.5 * np.eye(3), np.eye(10))
    return np.repeat(means, 50, axis=0) + rng.multivariate_normal(np.zeros(13), covariance, 150)


def run_trial(model: int, trial_index: int, options: argparse.Namespace) -> tuple[int, int, bool]:
    """Return G by the test and by Clest, and whether collapsed fits ended the testing early."""
    data = simulate_model(model, np.random.default_rng([options.seed, model, trial_index]))
    has_equal_covariances = options.equal or model in (3, 4)
    spec = f"G = 1:{MAX_CLUSTERS}; cov ~ {'Sigma_common' if has_equal_covariances else 'Sigma_g'}"
    sequential_test = ms.sequential_lrt(
        spec, data, options.bootstrap, starts=options.starts, seed=trial_index, n_jobs=1
    )
    has_stopped_early = any(
        "never reject" in note or "could not be tested" in note for note in sequential_test.notes
    )
    return (
        sequential_test.G,
        ms.clest(data, MAX_CLUSTERS, seed=trial_index, n_jobs=1).G,
        has_stopped_early,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--bootstrap", type=int, default=19, help="replicates for each test")
    parser.add_argument("--starts", type=int, default=4, help="for the data and each replicate")
    parser.add_argument(
        "--models",
        type=int,
        nargs="+",
        choices=TRUE_CLUSTER_COUNTS,
        default=list(TRUE_CLUSTER_COUNTS),
    )
    parser.add_argument("--equal", action="store_true", help="equal covariances in every model")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    start_time = time.process_time()
    histogram_title = f"Found G = 1…{MAX_CLUSTERS}"
    print(
        f"| Model | True G | Test | Published | {histogram_title} "
        f"| Clest | Published | {histogram_title} |"
    )
    print("|--:|--:|--:|--:|---|--:|--:|---|")
    early_stop_count = 0
    for model in options.models:
        tasks = (
            delayed(run_trial)(model, trial_index, options) for trial_index in range(options.trials)
        )
        *selected_by_method, stopped_early = np.array(Parallel(options.jobs)(tasks)).T
        cells = [model, TRUE_CLUSTER_COUNTS[model]]
        early_stop_count = early_stop_count + stopped_early.sum()
        for selected_counts, published in zip(
            selected_by_method, (PUBLISHED_TEST, PUBLISHED_CLEST), strict=True
        ):
            histogram = np.bincount(selected_counts, minlength=MAX_CLUSTERS + 1)
            cells += [
                histogram[TRUE_CLUSTER_COUNTS[model]],
                published.get(model, ""),
                " ".join(map(str, histogram[1:])),
            ]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print(f"\nTrials in which collapsed fits ended the testing: {early_stop_count}.")
    if options.jobs == 1:
        print(f"{time.process_time() - start_time:.0f} s of CPU.")


if __name__ == "__main__":
    main()
