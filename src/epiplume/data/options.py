"""The options that say how to read a table."""

from collections.abc import Mapping, Sequence
from typing import Annotated, TypedDict

from epiplume.errors import InputError
from epiplume.option import Option

Pairs = Mapping[str, object] | Sequence[str] | str | None


class Reading(TypedDict, total=False):
    """The options of every function that reads data."""

    where: Annotated[Pairs, Option("COLUMN=VALUE", "Use only these rows.", repeatable=True)]
    column: Annotated[Pairs, Option("NAME=COLUMN", "Where to read a quantity.", repeatable=True)]
    time_column: Annotated[str | None, Option("COLUMN", "The column that has the times.")]
    date_order: Annotated[str | None, Option("ORDER", "dmy, mdy or ymd, for dates like 03/04/20.")]
    decimal: Annotated[str | None, Option("MARK", "The decimal mark: . or , as in 1.234.")]
    sheet: Annotated[str | None, Option("NAME", "The sheet of a workbook.")]
    encoding: Annotated[str | None, Option("NAME", "The data's text encoding, such as cp1251.")]


def pairs(given: Pairs, option: str, form: str) -> dict[str, str]:
    """A mapping, or `name=value` texts, as a mapping of texts."""
    if isinstance(given, Mapping):
        return {str(key): str(value) for key, value in given.items()}
    found: dict[str, str] = {}
    for text in [given] if isinstance(given, str) else given or ():
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{option} takes {form}, not `{text}`")
        if found.setdefault(key.strip(), value.strip()) != value.strip():
            raise InputError(f"{option} gives `{key.strip()}` two values; it takes one")
    return found
