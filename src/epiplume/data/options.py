"""The options that say how to read a table."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

from epiplume.errors import InputError

Pairs = Mapping[str, object] | Sequence[str] | str


class Reading(TypedDict, total=False):
    """The options of every function that reads data."""

    where: Pairs | None
    column: Pairs | None
    time_column: str | None
    date_order: str | None
    decimal: str | None
    sheet: str | None
    encoding: str | None


def pairs(given: Pairs | None, option: str, form: str) -> dict[str, str]:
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
