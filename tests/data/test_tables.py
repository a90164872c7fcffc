"""Tables of other libraries, formats that store their types, and long tables."""

import gzip
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from pyarrow import feather, parquet
from scipy import sparse

import mixspec as ms
from mixspec.cli import main
from mixspec.data.frames import as_frame, as_long_frame, extract_measurements
from mixspec.support import limits

DATA = pd.DataFrame(np.random.default_rng(0).normal([0, 5, 9], size=(20, 3)), columns=list("abc"))
GENE_TABLE = DATA.set_axis(pd.Index([f"g{k}" for k in range(20)], name="gene"))


ANNDATA_SKIP_REASON = "needs anndata, whose dependency h5py has no build for Python 3.15"


def build_anndata(frame, matrix=np.asarray):
    anndata = pytest.importorskip("anndata", reason=ANNDATA_SKIP_REASON)
    # Some releases of anndata cannot write pandas' own type of strings.
    labels = (pd.Index(map(str, axis), dtype=object, name=axis.name) for axis in frame.axes)
    return anndata.AnnData(matrix(frame.to_numpy()), *(pd.DataFrame(index=x) for x in labels))


CONVERTERS = {
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.table,
    "arrow batch": pa.RecordBatch.from_pandas,
    "anndata": build_anndata,
    "sparse anndata": lambda frame: build_anndata(frame, sparse.csr_matrix),
    "records": lambda frame: frame.to_dict("records"),
    "named tuples": lambda frame: list(frame.itertuples(index=False)),
    "rows as Series": lambda frame: tuple(row for _, row in frame.iterrows()),
    "structured array": lambda frame: frame.to_records(index=False),
}
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "polars parquet": lambda frame, path: pl.from_pandas(frame.reset_index()).write_parquet(path),
    "feather": lambda frame, path: frame.reset_index().to_feather(path),
    "polars ipc": lambda frame, path: pl.from_pandas(frame.reset_index()).write_ipc(path),
    "stata 114": lambda frame, path: frame.to_stata(path),
    "stata 118": lambda frame, path: frame.to_stata(path, version=118),
    "spss": lambda frame, path: pyreadstat.write_sav(frame.reset_index(), str(path)),
    "zipped spss": lambda f, path: pyreadstat.write_sav(f.reset_index(), str(path), compress=True),
    "h5ad": lambda frame, path: build_anndata(frame).write_h5ad(path),
    "sparse h5ad": lambda frame, path: build_anndata(frame, sparse.csr_matrix).write_h5ad(path),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.mark.parametrize("kind", CONVERTERS)
def test_names_are_kept_so_new_rows_match_by_name(kind):
    fit = ms.fit("G = 1", CONVERTERS[kind](DATA))
    assert list(fit.means.columns) == list("abc")
    assert_array_equal(fit.logpdf(CONVERTERS[kind](DATA[list("cab")])), fit.logpdf(DATA))
    with pytest.raises(ms.DataError, match="lack the columns b"):
        fit.predict(CONVERTERS[kind](DATA.rename(columns={"b": "d"})))


def test_a_fit_to_an_array_takes_another_table_by_position():
    fit = ms.fit("G = 1", DATA.to_numpy())
    assert_array_equal(fit.logpdf(pl.from_pandas(DATA)), fit.logpdf(DATA.to_numpy()))


def test_tuples_that_lost_their_names_go_by_position():
    data = DATA.set_axis(["0 min", "5 min", "late"], axis=1)
    fit = ms.fit("G = 1", data)
    assert_array_equal(fit.logpdf(list(data.itertuples(index=False))), fit.logpdf(data))


def test_polars_categories_are_sorted_and_an_enum_keeps_its_order():
    cells = ["Wnt", "veh", None]
    order = ["Wnt", "veh"]
    table = pl.DataFrame({"a": cells, "b": cells}, {"a": pl.Categorical, "b": pl.Enum(order)})
    assert [list(c.cat.categories) for _, c in as_frame(table).items()] == [order[::-1], order]


def test_polars_needs_no_arrow(monkeypatch):
    table = pl.DataFrame({"diet": pl.Series(["1", "2"], dtype=pl.Categorical), "y": [1.5, None]})
    monkeypatch.setattr(pl.DataFrame, "to_pandas", lambda self: __import__("absent library"))
    frame = as_frame(table)
    assert frame["diet"].dtype == "category" and frame["y"].isna().tolist() == [False, True]


@pytest.mark.parametrize("kind", WRITERS)
def test_formats_that_store_their_types(path, kind, capsys):
    original = GENE_TABLE.mask(GENE_TABLE > 10)
    WRITERS[kind](original, path)
    assert_frame_equal(ms.read(path), original, check_exact=True)
    assert_frame_equal(
        ms.read(path, columns="g3", transpose=True), original.T[["g3"]], check_names=False
    )
    assert ms.read(path, long=True)["gene"].tolist() == list(original.index)
    assert main(["fit", "G = 1", str(path), "--columns", "c,a", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_params"] == 5

    content = path.read_bytes()
    path.write_bytes(gzip.compress(content))
    assert_frame_equal(ms.read(path), original)
    with pytest.raises(ms.DataError, match="leave out sep"):
        ms.read(path, sep=";")
    path.write_bytes(content[: len(content) * 3 // 4])
    with pytest.raises(ms.DataError, match="damaged or cut short"):
        ms.read(path)


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if "stata" not in kind])
def test_a_declared_size_is_limited(path, monkeypatch, kind):
    WRITERS[kind](GENE_TABLE, path)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100)
    with pytest.raises(ms.DataError, match="expands to more than"):
        ms.read(path)


def test_an_absent_library_is_named(path, monkeypatch):
    GENE_TABLE.to_parquet(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ms.DataError, match=r"mixspec\[arrow\]"):
        ms.read(path)


def test_parquet_keeps_conditions_and_excludes_list_columns(path):
    columns = pd.MultiIndex.from_arrays([list("xxy"), [0, 5, 0]], names=["arm", "time"])
    GENE_TABLE.set_axis(columns, axis=1).to_parquet(path)
    assert_frame_equal(ms.read(path), GENE_TABLE.set_axis(columns, axis=1))
    DATA.assign(tags=[[1, 2]] * 20).to_parquet(path)
    frame = ms.read(path)
    assert_frame_equal(frame, DATA)
    assert "`tags`" in frame.attrs["notes"][0]


def test_hdf5_external_links_are_refused(path, tmp_path):
    h5py = pytest.importorskip("h5py", reason=ANNDATA_SKIP_REASON)
    WRITERS["h5ad"](GENE_TABLE, tmp_path / "other")
    WRITERS["h5ad"](GENE_TABLE, path)
    with h5py.File(path, "a") as file:
        del file["X"]
        file["X"] = h5py.ExternalLink(tmp_path / "other", "X")
    with pytest.raises(ms.DataError, match="self-contained"):
        ms.read(path)


@pytest.mark.parametrize("kind", ["stata", "spss"])
def test_labelled_codes_are_categories(path, kind):
    original = DATA.assign(diet=[2, 1] * 10, rating=[1, 2, 3, 9] * 5)
    labels = {"diet": {1: "low", 2: "high"}, "rating": {9: "refused"}}
    if kind == "stata":
        original.to_stata(path, value_labels=labels, write_index=False)
    else:
        pyreadstat.write_sav(original, str(path), variable_value_labels=labels)
    wide = ms.read(path, na_values=9)
    long = ms.read(path, long=True, na_values=9)
    assert list(wide.columns) == [*"abc", "rating"] and "`diet`" in " ".join(wide.attrs["notes"])
    assert ms.read(path, columns="diet")["diet"].tolist() == [2, 1] * 10
    assert list(long["diet"].cat.categories) == ["low", "high"] and long["diet"][0] == "high"
    assert wide["rating"].isna().sum() == long["rating"].isna().sum() == 5


MEMORY_CAPPED_PROGRAM = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30, 2 * 2**30))
import mixspec as ms
for path in sys.argv[1:]:
    for long in (False, True):
        try:
            print(ms.read(path, long=long).shape)
        except ms.DataError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on address space")
def test_small_files_of_huge_tables_are_refused_under_a_memory_cap(tmp_path):
    GENE_TABLE.to_parquet(tmp_path / "fine")
    repeated = pa.DictionaryArray.from_arrays(np.zeros(10**5, np.int32), ["x" * 10**5])
    parquet.write_table(pa.table({"x": repeated}), tmp_path / "strings", store_schema=False)
    feather.write_feather(pa.table({"x": repeated}), tmp_path / "levels")
    with pa.ipc.new_file(tmp_path / "nulls", pa.schema({"x": pa.null()})) as file:
        file.write(pa.record_batch({"x": pa.Array.from_buffers(pa.null(), 10**9, [None])}))
    (tmp_path / "row").write_bytes(gzip.compress(b"1," * 10**7, 1))
    (tmp_path / "lines").write_bytes(gzip.compress(b"1\n" * 10**6) * 21)
    names = ["fine", "strings", "levels", "nulls", "row", "lines"]
    lines = read_under_memory_cap([tmp_path / name for name in names])
    assert lines[:2] == ["(20, 3)", "(20, 4)"]
    assert ["the limit for" in line for line in lines[2:]] == [True] * 10


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on address space")
def test_small_h5ad_file_of_a_huge_table_is_refused_under_a_memory_cap(path):
    h5py = pytest.importorskip("h5py", reason=ANNDATA_SKIP_REASON)
    WRITERS["sparse h5ad"](GENE_TABLE, path)
    with h5py.File(path, "a") as file:
        file["X"].attrs["shape"] = (20, 10**9)
    assert ["the limit for" in line for line in read_under_memory_cap([path])] == [True, True]


def read_under_memory_cap(paths):
    """Return a shape or an error message per path, read as wide and as long, within 2 GiB."""
    process = subprocess.run(
        [sys.executable, "-c", MEMORY_CAPPED_PROGRAM, *paths],
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert process.returncode == 0, process.stderr
    return process.stdout.splitlines()


DIETS = [1, 2, 3, 4] * 5


@pytest.mark.parametrize(
    "diet", [pd.Categorical(DIETS), pd.Categorical(map(str, DIETS)), list(map(str, DIETS))]
)
def test_digits_that_are_codes_are_never_clustered_unannounced(path, diet):
    original = DATA.assign(diet=diet)
    original.to_parquet(path)
    for data in (
        original,
        pl.DataFrame(original.assign(diet=list(map(str, DIETS))).to_dict("list")),
        path,
    ):
        frame, notes = extract_measurements(as_frame(data))
        assert "diet" in " ".join(notes) or "diet" in frame
    assert list(extract_measurements(original)[0].columns) == list("abc")
    diet_frame, notes = extract_measurements(original[["diet"]])
    assert diet_frame["diet"].tolist() == DIETS and "Clustered as numbers" in notes[0]


def test_quoted_digits_are_codes_only_beside_bare_numbers(path):
    original = DATA.assign(diet=list(map(str, DIETS)))
    original.to_csv(path, index=False, quoting=2)
    assert list(ms.read(path).columns) == list("abc")
    assert ms.read(path, long=True)["diet"].tolist() == original["diet"].tolist()
    original.to_csv(path, index=False, quoting=1)
    assert ms.read(path, long=True)["diet"].tolist() == DIETS


VISITS = pd.DataFrame(
    {"mare": np.repeat([4, 7, 9], 4), "day": [0, 3, 8, 9] * 3, "y": DATA["a"][:12]}
)


@pytest.mark.parametrize(
    "table",
    [
        VISITS,
        VISITS.sort_values("day"),
        pd.DataFrame({"rat": [f"r{k // 3}" for k in range(90)], "day": range(90, 0, -1), "y": 1.5}),
        VISITS.assign(mare=VISITS["mare"].map("m{}".format), day=np.arange(12) / 2),
        VISITS.rename(columns={"mare": "id"}).drop(columns="day"),
        VISITS.rename(columns={"mare": "subject"}).sample(frac=1, random_state=0),
    ],
)
def test_a_long_table_passed_as_wide_is_shown_the_call(path, table):
    table.to_csv(path, index=False)
    call = f'id="{table.columns[0]}", value="y"'
    for data in (table, table.set_index(table.columns[0]), path):
        with pytest.raises(ms.DataError, match=call):
            extract_measurements(as_frame(data))


def test_a_wide_table_is_not_taken_for_long():
    subjects = DATA.assign(age=np.arange(20) * 7 % 23 + 30, sex=["f", "m"] * 10)
    assert "long" not in " ".join(extract_measurements(subjects)[1])


def test_from_long_warns_of_a_table_that_is_nearly_empty():
    visits = pd.DataFrame({"who": np.arange(80) // 4, "day": np.arange(80), "y": 1.0})
    with pytest.warns(UserWarning, match="95.0% empty.*id='who', value='y'"):
        assert ms.from_long(pl.from_pandas(visits), "who", "day", "y").shape == (20, 80)


def test_from_long_keeps_digits_that_are_codes_as_text():
    visits = pd.DataFrame({"who": 1, "diet": ["2", "1"], "day": ["2", "1"], "y": [2.0, 1.0]})
    assert list(ms.from_long(visits, "who", ["diet", "day"], "y")) == [("1", 1), ("2", 2)]


def test_from_long_puts_written_dates_in_order():
    visits = pd.DataFrame({"who": 1, "seen": ["25/03/2021", "04/03/2021"], "y": [2.0, 1.0]})
    assert ms.from_long(visits, "who", "seen", "y").iloc[0].tolist() == [1, 2]


@pytest.mark.parametrize("cells", [[44259, 44280], [20210304, 20210325]])
def test_numbers_under_the_name_of_a_date_are_dates(path, cells):
    pd.DataFrame({"visit_date": cells, "seen": cells}).to_csv(path, index=False)
    frame = as_long_frame(path)
    assert frame["visit_date"].tolist() == [pd.Timestamp(2021, 3, 4), pd.Timestamp(2021, 3, 25)]
    assert frame["seen"].tolist() == cells and "`seen` may be dates" in frame.attrs["notes"][-1]


def test_a_workbook_keeps_its_dates_and_its_text(path):
    original = pd.DataFrame(
        {"seen": pd.to_datetime(["2021-03-04", "2021-04-03"]), "diet": ["1", "2"], "y": [1.5, 2]}
    )
    original.to_excel(path, index=False, engine="openpyxl")
    assert as_long_frame(path).to_dict("list") == original.to_dict("list")


@pytest.mark.parametrize("variant", ["Ctl", "ctl.", "ctl ", "ｃｔｌ"])
def test_levels_that_differ_only_in_typing_are_named(variant):
    with pytest.raises(ms.DataError, match="arm holds both") as caught:
        ms.fit("G = 1; y ~ arm", {"arm": ["ctl", variant, "lps"] * 2, "y": [1.5, 3, 2, 7, 5, 4]})
    assert repr(variant) in str(caught.value)


def draw_cohort():
    rng = np.random.default_rng(0)
    subject_indices = np.arange(56) // 4
    days = rng.integers(1, 60, (14, 4)).cumsum(axis=1)
    visit_dates = pd.Timestamp(2021, 1, 1) + pd.to_timedelta(days.ravel(), "D")
    table = pd.DataFrame(
        {
            "id": subject_indices,
            "seen": visit_dates,
            "site": np.array(["Zürich", "Bern"])[subject_indices % 2],
        }
    )
    table = table.assign(
        age=40 + 3 * subject_indices, y=(days.ravel() / 9 + rng.normal(size=56)).round(2)
    )
    return table, (days - days[:, :1]).ravel()


def fit_coefficients(data):
    return ms.fit("G = 1; y ~ seen + site + age", data, id="id").coef["estimate"]


@pytest.mark.parametrize("date_format", ["%d.%m.%Y", "%d-%b-%y", "%Y%m%d", "%d%b%Y:%X", None])
def test_a_long_file_with_dates_and_text_gives_the_least_squares_fit(path, date_format):
    table, days = draw_cohort()
    design = np.column_stack([np.ones(56), days, table["site"] == "Zürich", table["age"]])
    visit_dates = (
        table["seen"].dt.strftime(date_format) if date_format else pd.to_timedelta(days, "D")
    )
    table.assign(seen=visit_dates).to_csv(
        path, index=False, sep=";", decimal=",", encoding="cp1252"
    )
    assert_allclose(
        fit_coefficients(path), np.linalg.lstsq(design, table["y"], rcond=None)[0], rtol=1e-6
    )


def test_a_word_among_numbers_does_not_make_a_factor(path):
    table = draw_cohort()[0].astype({"age": object})
    table.loc[5, "age"] = "unknown"
    table.to_csv(path, index=False)
    for data in (table, path):
        with pytest.raises(ms.DataError, match="`age` holds `unknown` among numbers"):
            fit_coefficients(data)
    assert len(fit_coefficients(ms.read(path, long=True, na_values="unknown"))) == 4


@pytest.mark.parametrize("date_format", ["%b-%y", "%d-%b", "%d/%m", "%m:%d"])
def test_parts_of_dates_do_not_make_a_factor(date_format):
    table = draw_cohort()[0]
    with pytest.raises(ms.DataError, match="`seen` holds parts of dates"):
        fit_coefficients(table.assign(seen=table["seen"].dt.strftime(date_format)))


@pytest.mark.parametrize("date_format", ["%a %b %d %X %Y", "%Y-%m-%d %X CET", "%G-W%V-%u"])
def test_dates_in_an_unknown_form_do_not_make_a_factor(date_format):
    table = draw_cohort()[0]
    with pytest.raises(ms.DataError, match="`seen` holds dates in a form that is not read"):
        fit_coefficients(table.assign(seen=table["seen"].dt.strftime(date_format)))


@pytest.mark.parametrize(
    ("levels", "expects_note"),
    [(["0.5", "1", "2", "ctl"], True), ([f"{k} y" for k in range(11)], True), (["a", "1"], False)],
)
def test_a_factor_that_may_be_a_quantity_has_a_note(levels, expects_note):
    fit = ms.fit("G = 1; y ~ dose", draw_cohort()[0].assign(dose=np.resize(levels, 56)))
    assert any(f"factor of {len(levels)} levels" in note for note in fit.notes) == expects_note


def test_numerically_equal_identifiers_stay_distinct(path):
    path.write_text("patient,arm,y\n1.1,a,1.1\n1.10,.,1.10\n1.2,b,2\n")
    frame = as_long_frame(path)
    assert frame["patient"].tolist() == ["1.1", "1.10", "1.2"]
    assert frame["y"].tolist() == [1.1, 1.1, 2] and frame["arm"].isna().tolist()[1]


def test_standardised_rows_with_gaps_are_fitted_in_their_subspace(path):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 5)), columns=list("abcde"))
    data.iloc[:4, 1] = data.iloc[4, 4] = np.nan
    data = data.sub(data.mean(axis=1), axis=0).div(data.std(axis=1), axis=0)
    fit = ms.fit("G = 1; cov ~ full", data.assign(empty=np.nan))
    assert_allclose(fit.loglik, ms.fit("G = 1; cov ~ full", data[list("abcd")]).loglik)
    assert any("subspace" in note and "4 rows with a gap" in note for note in fit.notes)
    assert_allclose(fit.means[list("abcde")].to_numpy().sum(), 0, atol=1e-9)
    assert_allclose(fit.impute().loc[4, "e"], 0, atol=1e-9)
    fit.save(path)
    assert_frame_equal(ms.load(path).means, fit.means)
