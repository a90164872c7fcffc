"""Match a sample sheet's identifiers to column names that spell them otherwise, as file paths."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

_TOKEN_PATTERN = re.compile(r"\d+|[^\W\d_]+")


def split_tokens(name: str) -> tuple[str, ...]:
    """Split a name into runs of letters and numbers, without case or leading zeros."""
    return tuple(token.lstrip("0") or "0" for token in _TOKEN_PATTERN.findall(name.casefold()))


def find_contained(names: Iterable[str], identifiers: Iterable[str]) -> np.ndarray:
    """Return the index of the identifier that each name contains, or -1 for none or several.

    Whole tokens must match, so `bam/wt_r10.bam` contains `wt-r10` and not `wt_r1`. An identifier
    inside a longer one that matches too does not count.
    """
    indices_by_tokens = defaultdict(list)
    for index, identifier in enumerate(identifiers):
        indices_by_tokens[split_tokens(identifier)].append(index)
    lengths = {len(tokens) for tokens in indices_by_tokens if tokens}
    identifier_indices = []
    for name in names:
        tokens = split_tokens(name)
        spans = [
            (start, start + length)
            for length in lengths
            for start in range(len(tokens) - length + 1)
            if tokens[start : start + length] in indices_by_tokens
        ]
        matches = {
            index
            for start, end in spans
            if not any(
                other_start <= start and end <= other_end and other_end - other_start > end - start
                for other_start, other_end in spans
            )
            for index in indices_by_tokens[tokens[start:end]]
        }
        identifier_indices.append(matches.pop() if len(matches) == 1 else -1)
    return np.array(identifier_indices, int)


def match_sample_names(names: list[str], identifiers: list[str]) -> np.ndarray:
    """Return the index of each name's identifier, or -1. Either may contain the other."""
    forward = find_contained(names, identifiers)
    backward = np.full(len(names), -1)
    name_indices = find_contained(identifiers, names)
    for identifier_index, name_index in enumerate(name_indices):
        if name_index >= 0 and (name_indices == name_index).sum() == 1:
            backward[name_index] = identifier_index
    forward[np.bincount(forward + 1)[forward + 1] > 1] = -1
    return forward if (forward >= 0).sum() >= (backward >= 0).sum() else backward
