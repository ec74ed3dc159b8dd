"""The solver kernel: for each block of members, step to the end and write out the states."""

from dataclasses import dataclass, replace

from epiplume.engine import step_control
from epiplume.engine.dense_output import Step
from epiplume.engine.events import Intervals
from epiplume.engine.locating import Locator
from epiplume.engine.saving import Saver
from epiplume.engine.settings import SOLVERS
from epiplume.engine.solvers.explicit import RungeKutta
from epiplume.engine.solvers.stochastic import StochasticStepper
from epiplume.engine.step_control import Control
from epiplume.engine.system import System
from epiplume.engine.watching import Watcher
from epiplume.engine.workspace import Status, Workspace
from epiplume.jit.ir import BOOL, F64, I64, PTR, Function, Value
from epiplume.jit.native import Native, compiled_once, host, new_module

# Arrays have one column per member, `stride` apart; the caller pads them to whole blocks.
ARGUMENTS = {
    "inputs": PTR,  # rows: hoisted constants, initial states, random key
    "out": PTR,  # rows: each sum at each output time
    "report": PTR,  # rows: status, time reached, steps; each state's lowest value, and its last;
    # then the value and the time of each watch; then when each trigger and switch last fired
    "members": I64,
    "stride": I64,
    "times": PTR,  # ascending, then padded with infinities
    "n_times": I64,
    "slots": PTR,  # of each quantity in `out`
    "n_rows": I64,
    "kept": PTR,  # the states that are written out: first those of each total
    "n_kept": I64,
    "totals": PTR,  # where each starts in `kept`; then the end
    "n_totals": I64,
    "saved": PTR,  # room for the slots
    "lookahead": I64,  # output times by which an adaptive lane may lead
    "work": PTR,
    "history": PTR,
    "ring": I64,  # records that it has room for: a power of two
    "cancel": PTR,  # the kernel returns soon after this word is set
    **dict.fromkeys(("start", "end", "step", "burst", "grain", "rtol", "atol"), F64),
    **dict.fromkeys(("max_step", "max_steps", "stiff_steps", "stiff_above"), F64),
}


# A kernel that can pause also reads and writes `carried`: the time, and the solver's own variables.
PAUSING = {"carried": PTR, "pause": F64, "resumed": I64, "restored": I64}


@dataclass(frozen=True)
class Kernel:
    run: Native
    work: int  # vectors of workspace
    carried: int


def choose_lanes(states: int, short: bool) -> int:
    """Two registers per value hide the latency of a short step. Larger steps would spill."""
    return host().width * (2 if short and states <= 6 else 1)


@compiled_once
def compile_kernel(system: System, solver: str, fixed: bool, pausing: bool = False) -> Kernel:
    module = new_module(choose_lanes(system.size, fixed or SOLVERS[solver].random))
    fn = module.function("solve", **ARGUMENTS, **(PAUSING if pausing else {}))
    with fn.denormals_flushed():
        for first in fn.range(0, fn.args["members"], fn.lanes):
            block = (_PausingBlock if pausing else _Block)(fn, system, first)
            block.solve(_control(block.ws, solver, fixed))
            block.write()
            fn.leave_if(_cancelled(fn))
    return Kernel(Native(module), block.ws.work, 1 + len(block.ws.carried))


def _control(ws: Workspace, name: str, fixed: bool) -> Control:
    solver = SOLVERS[name]
    stepper = solver.stepper(ws)
    if isinstance(stepper, StochasticStepper):
        stepper.fixed = fixed
        return step_control.Stochastic(ws, stepper)
    if fixed:
        return step_control.Fixed(ws, stepper)
    if name == "auto":
        assert isinstance(stepper, RungeKutta)
        return step_control.StiffnessDetection(ws, stepper)
    return step_control.Adaptive(ws, stepper, solver.error_order, solver.dense)


def _cancelled(fn: Function) -> Value:
    result: Value = fn.args["cancel"].load(I64, volatile=True).ne(0)
    return result


class _Block:
    def __init__(self, fn: Function, system: System, first: Value) -> None:
        self.fn, self.args, self._first = fn, fn.args, first
        self.ws = ws = Workspace(fn, system)
        self._lowest = ws.vectors()
        self._saver = Saver(ws, first)
        for i in ws.each(system.hoisted):
            ws.constants[i] = self._row("inputs", i).load(F64, fn.lanes)
        for i in ws.each():
            ws.y[i] = self._lowest[i] = self._row("inputs", system.hoisted + i).load(F64, fn.lanes)
        ws.key = self._row("inputs", system.hoisted + ws.size).load(F64, fn.lanes)
        self._resumed = self._start()

    def _start(self) -> Value:
        """Set the time, and say whether the run is resumed."""
        self.ws.t.set(self.args["start"])
        return self.fn.constant(False, BOOL)

    def _step(self, control: Control) -> tuple[Step, Value]:
        """And the lanes in which it ends at the change of a test."""
        history, located = control.history, self.fn.vector(False, BOOL)
        if history:
            history.open()
        before = [(x, x.get()) for x in (*self.ws.carried, self.ws.steps)]
        step = control.step(self._saver.upcoming)
        if history:
            history.write(step)
        if self._locator:
            tried, (step, located) = step.taken, self._locator.cut(step)
            for variable, value in before:
                variable.set(value, tried & ~step.taken)
        if history:
            history.close(step)
        self._saver.within(control.stepper, step)
        return step, located

    def _row(self, array: str, row: Value | int) -> Value:
        return self.args[array].at(row * self.args["stride"] + self._first)

    def solve(self, control: Control) -> None:
        ws, fn = self.ws, self.fn
        counting = isinstance(control.stepper, StochasticStepper)
        self._intervals = Intervals(ws, counting, control.history, self._resumed)
        self._watcher = Watcher(ws, control.stepper) if ws.system.watches else None
        self._locator = (
            Locator(ws, control.stepper, control.can_repeat) if ws.system.tests else None
        )
        arrived = fn.variable(fn.vector(True, BOOL))
        if not ws.system.discontinuous:
            self._begin(control, arrived.get())
        with fn.loop():
            if ws.system.discontinuous:
                with fn.when(arrived.get().any()):
                    self._begin(control, arrived.get())
            ws.running.set(ws.running.get() & (ws.t.get() < self.args["end"]))
            fn.leave_if(~ws.running.get().any() | _cancelled(fn))
            self._saver.skip_passed()
            step, located = self._step(control)
            if self._watcher:
                self._watcher.within(step)
            if self._locator:
                self._locator.move_to_the_end(step, located)
            control.stepper.accept(step.h, step.taken)
            for i in ws.each():
                ws.y.set(i, ws.y1[i], step.taken)
                self._lowest[i] = fn.least(ws.y[i], self._lowest[i])
                if not counting:
                    ws.f.set(i, ws.f1[i], step.taken)
            ws.t.set(step.end, step.taken)
            ended = located | (step.end >= ws.interval_end.get())
            arrived.set(step.taken & ws.running.get() & ended)

    def _begin(self, control: Control, lanes: Value) -> None:
        ws = self.ws
        self._intervals.begin(lanes)
        ws.rates(ws.t.get(), ws.y, ws.f1)
        ws.copy(ws.f, ws.f1, lanes)
        going_on = lanes & (ws.t.get() < self.args["end"])
        ws.stop(going_on & ~ws.all_finite(ws.f), Status.NOT_FINITE)
        ws.stop(lanes & ~ws.all_finite(ws.y), Status.NOT_FINITE)
        control.stepper.restart(lanes)
        control.restart(lanes)
        self._saver.now(lanes)
        if self._watcher:
            self._watcher.at_point(ws.t.get(), ws.y, lanes, self.ws.slack())
        for i in ws.each():
            self._lowest.set(i, self.fn.least(ws.y[i], self._lowest[i]), lanes)

    def write(self) -> None:
        ws, fn = self.ws, self.fn
        self._saver.blank(ws.status.get().ne(0.0))
        for row, variable in enumerate((ws.status, ws.t, ws.steps)):
            self._row("report", row).store(variable.get())
        for i in ws.each():
            self._row("report", 3 + i).store(self._lowest[i])
            self._row("report", 3 + ws.size + i).store(ws.y[i])

        if triggers := self._intervals.triggers:
            first_row = 3 + 2 * ws.size + 2 * len(ws.system.watches)
            for i in ws.each(ws.system.reacting):
                self._row("report", first_row + i).store(triggers.fired[i])
        if self._watcher:
            for k in fn.range(0, len(ws.system.watches)):
                self._row("report", 3 + 2 * ws.size + 2 * k).store(self._watcher.values[k])
                self._row("report", 4 + 2 * ws.size + 2 * k).store(self._watcher.times[k])


class _PausingBlock(_Block):
    """A step that passes the pause gives the output there, and is taken again on resuming."""

    def _start(self) -> Value:
        self.ws.t.set(self._row("carried", 0).load(F64, self.fn.lanes))
        self._restoring = self.fn.variable(self.args["restored"].ne(0))
        resumed: Value = self.args["resumed"].ne(0)
        return resumed

    def _begin(self, control: Control, lanes: Value) -> None:
        super()._begin(control, lanes)
        for k, x in enumerate(self.ws.carried, 1):
            x.set(self._row("carried", k).load(x.kind, self.fn.lanes), self._restoring.get())
        self._restoring.set(False)

    def _step(self, control: Control) -> tuple[Step, Value]:
        ws, before = self.ws, [x.get() for x in self.ws.carried]
        step, located = super()._step(control)
        over = step.taken & (step.end > self.ws.slack() + self.args["pause"])
        for variable, value in zip(ws.carried, before, strict=True):
            variable.set(value, over | (~ws.running.get() & ~step.taken))
        ws.running.set(ws.running.get() & ~over)
        return replace(step, taken=step.taken & ~over), located

    def write(self) -> None:
        super().write()
        for k, variable in enumerate([self.ws.t, *self.ws.carried]):
            self._row("carried", k).store(variable.get())
