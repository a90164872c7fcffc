"""Types and helpers that the simulations share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

ALPHA = 0.05
BOOTSTRAP_REPLICATES = 19

#: A data set's metrics, by measure and question. calibration.py lists the measures.
Metrics = dict[tuple[str, str], float]


@dataclass(frozen=True)
class Series:
    """`dataset_count` simulated data sets, each drawn and evaluated by `run_trial`."""

    run_trial: Callable[[np.random.Generator], Metrics]
    dataset_count: int
    is_null_false: bool = False


def draw_test_options(rng: np.random.Generator) -> dict:
    """Return the arguments of a test or an interval, with a seed drawn from `rng`."""
    return {"bootstrap": BOOTSTRAP_REPLICATES, "seed": int(rng.integers(2**31)), "n_jobs": 1}


def is_rejected(p_value: float) -> float:
    return float(p_value <= ALPHA + 1e-12)


def compute_coverage(table: pd.DataFrame, truth: np.ndarray | float) -> float:
    """Return the fraction of intervals that contain `truth`. A NaN interval does not."""
    return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())
