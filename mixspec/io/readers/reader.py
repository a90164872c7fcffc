"""`read` and `read_table`: the steps from a path to a DataFrame, in order."""

import gc
import os
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import pandas as pd

from mixspec.errors import DataError
from mixspec.io.readers import binary, count_tables, excel, expression_formats
from mixspec.io.readers.body import parse_table_body
from mixspec.io.readers.decoding import convert_to_utf8
from mixspec.io.readers.decompression import load_decompressed_bytes
from mixspec.io.readers.delimited import split_delimited_text
from mixspec.io.readers.long_frame import SourceKind, build_long_frame, convert_date_columns
from mixspec.io.readers.number_parsing import ParsedTable
from mixspec.io.readers.options import ReadOptions
from mixspec.io.readers.sentinels import NONRESPONSE_CODES, REAL_VALUES
from mixspec.io.readers.wide_frame import build_wide_frame, find_column_indices
from mixspec.support.exports import escape_exports


@escape_exports
def read(
    path: str | os.PathLike[str],
    *,
    transpose: bool = False,
    columns: str | Iterable[object] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | bool | str | Sequence[int] | None = None,
    body: int | str | None = None,
    index: str | bool | None = None,
    sheet: str | int | None = None,
    na_values: str | float | Iterable[object] | None = None,
    real_values: str | float | Iterable[object] | None = None,
    fill: bool = False,
    long: bool = False,
    dates: str | None = None,
) -> pd.DataFrame:
    """Read a table of measurements from a file.

    The content decides the format: CSV, TSV or other delimited text, Excel, Parquet, Feather,
    Stata, SPSS, AnnData, GCT, PCL or GEO's series matrix and SOFT, compressed or not. An option is
    needed only where an error or a note asks for it.

    Parameters
    ----------
    path : str or path-like
        A local file.
    transpose : bool
        Make the file's columns the rows to cluster.
    columns : list of str, or str, optional
        The columns to keep, in this order, named as they are after transposing. One string may
        list several, between commas.
    sep : str, optional
        The separator: one character, "tab", or "space" for runs of white space.
    decimal : {".", ","}, optional
        The decimal mark. The other mark may group thousands.
    encoding : str, optional
        The encoding of a text file, such as "cp1251".
    header : int, list of int or bool, optional
        The line that holds the column names, counted from 1. True or "first" is the first row
        of the table; False or "none" says that there is no header. Several lines make a
        MultiIndex, whose levels are the conditions.
    body : int, optional
        The first line of data. Lines between it and the header are set aside.
    index : str or bool, optional
        The column of the file that holds the identifiers. True or "first" is the first column;
        False or "none" says that there are none.
    sheet : str or int, optional
        The sheet of a workbook, by name or counted from 1.
    na_values : list, str or float, optional
        Words or numbers that mean a missing value, besides the usual ones.
    real_values : list, str or float, optional
        Numbers such as 9999, or value labels such as "Don't know", that are real values. A fit
        refuses those that look like missing-value codes, unless they are declared here.
    fill : bool
        Complete rows that end early with missing values, instead of refusing them.
    long : bool
        The file has one row per measurement: keep every column, as numbers, text or dates.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in a long file's dates.

    Returns
    -------
    DataFrame
        float64 values, with the identifiers as the index and strings as column names;
        with `long`, every column on a RangeIndex.
        `attrs["notes"]` says, in sentences, what was taken for identifiers and what was set
        aside. A PCL file's weights are in `attrs["GWEIGHT"]` and `attrs["EWEIGHT"]`, unless all
        are 1.

    Raises
    ------
    DataError
        If the file cannot be read, is ambiguous, or has a word among its numbers.
    """
    with _add_path_to_errors(path), _disable_garbage_collection():
        options = ReadOptions.from_arguments(
            transpose=transpose,
            columns=columns,
            sep=sep,
            decimal=decimal,
            encoding=encoding,
            header=header,
            body=body,
            index=index,
            sheet=sheet,
            na_values=na_values,
            fill=fill,
            long=long,
            dates=dates,
        )
        table = _load_table(path, options)
        frame = _read_long(table, options) if long else _read_wide(table, options)
        if isinstance(table, binary.TypedTable) and table.nonresponse_codes:
            frame.attrs[NONRESPONSE_CODES] = table.nonresponse_codes
        if real_values is not None:
            is_list = pd.api.types.is_list_like(real_values)
            frame.attrs[REAL_VALUES] = list(cast(Any, real_values)) if is_list else [real_values]
        return frame


def _read_long(table: ParsedTable | binary.TypedTable, options: ReadOptions) -> pd.DataFrame:
    source: SourceKind = "typed file" if isinstance(table, binary.TypedTable) else "text file"
    if isinstance(table, binary.TypedTable):
        table.frame = count_tables.drop_summary_rows(table.frame)
        table.notes += table.frame.attrs.pop("notes", [])
    else:
        count_tables.clean_parsed_table(table, options)
    return convert_date_columns(_extract_variables(table, options), options.dates, source)


def _read_wide(table: ParsedTable | binary.TypedTable, options: ReadOptions) -> pd.DataFrame:
    if not isinstance(table, binary.TypedTable):
        return _extract_measurements(table, options)
    frame = _extract_measurements(binary.to_parsed_table(table, options), options)
    names = table.frame.columns
    if names.name is not None and not options.transpose:  # it makes the labels a condition
        frame.columns = names[names.map(str).get_indexer(frame.columns)]
    return frame


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a table of text and numbers under a header, such as a file of conditions.

    Parameters
    ----------
    path : str or path-like
        A local file, in any format that `read` knows.
    sep, decimal, encoding, sheet : optional
        As for `read`.

    Returns
    -------
    DataFrame
        Every column of the file, on a RangeIndex. A column of numbers is int64 or float64; any
        other is text, as are codes with leading zeros. `attrs["notes"]` says what was set aside.

    Raises
    ------
    DataError
        If the file cannot be read or is ambiguous.
    """
    with _add_path_to_errors(path), _disable_garbage_collection():
        options = ReadOptions.from_arguments(
            sep=sep, decimal=decimal, encoding=encoding, sheet=sheet, long=True
        )
        return _extract_variables(_load_table(path, options), options)


def _extract_measurements(parsed: ParsedTable, options: ReadOptions) -> pd.DataFrame:
    count_tables.clean_parsed_table(parsed, options)
    return build_wide_frame(parsed, options)


def _extract_variables(
    table: ParsedTable | binary.TypedTable, options: ReadOptions
) -> pd.DataFrame:
    """Return the columns that `options.columns` selects, or all, as long data."""
    if isinstance(table, binary.TypedTable):
        frame = binary.to_long_frame(table)
    else:
        frame = build_long_frame(table, options)
    if options.columns is None:
        return frame
    names = [str(name) for name in frame.columns]
    return frame.iloc[:, find_column_indices(options.columns, names)]


def _load_table(
    path: str | os.PathLike[str], options: ReadOptions
) -> ParsedTable | binary.TypedTable:
    """Load and parse the file at `path`, in the format that its content shows."""
    content = load_decompressed_bytes(path)
    if typed_table := binary.load_typed_table(content, options):
        return typed_table
    if excel.is_workbook(content):
        grid = excel.read_sheet(content, options.sheet, options.decimal)
    elif options.sheet is not None:
        raise DataError("this is not a workbook, so it has no sheets; leave out sheet (--sheet)")
    else:
        content = convert_to_utf8(content, options.encoding)
        min_head_lines = max((*options.header_lines, options.body or 0))
        grid = split_delimited_text(content, options.sep, options.decimal, min_head_lines)
    text_table = expression_formats.extract_table(grid, options)
    return parse_table_body(text_table, options, grid.separator)


@contextmanager
def _add_path_to_errors(path: object) -> Iterator[None]:
    """Put the file's name before the message of any error."""
    if not isinstance(path, str | os.PathLike) or not isinstance(os.fspath(path), str):
        raise DataError(f"expected the path of a file, not {type(path).__name__}")
    path_text = os.fspath(path)
    try:
        yield
    except DataError as error:
        shortened_path = path_text if len(path_text) <= 200 else f"...{path_text[-200:]}"
        raise DataError(f"cannot read {shortened_path}: {error}") from None
    except MemoryError as error:
        # The frames hold the memory that ran out, and reporting the error needs a little.
        cause: BaseException | None = error
        while cause is not None:
            traceback.clear_frames(cause.__traceback__)
            cause = cause.__context__
        gc.collect()
        raise DataError(
            f"cannot read {path_text}: it does not fit in memory; keep fewer rows"
        ) from None


@contextmanager
def _disable_garbage_collection() -> Iterator[None]:
    """Disable the cycle collector, which would repeatedly traverse millions of cells."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
