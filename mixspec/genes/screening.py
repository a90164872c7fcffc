"""The screen of McLachlan, Peel and Bean (2003): t mixtures fitted to each gene on its own."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mixspec.api.spec import get_model_grid
from mixspec.data.conditions import ColumnMetadata
from mixspec.data.model_data import ColumnScaling, ModelData
from mixspec.engine import FitOptions, KernelCache, OptimizerSettings, TaskPool, run_multistart
from mixspec.errors import DataError, format_count, format_list
from mixspec.genes.matrix import has_variation, read_expression_matrix, validate_finite_number
from mixspec.model.compile import ModelCompiler
from mixspec.model.mixture import MixtureModel
from mixspec.report.display import (
    Report,
    ReportBlock,
    SummaryDisplayMixin,
    TableBlock,
    TextBlock,
)
from mixspec.report.result_table import ResultTable
from mixspec.support.validation import validate_integer, validate_n_jobs

DEFAULT_START_COUNT = 8
_SCREENING_SPEC = "G = 1:3; cov ~ Sigma_g; family ~ t"
_TOLERANCE = 1e-3  # ample for a statistic that is compared with a threshold near 8
_MIN_VALUE_COUNT = 8  # values: two t components have seven parameters
_BATCH_CELLS = 64_000
_SECONDS_PER_VALUE = 4e-6  # for one start
_SUMMARY_ROW_COUNT = 10
_MIN_TIE_COUNT = 3  # repeated values from which a collapse is attributed to ties

REASON_TWO_CLUSTERS = "two clusters"
REASON_THREE_CLUSTERS = "three clusters"
REASON_ONE_CLUSTER = "one cluster"
REASON_SMALL_CLUSTER = "small cluster"
REASON_COLLAPSED = "collapsed"
REASON_CONSTANT = "constant"
REASON_TOO_FEW_VALUES = "too few values"
_REASON_DESCRIPTIONS = {
    REASON_TWO_CLUSTERS: "1 against 2 passes, and both clusters are large",
    REASON_THREE_CLUSTERS: "2 against 3 passes too, and two of the three are large",
    REASON_ONE_CLUSTER: "1 against 2 does not pass",
    REASON_SMALL_CLUSTER: "1 against 2 passes, but no two clusters are large",
    REASON_COLLAPSED: "every start shrank onto tied or lone values",
    REASON_CONSTANT: "all its values are equal",
    REASON_TOO_FEW_VALUES: "not enough for two large clusters",
}


@dataclass(frozen=True, repr=False, eq=False)
class Screen(SummaryDisplayMixin):
    """The result of `screen`.

    Attributes
    ----------
    table : DataFrame
        A row per gene: those kept first, and each part by falling `statistic`.

        - `kept`, and the `reason`.
        - `statistic`: `statistic_23` where that test was made, or else `statistic_12`.
        - `statistic_12`, `statistic_23`: −2 log λ for 1 against 2 and 2 against 3 components.
        - `sizes_2`, `sizes_3`: tuples of the clusters' sizes, largest first.
        - `n`: the number of values observed.
    threshold : float
    min_size : int
    notes : list of str
    """

    table: ResultTable
    threshold: float
    min_size: int
    notes: list[str]

    @property
    def kept(self) -> pd.Index:
        """The names of the genes that passed, best first: `data[result.kept]` selects them."""
        return self.table.index[self.table["kept"].to_numpy()]

    def summary(self) -> Report:
        """Return the count of genes for each reason, and the leading genes."""
        counts = self.table["reason"].value_counts()
        reasons = pd.DataFrame(
            [
                (
                    reason,
                    counts[reason],
                    "yes" if reason in (REASON_TWO_CLUSTERS, REASON_THREE_CLUSTERS) else "no",
                    meaning,
                )
                for reason, meaning in _REASON_DESCRIPTIONS.items()
                if reason in counts
            ],
            columns=["reason", "genes", "kept", "meaning"],
        )
        blocks: list[ReportBlock] = [
            TextBlock(
                f"Kept {len(self.kept):,} of {format_count(len(self.table), 'gene')}", "title"
            ),
            TextBlock(
                f"A test of t mixtures passes when −2 log λ exceeds {self.threshold:g}. "
                f"A cluster is large from {format_count(self.min_size, 'tissue')}."
            ),
            TableBlock.from_frame(reasons),
        ]
        if len(self.kept):
            leading_genes = self.table.iloc[: min(_SUMMARY_ROW_COUNT, len(self.kept))]
            sizes = leading_genes["sizes_3"].where(
                leading_genes["reason"] == REASON_THREE_CLUSTERS, leading_genes["sizes_2"]
            )
            display_table = leading_genes[["statistic"]].assign(
                sizes=[" + ".join(map(str, cluster_sizes)) for cluster_sizes in sizes]
            )
            blocks += [TextBlock("Leading genes", "heading"), TableBlock.from_frame(display_table)]
        return Report(blocks + [TextBlock(note, "warning") for note in self.notes])


def screen(
    data: Any,
    threshold: float = 8,
    min_size: int = 8,
    starts: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Screen:
    """Keep the genes whose values fall into clusters of tissues.

    A gene is kept when −2 log λ for 1 against 2 t components exceeds `threshold`, and either
    the smaller cluster has `min_size` tissues, or 2 against 3 exceeds the threshold too, with
    two clusters that large. Each component has its own scale and degrees of freedom.

    Parameters
    ----------
    data : DataFrame, array or path
        Tissues × genes. A gene is judged on the values that it has.
    threshold : float
    min_size : int
    starts : int, optional
        For each gene and number of components; 8 by default.
    seed, n_jobs, progress
        As for `fit`.

    Returns
    -------
    Screen
        With a ranked `table`, and the names of the genes `kept`.

    Raises
    ------
    DataError
    """
    rule = ScreeningRule.from_arguments(threshold, min_size, starts, seed)
    frame, notes = read_expression_matrix(data)
    if len(frame) < rule.min_value_count:
        advice = "pass `data.T` if the rows are genes"
        if len(frame) >= _MIN_VALUE_COUNT:
            advice = f"set min_size to {len(frame) // 2} or less, or {advice}"
        raise DataError(
            f"screening for two clusters of {min_size} needs {rule.min_value_count} tissues, "
            f"and the data have {format_count(len(frame), 'row')}; {advice}"
        )
    if len(frame) > max(1000, frame.shape[1]):
        notes.append("There are more tissues than genes. If the rows are genes, transpose them.")
    table = build_screening_table(frame, rule, validate_n_jobs(n_jobs), progress)
    notes += _list_screening_warnings(frame, table)
    table = table.sort_values(["kept", "statistic"], ascending=False, kind="stable")
    return Screen(ResultTable(table), rule.threshold, rule.min_size, notes)


def _list_screening_warnings(frame: pd.DataFrame, table: pd.DataFrame) -> list[str]:
    """Return notes on genes that collapsed on tied values, and on duplicates that passed."""
    notes: list[str] = []
    collapsed_genes = frame.loc[:, (table["reason"] == REASON_COLLAPSED).to_numpy()]
    tied_genes = collapsed_genes.columns[
        collapsed_genes.count() - collapsed_genes.nunique() >= _MIN_TIE_COUNT
    ]
    if len(tied_genes):
        notes.append(
            f"Tied values leave no sound fit for {format_count(len(tied_genes), 'gene')}: "
            f"{format_list(tied_genes)}. "
            "If the ties come from a floor, standardising by tissue (`preprocess`) parts them."
        )
    passing_genes = frame.loc[:, table["kept"].to_numpy()]
    duplicate_genes = passing_genes.columns[passing_genes.T.duplicated().to_numpy()]
    if len(duplicate_genes):
        notes.append(
            f"Kept, but identical to another gene: {format_list(duplicate_genes)}. A factor model "
            "can collapse on copies; `data[kept].T.drop_duplicates().T` leaves one of each."
        )
    return notes


@dataclass(frozen=True)
class ScreeningRule:
    """The `threshold` and `min_size` that a gene must reach, and the optimizer's `settings`."""

    threshold: float
    min_size: int
    settings: OptimizerSettings

    @classmethod
    def from_arguments(cls, threshold: Any, min_size: Any, starts: Any, seed: Any) -> ScreeningRule:
        """Check a user's arguments."""
        options = FitOptions(starts, seed)
        settings = OptimizerSettings(
            options.starts or DEFAULT_START_COUNT, options.seed, _TOLERANCE
        )
        return cls(
            validate_finite_number(threshold, "threshold", 0),
            validate_integer(min_size, "min_size", 1),
            settings,
        )

    @property
    def min_value_count(self) -> int:
        """The number of observed values below which a gene is not tested."""
        return max(_MIN_VALUE_COUNT, 2 * self.min_size)


def build_screening_table(
    frame: pd.DataFrame, rule: ScreeningRule, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    """Return the table of `Screen`, in the order of the columns."""
    # For one gene the order of tissues is immaterial. Sorting puts NaN last, so all genes with
    # the same number of values can share a batch.
    values = np.sort(frame.to_numpy().T, axis=1)
    value_counts = (~np.isnan(values)).sum(axis=1)
    has_too_few_values = value_counts < rule.min_value_count
    is_constant = ~has_variation(values, axis=1)
    is_tested = ~has_too_few_values & ~is_constant
    estimated_seconds = _SECONDS_PER_VALUE * rule.settings.n_starts * value_counts[is_tested].sum()
    with TaskPool(rule.settings, n_jobs, estimated_seconds, progress, "Screening") as pool:
        logliks, sizes_2 = _fit_genes(pool, values, is_tested, (1, 2))
        statistic_12 = _compute_likelihood_ratio(logliks[:, 0], logliks[:, 1])
        passes_12 = statistic_12 > rule.threshold
        has_two_clusters = passes_12 & (sizes_2[:, 1] >= rule.min_size)
        logliks_3, sizes_3 = _fit_genes(pool, values, passes_12 & ~has_two_clusters, (3,))
    statistic_23 = _compute_likelihood_ratio(logliks[:, 1], logliks_3[:, 0])
    has_three_clusters = (statistic_23 > rule.threshold) & (sizes_3[:, 1] >= rule.min_size)
    reasons = {
        REASON_TOO_FEW_VALUES: has_too_few_values,
        REASON_CONSTANT: is_constant,
        REASON_COLLAPSED: np.isnan(statistic_12),
        REASON_TWO_CLUSTERS: has_two_clusters,
        REASON_THREE_CLUSTERS: has_three_clusters,
        REASON_SMALL_CLUSTER: passes_12,
    }
    columns = {
        "kept": has_two_clusters | has_three_clusters,
        "reason": np.select(list(reasons.values()), list(reasons), REASON_ONE_CLUSTER),
        "statistic": np.where(np.isnan(statistic_23), statistic_12, statistic_23),
        "statistic_12": statistic_12,
        "sizes_2": _convert_sizes_to_tuples(sizes_2),
        "statistic_23": statistic_23,
        "sizes_3": _convert_sizes_to_tuples(sizes_3),
        "n": value_counts,
    }
    names = frame.columns
    is_unnamed = names.nlevels == 1 and names.name is None
    return pd.DataFrame(columns, names.rename("gene") if is_unnamed else names)


def _compute_likelihood_ratio(
    null_loglik: np.ndarray, alternative_loglik: np.ndarray
) -> np.ndarray:
    # The larger model contains the smaller, so its maximum is no lower, wherever EM stopped.
    """Return −2 log λ for two nested models."""
    return 2 * np.maximum(alternative_loglik - null_loglik, 0.0)


def _convert_sizes_to_tuples(sizes: np.ndarray) -> list[tuple[int, ...] | None]:
    return [tuple(row) if row[0] else None for row in sizes.tolist()]


def _fit_genes(
    pool: TaskPool, values: np.ndarray, is_selected: np.ndarray, component_counts: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the results of `_fit_batch` for every gene; NaN and zeros unless `is_selected`."""
    value_counts = (~np.isnan(values)).sum(axis=1)
    batches = []
    for value_count in np.unique(value_counts[is_selected]):
        gene_indices = np.flatnonzero(is_selected & (value_counts == value_count))
        batch_count = math.ceil(len(gene_indices) * value_count / _BATCH_CELLS)
        batches += np.array_split(gene_indices, min(len(gene_indices), batch_count))
    tasks = [
        (values[gene_indices, : value_counts[gene_indices[0]]], component_counts)
        for gene_indices in batches
    ]
    pool.add_progress_total(int(is_selected.sum()))
    results = pool.map_tasks(_fit_batch, tasks, [len(gene_indices) for gene_indices in batches])
    logliks = np.full((len(values), len(component_counts)), np.nan)
    sizes = np.zeros((len(values), component_counts[-1]), int)
    for gene_indices, result in zip(batches, results, strict=True):
        logliks[gene_indices], sizes[gene_indices] = result
    return logliks, sizes


def _fit_batch(
    settings: OptimizerSettings, values: np.ndarray, component_counts: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Fit complete genes, (n_genes, n_values), with each of `component_counts`.

    Returns the log-likelihoods, NaN for a degenerate fit, and the cluster sizes under the last
    count, in descending order. Each gene is scaled robustly, which leaves likelihood ratios
    unchanged.
    """
    scaling = ColumnScaling.from_values(values.T)
    scaled = (values - scaling.center[:, None]) / scaling.scale[:, None]
    kernel_cache = KernelCache(ModelData(scaled[..., None], ColumnScaling.make_standard(1)))
    logliks = []
    for n_components in component_counts:
        model = _compile_screening_models()[n_components]
        best_runs = run_multistart(kernel_cache, model, settings).select_best_runs()
        logliks.append(np.where(best_runs.is_nondegenerate, best_runs.objective, np.nan))
    posterior = kernel_cache.compute_posterior(model, best_runs.params, best_runs.dataset_indices)
    labels = posterior.membership.argmax(axis=1)
    sizes = (labels[:, None] == np.arange(n_components)[:, None]).sum(axis=2)
    sorted_sizes = -np.sort(-sizes, axis=1)
    return np.transpose(logliks), np.where(best_runs.is_nondegenerate[:, None], sorted_sizes, 0)


@cache
def _compile_screening_models() -> dict[int, MixtureModel]:
    """Return the univariate t mixtures, by their number of components."""
    compiler = ModelCompiler.from_columns(ColumnMetadata.from_arguments(pd.Index(["gene"])))
    return {
        model_spec.G: compiler.compile_model(model_spec)
        for model_spec in compiler.list_model_specs(
            get_model_grid(_SCREENING_SPEC), _MIN_VALUE_COUNT
        )
    }
