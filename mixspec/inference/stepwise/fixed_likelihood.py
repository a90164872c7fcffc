"""Maximise a likelihood in which the clusters are held fixed, and give its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from mixspec.data.sampling import SamplingDesign
from mixspec.inference.stepwise.fixed_classification import ClassPosterior, FixedClassification
from mixspec.inference.stepwise.survey_covariance import InformationTerms

_DIFFERENCE_STEP = 1e-4
# A log-ratio has diverged if its standard error, per standard deviation of its variable, is above:
_MAX_STD_ERROR = 10


@dataclass(frozen=True)
class StepwiseCoefficients:
    """Estimates with their covariance, and a chi-squared `statistic` of the clusters' effect.

    Attributes
    ----------
    test_design : SamplingDesign
        Gives the reference distribution of tests and intervals.
    maximizer, max_loglik
        Of the likelihood, in its own coefficients.
    variance_ratios : ndarray
        Each value's variance, over that by the observed information alone.
    """

    values: np.ndarray
    covariance: np.ndarray
    statistic: float
    df: int
    has_diverged: bool
    test_design: SamplingDesign
    maximizer: np.ndarray
    max_loglik: float
    variance_ratios: np.ndarray

    @property
    def std_errors(self) -> np.ndarray:
        """The standard error of each value."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def p_value(self) -> float:
        """The p-value of `statistic`; NaN if a survey has too few units for `df` constraints."""
        return self.test_design.compute_wald_p_value(self.statistic, self.df)

    def compute_p_values(self) -> np.ndarray:
        """Return the p-value of Wald's test that each value is 0."""
        statistics = (self.values / self.std_errors) ** 2
        return np.array([self.test_design.compute_wald_p_value(value, 1) for value in statistics])

    def compute_limits(self, level: float) -> np.ndarray:
        """Return Wald's lower and upper limits, (2, k)."""
        critical_value = self.test_design.compute_critical_value(level)
        return self.values + np.outer([-critical_value, critical_value], self.std_errors)


@dataclass(frozen=True)
class FixedLikelihood:
    """The likelihood of some coefficients on the rows `row_mask` of a `classification`.

    Attributes
    ----------
    compute_loglik : callable
        Maps coefficients and the class likelihoods e, (G, n), to each row's log-likelihood and the
        gradient of their weighted sum.
    get_class_likelihoods : callable
        Maps a class posterior to e.
    iter_information_terms : callable
        Maps coefficients to the complete-data information of the reported ones, which come first.
        It gives the leverages of a survey's groups.
    labels : ndarray or None
        The labels, if e is their misclassification matrix.
    """

    classification: FixedClassification
    row_mask: np.ndarray
    compute_loglik: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    get_class_likelihoods: Callable[[ClassPosterior], np.ndarray]
    iter_information_terms: Callable[[np.ndarray], InformationTerms]
    labels: np.ndarray | None = None

    @cached_property
    def class_likelihoods(self) -> np.ndarray:
        """The class likelihoods at the fitted parameters."""
        return self.get_class_likelihoods(self.classification.class_posterior)

    def find_maximum(
        self, start: np.ndarray, is_free: np.ndarray, *, tolerance: float = 1e-8
    ) -> tuple[np.ndarray, float]:
        """Return the maximiser and the maximum, with coefficients outside `is_free` at `start`."""
        weights = self.classification.row_weights[self.row_mask]
        total_weight = self.classification.row_weights.sum()
        coefficients = start.copy()

        def compute_loss(free_values: np.ndarray) -> tuple[float, np.ndarray]:
            coefficients[is_free] = free_values
            row_logliks, gradient = self.compute_loglik(coefficients, self.class_likelihoods)
            return -(row_logliks @ weights) / total_weight, -gradient[is_free] / total_weight

        if not is_free.any():
            return coefficients, -compute_loss(start[is_free])[0] * total_weight
        result = scipy.optimize.minimize(
            compute_loss, start[is_free], jac=True, options={"gtol": tolerance}
        )
        coefficients[is_free] = result.x
        return coefficients, -result.fun * total_weight

    def compute_derivatives(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' scores (k, n) and the inverse of the observed information."""
        row_scores = []
        gradient_differences = []
        for step in _DIFFERENCE_STEP * np.eye(len(coefficients)):
            backward = self.compute_loglik(coefficients - step, self.class_likelihoods)
            forward = self.compute_loglik(coefficients + step, self.class_likelihoods)
            row_scores.append((forward[0] - backward[0]) / (2 * _DIFFERENCE_STEP))
            gradient_differences.append((backward[1] - forward[1]) / (2 * _DIFFERENCE_STEP))
        information = np.array(gradient_differences)
        eigenvalues, eigenvectors = np.linalg.eigh((information + information.T) / 2)
        eigenvalues = np.maximum(eigenvalues, 1e-10 * self.classification.row_weights.sum())
        return np.array(row_scores), eigenvectors / eigenvalues @ eigenvectors.T


def compute_wald_statistic(
    values: np.ndarray, covariance: np.ndarray, is_tested: np.ndarray
) -> float:
    """Return Wald's statistic for the hypothesis that the values in `is_tested` are 0."""
    std_errors = np.sqrt(np.diag(covariance))[is_tested]
    z_values = values[is_tested] / std_errors
    correlations = covariance[np.ix_(is_tested, is_tested)] / np.outer(std_errors, std_errors)
    return float(z_values @ np.linalg.pinv(correlations, hermitian=True) @ z_values)


def estimate_coefficients(
    likelihood: FixedLikelihood, is_tested: np.ndarray, output_transform: np.ndarray
) -> StepwiseCoefficients:
    """Maximise a likelihood, and test that the coefficients in `is_tested` are 0.

    The reported values are `output_transform` times the leading coefficients. Their covariance is
    the inverse of the observed information, plus the variance from the first-step parameters, and
    the test is the likelihood ratio. Under a survey it is by linearization, and the test is Wald's.
    """
    classification = likelihood.classification
    test_design = classification.get_test_design(likelihood.row_mask)
    start = np.zeros(len(is_tested))
    coefficients, max_loglik = likelihood.find_maximum(start, np.ones(len(start), bool))
    row_scores, inverse_information = likelihood.compute_derivatives(coefficients)
    n_reported = output_transform.shape[1]
    reported_inverse = inverse_information[:n_reported]
    model_covariance = reported_inverse[:, :n_reported]
    weight_scale = min(1.0, classification.row_weights.mean())
    has_diverged = bool(np.diag(model_covariance).max() * weight_scale > _MAX_STD_ERROR**2)

    def compute_newton_step(class_posterior: ClassPosterior) -> np.ndarray:
        class_likelihoods = likelihood.get_class_likelihoods(class_posterior)
        return reported_inverse @ likelihood.compute_loglik(coefficients, class_likelihoods)[1]

    if test_design.survey is None:
        deviations = classification.compute_first_step_deviations(compute_newton_step)
        covariance = model_covariance + deviations.T @ deviations
        _, null_loglik = likelihood.find_maximum(start, ~is_tested)
        statistic = max(2 * (max_loglik - null_loglik), 0.0)
    else:
        covariance = classification.compute_survey_covariance(
            likelihood.row_mask,
            reported_inverse @ row_scores,
            likelihood.iter_information_terms(coefficients),
            compute_newton_step,
            labels=likelihood.labels,
        )
        # Along a diverged direction the scores vanish, and the sandwich would show no variance.
        variances, directions = np.linalg.eigh(model_covariance)
        covariance += (directions * np.where(variances > _MAX_STD_ERROR**2, variances, 0)) @ (
            directions.T
        )
        statistic = compute_wald_statistic(
            coefficients[:n_reported], covariance, is_tested[:n_reported]
        )
    output_covariance = output_transform @ covariance @ output_transform.T
    model_variances = np.diag(output_transform @ model_covariance @ output_transform.T)
    return StepwiseCoefficients(
        values=output_transform @ coefficients[:n_reported],
        covariance=output_covariance,
        statistic=statistic,
        df=int(is_tested.sum()),
        has_diverged=has_diverged,
        test_design=test_design,
        maximizer=coefficients,
        max_loglik=max_loglik,
        variance_ratios=np.diag(output_covariance) / model_variances,
    )
