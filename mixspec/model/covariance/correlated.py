"""Σ_g = σ² diag(ν) Ω diag(ν): separate variances and correlations (Bartolucci and Chiaromonte)."""

from dataclasses import replace

import numpy as np

from mixspec.model import linalg
from mixspec.model.blocks import Params
from mixspec.model.covariance.base import CovarianceStructure, build_std_entries
from mixspec.model.covariance.correlations import FixedCorrelation, FreeCorrelation
from mixspec.model.covariance.diagonal import DiagonalStructure
from mixspec.model.operators.matrices import DenseCovariance
from mixspec.model.statistics import SufficientStatistics
from mixspec.model.submodel import ParameterTableEntry


class VarianceCorrelationStructure(CovarianceStructure):
    """A `diagonal_structure` for the variances, and a `correlation` model for Ω."""

    def __init__(self, diagonal: DiagonalStructure, correlation: FixedCorrelation) -> None:
        self.layout = diagonal.layout
        self.diagonal_structure = diagonal
        self.correlation = correlation
        self.n_scales = diagonal.n_scales
        self.has_component_variances = diagonal.has_component_variances
        self.is_scale_invariant = diagonal.is_scale_invariant
        self.n_params = diagonal.n_params + correlation.n_params
        self.min_rows_per_component = diagonal.min_rows_per_component
        if correlation.component_axis_size > 1:
            self.min_rows_per_component = max(self.min_rows_per_component, 2)
        if isinstance(correlation, FreeCorrelation):
            self.min_total_rows = self.layout.n_features + 1
        # A fixed σ² is the arithmetic mean of the variances; `diagonal` fixes the geometric mean.
        self.has_fixed_mean_variance = bool(diagonal.n_profiles and not diagonal.n_scales)
        variance_block = diagonal.blocks[0]
        if self.has_fixed_mean_variance:
            variance_block = replace(variance_block, constraint=self._normalize_log_variances)
        self.blocks = [variance_block, *correlation.blocks]

    @property
    def key(self) -> tuple:
        return "correlated", self.diagonal_structure.key, self.correlation.key

    def _normalize_variances(self, variances: np.ndarray) -> np.ndarray:
        """Rescale `variances` (batch, G, p) so that their mean is the fixed σ²."""
        factors = self.diagonal_structure.fixed_scale / variances.mean(axis=-1, keepdims=True)
        return variances * factors

    def _normalize_log_variances(self, log_variances: np.ndarray) -> np.ndarray:
        return np.log(self._normalize_variances(np.exp(log_variances)))

    def build_covariance(self, params: Params) -> DenseCovariance:
        std_products = linalg.compute_outer_products(np.sqrt(params["variances"]))
        return DenseCovariance(std_products * self.correlation.build_matrix(params))

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        variances = self.diagonal_structure.initialize_params(statistics)["variances"]
        if self.has_fixed_mean_variance:
            variances = self._normalize_variances(variances)
        return self._fit_correlation(None, variances, statistics)

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Raise Q over ν, then maximise it over σ², then raise it over Ω."""
        variances = params["variances"]
        # Dividing the standard deviations by x changes −2Q / n_g to x'Ax − 2 Σ log x + constant.
        inverse_correlation = linalg.invert_with_logdet(self.correlation.build_matrix(params))[0]
        quadratic_form = inverse_correlation * statistics.scatter.to_dense()
        quadratic_form /= linalg.compute_outer_products(np.sqrt(variances))
        if self.diagonal_structure.n_profiles:
            pooled_form = statistics.pool_components(
                quadratic_form, self.diagonal_structure.n_profiles
            )
            if self.has_fixed_mean_variance:
                std_divisors = self._take_constrained_newton_step(pooled_form, variances)
            else:
                std_divisors = _take_damped_newton_step(pooled_form)
            variances = variances / std_divisors**2
            quadratic_form = quadratic_form * linalg.compute_outer_products(std_divisors)
        if self.n_scales:
            traces = quadratic_form.sum(axis=-1).mean(axis=-1, keepdims=True)
            variances = variances * statistics.pool_components(traces, self.n_scales)
        return self._fit_correlation(params, variances, statistics)

    def _fit_correlation(
        self, params: Params | None, variances: np.ndarray, statistics: SufficientStatistics
    ) -> Params:
        """Raise Q over Ω given `variances`, and return all parameters of the structure."""
        std_products = linalg.compute_outer_products(np.sqrt(variances))
        standardized_scatter = statistics.scatter.to_dense() / std_products
        factors = self.correlation.compute_variance_factors(standardized_scatter, statistics)
        correlation_params = self.correlation.fit_params(params, standardized_scatter, statistics)
        return {"variances": variances * factors} | correlation_params

    def _take_constrained_newton_step(
        self, quadratic_form: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """Return an x that lowers x'Ax − 2 Σ log x and preserves the mean of `variances` / x².

        A is `quadratic_form`, (batch, G, p, p), and the step starts from x = 1.
        """
        hessian = quadratic_form + np.eye(quadratic_form.shape[-1])
        gradient = quadratic_form.sum(axis=-1) - 1
        unconstrained_step = linalg.solve_systems(hessian, gradient)
        constraint_normal = linalg.solve_systems(hessian, variances)
        multiplier = np.vecdot(variances, unconstrained_step) / np.vecdot(
            variances, constraint_normal
        )
        direction = constraint_normal * multiplier[..., None] - unconstrained_step
        direction /= np.maximum(1, np.abs(direction).max(axis=-1, keepdims=True))

        def compute_loss(divisors: np.ndarray) -> np.ndarray:
            products = quadratic_form * linalg.compute_outer_products(divisors)
            return products.sum(axis=(-2, -1)) - 2 * np.log(divisors).sum(axis=-1)

        def propose_divisors(step_size: float) -> np.ndarray:
            trial_variances = variances * np.exp(-2 * step_size * direction)
            return np.sqrt(variances / self._normalize_variances(trial_variances))

        return linalg.run_line_search(compute_loss, np.ones_like(variances), propose_divisors)

    def rescale_params(self, params: Params, factors: np.ndarray) -> Params:
        return self.diagonal_structure.rescale_params(params, factors)

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        return build_std_entries(params["variances"]) | self.correlation.build_table_entries(params)


def _take_damped_newton_step(quadratic_form: np.ndarray) -> np.ndarray:
    """Return an x that lowers x'Ax − 2 Σ log x from x = 1, for A = `quadratic_form`, (..., p, p).

    The function is self-concordant, so a Newton step divided by 1 + the Newton decrement always
    descends and keeps x positive (Nesterov and Nemirovskii, 1994).
    """
    gradient = quadratic_form.sum(axis=-1) - 1
    newton_step = linalg.solve_systems(quadratic_form + np.eye(quadratic_form.shape[-1]), gradient)
    decrement = np.sqrt(np.abs(np.vecdot(newton_step, gradient)))
    return 1 - newton_step / (1 + decrement)[..., None]
