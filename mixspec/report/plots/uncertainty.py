"""Plots of each row's classification uncertainty: at its position, or by rank."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from mixspec.report.plots import canvas, points
from mixspec.report.plots.palette import get_component_color, get_component_marker
from mixspec.report.plots.selection import ColorGroups

_AXIS_LABEL = "uncertainty (1 − largest membership)"


def _compute_marker_area(uncertainty: Any) -> Any:
    return 12 + 220 * uncertainty


def plot_uncertainty_scatter(
    ax: Any,
    coordinates: np.ndarray,
    titles: list[str],
    uncertainty: np.ndarray,
    groups: ColorGroups,
) -> Any:
    """Draw rows with `uncertainty` as the marker size, or in one dimension as the y value."""
    ax = canvas.ensure_axes(ax, (6.4, 4.2))
    drawn_rows = points.sample_rows(np.flatnonzero(groups.codes >= 0))
    is_one_dimensional = coordinates.shape[1] == 1
    size_factor = float(np.clip(20 / np.sqrt(len(drawn_rows)), 0.2, 1))
    for component in groups.names:
        row_indices = drawn_rows[groups.codes[drawn_rows] == component]
        if is_one_dimensional:
            y = uncertainty[row_indices]
            size = 18
        else:
            y = coordinates[row_indices, 1]
            size = size_factor * _compute_marker_area(uncertainty[row_indices])
        style = {"alpha": 0.65, "linewidths": 0, "rasterized": len(drawn_rows) > 1500}
        ax.scatter(
            coordinates[row_indices, 0],
            y,
            size,
            color=get_component_color(component),
            marker=get_component_marker(component),
            **style,
        )
    entries = canvas.make_marker_entries(groups.names)
    caption = "Uncertain rows lie between clusters"
    if not is_one_dimensional:
        caption += ", and are drawn large"
        for value in (0.0, 0.2, 0.5):
            marker_size = np.sqrt(size_factor * _compute_marker_area(value))
            handle = canvas.make_legend_handle(
                1, color=canvas.get_text_color(), markersize=marker_size
            )
            entries.append((handle, f"uncertainty {value:g}"))
    ax.set(xlabel=titles[0], ylabel=_AXIS_LABEL if is_one_dimensional else titles[1])
    canvas.set_caption(ax, caption)
    canvas.add_legend(ax, entries, groups.title)
    return ax


def plot_ranked_uncertainty(
    ax: Any,
    uncertainty: np.ndarray,
    groups: ColorGroups,
    is_misclassified: np.ndarray | None,
    noun: str,
) -> Any:
    """Draw a bar for each row by increasing `uncertainty`, and mark misclassified rows."""
    ax = canvas.ensure_axes(ax, (6.4, 3.4))
    row_indices = np.flatnonzero(groups.codes >= 0)
    order = row_indices[np.argsort(uncertainty[row_indices], kind="stable")]
    ranks = canvas.select_evenly_spaced(np.arange(len(order)), 1000)
    colors = [get_component_color(component) for component in groups.codes[order[ranks]]]
    width = float(np.clip(300 / len(ranks), 0.5, 5))
    ax.vlines(ranks + 1, 0, uncertainty[order[ranks]], colors=colors, linewidth=width)
    entries = canvas.make_marker_entries(groups.names, marker="", linestyle="-")
    if is_misclassified is not None:
        misclassified_ranks = np.flatnonzero((is_misclassified & (groups.codes > 0))[order])
        style: dict[str, Any] = {
            "color": canvas.get_text_color(),
            "marker": "x",
            "markersize": 5,
            "ls": "",
        }
        ax.plot(
            misclassified_ranks + 1,
            uncertainty[order[misclassified_ranks]],
            rasterized=len(misclassified_ranks) > 1500,
            **style,
        )
        entries.append(
            (Line2D([], [], **style), f"in another\ncluster ({len(misclassified_ranks):,})")
        )
    ax.set(xlabel=f"{noun}s, from the surest to the least sure", ylabel="uncertainty")
    ax.set_ylim(-0.01, max(0.5, 1.05 * uncertainty[row_indices].max()))
    canvas.set_caption(ax, "Uncertainty is 1 − the largest membership")
    canvas.add_legend(ax, entries, groups.title)
    return ax
