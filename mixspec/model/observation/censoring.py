"""Censoring: lower bounds, upper bounds and detection limits."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixspec.language import registry
from mixspec.model.blocks import ColumnSelection


@dataclass(frozen=True, eq=False)
class CensoringBounds:
    """Lower and upper bounds by column, (2, p), and by observation, (2, N), if they vary."""

    column_bounds: np.ndarray
    observation_bounds: np.ndarray | None = None

    def get_bounds(self, column_indices: ColumnSelection) -> np.ndarray:
        """Return the lower and the upper bound of every observation, (2, N)."""
        if self.observation_bounds is None:
            return self.column_bounds[:, column_indices]
        return self.observation_bounds

    def compute_censoring_direction(
        self, values: np.ndarray, column_indices: ColumnSelection
    ) -> np.ndarray:
        """Return −1 at or below the lower bound, 1 at or above the upper bound, and else 0."""
        lower_bounds, upper_bounds = self.get_bounds(column_indices)
        return (values >= upper_bounds) * 1.0 - (values <= lower_bounds)

    def select_observations(self, observation_indices: np.ndarray) -> CensoringBounds:
        """Return the bounds restricted to `observation_indices`."""
        if self.observation_bounds is None:
            return self
        return CensoringBounds(self.column_bounds, self.observation_bounds[:, observation_indices])


class LeftCensoring:
    """The keyword `below`. `bound_index` is the row that it sets in `CensoringBounds`."""

    options: ClassVar[dict[str, tuple[str, ...]]] = {"": (), "missing": ("FALSE", "TRUE")}
    bound_index: ClassVar[int | None] = 0
    words = "A value at or below {} says only that the true value lies there or lower."


class RightCensoring(LeftCensoring):
    """The keyword `above`."""

    bound_index = 1
    words = "A value at or above {} says only that the true value lies there or higher."


class MarkedCensoring(LeftCensoring):
    """The keyword `marked`, for values that state their bound in the data."""

    options: ClassVar = {}
    bound_index = None
    words = "A cell written as <0.5 or >1000 says only that the true value lies beyond that limit."


registry.censors.update(below=LeftCensoring, above=RightCensoring, marked=MarkedCensoring)
