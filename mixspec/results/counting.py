"""Count rows under `weights`, so that a row of weight 3 counts as three rows."""

import numpy as np

from mixspec.data.dataset import Dataset

_MAX_EXPANDED_ROWS = 100_000


def has_integer_weights(weights: np.ndarray) -> bool:
    """Return whether all `weights` are integers, and so are frequencies."""
    return bool((weights % 1 == 0).all() and weights.sum() < 2**53)


def sum_weights_by_code(codes: np.ndarray, weights: np.ndarray, code_count: int) -> np.ndarray:
    """Return the total weight of each code from 0, as integers if the weights are integers.

    Rows with a negative code are ignored.
    """
    has_code = codes >= 0
    totals = np.bincount(codes[has_code], weights[has_code], code_count)
    if has_integer_weights(weights):
        return totals.astype(np.int64)
    return totals


def round_count(weight_sum: float) -> float:
    """Round a sum of weights for display: to one decimal, or below 10 to three digits."""
    if weight_sum % 1 == 0:
        return int(weight_sum)
    if weight_sum < 10:
        return float(f"{weight_sum:.3g}")
    return round(float(weight_sum), 1)


def get_frequencies(dataset: Dataset) -> np.ndarray:
    """Return how many independent units each row stands for.

    Integer weights are frequencies. Under other weights, each row of positive weight is one unit.
    """
    if dataset.weights is None:
        return np.ones(len(dataset.has_observation), np.int64)
    if has_integer_weights(dataset.weights):
        return dataset.weights.astype(np.int64)
    return (dataset.weights > 0).astype(np.int64)


def repeat_by_weight(rows: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return the row indices `rows`, in order, each repeated in proportion to `weights[row]`.

    The result is exact for integer weights with a moderate sum. Otherwise it is a systematic
    sample of bounded length.
    """
    if weights is None:
        return rows
    row_weights = weights[rows]
    total_weight = row_weights.sum()
    max_length = max(len(rows), _MAX_EXPANDED_ROWS)
    if total_weight <= max_length and has_integer_weights(row_weights):
        return rows.repeat(row_weights.astype(np.int64))
    positions = (np.arange(max_length) + 0.5) * total_weight / max_length
    return rows[np.searchsorted(row_weights.cumsum(), positions)]
