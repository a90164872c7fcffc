"""Means with nonlinear parameters, such as a rate, a period or a lag.

Given the nonlinear parameters, the mean is a regression, so its coefficients are profiled out
(variable projection; Golub and Pereyra, 1973). The nonlinear parameters are found by a grid
search followed by damped Gauss-Newton steps.

`params["numbers"]`, (batch, 1, M), stores the M nonlinear parameters. Other shapes are as in
`mixspec.model.mean.regression`.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mixspec.formulas.nonlinear_params import (
    NonlinearParam,
    ParametricExpression,
    evaluate_at_params,
    get_typical_value,
    select_value_rows,
)
from mixspec.model import linalg
from mixspec.model.blocks import ModelLayout, ParameterBlock, Params
from mixspec.model.mean.free import CoefficientLabels, NonlinearParamValues
from mixspec.model.mean.patterns import MeanPattern
from mixspec.model.mean.regression import RegressionMeans, compute_quadratic_gain
from mixspec.model.statistics import NormalEquations, SufficientStatistics

# Gauss-Newton steps. Lengths are in the unconstrained coordinates of the nonlinear parameters.
_DIFFERENCE_STEP = 1e-6
_INITIAL_RADIUS = 2.0  # also the maximum length of any step
_FALLBACK_RADII = (30.0, 0.5, 0.15, 0.05, 0.01, 2e-3, 1e-4, np.inf)  # inf means a step of 0
_RIDGE = 2e-15  # small because near a rate of 0 the step depends on the last digits
_ACCEPTED_GAIN_RATIO = 0.3  # of actual to predicted gain, above which the first step is accepted
_BLOCKED_GAIN_RATIO = 1e-4  # of actual to predicted gain, below which parameters move singly

# Grid search. Entries are grid points × entries of the means.
_MIN_GRID_POINTS = 24
_MAX_GRID_POINTS = 400
_MAX_GRID_ENTRIES = 3_000_000
_MAX_CHUNK_ENTRIES = 2_000_000
# The number of candidates that enter each round of refinement.
_CANDIDATE_COUNTS = (3,)
_CANDIDATE_COUNTS_WITH_OFFSET = (12, 6, 3)
_STEPS_PER_ROUND = 4
_PROJECTION_STEPS = 8

# Identification.
_FLAT_LOSS_RANGE = 14.0  # of −2Q over a parameter's grid; noise exceeds it with probability 0.001
_SENSITIVITY_STEP = 1e-4


@dataclass(frozen=True)
class _NonlinearParamBlock(ParameterBlock):
    """Nonlinear parameters, whose transform depends on the sign of their `scale`.

    It is value / scale if scale > 0, asinh(value / |scale|) if scale < 0, and log if scale = 0.
    """

    def encode_values(self, values: np.ndarray) -> np.ndarray:
        scale = np.asarray(self.scale)
        scaled_values = values / np.where(scale, np.abs(scale), 1.0)
        if (scale > 0).all():
            return scaled_values
        compressed_values = np.where(scale, np.arcsinh(scaled_values), np.log(np.abs(values)))
        return np.where(scale > 0, scaled_values, compressed_values)

    def decode_values(self, unconstrained_params: np.ndarray) -> np.ndarray:
        scale = np.asarray(self.scale)
        values = unconstrained_params * scale
        if not (scale > 0).all():
            expanded_values = np.where(
                scale, -scale * np.sinh(unconstrained_params), np.exp(unconstrained_params)
            )
            values = np.where(scale > 0, values, expanded_values)
        assert self.constraint is not None
        return self.constraint(values)


class _Candidates(NamedTuple):
    """Points of the search, with any leading axes."""

    group_coordinates: np.ndarray  # (..., n_groups, width)
    nonlinear_values: np.ndarray  # (..., M)
    losses: np.ndarray  # −2Q, (..., n_groups)


class _Linearization(NamedTuple):
    """The Gauss-Newton model of −2Q at a point.

    Each group has J joint parameters: its coordinates θ, followed by its nonlinear parameters.
    """

    coordinates: np.ndarray  # (..., K)
    unconstrained_values: np.ndarray  # the encoded nonlinear parameters, (..., M)
    gram: np.ndarray  # (..., n_groups, J, J)
    gradient: np.ndarray  # (..., n_groups, J)
    losses: np.ndarray  # (..., n_groups)
    is_nonlinear: np.ndarray  # (J,)
    coefficient_gains: np.ndarray  # the gain from refitting θ alone, (..., n_groups)
    damping: np.ndarray  # Levenberg's term for a radius of 1, (..., n_groups, J, J)


class NonlinearMeans(RegressionMeans):
    """A regression whose columns and offsets depend on M nonlinear parameters.

    Attributes
    ----------
    uses_param : ndarray of shape (G, M)
    param_bounds : ndarray of shape (2, M)
    group_param_indices : ndarray of shape (n_groups, param_width)
        Each group's indices into the nonlinear parameters, padded with M.
    perturbation_masks : ndarray of shape (n_perturbations, M)
        Sets of parameters that one finite difference perturbs together.
    joint_loadings : ndarray of shape (G, k + n_perturbations, width + param_width)
        `loadings`, extended to the derivative columns and the nonlinear parameters.
    """

    def __init__(
        self,
        layout: ModelLayout,
        patterns: list[MeanPattern],
        is_training: np.ndarray,
        is_exchangeable: bool,
    ) -> None:
        self.nonlinear_params_by_component = [
            pattern.list_nonlinear_params() for pattern in patterns
        ]
        params_by_key = {
            param.key: param
            for component_params in self.nonlinear_params_by_component
            for param in component_params
        }
        self.nonlinear_params = list(params_by_key.values())
        self.nonlinear_param_keys = list(params_by_key)
        self.uses_param = np.zeros((len(patterns), len(params_by_key)), bool)
        for component, component_params in enumerate(self.nonlinear_params_by_component):
            for param in component_params:
                self.uses_param[component, self.nonlinear_param_keys.index(param.key)] = True
        # The base class groups the components by `uses_param`, so it is set first.
        super().__init__(layout, patterns, is_training, is_exchangeable)

        self.nonlinear_columns = self.coefficient_basis.nonlinear_columns
        self.nonlinear_offsets = [
            pattern.offset if isinstance(pattern.offset, ParametricExpression) else None
            for pattern in patterns
        ]
        search_ranges = [param.search_range for param in self.nonlinear_params]
        self.param_bounds = np.array([search_range.bounds for search_range in search_ranges]).T
        step_scales = np.array([search_range.step_scale for search_range in search_ranges])
        self.nonlinear_block = _NonlinearParamBlock(
            "numbers", (1, len(step_scales)), step_scales, constraint=self._clip_to_bounds
        )
        self.blocks = [*self.blocks, self.nonlinear_block]
        self.is_linear = False
        self.n_params += len(self.nonlinear_params)
        self.group_param_indices = self._build_indices_by_group(self.uses_param)
        self.perturbation_masks = _build_perturbation_masks(self.uses_param)
        self.joint_loadings = self._build_joint_loadings()

    def _build_joint_loadings(self) -> np.ndarray:
        derivative_loadings = self._select_group_columns(
            self.uses_param[:, None] * self.perturbation_masks, self.group_param_indices
        )
        n_components, n_columns, width = self.loadings.shape
        _, n_perturbations, param_width = derivative_loadings.shape
        joint_loadings = np.zeros((n_components, n_columns + n_perturbations, width + param_width))
        joint_loadings[:, :n_columns, :width] = self.loadings
        joint_loadings[:, n_columns:, width:] = derivative_loadings
        return joint_loadings

    def _evaluate_fixed_offset(self, pattern: MeanPattern) -> np.ndarray:
        if isinstance(pattern.offset, ParametricExpression):
            return np.zeros(len(self.scale))
        return pattern.offset

    def _build_dependency_mask(self, uses_coefficient: np.ndarray) -> np.ndarray:
        return np.hstack([uses_coefficient, self.uses_param])

    def _clip_to_bounds(self, nonlinear_values: np.ndarray) -> np.ndarray:
        lower_bounds, upper_bounds = self.param_bounds
        return np.minimum(np.maximum(nonlinear_values, lower_bounds), upper_bounds)

    def _flatten_nonlinear_values(self, group_values: np.ndarray) -> np.ndarray:
        """Convert (..., n_groups, param_width) to (..., M)."""
        return self.flatten_groups(
            group_values, self.group_param_indices, len(self.nonlinear_params)
        )

    def _replace_param(
        self, nonlinear_values: np.ndarray, param_index: int, value: np.ndarray | float
    ) -> np.ndarray:
        """Return `nonlinear_values` (..., M) with `value` broadcast into `param_index`."""
        is_replaced = np.arange(len(self.nonlinear_params)) == param_index
        return np.where(is_replaced, value, nonlinear_values)

    def evaluate_design(self, nonlinear_values: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        assert nonlinear_values is not None
        values_by_key = {
            key: nonlinear_values[..., index, None]
            for index, key in enumerate(self.nonlinear_param_keys)
        }
        batch_shape = nonlinear_values.shape[:-1]
        n_fixed = self.basis.shape[1]
        n_components, n_observations = self.shape
        columns = np.zeros((*batch_shape, n_components, self.loadings.shape[1], n_observations))
        columns[..., :n_fixed, :] = self.basis
        offset = self.offset
        if any(self.nonlinear_offsets):
            offset = offset + np.zeros((*batch_shape, n_components, n_observations))
        cache: dict[int, np.ndarray] = {}
        for component, offset_expression in enumerate(self.nonlinear_offsets):
            for row, expression in enumerate(self.nonlinear_columns[component], n_fixed):
                columns[..., component, row, :] = evaluate_at_params(
                    expression, values_by_key, cache
                )
            if offset_expression is not None:
                offset[..., component, :] = evaluate_at_params(
                    offset_expression, values_by_key, cache
                )
        return offset, columns

    def _select_best_candidates(self, candidates: _Candidates, n_best: int) -> _Candidates:
        """Reduce axis 0 to the `n_best` lowest losses, separately for each group and run."""
        losses = candidates.losses
        order = np.argsort(np.nan_to_num(losses, nan=np.inf), axis=0, kind="stable")[:n_best]
        group_values = self.gather_by_group(candidates.nonlinear_values, self.group_param_indices)
        group_values = np.broadcast_to(group_values, (*losses.shape, group_values.shape[-1]))
        best_values = np.take_along_axis(group_values, order[..., None], axis=0)
        return _Candidates(
            group_coordinates=np.take_along_axis(
                candidates.group_coordinates, order[..., None], axis=0
            ),
            nonlinear_values=self._flatten_nonlinear_values(best_values),
            losses=np.take_along_axis(losses, order, axis=0),
        )

    def _select_best_candidate(self, candidates: _Candidates) -> _Candidates:
        """Remove axis 0 by taking the lowest loss, separately for each group and run."""
        return _Candidates(*(array[0] for array in self._select_best_candidates(candidates, 1)))

    def _choose_improvement(self, incumbent: _Candidates, trials: _Candidates) -> _Candidates:
        """Return the best of `incumbent` and `trials`, which has one more leading axis."""
        pairs = zip(incumbent, trials, strict=True)
        stacked_arrays = [
            np.concatenate([array[None], trial_arrays]) for array, trial_arrays in pairs
        ]
        return self._select_best_candidate(_Candidates(*stacked_arrays))

    def _build_joint_equations(
        self,
        coordinates: np.ndarray,
        unconstrained_values: np.ndarray,
        statistics: SufficientStatistics,
    ) -> NormalEquations:
        """Return each group's normal equations for the design columns and the mean's derivatives.

        The derivatives are one-sided differences in `unconstrained_values` (..., M).
        """
        decode_values = self.nonlinear_block.decode_values
        is_at_upper_bound = (
            decode_values(unconstrained_values + _DIFFERENCE_STEP) >= self.param_bounds[1]
        )
        increments = np.where(is_at_upper_bound, -_DIFFERENCE_STEP, _DIFFERENCE_STEP)
        # Along a new axis 0, entry 0 is the unperturbed point.
        masks = np.vstack([0 * self.perturbation_masks[:1], self.perturbation_masks])
        masks = _insert_batch_axes(masks, unconstrained_values.ndim - 1)
        offset, columns = self.evaluate_design(
            decode_values(unconstrained_values + masks * increments)
        )
        means = self.evaluate_means(coordinates, offset, columns)
        component_increments = np.einsum(
            "...k,gk,tk->t...g", increments, self.uses_param, self.perturbation_masks
        )[..., None]
        divisors = np.where(component_increments, component_increments, 1.0)
        derivatives = np.moveaxis((means[1:] - means[0]) / divisors, 0, -2)
        joint_columns = np.concatenate([columns[0], derivatives], axis=-2)
        equations = statistics.build_normal_equations(joint_columns, statistics.means - means[0])
        return self.aggregate_normal_equations(equations, self.joint_loadings)

    def _mask_inactive_params(
        self, coordinates: np.ndarray, nonlinear_values: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        """Return 1 for the joint parameters that no active bound fixes, (..., n_groups, J)."""
        width = self.group_coordinate_indices.shape[1]
        lower_bounds, upper_bounds = self.param_bounds
        is_increasing = self._flatten_nonlinear_values(gradient[..., width:]) > 0
        is_value_active = np.where(
            is_increasing, nonlinear_values >= upper_bounds, nonlinear_values <= lower_bounds
        )
        is_coordinate_active = (coordinates == 0) & self._mask_constrained_coordinates(coordinates)
        coordinate_mask = self._gather_coordinates(~is_coordinate_active)
        value_mask = self.gather_by_group(~is_value_active, self.group_param_indices)
        return np.concatenate([coordinate_mask, value_mask], axis=-1)

    def _build_linearization(
        self,
        coordinates: np.ndarray,
        nonlinear_values: np.ndarray,
        statistics: SufficientStatistics,
    ) -> _Linearization:
        unconstrained_values = self.nonlinear_block.encode_values(nonlinear_values)
        equations = self._build_joint_equations(coordinates, unconstrained_values, statistics)
        inactive_mask = self._mask_inactive_params(
            coordinates, nonlinear_values, equations.gradient
        )
        gram = equations.gram * linalg.compute_outer_products(inactive_mask)
        gradient = equations.gradient * inactive_mask
        is_nonlinear = np.arange(gradient.shape[-1]) >= self.group_coordinate_indices.shape[1]
        coefficient_step = _solve_in_subspace(gram, gradient, ~is_nonlinear)
        # A damping of |gradient| / radius bounds the length of the step by the radius.
        profiled_gradient = (
            gradient - np.vecdot(gram, coefficient_step[..., None, :])
        ) * is_nonlinear
        gradient_norms = np.sqrt(np.vecdot(profiled_gradient, profiled_gradient))
        return _Linearization(
            coordinates=coordinates,
            unconstrained_values=unconstrained_values,
            gram=gram,
            gradient=gradient,
            losses=equations.loss,
            is_nonlinear=is_nonlinear,
            coefficient_gains=np.vecdot(coefficient_step, gradient),
            damping=gradient_norms[..., None, None] * np.diag(is_nonlinear),
        )

    def _try_damped_steps(
        self,
        linearization: _Linearization,
        radii: np.ndarray,
        param_masks: np.ndarray,
        statistics: SufficientStatistics,
    ) -> tuple[_Candidates, np.ndarray]:
        """Step within `radii` in the joint parameters of `param_masks`, and refit θ there.

        `radii` broadcasts against the Gram matrices, and `param_masks` against the gradients.
        Returns the candidates and their predicted gains, (..., n_groups).
        """
        damped_gram = linearization.gram + linearization.damping / radii
        joint_step = _solve_in_subspace(damped_gram, linearization.gradient, param_masks)
        predicted_gains = compute_quadratic_gain(
            linearization.gram, linearization.gradient, joint_step
        )
        width = self.group_coordinate_indices.shape[1]
        step = np.nan_to_num(joint_step[..., width:])
        step /= np.maximum(1, np.abs(step).max(axis=-1, keepdims=True) / _INITIAL_RADIUS)
        step = self._flatten_nonlinear_values(step * np.isfinite(radii[..., 0]))
        nonlinear_values = self.nonlinear_block.decode_values(
            linearization.unconstrained_values + step
        )
        group_coordinates, losses = self.solve_coefficients(
            linearization.coordinates, nonlinear_values, statistics
        )
        return _Candidates(group_coordinates, nonlinear_values, losses), predicted_gains

    def _take_gauss_newton_step(
        self,
        coordinates: np.ndarray,
        nonlinear_values: np.ndarray,
        statistics: SufficientStatistics,
    ) -> _Candidates:
        """Take a descent step from `nonlinear_values` (..., M), and refit `coordinates` (..., K).

        The step is damped to a trust radius (Levenberg, 1944). In a long, curved valley of the
        loss, a line search along the undamped direction would make no progress.
        """
        linearization = self._build_linearization(coordinates, nonlinear_values, statistics)
        is_nonlinear = linearization.is_nonlinear
        all_params = np.ones_like(is_nonlinear)
        initial_radius = np.full((1, 1), _INITIAL_RADIUS)
        best, predicted_gains = self._try_damped_steps(
            linearization, initial_radius, all_params, statistics
        )

        # Measure gains beyond what refitting θ alone achieves.
        profiled_losses = linearization.losses - linearization.coefficient_gains
        predicted_gains = predicted_gains - linearization.coefficient_gains
        target_losses = profiled_losses - _ACCEPTED_GAIN_RATIO * predicted_gains
        max_losses = np.minimum(linearization.losses, target_losses + 1e-9) * (1 + 1e-13) + 1e-20
        if (best.losses <= max_losses).all():
            return best

        radii = np.reshape(_FALLBACK_RADII, (-1,) + (1,) * linearization.gram.ndim)
        trials, _ = self._try_damped_steps(linearization, radii, all_params, statistics)
        best = self._choose_improvement(best, trials)

        # A change point at a kink of the loss blocks every joint step, so try single steps.
        n_nonlinear = is_nonlinear.sum()
        is_blocked = predicted_gains * _BLOCKED_GAIN_RATIO > profiled_losses - best.losses + 1e-9
        if n_nonlinear > 1 and is_blocked.any():
            param_masks = np.eye(len(is_nonlinear), dtype=bool)[is_nonlinear] | ~is_nonlinear
            param_masks = np.tile(param_masks, (len(radii), 1))
            param_masks = _insert_batch_axes(param_masks, linearization.gradient.ndim - 1)
            radii = radii.repeat(n_nonlinear, axis=0)
            trials, _ = self._try_damped_steps(linearization, radii, param_masks, statistics)
            best = self._choose_improvement(best, trials)
        return best

    def _convert_to_params(self, candidate: _Candidates) -> Params:
        """Return the parameters of a `candidate` whose only leading axis is the batch."""
        return {
            "coefficients": self._flatten_coordinates(candidate.group_coordinates)[:, None],
            "numbers": candidate.nonlinear_values[:, None],
        }

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Raise Q over the nonlinear parameters, then maximise it over the coefficients."""
        candidate = self._take_gauss_newton_step(
            params["coefficients"][:, 0], params["numbers"][:, 0], statistics
        )
        return self._convert_to_params(candidate)

    def _evaluate_grid(
        self, coordinates: np.ndarray, grid: np.ndarray, statistics: SufficientStatistics
    ) -> _Candidates:
        """Refit `coordinates` (batch, K) at each point of `grid` (n_points, batch or 1, M)."""
        arrays_per_point = self.joint_loadings.shape[1] + 2
        entries_per_point = len(coordinates) * math.prod(self.shape) * arrays_per_point
        chunk_size = max(1, _MAX_CHUNK_ENTRIES // entries_per_point)
        coordinate_chunks = []
        loss_chunks = []
        for start in range(0, len(grid), chunk_size):
            group_coordinates, losses = self.solve_coefficients(
                coordinates,
                grid[start : start + chunk_size],
                statistics,
                search_turning_points=True,
            )
            coordinate_chunks.append(group_coordinates)
            loss_chunks.append(losses)
        return _Candidates(np.concatenate(coordinate_chunks), grid, np.concatenate(loss_chunks))

    def _build_joint_grid(self) -> np.ndarray:
        """Return points, (n_points, M), at which parameters with the same name are equal.

        This is the product of the parameters' grids, or a Latin hypercube if that is too large.
        """
        grids_by_name = {param.key[0]: param.search_range.grid for param in self.nonlinear_params}
        grids = list(grids_by_name.values())
        max_points = int(
            np.clip(_MAX_GRID_ENTRIES // math.prod(self.shape), _MIN_GRID_POINTS, _MAX_GRID_POINTS)
        )
        if math.prod(map(len, grids)) <= max_points:
            points = np.array(list(itertools.product(*grids)))
        else:
            rng = np.random.default_rng(0)
            samples = [
                rng.permutation(np.resize(rng.permutation(grid), max_points)) for grid in grids
            ]
            points = np.array(samples).T
        names = list(grids_by_name)
        return points[:, [names.index(name) for name, _ in self.nonlinear_param_keys]]

    def _build_param_grid(self, param_index: int, nonlinear_values: np.ndarray) -> np.ndarray:
        """Vary one of `nonlinear_values` (batch, M) over its grid, giving (n_points, batch, M)."""
        grid = self.nonlinear_params[param_index].search_range.grid
        return self._replace_param(nonlinear_values, param_index, grid[:, None, None])

    def _stack_nonlinear_values(
        self, values_by_key: NonlinearParamValues, batch_size: int
    ) -> np.ndarray:
        """Convert another model's values to (batch, M), with typical values for absent keys."""
        columns = []
        for param in self.nonlinear_params:
            shared_value = values_by_key.get((param.key[0], None), param.typical_value)
            columns.append(values_by_key.get(param.key, shared_value) + np.zeros(batch_size))
        return self._clip_to_bounds(np.array(columns).T)

    def fit_params(
        self, statistics: SufficientStatistics, nonlinear_params: NonlinearParamValues | None = None
    ) -> Params:
        batch_size = len(statistics.counts)
        grid = self._build_joint_grid()[:, None]
        if nonlinear_params:
            # These come from a fit that this model may contain exactly.
            extra_point = self._stack_nonlinear_values(nonlinear_params, batch_size)
            grid = np.concatenate([extra_point[None], grid.repeat(batch_size, axis=1)])
        start = np.tile(self.baseline_coordinates, (batch_size, 1))
        candidates = self._evaluate_grid(start, grid, statistics)
        best = self._refine_candidates(candidates, statistics)
        return self._convert_to_params(self._scan_same_name_params(best, statistics))

    def _refine_candidates(
        self, candidates: _Candidates, statistics: SufficientStatistics
    ) -> _Candidates:
        """Alternate selection and Gauss-Newton steps until one candidate is left; remove axis 0."""
        # No coefficient rescales a nonlinear offset, so the grid ranks its points less reliably.
        counts = _CANDIDATE_COUNTS_WITH_OFFSET if any(self.nonlinear_offsets) else _CANDIDATE_COUNTS
        for n_candidates in counts:
            candidates = self._select_best_candidates(candidates, n_candidates)
            for _ in range(_STEPS_PER_ROUND):
                coordinates = self._flatten_coordinates(candidates.group_coordinates)
                candidates = self._take_gauss_newton_step(
                    coordinates, candidates.nonlinear_values, statistics
                )
        return self._select_best_candidate(candidates)

    def _scan_same_name_params(
        self, best: _Candidates, statistics: SufficientStatistics
    ) -> _Candidates:
        """Search singly over each parameter whose group has another one of the same name.

        The joint grid gives such parameters equal values, and groups are selected as a whole.
        """
        for param_index, (name, component) in enumerate(self.nonlinear_param_keys):
            if component is None:
                continue
            same_name_components = [
                other_component
                for other_name, other_component in self.nonlinear_param_keys
                if other_name == name and other_component is not None
            ]
            is_in_group = self.group_indices[same_name_components] == self.group_indices[component]
            if is_in_group.sum() > 1:
                param_grid = self._build_param_grid(param_index, best.nonlinear_values)
                grid = np.concatenate([best.nonlinear_values[None], param_grid])
                coordinates = self._flatten_coordinates(best.group_coordinates)
                best = self._select_best_candidate(
                    self._evaluate_grid(coordinates, grid, statistics)
                )
        return best

    def project_params(
        self, means: np.ndarray, nonlinear_params: NonlinearParamValues | None = None
    ) -> tuple[Params, np.ndarray]:
        params = super().project_params(means, nonlinear_params)[0]
        for _ in range(_PROJECTION_STEPS):
            params = self.update_params(params, self.build_projection_statistics(means))
        return params, self.compute_means(params)

    def _mask_unidentified_coefficients(self, unidentified_params: dict[int, str]) -> np.ndarray:
        """Return a mask (K,) of the coefficients whose columns all use a flat-loss parameter.

        If any rate fits about equally well, the decay's coefficient is the largest of many
        spurious effects, and no better identified than the rate.
        """
        flat_keys = {
            self.nonlinear_param_keys[index]
            for index, reason in unidentified_params.items()
            if "not identified" in reason
        }

        def uses_flat_param(values: object) -> bool:
            if not isinstance(values, ParametricExpression):
                return False
            return any(param.key in flat_keys for param in values.iter_nonlinear_params())

        is_unidentified = []
        for key in self.coefficient_basis.coefficient_keys:
            columns = [pattern.columns[key] for pattern in self.patterns if key in pattern.columns]
            is_unidentified.append(all(uses_flat_param(column.values) for column in columns))
        return np.array(is_unidentified, bool)

    def mask_unidentified_quantities(
        self, params: Params, unidentified_params: dict[int, str], compute_quantity: Callable
    ) -> Any:
        """Mask the entries that change with unidentified parameters, and with no others.

        The mean itself is not masked, because it also depends on an identified intercept.
        """
        if not unidentified_params:
            return False
        is_unidentified = self._mask_unidentified_coefficients(unidentified_params)
        # Run 0 is the estimate, run 1 perturbs the unidentified parameters, and run 2 the
        # identified coefficients. The increments are unequal, so that their effects do not cancel.
        params = {name: values[[0, 0, 0]] for name, values in params.items()}
        nonlinear_values = params["numbers"][:, 0]
        indices = list(unidentified_params)
        magnitudes = 1e-3 + abs(nonlinear_values[1, indices])
        nonlinear_values[1, indices] += (
            _SENSITIVITY_STEP * (np.arange(len(indices)) + 1) * magnitudes
        )
        coordinates = params["coefficients"][:, 0]
        multipliers = np.sqrt(np.arange(len(is_unidentified)) + 2)
        increments = _SENSITIVITY_STEP * multipliers * (1 + np.abs(coordinates[0]))
        coordinates[1] += increments * is_unidentified
        coordinates[2] += increments * ~is_unidentified

        estimate, unidentified_result, identified_result = compute_quantity(params)
        tolerance = 1e-11 * (np.abs(estimate) + np.abs(unidentified_result))
        return (unidentified_result != estimate) & (
            np.abs(identified_result - estimate) <= tolerance
        )

    def find_unidentified_params(
        self, params: Params, run_e_step: Callable[[], SufficientStatistics]
    ) -> dict[int, str]:
        statistics = run_e_step()
        coordinates = params["coefficients"][:1, 0]
        nonlinear_values = params["numbers"][:1, 0]

        def compute_loss(values: np.ndarray) -> float:
            return self.solve_coefficients(coordinates, values, statistics)[1].sum()

        min_loss = compute_loss(nonlinear_values)
        max_flat_loss = min_loss + _FLAT_LOSS_RANGE
        reasons = {}
        for param_index, param in enumerate(self.nonlinear_params):
            value = nonlinear_values[0, param_index]
            sampling_interval = param.search_range.sampling_interval
            if sampling_interval:
                # The Nyquist limit: a period must exceed twice the sampling interval.
                min_period = 2.001 * sampling_interval
                nyquist_values = self._replace_param(nonlinear_values, param_index, min_period)
                if value < min_period or compute_loss(nyquist_values) < max_flat_loss:
                    reasons[param_index] = (
                        f"is aliased, as times {sampling_interval:g} apart cannot show it"
                    )
                    continue

            grid = self._build_param_grid(param_index, nonlinear_values)
            candidates = self._evaluate_grid(self.baseline_coordinates[None], grid, statistics)
            losses = candidates.losses.sum(axis=(1, 2))
            # Correct for multiple comparisons: noise can produce any of a period's local minima.
            correction = 3 * math.log(max(1, _count_local_minima(losses)))
            active_bound = _find_active_bound(param, value)
            if np.nanmax(losses, initial=min_loss) < max_flat_loss + correction:
                reasons[param_index] = "is not identified, as any value fits about as well"
            elif active_bound is not None and param.offset_param_key:
                reasons[param_index] = "is at its bound"
            elif active_bound is not None:
                reasons[param_index] = f"is at its bound of {active_bound:g}"
        return reasons

    def _draw_nonlinear_params(self, rng: np.random.Generator) -> Params:
        values = [
            rng.uniform(*param.search_range.typical_interval) for param in self.nonlinear_params
        ]
        return {"numbers": np.array(values)[None, None]}

    def get_nonlinear_params(self, params: Params) -> NonlinearParamValues:
        return dict(zip(self.nonlinear_param_keys, params["numbers"][:, 0].T, strict=True))

    def reorder_components(self, params: Params, order: np.ndarray) -> Params:
        keys = self.nonlinear_param_keys
        source_indices = np.empty((len(order), 1, len(keys)), int)
        for run_index, run_order in enumerate(order):
            for param_index, (name, component) in enumerate(keys):
                source = None if component is None else int(run_order[component])
                source_indices[run_index, 0, param_index] = keys.index((name, source))
        nonlinear_values = np.take_along_axis(params["numbers"], source_indices, axis=2)
        return super().reorder_components(params, order) | {"numbers": nonlinear_values}

    def select_observations(
        self, layout: ModelLayout, observation_indices: np.ndarray
    ) -> RegressionMeans:
        subset = super().select_observations(layout, observation_indices)
        assert isinstance(subset, NonlinearMeans)
        subset.nonlinear_columns = [
            [select_value_rows(column, observation_indices) for column in component_columns]
            for component_columns in self.nonlinear_columns
        ]
        subset.nonlinear_offsets = [
            None if offset is None else select_value_rows(offset, observation_indices)
            for offset in self.nonlinear_offsets
        ]
        return subset

    def _list_reported_params(self, component: int) -> list[NonlinearParam]:
        """Return a component's nonlinear parameters, without those that it has through a tie."""
        component_params = self.nonlinear_params_by_component[component]
        return [param for param in component_params if param.key[1] in (None, component)]

    def get_coefficient_labels(self, component: int) -> CoefficientLabels:
        labels = super().get_coefficient_labels(component)
        names = [param.key[0] for param in self._list_reported_params(component)]
        return CoefficientLabels(labels.names + names, labels.formula_terms + names)

    def build_design_matrix(
        self, component: int, params: Params, mixing_proportions: np.ndarray
    ) -> np.ndarray:
        """Append the mean's derivative in each nonlinear parameter to the design columns."""
        columns = [super().build_design_matrix(component, params, mixing_proportions)]
        values = params["numbers"][:1]
        unconstrained_values = self.nonlinear_block.encode_values(values)
        for param in self._list_reported_params(component):
            is_perturbed = np.array([key == param.key for key in self.nonlinear_param_keys])
            perturbed_values = self.nonlinear_block.decode_values(
                unconstrained_values + _DIFFERENCE_STEP * is_perturbed
            )
            paired_params = {
                "coefficients": params["coefficients"][[0, 0]],
                "numbers": np.concatenate([values, perturbed_values]),
            }
            mean_difference = np.diff(self.compute_means(paired_params)[:, component], axis=0).T
            # At the upper bound the increment is 0, and the derivative is NaN.
            increment = (perturbed_values - values).sum() or np.nan
            columns.append(mean_difference / increment)
        return np.hstack(columns)

    def compute_component_coefficients(self, component: int, params: Params) -> np.ndarray:
        values_by_key = self.get_nonlinear_params(params)
        columns = [super().compute_component_coefficients(component, params)]
        for param in self._list_reported_params(component):
            offset = values_by_key[param.offset_param_key] if param.offset_param_key else 0
            columns.append(values_by_key[param.key] + offset)
        return np.column_stack(columns)

    def build_initialization_features(self) -> np.ndarray:
        offsets = [offset for offset in self.nonlinear_offsets if offset is not None]
        expressions = [*max(self.nonlinear_columns, key=len), *offsets[:1]]
        typical_columns = [get_typical_value(expression) * self.scale for expression in expressions]
        return np.vstack([super().build_initialization_features(), *typical_columns])


def _build_perturbation_masks(uses_param: np.ndarray) -> np.ndarray:
    """Partition the parameters so that no component uses two from one set; return (n_sets, M).

    This is a greedy graph coloring of the columns of `uses_param` (G, M).
    """
    colors: list[int] = []
    for param_index, component_mask in enumerate(uses_param.T):
        conflicting_colors = {
            color
            for other_index, color in enumerate(colors)
            if (uses_param[:, other_index] & component_mask).any()
        }
        colors.append(min(set(range(param_index + 1)) - conflicting_colors))
    return (np.array(colors) == np.arange(max(colors) + 1)[:, None]).astype(float)


def _insert_batch_axes(rows: np.ndarray, n_axes: int) -> np.ndarray:
    """Reshape `rows` (k, m) to (k, 1, ..., 1, m), with `n_axes` axes of length 1."""
    return np.expand_dims(rows, tuple(range(1, n_axes + 1)))


def _solve_in_subspace(
    gram: np.ndarray, gradient: np.ndarray, param_mask: np.ndarray
) -> np.ndarray:
    """Solve the normal equations for the parameters in `param_mask`; the others get a step of 0."""
    masked_gram = gram * linalg.compute_outer_products(param_mask)
    return linalg.solve_with_ridge(masked_gram, gradient * param_mask, _RIDGE)


def _count_local_minima(losses: np.ndarray) -> int:
    """Count the interior points of `losses` (n_points,) at which the sign of the slope rises."""
    return int((np.diff(np.sign(np.diff(losses))) > 0).sum())


def _find_active_bound(param: NonlinearParam, value: float) -> float | None:
    """Return the bound of `param` that `value` is at, or None."""
    for bound in param.search_range.bounds:
        if np.isclose(value, bound, rtol=1e-6, atol=0):
            return bound
    return None
