"""Earlier values of some states, kept for as long as a window looks back.

Every pass of the solver adds a record of its step to a ring, for all lanes at once. Each lane then
has its own place in the ring for each window.
"""

from collections.abc import Sequence

from epiplume.engine.dense_output import DenseOutput, interpolate
from epiplume.engine.workspace import Status, Workspace
from epiplume.jit.ir import F64, I64, Index, Value, Vectors

MOST_TERMS = 5  # that the dense output of a state has


def record_size(lags: int) -> int:
    """The start and the end of a step, and then the terms of each state."""
    return 2 + MOST_TERMS * lags


class History:
    def __init__(self, ws: Workspace, lags: Sequence[tuple[int, float]]) -> None:
        """`lags` has the state and the length of each window."""
        self._ws, self._fn, self._count = ws, ws.fn, len(lags)
        self._states = ws.fn.table([state for state, _ in lags], I64)
        self._windows = ws.fn.table([window for _, window in lags])
        self._written = ws.fn.variable(-1, I64)  # the newest record
        self._places = ws.vectors(len(lags))  # the first record that may still be needed
        for k in ws.fn.range(0, len(lags)):
            self._places[k] = 0.0
        self._terms = 0

    def _start_of(self, record: Value) -> Value:
        result: Value = (record & (self._ws.args["ring"] - 1)) * record_size(self._count)
        return result

    def _read(self, records: Value, field: Index) -> Value:
        fn = self._fn
        offsets = (self._start_of(records.to(I64)) + field) * fn.lanes + fn.pack(
            range(fn.lanes), I64
        )
        return fn.args["history"].gather(offsets)

    def add(self, dense: DenseOutput) -> None:
        ws, fn, step = self._ws, self._fn, dense.step
        self._written.set(self._written.get() + 1)
        record = Vectors(fn.args["history"]).part(self._start_of(self._written.get()))
        record[0], record[1] = step.t, fn.select(step.taken, step.end, float("-inf"))
        for k in fn.range(0, self._count):
            terms = dense.terms(self._states.at(k).load(I64))
            for j, term in enumerate(terms):
                record[2 + MOST_TERMS * k + j] = term
            self._terms = len(terms)
            kept = self._written.get().to(F64) - self._places[k]
            ws.stop(kept >= fn.args["ring"].to(F64), Status.HISTORY_FULL)
            self._places[k] = self._find(k, step.t, ws.running.get())

    def _find(self, k: Value, time: Value, lanes: Value) -> Value:
        """The record of the step that holds the start of window k, which ends at `time`."""
        fn, then = self._fn, time - self._windows.at(k).load()
        place, last = fn.variable(self._places[k]), self._written.get().to(F64)
        with fn.loop():
            behind = lanes & (place.get() < last) & (self._read(place.get(), 1) < then)
            fn.leave_if(~behind.any())
            place.set(place.get() + 1.0, behind)
        return place.get()

    def fill(self, dense: DenseOutput, time: Value, out: Vectors) -> None:
        """The states at the start of each window that ends at `time`, within the last step."""
        fn = self._fn
        for k in fn.range(0, self._count):
            place, then = self._find(k, time, dense.step.taken), time - self._windows.at(k).load()
            start, end = self._read(place, 0), self._read(place, 1)
            left = dense.stepper.remaining(fn.least((end - then) / (end - start), 1.0))
            last, change, *rest = (
                self._read(place, 2 + MOST_TERMS * k + j) for j in range(self._terms)
            )
            out[k] = fn.select(then > fn.args["start"], interpolate(last, change, rest, left), 0.0)
