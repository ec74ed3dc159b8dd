"""Numbers as people write them: either decimal mark, grouped digits, percentages, gaps."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "none", "nd", "n.d.", "missing", "#n/a", "#na", "<na>"}
    | {"-", "--", ".", "..", "...", "?", ":", "nat", "\\n"}
)
_PLAIN = str.maketrans("−–—－\u00a0\u202f\u2009０１２３４５６７８９．", "----   0123456789.")
_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> re.Pattern[str]:
    group, point = f"[{_OTHER[mark]} '’]", re.escape(mark)
    lakhs = "[1-9][0-9]?(?:,[0-9][0-9])+,[0-9]{3}"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|{lakhs})"
    return re.compile(
        rf"[-+]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eEdD][-+]?[0-9]+)? ?%?"
    )


_NUMBERS = {mark: _pattern(mark) for mark in _OTHER}


def tidy(text: str) -> str:
    text = (text if text.isascii() else text.translate(_PLAIN)).strip()
    if text.startswith('="') and text.endswith('"'):  # how spreadsheets protect text
        return text[2:-1]
    return text.removeprefix("'")


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return tidy(cell).casefold() in MISSING
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def read_number(text: str, mark: str) -> float | None:
    """The value of tidy `text` with this decimal mark, or None if it is no such number."""
    if len(text) > 400 or not _NUMBERS[mark].fullmatch(text) or text.count(mark) > 1:
        return None
    digits = re.sub(f"[{_OTHER[mark]} '’%]", "", text).replace(mark, ".")
    value = float(digits.lower().replace("d", "e"))
    return float(f"{value / 100:.15g}") if text.endswith("%") else value


def is_number(text: str) -> bool:
    return any(read_number(text, mark) is not None for mark in _OTHER)


def marks_shown(texts: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some text cannot be read without, and that text."""
    shown: dict[str, str] = {}
    for text in texts:
        if "." in text or "," in text:
            possible = [mark for mark in _OTHER if read_number(text, mark) is not None]
            if len(possible) == 1:
                shown.setdefault(possible[0], text)
    return shown
