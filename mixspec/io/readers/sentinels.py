"""Refuse undeclared missing-value codes: -999 far from the other values, or "Don't know"."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import DataError, format_count, format_list
from mixspec.io.readers.number_parsing import parse_number

#: The key in a table's `attrs` of the numbers and labels that are declared to be real values.
REAL_VALUES = "real_values"
#: The key in a table's `attrs` of `{column: {label: code}}`, for labels such as "Don't know".
NONRESPONSE_CODES = "nonresponse_codes"

_NINES = [
    float("9" * digits + "." + "9" * decimals) for digits in range(2, 10) for decimals in range(3)
]
# Fill values of instruments and file formats: the limits of integer types, and powers of ten.
_FILL_VALUES = (
    32767,
    32768,
    65535,
    2**31 - 1,
    2**31,
    1e20,
    1e30,
    1e31,
    1e36,
    9.96921e36,
    1e37,
    1e38,
)
_MAGNITUDES = np.array([*_NINES, *_FILL_VALUES, 777, 888, 998, 7777, 8888, 9998])
_CODES = np.concatenate([[-9], _MAGNITUDES, -_MAGNITUDES])
# Stata stores -99.9 in single precision, in which 999999.99 would be the plain 1000000.
_CODES = np.union1d(_CODES, _CODES[_CODES.astype(np.float32) % 1 > 0].astype(np.float32))
# These are also common as times, doses and outliers, so only responses that repeat them count.
_SURVEY_CODES = np.array([-98, -88, -77, -8, -7, -1, 77, 88, 97, 98, 997, 9997])
_RESPONSE_CODES = np.union1d(_CODES, _SURVEY_CODES)
_COMMON_CODES = (-9999, -999, 999, 9999)  # sought even where an outlier lies beyond them
_MIN_REFERENCE_COUNT = 10  # fewer values underestimate a column's range
_MIN_MATRIX_COLUMNS = 30  # with so many columns, one may have a code as its extreme by chance
_NONRESPONSE_LABEL = re.compile(
    r"(-?\d+\W+)?((do ?n.?t|do not|does ?n.?t|does not|did ?n.?t|did not) (know|apply|answer)\b.*"
    r"|(dk|dk\W+(na|ref\w*)|n/a|iap|refused|refusal|missing|unknown|skipped|inapplicable)"
    r"|not (applicable|answered|asked|ascertained|stated|known)|no (answer|response)"
    r"|(refused|declined?|prefer not|rather not)( to)? (answer|say)|can.?t (say|choose)"
    r"|wei(ß|ss) nicht|keine angabe|ne sait pas|no sabe\b.*)\W*",
    re.IGNORECASE,
)


def get_real_values(*tables: Any) -> list[Any]:
    """Return the values that the `attrs` of any of the tables declare to be real."""
    real_values: list[Any] = []
    for table in tables:
        if isinstance(table, pd.DataFrame | pd.Series):
            declared = table.attrs.get(REAL_VALUES, [])
            real_values.extend(declared if pd.api.types.is_list_like(declared) else [declared])
    return list(dict.fromkeys(real_values))


def is_declared(value: Any, real_values: Collection[Any]) -> bool:
    """Return whether `real_values` has this label, or this number to single precision."""
    if isinstance(value, str):
        return value.casefold() in {str(real_value).casefold() for real_value in real_values}
    numbers = [parse_number(str(real_value), ".") for real_value in real_values]
    return any(
        number == value or (abs(value) < 3e38 and number == float(f"{np.float32(value)!s}"))
        for number in numbers
    )


def is_nonresponse_label(label: Any) -> bool:
    """Return whether a level or a value label says that no answer was given."""
    return isinstance(label, str) and bool(_NONRESPONSE_LABEL.fullmatch(label.strip()))


def find_nonresponse_codes(
    table: pd.DataFrame, value_labels: Mapping[str, Mapping[Any, str]]
) -> dict[str, dict[str, float]]:
    """Return NONRESPONSE_CODES for a Stata or SPSS table.

    A code counts by its label, or in any language if it lies apart from a labelled scale of
    consecutive numbers, as 8 does from 1 to 5.
    """
    codes = {}
    for name, labels in value_labels.items():
        if name not in table or table[name].dtype.kind not in "fiu":
            continue
        levels = {*labels, *table[name].dropna().unique()}
        scale_top = 1
        while scale_top + 1 in levels:
            scale_top += 1
        is_scale = scale_top >= 3 and 1 in labels and scale_top in labels
        is_scale = is_scale and sum(level > scale_top for level in levels) <= 3
        column_codes = {
            label: float(code)
            for code, label in labels.items()
            if is_nonresponse_label(label) or (is_scale and code > scale_top)
        }
        if column_codes:
            codes[name] = column_codes
    return codes


def validate_labelled_codes(
    table: pd.DataFrame, codes: Mapping[Any, Mapping[str, float]], real_values: Collection[Any]
) -> None:
    """Raise DataError if a numeric column holds one of its `codes`, as in NONRESPONSE_CODES."""
    for name in (name for name in codes if name in table.columns):
        for label, code in codes[name].items():
            cell_count = int(table[name].isin([code]).to_numpy().sum())
            if not cell_count or is_declared(label, real_values) or is_declared(code, real_values):
                continue
            raise DataError(
                f'{code:g}, labelled "{label}", is in {format_count(cell_count, "cell")} of column '
                f"{name}, and would be fitted as a number. {format_remedy(label)}"
            )


def validate_sentinels(
    values: np.ndarray,
    names: Any,
    real_values: Collection[Any] = (),
    *,
    fitted_values: np.ndarray | None = None,
    is_response: bool = True,
) -> None:
    """Raise DataError if a code such as -999 lies far from the other values of its column.

    For new rows, the other values are the `fitted_values` of the same columns.
    """
    if not values.size:
        return
    codes = _RESPONSE_CODES if is_response else _CODES
    extremes = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])
    is_candidate = np.isin(extremes, codes).any(axis=0)
    for common_code in _COMMON_CODES:
        if ((extremes[0] < common_code) & (common_code < extremes[1])).any():
            is_candidate |= (values == common_code).any(axis=0)
    if is_response:
        is_candidate |= extremes[1] == 9
    cell_counts: dict[float, dict[int, int]] = {}
    for index in np.flatnonzero(is_candidate):
        reference = None if fitted_values is None else fitted_values[:, index]
        for code, cell_count in _count_sentinels(values[:, index], reference, codes).items():
            cell_counts.setdefault(code, {})[int(index)] = cell_count
    sentinels = [
        code
        for code, counts in cell_counts.items()
        if not is_declared(code, real_values)
        and not _is_coincidental_extreme(values, fitted_values, code, counts)
    ]
    if not sentinels:
        return
    descriptions = [
        f"{_format_code(code)} is in {format_count(sum(cell_counts[code].values()), 'cell')} "
        f"(column {format_list(names[index] for index in cell_counts[code])})"
        for code in sentinels
    ]
    raise DataError(
        f"{' and '.join(descriptions)}, far from the other values, and may be a missing-value "
        f"code. {format_remedy(*sentinels)}"
    )


def format_remedy(*values: float | str) -> str:
    """Return the instructions for declaring numbers or labels to be missing, or real."""
    texts = [f'"{value}"' if isinstance(value, str) else _format_code(value) for value in values]
    literal = f"[{', '.join(texts)}]"
    missing_flags = " ".join(f"--na-values {text}" for text in texts)
    real_flags = " ".join(f"--real-values {text}" for text in texts)
    return (
        f"If it means missing, read the file with ms.read(path, na_values={literal}) "
        f"({missing_flags}), or replace it with NaN. If it is a real value, read the file with "
        f"real_values={literal} ({real_flags}), or set data.attrs['real_values'] = {literal} on "
        "the DataFrame"
    )


def _format_code(code: float) -> str:
    return f"{round(code, 2):.12g}"


def _count_sentinels(
    column: np.ndarray, reference: np.ndarray | None, codes: np.ndarray
) -> dict[float, int]:
    """Return the cell count of each code that lies far from the column's ordinary values."""
    is_code = np.isin(column, codes)
    ordinary_values = column[~is_code] if reference is None else reference
    ordinary_values = ordinary_values[np.isfinite(ordinary_values)]
    if len(ordinary_values) < 2:
        return {}
    cell_counts = {}
    for code, cell_count in zip(*np.unique(column[is_code], return_counts=True), strict=True):
        if _is_sentinel(code, int(cell_count), ordinary_values):
            cell_counts[float(code)] = int(cell_count)
    is_fitted_value = reference is not None and 9 in reference
    if (
        codes is _RESPONSE_CODES
        and not is_fitted_value
        and _has_rating_nines(column, ordinary_values)
    ):
        cell_counts[9.0] = int((column == 9).sum())
    return cell_counts


def _is_sentinel(code: float, cell_count: int, ordinary_values: np.ndarray) -> bool:
    """Return whether `code`, which is in `cell_count` cells, is far from `ordinary_values`."""
    low, high = np.quantile(ordinary_values, [0.01, 0.99], method="nearest")
    distance = np.abs(ordinary_values - code).min()
    if low <= code <= high or not distance:
        return False
    if abs(code) < 100 or cell_count == 1:
        low, high = _get_range_without_outliers(ordinary_values, code)
    is_sign_change = code < 0 <= ordinary_values.min()
    if code in _SURVEY_CODES:
        is_minority = 2 <= cell_count <= len(ordinary_values) / 2
        return is_minority and distance > 2 * (high - low) > 0
    if is_sign_change and (code < -9 or (cell_count > 1 and distance > (high - low) / 20)):
        return True
    if distance < 0.3 * abs(code):
        return False
    # Short codes are also common values, so they must repeat or lie further out.
    is_weak = len(ordinary_values) < _MIN_REFERENCE_COUNT or (abs(code) < 100 and cell_count < 3)
    return distance > (high - low) * (2 if is_weak or code == -9 else 0.5)


def _get_range_without_outliers(ordinary_values: np.ndarray, code: float) -> tuple[float, float]:
    """Return the range of the values, without those of much larger magnitude than the code."""
    inliers = ordinary_values[np.abs(ordinary_values) < 2 * abs(code)]
    if len(inliers) < 0.99 * len(ordinary_values):
        inliers = ordinary_values
    return inliers.min(), inliers.max()


def _has_rating_nines(column: np.ndarray, ordinary_values: np.ndarray) -> bool:
    """Return whether 9 repeats among ratings that use every level from 1 to at most 5."""
    if not 3 <= (column == 9).sum() <= len(column) / 4:
        return False
    levels = np.unique(ordinary_values[ordinary_values != 9])
    return 2 <= len(levels) <= 5 and np.array_equal(levels, np.arange(len(levels)) + 1)


def _is_coincidental_extreme(
    values: np.ndarray, fitted_values: np.ndarray | None, code: float, cell_counts: dict[int, int]
) -> bool:
    """Return whether a matrix, as of genes, has the code no more often than the values near it."""
    if values.shape[1] < _MIN_MATRIX_COLUMNS:
        return False
    reference = values if fitted_values is None else fitted_values
    step = 1.0 if code % 1 == 0 else 0.1
    radius = max(0.2 * abs(code), 3 * step)
    neighbours = reference[(reference >= code - radius) & (reference <= code + radius)]
    neighbours = neighbours[neighbours != code]
    if not len(neighbours):
        return False
    if sum(cell_counts.values()) == 1:
        return True
    expected_count = len(neighbours) * step / (2 * radius) * len(values) / len(reference)
    return (values == code).sum() <= 2 + 2 * expected_count + 4 * np.sqrt(expected_count)
