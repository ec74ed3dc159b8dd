"""Expression graphs to IR."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence

from epiplume.expr.curves import Steps
from epiplume.expr.evaluate import FACTORIALS
from epiplume.expr.graph import Node, walk
from epiplume.jit import vmath
from epiplume.jit.ir import BOOL, F64, I64, PTR, Function, Value, Vectors
from epiplume.jit.products import find_products

# Above this many operations, expressions are compiled once and called.
_INLINE_LIMIT = 120
_COSTLY = {"exp", "log", "log10", "sin", "cos", "tanh", "pow", "lookup", "atan", "factorial"}

_RULES: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": Value.eq,
    "ne": Value.ne,
    "exp": vmath.exp,
    "log": vmath.log,
    "log10": lambda x: vmath.log(x) * (1 / math.log(10)),
    "sin": vmath.sin,
    "cos": vmath.cos,
    "tanh": vmath.tanh,
    "atan": lambda x: x.fn.pack([x.fn.call("atan", F64, 0, x.lane(i)) for i in range(x.lanes)]),
    "factorial": lambda x: _lookup(Steps(tuple(map(float, range(172))), FACTORIALS), x),
    "pow": vmath.power,
    "sqrt": lambda x: x.fn.math("sqrt", x),
    "floor": lambda x: x.fn.math("floor", x),
    "min": lambda a, b: a.fn.math("minimum", a, b),  # these two keep NaN, as NumPy does
    "max": lambda a, b: a.fn.math("maximum", a, b),
}
_LOGIC: dict[str, Callable[..., Value]] = {
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
}


def _number(value: Value) -> Value:
    return value.fn.select(value, 1.0, 0.0) if value.kind == BOOL else value


def _truth(value: Value) -> Value:
    return value if value.kind == BOOL else value.ne(0.0)


def _lookup(steps: Steps, t: Value) -> Value:
    """A binary search in each lane. It runs once per stretch between switches, not per step."""
    fn = t.fn
    size = 1 << len(steps.knots).bit_length()
    knots = fn.table(steps.knots + (math.nan,) * (size - len(steps.knots)))
    passed = fn.variable(fn.vector(0, I64))
    for level in fn.range(1, size.bit_length()):
        further = passed.get() + (fn.constant(size, I64) >> level)
        passed.set(further, knots.gather(further - 1) <= t)
    return fn.table(steps.levels).gather(passed.get())


def _operation(item: Node, args: list[Value]) -> Value:
    if item.op in _LOGIC:
        return _LOGIC[item.op](*map(_truth, args))
    if item.op == "if":
        return args[0].fn.select(_truth(args[0]), _number(args[1]), _number(args[2]))
    args = [_number(arg) for arg in args]
    if item.op == "lookup":
        return _lookup(item.value, args[0])
    if item.op == "pow" and item.args[1].op == "num":
        exponent = item.args[1].value
        if abs(exponent) <= 64 and exponent % 1 == 0:
            return vmath.whole_power(args[0], int(exponent))
    return _RULES[item.op](*args)


class Routine:
    """Expressions of `t`, the states and the constants, traced in place or else called.

    `outputs` maps a position in the output array to its expression.
    """

    def __init__(self, fn: Function, outputs: Mapping[int, Node] | Sequence[Node]) -> None:
        self._fn = fn
        self._outputs = dict(outputs if isinstance(outputs, Mapping) else enumerate(outputs))
        self._name = ""
        work = [item for item in walk(self._outputs.values()) if item.args]
        self._large = sum(20 if item.op in _COSTLY else 1 for item in work) > _INLINE_LIMIT

    def __call__(self, t: Value, y: Vectors, constants: Vectors, out: Vectors) -> None:
        if not self._large:
            self._trace(t, y, constants, out)
            return
        module = self._fn.module
        if not self._name:
            self._name = f"routine{len(module.functions)}"
            args = module.function(self._name, t=(F64, module.lanes), y=PTR, c=PTR, out=PTR).args
            self._trace(args["t"], Vectors(args["y"]), Vectors(args["c"]), Vectors(args["out"]))
        self._fn.run(self._name, t, y.address, constants.address, out.address)

    def _trace(self, t: Value, y: Vectors, constants: Vectors, out: Vectors) -> None:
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
            else:
                known[item] = _operation(item, [known[arg] for arg in item.args])
            for position in places.get(item, ()):
                out[position] = _number(known[item])
