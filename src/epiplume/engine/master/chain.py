"""A flow model as a Markov chain: its states, and where flows and events take each."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import Simulator
from epiplume.engine.settings import OF_FLOWS, choose_settings, make_whole, snapped
from epiplume.engine.solvers.stochastic import possible_rate
from epiplume.engine.system import TimedEvent, constant
from epiplume.errors import ComputationError, InputError
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node, node, symbol
from epiplume.model import Draws, Feature, Model, require_support, start_of
from epiplume.model.model import counter_of
from epiplume.parallel import report_progress

MAX_STATES = 1_000_000
SUPPORTED = OF_FLOWS - {Feature.WALKS, Feature.TRIGGERS, Feature.LAGS, Feature.HISTORY}
_SCOUTS = 512
Values = Mapping[str, Any]


def slack(t: float) -> float:
    """Times closer than this are one time: they differ by rounding."""
    return 1e-12 * max(1, abs(t))


class Chain:
    """`states` is [count, state]. A count is a compartment, or a flow's total or window.

    Counts that neither the rates nor the `outputs` need stay at 0, and so make no more states.
    """

    def __init__(
        self, model: Model, outputs: Sequence[Node], end: float, likely: Draws, instead: str
    ) -> None:
        """It has room for all that the `likely` inputs lead to. `instead` is said at a limit."""
        require_support(model, "--solver master", SUPPORTED, instead)
        self.model, self.start, self.end, self.instead = model, model.axis.start, end, instead
        self._times = np.linspace(self.start, end, 51)
        self._settings = choose_settings(model, {"solver": "tau-leap", "max_steps": 10**5})
        self.lowered = Simulator(model, self._times, outputs, self._settings).lowered
        self.system, self._likely = self.lowered.system, likely
        self.windows = [x for x in graph.walk(model.resolve(outputs)) if x.op == "incidence"]
        self.names = [*self.lowered.states, *(f"window {k}" for k in range(len(self.windows)))]
        self._rates = self._formulas([possible_rate(flow) for flow in self.system.reactions])
        self._needed = self._needed_by(self.in_counts(outputs))
        self.moves = self._moves()
        self.forced = self.lowered.forced or bool(self.system.discontinuities.searched)
        self.examples = self.values(likely.take(slice(16)))
        self.stops = self._discontinuities()

    def values(self, draws: Draws) -> dict[str, Any]:
        """The inputs, with the constants and the initial counts, for each member."""
        values = self.model.values(draws.columns)
        found = [np.broadcast_to(x, len(draws)) for x in self.lowered.inputs(values)]
        starts = np.array(
            [*found[self.system.hoisted :], *[np.zeros(len(draws))] * len(self.windows)]
        )
        make_whole(self.model, starts)
        values |= {f"constant{i}": x for i, x in enumerate(found[: self.system.hoisted])}
        return values | {"initial counts": starts * self._needed[:, None]}

    def in_counts(self, expressions: Sequence[Node]) -> list[Node]:
        own = {x: symbol(f"window {k}") for k, x in enumerate(self.windows)}
        return self.model.in_states(graph.replace(self.model.resolve(expressions), own))

    def _formulas(self, roots: Sequence[Node]) -> Formulas:
        def rule(item: Node) -> Node:
            if item.op == "state":
                return symbol(self.names[item.value])
            return symbol(f"constant{item.value}") if item.op == "constant" else item

        terms = enumerate(self.system.discontinuities.terms, self.system.hoisted)
        thawed = graph.replace(roots, {constant(i): term for i, term in terms})
        return Formulas(graph.rewrite(thawed, rule))

    def at(self, formulas: Formulas, t: float, states: Array, values: Values) -> Array:
        """[formula, state, member]."""
        given = {**values, "t": t, **dict(zip(self.names, states[..., None], strict=True))}
        out = np.empty((len(formulas.roots), states.shape[1], values["initial counts"].shape[1]))
        for row, value in zip(out, formulas(given), strict=True):
            row[:] = value
        return out

    def rates(self, t: float, states: Array, values: Values) -> Array:
        return self.at(self._rates, t, states, values)

    def _needed_by(self, outputs: Sequence[Node]) -> Any:
        changes = self._formulas([x for event in self.system.events for _, x in event.changes])
        used = set(graph.names(*outputs, *self._rates.roots, *changes.roots))
        return np.array([name in used for name in self.names])

    def _moves(self) -> Array:
        """[flow, count]."""
        moves = np.zeros((len(self.system.reactions), len(self.names)))
        for move, flow in zip(moves, self.system.reactions, strict=True):
            move[[i for i, _ in flow.effects]] = [amount for _, amount in flow.effects]
        for k, item in enumerate(self.windows, self.system.size):
            moves[:, k] = moves[:, self.names.index(counter_of(item.args[0].value))]
        return np.asarray(moves * self._needed)

    def _shared(self, found: Array, what: str) -> Array:
        """The members must have one set of states and of times."""
        if (found != found[..., :1]).any():
            raise InputError(f"--solver master does not support {what}. {self.instead}")
        return found[..., 0]

    def _discontinuities(self) -> list[float]:
        system, nowhere = self.system, np.zeros((len(self.names), 1))
        ahead = self._formulas([system.discontinuities.next_time, *(x.time for x in system.events)])
        stops = [self.start]
        while stops[-1] < self.end:
            if len(stops) > 10_000:
                raise InputError(
                    f"the rates switch more than the limit of 10,000 times. {self.instead}"
                )
            after = stops[-1] + slack(stops[-1])
            found = self.at(ahead, after, nowhere, self.examples)
            found = self._shared(found, "a switch or an event at an uncertain time")
            stops.append(float(found[found > after].min(initial=self.end)))
        return stops

    def events_at(self, t: float) -> list[TimedEvent]:
        times, nowhere = self._formulas([x.time for x in self.system.events]), self.states[:, :1]
        found = self.at(times, t + slack(t), nowhere, self.examples)[:, 0, 0]
        due = abs(found - t) <= slack(t)
        return [x for x, now in zip(self.system.events, due, strict=True) if now and x.changes]

    def after_event(self, event: TimedEvent, t: float, states: Array) -> Array:
        moved, new = states.copy(), self._formulas([x for _, x in event.changes])
        found = self.at(new, t, states, self.examples)
        moved[[i for i, _ in event.changes]] = self._shared(found, "an event of uncertain size")
        return np.asarray(snapped(moved) * self._needed[:, None])

    def with_new_window(self, k: int, states: Array) -> Array:
        moved = states.copy()
        moved[self.system.size + k] = 0
        return moved

    def explore(self, first: Array, room: float = 1.0) -> None:
        """Find all states that follow from the `first` ones, within a box."""
        for name, row in zip(self.model.states, first, strict=False):
            if ((row % 1 != 0) | (row < 0)).any():
                hint = f"Make `{name}` a parameter or a definition. {self.instead}"
                line = self.model.inputs[start_of(name)].line
                raise line.error("--solver master takes only states that are counts", hint)
        self._shape = self._box(first, room)
        self.states = front = np.unique(first, axis=1)
        events = [(x, t) for t in self.stops for x in self.events_at(t)]
        samples = np.convolve([self.start, *self.stops], [0.5, 0.5], "valid")
        if self.forced:
            samples = np.union1d(samples, np.linspace(self.start, self.end, 17))
        seen = set(self._codes(front).tolist()) - {-1}
        while front.size:
            report_progress("finding the states", len(seen), MAX_STATES)
            rates = (
                self.rates(t, front, self.examples) for t in samples[:: 1 + len(samples) // 60]
            )
            live = np.any([(x > 0).any(axis=2) for x in rates], axis=0)
            reached = [front[:, on] + x[:, None] for on, x in zip(live, self.moves, strict=True)]
            reached += [self.after_event(*event, front) for event in events]
            reached += [self.with_new_window(k, front) for k in range(len(self.windows))]
            fresh = set(self._codes(np.hstack([front, *reached])).tolist()) - seen - {-1}
            seen |= fresh
            if len(seen) > MAX_STATES:
                raise self._too_many()
            front = self._decoded(list(fresh))
        self._known = np.array(sorted(seen))
        self.states = self._decoded(self._known)

    def _decoded(self, codes: Any) -> Array:
        return np.array(np.unravel_index(np.array(codes, np.int64), self._shape), dtype=float)

    def _too_many(self) -> InputError:
        return InputError(
            f"the master equation has more than the limit of {MAX_STATES:,} states. {self.instead}"
        )

    def _box(self, first: Array, room: float) -> Any:
        """It reaches well beyond what sample paths do."""
        model, own = self.model, self.lowered.states
        keep = [
            x if x in model.states else node("cumulative", symbol(x.partition(" ")[2])) for x in own
        ]
        draws = self._likely.take(np.arange(_SCOUTS) % len(self._likely))
        draws = Draws(draws.columns, size=_SCOUTS).keyed(np.random.default_rng(0))
        run = Simulator(model, self._times, [*keep, *self.windows], self._settings).run(draws)
        if not run.ok.any():
            raise ComputationError("sample paths of this model fail. --solver gillespie says why.")
        scouts = run.values[..., run.ok] * self._needed[:, None, None]
        top, spread = scouts.max(axis=(1, 2)), scouts.std(axis=2).max(axis=1)
        shape = np.where(self._needed, np.ceil(room * (top + 8 * spread + 10)), 1)
        shape = np.maximum(shape, first.max(axis=1) + 1)
        free = np.linalg.matrix_rank(self.moves) if self.moves.size else 0
        ranges = np.sort(np.ptp(scouts, axis=(1, 2))[self._needed] + 1)
        least = np.prod(ranges[:free]) / math.factorial(min(free, 20))
        if least > MAX_STATES or top.max() > MAX_STATES or np.prod(shape) > 2**62:
            raise self._too_many()
        return shape.astype(np.int64)

    def _codes(self, states: Array) -> Any:
        """A number for each state; -1 outside the box, or between whole numbers.

        A window that is full stays so, since it also counts where nothing is observed.
        """
        tops, n = self._shape[:, None] - 1, self.system.size
        states = np.vstack([states[:n], np.minimum(states[n:], tops[n:])])
        inside = ((states >= 0) & (states <= tops) & (states % 1 == 0)).all(axis=0)
        places = np.where(inside, states, 0).astype(np.int64)
        return np.where(inside, np.ravel_multi_index(places, self._shape), -1)

    def places(self, states: Array) -> Any:
        """Among `self.states`; -1 for those that are not there."""
        codes = self._codes(states)
        places = np.minimum(np.searchsorted(self._known, codes), len(self._known) - 1)
        return np.where(self._known[places] == codes, places, -1)
