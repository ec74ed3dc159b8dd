"""The Chapman-Kolmogorov equations of a flow model, on the states that it can reach."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.integrate import solve_ivp

from epiplume.arrays import Array
from epiplume.engine.settings import OF_FLOWS, choose_settings, snapped
from epiplume.engine.simulate import Simulator
from epiplume.engine.solvers.stochastic import possible_rate
from epiplume.errors import ComputationError, InputError
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node, symbol
from epiplume.model import Draws, Feature, Model, require_support
from epiplume.parallel import report_progress

MAX_STATES = 1_000_000
MAX_WORK = 4e10  # multiplications
_INSTEAD = "Use --solver gillespie or tau-leap, which have no such limit."


def solve_master(model: Model, names: Sequence[str], times: Array) -> Iterator[tuple[Array, Array]]:
    """At each time, the chance of each state, and [variable, state]. What is cut off is lost."""
    require_support(
        model, "--solver master", OF_FLOWS - {Feature.WALKS}, "Or choose another solver."
    )
    outputs = model.resolve(map(symbol, names))
    if any(item.op == "incidence" for item in graph.walk(outputs)):
        raise InputError("`incidence` depends on the path, which the master equation does not have")
    chain = _Chain(model, outputs, float(times[-1]))
    formulas = Formulas(model.in_states(map(symbol, names)))
    states = {**model.nominal, **dict(zip(chain.names, chain.states, strict=True))}
    for t, p in zip(times, chain.evolve(times), strict=True):
        values = formulas({**states, "t": t})
        yield p, np.array([np.broadcast_to(x, len(p)) for x in values])


class _Chain:
    def __init__(self, model: Model, outputs: Sequence[Node], end: float) -> None:
        self._start, self._end, self._grain = model.axis.start, end, model.axis.interval
        times = np.linspace(self._start, end, 51)
        settings = choose_settings(model, {"solver": "tau-leap", "max_steps": 10**5})
        lowered = Simulator(model, times, outputs, settings).lowered
        self.names, self._system = lowered.states, lowered.system
        keep = [
            x if x in model.states else graph.node("cumulative", symbol(x.partition(" ")[2]))
            for x in self.names
        ]
        scouts = Simulator(model, times, keep, settings).run(
            Draws({}, size=512).keyed(np.random.default_rng(0))
        )
        if not scouts.ok.any():
            raise ComputationError("sample paths of this model fail. --solver gillespie says why.")
        numbers = lowered.inputs(model.nominal)
        self._constants = numbers[: self._system.hoisted]
        self._first = snapped(np.array(numbers[self._system.hoisted :]))
        self._rates = self._formulas([possible_rate(flow) for flow in self._system.reactions])
        self._forced = lowered.forced
        self._moves = np.zeros((len(self._system.reactions), len(self.names)))
        for move, flow in zip(self._moves, self._system.reactions, strict=True):
            move[[i for i, _ in flow.effects]] = [amount for _, amount in flow.effects]
        self._stops = self._discontinuities()
        self.states = self._explore(scouts.values[..., scouts.ok])

    def _formulas(self, roots: Sequence[Node]) -> Formulas:
        def rule(item: Node) -> Node:
            return symbol(f"{item.op}{item.value}") if item.op in ("state", "constant") else item

        terms = enumerate(self._system.discontinuities.terms, self._system.hoisted)
        thawed = graph.replace(roots, {graph.node("constant", value=i): term for i, term in terms})
        return Formulas(graph.rewrite(thawed, rule))

    def _at(self, formulas: Formulas, t: float, states: Array) -> Array:
        values = {f"constant{i}": x for i, x in enumerate(self._constants)}
        values |= {"t": t, **{f"state{i}": x for i, x in enumerate(states)}}
        out = np.empty((len(formulas.roots), states.shape[1]))
        for row, value in zip(out, formulas(values), strict=True):
            row[:] = value
        return out

    def _discontinuities(self) -> list[float]:
        discontinuities, nowhere = self._system.discontinuities, self._first[:, None]
        self._forced |= bool(discontinuities.searched)
        ahead = self._formulas(
            [discontinuities.next_time, *(event.time for event in self._system.events)]
        )
        stops = [self._start]
        while stops[-1] < self._end:
            if len(stops) > 10_000:
                raise InputError(
                    f"the rates switch more than the limit of 10,000 times. {_INSTEAD}"
                )
            after = stops[-1] + 1e-12 * max(1, abs(stops[-1]))
            found = self._at(ahead, after, nowhere)
            stops.append(float(found[found > after].min(initial=self._end)))
        return stops

    def _after_event(self, index: int, states: Array) -> tuple[float, Array]:
        """An event's time, and where it takes each state."""
        event = self._system.events[index]
        when = float(self._at(self._formulas([event.time]), self._start, states[:, :1])[0, 0])
        moved = states.copy()
        moved[[i for i, _ in event.changes]] = self._at(
            self._formulas([x for _, x in event.changes]), when, states
        )
        return when, snapped(moved)

    def _explore(self, scouts: Array) -> Array:
        """[state, count]: all within a box that reaches well beyond what sample paths do."""
        top, spread = scouts.max(axis=(1, 2)), scouts.std(axis=2).max(axis=1)
        self._shape = (np.ceil(top + 8 * spread + 10)).astype(np.int64)
        free = np.linalg.matrix_rank(self._moves) if self._moves.size else 0
        least = np.prod(np.sort(np.ptp(scouts, axis=(1, 2)) + 1)[:free]) / math.factorial(
            min(free, 20)
        )
        too_many = InputError(
            f"the master equation has more than the limit of {MAX_STATES:,} states. {_INSTEAD}"
        )
        if least > MAX_STATES or top.max() > MAX_STATES or np.prod(self._shape * 1.0) > 2**62:
            raise too_many
        samples = np.convolve([self._start, *self._stops], [0.5, 0.5], "valid")
        if self._forced:
            samples = np.union1d(samples, np.linspace(self._start, self._end, 17))
        front = self._first[:, None]
        seen = set(self._codes(front).tolist())
        while front.size:
            report_progress("finding the states", len(seen), MAX_STATES)
            some = samples[:: 1 + len(samples) // 60]
            live = np.any([self._at(self._rates, t, front) > 0 for t in some], axis=0)
            reached = [
                front[:, on] + move[:, None] for on, move in zip(live, self._moves, strict=True)
            ]
            reached += [self._after_event(k, front)[1] for k in range(len(self._system.events))]
            fresh = set(self._codes(np.hstack([front, *reached])).tolist()) - seen - {-1}
            seen |= fresh
            if len(seen) > MAX_STATES:
                raise too_many
            front = np.array(
                np.unravel_index(np.array(list(fresh), dtype=np.int64), self._shape), dtype=float
            )
        self._known = np.array(sorted(seen))
        return np.array(np.unravel_index(self._known, self._shape), dtype=float)

    def _codes(self, states: Array) -> Any:
        """A number for each state; -1 outside the box, or between whole numbers."""
        inside = ((states >= 0) & (states < self._shape[:, None]) & (states % 1 == 0)).all(axis=0)
        places = np.where(inside, states, 0).astype(np.int64)
        return np.where(inside, np.ravel_multi_index(places, self._shape), -1)

    def _to(self, states: Array) -> Any:
        """The matrix that takes each known state to these, dropping those that are not known."""
        codes, size = self._codes(states), len(self._known)
        places = np.minimum(np.searchsorted(self._known, codes), size - 1)
        kept = np.flatnonzero(self._known[places] == codes)
        return sparse.csr_array((np.ones(len(kept)), (places[kept], kept)), shape=(size, size))

    def evolve(self, times: Array) -> Iterator[Array]:
        self._arrivals = [self._to(self.states + move[:, None]) for move in self._moves]
        events = [self._after_event(k, self.states) for k in range(len(self._system.events))]
        p = (self._known == self._codes(self._first[:, None])[0]) * 1.0
        t, wanted = self._start, set(times.tolist())
        for stop in sorted({*self._stops, *wanted}):
            p = self._advance(p, t, stop) if stop > t else p
            for when, moved in events:
                if (t < when <= stop) or when == stop == self._start:
                    if p[(moved % 1 != 0).any(axis=0)].any():
                        raise InputError(
                            "an event gives a state that is no whole number: use round"
                        )
                    p = self._to(moved) @ p
            t = stop
            report_progress("solving", t - self._start, self._end - self._start)
            if stop in wanted:
                yield np.maximum(p, 0)

    def _rates_at(self, t: float) -> Array:
        rates = self._at(self._rates, t, self.states)
        if not (rates > -1e-9).all() or not np.isfinite(rates).all():
            raise ComputationError("a rate is negative or no number in a state that can be reached")
        return np.maximum(rates, 0)

    def _advance(self, p: Array, start: float, end: float) -> Array:
        rates = self._rates_at((start + end) / 2)
        fastest = float(rates.sum(axis=0).max())
        if (
            fastest * (self._end - self._start) * rates.size * (30 if self._forced else 1)
            > MAX_WORK
        ):
            raise InputError(
                f"the master equation is past the limit of work: too fast, too large. {_INSTEAD}"
            )
        if self._forced:
            return self._integrate(p, start, end)
        if not fastest:
            return p
        # Uniformisation: a Poisson number of steps of a chain, in which nothing is subtracted.
        step = sparse.diags_array(1 - rates.sum(axis=0) / fastest)
        step = sum(
            (x * (r / fastest) for x, r in zip(self._arrivals, rates, strict=True)), start=step
        ).tocsr()
        mean, total = fastest * (end - start), np.zeros_like(p)
        counts = np.arange(math.ceil(mean + 7.5 * math.sqrt(mean) + 12))
        weights = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
        for k, weight in enumerate(weights / weights.sum()):
            if weight > 1e-17:
                total += weight * p
            p = step @ p
            if k % 8 == 0:
                p[p < 1e-100] = 0  # denormals are slow
        return total

    def _integrate(self, p: Array, start: float, end: float) -> Array:
        inside = 1e-11 * (end - start)

        def change(t: float, p: Array) -> Any:
            leaving = self._rates_at(min(max(t, start + inside), end - inside)) * p
            return sum(
                x @ row for x, row in zip(self._arrivals, leaving, strict=True)
            ) - leaving.sum(axis=0)

        accuracy = {"rtol": 1e-8, "atol": 1e-13, "max_step": self._grain / 4}
        found = solve_ivp(change, (start, end), p, t_eval=[end], **accuracy)
        return np.asarray(found.y[:, 0])
