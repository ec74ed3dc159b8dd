"""Writing the states, and their totals, at the output times."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from epiplume.engine.dense_output import Step, interpolate, share_left
from epiplume.engine.solvers.explicit import Stepper
from epiplume.engine.step_control import LOOKAHEAD
from epiplume.engine.system import System
from epiplume.engine.workspace import UNROLLED, Workspace
from epiplume.jit.ir import I64, Index, Value, Vectors

_TERMS = 5  # room for a state's value at the end of a step, its change, and the coefficients


class Saver:
    """The path of a total is put together once in a step, and not once for each output time.

    Each row of `out` comes from a slot: a state, then the earlier values, then the totals.
    """

    def __init__(self, ws: Workspace, first: Value) -> None:
        self._ws, self._fn, self._args = ws, ws.fn, ws.args
        self._out = ws.args["out"].at(first)
        self._pending = ws.fn.variable(0, I64)

    @property
    def next(self) -> Value:
        """The first output time that some lane has not passed."""
        return self._pending.get()

    def time(self, output: Value) -> Value:
        return self._fn.vector(self._args["times"].at(output).load())

    def upcoming(self, ahead: Index) -> Value:
        output = self.next + ahead
        if isinstance(ahead, Value):  # the times are padded for LOOKAHEAD only
            output = self._fn.least(output, self._args["n_times"] + LOOKAHEAD)
        return self.time(output)

    def skip_passed(self) -> None:
        ws, fn = self._ws, self._fn
        with fn.loop():
            fn.leave_if((ws.running.get() & (ws.t.get() < self.time(self.next))).any())
            self._pending.set(self.next + 1)

    def now(self, lanes: Value) -> None:
        """Output at the time of an event is written again here, so it is after the event."""
        ws, fn, slack = self._ws, self._fn, self._ws.slack()
        for output in fn.range(fn.greatest(self.next - 1, 0), self._args["n_times"]):
            ahead = fn.greatest(self.time(output), self._args["start"]) - ws.t.get()
            fn.leave_if(~(lanes & (ahead <= slack)).any())
            for i in self._wanted():
                self._slot(i)[0] = ws.y[i]
            self._add_up(1)
            self._look_back(ws.t.get(), 1)
            for slot, cell in self._rows(output):
                cell.set(0, slot[0], lanes & (abs(ahead) <= slack))

    def within(self, stepper: Stepper, step: Step) -> None:
        """Interpolate to the output times that this step passes."""
        ws, fn = self._ws, self._fn
        reach, count = fn.select(step.taken, step.end, float("-inf")), 0
        with fn.when((reach >= self.time(self.next)).any()):
            for i in self._wanted():
                terms, slot = (
                    [ws.y1[i], ws.y[i] - ws.y1[i], *stepper.dense(i, step.h)],
                    self._slot(i),
                )
                for count, term in enumerate(terms, 1):
                    slot[count - 1] = term
            self._add_up(count)
            left_at = share_left(stepper, step)
            for output in fn.range(self.next, self._args["n_times"]):
                time = self.time(output)
                fn.leave_if(~(reach >= time).any())
                inside, left = (reach >= time) & (step.t < time), left_at(time)
                self._look_back(time, count)
                for slot, cell in self._rows(output):
                    end, change, *coefficients = (slot[k] for k in range(count))
                    cell.set(0, interpolate(end, change, coefficients, left), inside)
                    cell.part(1).address.prefetch()  # for the next block of members

    def blank(self, lanes: Value) -> None:
        with self._fn.when(lanes.any()):
            for output in self._fn.range(0, self._args["n_times"]):
                for _, cell in self._rows(output):
                    cell.set(0, float("nan"), lanes)

    def _slot(self, index: Index) -> Vectors:
        return Vectors(self._args["saved"]).part(index * _TERMS)

    def _entry(self, table: str, index: Index) -> Value:
        return self._args[table].at(index).load(I64)

    def _wanted(self) -> Iterable[Index]:
        """Of a large model, only the states that are written out."""
        if self._ws.size <= UNROLLED:
            return self._ws.each()
        return (self._entry("kept", k) for k in self._fn.range(0, self._args["n_kept"]))

    def _add_up(self, count: int) -> None:
        fn = self._fn
        for k in fn.range(0, self._args["n_totals"]):
            sums = [fn.variable(fn.vector(0.0)) for _ in range(count)]
            for j in fn.range(self._entry("totals", k), self._entry("totals", k + 1)):
                slot = self._slot(self._entry("kept", j))
                for term, total in enumerate(sums):
                    total.set(total.get() + slot[term])
            for term, total in enumerate(sums):
                self._slot(k + self._ws.system.width)[term] = total.get()

    def _look_back(self, time: Value, count: int) -> None:
        """An earlier value is looked up for each time, and so its path is flat."""
        ws, system = self._ws, self._ws.system
        if system.saves_lags:
            ws.look_back(time)
            for k in ws.each(len(system.lags)):
                for term in range(count):
                    value = 0.0 if term else ws.constants[system.first_lag + k]
                    self._slot(ws.size + k)[term] = value

    def _rows(self, output: Value) -> Iterator[tuple[Vectors, Vectors]]:
        """For each row: its slot, and its place in `out` at this time."""
        fn, stride = self._fn, self._args["stride"]
        cell, apart = fn.variable(self._out.at(output * stride)), self._args["n_times"] * stride
        for k in fn.range(0, self._args["n_rows"]):
            yield self._slot(self._entry("slots", k)), Vectors(cell.get())
            cell.set(cell.get().at(apart))


class Layout:
    """What a Saver needs to be told of the rows, each of which adds up some states."""

    def __init__(self, rows: Sequence[Sequence[int]], system: System) -> None:
        totals = [row for row in rows if len(row) > 1]
        later = itertools.count(system.width)
        single = [row[0] for row in rows if len(row) == 1 and row[0] < system.size]
        tables = {
            "slots": [next(later) if len(row) > 1 else row[0] for row in rows],
            "kept": [*itertools.chain(*totals), *single],
            "totals": np.cumsum([0, *map(len, totals)]),
        }
        self._tables = {name: np.array(x, np.int64) for name, x in tables.items()}
        self.rows, self.vectors = len(rows), _TERMS * (system.width + len(totals))
        self.arguments = {name: x.ctypes.data for name, x in self._tables.items()}
        self.arguments |= {
            "n_rows": len(rows),
            "n_kept": len(self._tables["kept"]),
            "n_totals": len(totals),
            # Waiting costs steps of all the states. Not waiting costs interpolations of the rows.
            "lookahead": max(2, 2 * system.size // max(1, len(rows))),
        }
