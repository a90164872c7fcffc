"""Ask what shape each component has: refit it with each shape, and put the results in words."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import DataError, MixspecError, format_list, warn_user
from mixspec.inference.experiment.design import (
    ExperimentDesign,
    assign_group_indices,
    find_interacting_variables,
)
from mixspec.inference.experiment.means import (
    build_column_mean_quantity,
    collect_mean_variable_names,
    find_known_offsets,
)
from mixspec.inference.refitting import find_drifted_components, refit_model
from mixspec.io.readers.times import compute_numeric_positions, sort_by_all_columns
from mixspec.language import formula
from mixspec.language.nodes import ExpressionNode, format_name, format_number
from mixspec.language.statements import parse_model_grid
from mixspec.model.linalg import configure_numerics
from mixspec.results.curves import CurveEvaluator
from mixspec.results.estimate import Estimate

#: Ordered from the most restrictive shape, which wins a tie.
_DESCRIPTION_TEMPLATES = {
    "flat": "stays level at {first}",
    "increasing": "rises from {first} to {last}",
    "decreasing": "falls from {first} to {last}",
    "peak": "rises from {first} to a peak of {top} at {at_top}, then falls to {last}",
    "trough": "falls from {first} to a trough of {bottom} at {at_bottom}, then rises to {last}",
    "free": "moves freely between {bottom} at {at_bottom} and {top} at {at_top}",
}
#: The less restrictive shapes whose fit may already satisfy each shape.
_LESS_RESTRICTIVE_SHAPES = {
    "increasing": ("peak", "trough"),
    "decreasing": ("peak", "trough"),
    "flat": ("increasing", "decreasing"),
}
_MAX_STEP_TIMES = 40  # with more distinct times, a shape is a spline
_SPLINE_DF = 5
_TIE_PENALTY = 1e-2  # added to the criterion for each position in `_DESCRIPTION_TEMPLATES`
_MAX_FACTOR_LEVELS = 6  # a numeric variable with no more values gets a curve for each


def get_mean_formula(estimate: Estimate, component: int) -> ExpressionNode | None:
    """Return the formula of a component's mean; None if it is free, known or tied."""
    statement = estimate.model.model_spec.get_mean_statement(component)
    return None if statement is None or statement.is_equality else statement.fixed_effects_formula


def _resolve_axis_variable(
    estimate: Estimate, variable: str | None
) -> tuple[str | None, dict[str, pd.Series]]:
    """Return `variable`, by default the most time-like one, and all variables' values by name."""
    with configure_numerics():
        curves = CurveEvaluator(estimate.model, estimate.dataset)
    dataset = estimate.dataset
    variables = {
        **dataset.column_metadata.conditions[dataset.is_modeled_column],
        **curves.observation_variables,
    }
    if variable is None:
        numeric_names = [name for name, values in variables.items() if values.dtype.kind in "fiu"]
        variable = curves.axis_variable or next(
            (name for name in numeric_names if name == "time" or len(numeric_names) == 1), None
        )
        variable = variable or ("time" if "time" in dataset.available_variables else None)
    if (
        variable is not None
        and variable not in variables
        and variable in dataset.available_variables
    ):
        dataset = dataset.require_variables([variable])
        variables |= dataset.get_observation_variables(dataset.modeled_row_indices)
    return variable, variables


def find_time_values(estimate: Estimate) -> tuple[str | None, np.ndarray]:
    """Return the name of the means' numeric axis variable, or None, and its distinct values."""
    try:
        variable, variables = _resolve_axis_variable(estimate, None)
    except DataError:  # a time that the model does not use may be missing throughout
        return None, np.empty(0)
    if variable is None or variables[variable].dtype.kind not in "fiu":
        return None, np.empty(0)
    return variable, np.unique(variables[variable])


@dataclass(frozen=True)
class ShapeAxis:
    """The ordered variable along which shapes are fitted.

    Attributes
    ----------
    variable : str
    times : list
        Its distinct values, in order.
    levels : list of dict
        The values of the other conditions, for each curve that a component has.
    shape_terms : dict
        Each shape as a term of a formula.
    """

    variable: str
    times: list
    levels: list[dict[str, Any]]
    shape_terms: dict[str, str]

    @classmethod
    def from_estimate(cls, estimate: Estimate, variable: str | None) -> ShapeAxis:
        """Take the `variable` that is named, or else the one that is most like a time."""
        design = ExperimentDesign.from_estimate(estimate)
        dataset = estimate.dataset
        variable = variable or (design.find_time_condition() if design.has_replicates else None)
        variable, variables = _resolve_axis_variable(estimate, variable)
        variable = variable or design.find_time_condition()
        if variable is None:
            raise DataError(
                "a shape runs along a variable such as the time; name it, as in shapes('dose'), "
                "and for wide data give it in conditions="
            )
        if variable not in variables or compute_numeric_positions(variables[variable]) is None:
            names = dict.fromkeys([*variables, *dataset.available_variables])
            raise DataError(
                f"a shape runs along numbers, times or an ordered Categorical, and {variable!r} "
                f"is none; the variables are {format_list(names, 10)}"
            )
        times = list(
            sort_by_all_columns(variables[variable].drop_duplicates().to_frame())[variable]
        )
        axis_name = format_name(variable)
        uses_spline = len(times) > _MAX_STEP_TIMES or (
            not dataset.is_on_grid and len(times) > 3 * _SPLINE_DF
        )
        df_argument = f", df = {_SPLINE_DF}" if uses_spline else ""
        terms = {shape: f"{shape}({axis_name}{df_argument})" for shape in _DESCRIPTION_TEMPLATES}
        terms["flat"] = "1"
        terms["free"] = f"factor({axis_name})"
        if uses_spline:
            terms["free"] = f"bs({axis_name}{df_argument}, degree = 2)"
        has_repeated_times = variable in design.conditions and len(times) < len(design.conditions)
        other_conditions = (collect_mean_variable_names(estimate) - {variable}) & set(
            dataset.column_metadata.conditions
        )
        has_one_column_per_time = dataset.is_long or not (has_repeated_times or other_conditions)
        if dataset.is_on_grid and not uses_spline and has_one_column_per_time:
            terms["free"] = "free"
        return cls(
            variable, times, _list_curve_levels(estimate, design, variable, variables), terms
        )

    def build_mean_statement(
        self, estimate: Estimate, component: int, level: dict[str, Any], shape: str
    ) -> str:
        """Return a statement that gives `component` the `shape` at `level`; others are free."""
        node = get_mean_formula(estimate, component)
        formula_text = formula.replace_variable_terms(node, self.variable, self.shape_terms[shape])
        if level:
            terms = self._list_level_terms(level, shape) + self._list_unrelated_terms(node, level)
            formula_text = " + ".join(terms)
        offsets = [
            f"offset({offset})"
            for offset in find_known_offsets(estimate)
            if self.variable not in offset.list_names()
        ]
        missing_offsets = [offset for offset in offsets if offset not in formula_text]
        return " + ".join([f"mean[{component}] ~ {formula_text}", *missing_offsets])

    def _list_level_terms(self, shaped_level: dict[str, Any], shape: str) -> list[str]:
        """Return a `where` term for each level: `shape` at `shaped_level`, and free elsewhere."""
        factor_term = f"factor({format_name(self.variable)})"
        free_term = self.shape_terms["free"].replace("free", factor_term)
        shape_term = free_term if shape == "free" else self.shape_terms[shape]
        terms = []
        for level in self.levels:
            term = shape_term if level == shaped_level else free_term
            terms.append(f"where({_format_level_condition(level)}, {term})")
        return terms

    def _list_unrelated_terms(
        self, node: ExpressionNode | None, level: dict[str, Any]
    ) -> list[str]:
        """Return the terms of the formula `node` that use neither the axis nor `level`."""
        if node is None or formula.find_mean_references(node):
            return []
        terms = []
        for term in formula.expand_formula(node).terms:
            names = {name for factor in term.factors for name in factor.list_names()}
            if not names & {self.variable, "free", *level}:
                term_text = ":".join(map(str, term.factors))
                terms.append(f"common({term_text})" if term.is_shared else term_text)
        return terms


def _list_curve_levels(
    estimate: Estimate, design: ExperimentDesign, variable: str, variables: dict[str, pd.Series]
) -> list[dict[str, Any]]:
    """Return the combinations of the conditions, or of the factors, that have their own curves."""
    table = design.conditions[design.find_crossed_conditions(variable)]
    if estimate.dataset.is_long or not table.shape[1]:
        table = pd.DataFrame(
            {
                name: variables[name].reset_index(drop=True)
                for name in find_interacting_variables(estimate, variable)
                if name in variables
                and name not in design.blocks
                and (
                    variables[name].dtype.kind not in "fiu"
                    or variables[name].nunique() <= _MAX_FACTOR_LEVELS
                )
                and (name not in design.conditions or name in table)
            }
        ).dropna()
    if not table.shape[1]:
        return [{}]
    first_indices = np.unique(assign_group_indices(table), return_index=True)[1]
    return [{name: table[name].iloc[index] for name in table} for index in first_indices]


def _format_literal(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return format_number(float(value))


def _format_level_condition(level: dict[str, Any]) -> str:
    """Return the condition of a `where` term that selects `level`."""
    return " & ".join(
        f"{format_name(name)} == {_format_literal(value)}" for name, value in level.items()
    )


def match_level_rows(table: pd.DataFrame, level: dict[str, Any]) -> np.ndarray:
    """Return a mask of the rows of `table` that have every value in `level`."""
    return np.all(
        [np.ones(len(table), bool), *(table[name] == value for name, value in level.items())],
        axis=0,
    )


def fit_shapes(
    estimate: Estimate, shape_axis: ShapeAxis, component: int, level: dict
) -> dict[str, dict]:
    """Refit `component` with each shape; reuse a less restrictive fit that satisfies the shape."""
    criterion = estimate.options.criterion
    shape_fits: dict[str, dict[str, Any]] = {}
    for shape in ("free", "peak", "trough", "increasing", "decreasing", "flat"):
        looser_fits = [
            shape_fits[name]
            for name in _LESS_RESTRICTIVE_SHAPES.get(shape, ())
            if "curve" in shape_fits[name]
        ]
        reusable_fits = [
            fit for fit in looser_fits if _classify_monotonicity(fit["curve"]) in (shape, "flat")
        ]
        if reusable_fits:
            shape_fits[shape] = reusable_fits[0]
            continue
        try:
            statement = shape_axis.build_mean_statement(estimate, component, level, shape)
            refit, loglik = _refit_without_drift(estimate, component, statement)
            shape_fits[shape] = {
                "loglik": loglik,
                "n_params": refit.n_params,
                criterion: refit.criteria[criterion] - 2 * (loglik - refit.loglik),
                "curve": _compute_mean_curve(refit, shape_axis, component, level),
            }
        except MixspecError as error:
            shape_fits[shape] = {
                "description": f"could not be fitted: {getattr(error, 'message', error)}"
            }
    return shape_fits


def _refit_without_drift(
    estimate: Estimate, component: int, statement: str
) -> tuple[Estimate, float]:
    """Refit with a new mean `statement`; return the refit and its mixture log-likelihood.

    If `component` drifts to another cluster, it is refitted with the rows' labels fixed.
    """
    if statement == f"mean[{component}] ~ free" and not estimate.model.model_spec.mean_statements:
        return estimate, estimate.loglik
    options = replace(estimate.options, starts=None, automatic=False)
    dataset = estimate.dataset
    overrides = parse_model_grid(statement)
    refit = refit_model(estimate, overrides, options, n_jobs=1, progress=False)
    if component not in find_drifted_components(estimate, refit):
        return refit, refit.loglik
    labelled_dataset = replace(dataset, known=estimate.labels)
    labelled_refit = refit_model(
        estimate, overrides, options, n_jobs=1, progress=False, dataset=labelled_dataset
    )
    log_density = labelled_refit.compute_posterior(
        replace(labelled_refit.dataset, known=dataset.known)
    ).log_density
    return labelled_refit, float(log_density @ estimate.row_weights)


def _compute_mean_curve(
    estimate: Estimate, shape_axis: ShapeAxis, component: int, level: dict
) -> pd.Series:
    """Return a component's mean at each time, at one level."""
    variable = shape_axis.variable
    times = shape_axis.times
    dataset = estimate.dataset
    table = dataset.column_metadata.conditions[dataset.is_modeled_column]
    uses_only_conditions = dataset.is_on_grid and {variable, *level} <= set(table)
    if (
        uses_only_conditions
        and len(times) <= _MAX_STEP_TIMES
        and (estimate.model.layout.observation_index is None or table[variable].duplicated().any())
    ):
        means = build_column_mean_quantity(estimate)(estimate.params).reshape(-1, len(table))[
            component - 1
        ]
        values = pd.Series(means, table[variable].to_numpy(object))[match_level_rows(table, level)]
    else:
        if len(times) > _MAX_STEP_TIMES:  # evaluate at round numbers, which read well
            step = 10 ** np.floor(np.log10(np.ptp(times) / 30))
            interior_times = (
                np.arange(np.floor(times[0] / step) + 1, np.ceil(times[-1] / step)) * step
            )
            times = [times[0], *interior_times, times[-1]]
        with configure_numerics():
            points, means = CurveEvaluator(estimate.model, dataset).build_curves_at(
                {variable: times, **level}
            )
            values = pd.Series(
                means(estimate.params)[0, component - 1], points[variable].to_numpy(object)
            )
    return values.groupby(level=0).mean().reindex(times).dropna()


def _classify_monotonicity(curve: pd.Series) -> str | None:
    """Return "flat", "increasing" or "decreasing" if `curve` is so, and otherwise None."""
    if np.ptp(curve) <= 1e-9 * np.abs(curve).max():
        return "flat"
    steps = np.diff(curve) / np.ptp(curve)
    if steps.min() >= -1e-9:
        return "increasing"
    if steps.max() <= 1e-9:
        return "decreasing"
    return None


def rank_shapes(
    estimate: Estimate,
    shape_axis: ShapeAxis,
    component: int,
    level: dict,
    shape_fits: dict[str, dict],
) -> list[dict[str, Any]]:
    """Return the table rows of one curve, best first; without `behind` if some shape failed."""
    criterion = estimate.options.criterion
    rows = []
    for shape in _DESCRIPTION_TEMPLATES:
        row: dict[str, Any] = {
            "component": component,
            "level": level,
            "shape": shape,
            **shape_fits[shape],
        }
        row["statement"] = shape_axis.build_mean_statement(estimate, component, level, shape)
        if "curve" in row:
            row["description"] = _describe_curve(estimate, row["curve"], shape, shape_axis.variable)
        rows.append(row)
    rows.sort(
        key=lambda row: (
            row.get(criterion, np.inf)
            + _TIE_PENALTY * list(_DESCRIPTION_TEMPLATES).index(row["shape"])
        )
    )
    failed_rows = [row for row in rows if "curve" not in row]
    if failed_rows:
        failed_shapes = format_list(row["shape"] for row in failed_rows)
        warn_user(
            f"the shapes of component {component} are not all ranked, so the first may not be "
            f"the best: {failed_shapes} {failed_rows[0]['description']}"
        )
        return rows
    return [row | {"behind": max(row[criterion] - rows[0][criterion], 0.0)} for row in rows]


def build_ranking_table(
    estimate: Estimate, shape_axis: ShapeAxis, rows: list[dict[str, Any]]
) -> pd.DataFrame:
    """Return the ranked rows, with a column for each other condition."""
    columns = ["component", "shape", "loglik", "n_params", estimate.options.criterion, "behind"]
    table = pd.DataFrame(rows, columns=[*columns, "description", "statement"])
    for column_index, name in enumerate(shape_axis.levels[0], 1):
        values = [row["level"][name] for row in rows]
        table.insert(column_index, f"{name}_level" if name in table else name, values)
    return table.astype({"n_params": "Int64", "behind": float})


def _describe_curve(estimate: Estimate, curve: pd.Series, shape: str, variable: str) -> str:
    """Return a sentence fragment that describes `curve`, fitted with `shape`."""
    monotone_shape = _classify_monotonicity(curve)
    if monotone_shape == "flat" or (monotone_shape and shape in ("peak", "trough")):
        shape = monotone_shape  # the turning point lies at an end
    scale = max(np.ptp(curve), np.exp(np.log(estimate.model.layout.scaling.scale).mean()))
    digits = max(0, 2 - int(np.ceil(np.log10(scale / 2))))
    curve_values = {"first": curve.iloc[0], "last": curve.iloc[-1]}
    curve_values |= {"top": curve.max(), "bottom": curve.min()}
    extreme_times = {"at_top": curve.idxmax(), "at_bottom": curve.idxmin()}
    fields = {
        name: f"{round(value, digits) + 0:.{digits}f}" for name, value in curve_values.items()
    }
    for name, value in extreme_times.items():
        fields[name] = (
            f"{variable} {value}" if isinstance(value, str) else f"{variable} {value:.4g}"
        )
    return _DESCRIPTION_TEMPLATES[shape].format(**fields)
