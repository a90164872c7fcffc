"""Convert parsed columns to the DataFrame of numbers that is clustered."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import DataError, format_count, suggest_close_match
from mixspec.io.readers import identifiers, quality_checks
from mixspec.io.readers.number_parsing import (
    NumberParser,
    ParsedColumn,
    ParsedTable,
    is_integer_valued,
    is_number,
)
from mixspec.io.readers.options import ReadOptions
from mixspec.io.readers.text_table import (
    FileLayout,
    fill_column_names,
    format_option,
    format_quoted_list,
    make_names_unique,
)


def build_wide_frame(parsed: ParsedTable, options: ReadOptions) -> pd.DataFrame:
    """Return the measurements in `parsed`, with notes in `attrs` on everything else."""
    layout = parsed.layout
    columns = parsed.columns
    notes = layout.notes
    names, renaming_notes = fill_column_names(layout.column_names)
    selected_indices = None
    if options.columns is not None and not options.transpose:
        selected_indices = _select_columns(options.columns, names, layout)
    identifier_index, numeric_identifiers = _find_identifier_columns(
        parsed, names, options, selected_indices or []
    )
    row_labels = _build_row_labels(parsed, identifier_index)

    value_indices = _find_value_columns(
        parsed, names, identifier_index, numeric_identifiers, selected_indices
    )
    is_automatic = options.index is None and selected_indices is None
    if is_automatic and identifier_index is None and value_indices[0] == 0:
        notes += identifiers.report_possible_identifier(names[0], columns[0])
    if layout.header_levels:
        column_labels = _build_column_multiindex(layout, value_indices)
    else:
        column_labels = pd.Index([names[index] for index in value_indices])
        notes += renaming_notes

    row_indices = None  # the file's rows to keep as columns, under `transpose`
    if options.transpose:
        row_labels, row_indices = _select_transposed_rows(
            parsed, row_labels, identifier_index, value_indices, options.columns
        )
    elif identifier_index is not None:
        notes += _report_repeated_identifiers(columns[identifier_index], row_labels)
    _reject_text_cells(
        parsed, names, None if identifier_index is None else row_labels, row_indices, value_indices
    )

    values = parsed.stack_columns(value_indices)
    if row_indices is None:
        frame = pd.DataFrame(values.T, index=row_labels, columns=column_labels, copy=False)
        if selected_indices is None:
            notes += quality_checks.report_long_format(_iterate_columns(names, columns), notes)
            if roles := quality_checks.find_long_layout(_iterate_columns(names, columns)):
                frame.attrs[quality_checks.LONG_LAYOUT] = {"roles": roles, "shape": frame.shape}
    else:
        # A name on the columns would be interpreted as a condition.
        transposed_labels = row_labels[row_indices].rename(None)
        frame = pd.DataFrame(
            values[:, row_indices], index=column_labels, columns=transposed_labels, copy=False
        )

    for key, weights in _get_pcl_weights(parsed, row_indices, value_indices).items():
        frame.attrs[key] = weights.tolist()
        notes.append(f"The {key} values are not all 1; they are not used as weights.")
    if not layout.header_levels:
        if options.columns is not None:
            frame.attrs[quality_checks.MEASURED_COLUMNS] = list(frame.columns)
        elif options.index is not None and identifier_index is None and not options.transpose:
            frame.attrs[quality_checks.MEASURED_COLUMNS] = list(frame.columns[:1])
    frame.attrs["notes"] = notes + quality_checks.report_zero_rows(frame.to_numpy(), frame.index)
    return frame


def _build_row_labels(parsed: ParsedTable, identifier_index: int | None) -> pd.Index:
    """Return the labels of the file's rows, and add a note on their source to the layout."""
    notes = parsed.layout.notes
    if identifier_index is None:
        notes.append("No column holds identifiers, so the file's rows are named by position.")
        return pd.RangeIndex(len(parsed.columns[0].values))
    name = parsed.layout.column_names[identifier_index]
    labels, label_notes = identifiers.build_row_index(parsed.columns[identifier_index], name)
    source = f"the column {format_quoted_list([name])}" if name else "the column with no name"
    notes += [f"Identifiers are taken from {source}.", *label_notes]
    return labels


def _select_transposed_rows(
    parsed: ParsedTable,
    row_labels: pd.Index,
    identifier_index: int | None,
    value_indices: list[int],
    requested_names: list[str] | None,
) -> tuple[pd.Index, list[int]]:
    """Return `row_labels` as unique column names, and the indices of the rows to keep."""
    if identifier_index is None:
        names = [f"V{row_index + 1}" for row_index in row_labels]
    else:
        names = [str(label) for label in row_labels]
    names, renaming_notes = make_names_unique(names)
    parsed.layout.notes += renaming_notes
    if requested_names is None:
        value_columns = [parsed.columns[index] for index in value_indices]
        row_indices = _exclude_text_rows(names, value_columns, parsed.layout.notes)
    else:
        row_indices = find_column_indices(requested_names, names)
    return pd.Index(names, name=row_labels.name), row_indices


def _report_repeated_identifiers(column: ParsedColumn, row_labels: pd.Index) -> list[str]:
    # `n_distinct` is cached, and saves hashing the labels again.
    if column.n_distinct >= len(row_labels) or row_labels.is_unique:
        return []
    repeated_list = format_quoted_list(row_labels[row_labels.duplicated()].unique())
    return [f"Some identifiers repeat ({repeated_list}); each of their rows is kept."]


def _iterate_columns(names: list[str], columns: list[ParsedColumn]) -> Iterator[tuple[str, Any]]:
    for name, column in zip(names, columns, strict=True):
        yield name, column.labels if column.is_text else column.values


def _find_identifier_columns(
    parsed: ParsedTable, names: list[str], options: ReadOptions, selected_indices: list[int]
) -> tuple[int | None, list[int]]:
    """Return the index of the identifier column, and those of all numeric identifier columns."""
    identifier_index = parsed.layout.identifier_column
    if options.index is not None:
        identifier_index = identifiers.resolve_index_option(options.index, names)
        if identifier_index is None:
            return None, []
    candidates = identifiers.find_numeric_identifier_columns(parsed, options.transpose)
    numeric_identifiers = [index for index in candidates if index not in selected_indices]
    if identifier_index is None:
        identifier_index = identifiers.choose_identifier_column(
            parsed, numeric_identifiers, options.transpose
        )
    return identifier_index, numeric_identifiers


def _find_value_columns(
    parsed: ParsedTable,
    names: list[str],
    identifier_index: int | None,
    numeric_identifiers: list[int],
    selected_indices: list[int] | None,
) -> list[int]:
    """Return the indices of the columns of measurements, and add notes on the others."""
    layout = parsed.layout
    columns = parsed.columns
    excluded_by_reason = {
        "annotation": layout.annotation_columns,
        "row numbers or further identifiers": set(numeric_identifiers),
        "text": {index for index, column in enumerate(columns) if column.is_text}
        - layout.annotation_columns,
    }
    excluded_indices = {identifier_index}.union(*excluded_by_reason.values())
    if selected_indices is not None:
        if invalid_names := [
            names[index] for index in selected_indices if index in excluded_indices
        ]:
            raise DataError(
                "text, identifiers and annotation cannot be clustered; leave "
                f"{format_quoted_list(invalid_names)} out of columns (--columns)"
            )
        return selected_indices
    value_indices = [index for index in range(len(names)) if index not in excluded_indices]
    coded_indices = [index for index in value_indices if columns[index].is_coded]
    categorical_indices = {
        index
        for index in coded_indices
        if quality_checks.is_likely_categorical(columns[index].values)
    }
    if len(categorical_indices) < len(value_indices):
        excluded_by_reason["codes for categories, which columns= (--columns) can ask for"] = (
            categorical_indices
        )
        value_indices = [index for index in value_indices if index not in categorical_indices]
        coded_indices = [index for index in coded_indices if index not in categorical_indices]
    for reason, indices in excluded_by_reason.items():
        if excluded_names := [
            names[index] for index in sorted(indices) if index != identifier_index
        ]:
            layout.notes.append(
                f"Set aside {format_count(len(excluded_names), 'column')} of {reason}: "
                f"{format_quoted_list(excluded_names)}."
            )
    if coded_indices:
        layout.notes.append(
            f"The file marks {format_quoted_list(names[index] for index in coded_indices)} as "
            "text or categories, yet the digits are read as measurements; to leave them out, "
            "pass columns= (--columns)."
        )
    if not value_indices:
        raise DataError(
            f"no column holds measurements (found {format_quoted_list(names)}); if the table was "
            f"split wrongly, name the separator, as in {format_option('sep', ';')}, or the "
            f"header's line, as in {format_option('header', 2)}. To cluster on text, write "
            "`family ~ categorical`"
        )
    return value_indices


def _build_column_multiindex(layout: FileLayout, value_indices: list[int]) -> pd.MultiIndex:
    """Return the column labels of several header rows; a level of numbers is numeric."""
    arrays: list[object] = []
    for _, cells in layout.header_levels:
        cells = [cells[index] for index in value_indices]
        values = NumberParser(".").parse_column(cells).values
        if np.isfinite(values).all() and len(set(values)) == len(set(cells)):
            is_integer = is_integer_valued(values) and np.abs(values).max() < 2**53
            arrays.append(values.astype(np.int64) if is_integer else values)
        else:
            arrays.append(cells)
    labels = [label for label, _ in layout.header_levels]
    names = [label if label and labels.count(label) == 1 else None for label in labels]
    return pd.MultiIndex.from_arrays(arrays, names=names)


def _get_pcl_weights(
    parsed: ParsedTable, row_indices: list[int] | None, value_indices: list[int]
) -> dict[str, np.ndarray]:
    """Return a PCL file's weights, unless they are all 1."""
    layout = parsed.layout
    weights_by_key = {}
    for column_index in layout.annotation_columns:
        if layout.column_names[column_index].upper() == "GWEIGHT":
            values = parsed.columns[column_index].values
            weights_by_key["GWEIGHT"] = np.where(np.isnan(values), 1.0, values)[
                row_indices or slice(None)
            ]
    if layout.column_weights is not None:
        weights_by_key["EWEIGHT"] = layout.column_weights[value_indices]
    return {key: weights for key, weights in weights_by_key.items() if np.any(weights != 1)}


def _select_columns(requested_names: list[str], names: list[str], layout: FileLayout) -> list[int]:
    """Return the indices of `requested_names`; a name in a multirow header selects its group."""
    if not layout.header_levels:
        return find_column_indices(requested_names, names)
    top_level = layout.header_levels[0][1]
    group_names = [name for name in dict.fromkeys(top_level) if name]
    return [
        column_index
        for group_index in find_column_indices(requested_names, group_names)
        for column_index, name in enumerate(top_level)
        if name == group_names[group_index]
    ]


def find_column_indices(requested_names: list[str], names: list[str]) -> list[int]:
    """Return the indices in `names` of the names in the option `columns`."""
    indices_by_name = {name: index for index, name in enumerate(names)}
    if len(requested_names) == 1 and requested_names[0] not in indices_by_name:
        requested_names = [name.strip() for name in requested_names[0].split(",")]
    if not requested_names:
        raise DataError("columns (--columns) names no column; name some, or leave it out")
    if unknown_names := [name for name in requested_names if name not in indices_by_name]:
        raise DataError(
            f"columns (--columns) asks for {format_quoted_list(unknown_names)}, which the table "
            f"does not have; {suggest_close_match(unknown_names[0], names)}its columns are "
            f"{format_quoted_list(names)}"
        )
    if repeated_names := [name for name, count in Counter(requested_names).items() if count > 1]:
        raise DataError(
            f"columns (--columns) names {format_quoted_list(repeated_names)} more than once"
        )
    return [indices_by_name[name] for name in requested_names]


def _exclude_text_rows(
    labels: list[str], columns: list[ParsedColumn], notes: list[str]
) -> list[int]:
    """Return the indices of the rows that are not all text, and add a note on the others."""
    text_rows = set.intersection(*(set(column.non_numeric_cells) for column in columns))
    if len(columns) < 2 or len(text_rows) == len(labels):
        text_rows = set()
    if text_rows:
        label_list = format_quoted_list(labels[row_index] for row_index in sorted(text_rows))
        notes.append(f"Set aside {format_count(len(text_rows), 'row')} of text: {label_list}.")
    return [row_index for row_index in range(len(labels)) if row_index not in text_rows]


def _reject_text_cells(
    parsed: ParsedTable,
    names: list[str],
    row_labels: pd.Index | None,
    row_indices: Sequence[int] | None,
    value_indices: list[int],
) -> None:
    """Raise DataError for the first cell of text among the measurements.

    `row_indices` limits the check to those rows; None means all.
    """
    columns = parsed.columns
    used_rows = set(row_indices or ())
    invalid_cells = [
        (row_index, column_index)
        for column_index in value_indices
        for row_index in columns[column_index].non_numeric_cells
        if row_indices is None or row_index in used_rows
    ]
    if not invalid_cells:
        return
    row_index, column_index = min(invalid_cells)
    cell = columns[column_index].non_numeric_cells[row_index]
    if row_labels is None:
        location = f"row {row_index + 1}"
    else:
        location = f"row {format_quoted_list([row_labels[row_index]])}"
    if parsed.line_numbers is not None:
        location += f" (line {parsed.line_numbers[row_index]})"
    count_clause = (
        f", the first of {len(invalid_cells):,} such cells" if len(invalid_cells) > 1 else ""
    )
    if is_number(cell):
        remedy = (
            "its decimal mark differs from the rest; use one mark throughout, and if need be "
            f"name it, as in {format_option('decimal', ',')}"
        )
    else:
        remedy = (
            f"correct it, declare it missing with {format_option('na_values', cell[:50])}, or "
            "pick other columns with columns= (--columns)"
        )
        if column_index == 0:
            remedy += f". If the column holds identifiers, pass {format_option('index', True)}"
        if row_index == 0 and parsed.line_numbers is not None and len(parsed.line_numbers) > 1:
            body_option = format_option("body", int(parsed.line_numbers[1]))
            remedy += f". If the row describes the columns, pass {body_option}"
    raise DataError(
        f"{format_quoted_list([cell])} in {location}, column "
        f"{format_quoted_list([names[column_index]])}, is not a number{count_clause}; {remedy}"
    )
