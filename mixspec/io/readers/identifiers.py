"""Find the column that identifies the rows, and other numeric columns that are identifiers."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mixspec.errors import DataError, format_count, suggest_close_match
from mixspec.io.readers.dates import is_date
from mixspec.io.readers.name_patterns import (
    AMBIGUOUS_IDENTIFIER_PATTERN,
    IDENTIFIER_PATTERN,
    ROW_NUMBER_PATTERN,
    SAMPLING_UNIT_PATTERN,
    UNNAMED_COLUMN_PATTERN,
    is_identifier_name,
)
from mixspec.io.readers.number_parsing import (
    ParsedColumn,
    ParsedTable,
    is_integer_valued,
    is_number,
)
from mixspec.io.readers.text_table import clean_cell, format_option, format_quoted_list

_TIME_NAME = re.compile(
    r"(t|time|timepoint|age|dose|(min|minute|hour|day|week|month|year)s?)(\W.*)?"
)
_KEY_NAME = re.compile(r"id|(?i:.+[\W_]id|(.*[\W_])?identifier)|.*[a-z]I[dD]")
_PERSONAL_HEADING = re.compile(
    r"(full|first|last|given|family|sur|fore|patient|pt|subject|participant|respondent|person|"
    r"child|student|client|customer|donor|user)('?s)?[ ._-]?name|initials|(vor|nach)name|"
    r"dob|d\.o\.b\.?|.*birth.*|e-?mail.*|(tele)?phone.*|mobile|(.*[ ._-])?address|"
    r"(post|zip)[ ._-]?code|ssn|mrn|(nhs|social[ ._-]?security)[ ._-]?(no\.?|number)",
    re.IGNORECASE,
)
_MIN_SEQUENCE_ROWS = 5  # fewer measurements may be 1, 2, 3 by coincidence
_MIN_PERMUTATION_ROWS = 10
_INTEGER_LABEL = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0)?")


def resolve_index_option(index: str | bool, names: list[str]) -> int | None:
    """Return the column index that the option `index` selects, or None for no identifiers."""
    if not isinstance(index, bool) and clean_cell(str(index)) in names:
        return names.index(clean_cell(str(index)))
    keyword = str(index).lower()
    if keyword in ("true", "first", "false", "none"):
        return 0 if keyword in ("true", "first") else None
    raise DataError(
        f"there is no column {format_quoted_list([index])} to take identifiers from; "
        f"{suggest_close_match(str(index), names)}the columns are {format_quoted_list(names)}. "
        f"Give a name, {format_option('index', True)} or {format_option('index', False)}"
    )


def find_numeric_identifier_columns(parsed: ParsedTable, transpose: bool) -> list[int]:
    """Return the columns of numbers that label rows rather than measure them."""
    layout = parsed.layout
    identifier_indices = []
    for column_index, column in enumerate(parsed.columns):
        if column.is_text or column_index in layout.annotation_columns:
            continue
        if layout.header_levels and all(cells[column_index] for _, cells in layout.header_levels):
            continue  # it has conditions
        if (
            is_identifier(column_index, layout.column_names, column, transpose)
            and len(parsed.columns) > 1
        ):
            identifier_indices.append(column_index)
    return identifier_indices


def is_identifier(
    column_index: int, names: list[str], column: ParsedColumn, transpose: bool = False
) -> bool:
    """Return whether the numeric column `column_index` of a file or DataFrame labels the rows."""
    name = names[column_index]
    values = column.values
    if column_index == 0:
        return _is_leading_identifier(name, column, names[1:], transpose)
    if not is_integer_valued(values):
        return False
    if _KEY_NAME.fullmatch(name):
        return True
    if is_identifier_name(name):
        # Further right, `ID` or `child` may be a count, unless it is different in every row.
        is_second = column_index == 1 and not AMBIGUOUS_IDENTIFIER_PATTERN.fullmatch(name)
        is_unnamed = UNNAMED_COLUMN_PATTERN.fullmatch(name)
        is_row_number = ROW_NUMBER_PATTERN.fullmatch(name) and not is_unnamed
        is_ambiguous = is_row_number and (
            len(values) < _MIN_PERMUTATION_ROWS or name.lower() == "no"
        )
        if is_second or (_is_unique(values) and not is_ambiguous):
            return True
    return values[0] in (0, 1) and _is_row_number_sequence(values, name)


def _is_unique(values: np.ndarray) -> bool:
    """Return whether no value repeats; the first 1000 are tested first, for speed."""
    return pd.Index(values[:1000]).is_unique and pd.Index(values).is_unique


def _is_row_number_sequence(values: np.ndarray, name: str) -> bool:
    """Return whether `values` increase in steps of 1, in a column whose `name` is no number."""
    if len(values) < _MIN_SEQUENCE_ROWS or is_number(name):
        return False
    head = values[:_MIN_SEQUENCE_ROWS]  # tested first, for speed
    return np.array_equal(head[1:], head[:-1] + 1) and np.array_equal(values[1:], values[:-1] + 1)


def _is_leading_identifier(
    name: str, column: ParsedColumn, other_names: list[str], transpose: bool
) -> bool:
    """Return whether the first column, which is numeric, holds identifiers."""
    values = column.values
    if not name:
        if any(other_names):
            return True
    elif is_number(name):
        return False
    elif IDENTIFIER_PATTERN.fullmatch(name) or (transpose and _TIME_NAME.fullmatch(name.lower())):
        return True
    if not is_integer_valued(values):
        return False
    if is_identifier_name(name):
        is_ambiguous = AMBIGUOUS_IDENTIFIER_PATTERN.fullmatch(name)
        return not is_ambiguous or _is_unique(values[~np.isnan(values)])
    if column.non_numeric_cells or not np.isfinite(values).all() or not _is_unique(values):
        return False
    if name and len(other_names) > 1 and all(map(is_number, other_names)):
        return True  # the only name that is not a time
    if _is_row_number_sequence(values, name):
        return True
    return (
        len(values) >= _MIN_PERMUTATION_ROWS
        and values.min() in (0, 1)
        and values.max() <= len(values)
    )


def choose_identifier_column(
    parsed: ParsedTable, numeric_identifiers: Sequence[int], transpose: bool
) -> int | None:
    """Return the index of the best column of identifiers: distinct text before row numbers."""
    names = parsed.layout.column_names
    ranked_candidates = [
        (
            _rank_candidate(
                parsed, column_index, is_numeric_identifier=column_index in numeric_identifiers
            ),
            column_index,
        )
        for column_index, column in enumerate(parsed.columns)
        if column.is_text or column_index in numeric_identifiers
    ]
    fallback_index = None
    for _, column_index in sorted(ranked_candidates):
        column = parsed.columns[column_index]
        if column_index and column.raw_text is not None and not column.labels[:1000].is_unique:
            continue
        distinct_fraction = column.n_distinct / len(column.values)
        if distinct_fraction == 1 or (column_index == 0 and distinct_fraction > 0.5):
            return _replace_personal_identifier(parsed, numeric_identifiers, column_index)
        if column_index == 0 and distinct_fraction and (transpose or is_identifier_name(names[0])):
            fallback_index = 0
    return fallback_index


def _rank_candidate(
    parsed: ParsedTable, column_index: int, *, is_numeric_identifier: bool
) -> float:
    """Return the priority of a column as the row identifier; the lowest is preferred."""
    names = parsed.layout.column_names
    name = names[column_index]
    column = parsed.columns[column_index]
    # A survey export starts with the timestamp of each response, and has its identifier later.
    if (
        column.is_text
        and is_date(column.labels[0])
        and any(map(IDENTIFIER_PATTERN.fullmatch, names))
    ):
        return len(names)
    # Row numbers rank after text in columns 0 and 1, but before text further right.
    if is_numeric_identifier and (not name or ROW_NUMBER_PATTERN.fullmatch(name)):
        return 1.5
    return column_index


def is_personal_heading(name: str) -> bool:
    """Return whether a column heading announces a person's name, birth date or contact data."""
    return bool(_PERSONAL_HEADING.fullmatch(name))


def _replace_personal_identifier(
    parsed: ParsedTable, numeric_identifiers: Sequence[int], identifier_index: int
) -> int:
    """Return another identifier column if the column `identifier_index` holds personal data.

    Row labels are written to every output, so they should not be names or dates of birth.
    """
    names = parsed.layout.column_names
    is_personal = is_personal_heading(names[identifier_index])
    if not is_personal and names[identifier_index].lower() != "name":
        return identifier_index
    for column_index, (name, column) in enumerate(zip(names, parsed.columns, strict=True)):
        if is_personal_heading(name) or name.lower() == "name":
            continue
        if not (column.is_text or column_index in numeric_identifiers):
            continue
        is_plain = bool(IDENTIFIER_PATTERN.fullmatch(name) or SAMPLING_UNIT_PATTERN.fullmatch(name))
        # A bare `name` may be that of a gene, which says more than a row number.
        if is_personal and (column_index in numeric_identifiers or is_identifier_name(name)):
            is_plain = True
        if is_plain and column.n_distinct == len(column.values):
            return column_index
    return identifier_index


def report_possible_identifier(name: str, column: ParsedColumn) -> list[str]:
    """Return a note if a first column that is clustered might have been meant as identifiers."""
    values = column.values
    if (
        len(values) < _MIN_PERMUTATION_ROWS
        or not is_integer_valued(values)
        or not _is_unique(values)
    ):
        return []
    return [
        f"The first column, {format_quoted_list([name])}, holds distinct whole numbers and is "
        f"read as measurements; if they are identifiers, pass {format_option('index', True)}."
    ]


def build_row_index(column: ParsedColumn, name: str) -> tuple[pd.Index, list[str]]:
    """Return identifiers as an index, of integers where that loses nothing, and any notes."""
    values = column.values
    if column.raw_text is None and np.all((values == np.floor(values)) & (np.abs(values) < 2**53)):
        return pd.Index(values.astype(np.int64), name=name or None), []
    labels = column.labels
    notes = []
    blank_rows = np.flatnonzero(labels == "")
    if len(blank_rows):
        cells = labels.to_numpy(object, copy=True)
        cells[blank_rows] = [f"row {row_index + 1}" for row_index in blank_rows]
        labels = pd.Index(cells.tolist())
        notes.append(
            f"Identifiers are missing for {format_count(len(blank_rows), 'row')}, named by "
            f"position instead: {format_quoted_list(labels[blank_rows])}."
        )
    if _INTEGER_LABEL.fullmatch(labels[0]) and all(map(_INTEGER_LABEL.fullmatch, labels.tolist())):
        labels = pd.Index([int(label.removesuffix(".0")) for label in labels.tolist()])
    labels.name = name or None
    return labels, notes
