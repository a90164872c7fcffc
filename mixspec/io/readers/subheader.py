"""Classify each row under the header as a further header row, an annotation or data.

The evidence is the row's label, whether its cells look like design levels and not measurements, and
whether the header needs the row to distinguish the columns.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto

from mixspec.io.readers.header import BodySample, compute_label_pattern
from mixspec.io.readers.name_patterns import (
    DESIGN_VARIABLE_PATTERN,
    SUMMARY_LABELS,
    TIME_PATTERN,
    is_identifier_name,
)
from mixspec.io.readers.number_parsing import is_non_numeric_text, is_number, parse_number
from mixspec.io.readers.options import ReadOptions
from mixspec.io.readers.text_table import clean_cell, list_nonempty_cells
from mixspec.io.readers.times import parse_time_labels

EISEN_ROW_LABELS = ("EWEIGHT", "EORDER", "AID")
_ANNOTATION_LABEL = re.compile(r".*\bREF|(?i:units?|labels?|descriptions?|questions?)")
_REMARK = re.compile(r"[(\[{].*[)\]}]|\S+( \S+){2,}")  # in brackets, or of three or more words
# Thresholds for the probability that a row of data has integers wherever the tested row does.
_LOW_PROBABILITY = 1e-2
_VERY_LOW_PROBABILITY = 1e-4


class RowRole(Enum):
    """The role of a row at the top of a table."""

    CONDITION = auto()
    ROW_NAMES = auto()  # pandas gives the name of the identifiers a row of its own
    ANNOTATION = auto()
    AMBIGUOUS = auto()  # a condition or data
    ALTERNATIVE_HEADER = auto()  # annotation, or the real header under a title
    ATYPICAL_DATA = auto()  # data, but worth a note
    DATA = auto()


class LabelSimilarity(Enum):
    """How a row's label compares with those of the typical rows."""

    SIMILAR = auto()
    BLANK = auto()
    DISSIMILAR = auto()
    UNINFORMATIVE = auto()


def fill_merged_cells(row: list[str]) -> list[str]:
    """Give merged cells, which are written once, to every column that they span."""
    cells = [clean_cell(cell) for cell in row]
    for column_index in range(1, len(cells)):
        cells[column_index] = cells[column_index] or cells[column_index - 1]
    return cells


@dataclass
class RowClassifier:
    """Classifies the rows under `header`, which must be passed from the top down."""

    body_sample: BodySample
    header: list[str]
    options: ReadOptions

    def __post_init__(self) -> None:
        if len(self.header) == len(self.body_sample.rows[0]) - 1:
            self.header = ["", *self.header]  # R writes no name above its row names
        self.header = self._pad_row(self.header)
        self.label_index = self.body_sample.first_used_column
        self.corner_cell = self.header[self.label_index]
        self.row_labels = [clean_cell(row[self.label_index]) for row in self.body_sample.rows]
        self.has_multirow_header = False  # whether a second header row has been found

    def classify_row(self, row: list[str], following_rows: list[list[str]]) -> RowRole:
        """Return the role of `row`, given the few rows that follow it."""
        row = self._pad_row(row)
        if not self.body_sample.numeric_columns:
            return RowRole.DATA
        # `expression_formats` and `count_tables` remove these rows later.
        if any(cell.upper() in EISEN_ROW_LABELS or cell in SUMMARY_LABELS for cell in row[:3]):
            return RowRole.DATA
        if all(re.fullmatch("[-–—=_]+", cell) for cell in list_nonempty_cells(row)):
            return RowRole.ANNOTATION
        if self.has_multirow_header and (
            self._is_index_name_row(row) or self._can_be_index_name_row(row)
        ):
            return RowRole.ROW_NAMES

        precedes_index_name = any(
            self._is_index_name_row(self._pad_row(lower_row)) for lower_row in following_rows
        )
        if self._is_mostly_text(row):
            role = self._classify_text_row(row, precedes_index_name)
        elif self.options.long:
            role = RowRole.DATA
        else:
            role = self._classify_numeric_row(row, precedes_index_name)
        if role is RowRole.CONDITION:
            self.has_multirow_header = True
        return role

    def is_nested_header(self, upper_row: list[str], lower_row: list[str]) -> bool:
        """Return whether `upper_row` groups the columns, and `lower_row` distinguishes members."""
        lower_row = self._pad_row(lower_row)
        column_indices = self._get_value_columns(lower_row)
        upper_cells = fill_merged_cells(self._pad_row(upper_row))
        lower_cells = fill_merged_cells(lower_row)
        group_sizes = Counter(upper_cells[index] for index in column_indices)
        n_grouped_columns = sum(size for size in group_sizes.values() if size > 1)
        name_pairs = {(upper_cells[index], lower_cells[index]) for index in column_indices}
        return (
            len(column_indices) > 2
            and n_grouped_columns >= 0.75 * len(column_indices)
            and len(name_pairs) > len(group_sizes)
        )

    def _pad_row(self, row: list[str]) -> list[str]:
        """Trim the cells of `row`, and append empty ones up to the width of the table."""
        n_absent_cells = self.body_sample.width - len(row)
        return [clean_cell(cell) for cell in row] + [""] * n_absent_cells

    def _get_value_columns(self, row: list[str]) -> list[int]:
        """Return the indices of the numeric columns, except one in which `row` has a text label."""
        return [
            index
            for index in self.body_sample.numeric_columns
            if index != self.label_index or is_number(row[index])
        ]

    def _is_mostly_text(self, row: list[str]) -> bool:
        """Return whether `row` has more text than numbers in the numeric columns."""
        value_cells = [row[index] for index in self._get_value_columns(row)]
        n_numbers = sum(map(is_number, value_cells))
        n_texts = sum(map(is_non_numeric_text, self.body_sample.select_numeric_column_cells(row)))
        return n_texts > n_numbers and (not n_numbers or any(map(is_non_numeric_text, value_cells)))

    def _compare_label(self, row: list[str]) -> LabelSimilarity:
        """Compare the label of `row` with `row_labels`."""
        label = row[self.label_index]
        if not label:
            if all(self.row_labels):
                return LabelSimilarity.BLANK
        elif self.body_sample.has_numeric_first_column:
            if is_non_numeric_text(label):
                return LabelSimilarity.DISSIMILAR
            # In a column of identifiers, a number is an identifier.
            if not self.corner_cell or is_identifier_name(self.corner_cell):
                return LabelSimilarity.SIMILAR
        elif re.search(r"\d", label):
            if compute_label_pattern(label) in map(compute_label_pattern, self.row_labels):
                return LabelSimilarity.SIMILAR
        else:
            n_numbered = sum(bool(re.search(r"\d", row_label)) for row_label in self.row_labels)
            if n_numbered >= 0.9 * len(self.row_labels):
                return LabelSimilarity.DISSIMILAR
        return LabelSimilarity.UNINFORMATIVE

    def _has_only_labels(self, row: list[str]) -> bool:
        """Return whether `row` has a text label, and otherwise only text in unnamed columns."""
        if not is_non_numeric_text(row[self.label_index]):
            return False
        start = self.label_index + 1
        cells_and_names = zip(row[start:], self.header[start:], strict=False)
        return not any(cell and (name or is_number(cell)) for cell, name in cells_and_names)

    def _is_index_name_row(self, row: list[str]) -> bool:
        """Return whether `row` holds only the name of the identifiers, as pandas writes it."""
        has_index_name = (
            is_identifier_name(row[self.label_index])
            or self._compare_label(row) is LabelSimilarity.DISSIMILAR
        )
        return has_index_name and self._has_only_labels(row)

    def _can_be_index_name_row(self, row: list[str]) -> bool:
        """Return whether `row` has no values, under a header that does not name the identifiers."""
        return (
            not is_identifier_name(self.corner_cell)
            and self._compare_label(row) is not LabelSimilarity.SIMILAR
            and self._has_only_labels(row)
        )

    def _classify_text_row(self, row: list[str], precedes_index_name: bool) -> RowRole:
        """Return the role of a row that has mostly text in the numeric columns."""
        label = row[self.label_index]
        similarity = self._compare_label(row)
        missing_tokens = {value.lower() for value in self.options.na_values}
        text_cells = [
            cell
            for cell in self.body_sample.select_numeric_column_cells(row)
            if is_non_numeric_text(cell) and cell.lower() not in missing_tokens
        ]
        # Text that stands for values, such as `ND`, is data, and is reported later as invalid.
        if not text_cells or similarity is LabelSimilarity.SIMILAR:
            return RowRole.DATA
        if similarity is not LabelSimilarity.DISSIMILAR and self._collect_body_cells(
            row
        ).issuperset(text_cells):
            return RowRole.DATA
        if _ANNOTATION_LABEL.fullmatch(label) or _ANNOTATION_LABEL.fullmatch(self.corner_cell):
            return RowRole.ANNOTATION
        if self._is_text_condition_row(row, len(text_cells), precedes_index_name):
            return RowRole.CONDITION
        is_header_settled = self.has_multirow_header or self.options.header_lines
        if not is_header_settled and self._is_alternative_header(label, text_cells):
            return RowRole.ALTERNATIVE_HEADER

        # A single word may be an invalid value, which must be reported and not dropped.
        has_numeric_labels = self.body_sample.has_numeric_first_column
        has_only_remarks = all(map(_REMARK.fullmatch, text_cells))
        has_atypical_label = similarity is LabelSimilarity.BLANK or (
            similarity is LabelSimilarity.DISSIMILAR and not has_numeric_labels
        )
        has_several_descriptions = len(text_cells) > 1 and (
            has_numeric_labels or not label or " " in "".join(text_cells)
        )
        if (
            has_only_remarks
            or has_atypical_label
            or has_several_descriptions
            or is_identifier_name(label)
        ):
            return RowRole.ANNOTATION
        return RowRole.DATA

    def _collect_body_cells(self, excluded_row: list[str]) -> set[str]:
        """Return the cells in the numeric columns of the sampled rows other than `excluded_row`."""
        cells: set[str] = set()
        for row in self.body_sample.rows:
            if self._pad_row(row) != excluded_row:
                cells.update(map(clean_cell, self.body_sample.select_numeric_column_cells(row)))
        return cells

    def _is_text_condition_row(
        self, row: list[str], n_text_cells: int, precedes_index_name: bool
    ) -> bool:
        """Return whether a row of text gives the columns' conditions."""
        value_columns = self._get_value_columns(row)
        if self.options.long or not value_columns:
            return False
        if precedes_index_name or self.is_nested_header(self.header, row):
            return True
        if self.options.transpose:
            return False
        label = row[self.label_index]
        # In a table of nothing but numbers, a first cell such as `min` is a unit.
        has_label_column = not self.body_sample.has_numeric_first_column or not self.corner_cell
        if has_label_column and DESIGN_VARIABLE_PATTERN.fullmatch(label):
            return True
        if n_text_cells > 1 and parse_time_labels(row[index] for index in value_columns):
            return True
        # The design variable may also be in the upper row, above the names.
        return bool(DESIGN_VARIABLE_PATTERN.fullmatch(self.corner_cell)) and is_identifier_name(
            label
        )

    def _is_alternative_header(self, label: str, text_cells: list[str]) -> bool:
        """Return whether `text_cells` would be better column names than those in `header`."""
        if len(set(text_cells)) < len(text_cells):
            return False
        if not self.corner_cell or is_identifier_name(self.corner_cell):
            return False
        if is_identifier_name(label):
            return True
        has_numbered_names = all(re.fullmatch(r"[^\W\d].{0,12}\d+", cell) for cell in text_cells)
        return has_numbered_names and not re.search(r"\d", "".join(self.header))

    def _classify_numeric_row(self, row: list[str], precedes_index_name: bool) -> RowRole:
        """Return the role of a row that has mostly numbers in the numeric columns."""
        label = row[self.label_index]
        similarity = self._compare_label(row)
        is_multirow = self.has_multirow_header or self.is_nested_header(self.header, row)
        cells = fill_merged_cells(row) if is_multirow else row
        values_by_column = {}
        for column_index in self._get_value_columns(row):
            value = parse_number(cells[column_index], self.body_sample.decimal_marks)
            if value is not None:
                values_by_column[column_index] = value
        if similarity is LabelSimilarity.SIMILAR or not values_by_column:
            return RowRole.DATA

        values = list(values_by_column.values())
        numeric_row = _NumericRow(
            label=label,
            similarity=similarity,
            n_distinct=len(set(values)),
            is_design_sequence=_is_design_sequence(values),
            is_round=all(map(_is_round_number, values)),
            data_probability=self._estimate_data_probability(values_by_column),
            has_design_label=self._is_design_label(label),
            is_multirow=is_multirow,
            precedes_index_name=precedes_index_name,
        )
        if self.options.transpose and not (is_multirow or precedes_index_name):
            return _classify_variable_row(numeric_row)
        if numeric_row.has_design_label:
            return _classify_design_row(numeric_row)
        return _classify_by_values(numeric_row)

    def _is_design_label(self, label: str) -> bool:
        """Return whether `label` names a design variable, and the labels of the data do not.

        They do if the file's rows are variables. The first two sampled rows may be header rows.
        """
        if not DESIGN_VARIABLE_PATTERN.fullmatch(label):
            return False
        data_labels = self.row_labels[2:] or self.row_labels[-1:]
        return not any(
            DESIGN_VARIABLE_PATTERN.fullmatch(data_label)
            for data_label in data_labels
            if data_label != label
        )

    def _estimate_data_probability(self, values_by_column: dict[int, float]) -> float:
        """Return the probability that a row of data has integers wherever these values are.

        It is 1 unless every value is a multiple of 0.25.
        """
        if not all((4 * value).is_integer() for value in values_by_column.values()):
            return 1.0
        probability = 1.0
        for column_index, value in values_by_column.items():
            if value.is_integer():
                column = self.body_sample.parse_numbers(
                    row[column_index] for row in self.body_sample.rows
                )
                n_integers = sum(number.is_integer() for number in column)
                probability *= (1 + n_integers) / (2 + len(column))
        return probability


@dataclass(frozen=True)
class _NumericRow:
    """The evidence on a row of numbers under the header."""

    label: str
    similarity: LabelSimilarity
    n_distinct: int
    is_design_sequence: bool
    is_round: bool
    data_probability: float  # see `RowClassifier._estimate_data_probability`
    has_design_label: bool
    is_multirow: bool  # the header has, or needs, more than one row
    precedes_index_name: bool

    @property
    def has_header_context(self) -> bool:
        """Whether anything other than its values suggests that this is a header row."""
        return (
            self.is_multirow
            or self.precedes_index_name
            or self.similarity is LabelSimilarity.DISSIMILAR
            or self.label == "TIME"
        )


def _classify_variable_row(row: _NumericRow) -> RowRole:
    """Classify a row of a file that will be transposed, in which `age` may be a variable."""
    if not row.is_design_sequence:
        return RowRole.DATA
    if row.has_design_label and row.has_header_context:
        return RowRole.CONDITION
    if row.has_design_label or row.data_probability < _LOW_PROBABILITY:
        return RowRole.ATYPICAL_DATA
    return RowRole.DATA


def _classify_design_row(row: _NumericRow) -> RowRole:
    """Classify a row whose label names a design variable, such as `time` or `dose`."""
    has_time_label = TIME_PATTERN.fullmatch(row.label) and len(row.label) > 1
    is_unlike_data = (
        row.has_header_context or has_time_label or row.data_probability < _LOW_PROBABILITY
    )
    if is_unlike_data and (row.is_design_sequence or row.is_round):
        return RowRole.CONDITION
    if has_time_label or row.is_design_sequence:
        return RowRole.AMBIGUOUS
    return RowRole.DATA


def _classify_by_values(row: _NumericRow) -> RowRole:
    """Classify a row whose label names no design variable."""
    if not row.is_round or (row.n_distinct < 2 and not row.is_multirow):
        return RowRole.DATA
    is_improbable = row.data_probability < _LOW_PROBABILITY
    is_very_improbable = row.data_probability < _VERY_LOW_PROBABILITY
    has_index_name = is_identifier_name(row.label)
    has_atypical_label = row.similarity is not LabelSimilarity.UNINFORMATIVE or has_index_name

    if row.precedes_index_name and (row.is_multirow or row.is_design_sequence):
        return RowRole.CONDITION
    if row.is_multirow and has_atypical_label and (row.is_design_sequence or not row.label):
        return RowRole.CONDITION
    if row.is_design_sequence and is_improbable and (has_index_name or not row.label):
        return RowRole.CONDITION
    if row.is_design_sequence and row.is_multirow:
        return RowRole.CONDITION if is_very_improbable else RowRole.AMBIGUOUS

    # Only its round numbers distinguish the row now. A series is stronger evidence than codes.
    is_series = row.is_design_sequence and row.n_distinct > 2
    if is_series and row.similarity is LabelSimilarity.BLANK:
        return RowRole.AMBIGUOUS
    if is_series and has_atypical_label and is_improbable:
        return RowRole.AMBIGUOUS
    if (is_series or has_atypical_label) and is_very_improbable:
        return RowRole.AMBIGUOUS
    # Among counts, `data_probability` is uninformative.
    if is_series and row.similarity is LabelSimilarity.DISSIMILAR:
        return RowRole.ATYPICAL_DATA
    if is_very_improbable or (is_improbable and (is_series or has_atypical_label)):
        return RowRole.ATYPICAL_DATA
    return RowRole.DATA


def _is_round_number(value: float) -> bool:
    """Return whether `value` has at most two significant digits, or is a multiple of 0.25."""
    return (math.isfinite(value) and float(f"{value:.2g}") == value) or (4 * value).is_integer()


def _is_design_sequence(values: list[float]) -> bool:
    """Return whether `values` increase, or increase again from the same start in each group."""
    runs = [values[:1]]
    for value in values[1:]:
        if value < runs[-1][-1]:
            runs.append([])
        runs[-1].append(value)
    starts = {run[0] for run in runs}
    return len(set(values)) > 1 and len(starts) == 1 and all(len(set(run)) > 1 for run in runs)
