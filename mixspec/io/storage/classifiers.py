"""A classifier as a saved record, and back. Each of its fits is stored as any saved fit is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixspec.data.dataset import Dataset
from mixspec.engine import FitOptions
from mixspec.io.storage.fit_record import (
    build_dataset_record,
    build_options_record,
    deserialize_estimate,
    restore_dataset,
    restore_options,
    serialize_estimate,
)
from mixspec.io.storage.value_codec import ValueDecoder, ValueEncoder
from mixspec.language import model_specs
from mixspec.language.statements import ModelGrid, parse_model_grid
from mixspec.results.estimate import Estimate


@dataclass(frozen=True)
class ClassifierState:
    """A classifier's fits, and the training inputs that cross-validation needs.

    Attributes
    ----------
    class_codes : ndarray of shape (n_rows,)
        Each row's index in `class_names`, or -1 if it is unlabelled.
    class_proportions : ndarray or None
        None if the classes are the components of one estimate, and not one estimate each.
    """

    dataset: Dataset
    model_grid: ModelGrid
    options: FitOptions
    n_jobs: int | None
    class_codes: np.ndarray
    class_names: list
    class_proportions: np.ndarray | None
    estimates: list[Estimate]


def build_classifier_record(state: ClassifierState, encoder: ValueEncoder) -> dict[str, Any]:
    """Describe a classifier in JSON; the arrays of fit k go to `encoder` under `fits/k/`."""
    fit_records = [
        serialize_estimate(estimate, encoder.with_prefix(f"fits/{index}/"))
        for index, estimate in enumerate(state.estimates)
    ]
    return {
        "fits": fit_records,
        "data": build_dataset_record(state.dataset, encoder),
        "spec": "; ".join(model_specs.format_model_grid(state.model_grid)),
        "implied_cov": state.model_grid.is_default_cov,
        "component_counts": list(state.model_grid.G),
        "options": build_options_record(state.options),
        "n_jobs": state.n_jobs,
        "class_codes": encoder.encode_array(state.class_codes),
        "class_names": [encoder.encode_value(name) for name in state.class_names],
        "class_proportions": encoder.encode_array(state.class_proportions),
    }


def restore_classifier(
    record: dict[str, Any], fetch_array: Callable[[str], np.ndarray]
) -> ClassifierState:
    """Invert `build_classifier_record`, given a function that fetches arrays by name."""
    decoder = ValueDecoder(fetch_array)
    dataset = restore_dataset(record["data"], decoder)
    model_grid = replace(
        model_specs.normalize_model_grid(
            parse_model_grid(record["spec"], dataset.available_variables)
        ),
        G=tuple(record["component_counts"]),
        is_default_cov=record["implied_cov"],
    )
    estimates = [
        deserialize_estimate(
            fit_record | {"version": record["version"]}, decoder.with_prefix(f"fits/{index}/")
        )
        for index, fit_record in enumerate(record["fits"])
    ]
    return ClassifierState(
        dataset=dataset,
        model_grid=model_grid,
        options=restore_options(record["options"]),
        n_jobs=record["n_jobs"],
        class_codes=decoder.decode_value(record["class_codes"]),
        class_names=[decoder.decode_value(name) for name in record["class_names"]],
        class_proportions=decoder.decode_value(record["class_proportions"]),
        estimates=estimates,
    )
