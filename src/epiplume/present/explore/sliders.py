"""Which numbers in a model's text get a slider, and over what range."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

from epiplume.language.parser import PLAIN_SIGNS, parse_line
from epiplume.model import Line, Model, base_name, start_of
from epiplume.model import statements as st

MAX_ENTRIES = 20  # of a list; a longer one is data
_NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_NAME = re.compile(r"(?<![\w.])(?!pi\b)[^\W\d]\w*\b(?!\s*\()")  # of a quantity, not a function
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NOT_SLID = ("lower", "upper", "every")
_ON_ONE_SCALE = ("uniform", "triangular", "integers", "fuzzy")


class Span(NamedTuple):
    start: int
    end: int


@dataclass(frozen=True)
class Slider:
    """It writes `before`, its number and `after` over its span. An `optional` 0 is left out."""

    role: str
    span: Span
    value: float
    low: float
    high: float
    step: float
    before: str = ""
    after: str = ""
    optional: bool = False


@dataclass(frozen=True)
class Control:
    """The sliders of one line. `pieces` is its text, in which piece 2k + 1 is slider k's."""

    name: str
    label: str
    line: int
    family: str
    pieces: list[str]
    sliders: list[Slider]
    inputs: list[str] = field(default_factory=list)


def controls(model: Model) -> list[Control]:
    inputs: dict[Line, list[str]] = {}
    for name, item in model.inputs.items():
        inputs.setdefault(item.line, []).append(name)
    found = (_control(line, model) for line in model.lines)
    return [replace(x, inputs=inputs.get(model.lines[x.line - 1], [])) for x in found if x]


def _control(line: Line, model: Model) -> Control | None:
    if not isinstance(statement := parse_line(line), st.Quantity):
        return None
    plain = line.text.translate(PLAIN_SIGNS)
    code = re.split(r'["#]|\bstages\s+\d', plain)[0].rstrip()
    sign = re.search("[=~]", code)
    if not sign or code.count("(") != code.count(")"):  # the quote began the name of a file
        return None
    name = re.sub(r"^\s*init\s+", "", code[: sign.start()]).strip()
    labels = model.indices.get(name.removeprefix(base_name(name)).strip("[ ]"), ())
    if not (sliders := list(_sliders(code, sign.start(), statement, labels))):
        return None
    if isinstance(statement, st.Initial):
        sliders = [_up_to_population(x, model) for x in sliders]
    edges = [0, *(edge for slider in sliders for edge in slider.span), len(line.text)]
    return Control(
        start_of(name) if isinstance(statement, st.Initial) else name,
        statement.label,
        line.number,
        statement.distribution.family if statement.distribution and "~" in code else "",
        [line.text[a:b] for a, b in pairwise(edges)],
        sliders,
    )


def _sliders(
    code: str, sign: int, statement: st.Quantity, labels: Sequence[str]
) -> Iterator[Slider]:
    counts = isinstance(statement, st.Initial)
    if "~" in code and statement.distribution:
        found = list(_of_distribution(code, statement))
        yield from _aligned(found) if statement.distribution.family in _ON_ONE_SCALE else found
        return
    spread = re.search(r"\s*(±|\+/?-)\s*", code)
    value = Span(sign + 1, spread.start() if spread else len(code))
    centres = list(_of_value(code, value, labels, counts))
    yield from centres
    if spread:
        yield from _of_spread(code, Span(*spread.span()), centres)
    elif centres:  # a share of 0 is no spread, so that slider has no room until the value moves
        end, most = Span(len(code), len(code)), 100 * all(x.value for x in centres)
        yield Slider("± %", end, 0, 0, most, 1, " ± ", "%", optional=True)


def _up_to_population(slider: Slider, model: Model) -> Slider:
    """A state that starts empty has no size of its own to take a range from."""
    most = max((x for k, x in model.nominal.items() if k.startswith("init ") and x > 0), default=0)
    if slider.value or slider.before or not 0 < most < math.inf:
        return slider
    return replace(_ranged(slider.role, slider.span, most / 2, most >= 20), value=0, low=0)


def _of_value(code: str, span: Span, labels: Sequence[str], counts: bool) -> Iterator[Slider]:
    text = code[span.start : span.end].strip()
    if not text.startswith("["):
        yield from _of_number(code, span, "value", counts)
    elif text.count("[") == 1 and text.endswith("]") and len(labels) <= MAX_ENTRIES:
        inner = Span(code.index("[", span.start) + 1, code.rindex("]", 0, span.end))
        for label, entry in zip(labels, _split(code, inner), strict=False):
            yield from _of_number(code, entry, label, counts)


def _of_spread(code: str, sign: Span, centres: Sequence[Slider]) -> Iterator[Slider]:
    if not (found := re.fullmatch(rf"({_NUMBER})\s*(%?)", code[sign.end :])):
        return
    span, value, before = Span(sign.start, len(code)), float(found[1]), code[slice(*sign)]
    if found[2]:
        # `± 0%` is an error, so at 0 the spread is left out; or, if that ends the slider, not met.
        low = 0 if centres else 1
        yield Slider("± %", span, value, low, max(100, value), 1, before, "%", optional=not low)
    else:
        plain = _ranged("±", span, value or max((abs(x.value) for x in centres), default=0), False)
        yield replace(plain, value=value, low=0, before=before)


def _of_distribution(code: str, statement: st.Quantity) -> Iterator[Slider]:
    """A nominal value beside a distribution has no effect on a forecast, so it has no slider."""
    assert statement.distribution is not None
    whole = statement.distribution.family == "integers"
    inner = Span(code.index("(", code.index("~")) + 1, code.rindex(")"))
    for key, span in zip(statement.arguments, _split(code, inner), strict=False):
        named = re.match(r"\s*(\w+)\s*=(?!=)", code[span.start : span.end])
        role, start = (named[1], span.start + named.end()) if named else (key, span.start)
        if role not in _NOT_SLID:
            yield from _of_number(code, Span(start, span.end), role, whole)


def _aligned(sliders: Sequence[Slider]) -> Iterator[Slider]:
    """The ends of one range share a scale, so that their thumbs show how wide it is."""
    for slider in sliders:
        widest = max(sliders, key=lambda x: abs(x.value))
        low = -widest.high if any(x.value < 0 for x in sliders) else 0
        yield replace(slider, low=low, high=widest.high, step=widest.step)


def _split(code: str, span: Span) -> Iterator[Span]:
    """At the commas that are in no bracket."""
    depth, start = 0, span.start
    for i in range(*span):
        depth += (code[i] in "([") - (code[i] in ")]")
        if code[i] == "," and not depth:
            yield Span(start, i)
            start = i + 1
    yield Span(start, span.end)


def _of_number(code: str, span: Span, role: str, counts: bool) -> Iterator[Slider]:
    """Of an expression such as 1 / 7, the last number is slid."""
    text = code[span.start : span.end]
    if _NAME.search(text) or _DATE.search(text):
        return
    alone = re.fullmatch(rf"\s*(-?\s*{_NUMBER})\s*", text)
    if not (numbers := [alone] if alone else list(re.finditer(f"({_NUMBER})", text))):
        return
    (start, end), written = numbers[-1].span(1), "".join(numbers[-1][1].split())
    if not alone:
        formula = f"{text[:start]}□{text[end:]}".strip()
        role = formula if role == "value" else f"{role} = {formula}"
    value = float(written)
    whole = written.isdecimal() and value > 0 and (counts or value >= 20)
    yield _ranged(role, Span(span.start + start, span.start + end), value, whole)


def _ranged(role: str, span: Span, value: float, whole: bool) -> Slider:
    """To a round number about twice the value, in one to five hundred steps. Shares end at 1."""
    size = min(max(2 * abs(value), 1e-300), 1e300) if value else 1.0
    size = min(size, 1.0) if abs(value) < 1 else size
    power = 10.0 ** math.floor(math.log10(size))
    high = next(k * power for k in (1, 2, 5, 10) if k * power >= size * (1 - 1e-12))
    step = 10.0 ** math.floor(math.log10(high) - 2 + 1e-9)
    high, step = (max(high, 10), max(step, 1)) if whole else (high, step)
    # Most quantities that are above 0 must stay so.
    low = step if value > 0 else 0.0 if value == 0 else -high
    low, high, step = (float(f"{x:.6g}") for x in (low, high, step))
    return Slider(role, span, value, low, high, step)
