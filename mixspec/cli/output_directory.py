"""The directory of `--out`. Files are replaced only with `--force`, and formulas are escaped."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from mixspec.errors import DataError, format_list
from mixspec.support.exports import escape_formula, escape_table, replace_control_characters


class OutputDirectory:
    """A directory for the files `file_names`, validated before any work is done."""

    def __init__(self, path: str, file_names: tuple[str, ...], should_overwrite: bool) -> None:
        self.path = Path(path).expanduser()
        self.file_names = file_names
        self.should_overwrite = should_overwrite
        self._validate_path()

    def _validate_path(self) -> None:
        """Raise DataError unless all of `file_names` can be written."""
        existing_path = next(filter(os.path.lexists, (self.path, *self.path.absolute().parents)))
        if not existing_path.is_dir():
            raise DataError(f"{existing_path} is a file; give `--out` a directory")
        if not os.access(existing_path, os.W_OK | os.X_OK):
            raise DataError(f"cannot write in {existing_path}; give `--out` another directory")
        existing_names = [name for name in self.file_names if os.path.lexists(self.path / name)]
        if directory_names := [name for name in existing_names if (self.path / name).is_dir()]:
            raise DataError(
                f"{self.path / directory_names[0]} is a directory; give `--out` another path"
            )
        if existing_names and not self.should_overwrite:
            raise DataError(
                f"{self.path} already holds {format_list(existing_names, 6)}; give `--out` "
                "another directory, or add `--force` to replace them"
            )

    @contextmanager
    def open_staging_directory(self) -> Iterator[Path]:
        """Yield a temporary directory, whose files move to `path` once all are complete.

        An existing file of `file_names` that is not written is removed, as it belongs to another
        fit.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".part-", dir=self.path) as staging_path:
                yield Path(staging_path)
                self._validate_path()  # a fit takes time, and another may have finished meanwhile
                written_names = [
                    name for name in self.file_names if Path(staging_path, name).exists()
                ]
                for name in self.file_names:
                    if name in written_names:
                        os.replace(Path(staging_path, name), self.path / name)
                    else:
                        (self.path / name).unlink(missing_ok=True)
        except OSError as error:
            raise DataError(f"cannot write in {self.path}: {error.strerror or error}") from None
        print(f"Wrote {format_list(written_names, 8)} in {self.path}", file=sys.stderr)


def write_csv(table: pd.DataFrame, path: Path | None, include_index: bool = True) -> None:
    """Write or print a table, with an apostrophe before any text that a spreadsheet would run."""
    escaped_texts: list[str] = []

    def escape_and_record(text: str) -> str:
        escaped = escape_formula(text)
        if escaped != text:
            escaped_texts.append(text)
        return escaped

    table = escape_table(table, escape_and_record)
    # With this line end, a lone carriage return in a name is quoted too.
    text = table.to_csv(path, index=include_index, encoding="utf-8", lineterminator="\r\n")
    if text is not None:
        print(*map(replace_control_characters, text.split("\r\n")), sep="\n", end="", flush=True)
    if escaped_texts:
        destination = path.name if path else "the output"
        print(
            f"In {destination}, an apostrophe keeps a spreadsheet from running "
            f"{format_list(map(repr, dict.fromkeys(escaped_texts)), 3)}.",
            file=sys.stderr,
        )
