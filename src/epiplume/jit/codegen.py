"""Expression graphs to IR."""

import math
from collections.abc import Mapping, Sequence

from epiplume.expr.graph import Node, walk
from epiplume.expr.operations import operation
from epiplume.jit import vmath
from epiplume.jit.ir import BOOL, F64, I64, PTR, Function, Value, Vectors
from epiplume.jit.products import find_products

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


def _selected(item: Node, known: Mapping[Node, Value], constants: Vectors) -> Value:
    """Constants are fetched by their place, so that the code does not grow with their number."""
    index, entries = _number(known[item.args[0]]), item.args[1:]
    fn, valid = index.fn, (index >= 0.0) & (index < float(len(entries)))
    valid &= fn.math("floor", index).eq(index)
    table = fn.table([x.value * fn.lanes if x.op == "constant" else 0 for x in entries])
    offsets = table.gather(fn.select(valid, index, 0.0).to(I64)).to(I64)
    fetched = constants.address.gather(offsets + fn.pack(range(fn.lanes), I64))
    others = {k: _number(known[x]) for k, x in enumerate(entries) if x.op != "constant"}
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
        self._large = sum(20 if operation(item).costly else 1 for item in work) > _INLINE_LIMIT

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
        known: dict[Node, Value] = {}
        places: dict[Node, list[int]] = {}
        for position, item in self._outputs.items():
            places.setdefault(item, []).append(position)
        products = find_products(places) if self._large else {}
        for item in walk(places, {row: product.columns for row, product in products.items()}):
            if product := products.get(item):
                if item not in known:
                    known |= product.trace(t.fn, (_number(known[x]) for x in product.columns))
            elif item.op == "num":
                known[item] = t.fn.vector(item.value)
            elif item.op == "sym":
                known[item] = t
            elif item.op in ("state", "constant"):
                known[item] = (y if item.op == "state" else constants)[item.value]
            elif item.op == "select" and len(item.args) > _FEW_ENTRIES:
                known[item] = _selected(item, known, constants)
            else:
                known[item] = _operation(item, [known[arg] for arg in item.args])
            for position in places.get(item, ()):
                out[position] = _number(known[item])
