"""What the three stages share: reading the matrix, and checking their numeric arguments."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixspec.data.collinearity import has_nonzero_range
from mixspec.data.frames import as_frame, extract_measurements
from mixspec.errors import DataError, format_list
from mixspec.inference.redaction import redact_notes
from mixspec.io.readers.count_tables import has_gene_labels


def read_expression_matrix(data: Any) -> tuple[pd.DataFrame, list[str]]:
    """Return tissues × genes as floats, with notes on what was set aside.

    Results name genes, and `data[names]` must pick exactly those, so names may not repeat.
    """
    table = as_frame(data)
    frame, notes = extract_measurements(table)
    is_named_gene = str(frame.index.name).lower() in ("gene", "geneid", "gene_id")
    if (is_named_gene or has_gene_labels(frame.index)) and not has_gene_labels(frame.columns):
        raise DataError(
            f"the rows ({format_list(frame.index[:2])}) are genes, but this step needs a row "
            "for each tissue; pass `data.T`, or `ms.read(path, transpose=True)`"
        )
    if frame.columns.has_duplicates:
        repeated_names = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(
            f"gene names repeat: {format_list(repeated_names)}. Give each column its own name, or "
            "average them with `data.T.groupby(level=0).mean().T`. If these are tissues, pass "
            " `data.T`"
        )
    return frame, redact_notes(notes, table.columns[~table.columns.isin(frame.columns)])


def validate_finite_number(value: Any, name: str, min_value: float = -math.inf) -> float:
    """Return the argument `name` as a float, if its `value` is finite and at least `min_value`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not (math.isfinite(value) and float(value) >= min_value)
    ):
        bound_text = f" from {min_value:g}" if min_value > -math.inf else ""
        raise DataError(f"{name} must be a finite number{bound_text}, not {value!r}")
    return float(value)


def has_variation(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Return whether the observed `values` along `axis` differ by more than rounding error."""
    return has_nonzero_range(np.fmin.reduce(values, axis), np.fmax.reduce(values, axis))
