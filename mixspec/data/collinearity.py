"""Find columns that are constant, or are linear functions of the other columns."""

import math

import numpy as np

_MIN_COMPLETE_ROWS = 10  # fewer rows may have equal sums by coincidence
_MAX_SUMMED_ROWS = 2000
_MAX_SVD_ROWS = 5000
_MAX_SVD_COLUMNS = 2000


def has_nonzero_range(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return a mask of where `high` exceeds `low` by more than rounding error."""
    return high - low > 8 * np.finfo(float).eps * np.maximum(np.abs(low), np.abs(high))


def find_constant_row_sum(values: np.ndarray) -> float | None:
    """Return the sum that every complete row has, as after standardising rows, if there is one."""
    row_step = math.ceil(len(values) / _MAX_SUMMED_ROWS)
    values = values[::row_step]
    values = values[:, ~np.isnan(values).all(axis=0)]
    is_incomplete = np.isnan(values).any(axis=1)
    if is_incomplete.any():
        values = values[~is_incomplete]
        if len(values) < _MIN_COMPLETE_ROWS:
            return None
    ranges = np.ptp(values, axis=0)
    ranges = ranges[ranges > 0]
    row_sums = values.sum(axis=1)
    # Files round their values, so the sums agree only to a few digits.
    if len(ranges) > 2 and row_sums.std() < 2e-3 * np.sqrt(len(ranges)) * np.median(ranges):
        return float(row_sums.mean())
    return None


def find_collinear_columns(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return a mask of the columns in a linear relation that holds in all complete rows."""
    complete_rows = values[~np.isnan(values).any(axis=1)][:_MAX_SVD_ROWS]
    empty_mask = np.zeros(len(scale), bool)
    if len(complete_rows) <= len(scale) + 1 or len(scale) > _MAX_SVD_COLUMNS:
        return empty_mask
    scaled = (complete_rows - complete_rows.mean(axis=0)) / scale
    _, singular_values, right_vectors = np.linalg.svd(scaled, full_matrices=False)
    if singular_values[-1] > 1e-3 * np.sqrt(len(complete_rows)):
        return empty_mask
    return np.abs(right_vectors[-1]) > 1e-2 * np.abs(right_vectors[-1]).max()
