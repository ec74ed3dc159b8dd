"""Tables for people: rounded, and cut to fit the screen."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from epiplume.messages import note, printable
from epiplume.results import Table

_KEYS = ("scenario", "variable", "parameter", "method", "input", "outcome", "member", "equilibrium")
_ERRORS = ("quantile_bound", "lost", "change", "se", "shapiro_p", "solver_error", "sampling_error")
_MINOR = (*_ERRORS[:3], "ess_tail", "underprediction", "overprediction", "se", "sd")
_GAP = "  "
_MOST_ROWS = 200


def render(
    table: Table, heading: Sequence[str], width: int, height: int, thin: bool, has_at: bool
) -> str:
    """With `thin`, times are left out until the table fits. `has_at` is whether --at picks them."""
    table = _arranged(table)
    wrap = partial(textwrap.wrap, width=width, subsequent_indent="    ")
    lines = [part for line in heading for part in wrap(printable(line)) or [""]]
    table = _narrowed(table, width)
    if thin and "time" in table.columns and np.isfinite(table["time"]).any():
        blocks = len(_blocks(cells(table.take(slice(-50, None))), width))
        table = _thinned(table, (max(height - len(lines), 24) - 2 * blocks) // blocks, has_at)
    if len(table) > _MOST_ROWS:
        note(f"the table shows {_MOST_ROWS} of {len(table):,} rows; --format csv has them all")
        table = table.take(slice(_MOST_ROWS))
    blocks_of_text = [_lay_out(block, width) for block in _blocks(cells(table), width)]
    return "\n".join([*lines, "\n\n".join(blocks_of_text)])


def _arranged(table: Table) -> Table:
    """Each variable's times together, which is how they are read."""
    if "time" not in table.columns or "variable" not in table.columns:
        return table
    keys = [name for name in table.columns if name in _KEYS and name != "parameter"]
    labels = list(zip(*(table[name].tolist() for name in keys), strict=True))
    order = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    table = table.take(np.argsort([order[label] for label in labels], kind="stable"))
    return Table({name: table[name] for name in [*keys, *table.columns]})


def _narrowed(table: Table, width: int) -> Table:
    """Without the columns that matter least, if that lets the rest stand side by side."""
    columns = dict(table.take(slice(None, None, 1 + len(table) // 500)).columns)
    for name in ("", *_MINOR) if columns.keys() & _KEYS else ():
        columns.pop(name, None)
        if _width(cells(Table(columns)), squeezed=True) <= width:
            if left_out := [key for key in table.columns if key not in columns]:
                note(f"the table leaves out {', '.join(left_out)}; --format csv has all")
            return Table({key: table[key] for key in columns})
    return table


def _thinned(table: Table, room: int, has_at: bool) -> Table:
    times = sorted({t for t in table["time"].tolist() if t == t})
    allowed = max(2, room * len(times) // len(table))
    if len(times) <= allowed:
        return table
    strides = (digit * 10**power for power in range(7) for digit in (1, 2, 5))
    stride = next(s for s in strides if math.ceil((len(times) - 1) / s) < allowed)
    shown = {*times[::stride], times[-1]}
    if len(shown) < 6 and (len(times) - 1) % stride:  # few round times would be badly spread
        shown = {times[round(k)] for k in np.linspace(len(times) - 1, 0, allowed, endpoint=False)}
    others = "--at picks others, " * has_at
    note(f"{len(shown)} of {len(times):,} times are shown; {others}--format csv has all")
    return table.take(np.isin(table["time"], list(shown)) | np.isnan(table["time"]))


def _number(value: Any, digits: int) -> str:
    if value is None or value != value:
        return "-"
    if isinstance(value, float) and 10**digits <= abs(value) < 1e11:
        return f"{value:.0f}"
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))


def _digits(name: str, columns: Mapping[str, Any]) -> Any:
    if name in _ERRORS:
        return 2
    if name in ("time", "coefficient"):
        return 8
    usual = 4 if columns.keys() & {"variable", "outcome"} else 5
    if not (re.fullmatch(r"mean|q[\d.e-]+", name) and {"mean", "sd"} <= columns.keys()):
        return usual
    # As far as the first digit of the sd, or an interval such as 2025.6 to 2026.4 would vanish.
    with np.errstate(all="ignore"):
        needed = np.log10(abs(columns["mean"].astype(float)) / columns["sd"].astype(float)) + 2
    return np.where((needed > usual) & (needed < 9), needed, usual).astype(int)


_Column = tuple[list[str], bool]  # with its name on top, and whether it is text


def cells(table: Table) -> list[_Column]:
    columns = dict(table.columns)
    if "time" in columns and "date" in columns and columns["date"].dtype == object:
        columns["time"] = columns.pop("date")
    result = []
    for name, values in columns.items():
        digits = np.broadcast_to(_digits(name, columns), len(values)).tolist()
        texts = list(map(_number, values.tolist(), digits))
        if name in ("equilibrium", "scenario") or (name == "variable" and "time" in columns):
            texts = [x if i == 0 or x != texts[i - 1] else "" for i, x in enumerate(texts)]
        if any(texts):
            result.append(([printable(name), *texts], values.dtype == object))
    return result


def _width(columns: Sequence[_Column], squeezed: bool = False) -> int:
    widths = (min(max(map(len, x)), 14 if squeezed and text else 999) for x, text in columns)
    return sum(widths) + len(_GAP) * (len(columns) - 1)


def _blocks(columns: list[_Column], width: int) -> list[list[_Column]]:
    """Columns that do not fit side by side go on below, with the keys repeated."""
    count = next((i for i, (x, _) in enumerate(columns) if x[0] not in (*_KEYS, "time")), 1)
    keys = columns[: max(1, count)]
    blocks = [list(keys)]
    for column in columns[len(keys) :]:
        if _width([*blocks[-1], column], True) > width and len(blocks[-1]) > len(keys):
            blocks.append(list(keys))
        blocks[-1].append(column)
    return blocks


def _lay_out(columns: list[_Column], width: int) -> str:
    widths = [max(map(len, texts)) for texts, _ in columns]
    for _ in range(_width(columns) - width):  # narrow the widest text, which then wraps
        texts = [j for j, (_, text) in enumerate(columns) if text and widths[j] > 10]
        if texts:
            widths[max(texts, key=widths.__getitem__)] -= 1
    lines = []
    for row in zip(*(texts for texts, _ in columns), strict=True):
        wrapped = [
            textwrap.wrap(x, w, break_on_hyphens=False) if len(x) > w else [x]
            for x, w in zip(row, widths, strict=True)
        ]
        for k in range(max(map(len, wrapped))):
            parts = (
                (str.ljust if text else str.rjust)(cell[k] if k < len(cell) else "", size)
                for cell, size, (_, text) in zip(wrapped, widths, columns, strict=True)
            )
            lines.append(_GAP.join(parts).rstrip())
    return "\n".join(lines)
