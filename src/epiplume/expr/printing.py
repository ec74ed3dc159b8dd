"""Expressions written back as model text."""

import math

from epiplume.expr.graph import OVER_TIME, Node, fold, written_size

_INFIX = {
    "or": (" or ", 1),
    "and": (" and ", 2),
    "lt": (" < ", 4),
    "le": (" <= ", 4),
    "gt": (" > ", 4),
    "ge": (" >= ", 4),
    "eq": (" == ", 4),
    "ne": (" != ", 4),
    "add": (" + ", 5),
    "sub": (" - ", 5),
    "mul": ("*", 6),
    "div": ("/", 6),
    "pow": ("^", 8),
}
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
        sign, level = _INFIX[item.op]
        left = level + (item.op == "pow" or level == _COMPARISON)
        return _bound(args[0], left) + sign + _bound(args[1], level + (item.op != "pow")), level
    parts = [text for text, _ in args]
    if item.op == "interpolate":
        parts = [f'"{item.value.file}"', f'"{item.value.column}"']
    elif item.op == "incidence" and item.value is not None:
        parts.append(show_number(item.value))
    return f"{OVER_TIME.get(item.op, item.op)}({', '.join(parts)})", _ATOM


def _bound(text: _Text, level: int) -> str:
    return text[0] if text[1] >= level else f"({text[0]})"
