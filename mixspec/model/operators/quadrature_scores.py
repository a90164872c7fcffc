"""The score of a covariance whose observations are independent given effects or factors.

For any likelihood of the observations, twice the gradient in their covariance is
K = E[d d' − diag(c)]. Here d is the gradient of the log-likelihoods in the linear predictors, c is
the negative second derivative, and the expectation is over the effects, at J quadrature nodes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixspec.data.observation_index import ObservationIndex
from mixspec.model import linalg
from mixspec.model.operators.matrices import LowRankCovariance
from mixspec.model.operators.mixed_scores import MixedCovarianceScore
from mixspec.model.operators.subjects import MissingnessPatterns, MixedCovariance


@dataclass(frozen=True)
class NodeDerivatives:
    """Derivatives of the observations' log-likelihoods at the quadrature nodes.

    Attributes
    ----------
    weighted_gradients : ndarray of shape (batch, G, J, N)
        d at each node, times the square root of the node's posterior weight.
    expected_curvature : ndarray of shape (batch, G, N)
        E[c].
    membership : ndarray of shape (batch, G, n_subjects)
    has_residual_variance : ndarray of shape (N,)
    """

    observation_index: ObservationIndex
    weighted_gradients: np.ndarray
    expected_curvature: np.ndarray
    membership: np.ndarray
    has_residual_variance: np.ndarray

    @cached_property
    def score_diagonal(self) -> np.ndarray:
        """The diagonal of K, (batch, G, N)."""
        squares = linalg.sum_column_products(self.weighted_gradients, self.weighted_gradients)
        return squares - self.expected_curvature

    def compute_score(
        self, covariance: MixedCovariance, root_indices: np.ndarray
    ) -> MixedCovarianceScore:
        """Return the derivatives of Q, with the outer products of subject scores as information.

        `root_indices` (2, n_root_entries) are the rows and columns of the root's estimated entries.
        """
        effects_scores = self._compute_effects_scores(covariance.design)
        log_variance_scores = self._compute_log_variance_scores(covariance)
        root_scores = np.einsum("...ijn,...jk->...ikn", effects_scores, covariance.root)
        root_scores = root_scores[..., root_indices[0], root_indices[1], :]
        subject_scores = np.concatenate([root_scores, log_variance_scores], axis=-2)
        weights = self.membership[..., None, :]
        return MixedCovarianceScore(
            effects_gradient=np.vecdot(effects_scores, weights[..., None, :]),
            log_variance_gradient=np.vecdot(log_variance_scores, weights),
            information=(subject_scores * weights) @ subject_scores.mT,
        )

    def _compute_effects_scores(self, design: np.ndarray) -> np.ndarray:
        """Return each subject's Z'KZ, (batch, G, r, r, n_subjects)."""
        projections = self.observation_index.sum_by_subject(
            self.weighted_gradients[..., None, :] * design[..., None, :, :]
        )
        scores = np.einsum("...kin,...kjn->...ijn", projections, projections)
        weighted_design = design * self.expected_curvature[..., None, :]
        scores -= self.observation_index.sum_by_subject(
            design[..., None, :] * weighted_design[..., None, :, :]
        )
        return scores

    def _compute_log_variance_scores(self, covariance: MixedCovariance) -> np.ndarray:
        """Return the scores of the log residual variances, (batch, G, n_levels, n_subjects)."""
        n_levels = covariance.variances.shape[-1]
        level_indicator = covariance.variance_indices == np.arange(n_levels)[:, None]
        scores = (
            0.5 * self.score_diagonal * covariance.residual_variances * self.has_residual_variance
        )
        return self.observation_index.sum_by_subject(scores[..., None, :] * level_indicator)


@dataclass(frozen=True)
class WorkingScatter:
    """The scatter Σ + Σ K Σ for a low-rank Σ and the average K, without a p × p array."""

    covariance: LowRankCovariance
    node_derivatives: NodeDerivatives
    patterns: MissingnessPatterns

    @cached_property
    def _observation_weights(self) -> np.ndarray:
        """The normalized membership of each observation's subject, (batch, G, N)."""
        membership = self.node_derivatives.membership
        subject_weights = membership / membership.sum(axis=-1, keepdims=True)
        return self.node_derivatives.observation_index.repeat_by_subject(subject_weights)

    def _sum_weighted_by_column(self, values: np.ndarray) -> np.ndarray:
        """Reduce `values` (batch, G, N) to weighted column sums, (batch, G, p)."""
        return self.node_derivatives.observation_index.sum_by_column(
            values * self._observation_weights, self.patterns.shape[1]
        )

    @cached_property
    def _score_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """A, (batch, G, J × n_subjects, p), and c, (batch, G, p), in K = A'A − diag(c)."""
        sqrt_weights = np.sqrt(self._observation_weights)[..., None, :]
        grid = self.patterns.expand_to_grid(self.node_derivatives.weighted_gradients * sqrt_weights)
        gradients = grid.reshape(*grid.shape[:2], -1, grid.shape[-1])
        return gradients, self._sum_weighted_by_column(self.node_derivatives.expected_curvature)

    def _multiply_by_score(self, rows: np.ndarray) -> np.ndarray:
        """Return `rows` (batch, G, k, p) times K."""
        gradients, curvature = self._score_terms
        return (rows @ gradients.mT) @ gradients - rows * curvature[..., None, :]

    @cached_property
    def _diagonal(self) -> np.ndarray:
        loadings = self.covariance.loadings
        uniquenesses = self.covariance.uniquenesses
        score_diagonal = self._sum_weighted_by_column(self.node_derivatives.score_diagonal)
        diagonal = self.covariance.compute_diagonal() + uniquenesses**2 * score_diagonal
        if not loadings.shape[2]:
            return diagonal
        loading_scores = self._multiply_by_score(loadings)
        cross_terms = 2 * uniquenesses[..., None, :] * loading_scores
        factor_terms = loading_scores @ loadings.mT @ loadings
        return diagonal + linalg.sum_column_products(loadings, cross_terms + factor_terms)

    def compute_diagonal(self) -> np.ndarray:
        return self._diagonal

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        product = self.covariance.multiply_rows(rows)
        return product + self.covariance.multiply_rows(self._multiply_by_score(product))

    def compute_sketch(self, n_rows: int) -> np.ndarray:
        return self.covariance.compute_sketch(n_rows)

    def to_dense(self) -> np.ndarray:
        return self.multiply_rows(np.eye(self.patterns.shape[1])[None, None])
