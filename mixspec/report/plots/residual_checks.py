"""Fitted against observed means, standard deviations, correlations and distances."""

from typing import Any

import numpy as np
import scipy
from matplotlib.lines import Line2D

from mixspec.errors import format_list
from mixspec.inference.analysis import FitAnalysis
from mixspec.inference.diagnostics.residuals import ResidualSummary, summarize_residuals
from mixspec.inference.stepwise.shape_ranking import find_time_values
from mixspec.report import rowwise
from mixspec.report.plots import canvas, profiles, selection
from mixspec.report.plots.palette import get_component_color, get_component_marker
from mixspec.report.plots.trajectory_data import get_grid_variable, is_numeric
from mixspec.results.estimate import Estimate

_MIN_BIN_COUNT = 3  # the mean of fewer members is too noisy to draw
_MAX_BINS = 200
_MAX_QUANTILES = 400


def plot_residual_checks(analysis: FitAnalysis, ax: Any) -> np.ndarray:
    """Draw `Plots.check`."""
    estimate: Estimate = analysis.estimate
    residual_summary = summarize_residuals(estimate)
    has_correlations = len(residual_summary.covariance_columns) > 1
    if has_correlations:
        grid = canvas.ensure_unshared_grid(ax, 4, n_columns=2)
    else:
        grid = canvas.ensure_unshared_grid(ax, 3, n_columns=3)
    profile_axis = _build_bin_axis(estimate, residual_summary)
    has_enough_members = residual_summary.counts >= _MIN_BIN_COUNT
    if estimate.dataset.is_on_grid:
        has_enough_members &= ~estimate.model.observation_model.mask_nominal_columns(
            len(residual_summary.bin_labels)
        )
    center, unit, title = _choose_bin_scaling(estimate, residual_summary)
    fitted_means = (residual_summary.fitted_means - center) / unit
    observed_means = (residual_summary.observed_means - center) / unit
    _draw_fitted_and_observed(
        grid[0], profile_axis, fitted_means, observed_means, has_enough_members
    )
    _draw_fitted_and_observed(
        grid[1],
        profile_axis,
        residual_summary.fitted_std / unit,
        residual_summary.observed_std / unit,
        has_enough_members,
    )
    grid[0].set_ylabel(title)
    max_std = np.max(
        np.maximum(residual_summary.fitted_std, residual_summary.observed_std) / unit,
        where=has_enough_members,
        initial=1e-100,
    )
    grid[1].set(ylabel="standard deviation", ylim=(0, 1.1 * max_std))
    if has_correlations:
        _draw_correlations(grid[2], residual_summary)
    _draw_distance_quantiles(
        grid[-1], rowwise.build_outlier_table(analysis)["p_value"].to_numpy(), estimate
    )

    failed_results = [result for result in analysis.check_results if not result.ok]
    failed_checks = {result.check for result in failed_results}
    misfit_components = [result.component for result in failed_results if result.check == "mean"]
    titles = ["Means"]
    if misfit_components:
        noun = "clusters" if len(misfit_components) > 1 else "cluster"
        titles[0] += f": off in {noun} {format_list(misfit_components, 4)}"
    covariance_suffix = ": the check fails" if "covariance" in failed_checks else ""
    titles.append(f"Spreads{covariance_suffix}")
    if has_correlations:
        titles.append(f"Correlations{covariance_suffix}")
    titles.append("Tails: the check fails" if "tails" in failed_checks else "Tails")
    for panel, text in zip(grid, titles, strict=True):
        canvas.set_caption(panel, text)
    names = {
        component: name
        for component, name in selection.group_by_cluster(estimate).names.items()
        if component
    }
    entries = [
        *canvas.make_marker_entries(names),
        (Line2D([], [], color=canvas.get_text_color()), "the model"),
        (canvas.make_legend_handle(1, color=canvas.get_text_color()), "the members"),
        *profile_axis.make_legend_entries(),
    ]
    canvas.add_legend(
        canvas.get_rightmost_axes(grid), entries, "cluster", is_outside=canvas.needs_new_axes(ax)
    )
    return grid


def _build_bin_axis(estimate: Estimate, residual_summary: ResidualSummary) -> profiles.ProfileAxis:
    """Return the axis of the bins: the columns, or each response's time intervals."""
    dataset = estimate.dataset
    if not len(residual_summary.bin_times):
        conditions = dataset.column_metadata.conditions[dataset.is_modeled_column]
        x = get_grid_variable(dataset)
        x = x if x in conditions and is_numeric(conditions[x]) else None
        return profiles.ProfileAxis.from_conditions(dataset.modeled_column_names, conditions, x)
    variable = str(find_time_values(estimate)[0])
    bin_count = len(residual_summary.bin_times)
    line_segments = []
    for index, name in enumerate(dataset.modeled_column_names):
        label = canvas.escape_label(name) if len(dataset.modeled_column_names) > 1 else ""
        line_segments.append((label, index * bin_count + np.arange(bin_count)))
    return profiles.ProfileAxis(
        np.tile(residual_summary.bin_times, len(line_segments)),
        line_segments,
        canvas.escape_label(variable),
    )


def _choose_bin_scaling(
    estimate: Estimate, residual_summary: ResidualSummary
) -> tuple[Any, Any, str]:
    """Return each bin's center and unit (0 and 1 if all share a scale), and the axis label."""
    dataset = estimate.dataset
    has_several_responses = len(selection.get_response_names(estimate)) > 1
    if not has_several_responses and (
        dataset.is_long
        or not selection.should_standardize(
            dataset.model_data.values[0], weights=dataset.model_data.weights
        )
    ):
        return 0.0, 1.0, canvas.escape_label(selection.get_response_names(estimate)[0], 20)
    fractions = residual_summary.counts / residual_summary.counts.sum(axis=0)
    center = (fractions * residual_summary.observed_means).sum(axis=0)
    stds = np.sqrt(
        (
            fractions
            * (residual_summary.observed_std**2 + (residual_summary.observed_means - center) ** 2)
        ).sum(axis=0)
    )
    return center, np.where(stds > 1e-100, stds, 1.0), "standardised value"


def _draw_fitted_and_observed(
    ax: Any,
    profile_axis: profiles.ProfileAxis,
    fitted: np.ndarray,
    observed: np.ndarray,
    has_enough_members: np.ndarray,
) -> None:
    """Draw `fitted` as lines, and `observed` as markers joined to them; both are (G, n_bins)."""
    names = list(dict.fromkeys(name for name, _ in profile_axis.line_segments))
    for index, is_drawn in enumerate(has_enough_members):
        for name, segment in profile_axis.line_segments:
            segment = canvas.select_evenly_spaced(segment[is_drawn[segment]], _MAX_BINS)
            x = profile_axis.positions[segment]
            line_style = profiles.LINE_STYLES[names.index(name) % len(profiles.LINE_STYLES)]
            style: dict[str, Any] = {
                "color": get_component_color(index + 1),
                "markersize": 2 if len(segment) > 40 else 5,
            }
            single_point_style: dict[str, Any] = (
                {"marker": "_", "markersize": 24} if len(segment) == 1 else {}
            )
            ax.plot(x, fitted[index, segment], linestyle=line_style, **style | single_point_style)
            ax.plot(
                x,
                observed[index, segment],
                linestyle="",
                marker=get_component_marker(index + 1),
                **style,
            )
            ax.vlines(
                x,
                fitted[index, segment],
                observed[index, segment],
                color=get_component_color(index + 1),
                linewidth=0.7,
            )
    profile_axis.label_axis(ax, max_labels=8)
    ax.set_xlabel(profile_axis.title)


def _draw_correlations(ax: Any, residual_summary: ResidualSummary) -> None:
    """Draw the members' correlation of each two columns against the model's."""
    upper_triangle = np.triu_indices(len(residual_summary.covariance_columns), 1)
    for index, has_enough_members in enumerate(
        residual_summary.counts[:, residual_summary.covariance_columns] >= _MIN_BIN_COUNT
    ):
        is_drawn = np.outer(has_enough_members, has_enough_members)[upper_triangle] & (
            residual_summary.observed_covariances[index][upper_triangle] != 0
        )
        x = _convert_to_correlation(residual_summary.fitted_covariances[index])[upper_triangle][
            is_drawn
        ]
        y = _convert_to_correlation(residual_summary.observed_covariances[index])[upper_triangle][
            is_drawn
        ]
        marker_size = float(np.clip(150 / np.sqrt(len(x) + 1), 4, 24))
        ax.scatter(
            x,
            y,
            marker_size,
            color=get_component_color(index + 1),
            marker=get_component_marker(index + 1),
            alpha=0.7,
            linewidths=0,
        )
    _draw_identity_line(ax)
    ax.set(xlabel="correlation in the model", ylabel="correlation among the members")


def _convert_to_correlation(matrix: np.ndarray) -> np.ndarray:
    stds = np.sqrt(matrix.diagonal()) + 1e-150
    return (matrix / np.outer(stds, stds)).clip(-1, 1)


def _draw_distance_quantiles(ax: Any, p_values: np.ndarray, estimate: Estimate) -> None:
    """Draw a quantile plot of the rows' distances, on a normal scale whatever the family is."""
    row_indices = np.flatnonzero(estimate.dataset.is_modeled_row & (estimate.labels > 0))
    row_indices = row_indices[np.argsort(-p_values[row_indices], kind="stable")]
    weights = estimate.row_weights[row_indices]
    expected = scipy.special.ndtri((weights.cumsum() - weights / 2) / weights.sum())
    observed = -scipy.special.ndtri(p_values[row_indices].clip(1e-15, 1 - 1e-15))
    # Even steps on the normal scale keep the extremes, which matter most.
    steps = np.linspace(expected.min(initial=0), expected.max(initial=0), _MAX_QUANTILES)
    drawn_indices = np.arange(len(row_indices))
    if len(row_indices) > _MAX_QUANTILES:
        drawn_indices = np.unique(np.searchsorted(expected, steps).clip(max=len(row_indices) - 1))
    colors = [
        get_component_color(component) for component in estimate.labels[row_indices[drawn_indices]]
    ]
    ax.scatter(expected[drawn_indices], observed[drawn_indices], 10, colors, linewidths=0)
    _draw_identity_line(ax)
    ax.set(xlabel="expected distance (normal score)", ylabel="observed distance")


def _draw_identity_line(ax: Any) -> None:
    """Draw the line y = x."""
    ends = np.sort([*ax.get_xlim(), *ax.get_ylim()])[[0, -1]]
    ax.plot(ends, ends, color=canvas.get_text_color(), linewidth=1, zorder=0)
