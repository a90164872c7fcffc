"""Split delimited text into rows of cells, and detect its separator."""

import csv
import re
from collections import Counter
from functools import cache
from itertools import islice

import numpy as np

from mixspec.errors import DataError
from mixspec.io.readers.number_parsing import is_number
from mixspec.io.readers.text_table import (
    CellGrid,
    QuotedCell,
    UnparsedSection,
    format_option,
    get_trimmed_length,
)
from mixspec.support import limits

# The comma comes late because it also marks decimals, and the space because names hold it.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SEPARATOR_ALIASES = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "space": " ",
    "whitespace": " ",
    "\\s+": " ",
}
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2000  # of each line
MAX_SMALL_FILE_BYTES = 2**20  # of a larger file, only the head and the tail are split here
HEAD_SAMPLE_BYTES = 2**15  # the tail is a quarter of this
_MIN_HEAD_ROWS = 24
_LINE = re.compile(r"[^\n]+")
_QUOTED_TEXT = re.compile(r'"[^"]*"')
_DATA_LINE_START = re.compile(rb'\n(?![\r\n]|"?[#!^]|```)')
_DECIMAL_COMMA = re.compile(r"[-+−]?\d[\d.]*,\d+(e[-+]?\d+)?", re.IGNORECASE)


def split_delimited_text(
    content: bytes, sep: str | None, decimal: str | None, min_head_lines: int = 0
) -> CellGrid:
    """Split UTF-8 text into rows of cells, without the empty rows.

    Of a large file, only the head and the tail are split. The head extends beyond the line
    `min_head_lines`, and the rest becomes the grid's `unparsed_section`.
    """
    n_lines = _count_lines(content)
    start, stop = _locate_unparsed_section(content, min_head_lines)
    text = content[:start].decode().replace("\r", "")
    if not re.search(r'[^\s,;"]', text):
        return CellGrid([], [])
    if sep_directive := re.match(r'"?sep=(.)"?[,;\t ]*$', text, re.IGNORECASE | re.MULTILINE):
        text = text[sep_directive.end() :]
        sep = sep or sep_directive[1]
    sep = _detect_separator(text, decimal) if sep is None else _validate_separator(sep)
    grid = parse_records(text, sep, 1)
    if start < stop:
        line_number = 1 + text.count("\n")
        n_lines -= line_number - 1 + content.count(b"\n", stop)
        tail = parse_records(content[stop:].decode(), sep, line_number + n_lines)
        section = UnparsedSection(content, start, stop, line_number, n_lines, sep)
        grid = CellGrid(grid.rows + tail.rows, grid.line_numbers + tail.line_numbers, section)
    grid.separator = sep
    return grid


def _locate_unparsed_section(content: bytes, min_head_lines: int) -> tuple[int, int]:
    """Return the byte offsets between head and tail; both are `len(content)` for a small file."""
    n_bytes = len(content)
    if n_bytes <= MAX_SMALL_FILE_BYTES:
        return n_bytes, n_bytes
    row_matches = islice(_DATA_LINE_START.finditer(content), min_head_lines + _MIN_HEAD_ROWS, None)
    head_offset = next((row.start() for row in row_matches), n_bytes)
    start = find_row_end(content, 0, min(n_bytes, head_offset + HEAD_SAMPLE_BYTES))
    stop = max(start, n_bytes - HEAD_SAMPLE_BYTES // 4)
    for _ in range(_MIN_HEAD_ROWS // 4):
        stop = max(start, content.rfind(b"\n", start, stop - 1) + 1)
    if content.count(b'"', stop) % 2:  # the tail starts inside a quoted cell; extend it upwards
        for _ in range(_SAMPLE_LINES):
            line_end = stop
            stop = max(start, content.rfind(b"\n", start, stop - 1) + 1)
            if content.count(b'"', stop, line_end) % 2:
                break
    return (start, stop) if start < stop else (n_bytes, n_bytes)


def find_row_end(content: bytes, start: int, min_offset: int) -> int:
    """Return the first line end from `min_offset` that is outside quotes, counting from `start`."""
    first_line_end = line_end = content.find(b"\n", min_offset) + 1 or len(content)
    if content.find(b'"', start, line_end) < 0:
        return line_end
    n_quotes = np.count_nonzero(
        np.frombuffer(content, np.uint8, line_end - start, start) == ord('"')
    )
    for _ in range(_SAMPLE_LINES):
        if n_quotes % 2 == 0:
            return line_end
        start = line_end
        line_end = content.find(b"\n", line_end) + 1 or len(content)
        n_quotes += content.count(b'"', start, line_end)
    return first_line_end  # the unpaired quotation mark is a literal one


def _count_lines(content: bytes) -> int:
    """Count the line ends, and refuse a file that is past the limits."""
    byte_values = np.frombuffer(content, np.uint8)
    chunk_bytes = min(2**18, limits.MAX_LINE_BYTES)
    n_lines = 0
    line_bytes = 0
    for start in range(0, len(byte_values), chunk_bytes):
        n_line_ends = int(np.count_nonzero(byte_values[start : start + chunk_bytes] == ord("\n")))
        n_lines += n_line_ends
        line_bytes = 0 if n_line_ends else line_bytes + chunk_bytes
        if line_bytes > limits.MAX_LINE_BYTES:
            raise DataError(
                f"line {n_lines + 1} is longer than {limits.MAX_LINE_BYTES:,} bytes, the limit "
                "for a line; save the table transposed, or as Parquet"
            )
        if n_lines > limits.MAX_FILE_LINES:
            raise DataError(
                f"it has more than {limits.MAX_FILE_LINES:,} lines, the limit for a text file; "
                "keep fewer rows, or save the table as Parquet"
            )
    return n_lines


def parse_records(text: str, sep: str, line_number: int) -> CellGrid:
    """Split text whose first line has the number `line_number`."""
    text = text.replace("\r", "")
    grid = CellGrid([], [])
    row_start = 0
    row_end = 0
    while match := _LINE.search(text, row_end):
        line_number += text.count("\n", row_start, match.start())
        row_start, row_end = match.span()
        line = match[0]
        if line.startswith("```"):
            continue
        if sep == " " and line.startswith("# "):
            row = [line]
        elif '"' in line:
            row, row_end = _split_quoted_row(text, row_start, sep, line_number)
        elif sep == " ":
            row = [cell for cell in line.replace("\t", " ").split(" ") if cell]
        else:
            row = line.split(sep)
        if get_trimmed_length(row):
            grid.rows.append(row)
            grid.line_numbers.append(line_number)
    return grid


@cache
def _compile_cell_patterns(sep: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Return the patterns of a quoted cell and of an unquoted one.

    The groups are the quoted text (first pattern only), the unquoted text, and the separator,
    which is None at the end of a row.
    """
    if sep == " ":
        padding = r"[ \t]*"
        unquoted_text = r"([^ \t\n]*)"
        terminator = r"(?:[ \t]*(?=\n|\Z)|([ \t]))"
    else:
        padding = " *"
        unquoted_text = rf"([^{re.escape(sep)}\n]*)"
        terminator = f"({re.escape(sep)})?"
    quoted_text = r'"((?:[^"]++|"")*+)"'
    return re.compile(padding + quoted_text + unquoted_text + terminator), re.compile(
        padding + unquoted_text + terminator
    )


def _split_quoted_row(text: str, offset: int, sep: str, line_number: int) -> tuple[list[str], int]:
    """Return the cells of the row that starts at `offset`, and the offset of its end."""
    quoted_pattern, unquoted_pattern = _compile_cell_patterns(sep)
    row: list[str] = []
    while True:
        match = quoted_pattern.match(text, offset)
        if match and sep == "\t":
            # Tab-separated text has no quoting of its own, so only a whole cell counts as quoted.
            spans_rows = "\n" in match[1] and "\t" in match[1]
            match = None if match[2].strip() or spans_rows else match
        if match and not ("\n" in match[1] and _contains_data_rows(match[1], sep)):
            row.append(QuotedCell(match[1].replace('""', '"') + match[2]))
        elif (match := unquoted_pattern.match(text, offset)) and (
            sep == "\t" or match[1][:1] != '"'
        ):
            row.append(match[1])
        else:
            raise DataError(
                f"a cell on line {line_number} does not end; close or remove its quotation mark, "
                f"or name the separator, as in {format_option('sep', 'tab')}"
            )
        offset = match.end()
        if match.groups()[-1] is None:
            return row, offset


def _contains_data_rows(cell: str, sep: str) -> bool:
    """Return whether a quoted `cell` spans rows of numbers, which means an unclosed quote."""
    for line in cell.split("\n"):
        is_numeric = list(map(is_number, line.split(sep)))
        if len(is_numeric) > 1 and any(is_numeric) and 2 * sum(is_numeric) >= len(is_numeric) - 1:
            return sep != " " or 2 * sum(is_numeric) > len(is_numeric) or not cell.startswith(line)
    return False


def _validate_separator(sep: str) -> str:
    sep = _SEPARATOR_ALIASES.get(sep, sep) if isinstance(sep, str) else sep
    if not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
        raise DataError(
            f"the separator must be one character, 'tab' or 'space', not {sep!r}; "
            f"an example is {format_option('sep', ';')}"
        )
    return sep


def _split_line(line: str, sep: str) -> list[str]:
    if sep == "\t" and line.count('"') % 2:
        return line.split(sep)
    line = line.replace("\t", " ").strip() if sep == " " else line
    return next(csv.reader([line], delimiter=sep, skipinitialspace=True), [])


def _detect_separator(text: str, decimal: str | None) -> str:
    """Return the first separator that splits most lines, preferring one that yields numbers."""
    lines = (match[0] for match in _LINE.finditer(text))
    data_lines = (
        line for line in lines if line.strip(" \t,;") and not re.match(r'"*([#!^]|$)|```', line)
    )
    full_lines = list(islice(data_lines, _SAMPLE_LINES))
    sample_lines = [line[:_SAMPLE_CHARACTERS] for line in full_lines]
    body_lines = sample_lines[len(sample_lines) // 3 :]  # skips any title lines
    candidates: list[str] = []
    for sep in _SEPARATORS:
        rows = [row for line in body_lines if len(row := _split_line(line, sep)) > 1]
        if 2 * len(rows) <= len(body_lines):
            continue
        if all(row[0].rstrip().endswith((",", ";")) for row in rows):
            continue  # padding after the real separator
        if sep in ";|" and _is_inside_cells(sep, full_lines):
            continue
        if sep == decimal and not any('"' in line for line in body_lines):
            continue
        if sep == " " and len(sample_lines[0].split()) == 1 and not body_lines[-1].startswith('"'):
            continue  # one column, of names with spaces
        if sep == "," and not candidates and _has_decimal_commas(sample_lines, body_lines, decimal):
            return " "
        if any(is_number(cell) for row in rows for cell in row):
            if sep == "," and candidates and all(candidates[0] in line for line in sample_lines):
                break
            if sep != " " or not candidates:
                return sep
        if sep != " ":
            candidates.append(sep)
    return candidates[0] if candidates else "\t"


def _is_inside_cells(sep: str, lines: list[str]) -> bool:
    """Return whether commas split the lines better than `sep`, as where cells hold `a|b`."""
    unquoted_lines = [_QUOTED_TEXT.sub("x", line) for line in lines]
    body_lines = unquoted_lines[len(unquoted_lines) // 3 :]
    if all(is_number(cell) for line in body_lines for cell in line.split(sep) if "," in cell):
        return False  # no commas, or decimal commas

    def score_separator(candidate: str) -> tuple[int, int]:
        """Count the lines of the usual width, and then the numbers."""
        modal_count = Counter(line.count(candidate) for line in body_lines).most_common(1)[0][0]
        line_count = (
            sum(line.count(candidate) == modal_count for line in unquoted_lines)
            if modal_count
            else 0
        )
        cells = (cell for line in body_lines for cell in line[:_SAMPLE_CHARACTERS].split(candidate))
        return line_count, sum(map(is_number, cells))

    return score_separator(",") > score_separator(sep)


def _has_decimal_commas(
    sample_lines: list[str], body_lines: list[str], decimal: str | None
) -> bool:
    """Return whether lines that split at commas are rather `1,5 2,5`: numbers between spaces."""

    def is_every_comma_decimal(line: str) -> bool:
        unquoted_line = re.sub(r'"[^"]*"', "x", line)
        return all(_DECIMAL_COMMA.fullmatch(cell) for cell in unquoted_line.split() if "," in cell)

    if decimal == "." or not all(
        is_every_comma_decimal(line) and " " in line.strip()
        for line in body_lines[1:] or body_lines
    ):
        return False
    n_cells = len(_split_line(body_lines[-1], " "))
    n_commas = body_lines[-1].count(",")
    if any(
        line.count(",") == n_commas and not is_every_comma_decimal(line) for line in sample_lines
    ):
        return False  # a comma-separated header
    has_header = any(
        "," not in line and n_cells - len(_split_line(line, " ")) in (0, 1) for line in sample_lines
    )
    if has_header or max(line.count(",") for line in body_lines) > 1:
        return True
    raise DataError(
        "the cells may be separated by commas, or by spaces with decimal commas; pass "
        f"{format_option('sep', 'comma')} or {format_option('sep', 'space')}"
    )
