"""One line of text to one statement, by the grammar in grammar.lark."""

import io
import math
import re
import shlex
import sys
import threading
import unicodedata
from dataclasses import replace
from datetime import date
from functools import cache, reduce
from pathlib import Path
from typing import Any

import lark
from lark import Lark, Token, Transformer, UnexpectedInput, v_args

from epiplume.cache import cached
from epiplume.expr.graph import ZERO, Node, node, number, symbol
from epiplume.expr.printing import SIGNS, show_number
from epiplume.language import functions
from epiplume.language.syntax_errors import explain
from epiplume.model import Line, TimeAxis, Word
from epiplume.model import statements as st
from epiplume.model.distributions import Distribution
from epiplume.model.families import EXACT
from epiplume.model.time_axis import DAYS_A_MONTH

MAX_LINE = 20_000
MAX_NESTING = 100
MAX_STAGES = 200
MAX_LABELS = 1000

# Signs as they come from a paper or a word processor. One character for one, so columns hold.
_LOOKALIKES = {
    "-": "−–—‐‑‒",
    "*": "×·⋅∗∙•",
    "/": "÷∕⁄",
    "'": "′’‘´ʹ",
    '"': "“”„",
    "~": "∼˜",
    " ": "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\u00ad",
}
PLAIN_SIGNS = {ord(sign): plain for plain, signs in _LOOKALIKES.items() for sign in signs}
_COMPARISONS = {sign: op for op, sign in SIGNS.items()} | {"≤": "le", "≥": "ge", "≠": "ne"}
_DAYS = {"": 1.0, "day": 1.0, "week": 7.0, "hour": 1 / 24}
_MONTHS = {"month": 1.0, "year": 12.0}
_lock = threading.Lock()


def parse_line(line: Line) -> st.Statement | None:
    text = line.text.translate(PLAIN_SIGNS)
    if text.lstrip()[:1] in ("", "#"):
        return None
    _check_size(line, text)
    with _lock:
        parser, builder = _parser()
        builder.line, builder.uses = line, []
        try:
            statement: Any = parser.parse(text)
        except UnexpectedInput as error:
            raise explain(error, line, text) from None
    assert isinstance(statement, st.Statement)
    return statement


def _check_size(line: Line, text: str) -> None:
    if len(text) > MAX_LINE:
        raise line.error(
            f"the line is longer than the limit of {MAX_LINE:,} characters",
            "Split it into several definitions.",
        )
    depth = 0
    for match in re.finditer(r'"[^"]*"|#.*|[][()]', text):
        depth += {"(": 1, "[": 1, ")": -1, "]": -1}.get(match[0], 0)
        if depth > MAX_NESTING:
            raise line.error(
                f"brackets are nested deeper than the limit of {MAX_NESTING}",
                "Move inner parts into definitions of their own.",
                match.start(),
            )


@cache
def _parser() -> tuple[Lark, "_Builder"]:
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")

    def saved() -> bytes:
        Lark(grammar, parser="lalr", transformer=_Builder()).save(file := io.BytesIO())
        return file.getvalue()

    parser = Lark.load(io.BytesIO(cached(saved, lark.__version__, sys.version, grammar)))
    builder = parser.options.transformer
    assert isinstance(builder, _Builder)
    return parser, builder


def _operation(op: str) -> Any:
    return lambda self, *parts: node(op, *(part for part in parts if isinstance(part, Node)))


_Value = tuple[Node | None, Distribution | None]
_Call = tuple[Word, list[functions.Argument]]
_Route = tuple[st.Side, st.Side]


@v_args(inline=True)
class _Builder(Transformer[Token, Any]):
    """A method per rule of the grammar. The parser calls them as it goes, without recursion."""

    line: Line
    uses: list[Word]

    def _word(self, token: Token) -> Word:
        # NFKC makes one name of the micro sign and the Greek mu, and of S₀ and S0.
        return Word(unicodedata.normalize("NFKC", str(token)), self.line, token.start_pos or 0)

    def _text(self, token: Token | None) -> str:
        if token is None:
            return ""
        start = (token.start_pos or 0) + 1
        return self.line.text[start : start + len(token) - 2]

    def _place(self) -> dict[str, Any]:
        return {"line": self.line, "uses": tuple(self.uses)}

    def start(self, statement: st.Statement) -> st.Statement:
        return statement

    def title(self, text: Token) -> st.Title:
        return st.Title(self._text(text), **self._place())

    def data(self, path: Token, flags: Token | None) -> st.DataFile:
        try:
            words = shlex.split(flags or "", comments=True)
        except ValueError:
            raise self.line.error("a quote is never closed", "Close it.") from None
        options: list[tuple[str, str | bool]] = []
        for word in words:
            if word.startswith("--") and word[2:3].isalpha():
                name, equals, value = word[2:].partition("=")
                options.append((name.replace("-", "_"), value if equals else True))
            elif options[-1][1] is True:
                options[-1] = (options[-1][0], word)
            else:
                hint = 'Put a value with spaces in quotes, as in --where "region=New York".'
                raise self.line.error(
                    f"`{word}` belongs to no option", hint, self.line.text.rfind(word)
                )
        return st.DataFile(self._text(path), tuple(options), **self._place())

    def time(self, start: Any, end: Any, every: float | None, name: Token | None) -> st.Time:
        unit = re.sub(r"(?<=\w\w\w)s$", "", str(name or ""))
        if type(start) is not type(end):
            raise self.line.error("the time mixes a date and a number", "Use two of one kind.")
        if not start < end or (isinstance(start, float) and math.isinf(end - start)):
            raise self.line.error("the time must end after it starts", "Write `time 0 to 100`.")
        if every is not None and not 0 < every < math.inf:
            raise self.line.error("`every` must be above 0", "Write, say, `every 1 day`.")
        if isinstance(start, float):
            return st.Time(TimeAxis(start, end, every, unit), **self._place())
        months = (every or 1.0) * _MONTHS.get(unit.lower(), 0)
        if name and (unit.lower() not in _DAYS | _MONTHS or months % 1):
            raise self._word(name).error(
                "with dates, this cannot be the reporting interval",
                "Use hours, days, weeks, or a whole number of months or years.",
            )
        days = months * DAYS_A_MONTH or (every or 1.0) * _DAYS[unit.lower()]
        return st.Time(
            TimeAxis(0.0, float((end - start).days), days, "day", start, int(months)),
            **self._place(),
        )

    def moment(self, *tokens: Token) -> Any:
        if tokens[-1].type == "DATE":
            return self.date(tokens[0]).value
        return self.number(tokens[1]).value * (-1 if tokens[0] else 1)

    def interval(self, length: float | None) -> float:
        return 1.0 if length is None else length

    def fraction(self, top: Token, bottom: Token | None) -> float:
        return float(top) / (float(bottom or 1) or math.nan)

    def quantity(self, name: Word, value: _Value, label: Token | None) -> st.Quantity:
        return st.Quantity(name, *value, self._text(label), **self._place())

    def initial(
        self, name: Word, value: _Value, stages: int | None, label: Token | None
    ) -> st.Initial:
        return st.Initial(name, *value, self._text(label), stages or 1, **self._place())

    def stages(self, count: Token) -> int:
        if not count.isdecimal() or not 1 <= float(count) <= MAX_STAGES:
            hint = f"Give a whole number from 1 to the limit of {MAX_STAGES}."
            raise self._word(count).error("this cannot be a number of stages", hint)
        return int(count)

    def index(self, name: Token, *labels: str) -> st.Index:
        if ".." in labels[0]:
            first, last = (float(end) for end in labels[0].split(".."))
            count = min(last - first + 1, MAX_LABELS + 1) if last < 1e15 else 0
            labels = tuple(str(int(first) + i) for i in range(int(count)))
        if not 0 < len({*labels}) == len(labels) <= MAX_LABELS:
            hint = f"Give from 1 to the limit of {MAX_LABELS:,} labels, all different."
            raise self._word(name).error("this cannot be an index", hint)
        return st.Index(self._word(name), labels, **self._place())

    def label(self, token: Token) -> str:
        named = token.type == "NAME"
        return self._word(token).text if named else show_number(self.number(token).value)

    def target(self, name: Token, subscripts: tuple[Node, ...] | None) -> Word:
        return replace(self._word(name), subscripts=subscripts or ())

    def subscripts(self, *parts: Node) -> tuple[Node, ...]:
        return parts

    def element(self, name: Token, subscripts: tuple[Node, ...]) -> Node:
        return node("element", *subscripts, value=self.name(name).value)

    def table(self, entries: tuple[Node, ...]) -> Node:
        return node("table", *entries)

    def sum_over(self, function: Token, body: Node, name: Token, index: Token) -> Node:
        if function != "sum":
            raise self._word(function).error(
                "only `sum` takes `for`", "Write sum(x[j] for j in age)."
            )
        return node("sum", body, value=(self._word(name).text, self.name(index).value))

    def nominal(self, value: Node, distribution: _Call | None) -> _Value:
        return value, functions.prior(*distribution) if distribution else None

    def random(self, distribution: _Call) -> _Value:
        return None, functions.prior(*distribution)

    def spread(self, value: Node, half: Node, percent: Token | None) -> _Value:
        if half is number(0):
            return value, None
        if percent:
            half = node("abs", value) * half / 100
        return value, Distribution("uniform", {"low": value - half, "high": value + half})

    def distribution(self, name: Token, arguments: list[functions.Argument] | None) -> _Call:
        return self._word(name), arguments or []

    def equation(self, name: Word, rate: Node, label: Token | None) -> st.Equation:
        return st.Equation(name, rate, **self._place())

    def share(self, amount: Token | None, name: Word) -> tuple[float, Word]:
        return self.number(amount).value if amount else 1.0, name

    def side(self, *shares: tuple[float, Word]) -> st.Side:
        return shares

    def route(self, sources: st.Side | None, targets: st.Side | None) -> _Route:
        return sources or (), targets or ()

    def flow(self, route: _Route, rate: Node, label: Token | None) -> st.Flow:
        return st.Flow(None, *route, rate, **self._place())

    def named_flow(self, name: Word, route: _Route, rate: Node, label: Token | None) -> st.Flow:
        return st.Flow(name, *route, rate, **self._place())

    def require(self, condition: Node) -> st.Requirement:
        return st.Requirement(condition, **self._place())

    def event(self, *parts: Any) -> st.Event:
        return st.Event(parts[:-1], parts[-1], **self._place())

    def repeating(self, first: Node, last: Node, every: Node, changes: st.Changes) -> st.Event:
        return st.Event((first,), changes, last, every, **self._place())

    def trigger(self, condition: Node, priority: Node | None, changes: st.Changes) -> st.Trigger:
        return st.Trigger(condition, priority or ZERO, changes, **self._place())

    def changes(self, *changes: tuple[Word, Node]) -> tuple[tuple[Word, Node], ...]:
        return changes

    def change(self, name: Word, value: Node) -> tuple[Word, Node]:
        return name, value

    def observe(self, name: Word, what: Node | _Call | None) -> st.Observation:
        if isinstance(what, tuple):
            return st.Observation(name, None, functions.observation_model(*what), **self._place())
        if what is None:
            self.uses.append(name)
        op = "element" if name.subscripts else "sym"
        value = what or node(op, *name.subscripts, value=name.text)
        return st.Observation(name, value, None, **self._place())

    def exactly(self, name: Word, what: Node | None) -> st.Observation:
        seen = self.observe(name, what)
        return replace(
            seen, value=None, distribution=Distribution(EXACT, {"value": seen.value or ZERO})
        )

    def outcome(self, name: Word, value: Node, label: Token | None) -> st.Outcome:
        return st.Outcome(name, value, self._text(label), **self._place())

    def scenario(self, name: Token, measures: Any, label: Token | None) -> st.Scenario:
        return st.Scenario(self._word(name), measures, self._text(label), **self._place())

    def measure(
        self, change: tuple[Word, Node], start: Node | None, end: Node | None
    ) -> st.Measure:
        return st.Measure(*change, start, end)

    def scaling(self, name: Word, factor: Node, start: Node | None, end: Node | None) -> st.Measure:
        return st.Measure(name, factor, start, end, scales=True)

    def measures(self, *measures: st.Measure) -> tuple[st.Measure, ...]:
        """A period also holds for the changes before it that have none."""
        found: list[st.Measure] = []
        for item in reversed(measures):
            period = found[-1] if found and not (item.start or item.end) else item
            found.append(item._replace(start=period.start, end=period.end))
        return tuple(reversed(found))

    or_, and_, not_ = map(_operation, ("or", "and", "not"))
    add, sub, mul, div, neg, pow = map(_operation, ("add", "sub", "mul", "div", "neg", "pow"))

    def comparison(self, *parts: Any) -> Node:
        links = zip(parts[0::2], parts[1::2], parts[2::2], strict=False)
        tests = (node(_COMPARISONS[sign], left, right) for left, sign, right in links)
        return reduce(lambda a, b: node("and", a, b), tests)

    def superscript(self, base: Node, digits: Token) -> Node:
        plain = unicodedata.normalize("NFKC", digits).replace("−", "-")
        return node("pow", base, self.number(digits.update(value=plain)))

    def number(self, token: Token) -> Node:
        if math.isinf(float(token)):
            raise self._word(token).error("the number is too large", "Keep it below 1e308.")
        return number(float(token))

    def date(self, token: Token) -> Node:
        try:
            return node("date", value=date.fromisoformat(token))
        except ValueError:
            raise self._word(token).error(
                f"{token} is not a date", "Write year-month-day; to subtract, put in spaces."
            ) from None

    def name(self, token: Token) -> Node:
        self.uses.append(self._word(token))
        return symbol(self.uses[-1].text)

    def call(self, name: Token, arguments: list[functions.Argument] | None) -> Node:
        return functions.call(self._word(name), arguments or [])

    def arguments(self, *arguments: functions.Argument) -> list[functions.Argument]:
        return list(arguments)

    def argument(self, *parts: Any) -> functions.Argument:
        value = parts[-1] if isinstance(parts[-1], Node) else self._text(parts[-1])
        return functions.Argument(self._word(parts[0]) if len(parts) == 2 else None, value)
