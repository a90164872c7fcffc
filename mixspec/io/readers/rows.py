"""Align the rows of a table's body with its header, and drop comments and summary rows."""

import math
import re
from collections import Counter

import numpy as np

from mixspec.errors import DataError, format_count
from mixspec.io.readers.number_parsing import ParsedTable, is_non_numeric_text, parse_number
from mixspec.io.readers.text_table import (
    CellGrid,
    RowFormat,
    clean_cell,
    format_option,
    format_quoted_list,
    get_trimmed_length,
    list_nonempty_cells,
)

_TOTAL_LABEL = re.compile(r"((grand )?totals?|sums?|means?|averages?):?", re.IGNORECASE)
_STATISTIC_LABEL = re.compile(
    rf"{_TOTAL_LABEL.pattern}|(median|min(imum)?|max(imum)?|s\.?d\.?|sem?|st(d|dev|d\.? ?dev)\.?|"
    r"standard (deviation|error)|variance|count|n):?",
    re.IGNORECASE,
)
_MAX_SUMMARY_ROWS = 8
_SAMPLE_COLUMNS = 60


def find_footer_start(grid: CellGrid, header: list[str] | None) -> int:
    """Return the index of the first row of prose below the table, or else the row count."""
    footer_index = len(grid.rows)
    if footer_index and len(list_nonempty_cells(header or grid.rows[0])) > 1:
        # A lone identifier is a row with nothing observed; prose has spaces and stands apart.
        for row_index in range(footer_index - 1, 0, -1):
            row = grid.rows[row_index]
            if get_trimmed_length(row) > 1 or " " not in clean_cell(row[0]):
                break
            if len(row) == 1 or grid.line_numbers[row_index] > grid.line_numbers[row_index - 1] + 1:
                footer_index = row_index
    return footer_index


def drop_comment_rows(
    grid: CellGrid, header: list[str] | None, notes: list[str], footer_index: int
) -> CellGrid:
    """Return `grid` without comments, repeated headers, and the rows from `footer_index` on."""
    first_name = header[0] if header and any(map(is_non_numeric_text, header)) else None
    data_grid = CellGrid([], [], grid.unparsed_section)
    comments = []
    n_repeated_headers = 0
    for row_index, (row, line_number) in enumerate(zip(grid.rows, grid.line_numbers, strict=True)):
        if row_index >= footer_index or (len(row) == 1 and row[0].startswith("# ")):
            comments.append(clean_cell(row[0]))
        elif row[0].strip() == first_name and list(map(clean_cell, row)) == header:
            n_repeated_headers += 1
        else:
            data_grid.rows.append(row)
            data_grid.line_numbers.append(line_number)
    if comments:
        notes.append(
            f"Set aside {format_count(len(comments), 'line')} of remarks: "
            f"{format_quoted_list(comments)}."
        )
    if n_repeated_headers:
        notes.append(
            f"Set aside {format_count(n_repeated_headers, 'repeat')} of the header among the rows."
        )
    return data_grid


def infer_row_format(
    grid: CellGrid, header: list[str] | None, fill: bool
) -> tuple[RowFormat, bool]:
    """Return the format of the rows, and whether they start with names that `header` lacks."""
    modal_length = Counter(map(len, grid.rows)).most_common(1)[0][0]
    max_length = max(map(get_trimmed_length, grid.rows))
    has_row_names = False
    if header is None:
        names = [""] * (max_length if fill else modal_length)
    else:
        is_one_name_short = (
            modal_length == len(header) + 1 and max_length == get_trimmed_length(header) + 1
        )
        has_row_names = is_one_name_short and _has_row_name_column(grid, header)
        names = ["", *header] if has_row_names else header
    width = max(get_trimmed_length(names), min(max_length, len(names)))
    used_columns = [
        index
        for index in range(width)
        if names[index] or any(index < len(row) and clean_cell(row[index]) for row in grid.rows)
    ]
    row_format = RowFormat(
        header=header,
        row_length=max(modal_length, width),
        trimmed_width=width,
        used_columns=used_columns,
        is_padding_allowed=fill,
    )
    return row_format, has_row_names


def build_cell_matrix(grid: CellGrid, row_format: RowFormat) -> np.ndarray:
    """Return the cells of the used columns; raise DataError for a row of another length."""
    width = row_format.trimmed_width
    for row, line_number in zip(grid.rows, grid.line_numbers, strict=True):
        if len(row) == width:
            continue
        if get_trimmed_length(row) > width:
            raise DataError(
                f"line {line_number} has {format_count(get_trimmed_length(row), 'cell')} where "
                f"the table has {width}; quote any cell that holds the separator, or name the "
                f"separator, as in {format_option('sep', ';')}, or the header's line, as in "
                f"{format_option('header', 2)}"
            )
        if len(row) < width and not row_format.is_padding_allowed:
            raise DataError(
                f"line {line_number} has {format_count(len(row), 'cell')} where the table has "
                f"{width}, so the file may be cut short; if the absent cells are missing values "
                "at the end of the row, pass fill=True (--fill); if the header is wrong, pass "
                f"{format_option('header', 2)}"
            )
        row[:] = row[:width] + [""] * (width - len(row))
    cells = np.array(grid.rows, dtype=object).reshape(-1, width)
    if len(row_format.used_columns) == width:
        return cells
    for column_index in set(range(width)).difference(row_format.used_columns):
        if values := list_nonempty_cells(cells[:, column_index]):
            raise DataError(
                f"column {column_index + 1} holds {format_quoted_list(values)} but has no name; "
                "give it one"
            )
    return cells[:, row_format.used_columns]


def _has_row_name_column(grid: CellGrid, names: list[str]) -> bool:
    """Return whether a header that is one name short is R's, above a column of row names."""
    labels = [clean_cell(row[0]) for row in grid.rows]
    if len(names) == 1 and all(
        re.fullmatch(r"-?\d+ \d+", " ".join(row)) for row in grid.rows if len(row) > 1
    ):
        if labels == [str(row_index + 1) for row_index in range(len(labels))]:
            return True
        raise DataError(
            f"line {grid.line_numbers[0]} may be one number with a decimal comma, or two cells "
            f"under one name; pass {format_option('decimal', ',')}, or give each column a name"
        )
    return len(set(labels)) == len(labels) or all(map(is_non_numeric_text, labels))


def drop_summary_rows(parsed: ParsedTable, cells: np.ndarray, decimal: str) -> None:
    """Drop the last rows if they are totals or other statistics. `cells` ends with them."""
    n_rows = len(parsed.columns[0].values)
    labels = _find_summary_labels(cells)
    if not 0 < len(labels) <= _MAX_SUMMARY_ROWS:
        return
    n_data_rows = n_rows - len(labels)
    if not any(_is_summary_row(row, parsed, n_data_rows, decimal) for row in cells[-len(labels) :]):
        if labels[0] in map(clean_cell, cells[: -len(labels), :2].flat):
            return  # a level of a factor, such as the rating `average`
        if all(np.isnan(column.values[n_data_rows:]).all() for column in parsed.columns):
            return  # a row of text
        line_clause = (
            "" if parsed.line_numbers is None else f" on line {parsed.line_numbers[n_data_rows]}"
        )
        raise DataError(
            f"the row {format_quoted_list(labels[:1])}{line_clause} is named as a summary, but is "
            "no sum or mean of the rows above it; delete it if it is a summary, or rename it if "
            "it is data"
        )
    for label in labels:
        parsed.layout.notes.append(
            f"Set aside the row {format_quoted_list([label])}, which summarises the rows above it."
        )
    parsed.columns = [column.select_leading_rows(n_data_rows) for column in parsed.columns]
    parsed.matrix = None
    if parsed.line_numbers is not None:
        parsed.line_numbers = parsed.line_numbers[:n_data_rows]


def _find_summary_labels(cells: np.ndarray) -> list[str]:
    """Return the labels, such as `Total` and `SD`, of the statistics that end the table."""
    labels: list[str] = []
    for row in reversed(cells[2:][-(_MAX_SUMMARY_ROWS + 1) :]):
        label = next(filter(_STATISTIC_LABEL.fullmatch, map(clean_cell, row[:2])), None)
        if label is None:
            break
        labels.insert(0, label)
    # The block starts at a total or a mean, since `Max` alone may be a name.
    while labels and not _TOTAL_LABEL.fullmatch(labels[0]):
        del labels[0]
    return labels


def _is_summary_row(row: np.ndarray, parsed: ParsedTable, n_data_rows: int, decimal: str) -> bool:
    """Return whether most numbers in `row` are the sum or mean of the first `n_data_rows` rows."""
    is_match = [
        _is_sum_or_mean(cell, column.values[:n_data_rows], decimal)
        for cell, column in zip(row[:_SAMPLE_COLUMNS], parsed.columns, strict=False)
        if parse_number(cell, decimal) is not None
    ]
    return 2 * sum(is_match) > len(is_match)


def _is_sum_or_mean(cell: str, column: np.ndarray, decimal: str) -> bool:
    """Return whether `cell` is the sum or the mean of `column`, to its printed precision."""
    stated_value = parse_number(cell, decimal) or 0.0
    values = column[~np.isnan(column)]
    rounding_error = 0.51 * 10.0 ** -len(clean_cell(cell).partition(decimal)[2])
    with np.errstate(all="ignore"):
        total = float(values.sum())
    return any(
        math.isclose(stated_value, total / divisor, rel_tol=1e-3, abs_tol=rounding_error)
        for divisor in (1, max(1, len(values)))
    )
