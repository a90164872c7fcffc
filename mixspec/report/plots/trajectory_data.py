"""A fit's measurements along one variable, and the values at which to draw its curves."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixspec.data.dataset import Dataset
from mixspec.data.long_dataset import LongDataset
from mixspec.data.long_table import RESPONSE_FACTOR_NAME
from mixspec.data.variables import as_factor, is_constant_within_groups, prepare_variables
from mixspec.errors import DataError, MixspecError, format_list, suggest_close_match
from mixspec.inference import intervals
from mixspec.inference.analysis import FitAnalysis
from mixspec.io.readers.times import compute_numeric_positions, sort_by_all_columns
from mixspec.model.linalg import configure_numerics
from mixspec.report.display import format_cell, format_label
from mixspec.report.plots.scales import PlotScale
from mixspec.results.curves import COLUMN_VARIABLE, CurveEvaluator
from mixspec.results.estimate import Estimate

_CURVE_POINT_COUNT = 120
_MAX_CURVE_POINTS = 400
CURVE_COLUMNS = ["component", "estimate", "std_error", "lower", "upper"]


def is_numeric(values: pd.Series) -> bool:
    """Tell whether a variable has a scale, and not levels."""
    return values.dtype.kind in "fiu"


def get_grid_variable(dataset: Dataset) -> str | None:
    """Return the variable that puts long data on a grid, if there is one."""
    return dataset.long_table.occasion_column if isinstance(dataset, LongDataset) else None


def format_variable_value(name: str, value: Any) -> str:
    """Write the value of a variable."""
    return f"{name} = {format_cell(value) if isinstance(value, float) else format_label(value)}"


@dataclass(frozen=True)
class TrajectoryData:
    """The measurements in the likelihood.

    Attributes
    ----------
    variable_table : DataFrame
        The variables of each, with the conditions of its column.
    row_indices, values : ndarray
        The position of its row or subject, and what was measured.
    x_variable : str
        The variable along the horizontal axis.
    x_levels : list or None
        Those of `x_variable`, which stand at 1, 2, ..., unless it is a number.
    plot_scale : PlotScale
        The scale of `values`.
    censoring_direction : ndarray
        −1 or 1 for a value that is censored below or above, and otherwise 0.
    """

    curve_evaluator: CurveEvaluator
    variable_table: pd.DataFrame
    row_indices: np.ndarray
    values: np.ndarray
    x_variable: str
    x_levels: list | None
    plot_scale: PlotScale
    censoring_direction: np.ndarray

    @classmethod
    def from_estimate(
        cls, estimate: Estimate, x: str | None, plot_scale: PlotScale
    ) -> TrajectoryData:
        """Collect the observations along `x`, or by default along the most time-like variable."""
        dataset = estimate.dataset
        observation_index = estimate.dataset.model_data.observation_index
        evaluator = CurveEvaluator(estimate.model, dataset)
        table = dataset.get_observation_variables(dataset.modeled_row_indices).reset_index(
            drop=True
        )
        if dataset.is_on_grid:
            conditions = evaluator.conditions.iloc[observation_index.column_indices].reset_index(
                drop=True
            )
            table = pd.concat(
                [conditions, table.drop(columns=conditions.columns, errors="ignore")], axis=1
            )
        if isinstance(dataset, LongDataset):
            _add_long_table_variable(table, dataset, "time" if x is None else x)
        x = (
            _choose_x_variable(evaluator, table, observation_index.subject_indices)
            if x is None
            else x
        )
        if x not in table:
            names = list(table)
            if dataset.is_long:
                names = list(dict.fromkeys([*names, *dataset.available_variables]))
            raise DataError(
                f"x must name a condition or a variable; {suggest_close_match(str(x), names)}"
                f"choose from {format_list(names, 10)}"
            )
        has_x = table[x].notna().to_numpy()
        levels = None
        if x == COLUMN_VARIABLE and dataset.is_on_grid:
            levels = list(evaluator.conditions[x])
        elif not is_numeric(table[x]):
            levels = list(as_factor(table[x]).categories)
            if compute_numeric_positions(table[x]) is not None:
                levels = list(sort_by_all_columns(table[[x]].dropna().drop_duplicates())[x])
        row_indices = dataset.modeled_row_indices[observation_index.subject_indices]
        observed = dataset.model_data.observed_values
        values = plot_scale.transform_observed(observed, observation_index.column_indices)[0]
        censoring_direction = plot_scale.get_censoring_direction(
            observed, observation_index.column_indices
        )[0]
        return cls(
            curve_evaluator=evaluator,
            variable_table=table[has_x],
            row_indices=row_indices[has_x],
            values=values[has_x],
            x_variable=x,
            x_levels=levels,
            plot_scale=plot_scale,
            censoring_direction=censoring_direction[has_x],
        )

    @property
    def weights(self) -> np.ndarray:
        """The weight of each observation's row."""
        row_weights = self.curve_evaluator.dataset.weights
        return (
            np.ones(len(self.row_indices)) if row_weights is None else row_weights[self.row_indices]
        )

    def get_axis_positions(self, table: pd.DataFrame) -> np.ndarray:
        """Return the x coordinate of each row of `table`."""
        if self.x_levels is None:
            return table[self.x_variable].to_numpy(float)
        return (
            pd.Index(self.x_levels, tupleize_cols=False).get_indexer(table[self.x_variable]) + 1.0
        )

    @property
    def other_variables(self) -> list[str]:
        """The variables besides `x_variable` on which the mean depends."""
        evaluator = self.curve_evaluator
        names = [*evaluator.column_variables, *evaluator.observation_variables]
        if self.x_variable == COLUMN_VARIABLE:
            names = list(evaluator.observation_variables)
        elif self.x_variable in evaluator.conditions:  # arms split the columns, also for free means
            varies_at_fixed_x = (
                evaluator.conditions.groupby(self.x_variable, observed=True).nunique().max() > 1
            )
            arm_names = [
                name
                for name in varies_at_fixed_x.index[varies_at_fixed_x]
                if name != COLUMN_VARIABLE
            ]
            names = [*evaluator.observation_variables, *arm_names]
        elif evaluator.dataset.is_on_grid and not self._can_evaluate_at(
            self.variable_table.iloc[:1][[self.x_variable]]
        ):
            names = [*evaluator.observation_variables, COLUMN_VARIABLE]
        if (
            isinstance(evaluator.dataset, LongDataset)
            and RESPONSE_FACTOR_NAME in self.variable_table
        ):
            names.insert(0, RESPONSE_FACTOR_NAME)
        return [name for name in dict.fromkeys(names) if name != self.x_variable]

    def is_factor(self, name: str) -> bool:
        """Tell whether a variable is drawn level by level, and not at its average."""
        values = self.variable_table[name]
        if (
            not is_numeric(values)
            or values.nunique() <= 2
            or name in self.curve_evaluator.conditions
        ):
            return True
        return values.nunique() <= 12 and not self.is_smooth(name)

    def is_smooth(self, name: str) -> bool:
        """Tell whether the means can be evaluated between observed values of `name`."""
        midpoint = np.unique(self.variable_table[name])[:2].mean()
        return self._can_evaluate_at(self.variable_table.iloc[:1].assign(**{name: midpoint}))

    def _can_evaluate_at(self, table: pd.DataFrame) -> bool:
        with contextlib.suppress(MixspecError), configure_numerics():
            self.curve_evaluator.build_curves_at(table)
            return True
        return False

    def build_curve_grid(
        self, observation_mask: np.ndarray, fixed_values: dict[str, Any]
    ) -> tuple[pd.DataFrame, bool]:
        """Return the points of a curve through the observations in `observation_mask`.

        The second result tells whether they are a fine grid, and not the observed points.
        """
        variables = self.variable_table[observation_mask]
        x = self.x_variable
        is_condition = x in self.curve_evaluator.conditions
        keys = list(self.curve_evaluator.conditions) if is_condition else [x]
        observed_points = variables[keys].drop_duplicates(COLUMN_VARIABLE if is_condition else x)
        observed_points = observed_points.iloc[
            np.argsort(self.get_axis_positions(observed_points), kind="stable")
        ]
        fixed_columns = {name: [value] for name, value in fixed_values.items()}
        if self.x_levels is None and len(observed_points) > 1:
            knots = observed_points[x].to_numpy(float)
            x_grid = np.linspace(knots[0], knots[-1], _CURVE_POINT_COUNT)
            x_grid = np.union1d(x_grid, knots) if len(knots) < _CURVE_POINT_COUNT else x_grid
            smooth_grid = pd.DataFrame({x: x_grid}).merge(
                pd.DataFrame(fixed_columns, [0]), how="cross"
            )
            missing_names = [
                name
                for name in self.curve_evaluator.column_variables
                if is_condition and name not in smooth_grid
            ]
            if not missing_names and self._can_evaluate_at(smooth_grid):
                return smooth_grid, True
        extra_columns = pd.DataFrame(
            {name: values for name, values in fixed_columns.items() if name not in observed_points},
            [0],
        )
        stride = math.ceil(len(observed_points) / _MAX_CURVE_POINTS)
        return observed_points.iloc[::stride].merge(extra_columns, how="cross"), False


def _add_long_table_variable(table: pd.DataFrame, dataset: LongDataset, name: str) -> None:
    """Add the variable `name` to `table`, which has a row per observation, if the data have it.

    A table that is left without columns gets the name of the response.
    """
    long_table = dataset.long_table
    response_count = len(long_table.response_names)
    if name in long_table.table and name not in table:
        observation_ids = dataset.compute_observation_ids(dataset.modeled_row_indices)
        row_indices = dataset.locate_in_long_table(observation_ids) // response_count
        subject_indices = None
        if long_table.id_column is not None:
            subject_indices = long_table.subject_indices[::response_count]
        variables = prepare_variables(long_table.table, [name], subject_indices)[0]
        table[name] = variables[name].array[row_indices]
    if not table.shape[1]:
        table[RESPONSE_FACTOR_NAME] = long_table.response_names[0]


def _choose_x_variable(
    evaluator: CurveEvaluator, table: pd.DataFrame, subject_indices: np.ndarray
) -> str:
    """Choose the x variable, preferring a numeric one that varies within subjects."""
    excluded_names = {
        COLUMN_VARIABLE,
        *evaluator.model.model_spec.model_grid.observation_variable_names,
    } - set(evaluator.observation_variables)
    varying_names = [
        name
        for name, values in table.items()
        if name not in excluded_names
        and is_numeric(values)
        and not is_constant_within_groups(values, subject_indices)
    ]
    grid_variable = get_grid_variable(evaluator.dataset)
    if (
        grid_variable in varying_names
        and evaluator.axis_variable not in evaluator.dataset.available_variables
    ):
        return str(grid_variable)  # the user's name, and not the `time` that was read from it
    if evaluator.axis_variable in varying_names:
        return str(evaluator.axis_variable)
    if "time" in varying_names or len(varying_names) == 1:
        return "time" if "time" in varying_names else varying_names[0]
    if evaluator.dataset.is_on_grid and len(evaluator.conditions) > 1:
        return COLUMN_VARIABLE if grid_variable is None else grid_variable
    if evaluator.axis_variable:
        return evaluator.axis_variable
    mean_variables = evaluator.observation_variables.columns.difference([RESPONSE_FACTOR_NAME])
    return [*varying_names, *mean_variables, *table][0]


def evaluate_curves(
    analysis: FitAnalysis, trajectory_data: TrajectoryData, grid: pd.DataFrame, level: float | None
) -> Any:
    """Return the fit's curves at the rows of `grid`, with the column `x` for the x coordinate."""
    variables = grid
    is_user_variable = (
        RESPONSE_FACTOR_NAME in trajectory_data.curve_evaluator.dataset.available_variables
    )
    if analysis.estimate.dataset.is_long and not is_user_variable:
        variables = grid.drop(columns=RESPONSE_FACTOR_NAME, errors="ignore")
    table = intervals.build_curve_table(
        analysis, variables, level, back_transform=trajectory_data.plot_scale.uses_data_units
    )
    # Select by position, as a variable may have the same name as a result column.
    table = table.iloc[:, -len(CURVE_COLUMNS) :].set_axis(CURVE_COLUMNS, axis=1)
    return table.assign(
        x=np.tile(trajectory_data.get_axis_positions(grid), analysis.estimate.model.n_components)
    )
