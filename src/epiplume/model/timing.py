"""Events and measures that fall outside the run, or on top of each other."""

import math
from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate
from epiplume.expr.graph import Node
from epiplume.messages import percent, warn
from epiplume.model import statements as st
from epiplume.model.draws import Draws
from epiplume.model.model import Model, base_name

NEVER = 1e300  # an event at this time or later is meant not to happen


def warn_of_timing(model: Model, draws: Draws, scenarios: Iterable[str] = ()) -> None:
    """`scenarios` are those that are run. The end is the model's own, whatever --until is."""
    chosen = [model.scenarios[name] for name in scenarios if name in model.scenarios]
    if not (model.events or chosen):
        return
    timing = _Times(model, draws)
    own = {scenario.line for scenario in model.scenarios.values()}
    for event in (x for x in model.events if x.line not in own):
        times = [timing(when) for when in event.times]
        what = "the first time of the event" if event.every or times[1:] else "the event"
        timing.warn(
            f"{event.line}: {what}",
            "falls before the start",
            np.min(times, axis=0) < timing.start,
        )
        first = np.min(times, axis=0)
        if np.all((first > timing.end) & (first < NEVER)):
            timing.warn(f"{event.line}: the event", "falls after the end", first > timing.end)
    for scenario in chosen:
        _check_measures(model, scenario, timing)


class _Times:
    def __init__(self, model: Model, draws: Draws) -> None:
        self._model, self._values, self._size = model, model.values(draws.columns), len(draws)
        self.start = model.axis.start
        self.end = max(model.axis.own_end or -math.inf, model.axis.end or math.inf)

    def __call__(self, when: Node | None, otherwise: float = math.nan) -> Array:
        """For each member; NaN if it depends on the states."""
        found = otherwise
        if when is not None:
            (when,) = self._model.resolve([when])
            known = all(x.op not in ("incidence", "cumulative") for x in graph.walk([when]))
            known &= set(graph.names(when)) <= self._values.keys()
            found = evaluate(when, self._values) if known else math.nan
        return np.broadcast_to(found, self._size)

    def warn(self, what: str, fault: str, members: Any) -> None:
        if share := float(np.mean(members)):
            how_often = f" in {percent(share)} of draws" * (share < 1)
            warn(f"{what} {fault}{how_often}, and so has no effect{' there' * (share < 1)}")


def _check_measures(model: Model, scenario: st.Scenario, timing: _Times) -> None:
    periods: dict[str, list[tuple[Array, Array]]] = {}
    for word, _, first, last, scales in scenario.measures:
        start, end = timing(first, timing.start), timing(last, math.inf)
        what = f"{scenario.line}: the change of `{base_name(word.text)}` in `{scenario.name}`"
        if word.text in model.states:  # it changes at one time
            timing.warn(what, "falls before the start", start < timing.start)
            end = np.nextafter(start, math.inf)
        else:
            timing.warn(what, "ends before it begins", end <= np.maximum(start, timing.start))
        if np.all(start > timing.end):
            timing.warn(what, "falls after the end", True)
        periods.setdefault(word.text, []).extend([] if scales else [(start, end)])
    for name, found in periods.items():
        if any(
            np.any(np.maximum(a[0], b[0]) < np.minimum(a[1], b[1]))
            for a, b in combinations(found, 2)
        ):
            own = base_name(name)
            warn(
                f"{scenario.line}: changes of `{own}` in `{scenario.name}` overlap, and the later "
                f"one on the line wins. To compound them, write `{own} *= factor`."
            )
