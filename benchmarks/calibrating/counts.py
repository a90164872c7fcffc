"""Counts, ratings and categories at five times, in one flat cluster and one that rises.

The flat cluster drifts, if the nulls are false.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import mixspec as ms
from calibrating.common import Metrics, Series, compute_coverage, draw_test_options, is_rejected

ROW_COUNT = 200
RISING_PROPORTION = 0.4
TIME = np.arange(5.0)
THRESHOLDS = np.array([-1.0, 0.5, 2.0])
LEVELS = np.arange(3)
#: The rest of each family's spec, and the intercept and slope of the flat and the rising cluster.
MODELS = {
    "poisson": ("y ~ time + (1 | id)", [[0.5, 0.0], [1.0, 0.35]]),
    "negbin": ("y ~ time", [[0.5, 0.0], [1.0, 0.35]]),
    "ordinal": ("y ~ time", [[0.0, 0.0], [1.5, 0.5]]),
    "categorical": ("mean ~ free", [[-0.8, 0.0], [0.4, 0.15]]),
}


def compute_level_probabilities(eta: np.ndarray) -> np.ndarray:
    return softmax(eta[..., None] * LEVELS, axis=-1)


def draw_responses(family: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a response from `family` for each linear predictor."""
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    if family == "negbin":
        return rng.negative_binomial(4, 4 / (4 + np.exp(eta)))
    if family == "binomial":
        return rng.binomial(1, expit(eta))
    if family == "ordinal":
        return np.searchsorted(THRESHOLDS, eta + rng.logistic(size=eta.shape))
    return (rng.random((*eta.shape, 1)) > compute_level_probabilities(eta).cumsum(axis=-1)).sum(
        axis=-1
    )


def run_trial(family: str, is_null_false: bool, rng: np.random.Generator) -> Metrics:
    """Test that the flat cluster is flat, and compute the coverage of the intervals."""
    mean_spec, coefficients = MODELS[family]
    coefficients = np.array(coefficients) - [[0.0, 0.1 * is_null_false], [0.0, 0.0]]
    is_rising = rng.random(ROW_COUNT) < RISING_PROPORTION
    curves = coefficients[:, :1] + coefficients[:, 1:] * TIME
    random_intercepts = 0.4 * rng.standard_normal((ROW_COUNT, 1)) * (family == "poisson")
    y = draw_responses(family, curves[is_rising * 1] + random_intercepts, rng)
    spec = f"G = 2; {mean_spec}; family ~ {family}"
    if family == "categorical":
        fit = ms.fit(spec, pd.DataFrame(y, columns=TIME), starts=2, n_jobs=1)
    else:
        subject_ids = np.arange(ROW_COUNT).repeat(len(TIME))
        time = np.tile(TIME, ROW_COUNT)
        visits = pd.DataFrame({"id": subject_ids, "time": time, "y": y.ravel()})
        fit = ms.fit(spec, visits, id="id", starts=2, n_jobs=1)
    order = [0, 1] if fit.membership[2][is_rising].mean() > 0.5 else [1, 0]
    options = draw_test_options(rng)
    test = fit.test(f"mean[{order[0] + 1}] ~ 1", **options)
    metrics = {("test", "flat mean"): is_rejected(test.p_value)}
    if is_null_false:
        return metrics
    if family == "categorical":
        truth = compute_level_probabilities(curves[order]).ravel()
        return metrics | {
            ("confint", "probabilities"): compute_coverage(fit.probabilities(), truth)
        }
    table = fit.confint(**options)
    truth = coefficients[order]
    if family == "ordinal":  # the first component's level is 0 by definition
        table = table[1:]
        truth = (truth - [truth[0, 0], 0.0]).ravel()[1:]
    return metrics | {("confint", "means"): compute_coverage(table, truth.ravel())}


SETTINGS = {
    family: [
        Series(partial(run_trial, family, False), 400),
        Series(partial(run_trial, family, True), 20, True),
    ]
    for family in MODELS
}
