"""Files as R, pandas, NumPy, GEO, TCGA and Qualtrics write them."""

import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import mixspec as ms
from mixspec.cli import main
from mixspec.data.conditions import ColumnMetadata

VALUES = np.random.default_rng(0).normal(size=(12, 4)).round(3)
GENES = [f"YAL{k:03}C" for k in range(12)]
GENE_SYMBOLS = "ACTB GAPDH TP53 MYC EGFR KRAS BRAF PTEN IL6 TNF CD4 INS".split()  # noqa: SIM905


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def read_text(path):
    def read_text(text, **options):
        path.write_text(text, encoding="utf-8")
        return ms.read(path, **options)

    return read_text


def format_rows(labels=GENES, values=VALUES, sep=","):
    return pd.DataFrame(values, labels).to_csv(header=False, sep=sep, lineterminator="\n")


def join_notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.mark.parametrize("values", [VALUES, np.abs(VALUES * 100).round()], ids=["logs", "counts"])
@pytest.mark.parametrize(
    "labels", [GENES, GENE_SYMBOLS, range(101, 113)], ids=["orfs", "names", "numbers"]
)
@pytest.mark.parametrize("label", ["TIME", "Time", "time (min)", "hours"])
def test_a_line_of_times_becomes_the_conditions(read_text, label, labels, values):
    frame = read_text(
        f"Gene.ID\ta\tb\tc\td\n{label}\t0\t7.5\t20\t60\n" + format_rows(labels, values, "\t")
    )
    assert_array_equal(frame, values)
    assert list(frame.index) == list(labels) and frame.index.name == "Gene.ID"
    assert list(frame.columns) == [("a", 0), ("b", 7.5), ("c", 20), ("d", 60)]
    assert ColumnMetadata.from_arguments(frame.columns).conditions["time"].tolist() == [
        0,
        7.5,
        20,
        60,
    ]


def test_a_fit_uses_the_line_of_times_and_predicts_without_it(read_text, path, capsys):
    described = [f"{gene},kinase" for gene in GENES]
    rows = format_rows(described).replace('"', "")
    frame = read_text("Gene.ID,Gene.Name,a,b,c,d\nTIME,,0,5,20,60\n" + rows)
    without_times = pd.DataFrame(VALUES, GENES, list("abcd"))
    spec = "G = 1; mean ~ time; cov ~ diag"
    fit = ms.fit(spec, frame)
    assert fit.loglik == pytest.approx(ms.fit(spec, without_times, {"time": [0, 5, 20, 60]}).loglik)
    assert_array_equal(fit.logpdf(without_times.iloc[:, ::-1]), fit.logpdf(frame))
    assert list(ms.read(path, columns="d,a").columns) == [("d", 60), ("a", 0)]
    assert list(ms.read(path, transpose=True).columns) == GENES
    assert main(["fit", spec, str(path), "--json"]) == 0
    assert '"n": 12' in capsys.readouterr().out


LEVELS = {
    "text over numbers": [["ctl", "ctl", "lps", "lps"], [0, 5, 0, 5]],
    "numbers over text": [[0, 0, 5, 5], ["ctl", "lps", "ctl", "lps"]],
    "text over text": [["ctl", "ctl", "lps", "lps"], ["x", "y", "x", "y"]],
    "numbers over numbers": [[0, 0, 5, 5], [1, 2, 1, 2]],
    "three": [["a", "a", "b", "b"], ["x", "y", "x", "y"], [0, 5, 10, 15]],
}


@pytest.mark.parametrize(
    ("index", "writer"),
    [(None, "to_csv"), ("gene", "to_csv"), ("feature", "to_csv"), (None, "to_excel")],
)
@pytest.mark.parametrize("labels", [GENES, list(range(12))], ids=["text", "numbers"])
@pytest.mark.parametrize("names", [None, ["arm", "time", "rep"], ["line", "probe set", "lane"]])
@pytest.mark.parametrize("levels", LEVELS)
def test_pandas_multiindex_round_trips(path, levels, names, labels, index, writer):
    columns = pd.MultiIndex.from_arrays(LEVELS[levels])
    columns.names = (names or [None] * 3)[: columns.nlevels]
    frame = pd.DataFrame(VALUES, pd.Index(labels, name=index), columns)
    buffer = io.BytesIO()
    getattr(frame, writer)(buffer)
    path.write_bytes(buffer.getvalue())
    assert_frame_equal(ms.read(path), frame)


@pytest.mark.parametrize("writer", ["to_csv", "to_excel"])
@pytest.mark.parametrize("second_level", [None, list("uv") * 6, range(5, 29, 2)])
@pytest.mark.parametrize("names", [["protein", "k"], [None, None]])
def test_the_index_under_a_multiindex_is_never_data(path, names, second_level, writer):
    columns = pd.MultiIndex.from_arrays(LEVELS["text over numbers"], names=["arm", "time"])
    frame = exported = pd.DataFrame(VALUES, pd.Index(GENE_SYMBOLS, name=names[0]), columns)
    if second_level is not None:
        exported = frame.set_axis(
            pd.MultiIndex.from_arrays([GENE_SYMBOLS, second_level], names=names)
        )
    if writer == "to_excel" and second_level is not None:
        columns.names = exported.columns.names = [None, None]
    buffer = io.BytesIO()
    getattr(exported, writer)(buffer)
    path.write_bytes(buffer.getvalue())
    assert_frame_equal(ms.read(path), frame)


def test_a_first_gene_without_values_stays_under_a_line_of_times(read_text):
    assert len(read_text("gene,a,b,c,d\nTIME,0,1,2,4\nFOS,,,,\n" + format_rows(GENE_SYMBOLS))) == 13


def test_increasing_row_with_an_unknown_label_gets_a_note_among_counts(read_text):
    text = "gene,a,b,c,d\nhpi,0,6,12,24\n" + format_rows(values=np.abs(VALUES * 100).round())
    assert "header=[1, 2]" in join_notes(read_text(text))


def test_row_numbers_that_were_saved_twice_are_not_data(read_text):
    frame = pd.DataFrame(VALUES, np.arange(12) * 3, list("abcd"))
    for _ in range(2):
        frame = pd.read_csv(io.StringIO(frame.to_csv()))
        assert_array_equal(read_text(frame.to_csv()), VALUES)


def test_names_in_header_rows_stay_text_in_what_is_written(path):
    markup_names = ["=1+1", "<script>a</script>"]
    columns = pd.MultiIndex.from_product([markup_names, ["$x^$", "@y"]], names=["=arm", "<b>kind"])
    pd.DataFrame(VALUES, pd.Index(GENES, name="gene"), columns).to_csv(path)
    output_directory = path.parent / "out"
    assert main(["fit", "G = 1", str(path), "--out", str(output_directory)]) == 0
    assert not re.search(
        "<script>a|<b>kind", (output_directory / "report.html").read_text(encoding="utf-8")
    )
    for table in output_directory.glob("*.csv"):
        assert not re.search('(?m)(^|,)"?[=@]', table.read_text(encoding="utf-8"))
    assert ms.load(output_directory / "fit.mixspec").means.columns.equals(columns)


def test_merged_cells_span_their_columns(read_text):
    frame = read_text(",ctl,,lps,\ngene,0,5,0,5\n" + format_rows())
    assert list(frame.columns) == [("ctl", 0), ("ctl", 5), ("lps", 0), ("lps", 5)]
    assert frame.index.name == "gene"
    conditions = ColumnMetadata.from_arguments(frame.columns).conditions
    assert conditions["time"].tolist() == [0, 5, 0, 5] and "level_0" in conditions


def test_ambiguous_second_row_requires_header_or_body(read_text, path, capsys):
    text = "gene,a,b,c,d\nafter,0,2,4,8\n" + format_rows(GENE_SYMBOLS)
    with pytest.raises(ms.DataError, match=r"header=\[1, 2\].*body=2"):
        read_text(text)
    assert read_text(text, header=[1, 2]).columns.get_level_values("after").tolist() == [0, 2, 4, 8]
    assert [len(read_text(text, body=line)) for line in (2, 3)] == [13, 12]
    for flags, n in (["--header", "1,2"], 12), (["--body", "2"], 13):
        assert main(["fit", "G = 1", str(path), "--json", *flags]) == 0
        assert f'"n": {n}' in capsys.readouterr().out


@pytest.mark.parametrize(
    "row", ["YAL999C,0,1,2,3", "ACTB,0,0,0,0", "AID,0.3,1.2,-1,2", "REP,0.313,-1.25,0.1,2.227"]
)
def test_a_first_row_of_data_stays_data(read_text, row):
    assert len(read_text(f"gene,a,b,c,d\n{row}\n" + format_rows())) == 13


def test_a_row_of_codes_is_never_a_gene_unannounced(read_text):
    assert read_text("gene,a,b,c,d\nclass,1,0,1,0\n" + format_rows()).columns.names == [
        None,
        "class",
    ]
    with pytest.raises(ms.DataError, match="second header row"):
        read_text("gene,a,b,c,d\nKlasse,1,0,1,0\n" + format_rows())


def test_second_header_is_detected_with_decimal_commas(read_text):
    rows = format_rows(values=VALUES + 5, sep=";").replace(".", ",") + "YAL999C;0,5;0,1;0,2;0,3\n"
    with pytest.raises(ms.DataError, match="second header row"):
        read_text("gene;a;b;c;d\nnach;0;1;2;4\n" + rows)


def test_a_row_of_the_design_may_lie_above_the_names(read_text):
    frame = read_text("TIME,0,2,4,8\ngene,a,b,c,d\n" + format_rows())
    assert frame.index.name == "gene" and list(frame.index) == GENES
    assert ColumnMetadata.from_arguments(frame.columns).conditions["time"].tolist() == [0, 2, 4, 8]


def test_a_first_row_of_zeros_is_no_header(read_text):
    values = np.vstack([np.zeros(4), VALUES])
    assert_array_equal(read_text(pd.DataFrame(values).to_csv(header=False, index=False)), values)


@pytest.mark.parametrize("comment_prefix", ["% ", "// ", "## "])
def test_header_is_read_after_other_comment_prefixes(path, comment_prefix):
    np.savetxt(path, VALUES, header="a b c d", comments=comment_prefix)
    assert_frame_equal(ms.read(path), pd.DataFrame(VALUES, columns=list("abcd")))


def test_a_vector_as_r_writes_it(read_text):
    assert read_text('"x"\n"1" 0.5\n"2" 0.25\n"3" 2\n')["x"].to_dict() == {1: 0.5, 2: 0.25, 3: 2}


def test_variables_in_rows_are_no_conditions(read_text):
    text = "subject,s1,s2,s3\nage,21,34,50\nweight,70.5,61.2,80.1\nheight,1.8,1.61,1.77\n"
    assert list(read_text(text, transpose=True).columns) == ["age", "weight", "height"]
    text = ",a,b,c,d,e,f\nschool,12,14,17,21,22,30\n" + format_rows(
        GENE_SYMBOLS, np.tile(VALUES, 2)[:, :6]
    )
    frame = read_text(text, transpose=True)
    assert list(frame.columns) == ["school", *GENE_SYMBOLS] and "header=[1, 2]" in join_notes(frame)


@pytest.mark.parametrize(
    "rows",
    [
        "Composite Element REF" + ",log2 lowess normalized (cy5/cy3) collapsed by gene" * 4,
        "gene_id" + ",normalized_count" * 4,
        "units,mg,mg,g,g",
        ",mg,,,",
        'Which gene?,How much?,"How often,\nif ever?",How long?,Why?\n'
        + ",".join(f'"{{""ImportId"":""QID{k}""}}"' for k in range(5)),
    ],
)
@pytest.mark.parametrize("labels", [GENES, GENE_SYMBOLS], ids=["orfs", "names"])
def test_rows_that_describe_the_columns_are_set_aside(read_text, rows, labels):
    text = f"name,a,b,c,d\n{rows}\n" + format_rows(labels)
    assert_frame_equal(
        read_text(text), pd.DataFrame(VALUES, labels, list("abcd")).rename_axis("name")
    )
    assert "Set aside line 2" in join_notes(read_text(text))
    assert_array_equal(read_text(text, long=True).iloc[:, 1:], VALUES)


def test_a_survey_is_named_by_its_responses(read_text):
    rows = [f"2021-03-{k + 1:02} 10:00:00,R_{k}x,{k % 5},{k % 3}" for k in range(6)]
    frame = read_text(
        "StartDate,ResponseId,Q1,Q2\nStart Date,Response ID,Age?,Rating\n" + "\n".join(rows)
    )
    assert (frame.index.name, frame.shape) == ("ResponseId", (6, 2))


def test_missing_value_words_are_not_read_as_units(read_text):
    text = "gene,a,b,c,d\nBRCA,ND,ND,ND,ND\n" + format_rows(GENE_SYMBOLS)
    with pytest.raises(ms.DataError, match=r"na_values='ND'.*body=3"):
        read_text(text)
    assert read_text(text, na_values="ND").loc["BRCA"].isna().all()


def test_an_unnamed_column_never_takes_the_name_of_another(read_text):
    text = '"","V1","V2"\n"1",0.3,0.7\n"2",0.1,0.2\n"3",0.5,0.4\n'
    assert list(read_text(text).columns) == ["V1", "V2"] and list(read_text(text).index) == [
        1,
        2,
        3,
    ]
    assert read_text(text, columns=["V1"])["V1"].tolist() == [0.3, 0.1, 0.5]
    assert read_text(text, long=True)["V1"].tolist() == [0.3, 0.1, 0.5]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_files_written_by_r_are_read(tmp_path):
    calls = ["write.csv(m, %s)", "write.csv2(m, %s)", "write.table(m, %s)"]
    calls += ["write.table(m, %s, dec = ',')", "write.table(m, %s, dec = ',', quote = FALSE)"]
    calls += ["write.table(m, %s, sep = '\\t', col.names = NA)"]
    script = "m <- matrix(c(1:11 / 8, NA), 4);"
    script += ";".join(call % f"'{k}'" for k, call in enumerate(calls))
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    expected = np.append(np.arange(1, 12) / 8, np.nan).reshape(3, 4).T
    for k in range(len(calls)):
        frame = ms.read(tmp_path / str(k), columns=["V1", "V2", "V3"])
        assert_array_equal(frame, expected)
        assert list(frame.index) == [1, 2, 3, 4]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("header", ["a b c d", "a,b,c,d", "a, b, c, d", "Run 7\n\na\tb\tc\td"])
def test_names_in_the_comment_that_numpy_writes(path, header, delimiter):
    np.savetxt(path, VALUES, header=header, footer="the end", delimiter=delimiter)
    assert_frame_equal(ms.read(path), pd.DataFrame(VALUES, columns=list("abcd")))


@pytest.mark.parametrize("header", ["my data", "three more words"])
def test_other_comments_are_not_headers(path, header):
    np.savetxt(path, VALUES, header=header)
    assert_array_equal(ms.read(path), VALUES)


@pytest.mark.parametrize(
    "text",
    ["a b\n1,5 0,25\n3,5 -4\n", "id a b\nx 1,5 0,25\ny 3,5 -4,0\n", "1,5 0,25\n3,5 -4,0\n"],
)
def test_spaces_with_decimal_commas(read_text, text):
    assert_array_equal(read_text(text), [[1.5, 0.25], [3.5, -4]])


def test_names_with_spaces_are_not_decimal_commas(read_text):
    assert read_text("name,x\nplot 1,5\nplot 2,7\n")["x"].tolist() == [5, 7]
    with pytest.raises(ms.DataError, match="--sep"):
        read_text("plot 1,5\nplot 2,7\n")


@pytest.mark.parametrize("preamble", ["", "#1.2\n4\t1\n"])
@pytest.mark.parametrize("marks", [('"5 end', "b"), ('3" end', "b"), ('"a', 'b"'), ('"a" b', '"')])
def test_tabs_have_no_quoting(read_text, preamble, marks):
    text = preamble + "Name\tDescription\tx\ng1\t{}\t1\ng2\tc\t2\ng3\t{}\t3\ng4\td\t4\n".format(
        *marks
    )
    assert read_text(text)["x"].to_dict() == {"g1": 1, "g2": 2, "g3": 3, "g4": 4}
    assert read_text(text, long=True)["Description"].tolist() == [marks[0], "c", marks[1], "d"]


SOFT = (
    "^DATABASE = Geo\n!Database_name = Gene Expression Omnibus (GEO)\n^DATASET = GDS1\n"
    '!dataset_title = Heat, "cold\n#ID_REF = Platform reference identifier\n#GSM1 = Value: a; b\n'
    "!dataset_table_begin\nID_REF\tIDENTIFIER\tGSM1\tGSM2\tGI\n"
    "1_at\tDDR1\t1.5\tnull\t77\n2_at\tRFC2\t3\t4\t12\n!dataset_table_end\n"
)


def test_a_geo_data_set(read_text):
    expected = pd.DataFrame({"GSM1": [1.5, 3], "GSM2": [np.nan, 4]}, ["1_at", "2_at"])
    assert_frame_equal(read_text(SOFT), expected.rename_axis("ID_REF"))
    with pytest.raises(ms.DataError, match="dataset_table_end"):
        read_text(SOFT[:-20])
    with pytest.raises(ms.DataError, match="series matrix"):
        read_text(SOFT.replace("dataset", "sample") * 2)


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("Day-1,Day-2,Day-7", [1, 2, 7]),
        ("Day-2,Day-7,Day-1", [2, 7, 1]),
        ("Day-1,Day0,Day1", [-1, 0, 1]),
        ("Day -3,Day -2,Day -1", [-3, -2, -1]),
        ("Week.1,Week.2,Week.10", [1, 2, 10]),
        ("t0,t.5,t1", [0, 0.5, 1]),
        ("−5,0,5", [-5, 0, 5]),
        ("Day-7,Day-3,Day-1", None),
        ("Day0,Day-1,Day-2", None),
        ("t-1,t0,t.5", [-1, 0, 0.5]),
        ("Day.1,Day0,Day1", None),
        ("Day.1,Day1,Day2", None),
    ],
)
def test_a_hyphen_is_a_minus_only_where_that_is_clear(names, times):
    conditions = ColumnMetadata.from_arguments(pd.Index(names.split(","))).conditions
    assert (conditions["time"].tolist() if "time" in conditions else None) == times


@pytest.mark.parametrize("name", ["NO", "case", "index", "obs"])
@pytest.mark.parametrize("values", [[3, 7, 3, 12], [3.5, 7, 2, 12]])
@pytest.mark.parametrize("order", [1, -1])
def test_a_name_alone_does_not_make_identifiers(read_text, name, values, order):
    original = pd.DataFrame({name: values, "x": VALUES[:4, 0]}).iloc[:, ::order]
    assert_frame_equal(read_text(original.to_csv(index=False)), original.astype(float))


@pytest.mark.parametrize("code", [-999, 9999, -99.9, 999, -32768, 1e30])
def test_an_undeclared_code_for_missing_is_named(read_text, code):
    values = VALUES.copy()
    values[[2, 5], [1, 3]] = code
    text = "gene,a,b,c,d\n" + format_rows(values=values)
    with pytest.raises(ms.DataError, match="2 cells") as caught:
        ms.fit("G = 1", read_text(text))
    assert f"na_values=[{code}]" in str(caught.value)
    for data in (read_text(text, na_values=code), read_text(text).replace(code, np.nan)):
        assert ms.fit("G = 1; cov ~ diag", data).means.abs().max(axis=None) < 90


def test_value_within_the_data_range_is_not_a_missing_code(read_text):
    assert ms.fit("G = 1", read_text("x\n870\n999\n420\n960\n")).means["x"].item() == 812.25


def test_rows_of_zeros_are_counted(read_text):
    values = np.vstack([VALUES, np.zeros((30, 4))])
    assert "zeros in 30 rows" in join_notes(
        read_text(pd.DataFrame(values).add_prefix("c").to_csv())
    )
    assert "zeros in 30 rows" in " ".join(ms.fit("G = 1", values).notes)
