"""The Markov jump process of a flow model: exactly, in leaps, or in binomial steps."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import accumulate

from epiplume.engine.integrands import integrands
from epiplume.engine.solvers.explicit import Stepper
from epiplume.engine.system import Reaction, constant, state
from epiplume.engine.workspace import Status, Workspace
from epiplume.expr import graph
from epiplume.expr.evaluate import bounds
from epiplume.expr.graph import TIME, ZERO, Node, choose, node, number
from epiplume.jit import vmath
from epiplume.jit.codegen import Routine
from epiplume.jit.ir import F64, I64, Index, Value, Vectors
from epiplume.jit.rng import Generator

_LEAP = 0.03  # the share by which a leap may change a state
_ROUNDING = 1e-6  # of a step
_FEW_FLOWS = 4
_MOST_SWITCHES = 1000  # of an integrand within one step


def possible_rate(flow: Reaction) -> Node:
    """An event cannot take what is not there, whatever its rate says."""
    rate = flow.rate
    for i, amount in flow.changes:
        if amount < 0:
            rate = choose(node("ge", state(i), number(-amount)), rate, ZERO)
    return rate


class StochasticStepper(Stepper):
    """A stepper that also chooses its own steps."""

    def __init__(self, ws: Workspace) -> None:
        super().__init__(ws)
        self.fn, self.flows = ws.fn, ws.system.reactions
        self.nodes = [possible_rate(flow) for flow in self.flows]
        self.forced = TIME in graph.walk(self.nodes)
        self.rates, self.stream = ws.vectors(len(self.flows)), Generator(ws.key)
        self.fixed, self._routine = False, Routine(self.fn, self.nodes)
        self._key = self.fn.variable(ws.key if ws.system.key is None else self.fn.vector(math.nan))
        ws.carried.append(self.stream.state)

    def attempt(self, t: Value, h: Value) -> None:
        raise NotImplementedError

    def restart(self, lanes: Value) -> None:
        """A path that a filter has chosen has a new key after each observation."""
        if self.ws.system.key is not None:
            key = self.ws.constants[self.ws.system.key]
            self.reseed(key, lanes & key.ne(self._key.get()))
            self._key.set(key, lanes)

    def reseed(self, key: Value, lanes: Value) -> None:
        self.stream.reseed(key, lanes)

    @abstractmethod
    def advance(self, active: Value) -> Value:
        """Set `y1`, and return the time at which it holds."""

    def add_integrals(self, end: Value, active: Value) -> None:
        """Along the step's path, from one switch of the integrands to the next."""
        ws, fn, t = self.ws, self.fn, self.ws.t.get()
        rates, switches = integrands(ws.system)
        if not switches.terms:
            self._add_part(rates, (t, end), end, active, 4.0)
            return
        start, fineness = fn.variable(t), 256.0 if switches.searched else 4.0
        for k in fn.range(0, _MOST_SWITCHES):
            after = start.get() + ws.slack()
            stop = fn.greatest(ws.evaluate([switches.next_time], after)[0], after)
            stop = fn.select((stop < end) & (k < _MOST_SWITCHES - 1), stop, end)
            self._add_part(rates, (start.get(), stop), end, active & (start.get() < end), fineness)
            start.set(stop)
            fn.leave_if(~(active & (stop < end)).any())

    def _add_part(
        self,
        rates: list[Node],
        part: tuple[Value, Value],
        end: Value,
        lanes: Value,
        fineness: float,
    ) -> None:
        """By Gauss's rule: if a value follows time, in `fineness` pieces a reporting interval."""
        ws, fn, start, span = self.ws, self.fn, part[0], part[1] - part[0]
        routine, point, out = Routine(fn, rates), ws.vectors(), ws.vectors(len(rates))
        pieces, whole = fn.vector(1.0), fn.greatest(end - ws.t.get(), 1e-300)
        if TIME in graph.walk(rates):
            pieces += fn.math("floor", span * (fineness / ws.args["grain"]))
        for k in fn.range(0, fn.select(lanes, pieces, 0.0).reduce("fmax").to(I64)):
            for offset in 0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6:
                gone = (k.to(F64) + offset) / pieces
                time = start + span * gone
                # A point in a last sliver must stay before the jump at the step's end.
                left = self.remaining(fn.greatest((end - time) / whole, 2 * _ROUNDING))
                for i in ws.each():
                    point[i] = ws.y1[i] + (ws.y[i] - ws.y1[i]) * left
                routine(time, point, ws.constants, out)
                for j, i in enumerate(ws.system.integrals):
                    ws.y1.set(i, ws.y1[i] + out[j] * span * 0.5 / pieces, lanes & (gone < 1.0))

    def measure(self, t: Value, y: Vectors, active: Value) -> Value:
        """Fill in `rates`, and return their sum."""
        ws, fn = self.ws, self.fn
        self._routine(t, y, ws.constants, self.rates)
        total, lowest = fn.variable(fn.vector(0.0)), fn.variable(fn.vector(0.0))
        for r in ws.each(len(self.flows)):
            lowest.set(fn.least(self.rates[r], lowest.get()))
            self.rates[r] = fn.select(self.rates[r] < 0.0, 0.0, self.rates[r])
            total.set(total.get() + self.rates[r])
        ws.stop(active & ~total.get().finite(), Status.NOT_FINITE)
        ws.stop(active & (lowest.get() < total.get() * -1e-12 - 1e-14), Status.NEGATIVE_RATE)
        return total.get()


class Gillespie(StochasticStepper):
    """The direct method. Rates that follow t are thinned under a bound, which keeps it exact."""

    def __init__(self, ws: Workspace) -> None:
        super().__init__(ws)
        self._window = self.fn.variable(self.fn.vector(ws.args["grain"]))
        ws.carried += [self._window] * self.forced
        ranges = bounds(self.nodes, {TIME: (TIME, constant(ws.spare))})
        self._ceiling = Routine(self.fn, [graph.total(node("max", x, ZERO) for _, x in ranges)])

    def reseed(self, key: Value, lanes: Value) -> None:
        super().reseed(key, lanes)
        self._window.set(self.ws.args["grain"], lanes)

    def remaining(self, share: Value) -> Value:
        return self.fn.select(share > 0.0, 1.0, 0.0)

    def advance(self, active: Value) -> Value:
        ws, fn, t, limit = self.ws, self.fn, self.ws.t.get(), self.ws.interval_end.get()
        if self.forced:
            limit, ceiling = self._bound(t, limit, active)
        else:
            ceiling = self.measure(t, ws.y, active)
        when = t - vmath.log(self.stream.uniform(active)) / ceiling
        happens = when < limit
        end = fn.select(happens, when, limit)
        if self.forced:
            self.measure(end, ws.y, active)
        left = fn.select(happens, self.stream.uniform(active) * ceiling, -1.0)
        for r, flow in enumerate(self.flows):
            chosen = (left >= 0.0) & (left < self.rates[r])
            left -= self.rates[r]
            for i, amount in flow.effects:
                ws.y1.set(i, ws.y1[i] + amount, chosen)
        return end

    def _bound(self, t: Value, limit: Value, active: Value) -> tuple[Value, Value]:
        """The end of a window that holds a few events, and the most that the rates reach in it."""
        ws, fn, out = self.ws, self.fn, self.ws.vectors(1)
        window = self._window.get()
        ws.constants[ws.spare] = limit = fn.least(t + window, limit)
        self._ceiling(t, ws.y, ws.constants, out)
        usable = out[0].finite()
        wanted = fn.select(usable, fn.least(4.0 / out[0], window * 2.0), window * 0.25)
        self._window.set(fn.greatest(wanted, window * 0.25), active)
        ws.stop(active & ~usable & (limit <= t), Status.NOT_FINITE)
        # A bound that is far too high would only be wasted on refusals, so try a shorter window.
        usable &= out[0] * (limit - t) < 64.0
        return fn.select(usable, limit, t), fn.select(usable, out[0], 0.0)


class TauLeap(StochasticStepper):
    """Poisson numbers of events at the rates of the leap's middle, cut to what is there.

    Without a fixed step, a leap changes or drains no state by more than a small share (after Cao,
    Gillespie and Petzold 2006). Leaps end on the reporting times.
    """

    def remaining(self, share: Value) -> Value:
        return self.fn.select(share > 0.5, 1.0, 0.0)

    def advance(self, active: Value) -> Value:
        ws, fn, t, args = self.ws, self.fn, self.ws.t.get(), self.ws.args
        self.measure(t, ws.y, active)
        drift, drain, middle = ws.vectors(), ws.vectors(), ws.vectors()
        for i in ws.each():
            drift[i] = drain[i] = 0.0
        for r, flow in enumerate(self.flows):
            for i, amount in flow.effects:
                drift[i] += self.rates[r] * amount
                drain[i] += self.rates[r] * max(-amount, 0.0)
        h = fn.vector(args["step"]) if self.fixed else self._leap(drift, drain)
        passed = fn.math("floor", (t - args["start"]) / args["grain"] + 1e-9)
        limit = fn.least(args["start"] + (passed + 1.0) * args["grain"], ws.interval_end.get())
        end = fn.select(t + h * 1.001 < limit, t + h, limit)
        for i in ws.each():
            halfway = ws.y[i] + drift[i] * ((end - t) * 0.5)
            middle[i] = fn.greatest(halfway, fn.least(ws.y[i], 1.0))
        self.measure((t + end) * 0.5, middle, active)
        counts = ws.vectors(len(self.flows))
        for k in fn.range(0, len(self.flows)):
            counts[k] = self.stream.poisson(self.rates[k] * (end - t), active)
        for r, flow in enumerate(self.flows):
            count = counts[r]
            for i, amount in flow.changes:
                if amount < 0:
                    count = fn.least(count, fn.math("floor", ws.y1[i] / -amount))
            for i, amount in flow.effects:
                ws.y1[i] += count * amount
        return end

    def _leap(self, drift: Vectors, drain: Vectors) -> Value:
        ws, fn = self.ws, self.fn
        h = fn.vector(ws.args["grain"] * (1 / 8 if self.forced else 1.0))
        for i in sorted({item.value for item in graph.walk(self.nodes) if item.op == "state"}):
            pace = fn.greatest(abs(drift[i]), drain[i])
            h = fn.least(fn.greatest(ws.y[i], 1.0) * _LEAP / pace, h)
        return h


class Binomial(StochasticStepper):
    """Fixed steps, in which the exits from each compartment are one multinomial draw.

    All rates are those of the step's start. What enters from outside is a Poisson number.
    """

    def remaining(self, share: Value) -> Value:
        return self.fn.select(share > _ROUNDING, 1.0, 0.0)

    def advance(self, active: Value) -> Value:
        ws, fn, t, step = self.ws, self.fn, self.ws.t.get(), self.ws.args["step"]
        self.measure(t, ws.y, active)
        active &= ws.running.get()
        passed = fn.math("floor", (t - ws.args["start"]) * (1.0 / step) + _ROUNDING)
        end, limit = ws.args["start"] + (passed + 1.0) * step, ws.interval_end.get()
        end = fn.select(end < limit - step * _ROUNDING, end, limit)
        exits: dict[int | None, list[int]] = {}
        for r, flow in enumerate(self.flows):
            exits.setdefault(flow.source, []).append(r)
        counts, outside = ws.vectors(len(self.flows)), exits.pop(None, [])
        for (k,) in self._rows([[r] for r in outside]):
            counts[k] = self.stream.exact_poisson(self.rates[k] * (end - t), active)
        for size in sorted(set(map(len, exits.values()))):
            rows = [[i or 0, *own] for i, own in exits.items() if len(own) == size]
            for source, *own in self._rows(rows):
                self._leave(ws.y[source], own, end - t, active, counts)
        for r, flow in enumerate(self.flows):
            for i, amount in flow.effects:
                ws.y1[i] += counts[r] * amount
        return end

    def _rows(self, rows: list[list[int]]) -> Iterator[Sequence[Index]]:
        """A loop in the kernel if there are many, since the code of a draw is long."""
        if len(self.flows) <= _FEW_FLOWS or not rows:
            yield from rows
            return
        table, width = self.fn.table([x for row in rows for x in row], I64), len(rows[0])
        for k in self.fn.range(0, len(rows) * width, width):
            yield [table.at(k + j).load(I64) for j in range(width)]

    def _leave(
        self, people: Value, flows: Sequence[Index], h: Value, lanes: Value, counts: Vectors
    ) -> None:
        """All who leave, and then each flow's share of those that the flows before it left."""
        fn, totals = self.fn, list(accumulate(self.rates[r] for r in reversed(flows)))[::-1]
        left = self.stream.leaving(people, totals[0] * h / fn.greatest(people, 1.0), lanes)
        for r, total in zip(flows[:-1], totals, strict=False):
            share = fn.select(total > 0.0, self.rates[r] / total, 0.0)
            counts[r] = self.stream.binomial(left, share, lanes)
            left -= counts[r]
        counts[flows[-1]] = left
