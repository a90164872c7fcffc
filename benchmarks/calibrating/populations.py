"""Data whose true number of groups is known: one non-normal population, or real clusters."""

import numpy as np
import pandas as pd

SINGLE_POPULATION_KINDS = (
    "lognormal",
    "gamma",
    "skew t",
    "Poisson",
    "floored",
    "ceilinged",
    "five-point",
)
SINGLE_POPULATION_KINDS += ("heavy-tailed", "curved")
NORMAL_GROUP_KINDS = ("equal", "95 to 5")
SKEWED_GROUP_KINDS = ("lognormal groups", "skew-normal groups")
CLOSE_GROUP_KINDS = ("80 to 20, close",)
VISIT_COUNT = 4


def _draw_group_shifts(kind, row_count, rng):
    """Return each unit's shift, in standard deviations along the axis that separates the groups."""
    proportion, min_shift, max_shift = {
        "equal": (0.5, 3.5, 6),
        "95 to 5": (0.05, 3.5, 6),
        "80 to 20, close": (0.2, 2.5, 2.5),
        "lognormal groups": (0.4, 4.5, 6),
        "skew-normal groups": (0.4, 4.5, 6),
    }.get(kind, (0, 0, 0))
    return rng.uniform(min_shift, max_shift) * (
        np.arange(row_count) < round(proportion * row_count)
    )


def _transform_values(kind, normal, shift, rng):
    """Turn correlated standard normal values (units, cells) into those of a kind."""
    from scipy import stats

    row_count = len(normal)
    t_scales = np.sqrt(4 / rng.chisquare(4, (row_count, 1)))
    skew_terms = 3 * np.abs(rng.normal(size=(row_count, 1)))
    limit = rng.uniform(0.1, 0.9)
    match kind:
        case "lognormal" | "lognormal groups":
            return np.exp(rng.uniform(0.4, 0.8) * (normal + shift))
        case "gamma":
            return stats.gamma.ppf(stats.norm.cdf(normal), rng.uniform(1.5, 4))
        case "skew t":
            return (normal + skew_terms) * t_scales
        case "skew-normal groups":
            return normal + skew_terms + 2 * shift
        case "Poisson":
            return rng.poisson(rng.uniform(1.5, 5), normal.shape)
        case "floored":
            return np.maximum(normal + limit, 0)
        case "ceilinged":
            return np.minimum(30 + 3 * (normal - limit), 30)
        case "five-point":
            return np.round(3 + limit + 1.1 * normal).clip(1, 5)
        case "heavy-tailed":
            return normal * t_scales
    return normal + shift


def draw_dataset(kind, row_count, is_long, rng):
    """Return a spec without G, a table of `row_count` rows or subjects, and `fit`'s options."""
    column_count = VISIT_COUNT if is_long or kind == "curved" else int(rng.integers(1, 4))
    correlation = rng.uniform(0.2, 0.6)
    normal = np.sqrt(correlation) * rng.normal(size=(row_count, 1))
    normal = normal + np.sqrt(1 - correlation) * rng.normal(size=(row_count, column_count))
    # Scaled so that the shift is the Mahalanobis distance between the groups.
    shift = _draw_group_shifts(kind, row_count, rng)[:, None] * np.sqrt(
        correlation + (1 - correlation) / column_count
    )
    values = _transform_values(kind, normal, shift, rng)
    time = np.tile(np.arange(column_count) * 1.0, (row_count, 1))
    if is_long:  # subjects enter at different ages, so that each covers a different time range
        time += rng.uniform(0, 6, (row_count, 1))
    if kind == "curved":
        values = values + rng.uniform(0.5, 1) * (time - time.mean()) ** 2 / (1 + is_long)
    if is_long:
        table = {
            "id": np.arange(row_count).repeat(column_count),
            "time": time.ravel(),
            "y": values.ravel(),
        }
        return "y ~ time + (1 | id)", pd.DataFrame(table), {}
    table = pd.DataFrame(values, columns=list("abcd"[:column_count]))
    if kind == "curved":
        spec = "mean ~ time; cov ~ sigma2_common * equicorr(rho_common)"
        return spec, table, {"conditions": {"time": time[0]}}
    return "cov ~ Sigma_g", table, {}
