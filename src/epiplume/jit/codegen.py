"""Expression graphs to IR."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

from epiplume.expr.graph import Node, walk
from epiplume.expr.operations import operation
from epiplume.jit import vmath
from epiplume.jit.ir import BOOL, F64, I64, PTR, Function, Value, Vectors
from epiplume.jit.loops import Job, Schedule
from epiplume.jit.products import Product, find_products, needs_of

# Above this many operations, expressions are compiled once and called.
_INLINE_LIMIT = 120
_FEW_ENTRIES = 10


def _number(value: Value) -> Value:
    return value.fn.select(value, 1.0, 0.0) if value.kind == BOOL else value


def _truth(value: Value) -> Value:
    return value if value.kind == BOOL else value.ne(0.0)


def _operation(item: Node, args: list[Value]) -> Value:
    row = operation(item)
    assert row.code is not None, item.op
    truths = len(args) if row.logical else item.op == "if"
    args = [(_truth if k < truths else _number)(arg) for k, arg in enumerate(args)]
    if item.op == "pow" and item.args[1].op == "num":
        exponent = item.args[1].value
        if abs(exponent) <= 64 and exponent % 1 == 0:
            return vmath.whole_power(args[0], int(exponent))
    result: Value = row.code(vmath, *[item.value] * row.tabulated, *args)
    return result


def _selected(item: Node, args: Sequence[Value], constants: Vectors) -> Value:
    """Constants are fetched by their place, so that the code does not grow with their number."""
    index, entries = _number(args[0]), item.args[1:]
    fn, valid = index.fn, (index >= 0.0) & (index < float(len(entries)))
    valid &= fn.math("floor", index).eq(index)
    table = fn.table([x.value * fn.lanes if x.op == "constant" else 0 for x in entries])
    offsets = table.gather(fn.select(valid, index, 0.0).to(I64)).to(I64)
    fetched = constants.address.gather(offsets + fn.pack(range(fn.lanes), I64))
    others = {k: _number(args[k + 1]) for k, x in enumerate(entries) if x.op != "constant"}
    return vmath.select(index, others, fn.select(valid, fetched, math.nan))


class Routine:
    """Expressions of `t`, the states and the constants, traced in place or else called.

    `outputs` maps a position in the output array to its expression.
    """

    def __init__(self, fn: Function, outputs: Mapping[int, Node] | Sequence[Node]) -> None:
        self._fn = fn
        self._outputs = dict(outputs if isinstance(outputs, Mapping) else enumerate(outputs))
        self._name = ""
        work = [item for item in walk(self._outputs.values()) if item.args]
        self._large = (
            sum(20 if operation(x).costly else len(x.args) if x.op == "dot" else 1 for x in work)
            > _INLINE_LIMIT
        )

    def __call__(self, t: Value, y: Vectors, constants: Vectors, out: Vectors) -> None:
        if not self._large:
            self.trace(t, y, constants, out)
            return
        module = self._fn.module
        if not self._name:
            self._name = f"routine{len(module.functions)}"
            args = module.function(self._name, t=(F64, module.lanes), y=PTR, c=PTR, out=PTR).args
            self.trace(args["t"], Vectors(args["y"]), Vectors(args["c"]), Vectors(args["out"]))
        self._fn.run(self._name, t, y.address, constants.address, out.address)

    def trace(self, t: Value, y: Vectors, constants: Vectors, out: Vectors) -> None:
        products = find_products(self._outputs.values()) if self._large else {}
        if self._large and (schedule := Schedule(self._outputs, products)).pays:
            _Loops(t, y, constants, schedule).trace(out)
        else:
            _Straight(t, y, constants).trace(self._outputs, products, out)


class _Code:
    def __init__(self, t: Value, y: Vectors, constants: Vectors) -> None:
        self.fn, self._t, self._arrays = t.fn, t, {"state": y, "constant": constants}
        self.known: dict[Node, Value] = {}

    def value(self, item: Node) -> Value:
        """Its arguments must be known."""
        if item.op == "num":
            return self.fn.vector(item.value)
        if item.op == "sym":
            return self._t
        if item.op in self._arrays:
            return self._arrays[item.op][item.value]
        return self.applied(item, [self.known[arg] for arg in item.args])

    def applied(self, item: Node, args: list[Value]) -> Value:
        if item.op == "select" and len(item.args) > _FEW_ENTRIES:
            return _selected(item, args, self._arrays["constant"])
        return _operation(item, args)


class _Straight(_Code):
    def trace(
        self, outputs: Mapping[int, Node], products: Mapping[Node, Product], out: Vectors
    ) -> None:
        places: dict[Node, list[int]] = {}
        for position, item in outputs.items():
            places.setdefault(item, []).append(position)
        for item in walk(places, needs_of(products)):
            if item not in products:
                self.known[item] = self.value(item)
            elif item not in self.known:
                self._multiply(products[item])
            for position in places.get(item, ()):
                out[position] = _number(self.known[item])

    def _multiply(self, product: Product) -> None:
        if product.first_state is None:
            vector = self.fn.vectors(len(product.columns))
            for j, x in enumerate(product.columns):
                vector[j] = _number(self.known[x])
        else:
            vector = self._arrays["state"].part(product.first_state)
        product.multiply(vector, sums := self.fn.vectors(len(product.rows)))
        self.known |= {row: sums[i] for i, row in enumerate(product.rows)}


class _Loops(_Code):
    def __init__(self, t: Value, y: Vectors, constants: Vectors, schedule: Schedule) -> None:
        super().__init__(t, y, constants)
        self._schedule, self._slots = schedule, schedule.slots
        self._shared = self.fn.vectors(schedule.size)

    def trace(self, out: Vectors) -> None:
        for step in self._schedule.steps:
            if isinstance(step, Product):
                if step.first_state is None:
                    vector = self._shared.part(self._schedule.vectors[step])
                else:
                    vector = self._arrays["state"].part(step.first_state)
                step.multiply(vector, self._shared.part(self._slots[step.rows[0]]))
                continue
            target = out if step.is_output else self._shared
            if step.looped:
                self._loop(step.jobs, target)
            for job in () if step.looped else step.jobs:
                target[job.place] = self._tree(job, map(self._leaf, job.leaves))

    def _loop(self, jobs: Sequence[Job], target: Vectors) -> None:
        columns = list(zip(*(job.leaves for job in jobs), strict=True))
        for i in self.fn.range(0, len(jobs)):
            values = {column: self._leaves(column, i) for column in dict.fromkeys(columns)}
            place = self._index([job.place for job in jobs], i)
            target[place] = self._tree(jobs[0], (values[column] for column in columns))

    def _leaf(self, item: Node) -> Value:
        return self._shared[self._slots[item]] if item.args else self.value(item)

    def _leaves(self, items: Sequence[Node], i: Value) -> Value:
        """The i-th of leaves of one kind."""
        first = items[0]
        if len(set(items)) == 1:
            return self._leaf(first)
        if first.args:
            return self._shared[self._index([self._slots[x] for x in items], i)]
        if first.op == "num":
            return self.fn.vector(self.fn.table([x.value for x in items]).at(i).load())
        return self._arrays[first.op][self._index([x.value for x in items], i)]

    def _index(self, places: Sequence[int], i: Value) -> Value:
        step = places[1] - places[0]
        if all(b - a == step for a, b in pairwise(places)):
            result: Value = i * step + places[0]
            return result
        return self.fn.table(places, I64).at(i).load(I64)

    def _tree(self, job: Job, leaves: Iterator[Value]) -> Value:
        """With these values for its leaves. A leaf that stands twice may get two of them."""
        values: list[Value] = []
        waiting, ends = [(job.item, False)], set(job.leaves)
        while waiting:
            item, ready = waiting.pop()
            if ready:
                args = values[-len(item.args) :]
                values[-len(args) :] = [self.applied(item, args)]
            elif item in ends:
                values.append(next(leaves))
            else:
                waiting += [(item, True), *((x, False) for x in reversed(item.args))]
        return _number(values[0])
