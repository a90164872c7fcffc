"""A long table, with one row per measurement, and the roles of its columns."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixspec.data import dataset_notes
from mixspec.data.alignment import align_row_values
from mixspec.data.subjects import (
    coerce_mixed_numeric_columns,
    factorize_labels,
    fill_subject_constants,
    is_time_invariant,
    match_identifiers,
    normalize_identifiers,
)
from mixspec.data.variables import (
    get_typed_column,
    get_unique_column,
    is_constant_within_groups,
    prepare_variables,
)
from mixspec.errors import DataError, format_list
from mixspec.io.readers import quality_checks
from mixspec.io.readers.name_patterns import OCCASION_PATTERN

RESPONSE_FACTOR_NAME = "variable"  # the factor whose levels are the response names


@dataclass(frozen=True, eq=False)
class LongTable:
    """A long table. Its measurements are numbered row by row, and by `response_names` within a row.

    Attributes
    ----------
    table : DataFrame
    id_column, occasion_column : str or None
        The subject, and the variable that puts measurements on a grid.
    response_names : tuple of str
        The responses: column names, or the text of a response.
    values : ndarray of shape (n_rows, len(response_names))
    required_variables : tuple of str
        The variables that the formulas name. A measurement that lacks one is left out.
    origin : LongTable or None
        For new rows, the table that was fitted.
    follows_lme4 : bool
        Whether bases are built on every row of the table, and `||` is refused before a term of
        several columns. False for fits that were saved or pickled without this field.
    """

    table: pd.DataFrame
    id_column: str | None
    occasion_column: str | None
    response_names: tuple[str, ...]
    values: np.ndarray
    required_variables: tuple[str, ...] = ()
    origin: LongTable | None = None
    follows_lme4: bool = False

    @cached_property
    def _subject_codes_and_ids(self) -> tuple[np.ndarray, pd.Index]:
        if self.id_column is None:
            return np.arange(len(self.table)), self.table.index
        return factorize_labels(get_unique_column(self.table, self.id_column), self.table.index)

    def normalize_subject_ids(self) -> tuple[LongTable, list[str]]:
        """Return the table with one spelling for each subject, and notes."""
        if self.id_column is None:
            return self, []
        ids, notes = normalize_identifiers(
            get_unique_column(self.table, self.id_column), self.table.index
        )
        if not notes:
            return self, []
        return replace(self, table=self.table.assign(**{self.id_column: ids.array})), notes

    def require_variables(self, names: Collection[str]) -> tuple[LongTable, list[str]]:
        """Return the table with `names` required, converted and filled in, and notes.

        A variable that is constant within the fitted subjects need be written only once for each.
        """
        requested_names = dict.fromkeys([*names, self.occasion_column])
        column_names = [
            name
            for name in requested_names
            if name is not None and name in self.table and name != self.id_column
        ]
        table, notes = coerce_mixed_numeric_columns(self.table, column_names)
        fitted = self.origin or self
        incomplete_names = [name for name in column_names if get_typed_column(table, name).hasnans]
        if self.id_column is not None:
            incomplete_names = [name for name in incomplete_names if name != self.occasion_column]
            fitted_table = fitted.table if self.origin else table
            constant_names = [
                name
                for name in incomplete_names
                if is_time_invariant(fitted_table, name, fitted._subject_codes_and_ids[0])
            ]
            table, fill_notes = fill_subject_constants(
                table, constant_names, self._subject_codes_and_ids[0]
            )
            notes += fill_notes
        required_variables = tuple(dict.fromkeys([*self.required_variables, *names]))
        return replace(self, table=table, required_variables=required_variables), notes

    @property
    def subject_ids(self) -> pd.Index:
        """The subjects, in order of first appearance; without an id, the rows."""
        return self._subject_codes_and_ids[1]

    @property
    def _row_subject_indices(self) -> np.ndarray | None:
        """The subject index of each row of `table`, or None without an `id_column`."""
        return None if self.id_column is None else self._subject_codes_and_ids[0]

    @cached_property
    def subject_indices(self) -> np.ndarray:
        """Each measurement's index in `subject_ids`."""
        return self._subject_codes_and_ids[0].repeat(len(self.response_names))

    @property
    def response_indices(self) -> np.ndarray:
        """Each measurement's index in `response_names`."""
        return np.tile(np.arange(len(self.response_names)), len(self.table))

    @cached_property
    def _variables_and_notes(self) -> tuple[pd.DataFrame, list[str]]:
        """The required variables of each measurement, and notes on their conversion."""
        is_stacked = len(self.response_names) > 1
        names = dict.fromkeys(
            name for name in (self.occasion_column, *self.required_variables) if name is not None
        )
        column_names = [name for name in names if not (is_stacked and name == RESPONSE_FACTOR_NAME)]
        table, notes = prepare_variables(
            self.table,
            column_names,
            self._row_subject_indices,
            origin=None if self.origin is None else self.origin.table,
            origin_subject_indices=None
            if self.origin is None
            else self.origin._row_subject_indices,
            origin_indices=self._match_fitted_subjects(),
        )
        if is_stacked:
            row_indices = np.arange(len(table)).repeat(len(self.response_names))
            table = table.iloc[row_indices].reset_index(drop=True)
            table[RESPONSE_FACTOR_NAME] = pd.Categorical.from_codes(
                self.response_indices, list(self.response_names)
            )
        return table, notes

    def _match_fitted_subjects(self) -> np.ndarray | None:
        """Return, for each new row, its subject's index in `origin`, or -1 for a new subject."""
        if self.origin is None or self.id_column is None or self.table is self.origin.table:
            return None
        return match_identifiers(self.subject_ids, self.origin.subject_ids)[
            self._subject_codes_and_ids[0]
        ]

    @property
    def variable_frame(self) -> pd.DataFrame:
        """The required variables of each measurement."""
        return self._variables_and_notes[0]

    @cached_property
    def has_required_variables(self) -> np.ndarray:
        """Mask of the measurements that have all the required variables."""
        return ~self.variable_frame.isna().to_numpy(bool).any(axis=1)

    @cached_property
    def is_usable(self) -> np.ndarray:
        """Mask of the measurements that have a value and all the required variables."""
        return self.has_required_variables & ~np.isnan(self.values.ravel())

    def select_group_constant_variables(self, groups: np.ndarray) -> pd.DataFrame:
        """Return the variables that do not vary within groups of the complete measurements."""
        table = self.variable_frame[self.has_required_variables]
        groups = groups[self.has_required_variables]
        constant_names = [
            name for name in table.columns if is_constant_within_groups(table[name], groups)
        ]
        group_ids, first_indices = np.unique(groups, return_index=True)
        return table[constant_names].iloc[first_indices].set_axis(group_ids)

    def align_subject_argument(self, argument: Any, argument_name: str) -> pd.Series:
        """Align a column name, one value per subject or one per row with the subjects."""
        if isinstance(argument, str):
            argument = get_unique_column(self.table, argument)
        if (
            self.id_column is None
            or not hasattr(argument, "__len__")
            or len(argument) != len(self.table)
        ):
            return align_row_values(
                argument,
                self.subject_ids,
                argument_name,
                "row" if self.id_column is None else "subject",
            )
        labels: Any = getattr(argument, "index", None)
        has_distinct_index = isinstance(labels, pd.Index) and not labels.equals(self.table.index)
        if has_distinct_index and labels.isin(self.subject_ids).all():
            if not labels.has_duplicates:
                return align_row_values(argument, self.subject_ids, argument_name)
            values = pd.DataFrame(argument).iloc[:, 0]
            codes = self.subject_ids.get_indexer(labels)
        else:
            values = align_row_values(argument, self.table.index, argument_name)
            codes = self._subject_codes_and_ids[0]
        groups = values.reset_index(drop=True).groupby(codes, observed=True)
        distinct_counts = groups.nunique()
        varying_subjects = distinct_counts.index[distinct_counts > 1]
        if len(varying_subjects):
            raise DataError(
                f"{argument_name} needs one value per subject, but it varies within "
                f"{self.id_column} {format_list(self.subject_ids[varying_subjects])}; give a "
                f"Series indexed by {self.id_column}"
            )
        return groups.first().reindex(range(len(self.subject_ids))).set_axis(self.subject_ids)

    @property
    def notes(self) -> list[str]:
        """Notes for the user on converted variables, missing values and column roles."""
        missing_notes = dataset_notes.report_missing_values(int(np.isnan(self.values).sum()))
        return self._variables_and_notes[1] + missing_notes + self._role_warnings

    @property
    def missing_variable_notes(self) -> list[str]:
        """Notes on the measurements, and in new data the forecasts, that lack a variable."""
        has_value = ~np.isnan(self.values.ravel())
        is_incomplete = ~self.has_required_variables
        notes = dataset_notes.report_excluded_measurements(
            self.variable_frame[is_incomplete & has_value]
        )
        if self.origin is not None:
            notes += dataset_notes.report_skipped_forecasts(
                self.variable_frame[is_incomplete & ~has_value]
            )
        return notes

    @property
    def time_column(self) -> str | None:
        """The name of the column that is most likely a time, for use in messages."""
        candidates = [
            name
            for name, values in self.table.items()
            if values.dtype.kind in "fiumM"
            and name not in (self.id_column, *self.response_names)
            and (name in self.required_variables or OCCASION_PATTERN.fullmatch(name))
            and values.nunique() > 1
            and not (
                self.id_column and is_constant_within_groups(values, self._subject_codes_and_ids[0])
            )
        ]
        return min(candidates, key=lambda name: name not in self.required_variables, default=None)

    @cached_property
    def _role_warnings(self) -> list[str]:
        """Warnings that `id_column` may be missing or misused."""
        notes = []
        if self.id_column is None:
            roles = quality_checks.infer_long_format_columns(self.table.items())
            if roles and roles[0] not in self.required_variables:
                notes.append(
                    "Each row is clustered on its own, though there are several for each "
                    f"{roles[0]}. "
                    f'To cluster the subjects, pass id="{roles[0]}" (--id).'
                )
        if self.id_column in self.required_variables:
            notes.append(f"{self.id_column} is a term of the model, and also names the subjects.")
        return notes

    def drop_index_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table of these rows without the columns that repeat a level of the index."""
        return table.drop(
            columns=[name for name in table.index.names if name in self.table.columns]
        )
