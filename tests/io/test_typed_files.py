"""The types of SPSS, Stata, Parquet and Arrow tables are read as those programs define them."""

import decimal

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal

import mixspec as ms

RNG = np.random.default_rng(0)
VISITS = pd.DataFrame(
    {
        "id": np.arange(40).repeat(3),
        "age": RNG.uniform(40, 70, 40).round(1).repeat(3),
        "arm": ["placebo", "LPS", "ctl", ""] * 30,
        "y": RNG.normal(size=120),
    }
)
pytestmark = pytest.mark.filterwarnings("ignore:Left out for lack")


def fit_coefficients(data, text="y ~ age + arm"):
    return ms.fit(f"G = 1; {text}", data, id="id").coef


@pytest.fixture
def write_spss(tmp_path):
    library = pytest.importorskip("pyreadstat")

    def write_file(frame, **options):
        library.write_sav(frame, tmp_path / "a.sav", **options)
        return tmp_path / "a.sav"

    return write_file


def write_stata(directory, frame, formats=(), **options):
    """Write a Stata file, with other display formats in place of those for doubles."""
    path = directory / "a.dta"
    frame.to_stata(path, write_index=False, **options)
    for text in formats:
        path.write_bytes(path.read_bytes().replace(b"%10.0g", text.encode().ljust(6, b"\0"), 1))
    return path


@pytest.mark.parametrize("kind", ["TIME8", "TIME11.2", "DTIME11"])
def test_spss_durations_do_not_wrap(write_spss, kind):
    hours = np.tile([0, 12, 24, 36, 48], 4)
    table = pd.DataFrame({"id": np.arange(4).repeat(5), "t": hours * 3600.0, "y": hours / 12})
    path = write_spss(table.assign(y=table["y"] + table["id"]), variable_format={"t": kind})
    assert fit_coefficients(path, "y ~ t")["estimate"].tolist() == pytest.approx([1.5, 2])


@pytest.mark.parametrize("kind", ["MOYR8", "QYR8", "WKYR10", "DATE11", "EDATE10", "DATETIME20"])
def test_spss_dates(write_spss, kind):
    dates = np.array(["2021-01-01", "2021-10-01", "NaT"], "datetime64[s]")
    seconds = (dates - np.datetime64("1582-10-14")) / np.timedelta64(1, "s")
    path = write_spss(pd.DataFrame({"seen": seconds}), variable_format={"seen": kind})
    assert ms.read(path, long=True)["seen"].tolist() == pd.Series(dates).tolist()


def test_stata_dates(tmp_path):
    # Stata's manual gives 23 leap seconds by November 2007, and there were 27 by 2017.
    dates = pd.Series(pd.to_datetime(["2007-11-01", "2021-03-04"]))
    days = (dates - pd.Timestamp("1960-01-01")).dt.days * 1.0
    table = pd.DataFrame({"a": days, "b": (86_400 * days + [23, 27]) * 1000, "c": 864e5 * days})
    frame = ms.read(write_stata(tmp_path, table, ["%-td", "%tC", "%-tc"]), long=True)
    assert all(frame[name].tolist() == dates.tolist() for name in "abc")


def test_a_number_in_a_typed_file_is_no_spreadsheet_date(tmp_path, write_spss):
    table = pd.DataFrame({"visit_date": [22_343.0, 22_350.0]})
    table.to_parquet(tmp_path / "a.parquet")
    for path in (write_stata(tmp_path, table), write_spss(table), tmp_path / "a.parquet"):
        assert ms.read(path, long=True)["visit_date"].tolist() == [22_343, 22_350]


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("promoted", [False, True])
def test_a_missing_code_in_single_precision(tmp_path, long, promoted):
    values = np.float32([1.5, -99.9, 2.5, 3.25]).astype(float if promoted else np.float32)
    path = write_stata(tmp_path, pd.DataFrame({"a": values, "b": values[::-1]}))
    spec = "G = 1; a ~ 1" if long else "G = 1; cov ~ diag"
    with pytest.raises(ms.DataError, match=r"na_values=\[-99.9\]"):
        ms.fit(spec, path)
    assert np.isfinite(ms.fit(spec, ms.read(path, long=long, real_values=[-99.9])).loglik)
    frame = ms.read(path, long=long, na_values=[-99.9])
    assert frame["a"].isna().tolist() == [False, True, False, False]


@pytest.mark.parametrize("program", ["stata", "spss"])
def test_labelled_codes_are_categories(tmp_path, write_spss, program):
    labels = {"q": {1: "low", 2: "mid", 3: "high", 7: "unused", 8: "unused", 9: "Refused"}}

    def read_codes(codes, **options):
        table = pd.DataFrame({"q": codes, "y": np.arange(len(codes)) / 2})
        if program == "spss":
            return ms.read(write_spss(table, variable_value_labels=labels), **options)
        return ms.read(write_stata(tmp_path, table, value_labels=labels), **options)

    for code, missing in ((-9, -9), (9, "refused"), (9, 9)):
        column = read_codes([3, 1, 2, code], long=True, na_values=[missing])["q"]
        assert list(column.cat.categories) == ["low", "mid", "high"] and column.isna().sum() == 1
    assert list(read_codes([7, 8], long=True)["q"].cat.categories) == ["unused", "unused (2)"]
    assert "only some of its values" in read_codes([1, 2, -9], long=True).attrs["notes"][0]
    assert read_codes([1, 2, 50, 9], na_values="refused")["q"].isna().sum() == 1


def test_decimals_are_numbers(tmp_path):
    decimal_table = VISITS.assign(
        **{n: [decimal.Decimal(str(x)) for x in VISITS[n]] for n in ("id", "age")}
    )
    path = tmp_path / "a.parquet"
    decimal_table.to_parquet(path)
    for data in (decimal_table, path, pd.read_parquet(path, dtype_backend="pyarrow")):
        assert_frame_equal(fit_coefficients(data), fit_coefficients(VISITS))
    wide = ms.fit("G = 1; mean ~ free + age", VISITS[["y"]], covariates=decimal_table[["age"]])
    assert wide.n_params == 3


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(1, 31), pd.RangeIndex(0, 60, 2), pd.RangeIndex(30)]
)
def test_parquet_keeps_a_range_index_and_the_name_of_its_columns(tmp_path, index):
    table = pd.DataFrame(RNG.normal(size=(30, 3)), index, pd.Index([0, 5, 20], name="dose"))
    path = tmp_path / "a.parquet"
    table.to_parquet(path)
    frame = ms.read(path)
    assert_index_equal(frame.index, table.index, exact=False)
    assert_index_equal(frame.columns, pd.read_parquet(path).columns)
    assert ms.fit("G = 1; mean ~ dose", path).loglik == ms.fit("G = 1; mean ~ dose", table).loglik


@pytest.mark.parametrize("form", ["zoned", "text", "parquet", "csv"])
@pytest.mark.parametrize("hour", [0, 9])
def test_visit_days_are_unchanged_by_daylight_saving(tmp_path, form, hour):
    days = np.tile([0, 1, 2, 7], 12)
    local = pd.Timestamp(2021, 3, 20, hour) + pd.to_timedelta(days + np.arange(12).repeat(4), "D")
    table = VISITS[:48].assign(id=np.arange(12).repeat(4), seen=local.tz_localize("Europe/Berlin"))
    data = table.astype({"seen": str}) if form == "text" else table
    if form in ("parquet", "csv"):
        data = tmp_path / "a"
        getattr(table, f"to_{form}")(data, index=False)
    fit = ms.fit("G = 1; y ~ free; cov ~ diag", data, id="id", column="seen")
    assert list(fit.means.columns) == [0, 1, 2, 7]


def test_hours_across_daylight_saving_are_elapsed_time():
    times = pd.Series(pd.date_range("2021-03-28", periods=4, freq="h", tz="Europe/Berlin"))
    table = pd.DataFrame({"id": [1] * 4 + [2] * 4, "t": [*times] * 2, "y": [0, 1.1, 2.1, 3] * 2})
    assert fit_coefficients(table, "y ~ t")["estimate"][1] == pytest.approx(24)


@pytest.mark.parametrize("kind", ["str", "category"])
def test_columns_backed_by_arrow(tmp_path, kind):
    table = VISITS.astype({"arm": kind})
    if kind == "category":
        table["arm"] = table["arm"].cat.reorder_categories(["", "ctl", "LPS", "placebo"])
    table.to_parquet(tmp_path / "a")
    arrow_table = pd.read_parquet(tmp_path / "a", dtype_backend="pyarrow")
    assert_frame_equal(fit_coefficients(arrow_table), fit_coefficients(VISITS))


@pytest.mark.parametrize("form", ["memory", "arrow", "parquet", "ipc"])
def test_a_polars_categorical_has_the_reference_level_of_text(tmp_path, form):
    pl = pytest.importorskip("polars")
    data = table = pl.from_pandas(VISITS).cast({"arm": pl.Categorical})
    if form == "arrow":
        data = table.to_arrow()
    elif form != "memory":
        data = tmp_path / "a"
        getattr(table, f"write_{form}")(data)
    assert_frame_equal(fit_coefficients(data), fit_coefficients(VISITS))
