"""The one way to the solvers: a model, draws, times and what to keep."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.call import Call, report_rows
from epiplume.engine.history import record_size
from epiplume.engine.kernel import compile_kernel
from epiplume.engine.lowering import lower
from epiplume.engine.outputs import Outputs
from epiplume.engine.saving import Layout
from epiplume.engine.settings import (
    FINEST_RTOL,
    MAX_FIXED_STEPS,
    MAX_IMPLICIT_STATES,
    SOLVERS,
    Settings,
    make_whole,
)
from epiplume.engine.step_control import LOOKAHEAD
from epiplume.engine.system import System, Watch
from epiplume.engine.workspace import Status
from epiplume.errors import InputError
from epiplume.expr import graph
from epiplume.expr.graph import TIME, Node, symbol
from epiplume.model import Draws, Model
from epiplume.model.draws import KEY
from epiplume.model.walks import covers
from epiplume.parallel import in_worker, map_on_threads

MAX_VALUES = 5_000_000  # of one member: times by states
_CHUNK_BYTES = 2**25
_BURST = 256
_MANY_STATES = 50
_LEAST_STEPS = 200  # where the steps that the states need could pass over a peak
_HISTORY_BYTES = 2**29
_TURNING = {"sin", "cos", "floor", "abs", "exp", "min", "max", "lookup"}


@dataclass(frozen=True)
class Trajectories:
    """Members are the last axis throughout. A member that failed has NaN for values."""

    values: Array  # [quantity, time, member]
    status: Array
    reached: Array  # the time at which it ended
    steps: Array
    lowest: Array  # [state, member], over all steps
    last: Array  # [state, member], at `reached`
    watched: Array  # [watch, value or time, member]
    stiff: Array  # 1 where `auto` moved the member to the stiff solver
    fired: Array  # [trigger or switch, member]: its last time, or minus infinity
    sliding: Array  # 1 where a switch chattered, and so was left to the step control

    @property
    def ok(self) -> Any:
        return self.status == Status.OK


class Simulator:
    """A model made ready for many runs with the same times and outputs."""

    def __init__(
        self,
        model: Model,
        times: Array,
        keep: Sequence[str | Node],
        settings: Settings,
        end: float | None = None,
        watches: Sequence[Watch] = (),
        causal: bool = False,
    ) -> None:
        """`keep` holds names or expressions. `times` may be in any order.

        The steps depend on the `end`, which is by default the last of the times.
        """
        self.end = float(times.max()) if end is None else end
        if not covers(model, self.end):
            raise InputError(
                f"{model.axis.show(self.end)} is after the end of the model's random walks. "
                "Give a later --until."
            )
        self._may_be_implicit = len(model.states) <= MAX_IMPLICIT_STATES
        if SOLVERS[settings.solver].implicit and not self._may_be_implicit:
            raise InputError(
                f"--solver {settings.solver} has a limit of {MAX_IMPLICIT_STATES:,} states, and "
                f"the model has {len(model.states):,}. Use the default solver."
            )
        self.model, self.times, self.keep, self.settings = model, times, keep, settings
        expressions = [symbol(item) if isinstance(item, str) else item for item in keep]
        self.outputs = outputs = Outputs(model, expressions, times, settings.rtol, causal)
        self.watches = watches
        # A watch may use what another has read, which the first run does not know.
        self._unread = dict.fromkeys(graph.names(*(x for w in watches for x in w.parts)), np.nan)
        by_flow = SOLVERS[settings.solver].by_flow
        self._lower = partial(lower, model, outputs.counted, by_flow, watches, outputs.saved)
        self.lowered = self._lower(switching=not (settings.random or causal))
        system = self.lowered.system
        if settings.random and system.driving_delays:
            raise InputError(
                f"--solver {settings.solver} cannot take the `integral` of what looks back"
            )
        self.burst = 1.0 if watches or system.lags or system.tests else _BURST
        self.lagging = outputs.lagging  # whether an output looks back over a window
        position = {name: i for i, name in enumerate(self.lowered.states)}
        position |= {f"earlier {k}": self.lowered.places[x] for k, x in enumerate(outputs.saved)}
        self._layout = Layout([[position[x] for x in row] for row in outputs.sums], system)
        self.padded_times = np.append(outputs.solver_times, np.full(LOOKAHEAD + 1, np.inf))
        self.numbers = self._scalars(self.end)
        each = len(outputs.solver_times) * max(len(outputs.sums), len(keep), 1)
        if each > MAX_VALUES:
            raise InputError(
                f"times by variables is {each:,}, past the limit of {MAX_VALUES:,}. "
                "Report fewer times with --every or --at."
            )
        each += len(self.lowered.inputs.roots) + 2 * len(position)
        self.chunk = max(16, min(8192, _CHUNK_BYTES // (8 * each)) // 16 * 16)

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self.model, self.times, self.keep, self.settings, self.end, self.watches)

    def using(self, settings: Settings) -> "Simulator":
        return Simulator(self.model, self.times, self.keep, settings, self.end, self.watches)

    def _scalars(self, end: float) -> dict[str, float]:
        settings, axis = self.settings, self.model.axis
        span = end - axis.start
        if settings.step and span / settings.step > MAX_FIXED_STEPS:
            raise InputError(
                f"a step of {settings.step:g} takes more than the limit of {MAX_FIXED_STEPS:,} "
                "steps. Use a larger --step, or an adaptive solver."
            )
        # A rate that follows t may do anything between two steps that both find it quiet.
        grain = max(axis.interval, span / 1e5)
        # So may a condition that turns while the states run straight.
        restless = self.lowered.forced or _turning(self.lowered.system.tests)
        rtol, max_step = settings.rtol, grain if restless else math.inf
        if any(TIME in graph.walk(x.parts) for x in self.watches):
            max_step = min(grain, span / _LEAST_STEPS)
        system = self.lowered.system
        if (self.watches or system.tests or system.lags) and not (
            solver := SOLVERS[settings.solver]
        ).dense:
            # Within a step there is only a cubic, so the steps must be as short as that needs.
            rtol = max(rtol ** max(1, solver.error_order / 4), FINEST_RTOL)
            max_step = min(max_step, span / _LEAST_STEPS)
        return {
            "start": axis.start,
            "end": end,
            "step": settings.step or 0.0,
            "grain": grain,
            "rtol": rtol,
            "atol": settings.atol * (rtol / settings.rtol),
            "max_step": max_step,
            "max_steps": settings.max_steps + 10 * (span / grain + len(self.times)),
            # A stiff step costs more, and more so with many states: switch only if it pays.
            "stiff_steps": 400 + 0.5 * system.size**2 if self._may_be_implicit else math.inf,
            # A mode that the error control follows has h * lambda near 4 * rtol^(1/5).
            "stiff_above": min(2.5, max(0.7, 15 * settings.rtol**0.2)) ** 2,
        }

    def run(self, draws: Draws, careful: bool = False) -> Trajectories:
        """With `careful`, fixed steps are checked one by one, to tell just when a member fails."""
        threads, total = self.settings.threads, len(draws)
        if total > 1 and not draws.columns:  # the members are all alike
            return Trajectories(
                *(np.repeat(x, total, axis=-1) for x in vars(self._nominal).values())
            )
        least = 16 if self.lowered.system.size > _MANY_STATES else 64  # members worth a thread
        size = min(self.chunk, max(least, -(-total // (32 * threads)) * 16))
        starts = range(0, max(total, 1), size)
        pieces = [draws.take(slice(i, i + size)) for i in starts] if total > size else [draws]
        if in_worker() and total <= self.chunk:
            pieces = [draws]
        results = map_on_threads(lambda part: self._chunk(part, careful), pieces, threads)
        if len(pieces) == 1:
            return next(iter(list(results)))
        whole: list[Array] = []
        for start, part in zip(starts, results, strict=True):
            arrays = [getattr(part, field.name) for field in fields(part)]
            whole = whole or [np.empty((*array.shape[:-1], total)) for array in arrays]
            for target, array in zip(whole, arrays, strict=True):
                target[..., start : start + size] = array
        return Trajectories(*whole)

    @cached_property
    def _nominal(self) -> Trajectories:
        return self.run(Draws({}))

    def values(self, draws: Draws) -> dict[str, Any]:
        return {**self._unread, **draws.columns, **self.model.values(draws.columns)}

    def fill(self, inputs: Array, values: Mapping[str, Any]) -> None:
        """A kernel's inputs: the hoisted constants, the initial states and the random key."""
        for row, value in zip(
            inputs, [*self.lowered.inputs(values), values.get(KEY, 0)], strict=True
        ):
            row[:] = value
        if self.settings.random:
            make_whole(self.model, inputs[self.lowered.system.hoisted :])

    def _chunk(self, draws: Draws, careful: bool) -> Trajectories:
        values, system = self.values(draws), self.lowered.system
        inputs = np.empty((len(self.lowered.inputs.roots) + 1, len(draws)))
        self.fill(inputs, values)
        states, report, stiff = self._or_stiff(system, inputs, careful)
        sliding = (report[0] == Status.SLIDING) * 1.0
        # A switch that is held fixed can also take a rate past the guard that it stands for.
        final = (Status.OK, Status.CHATTERING, Status.CASCADE)
        if system.switches and len(again := np.flatnonzero(~np.isin(report[0], final))):
            redone = self._or_stiff(self._lower().system, inputs[:, again], careful)
            states[..., again], report[: -system.switches, again], stiff[again] = redone
        out = self.outputs(states, values)
        if report[0].any():
            out[..., report[0] != Status.OK] = np.nan
        n, own, end = system.size, len(self.model.states), len(report) - system.reacting
        status, reached, steps = report[:3]
        lowest, last = report[3 : 3 + own], report[3 + n : 3 + 2 * n]
        watched = report[3 + 2 * n : end].reshape(len(self.watches), 2, len(draws))
        return Trajectories(
            out, status, reached, steps, lowest, last, watched, stiff, report[end:], sliding
        )

    def _or_stiff(self, system: System, inputs: Array, careful: bool) -> tuple[Array, Array, Array]:
        states, report = self._with_room(system, self.settings.solver, inputs, careful)
        stiff = np.zeros(inputs.shape[1])
        if self.settings.solver == "auto" and self._may_be_implicit and report[0].any():
            stiff[np.isin(report[0], (Status.STIFF, Status.TOO_MANY_STEPS))] = 1
            if len(again := np.flatnonzero(stiff)):
                redone = self._with_room(system, "rosenbrock", inputs[:, again], careful)
                states[..., again], report[:, again] = redone
        return states, report, stiff

    def _with_room(
        self, system: System, solver: str, inputs: Array, careful: bool
    ) -> tuple[Array, Array]:
        """The number of steps within a delay shows only when they are taken."""
        ring = 512 if system.lags else 1
        states, report = self._solve(system, solver, inputs, careful, ring)
        while len(again := np.flatnonzero(report[0] == Status.HISTORY_FULL)):
            if 128 * (ring := 8 * ring) * record_size(len(system.lags)) > _HISTORY_BYTES:
                raise InputError(
                    "`lag` or `incidence` has too many steps or events within its window. "
                    "Use a shorter window, a longer --step, or --solver tau-leap."
                )
            redone = self._solve(system, solver, inputs[:, again], careful, ring)
            states[..., again], report[:, again] = redone
        return states, report

    def _solve(
        self, system: System, solver: str, inputs: Array, careful: bool, ring: int
    ) -> tuple[Array, Array]:
        members, count = inputs.shape[1], len(self.outputs.solver_times)
        if not system.size or not members:
            nothing = np.empty((len(self.outputs.sums), count, members))
            return nothing, np.zeros((report_rows(system), members))
        call = self.prepared(system, solver, members, ring)
        call.inputs[:] = inputs
        burst = 1.0 if careful else self.burst
        return call(self.padded_times, count, burst=burst, **self.numbers), call.report

    def prepared(
        self, system: System, solver: str, members: int, ring: int = 1, pausing: bool = False
    ) -> Call:
        kernel = compile_kernel(system, solver, self.settings.step is not None, pausing)
        return Call(kernel, system, members, self._layout, ring)


def _turning(tests: Sequence[Node]) -> bool:
    return any(x.op in _TURNING for x in graph.depending(tests, lambda x: x.op == "state"))
