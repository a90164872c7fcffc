"""Find the first row of a table, and decide from a sample of its body whether it is a header."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import filterfalse, islice, pairwise

from mixspec.errors import DataError
from mixspec.io.readers.name_patterns import (
    DESIGN_VARIABLE_PATTERN,
    SUMMARY_LABELS,
    is_identifier_name,
)
from mixspec.io.readers.number_parsing import is_non_numeric_text, is_number, parse_number
from mixspec.io.readers.text_table import (
    CellGrid,
    clean_cell,
    format_option,
    format_quoted_list,
    get_trimmed_length,
    list_nonempty_cells,
)

_SAMPLE_ROWS = 200
_SAMPLE_COLUMNS = 60
_PROSE_WORDS = frozenset({"of", "the", "and", "for", "with"})
_MAX_TITLE_ROWS = 30
_MAX_COINCIDENCE_PROBABILITY = 0.01  # that a row of data is all integers


@dataclass(frozen=True)
class BodySample:
    """Typical rows of data, sampled from below any title.

    Attributes
    ----------
    rows : list of list of str
        The sampled rows, which all have the most common length.
    width : int
        Their length without trailing empty cells.
    numeric_columns : list of int
        The indices of the columns that hold more numbers than text.
    first_used_column : int
        The index of the first column that is not empty.
    decimal_marks : str
        Both decimal marks, the more likely one first.
    """

    rows: list[list[str]]
    width: int
    numeric_columns: list[int]
    first_used_column: int
    decimal_marks: str

    @classmethod
    def from_grid(cls, grid: CellGrid) -> BodySample:
        """Take the sample from a grid that has rows."""
        rows = _sample_body_rows(grid)
        # The upper quartile, so that one remark beside the table does not widen it.
        trimmed_lengths = sorted(map(get_trimmed_length, rows))
        width = trimmed_lengths[(3 * len(trimmed_lengths)) // 4]
        first_used_column = next(
            index for index in range(width) if any(clean_cell(row[index]) for row in rows)
        )

        numeric_columns = []
        for index in range(first_used_column, min(width, first_used_column + _SAMPLE_COLUMNS)):
            n_numbers = sum(is_number(row[index]) for row in rows)
            n_texts = sum(is_non_numeric_text(row[index]) for row in rows)
            if n_numbers > n_texts:
                numeric_columns.append(index)

        cells = (row[index] for row in rows[:20] for index in numeric_columns)
        has_decimal_comma = any(
            "," in cell and is_number(cell) and parse_number(cell, ".") is None for cell in cells
        )
        return cls(
            rows=rows,
            width=width,
            numeric_columns=numeric_columns,
            first_used_column=first_used_column,
            decimal_marks=",." if has_decimal_comma else ".,",
        )

    @property
    def has_numeric_first_column(self) -> bool:
        """Whether the first used column holds numbers, and not labels of text."""
        return self.first_used_column in self.numeric_columns

    def parse_numbers(self, cells: Iterable[str]) -> list[float]:
        """Return the values of those `cells` that are numbers."""
        values = (parse_number(cell, self.decimal_marks) for cell in cells)
        return [value for value in values if value is not None]

    def select_numeric_column_cells(self, row: list[str]) -> list[str]:
        """Return the cells of `row` that are in `numeric_columns`."""
        return [row[index] for index in self.numeric_columns if index < len(row)]

    def is_header_row(self, row: list[str]) -> bool:
        """Return whether `row` is unambiguously a header of full width."""
        if get_trimmed_length(row) < self.width:
            return False
        cells = self.select_numeric_column_cells(row)
        is_mostly_text = 2 * sum(map(is_non_numeric_text, cells)) > len(cells)
        return is_mostly_text or is_identifier_name(clean_cell(row[self.first_used_column]))


def _sample_body_rows(grid: CellGrid) -> list[list[str]]:
    """Return early rows of `grid` that have the most common length, without a title or header."""
    rows = list(islice(filterfalse(_is_comment, grid.rows), _SAMPLE_ROWS)) or grid.rows
    if len(rows) > 1:
        rows = rows[max(len(rows) // 3, 1) :]
    for row_index, row in enumerate(rows):
        if any(map(is_number, row[:_SAMPLE_COLUMNS])):
            rows = rows[row_index:]
            break
    length_counts = Counter(map(len, rows))
    modal_length = max(length_counts, key=lambda length: (length_counts[length], length))
    return [row for row in rows if len(row) == modal_length]


def _is_comment(row: list[str]) -> bool:
    return row[0].lstrip().startswith(("#", "!", "//"))


def find_first_table_row(grid: CellGrid, body_sample: BodySample) -> int:
    """Return the index of the first row below any title, comments or export details."""
    rows = grid.rows[: 10 * _SAMPLE_ROWS]
    width = body_sample.width - body_sample.first_used_column
    # In a narrow table, `Exported, Monday` is as wide as the header, but an empty line follows.
    for row_index in range(1, min(len(rows) - 1, _MAX_TITLE_ROWS)):
        if len(list_nonempty_cells(rows[row_index - 1])) > 2 or (
            width > 2 and body_sample.is_header_row(rows[0])
        ):
            break
        follows_empty_line = grid.line_numbers[row_index] > grid.line_numbers[row_index - 1] + 1
        is_all_text = all(
            map(is_non_numeric_text, body_sample.select_numeric_column_cells(rows[row_index]))
        )
        if (
            follows_empty_line
            and body_sample.numeric_columns
            and is_all_text
            and body_sample.is_header_row(rows[row_index])
        ):
            return row_index
    for row_index, (row, next_row) in enumerate(pairwise(rows)):
        precedes_header = body_sample.is_header_row(next_row)
        if _is_comment(row) and (precedes_header or _is_comment(next_row)):
            continue
        # Split at its spaces, a title can have as many cells as the table, or more.
        is_prose = get_trimmed_length(row) > len(
            body_sample.rows[0]
        ) or not _PROSE_WORDS.isdisjoint(row[1:-1])
        precedes_short_header = len(next_row) == len(body_sample.rows[0]) - 1 and all(
            map(is_non_numeric_text, next_row)
        )
        if is_prose and (precedes_header or precedes_short_header):
            continue
        if get_trimmed_length(row) >= body_sample.width:
            return row_index
        if not precedes_header and len(list_nonempty_cells(row)) >= min(width - 1, width // 2 + 1):
            return row_index
    return 0


def find_commented_header(grid: CellGrid, body_sample: BodySample) -> tuple[int, list[str]] | None:
    """Return the row index and the names of a header in a comment, as NumPy and gnuplot write it.

    Only the last comment above the data is considered. Return None if it is not a header.
    """
    first_row = grid.rows[0]
    has_extra_cell = len(first_row) == body_sample.width + 1 == len(body_sample.rows[0]) + 1
    if has_extra_cell and re.fullmatch("#+|%+|//", first_row[0]):
        return 0, first_row[1:]  # the comment marker became a cell of its own

    data_index = next((index for index, row in enumerate(grid.rows) if not _is_comment(row)), 0)
    if data_index == 0 or not body_sample.numeric_columns:
        return None
    data_row = grid.rows[data_index]
    if any(map(is_non_numeric_text, body_sample.select_numeric_column_cells(data_row))):
        return None
    comment_row = grid.rows[data_index - 1]
    first_cell, *other_cells = comment_row[: get_trimmed_length(comment_row)]
    if not re.match(r"# +(?!of )\S", first_cell):
        return None

    names = [clean_cell(cell) for cell in (first_cell.removeprefix("# "), *other_cells)]
    if not other_cells and body_sample.width > 1:
        name_separator = r" *[,;\t] *" if re.search(r"[,;\t]", first_cell) else " +"
        names = re.split(name_separator, names[0])
        first_column = body_sample.parse_numbers([row[0] for row in body_sample.rows])
        if len(names) == body_sample.width - 1 and _has_only_codes(first_column):
            names = ["#", *names]  # here `#` is the name of the row numbers
    if (
        len(names) != body_sample.width
        or names[0].endswith(":")
        or body_sample.is_header_row(data_row)
    ):
        return None
    return data_index - 1, names


def has_header(grid: CellGrid, start_index: int, body_sample: BodySample, notes: list[str]) -> bool:
    """Return whether the row `start_index` is a header; add to `notes` if that is uncertain."""
    row = grid.rows[start_index]
    is_header = (
        _classify_first_row(row, body_sample)
        if len(grid.rows) > start_index + 1
        else any(map(is_non_numeric_text, row))
    )
    if is_header is None:
        raise DataError(
            f"line {grid.line_numbers[start_index]} "
            f"({format_quoted_list(list_nonempty_cells(row))}) could be a header or a row of "
            f"data; pass {format_option('header', True)} or {format_option('header', False)}"
        )
    if is_header and all(map(is_number, row)) and len(row) == len(body_sample.rows[0]):
        notes.append(
            f"The first row ({format_quoted_list(list_nonempty_cells(row))}) is read as column "
            f"names; if it is data, pass {format_option('header', False)}."
        )
    if not is_header:
        if any(
            len(list_nonempty_cells(upper_row)) > 1 and not _is_comment(upper_row)
            for upper_row in grid.rows[:start_index]
        ):
            raise DataError(
                f"the table seems to start on line {grid.line_numbers[start_index]}, with no "
                "header, but the lines above hold several cells; give the header's line, as in "
                f"{format_option('header', grid.line_numbers[0])}, or pass "
                f"{format_option('header', False)}"
            )
        notes.append(
            "The first row looks like data, so the columns are named by position (V1, V2); if it "
            f"is a header, pass {format_option('header', True)}."
        )
    return is_header


def _classify_first_row(row: list[str], body_sample: BodySample) -> bool | None:
    """Return True if `row` is a header, False if it is data, and None if it could be either."""
    cells = body_sample.select_numeric_column_cells(row)
    if not cells or len(row) == len(body_sample.rows[0]) - 1:  # R writes one name too few
        return True
    corner_cell = clean_cell(row[body_sample.first_used_column])
    if corner_cell in SUMMARY_LABELS:
        return False
    n_text_cells = sum(map(is_non_numeric_text, cells))
    if is_identifier_name(corner_cell) or 2 * n_text_cells >= len(cells):
        return True
    if body_sample.has_numeric_first_column and is_non_numeric_text(corner_cell):
        return True

    values = body_sample.parse_numbers(cells)
    if DESIGN_VARIABLE_PATTERN.fullmatch(corner_cell) and _is_like_times(values):
        return True
    if not n_text_cells:
        return _classify_numeric_first_row(row, values, body_sample)
    if _is_like_times(values) or _is_like_codes(values) or len(values) < 2:
        return True
    return None


def _classify_numeric_first_row(
    row: list[str], values: list[float], body_sample: BodySample
) -> bool | None:
    """Classify as `_classify_first_row` does a `row` with only `values` in the numeric columns."""
    corner_cell = clean_cell(row[body_sample.first_used_column])
    other_rows = [other_row for other_row in body_sample.rows if other_row is not row]
    other_labels = [
        clean_cell(other_row[body_sample.first_used_column]) for other_row in other_rows
    ]
    is_like_times = _is_like_times(values)
    is_like_codes = _is_like_codes(values)
    integer_fraction = _estimate_integer_fraction(other_rows, body_sample)
    all_integer_probability = integer_fraction ** sum(value.is_integer() for value in values)
    is_unlike_data = (
        is_like_times or is_like_codes
    ) and all_integer_probability < _MAX_COINCIDENCE_PROBABILITY

    if not corner_cell and all(other_labels):
        if not body_sample.has_numeric_first_column or is_like_times or is_unlike_data:
            return True
        return None
    if body_sample.has_numeric_first_column:
        is_range = len(values) > 2 and values == list(range(len(values)))  # as pandas writes it
        if is_unlike_data or (is_range and integer_fraction < 0.9):
            return True
        return None if is_like_times else False

    has_digit = [bool(re.search(r"\d", label)) for label in other_labels]
    if re.search(r"\d", corner_cell) and any(has_digit):
        is_similar_label = compute_label_pattern(corner_cell) in map(
            compute_label_pattern, other_labels
        )
        if is_unlike_data or (is_like_times and not is_similar_label):
            return None
        return False
    if is_unlike_data or (all(has_digit) and (_is_increasing(values) or is_like_codes)):
        return True
    if _is_increasing(values) or all(has_digit):
        return None
    return False


def _estimate_integer_fraction(rows: list[list[str]], body_sample: BodySample) -> float:
    """Return the fraction of the numbers in `rows` that are integers, with add-one smoothing."""
    values = []
    for row in rows:
        values += body_sample.parse_numbers(body_sample.select_numeric_column_cells(row))
    return (1 + sum(value.is_integer() for value in values)) / (2 + len(values))


def _is_increasing(values: list[float]) -> bool:
    return len(values) > 1 and values == sorted(values) and values[0] < values[-1]


def _is_like_times(values: list[float]) -> bool:
    """Return whether `values` increase, and are multiples of 0.25."""
    return _is_increasing(values) and all((4 * value).is_integer() for value in values)


def _is_like_codes(values: list[float]) -> bool:
    """Return whether `values` are three or more non-negative integers, not all 0."""
    return len(values) > 2 and any(values) and _has_only_codes(values)


def compute_label_pattern(label: str) -> str:
    """Reduce a label to its runs of letters and digits: `YAL001C` and `g2x` are alike."""
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", label))


def _has_only_codes(values: list[float]) -> bool:
    """Return whether all `values` are non-negative integers."""
    return all(value >= 0 and value.is_integer() for value in values)
