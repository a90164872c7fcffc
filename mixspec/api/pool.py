"""Pool fits to imputed data sets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mixspec.api.fit import Fit, get_estimates
from mixspec.data.survey_arguments import require_same_design
from mixspec.errors import DataError, format_count, format_list
from mixspec.inference import pooling
from mixspec.report.display import Report, SummaryDisplayMixin, TableBlock, TextBlock
from mixspec.report.result_table import ResultTable
from mixspec.results.estimate import Estimate
from mixspec.support.validation import validate_fraction

_MIN_CLUSTER_OVERLAP = 0.5  # below it, matched clusters are taken to be different ones
_MIN_MISSING_INFORMATION = 1e-3  # below it, the fits are taken to be equal


@dataclass(frozen=True, repr=False, eq=False)
class Pooled(SummaryDisplayMixin):
    """Estimates that allow for the differences between imputed data sets.

    Attributes
    ----------
    table : DataFrame
        The rows of `tidy()`, with the pooled `estimate`, `std_error`, `df`, `lower` and `upper`,
        and the fraction of missing information, `fmi`.
    fits : list of Fit
        The fits, with their components numbered as in the table.
    notes : list of str
    """

    table: ResultTable
    fits: list[Fit]
    notes: list[str]

    def summary(self) -> Report:
        """Return the pooled estimates."""
        title = TextBlock(f"{format_count(len(self.fits), 'fit')} pooled by Rubin's rules", "title")
        model = TextBlock(str(self.fits[0].spec), "code")
        notes = [TextBlock(note, "warning") for note in self.notes]
        return Report([title, model, TableBlock.from_frame(self.table.round({"df": 0})), *notes])


def pool(fits: Iterable[Fit], *, level: float = 0.95, method: str = "auto") -> Pooled:
    """Combine fits of one model to several imputed data sets, by Rubin's rules.

    Components are first matched by the rows that they hold. They are numbered by falling size in
    the first fit, unless a statement or a known label gives them their numbers.

    Parameters
    ----------
    fits : list of Fit
    level : float
        Of the intervals.
    method : {"auto", "information", "bootstrap"}
        The source of each fit's standard errors, as for `tidy`.

    Returns
    -------
    Pooled
        With `table`, the renumbered `fits`, and `notes`.
    """
    level = validate_fraction(level, "level")
    estimates = get_estimates(list(fits) if isinstance(fits, Iterable) else [fits])
    if len(estimates) < 2:
        raise DataError("pooling takes a list of two or more fits, one for each imputed data set")
    model_count = len({estimate.spec_text for estimate in estimates})
    if model_count > 1:
        raise DataError(
            f"these fits are of {model_count} different models; fit one to every data set, as in "
            "ms.fit(fits[0].spec, data)"
        )
    require_same_design([estimate.dataset for estimate in estimates])
    estimates, overlaps = pooling.align_components(estimates)
    aligned_fits = [Fit(estimate) for estimate in estimates]
    tables = [fit.tidy(method) for fit in aligned_fits]
    parameter_keys = tables[0][pooling.PARAMETER_KEY_COLUMNS]
    if not all(table[pooling.PARAMETER_KEY_COLUMNS].equals(parameter_keys) for table in tables):
        raise DataError(
            "these fits have different parameters; give each imputed data set the same columns, "
            "and each factor the same levels"
        )
    if aligned_fits[0].q:
        tables = [pooling.align_loading_signs(tables[0], table) for table in tables]
    complete_df = min(estimate.dataset.model_data.design.df for estimate in estimates)
    pooled_table = ResultTable(pooling.apply_rubin_rules(tables, level, complete_df))
    return Pooled(pooled_table, aligned_fits, _collect_notes(estimates, overlaps, pooled_table))


def _collect_notes(
    estimates: list[Estimate], overlaps: Sequence[float], pooled_table: ResultTable
) -> list[str]:
    """Return notes on mismatched clusters, on equal fits, and on missing standard errors."""
    notes = []
    mismatched_indices = np.flatnonzero(np.array(overlaps) < _MIN_CLUSTER_OVERLAP)
    if len(mismatched_indices):
        notes.append(
            f"The clusters of fit {format_list(mismatched_indices + 1)} hold quite other rows "
            "than those of the first, so the averages may mix unlike things. Try more starts, or "
            "fewer clusters."
        )
    first_dataset = estimates[0].dataset
    has_same_data = all(estimate.dataset.has_same_data(first_dataset) for estimate in estimates)
    if has_same_data and not (pooled_table["fmi"] > _MIN_MISSING_INFORMATION).any():
        notes.append("The fits do not differ. Were they made on different imputed data sets?")
    missing_count = int(pooled_table["std_error"].isna().sum())
    if missing_count:
        note = f"Without a standard error in some fit: {format_count(missing_count, 'estimate')}."
        if missing_count == len(pooled_table):
            note += ' Pass method="bootstrap", whose errors may be too small if clusters overlap.'
        notes.append(note)
    return notes
