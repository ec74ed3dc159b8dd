"""Peaks, crossings and values of what is known only at output times, from a fine grid of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import Settings, Simulator
from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate, is_plain
from epiplume.expr.graph import ONE, Node, choose, node, number
from epiplume.model import Draws, Model


def margin_of(condition: Node) -> Node:
    def visit(item: Node, margins: list[Node]) -> Node:
        if item.op in ("gt", "ge", "lt", "le"):
            return node("sub", *(item.args if item.op in ("gt", "ge") else item.args[::-1]))
        if item.op in ("and", "or"):
            return node("min" if item.op == "and" else "max", *margins)
        return -margins[0] if item.op == "not" else choose(item, ONE, -ONE)

    return graph.fold([condition], visit)[condition]


_INTERVALS = 1000


class GridReader:
    """As the solver's watches do, it gives a value and a time for each reading."""

    def __init__(self, model: Model, readings: Sequence[Node], settings: Settings) -> None:
        self._readings, axis = readings, model.axis
        self._whens = [(*item.args, number(axis.stop))[1] for item in readings]
        given = [float(evaluate(x, {})) for x in self._whens if is_plain(x)]
        exact = [t for t in given if axis.start <= t <= axis.stop]
        self._times = np.unique([*np.linspace(axis.start, axis.stop, _INTERVALS + 1), *exact])
        keep = [x for item in readings for x in (item.args[0], margin_of(item.args[0]))]
        self.simulator = Simulator(model, self._times, keep, settings)

    @np.errstate(all="ignore")
    def __call__(self, draws: Draws) -> dict[Node, Any]:
        values, found = self.simulator.run(draws).values, {}
        inputs = {**draws.columns, **self.simulator.model.values(draws.columns)}
        for item, when, path, margin in zip(
            self._readings, self._whens, values[::2], values[1::2], strict=True
        ):
            if item.op in ("at", "final"):
                found[item] = self._at(path, np.broadcast_to(evaluate(when, inputs), len(draws)))
            elif item.op == "integral":
                found[item] = np.trapezoid(path, self._times, axis=0), self._times[-1:]
            elif item.op == "first":
                found[item] = self._first(path != 0, margin)
            else:
                found[item] = self._peak(-path if item.op in ("lowest", "argmin") else path)
        return found

    def _at(self, path: Array, when: Array) -> tuple[Array, Array]:
        t, each = self._times, np.arange(len(when))
        i = np.clip(np.searchsorted(t, when), 1, len(t) - 1)
        share = (t[i] - when) / (t[i] - t[i - 1])
        value = path[i, each] - share * (path[i, each] - path[i - 1, each])
        return np.where((when >= t[0]) & (when <= t[-1]), value, np.nan), when

    def _first(self, holds: Any, margin: Array) -> tuple[Array, Array]:
        t, i, each = self._times, holds.argmax(axis=0), np.arange(holds.shape[1])
        before = np.maximum(i - 1, 0)
        share = np.nan_to_num(margin[i, each] / (margin[i, each] - margin[before, each]))
        when = t[i] - np.clip(share, 0, 1) * (t[i] - t[before])
        return margin[i, each], np.where(holds.any(axis=0), when, np.inf)

    def _peak(self, path: Array) -> tuple[Array, Array]:
        """The top of the parabola through the highest point, unless the path jumps beside it."""
        t, top, each = (
            self._times,
            np.nan_to_num(path, nan=-np.inf).argmax(axis=0),
            np.arange(path.shape[1]),
        )
        near = np.clip(top, 2, len(t) - 3) + np.arange(-2, 3)[:, None]
        slopes = np.diff(path[near, each], axis=0) / np.diff(t[near], axis=0)
        middles = (t[near[1:]] + t[near[:-1]]) / 2
        bends = np.diff(slopes, axis=0) / np.diff(middles, axis=0)
        smooth = (near[2] == top) & (np.ptp(bends, axis=0) < -0.5 * bends[1])
        shift = np.where(smooth, middles[1] - slopes[1] / bends[1] - t[top], 0)
        return path[top, each] - np.where(smooth, bends[1] * shift**2 / 2, 0), t[top] + shift
