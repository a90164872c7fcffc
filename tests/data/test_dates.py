import datetime

import pandas as pd
import pytest

import mixspec as ms
from mixspec.data.frames import as_long_frame
from mixspec.io.readers.dates import parse_dates

DATES = pd.Series(pd.to_datetime(["2021-03-04", "2021-03-25", None, "2022-11-01"]), name="seen")
DATE_FORMATS = [
    *["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m/%d/%y"],
    *["%d/%m/%y", "%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y", "%A, %d %B %Y", "%Y年%m月%d日"],
    *["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT01:30+01:30"],
]


@pytest.mark.parametrize("date_format", DATE_FORMATS)
def test_every_spelling_gives_the_same_days(date_format):
    assert parse_dates(DATES.dt.strftime(date_format)).tolist() == DATES.tolist()


def test_date_objects_and_categories_are_dates():
    for series in (DATES.dt.date, DATES.dt.strftime("%d/%m/%Y").astype("category"), DATES):
        assert parse_dates(series).tolist() == DATES.tolist()


@pytest.mark.parametrize(
    "values",
    [["1", "2"], ["ctl", "LPS"], ["1-Mar", "2-Sep"], ["May", "June"], [1.5], ["1.2.3"], [None]],
)
def test_other_columns_are_not_dates(values):
    assert parse_dates(pd.Series(values)) is None


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["04/03/2021", "05/03/2021"], "ambiguous.*04 March 2021 or 03 April 2021.*--dates"),
        (["21-03-04", "21-03-25"], "ambiguous.*dates='ymd'"),
        (["25/03/2021", "26/03/2021", "03/27/2021"], "`03/27/2021` is no date when read as day"),
        (["2021-02-28", "2021-02-30"], "`2021-02-30` is no date"),
        (["2021-02-28", "2021-03-01", "lost"], "`lost` is not one"),
        ([datetime.date(2021, 4, 3), "25/03/2021"], "swapped day and month"),
    ],
)
def test_ambiguous_dates_are_refused_only_when_parsed(values, message):
    frame = as_long_frame({"seen": values})
    assert frame["seen"].tolist() == values
    with pytest.raises(ms.DataError, match=message):
        parse_dates(frame["seen"])


def test_a_long_file_keeps_every_column(tmp_path):
    path = tmp_path / "visits.csv"
    path.write_text('"id","diet","seen","y"\n7,"1","04/03/2021",1.5\n7,"2","05/03/2021",NA\n')
    frame = ms.read(path, long=True, dates="mdy")
    assert frame["id"].tolist() == [7, 7] and frame["diet"].tolist() == ["1", "2"]
    assert frame["seen"].dt.month.tolist() == [4, 5] and frame["y"].isna().tolist() == [False, True]
    assert as_long_frame(path)["seen"].tolist() == ["04/03/2021", "05/03/2021"]


def test_a_long_frame_gains_its_named_levels_and_is_not_changed():
    original = pd.DataFrame({"id": ["a", "b"], "diet": ["1", "2"], "seen": ["2021-03-04"] * 2})
    original = original.set_index("id")
    frame = as_long_frame(original)
    assert list(frame.columns) == ["id", "diet", "seen"] and frame["diet"].tolist() == ["1", "2"]
    assert frame["seen"].dtype.kind == "M" and original["seen"].tolist() == ["2021-03-04"] * 2
    assert not original.attrs
