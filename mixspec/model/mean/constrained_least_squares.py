"""Least squares with sign constraints on the coefficients, for a batch of problems."""

import numpy as np

from mixspec.model import linalg

_RIDGE = 1e-11  # shrinks the step rather than the solution, so fixed points are unchanged
_GRADIENT_TOLERANCE = 1e-11  # relative to the norm of a coefficient's column
_MAX_BLOCK_RETRIES = 3  # block exchanges that may fail to lower the number of violations
_MAX_ITERATIONS = 500


def solve_sign_constrained(
    gram: np.ndarray, gradient: np.ndarray, start: np.ndarray, signs: np.ndarray | None
) -> np.ndarray:
    """Return the step d that minimises d' `gram` d − 2 `gradient`'d, with `signs` (start + d) ≥ 0.

    This is block principal pivoting (Júdice and Pires, 1994). The initial active set is the
    coefficients that are 0 in `start`, so one solve suffices once EM stays on a face of the cone.

    Parameters
    ----------
    gram : ndarray of shape (..., K, K)
    gradient, start : ndarray of shape (..., K)
    signs : ndarray of shape (..., K), or None for no constraints
        +1, −1, or 0 for an unconstrained coefficient.
    """
    if signs is None:
        return linalg.solve_with_ridge(gram, gradient, _RIDGE)
    result_shape = np.broadcast_shapes(gradient.shape, start.shape, signs.shape)
    n_coefficients = gradient.shape[-1]
    gradient = np.broadcast_to(gradient, result_shape).reshape(-1, n_coefficients)
    start = np.broadcast_to(start, result_shape).reshape(-1, n_coefficients)
    signs = np.broadcast_to(signs, result_shape).reshape(-1, n_coefficients)
    gram = np.broadcast_to(gram, (*result_shape, n_coefficients))
    gram = gram.reshape(-1, n_coefficients, n_coefficients)

    steps = np.empty(start.shape)
    problem_indices = np.arange(len(start))
    is_active = (signs != 0) & (signs * start <= 0)
    min_violation_counts = np.full(len(start), n_coefficients + 1)
    retries_left = np.zeros(len(start))
    tolerances = _GRADIENT_TOLERANCE * np.sqrt(np.abs(linalg.get_diagonals(gram)))
    for _ in range(_MAX_ITERATIONS):
        step = _solve_with_active_set(gram, gradient, start, is_active)
        has_wrong_sign = signs * (start + step) < 0
        steps[problem_indices] = np.where(has_wrong_sign, -start, step)
        new_gradient = gradient - np.vecdot(gram, step[:, None])
        is_violated = np.where(is_active, signs * new_gradient > tolerances, has_wrong_sign)
        violation_counts = is_violated.sum(axis=1)
        is_unsolved = violation_counts > 0
        if not is_unsolved.any():
            break
        retries_left = np.where(
            violation_counts < min_violation_counts, _MAX_BLOCK_RETRIES, retries_left - 1
        )
        min_violation_counts = np.minimum(min_violation_counts, violation_counts)
        is_active ^= _select_pivots(is_violated, can_exchange_all=retries_left >= 0)

        # Continue with the unsolved problems only.
        problem_indices = problem_indices[is_unsolved]
        gram = gram[is_unsolved]
        gradient = gradient[is_unsolved]
        start = start[is_unsolved]
        signs = signs[is_unsolved]
        is_active = is_active[is_unsolved]
        min_violation_counts = min_violation_counts[is_unsolved]
        retries_left = retries_left[is_unsolved]
        tolerances = tolerances[is_unsolved]
    return steps.reshape(result_shape)


def _solve_with_active_set(
    gram: np.ndarray, gradient: np.ndarray, start: np.ndarray, is_active: np.ndarray
) -> np.ndarray:
    """Return the best step, (n_problems, K), that sets the `is_active` coefficients to 0."""
    is_free = ~is_active
    active_step = -start * is_active
    free_gradient = is_free * (gradient - np.vecdot(gram, active_step[:, None]))
    free_gram = gram * linalg.compute_outer_products(is_free)
    return linalg.solve_with_ridge(free_gram, free_gradient, _RIDGE) + active_step


def _select_pivots(is_violated: np.ndarray, can_exchange_all: np.ndarray) -> np.ndarray:
    """Return a mask of all violations, or else of the last one, a rule that cannot cycle."""
    n_coefficients = is_violated.shape[1]
    last_indices = n_coefficients - 1 - is_violated[:, ::-1].argmax(axis=1)
    is_last = np.arange(n_coefficients) == last_indices[:, None]
    return is_violated & (can_exchange_all[:, None] | is_last)
