"""Each component's design with its ties expanded, and a joint basis for all coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixspec.errors import Span, SpecError
from mixspec.formulas.design import DesignColumn, MeanDesign
from mixspec.formulas.nonlinear_params import (
    NonlinearParam,
    ParametricExpression,
    select_value_rows,
)
from mixspec.formulas.scope import EvaluationScope
from mixspec.language.nodes import ExpressionNode
from mixspec.model import linalg

#: A coefficient's component index, or None if it is shared, and its name.
CoefficientKey = tuple[int | None, str]


def get_coefficient_key(component: int, column: DesignColumn) -> CoefficientKey:
    """Return the key of the coefficient of `column` in the design of `component`."""
    return None if column.is_shared else component, column.name


@dataclass(frozen=True)
class MeanPattern:
    """One component's mean: μ = `offset` + Σ coefficient × column, over `columns`.

    The offset and the columns' values are arrays (N,), or `ParametricExpression`s. The tables show
    the coefficients of `reported_keys`, multiplied by `reporting_factor`.
    """

    offset: Any
    columns: dict[CoefficientKey, DesignColumn]
    reported_keys: list[CoefficientKey]
    reporting_factor: float = 1.0

    def list_nonlinear_params(self) -> list[NonlinearParam]:
        """Return the distinct nonlinear parameters of the offset and the columns."""
        params_by_key = {}
        for values in [self.offset, *(column.values for column in self.columns.values())]:
            if isinstance(values, ParametricExpression):
                for param in values.iter_nonlinear_params():
                    params_by_key[param.key] = param
        return list(params_by_key.values())

    def select_rows(self, rows: np.ndarray) -> MeanPattern:
        """Return the pattern restricted to `rows`."""
        columns = {
            key: replace(column, values=select_value_rows(column.values, rows))
            for key, column in self.columns.items()
        }
        return replace(self, offset=select_value_rows(self.offset, rows), columns=columns)


def build_mean_pattern(
    component: int,
    build_design: Callable[[int, EvaluationScope], tuple[MeanDesign, Span]],
    scope: EvaluationScope,
) -> MeanPattern:
    """Expand a component's design: free cells to dummy columns, ties to their targets' columns."""
    design, span = build_design(component, scope)
    direct_columns = [*_build_free_cell_columns(design, span, scope), *design.columns]
    columns = {get_coefficient_key(component, column): column for column in direct_columns}
    offset = design.offset
    reported_keys = list(columns)
    reporting_factor = 1.0

    ties = [(target, scope, factor) for target, factor in design.ties.items()]
    for target, variable, lag, factor in design.delays:
        total_lag = (
            lag + scope.variable_lags[variable.name]
            if variable.name in scope.variable_lags
            else lag
        )
        delayed_scope = replace(
            scope, variable_lags=scope.variable_lags | {variable.name: total_lag}
        )
        ties.append((target, delayed_scope, factor))
    is_single_tie = (
        len(ties) == 1 and design.is_equality and design.is_linear and not design.offset.any()
    )
    for target, target_scope, factor in ties:
        target_pattern = build_mean_pattern(target, build_design, target_scope)
        offset = offset + factor * target_pattern.offset
        for key, column in target_pattern.columns.items():
            previous_values = columns[key].values if key in columns else 0.0
            columns[key] = replace(column, values=previous_values + factor * column.values)
        if is_single_tie and np.ptp(factor) == 0:
            # μ_g = c μ_h is reported as c times the coefficients of h.
            reported_keys = target_pattern.reported_keys
            reporting_factor = target_pattern.reporting_factor * factor[0]
    return MeanPattern(offset, columns, reported_keys, reporting_factor)


def _build_free_cell_columns(
    design: MeanDesign, span: Span, scope: EvaluationScope
) -> list[DesignColumn]:
    """Return a dummy column for each grid column in which the mean is free."""
    if not design.free_mask.any():
        return []
    if scope.variable_lags:
        raise SpecError("a delayed mean must be a function of time, and this one is free", span)
    node = ExpressionNode("name", "free", (), span)
    factor = scope.restrict_rows(design.free_mask).build_column_factor(node)
    codes = np.full(len(design.free_mask), -1)
    codes[design.free_mask] = factor.codes
    return [
        DesignColumn(factor.categories[level], "free", (codes == level).astype(float))
        for level in np.unique(codes[codes >= 0])
    ]


class CoefficientBasis:
    """Well-conditioned coordinates θ for the K coefficients β of all the patterns.

    A column is fixed unless it depends on nonlinear parameters. The coefficients are ordered:
    unconstrained ones of fixed columns first, then sign-constrained ones, then nonlinear columns.

    Attributes
    ----------
    coefficient_keys, aliased_keys : list of CoefficientKey
        The coefficients that are estimated, and those dropped as R would.
    columns : list of DesignColumn
        The column of each of `coefficient_keys`.
    basis_transform : ndarray of shape (K, K)
        β = θ `basis_transform`. A sign-constrained β is a positive multiple of its coordinate.
    basis : ndarray of shape (G or 1, n_fixed, N)
        The span of each component's fixed columns, orthonormal in the data's scale.
    nonlinear_columns : list of list of ParametricExpression
        Each component's other columns, which follow the rows of `basis`.
    loadings : ndarray of shape (G, n_fixed + n_nonlinear, K)
        The contribution of each coordinate to the coefficient of each of those rows.
    """

    def __init__(
        self, patterns: list[MeanPattern], scale: np.ndarray, is_training: np.ndarray
    ) -> None:
        columns_by_key = {
            key: column for pattern in patterns for key, column in pattern.columns.items()
        }
        nonlinear_values = [_select_nonlinear_values(pattern) for pattern in patterns]
        nonlinear_keys = {key for values_by_key in nonlinear_values for key in values_by_key}
        unconstrained_keys = [
            key
            for key, column in columns_by_key.items()
            if key not in nonlinear_keys and not _has_sign_constraint(column)
        ]
        keys = unconstrained_keys + [key for key in columns_by_key if key not in unconstrained_keys]
        self.basis, column_coordinates = _build_component_bases(patterns, keys, scale, is_training)

        # Drop the fixed columns that are aliased across all components jointly.
        fixed_indices = [index for index, key in enumerate(keys) if key not in nonlinear_keys]
        n_coordinates = len(patterns) * column_coordinates.shape[1]
        joint_columns = (
            column_coordinates[..., fixed_indices].reshape(n_coordinates, len(fixed_indices)).T
        )
        _, orthonormal_transform, independent_rows = linalg.run_gram_schmidt(
            joint_columns, np.ones(n_coordinates)
        )
        estimated_indices = [fixed_indices[row] for row in independent_rows]
        estimated_indices += [index for index, key in enumerate(keys) if key in nonlinear_keys]
        self.coefficient_keys = [keys[index] for index in estimated_indices]
        self.aliased_keys = [
            keys[index] for index in fixed_indices if index not in estimated_indices
        ]
        self.columns = [columns_by_key[key] for key in self.coefficient_keys]
        self.nonlinear_columns = [
            list(values_by_key.values()) for values_by_key in nonlinear_values
        ]

        # Orthonormalize the unconstrained coefficients, and only rescale the others.
        fixed_loadings = column_coordinates[..., estimated_indices]
        column_norms = np.sqrt((fixed_loadings**2).sum(axis=(0, 1)))
        typical_scale = np.exp(np.log(scale[is_training]).mean())
        self.basis_transform = np.diag(
            [
                typical_scale if key in nonlinear_keys else 1 / norm
                for key, norm in zip(self.coefficient_keys, column_norms, strict=True)
            ]
        )
        unconstrained = slice(sum(row < len(unconstrained_keys) for row in independent_rows))
        self.basis_transform[unconstrained, unconstrained] = orthonormal_transform[
            unconstrained, unconstrained
        ]

        n_nonlinear = max(map(len, self.nonlinear_columns))
        nonlinear_loadings = np.zeros((len(patterns), n_nonlinear, len(estimated_indices)))
        for component, values_by_key in enumerate(nonlinear_values):
            for row, key in enumerate(values_by_key):
                nonlinear_loadings[component, row, self.coefficient_keys.index(key)] = 1.0
        self.loadings = (
            np.concatenate([fixed_loadings, nonlinear_loadings], axis=1) @ self.basis_transform.T
        )


def _has_sign_constraint(column: DesignColumn) -> bool:
    """Return whether a shape constrains the sign of the coefficient of `column`."""
    return column.shape_constraint is not None and bool(column.shape_constraint.signs.any())


def _select_nonlinear_values(pattern: MeanPattern) -> dict[CoefficientKey, ParametricExpression]:
    """Return the values of the columns that depend on nonlinear parameters."""
    return {
        key: column.values
        for key, column in pattern.columns.items()
        if isinstance(column.values, ParametricExpression)
    }


def _build_component_bases(
    patterns: list[MeanPattern],
    keys: list[CoefficientKey],
    scale: np.ndarray,
    is_training: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalize each component's fixed columns on the training rows.

    Returns
    -------
    basis : ndarray of shape (G or 1, n_fixed, N)
        Padded with zeros. The first axis has length 1 if all components have the same columns.
    column_coordinates : ndarray of shape (G, n_fixed, len(keys))
        The coordinates of each key's column in the component's basis.
    """
    weights = is_training / is_training.sum()
    decompositions: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
    component_entries = []
    for pattern in patterns:
        fixed_values = {
            key: column.values
            for key, column in pattern.columns.items()
            if not isinstance(column.values, ParametricExpression)
        }
        # Components with the same formula refer to the same arrays, which are decomposed once.
        array_ids = tuple(map(id, fixed_values.values()))
        if array_ids not in decompositions:
            rows = (
                np.array(list(fixed_values.values())).reshape(len(fixed_values), len(scale)) / scale
            )
            orthonormal_rows = linalg.run_gram_schmidt(rows, weights)[0]
            decompositions[array_ids] = (
                orthonormal_rows * scale,
                (orthonormal_rows * weights) @ rows.T,
            )
        component_entries.append((array_ids, [keys.index(key) for key in fixed_values]))

    n_fixed = max(len(component_basis) for component_basis, _ in decompositions.values())
    n_bases = len(patterns) if len(decompositions) > 1 else 1
    basis = np.zeros((n_bases, n_fixed, len(scale)))
    column_coordinates = np.zeros((len(patterns), n_fixed, len(keys)))
    for component, (array_ids, key_indices) in enumerate(component_entries):
        component_basis, coordinates = decompositions[array_ids]
        rank = len(component_basis)
        basis[component % n_bases, :rank] = component_basis
        column_coordinates[component, :rank][:, key_indices] = coordinates
    return basis, column_coordinates
