"""From one row per measurement to one row per unit."""

import numbers
import os
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from mixspec.data.frames import as_frame
from mixspec.data.subjects import factorize_labels, normalize_identifiers
from mixspec.errors import DataError, format_count, suggest_close_match, warn_user
from mixspec.io.readers import read_table
from mixspec.io.readers.dates import parse_dates
from mixspec.io.readers.name_patterns import OCCASION_PATTERN
from mixspec.io.readers.number_parsing import NumberParser
from mixspec.io.readers.text_table import format_quoted_list
from mixspec.support import limits
from mixspec.support.exports import escape_exports

_REPLICATE_LEVEL = "replicate"
_INTEGER_PATTERN = r"0|[1-9][0-9]{0,14}"
_MIN_FILLED_FRACTION = 0.15  # a sparser wide table gets a warning


@escape_exports
def from_long(
    frame: pd.DataFrame | str | os.PathLike[str],
    id: Hashable,
    column: Hashable | Sequence[Hashable],
    value: Hashable,
) -> pd.DataFrame:
    """Turn a table with one row per measurement into one with a row per unit.

    Nothing is averaged. Repeated measurements of one unit at one condition become separate
    columns, numbered in their order in `frame` by an added level, `replicate`.

    Parameters
    ----------
    frame : DataFrame, str or path-like
        The long table, or a file that holds it. Named levels of its index count as columns.
    id : name
        The column that says which unit was measured.
    column : name or list of names
        The columns that say under which conditions.
    value : name
        The column of measurements.

    Returns
    -------
    DataFrame
        float64 values, NaN where a unit was not measured. Units come in order of first
        appearance. The columns carry the conditions, as a named Index or a MultiIndex: numbers
        and dates rise, categories keep their order, and text comes in order of first appearance.
        `attrs["notes"]` tells of replicates, gaps and unused columns.

    Warns
    -----
    UserWarning
        If the table would be nearly all empty. `fit` takes such data as they are, with `id=`.

    Raises
    ------
    DataError
        If a name is unknown, an identifier or a condition is missing, or a value is not a number.
    """
    notes = []
    if isinstance(frame, str | os.PathLike):
        frame = read_table(frame)
        notes += frame.attrs["notes"]
        if (
            types.is_hashable(id)
            and id in frame
            and frame[id].astype(str).str.fullmatch(_INTEGER_PATTERN).all()
        ):
            frame[id] = frame[id].astype(np.int64)  # in quotes or not, as `read` has them
    if not hasattr(frame, "columns") and not isinstance(frame, dict):
        raise DataError(f"from_long takes a DataFrame or a path, not {type(frame).__name__}")
    frame = as_frame(frame)
    variables = list(column) if types.is_list_like(column) else [column]  # type: ignore[arg-type]
    if not variables:
        raise DataError("column= must name at least one condition")
    unit_ids = _get_column(frame, id, "id")
    conditions = [_get_column(frame, name, "column") for name in variables]
    measurements = _get_column(frame, value, "value")
    used_names = [id, *variables, value]
    if len(set(used_names)) < len(used_names):
        raise DataError(
            "id=, column= and value= must name different columns, not "
            f"{format_quoted_list(used_names)}"
        )
    if not len(frame):
        raise DataError("the long table has no rows")

    unit_ids, id_notes = normalize_identifiers(unit_ids, frame.index)
    row_indices, row_labels = factorize_labels(unit_ids, frame.index)
    notes += id_notes
    codes = []
    levels = []
    for condition in conditions:
        condition_codes, condition_levels = _factorize_condition(condition, frame.index)
        codes.append(condition_codes)
        levels.append(condition_levels)
    values = _parse_measurements(measurements, frame.index)
    replicate_indices = pd.Series(row_indices).groupby([row_indices, *codes]).cumcount().to_numpy()
    if replicate_indices.any():
        if _REPLICATE_LEVEL in variables:
            repeated_label = row_labels[row_indices[replicate_indices.argmax()]]
            raise DataError(
                f"{format_quoted_list([repeated_label])} is measured more than once under the "
                f"same {format_quoted_list(variables)}; renumber its replicates, or leave "
                f"`{_REPLICATE_LEVEL}` out of column= to have them numbered"
            )
        codes.append(replicate_indices)
        levels.append(pd.Index(np.arange(1, replicate_indices.max() + 2), name=_REPLICATE_LEVEL))
        notes.append(
            f"Repeated measurements, up to {replicate_indices.max() + 1} of one unit at one "
            f"condition, are kept as separate columns and numbered by `{_REPLICATE_LEVEL}`."
        )

    combinations, column_indices = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    shape = len(row_labels), len(combinations)
    advice = f"To fit the data as they are, call ms.fit(spec, frame, id={id!r}, value={value!r})"
    if 8 * shape[0] * shape[1] > limits.MAX_FILE_BYTES:
        raise DataError(
            f"{format_count(shape[0], 'unit')} by {format_count(shape[1], 'distinct condition')} "
            f"is too large a table; round {format_quoted_list(variables)} so that units share "
            "their conditions. " + advice
        )
    filled_fraction = len(frame) / (shape[0] * shape[1])
    if filled_fraction < _MIN_FILLED_FRACTION:
        notes.append(
            f"The wide table, {shape[0]:,} × {shape[1]:,}, is {1 - filled_fraction:.1%} empty, "
            f"because units seldom share {format_quoted_list(variables)}. {advice}."
        )
        warn_user(notes[-1])
    wide_values = np.full(shape, np.nan)
    wide_values[row_indices, column_indices.ravel()] = values
    if wide_values.size > len(frame):
        notes.append(
            "Not every unit was measured at every condition, which leaves "
            f"{format_count(wide_values.size - len(frame), 'cell')} missing."
        )
    if unused_names := [name for name in frame.columns if name not in used_names]:
        notes.append(
            f"Set aside {format_count(len(unused_names), 'unused column')}: "
            f"{format_quoted_list(unused_names)}."
        )

    column_levels = [level.take(code) for level, code in zip(levels, combinations.T, strict=True)]
    columns = (
        column_levels[0] if len(column_levels) == 1 else pd.MultiIndex.from_arrays(column_levels)
    )
    result = pd.DataFrame(wide_values, index=row_labels, columns=columns)
    result.attrs["notes"] = notes
    return result


def _get_column(frame: pd.DataFrame, name: Hashable, argument: str) -> pd.Series:
    """Return the column or index level `name`, which the user passed as `argument`."""
    if not types.is_hashable(name):
        raise DataError(f"{argument}= takes the name of a column, not a {type(name).__name__}")
    matches = [position for position, other in enumerate(frame.columns) if other == name]
    if len(matches) > 1:
        raise DataError(
            f"{len(matches)} columns are named {format_quoted_list([name])}; rename all but one"
        )
    if matches:
        return frame.iloc[:, matches[0]]
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), name=name)
    names = [str(other) for other in frame.columns]
    raise DataError(
        f"{argument}={name!r} is not a column of the table; "
        f"{suggest_close_match(str(name), names)}the columns are {format_quoted_list(names)}"
    )


def _factorize_condition(series: pd.Series, row_labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Return a condition's codes and its levels, in the order that the columns will have."""
    dates = parse_dates(series)
    codes, levels = factorize_labels(series if dates is None else dates, row_labels)
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.remove_unused_categories()
    else:
        levels = levels.infer_objects()
        if types.is_string_dtype(levels.dtype):
            # Numbers held as text must not sort 10 before 5, nor become a factor.
            parsed = NumberParser(".").parse_column([str(level) for level in levels]).values
            if not np.isfinite(parsed).all() or len(set(parsed)) < len(parsed):
                return codes, levels
            order = parsed.argsort()
            # But "1" to "4" are the codes of a factor, unless they are called times.
            is_consecutive = np.array_equal(parsed[order], np.arange(len(parsed)) + 1)
            if is_consecutive and not OCCASION_PATTERN.fullmatch(str(series.name)):
                return np.argsort(order)[codes], levels.take(order)
            is_integer = np.all((parsed == np.floor(parsed)) & (np.abs(parsed) < 2**53))
            levels = pd.Index(parsed.astype(np.int64) if is_integer else parsed, name=series.name)
    order = levels.argsort()
    return np.argsort(order)[codes], levels.take(order)


def _parse_measurements(series: pd.Series, row_labels: pd.Index) -> np.ndarray:
    """Return `series` as floats; raise DataError for a value that is not a number."""
    if types.is_numeric_dtype(series) and not types.is_complex_dtype(series):
        return series.to_numpy(dtype=float, na_value=np.nan)
    cells = []
    for cell, is_missing in zip(series, series.isna(), strict=True):
        if is_missing:
            cells.append("")
        elif isinstance(cell, numbers.Real):
            cells.append(repr(float(cell)))
        else:
            cells.append(str(cell))
    parsed = NumberParser(".").parse_column(cells)
    # In a frame, nothing says whether the comma of `1,234` groups or marks decimals.
    invalid_cells = parsed.non_numeric_cells | {
        row: cell for row, cell in enumerate(cells) if "," in cell
    }
    if invalid_cells:
        row = min(invalid_cells)
        count_text = (
            f", the first of {len(invalid_cells):,} such values" if len(invalid_cells) > 1 else ""
        )
        raise DataError(
            f"{format_quoted_list([invalid_cells[row]])} in column "
            f"{format_quoted_list([series.name])} (index {format_quoted_list([row_labels[row]])}) "
            f"is not a number{count_text}; correct it, or make it NaN"
        )
    return parsed.values
