"""Summaries of a fit's residuals, by component and by column or time interval."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixspec.inference.stepwise.shape_ranking import find_time_values
from mixspec.model.linalg import compute_outer_products, configure_numerics
from mixspec.results import latent
from mixspec.results.estimate import Estimate

_TIME_BIN_COUNT = 8  # for irregular times
_MAX_UNBINNED_TIMES = 15  # with no more distinct times, each is a bin
_MAX_COVARIANCE_COLUMNS = 40
_MAX_CONDITIONAL_COLUMNS = 200  # up to this, residuals are also taken given the other columns


@dataclass(frozen=True)
class ResidualSummary:
    """Observed and fitted moments of each component, in b bins: columns, or time intervals.

    Attributes
    ----------
    bin_labels : list of str
    fitted_means, observed_means, observed_std, counts : ndarray of shape (G, b)
        The model's mean, and the members' average, standard deviation and number.
    standardized_bias : ndarray of shape (G, b)
        The average residual in standard deviations: by itself or given a row's other values,
        whichever is larger.
    covariance_columns : ndarray
        The bins that the covariances cover; none without a grid.
    fitted_covariances, observed_covariances : ndarray of shape (G, columns, columns)
        The model's covariances, and those of the members.
    distances, observation_counts, row_weights : ndarray of shape (rows,)
        Each row's squared distance from its likeliest component, its number of values, and its
        weight outside the noise.
    fitted_std : ndarray of shape (G, b)
        What the model expects of `observed_std`.
    bin_times : ndarray
        The median time in each interval; empty if the bins are columns.
    """

    bin_labels: list[str]
    fitted_means: np.ndarray
    observed_means: np.ndarray
    observed_std: np.ndarray
    counts: np.ndarray
    standardized_bias: np.ndarray
    covariance_columns: np.ndarray
    fitted_covariances: np.ndarray
    observed_covariances: np.ndarray
    distances: np.ndarray
    observation_counts: np.ndarray
    row_weights: np.ndarray
    fitted_std: np.ndarray
    bin_times: np.ndarray


def assign_residual_bins(estimate: Estimate) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Return each observation's bin index, the bins' labels, and the intervals' median times."""
    dataset = estimate.dataset
    column_indices = dataset.model_data.observation_index.column_indices
    names = [str(name) for name in dataset.modeled_column_names]
    variable, times = find_time_values(estimate)
    if dataset.is_on_grid or variable not in dataset.required_variables:
        labels = [f"in column {name}" if dataset.is_on_grid else "" for name in names]
        return column_indices, labels, np.empty(0)
    values = dataset.get_observation_variables(dataset.modeled_row_indices)[variable].to_numpy()
    if len(times) <= _MAX_UNBINNED_TIMES:
        edges = times
        preposition = "at"
    else:
        probabilities = np.arange(_TIME_BIN_COUNT) / _TIME_BIN_COUNT
        edges = np.unique(np.quantile(values, probabilities, method="lower"))
        preposition = "near"
    interval_indices = np.searchsorted(edges, values, side="right") - 1
    medians = pd.Series(values).groupby(interval_indices).median()
    prefixes = [f"in {name} " if len(names) > 1 else "" for name in names]
    labels = [
        f"{prefix}{preposition} {variable} {time:.4g}" for prefix in prefixes for time in medians
    ]
    return column_indices * len(edges) + interval_indices, labels, medians.to_numpy(float)


class _ResidualArrays(NamedTuple):
    """Results for every component. The last axis is rows for the first two, else observations."""

    distances: np.ndarray
    tail_weights: np.ndarray
    means: np.ndarray
    residuals: np.ndarray
    conditional_residuals: np.ndarray
    variances: np.ndarray


def _collect_residual_arrays(estimate: Estimate, bin_count: int) -> _ResidualArrays:
    """Return the residuals; the conditional ones are the plain ones if those would be costly."""
    dataset = estimate.dataset
    can_condition = estimate.model.structure.is_subject_specific or not (
        dataset.model_data.has_missing or bin_count > _MAX_CONDITIONAL_COLUMNS
    )
    results = []
    with configure_numerics():
        for block in latent.iter_conditional_blocks(estimate, dataset, dataset.modeled_row_indices):
            conditional_residuals = (
                block.precision_residuals[..., 0, :] if can_condition else block.residuals
            )
            results.append(
                _ResidualArrays(
                    distances=block.distances,
                    tail_weights=block.tail_weights,
                    means=block.mixture.means,
                    residuals=block.residuals,
                    conditional_residuals=conditional_residuals,
                    variances=block.residual_variances,
                )
            )
    return _ResidualArrays(
        *(np.concatenate(arrays, axis=-1) for arrays in zip(*results, strict=True))
    )


def _select_covariance_columns(estimate: Estimate) -> np.ndarray:
    """Return the indices of evenly spaced continuous columns; none without a shared grid."""
    model = estimate.model
    if (
        not estimate.dataset.is_on_grid
        or model.structure.is_subject_specific
        or model.observation_model.is_all_discrete
    ):
        return np.empty(0, int)
    columns = np.arange(len(estimate.dataset.modeled_column_names))
    is_discrete = model.observation_model.is_discrete_column
    if is_discrete is not None:
        columns = columns[~is_discrete]
    positions = np.linspace(0, len(columns) - 1, _MAX_COVARIANCE_COLUMNS).round().astype(int)
    return columns[np.unique(positions)]


def _compute_fitted_covariances(estimate: Estimate, columns: np.ndarray) -> np.ndarray:
    """Return the model's scale matrices (G, k, k) for k `columns`, with the skewness term."""
    model = estimate.model
    mixture = estimate.mixture
    n_columns = len(estimate.dataset.modeled_column_names)
    unit_vectors = (columns[:, None] == np.arange(n_columns))[None, None].astype(float)
    skewness = np.zeros((1, model.n_components, len(columns)))
    skewness += model.family.compute_skewness_loading(mixture.family_params, columns)
    covariances = mixture.covariance.multiply_rows(unit_vectors)[0][..., columns]
    return covariances + compute_outer_products(skewness[0])


def summarize_residuals(estimate: Estimate) -> ResidualSummary:
    """Summarise the residuals, with rows weighted by their membership and tail weight."""
    n_components = estimate.model.n_components
    model_data = estimate.dataset.model_data
    observation_index = model_data.observation_index
    row_indices = estimate.dataset.modeled_row_indices
    bin_indices, bin_labels, bin_times = assign_residual_bins(estimate)
    arrays = _collect_residual_arrays(estimate, len(bin_labels))
    member_weights = (
        estimate.membership[:n_components, row_indices] * estimate.row_weights[row_indices]
    )
    robust_weights = member_weights * arrays.tail_weights
    observation_weights = observation_index.repeat_by_subject(robust_weights)

    def sum_in_bins(values: np.ndarray) -> np.ndarray:
        weighted_values = np.reshape(values, observation_weights.shape) * observation_weights
        return np.array([np.bincount(bin_indices, row, len(bin_labels)) for row in weighted_values])

    counts = sum_in_bins(np.ones(observation_weights.shape)) + 1e-300

    def compute_mean_and_std(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = sum_in_bins(values) / counts
        centred = np.reshape(values, observation_weights.shape) - mean[:, bin_indices]
        return mean, np.sqrt(sum_in_bins(centred**2) / counts) + 1e-150

    fitted_means = sum_in_bins(arrays.means) / counts
    bias, observed_std = compute_mean_and_std(arrays.residuals)
    conditional_bias, conditional_std = compute_mean_and_std(arrays.conditional_residuals)
    standardized_bias = np.maximum(
        np.abs(bias) / observed_std, np.abs(conditional_bias / conditional_std)
    )

    columns = _select_covariance_columns(estimate)
    fitted_covariances = np.empty((n_components, 0, 0))
    observed_covariances = fitted_covariances
    if len(columns):
        is_observed = ~model_data.missing_mask[:, columns]
        is_selected = np.isin(observation_index.column_indices, columns)
        grid = np.zeros((n_components, len(row_indices), len(columns)))
        grid[:, is_observed] = (arrays.residuals[0] - bias[:, bin_indices])[:, is_selected]
        pair_weights = (is_observed.T * member_weights[:, None]) @ is_observed + 1e-300
        observed_covariances = (grid.mT * robust_weights[:, None]) @ grid / pair_weights
        fitted_covariances = _compute_fitted_covariances(estimate, columns)

    # The tail weights apply to the residuals but not to Σ, so they are divided out here.
    inverse_tail_weights = observation_index.repeat_by_subject(
        member_weights / np.maximum(robust_weights, 1e-300)
    )
    return ResidualSummary(
        bin_labels=bin_labels,
        fitted_means=fitted_means,
        observed_means=fitted_means + bias,
        observed_std=observed_std,
        counts=counts,
        standardized_bias=standardized_bias,
        covariance_columns=columns,
        fitted_covariances=fitted_covariances,
        observed_covariances=observed_covariances,
        distances=arrays.distances[member_weights.argmax(axis=0), np.arange(len(row_indices))],
        observation_counts=observation_index.subject_sizes,
        row_weights=member_weights.sum(axis=0),
        fitted_std=np.sqrt(sum_in_bins(arrays.variances[0] * inverse_tail_weights) / counts),
        bin_times=bin_times,
    )
