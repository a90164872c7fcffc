"""Evaluate the components' means at new values of their variables, with the fitted bases."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from mixspec.data.dataset import Dataset
from mixspec.data.long_table import RESPONSE_FACTOR_NAME
from mixspec.data.new_data_checks import report_extrapolation
from mixspec.data.observation_index import ObservationIndex
from mixspec.data.variables import as_factor, is_constant_within_groups, prepare_variables
from mixspec.errors import DataError, MixspecError, format_list, suggest_close_match
from mixspec.formulas.dataset_scopes import DatasetScopes
from mixspec.language.nodes import ExpressionNode
from mixspec.model.blocks import Params
from mixspec.model.compile import ModelCompiler
from mixspec.model.mixture import MixtureModel, get_batch_size, select_param_runs

COLUMN_VARIABLE = "column"  # names a grid's columns where no condition does
_CURVE_POINT_COUNT = 60
_MAX_CURVE_POINTS = 5000
_RESULT_COLUMNS = ("component", "estimate", "std_error", "lower", "upper")  # added by `curves`
_MAX_NUMERIC_FACTOR_LEVELS = 12
_MAX_FILLED_ROWS = 1_000_000


class CurveEvaluator:
    """Evaluates a fitted model's means at new values of their variables.

    Attributes
    ----------
    column_variables, observation_variables : DataFrame
        The variables of the means, with one row per grid column and per observation.
    """

    def __init__(self, model: MixtureModel, dataset: Dataset) -> None:
        self.model = model
        self.dataset = dataset
        self.scopes = DatasetScopes.from_dataset(dataset)
        names = list(
            dict.fromkeys(
                name
                for statement in model.model_spec.mean_statements
                for name in statement.fixed_effects_formula.list_names()
            )
        )
        self.conditions = dataset.column_metadata.conditions[dataset.is_modeled_column].reset_index(
            drop=True
        )
        if dataset.is_on_grid and COLUMN_VARIABLE not in self.conditions:
            self.conditions[COLUMN_VARIABLE] = dataset.modeled_column_names.to_flat_index()
        self.column_variables = self.conditions[[name for name in names if name in self.conditions]]
        if model.layout.observation_index:
            variables = dataset.get_observation_variables(dataset.modeled_row_indices)
        else:
            variables = self.column_variables.iloc[:, :0]
        self.observation_variables = variables[[name for name in names if name in variables]]

    @property
    def _variable_names(self) -> list[str]:
        """The names of the variables that the means use."""
        return [*self.column_variables, *self.observation_variables]

    @property
    def axis_variable(self) -> str | None:
        """The name of the curves' horizontal axis: the numeric variable most like a time."""
        observation_index = self.model.layout.observation_index
        tables = (self.column_variables, self.observation_variables)
        non_offset_names = {
            name
            for statement in self.model.model_spec.mean_statements
            for name in _list_non_offset_names(statement.fixed_effects_formula)
        }
        priorities = {}
        for table in tables:
            for name, values in table.items():
                if values.dtype.kind not in "fiu" or values.nunique() <= 1:
                    continue
                varies_within_rows = (
                    table is self.column_variables
                    or observation_index is None
                    or not is_constant_within_groups(values, observation_index.subject_indices)
                )
                priorities[name] = (
                    name in non_offset_names,
                    varies_within_rows,
                    name == "time",
                    values.nunique(),
                )
        return max(priorities, key=priorities.__getitem__, default=None)

    def build_default_curves(self) -> tuple[pd.DataFrame, Callable[[Params], np.ndarray]]:
        """Return `build_curves_at` for a fine grid or, failing that, for the fitted values."""
        axis_name = self.axis_variable
        variables = {**self.column_variables, **self.observation_variables}
        if axis_name is not None:
            fine_grid = np.linspace(
                variables[axis_name].min(), variables[axis_name].max(), _CURVE_POINT_COUNT
            )
            for values in (fine_grid, np.unique(variables[axis_name])[:_MAX_CURVE_POINTS]):
                try:
                    return self.build_curves_at(pd.DataFrame({axis_name: values}))
                except MixspecError:  # a factor, a matrix or a free mean cannot be interpolated
                    continue
        if not self.dataset.is_on_grid:
            return self.build_curves_at(pd.DataFrame(index=range(1)))
        named_conditions = self.conditions.drop(columns=COLUMN_VARIABLE)
        if named_conditions.shape[1] and not named_conditions.duplicated().any():
            return self.build_curves_at(named_conditions)
        return self.build_curves_at(self.conditions)

    def build_curves_at(self, new: Any) -> tuple[pd.DataFrame, Callable[[Params], np.ndarray]]:
        """Return the variables, and a function from parameters to means, (batch, G, rows).

        A variable that `new` lacks is taken at each of its levels, or at its average.
        """
        table = _parse_new_variables(new)
        known_names = [*self.dataset.available_variables, *self.conditions]
        unknown_names = [
            name for name in table.columns if name not in (*known_names, *_RESULT_COLUMNS)
        ]
        if unknown_names:
            raise DataError(
                f"new= has `{unknown_names[0]}`, which is no variable of this fit; "
                f"{suggest_close_match(unknown_names[0], known_names)}the means go by "
                f"{format_list(self._variable_names or known_names or ['nothing'], 10)}"
            )
        used_names = [*self.conditions, *self.observation_variables]
        table = table.drop(
            columns=[name for name in _RESULT_COLUMNS if name in table and name not in used_names]
        )
        try:
            filled = self._fill_variables(table, use_means=True)
            return filled, self._build_mean_function(filled)
        except DataError:  # a number that is used as a factor has no average
            filled = self._fill_variables(table, use_means=False)
            return filled, self._build_mean_function(filled)

    def check_extrapolation(self, table: pd.DataFrame) -> list[str]:
        """Return a warning for each variable of `table` far outside its fitted range."""
        return report_extrapolation(self.column_variables, table) + report_extrapolation(
            self.observation_variables, table
        )

    def _build_population_variables(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the variables over which a population mean averages, and their weights.

        On a grid a row counts in every column, also where it is missing, with the covariates of its
        first observation. The observed entries come first.
        """
        model_data = self.dataset.model_data
        observation_index = model_data.observation_index
        missing_rows = np.empty(0, int)
        if model_data.is_on_grid:
            missing_rows = np.nonzero(model_data.missing_mask)[0]
        source_indices = np.append(
            np.arange(len(observation_index)), observation_index.subject_offsets[missing_rows]
        )
        table = self.observation_variables.iloc[source_indices].reset_index(drop=True)
        row_indices = np.append(observation_index.subject_indices, missing_rows)
        return table, model_data.design.row_weights[row_indices]

    def build_column_mean_function(self) -> Callable[[Params], np.ndarray]:
        """Return a function from parameters to each column's means at the average design row."""
        model_data = self.dataset.model_data
        table, weights = self._build_population_variables()
        missing_columns = np.nonzero(model_data.missing_mask)[1]
        column_indices = np.append(model_data.observation_index.column_indices, missing_columns)
        averaging_matrix = scipy.sparse.csr_array(
            (weights / model_data.total_weight, (np.arange(len(weights)), column_indices))
        )
        mean_functions: list[Callable] = [self.model.mean.compute_means]
        if len(missing_columns):
            conditions = self.conditions.iloc[missing_columns].reset_index(drop=True)
            covariates = table.iloc[len(model_data.observation_index) :].reset_index(drop=True)
            mean_functions.append(
                self._build_mean_function(pd.concat([conditions, covariates], axis=1))
            )

        def compute_column_means(params: Params) -> np.ndarray:
            column_means = []
            for run_index in range(get_batch_size(params)):
                run_params = select_param_runs(params, [run_index])
                means = np.hstack([function(run_params)[0] for function in mean_functions])
                column_means.append(means @ averaging_matrix)
            return np.array(column_means)

        return compute_column_means

    def _fill_variables(self, table: pd.DataFrame, use_means: bool) -> pd.DataFrame:
        """Cross `table` with the levels, or the mean, of each variable that it lacks.

        Without `use_means`, a numeric variable with few distinct values is treated as a factor.
        """
        variables = {**self.column_variables, **self.observation_variables}
        if COLUMN_VARIABLE in table and COLUMN_VARIABLE in self.conditions:
            variables = {**self.observation_variables}  # the column determines its conditions
        for name, values in variables.items():
            if name not in table:
                if values.dtype.kind in "fiu" and (
                    use_means or values.nunique() > _MAX_NUMERIC_FACTOR_LEVELS
                ):
                    levels = [self.compute_variable_mean(name)]
                else:
                    levels = list(as_factor(values).categories)
                table = table.merge(pd.DataFrame({name: levels}), how="cross")
            if len(table) > _MAX_FILLED_ROWS:
                raise DataError(f"give new= a value of {name} too, as all its levels are too many")
        is_incomplete = table.isna().any() & table.columns.isin(self._variable_names)
        if is_incomplete.any():
            raise DataError(
                f"new= lacks a value of {format_list(table.columns[is_incomplete])}; fill it in"
            )
        return table

    def compute_variable_mean(self, name: str) -> float:
        """Return the population mean of the numeric variable `name`, its default value."""
        if name not in self.observation_variables:
            return self.column_variables[name].mean()
        table, weights = self._build_population_variables()
        return float(np.average(table[name], weights=weights))

    def find_column_indices(self, table: pd.DataFrame) -> np.ndarray:
        """Return, for each row of variables, a column whose transformation or family it has."""
        if self.dataset.is_on_grid:
            column_indices = self._match_grid_columns(table)
            if (column_indices >= 0).all():
                return column_indices
        names, response_indices = self.dataset.response_names_and_indices
        if len(names) > 1 and self.dataset.is_long and RESPONSE_FACTOR_NAME in table:
            column_responses = list(response_indices)
            return np.array(
                [column_responses.index(names.index(name)) for name in table[RESPONSE_FACTOR_NAME]]
            )
        return np.zeros(len(table), int)

    def _match_grid_columns(self, table: pd.DataFrame) -> np.ndarray:
        """Return the grid column that matches each row of `table`, or -1 if none or several do."""
        shared_names = [name for name in self.conditions if name in table]
        if not shared_names:
            return np.full(len(table), -1 if len(self.conditions) > 1 else 0)
        grid_keys = pd.MultiIndex.from_frame(self.conditions[shared_names].astype(object))
        row_keys = pd.MultiIndex.from_frame(table[shared_names].astype(object))
        unique_columns = np.flatnonzero(~grid_keys.duplicated(keep=False))
        return np.append(unique_columns, -1)[grid_keys[unique_columns].get_indexer(row_keys)]

    def _build_mean_function(self, table: pd.DataFrame) -> Callable[[Params], np.ndarray]:
        """Return a function from parameters to the means at `table`, (batch, G, rows)."""
        model = self.model
        if model.layout.observation_index is None:
            column_indices = self._match_grid_columns(table)
            if (column_indices >= 0).all():
                return lambda params: model.mean.compute_means(params)[..., column_indices]
        if model.observation_model.is_all_discrete and not any(
            family.uses_linear_predictor for family in model.observation_model.discrete_families
        ):
            raise DataError("categories have no mean; use `probabilities()`, or its plot")
        fitted_regression, new_regression = self.build_regressions(table)
        if model.mean.uses_coefficients:
            return new_regression.compute_means
        return lambda params: new_regression.compute_means(
            fitted_regression.project_params(model.mean.compute_means(params))[0]
        )

    def build_regressions(self, table: pd.DataFrame) -> tuple[Any, Any]:
        """Return the means as one regression, evaluated at the fitted data and at `table`."""
        model = self.model
        row_count = len(table)
        column_scope = self.scopes.column_scope
        column_indices = np.zeros(row_count, int)
        scope_indices = None
        if column_scope is not None:
            if model.model_spec.has_factor_means:
                raise DataError("these means have values only at the data's own columns; use those")
            column_indices = self._match_grid_columns(table)
            is_off_grid = column_indices < 0
            scope_indices = np.flatnonzero(column_scope.is_modeled)[column_indices]
            scope_indices[is_off_grid] = len(column_scope.is_modeled) + np.arange(is_off_grid.sum())
            if is_off_grid.any():
                column_scope = column_scope.append_rows(table[is_off_grid])
        fitted_index = model.layout.observation_index
        new_index = ObservationIndex(np.ones(row_count, int), column_indices.clip(0))
        n_features = model.layout.n_features
        if fitted_index is None:
            # The joint design has the fitted columns, and then each row that is off the grid.
            assert column_scope is not None
            scope = column_scope
            extra_count = int(is_off_grid.sum())
            joint_index = ObservationIndex(
                subject_sizes=np.ones(n_features + extra_count, int),
                column_indices=np.append(np.arange(n_features), np.zeros(extra_count, int)),
            )
            new_positions = np.where(
                is_off_grid, n_features + is_off_grid.cumsum() - 1, column_indices
            )
        else:
            scope = self.scopes.observation_scope_and_index[0].append_rows(table, scope_indices)
            scope = replace(scope, column_scope=column_scope)
            joint_index = fitted_index.append_subjects(new_index)
            new_positions = len(fitted_index) + np.arange(row_count)
        joint_regression = ModelCompiler(self.scopes, model.layout.scaling).build_mean_submodel(
            model.model_spec, replace(model.layout, observation_index=joint_index), scope
        )
        fitted_regression = model.mean
        if fitted_index is None:
            fitted_regression = joint_regression.select_observations(
                model.layout, np.arange(n_features)
            )
        new_layout = replace(model.layout, observation_index=new_index)
        return fitted_regression, joint_regression.select_observations(new_layout, new_positions)


def _parse_new_variables(new: Any) -> pd.DataFrame:
    """Return the argument `new=` as a table, with scalars repeated and durations in days."""
    if isinstance(new, dict):
        new = {name: np.atleast_1d(values) for name, values in new.items()}
        row_count = max(map(len, new.values()), default=1)
        new = {
            name: values.repeat(row_count) if len(values) == 1 else values
            for name, values in new.items()
        }
    if not isinstance(new, dict | pd.DataFrame | pd.Series):
        raise DataError("new= is a table of the variables' values, as in {'time': [0, 5, 10]}")
    try:
        table = pd.DataFrame(new).rename(columns=str).reset_index(drop=True)
    except ValueError as error:
        raise DataError(
            f"each variable in new= needs as many values as the others ({error})"
        ) from None
    if date_names := [name for name, values in table.items() if values.dtype.kind == "M"]:
        raise DataError(
            f"give {format_list(date_names)} in days from a subject's first row, as the fit has it"
        )
    duration_names = [name for name, values in table.items() if values.dtype.kind == "m"]
    return table.assign(**prepare_variables(table, duration_names, None)[0])


def _list_non_offset_names(node: ExpressionNode) -> list[str]:
    """Return the names in a formula, apart from those that only enter an offset."""
    if node.is_kind("call", "offset"):
        return []
    names = [name for child in node.children for name in _list_non_offset_names(child)]
    return names if node.children else node.list_names()
