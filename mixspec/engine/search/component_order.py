"""Order the components by decreasing proportion, or as in a reference partition."""

import numpy as np
import scipy

from mixspec.engine.em.kernel_cache import KernelCache
from mixspec.engine.em.runs import RunBatch
from mixspec.model.blocks import Params
from mixspec.model.mixture import MixtureModel, select_param_runs


def reorder_components(
    kernel_cache: KernelCache,
    model: MixtureModel,
    runs: RunBatch,
    reference: np.ndarray | None = None,
) -> Params:
    """Return the parameters of `runs` with their components reordered.

    A component that a statement or a known label refers to keeps its index. With `reference`
    memberships, (n_datasets, G, n_rows), the order maximizes the overlap with those.
    """
    n_components = model.n_components
    known_labels = kernel_cache.model_data.known
    pinned_labels = set(model.search_hints.pinned_components)
    if known_labels is not None:
        pinned_labels.update(np.unique(known_labels).tolist())
    movable = np.array(
        [index for index in range(n_components) if index + 1 not in pinned_labels], dtype=int
    )
    if len(movable) < 2 or not len(runs):
        return runs.params

    sizes = model.build_mixture(runs.params).proportions.copy()
    orders = np.tile(np.arange(n_components), (len(runs), 1))
    if reference is not None or not model.search_hints.has_free_proportions:
        for chunk in kernel_cache.split_batch(model, len(runs)):
            dataset_indices = runs.dataset_indices[chunk]
            params = select_param_runs(runs.params, chunk)
            posterior = kernel_cache.compute_posterior(model, params, dataset_indices)
            membership = posterior.membership[:, :n_components]
            sizes[chunk] = membership.sum(axis=2)
            if reference is not None:
                chunk_reference = reference[dataset_indices, :n_components]
                orders[chunk, movable] = _match_components(membership, chunk_reference, movable)
    if reference is None:
        orders[:, movable] = movable[np.argsort(-sizes[:, movable], axis=1, kind="stable")]
    return model.reorder_components(runs.params, orders)


def _match_components(
    membership: np.ndarray, reference: np.ndarray, movable: np.ndarray
) -> np.ndarray:
    """Return each run's permutation of the `movable` indices that overlaps `reference` most."""
    batch_size, n_components, _ = membership.shape
    overlaps = np.zeros((batch_size, n_components, n_components))
    overlaps[:, : reference.shape[1]] = reference @ membership.mT
    assignments = [
        scipy.optimize.linear_sum_assignment(overlap, maximize=True)[1]
        for overlap in overlaps[:, movable][..., movable]
    ]
    return movable[np.array(assignments)]
