"""What `Fit.stability` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import format_count, format_list
from mixspec.inference.bootstrap import BootstrapSettings
from mixspec.inference.stepwise.stability import refit_on_resamples
from mixspec.report import tables
from mixspec.report.display import (
    Report,
    ReportBlock,
    SummaryDisplayMixin,
    TableBlock,
    TextBlock,
    format_percent,
)
from mixspec.report.result_table import ResultTable
from mixspec.results.estimate import Estimate

# The thresholds of Hennig (2007) for the Jaccard index.
DISSOLVED_JACCARD_THRESHOLD = 0.5
STABLE_JACCARD_THRESHOLD = 0.75
_MIN_RETENTION_RATE = (
    0.8  # the fraction of resamples in which a reliably assigned row keeps its cluster
)


@dataclass(frozen=True, repr=False, eq=False)
class Stability(SummaryDisplayMixin):
    """How well the clusters survive refits on resampled units.

    Attributes
    ----------
    table : DataFrame
        Each `component`'s mean `jaccard` index with its best match, and the share of resamples in
        which it `dissolved`, with an index of 0.5 or less.
    rows : Series
        Each unit's share of resamples in which it kept its cluster; NaN if it is not in the fit.
    replicates : DataFrame
        The index in each resample, with a column per component.
    failures : int
        How many resamples could not be fitted, and are not counted.
    """

    table: ResultTable
    rows: pd.Series
    replicates: pd.DataFrame
    failures: int
    _noun: str
    _row_weights: np.ndarray | None = None

    def _get_weights(self) -> np.ndarray | None:
        """Return the weights of the rows that are in the fit."""
        if self._row_weights is None:
            return None
        return self._row_weights[self.rows.notna().to_numpy()]

    def summary(self) -> Report:
        """Return the table, and how to read it."""
        unstable_components = self.table["component"][
            ~(self.table["jaccard"] >= STABLE_JACCARD_THRESHOLD)
        ]
        verdict = (
            f"Not stable: cluster {format_list(unstable_components)}"
            if len(unstable_components)
            else "Every cluster is stable"
        )
        is_retained = self.rows.dropna() >= _MIN_RETENTION_RATE
        retained_fraction = np.average(is_retained, weights=self._get_weights())
        blocks: list[ReportBlock] = [
            TextBlock(f"{verdict}, over {format_count(len(self.replicates), 'resample')}", "title"),
            TableBlock.from_frame(self.table.round(2)),
            TextBlock(
                "`jaccard` is a cluster's mean overlap with its best match in a refit; from "
                f"{STABLE_JACCARD_THRESHOLD} it counts as stable. It has `dissolved` in a resample "
                f"if that is {DISSOLVED_JACCARD_THRESHOLD} or less. Of the {self._noun}s, "
                f"{format_percent(retained_fraction)} kept their cluster in at least "
                f"{format_percent(_MIN_RETENTION_RATE)} of the resamples."
            ),
        ]
        if self.failures:
            failure_text = format_count(self.failures, "more resample")
            blocks.append(
                TextBlock(f"Not counted, as the fit collapsed: {failure_text}.", "warning")
            )
        blocks.append(
            TextBlock(
                "Stable does not mean real: one skewed population is cut in the same place "
                "every time. `check()` asks whether the clusters are real."
            )
        )
        return Report(blocks)

    def plot(self, ax: Any = None) -> Any:
        """Draw each cluster's index in every resample, with its mean, and return the Axes."""
        from mixspec.report.plots.stability import plot_stability

        return plot_stability(
            ax,
            self.replicates,
            {"dissolved": DISSOLVED_JACCARD_THRESHOLD, "stable": STABLE_JACCARD_THRESHOLD},
        )


def compute_stability(estimate: Estimate, bootstrap_settings: BootstrapSettings) -> Stability:
    """Refit on resamples, and summarise the matches by cluster and by row."""
    matches = refit_on_resamples(estimate, bootstrap_settings)
    dataset = estimate.dataset
    replicates = pd.DataFrame(matches.jaccard, columns=tables.build_component_index(estimate))
    dissolved = (replicates <= DISSOLVED_JACCARD_THRESHOLD).sum() / replicates.count()
    table = ResultTable({"jaccard": replicates.mean(), "dissolved": dissolved}).reset_index()
    retention_rates = np.full(len(dataset.has_observation), np.nan)
    retention_rates[dataset.modeled_row_indices] = matches.is_in_matched_cluster.mean(axis=0)
    rows = pd.Series(retention_rates, dataset.frame.index, name="kept")
    failure_count = bootstrap_settings.n_replicates - len(replicates)
    return Stability(
        table, rows, replicates, failure_count, tables.get_unit_noun(estimate), dataset.weights
    )
