"""Times in the forms that people publish."""

import datetime
import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
from surveys import SITES, repeated, survey_of

from hmle import HmleWarning, InputError
from hmle.geometry.months import MEAN_MONTH, find_month_start, from_even_months, to_even_months
from hmle.io import select_survey
from hmle.io.dates import to_days

pytestmark = pytest.mark.filterwarnings("error::hmle.HmleWarning")
TIMES = pd.to_datetime(["2023-12-31 09:30", "2024-01-13 00:00", "2024-02-01 18:00"])
DAYS = TIMES.normalize()
MONTHS = pd.to_datetime(["2023-12-01", "2024-01-01", "2024-02-01"])


@pytest.fixture
def read(tmp_path):
    return partial(survey_of, tmp_path)


def spelled(times, **patterns):
    return {name: times.strftime(pattern) for name, pattern in patterns.items()}


def first_times(survey):
    return list(survey.time[:3])


FORMS = {
    "a clock": (spelled(TIMES, date="%d/%m/%Y", time="%H:%M"), TIMES),
    "the clock first": (spelled(TIMES, at="%I:%M:%S %p", day="%Y-%m-%d"), TIMES),
    "a packed clock": (spelled(TIMES, date="%Y%m%d", hhmm="%H%M"), TIMES),
    "hours to 24": ({"date": DAYS - pd.Timedelta(days=1), "hour": [24] * 3}, DAYS),
    "a share of the day": ({"date": DAYS, "time": [0.395833333, 0, 0.75]}, TIMES),
    "a buoy's parts": (spelled(TIMES, YY="%y", MM="%m", DD="%d", hh="%H", mm="%M"), TIMES),
    "a month's name": (spelled(MONTHS, month="%B", year="%Y"), MONTHS),
    "a day of the year": (spelled(DAYS, year="%Y", doy="%j"), DAYS),
    "14 digits": (spelled(TIMES, start="%Y%m%d%H%M%S"), TIMES),
    "12 digits": (spelled(TIMES, TIMESTAMP_START="%Y%m%d%H%M"), TIMES),
    "10 digits": ({"MESS_DATUM": (DAYS - pd.Timedelta(days=1)).strftime("%Y%m%d24")}, DAYS),
    "8 digits": (spelled(DAYS, when="%Y%m%d"), DAYS),
    "7 digits": (spelled(DAYS, when="%Y%j"), DAYS),
    "6 digits": (spelled(MONTHS, period="%Y%m"), MONTHS),
    "24:00": ({"end": (DAYS - pd.Timedelta(days=1)).strftime("%d-%m-%Y 24:00")}, DAYS),
    "short years": (spelled(DAYS, date="%d/%m/%y"), DAYS),
    "Excel's months": (spelled(MONTHS, month="%b-%y"), MONTHS),
    "mixed": ({"date": ["12/31/2023", "2024-01-13", "2/1/24"]}, DAYS),
    "one offset": (spelled(TIMES, date="%Y-%m-%d %H:%M +10:00"), TIMES.tz_localize("+10:00")),
    "a zone's letters": (spelled(TIMES, date="%F", time="%T", tz_cd="EST"), TIMES.tz_localize("-05:00")),
    "a zone's name": (spelled(TIMES, date="%F %T", timezone="Asia/Tokyo"), TIMES.tz_localize("+09:00")),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_its_times(read, name):
    columns, expected = FORMS[name]
    table = repeated(**columns)
    assert first_times(read(table, time=",".join(columns))) == list(expected)
    assert first_times(select_survey(pd.read_csv(io.StringIO(table.to_csv())), time=list(columns))) == list(
        expected
    )


def test_a_spreadsheets_clocks_are_joined():
    for clocks in (
        TIMES.time,
        TIMES - DAYS,
        [datetime.datetime.combine(datetime.date(1899, 12, 30), t) for t in TIMES.time],
    ):
        assert first_times(select_survey(repeated(date=DAYS, at=clocks), time="date,at")) == list(TIMES)


def test_leading_zeros_tell_minutes_from_hours(read):
    survey = read(repeated(date=["2024-01-01"] * 3, time=["0000", "0010", "0020"]), time="date,time")
    assert [time.minute for time in first_times(survey)] == [0, 10, 20]


def test_excels_serials_need_a_name_or_the_option(read):
    serials = [45291.39583, 45304, 45323.75]
    with pytest.warns(HmleWarning, match="45291 is 31 December 2023"):
        assert first_times(read(repeated(date=serials), time="date")) == list(TIMES)
    assert first_times(read(repeated(t=serials), {"date_format": "excel"}, time="t")) == list(TIMES)
    assert first_times(read(repeated(t=serials), time="t")) == serials
    assert first_times(read(repeated(date=serials), {"date_format": "number"}, time="date")) == serials
    assert first_times(read(repeated(t=[202001, 202013, 202002]), time="t")) == [202001, 202013, 202002]


def test_a_series_of_short_years_stays_in_one_piece(read):
    with pytest.warns(HmleWarning, match="read as 1961 to 1978"):
        survey = read(repeated(date=["1/13/61", "1/13/68", "1/13/78"]), time="date")
    assert [time.year for time in first_times(survey)] == [1961, 1968, 1978]
    survey = read(repeated(date=["13-Jan-99", "13-Jan-00", "13-Jan-24"]), time="date")
    assert [time.year for time in first_times(survey)] == [1999, 2000, 2024]


@pytest.mark.parametrize(
    ("columns", "given", "advice"),
    [
        (spelled(TIMES, date="%F", time="%R"), "date", "date,time"),
        (spelled(TIMES, date="%F", time="%R"), None, "date,time"),
        ({"date": ["2024-01-01"] * 3} | spelled(TIMES, at="%R"), None, "date,at"),
        ({"YEAR": [2024] * 3, "MO": [1] * 3, "DY": [1, 2, 3]}, None, "YEAR,MO,DY"),
        (spelled(TIMES, year="%Y", month="%m", day="%d"), "year", "year,month,day"),
        (spelled(TIMES, datetime="%F %R") | {"tz_cd": ["EST", "EDT", "CST"]}, "datetime", "datetime,tz_cd"),
        (
            spelled(TIMES, **{"Date Local": "%F", "Time Local": "%R", "Date GMT": "%F", "Time GMT": "%R"}),
            "Date GMT",
            "Date GMT,Time GMT",
        ),
    ],
)
def test_the_rest_of_a_time_is_not_dropped_in_silence(read, columns, given, advice):
    table = repeated(**columns)
    with pytest.warns(HmleWarning, match=f"time='{advice}'"):
        read(table, value="result", time=given)
    assert read(table, value="result", time=advice).time.name == advice


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (
            {"date": DAYS, "time": ["09:30", "25:00", "noon"]},
            "line 3: '25:00' in column time is no time of day",
        ),
        ({"date": TIMES, "time": TIMES.time}, "date is a whole time"),
        ({"year": [2023] * 3, "month": [1, 2, 2], "day": [30] * 3}, "line 3.*no real date"),
        ({"month": [1, 2, 3], "day": [1, 2, 3]}, "make no time"),
        ({"date": DAYS, "other date": DAYS}, "the date twice"),
        ({"date": TIMES, "zone": ["Mars/Olympus"] * 3}, "is no zone"),
        ({"time": TIMES.time}, "holds times of day"),
        ({"date": ["24/01/13", "24/01/14", "24/01/15"]}, "24 January 2013 or 13 January 2024"),
        ({"date": [240113, 240114, 240115]}, "date_format='%y%m%d' or date_format='%d%m%y'"),
    ],
)
def test_what_is_no_time_is_refused(read, columns, message):
    with pytest.raises(InputError, match=message):
        read(repeated(**columns), time=list(columns))


@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%m/%d/%y", "X%Y.%m.%d", "%Y%m%d"])
def test_columns_that_are_named_as_dates_are_times(read, pattern):
    long = repeated(date=DAYS)
    cells = long.result.to_numpy(object).reshape(12, 3).copy()
    cells[0, 1] = "<1"
    wide = SITES.assign(elev=7, **dict(zip(DAYS.strftime(pattern), cells.T, strict=True)))
    for survey in (read(wide, censoring=True), select_survey(wide, censoring=True)):
        assert list(survey.time) == list(long.date)
        np.testing.assert_array_equal(survey.X, long[["lon", "lat"]])
        np.testing.assert_array_equal(survey.y, long.result.mask(long.index == 1, 1))
        assert np.flatnonzero(survey.sides["censored"]).tolist() == [1]
    assert read(wide, value=wide.columns[-1]).time is None


def test_columns_that_are_named_as_years_are_times(read):
    assert first_times(read(SITES.assign(**{"2019": 1.5, "2020": 2.5, "2022": 0.5}))) == [2019, 2020, 2022]


@pytest.mark.parametrize(
    ("dates", "months"),
    [
        (pd.date_range("1899-11", periods=30, freq="MS"), 1),
        (pd.date_range("2019-11", periods=30, freq="ME"), 1),
        (pd.date_range("2019-11", periods=30, freq="MS") + pd.Timedelta(days=14, hours=12), 1),
        (pd.date_range("2019-01", periods=9, freq="QS"), 3),
        (pd.date_range("1960", periods=30, freq="YE"), 12),
    ],
)
def test_calendar_months_are_even_steps(dates, months):
    days = to_days(dates.to_numpy())
    start = find_month_start(np.delete(days, [3, 4]))
    np.testing.assert_allclose(np.diff(to_even_months(days, start)), months * MEAN_MONTH)
    np.testing.assert_allclose(from_even_months(to_even_months(days + 9.3, start), start), days + 9.3)
    for step in (1, 7, 30, 365):
        assert find_month_start(days[0] + step * np.arange(9.0)) is None
