"""The interface of families of discrete observations, whose latent value is a linear predictor."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import scipy

from mixspec.language.settings import Parameter, SettingSpec
from mixspec.model.blocks import ModelLayout, Params
from mixspec.model.observation.response_variables import ResponseVariables
from mixspec.model.scalars import ScalarSubmodel
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.terms import SubmodelSums

if TYPE_CHECKING:
    from mixspec.model.mixture_params import MixtureParams


_SATURATED_PREDICTOR = 11.0  # beyond ± this, a rate or a probability is numerically at its bound


@dataclass(frozen=True, eq=False)
class DiscreteObservations:
    """S observations of one discrete family.

    `values` is (batch or 1, 1, 1, S). `column_indices` are their columns, and
    `observation_indices` their indices among all observations.
    """

    values: np.ndarray
    column_indices: np.ndarray
    observation_indices: np.ndarray

    @cached_property
    def unique_values_and_inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct values, and each observation's index among them."""
        values, value_indices = np.unique(self.values, return_inverse=True)
        return values, value_indices.reshape(self.values.shape)

    def expand_unique_values(self, table: np.ndarray) -> np.ndarray:
        """Index `table`, (..., 1, n_unique_values), by each observation's value."""
        value_indices = self.unique_values_and_inverse[1]
        if table.ndim == 1:
            return table.take(value_indices, axis=-1)
        if len(value_indices) == 1:
            return table.take(value_indices.ravel(), axis=-1)
        return np.take_along_axis(table, value_indices, axis=-1)


class LogPmfDerivatives(NamedTuple):
    """log p(y | η), with its gradient and negative Hessian in η.

    `param_derivatives` is passed to the family's `compute_statistics`, which defines its form.
    """

    log_pmf: np.ndarray
    gradient: np.ndarray
    negative_hessian: np.ndarray
    param_derivatives: Any = None


class DiscreteFamily(ScalarSubmodel):
    """A family of discrete observations. Linear predictors η are (batch, G, n_nodes, S).

    Attributes
    ----------
    column_mask : ndarray of bool
        The columns that it models.
    observation_attributes : ndarray or None
        Fixed data for each of the model's observations, such as the number of trials.
    """

    is_discrete = True
    words = ""
    link_description = ""
    parameters: ClassVar[dict[str, Parameter]] = {}
    options: ClassVar[dict[str, tuple[str, ...]]] = {}
    #: Whether the values may be text, and whether such text must have a stated order.
    is_text_allowed = False
    needs_ordered_levels = False
    #: Whether the mean acts on the observations.
    uses_linear_predictor = True
    #: The indices of the mean coefficients that are 0 by definition.
    zero_coefficient_indices: Sequence[int] = ()

    def __init__(
        self, setting: SettingSpec, layout: ModelLayout, response_variables: ResponseVariables
    ) -> None:
        super().__init__(setting, layout, self._get_scalar_definitions(setting))
        self.response_variables = response_variables
        self.column_mask = response_variables.variable_indices >= 0
        self.observation_attributes: np.ndarray | None = None

    @classmethod
    def _get_scalar_definitions(cls, setting: SettingSpec) -> dict[str, Parameter]:
        return cls.parameters

    @classmethod
    def describe_distribution(cls, setting: SettingSpec) -> str:
        """Return the name of the distribution, for `explain`."""
        return cls.words

    def get_statistics(self, statistics: SufficientStatistics) -> np.ndarray:
        return statistics.discrete_statistics[self.setting][0]

    def has_observation_attributes(self) -> bool:
        """Return whether equal values can differ in probability, as with different trials."""
        return self.observation_attributes is not None

    def get_params_from_mixture(self, mixture: MixtureParams) -> Params:
        return mixture.observation_params

    def extract_observations(
        self, values: np.ndarray, column_indices: np.ndarray
    ) -> DiscreteObservations:
        """Return the observations among `values` (batch, N) that lie in this family's columns."""
        observation_indices = np.flatnonzero(self.column_mask[column_indices])
        return DiscreteObservations(
            values=values[:, None, None, observation_indices],
            column_indices=column_indices[observation_indices],
            observation_indices=observation_indices,
        )

    def _get_variable_indices(self, observations: DiscreteObservations) -> np.ndarray:
        """Return the index of each observation's response variable, (S,)."""
        return self.response_variables.variable_indices[observations.column_indices]

    def select_observations(self, observation_indices: np.ndarray) -> DiscreteFamily:
        """Return the family restricted to `observation_indices`."""
        family = copy.copy(self)
        if self.observation_attributes is not None:
            family.observation_attributes = self.observation_attributes[observation_indices]
        return family

    def contains_family(self, other: DiscreteFamily, include_limits: bool) -> bool:
        """Return whether `other` is a special case; with `include_limits`, also a limiting one."""
        return type(self) is type(other) and self.setting.options == other.setting.options

    def apply_identifiability_constraints(self, params: Params) -> Params:
        """Return the canonical one of the parameter sets that have the likelihood of `params`."""
        return params

    def is_predictor_saturated(self, predictors: np.ndarray) -> np.ndarray:
        """Return a mask of the `predictors` at which a probability or a rate is nearly 0."""
        is_saturated = predictors < -_SATURATED_PREDICTOR
        if self.is_text_allowed:  # these families have an upper bound too, unlike counts
            is_saturated |= predictors > _SATURATED_PREDICTOR
        return is_saturated

    def find_invalid_values(self, observations: DiscreteObservations) -> tuple[np.ndarray, str]:
        """Return a mask of the values outside the support, and a description of the support."""
        raise NotImplementedError

    def compute_log_pmf(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> LogPmfDerivatives:
        """Return each observation's log-probability, with its derivatives."""
        raise NotImplementedError

    def compute_statistics(
        self,
        observations: DiscreteObservations,
        derivatives: LogPmfDerivatives,
        weights: np.ndarray,
        params: Params,
    ) -> SubmodelSums:
        """Return the sums for `update_params`, given `weights` (batch, G, n_nodes, S)."""
        return ()

    def estimate_linear_predictor(self, observations: DiscreteObservations) -> np.ndarray:
        """Return an approximate linear predictor for each value, for starts and plots."""
        raise NotImplementedError

    def draw_observations(
        self,
        observations: DiscreteObservations,
        predictors: np.ndarray,
        component_indices: np.ndarray,
        params: Params,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw values, (n_datasets, S), given `predictors` and `component_indices` from 0."""
        raise NotImplementedError

    def compute_response_mean(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> np.ndarray:
        """Return the mean on the data's scale, (G, S), for the first run's predictors (G, S)."""
        raise NotImplementedError

    def to_response_mean_scale(self, observations: DiscreteObservations) -> np.ndarray:
        """Return the observed values on the scale of `compute_response_mean`."""
        return observations.values

    def predict_values(
        self,
        observations: DiscreteObservations,
        predictors: np.ndarray,
        responsibilities: np.ndarray,
        params: Params,
    ) -> np.ndarray:
        """Predict the values, (S,), given `predictors` and `responsibilities`, both (G, S)."""
        return (
            self.compute_response_mean(observations, predictors, params) * responsibilities
        ).sum(axis=0)

    def compute_cdf_bounds(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the first run's P(Y < y) and P(Y ≤ y), each (G, S)."""
        raise NotImplementedError

    def compute_squared_normal_scores(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> np.ndarray:
        """Return the first run's squared normal scores of the mid-CDF, (G, S)."""
        mid_cdf = np.mean(self.compute_cdf_bounds(observations, predictors, params), axis=0)
        return scipy.special.ndtri(mid_cdf.clip(1e-15, 1 - 1e-15)) ** 2

    def _count_unique_values(self) -> np.ndarray:
        return np.array([len(values) for values in self.response_variables.unique_values])

    def count_support_values(
        self, observations: DiscreteObservations, noise_bounds: np.ndarray
    ) -> np.ndarray:
        """Return the size of the noise's support at each observation."""
        return self._count_unique_values()[self._get_variable_indices(observations)]

    def count_response_patterns(self) -> float:
        """Count the distinct rows that this family's columns can take; may be infinite."""
        if not self.has_levels:
            return np.inf
        variable_indices = self.response_variables.variable_indices[self.column_mask]
        return float(np.prod(self._count_unique_values()[variable_indices], dtype=float))

    def get_support_values(
        self,
        observations: DiscreteObservations,
        noise_bounds: np.ndarray,
        support_indices: np.ndarray,
    ) -> np.ndarray:
        """Return the values at `support_indices`, from 0, in the noise's support."""
        raise NotImplementedError

    @property
    def has_levels(self) -> bool:
        """Whether each value is one of its variable's few distinct values."""
        return self.is_text_allowed

    def compute_level_probabilities(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> np.ndarray:
        """Return each level's probability, (..., S, levels), if it `has_levels`."""
        raise NotImplementedError
