"""Compute a spec's expressions on the conditions and constants. Nothing is passed to eval."""

import inspect
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixspec.data.alignment import align_to_index
from mixspec.errors import MixspecError, SpecError
from mixspec.formulas import functions
from mixspec.formulas.namespace import VariableNamespace
from mixspec.formulas.nonlinear_params import (
    UNKNOWN_ROLE,
    NonlinearParam,
    NonlinearParamKey,
    ParametricExpression,
    ParamRole,
    RowwiseArgument,
    call_per_param_set,
    get_typical_value,
    select_value_rows,
    suggest_search_range,
)
from mixspec.formulas.shapes import SHAPE_FUNCTIONS
from mixspec.language import registry
from mixspec.language.formula import split_arguments
from mixspec.language.nodes import ExpressionNode, get_sharing_suffix

registry.functions.update(
    functions.RESERVED_FUNCTIONS | SHAPE_FUNCTIONS, logistic=functions.evaluate_logistic_curve
)
registry.functions.update(
    {"scale": functions.build_standardized_basis, "as.factor": functions.make_factor}
)
_ALL_BASIS_FUNCTIONS = (
    *functions.BASIS_FUNCTIONS.values(),
    *SHAPE_FUNCTIONS.values(),
    functions.build_standardized_basis,
)
_R_BASIS_FUNCTIONS = (*functions.BASIS_FUNCTIONS.values(), functions.build_standardized_basis)
#: For each built-in function that has one, its version that broadcasts over parameter sets.
_BROADCASTING_FUNCTIONS: dict[Any, Any] = {
    function: function
    for function in (*functions.ELEMENTWISE_FUNCTIONS.values(), functions.evaluate_logistic_curve)
}
_BROADCASTING_FUNCTIONS[functions.build_harmonic_columns] = functions.compute_fourier_terms
#: These read a factor in their first argument as times.
_TIME_FUNCTIONS = (functions.build_harmonic_columns, functions.evaluate_logistic_curve)
#: A nonlinear parameter's role, by the argument name, function or operator where it appears.
_ROLE_NAMES = {
    "period": "period",
    "mid": "location",
    "width": "width",
    "pmin": "location",
    "pmax": "location",
    "-": "location",
    "+": "shift",
    "*": "rate",
}
_BUILTIN_CONSTANTS = {"pi": np.pi, "TRUE": True, "FALSE": False}
_BINARY_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "&": np.logical_and,
    "|": np.logical_or,
}
_UNARY_OPERATORS = {"+": operator.pos, "-": operator.neg, "!": np.logical_not}


@dataclass(frozen=True)
class EvaluationScope(VariableNamespace):
    """A namespace in which expressions are computed."""

    #: How often each fitted row counts when a basis is built, if not once.
    replication_counts: np.ndarray | None = None

    def evaluate_expression(
        self, node: ExpressionNode, is_constant: bool = False, role: ParamRole = UNKNOWN_ROLE
    ) -> Any:
        """Evaluate `node` on the selected rows.

        If `is_constant`, the value is not indexed by row, like a list of knots. `role` applies if
        `node` is a nonlinear parameter.
        """
        if node.kind == "number":
            return np.float64(node.value)
        if node.kind == "string":
            return node.value
        if not is_constant and self._is_column_expression(node):
            grid_scope, column_indices = self._get_grid_scope()
            return select_value_rows(grid_scope.evaluate_expression(node), column_indices)
        if node.kind == "name":
            return self._resolve_name(node, is_constant, role)
        if node.kind == "call":
            return self._evaluate_call(node, is_constant)
        if node.kind == "unary":
            operand = self.evaluate_expression(node.children[0], is_constant, role)
            return self._apply_function(node, _UNARY_OPERATORS[node.name], [operand])
        operand_count = len(node.children)
        operands = self._evaluate_operands(
            node.children,
            role_names=[_ROLE_NAMES.get(node.name, "")] * operand_count,
            constant_flags=[is_constant] * operand_count,
            outer_role=role,
        )
        if node.kind == "vector":
            return self._apply_function(node, _concatenate_values, operands)
        if node.value == ":":
            return self._apply_function(node, _make_sequence, operands)
        return self._apply_function(
            node, _BINARY_OPERATORS[node.name], self._coerce_operands(node, operands)
        )

    def _coerce_operands(self, node: ExpressionNode, operands: list) -> list:
        """Validate the `operands` of the binary `node`, and convert them for its operator."""
        if node.value in ("+", "-", "*", "/", "^"):
            return [
                operand
                if isinstance(operand, ParametricExpression)
                else self.coerce_to_float(operand, child)
                for operand, child in zip(operands, node.children, strict=True)
            ]
        if _has_parametric_value(operands):
            raise node.make_error(
                "a test cannot hold an estimated number; for a change point use `pmax`"
            )
        if node.value in ("==", "!="):
            return [np.asarray(operand) for operand in operands]
        is_logical = node.value in ("&", "|")
        if is_logical and not all(
            np.isin(np.asarray(operand), (0, 1)).all() for operand in operands
        ):
            raise node.make_error(
                f"`{node.value}` joins tests here, such as `time < 5`; a random effect is "
                "added on its own, as in `y ~ time + (1 + time | id)`"
            )
        return operands

    def build_basis(self, node: ExpressionNode) -> functions.Basis | None:
        """Return the basis that an expression calls, if it does."""
        if node.kind != "call" or registry.functions.get(node.name) not in _ALL_BASIS_FUNCTIONS:
            return None
        if self._is_column_expression(node):
            grid_scope, _ = self._get_grid_scope()
            return grid_scope.build_basis(node)
        function = registry.functions[node.name]
        positional, keywords = split_arguments(node)
        argument_nodes = inspect.signature(function).bind(*positional, **keywords).arguments
        variable = argument_nodes.pop("x")
        values = replace(self, variable_lags={}).evaluate_expression(variable)
        values = self.convert_factor_to_positions(values, variable)
        options = {
            name: _convert_integral_float(self.evaluate_expression(argument, is_constant=True))
            for name, argument in argument_nodes.items()
        }
        if _has_parametric_value([values, *options.values()]):
            raise node.make_error(f"`{node.name}` cannot hold an estimated number; give it a value")
        table_values = self._compute_on_table(function, variable)
        if table_values is not None:
            values = table_values
        elif np.shape(values) == (self.n_selected,):
            values = values[self.is_training[self.is_selected]]
            if self.replication_counts is not None:
                values = values.repeat(
                    self.replication_counts[self.is_selected[: len(self.replication_counts)]]
                )
        return self._apply_function(node, function, [values], options)

    def _compute_on_table(
        self, function: Callable[..., Any], variable: ExpressionNode
    ) -> np.ndarray | None:
        """Return a basis's argument on the rows of `basis_scope`; None to use the fitted rows."""
        table_scope = self.basis_scope
        if table_scope is None or function not in _R_BASIS_FUNCTIONS:
            return None
        if function is functions.build_polynomial_basis and self.row_noun == "column":
            return None  # the span is the same, and the coefficients equal the wide table's
        names = [name for name in variable.list_names() if self._is_variable(name)]
        table = table_scope.metadata.conditions
        if not names or not all(name in table and table[name].dtype.kind == "f" for name in names):
            return None
        if any(np.ndim(self.metadata.constants.get(name, 0)) for name in variable.list_names()):
            return None
        for node in variable.iter_nodes():
            # A registered function may depend on all its rows, and so differ between the scopes.
            if node.kind == "call" and node.name not in functions.ELEMENTWISE_FUNCTIONS:
                return None
        is_complete = table[names].notna().all(axis=1).to_numpy() & table_scope.is_selected
        complete_scope = replace(table_scope, is_selected=is_complete, bounds=self.bounds)
        values = functions.as_numeric(complete_scope.evaluate_expression(variable))
        if table_scope.replication_counts is not None:
            values = values.repeat(table_scope.replication_counts[is_complete])
        return values[np.isfinite(values)]

    def _evaluate_call(self, node: ExpressionNode, is_constant: bool) -> Any:
        """Evaluate a call of a registered function."""
        function = registry.functions[node.name]
        positional, keywords = split_arguments(node)
        basis = self.build_basis(node)
        if basis is not None:
            variable = positional[0] if positional else keywords["x"]
            variable_values = self.convert_factor_to_positions(
                self.evaluate_expression(variable), variable
            )
            if not isinstance(variable_values, ParametricExpression):
                variable_values = functions.as_numeric(variable_values)
            return self._apply_function(node, basis, [variable_values])

        constant_flags = [is_constant] * len(positional)
        constant_flags += [is_constant or "knots" in name or name == "levels" for name in keywords]
        values = self._evaluate_operands(
            (*positional, *keywords.values()),
            role_names=_list_argument_roles(node.name, len(positional), list(keywords)),
            constant_flags=constant_flags,
        )
        if positional and function in _TIME_FUNCTIONS:
            values[0] = self.convert_factor_to_positions(values[0], positional[0])
        # Users' functions get degrees and orders as Python ints.
        values = [_convert_integral_float(value) for value in values]
        keyword_values = dict(zip(keywords, values[len(positional) :], strict=True))
        result = self._apply_function(node, function, values[: len(positional)], keyword_values)
        if isinstance(result, ParametricExpression):
            return _make_broadcasting(result)
        is_rowwise = function in _BROADCASTING_FUNCTIONS or function is functions.make_factor
        if not is_rowwise and not self.is_training.all():
            self._check_row_independence(node, result)
        return result

    def _check_row_independence(self, node: ExpressionNode, result: Any) -> None:
        """Refuse a function whose values on the fitted rows change when new rows join them."""
        training_scope = replace(
            self,
            is_selected=self.is_selected & self.is_training,
            is_training=np.ones_like(self.is_selected),
        )
        expected = np.asarray(training_scope.evaluate_expression(node))
        training_indices = np.flatnonzero(self.is_training[self.is_selected])
        actual = np.asarray(select_value_rows(result, training_indices))
        if actual.dtype.kind == "f" and not np.allclose(actual, expected, equal_nan=True):
            raise node.make_error(
                f"`{node.name}` depends on all its values together, so it cannot be computed at "
                "new ones; give it what it needs, such as a centre, as arguments"
            )

    def _evaluate_operands(
        self,
        nodes: tuple[ExpressionNode, ...],
        role_names: list[str],
        constant_flags: list[bool],
        outer_role: ParamRole = UNKNOWN_ROLE,
    ) -> list:
        """Evaluate `nodes`, each with its entry of `role_names` and `constant_flags`.

        Those that hold variables go first: the first numeric one gives the reference values of the
        parameters in the others. Until there is one, `outer_role` applies.
        """
        has_variable = [any(map(self._is_variable, node.list_names())) for node in nodes]
        values: list = [None] * len(nodes)
        reference_values = None
        for index in sorted(range(len(nodes)), key=lambda index: not has_variable[index]):
            role = outer_role
            if reference_values is not None:
                role = ParamRole(role_names[index], reference_values)
            value = self.evaluate_expression(nodes[index], constant_flags[index], role)
            if (
                reference_values is None
                and has_variable[index]
                and not isinstance(value, pd.Categorical)
            ):
                reference_values = get_typical_value(value)
            values[index] = value
        return values

    def _apply_function(
        self,
        node: ExpressionNode,
        function: Callable[..., Any],
        arguments: list,
        keywords: dict[str, Any] | None = None,
    ) -> Any:
        """Call `function`, or return a `ParametricExpression` if an argument is parametric."""
        keywords = keywords or {}
        typical_keywords = {name: get_typical_value(value) for name, value in keywords.items()}
        try:
            with np.errstate(all="ignore"):
                result = function(*map(get_typical_value, arguments), **typical_keywords)
        except MixspecError:
            raise
        except (ValueError, TypeError, IndexError, ArithmeticError) as error:
            raise node.make_error(f"cannot compute this: {error}") from error
        if not _has_parametric_value([*arguments, *keywords.values()]):
            return result
        if function in (_concatenate_values, _make_sequence, functions.make_factor):
            raise node.make_error("this cannot hold an estimated number; give it a value")

        def mark_rowwise(value: Any) -> Any:
            if isinstance(value, ParametricExpression) or np.shape(value)[:1] != (self.n_selected,):
                return value
            return RowwiseArgument(value)

        return ParametricExpression(
            function=function,
            arguments=tuple(map(mark_rowwise, arguments)),
            typical_value=result,
            keywords={name: mark_rowwise(value) for name, value in keywords.items()},
        )

    def make_nonlinear_param(
        self, name: str, role: ParamRole, offset_param_key: NonlinearParamKey | None = None
    ) -> Any:
        """Return the `NonlinearParam` called `name`, or the float at which the spec fixes it."""
        assert self.bounds is not None
        bounds = self.bounds.get(name)
        if bounds is not None and bounds.lower_bound == bounds.upper_bound:
            return np.float64(bounds.lower_bound)
        values = np.asarray([] if role.reference_values is None else role.reference_values, float)
        if values.shape == (self.n_selected,) and role.name != "level":
            values = values[self.is_training[self.is_selected]]
        search_range = suggest_search_range(role.name, values.ravel())
        if bounds is not None:
            try:
                search_range = search_range.restrict_to_bounds(*bounds.interval)
            except ValueError as error:
                message = f"no value of `{name}` lies in this range; {error}"
                raise SpecError(message, bounds.span) from None
        component = self.component if get_sharing_suffix(name) == "g" else None
        return NonlinearParam.from_search_range((name, component), search_range, offset_param_key)

    def _resolve_name(self, node: ExpressionNode, is_constant: bool, role: ParamRole) -> Any:
        """Resolve a name: a variable, a user's constant, a built-in one, or else a parameter."""
        name = node.name
        if self.has_variable(name):
            return self._evaluate_variable(node)
        if name in self.metadata.constants:
            return self._evaluate_constant(node, is_by_row=not is_constant)
        if name in _BUILTIN_CONSTANTS:
            return _BUILTIN_CONSTANTS[name]
        if self.bounds is not None and get_sharing_suffix(name):
            return self.make_nonlinear_param(name, role)
        raise self.make_unknown_variable_error(node)

    def _evaluate_variable(self, node: ExpressionNode) -> Any:
        """Return a variable on the selected rows, minus its lag in `delayed` if it has one."""
        self.used_variables.add(node.name)
        values = self._get_variable_values(node.name)
        if node.name not in self.variable_lags:
            return values
        values = self.coerce_to_float(values, node)
        lag = self.variable_lags[node.name]
        if isinstance(lag, ParametricExpression):
            return ParametricExpression(operator.sub, (RowwiseArgument(values), lag), values)
        return values - lag

    def _evaluate_constant(self, node: ExpressionNode, is_by_row: bool) -> Any:
        """Return a user's constant, aligned to the selected rows if `is_by_row` and possible."""
        name = node.name
        value = self.metadata.constants[name]
        if is_by_row and isinstance(value, pd.Series | pd.DataFrame):
            if not isinstance(value.index, pd.RangeIndex):
                value = align_to_index(
                    value, self.metadata.names, f"the constant {name}", self.row_noun
                )
            if isinstance(value, pd.Series):
                value = value.to_numpy()
        if is_by_row and np.ndim(value) and len(value) == len(self.is_selected):
            if self.row_noun != "column":  # these rows are not in the table's order
                raise node.make_error(f"make `{name}` a column of the table, not a constant")
            return value[self.is_selected]
        return value[()] if isinstance(value, np.ndarray) else value

    def evaluate_vector(self, node: ExpressionNode, role: ParamRole = UNKNOWN_ROLE) -> Any:
        """Compute one finite number for each selected row."""
        value = self.evaluate_expression(node, role=role)
        if isinstance(value, ParametricExpression) and np.ndim(value.typical_value) < 2:
            return value * np.ones(self.n_selected)
        array = self.broadcast_to_rows(get_typical_value(value), node)
        if array.size != len(array):
            raise node.make_error(f"one value per {self.row_noun} is needed here, not a matrix")
        return array.ravel()

    def evaluate_square_matrix(self, node: ExpressionNode) -> np.ndarray:
        """Look up a p × p matrix."""
        value = self.evaluate_expression(node)
        names = self.metadata.names
        if isinstance(value, pd.DataFrame) and not isinstance(value.columns, pd.RangeIndex):
            value = align_to_index(value.T, names, f"the constant {node}", "column").T
        matrix = self.broadcast_to_rows(value, node)
        if matrix.shape != (len(names), len(names)):
            raise node.make_error(
                f"this has shape {matrix.shape}; it must be {len(names)} × {len(names)}"
            )
        return matrix


def _has_parametric_value(values: list) -> bool:
    return any(isinstance(value, ParametricExpression) for value in values)


def _list_argument_roles(
    function_name: str, positional_count: int, keyword_names: list[str]
) -> list[str]:
    """Return the role name that a parameter would have in each argument of a call."""
    function = registry.functions[function_name]
    if function_name in _ROLE_NAMES or function not in _BROADCASTING_FUNCTIONS:
        return [_ROLE_NAMES.get(function_name, "")] * (positional_count + len(keyword_names))
    positional_names = list(inspect.signature(function).parameters)[:positional_count]
    positional_names += [""] * (positional_count - len(positional_names))
    return [_ROLE_NAMES.get(name, "") for name in (*positional_names, *keyword_names)]


def _make_broadcasting(call: ParametricExpression) -> ParametricExpression:
    """Return `call` with a function that accepts a batch of parameter sets."""
    if call.function in _BROADCASTING_FUNCTIONS:
        return replace(call, function=_BROADCASTING_FUNCTIONS[call.function])
    arguments = (*call.arguments, *call.keywords.values())
    ranks = tuple(
        min(np.ndim(argument.typical_value), 1)
        if isinstance(argument, ParametricExpression)
        else -1
        for argument in arguments
    )
    function = partial(call_per_param_set, call.function, ranks, tuple(call.keywords))
    return ParametricExpression(function, arguments, call.typical_value)


def _concatenate_values(*values: Any) -> np.ndarray:
    return np.hstack(values)


def _convert_integral_float(value: Any) -> Any:
    is_integer = isinstance(value, np.float64) and abs(value) < 1e9 and value == int(value)
    return int(value) if is_integer else value


def _make_sequence(low: float, high: float) -> np.ndarray:
    if np.ndim(low) or np.ndim(high) or not 0 <= high - low <= 1e6:
        raise ValueError("inside a call, `:` counts up from one number to another")
    return np.arange(low, high + 1e-9)
