"""An ordinary file gives the same numbers as a clean one, and an ambiguous one names the key that settles it."""

import datetime
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lifehistory.data.life_table import read_life_table
from lifehistory.data.series import read_series
from lifehistory.data.survey import read_survey
from lifehistory.data.text import decode, read_bytes
from lifehistory.errors import ModelError

CLEAN = "time,temp\n0,1.5\n1,-2.25\n2,4\n"


def series(content, **keys):
    content = content.encode() if isinstance(content, str) else content
    return read_series({"time": "time", "value": "temp"} | keys, content, "day")


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r"),
        "sep=;\ntime;temp\n0;1,5\n1;-2,25\n2;4\n",
        'time,temp\n0,"1,5"\n1,"-2,25"\n2,4\n',
        "Time and temp in the lake\n\n TIME , Temp ,,\nday,°C\n0, 1.5,,\n,,,\n1,−2.25\n2,4e0\n\nSource: a logger\n",
        "# time temp\n 0   1.5\n 1  -2.25\n# recalibrated\n 2   4\n",
        "time,temp\n-,-\n0,1.5\n1,-2.25\n2,4\n",
        "sea state   time   temp\nvery calm   0      1.5\nrough       1      -2.25\ncalm        2      4\n",
        '"time" "temp"\n"1" 0 1.5\n"2" 1 -2.25\n"3" 2 4\n',
        'note,time,temp\n"two\nlines",0,1.5\n"a, b",1,-2.25\nnote,time,temp\n,2,4\n',
        workbook(
            About=[["nothing"]],
            Log=[["Lake"], [], [None, "Time", "Temp"], [None, 0, 1.5], [None, 1, "-2,25"], [None, 2, 4]],
        ),
    ],
    ids=range(10),
)
def test_ordinary_forms(content):
    curve = series(content)
    assert (curve.xs.tolist(), curve.ys.tolist()) == ([0, 1, 2], [1.5, -2.25, 4])


@pytest.mark.parametrize(
    ("header", "encoding"),
    [("température °C", "cp1252"), ("температура", "cp1251"), ("teplota moře", "cp1250"), ("水温", "cp932")],
)
def test_the_wanted_header_settles_the_code_page(header, encoding):
    assert series(CLEAN.replace("temp", header).encode(encoding), value=header).ys[1] == -2.25


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_model_text_is_decoded(encoding):
    text = 'format = 1\nabout = "Várilly: 2 × length² at 12 °C"\n'
    assert decode(text.replace("\n", "\r\n").encode(encoding)) == text


def test_a_workbook_holds_dates():
    rows = [["time", "temp"], [datetime.datetime(2020, 2, 1), 1.234], [datetime.datetime(2020, 2, 2, 12), 2.0]]
    content = workbook(A=rows, B=rows)
    with pytest.raises(ModelError, match="`sheet`"):
        series(content)
    assert series(content, sheet="b").xs.tolist() == [0, 1.5]


@pytest.mark.parametrize(
    "content", ['time,temp\n0,"1,234"\n1,2\n', "time\ttemp\n0\t1,234\n1\t2\n", "time;temp\n0;1.234\n1;2\n"]
)
def test_an_ambiguous_number_is_refused_until_settled(content):
    with pytest.raises(ModelError, match="Line 2.*1.234 or 1234.*decimal"):
        series(content)
    assert {series(content, decimal=mark).ys[0] for mark in ".,"} == {1.234, 1234}


def test_other_cells_settle_a_number():
    assert series("time\ttemp\n0\t1,234\n0,5\t2\n").ys[0] == 1.234
    assert series("time;temp\n0;1.234\n1;2.000,5\n").ys.tolist() == [1234, 2000.5]


def test_a_lone_column_has_decimal_commas():
    survey = read_survey({"columns": {"x": "length"}, "volume": 1}, b"Pike length survey\nlength\n12,5\n13,25\n")
    assert survey.lower.ravel().tolist() == [12.5, 13.25]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("time,temp\n0,1,5\n1,2,5\n", {}, "Line 2 has 3 values.*Decimal commas"),
        ("time depth temp\n0 1 2\n1 3\n", {}, "Line 3 has 2 values"),
        ("time;temp\n0;1,5\n1;2.5\n", {}, "different decimal marks"),
        ("time,temp\n0,1\n1,<0.5\n2,3\n", {}, "Line 3.*not a number"),
        ("time,temp\n0,1\n1,10³\n2,3\n", {}, "Line 3.*not a number"),
        ("time,temp\n0,1\n1,inf\n", {}, "not finite"),
        ("time,temp\n0,1\n1,-9999\n2,3\n", {}, r"missing = \[-9999\]"),
        ("time,temp\n0,1\n1,2\nTotal,3\n", {}, "Line 4.*last_line"),
        ('time,temp,note\n0,1,"a\n1,2,b\n2,3,c\n', {}, "quote"),
        ("time,temp\n0,1\ntemp,time\n2,3\n4,5\n", {}, "Line 3.*last_line"),
        ("time,temp,temp\n0,1,2\n", {}, "2 columns"),
        ("A title\ntime,temps\n0,1\n", {}, "Line 2.*Did you mean 'temps'"),
        ("time,temp\n", {}, "no rows"),
        ("", {}, "empty"),
        (b"PK\x03\x04 cut short", {}, "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", {}, "old or encrypted"),
        (CLEAN, {"orign": 0}, "Did you mean 'origin'"),
        (CLEAN, {"between": "spline"}, "'linear' or 'step'"),
        (CLEAN, {"repeat": True}, "`repeat`"),
        (CLEAN, {"encoding": "hex"}, "not a text encoding"),
        (CLEAN, {"max_megabytes": 1e-5}, "max_megabytes = 1"),
    ],
)
def test_refusals_name_the_cause(content, keys, message):
    with pytest.raises(ModelError, match=message):
        series(content, **keys)


def test_a_large_file_is_refused_unread(tmp_path):
    with open(path := tmp_path / "huge.csv", "wb") as file:
        file.truncate(60_000_000)
    with pytest.raises(ModelError, match="max_megabytes = 61"):
        read_bytes(path)
    with pytest.raises(ModelError, match="not a file"):
        read_bytes(tmp_path)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    values=st.lists(st.integers(-(10**7), 10**7).map(lambda n: n / 100), min_size=2, max_size=8),
    dialect=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("   ", "."), (" ", ","), ("|", ".")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Lac Léman, 2020"], ["time temp log", ""]]),
    dates=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%d-%b-%Y", "%Y%m%d"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    order=st.permutations([0, 1, 2]),
)
def test_any_mix_of_forms_gives_the_same_numbers(values, dialect, encoding, newline, title, dates, case, order):
    separator, mark = dialect
    rows = [[case("time"), case("temp"), "site"]]
    for day, value in enumerate(values):
        when = datetime.datetime(2020, 2, 27) + datetime.timedelta(day)
        rows.append([when.strftime(dates), f"{value:.2f}".replace(".", mark), "Genève"])
    text = newline.join(title + [separator.join(row[i] for i in order) for row in rows])
    curve = series(text.encode(encoding), missing=[])
    assert (curve.xs.tolist(), curve.ys.tolist()) == (list(range(len(values))), values)


PIECES = [
    "0",
    "1",
    "2.5",
    "1,234",
    "-3",
    "1e400",
    "inf",
    "NA",
    "x",
    '"',
    "#",
    "2020-01-31",
    "1/2/20",
    "Jan",
    "10:00",
    "é",
]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.lists(st.sampled_from(PIECES) | st.text(max_size=3), max_size=3), max_size=4),
    separator=st.sampled_from(",;\t "),
    tail=st.binary(max_size=3),
)
def test_any_file_is_read_or_refused_cleanly(rows, separator, tail):
    content = "\n".join(separator.join(row) for row in [["time", "temp"], *rows]).encode() + tail
    for read in (
        lambda: series(content, gaps="skip", sort=True).xs,
        lambda: read_life_table({"at": "time", "survivorship": "temp", "gaps": "skip"}, content).ys,
        lambda: read_survey({"columns": {"x": "time"}, "count": "temp", "bins": "upper", "volume": 1}, content).upper,
    ):
        try:
            numbers = read()
        except ModelError:
            continue
        assert np.isfinite(numbers).all()
