"""Odds of membership, with the clusters held fixed (Vermunt, 2010).

The likelihood is Σ_i log Σ_g π_g(x_i) e_ig, where π is a multinomial logit and e_ig is the
probability of row i's observations given cluster g. With certain memberships it is the plain logit.
"""

from dataclasses import replace

import numpy as np

from mixspec.inference.stepwise.fixed_classification import (
    ClassPosterior,
    FixedClassification,
    compute_misclassification_matrix,
)
from mixspec.inference.stepwise.fixed_likelihood import (
    FixedLikelihood,
    StepwiseCoefficients,
    compute_wald_statistic,
    estimate_coefficients,
)
from mixspec.inference.stepwise.relation_formula import OrthonormalDesign
from mixspec.inference.stepwise.survey_covariance import InformationTerms
from mixspec.model.quadrature import normalize_log_weights


def compute_log_proportions(logits: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return log π, (G, n), from the flat log-odds against the first cluster."""
    row_logits = np.vstack([np.zeros(basis.shape[1]), logits.reshape(-1, len(basis)) @ basis])
    return row_logits - np.logaddexp.reduce(row_logits)


def compute_mixture_posterior(
    log_priors: np.ndarray, class_likelihoods: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's log Σ_g exp(log_priors) × class_likelihoods, and its memberships."""
    log_joint = log_priors + np.log(np.maximum(class_likelihoods, 1e-300))
    return normalize_log_weights(log_joint, 0)


def estimate_membership_odds(
    classification: FixedClassification,
    row_mask: np.ndarray,
    covariate_design: OrthonormalDesign,
    component_order: np.ndarray,
    by_label: bool,
) -> StepwiseCoefficients:
    """Return the log-odds of each cluster in `component_order` against the first, by term.

    If `by_label`, a row's observation is its assigned label. Otherwise it is the measurements (Bakk
    and Kuha, 2018), as one misclassification matrix does not hold for rows whose means differ.
    """
    weights = classification.row_weights[row_mask]
    basis = covariate_design.basis
    n_contrasts = len(component_order) - 1

    def get_class_likelihoods(class_posterior: ClassPosterior) -> np.ndarray:
        if not by_label:
            return class_posterior.class_likelihoods[component_order][:, row_mask]
        matrix = compute_misclassification_matrix(
            class_posterior.membership, classification.labels, classification.row_weights
        )
        return matrix[component_order][:, classification.labels[row_mask]]

    def compute_loglik(
        logits: np.ndarray, class_likelihoods: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        log_proportions = compute_log_proportions(logits, basis)
        row_logliks, membership = compute_mixture_posterior(log_proportions, class_likelihoods)
        gradient = ((membership - np.exp(log_proportions))[1:] * weights) @ basis.T
        return row_logliks, gradient.ravel()

    def iter_information_terms(logits: np.ndarray) -> InformationTerms:
        proportions = np.exp(compute_log_proportions(logits, basis))
        for indicator, proportion in zip(np.eye(len(proportions)), proportions, strict=True):
            residuals = (indicator[:, None] - proportions)[1:]
            yield weights * proportion, (residuals[:, None] * basis).reshape(len(logits), -1)

    is_slope = np.tile(np.arange(len(basis)) > 0, n_contrasts)
    output_transform = np.kron(np.eye(n_contrasts), covariate_design.basis_transform.T)
    likelihood = FixedLikelihood(
        classification=classification,
        row_mask=row_mask,
        compute_loglik=compute_loglik,
        get_class_likelihoods=get_class_likelihoods,
        iter_information_terms=iter_information_terms,
        labels=classification.labels if by_label else None,
    )
    result = estimate_coefficients(likelihood, is_slope, output_transform)
    if by_label:
        return result
    # The measurements' parameters were fitted with these variables, which only Wald's test allows.
    statistic = compute_wald_statistic(result.values, result.covariance, is_slope)
    return replace(result, statistic=statistic)
