"""Antedependence (Gabriel, 1962): each column is regressed on the `order` preceding columns."""

import numpy as np

from mixspec.model import linalg
from mixspec.model.blocks import ModelLayout, Params
from mixspec.model.covariance.full import SymmetricMatrixBlock, UnconstrainedStructure
from mixspec.model.statistics import SufficientStatistics


class AntedependenceStructure(UnconstrainedStructure):
    """Σ⁻¹ is banded with bandwidth `order`. An order of p − 1 is no constraint."""

    def __init__(self, layout: ModelLayout, component_axis_size: int, order: int) -> None:
        super().__init__(layout, component_axis_size)
        n_features = layout.n_features
        n_band_entries = sum(1 + min(column, order) for column in range(n_features))
        self.order = order
        self.n_params = component_axis_size * n_band_entries
        self.min_rows_per_component = order + 2 if component_axis_size > 1 else 0
        self.min_total_rows = order + 2
        shape = (component_axis_size, n_features, n_features)
        self.blocks = [
            SymmetricMatrixBlock(
                "matrix", shape, layout.scaling.scale, constraint=self._complete_from_band
            )
        ]

    @property
    def key(self) -> tuple:
        return "antedependence", self.n_scales, self.order

    def _complete_from_band(self, matrices: np.ndarray) -> np.ndarray:
        """Replace the entries of (..., p, p) outside the band by those that the band implies."""
        matrices = matrices.copy()
        for column in range(self.order + 1, matrices.shape[-1]):
            in_band = slice(column - self.order, column)
            out_of_band = slice(column - self.order)
            coefficients = linalg.solve_systems(
                matrices[..., in_band, in_band], matrices[..., in_band, column]
            )
            covariances = np.vecdot(matrices[..., out_of_band, in_band], coefficients[..., None, :])
            matrices[..., out_of_band, column] = covariances
            matrices[..., column, out_of_band] = covariances
        return matrices

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        """Maximise Q: the maximum equals the scatter within the band."""
        scatter = super().initialize_params(statistics)["matrix"]
        return {"matrix": self._complete_from_band(scatter)}
