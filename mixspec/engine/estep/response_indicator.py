"""Discrete observations that are independent given the component.

Where each column has one mean, equal responses have equal probabilities. Each distinct response is
then evaluated once, and a product with a row-by-response indicator matrix gives the rows' sums.
"""

from typing import Any

import numpy as np
import scipy

from mixspec.data.model_data import ModelData
from mixspec.data.observation_index import ObservationIndex
from mixspec.model.observation.discrete import DiscreteFamily, DiscreteObservations

# The indicator matrix is dense, which is faster, up to both of these limits.
_MAX_DENSE_RESPONSES_PER_COLUMN = 4
_MAX_DENSE_ELEMENTS = 5_000_000


class ResponseIndicator:
    """Maps between the rows and the S `responses` of one discrete family.

    `observation_indices` selects the family's observations. If `is_per_observation`, each of them
    is a response; otherwise each distinct pair of a column and a value is.
    """

    def __init__(
        self, model_data: ModelData, family: DiscreteFamily, has_observation_means: bool
    ) -> None:
        index = model_data.observation_index
        self.n_rows = model_data.n_rows
        self.indicator_matrices: list[Any] = []  # one for each data set, sparse or dense
        is_in_family = family.column_mask[index.column_indices]
        self.observation_indices: np.ndarray | slice
        if is_in_family.all():
            self.observation_indices = slice(None)
            row_sizes = index.subject_sizes
        else:
            self.observation_indices = np.flatnonzero(is_in_family)
            row_sizes = index.sum_by_subject(is_in_family.astype(int))
        values = model_data.observed_values[:, self.observation_indices]
        column_indices = index.column_indices[self.observation_indices]
        self.is_per_observation = has_observation_means or family.has_observation_attributes()
        self.row_indices = np.flatnonzero(row_sizes)
        self.observation_index = ObservationIndex(row_sizes[row_sizes > 0], column_indices)
        if self.is_per_observation:
            self.responses = DiscreteObservations(
                values[:, None, None], column_indices, np.flatnonzero(is_in_family)
            )
        else:
            self.responses, self.response_indices = _find_distinct_responses(values, column_indices)
            self._build_indicator_matrices(row_sizes, len(family.column_mask))

    def _build_indicator_matrices(self, row_sizes: np.ndarray, n_columns: int) -> None:
        n_datasets, n_observations = self.response_indices.shape
        n_responses = len(self.responses.column_indices)
        is_dense = (
            n_responses <= _MAX_DENSE_RESPONSES_PER_COLUMN * n_columns
            and n_datasets * self.n_rows * n_responses <= _MAX_DENSE_ELEMENTS
        )
        row_offsets = np.append(0, row_sizes.cumsum()).astype(np.int32)
        ones = np.ones(n_observations)
        for indices in self.response_indices:
            matrix = scipy.sparse.csr_array(
                (ones, indices, row_offsets), (self.n_rows, n_responses)
            )
            self.indicator_matrices.append(matrix.toarray() if is_dense else matrix)

    def get_responses(self, dataset_indices: np.ndarray) -> DiscreteObservations:
        """Return the responses to evaluate for runs on `dataset_indices`."""
        if len(self.responses.values) == 1:
            return self.responses
        return DiscreteObservations(
            self.responses.values[dataset_indices],
            self.responses.column_indices,
            self.responses.observation_indices,
        )

    def _multiply_by_indicator(
        self, values: np.ndarray, dataset_indices: np.ndarray, transpose: bool
    ) -> np.ndarray:
        """Multiply each run's `values` (batch, G, ·) by the indicator matrix of its data set."""
        n_rows, n_responses = self.indicator_matrices[0].shape
        result = np.empty((*values.shape[:2], n_rows if transpose else n_responses))
        for dataset_index in np.unique(dataset_indices):
            matrix = self.indicator_matrices[dataset_index]
            run_mask = dataset_indices == dataset_index
            run_values = values[run_mask]
            product = run_values.reshape(-1, values.shape[-1]) @ (matrix.T if transpose else matrix)
            result[run_mask] = product.reshape(*run_values.shape[:2], -1)
        return result

    def sum_by_row(self, response_values: np.ndarray, dataset_indices: np.ndarray) -> np.ndarray:
        """Sum `response_values` (batch, G, S) over each row's responses."""
        if not self.is_per_observation:
            return self._multiply_by_indicator(response_values, dataset_indices, transpose=True)
        sums = np.zeros((*response_values.shape[:2], self.n_rows))
        sums[..., self.row_indices] = self.observation_index.sum_by_subject(response_values)
        return sums

    def sum_by_response(self, membership: np.ndarray, dataset_indices: np.ndarray) -> np.ndarray:
        """Sum `membership` (batch, G, n_rows) over the rows that have each response."""
        if self.is_per_observation:
            return self.observation_index.repeat_by_subject(membership[..., self.row_indices])
        return self._multiply_by_indicator(membership, dataset_indices, transpose=False)

    def expand_to_observations(self, response_values: np.ndarray) -> np.ndarray:
        """Return `response_values` (..., S) for each observation of the first data set."""
        if self.is_per_observation:
            return response_values
        return response_values[..., self.response_indices[0]]


def _find_distinct_responses(
    values: np.ndarray, column_indices: np.ndarray
) -> tuple[DiscreteObservations, np.ndarray]:
    """Return the distinct (column, value) pairs, and the index of the pair of each of `values`."""
    distinct_values = np.unique(values)
    keys = np.searchsorted(distinct_values, values)
    keys += column_indices * len(distinct_values)
    is_present = np.bincount(keys.ravel()) > 0
    columns, value_indices = np.divmod(np.flatnonzero(is_present), len(distinct_values))
    no_observations = columns[:0]
    responses = DiscreteObservations(
        distinct_values[value_indices][None, None, None], columns, no_observations
    )
    return responses, (is_present.cumsum(dtype=np.int32) - 1)[keys]
