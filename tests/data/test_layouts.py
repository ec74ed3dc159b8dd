import math
from collections import Counter
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiplume as ep
from epiplume.data.series import read_series
from epiplume.data.sheet import read_sheet
from epiplume.model import TimeAxis

from helpers import model, said

TWO = "observe cases ~ poisson(incidence(new)) ;; observe deaths ~ poisson(incidence(new))"
WIDE = "province,country,1/2/21,1/3/21,1/4/21,1/13/21\nN,A,1,3,7,9\nS,A,0,2,2,9\n,B,5,5,6,9\n"


def test_several_header_rows(points):
    content = (
        ",Lab,,Clinic,\nWeek,New,Old,New,Old\n"
        "4 to 10 January 2021 (2021-W01),1,2,3,4\n11 to 17 January 2021 (2021-W02),5,6,7,8\n"
    )
    assert points(content, column="cases=Clinic New") == {9: 3, 16: 7}
    assert points(content, column="cases=lab old") == {9: 2, 16: 6}
    with pytest.raises(ep.InputError, match="Choose one: Lab New, Clinic New"):
        points(content, column="cases=New")


@pytest.mark.parametrize("title", ["Residuals of run 3", "Residuals; run A, final"])
def test_one_column_with_decimal_commas_below_a_title(folder, title):
    (folder / "d.csv").write_text(f"{title}\nresidual\n0,5\n-1,25\n2\n")
    sheet = read_sheet("d.csv", ["time"], {})
    assert (sheet.names, sheet.numbers(0).tolist()) == (["residual"], [0.5, -1.25, 2])


def test_labels_that_are_written_once(points, messages):
    content = "area,day,cases\nA,1,5\n,2,6\nB,1,7\n,2,8\n"
    assert points(content, where="area=B", fill_down="area") == {1: 7, 2: 8}
    assert not messages.warnings
    assert points(content, where="area=B") == {1: 7}
    assert said(messages.warnings, "--fill-down 'area'")


@pytest.mark.parametrize(
    ("where", "days"),
    [
        ("cases>=0", [1, 3, 4]),
        ("cases < 9", [1, 2]),
        ("area!=b", [1, 3]),
        (["area=A", "area=C"], [1, 3]),
        (["date>2021-01-02", "date<=2021-01-04"], [2, 3]),
        ("date=3 Jan 2021", [2]),
        ("week>=2021-13", [3, 4]),
        ("age<5=yes", [4]),
        ({"area": "C"}, [3]),
    ],
)
def test_where_compares(points, where, days):
    content = (
        "date;area;week;age<5;cases\n02.01.2021;A;2021-2;no;5\n03.01.2021;B;2021-9;no;-7\n"
        "04.01.2021;C;2021-13;no;10\n05.01.2021;B;2022-1;yes;100\nSource: us\n"
    )
    assert list(points(content, where=where, time_column="date")) == days


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("cases", "COLUMN=VALUE"),
        ("cases>99", "no row"),
        ("cases>many", "a number, or a date"),
        ("cases>2021-01-01", "has none there"),
        ("zone=A", "no column `zone`"),
    ],
)
def test_a_bad_where_is_named(points, where, message):
    with pytest.raises(ep.InputError, match=message):
        points("day,cases\n1,5\n", where=where)


def test_the_hint_lists_all_that_can_be_chosen(points):
    with pytest.raises(ep.InputError, match="it has: 'P', 'Q', 'R'.*--sum"):
        points("day,state,cases\n1,P,1\n1,Q,1\n2,P,1\n2,R,1\n")


def test_negative_revisions(points, messages):
    content = "day,cases,deaths\n1,4,1\n2,-3,2\n3,,3\n"
    assert points(content, more=TWO, skip_negative=True) == {
        "cases": {1: 4},
        "deaths": {1: 1, 2: 2, 3: 3},
    }
    assert points(content, more=TWO, where="cases>=0")["deaths"] == {1: 1, 3: 3}
    assert not messages.warnings
    points(content, more=TWO)
    assert said(messages.warnings, "--skip-negative")


def test_the_files_own_mark_for_a_gap(points, messages):
    content = "day,region,cases\n0,X,1\n1,X,X\n2,X,-999.0\n3,X,<5\n4,X,0\n"
    assert points(content, where="region=X", missing=["x", -999, "<5", 0]) == {0: 1}
    assert not messages.warnings


@pytest.mark.parametrize(
    "options",
    [{"missing": "X"}, {"sum": True}, {"weeks": "iso"}, {"sheet": "A"}, {"where": "cases!=8"}],
)
def test_an_option_that_does_nothing_is_warned_of(points, messages, options):
    assert points("day,cases\n1,5\n", **options) == {1: 5}
    assert said(messages.warnings, f"--{next(iter(options))}")


def test_suppressed_counts_are_ranges(observed):
    cells = ["7", "<5", "≤ 5", ">100", ">=100", "1-4", ""]
    series = observed("day,cases\n" + "".join(f"{i},{x}\n" for i, x in enumerate(cells)))
    low, high = series.bounds["cases"]
    np.testing.assert_array_equal(low, [np.nan, 0, 0, 101, 100, 1, np.nan])
    np.testing.assert_array_equal(high, [np.nan, 5, 6, np.inf, np.inf, 5, np.nan])
    values = series.values["cases"][1:-1]
    assert ((low[1:-1] <= values) & (values < high[1:-1]) & (values % 1 == 0)).all()


def test_a_limit_of_detection(observed):
    series = observed(
        "day;cases\n1;<0,5\n2;1,5\n", more="observe cases ~ lognormal(meanlog = C, sdlog = 1)"
    )
    assert series.bounds["cases"][:, 0].tolist() == [-math.inf, 0.5]
    assert 0 < series.values["cases"][0] < 0.5


def test_a_sum_with_suppressed_parts_is_a_range(observed):
    series = observed("day,a,cases\n1,A,10\n1,B,<5\n1,C,<5\n2,A,1\n2,B,2\n2,C,3\n", sum=True)
    np.testing.assert_array_equal(series.bounds["cases"], [[10, np.nan], [19, np.nan]])
    assert series.values["cases"][1] == 6


def test_rows_are_added_up(points, messages):
    assert points(WIDE, where="country=A", sum=True) == {1: 1, 2: 5, 3: 9, 12: 18}
    assert not messages.warnings
    content = "day,area,cases\n1,A,1\n1,Total,1\n2,A,2\n2,Total,\n3,A,3\n"
    assert points(content, sum=True) == {1: 2, 3: 3}
    for words in "where a part is", "'area!=Total'", "Rows that are absent":
        assert said(messages.warnings, words)


def test_running_totals_are_differenced(points, messages):
    assert points(WIDE, column="cases=A", sum=True, cumulative="cases") == {2: 4, 3: 4}
    assert said(messages.warnings, "no count", "2021-01-13")
    assert points(WIDE, where=["country=B", "date<2021-01-05"], cumulative="cases") == {2: 0, 3: 1}
    revised = "day,total\n1,10\n2,15\n3,14\n4,20\n"
    for options in {"skip_negative": True}, {"where": "total>=0"}, {"where": "cases>=0"}:
        assert points(revised, column="cases=total", cumulative="total", **options) == {2: 5, 4: 6}
    with pytest.raises(ep.InputError, match="--cumulative `deaths`"):
        points(WIDE, where="country=B", cumulative="deaths")


def test_counts_that_look_cumulative_are_warned_of(points, messages):
    new = np.random.default_rng(1).poisson(50 * np.exp(-((np.arange(40) - 20) ** 2) / 99))

    def table(values):
        return "day,cases\n" + "".join(f"{i},{x}\n" for i, x in enumerate(values))

    points(table(new))
    points(table(new.cumsum()), more="observe cases ~ poisson(C)")
    assert list(points(table(new.cumsum()), cumulative="cases").values()) == new[1:].tolist()
    assert not messages.warnings
    points(table(new.cumsum()))
    assert said(messages.warnings, "--cumulative cases")


LINES = """id,onset,died,sex
1,2021-01-03 23:10,,F
2,2021-01-03 08:00,2021-01-06,M
3,2021-01-06 10:00,2021-01-08,M
4,NA,,F
5,2021-01-10 10:00,,M
"""


def test_a_line_list_is_counted(points, messages):
    with pytest.raises(ep.InputError, match="--count"):
        points(LINES, time_column="onset")
    zeros, options = dict.fromkeys(range(2, 10), 0), {"count": True, "time_column": "onset"}
    assert points(LINES, **options) == zeros | {2: 2, 5: 1, 9: 1}
    assert said(messages.warnings, "not counted", "line 5")
    assert points(LINES, where="sex=F", **options) == zeros | {2: 1}
    assert points(LINES, "2020-12-27 to 2021-03-01 every 1 week", **options) == {7: 2, 14: 2}
    assert not said(messages.warnings, "incomplete")
    assert points(LINES, "2020-12-31 to 2021-03-31 every 1 month", **options) == {31: 4}
    assert said(messages.warnings, "incomplete")
    by_sex = points(LINES, more="index sex = F, M ;; observe cases[sex] ~ poisson(C)", **options)
    assert by_sex["cases[M]"] == zeros | {2: 1, 5: 1, 9: 1}
    both = points(LINES, more=TWO, count=True, column=["cases=onset", "deaths=died"])
    assert both["deaths"] == {5: 1, 6: 0, 7: 1}


def test_a_line_list_by_week_and_what_is_none(points):
    assert points("id,week\n1,2021-W01\n2,2021-W03\n3,2021-W03\n", count=True) == {
        9: 1,
        16: 0,
        23: 2,
    }
    with pytest.raises(ep.InputError, match="give --sum"):
        points("day,cases\n1,5\n", count=True)
    with pytest.raises(ep.InputError, match="--time-column"):
        points("id,onset\n1,44200\n2,44201\n", count=True)
    with pytest.raises(ep.InputError, match="spans over"):
        points("id,date\n1,2021-01-03\n2,9999-01-01\n", count=True)


@given(st.lists(st.integers(1, 60), min_size=1, max_size=30), st.sampled_from([1, 7]))
def test_counting_keeps_every_case(days, every):
    start = date(2021, 1, 1)
    table = {"onset": [start + timedelta(day) for day in days]}
    series = read_series(table, ["cases"], TimeAxis(0, 99, every, "day", start), {"count": True})
    counts = Counter(every * math.ceil(day / every) for day in days)
    ends = range(min(counts), max(counts) + 1, every)
    assert (series.times.tolist(), series.values["cases"].tolist()) == (
        [*ends],
        [counts[t] for t in ends],
    )


def test_interpolate_in_steps_with_options(folder):
    (folder / "d.csv").write_text("t,area,level\n0,A,2\n0,B,9\n3,A,0\n8,A,0\n")
    text = """time 0 to 8 ;; init x = 0 ;; x' = interpolate("d.csv", "level", "constant", where = "area=A")"""
    assert ep.solve(model(text)).to_pandas().x.iloc[-1] == pytest.approx(6)
