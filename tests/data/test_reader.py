import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiplume as ep
from epiplume.data import limits
from epiplume.data.series import read_series
from epiplume.model.time_axis import TimeAxis

from helpers import said

DAYS, DATES = TimeAxis(0, 100, 1, "day"), TimeAxis(0, 100, 1, "day", datetime.date(2020, 3, 1))


@pytest.fixture
def read(folder):
    def reader(content, axis=DAYS, names=("cases",), **options):
        (folder / "d.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        series = read_series("d.csv", list(names), axis, options)
        return series.times.tolist(), *(
            np.nan_to_num(x, nan=-1).tolist() for x in series.values.values()
        )

    return reader


@pytest.mark.parametrize(
    "content",
    [
        "day,cases\n1,0.5\n2,\n3,1234.5\n",
        "Day ; CASES\r\n1;0,5\r\n2;NA\r\n3;1.234,5\r\n",
        "day\tCases (n)\n1\t.5\n2\t-\n3\t1 234.5",
        "  day   cases\n 1  5e-1\n 2  NaN\n 3  1234.5\n",
        '"day" "cases"\n"1" 1 0.5\n"2" 2 NA\n"3" 3 1234.5\n',
        "# day cases\n1 0.5\n2 nan\n3 1234.5\n",
        "sep=|\nday|cases\n1|50%\n2|#N/A\n3|1'234.5\n",
        "Cases by day, 2020\n\n# a comment\nday,cases,\ndays,people,\n"
        '3,"1,234.5",\n,,\n1,0.5,\n2\nTotal,1235,\nSource: us\n',
        "Exported,2024-01-01\n,t,cases\n0,1,0.5\n1,2,\n2,3,1234.5\n",
        "day,1,2,3\ndeaths,7,8,9\ncases,0.5,,1234.5\n",
        "day,series,value\n1,cases,0.5\n1,deaths,9\n2,cases,\n3,cases,1234.5\n",
        "día;cases;région\n1;0,5;é\n2;;é\n3;1234,5;é\n".encode("cp1252"),
        "day\tcases\n1\t0.5\n2\t\n3\t1234.5\n".encode("utf-16"),
    ],
)
def test_tables_as_people_save_them(read, content):
    assert read(content) == ([1, 2, 3], [0.5, -1, 1234.5])


@pytest.mark.parametrize(
    "pair",
    [
        "2020-03-04|2020-03-15",
        "2020/3/4|2020/3/15",
        "04/03/2020|15/03/2020",
        "3/4/20|3/15/20",
        "04.03.2020|15.03.2020",
        "4 Mar 2020|15-Mar-20",
        "Wed, March 4, 2020|March 15th 2020",
        "4. März 2020|15 de marzo de 2020",
        "2020-03-04T18:00:00Z|2020-03-15 5:00 PM",
        "20200304|20200315",
        "43894|43905",
        "2020-W10-3|2020-W11",
        "3|14",
    ],
)
def test_dates(read, pair):
    assert read("when;cases\n{};1\n{};2\n".format(*pair.split("|")), DATES)[0] == [3, 14]


@pytest.mark.parametrize(
    ("content", "axis", "message", "options", "expected"),
    [
        (
            "date,cases\n03/04/2020,1\n",
            DATES,
            "3 April or 4 March.*--date-order",
            {"date_order": "dmy"},
            ([33], [1]),
        ),
        ("day;cases\n1;1.234\n", DAYS, "1.234 or 1234.*--decimal", {"decimal": ","}, ([1], [1234])),
        (
            "day,area,cases\n1,A,1\n1,B,2\n",
            DAYS,
            "--where 'area=A'",
            {"where": "area=b"},
            ([1], [2]),
        ),
        ("day,n\n1,5\n", DAYS, "--column cases=", {"column": "cases=n"}, ([1], [5])),
        (
            "area,1,2\nA,1,2\nB,3,4\n",
            DAYS,
            "--where 'area=A'",
            {"where": {"area": "B"}},
            ([1, 2], [3, 4]),
        ),
        (
            "onset,report,cases\n2020-03-02,2020-03-05,1\n",
            DATES,
            "--time-column",
            {"time_column": "report"},
            ([4], [1]),
        ),
    ],
)
def test_what_is_ambiguous_names_its_option(read, content, axis, message, options, expected):
    with pytest.raises(ep.InputError, match=message):
        read(content, axis)
    assert read(content, axis, **options) == expected


def test_one_number_settles_the_mark_for_its_column(read):
    assert read("day;cases\n1;1.234\n2;1.234,5\n")[1] == [1234, 1234.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("day,cases\n", "no data"),
        ("1,2\n3,4\n", "no row of column names"),
        ("day,cases\n1,2\n2,X\n", "d.csv:3: `X`.*--missing 'X'"),
        ("day,cases\n1,2\n#REF!,3\n3,4\n", "d.csv:3: `#REF!`"),
        ("cases,day\n1,2\n#DIV/0!,3\n3,4\n", "d.csv:3: `#DIV/0!`"),
        ("day,cases\n1,2\n2,inf\n", "d.csv:3: `inf`"),
        ("day,cases\n1,2\n2,1,234\n3,4\n", "d.csv:3: 3 cells"),
        ("day;cases\n1;0.5\n2;0,5\n", "d.csv:3: `0,5`"),
        ("day,cases\n1,2\n,3\n", "d.csv:3: the time is missing"),
        ('day,cases\n1,"2\n2,3\n3,4\n', "d.csv:2: a quote"),
        ("day,cases,cases\n1,2,3\n", "2 columns"),
        ("date,cases\n2020-03-04,1\n", "--set 'time 2020-03-04"),
        ("day,cases\n1,\n", "no values"),
        (b"PK\x03\x04 broken", "spreadsheet"),
        (b"\x89PNG\x00\x00\x01\x02\x03\x04\x05\x06\x07\x08", "not a text file"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ep.InputError, match=message):
        read(content)


def test_it_says_what_it_read(read, messages):
    read("week,Cases\n1,5\n2,\n3,-999\n3,-999\n")
    assert said(
        messages.notes, "3 rows", "week 1 to 3", "cases from `Cases` (-999 to 5, 1 missing)"
    )
    assert [said(messages.warnings, x) for x in ("repeat", "-999", "counts in days")] == [True] * 3


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "frame", "indexed"])
def test_workbooks_and_frames(folder, suffix):
    frame = pd.DataFrame(
        {"Date": pd.to_datetime(["2020-03-04", "2020-03-15"]), "cases": [1.5, None]}
    )
    source = {"frame": frame, "indexed": frame.set_index("Date")}.get(suffix, f"d.{suffix}")
    if isinstance(source, str):
        with pd.ExcelWriter(source) as book:
            pd.DataFrame({"About": ["notes"]}).to_excel(book, sheet_name="Cover")
            frame.to_excel(book, sheet_name="Data", startrow=3, startcol=2, index=False)
    series = read_series(source, ["cases"], DATES, {})
    np.testing.assert_array_equal([series.times, series.values["cases"]], [[3, 14], [1.5, np.nan]])


def test_input_past_the_limits_is_refused(read, folder):
    with pytest.raises(ep.InputError, match="limit"):
        read("day,cases\n" + "\n" * limits.MAX_ROWS)
    with pytest.raises(ep.InputError, match="limit"):
        read("day,cases\n1,2\n" + "," * limits.MAX_CELLS)
    with pytest.raises(ep.InputError, match="limit"):
        read("day,cases" + "," * limits.MAX_COLUMNS + "\n1,2\n")
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "day", 1
    book.save("far.xlsx")
    with zipfile.ZipFile("bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(limits.MAX_BYTES + 1))
    for name in "far.xlsx", "bomb.xlsx":
        with pytest.raises(ep.InputError, match="limit"):
            read_series(name, ["cases"], DAYS, {})


SAMPLES = [
    "date,area,cases\n2020-03-04,A,1.5\n2020-03-05,A,\n2020-03-15,A,7\n",
    "area;3/4/20;3/15/20\ncases;1,5;2\n",
    "day series value\n1 cases 2\n2 cases 3\n",
]
PIECES = [*',;\t\n" #.-/:%e\x00é', "NA", "0", "1e999", "99", "cases", "2020-W53", "Total", "\r"]


@settings(max_examples=1500)
@given(
    st.sampled_from(SAMPLES),
    st.integers(0, 60),
    st.integers(0, 20),
    st.lists(st.sampled_from(PIECES), max_size=8),
)
def test_damaged_tables_give_an_input_error_or_sound_numbers(
    tmp_path_factory, text, place, cut, pieces
):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes((text[:place] + "".join(pieces) + text[place + cut :]).encode())
    try:
        series = read_series(path, ["cases"], DATES, {})
    except ep.InputError as error:
        assert "damaged.csv" in str(error)
    else:
        assert np.all(np.diff(series.times) >= 0)
        assert np.isfinite(np.nanmax(series.values["cases"]))
