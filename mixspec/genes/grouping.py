"""Group genes with like profiles, so that a few means can stand for them (McLachlan and Khan)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixspec.api.spec import get_model_grid
from mixspec.data.conditions import ColumnMetadata
from mixspec.data.dataset import Dataset
from mixspec.engine import FitOptions
from mixspec.errors import DataError, format_count, format_list
from mixspec.genes.centroids import compute_group_means, run_kmeans_with_missing
from mixspec.genes.matrix import read_expression_matrix
from mixspec.genes.screening import ScreeningRule, build_screening_table
from mixspec.report.display import (
    Report,
    ReportBlock,
    SummaryDisplayMixin,
    TableBlock,
    TextBlock,
)
from mixspec.report.result_table import ResultTable
from mixspec.results.fitting import fit_models
from mixspec.support import limits
from mixspec.support.validation import validate_choice, validate_integer, validate_n_jobs

_SPEC_TEMPLATE = "G = {}; cov ~ omega_common * I; prop ~ equal"
_METHOD_DESCRIPTIONS = {
    "mixture": "a mixture with equal proportions and one variance",
    "kmeans": "k-means",
}
_TOP_GENE_COUNT = 3
_SUMMARY_ROW_COUNT = 10


@dataclass(frozen=True, repr=False, eq=False)
class Grouping(SummaryDisplayMixin):
    """The result of `group`. Groups are numbered from 1, by falling statistic.

    Attributes
    ----------
    labels : Series
        Each gene's group, in the data's order; NA for a gene without a value.
    means : DataFrame
        Tissues × groups: the mean of each group's genes, ready for `fit`.
    table : DataFrame
        A row per group: its `size`; the `statistic`, `reason` and cluster `sizes` that `screen`
        gives its mean; and its `top_genes`.
    method : {"mixture", "kmeans"}
    notes : list of str
    """

    labels: pd.Series
    means: pd.DataFrame
    table: ResultTable
    method: str
    notes: list[str]
    _data: pd.DataFrame
    _ranked: list[pd.Index]

    def genes(self, group: int, top: int | None = None) -> pd.Index:
        """Return the names of a group's genes, or of its `top` ones, in the order of `screen`."""
        names = self._ranked[validate_integer(group, "the group", 1, len(self._ranked)) - 1]
        return names if top is None else names[: validate_integer(top, "top", 1)]

    def plot(
        self, group: int = 1, top: int | None = None, *, classes: Any = None, ax: Any = None
    ) -> Any:
        """Draw a group's heat map: a row per gene, best first, and a column per tissue.

        Parameters
        ----------
        group : int
        top : int, optional
            To draw only so many genes.
        classes : Series, array or Fit, optional
            A label for each tissue, by which to gather the columns.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        from mixspec.genes.heatmap import plot_gene_heatmap  # it loads matplotlib

        names = self.genes(group, top)
        row = self.table.loc[group]
        subset_text = f"the top {len(names)} of " if len(names) < row["size"] else ""
        title = f"Group {group}: {subset_text}{format_count(row['size'], 'gene')}"
        return plot_gene_heatmap(
            ax, self._data.loc[:, names], getattr(classes, "labels", classes), title
        )

    def summary(self) -> Report:
        """Return the leading groups."""
        leading_groups = self.table.iloc[:_SUMMARY_ROW_COUNT]
        display_table = leading_groups.assign(
            sizes=[" + ".join(map(str, sizes or ())) for sizes in leading_groups["sizes"]],
            top_genes=[format_list(names) for names in leading_groups["top_genes"]],
        )
        gene_count_text = format_count(self.labels.count(), "gene")
        group_count_text = format_count(len(self.table), "group")
        blocks: list[ReportBlock] = [
            TextBlock(f"{gene_count_text} in {group_count_text}", "title"),
            TextBlock(
                f"By {_METHOD_DESCRIPTIONS[self.method]}; "
                "ranked by the screening statistic of their means."
            ),
            TableBlock.from_frame(display_table),
        ]
        omitted_count = len(self.table) - len(leading_groups)
        if omitted_count:
            blocks.append(TextBlock(f"... and {omitted_count:,} more in `table`."))
        return Report(blocks + [TextBlock(note, "warning") for note in self.notes])


def group(
    data: Any,
    groups: int = 40,
    method: str = "mixture",
    threshold: float = 8,
    min_size: int = 8,
    starts: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Grouping:
    """Cluster the genes over the tissues, and rank the groups by how well they part the tissues.

    Distance is Euclidean, so standardised genes are grouped by their correlations.

    Parameters
    ----------
    data : DataFrame, array or path
        Tissues × genes, with or without missing values.
    groups : int
    method : {"mixture", "kmeans"}
        The mixture is `G = groups; cov ~ omega_common * I; prop ~ equal`. With k-means, the
        groups' means are its centroids.
    threshold, min_size
        As for `screen`, which ranks the groups, and the genes within each.
    starts : int, optional
        For the grouping; 10 by default.
    seed, n_jobs, progress
        As for `fit`.

    Returns
    -------
    Grouping
        With `labels`, `means` and a `table`.

    Raises
    ------
    DataError, FitError
    """
    n_groups = validate_integer(groups, "groups", 1, limits.MAX_COMPONENTS)
    method = validate_choice(method, "method", tuple(_METHOD_DESCRIPTIONS))
    n_jobs = validate_n_jobs(n_jobs)
    options = FitOptions(starts, seed)
    rule = ScreeningRule.from_arguments(threshold, min_size, starts=None, seed=seed)
    frame, notes = read_expression_matrix(data)
    has_value = frame.notna().any().to_numpy()
    genes = frame.loc[:, has_value]
    if not has_value.all():
        notes.append(
            f"Labelled NA, as they hold no value: gene {format_list(frame.columns[~has_value])}."
        )
    gene_profiles = genes.to_numpy().T
    raw_labels = _cluster_genes(gene_profiles, n_groups, method, options, n_jobs, progress)
    nonempty_groups, group_indices = np.unique(raw_labels, return_inverse=True)
    empty_count = n_groups - len(nonempty_groups)
    if empty_count:
        notes.append(f"{empty_count} of the {n_groups} groups drew no gene, and are left out.")
    if len(frame) < rule.min_value_count:
        notes.append(
            f"Screening needs {rule.min_value_count} tissues at this min_size, so groups are "
            "ranked by size, and genes by their nearness to the mean."
        )

    # Rank the groups by the screening statistic of their means.
    centroids = compute_group_means(gene_profiles, group_indices, len(nonempty_groups))
    group_table = build_screening_table(pd.DataFrame(centroids.T), rule, n_jobs, progress)
    group_table = group_table.assign(size=np.bincount(group_indices))
    group_table = group_table.sort_values(["statistic", "size"], ascending=False, kind="stable")
    group_order = group_table.index.to_numpy()
    group_numbers = pd.RangeIndex(1, len(nonempty_groups) + 1, name="group")

    # Rank the genes within each group.
    gene_table = build_screening_table(genes, rule, n_jobs, progress).assign(
        group=np.argsort(group_order)[group_indices] + 1,
        nearness=-np.nanmean((gene_profiles - centroids[group_indices]) ** 2, axis=1),
    )
    ranking = gene_table.reset_index(drop=True).sort_values(
        ["kept", "statistic", "nearness"], ascending=False, kind="stable"
    )
    ranked_genes = [
        genes.columns[ranking.index[ranking["group"] == number]] for number in group_numbers
    ]

    labels = gene_table["group"] if has_value.all() else gene_table["group"].astype("Int64")
    table = group_table[["size", "statistic", "reason"]].assign(
        sizes=group_table["sizes_3"].fillna(group_table["sizes_2"]),
        top_genes=[tuple(names[:_TOP_GENE_COUNT].tolist()) for names in ranked_genes],
    )
    return Grouping(
        labels=labels.reindex(frame.columns),
        means=pd.DataFrame(centroids[group_order].T, index=frame.index, columns=group_numbers),
        table=ResultTable(table.set_axis(group_numbers)),
        method=method,
        notes=notes,
        _data=genes,
        _ranked=ranked_genes,
    )


def _cluster_genes(
    profiles: np.ndarray,
    n_groups: int,
    method: str,
    options: FitOptions,
    n_jobs: int | None,
    progress: bool | None,
) -> np.ndarray:
    """Return a label for each row of `profiles`, (genes, tissues)."""
    frame = pd.DataFrame(profiles)
    distinct_count = len(frame.drop_duplicates())
    if distinct_count <= n_groups:
        raise DataError(
            f"groups must be fewer than the {format_count(distinct_count, 'distinct gene')}; "
            "lower it, or pass `data.T` if the rows are genes"
        )
    # Built directly, as `Dataset.from_arguments` would look among the tissues for identifiers.
    dataset = Dataset(frame, ColumnMetadata.from_arguments(frame.columns))
    if method == "kmeans":
        return run_kmeans_with_missing(
            profiles, n_groups, options.build_settings(dataset.model_data)
        )
    model_grid = get_model_grid(_SPEC_TEMPLATE.format(n_groups))
    estimate = fit_models(
        model_grid, dataset, options, None, None, n_jobs=n_jobs, progress=progress
    )
    return estimate.membership.argmax(axis=0)
