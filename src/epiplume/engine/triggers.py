"""`when` lines, and rates that jump on a state: what happens at the time of a change."""

import math

from epiplume.engine.workspace import Status, Workspace
from epiplume.jit.ir import F64, Index, Value

MOST_AT_ONCE = 1000  # firings at one instant
_QUICK = 1e-9  # of the time span: a second firing as soon as this is chatter
_QUICK_SWITCHES = 8  # a path may graze a threshold
_QUICK_RESETS = 200


class Triggers:
    """`fired` has the last time of each trigger, and then of each switch."""

    def __init__(self, ws: Workspace, counting: bool, resumed: Value) -> None:
        self._ws, self._fn, self._counting = ws, ws.fn, counting
        self._count = count = len(ws.system.triggers)
        self._held, self._pending = ws.vectors(count), ws.vectors(count)
        self.fired = ws.vectors(ws.system.reacting)
        for k in ws.each(count):
            self._held[k] = self._pending[k] = 0.0
        for k in ws.each(ws.system.reacting):
            self.fired[k] = -math.inf
        self._settled = ws.fn.variable(resumed)  # what holds now has already fired
        self._quick, self._resets = (ws.fn.variable(ws.fn.vector(0.0)) for _ in range(2))
        self._hasty = ws.fn.variable(ws.fn.vector(-1.0))  # the trigger that has just fired too soon

    def _again(self, k: Index, lanes: Value) -> Value:
        """Note a firing, and say where it follows the last too soon."""
        ws = self._ws
        gap = ws.t.get() - self.fired[k]
        self.fired.set(k, ws.t.get(), lanes)
        result: Value = lanes & (gap > 0.0) & (gap < (ws.args["end"] - ws.args["start"]) * _QUICK)
        return result

    def _judge(self, hasty: Value, still_true: Value) -> None:
        """An event that undoes its own condition may come ever sooner and then rightly stop.

        One that leaves that to the rates, as a bounce does, would soon be stepped over.
        """
        self._resets.set(self._resets.get() + 1.0, hasty & still_true.eq(0.0))
        resets = self._resets.get()
        self._ws.stop(hasty & (resets.eq(0.0) | (resets > float(_QUICK_RESETS))), Status.CHATTERING)

    def fire_one(self, lanes: Value, so_far: Value) -> Value:
        """Carry out the pending trigger of the highest priority. Returns the lanes that had one."""
        ws, fn, triggers = self._ws, self._fn, self._ws.system.triggers
        found = ws.evaluate(
            [*(x.condition for x in triggers), *(x.priority for x in triggers)], ws.t.get()
        )
        chosen, highest = fn.variable(fn.vector(-1.0)), fn.variable(fn.vector(0.0))
        for k in ws.each(self._count):
            self._pending.set(k, 1.0, lanes & (found[k] > self._held[k]) & ~self._settled.get())
            self._held.set(k, found[k], lanes)
            self._judge(
                self._hasty.get().eq(number := k.to(F64) if isinstance(k, Value) else float(k)),
                found[k],
            )
            priority = found[self._count + k]
            better = (self._pending[k] > 0.0) & ((chosen.get() < 0.0) | (priority > highest.get()))
            chosen.set(number, better)
            highest.set(priority, better)
        self._settled.set(False)
        self._hasty.set(-1.0)
        firing: Value = lanes & ws.running.get() & (chosen.get() >= 0.0)
        ws.stop(firing & (so_far >= float(MOST_AT_ONCE)), Status.CASCADE)
        for k, trigger in enumerate(triggers):
            with fn.when((due := firing & chosen.get().eq(float(k))).any()):
                self._pending.set(k, 0.0, due)
                ws.change(trigger.changes, due, self._counting)
                quick = self._again(k, due)
                if not self._counting:  # random events can be as close as they like
                    self._hasty.set(float(k), quick)
        result: Value = firing & ws.running.get()
        return result

    def hold_tests(self, lanes: Value) -> None:
        ws, system = self._ws, self._ws.system
        found, begun = ws.evaluate(system.tests, ws.t.get()), ws.t.get() > ws.args["start"]
        for k in ws.each(system.switches):
            flips = lanes & begun & found[k].ne(ws.constants[system.first_test + k])
            self._quick.set(self._quick.get() + 1.0, self._again(self._count + k, flips))
        ws.stop(self._quick.get() > float(_QUICK_SWITCHES), Status.SLIDING)
        for k in ws.each(len(system.tests)):
            ws.constants.set(system.first_test + k, found[k], lanes)
