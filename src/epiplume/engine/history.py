"""Earlier values of some states, kept for as long as a delay looks back.

Every pass of the solver adds a record of its step to a ring, for all lanes at once. Each lane then
has its own place in the ring for each delay.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce

from epiplume.engine.dense_output import DenseOutput, Step, interpolate
from epiplume.engine.solvers.explicit import Stepper
from epiplume.engine.workspace import Status, Workspace
from epiplume.jit.ir import F64, I64, Index, Value, Vectors

# A record has the ends of a step's polynomial; the time up to which it holds; which derivative
# may jump at its start; and then the terms of each state.
_START, _END, _VALID, _ORDER, _HEAD = range(5)
_TERMS = 5
_SMOOTH = 6  # a jump in a higher derivative is left to the step control
_MOST_DISCONTINUITIES = 500  # that one may lead to, with several delays
_ROUNDS = 4  # of a step that is longer than a delay


def record_size(lags: int) -> int:
    return _HEAD + _TERMS * lags


class History:
    def __init__(self, ws: Workspace, stepper: Stepper) -> None:
        self._ws, self._fn, self._stepper, system = ws, ws.fn, stepper, ws.system
        self._states = [state for state, _ in system.lags]
        owners = [delay for _, delay in system.lags]
        self._firsts = [*map(owners.index, range(len(system.delays))), len(owners)]
        self._delays = ws.evaluate(system.delays, ws.t.get())
        self._places = ws.vectors(len(system.delays))  # the first record that may still be needed
        for g in self._each_delay():
            self._places[g] = 0.0
            ws.stop(~(self._delays[g] >= 0.0), Status.NEGATIVE_DELAY)
        self._written = ws.fn.variable(0, I64)  # the newest record
        self._order = ws.fn.variable(ws.fn.vector(math.inf))
        self._own_end = ws.fn.variable(ws.fn.vector(-math.inf))
        self._write_line(ws.t.get() - (abs(ws.t.get()) + 1.0), ws.t.get(), None)
        self._newest()[_VALID], self._newest()[_ORDER] = ws.t.get(), math.inf
        ws.look_back = self._look_back

    def _each_delay(self) -> Iterable[Index]:
        count = len(self._ws.system.delays)
        return range(count) if count == 1 else self._fn.range(0, count)

    def _lags(self, first: Index, stop: Index) -> Iterable[tuple[Index, Index]]:
        """Each with its state."""
        if isinstance(first, int) and isinstance(stop, int) and stop - first <= 2:
            return [(k, self._states[k]) for k in range(first, stop)]
        table = self._fn.table(self._states, I64)
        return ((k, table.at(k).load(I64)) for k in self._fn.range(first, stop))

    def _start_of(self, record: Value) -> Value:
        result: Value = (record & (self._ws.args["ring"] - 1)) * record_size(len(self._states))
        return result

    def _record(self, number: Value) -> Vectors:
        return Vectors(self._fn.args["history"]).part(self._start_of(number))

    def _newest(self) -> Vectors:
        return self._record(self._written.get())

    def _read(self, records: Value, field: Index) -> Value:
        fn = self._fn
        offsets = (self._start_of(records.to(I64)) + field) * fn.lanes
        return fn.args["history"].gather(offsets + fn.pack(range(fn.lanes), I64))

    def _write(self, start: Value, end: Value, terms: Callable[[Index], list[Value]]) -> None:
        record = self._newest()
        record[_START], record[_END] = start, end
        for k, i in self._lags(0, len(self._states)):
            for j, term in enumerate([*terms(i), *[self._fn.vector(0.0)] * _TERMS][:_TERMS]):
                record[_HEAD + _TERMS * k + j] = term

    def _write_line(self, start: Value, end: Value, slopes: Vectors | None) -> None:
        def terms(i: Index) -> list[Value]:
            y = self._ws.y[i]
            return [y] if slopes is None else [y + (rise := slopes[i] * (end - start)), -rise]

        self._write(start, end, terms)

    def write(self, step: Step) -> None:
        dense = DenseOutput(self._stepper, step, partial(self._ws.each_of, sorted({*self._states})))
        self._write(step.t, step.end, dense.terms)

    def open(self) -> None:
        """Begin the record of a step, and let go of what no lane needs any more."""
        ws, fn = self._ws, self._fn
        for g in self._each_delay():
            then = ws.t.get() - self._delays[g] - ws.slack() * 2.0
            self._places[g] = self._find(g, then)
            kept = self._written.get().to(F64) + 1.0 - self._places[g]
            ws.stop(kept >= fn.args["ring"].to(F64), Status.HISTORY_FULL)
        self._written.set(self._written.get() + 1)
        self._newest()[_VALID], self._newest()[_ORDER] = -math.inf, self._order.get()

    def close(self, step: Step) -> None:
        self._newest()[_VALID] = self._fn.select(step.taken, step.end, -math.inf)
        self._order.set(math.inf, step.taken)

    def _find(self, g: Index, time: Value) -> Value:
        """The record that holds `time`, or else the newest."""
        fn = self._fn
        place, last = fn.variable(self._places[g]), self._written.get().to(F64)
        with fn.loop():
            behind = (place.get() < last) & (self._read(place.get(), _VALID) < time)
            fn.leave_if(~(behind := behind & self._ws.running.get()).any())
            place.set(place.get() + 1.0, behind)
        return place.get()

    def _look_back(self, time: Value) -> None:
        """Where the past jumps, an interval sees the side that lies within it."""
        ws, fn, firsts = self._ws, self._fn, self._fn.table(self._firsts, I64)
        inside = fn.greatest(
            fn.least(time, ws.interval_end.get() - ws.slack()), ws.t.get() + ws.slack()
        )
        for g in self._each_delay():
            place = self._find(g, inside - self._delays[g])
            start, end = self._read(place, _START), self._read(place, _END)
            share = fn.least((end - (time - self._delays[g])) / (end - start), 1.0)
            left = self._stepper.remaining(share)
            ends = (
                self._firsts if isinstance(g, int) else [firsts.at(g + j).load(I64) for j in (0, 1)]
            )
            for k, _ in self._lags(*ends):
                last, change, *rest = (
                    self._read(place, _HEAD + _TERMS * k + j) for j in range(_TERMS)
                )
                ws.constants[ws.system.first_lag + k] = interpolate(last, change, rest, left)

    def attempt(self, t: Value, h: Value, unsettled: Vectors) -> None:
        """A step longer than a delay looks back into itself, and so is taken several times."""
        ws, fn = self._ws, self._fn
        shortest = reduce(fn.least, (self._delays[g] for g in ws.system.driving_delays))
        overlapping = h > shortest + ws.slack()
        self._write_line(t, t + h, ws.f)
        for round_ in fn.range(1, _ROUNDS + 1):
            ws.copy(unsettled, ws.y1)
            self._stepper.attempt(t, h)
            fn.leave_if(~(overlapping & ws.running.get()).any() | round_.eq(_ROUNDS))
            self.write(Step(t, h, t + h, overlapping))
        for i in ws.each():
            unsettled[i] = fn.select(overlapping, abs(ws.y1[i] - unsettled[i]), 0.0)

    def next_discontinuity(self, lanes: Value, end: Value) -> Value:
        """A jump comes back after each delay, in a higher derivative, perhaps before `end`."""
        ws, fn, t, slack = self._ws, self._fn, self._ws.t.get(), self._ws.slack()
        driving, table = (
            ws.system.driving_delays,
            self._fn.table(self._ws.system.driving_delays, I64),
        )
        fitting = (
            x
            for x in range(1, _SMOOTH + 1)
            if math.comb(len(driving) + x, x) <= _MOST_DISCONTINUITIES
        )
        highest = float(max(fitting, default=1))
        found, order = fn.variable(end), fn.variable(fn.vector(math.inf))

        def carry(time: Value, of: Value, delay: Value) -> None:
            again = time + delay
            found.set(fn.least(again, found.get()), (of < highest) & (again > t + slack))
            order.set(fn.least(of + 1.0, order.get()), (abs(again - t) <= slack) & (delay > slack))

        for k in fn.range(0, len(driving)):
            g = table.at(k).load(I64)
            oldest = fn.select(lanes, self._places[g], self._written.get().to(F64)).reduce("fmin")
            for number in fn.range(oldest.to(I64), self._written.get() + 1):
                record = self._record(number)
                carry(record[_START], record[_ORDER], self._delays[g])
        echo = order.get().finite() & (self._own_end.get() > t + slack)
        self._order.set(fn.select(echo, order.get(), 0.0), lanes)
        self._own_end.set(end, lanes)
        for k in fn.range(0, len(driving)):
            carry(t, self._order.get(), self._delays[table.at(k).load(I64)])
        return fn.select(found.get() > end - slack, end, found.get())
