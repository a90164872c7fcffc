"""Conditional moments of missing values, from the precision matrix K = Σ⁻¹.

For a row whose residual r is zero in its missing values M, and with b = (K r)_M:
their conditional covariance is C = (K_MM)⁻¹, their conditional mean is −C b, the distance
of the observed values is r'K r − b'C b, and their log-determinant is log det Σ − log det C.
So a row costs the cube of its number of missing values, not of its number of columns.
"""

from dataclasses import dataclass

import numpy as np

from mixspec.model import linalg

_MAX_STACKED_INVERSE_SIZE = 12  # LAPACK is faster for larger matrices


@dataclass(frozen=True)
class _MissingCountGroup:
    """Adjacent rows with the same number m of missing values, sorted by pattern."""

    row_slice: slice
    cell_indices: np.ndarray  # (m, rows): indices into a flattened (p, n) array
    pair_indices: np.ndarray  # (m, m, patterns): indices into a flattened (p, p) array
    pattern_indices: np.ndarray  # the pattern of each row
    pattern_starts: np.ndarray  # each pattern's first row

    def multiply_by_pattern(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Multiply each row's vector by its pattern's matrix."""
        return np.einsum(
            "...ijn,...jn->...in", matrices.take(self.pattern_indices, axis=-1), vectors
        )


def _flatten_matrices(stack: np.ndarray) -> np.ndarray:
    """Return a view of (batch, G, a, b) as (batch, G, a b)."""
    return stack.reshape(*stack.shape[:2], -1)


def sort_rows_by_missing_pattern(missing_mask: np.ndarray) -> np.ndarray:
    """Sort rows by their number of missing values, then by pattern."""
    return np.lexsort((*np.packbits(missing_mask, axis=1).T, missing_mask.sum(axis=1)))


class MissingDataBlock:
    """The missing values of incomplete rows, in the order of `sort_rows_by_missing_pattern`."""

    def __init__(self, missing_mask: np.ndarray) -> None:
        n_rows, n_features = missing_mask.shape
        self.observed_mask = np.ascontiguousarray(~missing_mask.T, dtype=float)
        missing_counts, starts = np.unique(missing_mask.sum(axis=1), return_index=True)
        ends = [*starts[1:], n_rows]
        self.groups = []
        for missing_count, start, end in zip(missing_counts, starts, ends, strict=True):
            columns = np.nonzero(missing_mask[start:end])[1].reshape(-1, missing_count).T
            is_new_pattern = np.append(True, (columns[:, 1:] != columns[:, :-1]).any(axis=0))
            pattern_columns = columns[:, is_new_pattern]
            group = _MissingCountGroup(
                row_slice=slice(start, end),
                cell_indices=columns * n_rows + np.arange(start, end),
                pair_indices=pattern_columns[:, None] * n_features + pattern_columns,
                pattern_indices=is_new_pattern.cumsum() - 1,
                pattern_starts=np.flatnonzero(is_new_pattern),
            )
            self.groups.append(group)
        pair_indices = np.concatenate([group.pair_indices.ravel() for group in self.groups])
        self.pair_order = np.argsort(pair_indices, kind="stable")
        self.unique_pair_indices, self.unique_pair_starts = np.unique(
            pair_indices[self.pair_order], return_index=True
        )

    def impute_residuals(
        self,
        residuals: np.ndarray,
        precision_residuals: np.ndarray,
        precision: np.ndarray,
        distances: np.ndarray,
        should_refine: bool,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Impute `residuals` (batch, G, p, n) and correct `distances`, in place, given K r.

        Returns the corrections to log det Σ, and each group's C (batch, G or 1, m, m, patterns).
        """
        flat_residuals = _flatten_matrices(residuals)
        flat_precision = _flatten_matrices(precision)
        logdet_correction = np.empty((*precision.shape[:2], residuals.shape[-1]))
        conditional_covariances = []
        for group in self.groups:
            covariance, logdet = _invert_blocks(flat_precision.take(group.pair_indices, axis=2))
            conditional_covariances.append(covariance)
            gradient = _flatten_matrices(precision_residuals).take(group.cell_indices, axis=2)
            shift = group.multiply_by_pattern(covariance, gradient)
            distances[..., group.row_slice] -= linalg.sum_column_products(shift, gradient)
            flat_residuals[:, :, group.cell_indices] = np.negative(shift, out=shift)
            logdet_correction[..., group.row_slice] = logdet.take(group.pattern_indices, axis=-1)
        if should_refine:
            # Near a singular Σ, r'K r − b'C b cancels. Refine the imputed values by one more step,
            # and compute the distances of the completed rows directly.
            flat_gradient = _flatten_matrices(precision @ residuals)
            for group, covariance in zip(self.groups, conditional_covariances, strict=True):
                gradient = flat_gradient.take(group.cell_indices, axis=2)
                flat_residuals[:, :, group.cell_indices] -= group.multiply_by_pattern(
                    covariance, gradient
                )
            distances[...] = linalg.sum_column_products(residuals, precision @ residuals)
        return logdet_correction, conditional_covariances

    def add_conditional_covariances(
        self,
        second_moments: np.ndarray,
        conditional_covariances: list[np.ndarray],
        responsibilities: np.ndarray,
    ) -> None:
        """Add Σ z C to `second_moments` (batch, G, p, p), in place."""
        terms = []
        for group, covariance in zip(self.groups, conditional_covariances, strict=True):
            group_responsibilities = responsibilities[..., group.row_slice]
            counts = np.add.reduceat(group_responsibilities, group.pattern_starts, axis=-1)
            terms.append((covariance * counts[:, :, None, None]).reshape(*counts.shape[:2], -1))
        sorted_terms = np.concatenate(terms, axis=-1).take(self.pair_order, axis=-1)
        pair_sums = np.add.reduceat(sorted_terms, self.unique_pair_starts, axis=-1)
        _flatten_matrices(second_moments)[..., self.unique_pair_indices] += pair_sums


def _invert_blocks(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses and the log-determinants of `blocks`, (batch, G, m, m, patterns)."""
    size = blocks.shape[-2]
    if size == 1:
        return 1 / blocks, np.log(blocks[..., 0, 0, :])
    if size <= _MAX_STACKED_INVERSE_SIZE:
        return linalg.invert_stacked(blocks)
    inverse, logdet = linalg.invert_with_logdet(np.moveaxis(blocks, -1, 2))
    return np.moveaxis(inverse, 2, -1), logdet
