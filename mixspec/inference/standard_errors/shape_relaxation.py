"""Inference on a fit with shape constraints uses the same model without the constraints.

The data decide which constraints are active. Standard errors that treated those as fixed would be
too small, and the bootstrap of an estimate on a bound is not valid either.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixspec.engine import KernelCache, run_em
from mixspec.model.linalg import configure_numerics
from mixspec.results.estimate import Estimate

_MAX_MEMBERSHIP_CHANGE = 0.25  # as a fraction of a component's weight in the two fits


def refit_without_shape_constraints(estimate: Estimate) -> Estimate:
    """Return the nearest maximum at which the shapes' coefficients may take either sign."""
    mean = estimate.model.mean
    model_data = estimate.dataset.model_data
    if not mean.has_shape_constraints:
        return estimate
    model = replace(estimate.model, mean=mean.drop_shape_constraints())
    settings = estimate.options.build_settings(model_data)
    with configure_numerics():
        runs = run_em(KernelCache(model_data), model, estimate.params, np.zeros(1, int), settings)
    if not runs.is_nondegenerate[0]:
        runs = estimate.solutions.select_runs([estimate.solution_index])
    return replace(
        estimate, model=model, solutions=runs, solution_run_counts=np.ones(1, int), solution_index=0
    )


def describe_relaxation_drift(estimate: Estimate, unconstrained_estimate: Estimate) -> str:
    """Return a warning if the two fits have different clusters, and otherwise ""."""
    if unconstrained_estimate is estimate:
        return ""
    n_components = estimate.model.n_components
    weights = estimate.row_weights
    old_membership = estimate.membership[:n_components]
    new_membership = unconstrained_estimate.membership[:n_components]
    changed_fractions = (
        np.abs(old_membership - new_membership)
        @ weights
        / ((old_membership + new_membership) @ weights)
    )
    if changed_fractions.max() < _MAX_MEMBERSHIP_CHANGE:
        return ""
    return (
        "this goes by the fit without the shapes' bounds, where component "
        f"{changed_fractions.argmax() + 1} holds quite other rows; `fit.test` compares models and "
        "keeps the bounds"
    )


class SignConstraints(NamedTuple):
    """For each mean coefficient: its required sign, or 0; and whether that bound is active."""

    signs: np.ndarray
    is_active: np.ndarray


def get_sign_constraints(estimate: Estimate) -> SignConstraints:
    """Return the sign constraints that the shapes impose on the mean coefficients."""
    with configure_numerics():
        return SignConstraints(*estimate.model.mean.get_sign_constraints(estimate.params))


def constrain_limits(
    limits: np.ndarray, centres: np.ndarray, estimates: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """Adjust the unconstrained `limits` (2, k) to contain `estimates` and to satisfy `signs`.

    An interval whose centre has the wrong sign is shifted to 0, so that it keeps a positive width.
    """
    limits = limits - np.where(signs * centres < 0, centres, 0.0)
    limits = np.array([np.minimum(limits[0], estimates), np.maximum(limits[1], estimates)])
    return np.where(signs * np.sign(limits) < 0, 0.0, limits)
