"""Find columns that a continuous density cannot describe: few levels, or a mass at a bound."""

from typing import NamedTuple

import numpy as np

_MAX_DISCRETE_LEVELS = 7
_MIN_ROWS_PER_LEVEL = 4  # with fewer rows, a small number of levels is no evidence
_MIN_MASS_ROWS = 10
_MIN_MASS_FRACTION = 0.05
_MIN_NEIGHBOR_RATIO = 3  # of a point mass's count to the largest count among its neighbours
_MIN_CEILING_RATIO = 2.5  # or, at the maximum, of its count to the mean count of a level
_NEIGHBOR_COUNT = 5  # distinct values


class PointMass(NamedTuple):
    """The `value` at one end of a column, and the `fraction` of the column that lies there."""

    value: float
    fraction: float


class TieSummary(NamedTuple):
    """A column's `discrete_levels` if it has few; else its point masses `below` and `above`.

    `is_count` says whether all its values are non-negative integers.
    """

    discrete_levels: tuple[float, ...]
    below: PointMass | None
    above: PointMass | None
    is_count: bool


def summarize_ties(
    values: np.ndarray, *, frequencies: np.ndarray | None = None
) -> dict[int, TieSummary]:
    """Return the ties of the columns with discrete levels or a point mass, by index.

    Each row counts as often as its entry in `frequencies`; by default once.
    """
    if frequencies is not None:
        values = values[frequencies > 0]
        frequencies = frequencies[frequencies > 0]
    extremes = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if frequencies is None:
        is_candidate = (
            sum((values == extreme).sum(axis=0) for extreme in extremes) >= _MIN_MASS_ROWS
        )
    else:
        is_candidate = (
            sum(frequencies @ (values == extreme) for extreme in extremes) >= _MIN_MASS_ROWS
        )
    # Both extreme levels may be rare, but then the first rows have few distinct values.
    first_rows = np.sort(values[: 5 * _MAX_DISCRETE_LEVELS], axis=0)
    is_candidate |= (np.diff(first_rows, axis=0) > 0).sum(axis=0) < _MAX_DISCRETE_LEVELS
    summaries = {
        int(index): _summarize_column(values[:, index], frequencies)
        for index in np.flatnonzero(is_candidate)
    }
    return {
        index: ties
        for index, ties in summaries.items()
        if ties.discrete_levels or ties.below or ties.above
    }


def _summarize_column(column: np.ndarray, frequencies: np.ndarray | None) -> TieSummary:
    """Return the discrete levels of `column`, or the point masses at its extremes."""
    is_observed = ~np.isnan(column)
    levels, level_counts = np.unique(column[is_observed], return_counts=True)
    if frequencies is not None:
        level_indices = np.searchsorted(levels, column[is_observed])
        level_counts = np.bincount(level_indices, frequencies[is_observed]).astype(np.int64)
    is_count = bool(((levels >= 0) & (levels % 1 == 0)).all())
    if len(levels) <= _MAX_DISCRETE_LEVELS:
        min_row_count = max(_MIN_ROWS_PER_LEVEL * len(levels), _MIN_MASS_ROWS + 1)
        is_discrete = len(levels) > 1 and level_counts.sum() >= min_row_count
        discrete_levels = tuple(levels.tolist()) if is_discrete else ()
        return TieSummary(discrete_levels, below=None, above=None, is_count=is_count)
    # Counts are naturally frequent at 0. At the maximum, a high frequency indicates a ceiling.
    ceiling_count = max(_MIN_CEILING_RATIO * level_counts.mean(), level_counts[-2] / 2)
    return TieSummary(
        discrete_levels=(),
        below=_find_point_mass(levels, level_counts),
        above=_find_point_mass(levels[::-1], level_counts[::-1], ceiling_count),
        is_count=is_count,
    )


def _find_point_mass(
    levels: np.ndarray, level_counts: np.ndarray, sufficient_count: float = np.inf
) -> PointMass | None:
    """Return the point mass at `levels[0]`, or None if its count is too low."""
    neighbor_threshold = _MIN_NEIGHBOR_RATIO * level_counts[1 : 1 + _NEIGHBOR_COUNT].max()
    min_count = max(
        _MIN_MASS_ROWS,
        _MIN_MASS_FRACTION * level_counts.sum(),
        min(neighbor_threshold, sufficient_count),
    )
    if level_counts[0] < min_count:
        return None
    return PointMass(float(levels[0]), float(level_counts[0] / level_counts.sum()))
