"""Views as one HTML page that needs no other file and no network."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from mixspec.inference.analysis import FitAnalysis
from mixspec.inference.redaction import get_kept_row_values
from mixspec.multiview.partition import ViewPartition
from mixspec.report import summary as fit_summary
from mixspec.report import tables
from mixspec.report.display import Report, ReportBlock, TableBlock, TextBlock
from mixspec.report.multiview_summary import (
    build_view_label_table,
    build_views_summary,
    rank_view_columns,
)
from mixspec.report.page import figures
from mixspec.report.page.document import render_document, render_side_by_side
from mixspec.report.plots.multiview_heatmaps import plot_view_heatmaps

_MAX_LISTED_COLUMNS = 20
_MAX_LISTED_ROWS = 500


def render_views_page(
    partition: ViewPartition,
    title: str,
    comparison: pd.DataFrame | None = None,
    *,
    kept_columns: Sequence[Any] = (),
) -> str:
    """Return the summary, each view's heat map, columns and fit, and the labels, as HTML."""
    kept_values = get_kept_row_values(partition.all_fits[0].dataset, kept_columns)
    sections = {"Summary": build_views_summary(partition).to_html()}
    if comparison is not None and len(comparison):
        text = "An index of 1 is full agreement, and 0 is chance. The p-values allow for the views."
        sections["Known variables"] = Report(
            [TextBlock(text), TableBlock.from_frame(comparison)]
        ).to_html()
    for view_number in range(1, len(partition.views) + 1):
        sections[f"View {view_number}"] = _render_view_section(partition, view_number)
    if partition.views:
        sections["Labels"] = _render_label_section(partition, kept_values)
    return render_document(title, sections)


def _render_view_section(partition: ViewPartition, view_number: int) -> str:
    """Return the heat map of one view, above its strongest columns and its summary."""
    caption = "Each column is standardised, and the rows are gathered by cluster."
    plot_heatmap = partial(plot_view_heatmaps, partition, [view_number])
    gallery_html = figures.render_gallery([(f"View {view_number}", caption, plot_heatmap)])
    gains = rank_view_columns(partition, view_number)[["column", "gain"]][
        :_MAX_LISTED_COLUMNS
    ].round(1)
    column_report = Report(
        [TextBlock("Strongest columns", "heading"), TableBlock.from_frame(gains)]
    )
    summary = fit_summary.build_fit_summary(FitAnalysis(partition.views[view_number - 1]))
    return gallery_html + render_side_by_side([column_report, summary])


def _render_label_section(partition: ViewPartition, kept_values: pd.DataFrame) -> str:
    """Return the first rows' label in each view, followed by their `kept_values`."""
    row_index = partition.row_index
    view_labels = [tables.build_label_series(view.labels, row_index) for view in partition.views]
    label_table = build_view_label_table(view_labels, row_index)
    index_names = row_index.names if any(row_index.names) else ["row"] * row_index.nlevels
    listed_rows = label_table[:_MAX_LISTED_ROWS].add_prefix("view ").rename_axis(index_names)
    for name, values in kept_values[:_MAX_LISTED_ROWS].items():
        listed_rows.insert(listed_rows.shape[1], name, values.array, allow_duplicates=True)
    blocks: list[ReportBlock] = [TableBlock.from_frame(listed_rows)]
    if len(label_table) > len(listed_rows):
        blocks.append(TextBlock(f"... and {len(label_table) - len(listed_rows):,} more rows."))
    return Report(blocks).to_html()
