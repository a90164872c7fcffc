"""Finite-difference derivatives of a mixture with respect to its unconstrained parameters.

Nothing here depends on a particular submodel, so standard errors and tests apply to all of them.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mixspec.engine import KernelCache
from mixspec.inference.policy import count_distribution_params
from mixspec.model import linalg
from mixspec.model.mixture import MixtureModel
from mixspec.model.mixture_params import MixtureParams
from mixspec.model.statistics import SufficientStatistics

_DIFFERENCE_STEP = 1e-5
_MAX_CHUNK_ELEMENTS = 2_000_000
_RANK_TOLERANCE = 1e-9  # for eigenvalues of the normalised Gram matrix
_LINEARITY_STEP = 0.01  # in standard errors; the mixture must change linearly over this step
_MIN_GRADIENT_NORM = 1e-6  # below this, a parameter has no effect
_VANISHING_GRADIENT_NORM = 0.02  # below this, a log-scale parameter is at its bound


def compute_distribution_params(
    model: MixtureModel, unconstrained_params: np.ndarray
) -> list[np.ndarray]:
    """Return the distribution parameters for a batch of coordinates, then the log prior."""
    mixture = model.build_mixture(model.decode_params(unconstrained_params))
    log_prior = model.compute_log_prior(mixture) + np.zeros(len(unconstrained_params))
    return [*itertools.chain(*model.get_distribution_params(mixture)), log_prior]


def compute_distribution_gradient(
    model: MixtureModel, mixture: MixtureParams, statistics: SufficientStatistics
) -> np.ndarray:
    """Return the objective's gradient in the output of `compute_distribution_params`."""
    return flatten_batches(
        [*model.compute_score(mixture, statistics), np.ones(len(statistics.counts))]
    )


def evaluate_distribution_gradients(
    kernel_cache: KernelCache, model: MixtureModel, unconstrained_params: np.ndarray
) -> np.ndarray:
    """Return the objective's gradient in the distribution parameters, by Fisher's identity."""
    gradients = []
    for chunk in kernel_cache.split_batch(model, len(unconstrained_params)):
        mixture = model.build_mixture(model.decode_params(unconstrained_params[chunk]))
        statistics = kernel_cache.run_e_step(model, mixture).statistics
        gradients.append(compute_distribution_gradient(model, mixture, statistics))
    return np.concatenate(gradients)


def flatten_batches(arrays: list[np.ndarray]) -> np.ndarray:
    """Flatten arrays that share a batch axis, and concatenate them as (batch, size)."""
    return np.hstack([array.reshape(len(array), -1) for array in arrays])


def split_batch_by_memory(model: MixtureModel, batch_size: int) -> list[slice]:
    """Split a batch into slices with at most `_MAX_CHUNK_ELEMENTS` distribution parameters."""
    chunk_size = max(1, _MAX_CHUNK_ELEMENTS // count_distribution_params(model))
    return [
        slice(start, min(start + chunk_size, batch_size))
        for start in range(0, batch_size, chunk_size)
    ]


class TangentBasis(NamedTuple):
    """A basis of the directions in which the unconstrained parameters change the mixture.

    Attributes
    ----------
    directions : ndarray of shape (rank, n_coordinates)
        A unit step along each is about one complete-data standard error.
    is_at_boundary : bool
        Whether an active bound excludes some direction.
    null_directions : ndarray of shape (k, n_coordinates)
        Directions that change the coordinates but not the mixture.
    """

    directions: np.ndarray
    is_at_boundary: bool
    null_directions: np.ndarray


def compute_tangent_basis(
    model: MixtureModel,
    unconstrained_params: np.ndarray,
    total_weight: float,
    *,
    is_fixed: np.ndarray | None = None,
) -> TangentBasis:
    """Return the tangent basis at `unconstrained_params` (1, n_coordinates).

    The directions are scaled for a sample of `total_weight` rows. They leave out the coordinates
    in the mask `is_fixed`.
    """
    mixture = model.build_mixture(model.decode_params(unconstrained_params))
    base_params = model.get_distribution_params(mixture)
    n_coordinates = unconstrained_params.shape[1]
    steps = _DIFFERENCE_STEP * np.eye(n_coordinates)

    def compute_one_sided_difference(offsets: np.ndarray, sign: int) -> np.ndarray:
        shifted_mixture = model.build_mixture(
            model.decode_params(unconstrained_params + sign * offsets)
        )
        shifted_params = model.get_distribution_params(shifted_mixture)
        factor = sign / _DIFFERENCE_STEP
        differences = [
            [(shifted - base) * factor for shifted, base in zip(*submodel_params, strict=True)]
            for submodel_params in zip(shifted_params, base_params, strict=True)
        ]
        return flatten_batches(model.whiten_differences(differences, mixture, total_weight))

    jacobian = np.empty((n_coordinates, compute_one_sided_difference(steps[:1], 1).shape[1]))
    asymmetries = np.empty(n_coordinates)
    for chunk in split_batch_by_memory(model, n_coordinates):
        forward = compute_one_sided_difference(steps[chunk], 1)
        backward = compute_one_sided_difference(steps[chunk], -1)
        jacobian[chunk] = 0.5 * (forward + backward)
        asymmetries[chunk] = np.linalg.norm(forward - backward, axis=1)
    norms = np.sqrt(np.vecdot(jacobian, jacobian))
    has_effect = norms > _MIN_GRADIENT_NORM
    is_at_bound = has_effect & ~(asymmetries < 0.5 * norms)
    # A logarithm that tends to -inf, as of a vanishing uniqueness, is at its bound. A proportion
    # near 1 has a small gradient too, and the other proportions span its direction.
    can_vanish = np.concatenate(
        [
            np.full(block_slice.stop - block_slice.start, block.has_vanishing_gradient)
            for block, block_slice in zip(model.blocks, model.block_slices, strict=True)
        ]
    )
    is_usable = has_effect & ~is_at_bound & ~(can_vanish & (norms < _VANISHING_GRADIENT_NORM))
    if is_fixed is not None:
        is_usable &= ~is_fixed

    gram_matrix = (jacobian @ jacobian.T)[np.ix_(is_usable, is_usable)]
    eigenvalues, eigenvectors = linalg.decompose_symmetric(
        gram_matrix / linalg.compute_outer_products(norms[is_usable])
    )
    rank = min(model.n_params, int((eigenvalues > _RANK_TOLERANCE).sum()))
    axes = np.zeros((len(eigenvalues), n_coordinates))
    axes[:, is_usable] = eigenvectors / norms[is_usable]
    directions = axes[:rank] / np.sqrt(eigenvalues[:rank, None])
    is_identified = np.arange(len(axes)) < rank

    # A diverged coordinate, such as the log-odds under separation, takes large steps to no effect.
    probe_step = _LINEARITY_STEP * min(1.0, np.sqrt(total_weight))
    for index in np.flatnonzero(probe_step * np.abs(directions).max(axis=1, initial=0) > 0.1):
        offset = probe_step * directions[[index]]
        forward = compute_one_sided_difference(offset, 1) * _DIFFERENCE_STEP / probe_step
        backward = compute_one_sided_difference(offset, -1) * _DIFFERENCE_STEP / probe_step
        is_identified[index] = np.linalg.norm(forward - backward) < 0.5
    return TangentBasis(
        directions=directions[is_identified[:rank]],
        is_at_boundary=bool(is_at_bound.any()),
        null_directions=axes[~is_identified],
    )
