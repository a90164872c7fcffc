"""Covariance matrices as linear operators.

Every array starts with the axes (batch, G). The component axis has length 1 for a shared
parameter, so sharing is broadcasting. Vectors are rows: an operator acts on (..., k, p).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mixspec.model import linalg


class ScatterMatrix(Protocol):
    """A symmetric p × p matrix for each component, which need not be stored as an array."""

    def compute_diagonal(self) -> np.ndarray:
        """Return the diagonal, (batch, G, p)."""

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return `rows` (batch, G, k, p) times the matrix."""

    def to_dense(self) -> np.ndarray:
        """Return the matrix, (batch, G, p, p)."""

    def compute_sketch(self, n_rows: int) -> np.ndarray:
        """Return initial rows for subspace iteration, (batch, G, k, p), k >= min(`n_rows`, p)."""


@dataclass(frozen=True)
class DenseCovariance:
    """Covariances stored as a `matrix` of shape (batch, G, p, p)."""

    matrix: np.ndarray

    @cached_property
    def inverse_and_logdet(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverses, (batch, G, p, p), and the log-determinants, (batch, G)."""
        return linalg.invert_with_logdet(self.matrix)

    def compute_diagonal(self) -> np.ndarray:
        return linalg.get_diagonals(self.matrix)

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.matrix

    def to_dense(self) -> np.ndarray:
        return self.matrix

    def compute_sketch(self, n_rows: int) -> np.ndarray:
        return np.broadcast_to(np.eye(self.matrix.shape[-1]), self.matrix.shape)

    @property
    def logdet(self) -> np.ndarray:
        """The log-determinants, (batch, G)."""
        return self.inverse_and_logdet[1]

    def solve_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return `rows` (batch, G, k, p) times Σ⁻¹."""
        return rows @ self.inverse_and_logdet[0]

    def compute_conditional_variances(self, threshold: np.ndarray | None = None) -> np.ndarray:
        """Return each column's variance given the other columns, (batch, G, p).

        An implementation may return a lower bound instead, if that bound exceeds `threshold`.
        """
        inverse, logdet = self.inverse_and_logdet
        # The second term propagates the NaN of a failed factorization.
        return 1 / linalg.get_diagonals(inverse) + 0 * logdet[..., None]

    def select_components(self, component_indices: np.ndarray) -> DenseCovariance:
        """Return the covariances at `component_indices`, (batch, k)."""
        return DenseCovariance(take_components(self.matrix, component_indices))

    def draw_residuals(self, component: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draw centred Gaussian rows, (n_draws, p), for one component of the first run."""
        matrix = _get_first_run_component(self.matrix, component)
        eigenvalues, eigenvectors = linalg.decompose_symmetric(matrix)
        standard_draws = rng.standard_normal((n_draws, len(eigenvalues)))
        return (standard_draws * np.sqrt(np.abs(eigenvalues))) @ eigenvectors


@dataclass(frozen=True)
class LowRankCovariance:
    """Σ = L'L + Ψ, for `loadings` L (batch, G, q, p) and `uniquenesses` diag Ψ (batch, G, p)."""

    loadings: np.ndarray
    uniquenesses: np.ndarray

    @classmethod
    def from_diagonal(cls, variances: np.ndarray) -> LowRankCovariance:
        """Return diag(`variances`), with q = 0 factors."""
        return cls(np.empty((len(variances), 1, 0, variances.shape[-1])), variances)

    @property
    def _n_factors(self) -> int:
        return self.loadings.shape[-2]

    @cached_property
    def scaled_loadings(self) -> np.ndarray:
        """LΨ⁻¹, (batch, G, q, p)."""
        return self.loadings / self.uniquenesses[..., None, :]

    @cached_property
    def capacitance_inverse_and_logdet(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of I + LΨ⁻¹L' (the factors' posterior covariance) and log det(I + LΨ⁻¹L')."""
        capacitance = self.scaled_loadings @ self.loadings.mT + np.eye(self._n_factors)
        return linalg.invert_with_logdet(capacitance)

    @cached_property
    def factor_score_weights(self) -> np.ndarray:
        """LΣ⁻¹, (batch, G, q, p), which maps a residual to the factors' posterior mean."""
        return self.capacitance_inverse_and_logdet[0] @ self.scaled_loadings

    @cached_property
    def logdet(self) -> np.ndarray:
        """The log-determinants, (batch, G)."""
        diagonal_logdet = np.log(self.uniquenesses).sum(axis=-1)
        if not self._n_factors:
            return diagonal_logdet
        return diagonal_logdet + self.capacitance_inverse_and_logdet[1]

    @cached_property
    def inverse_and_logdet(self) -> tuple[np.ndarray, np.ndarray]:
        # Woodbury's formula cancels when a uniqueness is near 0, and small p does not need it.
        if self._n_factors:
            return linalg.invert_with_logdet(self.to_dense())
        identity = linalg.get_identity(self.uniquenesses.shape[-1])
        return identity / self.uniquenesses[..., None], self.logdet

    def compute_diagonal(self) -> np.ndarray:
        if not self._n_factors:
            return self.uniquenesses
        return self.uniquenesses + linalg.sum_column_products(self.loadings, self.loadings)

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        return rows * self.uniquenesses[..., None, :] + (rows @ self.loadings.mT) @ self.loadings

    def to_dense(self) -> np.ndarray:
        identity = np.eye(self.uniquenesses.shape[-1])
        return self.loadings.mT @ self.loadings + identity * self.uniquenesses[..., None]

    def compute_sketch(self, n_rows: int) -> np.ndarray:
        padding = np.random.default_rng(0).standard_normal((n_rows, self.uniquenesses.shape[-1]))
        padding = np.broadcast_to(padding, self.loadings.shape[:2] + padding.shape)
        scaled_padding = padding * np.sqrt(self.uniquenesses[:, :1, None])
        return np.concatenate([self.loadings, scaled_padding], axis=-2)

    def solve_rows(self, rows: np.ndarray) -> np.ndarray:
        diagonal_solution = rows / self.uniquenesses[..., None, :]
        if not self._n_factors:
            return diagonal_solution
        return diagonal_solution - (rows @ self.scaled_loadings.mT) @ self.factor_score_weights

    def compute_conditional_variances(self, threshold: np.ndarray | None = None) -> np.ndarray:
        if not self._n_factors:
            return self.uniquenesses
        if threshold is not None and (self.uniquenesses > threshold).all():
            return self.uniquenesses
        correction = linalg.sum_column_products(self.scaled_loadings, self.factor_score_weights)
        return 1 / np.abs(1 / self.uniquenesses - correction)

    def select_components(self, component_indices: np.ndarray) -> LowRankCovariance:
        return LowRankCovariance(
            take_components(self.loadings, component_indices),
            take_components(self.uniquenesses, component_indices),
        )

    def draw_residuals(self, component: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        loadings = _get_first_run_component(self.loadings, component)
        uniquenesses = _get_first_run_component(self.uniquenesses, component)
        factor_terms = rng.standard_normal((n_draws, len(loadings))) @ loadings
        errors = rng.standard_normal((n_draws, len(uniquenesses))) * np.sqrt(uniquenesses)
        return factor_terms + errors


Covariance = DenseCovariance | LowRankCovariance


def take_components(array: np.ndarray, component_indices: np.ndarray) -> np.ndarray:
    """Index axis 1 of `array` by `component_indices` (batch, k), unless that axis is shared."""
    if array.shape[1] == 1:
        return array
    return array[np.arange(len(array))[:, None], component_indices]


def _get_first_run_component(array: np.ndarray, component: int) -> np.ndarray:
    """Return `array[0, component]`, where a component axis of length 1 is shared."""
    return array[0, min(component, array.shape[1] - 1)]
