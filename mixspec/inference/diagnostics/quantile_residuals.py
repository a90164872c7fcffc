"""Randomised quantile residuals of discrete cells (Dunn and Smyth, 1996).

Each row's component and effects are drawn from their posterior. Under the model, the residuals
given those are then independent and standard normal, whatever the family is.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from mixspec.data.observation_index import ObservationIndex
from mixspec.data.sampling import SamplingDesign
from mixspec.model.linalg import configure_numerics
from mixspec.model.observation.discrete import DiscreteFamily
from mixspec.results.estimate import Estimate
from mixspec.results.latent import ConditionalDistribution

_MAX_OBSERVATIONS = 60_000  # unless `_MIN_ROWS` rows have more
_MIN_ROWS = 100
_MAX_COMPARED_COLUMNS = 40
_MAX_COMPARED_LEVELS = 10
_MAX_RETESTED_PAIRS = 100  # the most significant pairs, which are tested again by groups
_EPSILON = 1e-12


class CorrelatedPair(NamedTuple):
    """The two columns or answers whose residuals go together the most clearly."""

    names: tuple[str, str]
    correlation: float
    p_value: float  # allowing for the number of pairs


@dataclass(frozen=True)
class QuantileResiduals:
    """The residuals of a systematic sample of rows, in which a row with a frequency may repeat.

    Apart from `row_indices`, each array has one entry per observation.

    Attributes
    ----------
    row_indices : ndarray
        The rows' positions among the modelled rows.
    design : SamplingDesign
        The sampling weights and the units of the sampled rows.
    sampled_components : ndarray
        The component that was drawn for the row, from 0.
    residuals : ndarray
        NaN for a continuous observation, and in a row that was drawn as noise.
    expected_residuals : ndarray
        The residual's expectation given the observed value; 0 where there is no residual.
    zero_probabilities : ndarray
        The probability of a count of 0.
    category_residuals : dict
        By index of a categorical column: its most frequent levels, and for each observation and
        level, the indicator less its probability.
    """

    estimate: Estimate
    row_indices: np.ndarray
    design: SamplingDesign
    observation_index: ObservationIndex
    values: np.ndarray
    sampled_components: np.ndarray
    residuals: np.ndarray
    expected_residuals: np.ndarray
    zero_probabilities: np.ndarray
    category_residuals: dict[int, tuple[list, np.ndarray]]

    def mask_observations(self, family: DiscreteFamily) -> np.ndarray:
        """Return a mask of the observations that belong to `family` and have a residual."""
        return family.column_mask[self.observation_index.column_indices] & np.isfinite(
            self.residuals
        )

    @cached_property
    def observation_weights(self) -> np.ndarray:
        """The sampling weight of each observation's row."""
        return self.observation_index.repeat_by_subject(self.design.row_weights)

    def compute_weighted_mean(self, values: np.ndarray, observation_mask: np.ndarray) -> float:
        """Return the weighted mean of the `values` of the observations in `observation_mask`."""
        return np.average(
            values[observation_mask], weights=self.observation_weights[observation_mask]
        )

    def compute_total_variances(self, row_values: np.ndarray) -> np.ndarray:
        """Return the variances (k,) of the weighted sums of `row_values` (rows, k), of mean 0.

        With groups, a variance is at least that of independent rows.
        """
        weighted_values = row_values * self.design.row_weights[:, None]
        variances = (weighted_values**2).sum(axis=0)
        survey = self.design.survey
        if survey is None or not survey.has_groups:
            return variances
        unit_totals = survey.center_within_strata(survey.sum_by_unit(weighted_values))
        return np.maximum(variances, survey.replicate_factors @ unit_totals**2)

    def compute_bin_means(
        self, bin_indices: np.ndarray, selected_bins: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean residual in each of `selected_bins`, and its standard error.

        `bin_indices` has the bin of each observation.
        """
        means = np.empty(len(selected_bins))
        std_errors = np.empty(len(selected_bins))
        for index, bin_index in enumerate(selected_bins):
            is_in_bin = bin_indices == bin_index
            weights = self.observation_weights[is_in_bin]
            means[index] = self.compute_weighted_mean(self.residuals, is_in_bin)
            variance = weights @ weights  # the residuals are standard normal
            if self.design.survey is not None:
                deviations = np.where(is_in_bin, self.residuals - means[index], 0.0)
                row_totals = self.observation_index.sum_by_subject(deviations)
                variance = max(variance, self.compute_total_variances(row_totals[:, None])[0])
            std_errors[index] = np.sqrt(variance) / weights.sum()
        return means, std_errors

    @cached_property
    def compared_columns(self) -> np.ndarray:
        """The columns whose pairs are compared; none without a grid."""
        column_indices = np.unique(
            self.observation_index.column_indices[np.isfinite(self.residuals)]
        )
        stride = max(math.ceil(len(column_indices) / _MAX_COMPARED_COLUMNS), 1)
        column_indices = column_indices[::stride]
        if self.estimate.dataset.is_on_grid and len(column_indices) > 1:
            return column_indices
        return column_indices[:0]

    def _build_score_matrix(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """Return the names, source columns and values (rows, k) of the scores to correlate.

        A categorical column has one score per level; any other has its expected residual.
        """
        names = []
        source_columns = []
        blocks = []
        for column_index in self.compared_columns:
            is_in_column = self.observation_index.column_indices == column_index
            name = str(self.estimate.dataset.modeled_column_names[column_index])
            if column_index in self.category_residuals:
                levels, values = self.category_residuals[column_index]
                score_names = [f"{name} = {level}" for level in levels]
            else:
                values = self.expected_residuals[is_in_column, None]
                score_names = [f"column {name}"]
            block = np.zeros((len(self.row_indices), len(score_names)))
            block[self.observation_index.subject_indices[is_in_column]] = values
            blocks.append(block)
            names += score_names
            source_columns += [column_index] * len(score_names)
        return names, np.array(source_columns), np.hstack(blocks)

    @cached_property
    def pairwise_correlations(self) -> tuple[np.ndarray, CorrelatedPair]:
        """The largest correlation of each two `compared_columns`, and the most significant pair."""
        names, source_columns, scores = self._build_score_matrix()
        weights = self.design.row_weights
        products = (scores.T * weights) @ scores
        squares = scores**2
        is_observed = (scores != 0).astype(float)
        sums_of_squares = (squares.T * weights) @ is_observed  # over the rows that have both cells
        is_cross_column = source_columns[:, None] != source_columns
        correlations = (
            is_cross_column * products / np.sqrt(sums_of_squares * sums_of_squares.T + _EPSILON)
        )
        # Products of rare answers are far from normal, so the larger of two variances is taken.
        pair_weights = (is_observed.T * weights) @ is_observed
        mean_squares = sums_of_squares / (pair_weights + _EPSILON)
        variances = np.maximum(
            (squares.T * weights**2) @ squares,
            mean_squares * mean_squares.T * ((is_observed.T * weights**2) @ is_observed),
        )
        z_scores = is_cross_column * np.abs(products) / np.sqrt(variances + _EPSILON)
        if self.design.survey is not None:
            z_scores = self._retest_by_groups(scores, products, z_scores)
        # Report the strongest correlation among those that are nearly the most significant.
        strengths = np.abs(correlations) * (z_scores >= 0.8 * z_scores.max())
        first, second = np.unravel_index(strengths.argmax(), z_scores.shape)
        pair_count = is_cross_column.sum() / 2
        p_value = pair_count * self.design.compute_wald_p_value(z_scores[first, second] ** 2, 1)
        positions = np.searchsorted(self.compared_columns, source_columns)
        max_correlations = np.zeros((len(self.compared_columns),) * 2)
        np.maximum.at(max_correlations, (positions[:, None], positions), np.abs(correlations))
        return max_correlations, CorrelatedPair(
            (names[first], names[second]), correlations[first, second], min(p_value, 1.0)
        )

    def _retest_by_groups(
        self, scores: np.ndarray, products: np.ndarray, z_scores: np.ndarray
    ) -> np.ndarray:
        """Return the largest `z_scores` (k, k) under the sampling design, and 0 for the others."""
        largest_indices = np.argsort(-np.triu(z_scores), axis=None)[:_MAX_RETESTED_PAIRS]
        first, second = np.unravel_index(largest_indices, z_scores.shape)
        variances = self.compute_total_variances(scores[:, first] * scores[:, second])
        design_z_scores = np.abs(products[first, second]) / np.sqrt(variances + _EPSILON)
        retested = np.zeros_like(z_scores)
        retested[first, second] = np.minimum(z_scores[first, second], design_z_scores)
        return retested

    def compute_within_row_correlation(self) -> tuple[float, float]:
        """Return the average correlation of two scores of one row, and its z."""
        scores = self.expected_residuals
        sum_by_subject = self.observation_index.sum_by_subject
        score_counts = sum_by_subject(1.0 * (scores != 0))
        cross_products = sum_by_subject(scores) ** 2 - sum_by_subject(scores**2)
        weights = self.design.row_weights
        pair_weight = weights @ (score_counts * (score_counts - 1))
        mean_square = self.observation_weights @ scores**2 / (weights @ score_counts + _EPSILON)
        total = weights @ cross_products
        (variance,) = self.compute_total_variances(cross_products[:, None])
        correlation = total / (pair_weight * mean_square + _EPSILON)
        return correlation, total / np.sqrt(variance + _EPSILON)


def _draw_categories(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one category for each of n items, from `probabilities` (..., categories, n)."""
    cumulative = probabilities.cumsum(axis=-2)
    return (rng.random(probabilities.shape[-1]) * cumulative[..., -1:, :] > cumulative).sum(axis=-2)


def _draw_linear_predictors(
    conditional: ConditionalDistribution, rng: np.random.Generator
) -> np.ndarray:
    """Return each component's predictors (G, N), with effects drawn from the quadrature's nodes."""
    means = conditional.mixture.means[0]
    if not conditional.model.has_glmm_effects:
        return means
    assert conditional.integrated_pass is not None
    integrator = conditional.integrated_pass.integrator
    node_indices = _draw_categories(integrator.node_weights[0, 0], rng)
    nodes = integrator.nodes[conditional.observation_index.repeat_by_subject(node_indices)]
    return (
        means
        + integrator.shift_at_mode[0, 0]
        + np.einsum("gnr,grn->gn", nodes, integrator.shift_per_node_axis[0, 0])
    )


def _sample_rows_systematically(estimate: Estimate) -> tuple[np.ndarray, SamplingDesign]:
    """Return indices among the modelled rows, and the design of that sample.

    Frequencies become repeated rows; sampling weights stay in the design.
    """
    model_data = estimate.dataset.model_data
    design = model_data.design
    frequencies = design.row_weights
    if design.has_sampling_weights:
        frequencies = np.ones(design.n_rows)
    max_rows = max(_MAX_OBSERVATIONS / model_data.observation_index.subject_sizes.mean(), _MIN_ROWS)
    row_count = max(round(min(frequencies.sum(), max_rows)), 1)
    targets = (np.arange(row_count) + 0.5) * frequencies.sum() / row_count
    row_indices = np.searchsorted(frequencies.cumsum(), targets)
    copy_design = replace(design, weights=design.row_weights / frequencies)
    return row_indices, copy_design.select_rows(row_indices)


def _compute_category_residuals(
    family: DiscreteFamily,
    column_indices: np.ndarray,
    values: np.ndarray,
    level_probabilities: np.ndarray,
    is_noise: np.ndarray,
) -> dict[int, tuple[list, np.ndarray]]:
    """Return the `category_residuals` of `family`. Each array has one row per observation."""
    variables = family.response_variables
    results = {}
    for column_index in np.unique(column_indices):
        variable_index = variables.variable_indices[column_index]
        is_in_column = column_indices == column_index
        levels_by_frequency = np.argsort(-variables.value_weights[variable_index])
        level_indices = np.sort(levels_by_frequency[:_MAX_COMPARED_LEVELS])
        if len(level_indices) == 2:  # the two residuals are redundant
            level_indices = level_indices[-1:]
        level_values = variables.unique_values[variable_index][level_indices]
        indicators = values[is_in_column, None] == level_values
        residuals = indicators - level_probabilities[is_in_column][:, level_indices]
        levels = [variables.get_levels(variable_index)[index] for index in level_indices]
        results[int(column_index)] = (levels, residuals * ~is_noise[is_in_column, None])
    return results


def _compute_normal_quantiles(probabilities: np.ndarray) -> np.ndarray:
    return scipy.special.ndtri(probabilities.clip(_EPSILON, 1 - _EPSILON))


def _compute_expected_residuals(lower_cdf: np.ndarray, upper_cdf: np.ndarray) -> np.ndarray:
    """Return the mean of a standard normal truncated to each CDF interval; 0 where that is NaN."""
    bounds = np.array([_compute_normal_quantiles(lower_cdf), _compute_normal_quantiles(upper_cdf)])
    densities = np.exp(-0.5 * np.square(bounds)) / np.sqrt(2 * np.pi)
    means = (densities[0] - densities[1]) / (upper_cdf - lower_cdf + _EPSILON)
    return np.nan_to_num(means.clip(bounds[0], bounds[1]))


def compute_quantile_residuals(estimate: Estimate) -> QuantileResiduals:
    """Return the residuals of the discrete observations. The random draws have a fixed seed."""
    dataset = estimate.dataset
    n_components = estimate.model.n_components
    rng = np.random.default_rng(0)
    row_indices, design = _sample_rows_systematically(estimate)
    conditional = ConditionalDistribution(
        estimate, dataset, dataset.modeled_row_indices[row_indices]
    )
    observation_index = conditional.observation_index
    values = conditional.model_data.observed_values
    row_classes = _draw_categories(estimate.membership[:, conditional.row_indices], rng)
    classes = observation_index.repeat_by_subject(row_classes)
    is_noise = classes == n_components
    components = classes.clip(max=n_components - 1)
    category_residuals: dict[int, tuple[list, np.ndarray]] = {}
    lower_cdf = np.full(len(observation_index), np.nan)
    upper_cdf = np.full(len(observation_index), np.nan)
    zero_probabilities = np.full(len(observation_index), np.nan)
    with configure_numerics():
        all_predictors = _draw_linear_predictors(conditional, rng)
        params = conditional.mixture.observation_params
        observation_model = conditional.model.observation_model
        for family, observations in observation_model.iter_discrete_observations(
            values, observation_index.column_indices
        ):
            indices = observations.observation_indices
            predictors = all_predictors[:, indices]
            selection = (components[indices], np.arange(len(indices)))
            lower_bounds, upper_bounds = family.compute_cdf_bounds(observations, predictors, params)
            lower_cdf[indices] = lower_bounds[selection]
            upper_cdf[indices] = upper_bounds[selection]
            if not family.has_levels:
                zero_counts = replace(observations, values=0 * observations.values)
                _, zero_cdf = family.compute_cdf_bounds(zero_counts, predictors, params)
                zero_probabilities[indices] = zero_cdf[selection]
            if not family.uses_linear_predictor:
                probabilities = family.compute_level_probabilities(
                    observations, predictors[None, :, None], params
                )
                category_residuals |= _compute_category_residuals(
                    family,
                    column_indices=observations.column_indices,
                    values=values[0, indices],
                    level_probabilities=probabilities[0, :, 0][selection],
                    is_noise=is_noise[indices],
                )
        lower_cdf[is_noise] = np.nan
        uniforms = lower_cdf + rng.random(len(lower_cdf)) * (upper_cdf - lower_cdf)
        residuals = _compute_normal_quantiles(uniforms)
        expected_residuals = _compute_expected_residuals(lower_cdf, upper_cdf)
    return QuantileResiduals(
        estimate=estimate,
        row_indices=row_indices,
        design=design,
        observation_index=observation_index,
        values=values[0],
        sampled_components=components,
        residuals=residuals,
        expected_residuals=expected_residuals,
        zero_probabilities=zero_probabilities,
        category_residuals=category_residuals,
    )
