"""Models of a correlation matrix Ω: fixed, free, or patterned with one parameter."""

from abc import ABC, abstractmethod

import numpy as np

from mixspec.model import linalg
from mixspec.model.blocks import ParameterBlock, Params, to_correlation
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import ParameterTableEntry

_MAX_TRANSFORMED_RHO = 10.0  # tanh(10) is 1 − 4e-9
_INITIAL_GRID_SIZE = 41
_INITIAL_NEWTON_STEPS = 8
_DIFFERENCE_STEP = 1e-4


class FixedCorrelation:
    """A correlation matrix that is not estimated; also the base class of the estimated ones."""

    n_params = 0
    component_axis_size = 0

    def __init__(self, matrix: np.ndarray) -> None:
        self.fixed_matrix = matrix
        self.blocks: list[ParameterBlock] = []
        self.key: tuple = ("given", matrix.tobytes())

    def build_matrix(self, params: Params) -> np.ndarray:
        """Return the Ω_g, broadcastable to (batch, G, p, p)."""
        return self.fixed_matrix

    def fit_params(
        self, params: Params | None, scatter: np.ndarray, statistics: SufficientStatistics
    ) -> Params:
        """Raise Q over Ω, for a standardized `scatter`; initialize Ω if `params` is None."""
        return {}

    def compute_variance_factors(
        self, scatter: np.ndarray, statistics: SufficientStatistics
    ) -> np.ndarray | float:
        """Return the factors by which the variances must be multiplied after `fit_params`."""
        return 1.0

    def build_table_entries(self, params: Params) -> dict[str, ParameterTableEntry]:
        """Return the parameters for the tables."""
        return {}


class FreeCorrelation(FixedCorrelation):
    """One shared free correlation matrix, for components with unconstrained variances.

    With Σ_g = S_g C S_g, the best C given the diagonal S_g is the pooled standardized scatter.
    Its diagonal is then absorbed into S_g. Step (iia) of Bartolucci and Chiaromonte drops that
    diagonal, and so can lower the likelihood.
    """

    component_axis_size = 1

    def __init__(self, n_features: int) -> None:
        self.n_params = n_features * (n_features - 1) // 2
        shape = (1, n_features, n_features)
        self.blocks = [ParameterBlock("correlation", shape, constraint=to_correlation)]
        self.key = ("free",)

    def build_matrix(self, params: Params) -> np.ndarray:
        return params["correlation"]

    def fit_params(
        self, params: Params | None, scatter: np.ndarray, statistics: SufficientStatistics
    ) -> Params:
        return {"correlation": to_correlation(statistics.pool_components(scatter))}

    def compute_variance_factors(
        self, scatter: np.ndarray, statistics: SufficientStatistics
    ) -> np.ndarray:
        return statistics.pool_components(linalg.get_diagonals(scatter))

    def build_table_entries(self, params: Params) -> dict[str, ParameterTableEntry]:
        return {"frame": ParameterTableEntry(params["correlation"], ("column", "column"), 1)}


class OneParameterCorrelation(FixedCorrelation, ABC):
    """A correlation matrix with one parameter ρ.

    `params["rho"]`, (batch, G), stores a smooth transform z of ρ, which `compute_rho` inverts.
    """

    lower_bound = -_MAX_TRANSFORMED_RHO

    def __init__(self, component_axis_size: int, key: tuple) -> None:
        self.component_axis_size = component_axis_size
        self.n_params = component_axis_size
        self.blocks = [
            ParameterBlock("rho", (component_axis_size,), constraint=self._clip_to_bounds)
        ]
        self.key = (component_axis_size, *key)

    def _clip_to_bounds(self, transformed_rho: np.ndarray) -> np.ndarray:
        return np.clip(transformed_rho, self.lower_bound, _MAX_TRANSFORMED_RHO)

    @abstractmethod
    def compute_rho(self, transformed_rho: np.ndarray) -> np.ndarray:
        """Return ρ as the tables report it."""

    @abstractmethod
    def compute_loss(self, transformed_rho: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """Return log det Ω + tr(Ω⁻¹ S) up to a constant, without forming Ω."""

    def fit_params(
        self, params: Params | None, scatter: np.ndarray, statistics: SufficientStatistics
    ) -> Params:
        scatter = statistics.pool_components(scatter, self.component_axis_size)
        if params is not None:
            return {"rho": self._take_newton_step(params["rho"], scatter)}
        grid = np.linspace(self.lower_bound, _MAX_TRANSFORMED_RHO, _INITIAL_GRID_SIZE)
        transformed_rho = grid[self.compute_loss(grid[:, None, None], scatter).argmin(axis=0)]
        for _ in range(_INITIAL_NEWTON_STEPS):
            transformed_rho = self._take_newton_step(transformed_rho, scatter)
        return {"rho": transformed_rho}

    def _take_newton_step(self, transformed_rho: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """Lower the loss by a Newton step of length <= 1, with central differences."""
        center = np.maximum(transformed_rho, self.lower_bound + _DIFFERENCE_STEP)
        points = np.stack([center - _DIFFERENCE_STEP, center, center + _DIFFERENCE_STEP])
        lower_loss, center_loss, upper_loss = self.compute_loss(points, scatter)
        gradient = (upper_loss - lower_loss) / (2 * _DIFFERENCE_STEP)
        curvature = (upper_loss - 2 * center_loss + lower_loss) / _DIFFERENCE_STEP**2
        safe_curvature = np.maximum(curvature, np.abs(gradient)) + 1e-200
        direction = center - transformed_rho - gradient / safe_curvature
        return linalg.run_line_search(
            lambda trial: self.compute_loss(trial, scatter),
            transformed_rho,
            lambda step_size: self._clip_to_bounds(transformed_rho + step_size * direction),
        )

    def build_table_entries(self, params: Params) -> dict[str, ParameterTableEntry]:
        return {"frame": ParameterTableEntry(self.compute_rho(params["rho"]))}


class AutoregressiveCorrelation(OneParameterCorrelation):
    """Ω_jk = ρ^|t_j − t_k|, for distinct `times` (p,). ρ >= 0 unless `allow_negative`."""

    def __init__(self, component_axis_size: int, times: np.ndarray, allow_negative: bool) -> None:
        super().__init__(component_axis_size, ("ar1", times.tobytes(), allow_negative))
        self.lower_bound = -_MAX_TRANSFORMED_RHO if allow_negative else 0.0
        self.sort_order = np.argsort(times)
        gaps = np.diff(times[self.sort_order])
        # tanh z is the correlation of the closest pair, in any unit of time.
        self.time_unit = 1.0 if allow_negative else float(gaps.min())
        self.time_gaps = gaps / self.time_unit
        self.times = times / self.time_unit

    def compute_rho(self, transformed_rho: np.ndarray) -> np.ndarray:
        return np.tanh(transformed_rho) ** (1 / self.time_unit)

    def build_matrix(self, params: Params) -> np.ndarray:
        return np.tanh(params["rho"])[..., None, None] ** np.abs(self.times[:, None] - self.times)

    def compute_loss(self, transformed_rho: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        # The process is Markov: each column is a regression on its predecessor in time.
        coefficients = np.tanh(transformed_rho)[..., None] ** self.time_gaps
        earlier = self.sort_order[:-1]
        later = self.sort_order[1:]
        squared_errors = (
            scatter[..., later, later] - 2 * coefficients * scatter[..., earlier, later]
        )
        squared_errors += coefficients**2 * scatter[..., earlier, earlier]
        return (np.log1p(-(coefficients**2)) + squared_errors / (1 - coefficients**2)).sum(axis=-1)


class ExchangeableCorrelation(OneParameterCorrelation):
    """The same correlation for every pair, in (−1 / (p − 1), 1).

    exp(2 z) is the ratio of Ω's eigenvalue along the constant vector to that along the contrasts.
    """

    def __init__(self, component_axis_size: int, n_features: int) -> None:
        super().__init__(component_axis_size, ("equal",))
        self.n_features = n_features

    def compute_rho(self, transformed_rho: np.ndarray) -> np.ndarray:
        eigenvalue_ratio = np.exp(2 * transformed_rho)
        return (eigenvalue_ratio - 1) / (eigenvalue_ratio + self.n_features - 1)

    def build_matrix(self, params: Params) -> np.ndarray:
        rho = self.compute_rho(params["rho"])[..., None, None]
        return rho + (1 - rho) * np.eye(self.n_features)

    def compute_loss(self, transformed_rho: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        eigenvalue_ratio = np.exp(2 * transformed_rho)
        contrast_eigenvalue = self.n_features / (eigenvalue_ratio + self.n_features - 1)
        constant_scatter = scatter.sum(axis=(-2, -1)) / self.n_features
        contrast_scatter = linalg.get_diagonals(scatter).sum(axis=-1) - constant_scatter
        logdet = self.n_features * np.log(contrast_eigenvalue) + 2 * transformed_rho
        trace = (constant_scatter / eigenvalue_ratio + contrast_scatter) / contrast_eigenvalue
        return logdet + trace
