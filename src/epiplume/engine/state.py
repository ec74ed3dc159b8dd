"""Members part of the way through a run, which can be resampled and then go on."""

from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.simulate import Simulator
from epiplume.engine.workspace import Status
from epiplume.model import Draws


class State:
    """Advancing in several parts gives the numbers of one unbroken run.

    The simulator must be `causal`, with its times in order. Earlier values are kept only for as
    long as an output looks back.
    """

    def __init__(self, simulator: Simulator, draws: Draws) -> None:
        self._simulator, system = simulator, simulator.lowered.system
        self._y = slice(system.hoisted, system.hoisted + system.size)
        self._values, self._idle = simulator.values(draws), not system.size
        if not self._idle:  # a model that only observes a walk has nothing to solve
            solver = simulator.settings.solver
            self._call = simulator.prepared(system, solver, len(draws), pausing=True)
            simulator.fill(self._call.inputs, self._values)
            self._call.carried[0] = simulator.model.axis.start
        self._may_be_stiff = simulator.settings.solver == "auto"
        self._resumed = self._restored = False
        self._past = np.empty((len(simulator.outputs.sums), 0, len(draws)))
        self._first = self._row = 0  # the solver time of the oldest value, and the next output
        self.status = np.zeros(len(draws))  # in the last part

    def advance(self, until: float, stop: bool = False) -> Array:
        """[quantity, time, member] at the simulator's times that are passed on the way.

        With `stop`, a step ends at `until` and the next starts afresh, as at an event. Only then
        may the members be given new inputs or keys.
        """
        simulator, outputs = self._simulator, self._simulator.outputs
        done = self._first + self._past.shape[1]
        count = int(outputs.solver_times.searchsorted(until, "right")) - done
        new = self._solve(simulator.padded_times[done:], count, until, stop)
        past = np.concatenate([self._past, new], axis=1) if self._past.size else new
        rows = slice(self._row, int(simulator.times.searchsorted(until, "right")))
        found = np.empty((len(simulator.keep), 0, len(self.status)))
        if rows.stop > rows.start:
            found = outputs(past, self._values, rows, self._first)
        if self.status.any():
            found[..., self.status != Status.OK] = np.nan
        oldest = min(max(outputs.earliest(rows.stop, self._values), self._first), done + count)
        self._past, self._first, self._row = past[:, oldest - self._first :], oldest, rows.stop
        return found

    def _solve(self, times: Array, count: int, until: float, stop: bool) -> Array:
        if self._idle:
            return np.empty((len(self._past), count, len(self.status)))
        simulator, call, began = self._simulator, self._call, self._call.carried[0].copy()
        numbers = simulator.numbers | {"end": until if stop else simulator.end, "pause": until}
        flags = {"resumed": self._resumed, "restored": self._restored}
        new = call(times, count, burst=simulator.burst if stop else 1.0, **numbers, **flags)
        self.status = call.report[0].copy()
        if self._may_be_stiff and (self.status == Status.STIFF).any():
            self._call = simulator.prepared(
                simulator.lowered.system, "rosenbrock", len(began), pausing=True
            )
            self._call.inputs[:], self._call.carried[0] = call.inputs, began
            self._may_be_stiff = self._restored = False
            return self._solve(times, count, until, stop)
        call.inputs[self._y] = call.report[
            3 + (size := simulator.lowered.system.size) : 3 + 2 * size
        ]
        if self.status.any():  # such a member goes on failing, until another takes its place
            call.inputs[self._y, self.status != Status.OK] = np.nan
        if stop:
            call.carried[0] = until
        self._resumed, self._restored = True, not stop
        return new

    def resample(self, ancestors: Any) -> None:
        """Each member takes its ancestor's states and past, and keeps its own inputs."""
        for row in () if self._idle else self._call.inputs[self._y]:
            row[:] = row.take(ancestors)
        self._past = self._past.take(ancestors, axis=2)

    def rekey(self, keys: Array) -> None:
        if not self._idle:
            self._call.inputs[-1] = keys

    def change(self, draws: Draws) -> None:
        """New inputs from here on. The states stay as they are."""
        self._values = self._simulator.values(draws)
        if self._idle:
            return
        given = self._simulator.lowered.inputs(self._values)
        for row, value in zip(self._call.inputs[: self._y.start], given, strict=False):
            row[:] = value
