"""Rows as points in one, two or three dimensions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from mixspec.report.plots import canvas, scales
from mixspec.report.plots.palette import get_component_color, get_component_marker
from mixspec.report.plots.selection import (
    ColorGroups,
    build_selection_matrix,
    compute_column_moments,
)
from mixspec.results.counting import has_integer_weights

_MAX_POINTS = 20_000


@dataclass(frozen=True)
class LinearProjection:
    """The map y → A (y − center), with `directions` A of shape (k, p) and a title for each.

    `back_transform` maps the coordinates, (n, k), to plot coordinates, and is increasing in each.
    """

    directions: np.ndarray
    center: np.ndarray
    titles: list[str]
    back_transform: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def from_columns(cls, names: pd.Index, positions: np.ndarray) -> LinearProjection:
        """Return the projection on the columns at `positions`."""
        titles = [canvas.escape_label(name) for name in names[positions]]
        return cls(build_selection_matrix(positions, len(names)), np.zeros(len(names)), titles)

    @classmethod
    def from_principal_axes(
        cls, values: np.ndarray, standardize: bool, *, weights: np.ndarray | None = None
    ) -> LinearProjection:
        """Return the projection on the first two principal axes of `values`, which have no NaN."""
        center, stds = compute_column_moments(values, weights)
        scales_by_column = np.where(stds > 0, stds, 1.0) if standardize else np.ones(len(center))
        centered = (values - center) / scales_by_column
        if weights is not None:
            centered *= np.sqrt(weights)[:, None]
        if min(centered.shape) <= 200:
            _, singular_values, axes = np.linalg.svd(centered, full_matrices=False)
        else:
            start = np.random.default_rng(0).standard_normal(min(centered.shape))
            _, singular_values, axes = scipy.sparse.linalg.svds(centered, 2, v0=start)
        order = np.argsort(-singular_values)[:2]
        axes = axes[order]
        variance_fractions = singular_values[order] ** 2 / max((centered**2).sum(), 1e-300)
        axes *= np.sign(np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1))
        kind = "standardised variance" if standardize else "variance"
        titles = [
            f"PC{axis_number} ({fraction:.0%} of {kind})"
            for axis_number, fraction in enumerate(variance_fractions, 1)
        ]
        return cls(
            axes / scales_by_column, center, [canvas.escape_label(title) for title in titles]
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of rows."""
        return (values - self.center) @ self.directions.T

    def to_plot_coordinates(self, coordinates: np.ndarray) -> np.ndarray:
        """Apply `back_transform`, if there is one, to `coordinates`."""
        return coordinates if self.back_transform is None else self.back_transform(coordinates)


def draw_stacked_histogram(ax: Any, x: np.ndarray, groups: ColorGroups, edges: Any) -> None:
    """Draw a histogram that is stacked by group."""
    baseline = np.zeros(len(edges) - 1)
    weights = groups.weights
    for component in groups.names:
        is_member = groups.codes == component
        counts = np.histogram(
            x[is_member], edges, weights=None if weights is None else weights[is_member]
        )[0]
        ax.stairs(
            baseline + counts,
            edges,
            baseline=baseline,
            fill=True,
            color=get_component_color(component),
            alpha=0.7,
        )
        baseline = baseline + counts


def label_stacked_histogram(ax: Any, groups: ColorGroups, title: str) -> None:
    """Say what a stacked histogram counts, and add its legend."""
    ax.set_ylabel(title)
    canvas.add_legend(ax, canvas.make_patch_entries(groups.names), groups.title)


def choose_bin_edges(x: np.ndarray, *, weights: np.ndarray) -> np.ndarray:
    """Choose bins. For rounded values they span whole steps, or else the bars would alternate."""
    row_count = weights.sum() if has_integer_weights(weights) else len(x)
    bin_count = int(np.clip(2 * np.sqrt(row_count), 8, 60))
    steps = np.diff(np.unique(x))
    if not len(steps) or np.ptp(x) > 10 * bin_count * steps.min():
        return np.histogram_bin_edges(x, bin_count)
    step = steps.min()
    width = step * np.ceil(np.ptp(x) / bin_count / step)
    return x.min() - step / 2 + width * np.arange(np.ceil((np.ptp(x) + 0.75 * step) / width) + 1)


def draw_histogram(ax: Any, x: np.ndarray, groups: ColorGroups) -> float:
    """Draw a stacked histogram of the rows, and return its area."""
    weights = np.ones(len(x)) if groups.weights is None else groups.weights
    is_shown = (groups.codes >= 0) & (weights > 0)
    edges = choose_bin_edges(x[is_shown], weights=weights[is_shown])
    draw_stacked_histogram(ax, x, groups, edges)
    return float(weights[is_shown].sum() * (edges[1] - edges[0]))


def sample_rows(row_indices: np.ndarray, max_count: int = _MAX_POINTS) -> np.ndarray:
    """Choose rows at random, as a fixed stride could skip a cluster in alternating data."""
    return np.sort(np.random.default_rng(0).permutation(row_indices)[:max_count])


def compute_jitter(point_count: int) -> np.ndarray:
    """Return offsets from −1 to 1 that cover the range evenly in any stretch of rows."""
    return 2 * ((0.5 + np.arange(point_count) * (np.sqrt(5) - 1) / 2) % 1) - 1


def draw_scatter(
    ax: Any, points: np.ndarray, groups: ColorGroups, is_uncertain: np.ndarray, n_panels: int = 1
) -> np.ndarray:
    """Draw rows, hollow where `is_uncertain`, and return the indices of those that were drawn.

    The markers are fewer and smaller in a figure that is `n_panels` wide.
    """
    drawn_rows = sample_rows(np.flatnonzero(groups.codes >= 0), _MAX_POINTS // n_panels)
    marker_size = float(np.clip(400 / np.sqrt(len(drawn_rows)), 3, 26)) / n_panels**0.7
    is_rasterized = len(drawn_rows) * n_panels**2 > 1500 and ax.name != "3d"
    style = {"s": marker_size, "alpha": 0.8, "rasterized": is_rasterized}
    if ax.name == "3d":
        style["depthshade"] = False
    for component in groups.names:
        color = get_component_color(component)
        for is_hollow in (False, True):
            row_indices = drawn_rows[
                (groups.codes[drawn_rows] == component) & (is_uncertain[drawn_rows] == is_hollow)
            ]
            if not len(row_indices):
                continue
            ax.scatter(
                *points[row_indices].T,
                marker=get_component_marker(component),
                facecolors="none" if is_hollow else color,
                edgecolors=color if is_hollow else "none",
                linewidths=0.8 if is_hollow else 0.0,
                **style,
            )
    return drawn_rows


def make_uncertain_entry(threshold: float) -> list[canvas.LegendEntry]:
    """Return the legend's entry for rows whose largest membership is below `threshold`."""
    handle = canvas.make_legend_handle(1, color=canvas.get_text_color(), markerfacecolor="none")
    return [(handle, f"membership\nunder {threshold:g}")]


def mark_censored_coordinates(
    ax: Any,
    points: np.ndarray,
    censoring_direction: np.ndarray,
    *,
    weights: np.ndarray | None = None,
) -> list[canvas.LegendEntry]:
    """Mark the censored coordinates of rows, and return the legend's entry for them."""
    if points.shape[1] == 1:
        if weights is None:
            weights = np.ones(len(points))
        scales.annotate_censored_fractions(ax, points[:, 0], censoring_direction[:, 0], weights)
        return []
    for axis in (0, 1):
        scales.mark_censored_points(ax, points, censoring_direction[:, axis], axis)
    return scales.make_censoring_entries(censoring_direction)


def draw_rows(
    ax: Any,
    points: np.ndarray,
    groups: ColorGroups,
    titles: list[str],
    *,
    max_membership: np.ndarray | None = None,
    threshold: float = 0,
    censoring_direction: np.ndarray | None = None,
) -> float:
    """Draw rows, hollow where `max_membership` is below `threshold`.

    In one dimension, draw a histogram and return its area. Otherwise return 0.
    """
    is_drawn = groups.codes >= 0
    weights = None if groups.weights is None else groups.weights[is_drawn]
    censoring_entries = []
    if censoring_direction is not None:
        censoring_entries = mark_censored_coordinates(
            ax, points[is_drawn], censoring_direction[is_drawn], weights=weights
        )
    for name, title in zip("xyz", titles, strict=False):
        getattr(ax, f"set_{name}label")(title)
    if points.shape[1] == 1:
        area = draw_histogram(ax, points[:, 0], groups)
        label_stacked_histogram(ax, groups, "rows")
        return area
    is_uncertain = (
        np.zeros(len(points), bool) if max_membership is None else max_membership < threshold
    )
    drawn_rows = draw_scatter(ax, points, groups, is_uncertain)
    row_count = int(is_drawn.sum())
    entries = canvas.make_marker_entries(groups.names)
    if is_uncertain[drawn_rows].any():
        entries += make_uncertain_entry(threshold)
    legend_title = groups.title
    if len(drawn_rows) < row_count:
        legend_title += f"\n({len(drawn_rows):,} of\n{row_count:,} rows)"
    canvas.add_legend(ax, entries + censoring_entries, legend_title)
    return 0.0


def label_pair_grid(grid: np.ndarray, titles: list[str]) -> None:
    """Give each column one scale throughout a matrix of plots, and name it on the margins."""
    limits = [grid[grid_column - 1, grid_column].get_xlim() for grid_column in range(len(grid))]
    for (grid_row, grid_column), panel in np.ndenumerate(grid):
        panel.set_xlim(limits[grid_column])
        panel.locator_params(nbins=4)
        if grid_row == grid_column:
            panel.set_yticks([])
        else:
            panel.set_ylim(limits[grid_row])
        is_bottom = grid_row == len(grid) - 1
        is_left = grid_column == 0
        panel.tick_params(labelsize="small", labelbottom=is_bottom, labelleft=is_left)
        panel.set(
            xlabel=titles[grid_column] if is_bottom else "",
            ylabel=titles[grid_row] if is_left else "",
        )
