"""Parse cells as numbers: missing values, decimal marks, and text among the numbers."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mixspec.errors import DataError
from mixspec.io.readers.text_table import FileLayout, clean_cell, format_option, format_quoted_list

# In a column of text only the first set is missing: `none` or `-` may well be a treatment.
MISSING_TEXT_TOKENS = frozenset(
    {"", "na", "n/a", "nan", "#n/a", "#na", "<na>", "null", "\\n", ".", "?"}
)
MISSING_TOKENS = MISSING_TEXT_TOKENS | {
    "n.a.",
    "-nan",
    "none",
    "missing",
    "-",
    "--",
    "---",
    "–",
    "—",
}


def _compile_number_pattern(decimal_mark: str, grouping_mark: str) -> re.Pattern[str]:
    integer_part = rf"(?:[1-9]\d{{0,2}}(?:[{grouping_mark} '’]\d{{3}})+|\d+)"
    return re.compile(
        rf"[+-]?(?:(?:{integer_part}(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)",
        re.IGNORECASE | re.ASCII,
    )


_NUMBER_PATTERNS = {".": _compile_number_pattern(".", ","), ",": _compile_number_pattern(",", ".")}
_TO_FLOAT_SYNTAX = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_OTHER_MARK = {".": ",", ",": "."}
# `1,234` and `1.234` are valid under either decimal mark.
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_POINT_GROUPED_MILLIONS = re.compile(r"\.\d{3}\.\d{3}")
_MAX_VOTES = 20_000  # cells that show one mark; no more are examined
_NUMBER_WITH_SYMBOL = re.compile(
    r"[(<>≤≥~$€£] ?-?\d[\d.,]*\)?|-?\d[\d.,]* ?[-%€*]|-?\d+[.,]\d+( ?\D+)?"
)
_MAX_NUMBER_LENGTH = 400  # characters of a number
_BLOCK_CELLS = 10_000  # cells
_MAX_DISTINCT_CODES = 3  # codes such as `ND` and `<LOD` are few, however often they occur


def _normalize_cell(cell: str) -> str:
    """Trim `cell`, and convert full-width characters, spaces and minus signs to ASCII."""
    cell = clean_cell(cell)
    if cell.isascii():
        return cell
    # Only full-width forms and spaces are folded: a superscript is no digit.
    characters = (
        unicodedata.normalize("NFKC", character)
        if character >= "！" or character.isspace()
        else character
        for character in cell
    )
    return "".join(characters).replace("−", "-").replace("–", "-")


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return parse_number(cell) is not None


def is_non_numeric_text(cell: str) -> bool:
    """Return whether a cell is neither a number nor missing."""
    return clean_cell(cell).lower() not in MISSING_TOKENS and not is_number(cell)


def parse_number(cell: str, marks: str = ".,") -> float | None:
    """Return a cell's value under the first of the decimal marks that gives it one."""
    cell = _normalize_cell(cell)
    if len(cell) > _MAX_NUMBER_LENGTH:
        return None
    for mark in marks:
        if _NUMBER_PATTERNS[mark].fullmatch(cell):
            return float(cell.translate(_TO_FLOAT_SYNTAX[mark]))
    return None


@dataclass
class ParsedColumn:
    """A parsed column.

    Attributes
    ----------
    values : ndarray
        NaN where a cell is missing or is text.
    non_numeric_cells : dict
        The cells that are no numbers, by row. A large column of text lists only some.
    raw_text : ndarray, Index or None
        The cells as written, or as a trimmed Index; None where the values say as much.
    is_coded : bool
        Whether the file marks these numbers as text or as categories.
    """

    values: np.ndarray
    non_numeric_cells: dict[int, str]
    raw_text: np.ndarray | pd.Index | None = None
    is_coded: bool = False

    @cached_property
    def is_text(self) -> bool:
        """Whether this is a column of text, and not one of numbers with some invalid cells."""
        if not self.non_numeric_cells:
            return False
        distinct_texts = set(self.non_numeric_cells.values())
        if all(_NUMBER_WITH_SYMBOL.fullmatch(text) for text in distinct_texts):
            return False
        n_numbers = int(np.count_nonzero(~np.isnan(self.values)))
        return not n_numbers or (
            n_numbers < len(self.non_numeric_cells) and len(distinct_texts) > _MAX_DISTINCT_CODES
        )

    @cached_property
    def labels(self) -> pd.Index:
        """The cells as trimmed text."""
        if self.raw_text is None:
            texts = (
                repr(value).removesuffix(".0") if not math.isnan(value) else ""
                for value in self.values.tolist()
            )
            return pd.Index(list(texts))
        if isinstance(self.raw_text, pd.Index):
            return self.raw_text
        return pd.Index([str(clean_cell(cell)) for cell in self.raw_text])

    @cached_property
    def n_distinct(self) -> int:
        """How many different labels there are, not counting a blank."""
        if self.raw_text is None:
            return pd.Series(self.values).nunique()
        # Sorting hashes is several times faster than a table of a million strings.
        hashes = np.sort(np.fromiter(map(hash, self.labels.to_numpy(object)), np.int64))
        n_hashes = 1 + int(np.count_nonzero(hashes[1:] != hashes[:-1]))
        return n_hashes - 1 if hash("") in hashes else n_hashes

    def select_rows(self, mask: np.ndarray) -> ParsedColumn:
        """Return the rows where `mask` is true."""
        new_indices = np.cumsum(mask) - 1
        text_cells = {
            int(new_indices[row_index]): cell
            for row_index, cell in self.non_numeric_cells.items()
            if mask[row_index]
        }
        raw_text = None if self.raw_text is None else self.raw_text[mask]
        return ParsedColumn(self.values[mask], text_cells, raw_text, self.is_coded)

    def select_leading_rows(self, n_rows: int) -> ParsedColumn:
        """Return the first `n_rows` rows."""
        text_cells = {
            row_index: cell
            for row_index, cell in self.non_numeric_cells.items()
            if row_index < n_rows
        }
        raw_text = None if self.raw_text is None else self.raw_text[:n_rows]
        return ParsedColumn(self.values[:n_rows], text_cells, raw_text, self.is_coded)


@dataclass
class ParsedTable:
    """The parsed columns of a file, with its layout.

    A binary format has no `line_numbers`. `matrix`, if present, has shape (n_columns, n_rows) and
    holds the values of `columns`.
    """

    layout: FileLayout
    columns: list[ParsedColumn]
    line_numbers: np.ndarray | None
    matrix: np.ndarray | None = None

    def stack_columns(self, indices: list[int]) -> np.ndarray:
        """Return an array of shape (len(indices), n_rows); a view of `matrix` where possible."""
        if self.matrix is not None and indices == list(range(indices[0], indices[-1] + 1)):
            return self.matrix[indices[0] : indices[-1] + 1]
        return np.array([self.columns[index].values for index in indices])


def is_integer_valued(values: np.ndarray) -> bool:
    """Return whether every value other than NaN is an integer."""
    stages = (values[:100], values)  # most columns of measurements fail at once
    return all(bool(np.all(np.isnan(subset) | (subset == np.floor(subset)))) for subset in stages)


class NumberParser:
    """Reads columns under one decimal mark and one set of missing values."""

    def __init__(self, decimal: str, na_values: Iterable[object] = ()) -> None:
        self.decimal = decimal
        declared_tokens = [clean_cell(str(value)) for value in na_values]
        self.missing_tokens = MISSING_TOKENS | {value.lower() for value in declared_tokens}
        codes = (parse_number(value, decimal + ".") for value in declared_tokens)
        self.missing_codes = [code for code in codes if code is not None]
        self.missing_token_variants = {
            spelling + padding: "nan"
            for value in self.missing_tokens
            for spelling in (value, value.upper(), value.capitalize())
            for padding in ("", " ")
        }

    def parse_columns(self, cells: np.ndarray) -> list[ParsedColumn]:
        """Parse every column of `cells`, of shape (n_rows, n_columns).

        The columns whose first two cells are numbers are parsed together, in blocks of rows.
        """
        n_columns = cells.shape[1]
        head = self.parse_column(cells[:2].ravel().tolist())
        text_indices = {flat_index % n_columns for flat_index in head.non_numeric_cells}
        numeric_indices = [index for index in range(n_columns) if index not in text_indices]
        values = np.empty(cells.shape)
        text_cells: list[dict[int, str]] = [{} for _ in range(n_columns)]
        for index in text_indices:
            column = self.parse_column(cells[:, index].tolist())
            values[:, index] = column.values
            text_cells[index] = column.non_numeric_cells
        for start, block in _iter_row_blocks(cells):
            parsed = self.parse_column(block[:, numeric_indices].ravel().tolist())
            block_values = parsed.values.reshape(len(block), len(numeric_indices))
            values[start : start + len(block), numeric_indices] = block_values
            for flat_index, cell in parsed.non_numeric_cells.items():
                block_row, block_column = divmod(flat_index, len(numeric_indices))
                text_cells[numeric_indices[block_column]][start + block_row] = cell
        return [
            ParsedColumn(values[:, index], text_cells[index], cells[:, index])
            for index in range(n_columns)
        ]

    def parse_column(self, cells: Sequence[str]) -> ParsedColumn:
        """Parse a column. Python's `float` rounds correctly, so printed numbers round-trip."""
        text_cells: dict[int, str] = {}
        values = self._try_builtin_float(cells)
        if values is None:
            values = np.full(len(cells), math.nan)
            for row_index, cell in enumerate(cells):
                number = parse_number(cell, self.decimal)
                if number is not None:
                    values[row_index] = number
                elif (text := clean_cell(cell)).lower() not in self.missing_tokens:
                    text_cells[row_index] = text
        return ParsedColumn(self.mask_missing_codes(values), text_cells)

    def mask_missing_codes(self, values: np.ndarray) -> np.ndarray:
        """Set to NaN, in place, the `values` that are among `missing_codes`."""
        for code in self.missing_codes:
            values[values == code] = math.nan
        return values

    def parse_labels(self, labels: pd.Index) -> ParsedColumn:
        """Parse a long column of trimmed text, each distinct cell once."""
        codes, distinct_labels = labels.factorize()
        parsed = self.parse_column(distinct_labels.tolist())
        text_rows = np.flatnonzero(np.isin(codes, list(parsed.non_numeric_cells)))
        texts = map(parsed.non_numeric_cells.__getitem__, codes[text_rows].tolist())
        text_cells = dict(zip(text_rows.tolist(), texts, strict=True))
        return ParsedColumn(parsed.values[codes], text_cells, labels)

    def _try_builtin_float(self, cells: Sequence[str]) -> np.ndarray | None:
        """Parse `cells` with `float` alone, which is fast; return None if any needs more."""
        joined = "\0".join(cells)
        # `float` would take the identifier `1_2` for twelve.
        if "_" in joined or not joined.isascii():
            return None
        if self.decimal == ",":
            if "." in joined or joined.count("\0") >= len(cells):
                return None
            cells = joined.replace(",", ".").split("\0")
        with suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
        with suppress(ValueError):
            substituted_cells = map(self.missing_token_variants.get, cells, cells, strict=True)
            return np.fromiter(map(float, substituted_cells), float, len(cells))
        return None


def _iter_row_blocks(cells: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each block of rows with its first index. Row order is far faster, by cache locality."""
    block_rows = max(1, _BLOCK_CELLS // max(1, cells.shape[1]))
    for start in range(0, len(cells), block_rows):
        yield start, cells[start : start + block_rows]


def refuse_ambiguous_points(
    cells: np.ndarray, column_indices: list[int], names: Sequence[str], separator: str
) -> None:
    """Refuse a table in which every point may group thousands, as in counts `987` and `1.234`."""
    example: tuple[str, int] | None = None
    has_short_integer = False
    for index in column_indices:
        grouped_cell = None
        digit_count = 0
        for cell in map(_normalize_cell, cells[:, index]):
            if cell.lstrip("+-").isdecimal():
                digit_count = max(digit_count, len(cell.lstrip("+-")))
            elif "." in cell and _AMBIGUOUS_NUMBER.fullmatch(cell):
                grouped_cell = grouped_cell or cell
            elif "." in cell and _NUMBER_PATTERNS["."].fullmatch(cell):
                return
        if grouped_cell is not None:
            if digit_count > 3:
                return
            example = example or (grouped_cell, index)
            has_short_integer = has_short_integer or digit_count > 0
    if example is not None and (has_short_integer or separator == ";"):
        cell, index = example
        raise DataError(
            f"`{cell}` in column {format_quoted_list([names[index]])} may be "
            f"{cell.replace('.', '')} or {cell}; say which mark is the decimal one, with "
            f"{format_option('decimal', '.')} or {format_option('decimal', ',')}"
        )


def detect_decimal_mark(cells: np.ndarray, column_indices: list[int], names: Sequence[str]) -> str:
    """Return the decimal mark of the columns `column_indices`; raise DataError if ambiguous."""
    texts = (
        "\n".join(block[:, column_indices].ravel().tolist()) for _, block in _iter_row_blocks(cells)
    )
    if not any("," in text or _POINT_GROUPED_MILLIONS.search(text) for text in texts):
        return "."
    evidence = _collect_decimal_evidence(cells, column_indices)
    votes = evidence.votes
    if not votes[","] and "," not in evidence.ambiguous_cells:
        return "."

    decimal_mark = "," if votes[","] > votes["."] else "."
    other_mark = _OTHER_MARK[decimal_mark]
    does_other_mark_group = evidence.has_grouped_thousands and not votes[other_mark]
    if other_mark in evidence.ambiguous_cells and not does_other_mark_group:
        cell, column_index = evidence.ambiguous_cells[other_mark]
        raise DataError(
            f"`{cell}` in column {format_quoted_list([names[column_index]])} may be "
            f"{cell.replace(other_mark, '')} or {cell.replace(other_mark, '.')}; say which mark "
            f"is the decimal one, with {format_option('decimal', '.')} or "
            f"{format_option('decimal', ',')}"
        )
    return decimal_mark


@dataclass
class _DecimalEvidence:
    """What the cells of a table show about its decimal mark. The keys are "." and ","."""

    votes: dict[str, int]  # the number of cells that are valid only under that decimal mark
    ambiguous_cells: dict[str, tuple[str, int]]  # the first cell like `1,234`, and its column
    has_grouped_thousands: bool = False

    def add_cell(self, cell: str, column_index: int) -> None:
        """Count a normalized `cell` that contains a point or a comma."""
        if _AMBIGUOUS_NUMBER.fullmatch(cell):
            self.ambiguous_cells.setdefault(cell[-4], (cell, column_index))
            return
        for mark, other_mark in _OTHER_MARK.items():
            # `1.234.567` shows that the decimal mark is the comma.
            is_informative = mark in cell or cell.count(other_mark) > 1
            if is_informative and _NUMBER_PATTERNS[mark].fullmatch(cell):
                self.votes[mark] += 1
                if other_mark in cell:
                    self.has_grouped_thousands = True


def _collect_decimal_evidence(cells: np.ndarray, column_indices: list[int]) -> _DecimalEvidence:
    """Examine blocks of rows until one mark has more than `_MAX_VOTES`."""
    evidence = _DecimalEvidence(votes={".": 0, ",": 0}, ambiguous_cells={})
    for _, block in _iter_row_blocks(cells):
        for flat_index, cell in enumerate(block[:, column_indices].ravel().tolist()):
            if "." in cell or "," in cell:
                column_index = column_indices[flat_index % len(column_indices)]
                evidence.add_cell(_normalize_cell(cell), column_index)
        if max(evidence.votes.values()) > _MAX_VOTES:
            break
    return evidence
