"""One cell of a table, and what kind of thing it holds."""

import math
from datetime import date, datetime
from typing import Any

from epiplume.data.dates import Spelling, read_date, read_year_and_part
from epiplume.data.numbers import is_missing, is_number, tidy

Cell = str | float | date | None
Row = tuple[int, list[Cell]]  # with its line number


class Copy(str):
    """A merged cell's number, in the rows below its first. It labels them, but is counted once."""


def as_cell(value: Any) -> Cell:
    if value is None or isinstance(value, str):
        return value
    if str(value) in ("NaT", "<NA>"):
        return None
    if isinstance(value, date):
        return value
    if str(value) in ("True", "False"):
        return str(value)
    try:
        return float(value)
    except (TypeError, ValueError):
        return str(value)


def text_of(cell: Cell) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(cell).removesuffix(".0")
    return "" if cell is None else " ".join(tidy(str(cell)).split())


def is_blank(cell: Cell) -> bool:
    return cell is None or not str(cell).strip()


def is_value(cell: Cell) -> bool:
    """Whether it is a number or a date."""
    if not isinstance(cell, str):
        return not is_missing(cell)
    text = tidy(cell)
    return is_number(text) or read_date(text) is not None


def is_time(cell: Cell) -> bool:
    """A value, or a label such as 2021-13 that can only be a week."""
    return is_value(cell) or read_year_and_part(text_of(cell)) is not None


def spelling(cell: Cell, near: int = 2000) -> Spelling | None:
    if isinstance(cell, datetime):
        return Spelling({"": cell.replace(tzinfo=None)})
    if isinstance(cell, date):
        return Spelling({"": datetime(cell.year, cell.month, cell.day)})
    return read_date(tidy(cell), near) if isinstance(cell, str) else None
