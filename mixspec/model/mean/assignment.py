"""Assign clusters to the components whose mean constraints fit them best."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mixspec.model.mean.free import FreeMeans

_MAX_ENUMERATED_ENTRIES = 800_000  # assignments × entries of the means, for exhaustive search
_MAX_SWAP_SWEEPS = 5


def find_best_assignment(
    mean_submodel: FreeMeans, cluster_means: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Return the index of each component's cluster, (batch, G).

    `cluster_means` has shape (batch, n_clusters, p), and `counts` (batch, n_clusters). There may
    be fewer clusters than components; every cluster is used at least once.
    """
    n_components = mean_submodel.shape[0]
    batch_size, n_clusters = cluster_means.shape[:2]
    initial_assignments = np.tile(np.arange(n_components) % n_clusters, (batch_size, 1))
    if mean_submodel.is_exchangeable:
        return initial_assignments

    def compute_losses(run_index: int, assignments: np.ndarray) -> np.ndarray:
        """Return the weighted squared projection error of each row of `assignments` (k, G)."""
        means = cluster_means[run_index][assignments]
        errors = (mean_submodel.project_means(means) - means) / mean_submodel.scale
        losses = np.vecdot((errors**2).sum(axis=2), counts[run_index][assignments])
        return np.nan_to_num(losses, nan=np.inf)

    # With 2 clusters or more, an exponent of 20 already exceeds the limit.
    n_assignments = n_clusters ** min(n_components, 20)
    best_assignments = []
    if n_assignments * math.prod(mean_submodel.shape) <= _MAX_ENUMERATED_ENTRIES:
        candidates = _enumerate_assignments(n_clusters, n_components)
        for run_index in range(batch_size):
            losses = compute_losses(run_index, candidates)
            best_assignments.append(candidates[_find_first_minimum(losses)])
    else:
        for run_index, assignment in enumerate(initial_assignments):
            best_assignments.append(
                _optimize_by_swaps(partial(compute_losses, run_index), assignment)
            )
    return np.array(best_assignments)


def _enumerate_assignments(n_clusters: int, n_components: int) -> np.ndarray:
    """Return all assignments that use every cluster, (k, G)."""
    assignments = itertools.product(range(n_clusters), repeat=n_components)
    return np.array(
        [assignment for assignment in assignments if len(set(assignment)) == n_clusters]
    )


def _find_first_minimum(losses: np.ndarray) -> int:
    """Return the first index whose loss equals the minimum up to rounding."""
    return int(np.argmax(losses <= losses.min() * (1 + 1e-9) + 1e-18))


def _optimize_by_swaps(
    compute_losses: Callable[[np.ndarray], np.ndarray], assignment: np.ndarray
) -> np.ndarray:
    """Swap pairs of entries of `assignment` (G,) while that lowers the loss."""
    component_indices = np.arange(len(assignment))
    for _ in range(_MAX_SWAP_SWEEPS):
        previous_assignment = assignment
        for component in component_indices:
            # Row h swaps the clusters of `component` and h.
            candidates = np.tile(assignment, (len(assignment), 1))
            candidates[component_indices, component] = assignment
            candidates[component_indices, component_indices] = assignment[component]
            # The unchanged assignment comes first, so that it wins ties.
            candidates = np.roll(candidates, -component, axis=0)
            assignment = candidates[_find_first_minimum(compute_losses(candidates))]
        if (assignment == previous_assignment).all():
            break
    return assignment
