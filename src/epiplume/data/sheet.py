"""A grid with its header found: named columns that can be read as numbers."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epiplume.arrays import Array
from epiplume.data.cells import Cell, Copy, Row, is_value
from epiplume.data.cells import text_of as text_of
from epiplume.data.columns import Body, Column, Index, Mask, Numbers, body_of
from epiplume.data.grids import Source, read_grids
from epiplume.data.headers import HEADER_WITHIN, column_names, find_header, hits
from epiplume.data.limits import MAX_CELLS, MAX_COLUMNS, too_large
from epiplume.data.names import Headings
from epiplume.data.names import loose as loose
from epiplume.data.names import matches as matches
from epiplume.data.numbers import is_missing, marks_shown, read_number, tidy
from epiplume.data.options import Reading, listed
from epiplume.data.raw import Grid
from epiplume.errors import InputError, closest, listing
from epiplume.messages import note, warn

SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|summe|gesamt|all)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Sheet:
    source: str
    names: list[str]
    lines: Index
    columns: list[Column]
    separator: str
    decimal: str | None
    header: Row
    marks: Mapping[str, str]  # the decimal marks that the whole file shows, each with an example
    missing: Sequence[str] = ()  # the file's own marks for a gap
    aliases: Sequence[tuple[str, ...]] = ()  # the other names of each column
    part: str = ""  # its name within a workbook or an archive
    before: "Sheet | None" = None  # with the rows that have been left out
    gaps_met: set[str] = field(default_factory=set)  # those of `missing` that a value has had

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, line: int | np.integer, message: str) -> InputError:
        place = f"{self.source}, row {line}" if not self.separator else f"{self.source}:{line}"
        return InputError(f"{place}: {message}")

    @cached_property
    def headings(self) -> list[tuple[str, int]]:
        """Each name that a column answers to, and the column."""
        more = ((name, j) for j, names in enumerate(self.aliases) for name in names)
        return list(dict.fromkeys([*((name, j) for j, name in enumerate(self.names)), *more]))

    @cached_property
    def lookup(self) -> Headings:
        return Headings([name for name, _ in self.headings], ())

    def has(self, name: str) -> bool:
        return bool(self.lookup.find(name))

    def find(self, name: str) -> int | None:
        return self.only(name, self.lookup.find(name))

    def only(self, name: str, headings: Iterable[int]) -> int | None:
        """The one column that these of `headings` belong to."""
        found = sorted({self.headings[i][1] for i in headings})
        if len(found) > 1:
            names = {self.names[j]: None for j in found}
            hint = f"Choose one: {listing(names)}." if len(names) > 1 else "Rename one."
            raise self.error(self.header[0], f"{len(found)} columns are named `{name}`. {hint}")
        return found[0] if found else None

    def need(self, name: str, hint: str = "") -> int:
        found = self.find(name)
        if found is None:
            raise self.lacks(name, hint)
        return found

    def lacks(self, name: str, hint: str = "") -> InputError:
        guess = closest(name, self.names)
        meant = f"Did you mean `{guess}`? " if guess else ""
        return InputError(
            f"{self.source} has no column `{name}`. {meant}"
            f"Its columns are: {listing(filter(None, self.names), 25)}. {hint}".rstrip()
        )

    def texts(self, column: int) -> list[str]:
        labels = self.columns[column].labels
        return [labels[code] for code in self.columns[column].codes.tolist()]

    @cached_property
    def rows(self) -> list[Row]:
        """Slow for a long table, where `columns` serve better."""
        cells = ([x.cells[code] for code in x.codes.tolist()] for x in self.columns)
        return list(zip(self.lines.tolist(), map(list, zip(*cells, strict=True)), strict=True))

    def keep(self, rows: list[Row]) -> "Sheet":
        return self.take(np.isin(self.lines, [line for line, _ in rows]))

    def take(self, rows: Mask) -> "Sheet":
        if rows.all():
            return self
        index = np.flatnonzero(rows)
        columns = [x.take(index) for x in self.columns]
        before = self if self.before is None else self.before
        return replace(self, lines=self.lines[index], columns=columns, before=before)

    def with_column(self, j: int, column: Column) -> "Sheet":
        return replace(self, columns=[*self.columns[:j], column, *self.columns[j + 1 :]])

    def filled_down(self, names: Iterable[str]) -> "Sheet":
        """With each empty cell of these columns as the one above it."""
        sheet = self
        for j in map(self.need, names):
            written = np.where(self.columns[j].blank(), 0, np.arange(len(self)))
            sheet = sheet.with_column(j, self.columns[j].take(np.maximum.accumulate(written)))
        return sheet

    def valued(self) -> Mask:
        """The rows that have a number or a date."""
        found = np.zeros(len(self), dtype=bool)
        for column in self.columns:
            rest = np.flatnonzero(~found)
            found[rest] = column.take(rest).valued()
        return found

    def numbers(self, column: int) -> Array:
        """The column's values, with NaN where one is missing."""
        held = self.without_gaps(self.columns[column])
        if isinstance(held, Numbers) and not np.isinf(held.values).any():
            return held.values
        cells = [None if isinstance(cell, Copy) else cell for cell in held.cells]
        if self.decimal != "," and set(self.marks) == {"."}:
            try:  # what programs write needs none of the care below
                quick = np.array(cells, dtype=float)
                if np.isfinite(quick).all():
                    return quick[held.codes]
            except (TypeError, ValueError):
                pass
        texts = [tidy(cell) for cell in cells if isinstance(cell, str)]
        mark = self.decimal or self._decimal_mark(column, texts)
        if any(text.endswith("%") for text in texts):
            note(f"{self.source}: percentages in `{self.names[column]}` are read as shares of 1")
        values = np.array([_number(cell, mark) for cell in cells], dtype=float)[held.codes]
        if np.isinf(values).any():
            raise self._no_number(column, int(np.isinf(values).argmax()), mark)
        return values

    def without_gaps(self, column: Column) -> Column:
        """With the file's own marks for a gap made empty."""
        for mark in self.missing:
            number = read_number(tidy(mark), ".")
            if isinstance(column, Numbers):
                if (gaps := column.values == number).any():
                    column = Numbers(np.where(gaps, np.nan, column.values))
                    self.gaps_met.add(mark)
                continue
            found = [same(text, text_of(mark), number) for text in column.labels]
            if any(found):
                cells = [None if gap else x for gap, x in zip(found, column.cells, strict=True)]
                column = Column(cells, column.codes)
                self.gaps_met.add(mark)
        return column

    def _no_number(self, column: int, row: int, mark: str) -> InputError:
        shown = text_of(self.columns[column][row])[:40]
        hint = f"Correct it, or if it marks a missing value, give --missing '{shown}'."
        if marks_shown([shown]):
            hint = f"The decimal mark is `{mark}`: use it throughout, or give --decimal."
        return self.error(
            self.lines[row], f"`{shown}` in column `{self.names[column]}` is not a number. {hint}"
        )

    def _decimal_mark(self, column: int, texts: list[str]) -> str:
        own = marks_shown(texts)
        shown = own or self.marks
        doubtful = next((x for x in texts if re.search(r"\d[.,]\d", x) and is_value(x)), None)
        if len(shown) == 1 or doubtful is None or own:
            return next(iter(shown), ".")
        name = self.names[column]
        decimal, grouped = doubtful.replace(",", "."), re.sub("[.,]", "", doubtful)
        if self.separator == ";" or shown or ("," in doubtful and self.separator != ","):
            row = self.columns[column].test(lambda cell: text_of(cell) == doubtful).argmax()
            raise self.error(
                self.lines[row],
                f"`{doubtful}` in column `{name}` could be {decimal} or {grouped}. "
                "Say which mark is the decimal one, with --decimal . or --decimal ,",
            )
        if "," in doubtful or any(re.fullmatch(r"\d{2,3}", x) for x in self.columns[column].labels):
            (note if "," in doubtful else warn)(
                f"{self.source}: `{doubtful}` in `{name}` is read as "
                f"{grouped if ',' in doubtful else decimal}; if that is wrong, give --decimal ,"
            )
        return "."


def same(text: str, wanted: str, number: float | None) -> bool:
    """In any letter case, or as the `number` that `wanted` is."""
    return text.casefold() == wanted.casefold() or (
        number is not None and read_number(text, ".") == number
    )


def _number(cell: Cell, mark: str) -> float:
    """Infinite if it is none."""
    if isinstance(cell, str) and cell.isdecimal() and cell.isascii():
        return float(cell)
    if is_missing(cell):
        return math.nan
    value = read_number(tidy(cell), mark) if isinstance(cell, str) else cell
    return value if isinstance(value, float) else math.inf


def read_sheet(source: Source, wanted: Collection[str], reading: Reading) -> Sheet:
    """The table in `source`. The `wanted` names help to find its sheet and its header."""
    keys = {loose(name) for name in wanted}
    grids = [grid for grid in read_grids(source, reading) if grid.rows]
    if not grids:
        raise InputError(f"{source} is empty")
    scores = [max(hits(row, keys) for _, row in grid.rows[:HEADER_WITHIN]) for grid in grids]
    if scores.count(max(scores)) > 1 and max(scores):
        tied = [grid.name for grid, x in zip(grids, scores, strict=True) if x == max(scores)]
        raise InputError(f"{source} has the data on several sheets: {listing(tied)}. Give --sheet.")
    grid = grids[scores.index(max(scores))]
    warn(*grid.warnings)
    return under_header(grid, 0 if grid.headed else find_header(grid, keys), reading)


def sheet_of(grid: Grid, header: Row, body: Body, reading: Reading) -> Sheet:
    lines, columns = body
    most = max(1, 20_000 // max(1, len(columns)))
    texts = (x.cells for x in columns if not isinstance(x, Numbers))
    sample = [cell for cells in texts for cell in cells[:: 1 + len(cells) // most]]
    sample += [cell for _, cells in grid.rows[-20:] for cell in cells if grid.bulk]
    marks = marks_shown(tidy(cell) for cell in sample if isinstance(cell, str))
    names, missing = [text_of(cell) for cell in header[1]], listed(reading.get("missing"))
    known = grid.source, names, lines, columns, grid.separator, _decimal(reading), header, marks
    return Sheet(*known, missing, part=grid.name)


def _decimal(reading: Reading) -> str | None:
    decimal = {"point": ".", "comma": ","}.get(mark := reading.get("decimal") or "", mark)
    if decimal not in ("", ".", ","):
        raise InputError(f"--decimal takes . or , and not `{decimal}`")
    return decimal or None


def under_header(grid: Grid, at: int, reading: Reading) -> Sheet:
    if len(grid.rows[at][1]) > MAX_COLUMNS:
        raise too_large(grid.source)
    names, aliases, last = column_names(grid, at)
    header, sample = grid.rows[at], grid.rows[last + 1 :]
    if grid.separator == " " and sample and all(len(x) == len(names) + 1 for _, x in sample):
        # R writes no name above its row names.
        header, names, aliases = (header[0], ["", *header[1]]), ["", *names], [(), *aliases]
    quick = grid.bulk and grid.bulk.body(sample, len(names), _decimal(reading))
    body = quick or body_of(_squared(grid, grid.rows[last][0], len(names)))
    sheet = replace(sheet_of(grid, header, body, reading), names=names, aliases=aliases)
    if len(sheet) and not grid.headed:
        sheet = sheet.take(~_blank_or_header(sheet))
    if not len(sheet):
        raise InputError(f"{grid.source} has column names but no data")
    return sheet.filled_down(listed(reading.get("fill_down")))


def _squared(grid: Grid, after: int, width: int) -> Iterator[Row]:
    """The rows below the header, each with a cell for each name."""
    for count, (line, cells) in enumerate(row for row in grid.all_rows() if row[0] > after):
        if count * width > MAX_CELLS + count:
            raise too_large(grid.source)
        if len(cells) != width:
            spills = any(text_of(cell) for cell in cells[width:])
            if (spills or grid.separator == " ") and is_value(cells[0]) | is_value(cells[-1]):
                hint = "A number with a comma in it needs quotes." if spills else "Mark gaps NA."
                raise InputError(
                    f"{grid.source}:{line}: {len(cells)} cells, but {width} names. {hint}"
                )
            cells = [*cells, *[None] * width][:width]
        yield line, cells


def _blank_or_header(sheet: Sheet) -> Mask:
    """Files that were joined repeat their header."""
    blank = np.flatnonzero(sheet.columns[0].blank())
    first, heading = sheet.columns[0], sheet.header[1][0]
    again = blank
    if text_of(heading):
        found = not isinstance(first, Numbers) and heading in first.cells
        again = np.flatnonzero(first.codes == first.cells.index(heading)) if found else blank[:0]
    for column, name in zip(sheet.columns[1:], sheet.header[1][1:], strict=True):
        if len(blank):
            blank = blank[column.take(blank).blank()]
        if len(again):
            part = column.take(again)
            again = again[np.isin(part.labels, [text_of(name)])[part.codes]]
    unwanted = np.zeros(len(sheet), dtype=bool)
    unwanted[blank] = unwanted[again] = True
    return unwanted
