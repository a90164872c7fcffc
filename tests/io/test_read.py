import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from mixspec.errors import DataError
from mixspec.io.readers import read, read_table
from mixspec.support import limits

CLEAN_CSV = "gene,5,10,15\nYAL1,1.53,-0.06,1200.5\nYAL2,-0.01,,0.23\nGène3,0.15,-0.07,-2.25\n"
EXPECTED = pd.DataFrame(
    [[1.53, -0.06, 1200.5], [-0.01, np.nan, 0.23], [0.15, -0.07, -2.25]],
    index=pd.Index(["YAL1", "YAL2", "Gène3"], name="gene"),
    columns=["5", "10", "15"],
)
GERMAN_CSV = CLEAN_CSV.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read_content(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data"

    def read_content(content, reader=read, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, **options)

    return read_content


def join_notes(frame):
    return " ".join(frame.attrs["notes"])


def build_workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def build_zip(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


ROWS = [
    ["gene", 5, 10, 15],
    ["YAL1", 1.53, -0.06, 1200.5],
    ["YAL2", -0.01, None, 0.23],
    ["Gène3", 0.15, -0.07, -2.25],
]
EQUIVALENT_FILES = {
    "clean": CLEAN_CSV,
    **{
        name: CLEAN_CSV.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
    },
    "decomposed accents": CLEAN_CSV.replace("è", "e\u0300"),
    "windows": CLEAN_CSV.replace("\n", "\r\n"),
    "old mac": CLEAN_CSV.replace("\n", "\r"),
    "tabs": CLEAN_CSV.replace(",", "\t"),
    "bars": CLEAN_CSV.replace(",", "|"),
    "spaces": CLEAN_CSV.replace(",,", ",NA,").replace(",", "   "),
    "padded": CLEAN_CSV.replace(",", " , "),
    "padded with tabs": CLEAN_CSV.replace(",", ",\t"),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN_CSV.splitlines()),
    "decimal commas": GERMAN_CSV,
    "thousands points": GERMAN_CSV.replace("1200", "1.200"),
    "thousands spaces": GERMAN_CSV.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN_CSV.replace("1200.5", '"1,200.5"'),
    "declared separator": "sep=;\n" + GERMAN_CSV,
    "empty rows": "\n" + CLEAN_CSV.replace("\n", "\n\n") + ",,,\n  \n",
    "trailing separators": CLEAN_CSV.replace("\n", ",\n"),
    "minus signs": CLEAN_CSV.replace("-", "−"),
    **{
        f"missing {x}": CLEAN_CSV.replace(",,", f",{x},")
        for x in ["NA", "n/a", "#N/A", "null", "."]
    },
    "gzip": gzip.compress(CLEAN_CSV.encode()),
    "bzip2": bz2.compress(CLEAN_CSV.encode()),
    "xz": lzma.compress(CLEAN_CSV.encode()),
    "zip": build_zip(data=CLEAN_CSV),
    "excel": build_workbook(data=ROWS),
    "gzipped excel": gzip.compress(build_workbook(data=ROWS)),
    "excel with a margin": build_workbook(
        about=[["Notes"]], data=[[], *([None, *r] for r in ROWS)]
    ),
}


@pytest.mark.parametrize("form", EQUIVALENT_FILES)
def test_every_way_of_saving_gives_the_same_frame_and_notes(read_content, form):
    frame = read_content(EQUIVALENT_FILES[form])
    assert_frame_equal(frame, EXPECTED, check_exact=True)
    assert frame.attrs == {"notes": ["Identifiers are taken from the column `gene`."]}


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Heat shock\n" + CLEAN_CSV, "1 line above"),
        ("Heat shock, in yeast, again\n\n" + CLEAN_CSV, "1 line above"),
        ("Report,,,\nRows:,3,,\n,,,\n" + CLEAN_CSV, "2 lines above"),
        ("# one, two, three, four, five\n# six\n" + CLEAN_CSV, "2 lines above"),
        (CLEAN_CSV + "\nSource: the lab\n", "remarks"),
        (CLEAN_CSV.replace("YAL1", ",mg,mg,g\nYAL1"), "row of units"),
        (CLEAN_CSV.replace("YAL1", "-,-,-,-\nYAL1"), "row of units"),
        (CLEAN_CSV + "Total,1.67,-0.13,1198.48\n", "summarises"),
        (CLEAN_CSV.replace("YAL2", "gene,5,10,15\nYAL2"), "repeat of the header"),
    ],
)
def test_lines_around_the_table_are_skipped_with_a_note(read_content, text, note):
    frame = read_content(text)
    assert_frame_equal(frame, EXPECTED)
    assert note in join_notes(frame)


@pytest.mark.parametrize("header", ["5,10,15", ",5,10,15", '"","5","10","15"'])
def test_row_names_as_r_and_pandas_write_them(read_content, header):
    assert_frame_equal(
        read_content(CLEAN_CSV.replace("gene,5,10,15", header)), EXPECTED.rename_axis(None)
    )


@pytest.mark.parametrize(
    ("text", "columns", "n_rows"),
    [
        ("1.5,-2.25\n3.5,4.75\n0.1,0.2\n", ["V1", "V2"], 3),
        ("g1,1.5,-2.25\ng2,3.5,4.75\ng3,0.1,0.2\n", ["V2", "V3"], 3),
        ("0,5,10\n0.1,0.2,0.3\n1.1,0.7,0.4\n0.6,0.2,0.1\n", ["0", "5", "10"], 3),
        ("x\n1.5\n2.5\n", ["x"], 2),
        ("1.5\n2.5\n3.1\n", ["V1"], 3),
        ("x,y\n1.5,2\n", ["x", "y"], 1),
        ("Exported,Monday\n\nid,x\na,1.5\nb,2.5\nc,3.5\n", ["x"], 3),
        ("gene;0,5;1,5\na;0,1;0,2\nb;0,3;0,4\n", ["0.5", "1.5"], 2),
        ("name;kind;place;x\na;b;c;1,5\nd;e;f;2,5\n", ["x"], 2),
        ("name,terms,x\na,b;c,1.5\nd,e;f,2.5\n", ["x"], 2),
        ("id,a,b,c\nx,1,2,\ny,3,4,\n", ["a", "b", "c"], 2),
    ],
)
def test_header_is_detected(read_content, text, columns, n_rows):
    frame = read_content(text)
    assert (list(frame.columns), len(frame)) == (columns, n_rows)


def build_csv_with_first_column(name, values):
    return f"{name},x,y\n" + "".join(f"{v},{i}.25,-{i}.5\n" for i, v in enumerate(values))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("flower", range(1, 21)),
        ("flower", [4, 9, 1, 7, 10, 2, 8, 3, 6, 5]),
        ("id", [907, 13, 5521]),
        ("PatientID", [907, 13, 5521]),
        ("tissue", [8, 2, 5]),
        ("id", ["007", "012", "100"]),
        ("id", [2**53 + 1, 2**53 + 2, 5]),
        ("code", ["1_2", "1_3", "2_1"]),
        ("gene", ["NA", "TP53", "nan"]),
    ],
)
def test_identifiers_are_kept_exactly_and_announced(read_content, name, values):
    frame = read_content(build_csv_with_first_column(name, values))
    assert list(frame.index) == list(values) and list(frame.columns) == ["x", "y"]
    assert f"Identifiers are taken from the column `{name}`" in join_notes(frame)


@pytest.mark.parametrize(
    ("name", "values"),
    [("height", [1.5, 1.7, 1.6]), ("acid", [3, 1, 9]), ("waiting", range(40, 90, 3))],
)
def test_a_first_column_of_measurements_is_data(read_content, name, values):
    assert read_content(build_csv_with_first_column(name, values))[name].tolist() == list(values)


def test_row_counter_in_any_position_is_the_index(read_content):
    frame = read_content("x,flower\n" + "".join(f"{i}.5,{i}\n" for i in range(1, 9)))
    assert (frame.index.name, list(frame.columns)) == ("flower", ["x"])


def test_options_overrule_the_choice_of_identifiers(read_content):
    text = build_csv_with_first_column("flower", range(1, 21))
    assert (
        read_content(text, index=False).shape == read_content(text, index="none").shape == (20, 3)
    )
    assert list(read_content(text, columns=["flower", "y"]).columns) == ["flower", "y"]
    assert read_content(
        build_csv_with_first_column("mass", [7, 2, 90]), index="mass"
    ).index.tolist() == [7, 2, 90]


def test_text_is_set_aside_and_repeats_are_announced(read_content):
    frame = read_content("gene,5,5,kind\na,1,2,u\na,3,4,u\nb,5,6,v\n,7,8,v\n")
    assert list(frame.columns) == ["5", "5 (2)"]
    assert list(frame.index) == ["a", "a", "b", "row 4"]
    for part in ["text: `kind`", "Repeated column names", "identifiers repeat", "`row 4`"]:
        assert part in join_notes(frame)


def test_columns_are_picked_after_transposing(read_content):
    assert_frame_equal(read_content(CLEAN_CSV, transpose=True), EXPECTED.rename_axis(None).T)
    damaged = CLEAN_CSV.replace("0.23", "oops")
    assert_frame_equal(read_content(damaged, columns=[10, 5]), EXPECTED[["10", "5"]])
    selected = read_content(damaged, transpose=True, columns="Gène3,YAL1")
    assert_frame_equal(selected, EXPECTED.rename_axis(None).T[["Gène3", "YAL1"]])
    classes = read_content(CLEAN_CSV + "class,u,u,v\n", transpose=True)
    assert classes.shape == (3, 3) and "text: `class`" in join_notes(classes)


@pytest.mark.parametrize(
    ("content", "message", "options", "first_row"),
    [
        (
            "id,x\na,ND\nb,2\n",
            "`ND` in row `a` .line 2., column `x`",
            {"na_values": "ND"},
            [np.nan],
        ),
        ('id,x\na,"1,234"\nb,"2,500"\n', "--decimal", {"decimal": "."}, [1234]),
        ("id;x\na;1,234\nb;2,500\n", "1234 or 1.234", {"decimal": ","}, [1.234]),
        ("id;x\na;1.234\nb;2,5\n", "1234 or 1.234", {"decimal": ","}, [1234]),
        ("x\n1,5\n3,25\n", "--decimal", {"decimal": ","}, [1.5]),
        ("1,2,3\n4,5,9\n7,3,1\n", "--header", {"header": False}, [1, 2, 3]),
        ("1,2,3\n4,5,9\n7,3,1\n", "--header", {"header": "1"}, [4, 5, 9]),
        ("id,x,y\na,1\nb,2,3\nc,4,5\n", "line 2 has 2 cells.*--fill", {"fill": True}, [1, np.nan]),
        ("id:x\na:1\nb:2\n", "--sep", {"sep": ":"}, [1]),
        ("ген,x\nодин,1\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, [1]),
        (build_workbook(a=ROWS, b=ROWS), "--sheet", {"sheet": "b"}, [1.53, -0.06, 1200.5]),
        (
            build_workbook(a=ROWS, b=ROWS),
            "--sheet",
            {"sheet": 2, "decimal": ","},
            [1.53, -0.06, 1200.5],
        ),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_an_ambiguity_names_the_option_that_settles_it(
    read_content, content, message, options, first_row
):
    with pytest.raises(DataError, match=message):
        read_content(content)
    assert_array_equal(read_content(content, **options).iloc[0], first_row)


def test_error_locates_a_non_numeric_cell_in_a_large_file(read_content):
    text = build_csv_with_first_column("id", range(12_000)).replace("-11000.5", "lost")
    with pytest.raises(DataError, match=r"`lost` in row `11000` .line 11002., column `y`"):
        read_content(text)


def test_a_numeric_code_for_missing(read_content):
    assert read_content("id,x\na,-999.0\nb,2\n", na_values=[-999])["x"].isna().tolist() == [
        True,
        False,
    ]


INVALID_FILES = {
    "file is empty": b"",
    "is empty": b"\n,,\n",
    "no rows of data": "a,b\n",
    "binary": bytes(range(256)) * 4,
    "cut short": gzip.compress(CLEAN_CSV.encode())[:-12],
    "damaged": build_workbook(data=ROWS)[:-200],
    "workbook is damaged": b"\xd0\xcf\x11\xe0" + bytes(600),
    "name one file": build_zip(a=CLEAN_CSV, b=CLEAN_CSV),
    "HTML": "<!DOCTYPE html><html>Not found</html>",
    "no column holds measurements": "a,b\nx,y\nz,w\n",
    "line 3 has 5 cells": CLEAN_CSV.replace(",,", ",1,2,"),
    "line 3 does not end": CLEAN_CSV.replace("YAL2", '"YAL2'),
    "decimal mark differs": GERMAN_CSV.replace("0,23", "0.23"),
    "`5%`": "id,x,y\na,5%,1\nb,6%,2\n",
    "`1_0`": "id,x\na,1_0\nb,2\nc,3\n",
    "B2 holds a formula": build_workbook(data=[["id", "x"], ["a", "=1+1"], ["b", 2]]),
    "declares 3 × 1": "#1.2\n3\t1\nName\tDescription\ta\ng\tna\t1\n",
    "table_end": '!Series_title\t"x"\n!series_matrix_table_begin\nID_REF\tGSM1\na\t1\n',
}


@pytest.mark.parametrize("message", INVALID_FILES)
def test_bad_files_are_refused_with_the_cause(read_content, message):
    with pytest.raises(DataError, match=message):
        read_content(INVALID_FILES[message])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["100"]}, "did you mean `10`"),
        ({"columns": ["5", "5"]}, "more than once"),
        ({"columns": ["gene"]}, "cannot be clustered"),
        ({"columns": []}, "names no column"),
        ({"index": "genes"}, "did you mean `gene`"),
        ({"header": 0}, "counted from 1"),
        ({"header": 99}, "past the end"),
        ({"sep": ";;"}, "one character"),
        ({"decimal": "x"}, "--decimal"),
        ({"encoding": "nonsense"}, "no encoding named"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"sheet": 1}, "not a workbook"),
    ],
)
def test_bad_options_are_refused(read_content, options, message):
    with pytest.raises(DataError, match=message):
        read_content(CLEAN_CSV, **options)


def test_bad_paths_are_refused(tmp_path):
    for path, message in [
        (tmp_path / "absent.csv", "absent.csv: there is no such file"),
        (tmp_path, "directory"),
        ((tmp_path / "data.csv").as_uri(), "URL"),
        (3, "expected the path"),
    ]:
        with pytest.raises(DataError, match=message):
            read(path)


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zip", "excel"])
def test_expansion_is_limited(read_content, monkeypatch, form):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 50)
    with pytest.raises(DataError, match="expands to more than"):
        read_content(EQUIVALENT_FILES[form])


@pytest.mark.parametrize(
    "text",
    [
        "#1.2\n2\t2\nName\tDescription\ta\tb\ng1\t17\t1\t2\ng2\t99\t3\t4\n",
        "#1.3\n2\t2\t1\t1\nid\tchr\ta\tb\ndose\tna\t5\t10\ng1\t7\t1\t2\ng2\t9\t3\t4\n",
        '!Series_title\t"A, b"\n\n!Sample_title\t"x"\t"y"\n!series_matrix_table_begin\n'
        '"ID_REF"\t"a"\t"b"\n"g1"\t1\t2\n"g2"\t3\t4\n!series_matrix_table_end\n',
        "YORF\tNAME\tGWEIGHT\ta\tb\nEWEIGHT\t\t\t1\t1\ng1\t\t1\t1\t2\ng2\t\t1\t3\t4\n",
        "GID\tUID\tNAME\tGWEIGHT\ta\tb\nAID\t\t\t\tARRY0X\tARRY1X\nEWEIGHT\t\t\t\t1\t1\n"
        "GENE1X\tg1\tone\t1\t1\t2\nGENE0X\tg2\ttwo\t1\t3\t4\n",
    ],
    ids=["gct 1.2", "gct 1.3", "geo", "pcl", "cdt"],
)
def test_formats_of_expression_data(read_content, text):
    frame = read_content(text)
    assert frame.to_dict("index") == {"g1": {"a": 1, "b": 2}, "g2": {"a": 3, "b": 4}}
    assert list(frame.attrs) == ["notes"] and "Set aside" in join_notes(frame)


def test_pcl_weights_are_kept_beside_the_data(read_content):
    text = "UID\tNAME\tGWEIGHT\ta\tb\nEWEIGHT\t\t\t1\t0.5\ng1\tx\t2\t1\t2\ng2\ty\t1\t3\t4\n"
    assert (read_content(text).attrs["GWEIGHT"], read_content(text).attrs["EWEIGHT"]) == (
        [2, 1],
        [1, 0.5],
    )
    assert read_content(text, columns="b").attrs["EWEIGHT"] == [0.5]


@pytest.mark.parametrize("sep", [",", ";", "\t"])
def test_read_table_keeps_text_and_numbers(read_content, sep):
    text = "Design\n\nname,time,arm,dose,code\na,0,none,0.5,01\nb,5,heat shock,NA,02\n"
    text = text.replace(",", sep).replace(".", "," if sep == ";" else ".")
    expected = {
        "name": ["a", "b"],
        "time": [0, 5],
        "arm": ["none", "heat shock"],
        "dose": [0.5, np.nan],
        "code": ["01", "02"],
    }
    assert_frame_equal(read_content(text, read_table), pd.DataFrame(expected))


@pytest.mark.parametrize("levels", [["day 1", "day 2"], ["hot", "cold"], [5, 10]])
def test_read_table_of_one_column(read_content, levels):
    assert read_content("arm\n{}\n{}\n".format(*levels), read_table)["arm"].tolist() == levels


@settings(max_examples=150)
@given(
    st.integers(1, 4).flatmap(
        lambda p: st.lists(st.lists(st.floats(), min_size=p, max_size=p), min_size=1, max_size=6)
    ),
    st.sampled_from([(",", "."), ("\t", "."), (";", "."), (";", ","), ("\t", ",")]),
    st.sampled_from(["c{}", "{}"]),
)
def test_numbers_round_trip_exactly(read_content, rows, marks, pattern):
    frame = pd.DataFrame(rows).rename(index="g{}".format, columns=pattern.format)
    frame = frame.rename_axis("gene")
    text = frame.to_csv(sep=marks[0], decimal=marks[1])
    try:
        actual = read_content(text)
    except DataError as error:
        assert "which mark is the decimal one" in str(error)
        actual = read_content(text, decimal=marks[1])
    assert_frame_equal(actual, frame, check_exact=True)


TOKENS = [*',;\t\n\n\n "#!.-015a\0é', "NA", "1,5", "inf", "id", "Total", "EWEIGHT", "GWEIGHT"]


@settings(max_examples=400)
@given(
    st.binary(max_size=40) | st.lists(st.sampled_from(TOKENS), max_size=30).map("".join),
    st.booleans(),
)
def test_any_content_gives_a_frame_or_a_data_error(read_content, content, transpose):
    try:
        read_content(content, read_table)
        frame = read_content(content, transpose=transpose)
    except DataError:
        return
    assert frame.size and (frame.dtypes == np.float64).all()
    assert frame.columns.is_unique and all(isinstance(name, str) for name in frame.columns)


@pytest.mark.parametrize(
    ("name", "shape", "first", "value"),
    [
        ("12_heat_shock_1.csv", (988, 8), ("YAL025C", "5"), -1.89),
        ("chowdary-2006_database.txt", (182, 104), ("201123_s_at", "B"), 38.5),
        ("cyano.txt", (90, 5), ("sll0617", "0"), 0),
        ("Leukemia_hgu95av2.trim.gct", (9020, 48), ("AADAC", "ALL_1"), -121.2),
    ],
)
def test_files_as_their_publishers_saved_them(shared, name, shape, first, value):
    frame = read(shared / "data" / "wild" / name)
    assert frame.shape == shape
    assert (frame.index[0], frame.columns[0]) == first and frame.iloc[0, 0] == value


def test_reference_files_read_as_pandas_reads_them(shared):
    for path in (shared / "data").glob("*.csv"):
        if not path.stem.endswith("_labels"):
            expected = pd.read_csv(path, index_col=0)
            frame = read(path)
            assert frame.index.equals(expected.index) and frame.shape == expected.shape
            np.testing.assert_allclose(frame, expected.to_numpy(float), rtol=1e-14)
