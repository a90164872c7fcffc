"""Working covariances of discrete observations, under which least squares is Newton's method."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mixspec.data.observation_index import ObservationIndex
from mixspec.model.statistics import NormalEquations

_CHUNK_SIZE = 16_000  # design entries per chunk, so that their products fit in the CPU cache


@dataclass(frozen=True)
class WeightedWorkingCovariance:
    """W^−½ Σ W^−½, for Σ given by `inner_operator` and W = diag(`weights`), (batch, G, N)."""

    observation_index: ObservationIndex
    inner_operator: Any
    weights: np.ndarray

    @cached_property
    def sqrt_weights(self) -> np.ndarray:
        return np.sqrt(self.weights)[..., None, :]

    def solve_rows(self, rows: np.ndarray) -> np.ndarray:
        return self.sqrt_weights * self.inner_operator.solve_rows(rows * self.sqrt_weights)

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        return self.inner_operator.multiply_rows(rows / self.sqrt_weights) / self.sqrt_weights

    def build_normal_equations(
        self, columns: np.ndarray, residuals: np.ndarray, weights: np.ndarray
    ) -> NormalEquations:
        observation_weights = self.observation_index.repeat_by_subject(weights)[..., None, :]
        precision_residuals = self.solve_rows(residuals[..., None, :]) * observation_weights
        precision_columns = self.solve_rows(columns) * observation_weights
        return NormalEquations(
            gram=precision_columns @ columns.mT,
            gradient=np.vecdot(columns, precision_residuals),
            loss=np.vecdot(residuals, precision_residuals[..., 0, :]),
        )


@dataclass(frozen=True)
class DiagonalWorkingCovariance:
    """Independent observations whose variances are 1 / `weights`, (batch, G, N)."""

    observation_index: ObservationIndex
    weights: np.ndarray

    def solve_rows(self, rows: np.ndarray) -> np.ndarray:
        return rows * self.weights[..., None, :]

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        return rows / self.weights[..., None, :]

    def build_normal_equations(
        self, columns: np.ndarray, residuals: np.ndarray, weights: np.ndarray
    ) -> NormalEquations:
        observation_weights = self.observation_index.repeat_by_subject(weights) * self.weights
        precision_residuals = observation_weights * residuals
        chunk_length = max(1, _CHUNK_SIZE // columns.shape[-2])
        gram = 0.0
        for start in range(0, len(self.observation_index), chunk_length):
            chunk = slice(start, start + chunk_length)
            chunk_columns = columns[..., chunk]
            gram = gram + (chunk_columns * observation_weights[..., None, chunk]) @ chunk_columns.mT
        return NormalEquations(
            gram=np.asarray(gram),
            gradient=(columns @ precision_residuals[..., None])[..., 0],
            loss=np.vecdot(residuals, precision_residuals),
        )
