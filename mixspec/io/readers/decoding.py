"""Decode the bytes of a text file, and convert them to UTF-8."""

import re

import numpy as np
from charset_normalizer import from_bytes

from mixspec.errors import DataError
from mixspec.io.readers.text_table import format_option, split_into_chunks

# In order of preference: valid UTF-8 is usually valid Windows-1252 too, and may score better so.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "utf_16_le", "utf_16_be"]
_MAX_CHAOS = 1.0  # the library's default suits prose, and rejects tables of symbols and names
_SAMPLE_BYTES = 2**16
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_MARKUP = re.compile(rb'\s*(<(!doctype|html|\?xml|table)|[\[{]\s*[\[{]|\{\s*")', re.IGNORECASE)


def convert_to_utf8(content: bytes, encoding: str | None) -> bytes:
    """Return the text of a file as UTF-8, in which every line ends with LF or CR LF."""
    encoding = encoding or _detect_encoding(content)
    try:
        content = content.decode(encoding).lstrip("\ufeff").encode()
    except LookupError, TypeError:
        raise DataError(
            f"there is no encoding named {encoding!r}; an example is "
            f"{format_option('encoding', 'cp1252')}"
        ) from None
    except ValueError as error:
        raise DataError(
            f"the text is not valid {encoding} ({error}); the file is damaged, or needs "
            f"another encoding, such as {format_option('encoding', 'cp1252')}"
        ) from None
    _reject_binary_data(content[:_SAMPLE_BYTES].decode(errors="ignore"))
    if _MARKUP.match(content[:_SAMPLE_BYTES]):
        raise DataError("this is HTML, XML or JSON, not a table; save the data as CSV or .xlsx")
    if b"\r" in content and _has_bare_return(content):
        return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _has_bare_return(content: bytes) -> bool:
    """Return whether any CR in `content` is not followed by LF."""
    if content.endswith(b"\r"):
        return True
    chunks = split_into_chunks(np.frombuffer(content, np.uint8), overlap=1)
    return any(((chunk[:-1] == ord("\r")) & (chunk[1:] != ord("\n"))).any() for chunk in chunks)


def _detect_encoding(content: bytes) -> str:
    matches = from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=_MAX_CHAOS, preemptive_behaviour=False
    )
    if not matches:
        raise DataError(
            "this is binary data, or text that is not UTF-8, UTF-16, UTF-32 or Windows-1252; save "
            f"it as UTF-8, or name its encoding, as in {format_option('encoding', 'cp1251')}"
        )
    return min((match.encoding for match in matches), key=_ENCODINGS.index)


def _reject_binary_data(sample: str) -> None:
    """Raise DataError if more than 2% of `sample`, and more than 2, are control characters."""
    if len(_CONTROL_CHARACTER.findall(sample)) > max(2, 0.02 * len(sample)):
        raise DataError(
            "this is binary data, not a table; save it as CSV, Excel or Parquet "
            "(if it is text, name its encoding with encoding= or --encoding)"
        )
