"""The table by which papers choose the number of clusters: one model, with a row for each G."""

from dataclasses import replace
from typing import Any

from mixspec.engine import SEARCH_POLICY
from mixspec.errors import MixspecError, warn_user
from mixspec.inference.analysis import FitAnalysis
from mixspec.inference.bootstrap import BootstrapSettings
from mixspec.inference.hypothesis_tests.likelihood_ratio import run_likelihood_ratio_test
from mixspec.inference.refitting import refit_model
from mixspec.language.statements import ModelGrid
from mixspec.report import clusters, tables
from mixspec.report.result_table import ResultTable
from mixspec.results.counting import round_count
from mixspec.results.estimate import Estimate
from mixspec.support.validation import validate_integer

_INTEGER_COLUMNS = ("n_params", "starts", "reached")
_EXTRA_STARTS = 30  # added if a refit ends below the maximum that the original search reached


def _refit_with_n_components(
    estimate: Estimate, n_components: int, n_jobs: int | None, progress: bool | None
) -> Estimate:
    """Fit the model with another G, at least as well as the search for this fit did."""
    options = replace(estimate.options, automatic=True)
    model_grid = ModelGrid(G=(n_components,))
    refitted = refit_model(estimate, model_grid, options, n_jobs, progress)
    candidates = estimate.candidates
    searched_logliks = candidates.loc[candidates["spec"] == refitted.spec_text, "loglik"]
    if (searched_logliks > refitted.loglik + SEARCH_POLICY.min_objective_gain).any():
        extended_options = replace(options, starts=(options.starts or 0) + _EXTRA_STARTS)
        return refit_model(estimate, model_grid, extended_options, n_jobs, progress)
    return refitted


def _build_enumeration_row(analysis: FitAnalysis) -> dict[str, Any]:
    estimate = analysis.estimate
    criteria = dict.fromkeys(("aic", "bic", "sabic", "icl", estimate.options.criterion, "entropy"))
    failed_checks = list(
        dict.fromkeys(result.check for result in analysis.check_results if not result.ok)
    )
    if not estimate.is_converged:
        failed_checks.append("convergence")
    return {
        "G": estimate.model.n_components,
        "loglik": estimate.loglik,
        "n_params": estimate.n_params,
        **{name: estimate.criteria[name] for name in criteria},
        "sizes": ", ".join(str(round_count(size)) for size in tables.count_cluster_sizes(estimate)),
        "membership": clusters.build_adequacy_table(estimate)["membership"].min(),
        "starts": estimate.solution_run_counts.sum() + estimate.n_pruned_starts,
        "reached": estimate.solution_run_counts[estimate.solution_index],
        "failed": ", ".join(failed_checks),
    }


def build_enumeration_table(
    analysis: FitAnalysis, bootstrap: int, seed: int, n_jobs: int | None, progress: bool | None
) -> ResultTable:
    """Return `Fit.enumerate`."""
    estimate = analysis.estimate
    fitted_n_components = estimate.model.n_components
    bootstrap_settings = None
    if validate_integer(bootstrap, "bootstrap", 0):
        bootstrap_settings = BootstrapSettings(bootstrap, seed, n_jobs, progress)
    searched_counts = sorted(set(estimate.candidates["G"].tolist()))
    min_components = max(estimate.model.model_spec.named_components, default=1)
    rows: list[dict[str, Any]] = []
    previous_estimate: Estimate | None = None
    for n_components in (
        searched_counts
        if len(searched_counts) > 1
        else range(min_components, fitted_n_components + 1)
    ):
        try:
            if n_components == fitted_n_components:
                row_analysis = analysis
            else:
                row_analysis = FitAnalysis(
                    _refit_with_n_components(estimate, n_components, n_jobs, progress)
                )
        except MixspecError as error:
            warn_user(f"G = {n_components} could not be fitted: {getattr(error, 'message', error)}")
            rows.append({"G": n_components, "sizes": "", "failed": "no fit"})
            continue
        rows.append(_build_enumeration_row(row_analysis))
        if bootstrap_settings is not None and previous_estimate is not None:
            test = run_likelihood_ratio_test(
                previous_estimate, row_analysis.estimate, "bootstrap", bootstrap_settings, None
            )
            rows[-1]["p_value"] = test.p_value
            for note in test.notes:
                warn_user(
                    f"G = {previous_estimate.model.n_components} against {n_components}: {note}"
                )
        previous_estimate = row_analysis.estimate
    columns = list(_build_enumeration_row(analysis))
    if bootstrap_settings is not None:
        columns.append("p_value")
    table = ResultTable(rows, columns=columns).astype(dict.fromkeys(_INTEGER_COLUMNS, "Int64"))
    criterion = estimate.options.criterion
    if len(searched_counts) > 1:
        best_n_components = table["G"][table[criterion].idxmin()]
        if best_n_components != fitted_n_components:
            warn_user(
                f"with the fuller search of this table, {criterion} prefers "
                f"G = {best_n_components}; "
                f'see update("G = {best_n_components}", starts={_EXTRA_STARTS})'
            )
    return table
