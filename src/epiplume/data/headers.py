"""Where a grid's names are, which may be in several rows."""

from collections import Counter
from collections.abc import Iterable

from epiplume.data.cells import Cell, Row, is_time, is_value, text_of
from epiplume.data.names import loose
from epiplume.data.numbers import is_missing, tidy
from epiplume.data.raw import Grid
from epiplume.errors import InputError

HEADER_WITHIN = 100  # rows
_MOST_ROWS = 3  # of a header, on either side of its main row


def hits(cells: list[Cell], keys: set[str]) -> int:
    return sum(isinstance(cell, str) and loose(tidy(cell)) in keys for cell in cells[:2000])


def find_header(grid: Grid, keys: set[str]) -> int:
    """Among the rows above the data, the one that reads most like names."""
    rows = [cells for _, cells in grid.rows[:HEADER_WITHIN]]
    filled = [[cell for cell in cells[:2000] if text_of(cell)] for cells in rows]
    width = sorted(map(len, filled))[len(filled) * 3 // 4]
    best: tuple[tuple[int, int, int], int] | None = None
    rows_of_data = full_rows_of_data = 0
    for i, cells in enumerate(filled):
        values = [is_value(cell) for cell in cells]
        if not any(values) and len(cells) >= min(2, width) and i + 1 < len(grid.rows):
            # Above a single column a title looks like a name, and the name is the lower one.
            lower = width == 1 and not rows_of_data and not all(map(is_missing, cells))
            rank = (hits(cells, keys), min(len(cells), width), i if lower else -i)
            # Text among the data is a header only if it has the names that are looked for.
            if rank[0] or not full_rows_of_data:
                best = max(best or (rank, i), (rank, i))
        rows_of_data += any(values)
        full_rows_of_data += any(values) and len(cells) >= max(3, width)
    if best:
        return best[1]
    # Times along the top, or names that are numbers.
    first = next((i for i, x in enumerate(filled) if 2 * len(x) >= width + (width > 1)), 0)
    if all(is_value(cell) or (text_of(cell) and is_missing(cell)) for cell in rows[first]):
        raise InputError(
            f"{grid.source} has no row of column names. Add one above line {grid.rows[first][0]}."
        )
    return first


def column_names(grid: Grid, at: int) -> tuple[list[str], list[tuple[str, ...]], int]:
    """The names, the other names that each column answers to, and the header's last row.

    With several rows, a column answers to its cell in the main row and to all its cells joined.
    """
    own = [text_of(cell) for cell in grid.rows[at][1]]
    reach = 0 if grid.headed or any(map(is_time, own)) else _MOST_ROWS
    above = _rows_of_text(reversed(grid.rows[max(0, at - reach) : at]), len(own))[::-1]
    below = _rows_of_text(grid.rows[at + 1 : at + 1 + reach], len(own))
    if not above and (not below or at + 1 + len(below) == len(grid.rows)):
        return own, [()] * len(own), at
    levels = _spread([*above, own, *below])
    main = levels[len(above)]
    parts = [list(dict.fromkeys(filter(None, cells))) for cells in zip(*levels, strict=True)]
    counts = Counter(main)
    names = [
        x if x and counts[x] == 1 else " ".join(part) for x, part in zip(main, parts, strict=True)
    ]
    # Rows below that tell no columns apart are units, or data with nothing but text.
    joined = len(set(filter(None, names))) > len(set(filter(None, main)))
    aliases = [
        (x, " ".join(part), " ".join(part[::-1]), *(part[-1:] if joined else ()))
        for x, part in zip(main, parts, strict=True)
    ]
    return names, list(aliases), at + len(below) * joined


def _rows_of_text(rows: Iterable[Row], width: int) -> list[list[str]]:
    """The first of `rows`, for as long as they could belong to a header."""
    found = []
    for _, cells in rows:
        texts = [text_of(cell) for cell in cells]
        if len(cells) != width or all(map(is_missing, texts[1:])) or any(map(is_time, cells)):
            break
        found.append(texts)
    return found


def _spread(levels: list[list[str]]) -> list[list[str]]:
    """A heading over several columns is written in the first of them."""
    levels = [list(level) for level in levels]
    for upper, lower in zip(levels[-2::-1], levels[:0:-1], strict=True):
        for j in range(1, len(upper)):
            if not upper[j] and lower[j] and lower[j - 1] not in ("", upper[j - 1]):
                upper[j] = upper[j - 1]
    return levels
