"""Convert parsed columns to the variables of long data: numbers, text and dates."""

import re
from typing import Literal

import numpy as np
import pandas as pd

from mixspec.errors import DataError
from mixspec.io.readers import quality_checks
from mixspec.io.readers.dates import (
    DATE_ORDERS,
    parse_dates_and_order,
    parse_durations,
    parse_numeric_dates,
)
from mixspec.io.readers.name_patterns import OCCASION_PATTERN, is_identifier_name
from mixspec.io.readers.number_parsing import (
    MISSING_TEXT_TOKENS,
    ParsedColumn,
    ParsedTable,
    is_number,
)
from mixspec.io.readers.options import ReadOptions
from mixspec.io.readers.sentinels import NONRESPONSE_CODES, REAL_VALUES
from mixspec.io.readers.text_table import fill_column_names, format_quoted_list, split_into_chunks

# Leading zeros and very long runs of digits mark codes, which a number would alter.
_DIGIT_CODE = re.compile(r"0\d+|\d{16,}")
_DATE_NAME = re.compile(r"(?i:(.*[\W_])?(date|datum|fecha|dob)([\W_].*)?)|.*[a-z]Date")
_EXCEL_DAYS = (10_000, 60_000)  # 1927 to 2064
_RECENT_DAYS = (36_526, 51_136)  # 2000 to 2040

SourceKind = Literal["memory", "text file", "typed file"]


def build_long_frame(parsed: ParsedTable, options: ReadOptions) -> pd.DataFrame:
    """Return every column of a table under its name, as numbers or as text."""
    layout = parsed.layout
    header = layout.column_names
    if layout.header_levels:
        cells_by_column = zip(*(cells for _, cells in layout.header_levels), strict=True)
        header = [
            " ".join(filter(None, cells)) or name
            for cells, name in zip(cells_by_column, header, strict=True)
        ]
    names, notes = fill_column_names(header)
    missing_tokens = MISSING_TEXT_TOKENS | {value.lower() for value in options.na_values}
    arrays = {
        name: _convert_column(name, column, missing_tokens, notes)
        for name, column in zip(names, parsed.columns, strict=True)
    }
    frame = pd.DataFrame(arrays, copy=False)
    frame.attrs["notes"] = layout.notes + notes
    return frame


def _convert_column(
    name: str, column: ParsedColumn, missing_tokens: frozenset[str], notes: list[str]
) -> np.ndarray | pd.api.extensions.ExtensionArray:
    """Return `column` as numbers, or as text if numbers would lose information; add to `notes`."""
    values = column.values
    if column.raw_text is None and not column.is_coded:
        return _convert_to_integers(values)
    labels = column.labels
    distinct_labels = labels.array.unique().tolist()
    has_digit_codes = False
    if not column.non_numeric_cells:
        has_digit_codes = any(map(_DIGIT_CODE.fullmatch, distinct_labels))
        if is_identifier_name(name) and _has_colliding_labels(distinct_labels, values):
            has_digit_codes = True
    if not (
        column.non_numeric_cells or column.is_coded or has_digit_codes or np.isnan(values).all()
    ):
        return _convert_to_integers(values)

    if column.non_numeric_cells and not column.is_text:
        notes.append(
            f"The column {format_quoted_list([name])} is read as text, because it has words among "
            "its numbers; if they mean missing, declare them with na_values= (--na-values)."
        )
    elif (column.is_coded or has_digit_codes) and name and not is_identifier_name(name):
        reason = "are quoted" if column.is_coded else "have leading zeros or are very long"
        notes.append(
            f"The digits in {format_quoted_list([name])} {reason}, so they are read as text."
        )
    missing_labels = [label for label in distinct_labels if label.lower() in missing_tokens]
    if missing_labels:
        return labels.where(~labels.isin(missing_labels)).array
    return labels.array


def _has_colliding_labels(distinct_labels: list[str], values: np.ndarray) -> bool:
    """Return whether different labels have one value, as the subjects `1.1` and `1.10` do."""
    numeric_labels = {label.removesuffix(".0") for label in distinct_labels if is_number(label)}
    return len(numeric_labels) > pd.Series(values).nunique()


def _convert_to_integers(values: np.ndarray) -> np.ndarray:
    """Return `values` as int64 if all are integers, overwriting their buffer to save memory."""
    chunks = split_into_chunks(values)
    if not all(np.all((chunk == np.floor(chunk)) & (np.abs(chunk) < 2**53)) for chunk in chunks):
        return values
    for chunk in chunks:
        chunk.view(np.int64)[:] = chunk.astype(np.int64)
    return values.view(np.int64)


def convert_date_columns(
    frame: pd.DataFrame, order: str | None, source: SourceKind
) -> pd.DataFrame:
    """Convert the columns that hold dates; an ambiguous one stays text, with a note."""
    frame = frame.copy(deep=False)
    is_from_file = source != "memory"
    notes = [
        note for note in frame.attrs.get("notes", []) if not quality_checks.is_value_note(note)
    ]
    frame.attrs = {
        key: value for key, value in frame.attrs.items() if key in (REAL_VALUES, NONRESPONSE_CODES)
    }
    for column_index, name in enumerate(frame.columns):
        series = frame.iloc[:, column_index]
        if is_identifier_name(str(name)):
            continue
        if series.dtype.kind in "fiu":
            has_numpy_dtype = isinstance(series.dtype, np.dtype)
            values = (
                series.to_numpy() if has_numpy_dtype else series.to_numpy(float, na_value=np.nan)
            )
            dates = _parse_number_dates(values, str(name), source, notes) if is_from_file else None
        else:
            dates = parse_durations(series) if is_from_file else None
            if dates is None:
                dates = _parse_text_dates(series, order, notes)
        if dates is not None:
            frame.isetitem(column_index, dates)
    frame.attrs["notes"] = list(dict.fromkeys(notes))
    return frame


def _parse_text_dates(series: pd.Series, order: str | None, notes: list[str]) -> pd.Series | None:
    """Return `series` as dates, or None; the order used or the error goes to `notes`."""
    try:
        dates, used_order = parse_dates_and_order(series, order)
    except DataError as error:
        notes.append(f"Left as text, since {error}.")
        return None
    if used_order:
        notes.append(
            f"The dates in {format_quoted_list([series.name])} are read as "
            f"{DATE_ORDERS[used_order]}."
        )
    return dates


def _parse_number_dates(
    values: np.ndarray, name: str, source: SourceKind, notes: list[str]
) -> pd.DatetimeIndex | None:
    """Read dates that a file holds as numbers: 20210304, or a spreadsheet's count of days."""
    min_value = np.fmin.reduce(values)
    max_value = np.fmax.reduce(values)
    has_date_name = bool(_DATE_NAME.fullmatch(name))
    dates = parse_numeric_dates(values)
    if dates is not None:
        # Other numbers are rarely all valid dates, unless they are a sequence within one month.
        if (
            has_date_name
            or OCCASION_PATTERN.fullmatch(name)
            or len(np.unique(dates.dropna().month)) > 2
        ):
            notes.append(
                f"The numbers in {format_quoted_list([name])} are read as dates: year, month, day."
            )
            return dates
    elif source == "typed file":  # it has a date dtype, and other epochs than a spreadsheet
        return None
    elif has_date_name and _EXCEL_DAYS[0] <= min_value <= max_value <= _EXCEL_DAYS[1]:
        notes.append(
            f"The numbers in {format_quoted_list([name])} are read as a spreadsheet's dates."
        )
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s").as_unit("us")
    elif not _RECENT_DAYS[0] <= min_value <= max_value <= _RECENT_DAYS[1]:
        return None
    notes.append(
        f"The numbers in {format_quoted_list([name])} may be dates, but are read as numbers; to "
        "have them read as dates, put `date` in the column's name."
    )
    return None
