"""Standardised columns for the view search, and each column's BIC gain from a clustering."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import gammaln, ndtri, softmax, xlogy

from mixspec.data.dataset import Dataset
from mixspec.language.statements import ModelGrid
from mixspec.multiview.separation import compute_principal_axes

_TAIL_FRACTION = 0.02  # at each end; the central range is that of the other values
_CLIP_MARGIN = 0.25  # values are clipped this many central ranges beyond the central range
_MAX_DISCRETE_LEVELS = 5
_MIN_ROWS_PER_LEVEL = 5  # for a column to count as discrete
_MIN_RESIDUAL_FRACTION = 1e-4  # of a column's variance, the least that stays unexplained
_MAX_AXES = 10
_COLUMNS_PER_AXIS = 50  # the columns that each leading axis requires
_ROWS_PER_AXIS = 5
_MAX_UNRELATED_VARIANCE = 0.3  # total R² of the clusters on the axes used as covariates


@dataclass(frozen=True)
class ColumnScores:
    """Standardised columns. A discrete column has a score for each contrast of its levels.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_scores)
        Mean 0 and variance 1. A missing entry is 0.
    column_indices : ndarray of shape (n_scores,)
        The column that each score belongs to.
    is_discrete_column : ndarray of shape (n_columns,)
    row_weights : ndarray of shape (n_rows,)
    """

    values: np.ndarray
    column_indices: np.ndarray
    is_discrete_column: np.ndarray
    row_weights: np.ndarray

    @classmethod
    def from_dataset(
        cls,
        model_grid: ModelGrid,
        dataset: Dataset,
        rows: np.ndarray,
        weights: np.ndarray,
        use_ranks: bool = False,
    ) -> ColumnScores:
        """Standardise `rows` of `dataset`, and regress out the covariates of the mean.

        Values become normal scores if `use_ranks`, or if the spec has a transformation or a
        discrete family.
        """
        responses = dataset.extract_modeled_values(dataset.frame)[rows]
        design = _build_covariate_design(model_grid, dataset, rows)
        has_transform = any(transform.terms for transform in model_grid.transform)
        if use_ranks or has_transform or model_grid.family[0].discrete_terms:
            responses = _compute_normal_scores(responses)
            design = _compute_normal_scores(design)
        sorted_responses = np.sort(responses, axis=0)
        value_counts = (~np.isnan(responses)).sum(axis=0)
        level_counts = (np.diff(sorted_responses, axis=0) > 0).sum(axis=0) + 1
        is_discrete = level_counts <= _MAX_DISCRETE_LEVELS
        is_discrete &= value_counts >= _MIN_ROWS_PER_LEVEL * level_counts
        is_discrete |= np.array(
            [str(name) in dataset.levels for name in dataset.modeled_column_names]
        )
        is_discrete &= level_counts > 1
        low, high = _compute_clip_bounds(sorted_responses, value_counts)
        del sorted_responses  # limit the peak memory
        blocks = [np.clip(responses, low, high)[:, ~is_discrete]]
        column_indices = [np.flatnonzero(~is_discrete)]
        for column_index in np.flatnonzero(is_discrete):
            blocks.append(_build_level_contrasts(responses[:, column_index], weights))
            column_indices.append(np.full(blocks[-1].shape[1], column_index))
        values = np.hstack(blocks)
        del blocks
        is_observed = ~np.isnan(values)
        values = _standardize_inplace(values, is_observed, weights)
        if design.size:
            residuals = _regress_out_design(values, design, weights)
            values = _standardize_inplace(residuals, is_observed, weights)
        return cls(
            values=values,
            column_indices=np.concatenate(column_indices),
            is_discrete_column=is_discrete,
            row_weights=weights,
        )

    @property
    def n_columns(self) -> int:
        """The number of table columns, which may be less than the number of scores."""
        return len(self.is_discrete_column)

    @cached_property
    def total_weight(self) -> float:
        """The number of rows, or the sum of their weights."""
        return float(self.row_weights.sum())

    @cached_property
    def leading_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The table's leading axes (k, n_rows), and their correlations with the scores.

        Each axis requires `_COLUMNS_PER_AXIS` columns, so that it is not the axis of one view.
        """
        sqrt_weights = np.sqrt(self.row_weights / self.row_weights.mean())[:, None]
        axis_count = min(
            _MAX_AXES, self.n_columns // _COLUMNS_PER_AXIS, len(sqrt_weights) // _ROWS_PER_AXIS
        )
        axes = (
            compute_principal_axes(sqrt_weights * self.values)[0][:, :axis_count] / sqrt_weights
        ).T
        return axes, (axes * self.row_weights) @ self.values / self.total_weight

    def select_columns(self, column_mask: np.ndarray | None, n_removed_axes: int = 0) -> np.ndarray:
        """Return the scores of `column_mask`, rescaled after removing the leading axes."""
        score_mask = slice(None) if column_mask is None else column_mask[self.column_indices]
        if not n_removed_axes:
            return self.values[:, score_mask]
        axes = self.leading_axes[0][:n_removed_axes]
        loadings = self.leading_axes[1][:n_removed_axes, score_mask]
        values = self.values[:, score_mask] - axes.T @ loadings
        values /= np.sqrt(np.maximum(1 - (loadings**2).sum(axis=0), _MIN_RESIDUAL_FRACTION))
        return values

    def remove_leading_axes(self, n_removed_axes: int) -> ColumnScores:
        """Return all scores with the first `n_removed_axes` leading axes removed."""
        return replace(self, values=self.select_columns(None, n_removed_axes))

    def compute_bic_gains(self, membership: np.ndarray) -> np.ndarray:
        """Return the decrease in each column's BIC when every cluster has a separate mean."""
        weighted = membership * self.row_weights / self.total_weight
        r_squared = (1 / (weighted.sum(axis=1) + 1e-12)) @ (weighted @ self.values) ** 2
        return self._compute_bic_reduction(r_squared, len(membership) - 1)

    def compute_regression_gains(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the decrease in each column's BIC from a regression on centred `coordinates`."""
        weighted = coordinates * self.row_weights
        r_squared = (weighted @ self.values) ** 2 / (self.total_weight * weighted @ coordinates)
        return self._compute_bic_reduction(r_squared, n_params=1)

    def compute_selection_gains(self, membership: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's gain under `membership`, and a mask of the selected columns.

        A column may mark just one cluster and be charged for one mean; otherwise each cluster's
        markers would form a separate view. It is selected only if it also gains after adjustment
        for the leading axes that are unrelated to the clusters; otherwise a spurious correlation
        with such an axis would select all the columns of that axis.
        """
        weighted = membership * self.row_weights / self.total_weight
        axes, loadings = self.leading_axes
        proportions = weighted.sum(axis=1) + 1e-12
        score_products = weighted @ self.values
        gains = self._compute_membership_gains(proportions, score_products, np.diag(proportions))

        axis_products = weighted @ axes.T
        axis_r_squared = (1 / proportions) @ axis_products**2
        order = np.argsort(axis_r_squared)
        unrelated_axes = order[np.cumsum(axis_r_squared[order]) < _MAX_UNRELATED_VARIANCE]
        axis_products = axis_products[:, unrelated_axes]
        loadings = loadings[unrelated_axes]
        residual_std = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=0), _MIN_RESIDUAL_FRACTION))
        adjusted_gains = self._compute_membership_gains(
            proportions,
            score_products=(score_products - axis_products @ loadings) / residual_std,
            gram=np.diag(proportions) - axis_products @ axis_products.T,
        )
        return gains, select_columns_by_gain(np.minimum(gains, adjusted_gains))

    def _compute_membership_gains(
        self, proportions: np.ndarray, score_products: np.ndarray, gram: np.ndarray
    ) -> np.ndarray:
        """Return each column's BIC gain from a regression on all memberships, or on the best one.

        `score_products` (G, n_scores) and `gram` (G, G) are the mean products of the memberships
        with the scores and with each other.
        """
        n_components = len(proportions)
        r_squared = (score_products * (np.linalg.inv(gram) @ score_products)).sum(axis=0)
        gains = self._compute_bic_reduction(r_squared, n_params=n_components - 1)
        if n_components == 2:
            return gains
        membership_variances = np.diag(gram) - proportions**2
        marker_r_squared = (score_products**2 / membership_variances[:, None]).max(axis=0)
        marker_gains = self._compute_bic_reduction(marker_r_squared, n_params=1)
        return np.maximum(gains, marker_gains - 2 * np.log(n_components))

    def _compute_bic_reduction(self, r_squared: np.ndarray, n_params: int) -> np.ndarray:
        """Convert each score's `r_squared` to a decrease in BIC, summed by column.

        Twice the log-likelihood rises by −n log(1 − R²). A discrete column takes Pearson's χ²,
        the sum of n R², which stays finite when the clusters are its own levels.
        """
        r_squared = r_squared.clip(0, 1 - _MIN_RESIDUAL_FRACTION)
        deviance_gains = np.where(
            self.is_discrete_column[self.column_indices], r_squared, -np.log1p(-r_squared)
        )
        score_gains = self.total_weight * deviance_gains - n_params * np.log(self.total_weight)
        return np.bincount(self.column_indices, score_gains, self.n_columns)

    def update_membership(self, column_mask: np.ndarray, membership: np.ndarray) -> np.ndarray:
        """Make one EM step on the columns in a mask, taken as independent within each cluster."""
        score_mask = column_mask[self.column_indices]
        values = self.values[:, score_mask]
        cluster_sizes = membership @ self.row_weights + 1e-9
        means = (membership * self.row_weights) @ values / cluster_sizes[:, None]
        r_squared = (cluster_sizes @ means**2 / self.total_weight).clip(
            0, 1 - _MIN_RESIDUAL_FRACTION
        )
        # Damp discrete columns, so that a level unique to one cluster does not dominate.
        damping = np.where(self.is_discrete_column[self.column_indices[score_mask]], 0.5, 1)
        coefficients = means / (1 - damping * r_squared)
        log_joint = coefficients @ values.T - 0.5 * (coefficients * means).sum(
            axis=1, keepdims=True
        )
        log_joint += np.log(cluster_sizes)[:, None]
        return softmax(log_joint, axis=0)

    def compute_cluster_penalty(self, membership: np.ndarray) -> float:
        """Return the BIC cost of a clustering: its proportions and its row assignments."""
        cluster_sizes = membership @ self.row_weights
        negative_entropy = xlogy(membership, membership).sum(axis=0) @ self.row_weights
        label_loglik = xlogy(cluster_sizes, cluster_sizes / self.total_weight).sum()
        proportion_penalty = (len(cluster_sizes) - 1) * np.log(self.total_weight)
        return 2 * (negative_entropy - label_loglik) + proportion_penalty


def compute_selection_penalty(n_selected: int | np.ndarray, n_columns: int) -> np.ndarray:
    """Return 2 log C(n_columns, n_selected), the extended BIC's term (Chen and Chen 2008).

    Without it, the best few of many noise columns would be accepted as a view. It is constant from
    half the columns on, so that selecting one more is never rewarded.
    """
    subset_size = np.minimum(n_selected, n_columns // 2)
    return 2 * (
        gammaln(n_columns + 1) - gammaln(subset_size + 1) - gammaln(n_columns - subset_size + 1)
    )


def select_columns_by_gain(gains: np.ndarray, max_count: int | None = None) -> np.ndarray:
    """Return a mask of the columns that maximise total gain minus the selection penalty."""
    order = np.argsort(-gains)[:max_count]
    cumulative_gains = np.append(0, np.cumsum(gains[order]))
    selected_count = np.argmax(
        cumulative_gains - compute_selection_penalty(np.arange(len(cumulative_gains)), len(gains))
    )
    column_mask = np.zeros(len(gains), bool)
    column_mask[order[:selected_count]] = True
    return column_mask


def _build_covariate_design(
    model_grid: ModelGrid, dataset: Dataset, rows: np.ndarray
) -> np.ndarray:
    """Return the dummy-coded covariates of the mean at `rows`; it may have no columns."""
    mean_names = {
        name
        for statement in model_grid.mean_statements
        for formula in statement.alternatives
        for name in formula.list_names()
    }
    names = [name for name in dataset.required_variables if name in mean_names]
    covariates = dataset.get_row_variables(rows)[names]
    if not covariates.size:
        return np.empty((len(rows), 0))
    return pd.get_dummies(covariates).to_numpy(float)


def _compute_clip_bounds(
    sorted_values: np.ndarray, value_counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's winsorizing bounds. A column has `value_counts` values, then NaN."""
    tail_counts = np.minimum(np.ceil(_TAIL_FRACTION * value_counts), (value_counts - 1) // 4)
    tail_counts = tail_counts.astype(int).clip(0)
    bound_indices = np.stack([tail_counts, value_counts - 1 - tail_counts])
    low, high = np.take_along_axis(sorted_values, bound_indices, axis=0)
    margin = np.where(high > low, _CLIP_MARGIN * (high - low), np.inf)
    return low - margin, high + margin


def _compute_normal_scores(values: np.ndarray) -> np.ndarray:
    """Return the normal quantiles of each column's ranks; NaN stays NaN."""
    table = pd.DataFrame(values)
    return ndtri((table.rank() / (table.count() + 1)).to_numpy(float))


def _build_level_contrasts(column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return uncorrelated contrasts of each level of `column` with all lower levels."""
    levels = np.unique(column[~np.isnan(column)])
    indicators = (column[:, None] == levels).astype(float)
    level_weights = weights @ indicators
    earlier_indicators = np.cumsum(indicators, axis=1)[:, :-1]
    contrasts = (
        indicators[:, 1:] / level_weights[1:] - earlier_indicators / np.cumsum(level_weights)[:-1]
    )
    return np.where(np.isnan(column)[:, None], np.nan, contrasts)


def _standardize_inplace(
    values: np.ndarray, is_observed: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Centre and scale the columns of `values` in place, with 0 where not observed."""
    observed_weights = np.maximum(weights @ is_observed, 1e-9)
    values[~is_observed] = 0
    values -= weights @ values / observed_weights
    values[~is_observed] = 0
    std = np.sqrt(np.einsum("i,ij,ij->j", weights, values, values) / weights.sum())
    values /= np.where(std > 0, std, 1)
    return values


def _regress_out_design(values: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the residuals of a weighted regression of centred `values` on `design`."""
    design = design - np.average(design, axis=0, weights=weights)
    sqrt_weights = np.sqrt(weights)[:, None]
    residuals = values - design @ (np.linalg.pinv(sqrt_weights * design) @ (sqrt_weights * values))
    return np.where(np.abs(residuals) < 1e-9, 0, residuals)  # scaling would amplify rounding
