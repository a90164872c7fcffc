"""Rubin's (1987) rules over fits to imputed data sets."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from mixspec.engine import KernelCache, reorder_components
from mixspec.errors import DataError
from mixspec.model.linalg import configure_numerics
from mixspec.results.estimate import Estimate

PARAMETER_KEY_COLUMNS = ["component", "parameter", "term"]


def _reorder_estimate(estimate: Estimate, reference: np.ndarray | None) -> Estimate:
    """Order the components to match the memberships `reference`; if None, by descending size."""
    kernel_cache = KernelCache(estimate.dataset.model_data)
    solutions = estimate.solutions
    with configure_numerics():
        params = reorder_components(kernel_cache, estimate.model, solutions, reference)
    classes = {} if estimate.dataset.known is None else estimate.classes
    return replace(estimate, solutions=replace(solutions, params=params), classes=classes)


def align_components(estimates: list[Estimate]) -> tuple[list[Estimate], list[float]]:
    """Return the estimates with matching component order, and the minimum overlap of each.

    A component's overlap is the Jaccard index of its memberships and those in the first estimate.
    """
    first_estimate = _reorder_estimate(estimates[0], None)
    n_components = estimates[0].model.n_components
    reference_index = first_estimate.dataset.frame.index
    aligned_estimates = []
    min_overlaps = []
    for estimate in estimates:
        reference_rows = _locate_rows(estimate.dataset.frame.index, reference_index)
        row_indices = estimate.dataset.modeled_row_indices
        reference = first_estimate.membership[:n_components, reference_rows[row_indices]]
        aligned = _reorder_estimate(estimate, (reference * estimate.row_weights[row_indices])[None])
        aligned_estimates.append(aligned)
        membership = aligned.membership[:n_components, row_indices]
        intersections = np.minimum(membership, reference).sum(axis=1)
        unions = np.maximum(membership, reference).sum(axis=1)
        min_overlaps.append(float((intersections / unions).min()))
    return aligned_estimates, min_overlaps


def _locate_rows(index: pd.Index, reference_index: pd.Index) -> np.ndarray:
    """Return the position in `reference_index` of each label in `index`."""
    if index.equals(reference_index):
        return np.arange(len(reference_index))
    if reference_index.is_unique:
        positions = reference_index.get_indexer(index)
        if (positions >= 0).all():
            return positions
    raise DataError(
        "these fits are of different rows, so their clusters cannot be matched; give each "
        "imputed data set the same index, or the same ids"
    )


def align_loading_signs(reference_table: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Negate the factors of a `tidy` table whose loadings oppose those in `reference_table`."""
    loadings = table[table["parameter"] == "Lambda"]
    values = table["estimate"].copy()
    # Component 0 stands for loadings that all components share.
    keys = [loadings["component"].fillna(0), loadings["term"].str.rpartition(", ")[2]]
    for (component, factor), factor_rows in loadings.groupby(keys):
        if factor_rows["estimate"] @ reference_table["estimate"][factor_rows.index] < 0:
            occurrence_counts = table["term"].str.count(rf"\b{factor}\b")
            is_affected = (table["component"].fillna(0) == component) | (component == 0)
            values *= (-1.0) ** (occurrence_counts * is_affected).astype(int)
    return table.assign(estimate=values)


def apply_rubin_rules(
    tables: list[pd.DataFrame], level: float, complete_df: float = np.inf
) -> pd.DataFrame:
    """Combine `tidy` tables with the same rows.

    A finite `complete_df`, that of a sampling design, limits `df` (Barnard and Rubin, 1999).
    """
    values = np.array([table["estimate"] for table in tables])
    std_errors = np.array([table["std_error"] for table in tables])
    n_imputations = len(tables)
    pooled_values = values.mean(axis=0)
    between_variance = (
        (1 + 1 / n_imputations) * values.var(axis=0, ddof=1) * (std_errors != 0).any(axis=0)
    )
    total_variance = (std_errors**2).mean(axis=0) + between_variance
    with np.errstate(divide="ignore", invalid="ignore"):
        between_fraction = np.where(total_variance == 0, 0.0, between_variance / total_variance)
        df = np.where(between_fraction < 1e-9, np.inf, (n_imputations - 1) / between_fraction**2)
    missing_fraction = between_fraction + (1 - between_fraction) * 2 / (df + 3)
    if np.isfinite(complete_df):
        observed_df = complete_df * (complete_df + 1) / (complete_df + 3) * (1 - between_fraction)
        df = observed_df / (1 + observed_df / df)
    half_widths = scipy.stats.t.ppf(0.5 + level / 2, df) * np.sqrt(total_variance)
    return tables[0][PARAMETER_KEY_COLUMNS].assign(
        estimate=pooled_values,
        std_error=np.sqrt(total_variance),
        df=df,
        lower=pooled_values - half_widths,
        upper=pooled_values + half_widths,
        fmi=missing_fraction,
    )
