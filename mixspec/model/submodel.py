"""The protocol that every submodel implements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mixspec.data.observation_index import ObservationIndex
from mixspec.model.blocks import ParameterBlock, Params
from mixspec.model.statistics import SufficientStatistics

if TYPE_CHECKING:
    from mixspec.model.mixture_params import MixtureParams


@dataclass(frozen=True)
class ParameterTableEntry:
    """One parameter's `values` for the tables, (batch, G or 1, ...).

    `axes` describes each axis after the component axis: `column`, `factor`, `axis`, or a tuple of
    labels. `triangle_offset` is None to list a full matrix, or else the first diagonal to list of
    a symmetric one.
    """

    values: np.ndarray
    axes: tuple[str | tuple[str, ...], ...] = ()
    triangle_offset: int | None = None
    is_shared: bool = False


class InitialPartition(NamedTuple):
    """A start's `membership`, (batch, G, n_rows), with the data that it partitions.

    `values` are the observed values, and `compute_residuals` returns the residuals on the latent
    scale. Both have one entry for each observation.
    """

    observation_index: ObservationIndex
    membership: np.ndarray
    values: np.ndarray
    compute_residuals: Callable[[], np.ndarray]


class Submodel:
    """A parameter group with its M-step: proportions, means, covariances, family or transformation.

    A submodel stores no parameter values. They are passed as `params`, whose arrays have a leading
    batch axis, and its only access to the data is `SufficientStatistics`. Acceleration and saving
    use its `blocks`. Standard errors and the profile likelihood use `compute_score`.
    """

    n_params: int = 0
    blocks: Sequence[ParameterBlock] = ()
    #: The calls of `draw_restart` for each start; 0 if a partition leads to one maximum.
    restarts_per_start: int = 0

    def initialize_params(self, statistics: SufficientStatistics) -> Params:
        """Return initial values, from the `statistics` of a partition."""
        return {}

    def update_params(self, params: Params, statistics: SufficientStatistics) -> Params:
        """Return values that raise Q, the expected log-likelihood of the complete data."""
        return self.initialize_params(statistics)

    def initialize_from_partition(self, partition: InitialPartition) -> Params:
        """Return the initial values that the sufficient statistics of `partition` do not give."""
        return {}

    def draw_restart(
        self, partition: InitialPartition, start_index: int, rng: np.random.Generator
    ) -> Params:
        """Return random initial values of the parameters that have local maxima."""
        return {}

    def get_distribution_params(self, mixture: MixtureParams) -> list[np.ndarray]:
        """Return the arrays through which this submodel enters the likelihood."""
        return []

    def compute_score(
        self, mixture: MixtureParams, statistics: SufficientStatistics
    ) -> list[np.ndarray]:
        """Return the log-likelihood gradient in the distribution parameters (Fisher's identity)."""
        return []

    def whiten_differences(
        self, differences: list[np.ndarray], mixture: MixtureParams, n_rows: float
    ) -> list:
        """Scale `differences` of the distribution parameters by the root of their information.

        The information is an approximation, for `n_rows` rows with known labels.
        """
        return [difference * np.sqrt(n_rows) for difference in differences]

    def build_table_entries(
        self, params: Params, mixing_proportions: np.ndarray
    ) -> dict[str, ParameterTableEntry]:
        """Return the identified parameters for the tables, by name."""
        return {}

    def detect_degenerate_components(
        self, params: Params, row_counts: np.ndarray, family_statistic: np.ndarray
    ) -> np.ndarray | bool:
        """Return a mask, (batch, G), of components that stopped at a likelihood singularity.

        `row_counts` is each component's number of rows, and `family_statistic` is the family's
        first statistic divided by the component's count.
        """
        return False

    def list_warnings(self, params: Params, column_names: list[str]) -> list[str]:
        """Return warnings about the first run's parameter values."""
        return []


def sum_if_shared(values: np.ndarray, component_axis_size: int) -> np.ndarray:
    """Sum `values` (batch, G, ...) over the components if `component_axis_size` is 1."""
    return values.sum(axis=1, keepdims=True) if component_axis_size == 1 else values
