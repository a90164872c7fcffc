"""The observed information about a scalar parameter that lies near 0 or infinity.

A scalar parameter, such as the probability of an extra zero, has the coordinate u = log t, or
u = −log t if it tends to infinity. Near t = 0 the curvature in u is t² H + t g, for the curvature
H and the gradient g in t. The first term vanishes, so the remainder of g at convergence would
decide whether the parameter counts as estimated or as fixed. This module measures in t.
"""

from typing import NamedTuple

import numpy as np

from mixspec.engine import KernelCache
from mixspec.inference.standard_errors.geometry import (
    compute_distribution_params,
    evaluate_distribution_gradients,
    flatten_batches,
)
from mixspec.model.mixture import MixtureModel

_MAX_LOG_VALUE = -1.0  # a parameter with a larger log t is not near its bound
# Below this log t, as for theta > 10,000, rounding error may exceed the information.
_MIN_ACCURATE_LOG_VALUE = np.log(1e-4)
_ROUNDING_ERROR_PER_ROW = 1e-7
_PROBE_STEP = 0.1  # in log t
_DIFFERENCE_STEP = 1e-5  # in log t
# Distances are in standard errors of t, with the other parameters fixed.
_MAX_NEAR_DISTANCE = 3.0
_MIN_RESOLVED_DISTANCE = 0.03  # nearer to the bound, the information is evaluated at this distance
_MIN_ACTIVE_DISTANCE = 0.05  # a bound is active if the maximum in t lies this far beyond it


class NearBoundScalars(NamedTuple):
    """The scalar parameters near a bound. Each array has an entry for each coordinate.

    Attributes
    ----------
    center : ndarray of shape (1, n_coordinates)
        The coordinates at which to evaluate the information.
    is_fixed : ndarray of bool
        Whether the parameter's bound is active.
    signs : ndarray
        The derivative of log t in u for a free parameter near its bound, and otherwise 0.
    distances : ndarray
        That parameter's t at `center`, in standard errors.
    """

    center: np.ndarray
    is_fixed: np.ndarray
    signs: np.ndarray
    distances: np.ndarray


def find_near_bound_scalars(
    kernel_cache: KernelCache, model: MixtureModel, unconstrained_params: np.ndarray
) -> NearBoundScalars:
    """Classify the scalar parameters at `unconstrained_params`, (1, n_coordinates)."""
    coordinates = unconstrained_params[0]
    result = NearBoundScalars(
        center=unconstrained_params.copy(),
        is_fixed=np.zeros(len(coordinates), bool),
        signs=np.zeros(len(coordinates)),
        distances=np.zeros(len(coordinates)),
    )
    is_candidate = _mask_scalar_coordinates(model) & (-np.abs(coordinates) < _MAX_LOG_VALUE)
    min_information = max(
        _MIN_RESOLVED_DISTANCE**2, _ROUNDING_ERROR_PER_ROW * kernel_cache.model_data.total_weight
    )
    for index in np.flatnonzero(is_candidate):
        sign = -np.sign(coordinates[index])
        log_value = sign * coordinates[index]
        inward_direction = sign * np.eye(1, len(coordinates), index)
        gradient, information = _probe_objective(
            kernel_cache, model, unconstrained_params, inward_direction
        )
        probe_offset = 0.0
        if information < min_information and log_value < _MIN_ACCURATE_LOG_VALUE:
            probe_offset = _MIN_ACCURATE_LOG_VALUE - log_value
            probe_point = unconstrained_params + probe_offset * inward_direction
            gradient, information = _probe_objective(
                kernel_cache, model, probe_point, inward_direction
            )
        if not information > 0:  # the objective is convex in t, or flat
            result.is_fixed[index] = probe_offset > 0 and gradient < 0
            continue
        probe_distance = np.sqrt(information)
        distance = probe_distance * np.exp(-probe_offset)
        if distance > _MAX_NEAR_DISTANCE:
            continue
        if probe_distance + gradient / probe_distance < -_MIN_ACTIVE_DISTANCE:
            result.is_fixed[index] = True
            continue
        shift = np.log(max(1.0, _MIN_RESOLVED_DISTANCE / distance))
        if log_value + shift < _MAX_LOG_VALUE:
            result.center[0, index] += sign * shift
            result.signs[index] = sign
            result.distances[index] = distance * np.exp(shift)
    return result


def _probe_objective(
    kernel_cache: KernelCache, model: MixtureModel, point: np.ndarray, inward_direction: np.ndarray
) -> tuple[float, float]:
    """Return t g and −t² H at `point`, where log t increases along `inward_direction`."""
    points = point + np.array([[0.0], [_PROBE_STEP]]) * inward_direction
    gradients = _differentiate_objective(kernel_cache, model, points, inward_direction)
    information = (gradients[0] - gradients[1] / np.exp(_PROBE_STEP)) / np.expm1(_PROBE_STEP)
    return gradients[0], information


def convert_information(
    kernel_cache: KernelCache,
    model: MixtureModel,
    scalars: NearBoundScalars,
    directions: np.ndarray,
    information: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return `information` with its curvature in t, and the directions along which it then is.

    `information` is along the rows of `directions`. They are stretched, so that a unit step in a
    parameter near its bound is at least its standard error with the other parameters fixed.
    """
    for index in np.flatnonzero(scalars.signs):
        steps = directions[:, index]
        step_length = np.linalg.norm(steps)
        if not step_length:
            continue
        inward_direction = scalars.signs[index] * np.eye(1, directions.shape[1], index)
        gradient = _differentiate_objective(kernel_cache, model, scalars.center, inward_direction)
        information = information + gradient[0] * np.outer(steps, steps)
        factor = max(1.0, 1 / (step_length * scalars.distances[index]))
        stretch = np.eye(len(steps)) + (factor - 1) * np.outer(steps, steps) / step_length**2
        information = stretch @ information @ stretch
        directions = stretch @ directions
    return information, directions


def _mask_scalar_coordinates(model: MixtureModel) -> np.ndarray:
    """Return a mask of the coordinates that are logarithms of scalar parameters."""
    return np.concatenate(
        [
            np.full(block_slice.stop - block_slice.start, block.is_log_scalar)
            for block, block_slice in zip(model.blocks, model.block_slices, strict=True)
        ]
    )


def _differentiate_objective(
    kernel_cache: KernelCache, model: MixtureModel, points: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """Return the objective's one-sided derivative along `direction` at each of `points`."""
    base_values = flatten_batches(compute_distribution_params(model, points))
    shifted_points = points + _DIFFERENCE_STEP * direction
    shifted_values = flatten_batches(compute_distribution_params(model, shifted_points))
    gradients = evaluate_distribution_gradients(kernel_cache, model, points)
    return np.vecdot(gradients, shifted_values - base_values) / _DIFFERENCE_STEP
