"""Refuse a level of a factor that is written in two ways."""

import re
import unicodedata
from typing import Any

import pandas as pd

from mixspec.errors import DataError
from mixspec.io.readers.sentinels import is_declared

_GENOTYPE_PATTERN = re.compile(r"(?:([a-z])/?\1)+", re.IGNORECASE)  # AA, Aa and aa are three levels


def validate_level_spellings(name: Any, column: pd.Series, real_values: list[Any]) -> None:
    """Raise DataError if two text levels differ only in case, spacing or a final full stop."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return
    levels = sorted({cell for cell in column.tolist() if isinstance(cell, str) and cell.strip()})
    if all(map(_GENOTYPE_PATTERN.fullmatch, levels)):
        return
    spellings: dict[str, str] = {}
    for level in levels:
        normalized = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        first_spelling = spellings.setdefault(normalized, level)
        if first_spelling != level and not is_declared(level, real_values):
            raise DataError(
                f"{name} holds both {first_spelling!r} and {level!r}. If they are one level, "
                "correct one of them. If they are two, make the column a Categorical, or read the "
                f"file with real_values=[{level!r}] (--real-values {level!r})"
            )
