"""Align `covariates` with wide data, and find data columns that serve as other arguments."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mixspec.data.alignment import align_by_key, align_row_values, align_to_index, is_indexed_by_key
from mixspec.data.frames import ALL_MEASUREMENTS_ATTR, as_frame, as_long_frame
from mixspec.errors import DataError, format_list, suggest_close_match
from mixspec.io.readers.name_patterns import AMBIGUOUS_IDENTIFIER_PATTERN, is_identifier_name


def align_covariates(
    covariates: Any, index: pd.Index, keys: pd.DataFrame | None = None, *, by_position: bool = False
) -> pd.DataFrame:
    """Return `covariates` as a table with one row for each label of `index`.

    A column of identifiers decides, as in `align_by_key`. Without one, pandas objects go by their
    index, unless `by_position`, and other tables by position.
    """
    is_labelled = isinstance(covariates, pd.DataFrame | pd.Series)
    table = as_frame(covariates) if is_labelled else as_long_frame(covariates)
    if isinstance(table.columns, pd.RangeIndex):
        raise DataError("covariates need names for a formula to use, as in {'sex': [...]}")
    if keys is not None and is_indexed_by_key(table, index, keys):
        table = table.reset_index()
    has_labels = not isinstance(table.index, pd.RangeIndex)
    is_aligned = has_labels and table.index.dtype.kind != "i" and table.index.isin(index).all()
    joined = None if is_aligned else align_by_key(table, index, "covariates", keys)
    if joined is not None:
        table, key_name = joined
        if keys is None or key_name not in keys.columns:
            table = table.drop(columns=key_name) if table.shape[1] > 1 else table
    elif has_labels or (is_labelled and not by_position):
        table = align_to_index(table, index, "covariates")
    else:
        _validate_positional_match(table, index, keys)
        table = table.set_axis(index)
    return table.rename(columns=str).copy()


def _validate_positional_match(
    table: pd.DataFrame, index: pd.Index, keys: pd.DataFrame | None
) -> None:
    """Refuse to match by position a table of another length, or with other identifiers."""
    if len(table) != len(index):
        raise DataError(f"covariates needs one row per data row: {len(index)}, not {len(table)}")
    has_identifiers = index.name is not None or not isinstance(index, pd.RangeIndex)
    if keys is not None:
        has_identifiers |= any(_is_key_column(name, column) for name, column in keys.items())
    if not has_identifiers:
        return
    for name, column in table.items():
        if _is_key_column(name, column):
            raise DataError(
                f"the column {name} of covariates holds identifiers, but they are not the data's "
                f"row labels ({format_list(index, 2)}). Give both the same identifiers under the "
                f"same name, or drop {name} to match the rows by position"
            )


def _is_key_column(name: Any, column: pd.Series) -> bool:
    """Return whether `column` is named like an identifier and has distinct values."""
    is_named = is_identifier_name(str(name)) and not AMBIGUOUS_IDENTIFIER_PATTERN.fullmatch(
        str(name)
    )
    return is_named and column.dtype.kind in "iuO" and column.is_unique and len(column) > 1


def find_covariate_columns(covariates: Any, data: pd.DataFrame) -> list[str]:
    """Return the columns of the data that `covariates` names, if it is a name or a list of them."""
    if isinstance(covariates, str):
        return [covariates] if covariates in data.columns else []
    if not (
        isinstance(covariates, list | tuple) and all(isinstance(name, str) for name in covariates)
    ):
        return []
    for name in covariates:
        if name not in data.columns:
            raise DataError(
                f"covariates names `{name}`, which is no column of the data; "
                f"{suggest_close_match(name, map(str, data.columns))}values go in a table, as in "
                "{'sex': [...]}"
            )
    return list(covariates)


def reject_duplicate_covariates(names: Iterable[str], existing_names: list[str]) -> None:
    """Raise DataError if any of `names` is among `existing_names`."""
    if duplicates := [name for name in names if name in existing_names]:
        raise DataError(
            f"the data already have {format_list(duplicates)}; leave it out, or rename it"
        )


def contains_values(column: pd.Series, values: pd.Series) -> bool:
    """Return whether `column` equals `values`, which may have NAs if the names are equal."""
    is_present = values.notna().to_numpy()
    if column.ndim > 1 or not (
        is_present.all() or (is_present.any() and values.name == column.name)
    ):
        return False
    return bool(column[is_present].notna().all()) and np.array_equal(
        column[is_present].to_numpy(object), values[is_present].to_numpy(object)
    )


def _find_matching_columns(data: pd.DataFrame, argument: Any, role: str) -> list[Any]:
    """Return the columns of `data` that `argument` names, or whose values it holds."""
    if isinstance(argument, str):
        return [argument] if argument in data.columns else []
    values = align_row_values(argument, data.index, role, keys=data)
    first_row = int(values.notna().to_numpy().argmax())  # one row rules out most columns
    candidate_indices = np.flatnonzero(data.iloc[[first_row]].isin([values.iloc[first_row]]))
    matches = [
        data.columns[index]
        for index in candidate_indices
        if contains_values(data.iloc[:, index], values)
    ]
    return [name for name in matches if name == values.name] or matches[:1]


def find_role_columns(data: pd.DataFrame, roles: dict[str, Any]) -> tuple[list[Any], list[str]]:
    """Return the columns that `roles` uses as weights or labels, by name or by value, and notes."""
    role_columns = []
    notes = []
    # New rows are matched to an array's columns by position, so none may be removed.
    is_array = isinstance(data.columns, pd.RangeIndex)
    must_keep_columns = data.attrs.get(ALL_MEASUREMENTS_ATTR) or data.shape[1] == 1
    for role, argument in roles.items():
        if argument is None or not len(data):
            continue
        matches = _find_matching_columns(data, argument, role)
        if not matches:
            continue
        name = matches[0]
        if is_array and not must_keep_columns and role != "init" and data[name].nunique() > 1:
            raise DataError(
                f"column {name} of the array is also given as {role}=, and would be clustered; "
                f"remove it with np.delete(data, {name}, axis=1)"
            )
        if is_array or must_keep_columns:
            notes.append(f"Column {name} is clustered, and is also given as {role}=.")
        else:
            role_columns += matches
            notes.append(f"Set aside, not clustered, as it is given as {role}=: {name}.")
    return role_columns, notes
