"""Parse the rows between the head and the tail of a large file with pandas, in chunks.

pandas accepts malformed rows that the reader must reject, so each chunk is validated. An irregular
chunk is split as a small file is, and passed to pandas again as fully quoted TSV.
"""

import csv
import io
import os
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixspec.errors import DataError
from mixspec.io.readers import rows
from mixspec.io.readers.delimited import find_row_end, parse_records
from mixspec.io.readers.number_parsing import NumberParser, is_number
from mixspec.io.readers.text_table import (
    PADDING_CHARACTERS,
    TextTable,
    UnparsedSection,
    split_into_chunks,
)
from mixspec.support import limits

READ_CHUNK_BYTES = 2**23
_MIN_CHUNK_ROWS = 2000  # pandas has a fixed cost for each column of each chunk
_MAX_THREADS = 4
_MIN_INEXACT_CODE = 1e15  # float64 may round integers of 16 digits
_QUOTE, _NEWLINE, _SPACE, _ZERO = b'"\n 0'


@dataclass
class ParsedSection:
    """The parsed rows of an `UnparsedSection`.

    `values` has shape (n_columns, n_rows), with uninitialized space for the head and the tail of
    the file. `text_columns` maps a column index to the cells of each chunk.
    """

    values: np.ndarray
    text_columns: dict[int, list[pd.Index]]
    line_numbers: np.ndarray


@dataclass
class _ParsedChunk:
    values: list[np.ndarray]  # of the columns that are not read as text
    text_columns: dict[int, pd.Index]
    line_numbers: np.ndarray
    notes: list[str] = field(default_factory=list)
    # The columns that must be read as text. If there are any, the section is parsed again.
    new_text_columns: set[int] = field(default_factory=set)


class _ChunkRange(NamedTuple):
    """The byte offsets and the lines of one chunk."""

    start: int
    stop: int
    first_line_number: int
    n_lines: int


def read_unparsed_section(
    table: TextTable,
    section: UnparsedSection,
    parser: NumberParser,
    text_indices: set[int],
    code_indices: set[int],
) -> ParsedSection:
    """Parse `section`, with `text_indices` and any column that is not plain numbers as text.

    The columns `code_indices` hold integers, and are read as text if any has a leading zero.
    """
    n_columns = table.cells.shape[1]
    n_sample_rows = len(table.cells)
    n_rows = section.n_lines
    if not table.row_format.is_padding_allowed:  # a full row has at least one byte per cell
        n_rows = min(n_rows, (section.stop - section.start) // max(2, n_columns))
    if 8 * n_columns * n_rows > max(limits.MAX_FILE_BYTES, 8 * len(section.content)):
        raise DataError("most of its rows are nearly empty, and too many to fill; remove them")
    reader = _ChunkReader(table, section, parser, text_indices, code_indices - text_indices)
    numeric_indices = reader.numeric_columns
    n_head_rows = int(np.searchsorted(table.line_numbers, section.first_line_number))
    values = np.empty((n_columns, n_rows + n_sample_rows))
    next_row = n_head_rows
    chunks = []
    for chunk in _iter_parsed_chunks(reader):
        if not chunk.new_text_columns:
            for column_index, column in zip(numeric_indices, chunk.values, strict=False):
                values[column_index, next_row : next_row + len(column)] = column
            next_row += len(chunk.line_numbers)
        chunk.values = []
        chunks.append(chunk)
    new_text_indices = set().union(*(chunk.new_text_columns for chunk in chunks))
    if new_text_indices:
        del values, chunks
        return read_unparsed_section(
            table, section, parser, text_indices | new_text_indices, code_indices
        )
    notes = table.layout.notes
    for chunk in chunks:
        for note in chunk.notes:
            if note not in notes:
                notes.append(note)
    text_columns = {
        column_index: [
            chunk.text_columns[column_index] for chunk in chunks if len(chunk.line_numbers)
        ]
        for column_index in text_indices
    }
    line_numbers = np.concatenate([chunk.line_numbers for chunk in chunks])
    return ParsedSection(
        values[:, : next_row + n_sample_rows - n_head_rows], text_columns, line_numbers
    )


def _iter_parsed_chunks(reader: _ChunkReader) -> Iterator[_ParsedChunk]:
    """Yield the chunks in order. They are parsed in threads, since pandas releases the GIL."""
    chunk_ranges = list(reader.iter_chunk_ranges())
    if _is_address_space_limited():
        yield from map(reader.read_chunk, chunk_ranges)
        return
    pool = ThreadPoolExecutor(min(_MAX_THREADS, os.cpu_count() or 1))
    with warnings.catch_warnings():  # pandas changes the filters, which threads share
        try:
            yield from pool.map(reader.read_chunk, chunk_ranges)
        finally:
            pool.shutdown(cancel_futures=True)


def _is_address_space_limited() -> bool:
    """Return whether RLIMIT_AS is set, under which starting a thread can abort the process."""
    if sys.platform == "win32":
        return False
    import resource

    return resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY


class _ChunkReader:
    """Parses the chunks of one `UnparsedSection`."""

    def __init__(
        self,
        table: TextTable,
        section: UnparsedSection,
        parser: NumberParser,
        text_indices: set[int],
        code_indices: set[int],
    ) -> None:
        self.row_format = table.row_format
        self.unparsed_section = section
        self.parser = parser
        self.text_columns = sorted(text_indices)
        self.code_columns = code_indices
        self.numeric_columns = [
            column_index
            for column_index in range(len(self.row_format.used_columns))
            if column_index not in text_indices
        ]
        # Each token costs pandas time in each column, so only those that occur are passed.
        self.missing_tokens: frozenset[str] = frozenset({"", "NA"})
        self._add_missing_tokens(table.cells)
        # A repeated header shows as text in numeric columns, unless its names are numbers.
        names = table.layout.column_names
        has_numeric_names = self.text_columns and all(
            is_number(names[column_index]) for column_index in self.numeric_columns
        )
        self.header = names if has_numeric_names else None
        self.needs_string_dtype = False  # slower; set once a text column looks numeric

    def _add_missing_tokens(self, cells: np.ndarray) -> None:
        """Add the spellings of a missing value that occur in `cells` to `missing_tokens`."""
        tokens = self.parser.missing_token_variants.keys() & set(cells.flat)
        self.missing_tokens |= {token for token in tokens if not is_number(token)}

    def iter_chunk_ranges(self) -> Iterator[_ChunkRange]:
        """Yield the ranges of the chunks, each of which ends at the end of a row."""
        section = self.unparsed_section
        start = section.start
        line_number = section.first_line_number
        chunk_bytes = max(
            READ_CHUNK_BYTES,
            min(4 * READ_CHUNK_BYTES, _MIN_CHUNK_ROWS * (section.stop - start) // section.n_lines),
        )
        while start < section.stop:
            stop = min(
                section.stop,
                find_row_end(section.content, start, min(section.stop - 1, start + chunk_bytes)),
            )
            byte_values = np.frombuffer(section.content, np.uint8, stop - start, start)
            n_lines = sum(
                int(np.count_nonzero(piece == _NEWLINE)) for piece in split_into_chunks(byte_values)
            )
            yield _ChunkRange(start, stop, line_number, n_lines)
            start = stop
            line_number += n_lines

    def read_chunk(self, chunk_range: _ChunkRange) -> _ParsedChunk:
        """Parse one chunk, directly if it is regular."""
        content = self.unparsed_section.content[chunk_range.start : chunk_range.stop]
        chunk = self._read_regular_chunk(content, chunk_range)
        if chunk is None:
            return self._read_irregular_chunk(content, chunk_range.first_line_number)
        return chunk

    def _read_regular_chunk(self, content: bytes, chunk_range: _ChunkRange) -> _ParsedChunk | None:
        """Parse `content` with pandas; return None unless every line is one full row of data."""
        sep = self.unparsed_section.sep
        row_length = self.row_format.row_length
        used_columns = self.row_format.used_columns
        _, _, first_line, n_lines = chunk_range
        if not sep.isascii() or b"\0" in content:
            return None
        if _count_cells(content, sep) != n_lines * row_length:
            return None
        frame = self._read_csv(content, sep, used_columns)
        if frame is None or frame.shape != (n_lines, row_length):
            return None

        unused_columns = [frame.pop(index) for index in set(range(row_length)) - set(used_columns)]
        line_numbers = np.arange(first_line, first_line + n_lines, dtype=np.int32)
        chunk = self._build_chunk(frame, used_columns, content, line_numbers)
        are_unused_empty = all((cells.isna() | (cells == "")).all() for cells in unused_columns)
        if are_unused_empty and not chunk.new_text_columns and self._is_all_data(chunk, content):
            return chunk
        return None

    def _read_irregular_chunk(self, content: bytes, first_line_number: int) -> _ParsedChunk:
        """Split and validate `content` in Python, and then parse its numbers with pandas."""
        notes: list[str] = []
        grid = parse_records(content.decode(), self.unparsed_section.sep, first_line_number)
        grid = rows.drop_comment_rows(grid, self.row_format.header, notes, len(grid.rows))
        if not grid.rows:
            return _ParsedChunk([], {}, np.empty(0, np.int32), notes)
        cells = rows.build_cell_matrix(grid, self.row_format)
        self._add_missing_tokens(cells)

        buffer = io.StringIO()
        csv.writer(buffer, delimiter="\t", quoting=csv.QUOTE_ALL).writerows(cells.tolist())
        content = buffer.getvalue().replace("\0", "").encode()
        used_columns = list(range(len(self.row_format.used_columns)))
        frame = self._read_csv(content, "\t", used_columns)
        if frame is None:
            raise MemoryError  # pandas has no other reason to fail on well-formed TSV
        line_numbers = np.array(grid.line_numbers, np.int32)
        chunk = self._build_chunk(frame, used_columns, content, line_numbers)
        chunk.notes = notes
        return chunk

    def _read_csv(self, content: bytes, sep: str, used_columns: list[int]) -> pd.DataFrame | None:
        """Call `pd.read_csv`, with `text_columns` as strings; return None if it fails."""
        uses_string_dtype = self.needs_string_dtype
        missing_tokens = list(self.missing_tokens)
        try:
            frame = pd.read_csv(
                io.BytesIO(content),
                sep=r"\s+" if sep == " " else sep,
                header=None,
                decimal=self.parser.decimal,
                dtype={used_columns[column_index]: str for column_index in self.text_columns}
                if uses_string_dtype
                else None,
                keep_default_na=False,
                na_values={
                    used_columns[column_index]: missing_tokens
                    for column_index in self.numeric_columns
                },
                skipinitialspace=b" " in content and f"{sep} ".encode() in content,
                low_memory=False,
            )
        except ValueError, OverflowError, IndexError:
            return None
        if uses_string_dtype or all(
            isinstance(frame.iat[0, used_columns[column_index]], str)
            for column_index in self.text_columns
        ):
            return frame
        self.needs_string_dtype = True
        return self._read_csv(content, sep, used_columns)

    def _build_chunk(
        self, frame: pd.DataFrame, used_columns: list[int], content: bytes, line_numbers: np.ndarray
    ) -> _ParsedChunk:
        """Split `frame` into numeric and text columns, and find any that must be read as text."""
        columns = dict(frame.items())
        if new_text_indices := {
            column_index
            for column_index in self.numeric_columns
            if columns[used_columns[column_index]].dtype.kind not in "fi"
        }:
            return _ParsedChunk([], {}, line_numbers, new_text_columns=new_text_indices)
        values = {
            column_index: columns[used_columns[column_index]].to_numpy()
            for column_index in self.numeric_columns
        }
        text_columns = {
            column_index: pd.Index(columns[used_columns[column_index]].fillna(""))
            for column_index in self.text_columns
        }
        new_text_indices = {
            column_index
            for column_index in self.code_columns
            if np.fmax.reduce(np.abs(values[column_index])) >= _MIN_INEXACT_CODE
        }
        if self.code_columns and _has_leading_zeros(content, self.unparsed_section.sep):
            new_text_indices |= self._find_zero_padded_columns(
                content, used_columns, is_rewritten=used_columns is not self.row_format.used_columns
            )
        if not content.isascii() or any(mark.encode() in content for mark in " \t\x1a"):
            text_columns = {
                column_index: text.str.strip(PADDING_CHARACTERS)
                for column_index, text in text_columns.items()
            }
        if (
            text_columns
            and not content.isascii()
            and not unicodedata.is_normalized("NFC", content.decode())
        ):
            text_columns = {
                column_index: text.str.normalize("NFC")
                for column_index, text in text_columns.items()
            }
        return _ParsedChunk(
            list(values.values()), text_columns, line_numbers, new_text_columns=new_text_indices
        )

    def _find_zero_padded_columns(
        self, content: bytes, used_columns: list[int], is_rewritten: bool
    ) -> set[int]:
        """Return the `code_columns` with a leading zero. `content` is TSV if `is_rewritten`."""
        sep = "\t" if is_rewritten else self.unparsed_section.sep
        texts = pd.read_csv(
            io.BytesIO(content),
            sep=r"\s+" if sep == " " else sep,
            header=None,
            usecols=[used_columns[column_index] for column_index in self.code_columns],
            dtype=str,
            skipinitialspace=True,
        )
        match_leading_zero = re.compile(r"0\d").match
        return {
            column_index
            for column_index in self.code_columns
            if any(map(match_leading_zero, map(str, texts[used_columns[column_index]].unique())))
        }

    def _is_all_data(self, chunk: _ParsedChunk, content: bytes) -> bool:
        """Return whether no row is a comment, an empty row or a repeat of the header."""
        if b"#" in content and re.search(rb"(?m)^# ", content):
            return False
        empty_rows = np.arange(len(chunk.line_numbers), dtype=np.int32)
        for column in chunk.values:
            if len(empty_rows):
                empty_rows = empty_rows[
                    np.isnan(column if len(column) == len(empty_rows) else column[empty_rows])
                ]
        for text in chunk.text_columns.values():
            empty_rows = empty_rows[text[empty_rows] == ""]
        return not len(empty_rows) and not (
            self.header
            and all(
                (text == self.header[column_index]).any()
                for column_index, text in chunk.text_columns.items()
            )
        )


def _count_cells(content: bytes, sep: str) -> int | None:
    """Count the cells of a chunk, since pandas pads short rows; None if quoting is irregular."""
    byte_values = np.frombuffer(content, np.uint8)

    def count_cell_ends(current_bytes: np.ndarray, previous_bytes: np.ndarray) -> int:
        if sep == " ":
            return int(np.count_nonzero((current_bytes <= _SPACE) & (previous_bytes > _SPACE)))
        return int(np.count_nonzero((current_bytes == ord(sep)) | (current_bytes == _NEWLINE)))

    n_cells = count_cell_ends(byte_values[:1], byte_values[-1:]) + sum(
        count_cell_ends(piece[1:], piece[:-1]) for piece in split_into_chunks(byte_values, 1)
    )
    if b'"' not in content:
        return n_cells
    quote_offsets = np.flatnonzero(byte_values == _QUOTE)
    is_delimiter = np.zeros(256, bool)
    is_delimiter[[ord(sep), _NEWLINE, ord("\r"), _QUOTE]] = True
    # A chunk ends with a line end, so offset -1 serves as the byte before offset 0.
    previous_bytes = byte_values[quote_offsets - 1]
    next_bytes = byte_values[quote_offsets + 1]
    is_opening_quote = is_delimiter[previous_bytes] | (
        (previous_bytes == _SPACE) & is_delimiter[byte_values[quote_offsets - 2]]
    )
    if not is_opening_quote.any():
        return n_cells
    if (
        len(quote_offsets) % 2
        or not is_opening_quote[::2].all()
        or not is_delimiter[next_bytes[1::2]].all()
    ):
        return None
    quoted_lengths = quote_offsets[1::2] - quote_offsets[::2]
    quoted_offsets = np.repeat(
        quote_offsets[1::2] - quoted_lengths.cumsum(), quoted_lengths
    ) + np.arange(quoted_lengths.sum())
    return n_cells - count_cell_ends(byte_values[quoted_offsets], byte_values[quoted_offsets - 1])


def _has_leading_zeros(content: bytes, sep: str) -> bool:
    """Return whether any cell may start with a zero that is followed by a digit."""
    for byte_values in split_into_chunks(np.frombuffer(content, np.uint8), overlap=2):
        is_cell_start = (byte_values[:-2] <= _QUOTE) | (byte_values[:-2] == sep.encode()[-1])
        if (is_cell_start & (byte_values[1:-1] == _ZERO) & (byte_values[2:] - _ZERO < 10)).any():
            return True
    return bool(re.match(rb"0\d", content))
