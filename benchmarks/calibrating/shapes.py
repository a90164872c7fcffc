"""Shapes and nonlinear parameters: 200 rows at six times, from two well-separated clusters."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import expit

import mixspec as ms
from calibrating.common import Metrics, Series, compute_coverage, draw_test_options, is_rejected

ROW_COUNT = 200
RHO = 0.4
TIME = np.array([0.0, 1, 2, 4, 6, 8])
MODEL = "G = 2; cov ~ sigma2_g * ar1(rho_common)"
UPPER_MEAN = 5 - 0.5 * TIME
TRUE_MEANS = {
    "flat": 0 * TIME,
    "rising": 0.1 * np.minimum(TIME, 4),
    "a line": 0.04 * TIME,
    "an early step": 0.3 * (TIME > 0),
    "a peak": 0.3 * (TIME == 2),
}
RATE = 0.5
LAG = 2.0


def draw_dataset(
    rng: np.random.Generator, first_mean: np.ndarray, second_mean: np.ndarray
) -> pd.DataFrame:
    """Return rows of which about 60% have `first_mean`."""
    cholesky_factor = np.linalg.cholesky(toeplitz(RHO ** np.arange(len(TIME))))
    means = np.where(rng.random((ROW_COUNT, 1)) < 0.6, first_mean, second_mean)
    return pd.DataFrame(means + rng.standard_normal(means.shape) @ cholesky_factor.T, columns=TIME)


def run_shape_trial(truth: str, rng: np.random.Generator) -> Metrics:
    """Test the shape of the lower cluster, and where a null is false, its straight line too."""
    free_fit = ms.fit(MODEL, draw_dataset(rng, UPPER_MEAN, TRUE_MEANS[truth]), starts=1, n_jobs=1)
    component = free_fit.means.iloc[:, 0].idxmin()
    options = draw_test_options(rng)
    increasing_fit = free_fit.update(f"mean[{component}] ~ increasing(time)", n_jobs=1)

    def test_pattern(fit: ms.Fit, pattern: str) -> float:
        return is_rejected(fit.test(f"mean[{component}] ~ {pattern}", **options).p_value)

    if truth == "a peak":
        return {
            ("test", f"{truth}: increasing against free"): test_pattern(increasing_fit, "free"),
            ("test", f"{truth}: line against free"): test_pattern(free_fit, "time"),
        }
    if truth not in ("flat", "rising"):
        linear_fit = free_fit.update(f"mean[{component}] ~ time", n_jobs=1)
        fits = {"increasing": increasing_fit, "line": linear_fit, "free": free_fit}
        return {
            ("test", f"{truth}: flat against {name}"): test_pattern(fit, "1")
            for name, fit in fits.items()
        }
    table = increasing_fit.confint(**options).query(f"component == {component}")
    metrics = {
        ("cautious test", f"increasing against free, {truth} truth"): test_pattern(
            increasing_fit, "free"
        ),
        ("confint", f"level and steps, {truth} truth"): compute_coverage(
            table, np.diff(TRUE_MEANS[truth], prepend=0)
        ),
    }
    if truth == "flat":
        rise_test = increasing_fit.wald(
            f"mean[{component}, time = 8] > mean[{component}, time = 0]", **options
        )
        metrics["test", "flat against increasing"] = test_pattern(increasing_fit, "1")
        metrics["wald", "a rise, under increasing"] = is_rejected(rise_test.p_value)
    return metrics


def _evaluate_nonlinear_param(
    fit: ms.Fit, component: int, name: str, truth: float, question: str, options: dict
) -> Metrics:
    default_intervals = fit.confint(**options)
    information_intervals = fit.confint(method="information")
    is_param_row = (default_intervals["component"] == component) & (
        default_intervals["term"] == name
    )
    return {
        ("confint", question): compute_coverage(default_intervals[is_param_row], truth),
        ("quick confint", question): compute_coverage(information_intervals[is_param_row], truth),
        ("profiled", question): float(default_intervals.attrs["method"] == "profile"),
        ("wald", question): is_rejected(
            fit.wald(f"coef[{component}, {name}] = {truth}", **options).p_value
        ),
    }


def run_rate_trial(amplitude: float, question: str, rng: np.random.Generator) -> Metrics:
    """Estimate the rate of a decay of this `amplitude`, in the lower cluster."""
    data = draw_dataset(rng, 4 + 2 * np.exp(-0.3 * TIME), amplitude * np.exp(-RATE * TIME))
    fit = ms.fit(f"{MODEL}; mean ~ exp(-rate_g * time)", data, starts=1, n_jobs=1)
    return _evaluate_nonlinear_param(
        fit, fit.means.iloc[:, -1].idxmin(), "rate_g", RATE, question, draw_test_options(rng)
    )


def run_lag_trial(rng: np.random.Generator) -> Metrics:
    """Estimate the lag between two logistic curves."""
    data = draw_dataset(rng, 8 * expit(TIME - 2), 8 * expit(TIME - 2 - LAG))
    means = "mean[1] ~ logistic(time, mid_g, width_g); mean[2] = delay(mean[1], time, lag_common)"
    fit = ms.fit(f"{MODEL}; {means}", data, starts=1, n_jobs=1)
    lag = LAG if fit.means.loc[1, 2.0] > fit.means.loc[2, 2.0] else -LAG
    return _evaluate_nonlinear_param(fit, 2, "lag_common", lag, "lag", draw_test_options(rng))


SETTINGS = {
    "shapes": [
        *(Series(partial(run_shape_trial, truth), 400) for truth in ("flat", "rising")),
        *(Series(partial(run_shape_trial, truth), 100, True) for truth in list(TRUE_MEANS)[2:]),
    ],
    "numbers": [
        Series(partial(run_rate_trial, 3.0, "rate"), 300),
        Series(partial(run_rate_trial, 1.0, "rate of a faint decay"), 300),
        Series(run_lag_trial, 300),
    ],
}
