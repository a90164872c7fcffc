"""Refuse miscoded values in the variables that a model uses, when it is fitted or applied."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from mixspec.data.covariates import contains_values
from mixspec.data.dataset import Dataset
from mixspec.data.levels import validate_level_spellings
from mixspec.data.long_dataset import LongDataset
from mixspec.errors import DataError
from mixspec.io.readers.dates import parse_numeric_dates
from mixspec.io.readers.sentinels import (
    NONRESPONSE_CODES,
    get_real_values,
    validate_labelled_codes,
    validate_sentinels,
)


def validate_columns(
    table: pd.DataFrame,
    names: Iterable[Any],
    real_values: Collection[Any] = (),
    *,
    fitted_table: pd.DataFrame | None = None,
    is_response: bool = False,
) -> None:
    """Raise DataError if a named numeric column of `table` holds a missing-value code.

    New rows are compared with the same column of `fitted_table`. Without one, a covariate is also
    refused for dates written as 20210304, and for two spellings of a level.
    """
    real_values = [*real_values, *get_real_values(table, fitted_table)]
    for name in dict.fromkeys(names):
        values = _get_numeric_column(table, name)
        if fitted_table is None and not is_response and (table.columns == name).sum() == 1:
            validate_level_spellings(name, table[name], real_values)
            if values is not None and parse_numeric_dates(values[np.isfinite(values)]) is not None:
                raise DataError(
                    f"the numbers in {name} look like dates, whose differences are not days. "
                    'Convert them with pd.to_datetime(column, format="%Y%m%d"), or put `date` in '
                    "the name of the file's column. If they are a quantity, rescale them"
                )
        if values is None:
            continue
        fitted_values = None if fitted_table is None else _get_numeric_column(fitted_table, name)
        validate_labelled_codes(table[[name]], table.attrs.get(NONRESPONSE_CODES, {}), real_values)
        validate_sentinels(
            values, [name], real_values, fitted_values=fitted_values, is_response=is_response
        )


def validate_variables(
    dataset: Dataset, names: Collection[str], real_values: Collection[Any] = ()
) -> None:
    """Raise DataError if a named covariate or condition holds a missing-value code."""
    real_values = [*real_values, *get_real_values(dataset.frame)]
    table = _get_variable_table(dataset)
    if isinstance(dataset, LongDataset):
        names = [name for name in names if name != dataset.long_table.id_column]
    elif dataset.origin is None:
        validate_columns(dataset.column_metadata.conditions, names, real_values)
        _validate_covariate_roles(dataset, names)
    if table is not None:
        fitted_table = None if dataset.origin is None else _get_variable_table(dataset.origin)
        computed_names = ["row_total"] if (dataset.origin or dataset).has_row_totals else []
        names = [name for name in names if name not in computed_names]
        validate_columns(table, names, real_values, fitted_table=fitted_table)


def validate_new_rows(new_dataset: Dataset, new_data: Any) -> None:
    """Raise DataError if `new_dataset` holds a missing-value code that the fitted rows do not."""
    fitted_dataset = new_dataset.origin
    if fitted_dataset is None:
        return
    real_values = get_real_values(
        new_data, fitted_dataset.frame, _get_variable_table(fitted_dataset)
    )
    if not new_dataset.is_long:
        codes = (
            new_data.attrs.get(NONRESPONSE_CODES, {}) if isinstance(new_data, pd.DataFrame) else {}
        )
        validate_labelled_codes(new_dataset.frame, codes, real_values)
        validate_sentinels(
            new_dataset.response_values,
            new_dataset.response_names,
            real_values,
            fitted_values=fitted_dataset.response_values,
        )
    validate_variables(new_dataset, new_dataset.required_variables, real_values)


def _validate_covariate_roles(dataset: Dataset, names: Collection[str]) -> None:
    """Refuse a clustered column as a covariate, which would explain its own values."""
    for name in names:
        if (
            dataset.covariates is None
            or name not in dataset.available_variables
            or name not in dataset.frame
        ):
            continue
        if contains_values(dataset.frame[name], dataset.covariates[name]):
            raise DataError(
                f"{name} is both clustered and a covariate of the model. To make it a covariate "
                f"alone, pass covariates=[{name!r}], or drop it from the data (--columns)"
            )


def _get_variable_table(dataset: Dataset) -> pd.DataFrame | None:
    """Return the table that holds the variables of `dataset`, or None if it has none."""
    return dataset.long_table.table if isinstance(dataset, LongDataset) else dataset.covariates


def _get_numeric_column(table: pd.DataFrame, name: Any) -> np.ndarray | None:
    """Return a column as (rows, 1) floats, or None if it is absent, repeated or not numeric."""
    if (table.columns == name).sum() != 1:
        return None
    column = table[name].infer_objects()
    if column.dtype.kind not in "fiu":
        return None
    return column.to_numpy(float, na_value=np.nan)[:, None]
