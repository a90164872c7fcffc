"""Build the terms of a mixed covariance from a `CovarianceForm` and the variables of the data."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mixspec.errors import SpecError, format_list
from mixspec.formulas.design import DesignColumn, build_design_columns, encode_factor_levels
from mixspec.formulas.scope import EvaluationScope
from mixspec.language import formula
from mixspec.language.covariance_forms import CovarianceForm, CovarianceSymbol
from mixspec.language.nodes import ExpressionNode, format_name
from mixspec.model import linalg
from mixspec.model.blocks import ModelLayout
from mixspec.model.covariance.mixed import MixedStructure
from mixspec.model.covariance.mixed_parameterization import (
    PositiveScalar,
    RandomEffectsTerm,
    ResidualVarianceTerm,
    SerialCorrelationTerm,
)

_MAX_RANDOM_EFFECTS = 30
_MAX_VARIANCE_LEVELS = 200


def is_mixed_form(form: CovarianceForm) -> bool:
    """Return whether `form` is a sum of terms, or has a variance for each level of a factor."""
    profile_symbol = form.get_symbol("profile")
    return bool(form.added_forms or (profile_symbol and profile_symbol.index_variable))


def has_amplitude_effect(form: CovarianceForm) -> bool:
    """Return whether `mean` is among the random effects of `form`."""
    return any(
        symbol.role == "effects" and symbol.argument and "mean" in symbol.argument.list_names()
        for symbol in form.all_symbols
    )


def build_mixed_structure(
    form: CovarianceForm, layout: ModelLayout, scope: EvaluationScope
) -> MixedStructure:
    """Return the structure of `form` on the rows of `scope`: grid columns, or observations."""
    random_effect_terms = []
    serial_term = None
    residual_term = _build_homoscedastic_term(PositiveScalar(0, fixed_value=0.0), scope)
    for term_form in (*form.added_forms, replace(form, added_forms=())):
        effects_symbol = term_form.get_symbol("effects")
        frame_symbol = term_form.get_symbol("frame")
        scale = _build_scale(term_form.get_symbol("size"), layout)
        if effects_symbol:
            n_volumes = scale.component_axis_size if scale.component_axis_size > 1 else 0
            random_effect_terms.append(
                _build_random_effects_term(effects_symbol, n_volumes, layout, scope)
            )
            continue
        _check_term_needs_no_grid(term_form, form, scope)
        if frame_symbol is not None and frame_symbol.stem == "ar1":
            serial_term = _build_serial_term(frame_symbol, scale, layout, scope)
        else:
            residual_term = _build_residual_term(
                term_form.get_symbol("profile"), scale, layout, scope
            )
    if layout.is_discrete_column is not None and layout.is_discrete_column.all():
        # No likelihood uses this placeholder variance.
        residual_term = _build_homoscedastic_term(PositiveScalar(0, fixed_value=1.0), scope)
    key = tuple(
        (symbol.role, symbol.argument, symbol.index_variable, symbol.is_independent)
        for symbol in form.all_symbols
    )
    structure = MixedStructure(layout, random_effect_terms, residual_term, serial_term, key)
    _check_distinct_times(structure, form, scope)
    return structure


def _suggest_time_name(scope: EvaluationScope) -> str:
    """Return the numeric variable with the most distinct values, for examples in errors."""
    unique_counts = scope.metadata.conditions.select_dtypes("number").nunique()
    return format_name(unique_counts.idxmax()) if len(unique_counts) else "time"


def _format_grid_requirement(scope: EvaluationScope) -> str:
    """Return the error text that follows the name of a term that needs a grid."""
    time_name = _suggest_time_name(scope)
    return (
        "goes by column, and subjects with their own times have none. Pass column= with the visit, "
        f"or write `omega_g * I`, `random_g(1 + {time_name}) + omega_g * I` or "
        f"`sigma2_g * ar1(rho_g, {time_name})`"
    )


def _check_term_needs_no_grid(
    term_form: CovarianceForm, form: CovarianceForm, scope: EvaluationScope
) -> None:
    """Raise SpecError unless `term_form`, a term of `form`, is a residual or a serial term."""
    frame_symbol = term_form.get_symbol("frame")
    frame_stem = frame_symbol.stem if frame_symbol else "I"
    if term_form.get_symbol("whole") or term_form.has_factors or frame_stem not in ("I", "ar1"):
        message = f"`{term_form}` {_format_grid_requirement(scope)}."
        if frame_stem == "equicorr":
            message += " For equal correlations, write `(1 | id)`."
        raise SpecError(message, form.span)
    profile_symbol = term_form.get_symbol("profile")
    if frame_stem == "ar1" and profile_symbol:
        raise SpecError(f"`{profile_symbol}` {_format_grid_requirement(scope)}", form.span)


def _check_distinct_times(
    structure: MixedStructure, form: CovarianceForm, scope: EvaluationScope
) -> None:
    """Raise SpecError if tied times make a serial term without a residual variance singular."""
    time_index = structure.time_index
    if time_index is None or structure.residual_term.is_present:
        return
    is_tied = time_index.restore_order(time_index.time_gaps == 0)
    if is_tied.any():
        row_names = format_list(scope.metadata.names[scope.is_modeled][is_tied])
        raise SpecError(
            f"`ar1` alone needs distinct times, and {scope.row_noun} {row_names} repeats one; "
            "add a residual variance, `+ omega_common * I`",
            form.span,
        )


def _build_scale(symbol: CovarianceSymbol | None, layout: ModelLayout) -> PositiveScalar:
    """Return the scale factor of a term: estimated, fixed by its argument, or 1 if absent."""
    if symbol is None:
        return PositiveScalar(0)
    if symbol.argument is None:
        return PositiveScalar(layout.get_component_axis_size(symbol.sharing))
    return PositiveScalar(0, fixed_value=float(symbol.argument.value))


def _build_effect_columns(
    symbol: CovarianceSymbol, scope: EvaluationScope
) -> tuple[list[DesignColumn], bool]:
    """Return the design columns of a random effects symbol except `mean`, and whether it has it."""
    assert symbol.argument is not None
    expansion = formula.expand_formula(symbol.argument)
    mean_node = ExpressionNode("name", "mean", (), symbol.span)
    design_terms = tuple(term for term in expansion.terms if term.factors != (mean_node,))
    if any("mean" in factor.list_names() for term in design_terms for factor in term.factors):
        raise symbol.argument.make_error(
            "`mean` is a term of its own here, as in `random_g(1 + mean)`"
        )
    columns = build_design_columns(replace(expansion, terms=design_terms), scope)
    if len(columns) > _MAX_RANDOM_EFFECTS:
        raise symbol.argument.make_error(
            f"this makes {len(columns):,} random effects for each subject, and the limit is "
            f"{_MAX_RANDOM_EFFECTS}; use fewer terms, or a factor with fewer levels"
        )
    return columns, len(design_terms) < len(expansion.terms)


def _build_random_effects_term(
    symbol: CovarianceSymbol, n_volumes: int, layout: ModelLayout, scope: EvaluationScope
) -> RandomEffectsTerm:
    """Return the term of `symbol`, with its design normalized on the training rows."""
    assert symbol.argument is not None
    columns, has_amplitude = _build_effect_columns(symbol, scope)
    scale = layout.expand_to_observations(layout.scaling.scale)
    is_training = scope.is_training[scope.is_modeled]
    raw_design = np.array([column.values[scope.is_modeled] for column in columns])
    scaled_design = raw_design.reshape(-1, len(scale)) / scale
    design, basis_transform, independent_indices = linalg.run_gram_schmidt(
        scaled_design, is_training / is_training.sum()
    )
    names = [column.name for column in columns]
    aliased_names = [name for index, name in enumerate(names) if index not in independent_indices]
    if aliased_names:
        raise symbol.argument.make_error(
            f"the other random effects already span {format_list(aliased_names)}; remove it"
        )
    if symbol.is_independent:
        # Orthogonalizing would change which effects are independent, so only normalize.
        basis_transform = np.diag((scaled_design**2 @ is_training / is_training.sum()) ** -0.5)
        design = basis_transform @ scaled_design
    if has_amplitude:
        names.append("mean")
        basis_transform = np.pad(basis_transform, (0, 1))
        basis_transform[-1, -1] = 1.0
    return RandomEffectsTerm(
        names=names,
        design=design * scale,
        basis_transform=basis_transform,
        component_axis_size=layout.get_component_axis_size(symbol.sharing),
        n_volumes=n_volumes,
        is_independent=symbol.is_independent,
        has_amplitude=has_amplitude,
    )


def _build_serial_term(
    symbol: CovarianceSymbol, variance: PositiveScalar, layout: ModelLayout, scope: EvaluationScope
) -> SerialCorrelationTerm:
    """Return the term of an `ar1` symbol, on its time variable or else on the column indices."""
    if symbol.index_variable is not None:
        times = scope.evaluate_vector(symbol.index_variable)
    elif scope.column_indices is not None:
        times = scope.column_indices
    elif scope.row_noun == "column":
        times = np.arange(len(scope.is_modeled))
    else:
        suffix = symbol.sharing.replace("fixed", "common")
        advice = f"name the time, as in `ar1(rho_{suffix}, {_suggest_time_name(scope)})`"
        raise SpecError(
            f"without a grid there are no columns to count lags in; {advice}", symbol.span
        )
    decay_rate = PositiveScalar(layout.get_component_axis_size(symbol.sharing))
    if symbol.argument is not None:
        rho = symbol.argument.numeric_value or 0.0
        if rho < 0:
            raise symbol.argument.make_error(
                "beside other terms, this correlation must lie in [0, 1)"
            )
        decay_rate = PositiveScalar(0, fixed_value=-np.log(max(rho, 1e-300)))
    return SerialCorrelationTerm(variance, decay_rate, times[scope.is_modeled].astype(float))


def _build_homoscedastic_term(
    variance: PositiveScalar, scope: EvaluationScope
) -> ResidualVarianceTerm:
    """Return a residual term with one `variance` for all observations."""
    variance_indices = np.zeros(int(scope.is_modeled.sum()), int)
    return ResidualVarianceTerm(
        variance, n_profiles=0, variance_indices=variance_indices, level_names=[""]
    )


def _build_residual_term(
    profile_symbol: CovarianceSymbol | None,
    variance: PositiveScalar,
    layout: ModelLayout,
    scope: EvaluationScope,
) -> ResidualVarianceTerm:
    """Return `variance` times the profile over the levels of a factor, or over the columns."""
    if profile_symbol is None:
        return _build_homoscedastic_term(variance, scope)
    node = profile_symbol.index_variable
    if node is not None:
        factor_values = scope.evaluate_expression(node)
    elif profile_symbol.argument or (scope.row_noun == "row" and scope.column_scope is None):
        advice = "or, for a variance at each level of a factor, `omega_g * Delta_g(variable)`"
        raise SpecError(
            f"`{profile_symbol}` {_format_grid_requirement(scope)}; {advice}", profile_symbol.span
        )
    else:
        node = ExpressionNode("name", "free", (), profile_symbol.span)
        factor_values = scope.build_column_factor(node)
    if np.ndim(factor_values) != 1:
        raise node.make_error("this needs a factor, with one level for each measurement")
    codes, level_names = encode_factor_levels(node, pd.Categorical(factor_values), scope)
    codes = codes[scope.is_modeled]
    if layout.is_discrete_column is not None:
        is_discrete = layout.expand_to_observations(layout.is_discrete_column)
        if not is_discrete.all():
            # Discrete observations have no residual variance, so they must not add a level.
            codes = np.where(is_discrete, codes[~is_discrete][0], codes)
    used_codes, variance_indices = np.unique(codes, return_inverse=True)
    n_levels = len(used_codes)
    if n_levels > _MAX_VARIANCE_LEVELS:
        raise node.make_error(
            f"this has {n_levels:,} levels, and each would have a variance; group them"
        )
    return ResidualVarianceTerm(
        variance=variance,
        n_profiles=layout.get_component_axis_size(profile_symbol.sharing) if n_levels > 1 else 0,
        variance_indices=variance_indices,
        level_names=[level_names[code] for code in used_codes],
    )
