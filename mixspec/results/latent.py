"""Conditional expectations of the unobserved: missing values, factor scores and random effects.

All derive from the precision residuals Σ⁻¹r of the observations, for wide and long data alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixspec.data.dataset import Dataset
from mixspec.data.model_data import ModelData
from mixspec.data.observation_index import ObservationIndex
from mixspec.engine import IntegratedPass
from mixspec.model.family.base import RowSizeGroups
from mixspec.model.linalg import configure_numerics
from mixspec.model.mixture import MixtureModel
from mixspec.model.mixture_params import MixtureParams
from mixspec.model.operators.conversions import build_solver_operator
from mixspec.model.operators.subjects import CovarianceOperator
from mixspec.results.estimate import Estimate

_MAX_BLOCK_ENTRIES = 4_000_000  # array entries per component in a block of rows
_INTEGRATION_MEMORY_FACTOR = 11


@dataclass(frozen=True)
class ConditionalDistribution:
    """Each component's distribution, conditional on the observations of `row_indices`."""

    estimate: Estimate
    dataset: Dataset
    row_indices: np.ndarray

    @cached_property
    def model_data(self) -> ModelData:
        return self.dataset.build_model_data(self.row_indices)

    @property
    def observation_index(self) -> ObservationIndex:
        return self.model_data.observation_index

    @cached_property
    def model(self) -> MixtureModel:
        """The model, compiled for these rows if it depends on the observations."""
        model = self.estimate.model
        if model.layout.observation_index or model.observation_model.observation_index:
            return self.estimate.compile_for_rows(self.dataset, self.row_indices)
        return model

    @cached_property
    def mixture(self) -> MixtureParams:
        """The mixture, with one mean per observation."""
        return self.model.build_mixture(self.estimate.params).align_means(
            self.observation_index, len(self.dataset.modeled_column_names)
        )

    @cached_property
    def operator(self) -> CovarianceOperator:
        return build_solver_operator(self.mixture.covariance, self.observation_index)

    @cached_property
    def integrated_pass(self) -> IntegratedPass | None:
        """The E-step's integrals, or None if the observations determine their latent values."""
        model = self.model
        return (
            IntegratedPass.from_params(self.model_data, model, self.estimate.params)
            if model.is_integrated
            else None
        )

    @cached_property
    def _precision_residuals_and_skew(self) -> tuple[np.ndarray, np.ndarray | None]:
        if self.integrated_pass is None:
            return self.operator.solve_rows(self.residuals[..., None, :]), None
        precision_residuals, skew_factor = self.integrated_pass.compute_precision_residuals()
        return precision_residuals[..., None, :], skew_factor

    @property
    def precision_residuals(self) -> np.ndarray:
        """Σ⁻¹e, (1, G, 1, N), for the expected normal part e of the residuals."""
        return self._precision_residuals_and_skew[0]

    @property
    def expected_skew_factor(self) -> np.ndarray | None:
        """Each row's expected multiplier of the skewness δ, (1, G, rows); None without skew."""
        return self._precision_residuals_and_skew[1]

    def compute_expected_residuals(
        self, precision_residuals: np.ndarray, skew_factor: np.ndarray | None
    ) -> np.ndarray:
        """Return Σ `precision_residuals` + δ `skew_factor` for each observation, (1, G, N)."""
        normal_residuals = self.operator.multiply_rows(precision_residuals)[..., 0, :]
        if skew_factor is None:
            return normal_residuals
        skewness = self.mixture.family.compute_skewness(
            self.mixture.family_params, self.observation_index.column_indices
        )[0]
        return normal_residuals + skewness * self.observation_index.repeat_by_subject(skew_factor)

    @cached_property
    def residuals(self) -> np.ndarray:
        """The latent values minus each mean, (1, G, N); working residuals where discrete."""
        observation_model = self.model.observation_model
        mixture = self.mixture
        column_indices = self.observation_index.column_indices
        if self.integrated_pass is None:
            latent_values = observation_model.to_latent_scale(
                self.model_data.observed_values, column_indices, mixture.observation_params
            )
            return latent_values - mixture.means
        residuals = self.compute_expected_residuals(
            self.precision_residuals, self.expected_skew_factor
        )
        if observation_model.is_discrete_column is None:
            return residuals
        score, working_weight = self.integrated_pass.observation_derivatives
        # The residual is about the mean, so it includes the random effects.
        return np.where(
            observation_model.is_discrete_column[column_indices],
            residuals - self.precision_residuals[..., 0, :] + score / working_weight,
            residuals,
        )

    @property
    def residual_variances(self) -> np.ndarray:
        """The variance of each of the `residuals`, before scaling by `tail_weights`."""
        skewness_loading = self.mixture.family.compute_skewness_loading(
            self.mixture.family_params, self.observation_index.column_indices
        )
        variances = self.operator.marginal_variances + skewness_loading**2
        if self.integrated_pass is None or self.model.observation_model.is_discrete_column is None:
            return variances
        working_weights = self.integrated_pass.observation_derivatives[1]
        return variances + (1 / working_weights - 1)

    @cached_property
    def distances(self) -> np.ndarray:
        """Each row's squared distance from each component, (G, rows)."""
        if self.integrated_pass is None:
            return self.operator.compute_squared_distances(self.residuals)[0]
        return self.integrated_pass.compute_distances()[0][0]

    @property
    def observation_counts(self) -> np.ndarray:
        """The number of observations in each row's distance."""
        if self.integrated_pass is None:
            return self.observation_index.subject_sizes
        return self.integrated_pass.compute_distances()[1]

    @property
    def tail_weights(self) -> np.ndarray:
        """Each row's expected precision weight under each component's family, (G, rows)."""
        if self.integrated_pass is not None:
            return self.integrated_pass.expected_scales[0]
        mixture = self.mixture
        distances = self.distances[None].copy()
        size_groups = RowSizeGroups.from_counts(self.observation_index.subject_sizes)
        compute_weights = mixture.family.compute_log_density_and_weights(
            distances, np.zeros(1), size_groups, mixture.family_params
        )[1]
        return compute_weights(np.ones(distances.shape))[0][0]


def iter_conditional_blocks(
    estimate: Estimate, dataset: Dataset, rows: np.ndarray
) -> Iterator[ConditionalDistribution]:
    """Yield `rows` in blocks of bounded memory, since each may need a p × p inverse."""
    block_size = _choose_block_size(estimate.model, dataset, len(rows))
    for start in range(0, len(rows), block_size):
        yield ConditionalDistribution(estimate, dataset, rows[start : start + block_size])


def _choose_block_size(model: MixtureModel, dataset: Dataset, row_count: int) -> int:
    """Return the number of rows per block; all of them if the model depends on the observations."""
    if model.layout.observation_index or model.observation_model.observation_index:
        return max(row_count, 1)
    n_columns = len(dataset.modeled_column_names)
    n_factors = model.model_spec.q or 0
    if not np.isnan(dataset.frame.to_numpy()).any():
        entries_per_value = 1 + n_factors
    elif model.structure.is_low_rank:
        entries_per_value = min(n_columns, 16 + n_factors**2)
    else:
        entries_per_value = n_columns
    if model.is_integrated:
        entries_per_value *= _INTEGRATION_MEMORY_FACTOR
    return _MAX_BLOCK_ENTRIES // (n_columns * entries_per_value) + 1


def find_censored_observations(estimate: Estimate, dataset: Dataset) -> np.ndarray:
    """Return the observation ids of the values at or beyond a censoring bound."""
    censored_ids = [np.empty(0, int)]
    if estimate.model.observation_model.censoring_bounds:
        rows = dataset.get_row_indices(dataset.has_observation)
        for block in iter_conditional_blocks(estimate, dataset, rows):
            directions = block.model.observation_model.compute_censoring_direction(
                block.model_data.observed_values, block.observation_index.column_indices
            )[0]
            censored_ids.append(dataset.compute_observation_ids(block.row_indices)[directions != 0])
    return np.concatenate(censored_ids)


def _compute_class_weights(membership: np.ndarray, hard: bool) -> np.ndarray:
    """Return `membership`, or with `hard` the indicator of each row's most probable class."""
    if not hard:
        return membership
    return (membership.argmax(axis=0) == np.arange(len(membership))[:, None]) * 1.0


def _compute_column_means(dataset: Dataset) -> np.ndarray:
    """Return the weighted mean of each column or response: the prediction under noise."""
    model_data = dataset.model_data
    column_indices = model_data.observation_index.column_indices
    weights = model_data.observation_index.repeat_by_subject(model_data.design.row_weights)
    sums = np.bincount(column_indices, weights * model_data.observed_values[0])
    return sums / np.bincount(column_indices, weights)


def iter_completed_blocks(
    estimate: Estimate, dataset: Dataset
) -> Iterator[tuple[ConditionalDistribution, np.ndarray]]:
    """Yield blocks of the incomplete rows, and each component's expected latent values, (G, N).

    A block has every entry of its rows, observed or not. The expectation is μ + Σ a, where a is
    Σ⁻¹r at a row's observations and 0 elsewhere.
    """
    filled_dataset = dataset.fill_missing_values()
    model = estimate.model
    needs_prediction = dataset.is_incomplete_row | (
        model.observation_model.censoring_bounds is not None
    )
    rows = filled_dataset.get_row_indices(filled_dataset.has_observation & needs_prediction)
    for completed in iter_conditional_blocks(estimate, filled_dataset, rows):
        observation_ids = filled_dataset.compute_observation_ids(completed.row_indices)
        has_observation = dataset.has_observation[completed.row_indices]
        precision_residuals = np.zeros((1, model.n_components, 1, len(observation_ids)))
        skew_factor = (
            np.zeros((1, model.n_components, len(has_observation)))
            if model.family.is_skewed
            else None
        )
        if has_observation.any():
            conditional = ConditionalDistribution(
                estimate, dataset, completed.row_indices[has_observation]
            )
            min_id = observation_ids.min()
            positions = np.zeros(observation_ids.max() - min_id + 1, int)
            positions[observation_ids - min_id] = np.arange(len(observation_ids))
            observed_ids = dataset.compute_observation_ids(conditional.row_indices)
            precision_residuals[..., positions[observed_ids - min_id]] = (
                conditional.precision_residuals
            )
            if skew_factor is not None:
                skew_factor[..., has_observation] = conditional.expected_skew_factor
        residuals = completed.compute_expected_residuals(precision_residuals, skew_factor)
        yield completed, (completed.mixture.means + residuals)[0]


def predict_unobserved_values(
    estimate: Estimate, dataset: Dataset, hard: bool, on_latent_scale: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the observation ids of `iter_completed_blocks`, and their posterior expectations.

    The expectations are in the data's units unless `on_latent_scale`. With `hard`, each row uses
    only its most probable class.
    """
    mixture = estimate.mixture
    posterior = (
        estimate.posterior if dataset is estimate.dataset else estimate.compute_posterior(dataset)
    )
    observation_ids = [np.empty(0, int)]
    values = [np.empty(0)]
    with configure_numerics():
        for completed, expected in iter_completed_blocks(estimate, dataset):
            class_weights = completed.observation_index.repeat_by_subject(
                _compute_class_weights(posterior.membership[:, completed.row_indices], hard)
            )
            column_indices = completed.observation_index.column_indices
            if mixture.noise_proportion is not None:
                noise_values = estimate.transform_to_latent(
                    _compute_column_means(estimate.dataset)[None],
                    np.arange(len(dataset.modeled_column_names)),
                )
                expected = np.vstack([expected, noise_values[:, column_indices]])
            observation_ids.append(completed.dataset.compute_observation_ids(completed.row_indices))
            if on_latent_scale:
                predictions = (class_weights * expected).sum(axis=0)
            else:
                predictions = completed.model.observation_model.predict_values(
                    expected, class_weights, column_indices, mixture.observation_params
                )
            values.append(predictions)
    return np.concatenate(observation_ids), np.concatenate(values)


def impute_values(
    estimate: Estimate, dataset: Dataset, hard: bool, on_latent_scale: bool = False
) -> np.ndarray:
    """Return the modelled columns of a grid, with missing and censored values predicted."""
    values = dataset.extract_modeled_values(dataset.frame)
    if on_latent_scale:
        values = estimate.transform_to_latent(values, np.arange(values.shape[1]))
    is_unobserved = np.isnan(values)
    if not on_latent_scale:
        is_unobserved.flat[find_censored_observations(estimate, dataset)] = True
    if not is_unobserved.any():
        return values
    predictions = np.full(values.shape, np.nan)
    observation_ids, expected = predict_unobserved_values(estimate, dataset, hard, on_latent_scale)
    predictions.flat[observation_ids] = expected
    return np.where(is_unobserved, predictions, values)


def compute_row_distances(estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the observed rows, their squared distances (G, rows) and observation counts."""
    dataset = estimate.dataset
    rows = dataset.get_row_indices(dataset.has_observation)
    distances = []
    observation_counts = []
    with configure_numerics():
        for block in iter_conditional_blocks(estimate, dataset, rows):
            distances.append(block.distances)
            observation_counts.append(block.observation_counts)
    return rows, np.concatenate(distances, axis=-1), np.concatenate(observation_counts, axis=-1)


def compute_working_residuals(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals on the scale of the mean, and their precisions, each (G, N)."""
    dataset = estimate.dataset
    residuals = []
    precisions = []
    with configure_numerics():
        for block in iter_conditional_blocks(estimate, dataset, dataset.modeled_row_indices):
            residuals.append(block.residuals[0])
            tail_weights = block.observation_index.repeat_by_subject(block.tail_weights)
            precisions.append(tail_weights / block.residual_variances[0])
    return np.concatenate(residuals, axis=-1), np.concatenate(precisions, axis=-1)


def predict_latent_effects(estimate: Estimate, hard: bool) -> np.ndarray:
    """Return each row's factor scores or random effects, (n, k), given that it is not noise."""
    dataset = estimate.dataset
    model = estimate.model
    block_effects = []
    rows = dataset.get_row_indices(dataset.has_observation)
    with configure_numerics():
        for block in iter_conditional_blocks(estimate, dataset, rows):
            mixture = block.mixture if model.structure.is_subject_specific else estimate.mixture
            block_effects.append(
                model.structure.predict_latent_effects(
                    estimate.params, mixture, block.observation_index, block.precision_residuals
                )[0]
            )
    class_weights = (
        estimate.membership[: model.n_components, rows] + 1e-300 * estimate.mixture.proportions.T
    )
    class_weights = _compute_class_weights(class_weights / class_weights.sum(axis=0), hard)
    effects = np.full((len(dataset.has_observation), block_effects[0].shape[1]), np.nan)
    effects[rows] = (np.concatenate(block_effects, axis=-1) * class_weights[:, None]).sum(axis=0).T
    return effects
