"""Random starts for parameters that have several maxima under one partition of the rows.

Other starts vary only the partition. That never changes the direction of a skew, nor the columns
that a factor explains, and a model with one component has only one partition.
"""

import math
from collections.abc import Sequence

import numpy as np

from mixspec.engine.em.kernel_cache import KernelCache
from mixspec.engine.em.runs import RunBatch
from mixspec.engine.search.initialization import (
    build_partition,
    build_starts_from_partitions,
    make_task_rng,
)
from mixspec.engine.search.policy import SEARCH_POLICY, OptimizerSettings
from mixspec.engine.search.pruning import run_starts_with_pruning
from mixspec.model.blocks import Params
from mixspec.model.mixture import MixtureModel, concatenate_params

_RESTART_STREAM = 4
_MAX_RESIDUALS = 2_000_000
_MIN_ROWS_PER_COMPONENT = 20


def generate_restarts(
    kernel_cache: KernelCache,
    model: MixtureModel,
    responsibilities: np.ndarray,
    dataset_indices: np.ndarray,
    seed: int,
    start_indices: Sequence[int],
    incumbent_params: Params,
) -> Params:
    """Return starts that share one partition, and differ in the parameters with local maxima.

    Parameters
    ----------
    responsibilities : ndarray of shape (n_datasets, G or G + 1, n_rows)
        The partition of each data set in `dataset_indices`.
    start_indices : sequence of int
        One start is made for each index and data set. The index selects its random stream.
    incumbent_params : Params
        The best fit so far. A start redraws one component and keeps the others' values.
    """
    base_params = build_starts_from_partitions(
        kernel_cache, model, [responsibilities], dataset_indices, keep_component_order=True
    )
    # The draws hold residuals for each component, so on large data they use some of the rows.
    model_data = kernel_cache.model_data
    stride = math.ceil(model.n_components * len(model_data.observation_index) / _MAX_RESIDUALS)
    stride = min(stride, model_data.n_rows // (_MIN_ROWS_PER_COMPONENT * model.n_components))
    if stride > 1:
        row_indices = np.arange(0, model_data.n_rows, stride)
        kernel_cache = KernelCache(model_data.select_rows(row_indices))
        model = model.select_rows(row_indices)
        responsibilities = responsibilities[..., row_indices]
    partition = build_partition(kernel_cache, model, base_params, responsibilities, dataset_indices)
    starts = []
    for start_index in start_indices:
        rng = make_task_rng(seed, _RESTART_STREAM, start_index)
        drawn_params = model.draw_restart(partition, start_index, rng)
        for name, drawn_values in drawn_params.items():
            is_unchanged = np.arange(drawn_values.shape[1]) != start_index % drawn_values.shape[1]
            drawn_values[:, is_unchanged] = incumbent_params[name][:, is_unchanged]
        starts.append(base_params | drawn_params)
    return concatenate_params(starts)


def run_restarts(
    kernel_cache: KernelCache,
    model: MixtureModel,
    runs: RunBatch,
    settings: OptimizerSettings,
    start_indices: Sequence[int],
) -> RunBatch:
    """Return `runs`, with each data set's best restart if that ends at a higher maximum."""
    if not (model.restarts_per_start and start_indices):
        return runs
    best_runs = runs.select_best_runs()
    best_runs = best_runs.select_runs(best_runs.is_nondegenerate)
    if not len(best_runs):
        return runs
    dataset_indices = best_runs.dataset_indices
    responsibilities = kernel_cache.compute_posterior(
        model, best_runs.params, dataset_indices
    ).membership
    horizon = SEARCH_POLICY.pruning_horizon
    if model.n_components == 1:  # these are its only starts, so they are more and run longer
        horizon = SEARCH_POLICY.restart_horizon
        repeats = model.restarts_per_start
        start_indices = [
            repeats * index + offset for index in start_indices for offset in range(repeats)
        ]
    starts = generate_restarts(
        kernel_cache,
        model,
        responsibilities,
        dataset_indices,
        settings.seed,
        start_indices,
        best_runs.params,
    )
    target_objective = best_runs.objective + SEARCH_POLICY.min_objective_gain
    restarted = run_starts_with_pruning(
        kernel_cache, model, starts, dataset_indices, settings, target_objective, horizon=horizon
    )
    restarted = restarted.select_best_runs()
    return RunBatch.concatenate_batches(
        [runs, restarted.select_runs(restarted.valid_objective > target_objective)]
    )
