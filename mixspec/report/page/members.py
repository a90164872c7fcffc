"""Which rows are in which cluster: the typical ones, the uncertain ones, the outliers, and all."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import format_count
from mixspec.inference.analysis import FitAnalysis
from mixspec.inference.redaction import get_kept_row_values
from mixspec.report import rowwise
from mixspec.report.display import (
    Report,
    ReportBlock,
    TableBlock,
    TextBlock,
    format_label,
    truncate_text,
)
from mixspec.report.page.document import render_searchable_table, render_side_by_side
from mixspec.report.tables import CONFIDENT_MEMBERSHIP_THRESHOLD
from mixspec.results.estimate import Estimate

_MAX_SHORT_LIST_ROWS = 10
_MAX_TABLE_ROWS = 100_000
_MAX_CELL_WIDTH = 120  # characters in a cell of a kept column


def render_members_section(
    analysis: FitAnalysis, noun: str, kept_columns: Sequence[Any] = ()
) -> str:
    """Return the short lists and the searchable table. `noun` is the word for one row."""
    estimate = analysis.estimate
    row_statistics = _build_row_statistics(analysis)
    typical_html = Report(_describe_typical_members(estimate, row_statistics, noun)).to_html()
    short_lists = []
    if len(estimate.membership) > 1:
        short_lists.append(Report(_describe_uncertain_members(estimate, row_statistics, noun)))
    short_lists.append(Report(_describe_outliers(estimate, row_statistics, noun)))
    table_html = _render_member_table(estimate, row_statistics, noun, kept_columns)
    return typical_html + render_side_by_side(short_lists) + table_html


def _build_row_statistics(analysis: FitAnalysis) -> pd.DataFrame:
    """Return each row's outlier statistics and its two most probable clusters, by position."""
    estimate = analysis.estimate
    membership = estimate.membership
    has_observation = estimate.dataset.has_observation
    row_indices, _, value_counts = analysis.row_distances
    order = np.argsort(-membership, axis=0, kind="stable")
    second_choice = order[min(1, len(order) - 1)]
    return (
        rowwise.build_outlier_table(analysis)
        .reset_index(drop=True)
        .assign(
            label=estimate.labels,
            membership=np.where(has_observation, membership.max(axis=0), np.nan),
            second_label=(second_choice + 1) % (estimate.model.n_components + 1),
            second_membership=membership[second_choice, np.arange(len(second_choice))],
            size=pd.Series(value_counts, row_indices),
        )
    )


def _format_row_names(estimate: Estimate, row_indices: Any) -> list[str]:
    return [format_label(label) for label in estimate.dataset.frame.index[row_indices]]


def _format_index_title(estimate: Estimate, noun: str) -> str:
    names = [format_label(name) for name in estimate.dataset.frame.index.names if name is not None]
    return " ".join(names) or noun


def _format_cluster(estimate: Estimate, component: int) -> str:
    if component in estimate.classes:
        return f"{component}: {truncate_text(format_label(estimate.classes[component]), 30)}"
    return {-1: "no data", 0: "noise"}.get(component, str(component))


def _format_membership(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.3f}"


def _format_tail_probability(value: float) -> str:
    if np.isnan(value):
        return ""
    return "<1e-300" if value < 1e-300 else f"{value:#.2g}"


def _describe_typical_members(
    estimate: Estimate, row_statistics: pd.DataFrame, noun: str
) -> list[ReportBlock]:
    rows = []
    for component, members in row_statistics[row_statistics["label"] > 0].groupby("label"):
        # A row with few observed values is easily close to any mean, so such rows come last.
        confident_members = members[members["membership"] >= CONFIDENT_MEMBERSHIP_THRESHOLD]
        has_few_values = confident_members["size"] < members["size"].median()
        typical_indices = confident_members.index[
            np.lexsort(
                (confident_members["distance"], -confident_members["p_value"], has_few_values)
            )[:_MAX_SHORT_LIST_ROWS]
        ]
        names = ", ".join(
            truncate_text(name, 40) for name in _format_row_names(estimate, typical_indices)
        )
        member_count = estimate.count_rows(members.index.to_numpy())
        rows.append(
            [_format_cluster(estimate, component), f"{member_count:,}", names or "(none is firm)"]
        )
    return [
        TextBlock("The most typical members", "heading"),
        TextBlock(f"These {noun}s belong firmly to their cluster, and lie nearest to its mean."),
        TableBlock(["cluster", f"{noun}s", "the most typical first"], rows, [True, False, True]),
    ]


def _describe_uncertain_members(
    estimate: Estimate, row_statistics: pd.DataFrame, noun: str
) -> list[ReportBlock]:
    uncertain_rows = row_statistics[
        row_statistics["membership"] < CONFIDENT_MEMBERSHIP_THRESHOLD
    ].sort_values("membership", kind="stable")
    row_count = estimate.count_rows(uncertain_rows.index.to_numpy())
    heading = TextBlock(f"Uncertain: {format_count(row_count, noun)}", "heading")
    if uncertain_rows.empty:
        text = f"Every {noun} has a membership of {CONFIDENT_MEMBERSHIP_THRESHOLD} or more."
        return [heading, TextBlock(text)]
    listed_rows = uncertain_rows.head(_MAX_SHORT_LIST_ROWS)
    rows = [
        [
            truncate_text(name, 40),
            _format_cluster(estimate, row.label),
            _format_membership(row.membership),
            _format_cluster(estimate, row.second_label),
            _format_membership(row.second_membership),
        ]
        for name, row in zip(
            _format_row_names(estimate, listed_rows.index), listed_rows.itertuples(), strict=True
        )
    ]
    header = [
        _format_index_title(estimate, noun),
        "cluster",
        "membership",
        "or cluster",
        "membership",
    ]
    text = (
        f"No membership of theirs reaches {CONFIDENT_MEMBERSHIP_THRESHOLD}. "
        "The least sure come first."
    )
    return [heading, TextBlock(text), TableBlock(header, rows, [True, True, False, True, False])]


def _describe_outliers(
    estimate: Estimate, row_statistics: pd.DataFrame, noun: str
) -> list[ReportBlock]:
    outliers = row_statistics[row_statistics["outlier"]].sort_values(
        ["p_value", "distance"], ascending=[True, False]
    )
    row_count = estimate.count_rows(outliers.index.to_numpy())
    heading = TextBlock(f"Outliers: {format_count(row_count, noun)}", "heading")
    if outliers.empty:
        return [heading, TextBlock(f"No {noun} lies far from every cluster.")]
    listed_rows = outliers.head(_MAX_SHORT_LIST_ROWS)
    rows = [
        [
            truncate_text(name, 40),
            _format_cluster(estimate, row.label),
            f"{row.distance:,.1f}",
            _format_tail_probability(row.p_value),
        ]
        for name, row in zip(
            _format_row_names(estimate, listed_rows.index), listed_rows.itertuples(), strict=True
        )
    ]
    text = "They lie far from their cluster's mean, as `outliers()` judges it."
    if estimate.model.family.has_heavy_tails:
        text += " The model's heavy tails allow for them, so their p-values need not be small."
    header = [_format_index_title(estimate, noun), "cluster", "squared distance", "p-value"]
    return [heading, TextBlock(text), TableBlock(header, rows, [True, True, False, False])]


def _render_member_table(
    estimate: Estimate, row_statistics: pd.DataFrame, noun: str, kept_columns: Sequence[Any]
) -> str:
    """Render the rows in data order, with the values of `kept_columns` after their names."""
    listed_rows = row_statistics.head(_MAX_TABLE_ROWS)
    columns = [
        (_format_index_title(estimate, noun), _format_row_names(estimate, listed_rows.index))
    ]
    for name, values in get_kept_row_values(estimate.dataset, kept_columns)[
        :_MAX_TABLE_ROWS
    ].items():
        texts = [
            truncate_text(format_label(value), _MAX_CELL_WIDTH)
            for value in values.astype(object).fillna("")
        ]
        columns.append((format_label(name), texts))
    text_column_count = len(columns)
    clusters = {
        component: _format_cluster(estimate, component)
        for component in np.unique(listed_rows["label"])
    }
    flags = {
        "uncertain": listed_rows["membership"] < CONFIDENT_MEMBERSHIP_THRESHOLD,
        "outlier": listed_rows["outlier"],
    }
    remarks = [
        ", ".join(flag for flag, is_set in zip(flags, row, strict=True) if is_set)
        for row in zip(*flags.values(), strict=True)
    ]
    columns += [
        ("cluster", [clusters[component] for component in listed_rows["label"]]),
        ("membership", [_format_membership(value) for value in listed_rows["membership"]]),
        ("p-value", [_format_tail_probability(value) for value in listed_rows["p_value"]]),
        ("remark", remarks),
    ]
    header, column_cells = zip(*columns, strict=True)
    is_left_aligned = [True] * (text_column_count + 1) + [False, False, True]
    member_table = TableBlock(
        list(header), [list(row) for row in zip(*column_cells, strict=True)], is_left_aligned
    )
    heading = f"All {format_count(len(row_statistics), noun)}"
    text = (
        "The p-value is the chance that a member lies as far from its cluster's mean as this "
        f"{noun} does. Click a column's name to sort by it."
    )
    if len(listed_rows) < len(row_statistics):
        heading = f"The first {len(listed_rows):,} of {format_count(len(row_statistics), noun)}"
        text += " The file assignments.csv has every one."
    introduction = Report([TextBlock(heading, "heading"), TextBlock(text)]).to_html()
    return introduction + render_searchable_table(
        member_table,
        text_column_count=text_column_count,
        clusters=list(clusters.values()),
        flags=list(flags),
    )
