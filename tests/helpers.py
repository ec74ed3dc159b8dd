from pathlib import Path

import numpy as np
import pytest

import epiplume as ep
from epiplume.engine.settings import choose_settings
from epiplume.engine.simulate import Simulator

ROOT = Path(__file__).parents[1]
OUTSIDE = ROOT.parent / "shared" / "data"
needs_outside_data = pytest.mark.skipif(
    not OUTSIDE.is_dir(), reason="the outside test data are not beside this checkout"
)

SIR = """
time 0 to 100 every 1 day
beta = 0.3 ± 20%
gamma = 0.1 ± 20%
init S = 990
init I = 10
init R = 0
infection: S -> I @ beta * S * I / 1000
recovery: I -> R @ gamma * I
"""


def model(text):
    """From lines with ` ;; ` between them, to keep small models short."""
    return ep.parse(text.replace(";;", "\n"))


def simulate(model, draws=None, at=None, keep=None, **options):
    simulator = Simulator(
        model, model.axis.times(at), keep or model.states, choose_settings(model, options)
    )
    return simulator.run(draws if isinstance(draws, ep.Draws) else ep.Draws(draws or {}))


def final(result, column="mean"):
    table = result.to_pandas()
    return table[table.time == table.time.max()][column].to_numpy()


def last(solution):
    return np.array([solution[state][-1] for state in solution.model.states])


def said(texts, *words):
    """Whether one of the texts has all the words."""
    return any(all(word in text for word in words) for text in texts)
