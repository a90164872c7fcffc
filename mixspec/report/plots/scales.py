"""The scale that a plot is drawn on, and the marks of censored values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from mixspec.formulas.dataset_loading import get_response_inverse
from mixspec.model.linalg import configure_numerics
from mixspec.report.plots import canvas
from mixspec.results.estimate import Estimate

_MAX_CENSORING_MARKERS = 2000  # the most that are drawn in one call


@dataclass(frozen=True)
class PlotScale:
    """The scale of a plot: the latent scale, or with `uses_data_units` that of the data.

    Methods take values (..., N), and their indices `columns` (N,) among the modelled columns. By
    default these are all the modelled columns.
    """

    estimate: Estimate
    uses_data_units: bool = False

    def _resolve_columns(self, columns: Any) -> np.ndarray:
        if columns is None:
            return np.arange(len(self.estimate.dataset.modeled_column_names))
        return columns

    def format_label(self, name: str) -> str:
        """Name a measured variable of long data."""
        model_spec = self.estimate.model.model_spec
        observation_model = self.estimate.model.observation_model
        if not self.uses_data_units:
            return observation_model.format_latent_label(name)
        if any(
            family.observation_attributes is not None
            for family in observation_model.discrete_families
        ):
            return f"{name}, as a share of the trials"
        if model_spec.response is not None and name == str(model_spec.response):
            return next(iter(model_spec.response.list_names()))
        return name

    @property
    def column_labels(self) -> pd.Index:
        """The names of the columns."""
        names = self.estimate.dataset.modeled_column_names
        if self.uses_data_units:
            return names
        return self.estimate.model.observation_model.format_latent_labels(names)

    @property
    def center_label(self) -> str:
        """The statistic that a component's curve shows: "mean", "median" or "centre"."""
        model = self.estimate.model
        is_transformed = (
            model.observation_model.format_latent_label("y") != "y"
            or self._inverse_response_transform is not np.asarray
        )
        if (
            not (self.uses_data_units and is_transformed)
            or model.observation_model.discrete_families
        ):
            return "mean"
        return "centre" if model.family.is_skewed else "median"

    @property
    def _inverse_response_transform(self) -> Any:
        if self.uses_data_units:
            return get_response_inverse(self.estimate.model.model_spec.response)
        return np.asarray

    def _select_observation_model(self, columns: np.ndarray) -> Any:
        observation_model = self.estimate.model.observation_model
        matches_observations = observation_model.observation_index is not None and np.array_equal(
            columns, observation_model.observation_index.column_indices
        )
        return (
            observation_model if matches_observations else observation_model.restrict_to_columns()
        )

    def transform_observed(self, values: np.ndarray, columns: Any = None) -> np.ndarray:
        """Map observed values to the plot's scale. Censored values are clipped to their bounds."""
        columns = self._resolve_columns(columns)
        if not self.uses_data_units:
            return self.estimate.transform_to_latent(values, columns)
        observation_model = self._select_observation_model(columns)
        plotted = np.array(values, float, ndmin=2)
        if observation_model.censoring_bounds is not None:
            plotted = plotted.clip(*observation_model.censoring_bounds.get_bounds(columns))
        for family, observations in observation_model.iter_discrete_observations(plotted, columns):
            plotted[:, observations.observation_indices] = family.to_response_mean_scale(
                observations
            )[:, 0, 0]
        return self._inverse_response_transform(plotted.reshape(values.shape))

    def transform_fitted(self, latent: np.ndarray, columns: Any = None) -> np.ndarray:
        """Map the components' means, (G, N), or their confidence limits to the plot's scale."""
        if self.uses_data_units:
            return self.estimate.transform_to_observed(latent, self._resolve_columns(columns))
        return latent

    def transform_profiles(self, means: np.ndarray) -> np.ndarray:
        """Map `means`, (G, p), to the plot's scale. p includes columns that are not modelled."""
        plotted = np.array(means)
        is_modeled_column = self.estimate.dataset.is_modeled_column
        plotted[:, is_modeled_column] = self.transform_fitted(means[:, is_modeled_column])
        return plotted

    def transform_latent(self, latent: np.ndarray, columns: Any = None) -> np.ndarray:
        """Map latent values, (n, N), to the plot's scale, without clipping at censoring bounds."""
        if not self.uses_data_units:
            return latent
        transform = self.estimate.model.observation_model.transform
        params = self.estimate.mixture.observation_params
        with configure_numerics():
            return self._inverse_response_transform(
                transform.invert_values(latent, self._resolve_columns(columns), params)
            )

    def get_censoring_direction(self, values: np.ndarray, columns: Any = None) -> np.ndarray:
        """Return −1 for each measured value at its floor, 1 at its ceiling, and 0 for any other."""
        columns = self._resolve_columns(columns)
        censoring_direction = self._select_observation_model(columns).compute_censoring_direction(
            values, columns
        )
        return (censoring_direction + np.zeros(values.shape)).reshape(values.shape)

    def transform_table(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the modelled columns on the plot's scale, and their censoring directions."""
        dataset = self.estimate.dataset
        observation_model = self.estimate.model.observation_model
        values = dataset.extract_modeled_values(dataset.frame)
        plotted = self.transform_observed(values)
        censoring_direction = self.get_censoring_direction(values)
        if (
            observation_model.observation_index is not None
        ):  # the bounds differ between observations
            observation_ids = dataset.compute_observation_ids(dataset.modeled_row_indices)
            observed = dataset.model_data.observed_values
            columns = observation_model.observation_index.column_indices
            plotted = np.array(plotted)
            plotted.flat[observation_ids] = self.transform_observed(observed, columns)
            censoring_direction.flat[observation_ids] = self.get_censoring_direction(
                observed, columns
            )
        return plotted, censoring_direction


def mark_censored_points(
    ax: Any, coordinates: np.ndarray, censoring_direction: np.ndarray, axis: int = 1
) -> None:
    """Mark the censored rows of `coordinates`, (n, 2), with arrowheads towards the true values."""
    for direction, marker in zip((-1, 1), "v^" if axis else "<>", strict=True):
        indices = canvas.select_evenly_spaced(
            np.flatnonzero(censoring_direction == direction), _MAX_CENSORING_MARKERS
        )
        if len(indices):
            style = {"facecolors": "none", "edgecolors": canvas.get_text_color(), "linewidths": 0.5}
            ax.scatter(*coordinates[indices].T, s=22, marker=marker, alpha=0.6, zorder=2.5, **style)


def make_censoring_entries(censoring_direction: np.ndarray) -> list[canvas.LegendEntry]:
    """Return the legend's entry for `mark_censored_points`, if anything is censored."""
    if not censoring_direction.any():
        return []
    handle = Line2D(
        [],
        [],
        marker="v" if (censoring_direction < 0).any() else "^",
        markeredgewidth=0.6,
        color=canvas.get_text_color(),
        markerfacecolor="none",
        linestyle="",
    )
    return [(handle, "censored")]


def annotate_censored_fractions(
    ax: Any, values: np.ndarray, censoring_direction: np.ndarray, weights: np.ndarray
) -> None:
    """Annotate each censoring bound of a histogram with the fraction of values censored there."""
    for direction, word, alignment in ((-1, "below", "left"), (1, "above", "right")):
        is_censored = censoring_direction == direction
        if not is_censored.any():
            continue
        limit = np.median(values[is_censored])
        fraction = weights[is_censored].sum() / weights.sum()
        ax.axvline(limit, color=canvas.get_text_color(), linestyle=":", linewidth=1)
        ax.annotate(
            canvas.escape_label(f"{fraction:.0%} at or {word} the limit"),
            xy=(limit, 0.98),
            xytext=(-3 * direction, 0),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            rotation=90,
            ha=alignment,
            va="top",
            fontsize="small",
        )
