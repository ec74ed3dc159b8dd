import math
from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiplume as ep
from epiplume.data.series import read_series
from epiplume.model import TimeAxis

from helpers import model, said

SATURDAYS, SUNDAYS = (f"2021-01-0{day} to 2021-06-01 every 1 week" for day in (2, 3))


def days(found, start="2021-01-01"):
    return [str(date.fromisoformat(start) + timedelta(t)) for t in found]


@pytest.mark.parametrize(
    "content",
    [
        "A title\nREGION,YEAR,WEEK,cases\nX,2021,2,5\nX,2021,14,6\n",
        "Semana,Año,cases\n2,2021,5\n14,2021,6\n",
        "epi_year,epi_week,cases\n2021,W02,5\n2021,W14,6\nTotal,,11\n",
        "YEAR,WEEK,cases\n2021.0,2.0,5\n2021.0,14.0,6\n",
        "epiweek,cases\n202102.0,5\n202114.0,6\n",
        "epiweek,cases\n202102,5\n202114,6\n",
        "region,year_week,cases\nX,2021-02,5\nX,2021-14,6\n",
        "when,cases\n2021-02,5\n2021-14,6\n",
        "year,week,cases\n2021,202102,5\n2021,202114,6\n",
        "KW,cases\nKW 2/2021,5\nKW 14/2021,6\n",
        "area,2021-02,2021-14\nX,5,6\n",
    ],
)
def test_a_year_and_a_week(points, content):
    with pytest.raises(ep.InputError, match="--weeks iso.*--weeks mmwr"):
        points(content)
    assert days(points(content, weeks="iso")) == ["2021-01-17", "2021-04-11"]
    assert days(points(content, weeks="MMWR")) == ["2021-01-16", "2021-04-10"]


@given(st.dates(date(1990, 1, 1), date(2060, 1, 1)))
def test_weeks_follow_their_definitions(day):
    """A week belongs to the year of its fourth day."""
    for system, last_weekday in ("iso", 6), ("mmwr", 5):
        end = day + timedelta((last_weekday - day.weekday()) % 7)
        fourth = end - timedelta(3)
        week = (fourth.timetuple().tm_yday + 6) // 7
        table = {"year": [fourth.year], "week": [week], "cases": [1]}
        series = read_series(table, ["cases"], TimeAxis(0, 9, 1, "day", day), {"weeks": system})
        assert series.times.tolist() == [(end - day).days]


@pytest.mark.parametrize(
    ("content", "ends"),
    [
        ("year,week,cases\n2014,53,1\n2015,1,2\n", ["2015-01-03", "2015-01-10"]),
        ("year,week,cases\n2015,53,1\n2016,1,2\n", ["2016-01-03", "2016-01-10"]),
        ("year,week,cases\n2014,52,1\n2015,1,2\n", ["2014-12-28", "2015-01-04"]),
        ("MMWR Year,MMWR Week,cases\n2020,53,1\n2021,1,2\n", ["2021-01-02", "2021-01-09"]),
        ("ISO_YEAR,ISO_WEEK,cases\n2020,53,1\n2021,1,2\n", ["2021-01-03", "2021-01-10"]),
        ("week,cases\n2014-W53,1\n2015-W01,2\n", ["2015-01-03", "2015-01-10"]),
        ("week,cases\n2020-12-28/2021-01-03,1\n", ["2021-01-03"]),
        ("week_start,week_end,cases\n2020-12-28,2021-01-03,1\n", ["2021-01-03"]),
        ("year,month,cases\n2020,12,1\n2021,2,2\n", ["2020-12-31", "2021-02-28"]),
        ("Year,Month,cases\n2020,Dec,1\n2021,February,2\n", ["2020-12-31", "2021-02-28"]),
        ("month,cases\n202012,1\n202102,2\n", ["2020-12-31", "2021-02-28"]),
        ("year,month,day,cases\n2020,12,3,1\n2021,2,4,2\n", ["2020-12-03", "2021-02-04"]),
        ("year,cases\n2020,1\n2021,2\n", ["2020-12-31", "2021-12-31"]),
    ],
)
def test_what_the_file_settles_needs_no_option(points, messages, content, ends):
    assert days(points(content)) == ends
    assert not messages.warnings


def test_a_weekly_model_settles_the_system_with_a_warning(points, messages):
    assert points("YEAR,WEEK,cases\n2021,1,5\n", SATURDAYS) == {7: 5}
    assert points("year_week,cases\n2021-01,5\n", SUNDAYS) == {7: 5}
    assert points("week,cases\n2021-W01,5\n", SATURDAYS) == {8: 5}
    assert said(messages.warnings, "read as MMWR", "--weeks")
    assert said(messages.warnings, "read as ISO", "--weeks mmwr", "Saturday.")


def test_columns_of_any_name_are_joined_on_request(points):
    found = points("b,a,cases\n3,2021,5\n", time_column="a,b", weeks="iso")
    assert days(found) == ["2021-01-24"]


def test_without_dates_the_weeks_count_on_over_new_year(points):
    span, content = "0 to 60 every 1 week", "YEAR,WEEK,cases\n{0},52,1\n{1},1,2\n"
    assert points(content.format(2018, 2019), span) == {52: 1, 53: 2}
    assert points(content.format(2014, 2015), span, weeks="mmwr") == {52: 1, 54: 2}
    assert points("year,week,cases\n2018,3,1\n2019,4,2\n", span) == {3: 1, 4: 2}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            "year,week,cases\n2021,52,1\n2021,53,1\n",
            {"weeks": "iso"},
            "d.csv:3: `2021-53` is no ISO",
        ),
        (
            "year,week,cases\n2021,1,1\n2021,2,1\n2021,54,1\n",
            {},
            "d.csv:4: `2021 and 54` is no time",
        ),
        ("week,cases\n51,1\n52,1\n1,1\n", {}, "d.csv:4: `week` starts again"),
        ("when,cases\n202101,1\n202102,1\n", {}, "a year and a week, or a year and a month"),
        ("month,cases\n2021-12,1\n2021-13,1\n", {}, "d.csv:3: `2021-13` is not a year and a month"),
        (
            "iso_year,iso_week,mmwr_week,cases\n2021,1,1,1\n2021,2,2,1\n",
            {},
            "--time-column YEAR,WEEK",
        ),
        ("day,cases\n1,1\n", {"weeks": "cdc"}, "iso, mmwr"),
        ("day,cases\n1,1\n", {"period_label": "middle"}, "start, end"),
    ],
)
def test_bad_labels_are_named(points, content, options, message):
    with pytest.raises(ep.InputError, match=message):
        points(content, **options)


def test_weeks_labelled_by_their_start_give_the_true_curve(folder):
    rows = [
        f"{date(2022, 5, 2) + timedelta(7 * i)},{round(500 * math.exp(0.35 * i) * math.expm1(0.35))}"
        for i in range(7)
    ]
    (folder / "d.csv").write_text("\n".join(["Week beginning,cases", *rows]))
    text = """time 2022-05-01 to 2022-07-01 every 1 week ;; r ~ uniform(0, 0.2)
    init I ~ loguniform(1, 1e4) ;; new: -> I @ r * I ;; observe cases ~ poisson(incidence(new))"""
    fit = ep.fit(model(text), data="d.csv", seed=1, starts=4)
    assert fit.to_pandas().estimate.tolist() == pytest.approx([0.05, 500], rel=0.005)
    assert said(fit.warnings, "--period-label")


@pytest.mark.parametrize(
    ("content", "span", "ends"),
    [
        ("date,cases\n2021-01-04,1\n2021-01-18,2\n", SUNDAYS, [7, 21]),
        ("date,cases\n2021-01-01,1\n2021-02-01,2\n", "2020-12-31 to 2021-06-01", [31, 59]),
        ("date,cases\n2021-01-01,1\n2022-01-01,2\n", "2020-12-31 to 2023-01-01", [365, 730]),
        ("date,cases\n2021-02-01,1\n", "2020-12-31 to 2021-06-30 every 1 month", [59]),
        ("date,cases\n2021-01-04,1\n2021-01-05,2\n", "2021-01-01 to 2021-06-01", [3, 4]),
        ("day,cases\n0,1\n7,2\n", "0 to 70 every 7 day", [7, 14]),
    ],
)
def test_period_label_moves_a_start_to_its_end(points, content, span, ends):
    assert list(points(content, span, period_label="start")) == ends


def test_dates_stay_ends_unless_said_otherwise(points, messages):
    rows = ",cases\n2021-01-04,1\n2021-01-11,2\n"
    assert list(points("week_start" + rows, SUNDAYS, period_label="end")) == [1, 8]
    assert list(points("week_start" + rows, SUNDAYS, "observe cases ~ poisson(C)")) == [1, 8]
    assert not messages.warnings
    assert list(points("date" + rows, SUNDAYS)) == [1, 8]
    assert said(messages.warnings, "taken as the end", "--period-label start")


def test_monthly_counts_give_the_daily_rate(folder):
    (folder / "d.csv").write_text(
        "month,cases\n2024-01,620\n2024-02,580\n2024-03,620\n2024-04,600\n"
    )
    text = """time 2023-12-31 to 2024-04-30 every 1 month ;; k ~ uniform(0, 99) ;; init C = 0
    new: -> C @ k ;; observe cases ~ poisson(incidence(new))"""
    fit = ep.fit(model(text), data="d.csv", seed=1, starts=2)
    assert fit.to_pandas().estimate[0] == pytest.approx(20, rel=1e-5)
