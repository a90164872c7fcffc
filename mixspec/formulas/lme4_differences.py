"""Refuse a formula that lme4 also accepts, where it could mean either of two models."""

import numpy as np

from mixspec.data.dataset import Dataset
from mixspec.data.long_dataset import LongDataset
from mixspec.formulas.dataset_scopes import DatasetScopes
from mixspec.formulas.nonlinear_params import get_typical_value
from mixspec.formulas.scope import EvaluationScope
from mixspec.language import formula
from mixspec.language.nodes import ExpressionNode
from mixspec.language.statements import ModelGrid


def reject_ambiguous_double_bars(model_grid: ModelGrid, dataset: Dataset) -> None:
    """Refuse `||` after a factor or a basis: lme4 separates terms, but not a term's columns."""
    if not isinstance(dataset, LongDataset) or not dataset.long_table.follows_lme4:
        return
    for random_effect_term in model_grid.random_effect_terms:
        if random_effect_term.value != "||":
            continue
        if all(
            form.added_forms and form.with_random_effects(random_effect_term) is form
            for form in model_grid.cov
        ):
            continue  # the `cov` statement states these effects, and so their correlations
        scope = DatasetScopes.from_dataset(dataset).observation_scope_and_index[0]
        for term in formula.expand_formula(random_effect_term.children[0]).terms:
            for factor in term.factors:
                if factor.name != "mean" and _has_several_columns(factor, scope):
                    raise random_effect_term.make_error(
                        _format_alternatives(random_effect_term, factor, model_grid)
                    )


def _has_several_columns(factor: ExpressionNode, scope: EvaluationScope) -> bool:
    value = np.asarray(get_typical_value(scope.evaluate_expression(factor)))
    return value.size > scope.n_selected or value.dtype.kind not in "fiu"


def _format_alternatives(
    random_effect_term: ExpressionNode, factor: ExpressionNode, model_grid: ModelGrid
) -> str:
    """Return the error message, with the spelling of each of the two models."""
    effects, subject = random_effect_term.children
    expanded = formula.expand_formula(effects)
    blocks = ["0 + " + ":".join(map(str, term.factors)) for term in expanded.terms]
    if expanded.intercept != "removed":
        blocks.insert(0, "1")
    lme4_terms = " + ".join(f"({block} | {subject})" for block in blocks)
    covariance = f"random_common({effects}, independent = TRUE)"
    if not all(family.is_all_discrete for family in model_grid.family):
        covariance += " + omega_common * I"
    return (
        f"`||` is ambiguous here, as `{factor}` has several columns, which lme4 keeps correlated. "
        f"For lme4's model, write `{lme4_terms}`. For independent effects, remove this term, "
        f'pass id="{subject.name}" and write `cov ~ {covariance}`'
    )
