"""Subjects with irregular visit times, a random intercept, and a covariate of membership.

One cluster is flat and the other rises. The covariate has no effect, unless the nulls are false.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import mixspec as ms
from calibrating.common import Metrics, Series, compute_coverage, draw_test_options, is_rejected

SUBJECT_COUNT = 200
RISING_PROPORTION = 0.4
_CLOSE_SEPARATION = 0.4  # the entropy is about 0.5, at which the BCH method is biased
SPEC = "G = 2; y ~ time + (1 | id); prop ~ x"
DIFFERENCE = 1.0  # between the clusters, in an external variable with a standard deviation of 1


def run_trial(
    separation: float,
    visit_count: int,
    starts: int | None,
    is_null_false: bool,
    rng: np.random.Generator,
) -> Metrics:
    """Test one cohort, in which the rising cluster has mean `separation` × (1 + time)."""
    x = rng.standard_normal(SUBJECT_COUNT)
    drift = 0.1 * is_null_false
    effect = 0.5 * is_null_false
    is_rising = rng.random(SUBJECT_COUNT) < expit(logit(RISING_PROPORTION) + effect * x)
    subject = np.arange(SUBJECT_COUNT).repeat(visit_count)
    time = rng.uniform(0, 4, SUBJECT_COUNT * visit_count)
    y = np.where(is_rising[subject], separation * (1 + time), -drift * time)
    y += rng.standard_normal(SUBJECT_COUNT)[subject] + rng.standard_normal(len(y))
    data = pd.DataFrame({"id": subject, "time": time, "x": x[subject], "y": y})
    fit = ms.fit(SPEC, data, starts=starts, n_jobs=1)
    options = draw_test_options(rng)
    flat_component, rising_component = (
        np.argsort(fit.curves({"time": [4.0]}, None)["estimate"].to_numpy()) + 1
    )
    external_variable = rng.standard_normal(SUBJECT_COUNT)
    tests = {
        ("test", "slope"): fit.test(f"mean[{flat_component}] ~ 1", **options),
        ("test", "prop coefficient"): fit.test("prop ~ free", **options),
        ("wald", "slope"): fit.wald(f"coef[{flat_component}, time] = 0", **options),
        ("wald", "prop coefficient"): fit.wald("prop[2, x] = 0", **options),
        ("relate", "equal means"): fit.relate(external_variable + 0.5 * is_null_false * is_rising),
    }
    metrics = {key: is_rejected(test.p_value) for key, test in tests.items()}
    if is_null_false:
        return metrics
    table = fit.confint(**options)
    external_variable = external_variable + DIFFERENCE * is_rising
    log_odds = logit(RISING_PROPORTION) * (1 if rising_component == 2 else -1)
    truth = np.array(
        [
            *[separation * (rising_component == 1)] * 2,
            *[separation * (rising_component == 2)] * 2,
            log_odds,
            0.0,
        ]
    )
    corrected = fit.relate(external_variable).table.set_index("component")["estimate"]
    label_means = pd.Series(external_variable).groupby(fit.labels.to_numpy()).mean()
    return metrics | {
        ("confint", "means"): compute_coverage(table[:4], truth[:4]),
        ("confint", "prop coefficients"): compute_coverage(table[4:], truth[4:]),
        ("profiled", "all coefficients"): float(table.attrs["method"] == "profile"),
        ("bias" if separation > _CLOSE_SEPARATION else "weak bias", "difference of means"): (
            corrected[rising_component] - corrected[flat_component]
        )
        / DIFFERENCE
        - 1,
        ("label bias", "difference of means"): (
            label_means[rising_component] - label_means[flat_component]
        )
        / DIFFERENCE
        - 1,
    }


# The close cohort is searched in full, and is too large for its replicates to repeat that search.
SETTINGS = {
    name: [
        Series(partial(run_trial, *design, False), dataset_count),
        Series(partial(run_trial, *design, True), dataset_count // 8, True),
    ]
    for name, design, dataset_count in (
        ("cohort", (0.8, 4, 2), 400),
        ("close-cohort", (_CLOSE_SEPARATION, 8, None), 160),
    )
}
