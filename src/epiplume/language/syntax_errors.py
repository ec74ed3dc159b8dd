"""The parser's complaints, turned into a cause and a likely hint."""

import re

from lark import UnexpectedInput

from epiplume.errors import closest
from epiplume.model import Line
from epiplume.model.source import ModelError

_FORMS = {
    "when": "when H > 500: closed = 1",
    "title": 'title "My model"',
    "time": "time 0 to 100 every 1 day",
    "init": "init S = 999",
    "require": "require a <= b",
    "at": "at 30: S = S - 100; R = R + 100",
    "outcome": "outcome peak = max(I)",
    "scenario": "scenario lockdown: beta = 0.5 * beta from 30 to 60",
    "index": "index age = child, adult, old",
    "data": 'data "cases.csv"',
    "observe": "observe cases ~ poisson(mean = incidence(infection))",
}
# Habits from other languages: a pattern of the whole line, and what to write here.
_HABITS = (
    (r"^\s*d\s*(\w+)\s*/\s*dt\s*=", "Write a derivative with a prime: `{}' = ...`."),
    (r"^\s*(\w+)\s*\(\s*0\s*\)\s*=", "Write an initial value as `init {} = ...`."),
    (r"^\s*(\w+)\s*\(\s*t\s*\)\s*=", "Any definition may use t: write `{} = ...`."),
    (r"^\s*(\w+)\s*(?:<-|:=)", "Write `{} = ...`."),
    (r"^\s*(%|//)", "A comment starts with #, not {}."),
    (
        r"^\s*at\s.*\severy\s+[\d.]*\s*(hour|day|week|month|year)s?\s*:",
        "Here `every` takes a number of the model's units, or of days with dates: leave out `{}`.",
    ),
    (r"^[^@]*(?:->|→)[^@]*$()", "A flow needs its rate after @, as in `S -> I @ beta * S * I`."),
)
_SIGNS = {
    "%": "Write a share as a fraction (0.2), a spread as `x = 5 ± 20%`, a remainder as mod(a, b).",
    "&": "Write `and`.",
    "|": "Write `or`.",
    "!": "Write `not`.",
    ";": "Put each statement on a line of its own, with no semicolon.",
    '"': "A label comes last on its line, between two double quotes.",
    "'": "Text goes in double quotes. A prime belongs on the left only: `x' = ...`.",
    "=": "A statement has one `=`. To compare, write `==`.",
    "{": "Use round brackets.",
    ")": "This bracket has no partner, or nothing stands before it.",
}


def explain(error: UnexpectedInput, line: Line, text: str) -> ModelError:
    code = re.sub(r'("[^"]*")|#.*', lambda match: match[1] or "", text).rstrip()
    ended = getattr(getattr(error, "token", None), "type", "") == "$END"
    column = len(code) if ended else error.pos_in_stream or 0
    found = re.match(r"[\w.]+|\S", code[column:])
    word = found[0] if found else ""
    shown = word[:40] if word.isprintable() else ascii(word)
    cause = f"`{shown}` was not expected here" if word else "the line ends too soon"
    return line.error(cause, _hint(code, code[:column].rstrip(), word), column, len(word))


def _hint(code: str, before: str, word: str) -> str:
    for pattern, hint in _HABITS:
        if match := re.match(pattern, code):
            return hint.format(match[1])
    first = (code.split() or [""])[0]
    if before.strip() == first and (keyword := closest(first, _FORMS)):
        return f"Write it like this: `{_FORMS[keyword]}`."
    if first in ("time", "title", "data") and not re.match(r"\s*\w+\s*[=~]", code):
        return f"Write it like this: `{_FORMS[first]}`."
    return _sign_hint(code, before, word) or _statement_hint(first, before)


def _sign_hint(code: str, before: str, word: str) -> str | None:
    if word == "," and before[-1:].isdigit():
        return "Write numbers with a decimal point and no separators: 0.25, 10000."
    if word in _SIGNS:
        return _SIGNS[word]
    if not word and code.count("(") > code.count(")"):
        return "Close the open bracket."
    if re.search(r"[=@~]", before) and re.match(r"[\w(.]", word):
        left = re.search(r"([\w.]{1,40}|\))$", before)
        if left and "~" not in before:
            return f"An operator is missing. To multiply, write `{left[0]} * {word[:40]}`."
    return None


def _statement_hint(first: str, before: str) -> str:
    if "~" in before:
        return "After ~ comes one distribution, as in `beta ~ uniform(0.1, 0.5)`."
    if first in _FORMS:
        return f"Write it like this: `{_FORMS[first]}`."
    if re.search(r"[-+*/^=@,(<>]$", before):
        return "A value is missing here. A statement must fit on one line."
    return "A line is like `beta = 0.3`, `init S = 999`, `S -> I @ beta * S * I` or `x' = -x`."
