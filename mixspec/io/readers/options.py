"""Validate the options of `read`, which come from Python or from the command line."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mixspec.errors import DataError
from mixspec.io.readers.dates import check_date_order
from mixspec.io.readers.text_table import clean_cell, format_option

_LINE_NUMBER = re.compile(r"[1-9][0-9]{0,11}")


@dataclass(frozen=True)
class ReadOptions:
    """As in `read`. `header` is lines, True for the first row, False for none, or None."""

    transpose: bool = False
    columns: list[str] | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: tuple[int, ...] | bool | None = None
    body: int | None = None
    index: str | bool | None = None
    sheet: str | int | None = None
    na_values: tuple[str, ...] = ()
    fill: bool = False
    long: bool = False
    dates: str | None = None

    @classmethod
    def from_arguments(
        cls,
        columns: object = None,
        header: object = None,
        body: object = None,
        na_values: object = None,
        **other_options: Any,
    ) -> ReadOptions:
        """Check the options as a user gave them."""
        if body is not None and not _LINE_NUMBER.fullmatch(str(body)):
            raise DataError(f"body (--body) is a line, counted from 1, and cannot be {body!r}")
        options = cls(
            columns=None if columns is None else _to_string_list(columns),
            header=_parse_header_option(header),
            body=None if body is None else int(str(body)),
            na_values=() if na_values is None else tuple(_to_string_list(na_values)),
            **other_options,
        )
        if options.decimal not in (None, ".", ","):
            raise DataError(
                f"pass {format_option('decimal', '.')} or {format_option('decimal', ',')}, "
                f"not {options.decimal!r}"
            )
        check_date_order(options.dates)
        if options.dates and not options.long:
            raise DataError("dates (--dates) is for long data; pass long=True, or --id and --value")
        if options.long and (options.transpose or options.index not in (None, False, "none")):
            raise DataError(
                "long data keep every column where it is; leave out transpose (--transpose) and "
                "index (--index), and name the subject with id= (--id)"
            )
        if options.body and max(options.header_lines, default=0) >= options.body:
            raise DataError("body (--body) must be a line below the header")
        return options

    @property
    def header_lines(self) -> tuple[int, ...]:
        """The lines that `header` names, if it names any."""
        return self.header if isinstance(self.header, tuple) else ()


def _to_string_list(values: object) -> list[str]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    return [clean_cell(str(value)) for value in values]


def _parse_header_option(header: object) -> tuple[int, ...] | bool | None:
    """Convert the option `header` to sorted line numbers, a Boolean or None."""
    if header is None:
        return None
    keyword = str(header).lower()
    if keyword in ("true", "first", "false", "none"):
        return keyword in ("true", "first")
    lines = [line.strip() for line in ",".join(_to_string_list(header)).split(",")]
    if all(map(_LINE_NUMBER.fullmatch, lines)):
        return tuple(sorted(set(map(int, lines))))
    raise DataError(
        f"the header's line is counted from 1, and cannot be {header!r}; pass "
        f"{format_option('header', 1)}, {format_option('header', [1, 2])}, or "
        f"{format_option('header', False)} if there is none"
    )
