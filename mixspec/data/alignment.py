"""Align arguments with the data: pandas objects by label, everything else by position."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import DataError, format_list
from mixspec.io.readers.name_patterns import is_identifier_name


def align_to_index(values: Any, index: pd.Index, argument_name: str, unit: str = "row") -> Any:
    """Return `values` as a Series or DataFrame in the order of `index`."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        if not pd.api.types.is_list_like(values) or isinstance(values, dict | set):
            raise DataError(
                f"{argument_name} needs one value per {unit}, as a list, an array or a Series such "
                f"as data['name']; not a {type(values).__name__}"
            )
        try:
            values = pd.Series(values[:, 0] if np.shape(values)[1:] == (1,) else values)
        except ValueError, TypeError:
            raise DataError(f"{argument_name} needs one value per {unit}, not a table") from None
        if len(values) != len(index):
            raise DataError(
                f"{argument_name} needs one value per {unit}: {len(index)}, not {len(values)}"
            )
        return values.set_axis(index)
    if values.index.equals(index):
        return values
    expected_labels = index
    actual_labels = values.index
    if not expected_labels.isin(actual_labels).any():  # a file round trip turns 5 into "5"
        expected_labels = pd.Index([str(label) for label in expected_labels])
        actual_labels = pd.Index([str(label) for label in actual_labels])
    missing_labels = expected_labels[~expected_labels.isin(actual_labels)]
    extra_labels = actual_labels[~actual_labels.isin(expected_labels)]
    if len(missing_labels) or len(extra_labels):
        problems = []
        if len(missing_labels):
            problems.append(f"it lacks {format_list(missing_labels)}")
        if len(extra_labels):
            problems.append(f"the data have no {format_list(extra_labels)}")
        raise DataError(
            f"{argument_name} is aligned by label with the data's {unit}s, but "
            f"{' and '.join(problems)}. Give it the same labels, or pass plain lists or arrays to "
            "align by position"
        )
    if actual_labels.has_duplicates or expected_labels.has_duplicates:
        raise DataError(
            f"{argument_name} cannot be aligned, as labels repeat; give it in the data's order"
        )
    return values.iloc[actual_labels.get_indexer(expected_labels)].set_axis(index)


def format_labels(values: Iterable[Any]) -> pd.Index:
    """Return labels as text, so that 5, 5.0 and "5" are equal, as after a file round trip."""
    texts = [
        str(label).removesuffix(".0") if isinstance(label, float) else str(label).strip()
        for label in values
    ]
    return pd.Index(texts, dtype=object)


def align_by_key(
    table: pd.DataFrame, index: pd.Index, argument_name: str, keys: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, Any] | None:
    """Return `table` on `index`, joined by its identifier column, and that column's name.

    The identifiers of the data are `index`, or a column of `keys` with the same name as the
    table's. The result is None if the table has no such column.
    """
    if table.columns.has_duplicates or table.columns.nlevels > 1:
        return None
    if keys is not None:
        for name in table.columns:
            if (keys.columns == name).sum() == 1 and is_identifier_name(str(name)):
                labels = format_labels(keys[name])
                if format_labels(table[name]).is_unique and labels.is_unique:
                    return _join_on_key(table, name, labels, argument_name).set_axis(index), name
    if index.nlevels > 1 or (isinstance(index, pd.RangeIndex) and index.name is None):
        return None
    key_name = _find_key_column(table, index)
    if key_name is None:
        return None
    joined = _join_on_key(table, key_name, format_labels(index), argument_name)
    return joined.set_axis(index), key_name


def _find_key_column(table: pd.DataFrame, index: pd.Index) -> Hashable | None:
    """Return the name of the column of `table` that best matches the labels of `index`."""
    labels = format_labels(index)
    shares_index = bool(table.index.isin(index).all())
    has_row_labels = shares_index and not isinstance(table.index, pd.RangeIndex)
    min_overlap = 1.0 if shares_index else 0.5
    match_scores = {}
    for position, (name, column) in enumerate(table.items()):
        is_named = index.name is not None and str(name).lower() == str(index.name).lower()
        is_plain_key = is_identifier_name(str(name)) or column.dtype.kind == "O"
        is_leading_integer = position == 0 and column.dtype.kind in "iu"
        if shares_index and index.name is None and name != "V1":  # a file's unnamed column
            is_leading_integer = False
        if is_named or (not has_row_labels and (is_plain_key or is_leading_integer)):
            texts = format_labels(column)
            overlap = labels.isin(texts).mean()
            if texts.equals(labels) or is_named or (texts.is_unique and overlap >= min_overlap):
                match_scores[name] = (is_named, overlap, is_plain_key)
    return max(match_scores, key=match_scores.__getitem__, default=None)


def is_indexed_by_key(
    values: pd.Series | pd.DataFrame, index: pd.Index, keys: pd.DataFrame
) -> bool:
    """Return whether the index of `values` is named after an identifier column of the data."""
    name = values.index.name
    if not isinstance(name, str) or name == index.name or name not in keys.columns:
        return False
    return is_identifier_name(name) and name not in pd.DataFrame(values).columns


def _join_on_key(
    table: pd.DataFrame, name: Any, labels: pd.Index, argument_name: str
) -> pd.DataFrame:
    """Return `table` with its rows in the order in which column `name` matches `labels`."""
    return align_to_index(table.set_axis(format_labels(table[name])), labels, argument_name)


def align_row_values(
    values: Any,
    index: pd.Index,
    argument_name: str,
    unit: str = "row",
    *,
    keys: pd.DataFrame | None = None,
) -> pd.Series:
    """Return a Series on `index`. A DataFrame may have an identifier column: see `align_by_key`."""
    is_labelled = isinstance(values, pd.Series | pd.DataFrame)
    if is_labelled and keys is not None and is_indexed_by_key(values, index, keys):
        values = values.reset_index()
    if isinstance(values, pd.DataFrame):
        joined = align_by_key(values, index, argument_name, keys) if values.shape[1] == 2 else None
        if joined is not None:
            table, key_name = joined
            values = table.drop(columns=key_name)
        if values.shape[1] != 1:
            raise DataError(
                f"{argument_name} must be one column, not {values.shape[1]}; pick one, or pass "
                "labels"
            )
        values = values.iloc[:, 0]
    return align_to_index(values, index, argument_name, unit)


def validate_weights(values: Any, index: pd.Index) -> np.ndarray:
    """Return `values` as finite, non-negative weights in the order of `index`."""
    series = align_row_values(values, index, "weights")
    weights = np.array(pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan))
    invalid_rows = index[~((weights >= 0) & (weights <= 1e15))]
    if len(invalid_rows):
        raise DataError(
            f"weights must be finite numbers from 0 to 1e15; see rows {format_list(invalid_rows)}"
        )
    if not weights.any():
        raise DataError("every weight is 0; give some rows a positive weight")
    return weights


def encode_component_labels(
    labels_by_argument: dict[str, pd.Series], max_n_components: int, has_noise: bool
) -> tuple[dict[str, np.ndarray], dict[int, Any]]:
    """Convert each argument's labels to component numbers, with -1 for a missing label.

    Labels that are all in 1…`max_n_components` (or 0, if `has_noise`) are component numbers.
    Otherwise the sorted distinct labels become 1, 2, …, and the second result maps each number
    to its label.
    """
    distinct_labels = list(
        dict.fromkeys(
            label for labels in labels_by_argument.values() for label in labels.dropna().unique()
        )
    )
    min_number = 0 if has_noise else 1
    is_numbered = all(
        isinstance(label, int | float | np.integer | np.floating)
        and not isinstance(label, bool)
        and label % 1 == 0
        and min_number <= label <= max_n_components
        for label in distinct_labels
    )
    try:
        distinct_labels.sort()
    except TypeError:
        distinct_labels.sort(key=str)
    numbers = distinct_labels if is_numbered else range(1, len(distinct_labels) + 1)
    component_numbers = np.array([*numbers, -1], dtype=int)  # index -1 is a missing label
    label_index = pd.Index(distinct_labels, dtype=object, tupleize_cols=False)
    codes = {}
    for argument_name, labels in labels_by_argument.items():
        row_codes, unique_labels = pd.factorize(labels)
        unique_index = pd.Index(list(unique_labels), dtype=object, tupleize_cols=False)
        label_indices = np.append(label_index.get_indexer(unique_index), -1)
        codes[argument_name] = component_numbers[label_indices[row_codes]]
    if is_numbered:
        return codes, {}
    python_labels = [
        label.item() if isinstance(label, np.generic) else label for label in distinct_labels
    ]
    return codes, dict(enumerate(python_labels, 1))
