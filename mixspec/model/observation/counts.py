"""Counts: Poisson and negative binomial, with or without extra zeros, and binomial."""

from typing import ClassVar, NamedTuple

import numpy as np
import scipy

from mixspec.language import registry
from mixspec.language.settings import Parameter, SettingSpec
from mixspec.model.blocks import Params
from mixspec.model.observation.discrete import (
    DiscreteFamily,
    DiscreteObservations,
    LogPmfDerivatives,
)
from mixspec.model.terms import SubmodelSums

_MAX_POISSON_RATE = 1e15  # NumPy cannot draw from much larger rates
_ZERO_INFLATION = Parameter(
    low=1e-6,
    high=0.999,
    first=0.1,
    meaning="chance of an extra zero",
    gaussian=1e-6,
    at_bounds=("there are no extra zeros", "nearly every value is an extra zero"),
)


class PoissonFamily(DiscreteFamily):
    """Poisson counts with mean exp η. The option `zero` adds zero inflation.

    `param_derivatives` is a function that returns the gradient in each log parameter, so that
    these are computed only when an M-step needs them.
    """

    words = "Poisson counts"
    link_description = "log of the mean"
    options: ClassVar = {"zero": ("FALSE", "TRUE")}

    @classmethod
    def _get_scalar_definitions(cls, setting: SettingSpec) -> dict[str, Parameter]:
        return cls.parameters | ({"zero": _ZERO_INFLATION} if setting.get_option("zero") else {})

    @classmethod
    def describe_distribution(cls, setting: SettingSpec) -> str:
        return f"{cls.words} with extra zeros" if setting.get_option("zero") else cls.words

    def contains_family(self, other: DiscreteFamily, include_limits: bool) -> bool:
        if not isinstance(other, PoissonFamily):
            return False
        names = set(self.scalar_definitions)
        other_names = set(other.scalar_definitions)
        if names == other_names:
            return True
        are_extras_estimated = names - other_names <= set(self.component_axis_sizes)
        return include_limits and other_names <= names and are_extras_estimated

    def find_invalid_values(self, observations: DiscreteObservations) -> tuple[np.ndarray, str]:
        return (observations.values < 0) | (observations.values % 1 != 0), "whole numbers from 0"

    def _compute_base_log_pmf(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> LogPmfDerivatives:
        """Return the log pmf and its derivatives without zero inflation."""
        counts = observations.values
        means = np.exp(predictors)
        unique_counts, _ = observations.unique_values_and_inverse
        log_factorials = observations.expand_unique_values(scipy.special.gammaln(unique_counts + 1))
        return LogPmfDerivatives(
            log_pmf=counts * predictors - means - log_factorials,
            gradient=counts - means,
            negative_hessian=means,
            param_derivatives=list,  # returns [], as there is no parameter
        )

    def compute_log_pmf(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> LogPmfDerivatives:
        base = self._compute_base_log_pmf(observations, predictors, params)
        if "zero" not in self.scalar_definitions:
            return base
        zero_probability = params["zero"][..., None, None]
        base_log_joint = base.log_pmf + np.log1p(-zero_probability)
        zero_log_pmf = np.logaddexp(base_log_joint, np.log(zero_probability))
        log_pmf = np.where(observations.values == 0, zero_log_pmf, base_log_joint)
        base_posterior = np.exp(base_log_joint - log_pmf)  # P(not an extra zero | y)
        missing_information = (1 - base_posterior) * base.gradient**2

        def compute_param_gradients() -> list[np.ndarray]:
            gradients = [base_posterior * gradient for gradient in base.param_derivatives()]
            gradients.append(1 - base_posterior / (1 - zero_probability))
            return gradients

        return LogPmfDerivatives(
            log_pmf=log_pmf,
            gradient=base_posterior * base.gradient,
            negative_hessian=base_posterior * (base.negative_hessian - missing_information),
            param_derivatives=compute_param_gradients,
        )

    def compute_statistics(
        self,
        observations: DiscreteObservations,
        derivatives: LogPmfDerivatives,
        weights: np.ndarray,
        params: Params,
    ) -> SubmodelSums:
        """Return the gradient and the outer-product Hessian in each log parameter."""
        if not self.component_axis_sizes:
            return ()
        sums = []
        for gradient in derivatives.param_derivatives():
            weighted_gradient = weights * gradient
            sums.append(weighted_gradient.sum(axis=(2, 3)))
            sums.append(-np.vecdot(weighted_gradient, gradient).sum(axis=2))
        return (np.stack(sums, axis=-1),)

    def estimate_linear_predictor(self, observations: DiscreteObservations) -> np.ndarray:
        return np.log(observations.values + 0.5)

    def _draw_rates(
        self, means: np.ndarray, param_values: Params, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the Poisson rates, which a subclass may draw from a mixing distribution."""
        return means

    def draw_observations(
        self,
        observations: DiscreteObservations,
        predictors: np.ndarray,
        component_indices: np.ndarray,
        params: Params,
        rng: np.random.Generator,
    ) -> np.ndarray:
        param_values = {
            name: params[name][0, component_indices % params[name].shape[1]]
            for name in self.scalar_definitions
        }
        rates = self._draw_rates(np.exp(predictors), param_values, rng)
        counts = rng.poisson(np.minimum(rates, _MAX_POISSON_RATE))
        is_base_count = rng.random(predictors.shape) >= param_values.get("zero", 0.0)
        return counts * is_base_count

    def _get_zero_probability(self, params: Params) -> np.ndarray | float:
        """Return the first run's probability of an extra zero, (G or 1, 1), or 0."""
        return params["zero"][0, :, None] if "zero" in self.scalar_definitions else 0.0

    def compute_response_mean(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> np.ndarray:
        return np.exp(predictors) * (1 - self._get_zero_probability(params))

    def _compute_base_cdf(
        self, counts: np.ndarray, means: np.ndarray, params: Params
    ) -> np.ndarray:
        """Return the first run's P(Y ≤ `counts`) without zero inflation."""
        return scipy.special.gammaincc(counts + 1, means)

    def compute_cdf_bounds(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> tuple[np.ndarray, np.ndarray]:
        zero_probability = self._get_zero_probability(params)
        means = np.exp(predictors)

        def compute_cdf(counts: np.ndarray) -> np.ndarray:
            base_cdf = self._compute_base_cdf(counts, means, params)
            return zero_probability + (1 - zero_probability) * base_cdf

        counts = observations.values[0, 0]
        return compute_cdf((counts - 1).clip(0)) * (counts > 0), compute_cdf(counts)

    def count_support_values(
        self, observations: DiscreteObservations, noise_bounds: np.ndarray
    ) -> np.ndarray:
        return (noise_bounds[..., 1, :] - noise_bounds[..., 0, :] + 1)[
            ..., observations.column_indices
        ]

    def get_support_values(
        self,
        observations: DiscreteObservations,
        noise_bounds: np.ndarray,
        support_indices: np.ndarray,
    ) -> np.ndarray:
        return np.ceil(noise_bounds[0, observations.column_indices]) + support_indices


class NegativeBinomialFamily(PoissonFamily):
    """Counts with variance μ + μ² / θ."""

    words = "negative binomial counts"
    parameters: ClassVar = {
        "theta": Parameter(
            low=1e-3,
            high=1e6,
            first=4.0,
            meaning="dispersion: the variance is μ + μ²/θ",
            gaussian=1e6,
            typical=(2, 8),
            at_bounds=("a few huge counts among zeros", "as good as Poisson"),
        )
    }

    def _compute_base_log_pmf(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> LogPmfDerivatives:
        counts = observations.values
        theta = params["theta"][..., None, None]
        unique_counts, _ = observations.unique_values_and_inverse
        odds = np.exp(predictors) / theta
        log1p_odds = np.log1p(odds)
        probabilities = odds / (1 + odds)
        trials = counts + theta
        log_coefficients = -scipy.special.betaln(unique_counts + 1, theta) - np.log(
            unique_counts + theta
        )
        log_constants = observations.expand_unique_values(
            log_coefficients - unique_counts * np.log(theta)
        )
        gradient = counts - trials * probabilities

        def compute_param_gradients() -> list[np.ndarray]:
            digammas = scipy.special.digamma(unique_counts + theta) - scipy.special.digamma(theta)
            return [theta * (observations.expand_unique_values(digammas) - log1p_odds) - gradient]

        return LogPmfDerivatives(
            log_pmf=log_constants + counts * predictors - trials * log1p_odds,
            gradient=gradient,
            negative_hessian=trials * probabilities * (1 - probabilities),
            param_derivatives=compute_param_gradients,
        )

    def _draw_rates(
        self, means: np.ndarray, param_values: Params, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.gamma(param_values["theta"], means / param_values["theta"])

    def _compute_base_cdf(
        self, counts: np.ndarray, means: np.ndarray, params: Params
    ) -> np.ndarray:
        theta = params["theta"][0, :, None]
        return scipy.special.betainc(theta, counts + 1, theta / (theta + means))


class _BinomialCoding(NamedTuple):
    """A value is `offset` + `step` × successes, out of `trials`."""

    trials: np.ndarray | float
    offset: np.ndarray | float
    step: np.ndarray | float


class BinomialFamily(DiscreteFamily):
    """Successes with log-odds η. Without `trials`, the larger of two values is a success."""

    words = "binomial"
    link_description = "log-odds"
    is_text_allowed = True
    options: ClassVar = {"trials": ()}

    def _get_coding(self, observations: DiscreteObservations) -> _BinomialCoding:
        if self.observation_attributes is not None:
            trials = self.observation_attributes[observations.observation_indices]
            return _BinomialCoding(trials=trials, offset=0.0, step=1.0)
        value_ranges = np.array(
            [values[[0, -1]] for values in self.response_variables.unique_values]
        ).T
        low, high = value_ranges[:, self._get_variable_indices(observations)]
        return _BinomialCoding(trials=1.0, offset=low, step=high - low)

    def _get_successes_and_trials(
        self, observations: DiscreteObservations
    ) -> tuple[np.ndarray, np.ndarray | float]:
        coding = self._get_coding(observations)
        return (observations.values - coding.offset) / coding.step, coding.trials

    def find_invalid_values(self, observations: DiscreteObservations) -> tuple[np.ndarray, str]:
        successes, trials = self._get_successes_and_trials(observations)
        is_invalid = (
            (successes < 0) | (successes > trials) | (successes % 1 != 0) | (trials % 1 != 0)
        )
        if self.observation_attributes is None:
            return is_invalid, "two values, or else `binomial(trials = n)`"
        return is_invalid, "whole numbers from 0 up to the trials"

    def compute_log_pmf(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> LogPmfDerivatives:
        successes, trials = self._get_successes_and_trials(observations)
        # Work with the less probable result, whose odds cannot overflow.
        minor_odds = np.exp(-np.abs(predictors))
        minor_probability = minor_odds / (1 + minor_odds)
        log_pmf = successes * predictors - trials * (
            np.maximum(predictors, 0) + np.log1p(minor_odds)
        )
        if self.observation_attributes is not None:
            log_beta = scipy.special.betaln(successes + 1, trials - successes + 1)
            log_pmf -= log_beta + np.log1p(trials)
        minor_mean = trials * minor_probability
        gradient = np.where(predictors > 0, successes - trials + minor_mean, successes - minor_mean)
        return LogPmfDerivatives(log_pmf, gradient, minor_mean * (1 - minor_probability))

    def estimate_linear_predictor(self, observations: DiscreteObservations) -> np.ndarray:
        successes, trials = self._get_successes_and_trials(observations)
        return scipy.special.logit((successes + 0.25) / (trials + 0.5))

    def draw_observations(
        self,
        observations: DiscreteObservations,
        predictors: np.ndarray,
        component_indices: np.ndarray,
        params: Params,
        rng: np.random.Generator,
    ) -> np.ndarray:
        coding = self._get_coding(observations)
        successes = rng.binomial(np.asarray(coding.trials, int), scipy.special.expit(predictors))
        return coding.offset + coding.step * np.asarray(successes)

    def compute_response_mean(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> np.ndarray:
        return scipy.special.expit(predictors)

    def to_response_mean_scale(self, observations: DiscreteObservations) -> np.ndarray:
        successes, trials = self._get_successes_and_trials(observations)
        return successes / np.maximum(trials, 1)

    def predict_values(
        self,
        observations: DiscreteObservations,
        predictors: np.ndarray,
        responsibilities: np.ndarray,
        params: Params,
    ) -> np.ndarray:
        coding = self._get_coding(observations)
        probabilities = super().predict_values(observations, predictors, responsibilities, params)
        if self.observation_attributes is None:
            return coding.offset + coding.step * probabilities.round()
        return coding.trials * probabilities

    def compute_cdf_bounds(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> tuple[np.ndarray, np.ndarray]:
        successes, trials = self._get_successes_and_trials(observations)
        probabilities = scipy.special.expit(predictors)
        lower_cdf = scipy.stats.binom.cdf(successes[0, 0] - 1, trials, probabilities)
        upper_cdf = scipy.stats.binom.cdf(successes[0, 0], trials, probabilities)
        return lower_cdf, upper_cdf

    def count_support_values(
        self, observations: DiscreteObservations, noise_bounds: np.ndarray
    ) -> np.ndarray:
        return self._get_coding(observations).trials + np.ones(len(observations.column_indices))

    def get_support_values(
        self,
        observations: DiscreteObservations,
        noise_bounds: np.ndarray,
        support_indices: np.ndarray,
    ) -> np.ndarray:
        coding = self._get_coding(observations)
        return coding.offset + coding.step * support_indices

    @property
    def has_levels(self) -> bool:
        return self.observation_attributes is None

    def compute_level_probabilities(
        self, observations: DiscreteObservations, predictors: np.ndarray, params: Params
    ) -> np.ndarray:
        return scipy.special.expit(np.stack([-predictors, predictors], axis=-1))


registry.families.update(
    poisson=PoissonFamily, negbin=NegativeBinomialFamily, binomial=BinomialFamily
)
