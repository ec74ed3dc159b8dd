"""Choosing rows, and turning a table with times along the top on its side."""

from dataclasses import replace

import numpy as np

from epiplume.data.cells import is_time, is_value
from epiplume.data.columns import Column, joined
from epiplume.data.conditions import condition_of, keep_rows, written
from epiplume.data.limits import MAX_CELLS, too_large
from epiplume.data.options import Pairs
from epiplume.data.sheet import Sheet
from epiplume.messages import note


def select(sheet: Sheet, where: Pairs, date_order: str | None = None) -> Sheet:
    return keep_rows(sheet, [condition_of(x, sheet.names) for x in written(where)], date_order)


def times_on_top(sheet: Sheet) -> list[int]:
    """The columns that are headed by a time, if there are several."""
    found = [j for j, cell in enumerate(sheet.header[1]) if is_time(cell)]
    # 2018-19 and 2019-20 are seasons, and not two weeks.
    ends = (sheet.names[j].replace("/", "-").partition("-") for j in found)
    seasons = not any(is_value(sheet.header[1][j]) for j in found) and all(
        a.isdecimal() and b.isdecimal() and (int(a) + 1) % 100 == int(b) for a, _, b in ends
    )
    return found if len(found) > 1 and not seasons else []


def from_wide(sheet: Sheet, times: list[int]) -> Sheet:
    """A row for each value. Its last two columns are the time and the value."""
    labels = [j for j in range(len(sheet.names)) if j not in times]
    if len(sheet) * len(times) * len(labels) > 4 * MAX_CELLS:
        raise too_large(sheet.source)
    note(f"{sheet.source}: times run along the top")
    rows = np.tile(np.arange(len(sheet), dtype=np.int32), len(times))
    top = Column.of(sheet.header[1][j] for j in times)
    columns = [
        *(sheet.columns[j].take(rows) for j in labels),
        Column(top.cells, np.repeat(top.codes, len(sheet))),
        joined([sheet.columns[j] for j in times]),
    ]
    names = [sheet.names[j] for j in labels]
    aliases: list[tuple[str, ...]] = [*[()] * len(labels), ("date",), ()]
    names += ["time", "value"]
    return replace(
        sheet, names=names, lines=sheet.lines[rows], columns=columns, aliases=aliases, before=None
    )
