"""A grid with its header found: named columns that can be read as numbers."""

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epiplume.arrays import Array
from epiplume.data.grids import Cell, Grid, Row, Source, is_value, read_grids
from epiplume.data.numbers import is_missing, marks_shown, read_number, tidy
from epiplume.data.options import Reading
from epiplume.errors import InputError, closest, listing
from epiplume.messages import note, warn

SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|summe|gesamt|all)", re.IGNORECASE)
_HEADER_WITHIN = 100  # rows


def text_of(cell: Cell) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(cell).removesuffix(".0")
    return "" if cell is None else " ".join(tidy(str(cell)).split())


def loose(name: str) -> str:
    """A name without its letter case, its spacing, or a unit in brackets."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_.\-]+", "", re.sub(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]$", "", name))


def matches(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` is among `names`: as it is spelt, or failing that loosely."""
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [i for i, other in enumerate(names) if other and loose(other) == loose(name)]


@dataclass(frozen=True)
class Sheet:
    source: str
    names: list[str]
    rows: list[Row]  # each as long as `names`
    separator: str
    decimal: str | None
    header: Row

    def error(self, line: int, message: str) -> InputError:
        place = f"{self.source}, row {line}" if not self.separator else f"{self.source}:{line}"
        return InputError(f"{place}: {message}")

    def find(self, name: str) -> int | None:
        found = matches(name, self.names)
        if len(found) > 1:
            raise self.error(
                self.header[0], f"{len(found)} columns are named `{name}`. Rename one."
            )
        return found[0] if found else None

    def need(self, name: str, hint: str = "") -> int:
        found = self.find(name)
        if found is None:
            guess = closest(name, self.names)
            meant = f"Did you mean `{guess}`? " if guess else ""
            raise InputError(
                f"{self.source} has no column `{name}`. {meant}"
                f"Its columns are: {listing(filter(None, self.names), 25)}. {hint}".rstrip()
            )
        return found

    def texts(self, column: int) -> list[str]:
        return [text_of(cells[column]) for _, cells in self.rows]

    def keep(self, rows: list[Row]) -> "Sheet":
        kept = replace(self, rows=rows)
        kept.__dict__["_marks"] = self._marks  # the rows left out still show the decimal mark
        return kept

    @cached_property
    def _marks(self) -> dict[str, str]:
        sample = self.rows[:: max(1, len(self.rows) * len(self.names) // 20_000)]
        return marks_shown(tidy(c) for _, cells in sample for c in cells if isinstance(c, str))

    def numbers(self, column: int) -> Array:
        """The column's values, with NaN where one is missing."""
        cells = [row[column] for _, row in self.rows]
        if self.decimal != "," and set(self._marks) == {"."}:
            try:  # what programs write needs none of the care below
                quick = np.array(cells, dtype=float)
                if np.isfinite(quick).all():
                    return quick
            except (TypeError, ValueError):
                pass
        texts = [tidy(cell) for cell in cells if isinstance(cell, str)]
        mark = self.decimal or self._decimal_mark(column, texts)
        if any(text.endswith("%") for text in texts):
            note(f"{self.source}: percentages in `{self.names[column]}` are read as shares of 1")
        return np.array([self._number(line, row[column], column, mark) for line, row in self.rows])

    def _number(self, line: int, cell: Cell, column: int, mark: str) -> float:
        if is_missing(cell):
            return math.nan
        value = read_number(tidy(cell), mark) if isinstance(cell, str) else cell
        if isinstance(value, float) and math.isfinite(value):
            return value
        hint = "Correct it, or leave the cell empty if the value is missing."
        if isinstance(cell, str) and marks_shown([tidy(cell)]):
            hint = f"The decimal mark is `{mark}`: use it throughout, or give --decimal."
        shown = text_of(cell)[:40]
        raise self.error(
            line, f"`{shown}` in column `{self.names[column]}` is not a number. {hint}"
        )

    def _decimal_mark(self, column: int, texts: list[str]) -> str:
        shown = marks_shown(texts) or self._marks
        doubtful = next((x for x in texts if re.search(r"\d[.,]\d", x) and is_value(x)), None)
        if len(shown) == 1 or doubtful is None or marks_shown(texts):
            return next(iter(shown), ".")
        name = self.names[column]
        decimal, grouped = doubtful.replace(",", "."), re.sub("[.,]", "", doubtful)
        if self.separator == ";" or shown or ("," in doubtful and self.separator != ","):
            line = next(line for line, row in self.rows if text_of(row[column]) == doubtful)
            raise self.error(
                line,
                f"`{doubtful}` in column `{name}` could be {decimal} or {grouped}. "
                "Say which mark is the decimal one, with --decimal . or --decimal ,",
            )
        if "," in doubtful or any(re.fullmatch(r"\d{2,3}", text) for text in texts):
            (note if "," in doubtful else warn)(
                f"{self.source}: `{doubtful}` in `{name}` is read as "
                f"{grouped if ',' in doubtful else decimal}; if that is wrong, give --decimal ,"
            )
        return "."


def read_sheet(source: Source, wanted: Collection[str], reading: Reading) -> Sheet:
    """The table in `source`. The `wanted` names help to find its sheet and its header."""
    decimal = {"point": ".", "comma": ","}.get(mark := reading.get("decimal") or "", mark)
    if decimal not in ("", ".", ","):
        raise InputError(f"--decimal takes . or , and not `{decimal}`")
    keys = {loose(name) for name in wanted}
    grids = [grid for grid in read_grids(source, reading) if grid.rows]
    if not grids:
        raise InputError(f"{source} is empty")
    scores = [max(_hits(row, keys) for _, row in grid.rows[:_HEADER_WITHIN]) for grid in grids]
    if scores.count(max(scores)) > 1 and max(scores):
        best = (grid for grid, x in zip(grids, scores, strict=True) if x == max(scores))
        tied = [grid.source.rpartition(", sheet ")[2] for grid in best]
        raise InputError(f"{source} has the data on several sheets: {listing(tied)}. Give --sheet.")
    grid = grids[scores.index(max(scores))]
    return _under_header(grid, 0 if grid.headed else _find_header(grid, keys), decimal or None)


def _hits(cells: list[Cell], keys: set[str]) -> int:
    return sum(isinstance(cell, str) and loose(tidy(cell)) in keys for cell in cells[:2000])


def _find_header(grid: Grid, keys: set[str]) -> int:
    """Among the rows above the data, the one that reads most like names."""
    rows = [cells for _, cells in grid.rows[:_HEADER_WITHIN]]
    filled = [[cell for cell in cells[:2000] if text_of(cell)] for cells in rows]
    width = sorted(map(len, filled))[len(filled) * 3 // 4]
    best: tuple[int, int, int] | None = None
    full_rows_of_data = 0
    for i, cells in enumerate(filled):
        values = [is_value(cell) for cell in cells]
        if not any(values) and len(cells) >= min(2, width) and i + 1 < len(grid.rows):
            rank = (_hits(cells, keys), min(len(cells), width), -i)
            # Text among the data is a header only if it has the names that are looked for.
            if rank[0] or not full_rows_of_data:
                best = max(best or rank, rank)
        full_rows_of_data += any(values) and len(cells) >= max(3, width)
    if best:
        return -best[2]
    # Times along the top, or names that are numbers.
    first = next(i for i, cells in enumerate(filled) if 2 * len(cells) >= width + (width > 1))
    if all(is_value(cell) or (text_of(cell) and is_missing(cell)) for cell in rows[first]):
        raise InputError(
            f"{grid.source} has no row of column names. Add one above line {grid.rows[first][0]}."
        )
    return first


def _under_header(grid: Grid, at: int, decimal: str | None) -> Sheet:
    header, body = grid.rows[at], grid.rows[at + 1 :]
    if grid.separator == " " and body and all(len(x) == len(header[1]) + 1 for _, x in body):
        header = (header[0], ["", *header[1]])  # R writes no name above its row names
    names = [text_of(cell) for cell in header[1]]
    sheet = Sheet(grid.source, names, [], grid.separator, decimal, header)
    for line, cells in body:
        if len(cells) != len(names):
            spills = any(text_of(cell) for cell in cells[len(names) :])
            if (spills or grid.separator == " ") and is_value(cells[0]) | is_value(cells[-1]):
                hint = "A number with a comma in it needs quotes." if spills else "Mark gaps NA."
                raise sheet.error(line, f"{len(cells)} cells, but {len(names)} names. {hint}")
            cells = [*cells, *[None] * len(names)][: len(names)]
        if cells != header[1]:  # files that were joined repeat their header
            sheet.rows.append((line, cells))
    if not sheet.rows:
        raise InputError(f"{grid.source} has column names but no data")
    return sheet
