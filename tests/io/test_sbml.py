import libsbml
import numpy as np
import pandas as pd
import pytest

import epiplume as ep
from epiplume.expr.printing import show
from epiplume.io.loading import gallery_names

from helpers import OUTSIDE, final, last, model, needs_outside_data


def cases(name):
    return sorted(path for path in (OUTSIDE / name).glob("*") if path.is_dir()) or [None]


def settings(case):
    pairs = (
        line.partition(":") for line in next(case.glob("*settings.txt")).read_text().splitlines()
    )
    return {key: [x.strip() for x in value.split(",") if x.strip()] for key, _, value in pairs}


# Between them: thresholds, priorities, queues, cancelling, the start, rateOf and submodels.
QUICK = (
    """00026 00392 00744 00944 00963 00978 00997 01130 01166 01267 01336 01463 01510 01770 01823"""
)


def sampled(suite, every):
    """The rest are left to `make validate`."""
    found = enumerate(cases(suite))
    return [pytest.param(x, marks=[pytest.mark.validate] * bool(k % every)) for k, x in found]


@needs_outside_data
@pytest.mark.parametrize("case", sampled("sbml-semantic", 4), ids=lambda case: case and case.name)
def test_the_semantic_suite(case):
    check_time_course(case)


@needs_outside_data
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, marks=() if x and x.name in QUICK else pytest.mark.validate)
        for x in cases("sbml-events")
    ],
    ids=lambda case: case and case.name,
)
def test_the_suite_of_events_rates_and_submodels(case):
    check_time_course(case)


def check_time_course(case):
    given, expected = settings(case), pd.read_csv(next(case.glob("*results.csv"))).to_numpy(float)
    file = next(case.glob("*.xml"))
    document = libsbml.readSBML(str(file))
    if document.getPlugin("comp"):
        flatten = libsbml.ConversionProperties()
        flatten.addOption("flatten comp", True)
        document.convert(flatten)
    sbml = document.getModel()
    for column, name in enumerate(given["variables"], 1):
        species = sbml.getSpecies(name)
        shown = name + "_" * (name == "t") + "_rate" * bool(sbml.getReaction(name))
        for flow in ep.load(file).flows if sbml.getReaction(name) else ():
            shown = show(flow.rate) if flow.word and flow.word.text == name else shown
        if species and name in given["concentration"] and species.getHasOnlySubstanceUnits():
            shown += f" / {species.getCompartment()}"
        asked = {"set": f"asked = {shown}", "variables": "asked"}
        found = ep.solve(file, at=expected[:, 0], amounts=name in given["amount"], **asked)["asked"]
        np.testing.assert_allclose(
            found,
            expected[:, column],
            rtol=float(*given["relative"]),
            atol=float(*given["absolute"]),
        )


@needs_outside_data
@pytest.mark.parametrize("case", sampled("dsmts", 3), ids=lambda case: case and case.name)
def test_the_stochastic_suite(case):
    expected, size = pd.read_csv(next(case.glob("*results.csv"))), 10_000
    names = settings(case)["variables"]
    options = {"solver": "gillespie", "samples": size, "seed": 1, "amounts": True}
    found = ep.forecast(
        next(case.glob("*.xml")), at=expected.time, variables=names, **options
    ).to_xarray()
    for name in names:
        mean, sd, ours = expected[f"{name}-mean"], expected[f"{name}-sd"], found.sel(variable=name)
        np.testing.assert_allclose(ours["mean"].values[sd == 0], mean[sd == 0])
        z = (np.sqrt(size) * (ours["mean"].values - mean) / sd)[sd > 0]
        y = (np.sqrt(size / 2) * (ours.sd.values**2 / sd**2 - 1))[sd > 0]
        # The suite's own allowance: a correct simulator misses a point now and then.
        assert (abs(z) >= 3).sum() + (abs(y) >= 5).sum() <= 3


def with_roadrunner(file, end, names):
    runner = pytest.importorskip("roadrunner").RoadRunner(str(file))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-16
    runner.integrator.maximum_num_steps = 10**6
    return np.array(runner.simulate(0, end, 51, names))


@needs_outside_data
@pytest.mark.parametrize(
    "file", sorted(OUTSIDE.glob("biomodels/*.xml")) or [None], ids=lambda x: x and x.stem
)
def test_published_models_agree_with_roadrunner(file):
    document = libsbml.readSBML(str(file))
    names = [species.getId() for species in document.getModel().getListOfSpecies()]
    ours = ep.solve(file, until=100, every=2, variables=names, amounts=True).to_xarray().values
    theirs = with_roadrunner(file, 100, names)
    assert np.all(abs(ours - theirs) <= 1e-6 * abs(theirs).max(axis=0) + 1e-15)


@pytest.mark.parametrize("name", [x for x in gallery_names() if not ep.load(x).walks])
def test_gallery_models_survive_the_round_trip(folder, name):
    original = ep.load(name)
    ep.convert(name, "m.xml")
    document = libsbml.readSBML("m.xml")
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    ep.convert("m.xml", "m.plume")
    again = ep.load("m.plume")
    assert (again.title, again.axis, len(again.fuzzy)) == (
        original.title,
        original.axis,
        len(original.fuzzy),
    )
    options = {
        "samples": 32,
        "seed": 1,
        "rtol": 1e-9,
        "every": original.axis.stop - original.axis.start,
    }
    before, after = (ep.forecast(x, variables=x.states, **options) for x in (original, again))
    np.testing.assert_allclose(final(after), final(before), rtol=1e-6, atol=1e-9)
    if original.outcomes:
        before, after = (ep.outcomes(x, **options).to_pandas()["mean"] for x in (original, again))
        np.testing.assert_allclose(after, before, rtol=1e-4, atol=1e-6)


def test_written_time_and_events_mean_the_same_elsewhere(folder):
    parsed = model(
        "time 2000 to 2010 ;; β = 0.3 ;; s = 2004.5 ;; init x = 1 ;; init y = 2 * x ;; "
        "2 x -> 3 y @ β * x * (t > 2002) * mod(t, 3) ;; at s, 1990: x = x + y ;; at s: x = x / 2; y = x"
    )
    ep.convert(parsed, "m.xml")
    expected = last(ep.solve(parsed))
    np.testing.assert_allclose(last(ep.solve("m.xml")), expected, rtol=1e-7)
    np.testing.assert_allclose(with_roadrunner("m.xml", 10, ["x", "y"])[-1], expected, rtol=1e-5)
    with pytest.raises(ep.InputError, match="exists already"):
        ep.convert(parsed, "m.xml")


def made(folder, rate="1", change=None):
    """x' = rate, as libSBML writes it."""
    document = libsbml.SBMLDocument(3, 2)
    sbml = document.createModel()
    for name, value in ("x", 0), ("k", 2):
        item = sbml.createParameter()
        item.setId(name), item.setValue(value), item.setConstant(name == "k")
    rule = sbml.createRateRule()
    rule.setVariable("x"), rule.setMath(libsbml.parseL3Formula(rate))
    if change:
        change(sbml)
    libsbml.writeSBMLToFile(document, str(folder / "m.xml"))
    return "m.xml"


def event(trigger, value="x + 10", delay=None, at_first=True):
    def add(sbml):
        item = sbml.createEvent()
        item.setUseValuesFromTriggerTime(True)
        test = item.createTrigger()
        (
            test.setMath(libsbml.parseL3Formula(trigger)),
            test.setInitialValue(at_first),
            test.setPersistent(True),
        )
        if delay:
            item.createDelay().setMath(libsbml.parseL3Formula(delay))
        change = item.createEventAssignment()
        change.setVariable("x"), change.setMath(libsbml.parseL3Formula(value))

    return add


FUNCTIONS = [
    "sin",
    "cos",
    "tan",
    "sec",
    "csc",
    "cot",
    "sinh",
    "cosh",
    "tanh",
    "sech",
    "csch",
    "coth",
]
FORMULAS = [f"{name}(0.3 + time / 9)" for name in FUNCTIONS]
FORMULAS += [
    f"arc{name}({1.3 if name in ('sec', 'csc', 'cosh', 'coth') else 0.3} + time / 9)"
    for name in FUNCTIONS
]
FORMULAS += [
    "factorial(ceil(time + 0.5))",
    "log(3, time + 1) + root(3, time + 1) + exponentiale",
    "quotient(-7, k) + rem(-7, k)",
]
FORMULAS += [
    "piecewise(1, xor(time > 1, time > 3, false), 2, implies(time > 2, k < 1), 5)",
    "max(time, 1, k) + avogadro / 1e23",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_mathematics_agrees_with_roadrunner(folder, formula):
    file = made(folder, formula)
    assert ep.solve(file, at=5)["x"][0] == pytest.approx(
        with_roadrunner(file, 5, ["x"])[-1, 0], rel=1e-6
    )


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (event("time >= k"), [0, 1, 12, 13]),
        (event("k < time"), [0, 1, 2, 13]),
        (event("time >= 0"), [0, 1, 2, 3]),
        (event("time >= 0", at_first=False), [10, 11, 12, 13]),
        (event("(time > 0.5 && time < 1) || time >= 2.5"), [0, 11, 12, 23]),
        (event("time >= 1", delay="1.5"), [0, 1, 2, 11.5]),
    ],
)
def test_events_on_time(folder, change, expected):
    np.testing.assert_allclose(ep.solve(made(folder, change=change), until=3)["x"], expected)


@pytest.mark.parametrize(
    ("rate", "change", "name"),
    [
        ("delay(x, x)", None, "`delay`, with a delay that is not constant"),
        (
            "1",
            lambda x: x.createAlgebraicRule().setMath(libsbml.parseL3Formula("k")),
            "algebraic rule",
        ),
        (
            "1",
            lambda x: x.createConstraint().setMath(libsbml.parseL3Formula("k > 1")),
            "constraint",
        ),
    ],
)
def test_the_rest_is_refused_by_name(folder, rate, change, name):
    with pytest.raises(ep.InputError, match=name):
        ep.load(made(folder, rate, change))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<a>" * 400 + "</a>" * 400, "limit"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "DOCTYPE"),
        ("<sbml>", "well-formed"),
        ("<a/>", "not an SBML"),
    ],
)
def test_other_xml_is_refused(folder, text, message):
    (folder / "m.xml").write_text(text)
    with pytest.raises(ep.InputError, match=message):
        ep.load("m.xml")


def test_the_command_line_adds_what_sbml_lacks(cli, folder):
    file = made(folder, "k")
    assert "--until" in cli("solve", file)[2]
    out = cli("forecast", file, "--until", 3, "--every", 3, "--set", "k = 2 ± 50%", "--format=csv")[
        1
    ]
    np.testing.assert_allclose(
        [float(x) for x in out.splitlines()[-1].split(",")[5:]], [3.3, 6, 8.7], atol=0.02
    )
    assert cli("convert", file)[1].endswith("init x = 0\nk = 2\n\nx' = k\n")
