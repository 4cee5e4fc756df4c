"""What series, life tables and surveys mean."""

import datetime

import numpy as np
import pytest
from pytest import approx

from lifehistory.data.life_table import read_life_table
from lifehistory.data.series import read_series
from lifehistory.data.survey import read_survey
from lifehistory.errors import ModelError

MONTHLY = "YEAR,JAN,FEB,MAR,APR,MAY,JUN,JUL,AUG,SEP,OCT,NOV,DEC\n" + "".join(
    f"{1999 + year}," + ",".join(str(12 * year + month) for month in range(12)) + "\n" for year in range(2)
)


def series(times, values=None, time_unit="day", header="t", **keys):
    rows = "".join(f"{t}\t{v}\n" for t, v in zip(times, values or range(len(times)), strict=True))
    return read_series({"time": header, "value": "v"} | keys, f"{header}\tv\n{rows}".encode(), time_unit)


@pytest.mark.parametrize(
    ("times", "keys", "expected"),
    [
        (["2020-02-28", "2020-03-01 12:00"], {}, [0, 2.5]),
        (["2020-01-01", "2021-01-01"], {"time_unit": "year"}, [0, 366 / 365.25]),
        (["1/13/2020 9:00 AM", "1/13/2020 1:30 PM"], {"time_unit": "hour"}, [0, 4.5]),
        (["2020-03-29T01:00+01:00", "2020-03-29T03:00+02:00"], {"time_unit": "hour"}, [0, 1]),
        (["31 Jan 2020", "February 2, 2020"], {"origin": datetime.date(2020, 1, 1)}, [30, 32]),
        (["13/01/2020", "14/01/2020"], {"origin": "10/01/2020"}, [3, 4]),
        (["01/02/2020", "01/03/2020"], {"date_order": "dmy"}, [0, 29]),
        (["01/02/2020", "01/03/2020"], {"date_order": "mdy"}, [0, 1]),
        (["2020-01", "2020-02", "2020-03"], {"time_unit": "month"}, [0, 1, 2]),
        (["Jan", "Feb", "Mar"], {}, [0, 31, 59]),
        ([5, 6], {}, [0, 1]),
        ([5, 6], {"origin": 0}, [5, 6]),
        ([0, 36], {"unit": "hour"}, [0, 1.5]),
    ],
)
def test_times(times, keys, expected):
    assert series(times, **keys).xs == approx(expected)


@pytest.mark.parametrize(
    ("columns", "content"),
    [
        (["date", "clock"], "date clock v\n2020-01-31 06:00 1\n2020-02-01 18:00 2\n"),
        (["date", "clock"], "date,clock,v\n31/01/2020,6:00,1\n01/02/2020,18:00,2\n"),
        (["y", "m", "d", "h"], "d,m,y,h,v\n31,1,2020,6,1\n1,2,2020,18,2\n"),
    ],
)
def test_a_time_in_several_columns(columns, content):
    assert read_series({"time": columns, "value": "v"}, content.encode(), "day").xs.tolist() == [0, 1.5]


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        (["01/02/2020", "01/03/2020"], {}, "01 February 2020.*02 January 2020.*date_order"),
        (["13/01/2020", "01/14/2020"], {}, "Line 3.*not a date"),
        (["2021-02-28", "2021-02-29"], {}, "Line 3.*not a date"),
        (["2 May", "3 May"], {}, "not a date"),
        (["2020-01-01T00:00Z", "2020-01-02T00:00"], {}, "time zone"),
        (["2020-01-01", "2020-01-02"], {"time_unit": None}, "time_unit"),
        ([1990, 1991], {"header": "Year"}, 'unit = "year"'),
        ([43831, 43832], {"header": "date", "time_unit": "year"}, "Excel"),
        ([0, 2, 1], {}, "line 3 to line 4.*sort = true"),
        ([0, 1, 1], {}, "lines 3 and 4.*repeated"),
        ([0, 1, 2], {"values": [1, "NA", 3]}, 'line 3.*gaps = "skip"'),
        ([0, 1, 2], {"repeat": 1.5}, "more than repeat"),
    ],
)
def test_doubtful_times_are_refused(times, keys, message):
    with pytest.raises(ModelError, match=message):
        series(times, **keys)


@pytest.mark.parametrize(
    ("times", "keys", "xs", "ys", "note"),
    [
        ([0, 2, 1], {"sort": True}, [0, 1, 2], [0, 2, 1], "sorted"),
        ([2, 1, 0], {}, [0, 1, 2], [2, 1, 0], "sorted"),
        ([0, 1, 1], {"repeated": "mean"}, [0, 1], [0, 1.5], "repeated"),
        ([0, 1, 1], {"repeated": "last"}, [0, 1], [0, 2], "repeated"),
        ([0, 1, 2], {"values": [1, -9999, 3], "missing": [-9999], "gaps": "skip"}, [0, 2], [1, 3], "line 3"),
        ([0, 1, 2], {"values": ["NA", 2, 3]}, [1, 2], [2, 3], "stops short"),
        ([0, 1, 2, 9], {}, [0, 1, 2, 9], [0, 1, 2, 3], "gaps of up to 7"),
        ([0, 1], {"repeat": 10}, [0, 1, 10], [0, 1, 0], "gap of 9"),
        ([0, 1], {"repeat": 1}, [0, 1], [0, 1], "jumps back"),
    ],
)
def test_whatever_is_mended_is_reported(times, keys, xs, ys, note):
    curve = series(times, **keys)
    assert (curve.xs.tolist(), curve.ys.tolist()) == (xs, ys)
    assert note in " ".join(curve.notes)


def test_year_by_month():
    curve = read_series({"time": "year", "origin": "2000-01-01", "between": "step"}, MONTHLY.encode(), "year")
    assert curve.xs == approx(np.arange(-12, 13) / 12)
    assert curve.ys.tolist() == [*range(24), 23]
    assert curve.step and not curve.notes
    assert read_series({"time": "year"}, MONTHLY.encode(), "day").xs[[1, 2, 14]].tolist() == [31, 59, 425]


def test_a_table_of_rates():
    curve = read_life_table({"at": "age", "rate": "mx"}, b"age,mx\n0,0\n2,0.5\n")
    assert (curve.xs.tolist(), curve.ys.tolist(), curve.step) == ([0, 2], [0, 0.5], False)
    assert "stays at 0.5" in curve.notes[0]


def test_survivorship_comes_back_from_its_rates():
    curve = read_life_table({"at": "x", "survivorship": "lx"}, b"x,lx\n0,1000\n1,400\n3,100\n4,0\n5,0\n")
    alive = 1000 * np.exp(-np.cumsum([0, *(curve.ys[:-1] * np.diff(curve.xs))]))
    assert curve.step
    assert np.interp([1, 3, 3.5, 4], curve.xs, alive) == approx([400, 100, 50, 1e-4])


def test_rising_survivorship_is_refused():
    with pytest.raises(ModelError, match="rises on line 3"):
        read_life_table({"at": "x", "survivorship": "px"}, b"x,px\n0,0.4\n1,0.8\n")


def test_one_row_for_each_individual():
    spec = {"columns": {"length": "len", "age": "yr"}, "volume": 10}
    content = b"len,yr\n90,1\n128,NA\n90,1\n112,2\n"
    with pytest.raises(ModelError, match="'yr' has no value on line 3"):
        read_survey(spec, content)
    survey = read_survey(spec | {"gaps": "skip"}, content)
    assert (survey.names, survey.upper) == (("length", "age"), None)
    assert (survey.lower.tolist(), survey.density.tolist()) == ([[90, 1], [112, 2]], [0.2, 0.1])
    assert "without those individuals" in survey.notes[0]


@pytest.mark.parametrize(
    ("last", "keys", "lower", "upper", "open_bins"),
    [
        ("Inf", {"bins": "upper"}, [8, 12, 14], [10, 14, 16], 2),
        ("Inf", {"bins": "upper", "lowest": 5, "highest": 30}, [5, 12, 14], [10, 14, 30], 0),
        ("16", {"bins": "lower"}, [10, 14, 16], [12, 16, 18], 1),
    ],
)
def test_bins(last, keys, lower, upper, open_bins):
    content = f"length freq\r\n 10 4\r\n 12 0\r\n 14 6\r\n {last} 2\r\n".encode()
    survey = read_survey({"columns": {"size": "length"}, "count": "freq", "volume": 2} | keys, content)
    assert (survey.lower.ravel().tolist(), survey.upper.ravel().tolist()) == (lower, upper)
    assert survey.density.tolist() == [2, 3, 1]
    assert sum("is open" in note for note in survey.notes) == open_bins


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("1,-2", {}, "negative count"),
        ("1,2\nInf,3", {}, "not finite"),
        ("1,2\nInf,3", {"bins": "lower"}, "cannot be lower"),
        ("1,2", {"bins": "upper"}, "`lowest`"),
        ("1,2\n2,3", {"bins": "upper", "lowest": 1}, "beyond the lowest edge"),
        ("1,2\n2,3", {"bins": "upper", "highest": 9}, "not open"),
        ("1,2", {"volume": 0}, "greater than 0"),
    ],
)
def test_bad_surveys(rows, keys, message):
    with pytest.raises(ModelError, match=message):
        read_survey({"columns": {"x": "x"}, "count": "n", "volume": 1} | keys, f"x,n\n{rows}\n".encode())
