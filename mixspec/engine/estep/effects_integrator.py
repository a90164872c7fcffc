"""Integrate over random effects or factors, given which a row's observations are independent.

Given the exact observations, the effects are normal. Censored and discrete observations are then
integrated by adaptive Gauss-Hermite quadrature (Pinheiro and Bates, 1995). Arrays start with the
axes (K, batch, G), where K runs over the family's nodes. There are n rows, N observations of
which S need quadrature, r effects and J nodes.
"""

from typing import Any

import numpy as np

from mixspec.data.observation_index import ObservationIndex
from mixspec.language.settings import SettingSpec
from mixspec.model import linalg
from mixspec.model.blocks import Params
from mixspec.model.observation.discrete import (
    DiscreteFamily,
    DiscreteObservations,
    LogPmfDerivatives,
)
from mixspec.model.operators.conversions import compute_effect_loadings
from mixspec.model.operators.quadrature_scores import NodeDerivatives
from mixspec.model.quadrature import (
    build_normal_quadrature,
    compute_normal_log_cdf,
    normalize_log_weights,
)
from mixspec.model.terms import SubmodelSums

_NODES_PER_AXIS = {1: 21, 2: 9, 3: 5}  # by the number of effects; 3 for more
# With this many exact observations for each effect, a row's effects are nearly normal.
_NEARLY_NORMAL_OBSERVATIONS = 8

# Newton's method for the modes. A tolerance is a step's squared length in standard deviations.
_MAX_NEWTON_ITERATIONS = 40
_MAX_PREDICTOR_STEP = 2.0
_MODE_TOLERANCE = 1e-6
_COARSE_MODE_TOLERANCE = 1e-3


def _multiply_stacked(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each row's symmetric matrix (..., r, r, n) by its vector (..., r, n)."""
    return linalg.sum_column_products(matrices, vectors[..., None, :, :])


class EffectsIntegrator:
    """Integrates each row's effects, under covariances Z'Z + diag(ψ).

    The methods from `compute_log_integral` on must be called in order.

    Parameters
    ----------
    is_exact, censoring_direction : ndarray of shape (batch or 1, N)
        Which observations are exact, and the direction of those that are censored.
    discrete_terms : list
        The discrete families that the effects act on, each with its observations and predictors.
    """

    def __init__(
        self,
        covariance: Any,
        observation_index: ObservationIndex,
        is_exact: np.ndarray,
        censoring_direction: np.ndarray,
        discrete_terms: list[tuple[DiscreteFamily, DiscreteObservations, np.ndarray]],
        params: Params,
        coarse_quadrature: bool,
    ) -> None:
        self.observation_index = observation_index
        self.discrete_terms = discrete_terms
        self.params = params
        self.mode_tolerance = _COARSE_MODE_TOLERANCE if coarse_quadrature else _MODE_TOLERANCE
        self.discrete_log_pmfs: list[LogPmfDerivatives] = []
        self.design, self.residual_variances, loadings = compute_effect_loadings(
            covariance, observation_index
        )
        self.n_effects = self.design.shape[-2]
        self.residual_precisions = is_exact[:, None] / self.residual_variances
        self.loadings: np.ndarray | None = None
        self.loading_products: np.ndarray | None = None
        if loadings is not None:
            self._store_loadings(loadings)

        gram = self._compute_gram(observation_index, self.design, self.residual_precisions)
        self.precision = gram + np.eye(self.n_effects)[..., None]
        self.conditional_covariance, logdet = linalg.invert_stacked(self.precision.copy())
        log_variances = is_exact[:, None] * np.log(self.residual_variances)
        self.logdet = logdet + observation_index.sum_by_subject(log_variances)

        needs_quadrature = np.count_nonzero(censoring_direction, axis=0) > 0
        self.censored_indices = np.flatnonzero(needs_quadrature)
        self.censoring_direction = censoring_direction[:, None, None, self.censored_indices]
        for _, observations, _ in discrete_terms:
            needs_quadrature[observations.observation_indices] = True
        self.quadrature_indices = np.flatnonzero(needs_quadrature)
        quadrature_counts = observation_index.sum_by_subject(needs_quadrature.astype(int))
        self.quadrature_rows = np.flatnonzero(quadrature_counts)
        self.quadrature_observation_index = ObservationIndex(
            quadrature_counts[self.quadrature_rows],
            observation_index.column_indices[needs_quadrature],
        )
        exact_counts = observation_index.subject_sizes - quadrature_counts
        nodes_per_axis = self._select_nodes_per_axis(exact_counts, coarse_quadrature)
        self.nodes, self.log_weights = build_normal_quadrature(self.n_effects, nodes_per_axis)

    def _store_loadings(self, loadings: np.ndarray) -> None:
        """Keep the forms of the `loadings` by column that turn sums into matrix products."""
        index = self.observation_index
        has_all_columns = len(index) == len(index.subject_sizes) * loadings.shape[-1]
        if has_all_columns and self.n_effects and index.is_complete_grid:
            self.loadings = loadings
        if self.n_effects > 1:
            products = loadings[..., None, :] * loadings[..., None, :, :]
            self.loading_products = products.reshape(*products.shape[:2], self.n_effects**2, -1)

    def _select_nodes_per_axis(self, exact_counts: np.ndarray, coarse_quadrature: bool) -> int:
        """Return the order of the quadrature, given each row's number of exact observations."""
        if not len(self.quadrature_indices):
            return 2  # exact for the second moments of normal effects
        min_exact_count = exact_counts[self.quadrature_rows].min()
        if min_exact_count >= _NEARLY_NORMAL_OBSERVATIONS * self.n_effects:
            return 2 if coarse_quadrature else 3
        if coarse_quadrature:
            return 2 if self.n_effects > 2 else 7 - 2 * self.n_effects
        return _NODES_PER_AXIS.get(self.n_effects, 3)

    def _compute_gram(
        self, index: ObservationIndex, design: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return Z'WZ for each row, (..., r, r, n). With loadings it is one matrix product."""
        if self.loading_products is None:
            weighted_design = design * weights[..., None, :]
            return index.sum_by_subject(design[..., None, :] * weighted_design[..., None, :, :])
        leading_shape = weights.shape[:-1]
        n_features = self.loading_products.shape[-1]
        n_rows = len(index.subject_sizes)
        grid_weights = np.zeros((*leading_shape, n_rows * n_features))
        grid_weights[..., index.subject_indices * n_features + index.column_indices] = weights
        gram = self.loading_products @ grid_weights.reshape(*leading_shape, n_rows, n_features).mT
        return gram.reshape(*gram.shape[:-2], self.n_effects, self.n_effects, n_rows)

    def _project_onto_effects(self, values: np.ndarray) -> np.ndarray:
        """Return Z Ψ⁻¹ `values` over each row's exact observations, (..., r, n)."""
        weighted = self.residual_precisions * values
        if self.loadings is None:
            return self.observation_index.sum_by_subject(self.design * weighted[..., None, :])
        n_rows = len(self.observation_index.subject_sizes)
        return self.loadings @ weighted.reshape(*weighted.shape[:-1], n_rows, -1).mT

    def _compute_mean_shifts(self, effects: np.ndarray) -> np.ndarray:
        """Return the shifts (..., k, N) that `effects` (..., k, r, n) add to the means."""
        if self.loadings is None:
            repeated_effects = self.observation_index.repeat_by_subject(effects)
            return linalg.sum_column_products(self.design[..., None, :, :], repeated_effects)
        grid_shifts = effects.mT @ self.loadings[..., None, :, :]
        return grid_shifts.reshape(*grid_shifts.shape[:-2], len(self.observation_index))

    def compute_bilinear_form(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return first' Σ⁻¹ second over each row's exact observations."""
        effects = _multiply_stacked(self.conditional_covariance, self._project_onto_effects(second))
        explained = linalg.sum_column_products(self._project_onto_effects(first), effects)
        products = self.residual_precisions * first * second
        return self.observation_index.sum_by_subject(products) - explained

    def _find_quadrature_positions(self, observation_indices: np.ndarray) -> np.ndarray | slice:
        """Return the positions of `observation_indices` within `quadrature_indices`."""
        if len(observation_indices) == len(self.quadrature_indices):
            return slice(None)
        return np.searchsorted(self.quadrature_indices, observation_indices)

    def _compute_censored_log_pmf(
        self, shifts: np.ndarray, residuals: np.ndarray
    ) -> LogPmfDerivatives:
        """Return the log probabilities of the censored observations, at their mean `shifts`."""
        std = np.sqrt(self.residual_variances[..., None, self.censored_indices])
        scale = self.censoring_direction / std
        z_scores = (shifts - residuals[..., None, self.censored_indices]) * scale
        log_cdf, inverse_mills = compute_normal_log_cdf(z_scores)
        if not self.censoring_direction.all():  # an observation may be exact in some data sets
            log_cdf = log_cdf * np.abs(self.censoring_direction)
        return LogPmfDerivatives(
            log_pmf=log_cdf,
            gradient=inverse_mills * scale,
            negative_hessian=inverse_mills * (z_scores + inverse_mills) * scale**2,
        )

    def _compute_log_pmf(
        self, shifts: np.ndarray, residuals: np.ndarray
    ) -> tuple[LogPmfDerivatives, list[LogPmfDerivatives]]:
        """Return the log probabilities when the effects add `shifts`, (..., J, S), to the means.

        The first result covers all S observations. The second has one item per discrete family.
        """
        positioned_derivatives = []
        for family, observations, predictors in self.discrete_terms:
            positions = self._find_quadrature_positions(observations.observation_indices)
            shifted_predictors = predictors + shifts[0][..., positions]
            positioned_derivatives.append(
                (positions, family.compute_log_pmf(observations, shifted_predictors, self.params))
            )
        discrete_log_pmfs = [derivatives for _, derivatives in positioned_derivatives]
        if len(self.censored_indices):
            positions = self._find_quadrature_positions(self.censored_indices)
            positioned_derivatives.append(
                (positions, self._compute_censored_log_pmf(shifts[..., positions], residuals))
            )

        if len(positioned_derivatives) == 1:
            _, derivatives = positioned_derivatives[0]
            log_pmf = derivatives.log_pmf.reshape(shifts.shape)
            gradient = derivatives.gradient.reshape(shifts.shape)
            negative_hessian = derivatives.negative_hessian.reshape(shifts.shape)
        else:
            log_pmf, gradient, negative_hessian = np.empty((3, *shifts.shape))
            for positions, derivatives in positioned_derivatives:
                log_pmf[..., positions] = derivatives.log_pmf
                gradient[..., positions] = derivatives.gradient
                negative_hessian[..., positions] = derivatives.negative_hessian
        return LogPmfDerivatives(log_pmf, gradient, negative_hessian), discrete_log_pmfs

    def _find_posterior_mode(
        self, prior_mean: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mode of the effects in `quadrature_rows`, and the inverse Hessian there.

        The prior is the distribution of the effects given the exact observations.
        """
        index = self.quadrature_observation_index
        design = self.design[..., self.quadrature_indices]
        prior_precision = self.precision[..., self.quadrature_rows]
        mode = prior_mean
        mode_covariance: Any = 0.0
        is_active = np.ones((1, 1), bool)  # each row stops independently of its batch
        for _ in range(_MAX_NEWTON_ITERATIONS):
            shifts = linalg.sum_column_products(design, index.repeat_by_subject(mode))[..., None, :]
            derivatives, _ = self._compute_log_pmf(shifts, residuals)
            data_gradient = index.sum_by_subject(design * derivatives.gradient)
            gradient = data_gradient - _multiply_stacked(prior_precision, mode - prior_mean)
            weights = np.maximum(derivatives.negative_hessian[..., 0, :], 0)
            negative_hessian = prior_precision + self._compute_gram(index, design, weights)
            covariance, _ = linalg.invert_stacked(negative_hessian)
            step = _multiply_stacked(covariance, gradient)
            if self.discrete_terms:  # a count's mean is exponential, so a full step may overshoot
                changes = np.abs(linalg.sum_column_products(design, index.repeat_by_subject(step)))
                max_changes = np.maximum.reduceat(changes, index.subject_offsets, axis=-1)
                step /= np.maximum(1, max_changes / _MAX_PREDICTOR_STEP)[..., None, :]
            mode = np.where(is_active, mode + step, mode)
            mode_covariance = np.where(is_active[..., None, :, :], covariance, mode_covariance)
            newton_decrement = linalg.sum_column_products(step, gradient)
            is_active = is_active & (newton_decrement > self.mode_tolerance)[..., None, :]
            if not is_active.any():
                break
        return mode, mode_covariance

    def compute_log_integral(self, residuals: np.ndarray) -> np.ndarray:
        """Return the log probability of each row's other observations, given its exact ones."""
        self.residuals = residuals
        rows = self.quadrature_rows
        mode = _multiply_stacked(self.conditional_covariance, self._project_onto_effects(residuals))
        covariance_shape = (*mode.shape[:-1], *mode.shape[-2:])
        covariance = np.broadcast_to(self.conditional_covariance, covariance_shape).copy()
        prior_mean = mode[..., rows]
        if len(rows) and self.n_effects:
            mode[..., rows], covariance[..., rows] = self._find_posterior_mode(
                prior_mean, residuals
            )
        self.posterior_mode = mode
        cholesky = linalg.compute_cholesky_stacked(covariance)

        log_integral = np.zeros((*residuals.shape[:-1], len(self.observation_index.subject_sizes)))
        self.node_weights = np.exp(self.log_weights)[:, None] + log_integral[..., None, :]
        # The shift of a mean is that at the mode, plus a linear function of the node.
        self.shift_at_mode = self._compute_mean_shifts(mode[..., None, :, :])[..., 0, :]
        self.shift_per_node_axis = self._compute_mean_shifts(cholesky.swapaxes(-2, -3))
        if len(rows):
            log_integral[..., rows] = self._apply_quadrature(prior_mean, cholesky[..., rows])
        return log_integral

    def _apply_quadrature(self, prior_mean: np.ndarray, cholesky: np.ndarray) -> np.ndarray:
        """Return the log integrals of `quadrature_rows`, and set their posterior `node_weights`.

        The nodes are centred at `posterior_mode`, and scaled by `cholesky`.
        """
        rows = self.quadrature_rows
        nodes = self.nodes
        shifts = (
            self.shift_at_mode[..., None, self.quadrature_indices]
            + nodes @ self.shift_per_node_axis[..., self.quadrature_indices]
        )
        self.log_pmf, self.discrete_log_pmfs = self._compute_log_pmf(shifts, self.residuals)
        mode_offsets = (self.posterior_mode[..., rows] - prior_mean)[..., None, :, :]
        deviations = mode_offsets + np.einsum("...ikn,jk->...jin", cholesky, nodes)
        prior_precision = self.precision[..., rows]
        prior_distances = linalg.sum_column_products(
            deviations, _multiply_stacked(prior_precision[..., None, :, :, :], deviations)
        )
        loglik = self.quadrature_observation_index.sum_by_subject(self.log_pmf.log_pmf)
        log_terms = loglik - 0.5 * prior_distances
        log_terms += (self.log_weights + 0.5 * np.vecdot(nodes, nodes))[:, None]
        log_sum, self.node_weights[..., rows] = normalize_log_weights(log_terms, -2)
        log_jacobian = np.log(np.einsum("...iin->...in", cholesky)).sum(axis=-2)
        _, prior_logdet = linalg.invert_stacked(prior_precision.copy())
        return log_sum + log_jacobian + 0.5 * prior_logdet

    def compute_mean_gradient(self) -> np.ndarray:
        """Return the gradient in each observation's mean, (K, batch, G, N), and set `curvature`."""
        gradient_at_mode = (self.residuals - self.shift_at_mode) * self.residual_precisions
        gradient_per_axis = self.shift_per_node_axis * self.residual_precisions[..., None, :]
        self.node_gradients = gradient_at_mode[..., None, :] - self.nodes @ gradient_per_axis
        self.observation_node_weights = self.observation_index.repeat_by_subject(self.node_weights)
        self.curvature = self.residual_precisions + 0 * gradient_at_mode  # in the full shape
        if len(self.quadrature_indices):
            covers_all = len(self.quadrature_indices) == len(self.observation_index)
            selection = slice(None) if covers_all else self.quadrature_indices
            self.node_gradients[..., selection] += self.log_pmf.gradient
            self.curvature[..., selection] += linalg.sum_column_products(
                self.observation_node_weights[..., selection], self.log_pmf.negative_hessian
            )
        return linalg.sum_column_products(self.observation_node_weights, self.node_gradients)

    def compute_discrete_statistics(
        self, membership: np.ndarray
    ) -> dict[SettingSpec, SubmodelSums]:
        """Return the statistics of each discrete family, by its setting."""
        observation_membership = self.observation_index.repeat_by_subject(membership)[..., None, :]
        statistics = {}
        for (family, observations, _), log_pmf in zip(
            self.discrete_terms, self.discrete_log_pmfs, strict=True
        ):
            weights = observation_membership * self.observation_node_weights[0]
            statistics[family.setting] = family.compute_statistics(
                observations, log_pmf, weights[..., observations.observation_indices], self.params
            )
        return statistics

    def compute_scatter(
        self,
        family_node_weights: np.ndarray,
        membership: np.ndarray,
        has_residual_variance: np.ndarray,
    ) -> NodeDerivatives:
        """Return the derivatives at all nodes, from which the covariances are updated."""
        family_weights = self.observation_index.repeat_by_subject(family_node_weights)
        # Rebinding the name frees each intermediate array; they set the peak of memory.
        gradients = np.sqrt(self.observation_node_weights * family_weights[..., None, :])
        gradients = np.moveaxis(self.node_gradients * gradients, 0, 2)
        return NodeDerivatives(
            observation_index=self.observation_index,
            weighted_gradients=gradients.reshape(
                *gradients.shape[:2], -1, len(self.observation_index)
            ),
            expected_curvature=(family_weights * self.curvature).sum(axis=0),
            membership=membership,
            has_residual_variance=has_residual_variance,
        )
