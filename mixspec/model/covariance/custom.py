"""Covariance structures that users add."""

from abc import ABC, abstractmethod

import numpy as np

from mixspec.errors import SpecError
from mixspec.model.blocks import ModelLayout, Params
from mixspec.model.covariance.base import CovarianceStructure, build_matrix_entries
from mixspec.model.covariance.full import SymmetricMatrixBlock
from mixspec.model.operators.matrices import DenseCovariance
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import ParameterTableEntry


class CovariancePart(ABC):
    """A constraint on one covariance matrix, to subclass and pass to `register`.

    Registered as `name`, it is written `cov ~ name_g` or `cov ~ name_common`, and combines
    with every mean, family, noise and missingness pattern. The protocol is provisional: a
    later release may add optional methods, or call these with other leading axes.
    """

    @abstractmethod
    def n_params(self, p: int) -> int:
        """Return the number of free parameters in one p × p matrix."""

    @abstractmethod
    def estimate(self, scatter: np.ndarray) -> np.ndarray:
        """Return the allowed Σ that minimises log det Σ + tr(Σ⁻¹ S).

        Parameters
        ----------
        scatter : ndarray of shape (..., p, p)
            S, over the non-constant columns, with any number of leading axes. It already accounts
            for missing values, t weights and sharing between components.

        Returns
        -------
        ndarray of shape (..., p, p)
        """


class CustomStructure(CovarianceStructure):
    """Adapts a user's `CovariancePart` to a structure, either per component or shared."""

    def __init__(
        self, layout: ModelLayout, covariance_part: CovariancePart, component_axis_size: int
    ) -> None:
        n_features = layout.n_features
        self.layout = layout
        self.covariance_part = covariance_part
        self.component_axis_size = component_axis_size
        self.n_params = component_axis_size * int(covariance_part.n_params(n_features))
        self.min_rows_per_component = 2 if component_axis_size > 1 else 0
        # `estimate` is the identity on feasible matrices, so it also serves as the constraint.
        shape = (component_axis_size, n_features, n_features)
        self.blocks = [
            SymmetricMatrixBlock(
                "matrix", shape, layout.scaling.scale, constraint=self._estimate_matrices
            )
        ]

    @property
    def key(self) -> tuple:
        return "custom", type(self.covariance_part), self.component_axis_size

    def _estimate_matrices(self, scatter: np.ndarray) -> np.ndarray:
        """Call `estimate` on `scatter` (batch, G, p, p). A run that raises LinAlgError gets NaN."""
        try:
            matrices = np.asarray(self.covariance_part.estimate(scatter.copy()), dtype=float)
        except np.linalg.LinAlgError:
            if len(scatter) == 1:
                return np.full(scatter.shape, np.nan)
            return np.concatenate(
                [self._estimate_matrices(run_scatter[None]) for run_scatter in scatter]
            )
        if matrices.shape != scatter.shape:
            class_name = type(self.covariance_part).__name__
            raise SpecError(
                f"{class_name}.estimate returned shape {matrices.shape} for a scatter "
                f"of shape {scatter.shape}; keep the leading axes, as in scatter[..., i, j]"
            )
        return matrices

    def build_covariance(self, params: Params) -> DenseCovariance:
        return DenseCovariance(params["matrix"])

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        scatter = statistics.pool_components(
            statistics.scatter.to_dense(), self.component_axis_size
        )
        return {"matrix": self._estimate_matrices(scatter)}

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        return build_matrix_entries(params["matrix"])
