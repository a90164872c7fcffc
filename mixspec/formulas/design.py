"""Build the design of a formula: columns, free entries, offsets and ties."""

import itertools
import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixspec.errors import DataError, format_list
from mixspec.formulas import functions
from mixspec.formulas.nonlinear_params import (
    NonlinearParam,
    ParametricExpression,
    ParamRole,
    RowwiseArgument,
    get_typical_value,
    select_value_rows,
)
from mixspec.formulas.scope import EvaluationScope
from mixspec.language import formula
from mixspec.language.formula import ExpandedFormula, FormulaTerm
from mixspec.language.nodes import ExpressionNode, format_number
from mixspec.language.statements import MeanStatement
from mixspec.support import limits

INTERCEPT = "(Intercept)"
_MAX_DESIGN_COLUMNS = 5 * limits.MAX_TERMS
_BYTES_PER_DESIGN_ENTRY = 64  # working memory of a fit
#: In the order of the arguments of `functions.evaluate_impulse_curve`.
_IMPULSE_PARAM_ROLES = {
    "h0": "level",
    "h1": "level",
    "h2": "level",
    "t1": "location",
    "t2": "duration",
    "beta": "speed",
}


class ShapeConstraint(NamedTuple):
    """The `name` of the shape that a column belongs to, and its sign under each alternative."""

    name: str
    signs: np.ndarray


@dataclass(frozen=True)
class DesignColumn:
    """A column of a design, with R's `name` for it and the `term` that it belongs to."""

    name: str
    term: str
    values: Any  # an array, or a ParametricExpression
    is_shared: bool = False
    shape_constraint: ShapeConstraint | None = None


class DelayedMeanTerm(NamedTuple):
    """`factor` times the mean of another `component`, evaluated at `variable` − `lag`."""

    component: int
    variable: ExpressionNode
    lag: Any
    factor: Any


@dataclass
class MeanDesign:
    """μ = offset + Σ_h ties[h] ∘ μ_h + delays + X β, and unconstrained where `free_mask` is set."""

    free_mask: np.ndarray
    offset: Any
    columns: list[DesignColumn] = field(default_factory=list)
    ties: dict[int, Any] = field(default_factory=dict)
    delays: list[DelayedMeanTerm] = field(default_factory=list)
    is_equality: bool = False

    @property
    def is_linear(self) -> bool:
        """Whether the allowed means form an affine subspace that depends on no parameter."""
        if self.delays or any(column.shape_constraint for column in self.columns):
            return False
        values = [self.offset, *self.ties.values(), *(column.values for column in self.columns)]
        return not any(isinstance(value, ParametricExpression) for value in values)

    def select_rows(self, row_indices: np.ndarray) -> MeanDesign:
        """Return the design at `row_indices`."""
        columns = [
            replace(column, values=select_value_rows(column.values, row_indices))
            for column in self.columns
        ]
        ties = {
            component: select_value_rows(factor, row_indices)
            for component, factor in self.ties.items()
        }
        return replace(
            self,
            free_mask=self.free_mask[row_indices],
            offset=select_value_rows(self.offset, row_indices),
            columns=columns,
            ties=ties,
        )


def build_design(
    statement: MeanStatement | None,
    scope: EvaluationScope,
    response_levels: np.ndarray | None = None,
) -> MeanDesign:
    """Build the design of `statement` on all rows of `scope`. Components are numbered from 0.

    `response_levels` are response values, which set the search range of an impulse's heights.
    """
    builder = _DesignBuilder(scope, response_levels)
    if statement is None or formula.is_free_mean(statement.fixed_effects_formula):
        builder.design.free_mask[:] = True
    elif statement.is_equality:
        builder.design.is_equality = True
        builder.add_linear_expression(
            statement.fixed_effects_formula, np.ones(scope.n_selected), scope
        )
    else:
        builder.add_formula(formula.expand_formula(statement.fixed_effects_formula), scope)
    return builder.design


def build_design_columns(expanded: ExpandedFormula, scope: EvaluationScope) -> list[DesignColumn]:
    """Return the columns of a formula of plain terms, as of random effects or proportions."""
    builder = _DesignBuilder(scope, response_levels=None)
    builder.add_formula(expanded, scope)
    shape_terms = {column.term for column in builder.design.columns if column.shape_constraint}
    for term in expanded.terms:
        if _format_term(term) in shape_terms:
            raise term.factors[0].make_error(
                "a shape belongs in the mean; use a basis such as `ns` here"
            )
    return builder.design.columns


def _format_term(term: FormulaTerm) -> str:
    return ":".join(map(str, term.factors))


class _EncodedColumn(NamedTuple):
    """One dummy or basis column of a factor; `signs` is set if it belongs to a shape."""

    name: str
    values: Any  # an array, or a ParametricExpression
    signs: np.ndarray | None = None


class _DesignBuilder:
    """Accumulates the terms of a mean in `design`."""

    def __init__(self, scope: EvaluationScope, response_levels: np.ndarray | None) -> None:
        self.response_levels = response_levels
        row_count = len(scope.is_selected)
        self.design = MeanDesign(free_mask=np.zeros(row_count, bool), offset=np.zeros(row_count))

    def add_linear_expression(
        self, node: ExpressionNode, multiplier: Any, scope: EvaluationScope
    ) -> None:
        """Add `multiplier` times `node`, a linear expression in known values and other means."""
        design = self.design
        references = formula.find_mean_references(node)
        if not references:
            value = scope.evaluate_vector(node, role=ParamRole("level", self.response_levels))
            design.offset = design.offset + scope.expand_to_all_rows(multiplier * value)
            return
        component = references[0][0] - 1
        if node.kind == "index":
            design.ties[component] = design.ties.get(component, 0.0) + scope.expand_to_all_rows(
                multiplier
            )
        elif node.kind == "call":
            self._add_delay(node, component, multiplier, scope)
        elif node.value in ("+", "-"):
            for child in node.children:
                is_negated = node.value == "-" and child is node.children[-1]
                self.add_linear_expression(child, -multiplier if is_negated else multiplier, scope)
        else:
            mean_node, scale_node = sorted(
                node.children, key=lambda child: not formula.find_mean_references(child)
            )
            scale = scope.evaluate_vector(scale_node, role=ParamRole("factor"))
            if node.value == "/":
                scale = _compute_reciprocal(scale, scale_node)
            self.add_linear_expression(mean_node, multiplier * scale, scope)

    def _add_delay(
        self, call: ExpressionNode, component: int, multiplier: Any, scope: EvaluationScope
    ) -> None:
        """Add `multiplier` times `call`, which is `delay(mean[k], variable, lag)`."""
        _, variable, lag_node = call.children
        times = scope.coerce_to_float(
            get_typical_value(scope.evaluate_expression(variable)), variable
        )
        lag = scope.evaluate_expression(lag_node, role=ParamRole("lag", times))
        if np.ndim(get_typical_value(lag)):
            raise lag_node.make_error("a lag is one number, such as `10` or `lag_common`")
        factor = scope.expand_to_all_rows(multiplier)
        self.design.delays.append(DelayedMeanTerm(component, variable, lag, factor))

    def add_formula(
        self, expanded: ExpandedFormula, scope: EvaluationScope, prefix: str = ""
    ) -> None:
        """Add the columns of `expanded` on the selected rows, with `prefix` before their names."""
        factor_values = {
            factor: _evaluate_factor(factor, scope)
            for term in expanded.terms
            for factor in term.factors
        }
        has_matrix = any(
            factor.kind == "name" and np.ndim(get_typical_value(value)) == 2
            for factor, value in factor_values.items()
        )
        shape_bases = {}
        for factor in factor_values:
            basis = scope.build_basis(factor)
            if basis is not None and basis.coefficient_signs is not None:
                shape_bases[factor] = basis
        has_intercept = _has_intercept_column(
            expanded, has_matrix=has_matrix, has_shape=bool(shape_bases)
        )
        if has_intercept:
            is_shared = expanded.intercept == "shared"
            intercept = DesignColumn(INTERCEPT, INTERCEPT, np.ones(scope.n_selected), is_shared)
            self._append_column(intercept, scope, prefix)

        # R gives the first categorical factor of a formula without an intercept all its levels.
        needs_all_levels = not (has_intercept or has_matrix or expanded.impulses)
        terms = sorted(
            expanded.terms, key=lambda term: not all(map(formula.is_free_mean, term.factors))
        )
        for term in terms:  # before any dummies are allocated
            contrast_counts = (_count_contrasts(factor_values[factor]) for factor in term.factors)
            _check_design_size(math.prod(contrast_counts), scope, term.factors[-1])
        for position, term in enumerate(terms):
            encoded_factors = []
            for factor in term.factors:
                value = factor_values[factor]
                use_contrasts = _has_margin(term, factor, terms[:position])
                if needs_all_levels and _is_categorical(value):
                    use_contrasts = False
                    needs_all_levels = False
                crosses_shape = any(
                    other in shape_bases for other in term.factors if other != factor
                )
                if crosses_shape and (use_contrasts or not _is_categorical(value)):
                    raise factor.make_error(
                        "a shape can be crossed only with all the levels of a factor; for one "
                        "in each arm write `arm / increasing(time)`"
                    )
                encoded_factors.append(
                    _encode_factor(factor, value, use_contrasts, shape_bases.get(factor), scope)
                )
            self._add_term_columns(term, encoded_factors, scope, prefix)
        for offset in expanded.offsets:
            self.add_linear_expression(offset, np.ones(scope.n_selected), scope)
        for term in expanded.impulses:
            self._add_impulse(term, scope, prefix)
        self._add_where_blocks(expanded, scope, prefix)

    def _add_term_columns(
        self,
        term: FormulaTerm,
        encoded_factors: list[list[_EncodedColumn]],
        scope: EvaluationScope,
        prefix: str,
    ) -> None:
        """Add the products of one column from each of `encoded_factors`, the factors of `term`."""
        column_count = len(self.design.columns) + math.prod(map(len, encoded_factors))
        _check_design_size(column_count, scope, term.factors[-1])
        # Reversed twice, so that the first factor varies fastest, as in R.
        for reversed_operands in itertools.product(*reversed(encoded_factors)):
            operands = reversed_operands[::-1]
            with np.errstate(all="ignore"):
                values = reduce(operator.mul, [operand.values for operand in operands])
            if not isinstance(values, ParametricExpression):
                values = scope.broadcast_to_rows(values, term.factors[0])
            level_names = "".join(operand.name for operand in operands if operand.signs is None)
            signs = next((operand.signs for operand in operands if operand.signs is not None), None)
            column = DesignColumn(
                name=":".join(operand.name for operand in operands),
                term=_format_term(term),
                values=values,
                is_shared=term.is_shared,
                shape_constraint=None if signs is None else ShapeConstraint(level_names, signs),
            )
            self._append_column(column, scope, prefix)

    def _append_column(self, column: DesignColumn, scope: EvaluationScope, prefix: str) -> None:
        """Qualify the names of `column`, expand it from the selected rows, and append it."""

        def qualify_name(name: str) -> str:
            if column.is_shared:
                name = "common(1)" if name == INTERCEPT else f"common({name})"
            return prefix + name

        term_name = qualify_name(column.term)
        constraint = column.shape_constraint
        if constraint is not None:
            constraint = ShapeConstraint(term_name + constraint.name, constraint.signs)
        self.design.columns.append(
            replace(
                column,
                name=qualify_name(column.name),
                term=term_name,
                values=scope.expand_to_all_rows(column.values),
                shape_constraint=constraint,
            )
        )

    def _add_impulse(self, term: FormulaTerm, scope: EvaluationScope, prefix: str) -> None:
        """Add an impulse curve in the variable of `term` to the offset."""
        times = scope.evaluate_vector(term.factors[0])
        typical_times = get_typical_value(times)
        suffix = "common" if term.is_shared else "g"
        unbounded_scope = replace(scope, bounds={})
        params: dict[str, NonlinearParam] = {}
        for stem, role_name in _IMPULSE_PARAM_ROLES.items():
            reference_values = self.response_levels if role_name == "level" else typical_times
            params[stem] = unbounded_scope.make_nonlinear_param(
                f"{prefix}{stem}_{suffix}",
                ParamRole(role_name, reference_values),
                offset_param_key=params["t1"].key if role_name == "duration" else None,
            )
        typical_params = [param.typical_value for param in params.values()]
        typical_curve = functions.evaluate_impulse_curve(typical_times, *typical_params)
        time_argument = times if isinstance(times, ParametricExpression) else RowwiseArgument(times)
        curve = ParametricExpression(
            functions.evaluate_impulse_curve, (time_argument, *params.values()), typical_curve
        )
        self.design.offset = self.design.offset + scope.expand_to_all_rows(curve)

    def _add_where_blocks(
        self, expanded: ExpandedFormula, scope: EvaluationScope, prefix: str
    ) -> None:
        """Add each `where` block on its rows. Rows that are in no block get a free mean."""
        is_covered = np.zeros(len(scope.is_selected), bool)
        for call, block_formula in expanded.where_blocks:
            condition, pattern = call.children
            is_in_block = replace(scope, variable_lags={}).evaluate_expression(condition)
            if np.asarray(is_in_block).dtype != bool:
                raise condition.make_error("`where` starts with a test, such as `time <= 60`")
            block_scope = scope.restrict_rows(
                scope.broadcast_to_rows(is_in_block, condition).ravel() > 0
            )
            if not block_scope.is_selected.any():
                raise condition.make_error(f"no {scope.row_noun} passes this test; widen it")
            is_overlap = is_covered & block_scope.is_selected
            if is_overlap.any():
                names = format_list(scope.metadata.names[is_overlap])
                raise condition.make_error(
                    f"`where` blocks may not overlap, and {scope.row_noun} {names} is in two"
                )
            is_covered |= block_scope.is_selected
            if formula.is_free_mean(pattern):
                self.design.free_mask |= block_scope.is_selected
            else:
                self.add_formula(block_formula, block_scope, f"{prefix}where({condition}):")
        if expanded.where_blocks:
            self.design.free_mask |= scope.is_selected & ~is_covered


def _compute_reciprocal(divisor: Any, node: ExpressionNode) -> Any:
    """Return 1 / `divisor`, which is the value of `node`: an array or a parametric expression."""
    if not get_typical_value(divisor).all():
        raise node.make_error("this divides by zero; use another value")
    if isinstance(divisor, ParametricExpression):
        return ParametricExpression(np.reciprocal, (divisor,), 1 / divisor.typical_value)
    return 1 / divisor


def _has_intercept_column(expanded: ExpandedFormula, *, has_matrix: bool, has_shape: bool) -> bool:
    """Return whether the design gets an intercept, which some terms make redundant."""
    if expanded.intercept in ("shared", "removed"):
        return expanded.intercept == "shared"
    for term in expanded.terms:
        if len(term.factors) == 1 and formula.is_free_mean(term.factors[0]):
            return False
    if expanded.intercept == "written":
        return True
    if expanded.impulses:
        return False
    return has_shape or not (has_matrix or expanded.where_blocks)


def _evaluate_factor(node: ExpressionNode, scope: EvaluationScope) -> Any:
    """Evaluate one factor of a term; `free` is a factor with a level per column."""
    if formula.is_free_mean(node):
        return scope.build_column_factor(node)
    value = scope.evaluate_expression(node)
    if isinstance(value, ParametricExpression) and not np.ndim(value.typical_value):
        # Parameters alone make a constant, so one of them was meant as a variable.
        last_param = list(value.iter_nonlinear_params())[-1]
        raise scope.make_unknown_variable_error(
            ExpressionNode("name", last_param.key[0], (), node.span)
        )
    return value


def _has_margin(
    term: FormulaTerm, factor: ExpressionNode, earlier_terms: list[FormulaTerm]
) -> bool:
    """Apply R's rule for contrasts: `term` without `factor` is within one of `earlier_terms`."""
    margin = set(term.factors) - {factor}
    return not margin or any(margin <= set(other.factors) for other in earlier_terms)


def _count_contrasts(value: object) -> int:
    return len(value.categories) - 1 if isinstance(value, pd.Categorical) else 1


def _is_categorical(value: object) -> bool:
    return (
        isinstance(value, pd.Categorical)
        or np.asarray(get_typical_value(value)).dtype.kind in "bUO"
    )


def _encode_factor(
    node: ExpressionNode,
    value: Any,
    use_contrasts: bool,
    shape_basis: functions.Basis | None,
    scope: EvaluationScope,
) -> list[_EncodedColumn]:
    """Return the columns of the factor `node`: dummies, or the numeric columns of `value`."""
    if _is_categorical(value) and np.ndim(value) == 1:
        return _encode_dummies(node, value, use_contrasts, scope)
    typical_value = get_typical_value(value)
    if not isinstance(value, ParametricExpression):
        matrix = scope.broadcast_to_rows(value, node).reshape(scope.n_selected, -1)
        columns: list = list(matrix.T)
    elif np.ndim(typical_value) < 2:
        columns = [value]
    else:
        columns = [
            ParametricExpression(
                np.take, (value, index), np.asarray(typical_value)[:, index], {"axis": -1}
            )
            for index in range(typical_value.shape[1])
        ]
    suffixes: Iterable[object] = range(1, len(columns) + 1)
    if len(columns) == 1:
        suffixes = [""]
    elif isinstance(typical_value, pd.DataFrame) and not isinstance(
        typical_value.columns, pd.RangeIndex
    ):
        suffixes = typical_value.columns
    elif shape_basis is not None and shape_basis.column_suffixes:
        suffixes = shape_basis.column_suffixes
    column_signs: list = [None] * len(columns)
    if shape_basis is not None and shape_basis.coefficient_signs is not None:
        column_signs = list(shape_basis.coefficient_signs.T)
    return [
        _EncodedColumn(f"{node}{suffix}", values, signs)
        for suffix, values, signs in zip(suffixes, columns, column_signs, strict=True)
    ]


def _encode_dummies(
    node: ExpressionNode, value: Any, use_contrasts: bool, scope: EvaluationScope
) -> list[_EncodedColumn]:
    """Return an indicator column per level of `value`, without the first if `use_contrasts`."""
    codes, level_names = encode_factor_levels(node, value, scope)
    _check_design_size(len(level_names), scope, node)
    stem = "" if formula.is_free_mean(node) else str(node)
    dummies = [
        _EncodedColumn(f"{stem}{level_name}", (codes == code).astype(float))
        for code, level_name in enumerate(level_names)
    ]
    if use_contrasts:
        dummies = dummies[1:]
    # A single level has no contrast. A column of zeros replaces it, and is reported as aliased.
    return dummies or [_EncodedColumn(str(node), np.zeros(scope.n_selected))]


def encode_factor_levels(
    node: ExpressionNode, value: Any, scope: EvaluationScope
) -> tuple[np.ndarray, list[str]]:
    """Return a factor's codes and the names of its levels. New rows may bring no new level."""
    factor = value if isinstance(value, pd.Categorical) else pd.Categorical(value)
    codes = scope.broadcast_to_rows(factor.codes, node).astype(int)
    is_training = scope.is_training[scope.is_selected]
    if not is_training.all():
        new_codes = np.setdiff1d(codes[~is_training], codes[is_training])
        if len(new_codes):
            levels = format_list(factor.categories[new_codes])
            raise DataError(f"the fit has no level {levels} of `{node}`; use those that it has")
    return codes, [_format_level(level) for level in factor.categories]


def _format_level(level: object) -> str:
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    return format_number(level) if isinstance(level, float) and np.isfinite(level) else str(level)


def _check_design_size(column_count: int, scope: EvaluationScope, node: ExpressionNode) -> None:
    """Reject a design of `column_count` columns if it exceeds the size or memory limit."""
    byte_count = _BYTES_PER_DESIGN_ENTRY * column_count * scope.n_selected
    if column_count > _MAX_DESIGN_COLUMNS or byte_count > limits.MAX_MODEL_BYTES:
        advice = (
            "use fewer levels, or `free`"
            if scope.row_noun == "column"
            else "use fewer levels or columns"
        )
        raise node.make_error(
            f"this makes a design of {column_count:,} columns, which is too many; {advice}"
        )
