"""Read one sheet of an Excel workbook as rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any

from mixspec.errors import DataError
from mixspec.io.readers.number_parsing import is_number
from mixspec.io.readers.text_table import (
    CellGrid,
    QuotedCell,
    format_option,
    format_quoted_list,
    get_trimmed_length,
)
from mixspec.support import limits

_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_SAMPLE_ROWS = 200
_UNCALCULATED_FORMULA = re.compile(
    rb'<c (?![^>]*t="str")[^>]*?r="(\w+)"[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)

_SheetReaders = dict[str, Callable[[], Iterable[Iterable[Any]]]]


def is_workbook(content: bytes) -> bool:
    """Return whether the bytes are an Excel workbook, old or new."""
    return content.startswith((_XLSX_SIGNATURE, _XLS_SIGNATURE))


def read_sheet(content: bytes, sheet: str | int | None, decimal: str | None) -> CellGrid:
    """Return one sheet as text, in which every number keeps its exact value."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            sheets = (
                _open_xlsx(content) if content.startswith(_XLSX_SIGNATURE) else _open_xls(content)
            )
            iter_rows = sheets[_select_sheet(sheets, sheet)]
            return _build_grid(iter_rows(), decimal or ".")
    except DataError, ImportError, MemoryError:
        raise
    except Exception as error:  # the libraries raise arbitrary exceptions on damaged files
        raise DataError(
            f"the workbook is damaged, encrypted or not from Excel ({error}); "
            "save it again as .xlsx or CSV"
        ) from None


def _open_xlsx(content: bytes) -> _SheetReaders:
    import openpyxl

    def iter_rows(sheet: Any) -> Iterator[Iterable[Any]]:
        sheet.reset_dimensions()  # some programs declare too small a range
        yield from sheet.iter_rows(values_only=True)
        # openpyxl gives a formula that was never calculated as an empty cell.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            match = _UNCALCULATED_FORMULA.search(archive.read(sheet._worksheet_path))
        if match:
            raise DataError(
                f"cell {match[1].decode()} holds a formula with no saved result; "
                "open the workbook in a spreadsheet program and save it again"
            )

    workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    return {sheet.title: partial(iter_rows, sheet) for sheet in workbook.worksheets}


def _open_xls(content: bytes) -> _SheetReaders:
    import xlrd

    def get_cell_value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, workbook.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def iter_rows(sheet: Any) -> Iterator[Iterable[Any]]:
        return (map(get_cell_value, row) for row in sheet.get_rows())

    workbook = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
    return {sheet.name: partial(iter_rows, sheet) for sheet in workbook.sheets()}


def _select_sheet(sheets: _SheetReaders, sheet: str | int | None) -> str:
    """Return the name of the requested `sheet`, or else of the only sheet with a table."""
    names = list(sheets)
    if sheet is not None:
        if isinstance(sheet, str) and sheet in sheets:
            return sheet
        if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
            return names[int(sheet) - 1]
        raise DataError(
            f"there is no sheet {sheet!r}; the workbook has {format_quoted_list(names)}. "
            f"Give a name or a number from 1, as in {format_option('sheet', names[0])}"
        )
    if len(names) == 1:
        return names[0]
    head_rows = {
        name: _build_grid(islice(sheets[name](), _SAMPLE_ROWS), ".").rows for name in names
    }
    nonempty_names = [name for name in names if head_rows[name]]
    numeric_names = [
        name
        for name in nonempty_names
        if sum(any(map(is_number, row)) for row in head_rows[name]) > 1
    ]
    candidates = numeric_names or nonempty_names or names[:1]
    if len(candidates) > 1:
        raise DataError(
            f"several sheets hold a table ({format_quoted_list(candidates)}); "
            f"choose one, as in {format_option('sheet', candidates[0])}"
        )
    return candidates[0]


def _build_grid(rows: Iterable[Iterable[Any]], decimal: str) -> CellGrid:
    """Convert rows of cell values to a rectangular grid of text, without the empty rows."""
    grid = CellGrid([], [])
    width = 0
    for line_number, values in enumerate(rows, 1):
        row = [_format_cell(value, decimal) for value in values]
        if length := get_trimmed_length(row):
            grid.rows.append(row[:length])
            grid.line_numbers.append(line_number)
            width = max(width, length)
            if 8 * width * len(grid.rows) > limits.MAX_FILE_BYTES:
                raise DataError(
                    f"the sheet expands to more than {limits.MAX_FILE_BYTES // 8:,} cells, the "
                    "limit for a workbook; delete cells far from the table, or save it as CSV"
                )
    for row in grid.rows:
        row.extend([""] * (width - len(row)))
    return grid


def _format_cell(value: Any, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return QuotedCell(value)
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).upper() if isinstance(value, bool) else str(value)
