"""Parse times from labels such as `5`, `t5`, `Day-3` and `10 min`."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_MINUTES_PER_UNIT = {
    "s|secs?|seconds?": 1 / 60,
    "mins?|minutes?": 1.0,
    "h|hrs?|hours?": 60.0,
    "d|days?": 1440.0,
    "wks?|weeks?": 10080.0,
    "months?": 43830.0,
    "yrs?|years?": 525960.0,
}
_TIME_LABEL = re.compile(
    r"([a-z]*)[\s_=]*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[+-]\d\d?)?)[\s_-]*([a-z]*)", re.ASCII
)
_JOINING_MARK = re.compile(r"(?<=[a-z])[-.](?=-?\d)")
_JOINING_DOT = re.compile(r"[a-z]\.\d")
_DUPLICATE_SUFFIX = re.compile(r" \(\d+\)$")
_MAX_LABEL_LENGTH = 60  # characters


def parse_time_labels(names: Iterable[object]) -> tuple[np.ndarray, bool] | None:
    """Return the times in `names` and whether they were converted to minutes; None if ambiguous."""
    texts = []
    for name in names:
        text = re.sub("[–‐‑]", "-", str(name).strip().lower())
        if not _parse_literal_times([_JOINING_MARK.sub(" ", text)]):
            return None
        texts.append(text)
    literal_result = _parse_literal_times(texts)
    has_joining_mark = [bool(_JOINING_MARK.search(text)) for text in texts]
    if not any(has_joining_mark):
        return literal_result

    # The mark in `Day-1` or `Day.1` either joins a word to a number or is part of the number.
    separated_result = _parse_literal_times([_JOINING_MARK.sub(" ", text) for text in texts])
    if all(has_joining_mark):
        return _choose_result(separated_result, alternative=literal_result)
    if not any(map(_JOINING_DOT.search, texts)):
        return _choose_result(literal_result, alternative=separated_result)
    # R turns `Day-1` into `Day.1`, so the dot is decimal only in a series such as t0, t.5, t1.
    if literal_result is None:
        return None
    times, _ = literal_result
    return literal_result if times[0] <= 0 and _is_nondecreasing(times) else None


def _choose_result(
    preferred: tuple[np.ndarray, bool] | None, alternative: tuple[np.ndarray, bool] | None
) -> tuple[np.ndarray, bool] | None:
    """Return `preferred`, or None if only the times of `alternative` are in order."""
    if preferred is None or alternative is None:
        return preferred
    if _is_nondecreasing(alternative[0]) and not _is_nondecreasing(preferred[0]):
        return None
    return preferred


def strip_duplicate_suffixes(names: list[str]) -> list[str] | None:
    """Undo the renaming of repeated times: `2, 2 (2)` by `read`, or `2, 2.1` by pandas.

    Return None if there is none to undo, as in 0, 0.1, 0.2, 0.5, or 0 to 2 in tenths.
    """
    stems = [_DUPLICATE_SUFFIX.sub("", name) for name in names]
    if stems == names:
        return _strip_pandas_suffixes(names)
    if set(stems) <= set(names) and parse_time_labels(stems):
        return stems
    return None


def _strip_pandas_suffixes(names: list[str]) -> list[str] | None:
    """Return `names` without `.1`, `.2`, ..., or None unless those mark repeated times."""
    stem_counts: dict[str, int] = {}
    stems = []
    for name in names:
        stem, _, suffix = name.rpartition(".")
        if suffix != str(stem_counts.get(stem)):
            stem = name
        stems.append(stem)
        stem_counts[stem] = stem_counts.get(stem, 0) + 1
    n_repeated_stems = sum(count > 1 for count in stem_counts.values())
    if not n_repeated_stems or parse_time_labels(stems) is None:
        return None
    literal_result = parse_time_labels(names)
    if literal_result is None:
        return stems
    times, _ = literal_result
    is_evenly_spaced = np.ptp(np.diff(np.sort(times))) < 1e-9
    has_other_fractions = any(stem.rpartition(".")[0] in stem_counts for stem in stems)
    if n_repeated_stems < 2 or is_evenly_spaced or has_other_fractions:
        return None
    return stems


def compute_numeric_positions(values: pd.Series | pd.Categorical) -> np.ndarray | None:
    """Return numbers that put a variable's values in order, if it has one.

    Labels are read as column names are. Those of an ordered Categorical that are no times, or
    that run against its order, count 1, 2, 3 and so on.
    """
    if values.dtype.kind in "fiu":
        return np.asarray(pd.Series(values).astype(float))
    factor = pd.Categorical(values)
    times = None
    parsed = parse_time_labels(factor.categories)
    if parsed is not None and len(set(parsed[0])) == len(factor.categories):
        times = parsed[0]
    if factor.ordered and (times is None or not _is_nondecreasing(times)):
        times = np.arange(1.0, len(factor.categories) + 1)
    return None if times is None else np.append(times, np.nan)[factor.codes]


def sort_by_all_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Sort a table by all its columns: times as numbers, and other labels as levels."""

    def compute_sort_key(values: pd.Series) -> pd.Series:
        sort_values = compute_numeric_positions(values)
        return pd.Series(
            pd.Categorical(values).codes if sort_values is None else sort_values, values.index
        )

    return table.sort_values(list(table), key=compute_sort_key, kind="stable")


def _is_nondecreasing(times: np.ndarray) -> bool:
    return bool((np.diff(times) >= 0).all())


def _get_minutes_per_unit(unit: str) -> float | None:
    return next(
        (minutes for pattern, minutes in _MINUTES_PER_UNIT.items() if re.fullmatch(pattern, unit)),
        None,
    )


def _parse_literal_times(texts: list[str]) -> tuple[np.ndarray, bool] | None:
    """Parse `texts` as `parse_time_labels` does, with any `-` or `.` as part of the number."""
    numbers = []
    unit_lengths = []
    for text in texts:
        if len(text) > _MAX_LABEL_LENGTH or not (
            match := _TIME_LABEL.fullmatch(text.replace("−", "-"))
        ):
            return None
        prefix, number, unit = match.groups()
        prefix = "" if prefix in ("t", "time", "zt") else prefix
        # A lone s or h in front is as often a sample as a time.
        if (prefix and unit) or prefix in ("s", "h", "d"):
            return None
        if (prefix or unit) and _get_minutes_per_unit(prefix or unit) is None:
            return None
        numbers.append(float(number))
        unit_lengths.append(_get_minutes_per_unit(prefix or unit))
    used_lengths = {
        unit_length for unit_length, number in zip(unit_lengths, numbers, strict=True) if number
    }
    if len(used_lengths) <= 1:
        return np.array(numbers), False
    if None in used_lengths:
        return None
    return np.array(numbers) * [unit_length or 1.0 for unit_length in unit_lengths], True
