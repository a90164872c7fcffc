"""Which columns a plot shows and on what scale, and which colour each row gets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from mixspec.data.long_dataset import LongDataset
from mixspec.errors import DataError, format_count, format_list, suggest_close_match
from mixspec.model.mixture_params import MixtureParams
from mixspec.report import tables
from mixspec.report.display import format_label
from mixspec.report.plots.canvas import escape_label
from mixspec.results.estimate import Estimate

_MAX_CLASSES = 40
_MAX_STD_RATIO = 8  # columns whose standard deviations differ by more are standardised by default


@dataclass(frozen=True)
class ColorGroups:
    """Each row's colour, as a component number or -1 if it is not drawn, and the legend's text.

    `weights` are those of the rows, or None if each counts once.
    """

    codes: np.ndarray
    names: dict[int, str]
    title: str = "cluster"
    weights: np.ndarray | None = None


def group_by_cluster(estimate: Estimate) -> ColorGroups:
    """Group rows by their component."""
    names = {
        component: escape_label(
            f"{component}: {estimate.classes[component]}"
            if component in estimate.classes
            else component,
            24,
        )
        for component in range(1, estimate.model.n_components + 1)
    }
    return ColorGroups(
        estimate.labels,
        names | ({0: "noise"} if estimate.model.latent_structure.has_noise else {}),
        weights=estimate.dataset.weights,
    )


def format_cluster_caption(estimate: Estimate, clusters: ColorGroups, component: int) -> str:
    """Return the name and size of cluster `component` (0 for the noise), as a panel's caption."""
    size_text = format_count(
        estimate.count_rows(clusters.codes == component), tables.get_unit_noun(estimate)
    )
    name = f"cluster {clusters.names[component]}" if component else clusters.names[component]
    return f"{name} ({size_text})"


def group_by_class_or_cluster(estimate: Estimate, classes: Any) -> ColorGroups:
    """Group rows by component, or by known classes in the colours of the components they match."""
    if classes is None:
        return group_by_cluster(estimate)
    series = estimate.dataset.align_row_argument(classes, "classes")
    codes, names = pd.factorize(series, sort=True)
    if len(names) > _MAX_CLASSES:
        raise DataError(
            f"classes has {len(names):,} distinct values, and colours can show {_MAX_CLASSES}; "
            "pass class labels, or bin a measurement with pandas.cut"
        )
    overlap = np.zeros((len(names), max(len(names), estimate.model.n_components)))
    has_class_and_cluster = (codes >= 0) & (estimate.labels > 0)
    np.add.at(
        overlap,
        (codes[has_class_and_cluster], estimate.labels[has_class_and_cluster] - 1),
        estimate.row_weights[has_class_and_cluster],
    )
    matched_components = np.append(
        scipy.optimize.linear_sum_assignment(overlap, maximize=True)[1] + 1, 0
    )
    legend_names = {
        int(component): escape_label(name, 24)
        for component, name in zip(matched_components, names, strict=False)
    }
    return ColorGroups(
        np.where(estimate.dataset.has_observation, matched_components[codes], -1),
        legend_names | ({0: "no class"} if (codes < 0).any() else {}),
        "class" if series.name is None else escape_label(series.name, 24),
        estimate.dataset.weights,
    )


def get_response_names(estimate: Estimate) -> tuple[str, ...]:
    """Return the names of what was measured."""
    dataset = estimate.dataset
    if isinstance(dataset, LongDataset):
        return dataset.long_table.response_names
    if len(dataset.modeled_column_names) == 1:
        return (format_label(dataset.modeled_column_names[0]),)
    return ("value",)


def get_column_plot_skip_reason(estimate: Estimate) -> str | None:
    """Return why a fit has no mean and covariance by column, or None if it has them."""
    noun = tables.get_unit_noun(estimate)
    if not estimate.dataset.is_on_grid:
        return f"the {noun}s of these long data share no columns"
    if estimate.model.structure.is_subject_specific:
        return f"each {noun} has a covariance of its own"
    return None


def resolve_column_indices(estimate: Estimate, columns: Any, default_count: int) -> np.ndarray:
    """Return the indices of the names `columns` among the modelled columns.

    If `columns` is None, select the `default_count` columns that best separate the clusters.
    """
    names = estimate.dataset.modeled_column_names
    if columns is None:
        return np.sort(tables.rank_columns_by_separation(estimate)[:default_count])
    is_single_name = not pd.api.types.is_list_like(columns) or (
        isinstance(columns, tuple) and columns in names
    )
    labels = [format_label(name) for name in names]
    positions = []
    for name in map(format_label, [columns] if is_single_name else columns):
        if name in labels:
            positions.append(labels.index(name))
        elif name in map(format_label, estimate.dataset.frame.columns):
            raise DataError(f"column {name} is constant or empty, so the model leaves it out")
        else:
            raise DataError(
                f"there is no column {name}; {suggest_close_match(name, labels)}"
                f"the columns are {format_list(labels)}"
            )
    if not positions:
        raise DataError("columns is empty; name some, or leave it out")
    return np.array(positions)


def compute_column_moments(
    values: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and standard deviation under row `weights`, ignoring NaN."""
    if weights is None:
        return np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    totals = np.maximum(weights @ ~np.isnan(values), np.finfo(float).tiny)
    means = weights @ np.nan_to_num(values) / totals
    return means, np.sqrt(weights @ np.nan_to_num(values - means) ** 2 / totals)


def should_standardize(
    values: np.ndarray, scale: bool | None = None, *, weights: np.ndarray | None = None
) -> bool:
    """Return `scale`, or if it is None whether the columns' standard deviations differ much."""
    if scale is not None:
        return bool(scale)
    stds = compute_column_moments(values, weights)[1]
    is_constant = stds == 0  # such columns are modelled only on a scale that all share
    return bool(not is_constant.any() and stds.max() > _MAX_STD_RATIO * stds.min())


def standardize_columns(values: np.ndarray, *, weights: np.ndarray | None = None) -> np.ndarray:
    """Return columns with mean 0 and standard deviation 1."""
    means, stds = compute_column_moments(values, weights)
    return (values - means) / np.where(stds > 0, stds, 1.0)


def project_covariances(mixture: MixtureParams, directions: np.ndarray) -> np.ndarray:
    """Return A Σ_g A' for A (k, p), as (component_axis_size, k, k), with no p × p array."""
    return mixture.covariance.multiply_rows(directions[None, None])[0] @ directions.T


def build_selection_matrix(positions: np.ndarray, column_count: int) -> np.ndarray:
    """Return these rows of the identity matrix."""
    return (positions[:, None] == np.arange(column_count)) * 1.0
