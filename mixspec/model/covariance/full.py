"""Dense covariances that are unconstrained, or constrained only in their scale."""

from functools import cached_property

import numpy as np

from mixspec.model import linalg
from mixspec.model.blocks import (
    LogParameterBlock,
    ModelLayout,
    ParameterBlock,
    Params,
    make_symmetric,
)
from mixspec.model.covariance.base import CovarianceStructure, EntryFormatter, build_matrix_entries
from mixspec.model.covariance.diagonal import compute_geometric_mean, estimate_scales
from mixspec.model.operators.matrices import DenseCovariance
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import ParameterTableEntry


class UnconstrainedStructure(CovarianceStructure):
    """A free Σ_g, or one shared Σ. The estimate is the scatter, pooled if shared."""

    has_free_off_diagonal = True

    def __init__(
        self,
        layout: ModelLayout,
        component_axis_size: int,
        entry_formatter: EntryFormatter = build_matrix_entries,
    ) -> None:
        n_features = layout.n_features
        self.layout = layout
        self.n_scales = component_axis_size
        self.entry_formatter = entry_formatter
        self.n_params = component_axis_size * n_features * (n_features + 1) // 2
        self.min_rows_per_component = n_features + 1 if component_axis_size > 1 else 0
        self.min_total_rows = n_features + 1
        self.has_component_variances = component_axis_size > 1
        shape = (component_axis_size, n_features, n_features)
        self.blocks = [SymmetricMatrixBlock("matrix", shape, layout.scaling.scale)]

    @property
    def key(self) -> tuple:
        return "unconstrained", self.n_scales

    def build_covariance(self, params: Params) -> DenseCovariance:
        return DenseCovariance(params["matrix"])

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        return {"matrix": statistics.pool_components(statistics.scatter.to_dense(), self.n_scales)}

    def rescale_params(self, params: Params, factors: np.ndarray) -> Params:
        return {"matrix": params["matrix"] * factors[..., None, None]}

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        return self.entry_formatter(params["matrix"])


class SymmetricMatrixBlock(ParameterBlock):
    """Symmetric p × p matrices, whose entry (j, k) is encoded relative to scale[j] × scale[k]."""

    @cached_property
    def _entry_scales(self) -> np.ndarray:
        return linalg.compute_outer_products(np.asarray(self.scale))

    def encode_values(self, values: np.ndarray) -> np.ndarray:
        return values / self._entry_scales

    def decode_values(self, unconstrained_params: np.ndarray) -> np.ndarray:
        matrices = make_symmetric(unconstrained_params) * self._entry_scales
        return matrices if self.constraint is None else self.constraint(matrices)


class ScaledStructure(CovarianceStructure):
    """Σ_g = λ C with det C = 1, where the numbers of λ and C differ: `n_scales` != `n_shapes`."""

    has_free_off_diagonal = True

    def __init__(
        self,
        layout: ModelLayout,
        n_scales: int,
        n_shapes: int,
        fixed_scale: float,
        entry_formatter: EntryFormatter,
    ) -> None:
        n_features = layout.n_features
        self.layout = layout
        self.n_scales = n_scales
        self.n_shapes = n_shapes
        self.fixed_scale = fixed_scale
        self.entry_formatter = entry_formatter
        self.n_params = n_scales + n_shapes * (n_features * (n_features + 1) // 2 - 1)
        if n_shapes > 1:
            self.min_rows_per_component = n_features + 1
        elif n_scales > 1:
            self.min_rows_per_component = 2
        self.min_total_rows = n_features + 1
        self.has_component_variances = n_shapes > 1
        relative_scale = layout.scaling.scale / compute_geometric_mean(layout.scaling.scale)
        block_shape = (n_shapes, n_features, n_features)
        self.blocks = [
            SymmetricMatrixBlock(
                "shape", block_shape, relative_scale, constraint=_normalize_determinants
            )
        ]
        if n_scales:
            self.blocks.append(LogParameterBlock("sizes", (n_scales, 1)))

    @property
    def key(self) -> tuple:
        return "scaled", self.n_scales, self.n_shapes, 0.0 if self.n_scales else self.fixed_scale

    def build_covariance(self, params: Params) -> DenseCovariance:
        scales = params["sizes"][..., None] if self.n_scales else self.fixed_scale
        return DenseCovariance(params["shape"] * scales)

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        relative_variances = statistics.scatter.compute_diagonal() / self.layout.scaling.scale**2
        initial_scales = relative_variances.mean(axis=-1, keepdims=True) + 1e-100
        return self.update_params({"sizes": initial_scales}, statistics)

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Maximise Q over C given λ, then over λ given C (Celeux and Govaert, 1995)."""
        scatter = statistics.scatter.to_dense()
        relative_scatter = scatter / params["sizes"][..., None] if self.n_scales > 1 else scatter
        pooled_scatter = statistics.pool_components(relative_scatter, self.n_shapes)
        inverse, logdet = linalg.invert_with_logdet(pooled_scatter)
        volumes = np.exp(logdet / self.layout.n_features)[..., None]
        new_params = {"shape": pooled_scatter / volumes[..., None]}
        if self.n_scales:
            traces = linalg.compute_axis_mean(np.vecdot(inverse, scatter)) * volumes
            new_params["sizes"] = estimate_scales(
                traces, statistics, self.n_scales, self.fixed_scale
            )
        return new_params

    def rescale_params(self, params: Params, factors: np.ndarray) -> Params:
        return {"sizes": params["sizes"] * factors[..., None]}

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        return self.entry_formatter(self.build_covariance(params).matrix)


def _normalize_determinants(matrices: np.ndarray) -> np.ndarray:
    """Rescale `matrices` (..., p, p) to determinant 1."""
    root_diagonals = linalg.get_diagonals(linalg.compute_cholesky(matrices))
    return matrices / compute_geometric_mean(root_diagonals)[..., None] ** 2
