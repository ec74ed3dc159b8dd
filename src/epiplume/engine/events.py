"""Starting an interval between discontinuities: apply the events due, and find its end."""

from collections.abc import Sequence

from epiplume.engine.workspace import ROUNDING, Status, Workspace
from epiplume.expr.graph import Node
from epiplume.jit.codegen import Routine
from epiplume.jit.ir import BOOL, Value, Vectors

_MAX_INTERVALS = 1e6


class Intervals:
    def __init__(self, ws: Workspace, resumed: Value | None = None) -> None:
        """A run that is `resumed` has had the events of the time at which it paused."""
        self.ws, self.fn, self.system = ws, ws.fn, ws.system
        self._handled = self.fn.variable(self.fn.vector(0.0))  # events up to here are past
        self._count = self.fn.variable(self.fn.vector(0.0))
        self._handled.set(ws.t.get() - self.slack())
        if resumed is not None:
            self._handled.set(ws.t.get() + self.slack(), resumed)

    def slack(self) -> Value:
        """Times closer than this are one time: they differ by rounding."""
        args = self.ws.args
        scale = self.fn.greatest(abs(self.ws.t.get()), self.fn.least(args["grain"] * 0.1, 1.0))
        result: Value = scale * 1e-12
        return result

    def begin(self, lanes: Value, counting: bool) -> None:
        """With `counting`, events must leave whole individuals in the states that flows change."""
        ws, fn, discontinuities = self.ws, self.fn, self.system.discontinuities
        t, end = ws.t.get(), fn.vector(ws.args["end"])
        if self.system.discontinuous:
            after = t + self.slack()
            end = fn.least(self._apply_events(lanes, after, counting), end)
            end = fn.least(self._values([discontinuities.next_time], after)[0], end)
            if discontinuities.searched:
                end = self._search(lanes, after, end)
            terms = self._values(discontinuities.terms, (t + end) * 0.5)
            for i in ws.each(len(discontinuities.terms)):
                ws.constants.set(self.system.hoisted + i, terms[i], lanes)
            self._count.set(self._count.get() + 1.0, lanes)
            ws.stop(self._count.get() > _MAX_INTERVALS, Status.TOO_MANY_STEPS)
        ws.interval_end.set(end, lanes)

    def _values(self, expressions: Sequence[Node], t: Value) -> Vectors:
        out = self.ws.vectors(len(expressions))
        Routine(self.fn, expressions)(t, self.ws.y, self.ws.constants, out)
        return out

    def _apply_events(self, lanes: Value, after: Value, counting: bool) -> Value:
        """Apply the events due now, in the order of the file. Returns the time of the next."""
        ws, fn = self.ws, self.fn
        times = self._values([event.time for event in self.system.events], after)
        following = fn.vector(float("inf"))
        counts = {i for flow in self.system.reactions for i, _ in flow.changes if counting}
        for k, event in enumerate(self.system.events):
            ws.stop(lanes & times[k].ne(times[k]), Status.NOT_FINITE)
            due = lanes & (times[k] > self._handled.get()) & (times[k] <= after)
            with fn.when(due.any()):
                new = self._values([value for _, value in event.changes], ws.t.get())
                for position, (index, _) in enumerate(event.changes):
                    ws.stop(due & ~new[position].finite(), Status.NOT_FINITE)
                    if index in counts:
                        new[position] = self._whole(new[position], due)
                for position, (index, _) in enumerate(event.changes):
                    ws.y.set(index, new[position], due & ws.running.get())
            following = fn.select(times[k] > after, fn.least(times[k], following), following)
        self._handled.set(after, lanes)
        return following

    def _whole(self, x: Value, lanes: Value) -> Value:
        nearest = self.fn.math("floor", x + 0.5)
        self.ws.stop(lanes & ((abs(x - nearest) > ROUNDING) | (nearest < 0.0)), Status.NOT_WHOLE)
        return nearest

    def _search(self, lanes: Value, start: Value, end: Value) -> Value:
        """The first change of a term that has no formula: scan ahead, then halve the stride."""
        ws, fn, terms = self.ws, self.fn, self.system.discontinuities.searched
        first = self._values(terms, start)
        reached, stride = fn.variable(start), fn.variable(fn.vector(ws.args["grain"] * (1 / 16)))
        with fn.loop():
            finest = fn.greatest(abs(reached.get()) * 1e-14, self.slack() * 0.125)
            looking = lanes & (stride.get() > finest) & (reached.get() < end)
            fn.leave_if(~looking.any())
            ahead = fn.least(reached.get() + stride.get(), end)
            there, same = self._values(terms, ahead), fn.variable(fn.vector(True, BOOL))
            for i in ws.each(len(terms)):
                same.set(same.get() & there[i].eq(first[i]))
            reached.set(ahead, looking & same.get())
            stride.set(stride.get() * 0.5, looking & ~same.get())
        return fn.least(reached.get() + stride.get() * 2.0, end)
