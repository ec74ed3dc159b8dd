"""The priors on a tape, in coordinates that have no bounds and no funnels.

A bounded input is the exp or the logistic function of an unbounded x. Where its prior has a
location m and a scale s that follow other free inputs, x is in turn

    w * (m + r * s^2) + s * sqrt(w) * u,    with w = 1 / (1 + q * s^2).

That is x's posterior given m and s, for a standard normal u, if the data are like one normal
observation of x with precision q and value r / q. With q = 0 it is the non-centred form, and with
a large q the centred one. Since q and r are learnt, the user need not choose.

The data fix some combinations of a walk's steps tightly, and say nothing of others. So the steps
are first rotated to the principal axes of the likelihood, each of which has its own q and r.
Their r also follows the levels that they can make up for, such as a region's own mean or a walk
that all regions share. Those levels then need not be held tighter than the data really hold them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import groupby
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.adjoint.tape import Cells, Tape
from epiplume.errors import NoGradientError
from epiplume.expr import graph
from epiplume.expr.autodiff import derivative
from epiplume.expr.evaluate import evaluate
from epiplume.expr.graph import ONE, ZERO, Node, choose, node, number, symbol
from epiplume.expr.tracing import Traced, expression_of
from epiplume.model import Model
from epiplume.model.distributions import Distribution
from epiplume.model.families import FAMILIES
from epiplume.model.model import Input, Walk

_U, _Q, _R, _LAST, _VALUE = (symbol(f"prior {x}") for x in ("u", "q", "r", "before", "value"))
_SHEAR = symbol("prior shear")
_ROTATED = 128  # steps together, at a cost of their square
Bounds = tuple[Node | None, Node | None]


@dataclass(frozen=True)
class Level:
    """The cells of an input whose prior follows other free inputs."""

    coordinate: int
    x: int
    location: int
    scale: int
    precision: int
    pull: int


@dataclass(frozen=True)
class Rotated:
    """Steps of a walk. `matrix` takes their levels, and the value before, to the walk's values."""

    levels: slice
    matrix: Cells
    ar: float
    parents: list[int]  # the earlier levels that their r follows
    shear: Cells  # by how much

    def entries(self, rotation: Array) -> Array:
        lags = np.subtract.outer(*[np.arange(len(rotation))] * 2)
        decay = np.where(lags >= 0, self.ar ** abs(lags), 0)
        return np.hstack([decay @ rotation, self.ar * decay[:, :1]])


class Priors:
    """With `flat`, only the steps of walks have a prior, as maximum likelihood wants."""

    def __init__(
        self, tape: Tape, model: Model, free: Sequence[str], terms: Sequence[set[int]], flat: bool
    ) -> None:
        """`terms` has, for each free input, the terms of the likelihood that depend on it."""
        self._terms, self._free_names = terms, free
        self._tape, self._model, self._flat = tape, model, flat
        self._index = {name: i for i, name in enumerate(free)}
        tape.new(len(free))
        self.levels: list[Level] = []
        self.rotated: list[Rotated] = []
        self.scales: set[str] = set()  # the inputs that set the scale of a level
        self.bounds: dict[str, Bounds] = {}
        self._limits, walls = _limits(model, free)
        for name, item in model.inputs.items():
            if name in self._index and name not in model.steps:
                self._free(item)
            elif name not in model.steps:
                self._fixed(item)
        for walk in sorted(model.walks.values(), key=self._reach, reverse=True):
            self._walk(walk)
        for condition in walls:
            tape.add(choose(condition, ZERO, number(-np.inf)))
        self.values = np.array([tape.known[symbol(name)] for name in free], np.int64)

    def _varies(self, *parts: Node) -> bool:
        return any(self._tape.known[symbol(name)] >= 0 for name in graph.names(*parts))

    def _reach(self, walk: Walk) -> int:
        return max(
            (len(self._terms[self._index[x]]) for x in walk.steps if x in self._index), default=0
        )

    def _parents(self, coordinate: int) -> list[int]:
        """Those that reach every term that it does, which keeps regions apart."""
        own, names = self._terms[coordinate], self._free_names
        found = (k for k, x in enumerate(self.levels) if own <= self._terms[x.coordinate])
        kept = [k for k in found if names[self.levels[k].coordinate] not in self.scales]
        while len(kept) > 2 * _ROTATED:  # a run of steps is a parent as a whole or not at all
            run = next((x.levels for x in self.rotated if x.levels.stop == kept[-1] + 1), None)
            kept = [k for k in kept if k < run.start] if run else kept[:-1]
        return kept

    def _fixed(self, item: Input) -> None:
        tape, nominal = self._tape, self._model.nominal[item.name]
        if item.follows or (item.value is None and self._varies(*item.parts)):
            raise NoGradientError(
                f"`{item.name}`, which is held at the median of an uncertain prior"
            )
        follows = item.value and self._varies(item.value)
        cell = tape.value([item.value])[0] if item.value and follows else tape.constant(nominal)
        tape.known[symbol(item.name)] = cell

    def _free(self, item: Input) -> None:
        tape, stated, i = self._tape, item.prior, self._index[item.name]
        assert stated is not None
        if FAMILIES[stated.family].discrete:
            raise NoGradientError(f"a whole number to estimate, `{item.name}`")
        support = self._support(item, stated)
        ends = [
            [*filter(None, [x]), *self._limits.get((item.name, k), ())]
            for k, x in enumerate(support)
        ]
        low, high = (_extreme(op, x) for op, x in zip(("max", "min"), ends, strict=True))
        self.bounds[item.name] = low, high
        x, jacobian, bindings = _U, ZERO, {_U: np.asarray(i)}
        if FAMILIES[stated.family].bulk and self._varies(*item.sources) and not self._flat:
            location, scale = _location_and_scale(stated, low, high)
            bindings |= dict(zip((_Q, _R), tape.new(2), strict=True))
            x, jacobian = _rescaled(location, scale, _R)
            cells = (*tape.value([x, location, scale], bindings), bindings[_Q], bindings[_R])
            self.levels.append(Level(i, *map(int, cells)))
            self.scales.update(graph.names(scale))
        value, stretch = _bounded(x, low, high)
        (tape.known[symbol(item.name)],) = tape.value([value], bindings)
        if not self._flat:
            density = _log_density(stated, symbol(item.name)) - self._log_mass(item, stated)
            tape.add(density + jacobian + stretch, bindings)

    def _support(self, item: Input, stated: Distribution) -> Bounds:
        given = stated.arguments
        whole = {key: x for key, x in given.items() if key not in ("lower", "upper")}
        ends = Distribution(stated.family, whole).given(self._model.nominal).support()
        natural = (
            given.get(key) or (number(float(x)) if np.isfinite(x) else None)
            for key, x in zip(("low", "high"), ends, strict=True)
        )
        low, high = (
            _extreme(op, [x for x in (own, given.get(key)) if x])
            for op, own, key in zip(("max", "min"), natural, ("lower", "upper"), strict=True)
        )
        return low, high

    def _log_mass(self, item: Input, stated: Distribution) -> Node:
        """What truncation leaves of the prior."""
        given, family = stated.arguments, FAMILIES[stated.family]
        if not given.keys() & {"lower", "upper"}:
            return ZERO
        if not self._varies(*item.sources):
            return number(np.log(item.frozen(self._model.nominal).mass))
        parameters = _parameters(stated)
        lower, upper = (Traced(given[key]) if key in given else None for key in ("lower", "upper"))
        if upper is None and family.sf:
            return expression_of(np.log(family.sf(lower, *parameters)))
        above = 1.0 if upper is None else family.cdf(upper, *parameters)
        return expression_of(
            np.log(above - (0.0 if lower is None else family.cdf(lower, *parameters)))
        )

    def _walk(self, walk: Walk) -> None:
        tape, given, last = self._tape, walk.arguments, self._tape.constant(0.0)
        location = given["ar"] * _LAST
        stated = Distribution(walk.family, {**given, "mean": location})
        for free, run in groupby(walk.steps, self._index.__contains__):
            names = list(run)
            for part in np.array_split(names, -(-len(names) // _ROTATED) if free else len(names)):
                if free:
                    cells = self._steps([self._index[x] for x in part], stated, last)
                else:
                    cells = tape.value([location], {_LAST: last})[0].reshape(1)
                tape.known |= dict(zip(map(symbol, part.tolist()), cells, strict=True))
                last = cells[-1]

    def _steps(self, coordinates: list[int], stated: Distribution, last: Any) -> Cells:
        tape, count, scale = self._tape, len(coordinates), stated.arguments["sd"]
        self.scales.update(graph.names(scale))
        # With a fixed ar here, a change of an uncertain one does not move the walk.
        ar = float(np.clip(evaluate(stated.arguments["ar"], self._model.nominal), -1, 1))
        levels, parents = (
            slice(len(self.levels), len(self.levels) + count),
            self._parents(coordinates[0]),
        )
        own = Rotated(
            levels, tape.settings(count, count + 1), ar, parents, tape.settings(count, len(parents))
        )
        bindings = {_U: np.array(coordinates), _Q: tape.new(count), _R: tape.new(count)}
        if parents:
            bindings[_SHEAR] = tape.dot(np.array([[self.levels[k].x for k in parents]]), own.shear)
        x, jacobian = _rescaled(ZERO, scale, _R + _SHEAR if parents else _R)
        parts = tape.value([x, ZERO, scale], bindings)
        cells = tape.dot(np.append(parts[0], last)[None], own.matrix)
        values = {_LAST: np.append(last, cells[:-1]), _VALUE: cells}
        tape.add(_log_density(stated, _VALUE) + jacobian, bindings | values)
        table = np.broadcast_arrays(coordinates, *parts, bindings[_Q], bindings[_R])
        self.levels += [Level(*row) for row in np.transpose(table).tolist()]
        self.rotated.append(own)
        return cells

    @np.errstate(all="ignore")
    def unbounded(self, values: Mapping[str, Any]) -> Array:
        """[free input, member]: x, from the values of all inputs."""
        rows = []
        for name in self._index:
            low, high = (x and evaluate(x, values) for x in self.bounds.get(name, (None, None)))
            above = 1.0 if low is None else values[name] - low
            below = 1.0 if high is None else high - values[name]
            rows.append(values[name] if low is None and high is None else np.log(above / below))
        return np.array(np.broadcast_arrays(*rows)).reshape(len(rows), -1)


def _extreme(op: str, parts: Sequence[Node]) -> Node | None:
    return reduce(partial(node, op), parts) if parts else None


def _parameters(stated: Distribution) -> tuple[Any, ...]:
    return FAMILIES[stated.family].parameters({k: Traced(x) for k, x in stated.arguments.items()})


def _log_density(stated: Distribution, value: Node) -> Node:
    return expression_of(FAMILIES[stated.family].log_density(Traced(value), *_parameters(stated)))


def _rescaled(location: Node, scale: Node, pull: Node) -> tuple[Node, Node]:
    """x, and the log of its derivative by u."""
    variance = scale * scale
    shrinkage = ONE / (ONE + _Q * variance)
    spread = scale * node("sqrt", shrinkage)
    return shrinkage * location + (shrinkage * pull * variance + spread * _U), node("log", spread)


def _bounded(x: Node, low: Node | None, high: Node | None) -> tuple[Node, Node]:
    """The value, and the log of its derivative by x."""
    if low and high:
        odds = ONE + node("exp", -x)
        return low + (high - low) / odds, node("log", high - low) - x - node("log", odds) * 2
    if high:
        return high - node("exp", -x), -x
    return (low + node("exp", x), x) if low else (x, ZERO)


def _location_and_scale(
    stated: Distribution, low: Node | None, high: Node | None
) -> tuple[Node, Node]:
    """Those of x, roughly. Any would be right, and good ones make sampling fast."""
    bulk, parameters = FAMILIES[stated.family].bulk, _parameters(stated)
    assert bulk is not None
    if stated.family == "lognormal" and low is ZERO and not high:
        return expression_of(parameters[0]), expression_of(parameters[1])
    centre, spread = map(expression_of, bulk(*parameters))
    if not (low or high):
        return centre, spread
    location = scale = ZERO
    for sign, end in ((sign, end) for sign, end in ((1, low), (-1, high)) if end):
        half = (centre - end) * (sign / 2)
        room = half + node("sqrt", half * half + spread * spread)  # above 0, wherever the centre is
        location += node("log", room) * sign
        scale += spread / node("sqrt", room * room + spread * spread)
    return location, scale


def _limits(
    model: Model, free: Sequence[str]
) -> tuple[dict[tuple[str, int], list[Node]], list[Node]]:
    """`require` lines as bounds by (input, side), where they are linear in their last input."""
    order = {name: k for k, name in enumerate(model.inputs)}
    varying = {*free, *(name for name, item in model.inputs.items() if graph.names(*item.parts))}
    limits, walls = dict[tuple[str, int], list[Node]](), []
    for condition in (x for item in model.requirements for x in _conjuncts(item.condition)):
        name = max(graph.names(condition), key=lambda x: (x in varying, order[x]), default="")
        if condition.op in ("lt", "le", "gt", "ge") and name in free:
            excess = node("sub", *condition.args[:: 1 if condition.op in ("lt", "le") else -1])
            (slope,) = derivative([excess], {symbol(name): ONE})
            if not graph.names(slope) and (size := float(evaluate(slope, {}))):
                later = {
                    symbol(x): number(model.nominal[x])
                    for x in graph.names(excess)
                    if order[x] > order[name]
                }
                bound = graph.replace([excess], {symbol(name): ZERO, **later})[0] / -size
                limits.setdefault((name, int(size > 0)), []).append(bound)
                continue
        walls.append(condition)
    return limits, walls


def _conjuncts(condition: Node) -> Iterator[Node]:
    waiting = [condition]
    while waiting:
        if (item := waiting.pop()).op == "and":
            waiting += item.args
        else:
            yield item
