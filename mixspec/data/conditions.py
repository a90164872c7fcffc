"""The variables that describe the data's columns, and the constants that a spec may name."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mixspec.data.frames import as_frame
from mixspec.data.sample_sheets import (
    align_sample_sheet,
    is_name_template,
    parse_conditions_from_names,
)
from mixspec.errors import DataError, format_list
from mixspec.io.readers import read_table
from mixspec.io.readers.name_patterns import TIME_PATTERN
from mixspec.io.readers.text_table import format_quoted_list
from mixspec.io.readers.times import parse_time_labels, strip_duplicate_suffixes


@dataclass(frozen=True)
class ColumnMetadata:
    """The column names, conditions and constants that a spec can refer to.

    Attributes
    ----------
    names : Index
        The data's columns, those left out of the likelihood too.
    conditions : DataFrame
        A row per column; it may have no variables.
    constants : dict
    time_note : str
        How `time` was read from the names, if it was.
    collate : bool
        Whether text levels are sorted as R sorts them; in fits of format 1, capitals came first.
    notes : tuple of str
        Notes for the user on how the conditions were read.
    """

    names: pd.Index
    conditions: pd.DataFrame
    constants: dict[str, Any] = field(default_factory=dict)
    time_note: str = ""
    collate: bool = True
    notes: tuple[str, ...] = ()

    @classmethod
    def from_arguments(
        cls, names: pd.Index, conditions: Any = None, constants: Any = None
    ) -> ColumnMetadata:
        """Collect the variables in `conditions`, those in the column index, and `time`."""
        table = _extract_index_levels(names)
        time_note = ""
        notes = list[str]()
        if conditions is not None:
            user_table, notes = _align_conditions(conditions, names)
            table = pd.concat(
                [user_table, table.drop(columns=user_table.columns, errors="ignore")], axis=1
            )
        else:
            is_all_text = names.inferred_type == "string" and not names.hasnans
            stems = strip_duplicate_suffixes(list(names)) if is_all_text else None
            times, time_note = _parse_column_times(names if stems is None else pd.Index(stems))
            if stems is not None:
                duplicate_names = format_list(
                    (name for name, stem in zip(names, stems, strict=True) if name != stem), 3
                )
                notes.append(
                    f"The columns {duplicate_names} were taken for replicates, renamed as their "
                    "names repeat. If they are other times, give those in conditions=."
                )
            elif time_note and any(
                f"{name}.1" in names and f"{name}.2" in names for name in names[:100]
            ):
                time_note += (
                    " If some are replicates that pandas renamed, give conditions= instead."
                )
            if times is not None and not (names.name == "time" and names.dtype.kind in "iuf"):
                table["time"] = times
            else:
                time_note = ""
        return cls(names, table, _validate_constants(constants), time_note, notes=tuple(notes))


def load_conditions_table(conditions: Any) -> pd.DataFrame:
    """Return `conditions=` as a DataFrame; Series in a dict must agree in their labels."""
    if is_name_template(conditions) and not os.path.exists(conditions):
        raise DataError(
            "conditions= is a pattern, and there are no column names here; give a table"
        )
    if isinstance(conditions, str | os.PathLike):
        return read_table(conditions)
    if isinstance(conditions, pd.Series) and isinstance(conditions.name, str):
        return conditions.to_frame()
    if hasattr(conditions, "columns"):  # a table of pandas or of another library
        return as_frame(conditions)
    if not isinstance(conditions, Mapping):
        raise DataError("conditions must be a DataFrame or a dict, as in {'time': [0, 5, 10]}")
    try:
        return pd.DataFrame(conditions)
    except (ValueError, TypeError) as error:
        raise DataError(f"each condition needs one value per data column ({error})") from None


def _align_conditions(conditions: Any, names: pd.Index) -> tuple[pd.DataFrame, list[str]]:
    """Return `conditions` with one row for each of the column `names`, and notes."""
    if is_name_template(conditions) and not os.path.exists(conditions):
        return parse_conditions_from_names(conditions, names), []
    table = load_conditions_table(conditions).rename(columns=str)
    if table.columns.has_duplicates:
        raise DataError("the names of the conditions repeat; make them distinct")
    # Plain lists of numbers are values to give the columns, even if those are named by numbers.
    return align_sample_sheet(
        table, names, match_numeric_columns=not isinstance(conditions, Mapping)
    )


def _validate_constants(constants: Any) -> dict[str, Any]:
    """Return a copy of `constants`, with array-like values as float arrays."""
    if constants is not None and not isinstance(constants, Mapping):
        raise DataError("constants must be a dict, as in {'X': matrix}")
    validated = {}
    for name, value in (constants or {}).items():
        if isinstance(value, pd.DataFrame | pd.Series | str):
            validated[str(name)] = value if isinstance(value, str) else value.copy()
            continue
        try:
            validated[str(name)] = np.array(value, dtype=float)
        except ValueError, TypeError:
            raise DataError(f"the constant {name} must be a number, vector or matrix") from None
    return validated


def _extract_index_levels(names: pd.Index) -> pd.DataFrame:
    """Return the levels of the column index that are named or have repeated values."""
    levels = {}
    for position, name in enumerate(names.names):
        level = names.get_level_values(position)
        if isinstance(name, str):
            levels[name] = level
        elif names.nlevels > 1 and level.has_duplicates:
            levels[f"level_{position}"] = level  # as pandas calls it
    return pd.DataFrame(levels, index=pd.RangeIndex(len(names))).set_axis(names)


def _parse_column_times(names: pd.Index) -> tuple[np.ndarray | None, str]:
    """Return the times in `names`, or in its one level of times, and a note; else None."""
    source = "the column names"
    if names.nlevels > 1:
        levels = [names.get_level_values(position) for position in range(names.nlevels)]
        time_named_levels = [
            level
            for level in levels
            if isinstance(level.name, str) and TIME_PATTERN.fullmatch(level.name)
        ]
        candidates = time_named_levels or [level for level in levels if level.name is None]
        time_levels = [level for level in candidates if parse_time_labels(level)]
        if len(time_levels) != 1 or "time" in names.names:
            return None, ""
        names = time_levels[0]
        source = "a header row with no name"
        if time_named_levels:
            source = f"the header row {format_quoted_list([names.name])}"
    elif list(names[:1000]) == list(range(len(names))[:1000]):
        return None, ""
    parsed = None if isinstance(names, pd.RangeIndex) else parse_time_labels(names)
    if parsed is None:
        return None, ""
    times, is_in_minutes = parsed
    unit_text = ", in minutes" if is_in_minutes else ""
    times_text = format_list((f"{time:g}" for time in times), 12)
    return times, f"time was read from {source}{unit_text}: {times_text}."
