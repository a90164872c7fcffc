"""The `migrate` command."""

from argparse import Namespace
from pathlib import Path

from mixspec.cli.outputs import print_to_stderr
from mixspec.errors import DataError, SpecError
from mixspec.io.storage.archive import restore_record, write_archive
from mixspec.io.storage.atomic import validate_file_path
from mixspec.io.storage.fit_record import LikelihoodMismatchError
from mixspec.io.storage.legacy_records import LegacyEncoder, build_legacy_record, find_models
from mixspec.io.storage.legacy_unpickler import StandIn, read_legacy_pickle


def migrate_pickle(arguments: Namespace) -> None:
    """Convert a pickle or joblib dump of an earlier release to a file that `load` opens."""
    input_path = validate_file_path(arguments.old)
    models = _read_models(input_path)
    output_paths = _get_output_paths(validate_file_path(arguments.new), len(models))
    for (location, model), output_path in zip(models, output_paths, strict=True):
        encoder = LegacyEncoder()
        record = build_legacy_record(model, encoder)
        try:
            restore_record(record, encoder.arrays.__getitem__)
        except (SpecError, LikelihoodMismatchError) as error:
            cause = str(error) or "its parameters do not give its likelihood"
            print_to_stderr(
                f"{location} could not be verified. If its spec uses a function or a part of your "
                f"own, call `mixspec.register` before `mixspec.load`. The cause: {cause}"
            )
        write_archive(record, encoder.arrays, output_path)
        print(f"Wrote {output_path}: the {model.class_name} {location}, with all its data columns.")


def _read_models(path: Path) -> list[tuple[str, StandIn]]:
    """Return the location and the stand-in of each model in the pickle at `path`."""
    if not path.is_file():
        raise DataError(f"there is no file {path}; give the path of a pickle as OLD")
    try:
        content = read_legacy_pickle(path)
    except MemoryError:
        raise
    except Exception as error:  # a damaged pickle can raise almost any exception
        raise DataError(
            f"{path} is damaged, or is not a pickle ({type(error).__name__}: {error!s:.200}). "
            "A file that `save` wrote needs no migration; open it with `mixspec.load`"
        ) from None
    models = list(find_models(content, path.name, set()))
    if not models:
        raise DataError(
            f"{path} holds no fit, views or classifier of an earlier release. A pickle of this "
            "release needs no migration; other results must be computed again from their fit"
        )
    return models


def _get_output_paths(path: Path, model_count: int) -> list[Path]:
    """Return `path` for one model, and numbered paths for several. None of them may exist."""
    paths = [path]
    if model_count > 1:
        paths = [path.with_stem(f"{path.stem}-{index + 1}") for index in range(model_count)]
    for output_path in paths:
        if output_path.exists():
            raise DataError(f"{output_path} exists; delete it, or give another path as NEW")
    return paths
