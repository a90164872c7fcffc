"""Remove the input columns that no view uses, before a `ViewPartition` is written to a file."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from mixspec.inference.redaction import list_unused_columns, redact_estimate, redact_notes
from mixspec.multiview.partition import ViewPartition


def redact_partition(partition: ViewPartition, kept_columns: Collection[Any] = ()) -> ViewPartition:
    """Return `partition` without its unused columns, except for `kept_columns`."""
    views = tuple(redact_estimate(view, kept_columns) for view in partition.views)
    remainder = partition.remainder
    if remainder is not None:
        remainder = redact_estimate(remainder, kept_columns)
    notes = tuple(get_partition_notes(partition))
    return replace(partition, views=views, remainder=remainder, notes=notes)


def get_partition_notes(partition: ViewPartition) -> list[str]:
    """Return the notes of `partition`, without those that may quote an unused cell."""
    unused_sets = [set(list_unused_columns(view)) for view in partition.all_fits]
    return redact_notes(partition.notes, set.intersection(*unused_sets))
