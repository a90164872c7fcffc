"""The link between the latent normal values and the observed values.

A continuous observation is its latent value after a transformation, and may be censored. A discrete
observation is drawn given its latent value, which is then a linear predictor.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixspec.data.model_data import ColumnScaling, ModelData
from mixspec.data.observation_index import ObservationIndex
from mixspec.errors import format_list
from mixspec.model.blocks import Params
from mixspec.model.observation.censoring import CensoringBounds
from mixspec.model.observation.discrete import DiscreteFamily, DiscreteObservations
from mixspec.model.observation.transforms import Transform
from mixspec.model.submodel import Submodel

if TYPE_CHECKING:
    from mixspec.model.mixture_params import MixtureParams

# A mean that is this many standard deviations beyond a censoring bound is unidentified.
_MAX_STDS_BEYOND_BOUND = 2.7
_MAX_UNIDENTIFIED_FRACTION = 0.9  # of the observations, where the mean differs by observation
_NOISE_MARGIN = 0.1  # how far noise extends past a censoring bound, relative to the column's range
_CHUNK_SIZE = 500_000  # observations


@dataclass(frozen=True, eq=False)
class ObservationModel:
    """The transformation, censoring and discrete families that link latent to observed values.

    Methods take `values` (batch, N) of N observations, whose columns are `column_indices` (N,).

    Attributes
    ----------
    key : tuple
        Equal for equivalent observation models; empty if every observation is its latent value.
    observation_index : ObservationIndex or None
        The observations that it was built for, if it stores bounds or attributes for each.
    """

    key: tuple = ()
    transform: Transform = field(default_factory=Transform)
    censoring_bounds: CensoringBounds | None = None
    discrete_families: tuple[DiscreteFamily, ...] = ()
    observation_index: ObservationIndex | None = None

    @property
    def submodels(self) -> list[Submodel]:
        if self.transform.n_params:
            return [self.transform, *self.discrete_families]
        return list(self.discrete_families)

    @property
    def is_fixed(self) -> bool:
        """Whether every observation determines its latent value, whatever the parameters."""
        return not self.submodels and self.censoring_bounds is None

    @property
    def is_discrete_column(self) -> np.ndarray | None:
        """A mask of the discrete columns, or None if there are none."""
        if not self.discrete_families:
            return None
        return np.any([family.column_mask for family in self.discrete_families], axis=0)

    @property
    def is_all_discrete(self) -> bool:
        """Whether no column is continuous."""
        return self.is_discrete_column is not None and bool(self.is_discrete_column.all())

    def mask_nominal_columns(self, n_columns: int) -> np.ndarray:
        """Return a mask of the columns with unordered categories, on which no mean acts."""
        is_nominal = np.zeros(n_columns, bool)
        for family in self.discrete_families:
            if not family.uses_linear_predictor:
                is_nominal |= family.column_mask
        return is_nominal

    @property
    def base_measure_key(self) -> tuple:
        """Identifies the base measure, which two likelihoods must share to be comparable."""
        bounds_key: tuple = ()
        if self.censoring_bounds is not None:
            bounds_key = tuple(self.censoring_bounds.get_bounds(slice(None)).ravel().tolist())
        discrete_key = () if self.is_discrete_column is None else tuple(self.is_discrete_column)
        return bounds_key, discrete_key

    @property
    def notes(self) -> list[str]:
        """Notes that state the scale of the estimates."""
        notes = []
        link_descriptions = [
            f"{family.link_description} ({family.setting.name})"
            for family in self.discrete_families
            if family.link_description
        ]
        if link_descriptions:
            notes.append(f"Means and coefficients give the {' or the '.join(link_descriptions)}.")
        latent_label = self.format_latent_label("y")
        if latent_label != "y":
            notes.append(
                f"Means, coefficients and tests are on the scale of {latent_label}. "
                "The likelihood is that of y."
            )
        return notes

    def format_latent_label(self, column_name: str) -> str:
        """Return the label of a continuous column on the latent scale."""
        return self.transform.label_template.format(column_name)

    def format_latent_labels(self, column_names: Any) -> Any:
        """Return the labels of all columns on the latent scale."""
        if self.format_latent_label("y") == "y":
            return column_names
        is_discrete_column = self.is_discrete_column
        if is_discrete_column is None:
            is_discrete_column = np.zeros(len(column_names), bool)
        labels = [
            name if is_discrete else self.format_latent_label(name)
            for name, is_discrete in zip(column_names, is_discrete_column, strict=True)
        ]
        return pd.Index(labels)

    def get_param_values(self, params: Params, batch_size: int) -> Params:
        """Return the parameters of the transformation and of the discrete families."""
        values = {block.name: params[block.name] for block in self.transform.blocks}
        for family in self.discrete_families:
            values |= family.get_param_values(params, batch_size)
        return values

    def select_rows(self, row_indices: np.ndarray) -> ObservationModel:
        """Return the observation model restricted to `row_indices`."""
        if self.observation_index is None:
            return self
        subset_index, observation_indices = self.observation_index.select_subjects(row_indices)
        families = tuple(
            family.select_observations(observation_indices) for family in self.discrete_families
        )
        bounds = self.censoring_bounds
        if bounds is not None:
            bounds = bounds.select_observations(observation_indices)
        return replace(
            self,
            censoring_bounds=bounds,
            discrete_families=families,
            observation_index=subset_index,
        )

    def contains_model(self, other: ObservationModel, include_limits: bool) -> bool:
        """Return whether `other` is a special case; with `include_limits`, also a limiting one."""
        if self.base_measure_key != other.base_measure_key:
            return False
        if not self.transform.contains_transform(other.transform):
            return False
        return all(
            family.contains_family(other_family, include_limits)
            for family in self.discrete_families
            for other_family in other.discrete_families
            if (family.column_mask & other_family.column_mask).any()
        )

    def iter_discrete_observations(
        self, values: np.ndarray, column_indices: np.ndarray
    ) -> Iterator[tuple[DiscreteFamily, DiscreteObservations]]:
        """Yield each discrete family that has observations among `values`, with those."""
        for family in self.discrete_families:
            observations = family.extract_observations(values, column_indices)
            if len(observations.observation_indices):
                yield family, observations

    def list_independent_families(self, has_glmm_effects: bool) -> list[DiscreteFamily]:
        """Return the discrete families whose observations are independent given the component."""
        return [
            family
            for family in self.discrete_families
            if not (has_glmm_effects and family.uses_linear_predictor)
        ]

    def iter_linked_observations(
        self, values: np.ndarray, column_indices: np.ndarray
    ) -> Iterator[tuple[DiscreteFamily, DiscreteObservations]]:
        """Yield each discrete family on which effects or factors act, with its observations."""
        for family, observations in self.iter_discrete_observations(values, column_indices):
            if family.uses_linear_predictor:
                yield family, observations

    def compute_log_jacobian(
        self,
        values: np.ndarray,
        observation_index: ObservationIndex,
        is_exact: np.ndarray,
        params: Params,
    ) -> np.ndarray | float:
        """Return each row's sum of log h'(y) over its exact observations, (batch, 1, n_rows)."""
        if not self.transform.setting.terms:
            return 0.0
        log_derivatives = self.transform.compute_log_jacobian(
            values, observation_index.column_indices, params
        )
        return observation_index.sum_by_subject(np.where(is_exact, log_derivatives, 0))[:, None]

    def has_estimated_transform(self) -> bool:
        """Return whether the transformation has parameters."""
        return bool(self.transform.n_params)

    def split_into_chunks(self, n_observations: int) -> list[slice]:
        """Return slices that bound memory use; a single one if data are stored by observation."""
        chunk_size = _CHUNK_SIZE if self.observation_index is None else max(n_observations, 1)
        return [slice(start, start + chunk_size) for start in range(0, n_observations, chunk_size)]

    def _clip_to_bounds(self, values: np.ndarray, column_indices: np.ndarray) -> np.ndarray:
        if self.censoring_bounds is None:
            return values
        lower_bounds, upper_bounds = self.censoring_bounds.get_bounds(column_indices)
        return np.clip(values, lower_bounds, upper_bounds)

    def prepare_continuous_values(
        self, values: np.ndarray, column_indices: np.ndarray
    ) -> np.ndarray:
        """Return the transformation's input: clipped to the bounds, and 1 in discrete columns."""
        values = self._clip_to_bounds(values, column_indices)
        if self.is_discrete_column is None:
            return values
        return np.where(self.is_discrete_column[column_indices], 1.0, values)

    def compute_censoring_direction(
        self, values: np.ndarray, column_indices: np.ndarray
    ) -> np.ndarray:
        """Return −1 for a left-censored value, 1 for a right-censored one, and 0 for any other."""
        if self.censoring_bounds is None:
            return np.zeros((1, len(column_indices)))
        return self.censoring_bounds.compute_censoring_direction(values, column_indices)

    def to_latent_scale(
        self, values: np.ndarray, column_indices: np.ndarray, params: Params
    ) -> np.ndarray:
        """Return the latent values of observed `values`; approximate for discrete ones."""
        continuous_values = self.prepare_continuous_values(values, column_indices)
        latent_values = self.transform.transform_values(continuous_values, column_indices, params)
        for family, observations in self.iter_discrete_observations(values, column_indices):
            predictors = family.estimate_linear_predictor(observations)
            predictors = np.where(np.isnan(observations.values), np.nan, predictors)
            latent_values[:, observations.observation_indices] = predictors[:, 0, 0]
        return latent_values

    def restrict_to_columns(self) -> ObservationModel:
        """Return the model without its per-observation data, for use on other observations."""
        bounds = self.censoring_bounds
        if bounds is not None:
            bounds = CensoringBounds(bounds.column_bounds)
        families = tuple(
            family for family in self.discrete_families if not family.has_observation_attributes()
        )
        return replace(
            self, censoring_bounds=bounds, discrete_families=families, observation_index=None
        )

    def to_response_scale(
        self, latent_values: np.ndarray, column_indices: np.ndarray, params: Params
    ) -> np.ndarray:
        """Map `latent_values` (G, N) to the response's median, or its mean if discrete."""
        values = np.array(self.transform.invert_values(latent_values, column_indices, params))
        if self.censoring_bounds is not None:
            lower_bounds, upper_bounds = self.censoring_bounds.column_bounds[:, column_indices]
            values = values.clip(lower_bounds, upper_bounds)
        for family, observations in self.iter_discrete_observations(latent_values, column_indices):
            if family.uses_linear_predictor or not family.has_observation_attributes():
                indices = observations.observation_indices
                values[:, indices] = family.compute_response_mean(
                    observations, latent_values[:, indices], params
                )
        return values

    def predict_values(
        self,
        latent_values: np.ndarray,
        responsibilities: np.ndarray,
        column_indices: np.ndarray,
        params: Params,
    ) -> np.ndarray:
        """Predict uncensored values (N,) from each class's `latent_values`, (classes, N)."""
        class_values = self.transform.invert_values(latent_values, column_indices, params)
        values = (responsibilities * class_values).sum(axis=0)
        for family, observations in self.iter_discrete_observations(latent_values, column_indices):
            indices = observations.observation_indices
            # The noise class, which comes last, predicts no discrete value.
            n_components = family.layout.n_components
            weights = responsibilities[:n_components, indices] + 1e-300
            values[indices] = family.predict_values(
                observations,
                latent_values[:n_components, indices],
                weights / weights.sum(0),
                params,
            )
        return values

    def draw_observations(
        self,
        latent_values: np.ndarray,
        column_indices: np.ndarray,
        component_indices: np.ndarray,
        params: Params,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw observed values, given their `latent_values` and `component_indices` from 0."""
        invertible_values = self.transform.map_into_range(latent_values, column_indices, params)
        values = self.transform.invert_values(invertible_values, column_indices, params)
        values = np.array(self._clip_to_bounds(values, column_indices))
        for family, observations in self.iter_discrete_observations(latent_values, column_indices):
            indices = observations.observation_indices
            values[:, indices] = family.draw_observations(
                observations,
                latent_values[:, indices],
                component_indices[:, indices].clip(0),
                params,
                rng,
            )
        return values

    def _compute_noise_support(self, noise_bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the noise's support before censoring, (..., 2, p), and its margins past bounds."""
        if self.censoring_bounds is None:
            return noise_bounds, 0 * noise_bounds[..., 0, :]
        lower_bounds, upper_bounds = self.censoring_bounds.column_bounds
        low, high = np.moveaxis(noise_bounds.clip(lower_bounds, upper_bounds), -2, 0)
        margins = _NOISE_MARGIN * (high - low) + 1e-300
        low = low - margins * np.isfinite(lower_bounds)
        high = high + margins * np.isfinite(upper_bounds)
        return np.stack([low, high], axis=-2), margins

    def compute_noise_log_volume(self, model_data: ModelData) -> np.ndarray:
        """Return minus the log-likelihood of each row under the noise, (n_datasets, n_rows)."""
        column_indices = model_data.observation_index.column_indices
        values = model_data.observed_values
        support, margins = self._compute_noise_support(model_data.noise_bounds)
        widths = (support[:, 1] - support[:, 0])[:, column_indices]
        # A censored value has the probability of the whole margin.
        censoring_direction = self.compute_censoring_direction(values, column_indices)
        widths = widths / np.where(censoring_direction, margins[:, column_indices], 1.0)
        for family, observations in self.iter_discrete_observations(values, column_indices):
            support_sizes = family.count_support_values(observations, model_data.noise_bounds)
            widths[:, observations.observation_indices] = support_sizes
        return model_data.observation_index.sum_by_subject(np.log(widths))

    def compute_noise_quantiles(
        self, probabilities: np.ndarray, column_indices: np.ndarray, noise_bounds: np.ndarray
    ) -> np.ndarray:
        """Return the quantiles of the noise at `probabilities`, (batch, N)."""
        support, _ = self._compute_noise_support(noise_bounds)
        low, high = support[:, column_indices]
        values = self._clip_to_bounds(low + probabilities * (high - low), column_indices)
        for family, observations in self.iter_discrete_observations(probabilities, column_indices):
            indices = observations.observation_indices
            support_sizes = family.count_support_values(observations, noise_bounds)
            support_indices = np.floor(probabilities[:, indices] * support_sizes)
            values[:, indices] = family.get_support_values(
                observations, noise_bounds, support_indices
            )
        return values

    def list_boundary_warnings(self, mixture: MixtureParams) -> list[str]:
        """Return warnings about the first run's means that the data cannot identify."""
        if mixture.observation_index is None:
            column_indices = np.arange(mixture.means.shape[2])
        else:
            column_indices = mixture.observation_index.column_indices
        warnings = self._list_censoring_warnings(mixture, column_indices)
        for family in self.discrete_families:
            predictors = mixture.means[0][:, family.column_mask[column_indices]]
            labels = np.flatnonzero(family.is_predictor_saturated(predictors).any(axis=1)) + 1
            if len(labels):
                warnings.append(
                    f"In component {format_list(labels)}, some rates or probabilities are at their "
                    "bound of 0 or 1. The fit is valid, but those means could grow without end, so "
                    "their sizes and standard errors mean nothing."
                )
        return warnings

    def _list_censoring_warnings(
        self, mixture: MixtureParams, column_indices: np.ndarray
    ) -> list[str]:
        """Return a warning if a component of the first run is almost entirely censored."""
        if self.censoring_bounds is None:
            return []
        bounds = self.censoring_bounds.column_bounds[:, column_indices]
        with np.errstate(all="ignore"):
            latent_bounds = self.transform.transform_values(
                bounds, column_indices, mixture.observation_params
            )
        lower_bounds, upper_bounds = np.where(np.isfinite(bounds), latent_bounds, bounds)
        means = mixture.means[0]
        std = np.sqrt(mixture.covariance.compute_diagonal()[0][:, column_indices])
        is_beyond_bound = (
            np.maximum(lower_bounds - means, means - upper_bounds) > _MAX_STDS_BEYOND_BOUND * std
        )
        if mixture.observation_index is None:
            is_unidentified = is_beyond_bound.any(axis=1)
            location = " in some columns"
        else:
            is_unidentified = is_beyond_bound.mean(axis=1) > _MAX_UNIDENTIFIED_FRACTION
            location = ""
        if not is_unidentified.any():
            return []
        return [
            f"Component {format_list(np.flatnonzero(is_unidentified) + 1)} lies wholly beyond a "
            f"limit{location}, so its mean and spread there are not identified."
        ]

    def build_latent_data(
        self, model_data: ModelData, scaling: ColumnScaling | None = None
    ) -> ModelData:
        """Return `model_data` on the latent scale; with its log Jacobian, if `is_fixed`."""
        if not self.key:
            return model_data
        observation_index = model_data.observation_index
        column_indices = observation_index.column_indices
        values = model_data.observed_values
        latent_values = np.empty(values.shape)
        initial_params = self.transform.get_initial_params()
        for chunk in self.split_into_chunks(len(observation_index)):
            latent_values[:, chunk] = self.to_latent_scale(
                values[:, chunk], column_indices[chunk], initial_params
            )
        latent_data = model_data.with_observed_values(latent_values)
        latent_data = replace(
            latent_data,
            scaling=scaling or latent_data.estimate_scaling(),
            untransformed_data=model_data,
        )
        if not self.is_fixed:
            return latent_data
        log_derivatives = self.transform.compute_log_jacobian(values, column_indices, {})
        return replace(latent_data, log_jacobian=observation_index.sum_by_subject(log_derivatives))
