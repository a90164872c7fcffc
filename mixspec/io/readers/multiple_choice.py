"""Multiple-choice (tick-all-that-apply) columns, whose cell `1,4` looks like a decimal number."""

import re
from collections.abc import Sequence

import numpy as np

from mixspec.errors import DataError
from mixspec.io.readers.number_parsing import MISSING_TOKENS, is_number
from mixspec.io.readers.text_table import clean_cell, format_option, format_quoted_list

_CODE_LIST = re.compile(r"[1-9]?\d(, ?[1-9]?\d)*", re.ASCII)
_MAX_CODE = 30
_OTHER_CODES = frozenset({77, 88, 96, 97, 98, 99})  # "other", "none of these"
_MIN_HALF_POINTS = 3  # `1,5`, `2,5` and `3,5` are ratings in steps of one half

Selections = set[tuple[int, ...]]


def find_multiple_choice_columns(
    cells: np.ndarray,
    column_indices: Sequence[int],
    names: Sequence[str],
    separator: str | None,
    decimal: str | None,
) -> list[int]:
    """Return the columns that hold lists of codes; refuse those that may hold decimals instead."""
    candidates: dict[int, Selections] = {}
    has_decimal_comma = False
    for index in column_indices:
        column = cells[:, index].tolist()
        if "," not in "".join(column):
            continue
        selections = _parse_selections(column)
        if selections:
            candidates[index] = selections
        elif not has_decimal_comma:
            has_decimal_comma = any("," in cell and is_number(cell) for cell in column)

    confirmed_indices = []
    for index, selections in candidates.items():
        if decimal == "." or max(map(len, selections)) > 2:
            confirmed_indices.append(index)
        elif decimal is None and _is_ambiguous(selections, separator, has_decimal_comma):
            first_code, second_code = min(codes for codes in selections if len(codes) == 2)
            raise DataError(
                f"`{first_code},{second_code}` in column {format_quoted_list([names[index]])} may "
                f"be the number {first_code}.{second_code} or the two choices {first_code} and "
                f"{second_code}; pass {format_option('decimal', ',')} for a number, or "
                f"{format_option('decimal', '.')} to read the column as text"
            )
    return confirmed_indices


def _parse_selections(column: list[str]) -> Selections | None:
    """Return a column's distinct lists of codes, or None unless every cell is such a list."""
    selections = set()
    for cell in map(clean_cell, set(column)):
        if cell.lower() in MISSING_TOKENS:
            continue
        if not _CODE_LIST.fullmatch(cell):
            return None
        codes = tuple(map(int, cell.split(",")))
        if len(set(codes)) < len(codes) or max(set(codes) - _OTHER_CODES, default=0) > _MAX_CODE:
            return None
        selections.add(codes)
    return selections


def _is_ambiguous(selections: Selections, separator: str | None, has_decimal_comma: bool) -> bool:
    """Return whether pairs of codes are plausible as choices, given the rest of the file."""
    single_codes = {codes[0] for codes in selections if len(codes) == 1}
    pairs = [codes for codes in selections if len(codes) == 2]
    if not pairs:
        return False
    is_half_points = all(pair[1] == 5 for pair in pairs)
    if not is_half_points and all(
        first < second and {first, second} <= single_codes for first, second in pairs
    ):
        return True
    if has_decimal_comma or (is_half_points and len(pairs) >= _MIN_HALF_POINTS):
        return False
    if 0 not in single_codes and any(0 in pair for pair in pairs):
        return False
    return separator == "," or (separator != ";" and bool(single_codes))
