"""Choosing rows, and turning wide and long tables into one row per time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from epiplume.data.grids import Cell, Row, is_value
from epiplume.data.numbers import is_missing, read_number
from epiplume.data.sheet import Sheet, loose, matches, text_of
from epiplume.errors import InputError, closest, listing
from epiplume.messages import note

_VALUE_NAMES = ("value", "values", "count", "observed", "obsvalue", "number")


def _same(text: str, wanted: str) -> bool:
    number = read_number(wanted, ".")
    return text.casefold() == wanted.casefold() or (
        number is not None and read_number(text, ".") == number
    )


def select(sheet: Sheet, where: Mapping[str, str]) -> Sheet:
    for name, wanted in where.items():
        texts = sheet.texts(sheet.need(name))
        rows = [row for row, text in zip(sheet.rows, texts, strict=True) if _same(text, wanted)]
        if not rows:
            known = list(dict.fromkeys(filter(None, texts)))
            guess = closest(wanted, known[:5000])
            hint = f"Did you mean `{guess}`?" if guess else f"There is: {listing(known)}."
            raise InputError(f"no row of {sheet.source} has {name} = `{wanted}`. {hint}")
        sheet = sheet.keep(rows)
    return sheet


def suggest_where(sheet: Sheet, rows: Sequence[Row], columns: Sequence[int]) -> str | None:
    """A --where option that tells these rows apart, by a column of text if there is one."""
    options = []
    for j in columns:
        texts = list(dict.fromkeys(text_of(cells[j]) for _, cells in rows))
        if len(texts) > 1 and sheet.names[j]:
            example = next(filter(None, texts))
            advice = (
                f"--where '{sheet.names[j]}={example}' (it has: {listing(map(repr, texts), 6)})"
            )
            options.append((is_value(example), -len(texts), j, advice))
    return min(options)[3] if options else None


def from_wide(sheet: Sheet, wanted: Sequence[str]) -> Sheet:
    """A table with times along the top, turned on its side. Any other is left as it is."""
    times = [j for j, cell in enumerate(sheet.header[1]) if is_value(cell)]
    if len(times) < 2 or any(matches(name, sheet.names) for name in wanted):
        return sheet
    labels = [j for j in range(len(sheet.names)) if j not in times]
    chosen: dict[str, Row] = {}
    for name in wanted:
        hits = {i for j in labels for i in matches(name, sheet.texts(j))}
        rows = [sheet.rows[i] for i in sorted(hits)]
        if not rows and len(wanted) == 1:
            rows = sheet.rows
        if len(rows) > 1:
            advice = suggest_where(sheet, rows, labels) or "--where COLUMN=VALUE"
            raise InputError(
                f"{sheet.source} has times along the top, and {len(rows)} rows that could be "
                f"`{name}`. Choose one with {advice}."
            )
        if rows:
            chosen[name] = rows[0]
    if not chosen:
        raise InputError(
            f"{sheet.source} has times along the top, but no row labelled {listing(wanted)}. "
            "Say which row is which with --column NAME=LABEL."
        )
    note(f"{sheet.source}: times run along the top")
    line = next(iter(chosen.values()))[0]
    turned = [
        (line, [sheet.header[1][j], *(cells[j] for _, cells in chosen.values())]) for j in times
    ]
    return replace(sheet.keep(turned), names=["date" if "time" in chosen else "time", *chosen])


def from_long(sheet: Sheet, wanted: Sequence[str], time: int) -> tuple[Sheet, int]:
    """A table with a column of names and a column of values, with each name given a column."""
    others = [j for j in range(len(sheet.names)) if j != time]
    keys = {loose(name) for name in wanted}
    key = next((j for j in others if keys & set(map(loose, set(sheet.texts(j))))), None)
    if key is None or any(matches(name, sheet.names) for name in wanted):
        return sheet, time
    numeric = [j for j in others if sheet.names[j] and _is_numeric(sheet, j)]
    value = [j for j in numeric if loose(sheet.names[j]) in _VALUE_NAMES] or numeric
    if len(value) != 1:
        raise InputError(
            f"{sheet.source} names its series in `{sheet.names[key]}`, but it is not clear which "
            "column has the values. Name that column `value`, or use --where and --column."
        )
    labels = list(dict.fromkeys(sheet.texts(key)))
    found = {labels[i]: name for name in wanted for i in matches(name, labels)}
    rest = [j for j in others if j not in (key, value[0])]
    names = list(dict.fromkeys(found.values()))
    rows: list[Row] = []
    for line, cells in sheet.rows:
        if name := found.get(text_of(cells[key])):
            spread: list[Cell] = [cells[value[0]] if name == other else None for other in names]
            rows.append((line, [cells[time], *spread, *(cells[j] for j in rest)]))
    note(f"{sheet.source}: `{sheet.names[key]}` names the series in `{sheet.names[value[0]]}`")
    header = [sheet.names[time], *names, *(sheet.names[j] for j in rest)]
    return replace(sheet.keep(rows), names=header), 0


def _is_numeric(sheet: Sheet, column: int) -> bool:
    cells = [row[column] for _, row in sheet.rows[:200] if not is_missing(row[column])]
    return 2 * sum(map(is_value, cells)) > len(cells)
