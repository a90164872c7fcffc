"""The data structures that the steps of the reader exchange, and helpers for cells and messages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mixspec.errors import format_list

CHUNK_BYTES = 2**16  # bytes
PADDING_CHARACTERS = " \t\r\n\x00\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
_MAX_NAME_LENGTH = 50  # characters of a name in a message


class QuotedCell(str):
    """A cell that the file marks as text, whatever it looks like."""


@dataclass(frozen=True)
class UnparsedSection:
    """The rows between the head and the tail of a large file: `content[start:stop]`."""

    content: bytes
    start: int
    stop: int
    first_line_number: int  # of its first row
    n_lines: int
    sep: str


@dataclass
class CellGrid:
    """The rows of a file that hold anything, as text, each with its line number from 1."""

    rows: list[list[str]]
    line_numbers: list[int]
    unparsed_section: UnparsedSection | None = None
    separator: str | None = None  # of a text file, on the grid of the whole file

    def slice_rows(self, start: int, stop: int | None = None) -> CellGrid:
        """Return the rows from index `start` to `stop`."""
        return CellGrid(self.rows[start:stop], self.line_numbers[start:stop], self.unparsed_section)


@dataclass
class FileLayout:
    """What the parts of a file are, decided once, before its body is parsed.

    Attributes
    ----------
    column_names : list of str
        The header; '' where the file gives no name.
    header_levels : list of (str, list of str)
        Where there are several header rows, the label and the cells of each.
    notes : list of str
        What has been set aside, and what was decided that the user may overrule.
    identifier_column : int or None
        The column of identifiers, where the format says which it is.
    annotation_columns : set of int
        Columns that the format says are not measurements.
    declared_row_count : int or None
        How many rows the file says that it has.
    column_weights : ndarray or None
        A PCL file's weight for each column.
    """

    column_names: list[str]
    header_levels: list[tuple[str, list[str]]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    identifier_column: int | None = None
    annotation_columns: set[int] = field(default_factory=set)
    declared_row_count: int | None = None
    column_weights: np.ndarray | None = None


@dataclass(frozen=True)
class RowFormat:
    """How a row of the file lines up under the header."""

    header: list[str] | None  # as written, to know its repeats
    row_length: int  # of most rows
    trimmed_width: int  # without the empty cells at the end
    used_columns: list[int]  # the positions that have a name or a value
    is_padding_allowed: bool


@dataclass
class TextTable:
    """A rectangle of text, not yet trimmed, with the line of each row.

    Of a large file, `cells` holds the first and last rows, and `unparsed_section` the rest.
    """

    layout: FileLayout
    cells: np.ndarray
    line_numbers: np.ndarray
    row_format: RowFormat
    unparsed_section: UnparsedSection | None

    def filter_rows(self, rows: np.ndarray | Sequence[int]) -> None:
        """Keep the rows that a mask or a list of positions selects."""
        self.cells = self.cells[rows]
        self.line_numbers = self.line_numbers[rows]


def split_into_chunks(array: np.ndarray, overlap: int = 0) -> list[np.ndarray]:
    """Split `array` into cache-sized views, each extended by `overlap` elements."""
    chunk_length = CHUNK_BYTES // array.itemsize
    return [
        array[start : start + chunk_length + overlap]
        for start in range(0, len(array), chunk_length)
    ]


def clean_cell(cell: str) -> str:
    """Trim a cell, and compose accents so that names which look equal are equal."""
    cell = cell.strip(PADDING_CHARACTERS)
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def list_nonempty_cells(row: Iterable[str]) -> list[str]:
    """Return the cells that hold anything, trimmed."""
    return [cell for cell in map(clean_cell, row) if cell]


def get_trimmed_length(row: Sequence[str]) -> int:
    """Return the length of a row without the empty cells at its end."""
    length = len(row)
    while length and not row[length - 1].strip(PADDING_CHARACTERS):
        length -= 1
    return length


def format_quoted_list(names: Iterable[object]) -> str:
    """List the first few names in backticks, on one line and without control characters."""
    return format_list(map(_quote_name, names))


def _quote_name(name: object) -> str:
    text = str(name)
    if len(text) > _MAX_NAME_LENGTH:
        text = text[: _MAX_NAME_LENGTH - len("...")] + "..."
    printable_text = "".join(character if character.isprintable() else " " for character in text)
    return f"`{printable_text}`"


def format_option(name: str, value: str | float | list[int]) -> str:
    """Spell an option for Python and for the command line: `sep=';' (--sep ';')`."""
    if isinstance(value, bool):
        flag_value = "first" if value else "none"
    elif isinstance(value, list):
        flag_value = ",".join(map(str, value))
    else:
        flag_value = str(value) if re.fullmatch(r"\w+", str(value)) else repr(value)
    return f"{name}={value!r} (--{name.replace('_', '-')} {flag_value})"


def fill_column_names(header: Sequence[str]) -> tuple[list[str], list[str]]:
    """Name the unnamed columns V1, V2, ... by position; return unique names and any note."""
    existing_names = set(header)
    names = []
    for column_number, name in enumerate(header, 1):
        default_name = f"V{column_number}"
        if default_name in existing_names:
            default_name += " (unnamed)"
        names.append(name or default_name)
    return make_names_unique(names)


def make_names_unique(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """Number the repeats of a name; return the names and a note if any changed.

    A suffix such as `.1` would turn a repeated time `5` into the time `5.1`, hence `5 (2)`.
    """
    existing_names = set(names)
    if len(existing_names) == len(names):
        return list(names), []
    last_suffixes: dict[str, int] = {}
    unique_names = []
    new_names = []
    for name in names:
        if name in last_suffixes:
            while f"{name} ({last_suffixes[name] + 1})" in existing_names:
                last_suffixes[name] += 1
            last_suffixes[name] += 1
            new_names.append(f"{name} ({last_suffixes[name]})")
            unique_names.append(new_names[-1])
        else:
            last_suffixes[name] = 1
            unique_names.append(name)
    repeated_list = format_quoted_list(name for name, suffix in last_suffixes.items() if suffix > 1)
    return unique_names, [
        f"Repeated column names ({repeated_list}) are kept apart by a number, as in "
        f"{format_quoted_list(new_names[:1])}."
    ]
