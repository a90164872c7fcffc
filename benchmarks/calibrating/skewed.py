"""Transformations, limits and skewed components: the number of clusters, intervals and tests."""

from functools import partial

import numpy as np
import pandas as pd

import mixspec as ms
from calibrating.common import Metrics, Series, compute_coverage, draw_test_options, is_rejected

COLUMN_COUNT = 4
SUBJECT_COUNT = 150
VISIT_COUNT = 4
BOXCOX_LAMBDA = 0.3
SLOPE = 0.4


def _draw_correlated(
    rng: np.random.Generator, row_count: int, column_count: int = COLUMN_COUNT
) -> np.ndarray:
    return np.sqrt(0.4) * rng.normal(size=(row_count, 1)) + np.sqrt(0.6) * rng.normal(
        size=(row_count, column_count)
    )


def _draw_half_normal(rng: np.random.Generator, row_count: int) -> np.ndarray:
    return np.abs(rng.normal(size=(row_count, 1))) - np.sqrt(2 / np.pi)


def _mark_second_group(row_count: int, group_count: int) -> np.ndarray:
    """Mark the rows of the second group, if there is one."""
    return (np.arange(row_count) < 0.4 * row_count * (group_count - 1))[:, None]


def _build_visit_table(values: np.ndarray, time: np.ndarray) -> pd.DataFrame:
    subject = np.arange(len(values)).repeat(VISIT_COUNT)
    return pd.DataFrame({"id": subject, "time": time.ravel(), "y": values.ravel()})


def draw_lognormal(rng: np.random.Generator, group_count: int) -> tuple[str, str, object]:
    latent = _draw_correlated(rng, 500) + _mark_second_group(500, group_count) * [2, 2, -1, 0]
    return "", "transform ~ boxcox", np.exp(0.7 * latent)


def draw_skew_normal(rng: np.random.Generator, group_count: int) -> tuple[str, str, object]:
    values = _draw_correlated(rng, 500, 2) + _draw_half_normal(rng, 500) * [4, 2]
    return "", "family ~ skew_normal", values + _mark_second_group(500, group_count) * [0, 4]


def draw_left_censored(rng: np.random.Generator, group_count: int) -> tuple[str, str, object]:
    latent = _draw_correlated(rng, 300, 3) + _mark_second_group(300, group_count) * [4, 2, 0]
    return "", "censor ~ below(-0.7)", latent.clip(-0.7)


def draw_right_censored(rng: np.random.Generator, group_count: int) -> tuple[str, str, object]:
    time = np.arange(VISIT_COUNT) + rng.random((SUBJECT_COUNT, VISIT_COUNT))
    level, slope = rng.normal([29.3, -0.5], [2, 0.4], (SUBJECT_COUNT, 2)).T[..., None]
    latent = (
        level
        + (slope - 2 * _mark_second_group(SUBJECT_COUNT, group_count)) * time
        + rng.normal(size=time.shape)
    )
    return (
        "y ~ time + (1 + time | id)",
        "censor ~ above(30)",
        _build_visit_table(latent.clip(max=30), time),
    )


def run_selection_trial(draw_dataset, group_count: int, rng: np.random.Generator) -> Metrics:
    """Select G from 1 to `group_count` + 1, with the right statement and without it."""
    model, statement, data = draw_dataset(rng, group_count)
    question = f"{group_count} groups" if group_count > 1 else f"{group_count} group"
    spec = f"G = 1:{group_count + 1}; {model}"
    return {
        (measure, question): float(group_count == ms.fit(f"{spec}; {text}", data, n_jobs=1).G)
        for measure, text in (("chosen", statement), ("chosen plainly", ""))
    }


def run_trajectory_trial(statement: str, rng: np.random.Generator) -> Metrics:
    """Draw a group that rises and one that is flat; test or estimate both slopes, and λ."""
    time = np.arange(VISIT_COUNT) + rng.random((SUBJECT_COUNT, VISIT_COUNT))
    is_flat = _mark_second_group(SUBJECT_COUNT, 2)
    latent = np.where(is_flat, 0.5, 4 + SLOPE * time) + 0.5 * rng.normal(size=(SUBJECT_COUNT, 1))
    latent = latent + 0.5 * rng.normal(size=time.shape)
    if "skew" in statement:
        latent += 1.5 * _draw_half_normal(rng, SUBJECT_COUNT)
    values = (
        (1 + BOXCOX_LAMBDA * latent) ** (1 / BOXCOX_LAMBDA) if "boxcox" in statement else latent
    )
    values = values.clip(0, 5.5) if "censor" in statement else values
    spec = f"G = 2; y ~ time + (1 | id); {statement}"
    fit = ms.fit(spec, _build_visit_table(values, time), init=is_flat[:, 0] + 1, n_jobs=1)
    options = draw_test_options(rng)
    table = fit.confint(**options)
    slope = table[(table["component"] == 1) & (table["term"] == "time")]
    metrics = {
        ("confint", "a slope"): compute_coverage(slope, SLOPE),
        ("test", "a flat mean"): is_rejected(fit.test("mean[2] ~ 1", **options).p_value),
        ("wald", "a flat mean"): is_rejected(fit.wald("coef[2, time] = 0", **options).p_value),
    }
    if "boxcox" in statement:
        metrics["confint", "λ"] = compute_coverage(
            table[table["parameter"] == "lambda"], BOXCOX_LAMBDA
        )
    return metrics


SETTINGS = {
    name: [
        Series(partial(run_selection_trial, draw_dataset, 1), 20),
        Series(partial(run_selection_trial, draw_dataset, 2), 10),
    ]
    for name, draw_dataset in (
        ("lognormal", draw_lognormal),
        ("skew-normal", draw_skew_normal),
        ("floor", draw_left_censored),
        ("ceiling", draw_right_censored),
    )
} | {
    name: [Series(partial(run_trajectory_trial, statement), 400)]
    for name, statement in (
        ("transformed", "transform ~ boxcox"),
        ("censored", "censor ~ below(0) + above(5.5)"),
        ("skewed", "family ~ skew_normal(delta_common)"),
    )
}
