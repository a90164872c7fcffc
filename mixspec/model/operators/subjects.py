"""Covariances as operators on each subject's observations, which lie along the last axis.

In shapes, n is the number of subjects, N of observations, r of random effects, and k of vectors.
Any number of leading axes is allowed, and the component axis G has length 1 if it is shared.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from mixspec.data.observation_index import ObservationIndex
from mixspec.model import linalg
from mixspec.model.operators.matrices import (
    Covariance,
    DenseCovariance,
    LowRankCovariance,
    take_components,
)
from mixspec.model.operators.serial import SerialProcess, TimeIndex
from mixspec.model.statistics import NormalEquations

if TYPE_CHECKING:
    from mixspec.model.operators.mixed_scores import SubjectResiduals

MAX_DENSE_COLUMNS = 16  # up to this p, a low-rank covariance is faster as a dense matrix


class CovarianceOperator(Protocol):
    """A block-diagonal covariance of N observations, with one block Σ_i for each subject."""

    @property
    def observation_index(self) -> ObservationIndex:
        """The subject and the column of each observation."""

    @property
    def logdet(self) -> np.ndarray:
        """Each subject's log det Σ_i, (batch, G, n)."""

    @property
    def marginal_variances(self) -> np.ndarray:
        """Each observation's variance, (batch, G, N)."""

    def solve_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return `rows` (batch, G, k, N) times Σ⁻¹."""

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return `rows` (batch, G, k, N) times Σ."""

    def compute_squared_distances(self, residuals: np.ndarray) -> np.ndarray:
        """Return each subject's r'Σ⁻¹r, (batch, G, n), for `residuals` (batch, G, N)."""

    def build_normal_equations(
        self, columns: np.ndarray, residuals: np.ndarray, weights: np.ndarray
    ) -> NormalEquations:
        """Return the normal equations of generalised least squares.

        The shapes are (batch, G, k, N) for `columns`, (batch, G, N) for `residuals`, and
        (batch, G, n) for `weights`.
        """

    def compute_scatter(self, residuals: SubjectResiduals) -> SubjectResiduals | DenseCovariance:
        """Return the statistic from which the covariance structure is updated."""

    def draw_residuals(self, component: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draw centred Gaussian data sets, (n_draws, N), for one component of the first run."""


def _multiply_by_subject(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each subject's matrix (..., r, r, n) by its vectors (..., k, r, n)."""
    return np.einsum("...ijn,...kjn->...kin", matrices, vectors)


def _sum_weighted_products(
    left_vectors: np.ndarray, right_vectors: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Sum the products of (..., k, r, n) and (..., m, r, n) over r and n, with weights (..., n)."""
    weighted_vectors = left_vectors * weights[..., None, None, :]
    flat_size = weighted_vectors.shape[-2] * weighted_vectors.shape[-1]
    flat_left = weighted_vectors.reshape(*weighted_vectors.shape[:-2], flat_size)
    flat_right = right_vectors.reshape(*right_vectors.shape[:-2], flat_size)
    return flat_left @ flat_right.mT


def _apply_congruence(transform: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return A M A' for `transform` A (..., r, r) and each subject's symmetric M (..., r, r, n)."""
    return np.einsum("...ij,...jkn->...ikn", transform, transform[..., None, :, :] @ matrices)


class EffectsDecomposition(NamedTuple):
    """Vectors v split as Z b + e under Σ = Z D Z' + R, with W the whitening matrix of R."""

    whitened_values: np.ndarray  # W v, (..., k, N)
    design_projections: np.ndarray  # (W Z)'W v, (..., k, r, n)
    predicted_effects: np.ndarray  # the best linear predictions b, (..., k, r, n)
    whitened_residuals: np.ndarray  # W (v − Z b), (..., k, N)


@dataclass(frozen=True)
class MixedCovariance:
    """Σ_i = Z_i L L' Z_i' + R_i, where R_i is diagonal, serial, or the sum of the two.

    Woodbury's identity reduces each subject to r × r matrices, for any number of visits.

    Attributes
    ----------
    observation_index : ObservationIndex
    variance_indices : ndarray of shape (N,)
        Each observation's index into `variances`.
    design : ndarray of shape (batch or 1, G, r, N)
        Z'.
    root : ndarray of shape (batch, G, r, r)
        L, a square root of the random effects' covariance D.
    variances : ndarray of shape (batch, G, n_levels)
        The residual variances.
    serial : ndarray of shape (batch, G, 2) or None
        The serial variance σ², and the rate at which the correlation decays over time.
    time_index : TimeIndex or None
    variance_floor : ndarray of shape (p,)
        The minimum variance of each response or column.
    """

    observation_index: ObservationIndex
    variance_indices: np.ndarray
    design: np.ndarray
    root: np.ndarray
    variances: np.ndarray
    serial: np.ndarray | None
    time_index: TimeIndex | None
    variance_floor: np.ndarray

    @property
    def _is_residual_spherical(self) -> bool:
        return self.serial is None and self.variances.shape[-1] == 1

    @cached_property
    def residual_scale(self) -> np.ndarray:
        """ω if R = ω I, factored out so that whitening is the identity; otherwise 1."""
        return self.variances if self._is_residual_spherical else np.ones((1, 1, 1))

    @cached_property
    def residual_variances(self) -> np.ndarray:
        """Each observation's residual variance, (batch, G, N)."""
        return self.variances.take(self.variance_indices, axis=-1)

    @cached_property
    def serial_process(self) -> SerialProcess:
        assert self.serial is not None and self.time_index is not None
        return SerialProcess(
            time_index=self.time_index,
            variance=self.serial[..., :1],
            decay_rate=self.serial[..., 1:],
            residual_variances=self.residual_variances,
        )

    @property
    def _innovation_variances(self) -> np.ndarray:
        """Each observation's variance given the random effects and the past, (batch, G, N)."""
        if self.serial is None:
            return self.residual_variances
        return self.serial_process.innovation_variances

    def whiten_rows(self, rows: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Multiply `rows` (..., k, N) by W, or by W' if `transpose`: W'W = `residual_scale` R⁻¹."""
        if self._is_residual_spherical:
            return rows
        if self.serial is None:
            return rows * self.residual_variances[..., None, :] ** -0.5
        if transpose:
            return self.serial_process.apply_whitening_transpose(rows)
        return self.serial_process.whiten_rows(rows)

    @cached_property
    def _whitened_design(self) -> np.ndarray:
        return self.whiten_rows(self.design)

    def project_on_design(self, whitened_rows: np.ndarray) -> np.ndarray:
        """Return each subject's (W Z)'W v, (..., k, r, n), for `whitened_rows` W v, (..., k, N)."""
        products = whitened_rows[..., None, :] * self._whitened_design[..., None, :, :]
        return self.observation_index.sum_by_subject(products)

    @cached_property
    def _design_gram(self) -> np.ndarray:
        """Each subject's (W Z)'W Z, (batch, G, r, r, n)."""
        return self.project_on_design(self._whitened_design)

    @cached_property
    def _scaled_root(self) -> np.ndarray:
        return self.root / np.sqrt(self.residual_scale[..., None])

    @cached_property
    def _capacitance_solution_and_logdet(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's C⁻¹L' / √`residual_scale` and log det C, for C = I + L'Z'R⁻¹Z L."""
        root = self._scaled_root
        identity = linalg.get_identity(root.shape[-1])[..., None]
        capacitance = _apply_congruence(root.mT, self._design_gram) + identity
        inverse, logdet = linalg.invert_stacked(capacitance)
        return root[..., None, :, :] @ inverse, logdet

    @cached_property
    def shrinkage_matrix(self) -> np.ndarray:
        """Each subject's M in b = M (W Z)'W v, (batch, G, r, r, n).

        M × `residual_scale` is the posterior covariance of the random effects.
        """
        capacitance_solution = self._capacitance_solution_and_logdet[0]
        return np.einsum("...ij,...jkn->...ikn", self._scaled_root, capacitance_solution)

    @cached_property
    def logdet(self) -> np.ndarray:
        """Each subject's log det Σ_i, (batch, G, n)."""
        if self._is_residual_spherical:
            residual_logdet = np.log(self.residual_scale) * self.observation_index.subject_sizes
        else:
            residual_logdet = self.observation_index.sum_by_subject(
                np.log(self._innovation_variances)
            )
        return self._capacitance_solution_and_logdet[1] + residual_logdet

    def decompose_effects(self, rows: np.ndarray) -> EffectsDecomposition:
        """Split `rows` (..., k, N) into predicted random effects and residuals."""
        whitened_values = self.whiten_rows(rows)
        projections = self.project_on_design(whitened_values)
        effects = _multiply_by_subject(self.shrinkage_matrix, projections)
        residuals = whitened_values
        for effect in range(self.root.shape[-1]):
            coefficients = self.observation_index.repeat_by_subject(effects[..., effect, :])
            residuals = residuals - coefficients * self._whitened_design[..., effect, None, :]
        return EffectsDecomposition(
            whitened_values=whitened_values,
            design_projections=projections,
            predicted_effects=effects,
            whitened_residuals=residuals,
        )

    def solve_rows(self, rows: np.ndarray) -> np.ndarray:
        whitened_residuals = self.decompose_effects(rows).whitened_residuals
        return self.whiten_rows(whitened_residuals, transpose=True) / self.residual_scale[..., None]

    def compute_squared_distances(self, residuals: np.ndarray) -> np.ndarray:
        """Return each subject's r'Σ⁻¹r as a sum of squares, which avoids cancellation."""
        decomposition = self.decompose_effects(residuals[..., None, :])
        standardized_effects = _multiply_by_subject(
            self._capacitance_solution_and_logdet[0], decomposition.design_projections
        )[..., 0, :, :]
        effect_squares = linalg.sum_column_products(standardized_effects, standardized_effects)
        residual_squares = self.observation_index.sum_by_subject(
            decomposition.whitened_residuals[..., 0, :] ** 2
        )
        return (residual_squares + effect_squares) / self.residual_scale

    def compute_gram_matrix(
        self, whitened_rows: np.ndarray, projections: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return Σ_i weight_i V_i'Σ_i⁻¹V_i, (..., k, k), from W V and its `project_on_design`."""
        weights = weights / self.residual_scale
        observation_weights = self.observation_index.repeat_by_subject(weights)[..., None, :]
        residual_gram = (whitened_rows * observation_weights) @ whitened_rows.mT
        effects = _multiply_by_subject(self.shrinkage_matrix, projections)
        return residual_gram - _sum_weighted_products(projections, effects, weights)

    def build_normal_equations(
        self, columns: np.ndarray, residuals: np.ndarray, weights: np.ndarray
    ) -> NormalEquations:
        whitened_columns = self.whiten_rows(columns)
        decomposition = self.decompose_effects(residuals[..., None, :])
        observation_weights = self.observation_index.repeat_by_subject(
            weights / self.residual_scale
        )
        weighted_residuals = decomposition.whitened_residuals * observation_weights[..., None, :]
        projections = self.project_on_design(whitened_columns)
        return NormalEquations(
            gram=self.compute_gram_matrix(whitened_columns, projections, weights),
            gradient=np.vecdot(whitened_columns, weighted_residuals),
            loss=np.vecdot(decomposition.whitened_values, weighted_residuals)[..., 0],
        )

    @cached_property
    def design_precision(self) -> np.ndarray:
        """Each subject's Z'Σ⁻¹Z, (batch, G, r, r, n)."""
        return self.compute_precision_projections(self._design_gram)

    def compute_precision_projections(self, projections: np.ndarray) -> np.ndarray:
        """Return Z'Σ⁻¹v from `projections` (W Z)'W v, both (..., k, r, n)."""
        effects = _multiply_by_subject(self.shrinkage_matrix, projections)
        residual_projections = projections - _multiply_by_subject(self._design_gram, effects)
        return residual_projections / self.residual_scale[..., None, None]

    @cached_property
    def effects_covariance(self) -> np.ndarray:
        """D, the covariance of the random effects, (batch, G, r, r)."""
        return self.root @ self.root.mT

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        design = self.design[..., None, :, :]
        projections = self.observation_index.sum_by_subject(rows[..., None, :] * design)
        effects = self.effects_covariance[..., None, :, :] @ projections
        effects_product = (self.observation_index.repeat_by_subject(effects) * design).sum(axis=-2)
        product = rows * self.residual_variances[..., None, :] + effects_product
        if self.serial is None:
            return product
        return product + self.serial_process.multiply_rows(rows)

    @cached_property
    def marginal_variances(self) -> np.ndarray:
        """Each observation's variance, (batch, G, N)."""
        effect_variances = linalg.sum_column_products(
            self.design, self.effects_covariance @ self.design
        )
        serial_variance = 0 if self.serial is None else self.serial[..., :1]
        return effect_variances + self.residual_variances + serial_variance

    def compute_diagonal(self) -> np.ndarray:
        """Return the average variance of each response or column, (batch, G, p)."""
        n_columns = len(self.variance_floor)
        column_indicator = self.observation_index.column_indices == np.arange(n_columns)[:, None]
        column_counts = np.maximum(column_indicator.sum(axis=1, keepdims=True), 1)
        return self.marginal_variances @ (column_indicator / column_counts).T

    def compute_conditional_variances(self, threshold: np.ndarray | None = None) -> np.ndarray:
        """Return the minimum innovation variance, scaled by column as `variance_floor` is."""
        if self._is_residual_spherical:
            return self.variances * (self.variance_floor / self.variance_floor.max())
        floors = self.variance_floor[self.observation_index.column_indices]
        min_ratio = (self._innovation_variances / floors).min(axis=-1, keepdims=True)
        return min_ratio * self.variance_floor

    def compute_scatter(self, residuals: SubjectResiduals) -> SubjectResiduals:
        return residuals

    def select_components(self, component_indices: np.ndarray) -> MixedCovariance:
        """Return the covariances at `component_indices`, (batch, k)."""
        return replace(
            self,
            design=take_components(self.design, component_indices),
            root=take_components(self.root, component_indices),
            variances=take_components(self.variances, component_indices),
            serial=None if self.serial is None else take_components(self.serial, component_indices),
        )

    def draw_residuals(self, component: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        covariance = self.select_components(np.array([[component]]))
        n_effects = covariance.root.shape[-1]
        n_subjects = len(self.observation_index.subject_sizes)
        effects = covariance.root[0, 0] @ rng.standard_normal((n_draws, n_effects, n_subjects))
        draws = (self.observation_index.repeat_by_subject(effects) * covariance.design[0, 0]).sum(
            axis=1
        )
        draws += rng.standard_normal(draws.shape) * np.sqrt(covariance.residual_variances[0, 0])
        if self.serial is None:
            return draws
        return draws + covariance.serial_process.draw_paths(n_draws, rng)[0, 0]


class MissingnessPatterns:
    """The distinct sets of observed columns among the rows of a grid of `shape` (n, p).

    Attributes
    ----------
    flat_indices : ndarray of shape (N,)
        Each observation's index in the flattened grid.
    pattern_masks : ndarray of shape (n_patterns, p)
    pattern_indices : ndarray of shape (n,), or (1,) if `is_complete`
    """

    def __init__(self, observation_index: ObservationIndex, n_columns: int) -> None:
        n_observations = len(observation_index)
        self.observation_index = observation_index
        self.shape = (len(observation_index.subject_sizes), n_columns)
        self.flat_indices = (
            observation_index.subject_indices * n_columns + observation_index.column_indices
        )
        self.is_complete = n_observations == self.shape[0] * n_columns
        if self.is_complete:
            is_observed = np.ones((1, n_columns), bool)
        else:
            is_observed = self.expand_to_grid(np.ones(n_observations)) > 0
        packed_masks = np.ascontiguousarray(np.packbits(is_observed, axis=1))
        row_keys = packed_masks.view(f"V{packed_masks.shape[1]}").ravel()
        _, first_rows, self.pattern_indices = np.unique(
            row_keys, return_index=True, return_inverse=True
        )
        self.pattern_masks = is_observed[first_rows]

    @cached_property
    def is_pair_observed(self) -> np.ndarray:
        """Whether a pattern observes both columns of a pair, (n_patterns, p, p)."""
        return linalg.compute_outer_products(self.pattern_masks)

    def expand_to_grid(self, values: np.ndarray) -> np.ndarray:
        """Convert `values` (..., N) to (..., n, p), with 0 at the missing entries."""
        flat_grid = values
        if not self.is_complete:
            flat_grid = np.zeros((*values.shape[:-1], np.prod(self.shape)))
            flat_grid[..., self.flat_indices] = values
        return flat_grid.reshape(*values.shape[:-1], *self.shape)

    def extract_observed(self, grid: np.ndarray) -> np.ndarray:
        """Convert `grid` (..., n, p) to (..., N): the inverse of `expand_to_grid`."""
        flat_grid = grid.reshape(*grid.shape[:-2], int(np.prod(self.shape)))
        return flat_grid if self.is_complete else flat_grid.take(self.flat_indices, axis=-1)


@dataclass(frozen=True)
class GridCovariance:
    """A covariance of the columns, restricted for each row to its observed columns."""

    covariance: Covariance
    patterns: MissingnessPatterns

    @property
    def observation_index(self) -> ObservationIndex:
        return self.patterns.observation_index

    @cached_property
    def _inverse_and_logdet(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pattern's zero-padded inverse, (batch, G, n_patterns, p, p), and log-determinant."""
        is_pair_observed = self.patterns.is_pair_observed
        matrix = self.covariance.to_dense()[:, :, None]
        padded_matrices = np.where(is_pair_observed, matrix, np.eye(is_pair_observed.shape[-1]))
        inverse, logdet = linalg.invert_with_logdet(padded_matrices)
        return inverse * is_pair_observed, logdet

    @property
    def logdet(self) -> np.ndarray:
        return self._inverse_and_logdet[1][..., self.patterns.pattern_indices]

    def solve_rows(self, rows: np.ndarray) -> np.ndarray:
        grid = self.patterns.expand_to_grid(rows)
        inverse = self._inverse_and_logdet[0]
        if self.patterns.is_complete:
            return self.patterns.extract_observed(grid @ inverse)
        row_inverses = inverse[:, :, self.patterns.pattern_indices]
        solution = grid.swapaxes(-2, -3) @ row_inverses
        return self.patterns.extract_observed(solution.swapaxes(-2, -3))

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        grid = self.patterns.expand_to_grid(rows) @ self.covariance.to_dense()[:, :, None]
        return self.patterns.extract_observed(grid)

    def compute_squared_distances(self, residuals: np.ndarray) -> np.ndarray:
        precision_residuals = self.solve_rows(residuals[..., None, :])[..., 0, :]
        return self.observation_index.sum_by_subject(residuals * precision_residuals)

    def build_normal_equations(
        self, columns: np.ndarray, residuals: np.ndarray, weights: np.ndarray
    ) -> NormalEquations:
        observation_weights = self.observation_index.repeat_by_subject(weights)[..., None, :]
        precision_residuals = self.solve_rows(residuals[..., None, :]) * observation_weights
        return NormalEquations(
            gram=(self.solve_rows(columns) * observation_weights) @ columns.mT,
            gradient=np.vecdot(columns, precision_residuals),
            loss=np.vecdot(residuals, precision_residuals[..., 0, :]),
        )

    @property
    def marginal_variances(self) -> np.ndarray:
        return self.covariance.compute_diagonal()[..., self.observation_index.column_indices]

    def draw_residuals(self, component: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        n_rows = len(self.observation_index.subject_sizes)
        draws = self.covariance.draw_residuals(component, n_draws * n_rows, rng)
        return self.patterns.extract_observed(draws.reshape(n_draws, *self.patterns.shape))

    def compute_scatter(self, residuals: SubjectResiduals) -> DenseCovariance:
        """Return the scatter expected over missing values: Σ + Σ K Σ / n_g, for the score K."""
        weights = residuals.weighted_membership[..., None, :, None]
        counts = residuals.membership.sum(axis=-1)[..., None, None]
        if self.patterns.is_complete:
            grid = self.patterns.expand_to_grid(residuals.values)
            return DenseCovariance(((grid * weights).mT @ grid).sum(axis=2) / counts)
        precision_residuals = self.patterns.expand_to_grid(self.solve_rows(residuals.values))
        row_inverses = self._inverse_and_logdet[0][:, :, self.patterns.pattern_indices]
        score = ((precision_residuals * weights).mT @ precision_residuals).sum(axis=2)
        score -= np.einsum("...n,...nij->...ij", residuals.membership, row_inverses)
        matrix = self.covariance.to_dense()
        return DenseCovariance(matrix + matrix @ score @ matrix / counts)


@dataclass(frozen=True)
class LowRankGridCovariance(GridCovariance):
    """A low-rank covariance on a grid, which solves and multiplies without a p × p array."""

    covariance: LowRankCovariance

    def solve_rows(self, rows: np.ndarray) -> np.ndarray:
        grid = self.patterns.expand_to_grid(rows)
        if self.covariance.loadings.shape[2]:
            grid = grid - self._predict_factors(grid) @ self.covariance.loadings[:, :, None]
        return self.patterns.extract_observed(grid / self.covariance.uniquenesses[:, :, None, None])

    def _predict_factors(self, grid: np.ndarray) -> np.ndarray:
        """Return the factors' posterior means, (batch, G, k, n, q), for (batch, G, k, n, p)."""
        loadings = self.covariance.loadings
        scaled_loadings = self.covariance.scaled_loadings
        column_terms = scaled_loadings[..., None, :] * loadings[:, :, None]
        pattern_sums = np.moveaxis(column_terms @ self.patterns.pattern_masks.T, -1, 2)
        inverses = linalg.invert_with_logdet(pattern_sums + np.eye(loadings.shape[2]))[0]
        row_inverses = inverses[:, :, None, self.patterns.pattern_indices]
        projections = grid @ scaled_loadings[:, :, None].mT
        return np.vecdot(row_inverses, projections[..., None, :])

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        grid = self.patterns.expand_to_grid(rows)
        product = self.covariance.multiply_rows(grid.reshape(*grid.shape[:2], -1, grid.shape[-1]))
        return self.patterns.extract_observed(product.reshape(*product.shape[:2], *grid.shape[2:]))
