"""Derived parameter tables: odds ratios, standard deviations, and the estimates' covariance."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import DataError, SpecError
from mixspec.inference import intervals, policy
from mixspec.inference.analysis import FitAnalysis
from mixspec.inference.bootstrap import BootstrapSettings
from mixspec.inference.standard_errors import uncertainty as errors
from mixspec.model.blocks import Params
from mixspec.model.linalg import configure_numerics
from mixspec.model.parameter_table import compute_parameter_values
from mixspec.report.display import format_label
from mixspec.report.result_table import ResultTable
from mixspec.results.estimate import Estimate
from mixspec.support import limits
from mixspec.support.validation import validate_choice, validate_integer

_MAX_CORRELATION_COLUMNS = 50


def build_odds_ratio_table(
    analysis: FitAnalysis, reference: int, *confint_args: Any
) -> ResultTable:
    """Return `Fit.odds_ratios`. `confint_args` holds the arguments of `confint`, in their order."""
    model = analysis.estimate.model
    reference = validate_integer(reference, "reference", 1, model.n_components)
    if not model.latent_structure.term_names:
        raise SpecError(
            "this model has no covariates of membership; fit one with `prop ~ age` and G = 2 or "
            'more, or keep the clusters as they are with relate("prop ~ age")'
        )
    interval_table = intervals.compute_confidence_intervals(
        analysis, *confint_args, reference=reference
    )
    log_odds = interval_table[interval_table["parameter"] == "prop"]
    with np.errstate(over="ignore"):
        ratios = np.exp(log_odds[["estimate", "lower", "upper"]])
    table = pd.concat(
        [log_odds[["component", "term"]].replace({"component": {reference: 1}}), ratios], axis=1
    )
    table = table.sort_values("component", kind="stable", ignore_index=True)
    odds_ratios = ResultTable(table.rename(columns={"estimate": "odds_ratio"}))
    odds_ratios.attrs = interval_table.attrs
    return odds_ratios


def build_vcov_matrix(
    analysis: FitAnalysis, method: str, bootstrap_settings: BootstrapSettings
) -> pd.DataFrame:
    """Return `Fit.vcov`."""
    estimate = analysis.estimate
    method = validate_choice(method, "method", errors.STANDARD_ERROR_METHODS)
    if method == "auto" and policy.get_information_skip_reason(estimate):
        method = "information"  # raises an error that names the bootstrap
    compute_values = partial(compute_parameter_values, estimate.model)
    with configure_numerics():
        value_count = compute_values(estimate.params).size
    if 32 * value_count**2 > limits.MAX_MODEL_BYTES:
        raise DataError(f"the covariance of {value_count:,} estimates is too large; use `tidy`")
    table = intervals.build_tidy_table(
        analysis,
        method,
        bootstrap_settings.n_replicates,
        bootstrap_settings.seed,
        bootstrap_settings.n_jobs,
        bootstrap_settings.progress,
    )
    deviations = np.nan_to_num(
        analysis.get_uncertainty(method, bootstrap_settings).compute_deviations(compute_values)
    )
    # Rescale to the standard errors of `tidy`, which accounts for fixed values and active bounds.
    norms = np.maximum(np.linalg.norm(deviations, axis=0), 1e-300)
    deviations = deviations / norms * table["std_error"].to_numpy()
    names = [
        _format_parameter_name(*row) for row in table[["parameter", "component", "term"]].to_numpy()
    ]
    matrix = pd.DataFrame(deviations.T @ deviations, names, names)
    matrix.attrs = table.attrs
    return matrix


def _format_parameter_name(parameter: str, component: Any, term: str) -> str:
    subscripts = []
    if component is not pd.NA:
        subscripts.append(str(component))
    if term:
        subscripts.append(term)
    return f"{parameter}[{', '.join(subscripts)}]" if subscripts else parameter


#: Each entry has a source of variance, a parameter, the names of its terms, and their values of
#: shape (batch, component_axis_size, terms).
_VarianceEntries = Iterator[tuple[str, str, list[str], np.ndarray]]


def _iter_standardized_entries(
    source_name: str, names: list[str], matrix: np.ndarray, pair_mask: np.ndarray
) -> _VarianceEntries:
    """Yield the standard deviations of `matrix`, and its correlations where `pair_mask` is true."""
    std = np.sqrt(np.diagonal(matrix, 0, -2, -1))
    first, second = np.nonzero(np.triu(pair_mask, 1))
    yield source_name, "sd", names, std
    terms = [f"{names[i]}, {names[j]}" for i, j in zip(first, second, strict=True)]
    correlations = matrix[..., first, second] / (std[..., first] * std[..., second])
    yield source_name, "correlation", terms, correlations


def _iter_variance_entries(estimate: Estimate, params: Params) -> _VarianceEntries:
    structure = estimate.model.structure
    mixture = estimate.model.build_mixture(params)
    names = [format_label(name) for name in estimate.dataset.modeled_column_names]
    is_discrete = estimate.model.observation_model.is_discrete_column
    # A discrete column has no variance parameter.
    continuous_indices = (
        np.arange(len(names)) if is_discrete is None else np.flatnonzero(~is_discrete)
    )
    discrete_names = np.delete(names, continuous_indices)
    names = [names[index] for index in continuous_indices]
    variance_components = structure.list_variance_components(params, mixture.means)
    if variance_components is None:
        if len(names) > _MAX_CORRELATION_COLUMNS:
            yield (
                "columns",
                "sd",
                names,
                np.sqrt(mixture.covariance.compute_diagonal()[..., continuous_indices]),
            )
        else:
            submatrix = (..., continuous_indices[:, None], continuous_indices)
            matrix = mixture.covariance.to_dense()[submatrix]
            generic_matrix = estimate.model.generic_mixture.covariance.to_dense()[submatrix]
            yield from _iter_standardized_entries(
                "columns", names, matrix, generic_matrix.any(axis=(0, 1))
            )
        return
    for source_name, terms, matrix, pair_mask, lag_correlation in variance_components:
        is_continuous_term = ~np.isin(terms, discrete_names) & bool(len(continuous_indices))
        term_indices = np.flatnonzero(is_continuous_term | (source_name != "residual"))
        if len(term_indices):
            yield from _iter_standardized_entries(
                source_name,
                names=[terms[index] for index in term_indices],
                matrix=matrix[..., term_indices[:, None], term_indices],
                pair_mask=pair_mask[term_indices[:, None], term_indices],
            )
        if lag_correlation is not None:
            yield source_name, "correlation", ["lag 1"], lag_correlation


def build_variance_table(analysis: FitAnalysis, method: str | None) -> ResultTable:
    """Return `Fit.variances`."""
    estimate = analysis.estimate
    n_components = analysis.estimate.model.n_components

    def compute_values(params: Params) -> np.ndarray:
        entry_values = [
            entry[-1] + np.zeros((n_components, 1))
            for entry in _iter_variance_entries(estimate, params)
        ]
        return np.concatenate(entry_values, axis=-1).reshape(len(entry_values[0]), -1)

    with configure_numerics():
        rows = [
            (source_name, parameter, term)
            for source_name, parameter, terms, _ in _iter_variance_entries(
                estimate, estimate.params
            )
            for term in terms
        ]
        if not rows:
            raise SpecError("discrete cells have no variances to estimate; see `tidy()`")
        estimates = compute_values(estimate.params)[0]
    table = ResultTable(
        [(component + 1, *row) for component in range(n_components) for row in rows],
        columns=["component", "part", "parameter", "term"],
    )
    if method is None:
        std_errors = None
    elif validate_choice(method, "method", ("auto", "information")) == "auto":
        std_errors = analysis.compute_information_std_errors(compute_values, emit_warning=True)
    else:
        uncertainty = analysis.get_uncertainty(method, BootstrapSettings(1))
        std_errors = uncertainty.compute_std_errors(compute_values)
    if std_errors is None:
        return table.assign(estimate=estimates, std_error=np.nan)
    # A negligible standard error means that the value is fixed, or at a bound.
    std_errors = np.where(std_errors > 1e-9 * np.abs(estimates), std_errors, np.nan)
    return table.assign(estimate=estimates, std_error=std_errors)
