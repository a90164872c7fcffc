"""Read data files into DataFrames.

`reader` runs these steps. `decompression` loads the bytes. `decoding` and `delimited`, or `excel`,
split them into a `CellGrid`. `expression_formats` and `layout` find the `FileLayout`, using
`header`, `subheader` and `rows`. `body` parses the columns, through `chunked` if the file is large;
`binary` replaces these steps for formats that store dtypes. `count_tables` drops the rows and
columns that are neither genes nor samples. `wide_frame` or `long_frame` builds the result.
"""

from mixspec.io.readers.reader import read, read_table

__all__ = ["read", "read_table"]
