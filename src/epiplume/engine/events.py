"""Starting an interval between discontinuities: apply the events due, and find its end."""

from epiplume.engine.history import History
from epiplume.engine.integrands import switches_of_paths
from epiplume.engine.triggers import Triggers
from epiplume.engine.workspace import Status, Workspace
from epiplume.jit.ir import BOOL, Value

_MAX_INTERVALS = 1e6


class Intervals:
    def __init__(
        self, ws: Workspace, counting: bool, history: History | None, resumed: Value
    ) -> None:
        """A run that is `resumed` has had the events of the time at which it paused."""
        self.ws, self.fn, self.system = ws, ws.fn, ws.system
        self._counting, self._history = counting, history
        self._stops = switches_of_paths(ws.system) if counting else ws.system.discontinuities
        t, slack = ws.t.get(), ws.slack()
        # Events up to here are past.
        self._handled = self.fn.variable(self.fn.select(resumed, t + slack, t - slack))
        self._count = self.fn.variable(self.fn.vector(0.0))
        self.triggers = Triggers(ws, counting, resumed) if self.system.reacting else None

    def begin(self, lanes: Value) -> None:
        ws, fn, end = self.ws, self.fn, self.fn.vector(self.ws.args["end"])
        ws.look_back(ws.t.get())
        if self.system.discontinuous:
            after = ws.t.get() + ws.slack()
            end = self._settle(lanes, after, fn.least(self._apply_events(lanes, after), end))
            if self._history and self.system.driving_delays:
                end = self._history.next_discontinuity(lanes, end)
            self._count.set(self._count.get() + 1.0, lanes)
            ws.stop(self._count.get() > _MAX_INTERVALS, Status.TOO_MANY_STEPS)
        ws.interval_end.set(end, lanes)

    def _settle(self, lanes: Value, after: Value, end: Value) -> Value:
        """A trigger can move a switch in time, so those are found again after each has fired."""
        if not self.triggers:
            return self._hold_terms(lanes, after, end)
        fn, triggers = self.fn, self.triggers
        firing, found, rounds = fn.variable(lanes), fn.variable(end), fn.variable(0.0)
        with fn.loop():
            found.set(self._hold_terms(firing.get(), after, end), firing.get())
            firing.set(triggers.fire_one(firing.get(), rounds.get()))
            fn.leave_if(~firing.get().any())
            rounds.set(rounds.get() + 1.0)
        triggers.hold_tests(lanes)
        return found.get()

    def _hold_terms(self, lanes: Value, after: Value, end: Value) -> Value:
        """Fix the terms that are constant up to the next switch in time, and return that."""
        ws, fn, discontinuities = self.ws, self.fn, self.system.discontinuities
        end = fn.least(ws.evaluate([self._stops.next_time], after)[0], end)
        if self._stops.searched:
            end = self._search(lanes, after, end)
        middle = (ws.t.get() + end) * 0.5
        terms = ws.evaluate(
            discontinuities.terms, fn.greatest(middle, after) if self.triggers else middle
        )
        for i in ws.each(len(discontinuities.terms)):
            ws.constants.set(self.system.hoisted + i, terms[i], lanes)
        return end

    def _apply_events(self, lanes: Value, after: Value) -> Value:
        """Apply the events due now, in the order of the file. Returns the time of the next."""
        ws, fn = self.ws, self.fn
        times = ws.evaluate([event.time for event in self.system.events], after)
        following = fn.vector(float("inf"))
        for k, event in enumerate(self.system.events):
            ws.stop(lanes & times[k].ne(times[k]), Status.NOT_FINITE)
            due = lanes & (times[k] > self._handled.get()) & (times[k] <= after)
            with fn.when(due.any()):
                ws.change(event.changes, due, self._counting)
            following = fn.select(times[k] > after, fn.least(times[k], following), following)
        self._handled.set(after, lanes)
        return following

    def _search(self, lanes: Value, start: Value, end: Value) -> Value:
        """The first change of a term that has no formula: scan ahead, then halve the stride."""
        ws, fn, terms = self.ws, self.fn, self._stops.searched
        first = ws.evaluate(terms, start)
        reached, stride = fn.variable(start), fn.variable(fn.vector(ws.args["grain"] * (1 / 16)))
        with fn.loop():
            finest = fn.greatest(abs(reached.get()) * 1e-14, ws.slack() * 0.125)
            looking = lanes & (stride.get() > finest) & (reached.get() < end)
            fn.leave_if(~looking.any())
            ahead = fn.least(reached.get() + stride.get(), end)
            there, same = ws.evaluate(terms, ahead), fn.variable(fn.vector(True, BOOL))
            for i in ws.each(len(terms)):
                same.set(same.get() & there[i].eq(first[i]))
            reached.set(ahead, looking & same.get())
            stride.set(stride.get() * 0.5, looking & ~same.get())
        return fn.least(reached.get() + stride.get() * 2.0, end)
