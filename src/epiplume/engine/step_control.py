"""Step control: how long each lane's next step is, and whether it stands.

A lane's steps depend on that lane alone. Lanes may wait for one another, which changes the time
that a block takes but no number in it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

from epiplume.engine.dense_output import Step
from epiplume.engine.history import History
from epiplume.engine.solvers.explicit import RungeKutta, Stepper
from epiplume.engine.solvers.stochastic import StochasticStepper
from epiplume.engine.workspace import Status, Workspace
from epiplume.jit import vmath
from epiplume.jit.ir import F64, I64, Index, Value

# A lane that is some output times ahead of the slowest waits, which keeps the output loop short.
# Too few would stall the lanes that have more steps to take later on. For events, it is so many.
LOOKAHEAD = 4
_OVERLAP = 0.75  # a lane does not wait while it is less than this share of its step ahead

# The output time that comes so many after the first that some lane has not passed.
Upcoming = Callable[[Index], Value]


class Control(ABC):
    can_repeat = False  # whether a step is the same again, once `carried` is put back

    def __init__(self, ws: Workspace, stepper: Stepper) -> None:
        self.ws, self.fn, self.stepper = ws, ws.fn, stepper
        self.history = History(ws, stepper) if ws.system.lags else None
        self._unsettled = ws.vectors() if ws.system.driving_delays else None

    def attempt(self, t: Value, h: Value) -> None:
        if self.history and self._unsettled:
            self.history.attempt(t, h, self._unsettled)
        else:
            self.stepper.attempt(t, h)

    @abstractmethod
    def restart(self, lanes: Value) -> None:
        """These lanes start an interval."""

    @abstractmethod
    def step(self, outputs: Upcoming) -> Step:
        """Trace a step."""


class Fixed(Control):
    """Steps of one length from the start of each interval. Its last step may be shorter."""

    def __init__(self, ws: Workspace, stepper: Stepper) -> None:
        super().__init__(ws, stepper)
        self._origin = self.fn.variable(self.fn.vector(0.0))
        self._count = self.fn.variable(self.fn.vector(0.0))
        ws.carried += [self._origin, self._count]

    def restart(self, lanes: Value) -> None:
        self._origin.set(self.ws.t.get(), lanes)
        self._count.set(0.0, lanes)

    def _time(self, ahead: Value | float = 0.0) -> Value:
        # Counted, not added up, so that rounding does not build up.
        steps = self._count.get() + ahead
        return self.fn.math("fma", steps, self.ws.args["step"], self._origin.get())

    def _burst(self, outputs: Upcoming) -> Value:
        """How many steps all lanes can take before an output or a switch needs attention."""
        ws, fn, step = self.ws, self.fn, self.ws.args["step"]
        clear = fn.least(ws.interval_end.get() - step * 0.5, outputs(0)) - ws.t.get()
        # A lane that has failed has nothing to lose. One that has finished does.
        idle = fn.select(ws.status.get().eq(0.0), 0.0, float("inf"))
        room = fn.select(ws.running.get(), clear / step + 0.5, idle).reduce("fmin")
        return fn.greatest(fn.least(room - 0.6, ws.args["burst"]), 1.0).to(I64)

    def step(self, outputs: Upcoming) -> Step:
        ws, fn, step = self.ws, self.fn, self.ws.args["step"]
        limit, burst = ws.interval_end.get(), self._burst(outputs)
        last = self._time(1.0) > limit - step * 1e-9
        h = fn.select(last, limit - ws.t.get(), step)
        # One copy of the step serves bursts and single steps, so both round alike.
        done = fn.variable(1, I64)
        with fn.loop():
            self.attempt(self._time((done.get() - 1).to(F64)), h)
            fn.leave_if(done.get() >= burst)
            self.stepper.accept(h, None)
            ws.copy(ws.y, ws.y1)
            ws.copy(ws.f, ws.f1)
            done.set(done.get() + 1)
        self._count.set(self._count.get() + burst.to(F64))
        ws.steps.set(ws.steps.get() + burst.to(F64), ws.running.get())
        ws.stop(~ws.all_finite(ws.y1), Status.NOT_FINITE)
        end = fn.select(last, limit, self._time())
        return Step(self._time(-1.0), h, end, ws.running.get())


class Adaptive(Control):
    """Proportional-integral control of the root mean square of the scaled error."""

    can_repeat = True

    def __init__(self, ws: Workspace, stepper: Stepper, order: int, dense: bool) -> None:
        """Without `dense` output, steps end on the output times."""
        super().__init__(ws, stepper)
        self._order, self._dense = order, dense
        self._h, self._last_error = (self.fn.variable(self.fn.vector(0.0)) for _ in range(2))
        ws.carried += [self._h, self._last_error]

    def restart(self, lanes: Value) -> None:
        ws, fn, args = self.ws, self.fn, self.ws.args
        speed = fn.variable(fn.vector(0.0))  # of the fastest state, as a share of its size
        for i in ws.each():
            size = abs(ws.y[i])
            relative = fn.select(size > args["atol"], abs(ws.f[i]) / size, 0.0)
            speed.set(fn.greatest(relative, speed.get()))
        reach = vmath.rough_exp2(vmath.rough_log2(args["rtol"]) * (1 / self._order))
        span = args["end"] - args["start"]
        h = fn.greatest(fn.least(reach / speed.get(), span * 0.01), abs(ws.t.get()) * 1e-12)
        self._h.set(h, lanes)
        self._last_error.set(-2.0, lanes)

    def step(self, outputs: Upcoming) -> Step:
        ws, fn, t = self.ws, self.fn, self.ws.t.get()
        horizon = outputs(0)
        if self._dense:  # long steps that overlap are interpolated together
            horizon = fn.greatest(horizon + self._h.get() * _OVERLAP, outputs(ws.args["lookahead"]))
        active = ws.running.get() & (t < horizon)
        limit = ws.interval_end.get()
        if not self._dense:
            limit = fn.least(limit, horizon)
        wanted = fn.least(self._h.get(), ws.args["max_step"])
        last = t + wanted * 1.01 >= limit
        end = fn.select(last, limit, t + wanted)
        h = end - t
        self.attempt(t, h)

        error = self._error(h)
        taken = active & (error <= 1.0)
        proposal = fn.least(h, wanted) * self._growth(error, taken)
        # A step cut short by a limit says nothing against the longer one.
        proposal = fn.select(taken & last, fn.greatest(proposal, wanted), proposal)
        self._h.set(proposal, active)
        ws.steps.set(ws.steps.get() + 1.0, active)
        stuck = active & (proposal < fn.greatest(abs(t) * 2e-15, 1e-100))
        ws.stop(stuck, fn.select(error.finite(), Status.STEP_TOO_SMALL, Status.NOT_FINITE))
        ws.stop(ws.steps.get() > ws.args["max_steps"], Status.TOO_MANY_STEPS)
        return Step(t, h, end, taken & ws.running.get())

    def _error(self, h: Value) -> Value:
        """The mean square, which is NaN if the new point is not finite."""
        ws, fn, args = self.ws, self.fn, self.ws.args
        squares = fn.variable(fn.vector(0.0))
        rtol, atol = fn.vector(args["rtol"]), fn.vector(args["atol"])
        for i in ws.each():
            scale = fn.greatest(abs(ws.y[i]), abs(ws.y1[i])) * rtol + atol
            error = self.stepper.error(i, h)
            ratio = (abs(error) + self._unsettled[i] if self._unsettled else error) / scale
            squares.set(squares.get() + (ratio * ratio + scale * 0.0))
        result: Value = squares.get() * (1 / ws.size)
        return result

    def _growth(self, error: Value, taken: Value) -> Value:
        fn = self.fn
        level = vmath.rough_log2(fn.least(error, 1e100)) * 0.5
        memory = 0.2 / self._order  # Hairer's 0.04 for the fifth order
        exponent = level * (0.75 * memory - 1 / self._order) - 0.152  # a safety factor of 0.9
        exponent += fn.select(taken, self._last_error.get() * memory, 0.0)
        self._last_error.set(fn.greatest(level, -13.0), taken)
        return vmath.rough_exp2(fn.least(fn.greatest(exponent, -2.3), 3.3))


class StiffnessDetection(Adaptive):
    """Also gives up on lanes whose steps are held short by stability, not by accuracy."""

    def __init__(self, ws: Workspace, stepper: RungeKutta) -> None:
        super().__init__(ws, stepper, stepper.tableau.error_order, dense=True)
        self._stiffness = stepper.stiffness
        self._signs = self.fn.variable(self.fn.vector(0.0))
        ws.carried.append(self._signs)

    def step(self, outputs: Upcoming) -> Step:
        step, ws, fn = super().step(outputs), self.ws, self.fn
        costly = ws.args["end"] - step.end > step.h * ws.args["stiff_steps"]
        watched = step.taken & costly & (step.h < ws.args["max_step"] * 0.5)
        with fn.when(watched.any()):
            sign = fn.select(self._stiffness(step.h) > ws.args["stiff_above"], 1.0, -1.0)
            self._signs.set(fn.greatest(self._signs.get() + sign, 0.0), watched)
            ws.stop(self._signs.get() >= 15.0, Status.STIFF)
        return step


class Stochastic(Control):
    """The stepper chooses the time of each event, or the length of each leap."""

    stepper: StochasticStepper

    def restart(self, lanes: Value) -> None:
        """The process has no memory."""

    def step(self, outputs: Upcoming) -> Step:
        ws, t = self.ws, self.ws.t.get()
        active = ws.running.get() & (t < outputs(LOOKAHEAD))
        ws.copy(ws.y1, ws.y)
        end = self.stepper.advance(active)
        if ws.system.integrals:
            self.stepper.add_integrals(end, active)
        ws.steps.set(ws.steps.get() + 1.0, active)
        ws.stop(ws.steps.get() > ws.args["max_steps"], Status.TOO_MANY_STEPS)
        return Step(t, end - t, end, active & ws.running.get())
