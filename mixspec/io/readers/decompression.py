"""Read the bytes of a file, and decompress them up to `limits.MAX_FILE_BYTES`."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path

from mixspec.errors import DataError
from mixspec.io.readers.text_table import format_quoted_list
from mixspec.support import limits

_CHUNK_BYTES = 2**22
_MAX_COMPRESSION_LAYERS = 3  # an archive can hold itself
_DECOMPRESSION_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)


def load_decompressed_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the content of a local file, with any compression undone. A workbook stays zipped."""
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", os.fspath(path)):
        raise DataError("this is a URL, and only local files are read; download it first")
    try:
        file_path = Path(os.path.expanduser(path))
        if file_path.is_dir():
            raise DataError("this is a directory; name a file inside it")
        content = file_path.read_bytes()
    except DataError:
        raise
    except FileNotFoundError:
        raise DataError("there is no such file; check the name and the directory") from None
    except (OSError, ValueError) as error:
        raise DataError(f"it cannot be opened ({getattr(error, 'strerror', error)})") from None
    for _ in range(_MAX_COMPRESSION_LAYERS + 1):
        decompressed = _decompress_layer(content)
        if decompressed is None:
            break
        content = decompressed
    else:
        raise DataError("it is compressed many times over; unpack it first")
    if not content:
        raise DataError("the file is empty")
    return content


def _decompress_layer(content: bytes) -> bytes | None:
    """Undo one layer of compression, detected by its signature; None if there is none."""
    try:
        if content.startswith(b"\x1f\x8b"):
            return _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
        if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", content):
            return _read_within_limit(bz2.BZ2File(io.BytesIO(content)))
        if content.startswith(b"\xfd7zXZ\x00"):
            return _read_within_limit(lzma.LZMAFile(io.BytesIO(content)))
        if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _extract_zip_member(content)
    except DataError:
        raise
    except (*_DECOMPRESSION_ERRORS, zipfile.BadZipFile) as error:
        raise DataError(
            f"the compressed file or workbook is damaged or cut short ({error}); "
            "download or save it again"
        ) from None
    return None


def _read_within_limit(stream: io.BufferedIOBase) -> bytes:
    # The first pass only counts bytes, so an oversized stream is rejected in constant memory.
    n_bytes = 0
    while chunk := stream.read(_CHUNK_BYTES):
        n_bytes += len(chunk)
        check_expanded_size(n_bytes)
    stream.seek(0)
    return stream.read()


def _extract_zip_member(content: bytes) -> bytes | None:
    """Return the only file in a zip archive, or None if the archive is an Excel workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never yields more of a member than the size that it declares.
        check_expanded_size(sum(member.file_size for member in archive.infolist()))
        names = [
            name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name
        ]
        if "[Content_Types].xml" in names:
            return None
        if "content.xml" in names:
            raise DataError("this is an OpenDocument file; save it as .xlsx or CSV")
        if len(names) != 1:
            raise DataError(
                f"the archive holds {format_quoted_list(names) or 'no file'}; unpack it and name "
                "one file"
            )
        with archive.open(names[0]) as member:
            return member.read(archive.getinfo(names[0]).file_size)


def check_expanded_size(n_bytes: float) -> None:
    """Refuse compressed or sparse data that would expand past the limit."""
    if n_bytes > limits.MAX_FILE_BYTES:
        raise DataError(
            f"it expands to more than {limits.MAX_FILE_BYTES / 2**20:,.6g} MiB, the limit for "
            "compressed or sparse data; if that is right, save it as CSV, or pass a dense DataFrame"
        )
