import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from mixspec import datasets
from mixspec.data.reshape import from_long
from mixspec.errors import DataError
from mixspec.support import limits


@pytest.fixture
def visits():
    return pd.DataFrame({"who": list("bbaa"), "day": [10, 5, 5, 20], "y": [1.0, 2, 3, 4]})


def reshape_to_wide(frame, column="day"):
    return from_long(frame, id="who", column=column, value="y")


def test_unbalanced_visits_give_missing_cells(visits):
    wide = reshape_to_wide(visits.assign(site="x"))
    expected = pd.DataFrame(
        [[2.0, 1, np.nan], [3, np.nan, 4]],
        index=pd.Index(["b", "a"], name="who"),
        columns=pd.Index([5, 10, 20], name="day"),
    )
    assert_frame_equal(wide, expected)
    assert "2 cells missing" in wide.attrs["notes"][0] and "`site`" in wide.attrs["notes"][1]


def test_replicates_are_never_averaged(visits):
    wide = reshape_to_wide(visits.assign(day=[5, 5, 5, 20]))
    assert wide.columns.names == ["day", "replicate"]
    assert list(wide.columns) == [(5, 1), (5, 2), (20, 1)]
    assert_array_equal(wide, [[1, 2, np.nan], [3, np.nan, 4]])


def test_categories_keep_their_order(visits):
    arm = pd.Categorical(["high", "low", "low", "high"], ["none", "low", "high"], ordered=True)
    columns = reshape_to_wide(visits.assign(arm=arm), ["arm", "day"]).columns
    assert list(columns) == [("low", 5), ("high", 10), ("high", 20)]
    assert list(columns.get_level_values("arm").categories) == ["low", "high"]


def test_text_keeps_its_order_of_appearance(visits):
    assert list(reshape_to_wide(visits.assign(day=["pre", "post"] * 2)).columns) == ["pre", "post"]


@pytest.mark.parametrize("dtype", [str, object, "Int64", "category"])
@pytest.mark.parametrize("name", ["day", "y"])
def test_numbers_of_any_type(visits, name, dtype):
    wide = reshape_to_wide(visits.astype({name: dtype}))
    assert list(wide.columns) == [5, 10, 20]
    assert_array_equal(wide, reshape_to_wide(visits))


def test_path_and_indexed_frame_are_accepted(visits, tmp_path):
    visits.to_csv(tmp_path / "long.csv", sep=";", decimal=",", index=False)
    assert_frame_equal(reshape_to_wide(tmp_path / "long.csv"), reshape_to_wide(visits))
    assert_frame_equal(reshape_to_wide(visits.set_index(["who", "day"])), reshape_to_wide(visits))


def test_a_unit_with_no_value_keeps_its_row(visits):
    wide = reshape_to_wide(visits.assign(y=pd.array([1, 2, None, None], dtype="Int64")))
    assert wide.shape == (2, 3) and wide.loc["a"].isna().all()


def test_melting_and_widening_round_trip():
    growth = datasets.load("growth").data
    long = growth.reset_index().melt("child", var_name="age")
    assert_array_equal(from_long(long, id="child", column="age", value="value"), growth)


@pytest.mark.parametrize(
    ("replacements", "column", "message"),
    [
        ({"who": ["a", None, "b", "b"]}, "day", "`who` is missing in 1 row .index `1`"),
        ({"who": ["a", " ", "b", "b"]}, "day", "`who` is missing"),
        ({"day": [1, 2, np.nan, 4]}, "day", "`day` is missing"),
        ({"y": [1, 2, "high", 4]}, "day", "`high` in column `y` .index `2`"),
        ({"y": [1, 2, "1,234", 4]}, "day", "`1,234`"),
        ({"y": 1j}, "day", "not a number"),
        ({"day": [[1]] * 4}, "day", "single numbers or names"),
        ({"replicate": 1}, ["replicate"], "more than once"),
        ({}, "days", "did you mean `day`"),
        ({}, "who", "different columns"),
        ({}, [], "at least one"),
    ],
)
def test_bad_input_is_named(visits, replacements, column, message):
    with pytest.raises(DataError, match=message):
        reshape_to_wide(visits.assign(**replacements), column)


def test_empty_huge_and_foreign_tables_are_refused(visits, monkeypatch):
    with pytest.raises(DataError, match="no rows"):
        reshape_to_wide(visits.iloc[:0])
    with pytest.raises(DataError, match="DataFrame or a path"):
        reshape_to_wide([1, 2])
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 8)
    with pytest.raises(DataError, match="round `day`"):
        reshape_to_wide(visits)


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.sampled_from("abc"), st.sampled_from("uv"), st.sampled_from([2, 10, -1.5])),
        min_size=1,
        max_size=15,
    )
)
def test_every_measurement_appears_once_in_its_row_and_column(records):
    long = pd.DataFrame(records, columns=["who", "arm", "day"]).assign(y=range(len(records)))
    wide = reshape_to_wide(long, ["arm", "day"])
    assert wide.columns.is_unique and wide.notna().sum().sum() == len(records)
    for y, record in enumerate(records):
        ((row, column),) = np.argwhere(wide.to_numpy() == y)
        assert (wide.index[row], *wide.columns[column][:2]) == record
