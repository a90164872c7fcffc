"""Operations on a covariance in any representation: dense, low-rank or mixed."""

from dataclasses import replace
from typing import Any

import numpy as np

from mixspec.data.observation_index import ObservationIndex
from mixspec.model import linalg
from mixspec.model.operators.matrices import Covariance, DenseCovariance, LowRankCovariance
from mixspec.model.operators.subjects import (
    MAX_DENSE_COLUMNS,
    CovarianceOperator,
    GridCovariance,
    LowRankGridCovariance,
    MissingnessPatterns,
    MixedCovariance,
)


def build_solver_operator(
    covariance: Covariance | MixedCovariance, observation_index: ObservationIndex
) -> CovarianceOperator:
    """Return the operator with the fastest `solve_rows` and `multiply_rows` for `covariance`."""
    if isinstance(covariance, LowRankCovariance):
        n_features = covariance.uniquenesses.shape[-1]
        if n_features > MAX_DENSE_COLUMNS:
            patterns = MissingnessPatterns(observation_index, n_features)
            return LowRankGridCovariance(covariance, patterns)
    return build_covariance_operator(covariance, observation_index)


def build_covariance_operator(
    covariance: Covariance | MixedCovariance,
    observation_index: ObservationIndex,
    is_dense: bool | None = None,
) -> CovarianceOperator:
    """Return `covariance` as an operator on the observations of `observation_index`.

    A low-rank covariance is expanded to p × p only if `is_dense`, which defaults to
    p <= `MAX_DENSE_COLUMNS`. Otherwise its factors are treated as random effects.
    """
    if isinstance(covariance, MixedCovariance):
        return covariance
    n_features = covariance.compute_diagonal().shape[-1]
    if is_dense is None:
        is_dense = n_features <= MAX_DENSE_COLUMNS
    if isinstance(covariance, LowRankCovariance) and not is_dense:
        n_factors = covariance.loadings.shape[2]
        return MixedCovariance(
            observation_index=observation_index,
            variance_indices=observation_index.column_indices,
            design=covariance.loadings[..., observation_index.column_indices],
            root=np.eye(n_factors)[None, None],
            variances=covariance.uniquenesses,
            serial=None,
            time_index=None,
            variance_floor=np.zeros(n_features),
        )
    return GridCovariance(covariance, MissingnessPatterns(observation_index, n_features))


def replace_residual_variances(
    covariance: Covariance | MixedCovariance,
    column_mask: np.ndarray,
    variances: np.ndarray | float,
) -> Any:
    """Return a covariance of the same type with residual `variances` in the masked columns.

    `column_mask` has shape (p,). `variances` broadcasts against (batch, G, N) for a mixed
    covariance, and against (batch, G, p) otherwise. A dense matrix must have the placeholder
    variance 1 in the masked columns.
    """
    if isinstance(covariance, MixedCovariance):
        observation_mask = column_mask[covariance.observation_index.column_indices]
        new_variances = np.where(observation_mask, variances, covariance.residual_variances)
        variance_indices = np.arange(new_variances.shape[-1])
        return replace(covariance, variance_indices=variance_indices, variances=new_variances)
    if isinstance(covariance, LowRankCovariance):
        uniquenesses = np.where(column_mask, variances, covariance.uniquenesses)
        return LowRankCovariance(covariance.loadings, uniquenesses)
    increments = column_mask * (variances - 1)
    return DenseCovariance(covariance.matrix + increments[..., None] * np.eye(len(column_mask)))


def rescale_covariance(covariance: Covariance | MixedCovariance, factors: np.ndarray) -> Any:
    """Return the covariance, in the same type, of columns multiplied by `factors` (batch, 1, p)."""
    if isinstance(covariance, MixedCovariance):
        # A mixed covariance has one scale for all columns: use the geometric mean.
        factor = np.exp(linalg.compute_axis_mean(np.log(factors)))
        serial = None
        if covariance.serial is not None:
            # The serial variance is rescaled, and the decay rate is not.
            serial = covariance.serial * np.concatenate([factor**2, np.ones_like(factor)], axis=-1)
        root = covariance.root * factor[..., None]
        variances = covariance.variances * factor**2
        return replace(covariance, root=root, variances=variances, serial=serial)
    if isinstance(covariance, LowRankCovariance):
        return LowRankCovariance(
            covariance.loadings * factors[..., None, :], covariance.uniquenesses * factors**2
        )
    return DenseCovariance(covariance.matrix * linalg.compute_outer_products(factors))


def compute_effect_loadings(
    covariance: Any, observation_index: ObservationIndex
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the loadings of a low-rank or mixed `covariance` on r standard normal effects.

    Returns
    -------
    observation_loadings : ndarray of shape (..., r, N)
    residual_variances : ndarray of shape (..., N)
    column_loadings : ndarray of shape (..., r, p), or None for a mixed covariance
    """
    if isinstance(covariance, MixedCovariance):
        return covariance.root.mT @ covariance.design, covariance.residual_variances, None
    column_indices = observation_index.column_indices
    loadings = covariance.loadings
    return loadings[..., column_indices], covariance.uniquenesses[..., column_indices], loadings
