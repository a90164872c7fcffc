"""Align a sample sheet with the data's columns, or parse one from their names."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mixspec.data.alignment import align_to_index, format_labels
from mixspec.data.sample_names import find_contained, match_sample_names
from mixspec.errors import DataError, format_count, format_list
from mixspec.io.readers.name_patterns import IDENTIFIER_PATTERN

_FIELD_PATTERN = re.compile(r"\{([^{}]*)\}")
_SAMPLE_ID_PATTERN = re.compile(
    r"(samples?|specimen|library|file|bam|fastq|column|array)([ ._-]?(name|label|title|path)s?)?|"
    r"names?|path|title|barcode|geo_accession|V1|unnamed: 0|\.\.\.1",
    re.IGNORECASE,
)


def is_name_template(conditions: Any) -> bool:
    """Return whether `conditions=` is a pattern for the column names, such as `{strain}_{time}`."""
    return isinstance(conditions, str) and bool(_FIELD_PATTERN.search(conditions))


def parse_conditions_from_names(template: str, names: pd.Index) -> pd.DataFrame:
    """Read a condition for each field of a template. Those that are all numbers become numbers."""
    pieces = _FIELD_PATTERN.split(template)
    fields = [field.strip() for field in pieces[1::2]]
    named_fields = [field for field in fields if field]
    if not named_fields or len(set(named_fields)) < len(named_fields) or not all(pieces[2:-1:2]):
        raise DataError(
            "each field of conditions= needs a name of its own, and some text between it and the "
            'next, as in "{strain}_{minute}_r{replicate}"; {} skips a part of the name'
        )
    pattern = re.compile("(.+?)".join(map(re.escape, pieces[::2])))
    matches = {str(name): pattern.fullmatch(str(name).strip()) for name in names}
    if unmatched := [name for name, match in matches.items() if match is None]:
        raise DataError(
            f"conditions={template!r} does not fit the name of column {format_list(unmatched)}; "
            "change the pattern, drop those columns, or give a table"
        )
    column_matches = [matches[str(name)] for name in names]
    field_values = pd.DataFrame([match.groups() for match in column_matches if match], names)
    table = {}
    for field, (_, values) in zip(fields, field_values.items(), strict=True):
        numbers = pd.to_numeric(values, errors="coerce")
        table[field] = (values if numbers.hasnans else numbers).array
    return pd.DataFrame({field: table[field] for field in named_fields}, names)


def align_sample_sheet(
    table: pd.DataFrame, names: pd.Index, match_numeric_columns: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each of the data's columns, with notes.

    Rows go by name if the index or a column holds the names, or names that they contain, as a
    file path does; a column of numbers is a key only if `match_numeric_columns`. A sheet without
    identifiers is matched by position.
    """
    has_range_index = isinstance(table.index, pd.RangeIndex)
    if not has_range_index and table.index.equals(names):
        return table, []
    labels = format_labels(names)
    # 0, 1, ... and `V1`, `V2`, ... are the default names of unnamed columns.
    is_numbered = list(labels) == [str(position) for position in range(len(names))]
    has_names = names.nlevels == 1 and not labels.str.fullmatch(r"V\d+").all() and not is_numbered
    keys = {}
    if not has_range_index and names.nlevels == table.index.nlevels:
        keys["index"] = table.index
    if names.nlevels == 1 and not is_numbered:
        for name, column in table.items():
            if match_numeric_columns or column.dtype.kind == "O":
                keys[f"column {name}"] = column
    indices = None
    if labels.is_unique:
        indices = _match_exactly(keys, labels)
        if indices is None and has_names:
            indices = _match_by_tokens(keys, labels)
    if indices is not None:
        notes = _report_unused_samples(len(table) - len(indices))
        return table.iloc[indices].set_axis(names), notes
    if not has_range_index and (
        table.index.dtype.kind != "i" or labels.isin(format_labels(table.index)).any()
    ):
        return align_to_index(table, names, "conditions", "column"), []
    if len(table) != len(names) and table.shape[1]:
        raise DataError(
            f"conditions needs one row per data column: {len(names)}, not {len(table)}. "
            f"The columns are {format_list(names)}; transpose the data if these are the units"
        )
    if has_names and labels.is_unique:
        _validate_positional_match(table, labels)
    return table.reset_index(drop=True).reindex(range(len(names))).set_axis(names), []


def _report_unused_samples(sample_count: int) -> list[str]:
    if not sample_count:
        return []
    return [
        f"The conditions list {format_count(sample_count, 'sample')} that the data lack, left out."
    ]


def _match_exactly(keys: dict[str, Any], labels: pd.Index) -> np.ndarray | None:
    """Return the sheet's row for each of the column `labels`, if one of `keys` lists each once.

    Raise DataError if a text key lists at least half of the `labels`, but not each exactly once.
    """
    for key in keys.values():
        identifiers = format_labels(key)
        is_used = identifiers.isin(labels)
        if labels.isin(identifiers).all() and identifiers[is_used].is_unique:
            return np.flatnonzero(is_used)[identifiers[is_used].get_indexer(labels)]
    for source, key in keys.items():
        identifiers = format_labels(key)
        is_listed = labels.isin(identifiers)
        if key.dtype.kind == "O" and 2 * is_listed.sum() >= len(labels):
            if is_listed.all():
                duplicates = identifiers[identifiers.duplicated() & identifiers.isin(labels)]
                problem = f"lists {format_list(duplicates)} twice"
            else:
                problem = f"lacks {format_list(labels[~is_listed])}"
            raise DataError(
                f"conditions is aligned by label, as its {source} names the data's columns, but it "
                f"{problem}. Give each column one row there, or drop the column from the data"
            )
    return None


def _match_by_tokens(keys: dict[str, Any], labels: pd.Index) -> np.ndarray | None:
    """Return the sheet's row for each of the column `labels`, if a key's names occur in them."""
    matches = {}
    for source, key in keys.items():
        identifiers = format_labels(key)
        is_named = bool(
            _SAMPLE_ID_PATTERN.fullmatch(str(key.name))
            or IDENTIFIER_PATTERN.fullmatch(str(key.name))
        )
        if identifiers.is_unique and (key.dtype.kind == "O" or is_named):
            matches[source] = match_sample_names(list(labels), list(identifiers))
    complete = {source: rows for source, rows in matches.items() if (rows >= 0).all()}
    if len({tuple(rows) for rows in complete.values()}) > 1:
        raise DataError(
            f"the {format_list(complete)} of conditions match the data's column names in different "
            "orders; write the column names themselves in one of them"
        )
    if complete:
        return next(iter(complete.values()))
    for source, rows in matches.items():
        if keys[source].dtype.kind == "O" and 2 * (rows >= 0).sum() >= max(len(labels), 4):
            raise DataError(
                f"conditions is aligned by label, as its {source} names the data's columns, but it "
                f"lacks {format_list(labels[rows < 0])}. Give each column one row there, or drop "
                "the column from the data"
            )
    return None


def _validate_positional_match(table: pd.DataFrame, labels: pd.Index) -> None:
    """Refuse to match by position a sheet whose identifiers or levels contradict the `labels`."""
    for name, column in table.items():
        is_named = _SAMPLE_ID_PATTERN.fullmatch(str(name)) or IDENTIFIER_PATTERN.fullmatch(
            str(name)
        )
        texts = format_labels(column)
        is_text = column.dtype.kind == "O"
        is_ascending_number = not is_text and column.is_monotonic_increasing
        if is_named and texts.is_unique and len(texts) > 1 and not is_ascending_number:
            raise DataError(
                f"the column {name} of conditions holds identifiers, but they do not match the "
                f"data's column names ({format_list(labels, 3)}). Write those names in it, or drop "
                f"{name} to match the rows by position"
            )
        levels = texts.unique()
        if is_text and min(map(len, levels)) > 1:
            level_indices = find_contained(labels, levels)
            implied = levels[level_indices]
            is_permutation = (level_indices >= 0).all() and sorted(implied) == sorted(texts)
            if is_permutation and not implied.equals(texts):
                raise DataError(
                    f"matched by position, the column {name} of conditions contradicts the name of "
                    f"the data's column {format_list(labels[implied != texts], 3)}. Add a column "
                    "`sample` that holds the data's column names"
                )
