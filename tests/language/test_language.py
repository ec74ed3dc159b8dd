import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiplume as ep
from epiplume.expr.printing import show

from helpers import SIR, last, model, said


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-10", 1e-10),
        ("1/7", 1 / 7),
        ("I^2", 9),
        ("I**2", 9),
        ("-I^2", -9),
        ("2^-1", 0.5),
        ("2^3^2", 512),
        ("I²", 9),
        ("10⁻²", 0.01),
        ("5 − 2 × I", -1),
        ("2·I", 6),
        ("1e−3", 0.001),
        ("12 / 2 / 3", 2),
        ("10 - 2 - 3", 5),
        ("1 < I <= 3", 1),
        ("3 > I > 1", 0),
        ("not I < 2 and 1 or 0", 1),
        ("if(I ≥ 3, 10, 20)", 10),
        ("mod(-1, I)", 2),
        ("max(1, I, 2) + min(4, 5)", 7),
        ("cos(pi)", -1),
        (".5 + 2.", 2.5),
    ],
)
def test_expressions_read_as_a_mathematician_means_them(text, value):
    parsed = model(f"I = 3 ;; init x = {text}")
    assert parsed.nominal["init x"] == pytest.approx(value, rel=1e-15)
    again = model(f"I = 3 ;; init x = {show(parsed.inputs['init x'].value)}")
    assert again.nominal["init x"] == parsed.nominal["init x"]


TEMPLATE = """
time 0 to 5
{0} ~ gamma(shape = 2, rate = 20)
{1} = 0.5 ± 10%
init {2} = 1
init {3} = 0.1
{2} -> {3} @ {1} * {2} * {3}
{3} -> @ {0} * {3}
"""


@pytest.mark.parametrize(
    "names",
    [
        "gamma beta S I",
        "lambda N Sa E",
        "γ β s̃ µ",
        "data time init at",
        "title require observe to",
        "exp if max every",
        "pi e and or",
        "outcome scenario index stages",
    ],
)
def test_any_name_gives_the_same_numbers(names):
    def run(words):
        table = ep.forecast(ep.parse(TEMPLATE.format(*words)), samples=64, seed=1).to_pandas()
        return table.drop(columns="variable").to_numpy()

    np.testing.assert_array_equal(run(names.split()), run("abcd"))


def test_statements_come_in_any_order():
    backwards = "\n".join(reversed(SIR.splitlines()))
    np.testing.assert_allclose(
        last(ep.solve(ep.parse(backwards)))[::-1], last(ep.solve(model(SIR)))
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(folder, encoding, ending):
    text = 'title "Sánchez"' + SIR
    (folder / "m.plume").write_bytes(text.replace("\n", ending).encode(encoding))
    assert ep.load("m.plume").text == text


@pytest.mark.parametrize(
    ("lines", "line", "under_caret", "words"),
    [
        ("init Infected = 1 ;; x = 2 * infected", 2, "infected", "Did you mean `Infected`"),
        ("a = 1 ;; a = 2", 2, "a", "defined twice, first at <model>, line 1"),
        ("a = b ;; b = a", 1, "a", "circle"),
        ("beta = 1 ;; init S = 1 ;; init I = 1 ;; S -> I @ beta S I", 4, "S", "`beta * S`"),
        ("init S = 1 ;; init I = 1 ;; x = SI", 3, "SI", "`S * I`"),
        ("a ~ lognormal(5, 0.4)", 1, "lognormal", "name the arguments"),
        ("a ~ gamma(2, 20)", 1, "gamma", "shape = ..., rate = ..."),
        ("a ~ exponential(2)", 1, "exponential", "name the arguments"),
        ("a ~ loguniform(0, 1)", 1, "loguniform", "low must be above 0"),
        ("a ~ uniform(2, 1)", 1, "uniform", "low must be below high"),
        ("a ~ normal(0, -1)", 1, "normal", "sd must be above 0"),
        ("a ~ normal(0, sigma = 1)", 1, "sigma", "no argument"),
        ("a ~ uniform(0, 1, lower = 2)", 1, "uniform", "leave none"),
        ("a ~ unifrom(0, 1)", 1, "unifrom", "Did you mean `uniform`"),
        ("a = uniform(0, 1)", 1, "uniform", "x ~ uniform"),
        ("a = 0 ± 5%", 1, "a", "spread"),
        ("a = 0,5", 1, ",", "decimal point"),
        ("a = (1 + 2", 1, "", "Close the open bracket"),
        ("a = 1/0", 1, "a", "comes out as inf"),
        ("a = ln(2)", 1, "ln", "`log`"),
        ("a = if(1, 2)", 1, "if", "condition, then, otherwise"),
        ("t = 1", 1, "t", "time"),
        ("dS/dt = 1", 1, "/", "S' = "),
        ("S(0) = 1", 1, "(", "init S"),
        ("init S = 1 ;; S -> I @ 1", 2, "I", "init I"),
        ("init S = 1 ;; S -> S @ 1", 2, "S", "ends where it starts"),
        ("init S = 1 ;; init I = 1 ;; S -> I", 3, "", "@"),
        ("init S = 1 ;; S -> @ 1 ;; S' = 1", 3, "S", "flows or an equation"),
        ("init S = 1 ;; f: S -> @ 1 ;; x = f", 3, "f", "incidence(f)"),
        ("init S = 1 ;; x = incidence(S)", 2, "S", "not the name of a flow"),
        ("init S = 1 ;; f: S -> @ incidence(f)", 2, "f", "looks back"),
        ("b = 1 ;; init S = 1 ;; at 3: b = 2", 3, "b", "if(t <"),
        ("init S = 1 ;; at S: S = 2", 2, "a", "parameters only"),
        ("N = S + 1 ;; init S = N", 2, "i", "circle"),
        ("time 5 to 1 ;; a = 1", 1, "t", "must end after"),
        ("time 0 until 5", 1, "until", "time 0 to 100"),
        ("a = 2020-03-15", 1, "2020-03-15", "is a date"),
        ("time 2020-02-30 to 2020-04-01", 1, "2020-02-30", "not a date"),
    ],
)
def test_errors_give_the_line_a_caret_and_the_mend(lines, line, under_caret, words):
    with pytest.raises(ep.InputError) as caught:
        model(lines)
    head, source, caret, _ = str(caught.value).split("\n")
    assert head.startswith(f"<model>:{line}: ")
    assert source[caret.index("^") : caret.rindex("^") + 1] == under_caret
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "(" * 101 + "1" + ")" * 101,
        "a = " + "1+" * 10_000 + "1",
        "# many\n" * 20_001,
        "#" * 2**20 + "\na = 1",
        "".join(f"init x{i} = 1\n" for i in range(10_001)),
    ],
    ids=["nesting", "line", "lines", "size", "states"],
)
def test_input_past_a_limit_is_refused(text):
    with pytest.raises(ep.InputError, match="limit"):
        ep.parse(text)


def test_depth_within_the_limits_does_not_recurse():
    chain = "".join(f"a{i + 1} = a{i} + a{i} - a{i}\n" for i in range(1500))
    long_sum = "b = " + "+".join(["a0"] * 3000) + "\nc = " + "-" * 3000 + "a0"
    result = ep.solve(ep.parse(f"time 0 to 1\na0 = 2\n{chain}{long_sum}\ninit x = a1500 + b + c"))
    assert result["x"][0] == 6004


def test_dates_are_days_since_the_start():
    result = ep.solve(
        model("time 2020-02-27 to 2020-03-12 every 1 week ;; init x = 0 ;; x' = t >= 2020-03-01")
    ).to_pandas()
    assert result.time.tolist() == [0, 7, 14]
    assert result.date.tolist() == ["2020-02-27", "2020-03-05", "2020-03-12"]
    np.testing.assert_allclose(result.x, [0, 4, 11])


def test_the_nominal_value_of_a_bare_distribution_is_its_median():
    found = model("a ~ exponential(rate = 2) ;; b = 3 +- 1 ;; c ~ normal(a, 1)").nominal
    assert dict(found) == pytest.approx({"a": math.log(2) / 2, "b": 3, "c": math.log(2) / 2})


def test_set_replaces_the_line_that_defines_a_name():
    changes = ["beta = 0.5", "init I = 20", "I -> R @ 0", "time 0 to 3", "all = S + I + R"]
    changed = ep.parse(SIR, set=changes)
    assert (changed.uncertain, changed.nominal["init I"], changed.axis.end) == (("gamma",), 20, 3)
    result = ep.solve(changed)
    assert result["R"][-1] == 0
    np.testing.assert_allclose(result["all"], 1010)
    np.testing.assert_array_equal(last(ep.solve(ep.parse(changed.text))), last(result))


def test_set_with_a_slip_is_noticed():
    assert said(ep.solve(model(SIR), set="betta = 0.5").warnings, "betta", "`beta`")


PIECES = [*"()+-*/^=~@:;,'\"#%<>[]\n ", "->", "±", "init ", "time ", "at ", "require ", " to "]
PIECES += ["S", "I", "t", "0", "1e308", "2.5", "if", "max", "normal", "incidence", "2020-01-01"]


@settings(max_examples=1500)
@given(st.integers(0, len(SIR)), st.integers(0, 8), st.lists(st.sampled_from(PIECES), max_size=6))
def test_damaged_models_give_an_input_error_or_load(place, cut, pieces):
    try:
        assert ep.parse(SIR[:place] + "".join(pieces) + SIR[place + cut :]).text
    except ep.InputError as error:
        assert "<model>" in str(error)
