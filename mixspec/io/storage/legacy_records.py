"""Build records of format 3 from the pickles of releases 557f745, 4184e68 and 2b9e192.

The class names and the keys here are those in the pickles. They are stored data, and do not follow
the names in today's code.
"""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from mixspec.io.storage.archive import CLASSIFIER_FORMAT, FIT_FORMAT, VIEWS_FORMAT
from mixspec.io.storage.legacy_unpickler import StandIn
from mixspec.io.storage.value_codec import ValueEncoder

_RECORD_VERSION = 3


class LegacyEncoder(ValueEncoder):
    """Also encodes the stand-in for a subclass of DataFrame, as a plain DataFrame."""

    def encode_value(self, value: Any) -> Any:
        """Encodea label, an array, a Series or a DataFrame."""
        if isinstance(value, StandIn) and value.state.get("_typ") == "dataframe":
            frame = pd.DataFrame.__new__(pd.DataFrame)
            frame.__setstate__(value.state | {"_metadata": []})
            return self.encode_frame(frame)
        return super().encode_value(value)


def find_models(node: Any, location: str, visited: set[int]) -> Iterator[tuple[str, StandIn]]:
    """Yield each Fit, Views and Discriminant in `node`, with the expression that selects it."""
    if id(node) in visited:
        return
    visited.add(id(node))
    if isinstance(node, dict):
        for key, child in node.items():
            yield from find_models(child, f"{location}[{key!r}]", visited)
    elif isinstance(node, list | tuple):
        for index, child in enumerate(node):
            yield from find_models(child, f"{location}[{index}]", visited)
    elif isinstance(node, StandIn):
        is_model = node.class_name in ("Fit", "Views", "Discriminant")
        if is_model and node.module_name.startswith("mixspec."):  # today's module is `mixspec`
            yield location, node
            return
        for name, child in node.state.items():
            yield from find_models(child, f"{location}.{name}", visited)


def build_legacy_record(model: StandIn, encoder: ValueEncoder) -> dict[str, Any]:
    """Return the record of a result of `find_models`; its arrays go to `encoder`."""
    if model.class_name == "Fit":
        record = {"format": FIT_FORMAT} | _build_fit_record(model.arguments[0].state, encoder)
    elif model.class_name == "Views":
        record = {"format": VIEWS_FORMAT} | _build_views_record(model.arguments[0].state, encoder)
    else:
        record = {"format": CLASSIFIER_FORMAT} | _build_classifier_record(model.state, encoder)
    return {"version": _RECORD_VERSION} | record


def _build_fit_record(estimate: dict[str, Any], encoder: ValueEncoder) -> dict[str, Any]:
    classes = {
        str(component): encoder.encode_value(label)
        for component, label in estimate["classes"].items()
    }
    return {
        "spec": _get_spec_text(estimate),
        "options": _build_options_record(estimate["options"].state),
        "classes": classes,
        "remarks": list(estimate["remarks"]),
        "solutions": _build_solutions_record(estimate, encoder),
        "data": _build_dataset_record(estimate["dataset"].state, encoder),
        "candidates": encoder.encode_value(estimate["candidates"]),
    }


def _get_spec_text(estimate: dict[str, Any]) -> str:
    """Return the text of the fitted model, which is the first of the candidates."""
    text = estimate["candidates"]["spec"].iloc[0]
    response = estimate["model"].state["member"].state.get("response")
    response_name = None if response is None else response.state["value"]
    if response_name in ("transform", "censor") and f"`{response_name}` ~" not in text:
        # 4184e68 had no statements of these names, and wrote such a response without backticks.
        return re.sub(rf"(^|; ){response_name} ~", rf"\1`{response_name}` ~", text, count=1)
    return text


def _build_options_record(options: dict[str, Any]) -> dict[str, Any]:
    record = dict(options)
    if "automatic" in record:  # `blind` in 557f745, and in every record
        record["blind"] = record.pop("automatic")
    return record


def _build_solutions_record(estimate: dict[str, Any], encoder: ValueEncoder) -> dict[str, Any]:
    runs = estimate["solutions"].state
    model = estimate["model"].state
    objectives = runs["objective" if "objective" in runs else "loglik"].tolist()
    # With a prior, the log-likelihood was computed on demand and is not in the pickle.
    logliks = objectives if model.get("prior") is None else [None] * len(objectives)
    anchor = None
    if "outcome" in model:
        anchor = model["outcome"].state["transform"].state.get("anchor")
    histories = [
        encoder.encode_array(history, f"history/{index}")
        for index, history in enumerate(runs["history"])
    ]
    parameters = {
        name: encoder.encode_array(values, f"parameters/{name}")
        for name, values in runs["params"].items()
    }
    return {
        "chosen": int(estimate["chosen"]),
        "anchor": encoder.encode_array(anchor, "anchor"),
        "loglik": logliks,
        "objective": objectives,
        "converged": runs["converged"].tolist(),
        "dropped": int(estimate.get("dropped", 0)),
        "reached": estimate["reached"].tolist(),
        "history": histories,
        "parameters": parameters,
    }


def _build_dataset_record(dataset: dict[str, Any], encoder: ValueEncoder) -> dict[str, Any]:
    frame = dataset["frame"]
    columns = dataset["columns"].state
    levels = dataset.get("levels", {})
    record = {
        "values": encoder.encode_array(frame.to_numpy(), "data/values"),
        "index": encoder.encode_index(frame.index),
        "columns": encoder.encode_index(frame.columns),
        "weights": encoder.encode_array(dataset["weights"], "data/weights"),
        "known": encoder.encode_array(dataset["known"], "data/known"),
        "conditions": encoder.encode_value(columns["conditions"]),
        "constants": {
            name: encoder.encode_value(value) for name, value in columns["constants"].items()
        },
        "time_note": columns["time_note"],
        "notes": list(dataset["read_notes"]),
        "aside": encoder.encode_value(dataset["aside"]),
        "pooled": bool(dataset["pooled"]),
        "centred": bool(dataset.get("centred", False)),
        "levels": {name: encoder.encode_value(tuple(labels)) for name, labels in levels.items()},
        "marks": encoder.encode_array(dataset.get("marks"), "data/marks"),
        "totals": bool(dataset.get("totals", False)),
        "copied_bases": bool(dataset.get("copied_bases", False)),
        "collate": bool(columns.get("collate", False)),
        "covariates": encoder.encode_value(dataset.get("covariates")),
        "needed": list(dataset.get("needed", ())),
    }
    if "visits" in dataset:
        long_table = dataset["visits"].state
        record["long"] = {
            "id": long_table["id"],
            "column": long_table["column"],
            "names": list(long_table["names"]),
            "table": encoder.encode_value(long_table["table"]),
            "measured": encoder.encode_array(long_table["values"], "data/measured"),
        }
    return record


def _build_fit_records(estimates: list[StandIn], encoder: ValueEncoder) -> list[dict[str, Any]]:
    return [
        _build_fit_record(estimate.state, encoder.with_prefix(f"fits/{index}/"))
        for index, estimate in enumerate(estimates)
    ]


def _build_views_record(partition: dict[str, Any], encoder: ValueEncoder) -> dict[str, Any]:
    estimates = list(partition["views"])
    if partition["rest"] is not None:
        estimates.append(partition["rest"])
    return {
        "fits": _build_fit_records(estimates, encoder),
        "distinct": [bool(is_distinct) for is_distinct in partition["distinct"]],
        "columns": encoder.encode_value(partition["columns"]),
        "notes": list(partition["notes"]),
        "totals": bool(partition["totals"]),
    }


def _build_classifier_record(classifier: dict[str, Any], encoder: ValueEncoder) -> dict[str, Any]:
    task = classifier["_task"].state
    trained = classifier["_trained"].state
    model_grid = classifier["_choices"].state
    return {
        "fits": _build_fit_records(trained["estimates"], encoder),
        "data": _build_dataset_record(task["dataset"].state, encoder),
        "spec": _get_source_text(model_grid) or _get_spec_text(trained["estimates"][0].state),
        "implied_cov": model_grid["implied_cov"],
        "component_counts": list(model_grid["G"]),
        "options": _build_options_record(task["options"].state),
        "n_jobs": task["n_jobs"],
        "class_codes": encoder.encode_array(task["codes"]),
        "class_names": [encoder.encode_value(name) for name in task["names"]],
        "class_proportions": encoder.encode_array(trained["shares"]),
    }


def _get_source_text(model_grid: dict[str, Any]) -> str | None:
    """Return the text that a set of models was parsed from, or None if it has no statement."""
    spans = list(model_grid["spans"].values())
    spans += [rule.state["span"] for rule in model_grid["means"] if len(rule.state["choices"]) > 1]
    texts = [span.state["text"] for span in spans]
    return next((text for text in texts if not text.endswith("# the default\n")), None)
