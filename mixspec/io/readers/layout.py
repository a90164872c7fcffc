"""Divide a grid into the lines above the table, header rows, annotation rows and the body."""

from bisect import bisect_left

import numpy as np

from mixspec.errors import DataError, format_count
from mixspec.io.readers import rows
from mixspec.io.readers.header import (
    BodySample,
    find_commented_header,
    find_first_table_row,
    has_header,
)
from mixspec.io.readers.name_patterns import DESIGN_VARIABLE_PATTERN, is_identifier_name
from mixspec.io.readers.number_parsing import is_number
from mixspec.io.readers.options import ReadOptions
from mixspec.io.readers.subheader import RowClassifier, RowRole, fill_merged_cells
from mixspec.io.readers.text_table import (
    CellGrid,
    FileLayout,
    RowFormat,
    TextTable,
    clean_cell,
    format_option,
    format_quoted_list,
    list_nonempty_cells,
)

_MAX_SUBHEADER_ROWS = 12  # rows between the header and the body
_LOOKAHEAD_ROWS = 3  # header rows that may lie above the one that names the identifiers


def find_table(grid: CellGrid, options: ReadOptions) -> TextTable:
    """Return the table in `grid`. `options.header` and `options.body` override the detection."""
    if not grid.rows:
        raise DataError("the file is empty")
    notes: list[str] = []
    body_sample = BodySample.from_grid(grid)
    start_index, is_header = _find_table_start(grid, body_sample, options, notes)
    roles: dict[int, RowRole] = {}
    header = None
    if is_header:
        roles = _assign_row_roles(grid, start_index, body_sample, options, notes)
        header = [clean_cell(cell) for cell in grid.rows[start_index]]
    n_title_rows = min(roles, default=start_index)
    if n_title_rows:
        title = format_quoted_list([" ".join(list_nonempty_cells(grid.rows[0]))])
        line_count = format_count(n_title_rows, "line")
        notes.insert(0, f"Set aside {line_count} above the table, from {title}.")

    body_grid = grid.slice_rows(max(roles, default=start_index - 1) + 1)
    footer_index = rows.find_footer_start(body_grid, header)
    body_grid = rows.drop_comment_rows(body_grid, header, notes, footer_index)
    if not body_grid.rows:
        raise DataError(
            "the file has a header but no rows of data; if that line is data, pass "
            + format_option("header", False)
        )
    row_format, has_row_names = rows.infer_row_format(body_grid, header, options.fill)

    layout = FileLayout(
        column_names=_align_row(header or [], row_format, has_row_names),
        notes=notes,
        identifier_column=0 if has_row_names else None,
    )
    rows_by_role: dict[RowRole, list[list[str]]] = {role: [] for role in RowRole}
    for row_index, role in roles.items():
        rows_by_role[role].append(_align_row(grid.rows[row_index], row_format, has_row_names))
    if len(rows_by_role[RowRole.CONDITION]) > 1:
        _set_header_levels(
            layout, rows_by_role[RowRole.CONDITION], rows_by_role[RowRole.ROW_NAMES], body_sample
        )
    notes.extend(_describe_row_roles(grid, roles))
    return TextTable(
        layout=layout,
        cells=rows.build_cell_matrix(body_grid, row_format),
        line_numbers=np.array(body_grid.line_numbers),
        row_format=row_format,
        unparsed_section=grid.unparsed_section,
    )


def _align_row(row: list[str], row_format: RowFormat, has_row_names: bool) -> list[str]:
    """Return the trimmed cells of a header `row` that lie above the used columns."""
    if has_row_names and len(row) < row_format.trimmed_width:
        row = ["", *row]
    return [clean_cell(row[index]) if index < len(row) else "" for index in row_format.used_columns]


def _describe_row_roles(grid: CellGrid, roles: dict[int, RowRole]) -> list[str]:
    """Return the notes on further header rows, the row that names the index, and annotation."""
    notes = []
    header_lines = [
        grid.line_numbers[row_index]
        for row_index, role in roles.items()
        if role is RowRole.CONDITION
    ]
    if len(header_lines) > 1:
        notes.append(
            f"Lines {', '.join(map(str, header_lines))} are the header, and give the columns' "
            f"conditions; if line {header_lines[1]} is data, pass "
            f"{format_option('body', header_lines[1])}."
        )
    annotation_notes = []
    for row_index, role in roles.items():
        line_number = grid.line_numbers[row_index]
        cells = list_nonempty_cells(grid.rows[row_index])
        if role is RowRole.ROW_NAMES and not is_identifier_name(cells[0]):
            notes.append(
                f"Line {line_number} ({format_quoted_list(cells)}) has no values, and is read as "
                "the name of the identifiers."
            )
        elif role is RowRole.ANNOTATION:
            annotation_notes.append(
                f"Set aside line {line_number}, a row of units or descriptions under the header: "
                f"{format_quoted_list(cells)}."
            )
    return notes + annotation_notes


def _get_row_index(grid: CellGrid, line_number: int, purpose: str) -> int:
    if line_number not in grid.line_numbers:
        raise DataError(f"line {line_number} is empty or past the end, so it cannot be {purpose}")
    return grid.line_numbers.index(line_number)


def _find_table_start(
    grid: CellGrid, body_sample: BodySample, options: ReadOptions, notes: list[str]
) -> tuple[int, bool]:
    """Return the index of the table's first row, and whether that row is a header.

    A header inside a comment is replaced, in `grid`, by its names.
    """
    body_index = 0
    if options.body is not None:
        body_index = _get_row_index(grid, options.body, "the start of the body")
    if options.header is False:
        return body_index, False

    header_indices = [_get_row_index(grid, line, "the header") for line in options.header_lines]
    commented_header = find_commented_header(grid, body_sample)
    if commented_header is not None:
        comment_index, names = commented_header
        if not header_indices or header_indices[0] == comment_index:
            grid.rows[comment_index] = names
            line_number = grid.line_numbers[comment_index]
            notes.append(f"The columns are named by the comment on line {line_number}.")
            return comment_index, True
    if header_indices:
        return header_indices[0], True

    start_index = find_first_table_row(grid, body_sample)
    if options.body is not None:
        return min(start_index, body_index), start_index < body_index
    if options.header or options.long:
        return start_index, True
    return start_index, has_header(grid, start_index, body_sample, notes)


def _assign_row_roles(
    grid: CellGrid,
    start_index: int,
    body_sample: BodySample,
    options: ReadOptions,
    notes: list[str],
) -> dict[int, RowRole]:
    """Return the role of each row from the top of the header to the body, by row index."""
    header_indices = [grid.line_numbers.index(line) for line in options.header_lines] or [
        start_index
    ]
    stop_index = header_indices[-1] + 1
    if options.body is not None:
        stop_index = bisect_left(grid.line_numbers, options.body)
    roles = {
        row_index: RowRole.CONDITION if row_index in header_indices else RowRole.ANNOTATION
        for row_index in range(start_index, stop_index)
    }
    if options.body is not None:
        return roles

    classifier = RowClassifier(body_sample, grid.rows[start_index], options)
    can_extend_upwards = start_index > 0 and options.header is None and not options.long
    if can_extend_upwards and _is_merged_header_row(
        grid.rows[start_index - 1], grid.rows[start_index], classifier
    ):
        roles = {start_index - 1: RowRole.CONDITION} | roles
    classifier.has_multirow_header = len(roles) > 1

    for row_index in range(stop_index, min(stop_index + _MAX_SUBHEADER_ROWS, len(grid.rows) - 1)):
        following_rows = grid.rows[row_index + 1 : row_index + 1 + _LOOKAHEAD_ROWS]
        role = classifier.classify_row(grid.rows[row_index], following_rows)
        if role is RowRole.ALTERNATIVE_HEADER:
            raise DataError(_describe_alternative_header(grid, start_index, row_index))
        if role in (RowRole.AMBIGUOUS, RowRole.ATYPICAL_DATA):
            _report_possible_header_row(grid, row_index, role, roles, notes)
        if role in (RowRole.DATA, RowRole.ATYPICAL_DATA):
            break
        roles[row_index] = role
        if role is RowRole.ROW_NAMES:
            break
    return roles


def _is_merged_header_row(
    upper_row: list[str], header: list[str], classifier: RowClassifier
) -> bool:
    """Return whether `upper_row` is a header row that merged cells made as sparse as a title."""
    body_sample = classifier.body_sample
    names = list_nonempty_cells(body_sample.select_numeric_column_cells(header))
    group_names = list_nonempty_cells(body_sample.select_numeric_column_cells(upper_row))
    has_repeated_names = len(set(names)) < len(names)
    return (
        has_repeated_names
        and len(group_names) > 1
        and classifier.is_nested_header(upper_row, header)
    )


def _describe_alternative_header(grid: CellGrid, upper_index: int, lower_index: int) -> str:
    upper_line = grid.line_numbers[upper_index]
    lower_line = grid.line_numbers[lower_index]
    cell_list = format_quoted_list(list_nonempty_cells(grid.rows[upper_index]))
    return (
        f"the header could be line {upper_line} ({cell_list}) or line {lower_line}; pass "
        f"{format_option('header', upper_line)} or {format_option('header', lower_line)}"
    )


def _report_possible_header_row(
    grid: CellGrid, row_index: int, role: RowRole, upper_roles: dict[int, RowRole], notes: list[str]
) -> None:
    """Raise DataError if `role` is AMBIGUOUS, and otherwise note that the row is read as data."""
    line_number = grid.line_numbers[row_index]
    header_lines = [
        grid.line_numbers[index]
        for index, upper_role in upper_roles.items()
        if upper_role is not RowRole.ANNOTATION
    ]
    header_option = format_option("header", [*header_lines, line_number])
    cell_list = format_quoted_list(list_nonempty_cells(grid.rows[row_index]))
    if role is RowRole.AMBIGUOUS:
        raise DataError(
            f"line {line_number} ({cell_list}) could be a second header row or a row of data; "
            f"pass {header_option} or {format_option('body', line_number)}"
        )
    notes.append(
        f"The round numbers on line {line_number} ({cell_list}) are read as data; for a header "
        f"pass {header_option}."
    )


def _set_header_levels(
    layout: FileLayout,
    header_rows: list[list[str]],
    index_name_rows: list[list[str]],
    body_sample: BodySample,
) -> None:
    """Set `layout.header_levels` and `layout.column_names` from several header rows."""
    if not index_name_rows and _is_first_column_measured(header_rows, body_sample):
        layout.column_names = fill_merged_cells(header_rows[0])
        layout.header_levels = [("", fill_merged_cells(row)) for row in header_rows]
        return

    index_name_level = None if index_name_rows else _find_index_name_level(header_rows)
    names = [next(filter(None, column), "") for column in zip(*header_rows, strict=True)]
    names[0] = "" if index_name_level is None else header_rows[index_name_level][0]
    for row in index_name_rows:
        names = [cell or name for cell, name in zip(row, names, strict=True)]
    layout.column_names = names

    layout.header_levels = []
    for level, row in enumerate(header_rows):
        label = "" if level == index_name_level else row[0]
        layout.header_levels.append((label, ["", *fill_merged_cells(row[1:])]))
    # A column with no cell in any header row is a further level of the identifiers.
    for column_index in range(1, len(names)):
        if not any(cells[column_index] for _, cells in layout.header_levels):
            layout.annotation_columns.add(column_index)


def _is_first_column_measured(header_rows: list[list[str]], body_sample: BodySample) -> bool:
    """Return whether the first column holds measurements like the others, and no identifiers."""
    if not body_sample.has_numeric_first_column or not all(row[0] for row in header_rows):
        return False
    first_cells = [row[body_sample.first_used_column] for row in body_sample.rows]
    has_only_integers = all(cell.strip().isdecimal() for cell in first_cells if is_number(cell))
    is_corner_repeated = any(row[0] in row[1:] for row in header_rows)
    is_corner_merged = header_rows[0][1:2] == [""]
    return is_corner_repeated or is_corner_merged or not has_only_integers


def _find_index_name_level(header_rows: list[list[str]]) -> int | None:
    """Return the header row whose first cell names the identifiers, and not that row itself."""
    corner_cells = [row[0] for row in header_rows]
    for level, corner_cell in enumerate(corner_cells):
        if is_identifier_name(corner_cell):
            return level
    top_cells = header_rows[0][1:]
    has_column_groups = len(set(list_nonempty_cells(top_cells))) < len(top_cells)
    if has_column_groups and corner_cells[-1]:
        return None
    if DESIGN_VARIABLE_PATTERN.fullmatch(corner_cells[0]):
        return None
    return 0
