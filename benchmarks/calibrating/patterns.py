"""Wide data from two clusters, at several distances: tests of patterns, covariances and G."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

import mixspec as ms
from calibrating.common import Metrics, Series, compute_coverage, draw_test_options, is_rejected

TIME = np.arange(4.0)
PROPORTIONS = (0.6, 0.4)
STANDARD_DEVIATIONS = np.array([[1.0, 1.0, 1.0, 1.0], [0.8, 0.9, 1.0, 1.1]])
RHO = 0.4


@dataclass(frozen=True)
class Setting:
    """The clusters' Mahalanobis `distance`, their degrees of freedom, and the missing fraction.

    Each question has `dataset_count` null data sets, each fitted with `starts` starts.
    """

    name: str
    dataset_count: int
    distance: float = 4.0
    df: float | None = None
    missing: float = 0.0
    starts: int | None = 1

    @property
    def family(self) -> str:
        return "family ~ t" if self.df else "family ~ gaussian"


DESIGNS = (
    Setting("separated", 200),
    Setting("t", 200, df=5),
    Setting("missing", 200, missing=0.1),
    Setting("borderline", 100, distance=3),
    Setting("overlapping", 150, distance=2.5),
    Setting("searched", 60, distance=2.5, starts=None),
)


@dataclass(frozen=True)
class Question:
    """The larger model, its restriction, and a hypothesis for `wald` that the null just meets.

    `{a}` and `{b}` stand for the fitted components that match the first and second cluster.
    """

    name: str
    larger: str
    restriction: str
    hypothesis: str


QUESTIONS = (
    Question(
        "linear mean",
        "mean ~ time + I(time^2)",
        "mean ~ time",
        "coef[1, `I(time^2)`] = 0; coef[2, `I(time^2)`] = 0",
    ),
    Question(
        "flat component",
        "mean ~ free",
        "mean[{b}] ~ 1",
        "; ".join(f"mean[{{b}}, time = {t}] = mean[{{b}}, time = 0]" for t in (1, 2, 3)),
    ),
    Question(
        "mirror tie",
        "mean ~ free",
        "mean[2] = -mean[1]",
        "; ".join(f"mean[2, time = {t}] = -mean[1, time = {t}]" for t in range(4)),
    ),
    Question("shared correlation", "cov ~ corr(UUU)", "cov ~ corr(UUE)", "mean[{b}, time = 3] < 0"),
)
COMPONENT_QUESTION = "G = 2 against 3"
POOLED_QUESTION = "the four patterns"
POWER_DATASET_COUNT = 15  # data sets for each false null


def build_ar1_correlation(rho: float, p: int = len(TIME)) -> np.ndarray:
    return toeplitz(rho ** np.arange(p))


def build_true_params(
    question: Question, setting: Setting, is_null_false: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return means and covariances under the null, or if `is_null_false`, under the alternative."""
    rising = (
        TIME * setting.distance / np.sqrt(TIME @ np.linalg.solve(build_ar1_correlation(RHO), TIME))
    )
    means = np.array([rising, 0 * rising])
    rhos = [RHO, RHO]
    match question.name:
        case "linear mean":
            means[0] += is_null_false * 0.1 * (TIME - 1.5) ** 2
        case "flat component":
            means[1] -= is_null_false * 0.1 * TIME
        case "mirror tie":
            means += is_null_false * 0.15 - rising / 2
        case "shared correlation":
            rhos[1] += is_null_false * 0.2
    covariances = [
        np.outer(std, std) * build_ar1_correlation(rho)
        for std, rho in zip(STANDARD_DEVIATIONS, rhos, strict=True)
    ]
    return means, np.array(covariances)


def draw_dataset(rng, row_count, proportions, means, covariances, setting: Setting) -> pd.DataFrame:
    labels = rng.choice(len(proportions), row_count, p=proportions)
    standard = rng.standard_normal((row_count, means.shape[1], 1))
    residuals = (np.linalg.cholesky(covariances)[labels] @ standard)[..., 0]
    if setting.df:
        residuals *= np.sqrt(setting.df / rng.chisquare(setting.df, (row_count, 1)))
    values = means[labels] + residuals
    values[rng.random(values.shape) < setting.missing] = np.nan
    return pd.DataFrame(values, columns=[f"t{t}" for t in range(means.shape[1])])


def run_pattern_trial(question: Question, setting: Setting, is_null_false: bool, rng) -> Metrics:
    """Test one data set of 400 rows, and compute the coverage of the true coefficients."""
    means, covariances = build_true_params(question, setting, is_null_false)
    data = draw_dataset(rng, 400, PROPORTIONS, means, covariances, setting)
    fit = ms.fit(
        f"G = 2; {setting.family}; {question.larger}", data, starts=setting.starts, n_jobs=1
    )
    squared_distances = ((means[:, None] - fit.means.to_numpy()) ** 2).sum(axis=2)
    a, b = linear_sum_assignment(squared_distances)[1] + 1
    options = draw_test_options(rng)
    hypothesis = question.hypothesis.format(a=a, b=b)
    test = fit.test(question.restriction.format(a=a, b=b), **options)
    metrics = {"test": is_rejected(test.p_value)}
    if not (is_null_false and "<" in hypothesis):  # the inequality's null stays true
        metrics["wald"] = is_rejected(fit.wald(hypothesis, **options).p_value)
    if is_null_false:
        return {(measure, question.name): value for measure, value in metrics.items()}
    true_coefficients = {
        g: np.linalg.lstsq(fit.design(g), mean)[0] for g, mean in ((a, means[0]), (b, means[1]))
    }
    coefficients = np.concatenate([true_coefficients[1], true_coefficients[2]])
    default_intervals = fit.confint(**options)
    information_intervals = fit.confint(method="information")
    metrics |= {
        "confint": compute_coverage(default_intervals, coefficients),
        "chisq": is_rejected(chi2.sf(test.statistic, test.df)),
        "quick wald": is_rejected(fit.wald(hypothesis, "information").p_value),
        "quick confint": compute_coverage(information_intervals, coefficients),
        "profiled": float(default_intervals.attrs["method"] == "profile"),
    }
    # The four questions are also pooled, which is a more precise check than each alone.
    return {
        (measure, name): value
        for measure, value in metrics.items()
        for name in (question.name, POOLED_QUESTION)
    }


def run_component_trial(setting: Setting, is_null_false: bool, rng) -> Metrics:
    """Test two components against three, on 150 rows in two columns."""
    means = np.array([[0.0, 0.0], [setting.distance, 0.0], [setting.distance / 2, 4.0]])
    covariances = np.array([np.eye(2), np.diag(STANDARD_DEVIATIONS[1, [0, 3]] ** 2), np.eye(2)])
    data = draw_dataset(
        rng, 150, (0.45, 0.3, 0.25) if is_null_false else PROPORTIONS, means, covariances, setting
    )
    fits = [ms.fit(f"G = {G}; {setting.family}", data, starts=2, n_jobs=1) for G in (2, 3)]
    return {
        ("test", COMPONENT_QUESTION): is_rejected(ms.lrt(*fits, **draw_test_options(rng)).p_value)
    }


def build_series(setting: Setting, is_null_false: bool) -> list[Series]:
    trials = [
        (partial(run_pattern_trial, question, setting, is_null_false), setting.dataset_count)
        for question in QUESTIONS
    ]
    # The test of G makes its own two starts, so a searched setting would only repeat it.
    if setting.starts is not None:
        trials.append(
            (partial(run_component_trial, setting, is_null_false), setting.dataset_count // 2)
        )
    return [
        Series(run_trial, POWER_DATASET_COUNT if is_null_false else dataset_count, is_null_false)
        for run_trial, dataset_count in trials
    ]


SETTINGS = {
    setting.name: build_series(setting, False) + build_series(setting, True) for setting in DESIGNS
}
