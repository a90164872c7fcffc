"""Rows of counts under a plot, such as the numbers at risk."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mixspec.report.plots.palette import get_component_color

_LINE_HEIGHT_POINTS = 11
_TOP_OFFSET_POINTS = 38  # below the tick labels and the axis label


def draw_counts_below_axis(
    ax: Any, title: str, count_functions: Mapping[int, Callable[[float], float]]
) -> None:
    """Write each component's count under each tick of the horizontal axis."""
    x_min, x_max = ax.get_xlim()
    ticks = np.asarray(ax.get_xticks())
    ticks = ticks[(ticks >= x_min) & (ticks <= x_max)]
    ax.set_xticks(ticks)  # so that they stay above their counts when the figure is laid out

    def write_text(text: str, x: float, line_index: int, x_coordinates: Any, **style: Any) -> None:
        ax.annotate(
            text,
            xy=(x, 0),
            xycoords=(x_coordinates, "axes fraction"),
            xytext=(0, -_TOP_OFFSET_POINTS - _LINE_HEIGHT_POINTS * line_index),
            textcoords="offset points",
            annotation_clip=False,
            va="top",
            fontsize="small",
            **style,
        )

    write_text(title, 0, 0, "axes fraction")
    for line_index, (component, count_at) in enumerate(count_functions.items(), 1):
        for tick in ticks:
            write_text(
                f"{count_at(tick):,.0f}",
                tick,
                line_index,
                "data",
                ha="center",
                color=get_component_color(component),
            )
