"""Tables that fit the page: few columns and digits, and a row as a card where that is too wide."""

import math
import re
from dataclasses import dataclass
from functools import partial
from typing import Any

from epiplume.messages import percent
from epiplume.results import Table

_MOST_ROWS = 60
_HEADINGS = {"q0.5": "median", "r_hat": "R-hat", "ess_bulk": "ESS", "flag": "remark"}
_HEADINGS |= {"never": "no value"}
# The characters that fit on a phone, on a tablet and on the full page. page.html has the widths.
_ROOM = {"small": 45, "medium": 62, "wide": 86}


@dataclass(frozen=True)
class Cells:
    head: list[str]
    rows: list[tuple[str, ...]]
    text: list[bool]  # by column
    size: str
    left: int  # rows that are not shown


def cells(table: Table, *without: str, plain: bool = False) -> Cells:
    """A `plain` table has no interval, and its headings are the model's own names."""
    shown = table.take(slice(_MOST_ROWS)).columns
    kept = {k: x.tolist() for k, x in shown.items() if k not in without}
    texts = (
        {k: [_cell("", x, 4) for x in xs] for k, xs in kept.items()}
        if plain
        else _with_interval(kept)
    )
    columns = {k: x for k, x in texts.items() if any(x)}
    # Text wraps between its words.
    width = sum(2 + max(map(len, " ".join([k, *x]).split())) for k, x in columns.items())
    return Cells(
        list(columns),
        list(zip(*columns.values(), strict=True)),
        [k in shown and shown[k].dtype == object for k in columns],
        next((size for size, room in _ROOM.items() if width <= room), "huge"),
        max(0, len(table) - _MOST_ROWS),
    )


def _with_interval(columns: dict[str, list[Any]]) -> dict[str, list[str]]:
    """Its two ends share a column, which stands where the upper did. They set a row's digits."""
    low, high = (k for k in columns if re.fullmatch(r"q\d.*|lower|upper", k) and k != "q0.5")
    ends = list(zip(columns.pop(low), columns[high], strict=True))
    digits, found = [_digits(*pair) for pair in ends], {}
    for name, values in columns.items():
        if name == high:
            level = "" if high == "upper" else f"{100 * (1 - 2 * float(low[1:])):.4g}% "
            found[f"{level}interval"] = list(map(_span, ends, digits))
        else:
            found[_HEADINGS.get(name, name)] = list(map(partial(_cell, name), values, digits))
    return found


def _span(ends: tuple[float, float], digits: int) -> str:
    return " to ".join(_number(x, digits) for x in ends) if ends[0] < ends[1] else ""


def _digits(low: float, high: float) -> int:
    """Enough that an interval such as 2025.6 to 2026.4 does not vanish."""
    if not 0 < high - low < math.inf:
        return 3
    return min(8, max(3, 2 + math.floor(math.log10(max(-low, high) / (high - low)))))


def _cell(name: str, value: Any, digits: int) -> str:
    if not isinstance(value, int | float):
        return str(value)
    if name == "never":
        return percent(value) if value else ""
    if name == "nominal" and float(f"{value:.6g}") == value:  # as it was written
        return _number(value, 6)
    if name == "r_hat":
        return f"{value:.3f}"
    return _number(value, 2 if name == "se" else digits)


def _number(value: float, digits: int) -> str:
    if math.isnan(value):
        return "–"
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{rounded:,.12g}" if 1 <= abs(rounded) < 1e10 else f"{rounded:.{digits}g}"
