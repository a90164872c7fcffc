"""Covariance structures for the continuous columns of data that also have discrete columns.

A discrete column has no residual variance. It gets the placeholder 1, which no likelihood uses.
"""

from dataclasses import replace

import numpy as np

from mixspec.model.blocks import LogParameterBlock, ModelLayout, Params
from mixspec.model.covariance.base import CovarianceStructure
from mixspec.model.covariance.diagonal import DiagonalStructure
from mixspec.model.operators.matrices import DenseCovariance
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import ParameterTableEntry


def _label_column_axes(
    entries: dict[str, ParameterTableEntry], column_names: list[str]
) -> dict[str, ParameterTableEntry]:
    """Replace each "column" axis of `entries`, which means all columns, by `column_names`."""
    labelled_entries = {}
    for role, entry in entries.items():
        axes = tuple(tuple(column_names) if axis == "column" else axis for axis in entry.axes)
        labelled_entries[role] = replace(entry, axes=axes)
    return labelled_entries


class SubsetDiagonalStructure(DiagonalStructure):
    """A diagonal `inner_structure` on the continuous columns, which is None if there are none."""

    def __init__(
        self,
        layout: ModelLayout,
        inner_structure: DiagonalStructure | None,
        is_continuous_column: np.ndarray,
        column_names: list[str],
    ) -> None:
        super().__init__(layout, n_scales=0, n_profiles=0)
        self.inner_structure = inner_structure
        self.is_continuous_column = is_continuous_column
        self.column_names = column_names
        self.has_component_variances = True
        self.is_scale_invariant = True
        if inner_structure is not None:
            self.component_axis_size = inner_structure.component_axis_size
            self.n_params = inner_structure.n_params
            self.min_rows_per_component = inner_structure.min_rows_per_component
        shape = (self.component_axis_size, len(is_continuous_column))
        self.blocks = [
            LogParameterBlock("variances", shape, constraint=self._constrain_log_variances)
        ]

    @property
    def key(self) -> tuple:
        return "part", None if self.inner_structure is None else self.inner_structure.key

    def _constrain_log_variances(self, log_variances: np.ndarray) -> np.ndarray:
        constrained = np.zeros(log_variances.shape)
        if self.inner_structure is not None:
            mask = self.is_continuous_column
            constrained[..., mask] = self.inner_structure._constrain_log_variances(
                log_variances[..., mask]
            )
        return constrained

    def fit_variances(
        self,
        variances: np.ndarray,
        statistics: SufficientStatistics,
        previous_variances: np.ndarray | None,
    ) -> np.ndarray:
        mask = self.is_continuous_column
        fitted_variances = np.ones((len(variances), self.component_axis_size, len(mask)))
        if self.inner_structure is None:
            return fitted_variances
        if previous_variances is not None:
            previous_variances = previous_variances[..., mask]
        fitted_variances[..., mask] = self.inner_structure.fit_variances(
            variances[..., mask], statistics, previous_variances
        )
        return fitted_variances

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        if self.inner_structure is None:
            return {}
        variances = params["variances"][..., self.is_continuous_column]
        return _label_column_axes(
            self.inner_structure.entry_formatter(variances), self.column_names
        )


class SubsetDenseStructure(CovarianceStructure):
    """A dense `inner_structure` on the continuous columns."""

    def __init__(
        self,
        layout: ModelLayout,
        inner_structure: CovarianceStructure,
        is_continuous_column: np.ndarray,
        column_names: list[str],
    ) -> None:
        self.layout = layout
        self.inner_structure = inner_structure
        self.column_names = column_names
        self.submatrix_index: tuple = (..., *np.ix_(is_continuous_column, is_continuous_column))
        self.is_continuous_column = is_continuous_column
        self.n_params = inner_structure.n_params
        self.blocks = inner_structure.blocks
        self.min_rows_per_component = inner_structure.min_rows_per_component
        self.min_total_rows = inner_structure.min_total_rows
        self.has_component_variances = inner_structure.has_component_variances
        self.is_scale_invariant = inner_structure.is_scale_invariant

    @property
    def key(self) -> tuple:
        return "part", self.inner_structure.key

    def build_covariance(self, params: Params) -> DenseCovariance:
        submatrix = self.inner_structure.build_covariance(params).to_dense()
        matrix = np.zeros((*submatrix.shape[:2], 1, 1)) + np.eye(len(self.is_continuous_column))
        matrix[self.submatrix_index] = submatrix
        return DenseCovariance(matrix)

    def _select_continuous_scatter(self, statistics: SufficientStatistics) -> SufficientStatistics:
        """Return statistics with the scatter of the continuous columns, and without means."""
        scatter = DenseCovariance(statistics.scatter.to_dense()[self.submatrix_index])
        return SufficientStatistics.from_gaussian_params(
            statistics.counts, statistics.centers[..., :0], scatter
        )

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        return self.inner_structure.initialize_params(self._select_continuous_scatter(statistics))

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        return self.inner_structure.update_params(
            params, self._select_continuous_scatter(statistics)
        )

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        entries = self.inner_structure.build_table_entries(params, mixing_proportions)
        return _label_column_axes(entries, self.column_names)
