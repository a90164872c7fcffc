"""Shapes as bases whose coefficients have known signs (Meyer, 2008).

A monotone curve is a level plus rising steps with coefficients that are not negative; a convex
one is a line plus hinges. A peak has rising steps and then falling ones, so it is the best of
several sign patterns. Without `df` there is a step between each two distinct values.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from mixspec.formulas.functions import (
    Basis,
    SplineBasis,
    as_numeric,
    compute_padded_knots,
    validate_degree,
)

_MAX_DISTINCT_VALUES = 200


def _compute_shape_knots(x: np.ndarray, df: Any, degree: int) -> tuple[np.ndarray, int]:
    """Return padded knots and their degree: a broken line through the values, or a spline."""
    values = np.unique(x)
    if len(values) < 2:
        raise ValueError("a shape needs at least two distinct values")
    if df is None:
        if len(values) > _MAX_DISTINCT_VALUES:
            raise ValueError(
                f"there are {len(values):,} distinct values; add `df = 5` for a spline"
            )
        return np.concatenate([values[:1], values, values[-1:]]), 1
    df = validate_degree(df, "df")
    if df >= len(values):
        raise ValueError(f"{len(values)} distinct values carry `df = {len(values) - 1}` at most")
    degree = min(degree, df)
    return compute_padded_knots(values, degree=degree, df=df, min_df=degree), degree


def _build_ispline_basis(
    knots: np.ndarray, degree: int, signs: np.ndarray, name_by_knot: bool
) -> Basis:
    """Return I-splines, which rise from 0 to 1: sums of all the later B-splines."""
    bspline_count = len(knots) - degree - 1
    spline = scipy.interpolate.BSpline(knots, np.tri(bspline_count, bspline_count - 1, -1), degree)
    suffixes = [f"[{value:g}]" for value in knots[2:-1]] if name_by_knot else None
    return SplineBasis(
        spline,
        boundary_knots=(knots[0], knots[-1]),
        coefficient_signs=signs,
        column_suffixes=suffixes,
    )


def _build_monotone_basis(sign: int, x: Any, df: float | None = None) -> Basis:
    """Return the basis of an increasing curve if `sign` is 1, or a decreasing one if it is −1."""
    knots, degree = _compute_shape_knots(as_numeric(x), df, 2)
    signs = np.full((1, len(knots) - degree - 2), sign)
    return _build_ispline_basis(knots, degree, signs, name_by_knot=df is None)


def _build_unimodal_basis(
    sign: int, x: Any, at: float | None = None, df: float | None = None
) -> Basis:
    """Return the basis of a peak if `sign` is 1, or a trough if it is −1, turning at any `at`."""
    knots, degree = _compute_shape_knots(as_numeric(x), df, 2)
    step_count = len(knots) - degree - 2
    if at is None:
        # Row k is the alternative in which the first k steps have `sign`, and the others not.
        signs = sign * (2 * np.tri(step_count + 1, step_count, -1) - 1)
        return _build_ispline_basis(knots, degree, signs, name_by_knot=df is None)
    if np.ndim(at) or not knots[0] <= at <= knots[-1]:
        raise ValueError(f"`at` must be one number from {knots[0]:g} to {knots[-1]:g}")
    if df is not None and knots[0] < at < knots[-1]:
        if step_count < 2 * degree:
            raise ValueError("a spline with a given turning point needs `df = 4` or more")
        # The nearest knots move onto the turning point, so that no step straddles it.
        inner_knots = knots[degree + 1 : -degree - 1]
        inner_knots[np.argsort(np.abs(inner_knots - at), kind="stable")[:degree]] = at
        knots.sort()
    step_starts = knots[1 : step_count + 1]
    step_ends = knots[degree + 1 : degree + 1 + step_count]
    directions = (step_ends <= at).astype(int) - (step_starts >= at)
    return _build_ispline_basis(knots, degree, sign * directions[None], name_by_knot=df is None)


def _build_convex_basis(sign: int, x: Any, df: float | None = None) -> Basis:
    """Return a line and integrated I-splines: convex if `sign` is 1, or concave if it is −1."""
    knots, degree = _compute_shape_knots(as_numeric(x), df, 3)
    column_count = len(knots) - degree - 2
    derivative = scipy.interpolate.BSpline(knots[1:-1], np.tri(column_count), degree - 1)
    suffixes = ["[slope]", *(f"[{value:g}]" for value in knots[2:-2])] if df is None else None
    signs = np.array([[0] + [sign] * (column_count - 1)])
    return SplineBasis(
        derivative.antiderivative(),
        boundary_knots=(knots[0], knots[-1]),
        uses_linear_extrapolation=True,
        coefficient_signs=signs,
        column_suffixes=suffixes,
    )


SHAPE_FUNCTIONS: dict[str, Callable[..., Basis]] = {
    "increasing": partial(_build_monotone_basis, 1),
    "decreasing": partial(_build_monotone_basis, -1),
    "peak": partial(_build_unimodal_basis, 1),
    "trough": partial(_build_unimodal_basis, -1),
    "convex": partial(_build_convex_basis, 1),
    "concave": partial(_build_convex_basis, -1),
}
