"""k-means with missing values, as Baek and McLachlan (2011) use it to reduce genes to centroids."""

import numpy as np

from mixspec.engine import OptimizerSettings, encode_one_hot, make_task_rng, run_kmeans
from mixspec.model.linalg import configure_numerics

_KMEANS_RNG_STREAM = 7  # the key that separates these draws from other tasks'


def compute_group_means(values: np.ndarray, labels: np.ndarray, n_groups: int) -> np.ndarray:
    """Return the mean of each group's rows, (n_groups, p); NaN where all are missing."""
    indicators = encode_one_hot(labels, n_groups)
    with configure_numerics():
        return indicators @ np.nan_to_num(values) / (indicators @ ~np.isnan(values))


def run_kmeans_with_missing(
    values: np.ndarray, n_groups: int, settings: OptimizerSettings
) -> np.ndarray:
    """Return the labels, from 0, with the least sum of squares over the observed values.

    The engine's k-means runs a few iterations on mean-imputed rows, which gives the start. Lloyd's
    iterations continue from there until no label changes.
    """
    is_observed = ~np.isnan(values)
    best_loss = np.inf
    best_labels = np.zeros(len(values), int)
    centred = values - compute_group_means(values, best_labels, 1)
    filled = np.nan_to_num(centred)
    weights = np.ones(len(values))
    with configure_numerics():
        for start_index in range(settings.n_starts):
            rng = make_task_rng(settings.seed, _KMEANS_RNG_STREAM, start_index)
            labels = run_kmeans(filled[None], weights, n_groups, rng)[0]
            for _ in range(settings.max_iter):
                centroids = np.nan_to_num(compute_group_means(centred, labels, n_groups))
                # Squared distances, minus each row's sum of squares, which is constant.
                distances = is_observed @ (centroids**2).T - 2 * filled @ centroids.T
                previous_labels = labels
                labels = distances.argmin(axis=1)
                if (labels == previous_labels).all():
                    break
            loss = distances.min(axis=1).sum()
            if loss < best_loss:
                best_loss = loss
                best_labels = labels
    return best_labels
