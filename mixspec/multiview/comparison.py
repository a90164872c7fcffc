"""Compare each view's clustering with known labels of the rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from mixspec.data.dataset import Dataset
from mixspec.data.sampling import SamplingDesign
from mixspec.errors import DataError, format_list, warn_user
from mixspec.inference.stepwise.agreement import (
    build_contingency_table,
    compute_pair_counting_scores,
)
from mixspec.results.counting import get_frequencies

_PERMUTATION_COUNT = 19_999
_MAX_CLASS_COUNT = 50


def compare_with_known_labels(
    labels: Sequence[np.ndarray], known: pd.DataFrame, seed: int, *, dataset: Dataset
) -> pd.DataFrame:
    """Return `view`, `variable`, `ari` and `p_value`. Labels are negative where there is none.

    The p-value is that of shuffling the rows, or of a Rao-Scott test if `dataset` has a survey,
    times the number of views (Bonferroni). Each row counts as often as its frequency.
    """
    frequencies = get_frequencies(dataset)
    design = SamplingDesign(len(frequencies), dataset.weights, dataset.survey)
    codes_by_column = {}
    skipped_names = []
    for column_index, name in enumerate(known.columns):
        codes = pd.factorize(known.iloc[:, column_index])[0]
        if 0 < codes.max() < min(_MAX_CLASS_COUNT, frequencies[codes >= 0].sum() / 2):
            codes_by_column[column_index] = codes
        else:
            skipped_names.append(name)
    if skipped_names:
        problem = (
            f"{format_list(skipped_names)} cannot be compared, with only one value or too many. "
            "Cut a number into classes with pd.qcut, or pass it to `relate` of a view's fit"
        )
        if not codes_by_column:
            raise DataError(problem)
        warn_user(problem)
    rng = np.random.default_rng(seed)
    rows = []
    for view_number, view_labels in enumerate(labels, 1):
        for column_index, class_codes in codes_by_column.items():
            ari = p_value = np.nan
            is_labelled = (view_labels >= 0) & (class_codes >= 0)
            if design.survey is not None:
                is_labelled &= frequencies > 0
            if frequencies[is_labelled].sum() > 1:
                table = build_contingency_table(
                    view_labels[is_labelled],
                    class_codes[is_labelled],
                    frequencies=frequencies[is_labelled],
                )
                ari = compute_pair_counting_scores(table)["ari"]
                if design.survey is None:
                    p_value = _compute_permutation_p_value(table, rng)
                else:
                    p_value = _compute_survey_p_value(
                        view_labels[is_labelled],
                        class_codes[is_labelled],
                        design.select_rows(is_labelled),
                    )
                p_value *= len(labels)
            rows.append((view_number, known.columns[column_index], ari, np.minimum(p_value, 1.0)))
    return pd.DataFrame(rows, columns=["view", "variable", "ari", "p_value"])


def _build_orthonormal_contrasts(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return contrasts (levels − 1, n_rows) of weighted mean 0 and weighted covariance I."""
    indicators = codes[:, None] == np.unique(codes)
    columns = np.column_stack([np.ones(len(codes)), indicators[:, 1:]])
    sqrt_fractions = np.sqrt(weights / weights.sum())[:, None]
    return (np.linalg.qr(sqrt_fractions * columns).Q / sqrt_fractions).T[1:]


def _compute_survey_p_value(
    first_codes: np.ndarray, second_codes: np.ndarray, design: SamplingDesign
) -> float:
    """Return the p-value of Pearson's test, with the correction of Rao and Scott (1984)."""
    assert design.survey is not None
    first_contrasts = _build_orthonormal_contrasts(first_codes, design.row_weights)
    second_contrasts = _build_orthonormal_contrasts(second_codes, design.row_weights)
    scores = (first_contrasts[:, None] * second_contrasts).reshape(-1, design.n_rows)
    if not len(scores):
        return 1.0
    totals = scores @ design.row_weights
    # The second moment about 0, the null's mean, keeps the level with few groups.
    second_moment = design.compute_score_covariance(scores)
    second_moment += np.outer(totals, totals) / design.survey.n_units
    eigenvalues = np.linalg.eigvalsh(second_moment).clip(1e-12)
    numerator_df = eigenvalues.sum() ** 2 / (eigenvalues @ eigenvalues)
    return float(
        scipy.special.chdtrc(numerator_df, numerator_df * (totals @ totals) / eigenvalues.sum())
    )


def _compute_permutation_p_value(table: np.ndarray, rng: np.random.Generator) -> float:
    """Return a Monte Carlo p-value for the adjusted Rand index of a contingency `table`.

    With the margins fixed, the index increases with the sum of the squared counts.
    """
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    if min(table.shape) == 1:
        return 1.0
    null_tables = scipy.stats.random_table.rvs(
        table.sum(1), table.sum(0), size=_PERMUTATION_COUNT, random_state=rng
    )
    exceedance_count = ((null_tables**2.0).sum(axis=(1, 2)) >= (table**2.0).sum()).sum()
    return float(1 + exceedance_count) / (1 + _PERMUTATION_COUNT)
