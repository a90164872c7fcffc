"""Extract the table of a GCT, GEO series matrix, SOFT, PCL or CDT file, whose layout is fixed."""

import re
from dataclasses import replace

import numpy as np

from mixspec.errors import DataError, format_count
from mixspec.io.readers.layout import find_table
from mixspec.io.readers.number_parsing import parse_number
from mixspec.io.readers.options import ReadOptions
from mixspec.io.readers.subheader import EISEN_ROW_LABELS
from mixspec.io.readers.text_table import (
    CellGrid,
    TextTable,
    clean_cell,
    format_quoted_list,
    list_nonempty_cells,
)

_GEO_START = re.compile(r"!(series|sample|dataset|platform)_|\^[a-z]+ *=")
_GEO_BEGIN = re.compile(r"!(series_matrix|dataset|sample|platform)_table_begin")
_EISEN_COLUMNS = ("GWEIGHT", "GORDER")


def extract_table(grid: CellGrid, options: ReadOptions) -> TextTable:
    """Return the table in a grid, by its format's rules if its content shows one."""
    if grid.rows and options.header in (None, True) and options.body is None:
        if list_nonempty_cells(grid.rows[0]) in (["#1.2"], ["#1.3"], ["#1,2"], ["#1,3"]):
            return _extract_gct_table(grid, options)
        if _GEO_START.match(clean_cell(grid.rows[0][0]).lower()):
            return _extract_geo_table(grid, options)
    table = find_table(grid, options)
    if not options.long:
        _remove_eisen_annotation(table)
    return table


def _extract_simple_table(grid: CellGrid, options: ReadOptions) -> TextTable:
    """Return the table of a grid that is one header row and then the body."""
    return find_table(
        grid, replace(options, header=(grid.line_numbers[0],), body=grid.line_numbers[1])
    )


def _extract_gct_table(grid: CellGrid, options: ReadOptions) -> TextTable:
    sizes = " ".join(list_nonempty_cells(grid.rows[1])).split() if len(grid.rows) > 3 else []
    if len(sizes) not in (2, 4) or not all(size.isdecimal() and len(size) < 12 for size in sizes):
        raise DataError(
            "a GCT file gives its numbers of rows and columns on its second line, and then a "
            "header and its rows; this one does not"
        )
    # Version 1.2 always has one annotation of the rows, `Description`, and none of the columns.
    n_rows, n_columns, n_annotation_columns, n_annotation_rows = [*map(int, sizes), 1, 0][:4]
    table = _extract_simple_table(grid.slice_rows(2), options)
    layout = table.layout
    n_actual_rows = len(table.cells) - n_annotation_rows
    n_actual_columns = len(layout.column_names) - 1 - n_annotation_columns
    # The rows of a large file are counted after parsing, against `declared_row_count`.
    has_wrong_row_count = n_actual_rows != n_rows and not table.unparsed_section
    if n_actual_columns != n_columns or n_actual_rows < 1 or has_wrong_row_count:
        raise DataError(
            f"the GCT file declares {n_rows:,} × {n_columns:,} values but holds {n_actual_rows:,} "
            f"× {n_actual_columns:,}; if it is not cut short, correct line {grid.line_numbers[1]}"
        )
    if n_annotation_rows:
        labels = format_quoted_list(map(clean_cell, table.cells[:n_annotation_rows, 0]))
        layout.notes.append(
            f"Set aside {format_count(n_annotation_rows, 'row')} of annotation: {labels}."
        )
        table.filter_rows(range(n_annotation_rows, len(table.cells)))
    layout.identifier_column = 0
    layout.annotation_columns = set(range(1, 1 + n_annotation_columns))
    layout.declared_row_count = n_rows
    return table


def _extract_geo_table(grid: CellGrid, options: ReadOptions) -> TextTable:
    first_cells = [clean_cell(row[0]).lower() for row in grid.rows]
    begin_markers = [cell for cell in first_cells if _GEO_BEGIN.fullmatch(cell)]
    if len(begin_markers) > 1 or (begin_markers[:1] == ["!platform_table_begin"]):
        raise DataError(
            "this SOFT file describes a platform, or a family of samples with a table each; "
            "download the series matrix, or the data set (GDS), instead"
        )
    default_marker = (
        "!dataset_table_begin" if first_cells[0].startswith("^") else "!series_matrix_table_begin"
    )
    begin_marker = begin_markers[0] if begin_markers else default_marker
    end_marker = begin_marker.replace("begin", "end")
    if not begin_markers or end_marker not in first_cells:
        raise DataError(
            f"the GEO file has no line `{end_marker if begin_markers else begin_marker}`, so it "
            "is cut short; download it again"
        )
    table_grid = grid.slice_rows(first_cells.index(begin_marker) + 1, first_cells.index(end_marker))
    if len(table_grid.rows) < 2:
        raise DataError(
            "the GEO file describes its samples but holds no values; "
            "look for them in the series' supplementary files"
        )
    table = _extract_simple_table(table_grid, options)
    layout = table.layout
    layout.notes.append("Set aside the description of the GEO series and its samples.")
    layout.identifier_column = 0
    # A data set has columns that describe the genes, and some of those are numbers.
    non_sample_indices = {
        column_index
        for column_index, name in enumerate(layout.column_names)
        if not re.fullmatch(r"GSM\d+", name)
    }
    if begin_marker == "!dataset_table_begin" and len(non_sample_indices) < len(
        layout.column_names
    ):
        layout.annotation_columns = non_sample_indices
    return table


def _remove_eisen_annotation(table: TextTable) -> None:
    """Drop the weight and order rows of a PCL or CDT file, and mark such columns, in place."""
    layout = table.layout
    upper_names = [name.upper() for name in layout.column_names]
    eisen_columns = [
        column_index for column_index, name in enumerate(upper_names) if name in _EISEN_COLUMNS
    ]
    head_rows = [
        [clean_cell(cell).upper() for cell in row[:5]]
        for row in table.cells[: len(EISEN_ROW_LABELS)]
    ]
    label_column = next((row.index("EWEIGHT") for row in head_rows if "EWEIGHT" in row), 0)
    labels = [row[label_column] for row in head_rows]
    if "EWEIGHT" not in labels and not eisen_columns:
        return  # elsewhere, AID is a gene
    if eisen_rows := [row for row, label in enumerate(labels) if label in EISEN_ROW_LABELS]:
        if len(eisen_rows) == len(table.cells):
            raise DataError("the PCL file has a header but no rows of data")
        if "EWEIGHT" in labels:
            weights = map(parse_number, table.cells[labels.index("EWEIGHT")])
            layout.column_weights = np.array(
                [1.0 if weight is None else weight for weight in weights]
            )
        layout.notes.append(
            f"Set aside {format_count(len(eisen_rows), 'row')} of annotation: "
            f"{format_quoted_list(labels[row] for row in eisen_rows)}."
        )
        table.filter_rows(np.delete(np.arange(len(table.cells)), eisen_rows))
    name_indices = [
        index for index, name in enumerate(upper_names) if index in (1, 2) and name == "NAME"
    ]
    layout.annotation_columns.update(eisen_columns, name_indices)
    # A CDT file puts its tree's node names, GID, before the identifiers.
    if upper_names[0] == "GID" and upper_names[2:3] == ["NAME"]:
        layout.annotation_columns.add(0)
        label_column = 1
    if label_column not in eisen_columns:
        layout.identifier_column = label_column
