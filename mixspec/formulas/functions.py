"""The functions that a formula may call. Bases equal those of R.

A basis depends on the values that it is built on. Its function therefore returns a `Basis`, which
gives the same columns at any other values. The parameter names of these functions are part of the
language.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import scipy

from mixspec.data.variables import as_factor
from mixspec.support import limits


class Basis(ABC):
    """Columns as a function of one variable."""

    #: For a shape: the signs that the coefficients may have, a row for each alternative.
    coefficient_signs: np.ndarray | None = None
    #: What follows the term in each column's name; by default, its number.
    column_suffixes: list[str] | None = None

    @abstractmethod
    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the columns, along a new last axis."""


def validate_degree(value: Any, description: str) -> int:
    """Return a degree or an order as an int; `description` names it in error messages."""
    if np.ndim(value):
        raise ValueError(
            f"{description} must be one whole number; to try several, join means with `|`"
        )
    if value != int(value) or not 1 <= value <= limits.MAX_DEGREE:
        raise ValueError(f"{description} must be a whole number from 1 to {limits.MAX_DEGREE}")
    return int(value)


def as_numeric(x: Any) -> np.ndarray:
    """Return a variable as floats."""
    if isinstance(x, pd.Categorical | str):
        raise ValueError("this needs numbers, and the variable holds categories")
    return np.asarray(x, dtype=float)


@dataclass(frozen=True)
class _RawPolynomialBasis(Basis):
    degree: int

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x[..., None] ** np.arange(1, self.degree + 1)


@dataclass(frozen=True)
class _OrthogonalPolynomialBasis(Basis):
    """Arnoldi's recurrence, which stays accurate at high degrees."""

    center: float
    width: float
    constant_term: float
    recurrence_coefficients: list[tuple[np.ndarray, float]]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = (x - self.center) / self.width
        columns = np.full((*x.shape, len(self.recurrence_coefficients) + 1), self.constant_term)
        for index, (projections, norm) in enumerate(self.recurrence_coefficients):
            columns[..., index + 1] = (
                x * columns[..., index] - columns[..., : index + 1] @ projections
            ) / norm
        return columns[..., 1:]


def build_polynomial_basis(x: Any, degree: float = 1, raw: bool = False) -> Basis:
    """Return polynomials without the constant: orthonormal over `x`, or `raw` powers."""
    x = as_numeric(x)
    degree = validate_degree(degree, "the degree")
    distinct_count = len(np.unique(x))
    if degree >= distinct_count:
        raise ValueError(
            f"{distinct_count} distinct values carry a degree of {distinct_count - 1} at most"
        )
    if raw:
        return _RawPolynomialBasis(degree)
    scaled = (x - x.mean()) / np.ptp(x)
    basis = np.full((1, len(x)), len(x) ** -0.5)
    recurrence_coefficients = []
    for _ in range(degree):
        column = scaled * basis[-1]
        projections = np.zeros(len(basis))
        for _ in range(2):  # the second Gram-Schmidt pass removes the rounding error of the first
            projection = basis @ column
            projections += projection
            column = column - projection @ basis
        norm = float(np.linalg.norm(column))
        recurrence_coefficients.append((projections, norm))
        basis = np.vstack([basis, column / norm])
    return _OrthogonalPolynomialBasis(
        center=x.mean(),
        width=np.ptp(x),
        constant_term=basis[0, 0],
        recurrence_coefficients=recurrence_coefficients,
    )


@dataclass(frozen=True)
class _StandardizedBasis(Basis):
    center: float
    scale: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return ((x - self.center) / self.scale)[..., None]


def build_standardized_basis(x: Any, center: Any = True, scale: Any = True) -> Basis:
    """Return `x` less its mean, over its standard deviation. Numbers may stand for either."""
    x = as_numeric(x)
    location = x.mean() if center is True else float(center)  # False is 0
    if not isinstance(scale, bool):
        divisor = float(scale)
    elif scale:
        divisor = np.sqrt(((x - location) ** 2).sum() / (len(x) - 1))
    else:
        divisor = 1.0
    if not divisor > 0:
        raise ValueError("a variable that does not vary cannot be scaled")
    return _StandardizedBasis(location, divisor)


@dataclass(frozen=True)
class SplineBasis(Basis):
    """Spline functions, extrapolated linearly or as constants beyond any `boundary_knots`."""

    spline: Any
    boundary_knots: tuple[float, float] | None = None
    uses_linear_extrapolation: bool = False
    coefficient_signs: np.ndarray | None = None
    column_suffixes: list[str] | None = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        clipped = x if self.boundary_knots is None else np.clip(x, *self.boundary_knots)
        values = self.spline(clipped)
        if not self.uses_linear_extrapolation:
            return values
        return values + (x - clipped)[..., None] * self.spline(clipped, nu=1)


def compute_padded_knots(
    x: np.ndarray, degree: int, df: Any, min_df: int, knots: Any = None, boundary_knots: Any = None
) -> np.ndarray:
    """Return the inner knots, with each boundary knot repeated `degree` + 1 times.

    Without `knots`, there are `df` − `min_df` inner knots at quantiles of `x`.
    """
    low, high = (
        (x.min(), x.max()) if boundary_knots is None else np.sort(as_numeric(boundary_knots))
    )
    if not low < high:
        raise ValueError("a spline needs at least two distinct values")
    if knots is None:
        inner_knot_count = 0 if df is None else validate_degree(df, "df") - min_df
        if inner_knot_count < 0:
            raise ValueError(f"df must be at least {min_df} here")
        knots = np.quantile(
            x[(x >= low) & (x <= high)], np.linspace(0, 1, inner_knot_count + 2)[1:-1]
        )
    knots = np.sort(np.atleast_1d(as_numeric(knots)))
    if ((knots <= low) | (knots >= high)).any():
        raise ValueError(
            f"knots must lie strictly between {low:g} and {high:g}; lower df or move them"
        )
    return np.concatenate([[low] * (degree + 1), knots, [high] * (degree + 1)])


def build_bspline_basis(
    x: Any,
    df: float | None = None,
    knots: Any = None,
    degree: float = 3,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Basis:
    """Return a B-spline basis."""
    degree = validate_degree(degree, "the degree")
    padded_knots = compute_padded_knots(
        as_numeric(x),
        degree=degree,
        df=df,
        min_df=degree + bool(intercept),
        knots=knots,
        boundary_knots=boundary_knots,
    )
    coefficients = np.eye(len(padded_knots) - degree - 1)[:, 0 if intercept else 1 :]
    return SplineBasis(scipy.interpolate.BSpline(padded_knots, coefficients, degree))


def build_natural_spline_basis(
    x: Any,
    df: float | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
) -> Basis:
    """Return a natural cubic spline basis: straight beyond the boundary knots."""
    first_column = 0 if intercept else 1
    padded_knots = compute_padded_knots(
        as_numeric(x),
        degree=3,
        df=df,
        min_df=2 - first_column,
        knots=knots,
        boundary_knots=boundary_knots,
    )
    coefficients = np.eye(len(padded_knots) - 4)[:, first_column:]
    endpoints = (padded_knots[0], padded_knots[-1])
    # Keep the combinations of B-splines whose second derivative is 0 at both endpoints.
    second_derivatives = scipy.interpolate.BSpline(padded_knots, coefficients, 3)(endpoints, nu=2)
    null_space = np.linalg.qr(second_derivatives.T, mode="complete")[0][:, 2:]
    spline = scipy.interpolate.BSpline(padded_knots, coefficients @ null_space, 3)
    return SplineBasis(spline, boundary_knots=endpoints, uses_linear_extrapolation=True)


def _evaluate_sinusoid(function: Callable[[np.ndarray], np.ndarray], x: Any) -> np.ndarray:
    # sin(kπ) must be 0, or a column of rounding errors would pass for a pattern.
    x = as_numeric(x)
    values = function(x)
    return np.where(np.abs(values) < 1e-14 * np.abs(x), 0.0, values)


def compute_fourier_terms(x: Any, period: Any, order: float = 1) -> np.ndarray:
    """Return the columns of `harmonic`, for any number of periods at once."""
    angles = (2 * np.pi * as_numeric(x) / period)[..., None] * np.arange(1, order + 1)
    pairs = np.stack(
        [_evaluate_sinusoid(np.sin, angles), _evaluate_sinusoid(np.cos, angles)], axis=-1
    )
    return pairs.reshape(*angles.shape[:-1], -1)


def build_harmonic_columns(x: Any, period: float, order: float = 1) -> pd.DataFrame:
    """Return sine and cosine pairs, of the period and its first `order` − 1 overtones."""
    if np.ndim(period) or not period > 0:
        raise ValueError("the period must be a positive number")
    order = validate_degree(order, "the order")
    names = [
        f"{function_name}{index + 1}" for index in range(order) for function_name in ("sin", "cos")
    ]
    return pd.DataFrame(compute_fourier_terms(x, period, order), columns=names)


def evaluate_logistic_curve(x: Any, mid: Any, width: Any) -> np.ndarray:
    """Return a step from 0 to 1 that is halfway at `mid`."""
    if np.any(as_numeric(width) <= 0):
        raise ValueError("the width must be positive; a falling curve has a negative coefficient")
    return scipy.special.expit((as_numeric(x) - mid) / width)


def evaluate_impulse_curve(
    x: Any, h0: Any, h1: Any, h2: Any, t1: Any, duration: Any, beta: Any
) -> np.ndarray:
    """Return the curve of Chechik and Koller (2009), with its second step at `t1 + duration`."""
    rise = scipy.special.expit(beta * (x - t1))
    fall = scipy.special.expit(beta * (t1 + duration - x))
    return (h0 + (h1 - h0) * rise) * (h2 + (h1 - h2) * fall) / h1


def make_factor(x: Any, levels: Any = None) -> pd.Categorical:
    """Treat values as categories; the first of the `levels` is the reference."""
    if levels is None:
        return as_factor(x)
    if not np.isin(np.asarray(x), np.asarray(levels)).all():
        raise ValueError("some values are not among the levels")
    return pd.Categorical(np.asarray(x), categories=np.asarray(levels))


def _compute_log(x: Any, base: float = math.e) -> np.ndarray:
    return np.log(as_numeric(x)) / np.log(base)


def _apply_to_numeric(function: Callable[[np.ndarray], np.ndarray], x: Any) -> np.ndarray:
    return function(as_numeric(x))


def _reduce_numeric(function: Callable[..., np.ndarray], x: Any, *others: Any) -> np.ndarray:
    return reduce(function, map(as_numeric, (x, *others)))


def _get_unchanged(x: Any) -> Any:
    return x


#: These act on each value alone, and so on any array.
ELEMENTWISE_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": _get_unchanged,
    "log": _compute_log,
    "sin": partial(_evaluate_sinusoid, np.sin),
    "cos": partial(_evaluate_sinusoid, np.cos),
    "pmin": partial(_reduce_numeric, np.minimum),
    "pmax": partial(_reduce_numeric, np.maximum),
    **{
        name: partial(_apply_to_numeric, getattr(np, name))
        for name in ("exp", "sqrt", "abs", "log2", "log10", "log1p")
    },
}
BASIS_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "poly": build_polynomial_basis,
    "bs": build_bspline_basis,
    "ns": build_natural_spline_basis,
}
#: A user's function may not take these names. Those of later built-in functions, it may.
RESERVED_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **BASIS_FUNCTIONS,
    **ELEMENTWISE_FUNCTIONS,
    "harmonic": build_harmonic_columns,
    "C": make_factor,
    "factor": make_factor,
}
