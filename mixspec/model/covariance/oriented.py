"""Σ_g = D diag(λ A) D': a diagonal structure along estimated axes."""

import numpy as np

from mixspec.model import linalg
from mixspec.model.blocks import ParameterBlock, Params
from mixspec.model.covariance.base import CovarianceStructure, build_axis_entries
from mixspec.model.covariance.diagonal import DiagonalStructure
from mixspec.model.operators.matrices import DenseCovariance
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import ParameterTableEntry


class OrientedStructure(CovarianceStructure):
    """Per-component axes with a shared shape (mclust's EEV and VEV).

    The rows of `params["axes"]`, (batch, n_orientations, p, p), are the columns of D.
    """

    def __init__(self, diagonal: DiagonalStructure, n_orientations: int) -> None:
        n_features = diagonal.layout.n_features
        self.layout = diagonal.layout
        self.diagonal_structure = diagonal
        self.n_scales = diagonal.n_scales
        self.n_orientations = n_orientations
        self.n_params = diagonal.n_params + n_orientations * n_features * (n_features - 1) // 2
        self.min_rows_per_component = n_features + 1 if n_orientations > 1 else 2
        self.min_total_rows = n_features + 1
        shape = (n_orientations, n_features, n_features)
        axes_block = ParameterBlock("axes", shape, constraint=_orthonormalize_rows)
        self.blocks = [*diagonal.blocks, axes_block]

    @property
    def key(self) -> tuple:
        return "oriented", self.n_orientations, self.diagonal_structure.key

    def build_covariance(self, params: Params) -> DenseCovariance:
        axes = params["axes"]
        return DenseCovariance((axes.mT * params["variances"][..., None, :]) @ axes)

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        eigenvalues, axes = linalg.decompose_symmetric(statistics.scatter.to_dense())
        variances = self.diagonal_structure.fit_variances(eigenvalues, statistics, None)
        return {
            "axes": statistics.pool_components(axes, self.n_orientations),
            "variances": variances,
        }

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Set the axes to the eigenvectors of S_g, and fit the diagonal to its eigenvalues."""
        eigenvalues, axes = linalg.decompose_symmetric(statistics.scatter.to_dense())
        # Consistent signs keep the sequence of iterates smooth, which acceleration needs.
        signs = np.where(np.vecdot(axes, params["axes"]) < 0, -1.0, 1.0)
        variances = self.diagonal_structure.fit_variances(
            eigenvalues, statistics, params["variances"]
        )
        return {"axes": axes * signs[..., None], "variances": variances}

    def rescale_params(self, params: Params, factors: np.ndarray) -> Params:
        return self.diagonal_structure.rescale_params(params, factors)

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        mean_variances = (mixing_proportions[..., None] * params["variances"]).sum(axis=1)
        axis_order = np.argsort(-mean_variances)[:, None]
        variances = np.take_along_axis(params["variances"], axis_order, axis=2)
        axes = np.take_along_axis(params["axes"], axis_order[..., None], axis=2)
        return build_axis_entries(variances, axes)


class CommonAxesStructure(OrientedStructure):
    """Shared axes with per-component shapes (mclust's EVE and VVE): common principal components."""

    def __init__(self, diagonal: DiagonalStructure, n_orientations: int) -> None:
        super().__init__(diagonal, n_orientations)
        self.upper_triangle_mask = np.tri(self.layout.n_features, k=-1).T

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        scatter = statistics.scatter.to_dense()
        axes = linalg.decompose_symmetric(statistics.pool_components(scatter))[1]
        axis_variances = np.vecdot(axes @ scatter, axes)
        variances = self.diagonal_structure.fit_variances(axis_variances, statistics, None)
        return {"axes": axes, "variances": variances}

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Rotate the axes to lower Σ_g n_g tr(D'S_g D / variances_g), then refit the variances."""
        scatter = statistics.scatter.to_dense()
        weights = statistics.mixing_proportions[..., None] / params["variances"]
        axes = self._rotate_axes(params["axes"], scatter, weights)
        axis_variances = np.vecdot(axes @ scatter, axes)
        variances = self.diagonal_structure.fit_variances(
            axis_variances, statistics, params["variances"]
        )
        return {"axes": axes, "variances": variances}

    def _rotate_axes(
        self, axes: np.ndarray, scatter: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Lower the sum of `weights` (batch, G, p) times the variances of `scatter` along `axes`.

        Each pair of axes has a best angle in closed form (Flury and Gautschi, 1986). All pairs
        rotate at once, by a Cayley transform with a backtracking line search.
        """
        rotated_scatter = axes @ scatter @ axes.mT
        weight_differences = weights[..., None] - weights[..., None, :]
        axis_variances = linalg.get_diagonals(rotated_scatter)
        variance_differences = axis_variances[..., None, :] - axis_variances[..., None]
        gradient = (weight_differences * rotated_scatter).sum(axis=1, keepdims=True)
        curvature = (weight_differences * variance_differences).sum(axis=1, keepdims=True)
        double_angles = np.arctan2(2 * gradient, curvature) * self.upper_triangle_mask
        half_angles = 0.25 * (double_angles.mT - double_angles)
        identity = linalg.get_identity(axes.shape[-1])

        def compute_loss(trial_axes: np.ndarray) -> np.ndarray:
            return (np.vecdot(trial_axes @ scatter, trial_axes) * weights).sum(axis=(1, 2))

        def apply_cayley_rotation(step_size: float) -> np.ndarray:
            generator = step_size * half_angles
            return linalg.apply_batched(
                np.linalg.solve, identity - generator, axes + generator @ axes
            )

        return linalg.run_line_search(compute_loss, axes, apply_cayley_rotation)


def _orthonormalize_rows(matrices: np.ndarray) -> np.ndarray:
    """Apply Gram-Schmidt to the rows, which does not depend on the order of the columns."""
    gram_root = linalg.compute_cholesky(matrices @ matrices.mT)
    return linalg.apply_batched(np.linalg.solve, gram_root, matrices)
