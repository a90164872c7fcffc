"""Submodels whose parameters are positive scalars: per component, shared, or fixed."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mixspec.errors import format_list
from mixspec.language.settings import Parameter, SettingSpec
from mixspec.model.blocks import LogScalarBlock, ModelLayout, ParameterBlock, Params
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import ParameterTableEntry, Submodel, sum_if_shared

# This import would be circular. Its annotations are quoted, so that `inspect.signature` works on
# the methods of the public class `Family`.
# ruff: noqa: UP037
if TYPE_CHECKING:
    from mixspec.model.mixture_params import MixtureParams


class ScalarSubmodel(Submodel):
    """The base class for a family's tail parameters and the dispersion parameters of counts.

    Attributes
    ----------
    scalar_definitions : dict of Parameter
    component_axis_sizes : dict of int
        For each estimated parameter, G, or 1 if the components share it.
    fixed_values : dict of float
        The values of the parameters that the spec fixes.
    """

    def __init__(
        self, setting: SettingSpec, layout: ModelLayout, scalar_definitions: dict[str, Parameter]
    ) -> None:
        self.setting = setting
        self.layout = layout
        self.scalar_definitions = scalar_definitions
        self.component_axis_sizes: dict[str, int] = {}
        self.fixed_values: dict[str, float] = {}
        for name in scalar_definitions:
            sharing_or_value = dict(setting.parameters).get(name, "g")
            if isinstance(sharing_or_value, str):
                self.component_axis_sizes[name] = layout.get_component_axis_size(sharing_or_value)
            else:
                self.fixed_values[name] = sharing_or_value
        self.n_params = sum(self.component_axis_sizes.values())
        self.n_statistics = 2 * len(scalar_definitions)
        self.blocks: list[ParameterBlock] = [
            LogScalarBlock(
                name,
                (axis_size,),
                constraint=partial(self._clip_log_values, name),
                uses_newton_step=True,
            )
            for name, axis_size in self.component_axis_sizes.items()
        ]

    def get_statistics(self, statistics: SufficientStatistics) -> np.ndarray:
        """Return the first and second derivative in each log parameter in turn, (batch, G, 2 k)."""
        raise NotImplementedError

    def get_params_from_mixture(self, mixture: "MixtureParams") -> Params:
        """Return the dictionary of `mixture` that contains this submodel's parameters."""
        raise NotImplementedError

    @property
    def key(self) -> tuple:
        """A key that is equal for two submodels exactly when they are the same model."""
        return type(self), *self.component_axis_sizes.items(), *self.fixed_values.items()

    def _clip_log_values(self, name: str, log_values: np.ndarray) -> np.ndarray:
        definition = self.scalar_definitions[name]
        return np.minimum(np.maximum(log_values, np.log(definition.low)), np.log(definition.high))

    def get_param_values(self, params: Params, batch_size: int) -> Params:
        """Return the parameters, estimated or fixed, each (batch, G or 1)."""
        values = {}
        for name in self.scalar_definitions:
            if name in self.component_axis_sizes:
                values[name] = params[name]
            else:
                values[name] = np.full((batch_size, 1), self.fixed_values[name])
        return values

    def project_params(self, source_params: Params, batch_size: int) -> Params:
        """Return the valid parameters nearest to `source_params`.

        An absent parameter takes its Gaussian limit if it has one, and else its initial value.
        """
        params = {}
        for name, axis_size in self.component_axis_sizes.items():
            definition = self.scalar_definitions[name]
            default = definition.gaussian or definition.first
            value = source_params[name][:, :axis_size] if name in source_params else default
            clipped_value = np.clip(value, definition.low, definition.high)
            params[name] = clipped_value * np.ones((batch_size, axis_size))
        return params

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        initial_values = {
            name: np.full((1, 1), definition.first)
            for name, definition in self.scalar_definitions.items()
        }
        return self.project_params(initial_values, len(statistics.counts))

    def draw_params(self, rng: np.random.Generator) -> Params:
        """Draw parameters uniformly from their typical ranges."""
        uniform_draws = rng.random((1, self.layout.n_components))
        params = {}
        for name, definition in self.scalar_definitions.items():
            low, high = definition.typical or (0.8 * definition.first, 1.25 * definition.first)
            params[name] = low + (high - low) * uniform_draws
        return self.project_params(params, 1)

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Take a Newton step, of at most 1 in each log, on Σ z log f(y; μ, Σ, parameters).

        The weights u are not treated as missing data here (the ECME of Liu and Rubin, 1994),
        which is far faster than EM. The step may overshoot, and the EM loop then shortens it.
        """
        updated_params = {}
        for index, name in enumerate(self.scalar_definitions):
            if name in self.component_axis_sizes:
                derivatives = sum_if_shared(
                    self.get_statistics(statistics), self.component_axis_sizes[name]
                )
                gradient = derivatives[..., 2 * index]
                hessian = derivatives[..., 2 * index + 1]
                step = gradient / (np.maximum(-hessian, np.abs(gradient)) + 1e-200)
                updated_params[name] = params[name] * np.exp(step)
        return self.project_params(updated_params, len(statistics.counts))

    def get_distribution_params(self, mixture: "MixtureParams") -> list[np.ndarray]:
        params = self.get_params_from_mixture(mixture)
        return [np.log(params[name]) for name in self.component_axis_sizes]

    def compute_score(
        self, mixture: "MixtureParams", statistics: SufficientStatistics
    ) -> list[np.ndarray]:
        gradient_indices = {name: 2 * index for index, name in enumerate(self.scalar_definitions)}
        return [
            sum_if_shared(self.get_statistics(statistics)[..., gradient_indices[name]], axis_size)
            for name, axis_size in self.component_axis_sizes.items()
        ]

    def whiten_differences(
        self, differences: list[np.ndarray], mixture: "MixtureParams", n_rows: float
    ) -> list:
        # A row's information about a log parameter is taken as 1/20.
        return [difference * np.sqrt(n_rows / 20) for difference in differences]

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        sharing = dict(self.setting.parameters)
        return {
            name: ParameterTableEntry(params[name], is_shared=sharing.get(name) == "common")
            for name in self.component_axis_sizes
        }

    def list_warnings(self, params: Params, column_names: list[str]) -> list[str]:
        warnings = []
        for name in self.component_axis_sizes:
            definition = self.scalar_definitions[name]
            subject = f"`{name}` reached its"
            if definition.plural:
                subject = f"{definition.plural} reached their"
            bounds = (definition.low, definition.high)
            for bound, meaning in zip(bounds, definition.at_bounds, strict=True):
                is_at_bound = np.isclose(params[name][0], bound, rtol=1e-3)
                if not is_at_bound.any():
                    continue
                location = ""
                if len(is_at_bound) > 1:
                    location = f" in component {format_list(np.flatnonzero(is_at_bound) + 1)}"
                warnings.append(f"{subject} bound of {bound:g}{location}: {meaning}.")
        return warnings
