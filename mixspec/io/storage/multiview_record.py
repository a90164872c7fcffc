"""Views as the record of a saved file, and back. Each fit is stored as any saved fit is."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixspec.io.storage.fit_record import deserialize_estimate, serialize_estimate
from mixspec.io.storage.value_codec import ValueDecoder, ValueEncoder
from mixspec.multiview.partition import ViewPartition


def serialize_view_partition(partition: ViewPartition, encoder: ValueEncoder) -> dict[str, Any]:
    """Describe views in JSON; their arrays go to `encoder`, under `fits/k/` for fit k."""
    fit_records = [
        serialize_estimate(estimate, encoder.with_prefix(f"fits/{index}/"))
        for index, estimate in enumerate(partition.all_fits)
    ]
    return {
        "fits": fit_records,
        "distinct": list(partition.has_distinct_clusters),
        "columns": encoder.encode_frame(partition.column_table),
        "notes": list(partition.notes),
        "totals": partition.uses_row_totals,
    }


def deserialize_view_partition(
    record: dict[str, Any], fetch_array: Callable[[str], np.ndarray]
) -> ViewPartition:
    """Rebuild views, given a function that fetches arrays by name."""
    version = {"version": record["version"]}
    decoder = ValueDecoder(fetch_array)
    estimates = [
        deserialize_estimate(fit_record | version, decoder.with_prefix(f"fits/{index}/"))
        for index, fit_record in enumerate(record["fits"])
    ]
    has_distinct_clusters = tuple(map(bool, record["distinct"]))
    n_views = len(has_distinct_clusters)
    return ViewPartition(
        views=tuple(estimates[index] for index in range(n_views)),
        has_distinct_clusters=has_distinct_clusters,
        remainder=estimates[-1] if len(estimates) > n_views else None,
        column_table=decoder.decode_value(record["columns"])[["column", "view", "gain"]],
        notes=tuple(map(str, record["notes"])),
        uses_row_totals=bool(record["totals"]),
    )
