"""--where: the rows to use."""

import operator
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.data.cells import is_value, spelling
from epiplume.data.censoring import read_measured
from epiplume.data.columns import Index, Mask, Numbers
from epiplume.data.dates import read_date, read_year_and_part
from epiplume.data.numbers import read_number
from epiplume.data.options import Pairs, listed
from epiplume.data.sheet import Sheet, same
from epiplume.data.times import DAY, read_moments, seconds
from epiplume.errors import InputError, closest, listing
from epiplume.messages import note, plural, warn

_FORM = re.compile(r"(.+?)(!=|<=|>=|==|=|<|>)(.*)", re.DOTALL)
_SIGNS = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True)
class Condition:
    column: str
    sign: str
    value: str

    def __str__(self) -> str:
        return f"{self.column}{self.sign}{self.value}"

    def holds(self, values: Array) -> Mask:
        number = read_number(self.value, ".")
        if number is None:
            raise InputError(f"--where '{self}' compares numbers, and `{self.value}` is none")
        return np.asarray(_SIGNS[self.sign](values, number))


def written(where: Pairs) -> list[str]:
    if not isinstance(where, Mapping):
        return listed(where)
    return [f"{column}={value}" for column, value in where.items()]


def condition_of(text: str, names: Collection[str] = ()) -> Condition:
    """`names` are headings, which may themselves have a sign in them, as in `age<5`."""
    column, equals, value = text.partition("=")
    if equals and column.strip() in names and re.search("[<>]", column):
        return Condition(column.strip(), "=", value.strip())
    parts = _FORM.fullmatch(text)
    if not parts or not parts[1].strip():
        raise InputError(f"--where takes COLUMN=VALUE, or != < <= > >= in place of =, not `{text}`")
    return Condition(parts[1].strip(), parts[2].replace("==", "="), parts[3].strip())


def keep_rows(
    sheet: Sheet,
    conditions: Sequence[Condition],
    order: str | None = None,
    observed: Collection[int] = (),
) -> Sheet:
    """Several `=` on one column are alternatives. A gap in an `observed` column loses no row."""
    groups: dict[tuple[int, str], list[Condition]] = {}
    for item in conditions:
        key = sheet.need(item.column), "" if item.sign == "=" else str(item)
        groups.setdefault(key, []).append(item)
    whole = sheet
    for (j, _), group in groups.items():
        if group[0].sign == "=":
            kept = np.any([_present(sheet, j, item) for item in group], axis=0)
            _warn_of_empty_labels(sheet, j, kept)
        elif group[0].sign == "!=":
            kept = ~_equal(sheet, j, group[0].value)
        else:
            kept = _compared(sheet, j, group[0], order, j in observed)
        if not kept.any():
            raise InputError(f"no row of {sheet.source} is left by --where '{group[0]}'")
        if group[0].sign != "=":
            idle = group[0].sign == "!=" and not _equal(whole, j, group[0].value).any()
            (warn if idle else note)(
                f"{sheet.source}: --where '{group[0]}' leaves out {plural((~kept).sum(), 'row')}"
            )
        sheet = sheet.take(kept)
    return sheet


def _equal(sheet: Sheet, j: int, wanted: str) -> Mask:
    column, number = sheet.columns[j], read_number(wanted, ".")
    if isinstance(column, Numbers):
        return column.blank() if not wanted else np.asarray(column.values == number)
    found = [same(text, wanted, number) for text in column.labels]
    if not any(found) and (day := read_date(wanted)) and "" in day.dates:
        spelt = (spelling(cell) for cell in column.cells)
        found = [x is not None and set(x.dates.values()) == {day.dates[""]} for x in spelt]
    return np.array(found, dtype=bool)[column.codes]


def _present(sheet: Sheet, j: int, item: Condition) -> Mask:
    found = _equal(sheet, j, item.value)
    if not found.any():
        known = list(dict.fromkeys(filter(None, sheet.columns[j].labels[:5000])))
        guess = closest(item.value, known)
        hint = f"Did you mean `{guess}`?" if guess else f"There is: {listing(known)}."
        raise InputError(f"no row of {sheet.source} has {item.column} = `{item.value}`. {hint}")
    return found


def _warn_of_empty_labels(sheet: Sheet, j: int, kept: Mask) -> None:
    """Merged cells, once saved as text, leave a label in the first of its rows alone."""
    blank = sheet.columns[j].blank()
    if not blank[0] and not blank[kept].any() and blank[np.flatnonzero(kept[:-1]) + 1].any():
        labelled = np.flatnonzero(~blank[:-1])
        if blank[labelled + 1].mean() > 0.5:
            warn(
                f"{sheet.source}: rows with nothing in `{sheet.names[j]}` are left out. If they "
                f"belong to the label above them, give --fill-down '{sheet.names[j]}'."
            )


def _compared(sheet: Sheet, j: int, item: Condition, order: str | None, gaps_pass: bool) -> Mask:
    """Rows with no value there, such as footnotes, fail."""
    column, compare = sheet.columns[j], _SIGNS[item.sign]
    if label := read_year_and_part(item.value):
        labels = [read_year_and_part(text) for text in column.labels]
        if any(labels) and not item.value.isdecimal():
            return np.array([bool(x and compare(x[:2], label[:2])) for x in labels])[column.codes]
    if read_number(item.value, ".") is None:
        return _compared_dates(sheet, j, item, order)
    usable = column.valued()
    if not usable.all():  # a suppressed count stands for a number in its range
        usable |= column.test(lambda cell: str(cell).lstrip()[:1] in tuple("<>≤≥"))
    values = np.full(len(sheet), np.nan)
    values[usable] = read_measured(sheet.take(usable), j, True)[0]
    return np.asarray(item.holds(values) | (gaps_pass & np.isnan(values)))


def _compared_dates(sheet: Sheet, j: int, item: Condition, order: str | None) -> Mask:
    spelt = read_date(item.value)
    limit = spelt and (spelt.dates.get("") or spelt.dates.get(order or ""))
    if not limit:
        raise InputError(f"--where '{item}' needs a number, or a date such as 2020-03-15")
    usable = sheet.columns[j].timed()
    dated = sheet.take(usable)
    found = read_moments(dated, j, order, limit.year) if usable.any() else None
    if not found:
        raise InputError(f"--where '{item}' compares dates, and {sheet.source} has none there")
    moments: Any = found[0] if seconds(limit) % DAY else found[0] - found[0] % DAY
    usable[usable] = _SIGNS[item.sign](moments, seconds(limit))[dated.columns[j].codes]
    return usable


def suggest_where(sheet: Sheet, clash: Index, rows: Index, columns: Sequence[int]) -> str | None:
    """A --where that tells the `clash` apart, by text if it can, with the choices in `rows`."""
    options = []
    for j in columns:
        texts = dict.fromkeys(sheet.columns[j].take(clash).labels)
        if len(texts) > 1 and sheet.names[j]:
            example = next(filter(None, texts))
            options.append((is_value(example), -len(texts), j, example))
    if not options:
        return None
    *_, j, example = min(options)
    choices = dict.fromkeys(sheet.columns[j].take(rows).labels)
    return f"--where '{sheet.names[j]}={example}' (it has: {listing(map(repr, choices), 6)})"
