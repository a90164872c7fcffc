"""Priors that prevent covariance collapse. Each is equivalent to adding pseudo-rows."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mixspec.data.model_data import ColumnScaling, ModelData
from mixspec.model import linalg
from mixspec.model.operators.matrices import (
    Covariance,
    DenseCovariance,
    LowRankCovariance,
    ScatterMatrix,
)
from mixspec.model.statistics import ScatterSource, SufficientStatistics

_CONJUGATE_SHRINKAGE = 0.01
_MIN_CORRELATION_EIGENVALUE = 1e-8


@dataclass(frozen=True, eq=False)
class CovariancePrior:
    """The log prior −½ Σ_g [ν log det Σ_g + tr Σ_g⁻¹ (S + κ (μ_g − m)(μ_g − m)')].

    Attributes
    ----------
    n_pseudo_rows : float
        ν.
    scatter : DenseCovariance or LowRankCovariance
        S, one matrix for all runs and components.
    shrinkage : float
        κ.
    center : ndarray of shape (p,), or float
        m.
    """

    n_pseudo_rows: float
    scatter: Covariance
    shrinkage: float = 0.0
    center: np.ndarray | float = 0.0

    @classmethod
    def build_ridge(cls, n_pseudo_rows: float, scaling: ColumnScaling) -> CovariancePrior:
        """Return `n_pseudo_rows` rows whose variances are a quarter of the squared column MADs."""
        scatter_diagonal = n_pseudo_rows * scaling.scale[None, None] ** 2 / 4
        return cls(n_pseudo_rows, LowRankCovariance.from_diagonal(scatter_diagonal))

    @classmethod
    def build_conjugate(
        cls, model_data: ModelData, n_components: int, is_diagonal: bool
    ) -> CovariancePrior:
        """Return the prior of Fraley and Raftery (2007), from pairwise complete observations."""
        is_observed = ~model_data.missing_mask
        row_weights = 1.0 if model_data.weights is None else model_data.weights[:, None]
        weights = is_observed * row_weights
        unit_weight = model_data.unit_row_weight
        values = np.nan_to_num(model_data.values[0])
        n_features = model_data.values.shape[2]
        center = linalg.sum_column_products(weights, values) / weights.sum(axis=0)
        deviations = (values - center) * is_observed
        column_df = np.maximum(weights.sum(axis=0) - unit_weight, unit_weight)
        variances = linalg.sum_column_products(weights * deviations, deviations) / column_df
        scaling = model_data.scaling
        variances = np.where(variances > scaling.variance_floor, variances, scaling.scale**2)
        volume_factor = n_components ** (-2 / n_features)
        scatter: Covariance = LowRankCovariance.from_diagonal(volume_factor * variances[None, None])
        if not is_diagonal and model_data.n_rows > n_features:
            pairwise_df = np.maximum(weights.T @ is_observed - unit_weight, unit_weight)
            covariance = (weights * deviations).T @ deviations / pairwise_df
            correlation = covariance / linalg.compute_outer_products(np.sqrt(variances))
            eigenvalues, _ = linalg.decompose_symmetric(correlation)
            if eigenvalues[-1] > _MIN_CORRELATION_EIGENVALUE:
                scatter = DenseCovariance(volume_factor * covariance[None, None])
        return cls(
            n_pseudo_rows=2 * n_features + 4,
            scatter=scatter,
            shrinkage=_CONJUGATE_SHRINKAGE,
            center=center,
        )

    @property
    def pseudo_row_variances(self) -> np.ndarray:
        """The variances of one pseudo-row."""
        return self.scatter.compute_diagonal()[0, 0] / self.n_pseudo_rows

    def compute_trace_terms(self, means: np.ndarray, covariance: Covariance) -> np.ndarray:
        """Return each component's trace term, (batch, G)."""
        if isinstance(self.scatter, DenseCovariance):
            traces = (covariance.inverse_and_logdet[0] * self.scatter.matrix).sum(axis=(-2, -1))
        else:
            traces = (
                self.scatter.compute_diagonal() / covariance.compute_conditional_variances()
            ).sum(axis=-1)
        if not self.shrinkage:
            return traces + np.zeros(means.shape[:2])
        deviations = (means - self.center)[..., None, :]
        return (
            traces
            + self.shrinkage * np.vecdot(deviations, covariance.solve_rows(deviations))[..., 0]
        )

    def compute_log_density(self, means: np.ndarray, covariance: Covariance) -> np.ndarray:
        """Return the log prior of each run, without its constant."""
        logdet_terms = self.n_pseudo_rows * covariance.logdet
        return -0.5 * (logdet_terms + self.compute_trace_terms(means, covariance)).sum(axis=1)

    def shrink_means(self, statistics: SufficientStatistics) -> SufficientStatistics:
        """Return `statistics` with the means shrunk towards `center`."""
        if not self.shrinkage:
            return statistics
        weights = statistics.weights + self.shrinkage
        shrinkage_fractions = (self.shrinkage / weights)[..., None]
        means = statistics.means + (self.center - statistics.means) * shrinkage_fractions
        return replace(statistics, weights=weights, means=means)

    def add_to_statistics(self, statistics: SufficientStatistics) -> SufficientStatistics:
        """Return `statistics` with the pseudo-rows added."""
        scatter_operator = _PriorScatterOperator(
            statistics.scatter_operator, statistics.counts, self
        )
        return replace(
            self.shrink_means(statistics),
            counts=statistics.counts + self.n_pseudo_rows,
            scatter_operator=scatter_operator,
        )

    def add_to_variances(
        self, variances: np.ndarray, statistics: SufficientStatistics
    ) -> tuple[np.ndarray, SufficientStatistics]:
        """Return `variances` with the pseudo-rows added, and statistics with matching counts."""
        counts = statistics.counts[..., None]
        variances = (counts * variances + self.scatter.compute_diagonal()) / (
            counts + self.n_pseudo_rows
        )
        return variances, replace(statistics, counts=statistics.counts + self.n_pseudo_rows)


@dataclass(frozen=True)
class _PriorScatterOperator:
    """A `ScatterSource` that adds the pseudo-rows of `prior`."""

    scatter_operator: ScatterSource
    counts: np.ndarray
    prior: CovariancePrior

    def compute_scatter_about(self, means: np.ndarray) -> ScatterMatrix:
        prior = self.prior
        data_scatter = cast(ScatterMatrix, self.scatter_operator.compute_scatter_about(means))
        total_counts = (self.counts + prior.n_pseudo_rows)[..., None, None]
        mean_deviation = None
        if prior.shrinkage:
            mean_deviation = np.sqrt(prior.shrinkage) * (means - prior.center)
        combined_scatter = _ScatterWithPrior(
            scatter=data_scatter,
            data_weight=self.counts[..., None, None] / total_counts,
            prior_scatter=prior.scatter,
            mean_deviation=mean_deviation,
            prior_weight=1 / total_counts,
        )
        if isinstance(data_scatter, DenseCovariance):
            return DenseCovariance(combined_scatter.to_dense())
        return combined_scatter


@dataclass(frozen=True)
class _ScatterWithPrior:
    """data_weight × scatter + prior_weight × (prior_scatter + mean_deviation mean_deviation')."""

    scatter: ScatterMatrix
    data_weight: np.ndarray
    prior_scatter: Covariance
    mean_deviation: np.ndarray | None
    prior_weight: np.ndarray

    def compute_diagonal(self) -> np.ndarray:
        prior_term = self.prior_scatter.compute_diagonal()
        if self.mean_deviation is not None:
            prior_term = prior_term + self.mean_deviation**2
        data_term = self.data_weight[..., 0] * self.scatter.compute_diagonal()
        return data_term + self.prior_weight[..., 0] * prior_term

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        prior_term = self.prior_scatter.multiply_rows(rows)
        if self.mean_deviation is not None:
            projections = rows @ self.mean_deviation[..., None]
            prior_term = prior_term + projections * self.mean_deviation[..., None, :]
        return self.data_weight * self.scatter.multiply_rows(rows) + self.prior_weight * prior_term

    def to_dense(self) -> np.ndarray:
        prior_term = self.prior_scatter.to_dense()
        if self.mean_deviation is not None:
            prior_term = prior_term + linalg.compute_outer_products(self.mean_deviation)
        return self.data_weight * self.scatter.to_dense() + self.prior_weight * prior_term

    def compute_sketch(self, size: int) -> np.ndarray:
        return self.scatter.compute_sketch(size)
