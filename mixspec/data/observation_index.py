"""A ragged index of observations, stored contiguously by subject."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class ObservationIndex:
    """The subject and column of each of N observations. Every subject has at least one.

    Attributes
    ----------
    subject_sizes : ndarray of shape (n_subjects,)
        The number of observations of each subject.
    column_indices : ndarray of shape (N,)
        Each observation's grid column or, without a grid, its response.
    """

    subject_sizes: np.ndarray
    column_indices: np.ndarray

    @classmethod
    def from_grid_shape(cls, n_rows: int, n_columns: int) -> ObservationIndex:
        """Return the index of a complete table, in row-major order."""
        return cls(np.full(n_rows, n_columns), np.tile(np.arange(n_columns), n_rows))

    def __len__(self) -> int:
        return len(self.column_indices)

    @cached_property
    def subject_offsets(self) -> np.ndarray:
        """The index of each subject's first observation."""
        return np.cumsum(self.subject_sizes) - self.subject_sizes

    @cached_property
    def subject_indices(self) -> np.ndarray:
        """Each measurement's subject."""
        return self.repeat_by_subject(np.arange(len(self.subject_sizes)))

    def sum_by_subject(self, values: np.ndarray) -> np.ndarray:
        """Sum (..., N) within subjects."""
        if len(self) == len(self.subject_sizes):
            return values
        if self._summation_vector is None or values.dtype != float:
            return np.add.reduceat(values, self.subject_offsets, axis=-1)
        sums = values.reshape(-1, len(self._summation_vector)) @ self._summation_vector
        return sums.reshape(*values.shape[:-1], len(self.subject_sizes))

    @cached_property
    def _summation_vector(self) -> np.ndarray | None:
        """A vector of ones with which BLAS sums a subject; None if subject sizes differ."""
        if self.subject_sizes.min() != self.subject_sizes.max():
            return None
        return np.ones(self.subject_sizes[0])

    def repeat_by_subject(self, values: np.ndarray) -> np.ndarray:
        """Repeat (..., n_subjects) for each of a subject's measurements."""
        if len(self) == len(self.subject_sizes):
            return values
        return values.repeat(self.subject_sizes, axis=-1)

    def sum_by_column(self, values: np.ndarray, n_columns: int) -> np.ndarray:
        """Sum (..., N) within columns."""
        if len(self) == len(self.subject_sizes) * n_columns and self.is_complete_grid:
            return values.reshape(*values.shape[:-1], -1, n_columns).sum(axis=-2)
        return sum_by_bin(values, self.column_indices, n_columns)

    @cached_property
    def is_complete_grid(self) -> bool:
        """Whether every subject has the same columns 0, 1, ..., in order."""
        in_order = (self.column_indices == np.arange(len(self)) % self.subject_sizes[0]).all()
        return self._summation_vector is not None and bool(in_order)

    def select_subjects(self, subject_indices: np.ndarray) -> tuple[ObservationIndex, np.ndarray]:
        """Return the index of some subjects, which may repeat, and their observation indices."""
        sizes = self.subject_sizes[subject_indices]
        observation_indices = (
            self.subject_offsets[subject_indices] - np.cumsum(sizes) + sizes
        ).repeat(sizes)
        observation_indices += np.arange(len(observation_indices))
        return ObservationIndex(
            sizes, self.column_indices[observation_indices]
        ), observation_indices

    def append_subjects(self, other: ObservationIndex) -> ObservationIndex:
        """Return an index of these subjects followed by those of `other`."""
        return ObservationIndex(
            np.append(self.subject_sizes, other.subject_sizes),
            np.append(self.column_indices, other.column_indices),
        )


def sum_by_bin(values: np.ndarray, bin_indices: np.ndarray, bin_count: int) -> np.ndarray:
    """Sum `values` (..., N) into `bin_count` bins. `bin_indices` broadcasts against them."""
    values, bin_indices = np.broadcast_arrays(values, bin_indices)
    batch_shape = values.shape[:-1]
    batch_size = math.prod(batch_shape)
    flat_indices = bin_indices + bin_count * np.arange(batch_size).reshape(*batch_shape, 1)
    sums = np.bincount(flat_indices.ravel(), values.ravel(), bin_count * batch_size)
    return sums.reshape(*batch_shape, bin_count)
