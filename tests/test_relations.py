"""Relations that hold whichever features meet. RELATION_EXAMPLES=300 tries many more models."""

import os
import re

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import epiplume as ep

from generated import FIRST_ORDER, ODE, PROMPT, mixtures

several = settings(
    max_examples=int(os.environ.get("RELATION_EXAMPLES", 4)), phases=[Phase.generate]
)
DETERMINISTIC = (*ODE, *FIRST_ORDER)
GIVEN = st.sampled_from(["equal", "weighted"])
NAMES = ["S", "I", "cases"]
FIGURES = ["mean", "sd", "q0.05", "q0.95"]


def bands(model, mixture, names=NAMES, **more):
    table = ep.forecast(model, variables=names, **mixture.options(), **more).to_pandas()
    return table.set_index(["time", "variable"])[FIGURES]


def outcomes(model, mixture, scenario="baseline", **more):
    values = ep.outcomes(model, **mixture.options(), **more).values
    return np.array([x for (own, name), x in values.items() if own == scenario and "(" not in name])


def same(a, b):
    np.testing.assert_allclose(a, b, rtol=2e-5, atol=2e-3)  # of 200 people, at a tolerance of 1e-6


@several
@given(mixtures(), st.sampled_from(["R0 = 1.2", "N = 400", "gamma = 0.3"]))
def test_a_scenario_from_the_start_equals_set(mixture, change):
    # An input that is no longer drawn would move the others to other points of the design.
    mixture = mixture.but(draws=mixture.draws or "equal") if "gamma" in change else mixture
    if "integers" in mixture.seeding:  # a whole number does not say where in its step it was drawn
        mixture = mixture.but(seeding="= round(N / 50)")
    scenario, changed = mixture.model(f"scenario s: {change}"), mixture.model()
    same(bands(scenario, mixture, scenario="s"), bands(changed, mixture, set=change))
    same(outcomes(scenario, mixture, "s"), outcomes(changed, mixture, set=change))
    same(outcomes(scenario, mixture), outcomes(changed, mixture))


@several
@given(mixtures(DETERMINISTIC), st.sampled_from(["R0", "beta", "gamma"]))
def test_measures_compound_and_join(mixture, name):
    if name == "gamma":  # a delay uses it, and cannot change for a period
        mixture = mixture.but(reporting=PROMPT)
    lines = [
        f"scenario whole: {name} = 0.5 * {name} from 5 to 25",
        f"scenario parts: {name} = 0.5 * {name} from 15 to 25; {name} = 0.5 * {name} from 5 to 15",
        f"scenario factors: {name} *= 0.8; {name} *= 0.625 from 5 to 25",
    ]
    model = mixture.model(*lines)
    for other in "parts", "factors":
        same(outcomes(model, mixture, other), outcomes(model, mixture, "whole"))


@several
@given(mixtures(DETERMINISTIC), st.sampled_from(["-> Z @ 0.3 * I", "Z -> @ Z", "-> Z @ 2"]))
def test_a_state_that_feeds_nothing_changes_nothing(mixture, flow):
    plain, more = mixture.model(), mixture.model("init Z = 70", flow)
    same(bands(more, mixture), bands(plain, mixture))
    same(outcomes(more, mixture), outcomes(plain, mixture))
    r0 = [ep.stability(x, samples=1, seed=1).R0 for x in (more, plain)]
    beta, gamma, mu = plain.nominal.get("beta", 0.5), 0.2, 0.01 * mixture.births
    survives = (0.5 * mixture.stages / (0.5 * mixture.stages + mu)) ** mixture.stages
    assert r0 == pytest.approx([beta * survives / (gamma + mu)] * 2)


@several
@given(mixtures())
def test_other_names_change_nothing(mixture):
    names = {
        "S": "time",
        "I": "lambda",
        "E": "weight",
        "beta": "β",
        "N": "data",
        "start": "at",
        "R0": "mean",
        "z": "every",
    }
    lines = [
        re.sub(r"\w+(?!\w|\(| = R0 \* gamma,)", lambda word: names.get(word[0], word[0]), line)
        for line in mixture.but(draws="").lines()
    ]
    mixture = mixture.but(draws="")
    assert np.array_equal(
        outcomes(mixture.model(lines=lines), mixture), outcomes(mixture.model(), mixture)
    )


@several
@given(mixtures(DETERMINISTIC, draws=GIVEN), st.randoms(use_true_random=False))
def test_another_order_of_lines_changes_nothing(mixture, random):
    lines = mixture.lines()
    ordered, rest = [x for x in lines if "outcome" in x], [x for x in lines if "outcome" not in x]
    random.shuffle(rest)
    plain, shuffled = mixture.model(), mixture.model(lines=ordered + rest)
    same(bands(shuffled, mixture), bands(plain, mixture))
    same(outcomes(shuffled, mixture), outcomes(plain, mixture))
    r0 = [ep.stability(x, samples=1, seed=1).R0 for x in (shuffled, plain)]
    assert r0[0] == pytest.approx(r0[1])


@several
@given(mixtures(), st.sampled_from([20, 45, 2500]))
def test_until_and_at_change_no_value(mixture, until):
    model = mixture.model()
    whole = bands(model, mixture).loc[[10, 15]]
    same(bands(model, mixture, until=until, at=[10, 15]), whole)
    same(bands(model, mixture, until=min(until, 100)).loc[[10, 15]], whole)


@several
@given(mixtures(strata=st.just(1)))
def test_one_stratum_equals_none(mixture):
    one, none = mixture.model(), mixture.but(strata=0).model()
    same(bands(one, mixture), bands(none, mixture))
    same(outcomes(one, mixture), outcomes(none, mixture))


@several
@given(mixtures(reporting=st.just(PROMPT)))
def test_outcomes_agree_with_the_paths(mixture):
    model, options = mixture.model(), mixture.options()
    peak, most, total, middle, burden = outcomes(model, mixture)
    at = np.linspace(0, 30, 3001)
    paths = ep.forecast(model, variables=["I", "cases"], at=at, **options).paths().values
    same(middle, paths[1500, 0])
    assert burden == pytest.approx(np.trapezoid(paths[:, 0], at, axis=0), rel=0.01)
    same(total, paths[500::500, 1].sum(axis=0))
    for found, path in (peak, paths[:, 0]), (most, paths[:, 1]):
        assert (found >= path.max(axis=0) - 2e-3).all()
        assert (found <= path.max(axis=0) + abs(np.diff(path, axis=0)).max(axis=0) + 1).all()
