"""The columns of a table as the variables of a formula: numbers, truth values or factors."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import DataError, format_list
from mixspec.io.readers.dates import is_date_like, is_partial_date, parse_dates
from mixspec.io.readers.number_parsing import NumberParser
from mixspec.io.readers.text_table import format_quoted_list

_MAX_NUMERIC_TEXT_LEVELS = 20  # a factor written in digits rarely has more
_MAX_NUMERIC_LEVELS = 10  # a factor may have this many numeric levels, such as doses
_QUANTITY_PATTERN = re.compile(r"[-+<>~$€£]? ?\d")


def _make_collation_key(text: str) -> tuple:
    """Return a key that sorts as R does in a locale: by letter, then by accent and case."""
    letters = [
        character
        for character in unicodedata.normalize("NFKD", text.casefold())
        if not unicodedata.combining(character)
    ]
    return (
        [(character.isalnum(), character) for character in letters],
        text.casefold(),
        text.swapcase(),
    )


def as_factor(values: Any, collate: bool = True) -> pd.Categorical:
    """Return values as a factor of the levels that occur. A Categorical keeps its order."""
    factor = pd.Categorical(values).remove_unused_categories()
    is_categorical = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    if (
        collate
        and not is_categorical
        and all(isinstance(level, str) for level in factor.categories)
    ):
        return factor.reorder_categories(sorted(factor.categories, key=_make_collation_key))
    return factor


def prepare_variables(
    table: pd.DataFrame,
    names: Iterable[str],
    subject_indices: np.ndarray | None,
    origin: pd.DataFrame | None = None,
    origin_subject_indices: np.ndarray | None = None,
    *,
    origin_indices: np.ndarray | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the columns `names` for a formula, indexed by position, and notes.

    Durations become days. Dates become days from each subject's first date. Without
    `subject_indices`, or if each subject has one date, as of birth, they count from the first date
    in the table. New rows follow `origin`, the fitted table, whose subjects are
    `origin_subject_indices`. `origin_indices` gives each new row's fitted subject, or -1; a fitted
    subject's dates count from its first fitted date.
    """
    columns = {}
    notes = []
    for name in names:
        values = get_typed_column(table, name)
        if values.dtype.kind == "M":
            fitted_values = values if origin is None else get_typed_column(origin, name)
            if fitted_values.dtype.kind != "M":
                raise DataError(f"{name} holds dates here, but not in the fit; give it as it was")
            fitted_subjects = subject_indices if origin is None else origin_subject_indices
            has_date = fitted_values.notna().to_numpy()
            if fitted_subjects is None or is_constant_within_groups(
                fitted_values[has_date], fitted_subjects[has_date]
            ):
                values = _remove_timezone(values) - _remove_timezone(fitted_values).min()
                reference_text = f"{fitted_values.min():%Y-%m-%d}"
            else:
                values = _remove_timezone(values)
                first_dates = values.groupby(subject_indices).transform("min")
                if origin_indices is not None:
                    fitted_dates = (
                        _remove_timezone(fitted_values)
                        .groupby(fitted_subjects)
                        .min()
                        .reindex(origin_indices)
                    )
                    first_dates = fitted_dates.set_axis(values.index).combine_first(first_dates)
                values = values - first_dates
                reference_text = "each subject's first"
            notes.append(f"The dates in {name} count as days from {reference_text}.")
        elif values.dtype.kind == "m":
            notes.append(f"The durations in {name} count as days.")
        elif origin is None:
            notes += _check_factor(values)
            _validate_text_numbers(values)
        if values.dtype.kind == "m":
            values = values / pd.Timedelta(days=1)
        if values.dtype.kind in "fiu":
            values = pd.Series(values.to_numpy(float, na_value=np.nan))
            is_infinite = np.isinf(values.to_numpy())
            if is_infinite.any():
                rows = format_list(table.index[is_infinite])
                raise DataError(f"{name} is infinite in row {rows}; correct it, or make it NaN")
        columns[name] = values
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table))), notes


def get_typed_column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return a column by position, with blank text as missing and dates as dates."""
    values = get_unique_column(table, name).reset_index(drop=True)
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    is_blank = values.map(lambda cell: isinstance(cell, str) and not cell.strip()).astype(bool)
    values = values.mask(is_blank).infer_objects()
    dates = parse_dates(values)
    return values if dates is None else dates


def _remove_timezone(dates: pd.Series) -> pd.Series:
    return dates if dates.dt.tz is None else dates.dt.tz_convert(None)


def _check_factor(series: pd.Series) -> list[str]:
    """Refuse a text column that holds dates or mostly numbers; note a borderline one."""
    if series.dtype.kind != "O" or isinstance(series.dtype, pd.CategoricalDtype):
        return []
    name = format_quoted_list([series.name])
    cells = series.dropna().astype(str).unique().tolist()
    factor_advice = "For a factor, make the column a Categorical"
    if len(cells) > 3 and all(map(is_partial_date, cells)):
        raise DataError(
            f"{name} holds parts of dates or times, such as {format_quoted_list(cells[:2])}; write "
            f"them in full, as in 2021-03-04 or 08:30:00, or as numbers. {factor_advice}"
        )
    if len(cells) > 3 and all(map(is_date_like, cells)):
        raise DataError(
            f"{name} holds dates in a form that is not read, such as "
            f"{format_quoted_list(cells[:1])}; write them as in 2021-03-04 08:30, or convert them "
            f"with pd.to_datetime. {factor_advice}"
        )
    column = min(
        (NumberParser(decimal_mark).parse_column(cells) for decimal_mark in ".,"),
        key=lambda parsed: len(parsed.non_numeric_cells),
    )
    n_numbers = int(np.count_nonzero(~np.isnan(column.values)))
    non_numeric_cells = column.non_numeric_cells.values()
    if non_numeric_cells and n_numbers > max(_MAX_NUMERIC_LEVELS, len(non_numeric_cells)):
        raise DataError(
            f"{name} holds {format_quoted_list(non_numeric_cells)} among numbers; correct it, or "
            "declare it missing with na_values= (--na-values) when the file is read. "
            f"{factor_advice}"
        )
    quantity_cells = [cell for cell in cells if _QUANTITY_PATTERN.match(cell)]
    is_all_numeric = (
        pd.to_numeric(pd.Series(cells), errors="coerce").notna().all()
    )  # noted separately
    if is_all_numeric or not (
        len(quantity_cells) > _MAX_NUMERIC_LEVELS or 0 < len(non_numeric_cells) < n_numbers
    ):
        return []
    return [
        f"{name} holds text such as {format_quoted_list([*non_numeric_cells, *cells][:1])}, so it "
        f"is a factor of {len(cells)} levels; if it is a quantity, write it as plain numbers."
    ]


def _validate_text_numbers(values: pd.Series) -> None:
    """Refuse measurements that are held as text."""
    name = values.name
    present = values.dropna()
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return
    levels = present.astype(str).drop_duplicates()
    numbers = pd.to_numeric(levels.str.replace(",", "."), errors="coerce").astype(float)
    if (
        len(levels) > _MAX_NUMERIC_TEXT_LEVELS
        and numbers.notna().all()
        and (numbers % 1 != 0).any()
    ):
        raise DataError(
            f"{name} holds numbers as text, which would make a factor of {len(levels):,} levels; "
            "convert it with astype(float). For a factor, make the column a Categorical"
        )


def get_unique_column(table: pd.DataFrame, name: str) -> pd.Series:
    """Return the column `name`; raise DataError if it is absent or duplicated."""
    match_count = int((table.columns == name).sum())
    if match_count > 1:
        raise DataError(f"{match_count} columns are named `{name}`; rename all but one")
    if match_count == 0:
        raise DataError(
            f"these rows lack the column `{name}`; they have {format_list(table.columns, 10)}"
        )
    return table[name]


def is_constant_within_groups(values: pd.Series, groups: np.ndarray) -> bool:
    """Return whether a variable has one value in each group."""
    codes = pd.factorize(values)[0]
    group_codes = np.empty(groups.max(initial=0) + 1, codes.dtype)
    group_codes[groups] = codes
    return bool((group_codes[groups] == codes).all())
