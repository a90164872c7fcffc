"""Parse dates and durations, where the column allows only one order of day, month and year."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from mixspec.errors import DataError
from mixspec.io.readers.text_table import format_quoted_list

DATE_ORDERS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_MONTH_NAMES = [  # English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
]
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_YEAR = r"(?P<y>(?:1[6-9]|2[01])\d\d)"
_MONTH_WORD = r"(?P<m>[^\W\d]{3,10})"
_FIELD_SEPARATOR = r"(?:[-/., ]| de )*"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th|er)?"
_YEAR_OF_2_OR_4_DIGITS = r"(?P<y>\d{4}|\d\d)"
_DATE_PATTERNS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/.年년] ?(?P<m>\d\d?)[-/.月월] ?(?P<d>\d\d?)[.日일]?",
        r"(?P<a>\d\d?)(?P<gap>[-/.]) ?(?P<b>\d\d?)(?P=gap) ?(?P<c>(?:1[6-9]|2[01])?\d\d)",
        rf"{_DAY}{_FIELD_SEPARATOR}{_MONTH_WORD}{_FIELD_SEPARATOR}{_YEAR_OF_2_OR_4_DIGITS}",
        rf"{_MONTH_WORD}{_FIELD_SEPARATOR}{_DAY}[-/., ]+{_YEAR_OF_2_OR_4_DIGITS}",
        rf"{_YEAR}{_FIELD_SEPARATOR}{_MONTH_WORD}{_FIELD_SEPARATOR}{_DAY}",
        rf"{_YEAR}[-/](?P<m>0[1-9]|1[0-2])",
        rf"(?P<m>0[1-9]|1[0-2])/{_YEAR}",
        rf"{_MONTH_WORD}{_FIELD_SEPARATOR}{_YEAR}",
        rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)t",
    )
]
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_TIME_OF_DAY = re.compile(
    r"(?:(?<=\d)t|(?<=\d{4}):|,? +(?:at )?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?"
    r"(?:([ap])\.?m\.?)? ?(?:z|utc|gmt)?(?:([+-]\d\d):?(\d\d)?)?$"
)
_DURATION = re.compile(r"-?\d{1,5} days?|(-?\d{1,5} days?,? \+?)?\d{1,4}:[0-5]\d:[0-5]\d(\.\d+)?")
_PARTIAL_DATE = re.compile(
    rf"(\d\d?[-/. ]+)?{_MONTH_WORD}(?(1)|[-/. ]+\d\d?)"
    r"|[0-3]\d[/.][0-3]\d\.?|[0-2]?\d:[0-5]\d( ?[ap]m)?"
)
_DATE_LIKE = re.compile(r"^(?=.*(?<!\d)(19|20)\d\d(?!\d)).*(\d:[0-5]\d|\d{4}-?w[0-5]\d(-\d)?$)")
_MISSING_TOKENS = ("", "na", "n/a", "nan", "nat", "null", "none", "#n/a", "<na>", ".", "-", "?")
_SAMPLE_SIZE = 200  # leading values that are tested before a whole column is parsed
_MAX_DATE_LENGTH = 60  # characters
_MAX_SCHEDULED_TIMES = 4  # the most times of day in a schedule of visits


class _DateParts(NamedTuple):
    """A date split into fields, whose order may be undecided.

    The keys of `fields` are `y`, `m` and `d`, or else `a`, `b` and `c` in the order written, with
    their separator under `gap`.
    """

    fields: dict[str, str]
    time_of_day: datetime.timedelta
    utc_offset: datetime.timedelta

    @property
    def needs_order(self) -> bool:
        """Whether the date is three numbers, such as `04/03/21`."""
        return "a" in self.fields


def parse_dates(series: pd.Series, *, order: str | None = None) -> pd.Series | None:
    """Return a column as datetime64, or None if it does not hold dates.

    Parameters
    ----------
    series : Series
        Text, date objects or datetime64. Times with an offset are converted to UTC, unless they
        keep to the local clock when it changes.
    order : {"dmy", "mdy", "ymd"}, optional
        How to read `04/03/21`. Without it, only one order may suit every value.

    Raises
    ------
    DataError
        If day and month are ambiguous, or most of the values are dates and some are not.
    """
    return parse_dates_and_order(series, order)[0]


def check_date_order(order: object) -> None:
    """Refuse an unknown value of the option `dates`."""
    if order is not None and not (isinstance(order, str) and order in DATE_ORDERS):
        raise DataError(f"dates (--dates) must be 'dmy', 'mdy' or 'ymd', not {order!r}")


def is_date(text: str) -> bool:
    """Return whether a cell is written as a date, in whichever order."""
    return _split_date(text) is not None


def is_date_like(text: str) -> bool:
    """Return whether a cell has a year and a time of day, or a week, whatever else it holds."""
    return len(text) <= _MAX_DATE_LENGTH and bool(_DATE_LIKE.search(text.lower()))


def is_partial_date(text: str) -> bool:
    """Return whether a cell is like `Mar-21`, `04/03` or `8:30`, which omit a field."""
    match = None if text.replace(".", "", 1).isdecimal() else _PARTIAL_DATE.fullmatch(text.lower())
    return match is not None and match["m"] in (None, *_MONTH_NUMBERS)


def parse_numeric_dates(values: np.ndarray) -> pd.DatetimeIndex | None:
    """Return numbers such as 20210304 as dates, or None unless all but the NaNs are dates."""
    if not len(values):
        return None
    is_in_range = 1900_01_01 <= np.fmin.reduce(values) <= np.fmax.reduce(values) < 2101_00_00
    if not is_in_range or (values % 1 > 0).any():
        return None
    dates = pd.to_datetime(pd.array(values, "Int64").astype(str), format="%Y%m%d", errors="coerce")
    if (dates.isna() != np.isnan(values)).any():
        return None
    return dates.as_unit("us")


def parse_durations(series: pd.Series) -> pd.Series | None:
    """Return text such as `12 days` or `08:30:00` as durations, if every cell is one."""
    if series.dtype.kind != "O" or isinstance(series.dtype, pd.CategoricalDtype):
        return None
    for cells in (_sample_leading_values(series), series):
        cells = cells.dropna()
        if not len(cells) or not all(
            _DURATION.fullmatch(str(cell)) for cell in cells.astype(str).unique()
        ):
            return None
    return pd.to_timedelta(series.astype(str).where(series.notna()))


def parse_dates_and_order(
    series: pd.Series, order: str | None
) -> tuple[pd.Series | None, str | None]:
    """Return the result of `parse_dates`, and the order that was used if one was needed."""
    check_date_order(order)
    if types.is_datetime64_any_dtype(series):
        if series.dt.tz is not None:
            local_times = series.dt.tz_localize(None)
            series = (
                local_times
                if _is_local_schedule(local_times, series.dt.tz_convert(None))
                else series
            )
        return series, None
    if types.is_numeric_dtype(series) or series.dtype.kind == "m":
        return None, None
    sample_texts = [
        text
        for text in map(_normalize_text, _sample_leading_values(series))
        if text not in _MISSING_TOKENS
    ]
    if sample_texts and not any(map(is_date, sample_texts)):
        return None, None
    try:
        codes, distinct_values = pd.factorize(series)
    except TypeError:  # unhashable cells
        return None, None
    texts = [_normalize_text(value) for value in distinct_values]
    parts_by_text = {text: _split_date(text) for text in texts if text not in _MISSING_TOKENS}
    date_parts = {text: parts for text, parts in parts_by_text.items() if parts}
    if 2 * len(date_parts) <= len(parts_by_text):
        return None, None
    column_name = format_quoted_list([series.name])
    if invalid_text := next((text for text in parts_by_text if text not in date_parts), None):
        raise DataError(
            f"{column_name} holds dates, but {format_quoted_list([invalid_text])} is not one; "
            "correct it, leave it empty, or declare it missing with na_values= (--na-values)"
        )
    used_order, datetimes = _resolve_date_order(date_parts, order, column_name)
    local_times = pd.Series(datetimes, dtype="datetime64[us]")
    utc_times = local_times - np.array(
        [date_parts[text].utc_offset for text in datetimes], "timedelta64[us]"
    )
    values = (
        (local_times if _is_local_schedule(local_times, utc_times) else utc_times)
        .reindex([*texts, None])
        .to_numpy()
    )
    return pd.Series(values[codes], series.index, name=series.name, copy=False), used_order


def _is_local_schedule(local_times: pd.Series, utc_times: pd.Series) -> bool:
    """Return whether visits keep a few local times of day across a change of the UTC offset."""
    n_local_times = (local_times - local_times.dt.normalize()).nunique()
    n_utc_times = (utc_times - utc_times.dt.normalize()).nunique()
    return n_local_times < n_utc_times and n_local_times <= _MAX_SCHEDULED_TIMES


def _sample_leading_values(series: pd.Series) -> pd.Series:
    """Return up to `_SAMPLE_SIZE` leading values that are not missing."""
    head = series.iloc[:_SAMPLE_SIZE].dropna()
    return head if len(head) else series.dropna().iloc[:_SAMPLE_SIZE]


def _normalize_text(value: object) -> str:
    text = value.isoformat() if isinstance(value, datetime.date) else str(value)
    return " ".join(text.lower().split())


def _split_date(text: str) -> _DateParts | None:
    """Split a date into its fields and its time of day, without deciding the fields' order."""
    if len(text) > _MAX_DATE_LENGTH:
        return None
    text = text.strip().lower()
    time_of_day = datetime.timedelta()
    utc_offset = datetime.timedelta()
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    if time_match := _TIME_OF_DAY.search(text):
        hour, minute, second, meridiem, zone_hours, zone_minutes = time_match.groups("")
        hours = int(hour) % 12 + 12 * (meridiem == "p") if meridiem else int(hour)
        if int(hour) > 24 or int(minute) > 59:
            return None
        seconds = float(second.replace(",", ".") or 0)
        time_of_day = datetime.timedelta(hours=hours, minutes=int(minute), seconds=seconds)
        utc_offset = datetime.timedelta(
            hours=int(zone_hours or 0), minutes=int(zone_hours[:1] + (zone_minutes or "0"))
        )
        text = text[: time_match.start()]
        if text.isdecimal():
            text += "t"  # eight digits are a date only before a time of day
    for pattern in _DATE_PATTERNS:
        if match := pattern.fullmatch(text):
            month = match.groupdict().get("m", "1")
            if month.isdecimal() or month in _MONTH_NUMBERS:
                return _DateParts(match.groupdict(), time_of_day, utc_offset)
    return None


def _build_datetime(parts: _DateParts, order: str) -> datetime.datetime | None:
    """Return the datetime of `parts` under `order`, or None if it is not a valid date."""
    fields = parts.fields
    if parts.needs_order:
        fields = dict(zip(order, (fields[key] for key in "abc"), strict=True))
    year = int(fields["y"])
    if len(fields["y"]) <= 2:
        year += 1900 if year >= 69 else 2000  # as strptime does
    try:
        month = _MONTH_NUMBERS.get(fields["m"]) or int(fields["m"])
        return datetime.datetime(year, month, int(fields.get("d", 1))) + parts.time_of_day
    except ValueError, OverflowError:
        return None


def _resolve_date_order(
    date_parts: dict[str, _DateParts], order: str | None, column_name: str
) -> tuple[str | None, dict[str, datetime.datetime | None]]:
    """Return the one order under which every value is a date, and those dates."""
    unordered_texts = [text for text, parts in date_parts.items() if parts.needs_order]
    orders = [order or "dmy"]
    if unordered_texts and not order:
        # A year of two digits comes first only between hyphens.
        has_hyphens = date_parts[unordered_texts[0]].fields["gap"] == "-"
        orders = list(DATE_ORDERS) if has_hyphens else ["dmy", "mdy"]
    datetimes_by_order = {}
    invalid_texts = {}
    for candidate in orders:
        datetimes_by_order[candidate] = {
            text: _build_datetime(parts, candidate) for text, parts in date_parts.items()
        }
        invalid_texts[candidate] = [
            text for text, value in datetimes_by_order[candidate].items() if value is None
        ]
    valid_orders = [candidate for candidate in orders if not invalid_texts[candidate]]
    if not valid_orders:
        best_order = min(orders, key=lambda candidate: len(invalid_texts[candidate]))
        order_clause = (
            f" when read as {DATE_ORDERS[best_order]}"
            if invalid_texts[best_order][0] in unordered_texts
            else ""
        )
        raise DataError(
            f"{column_name} holds dates, but {format_quoted_list([invalid_texts[best_order][0]])} "
            f"is no date{order_clause}; correct it, or write every date as 2021-03-04"
        )
    datetimes = datetimes_by_order[valid_orders[0]]
    alternatives = datetimes_by_order[valid_orders[-1]]
    if ambiguous_text := next(
        (text for text in unordered_texts if datetimes[text] != alternatives[text]), None
    ):
        raise DataError(
            f"day and month are ambiguous in {column_name}: "
            f"{format_quoted_list([ambiguous_text])} may be {datetimes[ambiguous_text]:%d %B %Y} "
            f"or {alternatives[ambiguous_text]:%d %B %Y}. Give the order, as in ms.read(path, "
            f"long=True, dates='{valid_orders[0]}') or dates='{valid_orders[-1]}' (--dates "
            f"{valid_orders[0]}); in a DataFrame, use pd.to_datetime(column, dayfirst=True) or "
            "False"
        )
    if not order and 0 < len(unordered_texts) < len(date_parts):
        # A spreadsheet of another country converts the dates that it can, day and month swapped.
        ordered_text = next(text for text, parts in date_parts.items() if not parts.needs_order)
        raise DataError(
            f"{column_name} mixes dates such as {format_quoted_list([ordered_text])} and "
            f"{format_quoted_list([unordered_texts[0]])}, so a spreadsheet may have swapped day "
            "and month in some; check them, and then give the order with ms.read(path, "
            f"long=True, dates='{valid_orders[0]}') (--dates {valid_orders[0]})"
        )
    return valid_orders[0] if unordered_texts else None, datetimes
