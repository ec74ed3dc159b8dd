"""Expressions written back as model text."""

import math

from epiplume.expr.dot import weights_in
from epiplume.expr.graph import OVER_TIME, Node, fold, written_size

# The operators, from the loosest to the tightest.
_LEVELS = ("or", "and", "", "lt le gt ge eq ne", "add sub", "mul div", "", "pow")
SIGNS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_SIGNS = {**SIGNS, "add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "^"}
_INFIX = {op: level for level, ops in enumerate(_LEVELS, 1) for op in ops.split()}
_LONGEST = 50_000
_NOT, _COMPARISON, _PRODUCT, _SIGN, _ATOM = 3, 4, 6, 7, 9

_Text = tuple[str, int]  # with how tightly it binds


def show(expression: Node) -> str:

    if written_size(expression) > _LONGEST:
        return "(too long to show)"
    return fold([expression], _visit)[expression][0]


def show_number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _visit(item: Node, args: list[_Text]) -> _Text:
    if item.op == "num" and item.value == math.pi:
        return "pi", _ATOM
    if item.op == "num":
        return show_number(item.value), _ATOM if item.value >= 0 else _SIGN
    if item.op == "sym":
        return item.value, _ATOM
    if item.op == "neg":  # -(a*b) and (-a)*b are the same number
        return "-" + _bound(args[0], _PRODUCT), min(_SIGN, max(args[0][1], _PRODUCT))
    if item.op == "not":
        return "not " + _bound(args[0], _NOT), _NOT
    if item.op in _INFIX:
        level, sign = _INFIX[item.op], _SIGNS.get(item.op, item.op)
        sign = sign if level >= _PRODUCT else f" {sign} "
        left = level + (item.op == "pow" or level == _COMPARISON)
        return _bound(args[0], left) + sign + _bound(args[1], level + (item.op != "pow")), level
    if item.op == "dot":
        return " + ".join(map(_weighted, weights_in(item.value).tolist(), args)), _INFIX["add"]
    if item.op == "select" and item.value:  # a random walk
        return item.value, _ATOM
    parts = _arguments(item, [text for text, _ in args])
    return f"{OVER_TIME.get(item.op, item.op)}({', '.join(parts)})", _ATOM


def _weighted(weight: float, term: _Text) -> str:
    if weight == 1:
        return _bound(term, _PRODUCT)
    return f"{show_number(weight)}*{_bound(term, _PRODUCT + 1)}"


def _arguments(item: Node, parts: list[str]) -> list[str]:
    if item.op == "interpolate":
        parts = [f'"{item.value.file}"', f'"{item.value.column}"']
        parts += ['"constant"'] * item.value.in_steps
    elif item.op == "Rt":
        parts = []
    elif item.op == "delayed":
        family, keys = item.value
        stated = ", ".join(f"{key} = {x}" for key, x in zip(keys, parts[1:], strict=True))
        parts = [parts[0], f"{family}({stated})"]
    elif item.op == "column":
        parts = [f'"{item.value}"']
    elif item.op == "incidence" and item.value is not None:
        parts.append(show_number(item.value))
    return parts


def _bound(text: _Text, level: int) -> str:
    return text[0] if text[1] >= level else f"({text[0]})"
