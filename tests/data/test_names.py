import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiplume as ep
from epiplume.data.names import matches
from epiplume.data.observations import read_observations

from helpers import model, said

AGES = "index age = child, adult ;; observe cases[age] ~ poisson(C)"
TWO = "observe cases ~ poisson(C) ;; observe deaths ~ poisson(C)"
TESTED = 'observe cases ~ binomial(column("tested"), 0.1)'
SPAN = "0 to 9"


@pytest.mark.parametrize(
    ("name", "names", "found"),
    [
        ("cases", ["Cases", "cases", "cases (n)"], [1]),
        ("cases", ["Cases", "cases (%)"], [0]),
        ("I[child]", ["I", "I[adult]", "I (adult)"], []),
        ("I[child]", ["I", "i_child"], [1]),
        ("k", ["k[child]"], []),
        ("beta (1/day)", ["beta"], [0]),
        ("C[1, 11]", ["C[11,1]", "C[1,11]"], [1]),
        ("x", ["x'"], []),
    ],
)
def test_the_closest_spelling_wins(name, names, found):
    assert matches(name, names) == found


@pytest.mark.parametrize(
    "content",
    [
        "t,cases[adult],cases[child],cases\n1,5,2,7\n",
        "t,Cases (adult),Cases (child)\n1,5,2\n",
        "t,adult,child\n1,5,2\n",
        "t,Cases,,Deaths,\n,Adult,Child,Adult,Child\n1,5,2,0,0\n",
        ",Adult,,Child,\nt,cases,deaths,cases,deaths\n1,5,0,2,0\n",
        "group,t,cases\nAdult,1,5\nAll,1,7\nCHILD,1,2\n",
        "t,age,what,value\n1,adult,cases,5\n1,child,cases,2\n1,child,deaths,9\n",
        "t,what,value\n1,cases[adult],5\n1,cases[child],2\n",
        "age,0,1\nadult,,5\nchild,,2\n",
    ],
)
def test_strata_in_any_layout(points, content):
    assert points(content, SPAN, AGES) == {"cases[child]": {1: 2}, "cases[adult]": {1: 5}}


@pytest.mark.parametrize(
    ("content", "more", "message"),
    [
        ("t,cases (child)\n1,2\n", AGES, r"no column `cases\[adult\]`"),
        ("t,cases\n1,2\n", AGES, "not split by a column"),
        ("t,age,cases\n1,child,2\n1,adults,3\n", AGES, "--column 'adult=adults'"),
        ("t,a,b,cases\n1,child,adult,2\n1,adult,child,3\n", AGES, "--column age=COLUMN"),
        (
            "t,cases (child)\n1,2\n",
            "index age = child, adult ;; observe cases ~ poisson(C)",
            "no column",
        ),
        ("t,k\n1,2\n", "observe K ~ poisson(C)", "of its own for `K`"),
    ],
)
def test_a_loose_match_takes_nothing_that_belongs_to_another(points, content, more, message):
    with pytest.raises(ep.InputError, match=message):
        points(content, SPAN, more)


def test_a_model_without_observe_lines_takes_each_column_once(points):
    more = "index age = child, adult ;; init I[age] = 1 ;; I[age] -> @ 1 ;; T = 2 * C"
    strata = {"I[child]": {1: 2}, "I[adult]": {1: 5}}
    assert points("t,I[child],I[adult]\n1,2,5\n", SPAN, more) == strata
    assert points("t,age,I\n1,child,2\n1,adult,5\n", SPAN, more) == strata
    assert points("t,I\n1,7\n", SPAN, more) == {"I": {1: 7}}


def test_labels_match_without_punctuation_or_as_renamed(points, messages):
    more = "index r = Emilia_Romagna, Valle_d_Aosta, Cordoba, young, 6 ;; observe cases[r] ~ poisson(C)"
    labels = ["Emilia-Romagna", "Valle d'Aosta", "Córdoba", "0-4", "06", "Lazio"]
    content = "t,where,new\n" + "".join(f"1,{x},{i}\n" for i, x in enumerate(labels))
    found = points(content, SPAN, more, column=["cases=new", "young=0-4"])
    assert [x[1] for x in found.values()] == [0, 1, 2, 3, 4]
    assert said(messages.notes, "left out", "Lazio")


def test_a_second_spelling_of_a_label_counts_unless_it_competes(points, messages):
    content = "t,age,cases\n1,child,2\n1,adult,5\n2,CHILD,3\n1,Adult,9\n"
    assert points(content, SPAN, AGES) == {"cases[child]": {1: 2, 2: 3}, "cases[adult]": {1: 5}}
    assert said(messages.warnings, "left out", "Adult")


STRATA = model(
    "time 0 to 9 ;; index a = x, y ;; index b = 1, 2 ;; init C = 0 ;; C' = 1 ;; observe n[a, b] ~ poisson(C)"
)


@given(st.permutations(list(itertools.product("xy", "12", (1, 2)))), st.permutations(range(4)))
def test_a_long_table_with_two_indices_in_any_order(rows, order):
    def value(a, b, t):
        return 100 * "xy".index(a) + 10 * int(b) + t

    columns = [*zip(*rows, strict=True), [value(*row) for row in rows]]
    table = {"abtn"[j]: columns[j] for j in order}
    series = read_observations(STRATA, table, list(STRATA.observations), {})
    expected = [[value(a, b, t) for t in (1, 2)] for a in "xy" for b in "12"]
    np.testing.assert_array_equal(list(series.values.values()), expected)


def test_several_files_all_count(observed):
    files = {
        "a.csv": "t,cases\n1,5\n3,6\n",
        "b.csv": "Title\nday,deaths\n2,1\n3,2\n",
        "c.csv": "t,cases\n4,7\n",
    }
    series = observed(files, SPAN, TWO)
    np.testing.assert_array_equal(
        [series.times, *series.values.values()],
        [[1, 2, 3, 4], [5, np.nan, 6, 7], [np.nan, 1, 2, np.nan]],
    )
    later = series.take([2, 3])
    places = [later.place("cases", 0), later.place("deaths", 0), later.place("cases", 1)]
    assert places == ["a.csv:3", "b.csv:4", "c.csv:2"]


def test_repeated_data_options_reach_the_fit(cli, folder):
    (folder / "m.plume").write_text("time 0 to 5\nk ~ uniform(0, 9)\ninit x = 0\nx' = k\ny = x\n")
    (folder / "a.csv").write_text("t,x\n1,1\n2,2\n")
    (folder / "b.csv").write_text("t,y\n1,3\n2,6\n")
    code, out, _ = cli("fit", "m.plume", "--data=a.csv", "--data=b.csv", "--format=csv", "--seed=1")
    assert (code, float(out.splitlines()[1].split(",")[1])) == (0, pytest.approx(2, rel=1e-5))


FILES = {"a.csv": "t,area,new\n1,A,5\n1,B,6\n", "b.csv": "t,deaths\n1,1\n2,3\n"}


def test_a_commands_options_go_to_the_files_that_they_fit(points):
    found = points(FILES, SPAN, TWO, where="area=B", column="cases=new", cumulative="deaths")
    assert found == {"cases": {1: 6}, "deaths": {2: 2}}
    lines = f'{TWO} ;; data "a.csv" --column cases=new --where area=A ;; data "b.csv"'
    assert points(FILES, SPAN, lines)["cases"] == {1: 5}
    assert points(FILES, SPAN, lines, where="area=B")["cases"] == {1: 6}
    with pytest.raises(ep.InputError, match="--where zone=B fits none"):
        points(FILES, SPAN, lines, where="zone=B")


def test_no_file_is_dropped_in_silence(points, messages):
    with pytest.raises(ep.InputError, match="a.csv has no column for any of cases, deaths"):
        points(FILES, SPAN, TWO)
    with pytest.raises(ep.InputError, match="none of the files.*`cases`"):
        points({"a.csv": FILES["b.csv"], "b.csv": FILES["b.csv"]}, SPAN, TWO)
    assert points(FILES, SPAN, "deaths = C") == {"deaths": {1: 1, 2: 3}}
    assert said(messages.warnings, "left out", "a.csv")


def test_files_that_overlap(observed, messages):
    series = observed({"a.csv": "t,cases\n1,5\n2,6\n", "b.csv": "t,cases\n1,5\n2,8\n"}, SPAN)
    assert (series.times.tolist(), series.values["cases"].tolist()) == ([1, 2, 2], [5, 6, 8])
    assert said(messages.warnings, "overlap", "1 repeated")
    assert said(messages.warnings, "differ", "replicates")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("t,Tested,cases\n2,40,4\n1,30,3\n", {}),
        ("t,what,value\n1,tested,30\n2,cases,4\n1,cases,3\n2,tested,40\n", {}),
        ("t,lab,tested,cases\n1,A,10,1\n1,B,20,2\n2,A,15,2\n2,B,25,2\n", {"sum": True}),
        ("t,tested,cases\n0,5,1\n1,35,4\n2,75,8\n", {"cumulative": ["cases", "tested"]}),
    ],
)
def test_column_brings_the_rows_own_value(observed, content, options):
    series = observed(content, SPAN, TESTED, **options).take([-2, -1])
    assert series.values["cases"].tolist() == [3, 4]
    assert series.columns["cases", "tested"].tolist() == [30, 40]


def test_column_by_stratum(observed):
    more = 'index age = child, adult ;; observe cases[age] ~ binomial(column("n"), 0.1)'
    for content in (
        "t,age,n,cases\n1,adult,50,5\n1,child,20,2\n",
        "t,n[adult],n[child],cases[child],cases[adult]\n1,50,20,2,5\n",
    ):
        found = {key[0]: x[0] for key, x in observed(content, SPAN, more).columns.items()}
        assert found == {"cases[child]": 20, "cases[adult]": 50}


def test_column_needs_a_value_wherever_there_is_an_observation(observed):
    assert len(observed("t,tested,cases\n1,,\n2,9,1\n", SPAN, TESTED).times) == 2
    with pytest.raises(ep.InputError, match="d.csv:3: `cases` has a value, but `tested`"):
        observed("t,tested,cases\n1,9,1\n2,,1\n", SPAN, TESTED)
    with pytest.raises(ep.InputError, match="no column `tested`"):
        observed("t,cases\n1,1\n", SPAN, TESTED)


def matrix(folder, content, arguments=""):
    (folder / "c.csv").write_text(content)
    parsed = model(
        f'time 0 to 1 ;; index age = child, adult ;; C[age, age] = read("c.csv"{arguments})'
        ";; y[age] = sum(C[age, j] * 10^j for j in age) + 0 * t"
    )
    return ep.solve(parsed).to_pandas().iloc[0, 1:].tolist()


LONG = "from,to,setting,n\n" + "".join(
    f"{a},{b},{place},{n * times}\n"
    for place, times in (("home", 1), ("work", 2))
    for a, b, n in (
        ("adult", "child", 3),
        ("child", "child", 1),
        ("child", "adult", 2),
        ("adult", "adult", 0),
    )
)


def test_long_contact_matrices(folder):
    assert matrix(folder, LONG, ', where = "setting=home"') == [210, 30]
    assert matrix(folder, LONG, ', "n", sum = 1') == [630, 90]
    assert matrix(folder, LONG.partition("adult,child,work")[0]) == [210, 30]
    blocks = (
        "setting,age,child,adult\nhome,child,9,9\nhome,adult,9,9\nwork,child,1,2\nwork,adult,3,4\n"
    )
    assert matrix(folder, blocks, ', where = "setting=work"') == [210, 430]
    with pytest.raises(ep.InputError, match='where = "setting=home".*sum = 1'):
        matrix(folder, LONG)
    with pytest.raises(ep.InputError, match="no row for adult, adult"):
        matrix(folder, LONG.partition("adult,adult")[0])


def test_one_column_whose_name_has_a_space(folder):
    (folder / "d.csv").write_text("init x\n3\n5\n")
    forecast = ep.forecast(model("time 0 to 1 ;; init x = 1 ;; x' = 0"), draws="d.csv", seed=1)
    assert forecast.draws["init x"].tolist() == [3, 5]
