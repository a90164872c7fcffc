"""Read formats that store names and dtypes: Parquet, Feather, Stata, SPSS and AnnData's HDF5.

Each is read by its own library, after its declared size is checked against `MAX_FILE_BYTES`.
"""

import io
import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mixspec.errors import DataError
from mixspec.io.readers.decompression import check_expanded_size
from mixspec.io.readers.number_parsing import (
    NumberParser,
    ParsedColumn,
    ParsedTable,
    is_integer_valued,
)
from mixspec.io.readers.options import ReadOptions
from mixspec.io.readers.sentinels import find_nonresponse_codes
from mixspec.io.readers.text_table import FileLayout, format_quoted_list, make_names_unique
from mixspec.support import limits

_SPSS_DATE = re.compile(r"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS")
_SPSS_DURATION = re.compile(r"[DM]?TIME")
_SPSS_EPOCH_OFFSET = 12_219_379_200  # seconds from 14 October 1582 to 1970
# The months that began after a leap second, which Stata's %tC counts.
_LEAP_SECOND_MONTHS = """
    1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07
    1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01
    2006-01 2009-01 2012-07 2015-07 2017-01
"""
_TEXT_OPTION_NAMES = ("sep", "decimal", "encoding", "header", "body", "sheet")
_CELL_BYTES = 8  # of a float64


@dataclass
class TypedTable:
    """A typed table, and the labels that it gives to the codes in some of its columns."""

    frame: pd.DataFrame
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    nonresponse_codes: dict[str, dict[str, float]] = field(default_factory=dict)

    def get_category_labels(self, name: str) -> dict[Any, str]:
        """Return the label of each code in column `name`, by code; empty if a code has none."""
        labels = self.value_labels.get(name, {})
        codes = sorted(self.frame[name].dropna().unique()) if labels else []
        if not all(code in labels for code in codes):
            return {}
        return dict(zip(codes, make_names_unique([labels[code] for code in codes])[0], strict=True))

    def mask_missing_values(self, na_values: tuple[str, ...]) -> None:
        """Mask, in place, the cells whose number, text or value label is in `na_values`."""
        if not na_values:
            return
        missing_codes = NumberParser(".", na_values).missing_codes
        missing_labels = {value.lower() for value in na_values}
        for column_index, (name, series) in enumerate(self.frame.items()):
            labels = self.value_labels.get(name, {})
            labelled_codes = [
                code for code, label in labels.items() if label.lower() in missing_labels
            ]
            missing_values = [*na_values, *missing_codes, *labelled_codes]
            if series.dtype.kind == "f":  # float32 does not represent -99.9 exactly
                missing_values += [float(np.float32(code)) for code in missing_codes if code % 1]
                missing_values += [float(series.dtype.type(code)) for code in missing_codes]
            self.frame.isetitem(column_index, series.mask(series.isin(missing_values)).array)


def load_typed_table(content: bytes, options: ReadOptions) -> TypedTable | None:
    """Return the table in `content`, or None if it has none of the signatures in `_FORMATS`."""
    for format_name, signature, read_format, extra_name in _FORMATS:
        if re.match(signature, content, re.DOTALL):
            return _read_typed_table(content, options, format_name, read_format, extra_name)
    return None


def _read_typed_table(
    content: bytes,
    options: ReadOptions,
    format_name: str,
    read_format: Callable[[bytes], TypedTable],
    extra_name: str,
) -> TypedTable:
    """Call `read_format`, and convert its exceptions to DataError.

    `extra_name` is the optional dependency group that installs the format's library.
    """
    for option_name in _TEXT_OPTION_NAMES:
        if getattr(options, option_name) is not None:
            raise DataError(
                f"this is a {format_name} file, so leave out {option_name} (--{option_name})"
            )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            typed_table = read_format(content)
            typed_table.mask_missing_values(options.na_values)
            typed_table.nonresponse_codes = find_nonresponse_codes(
                typed_table.frame, typed_table.value_labels
            )
    except DataError, MemoryError:
        raise
    except ImportError:
        raise DataError(
            f"{format_name} files need a library: pip install 'mixspec[{extra_name}]'"
        ) from None
    except Exception as error:  # the libraries raise arbitrary exceptions on damaged files
        raise DataError(
            f"the {format_name} file is damaged or cut short ({format_quoted_list([error])}); "
            "save it again"
        ) from None
    if not typed_table.frame.size:
        raise DataError(f"the {format_name} file holds no values")
    return typed_table


def _read_parquet(content: bytes) -> TypedTable:
    import pyarrow as pa
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    flat_columns = [column for column in file.schema_arrow if not pa.types.is_nested(column.type)]
    row_groups = [
        file.metadata.row_group(group_index) for group_index in range(file.metadata.num_row_groups)
    ]
    check_expanded_size(
        _CELL_BYTES * len(flat_columns) * sum(group.num_rows for group in row_groups)
    )
    check_expanded_size(sum(group.total_byte_size for group in row_groups))
    string_names = [
        column.name
        for column in flat_columns
        if re.search("^(large_)?(string|binary)", str(column.type))
    ]
    file = parquet.ParquetFile(pa.BufferReader(content), read_dictionary=string_names)
    table = file.read([column.name for column in flat_columns], use_threads=False)
    _check_dictionary_size(table)
    for name in string_names:
        field_index = table.schema.get_field_index(name)
        table = table.set_column(field_index, name, table[name].cast(pa.large_string()))
    nested_names = [column.name for column in file.schema_arrow if pa.types.is_nested(column.type)]
    return _build_typed_table(table, nested_names)


def _read_feather(content: bytes) -> TypedTable:
    import pyarrow as pa
    from pyarrow import dataset, feather

    if content.startswith(b"ARROW1"):
        file = dataset.IpcFileFormat().make_fragment(pa.py_buffer(content))
        check_expanded_size(
            _CELL_BYTES * len(file.physical_schema) * file.count_rows(use_threads=False)
        )
        stream = pa.ipc.open_file(content, options=pa.ipc.IpcReadOptions(use_threads=False))
        batches = []
        n_bytes = 0
        for batch_index in range(stream.num_record_batches):
            batches.append(stream.get_batch(batch_index))
            n_bytes += batches[-1].nbytes
            check_expanded_size(n_bytes)
        table = pa.Table.from_batches(batches, stream.schema)
    else:  # the first version has no compression
        table = feather.read_table(pa.BufferReader(content), use_threads=False)
    table.validate(full=True)
    _check_dictionary_size(table)
    nested_names = [column.name for column in table.schema if pa.types.is_nested(column.type)]
    return _build_typed_table(table.drop_columns(nested_names), nested_names)


def _check_dictionary_size(table: Any) -> None:
    """Check the decoded size of dictionary-encoded text: every row may repeat one long string."""
    from pyarrow import compute

    n_bytes = 0
    for column in table.columns:
        if re.match("dictionary<values=(large_)?(string|binary),", str(column.type)):
            for chunk in column.chunks:
                lengths = compute.binary_length(chunk.dictionary).take(chunk.indices)
                n_bytes += lengths.sum().as_py() or 0
    check_expanded_size(n_bytes)


def _build_typed_table(arrow_table: Any, nested_names: list[str]) -> TypedTable:
    """Convert an Arrow table, with a note on the `nested_names` that were dropped from it."""
    notes = []
    if nested_names:
        notes.append(
            f"Set aside the columns of lists or records: {format_quoted_list(nested_names)}."
        )
    return TypedTable(normalize_dtypes(convert_arrow_table(arrow_table)), notes=notes)


def convert_arrow_table(table: Any) -> pd.DataFrame:
    """Convert an Arrow table. A polars Categorical becomes text, as its levels are unordered."""
    frame = table.to_pandas(use_threads=False)
    for column in table.schema:
        if any(key.startswith(b"_PL_CATEGORICAL") for key in column.metadata or ()):
            frame[column.name] = frame[column.name].astype(object).infer_objects()
    return frame


def normalize_dtypes(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table with pandas' types for Arrow's, decimals as numbers, and no blank level."""
    for column_index, dtype in enumerate(frame.dtypes):
        if dtype.kind in "fiubmM" and not isinstance(dtype, pd.ArrowDtype):
            continue
        series = original = frame.iloc[:, column_index]
        if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iub":
            series = series.array.__arrow_array__().to_pandas()
        if series.dtype == object and pd.api.types.infer_dtype(series) == "decimal":
            series = _convert_decimals(series)
        elif isinstance(series.dtype, pd.CategoricalDtype):
            levels = [
                level
                for level in series.cat.categories
                if not isinstance(level, str) or level.strip()
            ]
            if len(levels) < len(series.cat.categories):
                series = series.cat.set_categories(levels)
        if series is not original:
            frame = frame.copy(deep=False)
            frame.isetitem(column_index, series.array)
    return frame


def _convert_decimals(series: pd.Series) -> pd.Series:
    """Convert Decimal objects to int64 if that is lossless, and otherwise to float64."""
    if series.notna().all() and all(
        value == value.to_integral() and abs(value) < 2**63 for value in series
    ):
        return series.map(int, na_action="ignore")
    return pd.to_numeric(series.map(float, na_action="ignore"))


def _read_stata(content: bytes) -> TypedTable:
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False) as file:
        names = list(file.variable_labels())
        # pandas keeps `_fmtlist` and `_lbllist` private, and parses neither `%-` nor `%tC`.
        display_formats = [display_format.replace("%-", "%") for display_format in file._fmtlist]
        file._fmtlist = [display_format.replace("%tC", "%tc") for display_format in display_formats]
        frame = file.read()
        label_sets = file.value_labels()
        value_labels = {
            name: label_sets[set_name]
            for name, set_name in zip(names, file._lbllist, strict=True)
            if set_name in label_sets
        }
    for name in [
        name
        for name, display_format in zip(names, display_formats, strict=True)
        if "%tC" in display_format
    ]:
        leap_seconds = np.array(_LEAP_SECOND_MONTHS.split(), "datetime64[ms]").searchsorted(
            frame[name], "right"
        )
        frame[name] -= leap_seconds.astype("timedelta64[s]")
    return TypedTable(frame, value_labels)


def _read_spss(content: bytes) -> TypedTable:
    import pyreadstat

    _, metadata = pyreadstat.read_sav(io.BytesIO(content), metadataonly=True)
    row_bytes = _CELL_BYTES * (metadata.number_columns or 1)
    check_expanded_size(row_bytes * (metadata.number_rows or 0))
    row_limit = (
        metadata.number_rows or limits.MAX_FILE_BYTES // row_bytes + 1
    )  # n may be undeclared
    # The library's own conversion wraps durations at 24 hours, and skips some dates.
    frame, metadata = pyreadstat.read_sav(
        io.BytesIO(content), row_limit=row_limit, disable_datetime_conversion=True
    )
    check_expanded_size(_CELL_BYTES * frame.size)
    for name, display_format in metadata.original_variable_types.items():
        if _SPSS_DATE.match(str(display_format)):
            frame[name] = pd.to_datetime(frame[name] - _SPSS_EPOCH_OFFSET, unit="s").dt.as_unit(
                "us"
            )
        elif _SPSS_DURATION.match(str(display_format)):
            frame[name] = pd.to_timedelta(frame[name], unit="s")
    return TypedTable(frame, metadata.variable_value_labels)


def _read_h5ad(content: bytes) -> TypedTable:
    import h5py
    from anndata.io import read_elem

    def count_bytes(group: Any, name: str, depth: int = 0) -> int:
        # A link, or a data set that is stored elsewhere, would open other files.
        if not isinstance(group.get(name, getlink=True), h5py.HardLink) or depth > 2:
            raise DataError("this HDF5 file is not a self-contained AnnData with values in X")
        item = group[name]
        if isinstance(item, h5py.Group):
            return sum(count_bytes(item, key, depth + 1) for key in item)
        if item.external or item.is_virtual:
            raise DataError("this HDF5 file keeps its values in other files; save it whole")
        return item.size * max(_CELL_BYTES, item.dtype.itemsize)

    with h5py.File(io.BytesIO(content), "r") as file:
        check_expanded_size(sum(count_bytes(file, name) for name in ("X", "obs", "var")))
        check_expanded_size(_CELL_BYTES * math.prod(map(int, file["X"].attrs.get("shape", ()))))
        values = read_elem(file["X"])
        obs_table: pd.DataFrame = read_elem(file["obs"])
        var_table: pd.DataFrame = read_elem(file["var"])
    if hasattr(values, "check_format"):
        values.check_format()
    return TypedTable(convert_anndata_matrix(values, obs_table.index, var_table.index))


def convert_anndata_matrix(
    values: Any, row_labels: pd.Index, column_labels: pd.Index
) -> pd.DataFrame:
    """Return the dense or sparse matrix of an AnnData as a DataFrame."""
    if values is None:
        raise DataError("this AnnData has no X; pass one of its layers, as in data.to_df('counts')")
    if hasattr(values, "toarray") or hasattr(values, "to_memory"):
        check_expanded_size(_CELL_BYTES * len(row_labels) * len(column_labels))
        values = (values.to_memory() if hasattr(values, "to_memory") else values).toarray()
    # A name on the columns would be taken for a condition.
    return pd.DataFrame(np.asarray(values), row_labels, column_labels.rename(None), copy=False)


# The format's name, its signature, its reader, and the extra that installs its library.
_FORMATS: list[tuple[str, bytes, Callable[[bytes], TypedTable], str]] = [
    ("Parquet", rb"PAR1[\x00-\x08\x15]", _read_parquet, "arrow"),
    ("Feather", rb"ARROW1\0|FEA1\0", _read_feather, "arrow"),
    ("Stata", rb"<stata_dta>|[\x69\x6c\x6e-\x73][\x01\x02]\x01.", _read_stata, ""),
    ("SPSS", rb"\$FL[23]@\(#\)", _read_spss, "spss"),
    ("AnnData", rb"\x89HDF\r\n", _read_h5ad, "anndata"),
]


def to_parsed_table(typed_table: TypedTable, options: ReadOptions) -> ParsedTable:
    """Convert a typed table to the form of a parsed text file, so that `options` apply alike."""
    frame = typed_table.frame
    parser = NumberParser(".", options.na_values)
    layout = FileLayout([str(name) for name in frame.columns], notes=typed_table.notes)
    if all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in frame.dtypes):
        columns = [ParsedColumn(column, {}) for column in frame.to_numpy(float, copy=True).T]
    else:
        columns = [_parse_series(series, parser) for _, series in frame.items()]
    for name, column in zip(layout.column_names, columns, strict=True):
        column.is_coded |= bool(typed_table.get_category_labels(name))

    index_levels = _get_index_levels(frame.index)
    if frame.columns.nlevels > 1:
        for level_index, label in enumerate(frame.columns.names):
            cells = [str(cell) for cell in frame.columns.get_level_values(level_index)]
            layout.header_levels.append((label or "", [""] * len(index_levels) + cells))
    if index_levels:
        index_names = ["" if level.name is None else str(level.name) for level in index_levels]
        layout.column_names = index_names + layout.column_names
        columns = [_parse_series(pd.Series(level), parser) for level in index_levels] + columns
        layout.identifier_column = 0
        layout.annotation_columns = set(range(1, len(index_levels)))
    return ParsedTable(layout, columns, line_numbers=None)


def _get_index_levels(index: pd.Index) -> list[pd.Index]:
    """Return the values of each level of `index`, or no level for the default RangeIndex."""
    if isinstance(index, pd.RangeIndex) and index.identical(pd.RangeIndex(len(index))):
        return []
    return [index.get_level_values(level_index) for level_index in range(index.nlevels)]


def _parse_series(series: pd.Series, parser: NumberParser) -> ParsedColumn:
    """Parse a typed column. Integers too large for float64 are parsed from their text."""
    if series.dtype.kind in "fiub":
        values = series.to_numpy(float, na_value=np.nan, copy=True)
        if series.dtype.kind in "fb" or not np.any(np.abs(values) >= 2**53):
            return ParsedColumn(values, {})
    labels = pd.Index(series.astype(str).where(series.notna(), "").tolist())
    column = parser.parse_labels(labels)
    column.is_coded = (
        series.dtype.kind not in "iu"
        and not column.non_numeric_cells
        and is_integer_valued(column.values)
    )
    return column


def to_long_frame(typed_table: TypedTable) -> pd.DataFrame:
    """Return a typed table as long data, with labelled codes as categories."""
    frame = typed_table.frame
    for column_index, (name, series) in enumerate(frame.items()):
        value_labels = typed_table.value_labels.get(name, {})
        if category_labels := typed_table.get_category_labels(name):
            series = series.map(category_labels).astype(
                pd.CategoricalDtype([*category_labels.values()])
            )
        elif series.isin(list(value_labels)).any() and series.dtype.kind != "O":
            unlabelled_codes = sorted(set(series.dropna()) - set(value_labels))
            code_list = format_quoted_list(f"{code:g}" for code in unlabelled_codes)
            typed_table.notes.append(
                f"The column {format_quoted_list([name])} is read as numbers, because only some "
                f"of its values have labels, and not {code_list}. Declare any that mean missing "
                "with na_values=."
            )
        elif isinstance(series.dtype, pd.StringDtype) or series.dtype == object:
            series = series.mask(series == "")  # Stata and SPSS have no missing text
        frame.isetitem(column_index, series.array)
    frame = move_index_to_columns(frame)
    frame.attrs = {"notes": typed_table.notes}
    return frame


def move_index_to_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Make columns of the named levels of a long table's index."""
    if frame.columns.nlevels > 1:
        raise DataError("a long table has one row of column names; flatten this one's MultiIndex")
    level_names = [
        name for name in frame.index.names if name is not None and name not in frame.columns
    ]
    if len(set(level_names)) < len(level_names):
        raise DataError(
            f"levels of the index share a name ({format_quoted_list(level_names)}); rename them"
        )
    frame = frame.reset_index(level_names) if level_names else frame
    # A level that is a column as well would make its name ambiguous.
    return frame.rename_axis(index=[None] * frame.index.nlevels)
