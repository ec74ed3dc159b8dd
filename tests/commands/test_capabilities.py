"""What a command declares is what its help offers, and what it accepts."""

import pkgutil
import re
from functools import partial

import pytest

import epiplume as ep
from epiplume.engine.settings import SOLVERS
from epiplume.model import features

from helpers import SIR, model, said

SOLVING = [
    x
    for x in ep.COMMANDS
    if "solver" in getattr(getattr(getattr(ep, x), "declaration", None), "options", ())
]


@pytest.mark.parametrize("name", SOLVING)
def test_help_offers_just_the_solvers_that_are_accepted(cli, name):
    offered = re.search(r"--solver NAME(.*?)Default", cli(name, "--help")[1], re.DOTALL)[1]
    for solver in (*SOLVERS, "master"):
        refused = "does not support --solver" in cli(name, "nowhere", "--solver", solver)[2]
        assert refused != (solver in re.findall(r"[\w-]+", re.sub(r"-\s+", "-", offered)))


@pytest.mark.parametrize("name", ["solve", "fit", "mcmc"])
def test_a_cluster_that_would_get_no_work_is_not_offered_but_warned_of(cli, name):
    assert "--cluster" not in cli(name, "--help")[1]
    assert "--cluster" in cli("forecast", "--help")[1]
    code, _, err = cli(name, "boarding-school", "--cluster", "unused", "--seed", 1)
    assert (code, "--cluster has no effect" in err) == (0, True)


def test_options_that_the_master_equation_ignores_are_warned_of():
    assert said(
        ep.forecast("birth-death", solver="master", at=1, rtol=1e-3).warnings, "ignores --rtol"
    )


@pytest.mark.parametrize(
    ("line", "run", "refusal"),
    [
        ("at 5: S = 0", ep.series, "power series does not support events"),
        (
            "2 S -> I @ 1",
            partial(ep.solve, solver="nsfd"),
            "nsfd does not support flows that move several",
        ),
        (
            "0.5 S -> R @ 1",
            partial(ep.solve, solver="gillespie"),
            "gillespie does not support flows of fractions",
        ),
        (
            "require beta > 0",
            partial(ep.sensitivity, method="sobol"),
            "sobol does not support `require`",
        ),
        ("observe I", ep.mcmc, "`mcmc` does not support an `observe` line with no"),
        ("R -> @ cumulative(infection)", ep.convert, "SBML does not support `cumulative`"),
    ],
)
def test_a_feature_is_refused_by_name_at_its_line(line, run, refusal):
    with pytest.raises(ep.InputError, match=f"(?s):10: .*{refusal}.*{re.escape(line)}"):
        run(model(SIR + line))


def test_a_feature_that_a_command_has_not_declared_is_refused(monkeypatch):
    monkeypatch.setattr(
        ep.forecast.declaration, "supports", features.USUAL - {features.Feature.EVENTS}
    )
    with pytest.raises(ep.InputError, match="`forecast` does not support events"):
        ep.forecast(model(SIR + "at 5: S = 0"))


def test_no_folder_hides_an_exported_name():
    assert not {x.name for x in pkgutil.iter_modules(ep.__path__)} & set(ep.__all__)
