"""A batch of EM runs, and how each one ended."""

from dataclasses import dataclass

import numpy as np

from mixspec.model.blocks import Params
from mixspec.model.degeneracy import RunStatus
from mixspec.model.mixture import concatenate_params, select_param_runs


@dataclass(frozen=True)
class RunBatch:
    """A batch of runs of one model.

    Attributes
    ----------
    params : Params
    dataset_indices : ndarray of shape (batch,)
        Each run's data set.
    objective : ndarray of shape (batch,)
        The log-likelihood at `params`, plus the log prior if the model has one.
    is_converged, is_pruned : ndarray of bool
        Whether a run reached its maximum, or was stopped early by a pruning rule.
    status : ndarray of shape (batch, 3)
        A `RunStatus`, with the component and the column that it concerns.
    history : list of ndarray
        The objective after each iteration.
    """

    params: Params
    dataset_indices: np.ndarray
    objective: np.ndarray
    is_converged: np.ndarray
    is_pruned: np.ndarray
    status: np.ndarray
    history: list[np.ndarray]

    def __len__(self) -> int:
        return len(self.objective)

    @property
    def is_nondegenerate(self) -> np.ndarray:
        return self.status[:, 0] == RunStatus.OK

    @property
    def valid_objective(self) -> np.ndarray:
        """The objective, with −inf for the degenerate runs."""
        return np.where(self.is_nondegenerate, self.objective, -np.inf)

    def select_runs(self, selection: np.ndarray | list[int]) -> RunBatch:
        """Return the runs that `selection`, a mask or indices, selects."""
        run_indices = np.arange(len(self))[selection]
        return RunBatch(
            params=select_param_runs(self.params, run_indices),
            dataset_indices=self.dataset_indices[run_indices],
            objective=self.objective[run_indices],
            is_converged=self.is_converged[run_indices],
            is_pruned=self.is_pruned[run_indices],
            status=self.status[run_indices],
            history=[self.history[index] for index in run_indices],
        )

    @classmethod
    def concatenate_batches(cls, batches: list[RunBatch]) -> RunBatch:
        """Return one batch with the runs of all `batches`, in order."""
        if len(batches) == 1:
            return batches[0]
        return cls(
            params=concatenate_params([batch.params for batch in batches]),
            dataset_indices=np.concatenate([batch.dataset_indices for batch in batches]),
            objective=np.concatenate([batch.objective for batch in batches]),
            is_converged=np.concatenate([batch.is_converged for batch in batches]),
            is_pruned=np.concatenate([batch.is_pruned for batch in batches]),
            status=np.concatenate([batch.status for batch in batches]),
            history=[history for batch in batches for history in batch.history],
        )

    def replace_runs(self, run_indices: np.ndarray, replacements: RunBatch) -> RunBatch:
        """Return a copy in which `replacements` are at `run_indices`."""
        order = np.arange(len(self))
        order[run_indices] = len(self) + np.arange(len(replacements))
        return RunBatch.concatenate_batches([self, replacements]).select_runs(order)

    def select_best_runs(self) -> RunBatch:
        """Return each data set's best run. A tie goes to the earliest."""
        if len(self) == 1:
            return self
        order = np.lexsort((-self.valid_objective, self.dataset_indices))
        is_first_of_dataset = np.diff(self.dataset_indices[order], prepend=-1) > 0
        return self.select_runs(order[is_first_of_dataset])
