"""A monotone spline of each variable, estimated with the mixture."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import scipy

from mixspec.data.observation_index import ObservationIndex
from mixspec.language import registry
from mixspec.language.settings import SettingSpec
from mixspec.model.blocks import ColumnSelection, Params, SimplexBlock
from mixspec.model.observation.parametric_transform import INFORMATION_PER_ROW, ParametricTransform
from mixspec.model.observation.response_variables import ResponseVariables
from mixspec.model.observation.transforms import Transform
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import ParameterTableEntry

if TYPE_CHECKING:
    from mixspec.model.mixture_params import MixtureParams


_DEFAULT_KNOT_COUNT = 5
_MAX_KNOT_COUNT = 30
_DEGREE = 3
_INVERSION_GRID_SIZE = 8000


class SplineTransform(ParametricTransform):
    """An increasing cubic spline whose end knots are fixed points (Proust-Lima et al., 2013).

    It is the first knot plus the knots' range times a convex combination of I-splines, whose
    weights are the parameters, `increments`. Outside the end knots its derivative is 1.
    """

    options: ClassVar = {"knots": ()} | ParametricTransform.options
    label_template = "spline({})"
    block_name = "increments"

    def __init__(self, setting: SettingSpec, response_variables: ResponseVariables) -> None:
        super().__init__(setting, response_variables)
        self.knots = [
            self._select_knots(values, weights)
            for values, weights in self.response_variables.iter_value_tables()
        ]
        self.basis_size = len(self.knots[0]) + 1
        # An I-spline is the sum of the B-splines from some index on.
        cumulative_coefficients = np.tri(self.basis_size + 1, self.basis_size, -1)
        self.basis_splines = []
        identity_increments = []
        for knots in self.knots:
            padded_knots = np.pad(knots, _DEGREE, mode="edge")
            self.basis_splines.append(
                scipy.interpolate.BSpline(padded_knots, cumulative_coefficients, _DEGREE)
            )
            support_widths = padded_knots[_DEGREE + 1 : -1] - padded_knots[1 : -_DEGREE - 1]
            identity_increments.append(support_widths / (_DEGREE * np.ptp(knots)))
        self.identity_increments = np.array(identity_increments)[None, None]
        self.n_params = self.n_variables * (self.basis_size - 1)
        shape = (1, self.n_variables, self.basis_size)
        self.blocks = [SimplexBlock(self.block_name, shape, uses_newton_step=True, axis=3)]

    def _parse_knots_option(self) -> tuple[int, np.ndarray | None]:
        """Return the number of knots, and their values if the spec lists them."""
        node = self.setting.get_option("knots")
        if node is None:
            return _DEFAULT_KNOT_COUNT, None
        numbers: list[Any] = [child.numeric_value for child in node.children or [node]]
        knot_count = numbers[0] if len(numbers) == 1 else len(numbers)
        is_valid = (
            None not in numbers
            and 2 <= knot_count <= _MAX_KNOT_COUNT
            and knot_count % 1 == 0
            and (np.diff(numbers) > 0).all()
        )
        if not is_valid:
            raise self.setting.make_error(
                f"`knots` is a number from 2 to {_MAX_KNOT_COUNT}, or that many rising values"
            )
        return int(knot_count), np.array(numbers) if len(numbers) > 1 else None

    def _select_knots(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the stated knots, or else quantiles of a variable's sorted distinct `values`."""
        knot_count, stated_knots = self._parse_knots_option()
        if len(values) < knot_count + 2:
            advice = "use fewer knots, or `family ~ ordinal`"
            raise self.setting.make_error(
                f"{len(values)} distinct values cannot carry this spline; {advice}"
            )
        if stated_knots is not None:
            if values[0] < stated_knots[0] or values[-1] > stated_knots[-1]:
                raise self.setting.make_error(
                    f"the values run from {values[0]:g} to {values[-1]:g}; "
                    "move the end knots out to those"
                )
            return stated_knots
        probabilities = np.linspace(0, 1, knot_count)
        knots = np.quantile(values, probabilities, weights=weights, method="inverted_cdf")
        if np.diff(knots).all():
            return knots
        return np.quantile(values, probabilities)  # ties made two weighted quantiles equal

    def _evaluate_basis(
        self, values: np.ndarray, column_indices: ColumnSelection, derivative_order: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `basis` (..., N, k) and `offsets`, where h is `offsets` + `basis` · increments.

        With a `derivative_order` of 1, the same sum is h'.
        """
        variable_indices = np.broadcast_to(self.variable_indices[column_indices], values.shape)
        basis = np.empty((*values.shape, self.basis_size))
        offsets = np.empty(values.shape)
        for index, (knots, spline) in enumerate(zip(self.knots, self.basis_splines, strict=True)):
            is_variable = variable_indices == index
            variable_values = values[is_variable]
            clipped_values = np.clip(variable_values, knots[0], knots[-1])
            variable_basis = np.ptp(knots) * spline(clipped_values, derivative_order)
            if derivative_order:
                is_outside = variable_values != clipped_values
                basis[is_variable] = variable_basis * ~is_outside[:, None]
                offsets[is_variable] = is_outside
            else:
                basis[is_variable] = variable_basis
                offsets[is_variable] = knots[0] + variable_values - clipped_values
        return basis, offsets

    def _get_increments(self, params: Params, column_indices: ColumnSelection) -> np.ndarray:
        """Return the increments of each observation's variable, (batch, N, k)."""
        return params[self.block_name][:, 0, self.variable_indices[column_indices]]

    def transform_values(
        self, values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        basis, offsets = self._evaluate_basis(values, column_indices, derivative_order=0)
        return offsets + np.vecdot(basis, self._get_increments(params, column_indices))

    def compute_log_jacobian(
        self, values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        basis, offsets = self._evaluate_basis(values, column_indices, derivative_order=1)
        return np.log(offsets + np.vecdot(basis, self._get_increments(params, column_indices)))

    def invert_values(
        self, latent_values: np.ndarray, column_indices: ColumnSelection, params: Params
    ) -> np.ndarray:
        """Invert the first run's spline by linear interpolation on a fine grid."""
        variable_indices = np.broadcast_to(
            self.variable_indices[column_indices], latent_values.shape
        )
        grid_fractions = np.linspace(0, 1, _INVERSION_GRID_SIZE)
        values = latent_values.copy()
        for index, (knots, spline) in enumerate(zip(self.knots, self.basis_splines, strict=True)):
            grid = np.interp(grid_fractions, np.linspace(0, 1, len(knots)), knots)
            increments = params[self.block_name][0, 0, index]
            latent_grid = knots[0] + np.ptp(knots) * spline(grid) @ increments
            is_variable = variable_indices == index
            targets = latent_values[is_variable]
            interpolated = np.interp(targets, latent_grid, grid)
            values[is_variable] = interpolated + targets - np.clip(targets, grid[0], grid[-1])
        return values

    def compute_row_scores(
        self,
        values: np.ndarray,
        observation_index: ObservationIndex,
        params: Params,
        latent_gradient: np.ndarray,
        jacobian_weights: np.ndarray,
    ) -> np.ndarray:
        column_indices = observation_index.column_indices
        basis, _ = self._evaluate_basis(values, column_indices, derivative_order=0)
        derivative_basis, offsets = self._evaluate_basis(values, column_indices, derivative_order=1)
        derivatives = offsets + np.vecdot(
            derivative_basis, self._get_increments(params, column_indices)
        )
        jacobian_factors = np.where(jacobian_weights > 0, jacobian_weights / derivatives, 0)
        terms = basis * latent_gradient[..., None]
        terms += derivative_basis * jacobian_factors[..., None]
        row_scores = self._sum_by_variable_and_row(
            terms.mT, observation_index, self.variable_indices
        )
        n_rows = len(observation_index.subject_sizes)
        return row_scores.swapaxes(1, 2).reshape(len(latent_gradient), -1, n_rows)

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Take a damped scoring step in the logarithms of the increments, and renormalize."""
        increments = params[self.block_name][:, 0]
        row_scores, row_weights = self.get_statistics(statistics)
        log_scores = row_scores.reshape(*increments.shape, -1) * increments[..., None]
        log_scores -= increments[..., None] * log_scores.sum(axis=2, keepdims=True)
        log_scores = log_scores.reshape(len(increments), -1, len(row_weights))
        step = self._compute_scoring_step(log_scores, statistics, is_damped=True)
        updated = increments * np.exp(step.reshape(increments.shape))
        return {self.block_name: (updated / updated.sum(axis=2, keepdims=True))[:, None]}

    def whiten_differences(
        self, differences: list[np.ndarray], mixture: MixtureParams, n_rows: float
    ) -> list:
        increments = mixture.observation_params[self.block_name]
        return [differences[0] * np.sqrt(INFORMATION_PER_ROW * n_rows / (increments + 1e-12))]

    def get_initial_params(self) -> Params:
        return {self.block_name: self.identity_increments}

    def draw_params(self, rng: np.random.Generator) -> Params:
        increments = self.identity_increments * rng.uniform(
            0.5, 1.5, self.identity_increments.shape
        )
        return {self.block_name: increments / increments.sum(axis=3, keepdims=True)}

    def contains_transform(self, other: Transform) -> bool:
        return other.box_cox_power == 1 or self.setting == other.setting

    def project_params(self, source: Transform, source_params: Params, batch_size: int) -> Params:
        if self.setting == source.setting:
            increments = source_params[self.block_name]
        else:
            increments = self.identity_increments
        return {self.block_name: increments + np.zeros((batch_size, 1, 1, 1))}

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        basis_names = tuple(f"I{index + 1}" for index in range(self.basis_size))
        axes = (tuple(self.response_variables.names), basis_names)
        return {"spline": ParameterTableEntry(params[self.block_name], axes, is_shared=True)}


registry.transforms.update(spline=SplineTransform)
