"""The score and the information of a mixed covariance, for Newton steps and standard errors.

The information is the average of the observed and the expected (Gilmour, Thompson and Cullis,
1995): for parameters a and b, half of (V_a Σ⁻¹r)' Σ⁻¹ (V_b Σ⁻¹r), with V the derivatives of Σ.
The vectors V Σ⁻¹r are the working variates.

In shapes, n is the number of subjects, N of observations, r of random effects, k of residual
vectors, and m of log parameters (see `compute_log_variance_params`).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mixspec.model.operators.subjects import MixedCovariance

_LOG_STEP = 1e-6  # finite-difference step in the log of a variance or of a decay rate


class MixedCovarianceScore(NamedTuple):
    """Derivatives of Q for each component.

    Attributes
    ----------
    effects_gradient : ndarray of shape (batch, G, r, r)
        Twice the gradient in D.
    log_variance_gradient : ndarray of shape (batch, G, m)
        The gradient in the log parameters.
    information : ndarray of shape (batch, G, n_root_entries + m, n_root_entries + m)
        For the estimated entries of D's root, followed by the log parameters.
    """

    effects_gradient: np.ndarray
    log_variance_gradient: np.ndarray
    information: np.ndarray


@dataclass(frozen=True)
class SubjectResiduals:
    """The residuals of subjects, which replace the scatter matrix when there is no grid.

    Attributes
    ----------
    values : ndarray of shape (batch, G, k, N)
    membership, weighted_membership : ndarray of shape (batch, G, n)
        The responsibilities z, and z u with u the t weights.
    """

    values: np.ndarray
    membership: np.ndarray
    weighted_membership: np.ndarray

    def compute_score(
        self, covariance: MixedCovariance, root_indices: np.ndarray
    ) -> MixedCovarianceScore:
        """Return the derivatives of Q; see `compute_mixed_score`."""
        return compute_mixed_score(covariance, self, root_indices)


def compute_log_variance_params(covariance: MixedCovariance, n_components: int) -> np.ndarray:
    """Return the logs of the residual variances, the serial σ² and its rate, (batch, G, m)."""
    positive_params = []
    if covariance.variances.any():
        positive_params.append(covariance.variances)
    if covariance.serial is not None:
        positive_params.append(covariance.serial)
    broadcast_params = [values + np.zeros((n_components, 1)) for values in positive_params]
    return np.log(np.concatenate(broadcast_params, axis=-1))


def compute_mixed_score(
    covariance: MixedCovariance, residuals: SubjectResiduals, root_indices: np.ndarray
) -> MixedCovarianceScore:
    """Differentiate Q = −½ Σ_i [z log det Σ_i + z u Σ_k r_ik'Σ_i⁻¹r_ik].

    `root_indices` (2, n_root_entries) are the rows and columns of the root's estimated entries.
    """
    membership = residuals.membership
    weights = residuals.weighted_membership
    decomposition = covariance.decompose_effects(residuals.values)
    precision_residuals = (
        covariance.whiten_rows(decomposition.whitened_residuals, transpose=True)
        / covariance.residual_scale[..., None]
    )
    projections = covariance.compute_precision_projections(decomposition.design_projections)
    effects_gradient = ((projections * weights[..., None, None, :]) @ projections.mT).sum(axis=-3)
    effects_gradient -= np.vecdot(covariance.design_precision, membership[..., None, None, :])

    working_variates = _compute_working_variates(covariance, precision_residuals)
    observation_weights = covariance.observation_index.repeat_by_subject(weights)
    weighted_residuals = precision_residuals * observation_weights[..., None, :]
    quadratic_terms = np.vecdot(working_variates, weighted_residuals[..., None, :, :]).sum(axis=-1)
    logdet_gradient = _compute_logdet_gradient(covariance, working_variates.shape[-3])
    trace_terms = np.moveaxis(np.vecdot(logdet_gradient, membership), 0, -1)

    root_coefficients = _compute_root_coefficients(covariance.root, projections, root_indices)
    return MixedCovarianceScore(
        effects_gradient=effects_gradient,
        log_variance_gradient=0.5 * (quadratic_terms - trace_terms),
        information=_compute_information(covariance, root_coefficients, working_variates, weights),
    )


def _compute_logdet_gradient(covariance: MixedCovariance, n_log_params: int) -> np.ndarray:
    """Return the gradient of each subject's log det Σ in the log parameters, (m, batch, G, n)."""
    if n_log_params == 1:
        # The derivative in a common scale of D and R is the subject's number of observations.
        products = covariance.design_precision * covariance.effects_covariance[..., None]
        effects_traces = products.sum(axis=(-2, -3))
        return (covariance.observation_index.subject_sizes - effects_traces)[None]
    factors = np.exp(_LOG_STEP * np.eye(n_log_params))[:, None, None]
    n_levels = covariance.variances.shape[-1]
    variances = covariance.variances * factors[..., :n_levels]
    serial = None if covariance.serial is None else covariance.serial * factors[..., -2:]
    perturbed = replace(covariance, variances=variances, serial=serial)
    return (perturbed.logdet - covariance.logdet) / _LOG_STEP


def _compute_working_variates(
    covariance: MixedCovariance, precision_residuals: np.ndarray
) -> np.ndarray:
    """Return V Σ⁻¹r for each log parameter, (batch, G, m, k, N), from Σ⁻¹r (batch, G, k, N)."""
    variates = []
    if covariance.variances.any():
        residual_variate = precision_residuals * covariance.residual_variances[..., None, :]
        n_levels = covariance.variances.shape[-1]
        if n_levels == 1:
            variates.append(residual_variate)
        else:
            for level in range(n_levels):
                variates.append(residual_variate * (covariance.variance_indices == level))
    if covariance.serial is not None:
        process = covariance.serial_process
        perturbed_process = replace(process, decay_rate=process.decay_rate * np.exp(_LOG_STEP))
        perturbed_variate = perturbed_process.multiply_rows(precision_residuals)
        serial_variate = process.multiply_rows(precision_residuals)
        variates.append(serial_variate)
        variates.append((perturbed_variate - serial_variate) / _LOG_STEP)
    return np.stack(variates, axis=-3)


def _compute_root_coefficients(
    root: np.ndarray, projections: np.ndarray, root_indices: np.ndarray
) -> np.ndarray:
    """Return c such that V Σ⁻¹r = Z c for each root entry, (batch, G, k, n_root_entries, r, n).

    `projections` is Z'Σ⁻¹r, (batch, G, k, r, n). With c, the information needs only r × r matrices.
    """
    rows, columns = root_indices
    standardized_effects = root.mT[..., None, :, :] @ projections
    coefficients = root.mT[..., None, columns, :, None] * projections[..., rows, None, :]
    coefficients[..., np.arange(len(rows)), rows, :] += standardized_effects[..., columns, :]
    return coefficients


def _compute_information(
    covariance: MixedCovariance,
    root_coefficients: np.ndarray,
    working_variates: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Return the average information for subject `weights`: root entries, then log parameters."""
    *batch_shape, n_log_params, n_vectors, n_observations = working_variates.shape
    n_entries, n_effects, n_subjects = root_coefficients.shape[-3:]
    n_params = n_entries + n_log_params
    whitened = covariance.whiten_rows(working_variates.reshape(*batch_shape, -1, n_observations))
    projections = covariance.project_on_design(whitened)

    # Z'Σ⁻¹ times the working variate of each parameter.
    root_products = np.einsum(
        "...ijn,...kejn->...ekin", covariance.design_precision, root_coefficients
    )
    log_products = covariance.compute_precision_projections(projections).reshape(
        *batch_shape, n_log_params, n_vectors, n_effects, n_subjects
    )
    flat_size = n_vectors * n_effects * n_subjects
    products = np.concatenate([root_products, log_products], axis=-4)
    products = products.reshape(*batch_shape, n_params, flat_size)
    weighted_coefficients = root_coefficients.swapaxes(-3, -4) * weights[..., None, None, None, :]
    weighted_coefficients = weighted_coefficients.reshape(*batch_shape, n_entries, flat_size)

    information = np.empty((*batch_shape, n_params, n_params))
    information[..., :n_entries, :] = weighted_coefficients @ products.mT
    information[..., :, :n_entries] = information[..., :n_entries, :].mT.copy()
    information[..., n_entries:, n_entries:] = sum(
        covariance.compute_gram_matrix(
            whitened[..., k::n_vectors, :], projections[..., k::n_vectors, :, :], weights
        )
        for k in range(n_vectors)
    )
    return 0.5 * information
