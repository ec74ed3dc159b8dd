"""What a report studies though the model does not name it: peaks, and R_t."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from epiplume.arrays import Array
from epiplume.ensemble.bands import Bands
from epiplume.ensemble.predictive import PREDICTIVE, curve_of
from epiplume.expr.graph import TIME, Node, node, symbol
from epiplume.model import Line, Model, Word
from epiplume.model import statements as st
from epiplume.model.reproduction import with_reproduction_numbers
from epiplume.results import with_interval

MOST_RESULTS = 4  # whose sensitivity is studied
_VARIES = 0.02  # as a share of its size
_ADDED = Line("the report", 0, "")


def with_peaks(model: Model, bands: Bands) -> Model:
    """With the peaks of the forecast as its outcomes, or else its extremes."""
    curves = [x for x in bands.variables if not x.endswith(PREDICTIVE)]
    medians = {x: np.nan_to_num(_interval(bands, x)[1]) for x in curves}
    rising = [k for k, x in medians.items() if x.max() > x[0]]
    peaked = [k for k in rising if medians[k].max() - medians[k][-1] > _VARIES * np.ptp(medians[k])]
    peaked.sort(key=lambda name: -medians[name].max())
    wanted = {f"the peak of {x}": ("highest", x) for x in peaked}
    wanted |= {f"the time of the peak of {x}": ("argmax", x) for x in peaked[:2]}
    wanted = wanted or {f"the highest value of {x}": ("highest", x) for x in rising}
    wanted = wanted or {f"the lowest value of {x}": ("lowest", x) for x in curves}
    outcomes = {
        name: st.Outcome(Word(name, _ADDED, 0), node(op, curve_of(model, x)), "", line=_ADDED)
        for name, (op, x) in wanted.items()
    }
    return replace(model, outcomes=outcomes)


def reproduction_numbers(model: Model) -> list[str]:
    return [k for k, x in model.definitions.items() if x.value and x.value.op == "Rt"]


def with_reproduction_number(model: Model) -> Model:
    """As if it had the line `R_t = Rt()`."""
    name, value = "R_t", node("Rt", TIME)
    while name in {*model.inputs, *model.states, *model.definitions, *model.observations}:
        name += "_"
    line = st.Quantity(Word(name, _ADDED, 0), value, None, "reproduction number", line=_ADDED)
    meanings: dict[Node, Node] = {**model.meanings, symbol(name): value}
    definitions, labels = {**model.definitions, name: line}, {**model.labels, name: line.label}
    added = replace(model, definitions=definitions, meanings=meanings, labels=labels)
    return with_reproduction_numbers(added)


def varies(bands: Bands) -> bool:
    rows = (x[np.isfinite(x)] for name in bands.variables for x in _interval(bands, name))
    return any(len(x) and np.ptp(x) > _VARIES * abs(x).max() for x in rows)


def reproduction_sentences(bands: Bands, last_data: float | None) -> Iterator[str]:
    times, phrase = bands.times, bands.model.axis.phrase
    for name in bands.variables[:MOST_RESULTS]:
        ends = _interval(bands, name)
        if not len(known := np.flatnonzero(np.isfinite(ends).all(axis=0))):
            continue
        now = known[-1] if last_data is None else known[abs(times[known] - last_data).argmin()]
        first, last = (
            f"{with_interval(*ends[:, j])} at {phrase(times[j])}" for j in (known[0], now)
        )
        exact = last_data is not None and np.isclose(times[now], last_data)
        where = ", where the data end" if exact else ""
        turn = _crossings(ends[1, known], [phrase(t) for t in times[known]])
        yield f"{name} goes from {first} to {last}{where}.{turn}"


def _crossings(median: Array, times: Sequence[str]) -> str:
    above = median > 1
    if not len(turns := np.flatnonzero(np.diff(above)) + 1):
        return ""
    way = f"{'rises above' if above[turns[-1]] else 'falls below'} 1 by {times[turns[-1]]}"
    return f" Its median {'crosses 1 more than once, and last ' * (len(turns) > 1)}{way}."


def _interval(bands: Bands, name: str) -> Array:
    """[low, median or high, time]"""
    return bands.summary.quantiles[:, bands.variables.index(name)]
