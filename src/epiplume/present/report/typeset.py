"""Expressions as MathML, which browsers typeset without any script."""

import math
import re
import unicodedata
from html import escape

from epiplume.expr import graph
from epiplume.expr.dot import written_out
from epiplume.expr.graph import OVER_TIME, Node
from epiplume.expr.printing import show

_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_SIGNS = {"lt": "&lt;", "le": "≤", "gt": "&gt;", "ge": "≥", "eq": "=", "ne": "≠"}
_SIGNS |= {"add": "+", "sub": "−", "and": "∧", "or": "∨"}
_TEST, _SUM, _PRODUCT, _ATOM = range(4)

_Part = tuple[str, int]  # with how tightly it binds


def name(text: str) -> str:
    """`beta2` and `I[child]` get subscripts, and Greek names their letters."""
    base, _, strata = text.removesuffix("]").partition("[")
    match = re.fullmatch(r"([^\W\d_]+)(?:_(.+)|(\d+))", base)
    letters, small = (match[1], match[2] or match[3]) if match else (base, "")
    if len(letters) > 1 and letters not in _GREEK:
        letters, small = base, ""
    main = f"<mi>{escape(_GREEK.get(letters, letters))}</mi>"
    below = ",".join(filter(None, (small, strata)))
    return f"<msub>{main}<mtext>{escape(below)}</mtext></msub>" if below else main


def equation(left: str, right: Node, derivative: bool = False) -> str:
    """Each term is an element of its own, so that a long equation wraps on a narrow screen."""
    head = name(left)
    if derivative:
        d = '<mi mathvariant="normal">d</mi>'
        head = f"<mfrac><mrow>{d}{head}</mrow><mrow>{d}<mi>t</mi></mrow></mfrac>"
    pieces = [head + '<mo form="infix">=</mo>']
    for k, (sign, term) in enumerate(graph.signed_terms(*written_out([right]))):
        operator = f'<mo form="{"infix" if k else "prefix"}">{"+−"[sign < 0]}</mo>'
        pieces.append(
            operator * (k > 0 or sign < 0) + _bound(graph.fold([term], _visit)[term], _PRODUCT)
        )
    return " ".join(f'<math displaystyle="true">{piece}</math>' for piece in pieces)


def _bound(part: _Part, level: int) -> str:
    return f"<mrow>{part[0]}</mrow>" if part[1] >= level else _bracketed(part[0])


def _bracketed(inner: str) -> str:
    return f"<mrow><mo>(</mo>{inner}<mo>)</mo></mrow>"


def _number(value: float) -> _Part:
    digits, _, exponent = f"{value:.8g}".replace("-", "−").partition("e")
    if not exponent:
        return f"<mn>{digits}</mn>", _ATOM if value >= 0 else _SUM
    power = exponent[0].strip("+") + exponent[1:].lstrip("0")
    return f"<mn>{digits}</mn><mo>×</mo><msup><mn>10</mn><mn>{power}</mn></msup>", _SUM


def _visit(item: Node, x: list[_Part]) -> _Part:
    if item.op in _SIGNS:
        level = _SUM if item.op in ("add", "sub") else _TEST
        right = _bound(x[1], level + (item.op == "sub"))
        return f"{_bound(x[0], level)}<mo>{_SIGNS[item.op]}</mo>{right}", level
    match item.op:
        case "num":
            return (name("pi"), _ATOM) if item.value == math.pi else _number(item.value)
        case "sym":
            return name(item.value), _ATOM
        case "neg":
            return f"<mo>−</mo>{_bound(x[0], _PRODUCT)}", _SUM
        case "mul":
            gap = "<mo>⋅</mo>" if item.args[1].op == "num" else '<mspace width="0.2em"/>'
            return _bound(x[0], _PRODUCT) + gap + _bound(x[1], _PRODUCT), _PRODUCT
        case "div":
            return f"<mfrac>{_bound(x[0], _TEST)}{_bound(x[1], _TEST)}</mfrac>", _PRODUCT
        case "pow":
            return f"<msup>{_bound(x[0], _ATOM)}{_bound(x[1], _TEST)}</msup>", _PRODUCT
        case "sqrt":
            return f"<msqrt>{x[0][0]}</msqrt>", _ATOM
        case "interpolate" | "delayed" | "Rt" | "lookup":
            return f"<mtext>{escape(show(item))}</mtext>", _ATOM
    window = [_number(item.value)] if item.op == "incidence" and item.value else []
    arguments = "<mo>,</mo>".join(text for text, _ in [*x, *window])
    return f"<mi>{OVER_TIME.get(item.op, item.op)}</mi>{_bracketed(arguments)}", _ATOM
