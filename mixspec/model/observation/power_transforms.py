"""The powers of Box and Cox (1964), and of Yeo and Johnson (2000)."""

import copy

import numpy as np
import scipy

from mixspec.data.observation_index import ObservationIndex
from mixspec.errors import format_list
from mixspec.language import registry
from mixspec.language.settings import SettingSpec
from mixspec.model import linalg
from mixspec.model.blocks import ColumnSelection, ParameterBlock, Params
from mixspec.model.observation.parametric_transform import ParametricTransform
from mixspec.model.observation.response_variables import ResponseVariables
from mixspec.model.observation.transforms import MAX_LOG_VALUE, AffineInvariances, Transform
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import ParameterTableEntry, sum_if_shared

_POWER_MARGIN = 3.0  # λ lies within this distance of the interval from 0 to 1
# The largest −log y^λ of a typical y. Beyond it, y^λ − 1 loses too many digits.
_MAX_LOG_CANCELLATION = 16.0
_DIFFERENCE_STEP = 1e-5
_BOUND_TOLERANCE = 1e-6


class BoxCoxTransform(ParametricTransform):
    """(y^λ − 1) / λ (Box and Cox, 1964), in units that do not change with λ.

    A new λ would change the location and the scale of the latent values by orders of magnitude,
    and every other parameter with them. So an affine map restores the value and the derivative
    that h has at a typical y when λ is `anchor`. The map uses only what `invariances` allows, so
    the model is unchanged. A finished fit is anchored at its estimated λ, where the map is the
    identity.
    """

    label_template = "boxcox({})"
    domain_lower_bound = 0.0
    block_name = "lambda"

    def __init__(self, setting: SettingSpec, response_variables: ResponseVariables) -> None:
        super().__init__(setting, response_variables)
        self.mean_log_values = np.array(
            [
                np.average(self._to_log_scale(values), weights=weights)
                for values, weights in response_variables.iter_value_tables()
            ]
        )
        total_weights = [weights.sum() for weights in response_variables.value_weights]
        self.pooled_mean_log = np.average(self.mean_log_values, weights=total_weights)
        self.anchor = np.ones(self.n_variables)
        self.invariances = AffineInvariances()
        self.is_frozen = False
        self.min_powers, self.max_powers = self._compute_power_bounds()
        self.n_params = self.n_variables
        self.blocks = [
            ParameterBlock(
                self.block_name,
                (1, self.n_variables),
                constraint=self._clip_powers,
                uses_newton_step=True,
            )
        ]
        marginal_powers = [
            self._estimate_marginal_power(values, weights)
            for values, weights in self.response_variables.iter_value_tables()
        ]
        self.initial_powers = self._clip_powers(np.array(marginal_powers))

    def _compute_power_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest λ of each variable."""
        safe_margins = _MAX_LOG_CANCELLATION / np.maximum(np.abs(self.mean_log_values), 1e-9)
        margins = np.minimum(_POWER_MARGIN, safe_margins)
        min_powers = -np.where(self.mean_log_values > 0, margins, _POWER_MARGIN)
        max_powers = np.where(self.mean_log_values < 0, margins, _POWER_MARGIN) + 1
        if self.n_variables == 1:
            return min_powers.max(keepdims=True), max_powers.min(keepdims=True)
        return min_powers, max_powers

    def _to_log_scale(self, values: np.ndarray) -> np.ndarray:
        """Return the t for which log h'(y) is (λ − 1) t."""
        return np.log(values)

    def _from_log_scale(self, log_values: np.ndarray) -> np.ndarray:
        return np.exp(log_values)

    def _get_effective_powers(self, signed_values: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Return the c in h = (exp(c t) − 1) / c, for values with the sign of `signed_values`."""
        return powers

    def _apply_power(self, log_values: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Return h(y), given `_to_log_scale` of y."""
        powers = self._get_effective_powers(log_values, powers)
        return log_values * scipy.special.exprel(powers * log_values)

    def _invert_power(self, transformed_values: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Invert `_apply_power`. Outside its range, the result is clipped to a finite value."""
        powers = self._get_effective_powers(transformed_values, powers)
        nonzero_powers = np.where(np.abs(powers) < 1e-12, 1e-12, powers)
        products = np.maximum(nonzero_powers * transformed_values, 1e-12 - 1)
        return np.clip(np.log1p(products) / nonzero_powers, -MAX_LOG_VALUE, MAX_LOG_VALUE)

    def _estimate_marginal_power(self, values: np.ndarray, weights: np.ndarray) -> float:
        """Return the λ on a coarse grid that maximises the likelihood of one normal population."""
        powers = np.linspace(-0.5, 1.5, 9)
        log_values = self._to_log_scale(values)
        frequencies = weights / weights.sum()
        transformed_values = self._apply_power(log_values, powers[:, None])
        means = transformed_values @ frequencies
        variances = (transformed_values - means[:, None]) ** 2 @ frequencies
        profile_loglik = (powers - 1) * (log_values @ frequencies) - 0.5 * np.log(
            variances + 1e-300
        )
        return powers[np.argmax(profile_loglik)]

    def _clip_powers(self, powers: np.ndarray) -> np.ndarray:
        return np.clip(powers, self.min_powers, self.max_powers)

    def with_anchoring(
        self,
        *,
        anchor: np.ndarray | None = None,
        invariances: AffineInvariances | None = None,
        frozen: bool = False,
    ) -> BoxCoxTransform:
        transform = copy.copy(self)
        transform.is_frozen = frozen
        if anchor is not None:
            transform.anchor = anchor
        if invariances is not None:
            transform.invariances = invariances
            if invariances.needs_common_reference:
                transform.mean_log_values = np.full_like(self.mean_log_values, self.pooled_mean_log)
        return transform

    def draw_params(self, rng: np.random.Generator) -> Params:
        powers = self.initial_powers + rng.uniform(-0.1, 0.1, (1, 1, self.n_variables))
        return {self.block_name: self._clip_powers(powers)}

    def get_anchor(self, params: Params) -> np.ndarray | None:
        return params[self.block_name][0, 0]

    def compute_shift_and_scale(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        _, shift, factor = self._expand_params(params, slice(None))
        return shift[:, None], factor[:, None]

    def _compute_affine_map(self, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each variable's a and b, such that the latent value is a + b h(y)."""
        log_factor = (self.anchor - powers) * self.mean_log_values
        if self.invariances.scale_sharing is None:
            log_factor = 0 * log_factor
        elif self.invariances.scale_sharing == "common":
            log_factor = linalg.compute_axis_mean(log_factor) + 0 * log_factor
        factor = np.exp(log_factor)
        anchored_reference = self._apply_power(self.mean_log_values, self.anchor)
        current_reference = self._apply_power(self.mean_log_values, powers)
        shift = (anchored_reference - factor * current_reference) * self.invariances.allows_shift
        return shift, factor

    def _expand_params(self, params: Params, column_indices: ColumnSelection) -> list[np.ndarray]:
        """Return λ, a and b for each observation, each (batch, N)."""
        powers = params[self.block_name][:, 0]
        shift, factor = self._compute_affine_map(powers)
        variable_indices = self.unpooled_variable_indices[column_indices]
        return [
            values[..., variable_indices] for values in np.broadcast_arrays(powers, shift, factor)
        ]

    def transform_values(
        self, values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        powers, shift, factor = self._expand_params(params, column_indices)
        return shift + factor * self._apply_power(self._to_log_scale(values), powers)

    def compute_log_jacobian(
        self, values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        powers, _, factor = self._expand_params(params, column_indices)
        return (powers - 1) * self._to_log_scale(values) + np.log(factor)

    def invert_values(
        self, latent_values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        powers, shift, factor = self._expand_params(params, column_indices)
        return self._from_log_scale(self._invert_power((latent_values - shift) / factor, powers))

    def map_into_range(
        self, latent_values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        powers, shift, factor = self._expand_params(params, column_indices)
        transformed_values = (latent_values - shift) / factor
        powers = self._get_effective_powers(transformed_values, powers)
        is_out_of_range = powers * transformed_values < -1  # the range of h ends at −1 / λ
        reflected_values = shift - factor * (transformed_values + 2 / (powers + 1e-300))
        return np.where(is_out_of_range, reflected_values, latent_values)

    def compute_row_scores(
        self,
        values: np.ndarray,
        observation_index: ObservationIndex,
        params: Params,
        latent_gradient: np.ndarray,
        jacobian_weights: np.ndarray,
    ) -> np.ndarray:
        """Differentiate in λ through h(y), h at the typical y, and the factor about that value."""
        column_indices = observation_index.column_indices
        variable_indices = self.unpooled_variable_indices
        log_values = self._to_log_scale(values)
        powers, _, factor = self._expand_params(params, column_indices)

        def compute_reference(step: float) -> np.ndarray:
            variable_powers = params[self.block_name][:, 0] + step
            reference = self._apply_power(self.mean_log_values, variable_powers)
            return (reference * self.invariances.allows_shift)[
                ..., variable_indices[column_indices]
            ]

        step = _DIFFERENCE_STEP
        deviations_up = self._apply_power(log_values, powers + step) - compute_reference(step)
        values_down = self._apply_power(log_values, powers - step)
        reference_down = compute_reference(-step)
        gradient = latent_gradient * factor
        power_terms = (
            gradient * (deviations_up - values_down + reference_down) / (2 * step)
            + jacobian_weights * log_values
        )
        row_scores = self._sum_by_variable_and_row(power_terms, observation_index, variable_indices)
        if self.invariances.scale_sharing is not None:
            factor_terms = (
                gradient * (deviations_up + values_down - reference_down) / 2 + jacobian_weights
            )
            log_factor_scores = self._sum_by_variable_and_row(
                factor_terms, observation_index, variable_indices
            )
            if self.invariances.scale_sharing == "common":
                log_factor_scores = linalg.compute_axis_mean(log_factor_scores, 1)
            row_scores = row_scores - log_factor_scores * self.mean_log_values[:, None]
        return sum_if_shared(row_scores, self.n_variables)

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Take a scoring step in λ, with an active set for its bounds.

        A joint step that is clipped at one bound need not raise the likelihood. So each λ that
        the step pushes against its bound is fixed, and the others stop at the first bound reached.
        """
        if self.is_frozen:
            return {}
        powers = params[self.block_name]
        row_scores, row_weights = self.get_statistics(statistics)
        upper_slack = self.max_powers - powers[:, 0]
        lower_slack = powers[:, 0] - self.min_powers
        step = row_scores @ row_weights
        is_fixed = np.zeros(step.shape, bool)
        slack = np.where(step > 0, upper_slack, lower_slack)
        for _ in range(self.n_variables + 1):
            is_fixed |= slack < _BOUND_TOLERANCE
            step = (
                self._compute_scoring_step(row_scores * ~is_fixed[..., None], statistics)
                * ~is_fixed
            )
            slack = np.where(is_fixed, np.inf, np.where(step > 0, upper_slack, lower_slack))
            if slack.min() >= _BOUND_TOLERANCE:
                break
        step_size = (slack / np.abs(step)).min(axis=1, keepdims=True, initial=1)
        return {self.block_name: self._clip_powers(powers + (step_size * step)[:, None])}

    def get_initial_params(self) -> Params:
        return {self.block_name: self.initial_powers[None, None]}

    def contains_transform(self, other: Transform) -> bool:
        if isinstance(other, BoxCoxTransform):
            return type(other) is type(self) and other.n_variables <= self.n_variables
        if other.box_cox_power is None:
            return False
        return other.box_cox_power == 1 or self.domain_lower_bound == 0

    def project_params(self, source: Transform, source_params: Params, batch_size: int) -> Params:
        if self.block_name in source_params:
            powers = source_params[self.block_name]
            if powers.shape[-1] > self.n_variables:
                powers = linalg.compute_axis_mean(powers)
        elif source.box_cox_power is None:
            powers = self.initial_powers
        else:
            powers = np.array(source.box_cox_power)
        return {
            self.block_name: self._clip_powers(powers + np.zeros((batch_size, 1, self.n_variables)))
        }

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        axes = (tuple(self.response_variables.names),)
        return {self.block_name: ParameterTableEntry(params[self.block_name], axes, is_shared=True)}

    def list_warnings(self, params: Params, column_names: list[str]) -> list[str]:
        powers = params[self.block_name][0, 0]
        is_at_bound = (powers < self.min_powers + _BOUND_TOLERANCE) | (
            powers > self.max_powers - _BOUND_TOLERANCE
        )
        if not is_at_bound.any():
            return []
        location = ""
        if self.n_variables > 1:
            names = [self.response_variables.names[index] for index in np.flatnonzero(is_at_bound)]
            location = f" for {format_list(names)}"
        return [
            f"λ ran to its bound{location}. The values may vary too little, for their distance "
            "from 0, to show a power; shift them towards 0, or write `transform ~ none`."
        ]


class YeoJohnsonTransform(BoxCoxTransform):
    """The Box-Cox power of 1 + y, reflected below 0 with power 2 − λ (Yeo and Johnson, 2000)."""

    label_template = "yeojohnson({})"
    domain_lower_bound = -np.inf

    def _to_log_scale(self, values: np.ndarray) -> np.ndarray:
        return np.sign(values) * np.log1p(np.abs(values))

    def _from_log_scale(self, log_values: np.ndarray) -> np.ndarray:
        return np.sign(log_values) * np.expm1(np.abs(log_values))

    def _get_effective_powers(self, signed_values: np.ndarray, powers: np.ndarray) -> np.ndarray:
        return np.where(signed_values < 0, powers - 2, powers)


registry.transforms.update(boxcox=BoxCoxTransform, yeojohnson=YeoJohnsonTransform)
