"""Parse the cells of a `TextTable` into columns of numbers, under one decimal mark."""

import re

import numpy as np
import pandas as pd

from mixspec.errors import DataError
from mixspec.io.readers import rows
from mixspec.io.readers.chunked import read_unparsed_section
from mixspec.io.readers.multiple_choice import find_multiple_choice_columns
from mixspec.io.readers.name_patterns import is_identifier_name
from mixspec.io.readers.number_parsing import (
    NumberParser,
    ParsedColumn,
    ParsedTable,
    detect_decimal_mark,
    is_integer_valued,
    is_number,
    refuse_ambiguous_points,
)
from mixspec.io.readers.options import ReadOptions
from mixspec.io.readers.text_table import QuotedCell, TextTable, UnparsedSection, clean_cell

_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000
_MIN_TEXT_FRACTION = 0.9  # of the sampled cells, for a column to skip number parsing


def parse_table_body(
    table: TextTable, options: ReadOptions, separator: str | None = None
) -> ParsedTable:
    """Parse the body of `table`, and drop its summary rows. A workbook has no `separator`."""
    layout = table.layout
    column_indices = _select_value_columns(table, options)
    multiple_choice_indices = find_multiple_choice_columns(
        table.cells, column_indices, layout.column_names, separator, options.decimal
    )
    column_indices = [index for index in column_indices if index not in multiple_choice_indices]
    parsed, decimal = _parse_cells(table, column_indices, options, separator)

    n_rows = len(parsed.columns[0].values)
    if layout.declared_row_count not in (None, n_rows):
        raise DataError(
            f"the file declares {layout.declared_row_count:,} rows but holds {n_rows:,}; if it is "
            "not cut short, correct its second line"
        )
    if decimal == ",":  # numeric column names are later parsed as times
        for names in (layout.column_names, *(cells for _, cells in layout.header_levels)):
            names[:] = [name.replace(",", ".") if is_number(name) else name for name in names]
    for index in _find_quoted_digit_columns(table.cells[:_SAMPLE_ROWS]):
        # R quotes its row numbers, whose column has no name.
        parsed.columns[index].is_coded = bool(layout.column_names[index])
    rows.drop_summary_rows(parsed, table.cells, decimal)
    for index in multiple_choice_indices:
        labels = parsed.columns[index].labels
        text_cells = {row_index: label for row_index, label in enumerate(labels) if label}
        parsed.columns[index] = ParsedColumn(np.full(len(labels), np.nan), text_cells, labels)
    return parsed


def _parse_cells(
    table: TextTable, column_indices: list[int], options: ReadOptions, separator: str | None
) -> tuple[ParsedTable, str]:
    """Return the parsed table and its decimal mark, which is inferred from `column_indices`."""
    names = table.layout.column_names
    decimal = options.decimal or detect_decimal_mark(table.cells, column_indices, names)
    if options.decimal is None and decimal == "." and separator is not None:
        measurement_indices = [
            index for index in column_indices if not is_identifier_name(names[index])
        ]
        refuse_ambiguous_points(table.cells, measurement_indices, names, separator)
    parser = NumberParser(decimal, options.na_values)
    section = table.unparsed_section
    if section is None:
        columns = parser.parse_columns(table.cells)
        return ParsedTable(table.layout, columns, table.line_numbers), decimal

    parsed = _parse_large_table(table, section, parser, options)
    if options.decimal:
        return parsed, decimal
    section_decimal = _detect_section_decimal_mark(parsed, column_indices, table)
    if section_decimal != "," or decimal == ",":
        return parsed, decimal
    if any("." in cell for cell in table.cells[:, column_indices].flat):
        return parsed, decimal
    # The head and the tail hold only integers, and the rows between them have decimal commas.
    return _parse_large_table(table, section, NumberParser(",", options.na_values), options), ","


def _select_value_columns(table: TextTable, options: ReadOptions) -> list[int]:
    """Return the indices of `options.columns`, or else of all but the label columns."""
    layout = table.layout
    if options.columns and not options.transpose:
        requested_names = set(options.columns)
        indices = [
            index for index, name in enumerate(layout.column_names) if name in requested_names
        ]
        if indices:
            return indices
    label_indices = {layout.identifier_column, *layout.annotation_columns}
    return [index for index in range(len(layout.column_names)) if index not in label_indices]


def _find_quoted_digit_columns(cells: np.ndarray) -> list[int]:
    """Return the columns whose numbers are all quoted digits, if other numbers are unquoted."""
    quoted_indices = []
    for column_index, column in enumerate(cells.T):
        first_digits = next((cell for cell in column if cell.isdecimal()), None)
        if not isinstance(first_digits, QuotedCell):
            continue
        numeric_cells = filter(is_number, column)
        if all(isinstance(cell, QuotedCell) and cell.isdecimal() for cell in numeric_cells):
            quoted_indices.append(column_index)
    if quoted_indices and any(
        is_number(cell) and not isinstance(cell, QuotedCell) for cell in cells.flat
    ):
        return quoted_indices
    return []


def _parse_large_table(
    table: TextTable, section: UnparsedSection, parser: NumberParser, options: ReadOptions
) -> ParsedTable:
    """Parse the head and tail in `table.cells`, and insert the rows of `section` between them."""
    sample_columns = parser.parse_columns(table.cells)
    text_indices, code_indices = _classify_columns(table, sample_columns, options)
    parsed_section = read_unparsed_section(table, section, parser, text_indices, code_indices)
    n_head_rows = int(np.searchsorted(table.line_numbers, section.first_line_number))
    n_tail_rows = len(table.cells) - n_head_rows

    columns = []
    for column_index, sample in enumerate(sample_columns):
        values = parsed_section.values[column_index]
        values[:n_head_rows] = sample.values[:n_head_rows]
        values[len(values) - n_tail_rows :] = sample.values[n_head_rows:]
        if column_index not in parsed_section.text_columns:
            columns.append(ParsedColumn(parser.mask_missing_codes(values), {}))
            continue
        label_chunks = [*parsed_section.text_columns[column_index], sample.labels[n_head_rows:]]
        labels = sample.labels[:n_head_rows].append(label_chunks)
        n_non_numeric = np.isnan(sample.values).sum()
        if sample.is_text and n_non_numeric >= _MIN_TEXT_FRACTION * len(sample.values):
            # Text needs no parsing. To save memory, only the cells of the head are listed.
            text_cells = {
                row_index: cell
                for row_index, cell in sample.non_numeric_cells.items()
                if row_index < n_head_rows
            }
            nan_values = np.broadcast_to(np.nan, len(labels))
            columns.append(ParsedColumn(nan_values, text_cells or {0: labels[0]}, labels))
        else:
            columns.append(parser.parse_labels(labels))
            values[:] = columns[-1].values
    line_numbers = np.concatenate(
        [
            table.line_numbers[:n_head_rows],
            parsed_section.line_numbers,
            table.line_numbers[n_head_rows:],
        ],
        dtype=np.int32,
    )
    return ParsedTable(table.layout, columns, line_numbers, parsed_section.values)


def _classify_columns(
    table: TextTable, sample_columns: list[ParsedColumn], options: ReadOptions
) -> tuple[set[int], set[int]]:
    """Return the columns to read as text, and those of integers whose leading zeros matter."""
    text_indices = set()
    code_indices = set()
    for index, (name, column) in enumerate(
        zip(table.layout.column_names, sample_columns, strict=True)
    ):
        is_integer = not column.non_numeric_cells and is_integer_valued(column.values)
        is_label = (
            index == table.layout.identifier_column
            or name == options.index
            or not name
            or is_identifier_name(name)
        )
        if column.non_numeric_cells or (is_label and not is_integer):
            text_indices.add(index)
        if is_integer and (options.long or index == 0 or is_label):
            code_indices.add(index)
            # A float would drop a leading zero, or round 16 digits.
            if any(re.match(r"0\d|\d{16}", clean_cell(cell)) for cell in table.cells[:, index]):
                text_indices.add(index)
    return text_indices, code_indices


def _detect_section_decimal_mark(
    parsed: ParsedTable, column_indices: list[int], table: TextTable
) -> str | None:
    """Return the decimal mark of the columns of a large file that were not plain numbers.

    Return None if none of their cells has a mark, or if the commas separate multiple choices.
    """
    raw_texts = {
        column_index: parsed.columns[column_index].raw_text
        for column_index in column_indices
        if not parsed.columns[column_index].is_text
    }
    marked_cells_by_column = {
        column_index: text[text.str.contains("[.,]")].array.unique().tolist()
        for column_index, text in raw_texts.items()
        if isinstance(text, pd.Index)
    }
    if not any(marked_cells_by_column.values()):
        return None
    n_rows = max(1, _SAMPLE_CELLS // len(marked_cells_by_column))
    cells = np.full((n_rows, len(marked_cells_by_column)), "", dtype=object)
    for sample_index, marked_cells in enumerate(marked_cells_by_column.values()):
        # Sort the cells with commas first, so that the two ends show both marks.
        marked_cells.sort(key=lambda cell: "," not in cell)
        if len(marked_cells) > n_rows:
            marked_cells = marked_cells[: n_rows // 2] + marked_cells[-n_rows // 2 :]
        cells[: len(marked_cells), sample_index] = marked_cells
    names = [parsed.layout.column_names[column_index] for column_index in marked_cells_by_column]
    sample_cells = np.vstack([table.cells[:, list(marked_cells_by_column)], cells])
    separator = None if table.unparsed_section is None else table.unparsed_section.sep
    has_commas_in_ends = any("," in cell for cell in table.cells[:, column_indices].flat)
    if not has_commas_in_ends and find_multiple_choice_columns(
        sample_cells, range(len(names)), names, separator, None
    ):
        return None
    return detect_decimal_mark(sample_cells, list(range(len(names))), names)
