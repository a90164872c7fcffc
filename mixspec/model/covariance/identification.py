"""Check whether subjects with one measurement each identify a mixed model's covariance."""

import numpy as np

from mixspec.data.model_data import ModelData
from mixspec.model.covariance.base import CovarianceStructure
from mixspec.model.covariance.mixed_parameterization import MixedParameterization


def needs_repeated_measurements(structure: CovarianceStructure, model_data: ModelData) -> bool:
    """Return whether `structure` needs repeated measurements, and no subject has any."""
    if not isinstance(structure, MixedParameterization):
        return False
    measurement_counts = structure.observation_index.subject_sizes
    if not structure.is_subject_specific and not model_data.n_complete_rows:
        measurement_counts = (~model_data.missing_mask).sum(axis=1)
    return measurement_counts.max() <= 1 and not _is_identified_by_variances(structure)


def _is_identified_by_variances(structure: MixedParameterization) -> bool:
    """Return whether the variances of single measurements determine all covariance parameters."""
    residual = structure.residual_term
    constant = np.ones(len(residual.variance_indices))
    gradients = []
    if structure.serial_term is not None:
        if structure.serial_term.decay_rate.component_axis_size:
            return False
        if structure.serial_term.variance.component_axis_size:
            gradients.append(constant)
    if residual.variance.component_axis_size:
        gradients.append(constant)
    if residual.n_profiles:
        for level in range(1, len(residual.level_names)):
            gradients.append(
                (residual.variance_indices == level).astype(float)
                - (residual.variance_indices == 0)
            )
    for term in structure.random_effect_terms:
        # The random effect `mean` has no row in `design`.
        effect_count = len(term.design)
        for row, column in np.argwhere(np.tril(term.root_mask[:effect_count, :effect_count])):
            gradients.append(term.design[row] * term.design[column])
    if not gradients:
        return True
    jacobian = np.array(gradients)
    norms = np.linalg.norm(jacobian, axis=1, keepdims=True)
    return bool(norms.all() and np.linalg.matrix_rank(jacobian / norms, tol=1e-8) == len(jacobian))
