"""Views as tables and as a summary."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from mixspec.errors import format_count, format_list
from mixspec.inference.stepwise.agreement import compute_adjusted_rand
from mixspec.multiview.partition import ViewPartition
from mixspec.multiview.redaction import get_partition_notes
from mixspec.report.display import Report, ReportBlock, TableBlock, TextBlock, format_label
from mixspec.results.counting import get_frequencies
from mixspec.results.messages import COLUMN_SELECTION_NOTE

_MIN_SIMILAR_VIEW_ARI = 0.3  # the adjusted Rand index from which two views are reported as similar


def build_view_label_table(view_labels: Sequence[pd.Series], index: pd.Index) -> pd.DataFrame:
    """Put the labels of the views side by side."""
    table = pd.DataFrame(
        {view_number: labels.array for view_number, labels in enumerate(view_labels, 1)}, index
    )
    return table.astype(
        {view_number: labels.dtype for view_number, labels in enumerate(view_labels, 1)}
    ).rename_axis(columns="view")


def rank_view_columns(partition: ViewPartition, view_number: int) -> pd.DataFrame:
    """Return a view's rows of `column_table` by decreasing gain, indexed by column position."""
    view_columns = partition.column_table[
        partition.column_table["view"] == view_number
    ].reset_index(drop=True)
    return view_columns.sort_values("gain", ascending=False, kind="stable")


def build_view_table(partition: ViewPartition) -> pd.DataFrame:
    """Return a row per view."""
    rows = []
    for view_number, (view, is_distinct) in enumerate(
        zip(partition.views, partition.has_distinct_clusters, strict=True), 1
    ):
        view_columns = rank_view_columns(partition, view_number)
        n_components = view.model.n_components
        sizes = " ".join(
            str(view.count_rows(view.labels == component))
            for component in range(1, n_components + 1)
        )
        rows.append(
            (
                view_number,
                len(view_columns),
                view_columns["gain"].sum(),
                n_components,
                sizes,
                is_distinct,
                view.spec_text,
            )
        )
    return pd.DataFrame(rows, columns=["view", "columns", "gain", "G", "sizes", "distinct", "spec"])


def collect_view_notes(partition: ViewPartition) -> list[str]:
    """List the warnings, and then the other notes."""
    notes = _collect_view_warnings(partition)
    if partition.views:
        notes.append(COLUMN_SELECTION_NOTE)
    return [*notes, *get_partition_notes(partition)]


def _collect_view_warnings(partition: ViewPartition) -> list[str]:
    warnings = []
    indistinct_views = [
        view_number
        for view_number, is_distinct in enumerate(partition.has_distinct_clusters, 1)
        if not is_distinct
    ]
    if indistinct_views:
        warnings.append(
            f"In view {format_list(indistinct_views, 20)}, the clusters were not seen to lie "
            "apart. They may overlap, or be mere cuts through a gradient along which the columns "
            "vary together."
        )
    numbered_views = list(enumerate(partition.views, 1))
    similar_pairs = []
    for (first_number, first), (second_number, second) in combinations(numbered_views, 2):
        frequencies = get_frequencies(first.dataset)
        ari = compute_adjusted_rand(first.labels + 1, second.labels + 1, frequencies=frequencies)
        if ari >= _MIN_SIMILAR_VIEW_ARI:
            similar_pairs.append(f"{first_number} and {second_number}")
    if similar_pairs:
        warnings.append(
            f"Views {'; '.join(similar_pairs)} cluster the rows in part alike, though the "
            "likelihood takes views to be independent."
        )
    return warnings + [
        f"View {view_number}: {text}"
        for view_number, view in numbered_views
        for text in view.warnings
    ]


def build_views_summary(partition: ViewPartition) -> Report:
    """Write the summary of views."""
    loglik = sum(estimate.loglik for estimate in partition.all_fits)
    n_params = sum(estimate.n_params for estimate in partition.all_fits)
    bic = partition.sum_criterion("bic")
    row_count = get_frequencies(partition.all_fits[0].dataset).sum()
    column_count = len(partition.column_table)
    size = f"{format_count(row_count, 'row')} × {format_count(column_count, 'column')}"
    blocks: list[ReportBlock] = [
        TextBlock(f"{format_count(len(partition.views), 'view')} of {size}", "title"),
        TextBlock(f"loglik {loglik:.2f}, {format_count(n_params, 'parameter')}, BIC {bic:.2f}"),
    ]
    if partition.views:
        table = build_view_table(partition)
        strongest_columns = [
            format_list(map(format_label, rank_view_columns(partition, view_number)["column"][:3]))
            for view_number in table["view"]
        ]
        formatted_table = table.drop(columns="spec").assign(
            gain=table["gain"].round().astype(int),
            distinct=np.where(table["distinct"], "yes", "no"),
            **{"strongest columns": strongest_columns},
        )
        blocks += [
            TextBlock("Views", "heading"),
            TableBlock.from_frame(formatted_table),
            TextBlock("Models", "heading"),
        ]
        blocks += [
            TextBlock(f"{view_number}: {view.spec_text}", "code")
            for view_number, view in enumerate(partition.views, 1)
        ]
    else:
        blocks.append(
            TextBlock("No clustering of the rows is supported by any columns that were tried.")
        )
    if partition.remainder is not None:
        column_count_text = format_count(len(partition.remainder.dataset.frame.columns), "column")
        text = f"The rest, {column_count_text}: {partition.remainder.spec_text}"
        blocks.append(TextBlock(text, "code"))
    warnings = _collect_view_warnings(partition)
    notes = collect_view_notes(partition)
    if notes:
        blocks.append(TextBlock("Notes", "heading"))
        blocks += [TextBlock(note, "warning" if note in warnings else "plain") for note in notes]
    return Report(blocks)
