"""Starting a stretch: apply the events that are due, find the next switch, and fix the modes."""

from collections.abc import Sequence

from epiplume.engine.workspace import ROUNDING, Frame, Status
from epiplume.expr.graph import Node
from epiplume.jit.codegen import Routine
from epiplume.jit.ir import BOOL, Value, Vectors

_MAX_SWITCHES = 1e6


class Stretches:
    def __init__(self, frame: Frame) -> None:
        self.frame, self.fn, self.system = frame, frame.fn, frame.system
        self._handled = self.fn.variable(self.fn.vector(0.0))  # events up to here are past
        self._count = self.fn.variable(self.fn.vector(0.0))
        self._handled.set(frame.t.get() - self.slack())

    def slack(self) -> Value:
        """Times closer than this are one time: they differ by rounding."""
        args = self.frame.args
        scale = self.fn.greatest(abs(self.frame.t.get()), self.fn.least(args["grain"] * 0.1, 1.0))
        result: Value = scale * 1e-12
        return result

    def begin(self, lanes: Value, counting: bool) -> None:
        """With `counting`, events must leave whole individuals in the states that flows change."""
        frame, fn, switches = self.frame, self.fn, self.system.switches
        t, end = frame.t.get(), fn.vector(frame.args["end"])
        if self.system.switching:
            after = t + self.slack()
            end = fn.least(self._jump(lanes, after, counting), end)
            end = fn.least(self._values([switches.next_time], after)[0], end)
            if switches.searched:
                end = self._search(lanes, after, end)
            modes = self._values(switches.modes, (t + end) * 0.5)
            for i in frame.each(len(switches.modes)):
                frame.constants.set(self.system.hoisted + i, modes[i], lanes)
            self._count.set(self._count.get() + 1.0, lanes)
            frame.stop(self._count.get() > _MAX_SWITCHES, Status.TOO_MANY_STEPS)
        frame.stretch_end.set(end, lanes)

    def _values(self, expressions: Sequence[Node], t: Value) -> Vectors:
        out = self.frame.vectors(len(expressions))
        Routine(self.fn, expressions)(t, self.frame.y, self.frame.constants, out)
        return out

    def _jump(self, lanes: Value, after: Value, counting: bool) -> Value:
        """Apply the events due now, in the order of the file. Returns the time of the next."""
        frame, fn = self.frame, self.fn
        times = self._values([jump.time for jump in self.system.jumps], after)
        following = fn.vector(float("inf"))
        counts = {i for flow in self.system.transfers for i, _ in flow.changes if counting}
        for k, jump in enumerate(self.system.jumps):
            frame.stop(lanes & times[k].ne(times[k]), Status.NOT_FINITE)
            due = lanes & (times[k] > self._handled.get()) & (times[k] <= after)
            with fn.when(due.any()):
                new = self._values([value for _, value in jump.changes], frame.t.get())
                for position, (index, _) in enumerate(jump.changes):
                    frame.stop(due & ~new[position].finite(), Status.NOT_FINITE)
                    if index in counts:
                        new[position] = self._whole(new[position], due)
                for position, (index, _) in enumerate(jump.changes):
                    frame.y.set(index, new[position], due & frame.running.get())
            following = fn.select(times[k] > after, fn.least(times[k], following), following)
        self._handled.set(after, lanes)
        return following

    def _whole(self, x: Value, lanes: Value) -> Value:
        nearest = self.fn.math("floor", x + 0.5)
        self.frame.stop(lanes & ((abs(x - nearest) > ROUNDING) | (nearest < 0.0)), Status.NOT_WHOLE)
        return nearest

    def _search(self, lanes: Value, start: Value, end: Value) -> Value:
        """The first change of a mode that has no formula: scan ahead, then halve the stride."""
        frame, fn, modes = self.frame, self.fn, self.system.switches.searched
        first = self._values(modes, start)
        reached, stride = fn.variable(start), fn.variable(fn.vector(frame.args["grain"] * (1 / 16)))
        with fn.loop():
            finest = fn.greatest(abs(reached.get()) * 1e-14, self.slack() * 0.125)
            looking = lanes & (stride.get() > finest) & (reached.get() < end)
            fn.leave_if(~looking.any())
            ahead = fn.least(reached.get() + stride.get(), end)
            there, same = self._values(modes, ahead), fn.variable(fn.vector(True, BOOL))
            for i in frame.each(len(modes)):
                same.set(same.get() & there[i].eq(first[i]))
            reached.set(ahead, looking & same.get())
            stride.set(stride.get() * 0.5, looking & ~same.get())
        return fn.least(reached.get() + stride.get() * 2.0, end)
