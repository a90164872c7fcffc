"""Decide which rows are outliers, from their squared distances to their components."""

import numpy as np
import scipy

from mixspec.results.estimate import Estimate

_FENCE_IQRS = 3.0  # Tukey's (1977) outer fence, in interquartile ranges above the third quartile
_MAX_BAD_FRACTION = 0.25  # of a component, above which bad points are ordinary members


def flag_outliers(
    estimate: Estimate,
    rows: np.ndarray,
    *,
    components: np.ndarray,
    squared_distances: np.ndarray,
    value_counts: np.ndarray,
    p_values: np.ndarray,
    alpha: float,
) -> np.ndarray:
    """Return a mask of the `rows` that are outliers in their `components`, numbered from 0.

    The scale matrix of a heavy-tailed component describes only its core, so the Gaussian cutoff
    alone can flag a large fraction of ordinary members. There a row must also have a `p_value`
    below `alpha`, or lie beyond the outer fence of its component's distances. The fence is needed
    because outliers lower the estimated degrees of freedom, which raises their own p-values.

    A family that classifies its own bad points decides alone, in each component of which they are
    at most `_MAX_BAD_FRACTION`.
    """
    family = estimate.mixture.family
    family_params = estimate.mixture.get_family_params(components)
    is_distant = family.detect_outliers(squared_distances, value_counts, alpha, **family_params)
    if not family.has_heavy_tails:
        return is_distant
    # Dividing by the chi-squared median makes rows with different numbers of values comparable.
    chi_squared_medians = scipy.special.chdtri(np.maximum(value_counts, 1), 0.5)
    radii = np.sqrt(np.maximum(squared_distances, 0) / chi_squared_medians)
    weights = estimate.row_weights[rows] * (estimate.labels[rows] > 0)
    fences = _compute_fences(radii, components, weights, estimate.model.n_components)
    is_confirmed = (p_values < alpha) | (radii > fences[components])
    if family.classifies_outliers:
        bad_weights = np.bincount(components, weights * is_distant)
        has_few_bad_points = bad_weights <= _MAX_BAD_FRACTION * np.bincount(components, weights)
        is_confirmed |= has_few_bad_points[components]
    return is_distant & is_confirmed


def _compute_fences(
    radii: np.ndarray, components: np.ndarray, weights: np.ndarray, component_count: int
) -> np.ndarray:
    """Return the outer fence of each component's `radii`; 0 for a component without members."""
    fences = np.zeros(component_count)
    for component in range(component_count):
        is_member = (components == component) & (weights > 0)
        if is_member.any():
            lower, upper = np.quantile(
                radii[is_member], [0.25, 0.75], weights=weights[is_member], method="inverted_cdf"
            )
            fences[component] = upper + _FENCE_IQRS * (upper - lower)
    return fences
