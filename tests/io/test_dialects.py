"""Random tables in random dialects, and the two routes by which a file is parsed."""

import csv
import io
import re
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import mixspec as ms
from mixspec.io.readers import chunked, delimited


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("dialects") / "data"


@contextmanager
def force_chunked_reading():
    with (
        mock.patch.multiple(delimited, MAX_SMALL_FILE_BYTES=0, HEAD_SAMPLE_BYTES=40),
        mock.patch.multiple(chunked, READ_CHUNK_BYTES=300, _MIN_CHUNK_ROWS=1),
    ):
        yield


def format_delimited_text(rows, sep, decimal, quoting):
    """Format rows as delimited text. NaN is `NA` if `sep` is a space, and empty otherwise."""

    def format_cell(value):
        if isinstance(value, str):
            is_unquoted = quoting == "minimal" and not re.search(f'["\n{re.escape(sep)}]', value)
            return (
                value
                if is_unquoted and (value or sep != " ")
                else '"' + value.replace('"', '""') + '"'
            )
        if np.isnan(value):
            text = "NA" if sep == " " else ""
        else:
            text = repr(value).replace(".", decimal)
        return f'"{text}"' if quoting == "all" or sep in text else text

    return "".join(sep.join(map(format_cell, row)) + "\n" for row in rows)


@st.composite
def draw_file(draw):
    """Return a file's bytes, the table in it, and the options that describe it in full."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    row_count = draw(st.sampled_from([3, 8, 70]))
    column_count = draw(st.integers(2, 5))
    values = rng.normal(size=(row_count, column_count)) * 10.0 ** draw(st.integers(-1, 3))
    values = values.round(draw(st.sampled_from([2, 3, 17])))
    values[1:, 1:][
        rng.random((row_count - 1, column_count - 1)) < draw(st.sampled_from([0, 0.2]))
    ] = np.nan
    sep = draw(st.sampled_from(",;\t| "))
    decimal = draw(st.sampled_from(".,"))
    name_template = draw(st.sampled_from(["c{}", "V{}", "é {}", "a, b; {}", 'x"{}']))
    names = [name_template.format(j + 1) for j in range(column_count)]
    corner_cell = draw(st.sampled_from([None, "", "gene", "absent"]))
    label_template = draw(st.sampled_from(["g{}", "Gène {}", "a,b{}", "{}"]))
    labels = [label_template.format(k + 1) for k in range(row_count)]
    assume(corner_cell != "absent" or label_template != "{}" or sep != ",")
    second_header = (
        draw(st.sampled_from([None, "time", "units"])) if corner_cell in ("", "gene") else None
    )

    title_lines = [["Results of the first run"]] if draw(st.booleans()) else []
    has_header = corner_cell is not None or draw(st.booleans())
    rows = []
    if has_header:
        rows.append([corner_cell, *names] if corner_cell in ("", "gene") else names)
    else:
        title_lines = []
    if second_header == "time":
        rows.append(["TIME", *range(0, 5 * column_count, 5)])
    elif second_header == "units":
        rows.append(["", *["mg"] * column_count])
    first_body_line = len(title_lines) + len(rows) + 1
    for name, row in zip(labels, values.tolist(), strict=True):
        rows.append(row if corner_cell is None else [name, *row])
    text = "".join(f"{line[0]}\n" for line in title_lines)
    text += format_delimited_text(
        rows, sep, decimal, draw(st.sampled_from(["minimal", "text", "all"]))
    )
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    content = text.replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r"]))).encode(encoding)

    if second_header == "time":
        columns = list(zip(names, range(0, 5 * column_count, 5), strict=True))
        header = [len(title_lines) + 1, len(title_lines) + 2]
    elif has_header:
        columns = names
        header = [len(title_lines) + 1]
    else:
        columns = [f"V{j + 1}" for j in range(column_count)]
        header = False
    if corner_cell is None:
        index = range(row_count)
    elif label_template == "{}":
        index = range(1, row_count + 1)
    else:
        index = labels
    options = {
        "sep": sep,
        "decimal": decimal,
        "encoding": encoding,
        "header": header,
        "body": first_body_line,
    }
    return content, (values, list(index), columns), options


def assert_frame_contents(frame, expected):
    assert (list(frame.index), list(frame.columns)) == expected[1:]
    assert_array_equal(frame, expected[0])


@settings(max_examples=200)
@given(draw_file(), st.booleans())
def test_table_round_trips_or_error_names_the_required_option(path, file, is_chunked):
    content, expected, options = file
    path.write_bytes(content)
    with (
        force_chunked_reading()
        if is_chunked
        else mock.patch.object(delimited, "MAX_SMALL_FILE_BYTES", 10**9)
    ):
        assert_frame_contents(ms.read(path, **options), expected)
        try:
            frame = ms.read(path)
        except ms.DataError as error:
            assert re.search("--(sep|decimal|encoding|header|body)", str(error))
        else:
            assert_frame_contents(frame, expected)


def read_or_get_error(path, **options):
    try:
        return ms.read(path, **options)
    except ms.DataError as error:
        return str(error)


IRREGULAR_LINES = [
    *["", ",,,", "# a remark", "id,n,x,y", "g,1,2", "g,1,2,3,4", "g,1,2,3,", "NA,NA,NA,NA"],
    *[
        "g,1,ND,3",
        "g,1,True,3",
        "g,1,1_0,3",
        "g,1,−2,3",
        "g,1, 2 ,n/a ",
        "g,1,-999,inf",
        "g,007,2,3",
    ],
    *['"g,\nh",1,2,3', '"g,h",1,2', '"g,1,2,3', 'g",1,2,3', '"g" h,1,2,3', 'g,1,"1,234",3'],
    *["g\0,1,2,3", "e\u0301,1,2,3", ",1,2,3", "g1,1,2,3", "g,12345678901234567891,2,3"],
]


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("sep", [",", "\t"])
@pytest.mark.parametrize("line", IRREGULAR_LINES)
def test_chunked_and_small_file_readers_agree_on_an_irregular_line(path, line, sep, long):
    rows = [f"g{k},{k % 7},{k / 8},{-k / 4}" for k in range(90)]
    text = "\n".join(["id,n,x,y", *rows[:55], line, *rows[55:], "Total,1,1,1", ""])
    path.write_text(text.replace(",", sep), encoding="utf-8")
    expected = read_or_get_error(path, long=long, na_values=-999)
    with force_chunked_reading():
        actual = read_or_get_error(path, long=long, na_values=-999)
    if isinstance(expected, str):
        assert actual == expected
    else:
        assert_frame_equal(actual, expected, check_exact=True)
        assert sorted(actual.attrs["notes"]) == sorted(expected.attrs["notes"])


def test_decimal_comma_is_detected_in_a_middle_chunk(path):
    rows = [(f"g{k}", "1,5" if k == 55 else k % 7, k % 3) for k in range(90)]
    text = io.StringIO()
    csv.writer(text, delimiter=";").writerows([("id", "x", "y"), *rows])
    path.write_text(text.getvalue(), newline="")
    with force_chunked_reading():
        assert ms.read(path).loc["g55", "x"] == 1.5


def test_file_above_the_small_file_limit_is_read_and_validated(path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(15_000, 4)), columns=list("abcd"))
    frame = frame.rename(index="g{}".format)
    frame.to_csv(path)
    assert path.stat().st_size > delimited.MAX_SMALL_FILE_BYTES
    assert_frame_equal(ms.read(path), frame, check_exact=True)
    declared = "#1.2\n15001\t3\n" + frame.rename_axis("Name").to_csv(sep="\t")
    path.write_text(declared)
    with pytest.raises(ms.DataError, match="declares 15,001 rows but holds 15,000"):
        ms.read(path)


FILE_SIGNATURES = [
    b"",
    b"PAR1\x15",
    b"ARROW1\0\0",
    b"FEA1\0",
    b"<stata_dta>",
    b"r\2\1\0",
    b"$FL2@(#)",
]
FILE_SIGNATURES += [
    b"\x89HDF\r\n\x1a\n",
    b"PK\3\4",
    b"\x1f\x8b",
    b"\xff\xfe",
    b"#1.2\n",
    b"^DATASET = 1\n",
]
TOKENS = [*',,,;\t\n\n\n "#.-015a\0é', "NA", "1,5", "inf", "id", "Total", "TIME", "# ", "1e999"]
RANDOM_CONTENT = st.lists(st.sampled_from(TOKENS), max_size=60).map(lambda x: "".join(x).encode())


@settings(max_examples=500)
@given(
    st.just(b"") | st.sampled_from(FILE_SIGNATURES),
    st.binary(max_size=200) | RANDOM_CONTENT,
    st.sampled_from([{}, {"long": True}, {"transpose": True}, {"header": [1, 2]}, {"fill": True}]),
)
def test_arbitrary_bytes_give_a_table_or_a_data_error(path, signature, content, options):
    path.write_bytes(signature + content)
    result = read_or_get_error(path, **options)
    assert result.startswith("cannot read") if isinstance(result, str) else result.size
