"""Format the notes on rows, columns and measurements that the likelihood excludes."""

from collections.abc import Hashable

import pandas as pd

from mixspec.errors import format_count, format_list

POOLED_VARIANCE_ADVICE = (
    "A covariance with one variance for all columns, such as `cov ~ spherical` or one with `ar1`, "
    "can use a column with a single value"
)


def report_clustered_covariates(names: list[str]) -> list[str]:
    """Return a note on the columns `names` that are both responses and covariates."""
    if not names:
        return []
    return [
        f"Both clustered and a covariate: {format_list(names)}. To make it a covariate alone, "
        f"pass covariates={names!r}."
    ]


def report_excluded_columns(
    *, constant_columns: pd.Index, sparse_columns: pd.Index, empty_columns: pd.Index
) -> list[str]:
    """Return one note for each reason for which columns are excluded."""
    notes = []
    if len(constant_columns):
        notes.append(
            f"Left out of the likelihood as constant: column {format_list(constant_columns)}."
        )
    if len(sparse_columns):
        notes.append(
            "Left out of the likelihood as constant, being seldom seen: "
            f"column {format_list(sparse_columns)}. {POOLED_VARIANCE_ADVICE}."
        )
    if len(empty_columns):
        notes.append(f"Left out of the likelihood as empty: column {format_list(empty_columns)}.")
    return notes


def report_implied_column(name: Hashable, incomplete_row_count: int) -> list[str]:
    """Return a note that column `name` is excluded because all rows have the same sum."""
    note = (
        "Every row has the same sum, as after standardising, so the rows lie in a "
        f"subspace, and were fitted there: column {name} "
        "follows from the others, and is left out of the likelihood."
    )
    if incomplete_row_count:
        rows_text = format_count(incomplete_row_count, "row")
        note += f" It is left out for the {rows_text} with a gap, too."
    return [note]


def report_missing_variables(variables: pd.DataFrame, row_count: int) -> list[str]:
    """Return a note on the `row_count` rows of wide data that lack one of `variables`."""
    names = _format_incomplete_columns(variables)
    return [f"Left out, and labelled NA, for lack of {names}: {format_count(row_count, 'row')}."]


def report_empty_rows(row_count: int) -> list[str]:
    """Return a note on the rows of wide data that have no observation, if there are any."""
    if not row_count:
        return []
    return [f"Not counted in n, and labelled NA: {format_count(row_count, 'empty row')}."]


def report_empty_subjects(subject_count: int, unit: str) -> list[str]:
    """Return a note on the subjects that have no usable measurement, if there are any."""
    if not subject_count:
        return []
    return [f"With nothing left, and labelled NA: {format_count(subject_count, unit)}."]


def report_missing_values(value_count: int) -> list[str]:
    """Return a note on the measurements of a long table that are NaN, if there are any."""
    if not value_count:
        return []
    measurements_text = format_count(value_count, "measurement")
    return [f"Without a value, which `impute()` forecasts: {measurements_text}."]


def report_excluded_measurements(variables: pd.DataFrame) -> list[str]:
    """Return a note on excluded measurements. `variables` has one incomplete row for each."""
    if not len(variables):
        return []
    names = _format_incomplete_columns(variables)
    return [f"Left out for lack of {names}: {format_count(len(variables), 'measurement')}."]


def report_skipped_forecasts(variables: pd.DataFrame) -> list[str]:
    """Return a note on values with no forecast. `variables` has one incomplete row for each."""
    if not len(variables):
        return []
    names = _format_incomplete_columns(variables)
    return [f"Not forecast for lack of {names}: {format_count(len(variables), 'empty value')}."]


def _format_incomplete_columns(variables: pd.DataFrame) -> str:
    """List the names of the columns of `variables` that have a missing value."""
    return format_list(name for name, values in variables.items() if values.hasnans)
