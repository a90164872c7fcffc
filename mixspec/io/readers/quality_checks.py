"""Detect long tables, rows of zeros and category codes among the numbers of a wide table."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import format_count, format_list
from mixspec.io.readers.name_patterns import (
    AMBIGUOUS_IDENTIFIER_PATTERN,
    IDENTIFIER_PATTERN,
    OCCASION_PATTERN,
    SAMPLING_UNIT_PATTERN,
)
from mixspec.io.readers.number_parsing import is_integer_valued

#: The key in a table's `attrs` of the columns that are measurements, whatever they resemble.
MEASURED_COLUMNS = "measured_columns"
#: The key in a table's `attrs` of the long layout of its file, whose text columns it lacks.
LONG_LAYOUT = "long_layout"

_ZERO_ROWS_PREFIX = "Nothing but zeros in"
_LONG_FORMAT_PREFIX = "This looks like long"
_MAX_RATING = 10  # whole numbers up to this are answers, of which 0 is an ordinary one
# Repeated labels under other names may be classes, schools, or the genes of several probes.
_SUBJECT_NAME = re.compile(
    r"id|(subject|patient|participant|respondent|individual|person|child|animal|mouse)"
    r"([ ._-]?(id|no\.?|number|code))?",
    re.IGNORECASE,
)
_AGE_NAME = re.compile(r"(.*[\W_])?age([\W_].*)?", re.IGNORECASE)
_MAX_VISITS = 20  # more rows for each subject, with no time, may be cells or other units
_MAX_FACTOR_LEVELS = 20  # the most that digits used as codes are likely to have
_SAMPLE_ROWS = 20_000
_MAX_LONG_COLUMNS = 60  # columns of a table that may be long
_MIN_ZERO_CELLS = 12  # fewer are too few for a component to collapse on
_MIN_REPEAT_RATIO = 1.5  # rows or occasions per subject, and subjects per occasion, in long data
_MIN_UNIQUE_FRACTION = 0.98  # of the (subject, occasion) pairs
_MIN_GRID_FRACTION = 0.7  # of all (subject, occasion) pairs that are present


def is_value_note(note: str) -> bool:
    """Return whether `note` is from `report_zero_rows`, and so is stale if the values change."""
    return note.startswith(_ZERO_ROWS_PREFIX)


def report_zero_rows(values: np.ndarray, labels: pd.Index) -> list[str]:
    """Return a note on the rows of only zeros, if a component could collapse on them."""
    # The first and the last column exclude most rows cheaply. NaN counts as zero here.
    zero_rows = np.flatnonzero(~(np.abs(values[:, 0]) > 0))
    zero_rows = zero_rows[~(np.abs(values[zero_rows, -1]) > 0)]
    zero_rows = zero_rows[
        (np.fmin.reduce(values[zero_rows], 1) == 0) & (np.fmax.reduce(values[zero_rows], 1) == 0)
    ]
    if (
        min(len(zero_rows), values.shape[1]) < 2
        or len(zero_rows) * values.shape[1] < _MIN_ZERO_CELLS
    ):
        return []
    if np.fmax.reduce(values, axis=None) <= _MAX_RATING and is_integer_valued(values.ravel()):
        return []
    label_list = format_list(labels[zero_rows[:3]])
    if len(zero_rows) > 3:
        label_list += ", ..."
    return [
        f"{_ZERO_ROWS_PREFIX} {format_count(len(zero_rows), 'row')} ({label_list}"
        f"). They are kept, but a component may collapse on them; if "
        "they were not measured, drop them."
    ]


def is_likely_categorical(values: np.ndarray) -> bool:
    """Return whether whole numbers are few and repeated, as the codes of a factor are."""
    observed_values = values[~np.isnan(values)]
    return len(pd.unique(observed_values)) <= min(_MAX_FACTOR_LEVELS, len(observed_values) / 2)


def report_long_format(columns: Iterable[tuple[Hashable, Any]], notes: list[str]) -> list[str]:
    """Show the call for long data, if the columns may hold subjects with repeated measurements."""
    if any(note.startswith(_LONG_FORMAT_PREFIX) for note in notes):
        return []
    roles = infer_long_format_columns(columns)
    if roles is None:
        return []
    subject_name, value_name = roles
    return [
        f"{_LONG_FORMAT_PREFIX} data, with several rows for each {subject_name!r}. To cluster the "
        "subjects, call "
        f'ms.fit(spec, data, id="{subject_name}", value="{value_name}") (--id and --value).'
    ]


def find_long_layout(columns: Iterable[tuple[Hashable, Any]]) -> tuple[str, str] | None:
    """Return the subject and value columns of a table that is long beyond reasonable doubt.

    `infer_long_format_columns` is less strict: it also accepts a wide table with a class column.
    """
    table = _sample_columns(columns)
    roles = infer_long_format_columns(table.items())
    if roles is not None and _has_occasion_key(table, *roles):
        return roles
    for subject_name in filter(_SUBJECT_NAME.fullmatch, table):
        value_names = [
            name
            for name, column in table.items()
            if column.dtype.kind in "fiu" and name != subject_name
        ]
        if not value_names or not _is_subject_column(
            table[subject_name], [], has_subject_name=True
        ):
            continue
        has_row_identifier = any(
            (column.dtype.kind == "O" or IDENTIFIER_PATTERN.fullmatch(name))
            and column.astype(str).is_unique
            for name, column in table.items()
        )
        has_few_visits = len(table[subject_name]) <= _MAX_VISITS * table[subject_name].nunique()
        is_subject_key = has_few_visits or subject_name.lower() in ("id", "subject", "participant")
        if len(value_names) == 1 or (is_subject_key and not has_row_identifier):
            return roles or (subject_name, max(value_names, key=lambda name: table[name].nunique()))
    return None


def _has_occasion_key(table: dict[str, pd.Series], subject_name: str, value_name: str) -> bool:
    """Return whether a time, or a factor that is crossed with the subjects, varies within them."""
    subjects = table[subject_name]
    subject_count = subjects.nunique()
    is_named = bool(
        IDENTIFIER_PATTERN.fullmatch(subject_name) or SAMPLING_UNIT_PATTERN.fullmatch(subject_name)
    )
    for name, column in table.items():
        # `day_1` and `day_2` name the measurements of a wide table.
        is_time = bool(OCCASION_PATTERN.fullmatch(name)) and not re.search(r"\d", name)
        is_time = is_time or column.dtype.kind in "mM"
        is_factor = is_named and column.dtype.kind == "O"
        if name in (subject_name, value_name) or not (is_time or is_factor):
            continue
        keys = column.astype(str)
        pair_count = len(pd.DataFrame({"subject": subjects, "key": keys}).drop_duplicates())
        if pair_count < _MIN_REPEAT_RATIO * subject_count:
            continue
        is_crossed = pair_count >= _MIN_REPEAT_RATIO * keys.nunique()
        is_unique = pair_count >= _MIN_UNIQUE_FRACTION * len(column)
        # Age varies within the classes of a cross-sectional table too.
        if is_time and not _AGE_NAME.fullmatch(name):
            if is_crossed or subject_count >= 3:
                return True
        elif is_unique and (is_crossed or (is_time and subject_count > _MAX_FACTOR_LEVELS)):
            return True
    return False


def _sample_columns(columns: Iterable[tuple[Hashable, Any]]) -> dict[str, pd.Series]:
    """Return the first rows of each column, or no column if the table is too wide to be long."""
    table: dict[str, pd.Series] = {}
    for name, cells in columns:
        if len(table) == _MAX_LONG_COLUMNS:
            return {}
        table[str(name)] = pd.Series(cells[:_SAMPLE_ROWS]).reset_index(drop=True)
    return table


def infer_long_format_columns(columns: Iterable[tuple[Hashable, Any]]) -> tuple[str, str] | None:
    """Return the likely subject and value columns, or None if the table does not look long."""
    table = _sample_columns(columns)
    time_names = [
        name
        for name, column in table.items()
        if OCCASION_PATTERN.fullmatch(name) or column.dtype.kind in "mM"
    ]
    time_columns = [table[name] for name in time_names]
    subject_names = [
        name
        for name in table
        if (IDENTIFIER_PATTERN.fullmatch(name) or SAMPLING_UNIT_PATTERN.fullmatch(name))
        and not AMBIGUOUS_IDENTIFIER_PATTERN.fullmatch(name)
    ]
    if not subject_names and not time_names:
        return None
    for subject_name in subject_names or table:
        if subject_name in time_names:
            continue
        if not _is_subject_column(
            table[subject_name], time_columns, has_subject_name=bool(subject_names)
        ):
            continue
        value_names = [
            name
            for name, column in table.items()
            if column.dtype.kind in "fiu" and name not in (subject_name, *time_names)
        ]
        if not value_names or (not time_names and len(value_names) > 3):
            continue
        return subject_name, max(value_names, key=lambda name: table[name].nunique())
    return None


def _is_subject_column(
    column: pd.Series, time_columns: list[pd.Series], *, has_subject_name: bool
) -> bool:
    """Return whether `column` identifies subjects that have several rows each."""
    try:
        subject_codes, subjects = pd.factorize(column)
        occasions = [pd.factorize(time, sort=True)[0] for time in time_columns]
    except TypeError:
        return False
    if not 2 <= len(subjects) <= len(column) / _MIN_REPEAT_RATIO:
        return False
    if has_subject_name:
        return True
    # Without such a name, the rows must form a grid, or be sorted by subject and time.
    is_same_subject = subject_codes[1:] == subject_codes[:-1]
    for occasion_codes in occasions:
        n_occasions = occasion_codes.max() + 1
        n_pairs = len(np.unique(subject_codes * (n_occasions + 1) + occasion_codes))
        has_unique_pairs = n_pairs >= _MIN_UNIQUE_FRACTION * len(column)
        is_full_grid = len(column) >= _MIN_GRID_FRACTION * len(subjects) * n_occasions
        # With more labels than a factor would have, the visits need not be in order.
        has_many_labels = column.dtype.kind == "O" and len(subjects) > _MAX_FACTOR_LEVELS
        is_time_sorted = (np.diff(occasion_codes)[is_same_subject] >= 0).all()
        is_grouped_by_subject = (~is_same_subject).sum() == len(subjects) - 1 and (
            has_many_labels or is_time_sorted
        )
        if has_unique_pairs and len(column) >= 6 and (is_full_grid or is_grouped_by_subject):
            return True
    return False
