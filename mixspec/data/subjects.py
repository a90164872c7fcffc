"""Normalize subject identifiers, and fill in variables that are constant within subjects."""

import numbers
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from mixspec.data.variables import get_typed_column, get_unique_column, is_constant_within_groups
from mixspec.errors import DataError, format_count, format_list
from mixspec.io.readers.text_table import format_quoted_list

_NUMBER_PATTERN = re.compile(r"-?(0|[1-9]\d*)(\.\d*[1-9])?")  # no leading or trailing zeros


def factorize_labels(series: pd.Series, row_labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Return codes and distinct values in order of appearance; none may be missing or blank."""
    try:
        codes, labels = pd.factorize(series)
    except TypeError:
        raise DataError(f"`{series.name}` must hold single numbers or names") from None
    blank_codes = [
        code for code, label in enumerate(labels) if isinstance(label, str) and not label.strip()
    ]
    is_missing = np.isin(codes, [-1, *blank_codes])
    if is_missing.any():
        raise DataError(
            f"`{series.name}` is missing in {format_count(is_missing.sum(), 'row')} (index "
            f"{format_quoted_list(row_labels[is_missing])}), so the measurement has no place; fill "
            "it in or drop the row"
        )
    return codes, pd.Index(labels, name=series.name, tupleize_cols=False)


def _format_label(label: Any) -> str:
    """Return `label` as text, so that 7, 7.0, "7" and "7 " are equal."""
    text = str(label).strip()
    return text[:-2] if text.endswith(".0") and _NUMBER_PATTERN.fullmatch(text[:-2]) else text


def _normalize_label(label: Any) -> str:
    """Return `label` without case, spaces or leading zeros, so "p 7" equals "P07"."""
    return re.sub(r"(?<![\d.])0+(?=\d)", "", "".join(_format_label(label).casefold().split()))


def _find_equivalent_labels(
    labels: Iterable[Any], normalize: Callable[[Any], str]
) -> dict[int, int]:
    """Map the index of each label to that of the first earlier one equal under `normalize`."""
    first_indices: dict[str, int] = {}
    equivalents = {}
    for index, label in enumerate(labels):
        first_index = first_indices.setdefault(normalize(label), index)
        if first_index != index:
            equivalents[index] = first_index
    return equivalents


def match_identifiers(labels: pd.Index, reference: pd.Index) -> np.ndarray:
    """Return each label's index in `reference`, or -1. The labels 7, 7.0 and "7" are equal."""
    indices = {_format_label(label): index for index, label in enumerate(reference)}
    return np.array([indices.get(_format_label(label), -1) for label in labels], dtype=int)


def normalize_identifiers(ids: pd.Series, row_labels: pd.Index) -> tuple[pd.Series, list[str]]:
    """Give each subject the first spelling of its id; note ids that are only similar."""
    if ids.dtype.kind != "O":
        return ids, []
    codes, labels = factorize_labels(ids, row_labels)
    names = labels.tolist()
    notes = []

    def format_pairs(equivalents: dict[int, int]) -> str:
        return format_list(
            (
                f"{names[first_index]!r} and {names[index]!r}"
                for index, first_index in equivalents.items()
            ),
            3,
        )

    if equal_labels := _find_equivalent_labels(names, _format_label):
        first_indices = np.array([equal_labels.get(index, index) for index in range(len(names))])
        ids = pd.Series(labels.take(first_indices[codes]), ids.index).infer_objects()
        notes.append(
            f"Taken as one subject, though {ids.name} is spelled in two ways: "
            f"{format_pairs(equal_labels)}."
        )
    if similar_labels := {
        index: first_index
        for index, first_index in _find_equivalent_labels(names, _normalize_label).items()
        if index not in equal_labels
    }:
        notes.append(
            f"Taken as different subjects, though alike in {ids.name}: "
            f"{format_pairs(similar_labels)}. If they are the same, correct one."
        )
    return ids, notes


def fill_subject_constants(
    table: pd.DataFrame, names: Iterable[str], subject_indices: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """Fill in each variable in `names` for the subjects that have one distinct value of it."""
    notes = []
    for name in names:
        codes = pd.Series(pd.factorize(get_typed_column(table, name))[0]).replace(-1, np.nan)
        rows = pd.Series(np.arange(len(table)))
        groups = codes.groupby(subject_indices)
        is_fillable = codes.isna() & (groups.transform("nunique") == 1)
        if is_fillable.any():
            first_valid_rows = rows.where(codes.notna()).groupby(subject_indices).transform("first")
            source_rows = rows.mask(is_fillable, first_valid_rows).to_numpy(int)
            table = table.assign(**{name: table[name].array.take(source_rows)})
            notes.append(
                f"Filled in from the same subject's other rows: {name}, which is constant within "
                f"subjects, in {format_count(int(is_fillable.sum()), 'row')}."
            )
    return table, notes


def is_time_invariant(table: pd.DataFrame, name: str, subject_indices: np.ndarray) -> bool:
    """Return whether the non-missing values of `name` are constant within each subject."""
    values = get_typed_column(table, name)
    is_present = values.notna().to_numpy()
    has_repeated_rows = len(table) > subject_indices.max(initial=0) + 1
    return has_repeated_rows and is_constant_within_groups(
        values[is_present], subject_indices[is_present]
    )


def coerce_mixed_numeric_columns(
    table: pd.DataFrame, names: Iterable[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Convert the variables that are numbers in some rows and their text in others."""
    notes = []
    for name in names:
        values = get_unique_column(table, name)
        if values.dtype != object or not pd.api.types.infer_dtype(values).startswith("mixed"):
            continue
        cells = [cell for cell in values.dropna() if _format_label(cell)]
        text_cells = [cell for cell in cells if not isinstance(cell, numbers.Real)]
        if 0 < len(text_cells) < len(cells) and all(
            _NUMBER_PATTERN.fullmatch(_format_label(cell)) for cell in text_cells
        ):
            table = table.assign(**{name: pd.to_numeric(values, errors="coerce").array})
            notes.append(
                f"{name} holds numbers, and in some rows their text, such as {text_cells[0]!r}. "
                "All are read as numbers; for a factor, make the column a Categorical."
            )
    return table, notes
