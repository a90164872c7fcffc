"""Mask the covariance estimates of columns that no row observes together."""

import numpy as np
import pandas as pd

from mixspec.results.estimate import Estimate


def find_unidentified_pairs(estimate: Estimate) -> np.ndarray:
    """Return the column indices of the free covariances that have no data, (pairs, 2)."""
    if estimate.dataset.is_on_grid and estimate.model.structure.has_free_off_diagonal:
        return estimate.dataset.model_data.unobserved_column_pairs
    return np.empty((0, 2), int)


def mask_covariance_matrices(
    estimate: Estimate, matrices: np.ndarray, column_indices: np.ndarray
) -> np.ndarray:
    """Return `matrices` (..., k, k) of k `column_indices` with NaN at the unidentified pairs."""
    pairs = find_unidentified_pairs(estimate)
    if not len(pairs):
        return matrices
    column_count = len(estimate.dataset.modeled_column_names)
    is_unidentified = np.zeros((column_count, column_count), bool)
    is_unidentified[pairs[:, 0], pairs[:, 1]] = True
    is_unidentified |= is_unidentified.T
    return np.where(is_unidentified[np.ix_(column_indices, column_indices)], np.nan, matrices)


def mask_parameter_table(estimate: Estimate, table: pd.DataFrame) -> pd.DataFrame:
    """Return a parameter `table` with NaN in the rows that depend on an unidentified pair."""
    pairs = find_unidentified_pairs(estimate)
    if not len(pairs):
        return table
    form = estimate.model.model_spec.cov
    symbols = [symbol.stem for symbol in form.symbols]
    is_unidentified = table["parameter"].isin(symbols)
    # An eigendecomposition depends on every entry, so all of its rows are masked.
    if "orientation" not in symbols:
        names = estimate.dataset.modeled_column_names
        terms = [f"{names[first]}, {names[second]}" for first, second in pairs]
        is_unidentified &= table["term"].isin(terms)
    masked = table.copy()
    value_columns = table.columns.intersection(["estimate", "std_error", "lower", "upper"])
    masked.loc[is_unidentified, value_columns] = np.nan
    return masked
