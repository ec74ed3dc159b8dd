"""SBML's events, `delay`, `rateOf` and submodels, read and written."""

import libsbml
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiplume as ep

from helpers import model, said

math = libsbml.parseL3Formula


def event(
    trigger, delay=None, priority=None, true_at_first=True, persistent=True, early=True, **changes
):
    def add(sbml):
        item = sbml.createEvent()
        item.setUseValuesFromTriggerTime(early)
        test = item.createTrigger()
        test.setMath(math(trigger))
        test.setInitialValue(true_at_first)
        test.setPersistent(persistent)
        if delay:
            item.createDelay().setMath(math(delay))
        if priority:
            item.createPriority().setMath(math(priority))
        for name, value in changes.items():
            change = item.createEventAssignment()
            change.setVariable(name)
            change.setMath(math(value))

    return add


def written(path, rules, *events):
    """x, y and z start at 0. A rule is for a rate (`x'`), a start (`x0`) or a value (`x`)."""
    document = libsbml.SBMLDocument(3, 2)
    sbml = document.createModel()
    sbml.setId("plain")
    for name in "xyz":
        item = sbml.createParameter()
        item.setId(name), item.setValue(0), item.setConstant(False)
    for key, formula in rules.items():
        if key.endswith("0"):
            rule = sbml.createInitialAssignment()
            rule.setSymbol(key[0])
        else:
            rule = sbml.createRateRule() if key.endswith("'") else sbml.createAssignmentRule()
            rule.setVariable(key[0])
        rule.setMath(math(formula))
    for add in events:
        add(sbml)
    libsbml.writeSBMLToFile(document, str(path))
    return path


def by_roadrunner(file, end, count, names):
    runner = pytest.importorskip("roadrunner").RoadRunner(str(file))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-13
    return np.array(runner.simulate(0, end, count, list(names)))


SAW = event("x >= 1", x="0")  # with x' = 1, x is the time since the last whole time


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([event("x > -1", y="1")], [0, 0, 0, 0, 0]),
        ([event("x > -1", y="1", true_at_first=False)], [1, 1, 1, 1, 1]),
        ([event("x > -1", z="1", true_at_first=False), event("z > 0", y="5")], [5, 5, 5, 5, 5]),
        ([event("x > 1", "1.2", y="x")], [0, 0, 1, 1, 1]),
        ([event("x > 1", "x / 2", y="x", early=False)], [0, 1.5, 1.5, 1.5, 1.5]),
        ([SAW, event("x > 0.5", "2.1", y="time")], [0, 0, 0, 0.5, 1.5]),
        ([SAW, event("x > 0.5", "2.1", y="y + 1", early=False)], [0, 0, 0, 1, 2]),
        ([SAW, event("x > 0.5", "0.6", y="1", persistent=False)], [0, 0, 0, 0, 0]),
        ([SAW, event("x > 0.4", "0.3", y="y + 1", persistent=False)], [0, 1, 2, 3, 4]),
        ([event("time > 1.55", priority="x", y="1"), event("time == 3", y="2")], [0, 0, 1, 2, 2]),
        ([event("x > 1", None, "1", y="z"), event("x > 1", None, "2", z="7")], [0, 0, 0, 0, 0]),
        (
            [event("x > 1", None, "1", y="z", early=False), event("x > 1", None, "2", z="7")],
            [0, 7, 7, 7, 7],
        ),
    ],
)
def test_events_by_hand(folder, events, expected):
    file = written(folder / "m.xml", {"x'": "1"}, *events)
    found = ep.solve(file, at=[0.55, 1.55, 2.55, 3.55, 4.55])["y"]
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_too_many_waiting_firings_fail_and_say_what_to_set(folder):
    file = written(folder / "m.xml", {"x'": "1"}, SAW, event("x > 0.5", "10", y="time"))
    with pytest.raises(ep.ComputationError, match="t = 8.5.*event_2_slot_is_free` divides by zero"):
        ep.solve(file, at=13)
    assert said(ep.load(file).notes, "event_2_slot_is_free", "index event_2_slot = 1..50")
    found = ep.solve(file, at=13, set="index event_2_slot = 1..12")
    assert (found["y"][0], found.warnings) == (pytest.approx(2.5), ())


EVENTS = st.fixed_dictionaries(
    {
        "trigger": st.sampled_from(["x > 0.3", "x < 0.3", "y > 1.5", "y < 1.5", "z > y + 0.5"]),
        "delay": st.sampled_from([None, None, "0.137", "1.291"]),
        "true_at_first": st.booleans(),
        "persistent": st.booleans(),
        "early": st.booleans(),
        "z": st.sampled_from(["z + 1", "y", "2 * z - y"]),
    }
)


@pytest.mark.validate
@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(EVENTS, min_size=1, max_size=3))
def test_random_events_agree_with_roadrunner(tmp_path_factory, drawn):
    pulses = [
        event("x > 0.6", None, "9", y="y + 2", early=False),
        event("x < -0.2", None, "8", y="0", early=False),
    ]
    events = (event(priority=str(k + 1), **x) for k, x in enumerate(drawn))
    file = tmp_path_factory.mktemp("sbml") / "m.xml"
    written(file, {"x'": "3 * cos(3 * time)"}, *pulses, *events)
    ours = ep.solve(file, at=np.linspace(0, 5, 8), variables="x,y,z").to_xarray().values
    np.testing.assert_allclose(ours, by_roadrunner(file, 5, 8, "xyz"), atol=1e-6)


T = np.array([0, 0.5, 1, 1.5, 2])


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ({"y0": "1", "y'": "-delay(y, 1)"}, 1 - T + np.maximum(T - 1, 0) ** 2 / 2),
        ({"x'": "1", "y": "delay(x, 1)"}, np.maximum(T - 1, 0)),
        # Rules and initial assignments hold before the start.
        ({"x": "3 * time", "y": "delay(x, 1)"}, 3 * (T - 1)),
        ({"x0": "2 + time", "x'": "5", "y": "delay(x, 1)"}, 2 + np.where(T < 1, 1, 5) * (T - 1)),
        ({"x": "time", "y'": "delay(x, 1)"}, T**2 / 2 - T),
        ({"x": "time", "y0": "delay(x, 1)", "y'": "1"}, T - 1),
        ({"x": "time", "z": "delay(x, 0.5)", "y": "delay(z, 1)"}, T - 1.5),
        ({"x0": "2", "x'": "1", "y": "delay(x * time, 1)"}, (2 + np.maximum(T - 1, 0)) * (T - 1)),
        ({"x'": "2 * time", "z'": "rateOf(x)", "y": "rateOf(z) + delay(rateOf(x), 1)"}, 4 * T - 2),
    ],
)
def test_delay_and_rate_of(folder, rules, expected):
    found = ep.solve(written(folder / "m.xml", rules), at=T)["y"]
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_the_rate_of_an_assigned_variable_is_refused(folder):
    with pytest.raises(ep.InputError, match="`rateOf` of `x`, which an assignment rule sets"):
        ep.load(written(folder / "m.xml", {"x": "time", "y": "rateOf(x)"}))


def test_an_event_at_the_start_does_not_change_the_past(folder):
    jump = event("y > -1", x="1", true_at_first=False)
    file = written(folder / "m.xml", {"y'": "delay(x, 1)"}, jump)
    np.testing.assert_allclose(ep.solve(file, at=T)["y"], np.maximum(T - 1, 0), atol=1e-7)


def valid(file):
    document = libsbml.readSBML(str(file))
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    return document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0


PAIR = "time 2000 to 2010 every 1 ;; d = 1.3 ;; init x = 1 ;; init y = 0 ;; x' = 0.4 * x ;; "


@pytest.mark.parametrize(
    "lines",
    [
        "when x > 3: x = 1; y = y + x ;; when y > 7: y = -y",
        "when x > 0: y = 1 ;; when t > 2004.5: y = 2 * y ;; at 2004.5: y = y + 1",
        "when x > 2: y = y + 1 ;; when x > 2: y = 3 * y ;; when x > 2 priority 1: y = 5",
        "when x > 2 priority y: y = 2 * y + 1 ;; when x > 2 priority x - 5: y = 9 ;; "
        "when x > 2: y = y + 4",
        "late = 2004.5 < t ;; when late: y = 2 * y + 3 ;; at 2004.5: y = y + 1",
        "at 1997.25 to 2007.65 every d: x = x / 2; y = y + 1",
        "at 2000 to 2000.3 every 0.1: y = y + 1 ;; when y > 2.5: x = 0.1",
    ],
)
def test_written_events_mean_the_same_elsewhere_and_when_read_again(folder, lines):
    parsed = model(PAIR + lines)
    ep.convert(parsed, "m.xml")
    assert valid("m.xml")
    expected, again = (ep.solve(x, variables="x,y").to_xarray().values for x in (parsed, "m.xml"))
    np.testing.assert_allclose(again, expected, rtol=1e-6)
    np.testing.assert_allclose(by_roadrunner("m.xml", 10, 11, "xy"), expected, rtol=1e-6)


@pytest.mark.parametrize("rate", ["-lag(x + y, d)", "lag(season, d) + lag(lag(t - 2000, 1), 2)"])
def test_lags_survive_the_round_trip(folder, rate):
    parsed = model(PAIR + f"season = x * cos(t) ;; y' = {rate} ;; outcome total = integral(y)")
    ep.convert(parsed, "m.xml")
    assert valid("m.xml")
    np.testing.assert_allclose(ep.solve("m.xml")["y"], ep.solve(parsed)["y"], rtol=1e-6)
    before, after = (ep.outcomes(x).to_pandas()["mean"][0] for x in (parsed, "m.xml"))
    assert after == pytest.approx(before, rel=1e-5)


@pytest.mark.parametrize(
    "lines", ["when incidence(f) > 1: y = 0", "n = incidence(f) ;; when n > 1: y = 0"]
)
def test_what_sbml_cannot_say_is_refused(lines):
    with pytest.raises(ep.InputError, match=r"(?s)SBML has no form for `incidence`.*when"):
        ep.convert(model(f"{PAIR} f: -> y @ x ;; {lines}"))


def composed(path, submodels, definitions=""):
    path.write_text(
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" '
        'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true">'
        f'<model id="whole">{holding(submodels)}</model>{definitions}</sbml>',
        encoding="utf-8",
    )
    return path


def holding(names):
    items = (f'<comp:submodel comp:id="s{k}" comp:modelRef="{x}"/>' for k, x in enumerate(names))
    return f"<comp:listOfSubmodels>{''.join(items)}</comp:listOfSubmodels>"


def external(source):
    return (
        '<comp:listOfExternalModelDefinitions><comp:externalModelDefinition comp:id="other" '
        f'comp:source="{source}"/></comp:listOfExternalModelDefinitions>'
    )


def test_external_models_are_read_from_the_folder(folder):
    (folder / "a" / "parts").mkdir(parents=True)
    written(folder / "a/parts/the leaf.xml", {"x'": "2"})
    composed(folder / "a/parts/pair.xml", ["other", "other"], external("the%20leaf.xml"))
    composed(folder / "a/m.xml", ["other"], external("parts/pair.xml"))
    assert ep.solve("a/m.xml", at=3)["s0__s1__x"][0] == pytest.approx(6)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("https://example.invalid/m.xml", "Nothing is fetched"),
        ("urn:miriam:biomodels.db:BIOMD0000000001", "Nothing is fetched"),
        ("../outside.xml", "not in its folder"),
        ("absent.xml", "is missing"),
        ("m.xml", "hold themselves"),
        ("deep.xml", "limit of 300 levels"),
    ],
)
def test_other_external_models_are_refused(folder, source, message):
    (folder / "a").mkdir()
    written(folder / "outside.xml", {})
    (folder / "a/deep.xml").write_text("<a>" * 400 + "</a>" * 400)
    with pytest.raises(ep.InputError, match=message):
        ep.load(composed(folder / "a/m.xml", ["other"], external(source)))


def test_submodels_that_multiply_or_are_missing_are_refused(folder):
    levels = "".join(
        f'<comp:modelDefinition id="m{k}">{holding([f"m{k + 1}"] * 10) * (k < 9)}'
        "</comp:modelDefinition>"
        for k in range(10)
    )
    listed = f"<comp:listOfModelDefinitions>{levels}</comp:listOfModelDefinitions>"
    with pytest.raises(ep.InputError, match="past the limit"):
        ep.load(composed(folder / "m.xml", ["m0"], listed))
    with pytest.raises(ep.InputError, match="`m0`, which is not defined"):
        ep.load(composed(folder / "m.xml", ["m0"]))
