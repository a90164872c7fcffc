"""The covariance of stepwise estimates under a survey, from the influence of each row."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mixspec.data.sampling import SamplingDesign, Survey
from mixspec.errors import DataError, format_list
from mixspec.inference.standard_errors.linearization import (
    MAX_JACKKNIFE_GROUPS,
    compute_whitening_matrix,
    correct_for_leverage,
)
from mixspec.inference.stepwise.relation_formula import OrthonormalDesign

_MAX_GROUP_LEVERAGE = 1 - 1e-6

#: Pairs of weights (n,) and regressors x (k, n). The information is the sum of weight × x xᵀ.
InformationTerms = Iterable[tuple[np.ndarray, np.ndarray]]


def drop_empty_units(design: SamplingDesign) -> SamplingDesign:
    """Return `design` without the units and strata that hold no row, for its degrees of freedom."""
    survey = design.survey
    if survey is None:
        return design
    units, unit_indices = np.unique(survey.unit_indices, return_inverse=True)
    survey = replace(
        survey,
        unit_indices=unit_indices,
        unit_strata=np.unique(survey.unit_strata[units], return_inverse=True)[1],
        unit_copies=survey.unit_copies[units],
    )
    if survey.n_units == survey.n_strata:
        raise DataError(
            "the rows that have these variables lie in one sampling unit per stratum, which gives "
            "no variance; check their missing values, or merge strata"
        )
    return replace(design, survey=survey)


def _sum_unit_information(survey: Survey, terms: InformationTerms) -> np.ndarray:
    """Return the information in each unit, (n_units, k, k)."""
    unit_matrices = []
    for weights, regressors in terms:
        matrix_rows = [survey.sum_by_unit((regressors * weights * row).T) for row in regressors]
        unit_matrices.append(np.stack(matrix_rows, axis=1))
    return np.sum(unit_matrices, axis=0)


def require_replicated_terms(design: SamplingDesign, covariate_design: OrthonormalDesign) -> None:
    """Raise if a term is estimated from one group alone, whose residuals then sum to 0."""
    survey = design.survey
    if survey is None or not survey.has_groups:
        return
    terms = [(design.row_weights / design.sample_size, covariate_design.basis)]
    leverages, directions = np.linalg.eigh(_sum_unit_information(survey, terms))
    unreplicated_directions = directions.mT[leverages > _MAX_GROUP_LEVERAGE]
    transform = covariate_design.basis_transform
    loadings = unreplicated_directions @ transform / np.linalg.norm(transform, axis=0)
    is_unreplicated = (np.abs(loadings) > 1e-3).any(axis=0)
    if is_unreplicated[1:].any():
        names = np.array(covariate_design.names[1:])[is_unreplicated[1:]]
        raise DataError(
            f"the effect of {format_list(names.tolist())} is estimated from one of the groups= "
            "alone, which gives no variance; merge levels, or remove the term"
        )


def compute_leverage_operators(survey: Survey, terms: InformationTerms) -> np.ndarray | None:
    """Return the matrices (n_units, k, k) that turn each group's influence into a jackknife's.

    Return None if the units are rows, or too many to need it.
    """
    n_units = len(survey.unit_strata)
    if not survey.has_groups or n_units > MAX_JACKKNIFE_GROUPS:
        return None
    unit_information = _sum_unit_information(survey, terms)
    information = unit_information.sum(axis=0)
    whitening = compute_whitening_matrix(information)
    corrections = []
    for scores in information:  # those of a unit influence on each coefficient
        unit_scores = np.tile(scores, (n_units, 1))
        corrected_scores = correct_for_leverage(survey, unit_scores, unit_information)
        corrections.append((corrected_scores - unit_scores) @ whitening.T @ whitening)
    return np.eye(len(information)) + np.stack(corrections, axis=-1)


def compute_survey_covariance(
    design: SamplingDesign, influence: np.ndarray, leverage_operators: np.ndarray | None
) -> np.ndarray:
    """Return the covariance of k coefficients of m outcomes, from their `influence` (k m, n)."""
    survey = design.survey
    assert survey is not None
    totals = survey.center_within_strata(survey.sum_by_unit((influence * design.row_weights).T))
    if leverage_operators is not None:
        totals_by_outcome = totals.reshape(*leverage_operators.shape[:2], -1)
        totals = (leverage_operators @ totals_by_outcome).reshape(totals.shape)
    return survey.compute_total_covariance(totals)
