"""The state that public objects pickle: a saved record and its arrays, with no internal class.

Unlike a saved file, the state keeps every column, labels of any type, and the registered functions
and classes that the spec names.
"""

import pickle
import re
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from mixspec.errors import DataError
from mixspec.formulas.functions import RESERVED_FUNCTIONS
from mixspec.formulas.shapes import SHAPE_FUNCTIONS
from mixspec.io.storage.archive import Saved, build_record, check_version, restore_record
from mixspec.io.storage.fit_record import LikelihoodMismatchError
from mixspec.io.storage.migrations import FORMAT_VERSION
from mixspec.io.storage.value_codec import ValueEncoder
from mixspec.language import model_specs, registry
from mixspec.language.statements import ModelGrid, parse_model_grid

_JSON_TYPES = (type(None), bool, int, str)


class _ObjectEncoder(ValueEncoder):
    """Stores labels as they are, among the arrays, so that each keeps its type."""

    def encode_value(self, value: Any) -> Any:
        if type(value) in _JSON_TYPES:
            return value
        if isinstance(value, pd.Series | pd.DataFrame):
            return super().encode_value(value)
        return self.encode_array(value)


def build_pickle_state(saved: Saved) -> dict[str, Any]:
    """Return the pickle state of a fit, views or a classifier."""
    encoder = _ObjectEncoder()
    record = build_record(saved, encoder)
    spec_texts = [record.get("spec", "")]
    for fit_record in record.get("fits", [record]):
        # The first column of `candidates` has the spec of every model that was tried.
        spec_texts += fit_record["candidates"]["table"][0]["labels"]
    return {
        "record": record,
        "arrays": encoder.arrays,
        "extensions": _serialize_extensions("\n".join(spec_texts)),
    }


def restore_pickle_state(state: dict[str, Any]) -> Any:
    """Invert `build_pickle_state`."""
    _prepare_restore(state)
    arrays: dict[str, np.ndarray] = state["arrays"]
    try:
        return restore_record(state["record"], arrays.__getitem__)
    except LikelihoodMismatchError:
        raise DataError(
            "the parameters in this pickle do not give its likelihood: a function or part that "
            "you registered is not the one that it was fitted with"
        ) from None


def build_spec_pickle_state(model_grid: ModelGrid) -> dict[str, Any]:
    """Return the pickle state of a spec, given its canonical `model_grid`."""
    text = "; ".join(model_specs.format_model_grid(model_grid))
    record = {"version": FORMAT_VERSION, "spec": text, "implied_cov": model_grid.is_default_cov}
    return {"record": record, "extensions": _serialize_extensions(text)}


def restore_spec_pickle_state(state: dict[str, Any]) -> ModelGrid:
    """Invert `build_spec_pickle_state`."""
    _prepare_restore(state)
    record = state["record"]
    return replace(
        model_specs.normalize_model_grid(parse_model_grid(record["spec"])),
        is_default_cov=record["implied_cov"],
    )


def _prepare_restore(state: dict[str, Any]) -> None:
    """Check the version of `state`, and register its extensions unless the user has done so."""
    if "record" not in state:
        raise DataError(
            "this pickle holds the internal classes of an earlier release; convert it with "
            "`mixspec migrate OLD NEW`, and open NEW with `mixspec.load`"
        )
    check_version(state["record"], "this pickle")
    registries = _get_registries()
    for (kind, name), serialized in state["extensions"].items():
        if not _is_user_defined(name, registries[kind].get(name)):
            registries[kind][name] = pickle.loads(serialized)


def _serialize_extensions(spec_text: str) -> dict[tuple[str, str], bytes]:
    """Serialize the user's registered functions and classes that `spec_text` names.

    They stay bytes until needed, because cloudpickle's bytecode is specific to one Python version.
    """
    words = set(re.findall(r"\w+", spec_text))
    words |= {word.rpartition("_")[0] for word in words}  # `name_g` names the structure `name`
    return {
        (kind, name): cloudpickle.dumps(extension)
        for kind, entries in _get_registries().items()
        for name, extension in entries.items()
        if name in words and _is_user_defined(name, extension)
    }


def _get_registries() -> dict[str, dict[str, Any]]:
    return {
        "function": registry.functions,
        "covariance": registry.structures,
        "family": registry.families,
    }


def _is_user_defined(name: str, extension: Any) -> bool:
    if (
        extension is None
        or extension is RESERVED_FUNCTIONS.get(name)
        or extension is SHAPE_FUNCTIONS.get(name)
    ):
        return False
    return not str(getattr(extension, "__module__", "")).startswith("mixspec.")
