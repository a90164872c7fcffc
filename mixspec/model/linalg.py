"""Linear algebra on stacks of small matrices, where a singular matrix gives NaN, not an error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

_is_configured: ContextVar[bool] = ContextVar("is_configured", default=False)
_COLLINEARITY_TOLERANCE = 1e-10
# Gauss-Jordan across a stack beats LAPACK for many small matrices: LAPACK's overhead is per
# matrix, and NumPy's is per call.
_MAX_LAPACK_MATRIX_COUNT = 60
_MAX_GAUSS_JORDAN_SIZE = 24
_GAUSS_JORDAN_CHUNK_ENTRIES = 60_000  # fits in the CPU cache
# Up to this many rows, BLAS is faster row by row than by repacking the other matrix.
_MAX_ROWWISE_PRODUCT_ROWS = 7
_MAX_LINE_SEARCH_TRIALS = 12


@contextmanager
def configure_floating_point() -> Iterator[None]:
    """Suppress floating-point warnings, and keep NumPy from copying rows that it broadcasts."""
    with np.errstate(all="ignore"):  # this restores the buffer's size too
        np.setbufsize(1024)
        yield


@cache
def _get_threadpool_controller() -> ThreadpoolController:
    # Freeing one large block tells glibc to keep temporaries on the heap, where it would
    # otherwise map and unmap each of them. Elsewhere this does nothing.
    np.empty(30 * 2**20, np.uint8)
    return ThreadpoolController()


@contextmanager
def configure_numerics() -> Iterator[None]:
    """Limit BLAS to one thread, for reproducible results, and suppress floating-point warnings.

    A failed run produces NaN, and is detected and reported as such.
    """
    if _is_configured.get():  # setting the threads again would cost more than a small task
        yield
        return
    token = _is_configured.set(True)
    try:
        with (
            _get_threadpool_controller().limit(limits=1, user_api="blas"),
            configure_floating_point(),
        ):
            yield
    finally:
        _is_configured.reset(token)


@cache
def get_identity(size: int) -> np.ndarray:
    """Return a cached, read-only identity matrix."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def apply_batched(function: Callable[..., np.ndarray], *stacks: np.ndarray) -> np.ndarray:
    """Apply a LAPACK function whose result is shaped as its last stack; NaN where it fails."""
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        if stacks[0].ndim == 2:
            return np.full(stacks[-1].shape, np.nan)
    if len(stacks[0]) == 1:
        return apply_batched(function, *(stack[0] for stack in stacks))[None]
    halves = zip(*(np.array_split(stack, 2) for stack in stacks), strict=True)
    return np.concatenate([apply_batched(function, *half) for half in halves])


def solve_systems(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve (..., k, k) systems for (..., k) right-hand sides."""
    return apply_batched(np.linalg.solve, matrices, vectors[..., None])[..., 0]


def compute_cholesky(matrices: np.ndarray) -> np.ndarray:
    """Return lower Cholesky factors."""
    return apply_batched(np.linalg.cholesky, matrices)


def decompose_symmetric(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return eigenvalues in descending order, and their eigenvectors as rows."""
    is_finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(is_finite, matrices, 0.0))
    return np.where(is_finite[..., 0], values, np.nan)[..., ::-1], vectors.mT[..., ::-1, :]


def invert_with_logdet(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return inverses and log-determinants; the latter are NaN unless positive definite."""
    size = matrices.shape[-1]
    has_many_matrices = matrices.size > _MAX_LAPACK_MATRIX_COUNT * size * size
    if 0 < size <= _MAX_GAUSS_JORDAN_SIZE and (size <= 2 or has_many_matrices):
        return _invert_in_chunks(matrices)
    cholesky_factors = compute_cholesky(matrices)
    pivots = get_diagonals(cholesky_factors)[..., None]
    inverse_factors = apply_batched(np.linalg.inv, cholesky_factors / pivots) / pivots.mT
    return inverse_factors.mT @ inverse_factors, 2 * np.log(pivots).sum(axis=(-2, -1))


def _invert_in_chunks(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Apply `invert_stacked` to (..., k, k) matrices, in chunks that fit in the CPU cache."""
    size = matrices.shape[-1]
    flat_matrices = matrices.reshape(-1, size, size)
    chunk_size = _GAUSS_JORDAN_CHUNK_ENTRIES // size**2
    inverses = np.empty(flat_matrices.shape)
    logdet = np.empty(len(flat_matrices))
    for start in range(0, len(flat_matrices), chunk_size):
        chunk = slice(start, start + chunk_size)
        stacked, logdet[chunk] = invert_stacked(flat_matrices[chunk].transpose(1, 2, 0).copy())
        inverses[chunk] = stacked.transpose(2, 0, 1)
    return inverses.reshape(matrices.shape), logdet.reshape(matrices.shape[:-2])


def invert_stacked(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert (..., k, k, n) in place by Gauss-Jordan, vectorised along the last axis."""
    logdet = np.zeros(matrices.shape[:-3] + matrices.shape[-1:])
    for k in range(matrices.shape[-2]):
        column = matrices[..., k, :].copy()
        pivot = column[..., k, None, :]
        logdet += np.log(pivot[..., 0, :])
        matrices[..., k, :] = 0.0
        matrices[..., k, k, :] = 1.0
        row = matrices[..., k, :, :] / pivot
        matrices -= column[..., None, :] * row[..., None, :, :]
        matrices[..., k, :, :] = row
    return matrices, logdet


def compute_cholesky_stacked(matrices: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factors of (..., k, k, n), vectorised along the last axis."""
    factors = np.zeros(matrices.shape)
    for k in range(matrices.shape[-2]):
        column = matrices[..., k:, k, :] - sum_column_products(
            factors[..., k:, :k, :], factors[..., k, None, :k, :]
        )
        factors[..., k:, k, :] = column / np.sqrt(column[..., :1, :])
    return factors


def multiply_batched(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Multiply (batch, k, m) by (batch or 1, m, n), with rounding independent of the batch size."""
    if rows.shape[1] > _MAX_ROWWISE_PRODUCT_ROWS:
        return rows @ matrices
    return (rows[:, :, None] @ matrices[:, None])[:, :, 0]


def compute_axis_mean(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """Average along an axis and keep it; on small arrays, three times as fast as `np.mean`."""
    return np.add.reduce(values, axis, keepdims=True) / values.shape[axis]


def get_diagonals(matrices: np.ndarray) -> np.ndarray:
    """Return the diagonals, as a view."""
    return matrices.diagonal(axis1=-2, axis2=-1)


def compute_outer_products(left: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
    """Return outer products along the last axis."""
    return left[..., None] * (left if right is None else right)[..., None, :]


def sum_column_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply (..., k, p) by (..., k, p) and sum over k, without a temporary."""
    return np.einsum("...kp,...kp->...p", left, right)


def compute_orthonormal_basis(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal rows with the same span, and rows of zeros for lost rank."""
    values, vectors = decompose_symmetric(rows @ rows.mT)
    is_nonzero = values > 1e-13 * values[..., :1]
    return (vectors * np.where(is_nonzero, np.abs(values) ** -0.5, 0.0)[..., None]) @ rows


def run_gram_schmidt(
    rows: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Orthonormalise `rows` under `weights`, dropping each that earlier ones span, as R does.

    Returns the orthonormal basis, the matrix that maps the independent rows to it, and the
    indices of those rows.
    """
    basis = np.empty_like(rows)
    basis_transform = np.zeros((len(rows), len(rows)))
    independent_indices: list[int] = []
    for row_index, row in enumerate(rows):
        rank = len(independent_indices)
        max_magnitude = np.abs(row[weights > 0]).max(initial=0.0) + 1e-300
        residual = row / max_magnitude
        coefficients = np.eye(1, len(rows), row_index)[0] / max_magnitude
        initial_norm = np.sqrt(weights @ residual**2)
        if rank:
            for _ in range(2):  # the second pass removes the rounding error of the first
                projections = basis[:rank] @ (weights * residual)
                residual = residual - projections @ basis[:rank]
                coefficients = coefficients - projections @ basis_transform[:rank]
        residual_norm = np.sqrt(weights @ residual**2)
        if residual_norm > _COLLINEARITY_TOLERANCE * initial_norm:
            basis[rank] = residual / residual_norm
            basis_transform[rank] = coefficients / residual_norm
            independent_indices.append(row_index)
    rank = len(independent_indices)
    return basis[:rank], basis_transform[:rank, independent_indices], independent_indices


def solve_with_ridge(matrices: np.ndarray, vectors: np.ndarray, ridge: float) -> np.ndarray:
    """Solve semi-definite systems, with a `ridge` relative to each diagonal entry."""
    scale = 1 / np.sqrt(np.abs(get_diagonals(matrices)) + 1e-250)
    scaled_matrices = matrices * compute_outer_products(scale)
    regularized_matrices = scaled_matrices + ridge * get_identity(scale.shape[-1])
    return scale * solve_systems(regularized_matrices, scale * vectors)


def compute_canonical_signs(rows: np.ndarray) -> np.ndarray:
    """Return ±1 for each row, such that its entry of largest magnitude becomes positive."""
    largest = np.take_along_axis(rows, np.abs(rows).argmax(axis=-1)[..., None], axis=-1)
    return np.where(largest < 0, -1.0, 1.0)


def run_line_search(
    compute_loss: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    take_step: Callable[[float], np.ndarray],
) -> np.ndarray:
    """Return `take_step` at each run's longest step of 1, ½, ¼, … that does not raise its loss."""
    result = start
    initial_loss = compute_loss(start)
    is_pending = np.ones(initial_loss.shape, bool)
    for halving_count in range(_MAX_LINE_SEARCH_TRIALS):
        candidate = take_step(0.5**halving_count)
        is_no_worse = compute_loss(candidate) <= initial_loss + 1e-14 * np.abs(initial_loss)
        is_accepted = is_pending & is_no_worse
        mask_shape = is_accepted.shape + (1,) * (start.ndim - is_accepted.ndim)
        result = np.where(is_accepted.reshape(mask_shape), candidate, result)
        is_pending &= ~is_accepted
        if not is_pending.any():
            break
    return result
