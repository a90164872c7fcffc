"""Fixed quadrature rules for normal integrals, which keep a likelihood deterministic and smooth."""

from functools import cache

import numpy as np
import scipy

_LOG_SQRT_TWO_PI = 0.5 * np.log(2 * np.pi)
_MIN_DIRECT_CDF_ARGUMENT = -30  # below this, Φ(x) is close to underflow
_MIN_RELATIVE_LOG_WEIGHT = -200.0  # avoids subnormal numbers, which are slow


@cache
def build_normal_quadrature(
    n_dimensions: int, node_count_per_axis: int, max_node_count: int = 256
) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes (n_nodes, n_dimensions) and log weights for the standard normal.

    The rule is a Gauss-Hermite product grid, with two exceptions. If `node_count_per_axis` is 2,
    the nodes lie on the axes, which is exact for cubics. If the grid would exceed
    `max_node_count`, the nodes are scrambled Sobol' points.
    """
    if not n_dimensions:
        return np.empty((1, 0)), np.zeros(1)
    if node_count_per_axis == 2:
        nodes = np.sqrt(n_dimensions) * np.vstack([np.eye(n_dimensions), -np.eye(n_dimensions)])
    elif node_count_per_axis**n_dimensions > max_node_count:
        nodes = _build_sobol_nodes(n_dimensions, max_node_count)
    else:
        axis_nodes, axis_weights = scipy.special.roots_hermitenorm(node_count_per_axis)
        grid_indices = np.indices([node_count_per_axis] * n_dimensions).reshape(n_dimensions, -1).T
        axis_log_weights = np.log(axis_weights / axis_weights.sum())
        return axis_nodes[grid_indices], axis_log_weights[grid_indices].sum(axis=1)
    return nodes, np.full(len(nodes), -np.log(len(nodes)))


def _build_sobol_nodes(n_dimensions: int, node_count: int) -> np.ndarray:
    """Return antithetic standard normal Sobol' points, (node_count, n_dimensions)."""
    uniform_points = scipy.stats.qmc.Sobol(n_dimensions, seed=0).random(node_count // 2)
    normal_points = scipy.special.ndtri(uniform_points)
    nodes = np.vstack([normal_points, -normal_points])
    if 4 * n_dimensions <= node_count:  # enough nodes to make their covariance the identity
        cholesky_factor = np.linalg.cholesky(nodes.T @ nodes / node_count)
        nodes = nodes @ np.linalg.inv(cholesky_factor).T
    return nodes


def compute_normal_log_cdf(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log Φ(x) and its derivative φ(x) / Φ(x)."""
    log_cdf = np.log(scipy.special.ndtr(x))  # twice as fast as log_ndtr
    may_underflow = x < _MIN_DIRECT_CDF_ARGUMENT
    if may_underflow.any():
        log_cdf[may_underflow] = scipy.special.log_ndtr(x[may_underflow])
    return log_cdf, np.exp(-0.5 * x * x - _LOG_SQRT_TWO_PI - log_cdf)


def truncate_normal_nodes(bound_log_cdf: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Map standard normal `nodes` to the same quantiles of a normal truncated above.

    `bound_log_cdf` is log Φ at the truncation point.
    """
    return scipy.special.ndtri_exp(bound_log_cdf + scipy.special.log_ndtr(nodes))


def normalize_log_weights(log_weights: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-sum-exp of `log_weights` along `axis`, and the normalized weights."""
    max_log_weight = log_weights.max(axis=axis, keepdims=True)
    weights = np.exp(np.maximum(log_weights - max_log_weight, _MIN_RELATIVE_LOG_WEIGHT))
    total = weights.sum(axis=axis, keepdims=True)
    return (max_log_weight + np.log(total)).squeeze(axis), weights / total
