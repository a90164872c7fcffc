"""Linear means on a grid: designs, shared coefficients and ties as one least squares problem."""

from dataclasses import replace

import numpy as np

from mixspec.errors import format_list
from mixspec.formulas.design import DesignColumn, MeanDesign
from mixspec.model import linalg
from mixspec.model.blocks import ModelLayout, Params
from mixspec.model.mean.free import CoefficientLabels, FreeMeans
from mixspec.model.mean.patterns import CoefficientKey, get_coefficient_key
from mixspec.model.statistics import SufficientStatistics

_ALIASING_TOLERANCE = 1e-10
_MAX_DIRECT_COEFFICIENTS = 300
_MAX_DIRECT_BASIS_ENTRIES = 2e7
_CONJUGATE_GRADIENT_STEPS = 30
_MAX_CHOLESKY_LOG_SCALE_RANGE = 9  # above this, the scaled basis needs a QR decomposition first


class LinearMeans(FreeMeans):
    """The means of all components, (G, p), lie in `offset` plus a linear subspace.

    The subspace is spanned by design columns and by free cells, which are single free entries of
    a mean. Free cells are stored per column, so a tie to a free mean needs no p × p array.

    Attributes
    ----------
    is_unconstrained_component : ndarray of shape (G,)
        The components that are entirely free and in no tie. They bypass the subspace.
    free_cell_components : list of int
        The H other components that have free cells.
    free_cell_design : ndarray of shape (p, G, H)
        For each column, the effect of those components' free cells on the G means.
    columns : ndarray of shape (K, G × p)
        The design columns that are not aliased.
    basis : ndarray of shape (K, G × p)
        An orthonormal basis of `columns`, standardized and orthogonal to the free cells.
    triangular_factor : ndarray of shape (K, K)
        Maps the coefficients of `columns` to coordinates in `basis`.
    direct_solve_basis : ndarray of shape (G, n_coefficients, p), or None for a large problem
    """

    def __init__(
        self,
        layout: ModelLayout,
        names: list[str],
        designs: list[MeanDesign],
        dependency_order: list[int],
        is_exchangeable: bool,
    ) -> None:
        super().__init__(layout, names)
        self.designs = designs
        self.is_exchangeable = is_exchangeable
        n_components, n_features = self.shape
        tie_targets = {target for design in designs for target in design.ties}
        self.is_unconstrained_component = np.zeros(n_components, bool)
        self.free_cell_components: list[int] = []
        for component, design in enumerate(designs):
            if design.free_mask.all() and not design.ties and component not in tie_targets:
                self.is_unconstrained_component[component] = True
            elif design.free_mask.any():
                self.free_cell_components.append(component)

        columns, keys = self._expand_designs(dependency_order)
        if self.free_cell_components:
            self.free_cell_pseudoinverse = np.linalg.pinv(self.free_cell_design)
        else:
            self.free_cell_pseudoinverse = self.free_cell_design.mT
        self._set_basis(columns, keys)

        n_free_cells = sum(
            int(designs[component].free_mask.sum()) for component in self.free_cell_components
        )
        n_coefficients = len(self.basis) + n_free_cells
        self.n_params = n_coefficients + n_features * int(self.is_unconstrained_component.sum())
        self.blocks = [replace(self.blocks[0], constraint=self.project_means)]
        is_small = (
            n_coefficients <= _MAX_DIRECT_COEFFICIENTS
            and n_coefficients * n_components * n_features <= _MAX_DIRECT_BASIS_ENTRIES
        )
        self.direct_solve_basis = self._build_direct_solve_basis() if is_small else None

    def _expand_designs(
        self, dependency_order: list[int]
    ) -> tuple[np.ndarray, list[CoefficientKey]]:
        """Set `offset` and `free_cell_design`; return the design columns (k, G, p) and their keys.

        Ties are substituted in `dependency_order`, in which a tie's target comes first.
        """
        n_components, n_features = self.shape
        key_indices: dict[CoefficientKey, int] = {}
        for component, design in enumerate(self.designs):
            for column in design.columns:
                key_indices.setdefault(get_coefficient_key(component, column), len(key_indices))
        self.offset = np.zeros(self.shape)
        self.free_cell_design = np.zeros((n_features, n_components, len(self.free_cell_components)))
        columns = np.zeros((len(key_indices), n_components, n_features))
        for component in dependency_order:
            design = self.designs[component]
            self.offset[component] = design.offset
            if component in self.free_cell_components:
                free_index = self.free_cell_components.index(component)
                self.free_cell_design[:, component, free_index] = design.free_mask
            for column in design.columns:
                key = get_coefficient_key(component, column)
                columns[key_indices[key], component] += column.values
            for target, factor in design.ties.items():
                self.offset[component] += factor * self.offset[target]
                self.free_cell_design[:, component] += (
                    factor[:, None] * self.free_cell_design[:, target]
                )
                columns[:, component] += factor * columns[:, target]
        return columns, list(key_indices)

    def _fit_free_cells(self, vectors: np.ndarray) -> np.ndarray:
        """Return the least squares values of the free cells, (..., H, p), for (..., G, p)."""
        return np.einsum("phg,...gp->...hp", self.free_cell_pseudoinverse, vectors)

    def _project_on_free_cells(self, vectors: np.ndarray) -> np.ndarray:
        """Project `vectors` (..., G, p) on the span of the free cells."""
        if not self.free_cell_components:
            return np.zeros_like(vectors)
        return np.einsum("pgh,...hp->...gp", self.free_cell_design, self._fit_free_cells(vectors))

    def _set_basis(self, columns: np.ndarray, keys: list[CoefficientKey]) -> None:
        """Drop each of `columns` (k, G, p) that earlier ones span, as R does, and set `basis`."""
        flat_shape = (len(columns), self.offset.size)
        residual_columns = (columns - self._project_on_free_cells(columns)).reshape(flat_shape)
        basis, independent_indices = _orthonormalize_residuals(residual_columns, columns)
        aliased_names = dict.fromkeys(
            name for index, (_, name) in enumerate(keys) if index not in independent_indices
        )
        if aliased_names:
            self.notes.append(
                f"Dropped from the mean as aliased with other terms: {format_list(aliased_names)}."
            )
        self.coefficient_indices = {
            keys[key_index]: index for index, key_index in enumerate(independent_indices)
        }
        self.columns = columns.reshape(flat_shape)[independent_indices]
        scale = np.tile(self.layout.scaling.scale, self.shape[0])
        basis = basis / scale
        if independent_indices:
            if np.ptp(np.log(scale)) > _MAX_CHOLESKY_LOG_SCALE_RANGE:
                basis = np.linalg.qr(basis.T)[0].T
            # Cholesky QR, done twice for accuracy, keeps exact zeros between untied components.
            for _ in range(2):
                basis = np.linalg.solve(np.linalg.cholesky(basis @ basis.T), basis)
        self.basis = basis
        self.triangular_factor = basis @ (residual_columns[independent_indices] / scale).T

    def _build_direct_solve_basis(self) -> np.ndarray:
        """Return rows that span the subspace, in the data's units, (G, n_coefficients, p)."""
        row_blocks = [self.basis.reshape(-1, *self.shape)]
        for free_index, component in enumerate(self.free_cell_components):
            free_columns = np.flatnonzero(self.designs[component].free_mask)
            rows = np.zeros((len(free_columns), *self.shape))
            cell_effects = self.free_cell_design[free_columns, :, free_index]
            rows[np.arange(len(free_columns)), :, free_columns] = cell_effects
            row_blocks.append(rows)
        basis = np.concatenate(row_blocks) * self.layout.scaling.scale
        return np.ascontiguousarray(basis.swapaxes(0, 1))

    def _project_on_subspace(self, vectors: np.ndarray) -> np.ndarray:
        """Project standardized `vectors` (batch, G, p) on the subspace."""
        flat_vectors = vectors.reshape(len(vectors), 1, -1)
        projection = ((flat_vectors @ self.basis.T) @ self.basis).reshape(vectors.shape)
        if not self.free_cell_components:
            return projection
        return projection + self._project_on_free_cells(vectors)

    def project_means(self, means: np.ndarray) -> np.ndarray:
        scale = self.layout.scaling.scale
        projection = self.offset + self._project_on_subspace((means - self.offset) / scale) * scale
        return np.where(self.is_unconstrained_component[:, None], means, projection)

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Maximise Q by generalised least squares, or raise it iteratively in a large problem."""
        means = params["means"]
        residuals = statistics.means - means
        # The floor keeps the normal equations regular when a component is empty.
        weights = statistics.weights / statistics.weights.sum(axis=1, keepdims=True)
        weights = np.maximum(weights, 1e-12)
        basis = self.direct_solve_basis
        if basis is None:
            step = self._run_conjugate_gradients(residuals, weights, statistics)
        else:
            weighted_basis = statistics.grid_covariance.solve_rows(basis) * weights[..., None, None]
            gram = (weighted_basis @ basis.mT).sum(axis=1)
            gradient = np.vecdot(weighted_basis, residuals[:, :, None]).sum(axis=1)
            coefficient_step = linalg.solve_systems(gram, gradient)
            step = (coefficient_step[:, None, None] @ basis)[:, :, 0]
        is_unconstrained = self.is_unconstrained_component[:, None]
        return {"means": np.where(is_unconstrained, statistics.means, means + step)}

    def _run_conjugate_gradients(
        self, mean_residuals: np.ndarray, weights: np.ndarray, statistics: SufficientStatistics
    ) -> np.ndarray:
        """Return an approximate least squares step for `mean_residuals`, both (batch, G, p)."""
        scale = self.layout.scaling.scale

        def apply_projected_precision(vectors: np.ndarray) -> np.ndarray:
            solution = statistics.grid_covariance.solve_rows(vectors[:, :, None])[:, :, 0]
            return self._project_on_subspace(solution * weights[..., None] * scale)

        def compute_inner_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return (first * second).sum(axis=(1, 2), keepdims=True) + 1e-300

        step = np.zeros_like(mean_residuals)
        gradient = apply_projected_precision(mean_residuals)
        direction = gradient
        squared_norm = compute_inner_products(gradient, gradient)
        for _ in range(_CONJUGATE_GRADIENT_STEPS):
            hessian_product = apply_projected_precision(direction * scale)
            step_size = squared_norm / compute_inner_products(direction, hessian_product)
            step = step + step_size * direction
            gradient = gradient - step_size * hessian_product
            previous_squared_norm = squared_norm
            squared_norm = compute_inner_products(gradient, gradient)
            direction = gradient + squared_norm / previous_squared_norm * direction
        return step * scale

    def _resolve_tie(self, component: int) -> tuple[int, float]:
        """Follow ties μ_g = c μ_h to the end; return the last h and the product of the c."""
        design = self.designs[component]
        if design.is_equality and len(design.ties) == 1 and not design.offset.any():
            target, factor = next(iter(design.ties.items()))
            if np.ptp(factor) == 0:
                source, source_factor = self._resolve_tie(target)
                return source, source_factor * factor[0]
        return component, 1.0

    def _list_reported_terms(self, component: int) -> tuple[list[DesignColumn], np.ndarray]:
        """Return the design columns and the indices of free cells that a component reports."""
        source = self._resolve_tie(component)[0]
        design = self.designs[source]
        columns_by_name = {
            column.name: column
            for column in design.columns
            if get_coefficient_key(source, column) in self.coefficient_indices
        }
        return list(columns_by_name.values()), np.flatnonzero(design.free_mask)

    def get_coefficient_labels(self, component: int) -> CoefficientLabels:
        columns, free_indices = self._list_reported_terms(component)
        names = [column.name for column in columns] + [self.names[index] for index in free_indices]
        formula_terms = [column.term for column in columns] + ["free"] * len(free_indices)
        return CoefficientLabels(names, formula_terms)

    def build_design_matrix(
        self, component: int, params: Params, mixing_proportions: np.ndarray
    ) -> np.ndarray:
        columns, free_indices = self._list_reported_terms(component)
        n_features = self.shape[1]
        column_values = np.array([column.values for column in columns]).reshape(-1, n_features)
        return np.hstack([column_values.T, np.arange(n_features)[:, None] == free_indices])

    def compute_coefficients(self, params: Params, mixing_proportions: np.ndarray) -> np.ndarray:
        means = params["means"] - self.offset
        coordinates = (means / self.layout.scaling.scale).reshape(len(means), -1) @ self.basis.T
        column_scales = np.abs(self.triangular_factor).max(axis=0, initial=0.0)
        scaled_factor = self.triangular_factor / column_scales
        coefficients = np.linalg.solve(scaled_factor, coordinates.T).T / column_scales
        free_cells = self._fit_free_cells(
            means - (coefficients @ self.columns).reshape(means.shape)
        )
        reported_blocks = []
        for component in range(self.shape[0]):
            source, factor = self._resolve_tie(component)
            columns, free_indices = self._list_reported_terms(component)
            indices = [
                self.coefficient_indices[get_coefficient_key(source, column)] for column in columns
            ]
            if source in self.free_cell_components:
                free_values = free_cells[:, self.free_cell_components.index(source)]
            else:
                free_values = means[:, source]
            reported_blocks.append(factor * coefficients[:, indices])
            reported_blocks.append(factor * free_values[:, free_indices])
        return np.hstack(reported_blocks)


def _orthonormalize_residuals(
    residual_columns: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Apply Gram-Schmidt to `residual_columns` (k, G × p); return a basis and the indices in it.

    A residual column is dropped if what remains is negligible against its entry in `columns`.
    """
    basis = np.empty_like(residual_columns)
    independent_indices: list[int] = []
    for index, vector in enumerate(residual_columns):
        max_magnitude = np.abs(columns[index]).max() + 1e-300
        vector = vector / max_magnitude
        previous_rows = basis[: len(independent_indices)]
        for _ in range(2):
            vector = vector - (previous_rows @ vector) @ previous_rows
        norm = np.linalg.norm(vector)
        if norm > _ALIASING_TOLERANCE * np.linalg.norm(columns[index] / max_magnitude):
            basis[len(independent_indices)] = vector / norm
            independent_indices.append(index)
    return basis[: len(independent_indices)], independent_indices
