"""Find a lower maximum that is statistically tied with the best, for inference to allow for."""

from dataclasses import replace

import numpy as np
import scipy

from mixspec.engine import KernelCache, reorder_components
from mixspec.results.estimate import Estimate

# A maximum is tied if its deviance is not significant at this level, on one component's df.
_SIGNIFICANCE_LEVEL = 0.01


def find_competing_maximum(estimate: Estimate) -> Estimate | None:
    """Return the tied maximum with the highest membership entropy; None if that is `estimate`.

    Under overlap, the highest maximum often fits one component to a spurious clump of rows. That
    fit looks well separated, while the true clusters are at a lower maximum.
    """
    model = estimate.model
    solutions = estimate.solutions
    if estimate.solution_index or len(solutions) < 2:
        return None
    max_deviance = scipy.special.chdtri(model.n_params / model.n_components, _SIGNIFICANCE_LEVEL)
    deviances = 2 * (solutions.objective[0] - solutions.objective)
    tied_indices = np.flatnonzero(deviances < max_deviance)
    if len(tied_indices) < 2:
        return None
    entropies = []
    for index in tied_indices.tolist():
        membership = estimate.select_solution(index).membership
        entropies.append(scipy.special.entr(membership).sum(axis=0) @ estimate.row_weights)
    solution_index = tied_indices[np.argmax(entropies)]
    if solution_index == 0:
        return None
    kernel_cache = KernelCache(estimate.dataset.model_data)
    solution = solutions.select_runs([solution_index])
    # Components have equal weight in the matching, so a clump matches the cluster that holds it.
    reference = kernel_cache.compute_posterior(model, estimate.params).membership
    reference = reference / (reference.sum(axis=2, keepdims=True) + 1e-300)
    solution = replace(
        solution, params=reorder_components(kernel_cache, model, solution, reference)
    )
    run_counts = estimate.solution_run_counts[[solution_index]]
    return replace(estimate, solutions=solution, solution_run_counts=run_counts)
