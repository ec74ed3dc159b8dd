"""libSBML's mathematics to expressions, and back."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, reduce
from itertools import pairwise
from typing import Any

from epiplume.errors import InputError
from epiplume.expr import graph
from epiplume.expr.graph import ONE, TIME, TRUTH_VALUED, ZERO, Node, node, number, symbol
from epiplume.expr.operations import operation
from epiplume.expr.printing import show
from epiplume.io.sbml import libsbml
from epiplume.language.parser import MAX_LINE

_MAX_NODES = 2_000_000  # nodes, since functions that call functions can multiply without end
_AVOGADRO = 6.02214179e23  # as SBML defines it
NAN = node("div", ZERO, ZERO)


class UnsupportedError(InputError):
    """Names a part of SBML that has no counterpart here."""


def as_text(value: Node) -> str:
    if graph.written_size(value) > MAX_LINE:
        raise UnsupportedError("an expression that is past the limit of a line")
    return show(value)


def real(value: float) -> Node:
    if math.isfinite(value):
        return number(value)
    return NAN if math.isnan(value) else node("div", number(math.copysign(1, value)), ZERO)


def _call(name: str) -> Callable[..., Node]:
    return partial(node, name)


def _chain(op: str, empty: Node) -> Callable[..., Node]:
    return lambda *args: reduce(_call(op), args) if args else empty


def _comparison(op: str) -> Callable[..., Node]:
    return lambda *args: _chain("and", ONE)(*(node(op, a, b) for a, b in pairwise(args)))


def _inverse(x: Node) -> Node:
    return node("div", ONE, x)


def _piecewise(*args: Node) -> Node:
    result = args[-1] if len(args) % 2 else NAN
    for k in reversed(range(len(args) // 2)):
        result = node("if", args[2 * k + 1], args[2 * k], result)
    return result


def _log(base: Node, x: Node | None = None) -> Node:
    if x is None or base is number(10):
        return node("log10", x or base)
    return node("log", x) / node("log", base)


def _root(degree: Node, x: Node | None = None) -> Node:
    if x is None or degree is number(2):
        return node("sqrt", x or degree)
    return node("pow", x, _inverse(degree))


def _quotient(a: Node, b: Node) -> Node:
    return node("if", node("lt", a / b, ZERO), node("ceil", a / b), node("floor", a / b))


def _asinh(x: Node) -> Node:
    return node("log", x + node("sqrt", x * x + 1))


def _acosh(x: Node) -> Node:
    return node("log", x + node("sqrt", x * x - 1))


def _atanh(x: Node) -> Node:
    return node("log", (ONE + x) / (ONE - x)) / 2


_ARCS: dict[str, Callable[..., Node]] = {x: _call(f"a{x}") for x in ("sin", "cos", "tan")}
_ARCS |= {"sinh": _asinh, "cosh": _acosh, "tanh": _atanh}
_RECIPROCALS = {
    "csc": "sin",
    "sec": "cos",
    "cot": "tan",
    "csch": "sinh",
    "sech": "cosh",
    "coth": "tanh",
}

# By the name of libSBML's constant. The nodes are only ever written out as model text.
_RULES: dict[str, Callable[..., Node]] = {
    "PLUS": _chain("add", ZERO),
    "TIMES": _chain("mul", ONE),
    "MINUS": lambda *x: node("neg" if len(x) == 1 else "sub", *x),
    "DIVIDE": _call("div"),
    "POWER": _call("pow"),
    "NAME_TIME": lambda: TIME,
    "NAME_AVOGADRO": lambda: number(_AVOGADRO),
    "CONSTANT_E": lambda: node("exp", ONE),
    "CONSTANT_PI": lambda: symbol("pi"),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "LOGICAL_AND": _chain("and", ONE),
    "LOGICAL_OR": _chain("or", ZERO),
    "LOGICAL_NOT": _call("not"),
    "LOGICAL_XOR": lambda *x: node("mod", graph.total(node("ne", a, ZERO) for a in x), number(2)),
    "LOGICAL_IMPLIES": lambda a, b: node("or", node("not", a), b),
    **{f"RELATIONAL_{k}": _comparison(op) for k, op in (("EQ", "eq"), ("NEQ", "ne"), ("LT", "lt"))},
    **{
        f"RELATIONAL_{k}": _comparison(op) for k, op in (("LEQ", "le"), ("GT", "gt"), ("GEQ", "ge"))
    },
    **{f"FUNCTION_{x.upper()}": _call(x) for x in ("abs", "exp", "floor", "factorial", *_ARCS)},
    **{f"FUNCTION_ARC{x.upper()}": rule for x, rule in _ARCS.items()},
    **{
        f"FUNCTION_{k.upper()}": lambda a, x=x: _inverse(node(x, a))
        for k, x in _RECIPROCALS.items()
    },
    **{
        f"FUNCTION_ARC{k.upper()}": lambda a, x=x: _ARCS[x](_inverse(a))
        for k, x in _RECIPROCALS.items()
    },
    "FUNCTION_DELAY": lambda x, delay: node("lag", x, delay),
    "FUNCTION_CEILING": _call("ceil"),
    "FUNCTION_LN": _call("log"),
    "FUNCTION_LOG": _log,
    "FUNCTION_ROOT": _root,
    "FUNCTION_POWER": _call("pow"),
    "FUNCTION_PIECEWISE": _piecewise,
    "FUNCTION_MIN": _chain("min", NAN),
    "FUNCTION_MAX": _chain("max", NAN),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: a - b * _quotient(a, b),
}


@cache
def _rules() -> dict[int, Callable[..., Node]]:
    return {getattr(libsbml(), f"AST_{name}"): rule for name, rule in _RULES.items()}


class Reader:
    """Function definitions are written out where they are called."""

    def __init__(
        self, model: Any, meaning: Callable[[str], Node], rate_of: Callable[[Node], Node]
    ) -> None:
        self._model, self._meaning, self._rate_of, self._spent = model, meaning, rate_of, 0

    def __call__(self, root: Any, local: Mapping[str, Node] | None = None, depth: int = 0) -> Node:
        # libSBML nests a long sum as deep as it is long, so this keeps its own stack.
        done: list[Node] = []
        stack = [(root, False)]
        while stack:
            item, ready = stack.pop()
            count = item.getNumChildren()
            if not ready:
                stack.append((item, True))
                stack += [(item.getChild(k), False) for k in reversed(range(count))]
                continue
            self._spent += 1
            if self._spent > _MAX_NODES or depth > 100:
                raise UnsupportedError("functions that expand past the limit")
            args = [done.pop() for _ in range(count)][::-1]
            done.append(self._apply(item, args, local or {}, depth))
        return done[0]

    def _apply(
        self, item: Any, args: Sequence[Node], local: Mapping[str, Node], depth: int
    ) -> Node:
        kind, name = item.getType(), item.getName()
        if item.isNumber():
            return real(item.getValue())
        if kind == libsbml().AST_NAME:
            return local.get(name) or self._meaning(name)
        called = kind == libsbml().AST_FUNCTION
        function = self._model.getFunctionDefinition(name or "") if called else None
        if function is not None and function.getBody() and function.getNumArguments() == len(args):
            given = {function.getArgument(k).getName(): arg for k, arg in enumerate(args)}
            return self(function.getBody(), given, depth + 1)
        if kind == libsbml().AST_FUNCTION_RATE_OF and len(args) == 1:
            return self._rate_of(args[0])
        try:
            return _rules()[kind](*args)
        except (KeyError, TypeError):
            raise UnsupportedError(f"the function `{name}`") from None


_SYMBOL = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/{0}">{0}</csymbol>'.format


def to_mathml(root: Node, identifier: Callable[[str], str]) -> tuple[str, ...]:
    """SBML keeps truth values and numbers apart, so each is converted where the other is due."""

    def apply(op: str, *args: str) -> str:
        return f"<apply><{op}/>{''.join(args)}</apply>"

    def pick(condition: str, yes: str, no: str) -> str:
        return f"<piecewise><piece>{yes}{condition}</piece><otherwise>{no}</otherwise></piecewise>"

    def visit(item: Node, parts: list[tuple[str, str]]) -> tuple[str, str]:
        """As a number, and as a truth value."""
        x, truths = [part[0] for part in parts], [part[1] for part in parts]
        if item.op in TRUTH_VALUED:
            truth = apply(operation(item).mathml, *(truths if operation(item).logical else x))
            return pick(truth, "<cn>1</cn>", "<cn>0</cn>"), truth
        if item.op == "num":
            text = f"<cn>{item.value!r}</cn>"
        elif item.op == "sym":
            text = _SYMBOL("time") if item is TIME else f"<ci>{identifier(item.value)}</ci>"
        elif item.op == "lag":
            text = f"<apply>{_SYMBOL('delay')}{''.join(x)}</apply>"
        elif item.op == "if":
            text = pick(truths[0], x[1], x[2])
        elif item.op == "mod":
            text = apply("minus", x[0], apply("times", x[1], apply("floor", apply("divide", *x))))
        else:
            text = apply(operation(item).mathml, *x)
        return text, apply("neq", text, "<cn>0</cn>")

    as_number, as_truth = graph.fold([root], visit)[root]
    wrap = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'.format
    return tuple(map(wrap, (as_number, as_truth)))
