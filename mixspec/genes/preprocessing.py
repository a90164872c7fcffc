"""Clean a raw expression matrix, in the order of McLachlan and Khan (2004, section 7.1)."""

from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import DataError, format_count, format_list
from mixspec.genes.matrix import has_variation, read_expression_matrix, validate_finite_number
from mixspec.support.exports import escape_exports
from mixspec.support.validation import validate_choice

_MIN_STANDARDIZED_RANGE = 1e-10  # a smaller range is rounding error


@escape_exports
def preprocess(
    data: Any,
    *,
    floor: float | None = None,
    ceiling: float | None = None,
    min_fold: float | None = None,
    min_range: float | None = None,
    log: bool = True,
    standardise: bool | str = True,
) -> pd.DataFrame:
    """Clip, filter, log and standardise an expression matrix, in that order.

    Parameters
    ----------
    data : DataFrame, array or path
        Tissues × genes. Missing values stay missing.
    floor, ceiling : float, optional
        Values beyond these are moved to them.
    min_fold : float, optional
        Remove genes whose max / min is no more than this.
    min_range : float, optional
        Remove genes whose max − min is no more than this.
    log : bool
        Whether to take natural logarithms.
    standardise : bool, "tissues" or "genes"
        Bring each tissue, and then each gene, to mean 0 and standard deviation 1; or only one of
        the two. Constant and empty genes are removed first.

    Returns
    -------
    DataFrame
        `attrs["notes"]` says in sentences what was clipped and removed. `attrs["removed"]` lists
        the genes that each step removed, under `"min_fold"`, `"min_range"` and `"standardise"`.

    Raises
    ------
    DataError
        If values cannot be logged, or no gene is left.
    """
    if not isinstance(log, bool | np.bool_):
        raise DataError(f"log must be True or False, not {log!r}")
    by_tissue, by_gene = _parse_standardise_argument(standardise)
    frame, notes = read_expression_matrix(data)
    matrix = _ExpressionMatrix(frame, notes)
    matrix.clip_values(floor, ceiling)
    if min_fold is not None:
        fold_threshold = validate_finite_number(min_fold, "min_fold", 1)
        matrix.require_positive("have no fold change", "leave out min_fold")
        low, high = matrix.compute_gene_ranges()
        matrix.filter_genes(
            high / low > fold_threshold,
            "min_fold",
            f"whose max / min is {fold_threshold:g} or less",
        )
    if min_range is not None:
        range_threshold = validate_finite_number(min_range, "min_range", 0)
        low, high = matrix.compute_gene_ranges()
        matrix.filter_genes(
            high - low > range_threshold,
            "min_range",
            f"whose max − min is {range_threshold:g} or less",
        )
    if log:
        matrix.require_positive("cannot be logged", "log=False if the values are logs already")
        matrix.values = np.log(matrix.values)
    if by_tissue or by_gene:
        # Scaling the tissues would turn a constant gene into a picture of the arrays' brightness.
        matrix.filter_genes(
            has_variation(matrix.values), "standardise", "with no two different values"
        )
    if by_tissue:
        matrix.standardize_tissues()
    if by_gene:
        if by_tissue:
            low, high = matrix.compute_gene_ranges()
            matrix.filter_genes(
                high - low > _MIN_STANDARDIZED_RANGE,
                "standardise",
                "left constant by scaling the tissues",
            )
        matrix.values = _standardize_columns(matrix.values)
    result = pd.DataFrame(matrix.values, matrix.tissues, matrix.genes, copy=False)
    result.attrs.update(notes=matrix.notes, removed=matrix.removed_genes)
    return result


def _parse_standardise_argument(standardise: Any) -> tuple[bool, bool]:
    """Return whether to standardise the tissues, and whether the genes."""
    if isinstance(standardise, bool | np.bool_):
        return bool(standardise), bool(standardise)
    margin = validate_choice(
        standardise, "standardise (if not True or False)", ("tissues", "genes")
    )
    return margin == "tissues", margin == "genes"


def _standardize_columns(values: np.ndarray) -> np.ndarray:
    centred = values - np.nanmean(values, axis=0)
    return centred / np.nanstd(centred, axis=0, ddof=1)


class _ExpressionMatrix:
    """A tissues × genes matrix that is preprocessed in place, with a record of each step."""

    def __init__(self, frame: pd.DataFrame, notes: list[str]) -> None:
        self.values = frame.to_numpy(copy=True)
        self.tissues = frame.index
        self.genes = frame.columns
        self.notes = notes
        self.removed_genes: dict[str, list] = {}

    def compute_gene_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        return np.fmin.reduce(self.values), np.fmax.reduce(self.values)

    def clip_values(self, floor: Any, ceiling: Any) -> None:
        low = -np.inf if floor is None else validate_finite_number(floor, "floor")
        high = np.inf if ceiling is None else validate_finite_number(ceiling, "ceiling")
        if low >= high:
            raise DataError(f"floor must be below ceiling, but they are {low:g} and {high:g}")
        for bound, is_clipped, verb, name in (
            (low, self.values < low, "Raised", "floor"),
            (high, self.values > high, "Lowered", "ceiling"),
        ):
            if np.isfinite(bound):
                self.values[is_clipped] = bound
                count_text = format_count(is_clipped.sum(), "value")
                self.notes.append(
                    f"{verb} {count_text} ({is_clipped.mean():.1%}) to the {name}, {bound:g}."
                )

    def require_positive(self, problem: str, alternative: str) -> None:
        rows, columns = np.nonzero(self.values <= 0)
        if len(rows):
            row = rows[0]
            column = columns[0]
            raise DataError(
                f"values of 0 or less {problem}, and the data hold {len(rows):,}, first "
                f"{self.values[row, column]:g} at (tissue {self.tissues[row]}, "
                f"gene {self.genes[column]}). "
                f"Set a positive floor, such as floor=1, or {alternative}"
            )

    def filter_genes(self, is_kept: np.ndarray, step: str, reason: str) -> None:
        """Keep the genes that are `is_kept`; record the others under `step`, with the `reason`."""
        if not is_kept.any():
            raise DataError(
                f"no gene is left once those {reason} are removed; check floor and ceiling, "
                f"or relax {step}"
            )
        removed_names = self.genes[~is_kept].tolist()
        self.removed_genes[step] = self.removed_genes.get(step, []) + removed_names
        if removed_names:
            count_text = format_count(len(removed_names), "gene")
            self.notes.append(f"Removed {count_text} {reason}: {format_list(removed_names)}.")
            self.values = self.values[:, is_kept]
            self.genes = self.genes[is_kept]

    def standardize_tissues(self) -> None:
        has_value = ~np.isnan(self.values).all(axis=1)
        constant_tissues = self.tissues[has_value & ~has_variation(self.values, axis=1)]
        if len(constant_tissues):
            raise DataError(
                f"tissue {format_list(constant_tissues)} cannot be standardised without two "
                'different values; drop it, or set standardise="genes"'
            )
        self.values[has_value] = _standardize_columns(self.values[has_value].T).T
