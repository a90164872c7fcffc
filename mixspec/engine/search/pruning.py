"""Run starts together, and stop those that are not predicted to become the best."""

import numpy as np

from mixspec.engine.em.kernel_cache import KernelCache
from mixspec.engine.em.loop import PruningRule, compute_gain_per_iteration, resume_em, run_em
from mixspec.engine.em.runs import RunBatch
from mixspec.engine.parallel import progress_callback
from mixspec.engine.search.policy import SEARCH_POLICY, OptimizerSettings
from mixspec.model.blocks import Params
from mixspec.model.mixture import MixtureModel, get_batch_size, select_param_runs


def make_pruning_rule(target_objective: float) -> PruningRule | None:
    """Return a rule that prunes the runs that are not predicted to reach `target_objective`."""
    if target_objective == -np.inf:
        return None

    def is_trailing(
        run_indices: np.ndarray, objective: np.ndarray, gain_per_iteration: np.ndarray
    ) -> np.ndarray:
        return objective + SEARCH_POLICY.pruning_horizon * gain_per_iteration < target_objective

    return is_trailing


def run_starts_with_pruning(
    kernel_cache: KernelCache,
    model: MixtureModel,
    starts: Params,
    dataset_indices: np.ndarray,
    settings: OptimizerSettings,
    target_objective: np.ndarray | float = -np.inf,
    compare_with_earlier_only: bool = False,
    horizon: float | None = None,
) -> RunBatch:
    """Run `starts` until each ends or is pruned, and return all the runs, grouped by data set.

    Parameters
    ----------
    starts : Params
        The first start for each of `dataset_indices`, then the second for each, and so on.
    target_objective : float or ndarray of shape (n_datasets,)
        An objective to exceed, besides those of the other runs.
    compare_with_earlier_only : bool
        Whether a start competes only with earlier ones, so that more starts are never worse.
    horizon : float or None
        A run is pruned if it needs more iterations than this to become the best. The default is
        `SEARCH_POLICY.pruning_horizon`.
    """
    n_datasets = len(dataset_indices)
    n_starts = get_batch_size(starts) // n_datasets
    if n_datasets > 1:
        order_by_dataset = np.arange(n_starts * n_datasets).reshape(n_starts, -1).T.ravel()
        starts = select_param_runs(starts, order_by_dataset)
    latest_objectives = np.full((n_datasets, n_starts), -np.inf)
    run_targets = (target_objective + np.zeros(n_datasets)).repeat(n_starts)
    max_iterations = SEARCH_POLICY.pruning_horizon if horizon is None else horizon
    advance_progress = progress_callback.get() if compare_with_earlier_only else None
    all_start_indices = np.arange(n_starts)[:, None]

    def is_trailing(
        run_indices: np.ndarray, objective: np.ndarray, gain_per_iteration: np.ndarray
    ) -> np.ndarray:
        latest_objectives.flat[run_indices] = objective
        dataset_positions, start_indices = np.divmod(run_indices, n_starts)
        # (n_starts, runs): the maximum is faster with the runs on the contiguous axis.
        competing = np.ascontiguousarray(latest_objectives[dataset_positions].T)
        if compare_with_earlier_only:
            competing = np.where(all_start_indices <= start_indices, competing, -np.inf)
        threshold = np.maximum(competing.max(axis=0), run_targets[run_indices])
        is_below_threshold = objective + max_iterations * gain_per_iteration < threshold
        if advance_progress is not None and is_below_threshold.any():
            advance_progress(int(is_below_threshold.sum()))
        return is_below_threshold

    runs = run_em(
        kernel_cache,
        model,
        starts,
        np.repeat(dataset_indices, n_starts),
        settings,
        pruning_rule=is_trailing if settings.tol else None,
        group_size=n_starts,
    )
    # Resume the runs that were pruned in favour of a run that then became degenerate.
    for _ in range(n_starts):
        if runs.is_nondegenerate.all():
            break
        pruned_indices = np.flatnonzero(runs.is_pruned & runs.is_nondegenerate)
        if not len(pruned_indices):
            break
        latest_objectives[:] = runs.valid_objective.reshape(latest_objectives.shape)
        gains = np.array(
            [compute_gain_per_iteration(runs.history[index]) for index in pruned_indices]
        )
        is_still_trailing = is_trailing(pruned_indices, runs.valid_objective[pruned_indices], gains)
        resumed_indices = pruned_indices[~is_still_trailing]
        if not len(resumed_indices):
            break
        runs = resume_em(kernel_cache, model, runs, resumed_indices, settings, is_trailing)
    return runs
