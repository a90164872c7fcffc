"""Encode labels and tables as JSON, with their numbers in separate arrays.

docs/saved-fits.md describes the format.
"""

import copy
import datetime
import decimal
import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import DataError

#: Values that are stored as text: their type, how to write them and how to read them.
_TEXT_CODECS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, repr, float),
    "timestamp": (datetime.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": (datetime.date, lambda value: value.isoformat(), datetime.date.fromisoformat),
    "time": (datetime.time, lambda value: value.isoformat(), datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda value: str(pd.Timedelta(value)), pd.Timedelta),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
}
_MISSING_VALUES = {"NA": pd.NA, "NaT": pd.NaT}


class ValueEncoder:
    """Turns values into JSON, and collects the `arrays` that it refers to."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.prefix = ""

    def with_prefix(self, prefix: str) -> ValueEncoder:
        """Return an encoder that adds to the same `arrays`, with `prefix` before each name."""
        encoder = copy.copy(self)
        encoder.prefix = prefix
        return encoder

    def encode_array(self, values: np.ndarray | None, name: str = "") -> dict[str, str] | None:
        """Add `values` to `arrays` under `name`, or under a number; return a reference to it."""
        if values is None:
            return None
        name = name or f"other/{len(self.arrays)}"
        self.arrays[self.prefix + name] = values
        return {"array": name}

    def encode_value(self, value: Any) -> Any:
        """Encodea label, an array, a Series or a DataFrame."""
        if isinstance(value, np.ndarray):
            return self.encode_array(value)
        if isinstance(value, pd.Series):
            return {"series": self.encode_column(value), "index": self.encode_index(value.index)}
        if isinstance(value, pd.DataFrame):
            return self.encode_frame(value)
        if isinstance(value, tuple):
            return {"tuple": [self.encode_value(item) for item in value]}
        if isinstance(value, pd.Interval):
            return {
                "interval": [
                    self.encode_value(value.left),
                    self.encode_value(value.right),
                    value.closed,
                ]
            }
        if isinstance(value, pd.Period):
            return {"period": [value.ordinal, value.freqstr]}
        return _encode_scalar(value)

    def encode_column(self, values: pd.Index | pd.Series) -> dict[str, Any]:
        """Encode a one-dimensional sequence of values, with its name and dtype."""
        dtype = values.dtype
        encoded = {"name": self.encode_value(values.name)}
        if isinstance(dtype, pd.CategoricalDtype):
            levels = {
                "categories": self.encode_index(dtype.categories),
                "ordered": bool(dtype.ordered),
            }
            return encoded | levels | {"codes": self.encode_array(np.asarray(values.array.codes))}
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return encoded | {"values": self.encode_array(values.to_numpy())}
        return encoded | {
            "dtype": str(dtype),
            "labels": [self.encode_value(item) for item in values],
        }

    def encode_index(self, index: pd.Index) -> dict[str, Any]:
        """Encodethe labels of rows or columns."""
        if isinstance(index, pd.RangeIndex):
            return {
                "name": self.encode_value(index.name),
                "range": [index.start, index.stop, index.step],
            }
        if isinstance(index, pd.MultiIndex):
            return {
                "levels": [self.encode_index(level) for level in index.levels],
                "codes": [self.encode_array(np.asarray(codes)) for codes in index.codes],
            }
        return self.encode_column(index) | {"freq": getattr(index, "freqstr", None)}

    def encode_frame(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Encodea table, column by column."""
        return {
            "table": [
                self.encode_column(frame.iloc[:, column_index])
                for column_index in range(frame.shape[1])
            ],
            "index": self.encode_index(frame.index),
            "columns": self.encode_index(frame.columns),
        }


def _encode_scalar(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if value is pd.NA or value is pd.NaT:
        return {"absent": "NA" if value is pd.NA else "NaT"}
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    for tag, (value_type, format_value, _) in _TEXT_CODECS.items():
        if isinstance(value, value_type):
            return {tag: format_value(value)}
    raise DataError(
        f"the label {value!r}, a {type(value).__name__}, cannot be saved without pickle; "
        "turn such labels into text before you fit, as with `data.index.astype(str)`"
    )


class ValueDecoder:
    """The reverse of `ValueEncoder`, given a function that fetches arrays by name."""

    def __init__(self, fetch_array: Callable[[str], np.ndarray]) -> None:
        self.load_array = fetch_array

    def with_prefix(self, prefix: str) -> ValueDecoder:
        """Return a decoder for the values of `ValueEncoder.with_prefix(prefix)`."""
        return ValueDecoder(lambda name: self.load_array(prefix + name))

    def decode_value(self, encoded: Any) -> Any:
        """Invert `encode_value`, `encode_array` or `encode_frame` of `ValueEncoder`."""
        if not isinstance(encoded, dict):
            return encoded
        if "table" in encoded:
            return self._decode_frame(encoded)
        if "series" in encoded:
            return self.decode_column(encoded["series"]).set_axis(
                self.decode_index(encoded["index"])
            )
        ((tag, content),) = encoded.items()
        match tag:
            case "array":
                return self.load_array(content)
            case "absent":
                return _MISSING_VALUES[content]
            case "tuple":
                return tuple(map(self.decode_value, content))
            case "interval":
                left, right, closed = map(self.decode_value, content)
                return pd.Interval(left, right, closed)
            case "period":
                return pd.Period(ordinal=content[0], freq=content[1])
        _, _, parse_text = _TEXT_CODECS[tag]
        return parse_text(content)

    def _decode_frame(self, encoded: dict[str, Any]) -> pd.DataFrame:
        columns = dict(enumerate(map(self.decode_column, encoded["table"])))
        index = self.decode_index(encoded["index"])
        frame = pd.DataFrame(columns, index=range(len(index)))
        return frame.set_axis(index).set_axis(self.decode_index(encoded["columns"]), axis=1)

    def decode_column(self, encoded: dict[str, Any]) -> pd.Series:
        """Invert `ValueEncoder.encode_column`."""
        name = self.decode_value(encoded["name"])
        if "categories" in encoded:
            codes = self.decode_value(encoded["codes"])
            levels = self.decode_index(encoded["categories"])
            return pd.Series(
                pd.Categorical.from_codes(codes, levels, encoded["ordered"]), name=name
            )
        if "values" in encoded:
            return pd.Series(self.decode_value(encoded["values"]), name=name)
        labels = pd.Series(
            [self.decode_value(item) for item in encoded["labels"]], dtype=object, name=name
        )
        try:
            return labels.astype(encoded["dtype"])
        except TypeError, ImportError:  # a type from a library that is not installed here
            return labels.infer_objects()

    def decode_index(self, encoded: dict[str, Any]) -> pd.Index:
        """Return the labels of rows or columns."""
        if "range" in encoded:
            return pd.RangeIndex(*encoded["range"], name=self.decode_value(encoded["name"]))
        if "levels" in encoded:
            levels = [self.decode_index(level) for level in encoded["levels"]]
            codes = [self.decode_value(codes) for codes in encoded["codes"]]
            return pd.MultiIndex(levels, codes, names=[level.name for level in levels])
        column = self.decode_column(encoded)
        index = pd.Index(column, dtype=column.dtype, tupleize_cols=False)
        return type(index)(index, freq=encoded["freq"]) if encoded["freq"] else index
