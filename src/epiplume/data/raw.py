"""Rows of cells, before anything is known about what they mean."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from epiplume.data.cells import Row, is_blank
from epiplume.data.columns import Body


class Bulk(Protocol):
    """The whole of a table that is too large to go through row by row."""

    def body(self, sample: list[Row], width: int, decimal: str | None) -> Body | None:
        """The rows from the first of `sample` on, or None if they need the care of `rows`."""

    def rows(self) -> Iterator[Row]: ...


@dataclass(frozen=True)
class Grid:
    source: str
    rows: list[Row]  # none is blank; with a `bulk`, these are only the first
    separator: str = ""
    headed: bool = False  # whether the first row is known to hold the names
    bulk: Bulk | None = None
    name: str = ""  # of a sheet, or of a file in an archive
    warnings: tuple[str, ...] = ()  # which matter only if this grid is used

    def all_rows(self) -> Iterator[Row]:
        return self.bulk.rows() if self.bulk else iter(self.rows)


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if not all(map(is_blank, row[1])))
