"""Write files atomically: a reader sees the old file or the complete new one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from mixspec.errors import DataError


def validate_file_path(path: object) -> Path:
    """Return an argument as a path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"give the path of a file, not a {type(path).__name__}")
    path_text = os.fspath(path)
    if os.path.basename(path_text) in ("", "."):  # Path would drop the last slash
        raise DataError(f"{path_text!r} names a directory; give a file name")
    return Path(path).expanduser()


@contextmanager
def open_atomic(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` when the block exits without an error."""
    target_path = Path(os.path.realpath(path))  # a symbolic link at `path` is preserved
    if target_path.exists() and not target_path.is_file():
        raise DataError(f"cannot write {path}: it is a directory or a device; give a file name")
    # `os.replace` ignores the write permission of the file, so check it first.
    if target_path.exists() and not (
        os.access(target_path, os.W_OK) and target_path.stat().st_mode & 0o222
    ):
        raise DataError(f"cannot write {path}: it is read-only; choose another name, or unlock it")
    temporary_path = target_path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        try:
            with open(temporary_path, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target_path.exists():
                temporary_path.chmod(target_path.stat().st_mode)
            os.replace(temporary_path, target_path)
        finally:
            temporary_path.unlink(missing_ok=True)
    except OSError as error:
        remedy = (
            "choose another path" if target_path.parent.is_dir() else "make its directory first"
        )
        raise DataError(f"cannot write {path}: {error.strerror or error}; {remedy}") from None
