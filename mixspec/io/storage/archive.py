"""The saved-fit file: a zip archive of one JSON record and NumPy arrays, with no pickle."""

import json
import os
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mixspec.errors import DataError, SpecError
from mixspec.inference.redaction import (
    KeepUnused,
    redact_estimate,
    resolve_kept_columns,
)
from mixspec.io.storage.atomic import open_atomic, validate_file_path
from mixspec.io.storage.classifiers import (
    ClassifierState,
    build_classifier_record,
    restore_classifier,
)
from mixspec.io.storage.fit_record import (
    LikelihoodMismatchError,
    deserialize_estimate,
    serialize_estimate,
)
from mixspec.io.storage.migrations import FORMAT_VERSION
from mixspec.io.storage.multiview_record import deserialize_view_partition, serialize_view_partition
from mixspec.io.storage.value_codec import ValueDecoder, ValueEncoder
from mixspec.multiview.partition import ViewPartition
from mixspec.multiview.redaction import redact_partition
from mixspec.results.estimate import Estimate
from mixspec.support import limits
from mixspec.support.version import __version__

FIT_FORMAT = "mixspec fit"
VIEWS_FORMAT = "mixspec views"
CLASSIFIER_FORMAT = "mixspec classifier"
_RECORD_ENTRY_NAME = "fit.json"

type Saved = Estimate | ViewPartition | ClassifierState


class _UnsupportedArchiveError(DataError):
    """A file that is intact, but that this release does not open."""


def save_archive(
    saved: Estimate | ViewPartition, path: str | os.PathLike, keep_unused: KeepUnused = False
) -> None:
    """Write a fit or views, without the columns that neither the model nor `keep_unused` names."""
    if isinstance(saved, ViewPartition):
        saved = redact_partition(saved, resolve_kept_columns(saved.all_fits, keep_unused))
    else:
        saved = redact_estimate(saved, resolve_kept_columns([saved], keep_unused))
    encoder = ValueEncoder()
    record = build_record(saved, encoder)
    write_archive(record, encoder.arrays, validate_file_path(path))


def build_record(saved: Saved, encoder: ValueEncoder) -> dict[str, Any]:
    """Describe `saved` in the current format version; its arrays go to `encoder`."""
    header = {"version": FORMAT_VERSION, "written_by": __version__}
    if isinstance(saved, ViewPartition):
        return {"format": VIEWS_FORMAT} | header | serialize_view_partition(saved, encoder)
    if isinstance(saved, ClassifierState):
        return {"format": CLASSIFIER_FORMAT} | header | build_classifier_record(saved, encoder)
    return {"format": FIT_FORMAT} | header | serialize_estimate(saved, encoder)


def restore_record(record: dict[str, Any], fetch_array: Callable[[str], np.ndarray]) -> Saved:
    """Invert `build_record`, given a function that fetches arrays by name."""
    if record["format"] == VIEWS_FORMAT:
        return deserialize_view_partition(record, fetch_array)
    if record["format"] == CLASSIFIER_FORMAT:
        return restore_classifier(record, fetch_array)
    return deserialize_estimate(record, ValueDecoder(fetch_array))


def check_version(record: dict[str, Any], source_name: str) -> None:
    """Raise DataError if the format version of `record` is newer than `FORMAT_VERSION`."""
    if record["version"] > FORMAT_VERSION:
        raise _UnsupportedArchiveError(
            f"{source_name} has format version {record['version']}, newer than this release reads "
            f"({FORMAT_VERSION}); upgrade mixspec to "
            f"{record.get('written_by', 'a later release')!s:.40} or later"
        )


def write_archive(record: dict[str, Any], arrays: dict[str, np.ndarray], path: Path) -> None:
    """Write the file atomically. Entries carry no date, so equal fits give equal files."""
    text = json.dumps(record, allow_nan=False)
    with open_atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_RECORD_ENTRY_NAME), text)
        for name, values in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, values, allow_pickle=False)


def load_archive(path: str | os.PathLike) -> Saved:
    """Open a file that `save_archive` wrote; raise DataError with the cause if that fails."""
    source = validate_file_path(path)
    if not source.is_file():
        raise DataError(f"there is no file {source}; give the path that `fit.save` wrote")
    try:
        with zipfile.ZipFile(source) as archive:
            return restore_record(_read_record(archive), partial(_read_array, archive))
    except PermissionError as error:
        raise DataError(f"cannot read {source}: {error.strerror}") from None
    except _UnsupportedArchiveError as error:
        raise DataError(str(error)) from None
    except SpecError as error:
        raise DataError(
            f"the model in {source} cannot be built. If it uses a function or a part of your own, "
            f"call `mixspec.register` before you load it. The cause: {error}"
        ) from None
    except LikelihoodMismatchError:
        raise DataError(
            f"the parameters in {source} do not give its likelihood: the file was altered, or a "
            "function or part that you registered is not the one that it was fitted with"
        ) from None
    except Exception as error:  # damage can surface as almost any error of zip, JSON or pandas
        raise _build_damage_error(source, error) from None


def _build_damage_error(source: Path, error: Exception) -> DataError:
    return DataError(
        f"{source} is damaged, or is not a saved fit ({type(error).__name__}: {error!s:.200}). "
        "Restore it from a copy, or fit again. `mixspec.read` opens tables of data, and "
        "`mixspec migrate OLD NEW` converts a pickle of an earlier release"
    )


def _read_record(archive: zipfile.ZipFile) -> dict[str, Any]:
    """Return the JSON record of `archive`, after checking its size, format and version."""
    expansion_bytes = sum(entry.file_size - entry.compress_size for entry in archive.infolist())
    if expansion_bytes > limits.MAX_FILE_BYTES:
        raise _UnsupportedArchiveError(
            f"{archive.filename} would expand by more than {limits.MAX_FILE_BYTES / 2**30:g} GB, "
            "which is the limit; `fit.save` does not compress, so pack it again without "
            "compression"
        )
    record = json.loads(archive.read(_RECORD_ENTRY_NAME))
    formats = (FIT_FORMAT, VIEWS_FORMAT, CLASSIFIER_FORMAT)
    if record["format"] not in formats or record["version"] < 1:
        raise ValueError(f"unknown format {record['format']!r}, version {record.get('version')!r}")
    check_version(record, str(archive.filename))
    return record


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as entry:
        values = np.lib.format.read_array(entry, allow_pickle=False)
        if entry.read(1):  # the checksum is tested only at the entry's end
            raise ValueError(f"the entry {name} has bytes after its array")
    return values
