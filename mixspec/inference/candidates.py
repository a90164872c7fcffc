"""Refine the unconverged candidates of a model search before their criteria are displayed.

The search prunes a model as soon as it cannot be the best. That selects the right model, but
understates the log-likelihood of the others.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mixspec.engine import CRITERIA, TaskPool
from mixspec.errors import MixspecError, warn_user
from mixspec.inference import policy
from mixspec.language import model_specs
from mixspec.language.statements import ModelGrid, parse_model_grid
from mixspec.model.compile import ModelCompiler
from mixspec.model.linalg import configure_numerics
from mixspec.model.nesting import is_nested
from mixspec.results.estimate import Estimate
from mixspec.results.fitting import fit_models

_MAX_UNTRUNCATED_ROWS = 20  # a longer table is printed truncated
_TRUNCATED_HEAD_ROWS = 15
_RESULT_COLUMNS = ["loglik", "n_params", *CRITERIA, "entropy", "converged"]
_TIE_TOLERANCE = 0.05


class CandidateRanking:
    """The candidate table of `estimate`. Each row is refined on demand, at most once."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate
        self._refined_fits: dict[int, Estimate | None] = {}  # by row index; None if it failed
        self._tried_restarts: set[tuple[int, int]] = set()  # (source row, target row)

    def refine_top_candidates(self, row_count: int) -> pd.DataFrame:
        """Return the table with its first `row_count` rows refined."""
        return self._refine_rows(np.arange(len(self.estimate.candidates)) < row_count)

    def refine_all_candidates(self) -> pd.DataFrame:
        """Return the table with every row refined.

        Above `policy.MAX_CANDIDATE_REFINEMENT_SIZE`, refine only the printed rows and those that
        bear on the choice of G: the best model at each G, and the selected model at every G.
        """
        model = self.estimate.model
        table = self.estimate.candidates
        problem_size = model.compute_problem_size(self.estimate.dataset.model_data)
        size_per_param = problem_size / max(model.n_params, 1)
        if size_per_param * table["n_params"].sum() <= policy.MAX_CANDIDATE_REFINEMENT_SIZE:
            return self.refine_top_candidates(len(table))
        is_truncated = len(table) > _MAX_UNTRUNCATED_ROWS
        printed_count = _TRUNCATED_HEAD_ROWS if is_truncated else len(table)
        is_printed = np.arange(len(table)) < printed_count
        is_best_for_size = ~table["G"].duplicated()
        specs_without_size = table["spec"].str.partition("; ")[2]
        is_selected_model = specs_without_size == specs_without_size.iloc[0]
        return self._refine_rows(np.asarray(is_printed | is_best_for_size | is_selected_model))

    def _refine_rows(self, row_mask: np.ndarray) -> pd.DataFrame:
        """Return the re-sorted table, with the unconverged rows in `row_mask` refined."""
        table = self.estimate.candidates.copy()
        options = self.estimate.options
        if "converged" not in table:  # format 1 did not record which candidates converged
            return table
        needs_refit = np.asarray(
            row_mask & table["loglik"].notna() & ~table["converged"].astype(bool)
        )
        # Nothing is pruned in a fit from one user start, and a user's iteration limit is kept.
        was_searched = options.automatic or table["G"].nunique() > 1
        if not was_searched or options.max_iter or options.tol == 0 or not needs_refit[1:].any():
            return table
        refit_indices = (np.flatnonzero(needs_refit[1:]) + 1).tolist()
        new_indices = [index for index in refit_indices if index not in self._refined_fits]
        with TaskPool(self.estimate, 1, 0.0, None, "Finishing") as pool:
            pool.add_progress_total(len(new_indices))
            fits = pool.map_tasks(
                _fit_candidate, [(table["spec"][index],) for index in new_indices]
            )
        self._refined_fits.update(zip(new_indices, fits, strict=True))
        for index, fit in self._refined_fits.items():
            if fit is not None and fit.loglik > table["loglik"][index] - _TIE_TOLERANCE:
                table.loc[index, _RESULT_COLUMNS] = fit.candidates.iloc[0][_RESULT_COLUMNS]
        self._refit_from_nested_models(table, row_mask)
        scores = table[options.criterion]
        # The selected model stays in row 0.
        other_indices = scores.iloc[1:].sort_values(kind="stable").index
        improvement = scores[0] - scores[other_indices[0]]
        if improvement > _TIE_TOLERANCE:
            warn_user(
                f"once finished, `{table['spec'][other_indices[0]]}` is better than the chosen "
                f"model by {improvement:,.1f} in {options.criterion.upper()}; fit it by itself"
            )
        return table.loc[[0, *other_indices]].reset_index(drop=True)

    def _refit_from_nested_models(self, table: pd.DataFrame, row_mask: np.ndarray) -> None:
        """Refit each row of `row_mask` from a refined nested model with a higher log-likelihood.

        `table` is updated in place.
        """
        estimate = self.estimate
        compiler = ModelCompiler.from_dataset(estimate.dataset)
        logliks = table["loglik"].to_numpy(float, copy=True)
        param_counts = table["n_params"].to_numpy(float, na_value=np.nan)
        for index in np.argsort(param_counts, kind="stable").tolist():
            if index == 0 or not row_mask[index]:
                continue
            better_fits = {
                source_index: fit
                for source_index, fit in self._refined_fits.items()
                if fit
                and fit.loglik > logliks[index] + 1e-6
                and param_counts[source_index] < param_counts[index]
                and (source_index, index) not in self._tried_restarts
            }
            if not better_fits:
                continue
            self._tried_restarts.update((source_index, index) for source_index in better_fits)
            spec_text = table["spec"][index]
            try:
                with configure_numerics():
                    model_grid = _parse_candidate(estimate, spec_text)
                    model = compiler.compile_model(next(model_specs.iter_model_specs(model_grid)))
                    ranked_fits = sorted(better_fits.values(), key=lambda fit: -fit.loglik)
                    start = next((fit for fit in ranked_fits if is_nested(fit.model, model)), None)
            except MixspecError:
                continue
            if start is None:
                continue
            refit = _fit_candidate(estimate, spec_text, start)
            if refit and refit.loglik > logliks[index]:
                self._refined_fits[index] = refit
                logliks[index] = refit.loglik
                table.loc[index, _RESULT_COLUMNS] = refit.candidates.iloc[0][_RESULT_COLUMNS]


def _fit_candidate(
    estimate: Estimate, spec_text: str, start: Estimate | None = None
) -> Estimate | None:
    """Fit one model from automatic starts, or from `start` only. Return None on failure."""
    if start is None:
        options = replace(estimate.options, automatic=True)
    else:
        options = replace(estimate.options, automatic=False, starts=None)
    try:
        model_grid = _parse_candidate(estimate, spec_text)
        fit = fit_models(model_grid, estimate.dataset, options, start, n_jobs=1, progress=False)
    except MixspecError:
        return None
    return fit if fit.dataset.has_same_data(estimate.dataset) else None


def _parse_candidate(estimate: Estimate, spec_text: str) -> ModelGrid:
    return model_specs.normalize_model_grid(
        parse_model_grid(spec_text, estimate.dataset.available_variables)
    )
