"""The solver kernel: for each block of members, step to the end and write out the states."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from epiplume.engine import step_control
from epiplume.engine.dense_output import DenseOutput, Step
from epiplume.engine.events import Intervals
from epiplume.engine.locating import Locator
from epiplume.engine.settings import SOLVERS
from epiplume.engine.solvers.explicit import RungeKutta
from epiplume.engine.solvers.stochastic import StochasticStepper
from epiplume.engine.step_control import Control
from epiplume.engine.system import System
from epiplume.engine.watching import Watcher
from epiplume.engine.workspace import UNROLLED, Status, Workspace
from epiplume.jit.ir import BOOL, F64, I64, PTR, Function, Index, Value, Vectors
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
    "kept": PTR,
    "n_kept": I64,
    "sums": PTR,  # where each run of kept states starts that is written as one sum; then the end
    "n_sums": I64,
    "saved": PTR,  # room for one block's states at every output time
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
        self._next = fn.variable(0, I64)  # the first output time that some lane has not passed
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
        step = control.step(lambda ahead: self._time(self._next.get() + ahead))
        if history:
            history.write(step)
        if self._locator:
            step, located = self._locator.cut(step)
        if history:
            history.close(step)
        self._save_within(control, step)
        return step, located

    def _row(self, array: str, row: Value | int) -> Value:
        return self.args[array].at(row * self.args["stride"] + self._first)

    def _time(self, output: Value) -> Value:
        return self.fn.vector(self.args["times"].at(output).load())

    def _saved(self, output: Value) -> Vectors:
        return Vectors(self.args["saved"]).part(output * self.ws.system.width)

    def solve(self, control: Control) -> None:
        ws, fn = self.ws, self.fn
        counting = isinstance(control.stepper, StochasticStepper)
        self._intervals = Intervals(ws, counting, control.history, self._resumed)
        self._watcher = Watcher(ws, control.stepper) if ws.system.watches else None
        self._locator = Locator(ws, control.stepper) if ws.system.tests else None
        arrived = fn.variable(fn.vector(True, BOOL))
        if not ws.system.discontinuous:
            self._begin(control, arrived.get())
        with fn.loop():
            if ws.system.discontinuous:
                with fn.when(arrived.get().any()):
                    self._begin(control, arrived.get())
            ws.running.set(ws.running.get() & (ws.t.get() < self.args["end"]))
            fn.leave_if(~ws.running.get().any() | _cancelled(fn))
            self._skip_passed_outputs()
            step, located = self._step(control)
            if self._watcher:
                self._watcher.within(step)
            if self._locator:
                self._locator.move_to_the_end(step, located)
            control.stepper.accept(step.h, step.taken)
            ws.copy(ws.y, ws.y1, step.taken)
            if not counting:
                ws.copy(ws.f, ws.f1, step.taken)
            ws.t.set(step.end, step.taken)
            self._note_lowest(step.taken)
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
        self._save_now(lanes)
        if self._watcher:
            self._watcher.at_point(ws.t.get(), ws.y, lanes, self.ws.slack())
        self._note_lowest(lanes)

    def _note_lowest(self, lanes: Value) -> None:
        for i in self.ws.each():
            self._lowest.set(i, self.fn.least(self.ws.y[i], self._lowest[i]), lanes)

    def _skip_passed_outputs(self) -> None:
        ws, fn = self.ws, self.fn
        with fn.loop():
            time = self._time(self._next.get())
            fn.leave_if((ws.running.get() & (ws.t.get() < time)).any())
            self._next.set(self._next.get() + 1)

    def _save_now(self, lanes: Value) -> None:
        """Output at the time of an event is written again here, so it is after the event."""
        ws, fn, slack = self.ws, self.fn, self.ws.slack()
        for output in fn.range(fn.greatest(self._next.get() - 1, 0), self.args["n_times"]):
            ahead = fn.greatest(self._time(output), self.args["start"]) - ws.t.get()
            fn.leave_if(~(lanes & (ahead <= slack)).any())
            ws.copy(self._saved(output), ws.y, now := lanes & (abs(ahead) <= slack))
            self._save_lags(output, ws.t.get(), now)

    def _save_lags(self, output: Value, time: Value, lanes: Value) -> None:
        ws, system = self.ws, self.ws.system
        if system.saves_lags:
            ws.look_back(time)
            for k in ws.each(len(system.lags)):
                self._saved(output).set(ws.size + k, ws.constants[system.first_lag + k], lanes)

    def _wanted(self) -> Iterable[Index]:
        """The states to interpolate: of a large model, only those that are written out."""
        if self.ws.size <= UNROLLED:
            return self.ws.each()
        kept = (self.args["kept"].at(k).load(I64) for k in self.fn.range(0, self.args["n_kept"]))
        return self.ws.each() if self.ws.system.saves_lags else kept

    def _save_within(self, control: Control, step: Step) -> None:
        """Interpolate to the output times that this step passes."""
        fn = self.fn
        reach = fn.select(step.taken, step.end, float("-inf"))
        with fn.when((reach >= self._time(self._next.get())).any()):
            dense = DenseOutput(control.stepper, step, self._wanted)
            for output in fn.range(self._next.get(), self.args["n_times"]):
                time = self._time(output)
                fn.leave_if(~(reach >= time).any())
                inside = (reach >= time) & (step.t < time)
                saved = self._saved(output)
                for i, value in dense.at(time):
                    saved.set(i, value, inside)
                self._save_lags(output, time, inside)

    def write(self) -> None:
        ws, fn, args = self.ws, self.fn, self.args
        solved = ws.status.get().eq(0.0)
        for k in fn.range(0, args["n_sums"]):
            first, end = (args["sums"].at(k + j).load(I64) for j in (0, 1))
            for output in fn.range(0, args["n_times"]):
                saved = self._saved(output)
                total = fn.variable(saved[args["kept"].at(first).load(I64)])
                for j in fn.range(first + 1, end):
                    total.set(total.get() + saved[args["kept"].at(j).load(I64)])
                value = fn.select(solved, total.get(), float("nan"))
                self._row("out", k * args["n_times"] + output).store(value)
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
