"""Validate a user's arguments. Each function raises a `DataError` that names the argument."""

import math
from numbers import Integral, Real
from typing import Any

from mixspec.errors import DataError


def validate_integer(value: Any, name: str, min_value: int, max_value: float = math.inf) -> int:
    """Return `value` as an int, if it is an integer from `min_value` to `max_value`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not min_value <= int(value) <= max_value
    ):
        bound_text = f" to {max_value:,}" if max_value < math.inf else ""
        raise DataError(
            f"{name} must be a whole number from {min_value}{bound_text}, not {value!r}"
        )
    return int(value)


def validate_fraction(value: Any, name: str, inclusive: bool = False) -> float:
    """Return `value` as a float, if it is in (0, 1), or in [0, 1] if `inclusive`."""
    if not isinstance(value, Real) or not (0 < float(value) < 1 or (inclusive and value in (0, 1))):
        raise DataError(f"{name} must lie between 0 and 1, not {value!r}")
    return float(value)


def validate_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """Return `value` in lower case, if that is one of `choices`."""
    if not isinstance(value, str) or value.lower() not in choices:
        raise DataError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value.lower()


def validate_n_jobs(n_jobs: Any) -> int | None:
    """Return `n_jobs`, if it is None or a non-zero integer."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or not n_jobs):
        raise DataError(f"n_jobs must be a number of cores, or None or -1 for all, not {n_jobs!r}")
    return n_jobs if n_jobs is None else int(n_jobs)
