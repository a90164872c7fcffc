"""Encode text responses: the levels of an item, and censored values written as `<0.5`."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixspec.data.levels import validate_level_spellings
from mixspec.data.variables import as_factor
from mixspec.errors import DataError, format_list
from mixspec.io.readers.sentinels import (
    format_remedy,
    get_real_values,
    is_declared,
    is_nonresponse_label,
)

_CENSORED_VALUE_PATTERN = re.compile(
    r"\s*([<>≤≥])=?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
)
#: In `marks`, a value is exact (0), censored (∓1), or missing and set to a bound (∓ this).
MISSING_AT_LIMIT_MARK = 2
_MAX_UNIQUE_ITEM_ROWS = 10  # a longer column of distinct values is an identifier


class EncodedTable(NamedTuple):
    """A numeric `table`, each item's `levels` for the codes 1, 2, ..., and censoring `marks`."""

    table: pd.DataFrame
    levels: dict[str, list]
    marks: dict[str, np.ndarray]


def _parse_censored_value(cell: Any) -> tuple[Any, int]:
    """Return the value of `cell` and its censoring direction: -1 for `<`, 1 for `>`, else 0."""
    match = _CENSORED_VALUE_PATTERN.fullmatch(cell) if isinstance(cell, str) else None
    if match is None:
        return cell, 0
    return float(match[2]), -1 if match[1] in "<≤" else 1


def _encode_levels(
    name: str, column: pd.Series, is_ordered: bool, fitted_levels: list | None
) -> tuple[np.ndarray, list]:
    """Return the codes of `column`, from 1 and NaN where blank, and their levels."""
    column = column.mask(
        column.astype(object)
        .map(lambda cell: isinstance(cell, str) and not cell.strip())
        .astype(bool)
    )
    if fitted_levels is None and is_ordered and not isinstance(column.dtype, pd.CategoricalDtype):
        raise DataError(
            f"{name} holds text, whose order is not known; give it with "
            "pd.Categorical(column, categories=[lowest, ..., highest], ordered=True)"
        )
    levels = as_factor(column).categories.tolist() if fitted_levels is None else fitted_levels
    codes = pd.Index(levels, dtype=object).get_indexer(column.astype(object))
    unknown_levels = column[(codes < 0) & column.notna()].unique()
    if len(unknown_levels):
        raise DataError(
            f"{name} has the level {format_list(map(repr, unknown_levels))}, which the fit has not "
            f"seen; its levels are {format_list(levels, 10)}. Correct it, or make it NaN"
        )
    return np.where(codes < 0, np.nan, codes + 1.0), levels


def _validate_ordered_levels(name: str, levels: list, real_values: list) -> None:
    """Refuse a level such as "Don't know" at either end of an ordinal scale."""
    for level in (*levels[:1], *levels[-1:]):
        if is_nonresponse_label(level) and not is_declared(level, real_values):
            raise DataError(
                f'the level "{level}" of {name} would be fitted as one end of an ordered scale. '
                f"{format_remedy(level)}"
            )


def _parse_censored_column(
    name: str, column: pd.Series, allows_marks: bool
) -> tuple[pd.Series, np.ndarray] | None:
    """Return the values and censoring directions of `column`, or None if it is not censored."""
    texts = pd.Series(column.dropna().unique()).astype(str)
    is_censored = texts.str.fullmatch(_CENSORED_VALUE_PATTERN)
    if not is_censored.any():
        return None
    if not allows_marks:
        if not pd.to_numeric(texts, errors="coerce").notna().any():
            return None  # labels, such as those of age groups
        raise DataError(
            f"{name} holds limits such as {texts[is_censored].iloc[0]!r}; "
            "add `censor ~ marked` to take them as values beyond those limits"
        )
    values, directions = zip(*map(_parse_censored_value, column), strict=True)
    return pd.Series(values, column.index).infer_objects(), np.array(directions, np.int8)


def encode_text_columns(
    table: pd.DataFrame,
    is_ordered_item: Callable[[str], bool | None],
    allows_marks: bool,
    fitted_levels: dict[str, list] | None,
    skipped_columns: set,
) -> EncodedTable:
    """Convert the text in the response columns of `table` to numbers.

    `is_ordered_item` returns whether a column's levels need an order, or None if it has no
    levels. `allows_marks` permits values such as `<0.5`. New rows use `fitted_levels`.
    """
    levels = {}
    marks = {}
    encoded = table
    for column_index, (label, dtype) in enumerate(table.dtypes.items()):
        name = str(label)
        has_fitted_levels = name in (fitted_levels or ())
        if label in skipped_columns or (dtype.kind != "O" and not has_fitted_levels):
            continue
        column = table.iloc[:, column_index]
        is_identifier = len(column) > _MAX_UNIQUE_ITEM_ROWS and column.is_unique
        is_ordered = None if is_identifier else is_ordered_item(name)
        is_numeric = (
            not isinstance(dtype, pd.CategoricalDtype)
            and pd.to_numeric(column.dropna(), errors="coerce").notna().all()
        )
        if fitted_levels is not None and has_fitted_levels:
            values, levels[name] = _encode_levels(
                name, column, bool(is_ordered), fitted_levels[name]
            )
        elif fitted_levels is None and is_ordered is not None and not is_numeric:
            values, levels[name] = _encode_levels(name, column, is_ordered, None)
            validate_level_spellings(name, column, get_real_values(table))
            if is_ordered:
                _validate_ordered_levels(name, levels[name], get_real_values(table))
        else:
            parsed = _parse_censored_column(name, column, allows_marks)
            if parsed is None:
                continue
            values, marks[name] = parsed
        if encoded is table:
            encoded = table.copy()
        encoded.isetitem(column_index, values)
    return EncodedTable(encoded, levels, marks)


def stack_censoring_marks(encoded: EncodedTable, names: Iterable[Any]) -> np.ndarray | None:
    """Return the marks of the columns `names`, (rows, columns), or None if there are none."""
    if not encoded.marks:
        return None
    exact_marks = np.zeros(len(encoded.table), np.int8)
    return np.column_stack([encoded.marks.get(str(name), exact_marks) for name in names])


def decode_levels(table: pd.DataFrame, levels: dict[str, list]) -> pd.DataFrame:
    """Return `table` with the codes of each item replaced by its `levels`."""
    table = table.copy() if levels else table
    for column_index, name in enumerate(map(str, table.columns)):
        if name in levels and table.dtypes.iloc[column_index].kind == "f":
            codes = table.iloc[:, column_index].fillna(0).to_numpy().round().astype(int) - 1
            table.isetitem(column_index, pd.Categorical.from_codes(codes, levels[name]))
    return table
