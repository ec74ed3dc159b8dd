"""The options that say how to read a table."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypedDict, get_args

from epiplume.errors import InputError, listing, unknown
from epiplume.messages import warn
from epiplume.model.statements import TableOptions
from epiplume.option import Option

Pairs = Mapping[str, object] | Sequence[str] | str | None
Texts = Sequence[str | float] | str | float | None


class Reading(TypedDict, total=False):
    """The options of every function that reads data."""

    where: Annotated[
        Pairs,
        Option(
            "COLUMN=VALUE",
            "Keep the rows that meet this, with =, !=, <, <=, > or >=.",
            repeatable=True,
        ),
    ]
    column: Annotated[
        Pairs, Option("NAME=COLUMN", "Read an observed quantity from this column.", repeatable=True)
    ]
    time_column: Annotated[
        str | None, Option("COLUMN", "The column of times, or two columns as YEAR,WEEK.")
    ]
    weeks: Annotated[str | None, Option("SYSTEM", "How weeks are numbered: iso or mmwr.")]
    period_label: Annotated[
        str | None, Option("WHICH", "Whether a date is the start or the end of its period.")
    ]
    missing: Annotated[Texts, Option("MARK", "Read this mark as a missing value.", repeatable=True)]
    cumulative: Annotated[
        Texts, Option("COLUMN", "Turn this running total into new counts.", repeatable=True)
    ]
    sum: Annotated[bool, Option("", "Add up the rows that have the same time.")]
    count: Annotated[bool, Option("", "Count the rows of a line list by their dates.")]
    skip_negative: Annotated[bool, Option("", "Read negative values, such as revisions, as gaps.")]
    fill_down: Annotated[
        Texts, Option("COLUMN", "Fill the empty cells of this column from above.", repeatable=True)
    ]
    date_order: Annotated[str | None, Option("ORDER", "dmy, mdy or ymd, for dates like 03/04/20.")]
    decimal: Annotated[str | None, Option("MARK", "The decimal mark: . or , as in 1.234.")]
    sheet: Annotated[str | None, Option("NAME", "The sheet of a workbook, or the file in a zip.")]
    encoding: Annotated[str | None, Option("NAME", "The data's text encoding, such as cp1251.")]


def listed(given: Texts) -> list[str]:
    """The values of an option that may be repeated."""
    if given is None:
        return []
    several = isinstance(given, Sequence) and not isinstance(given, str)
    return [str(x).strip() for x in (given if several else [given])]  # type: ignore[union-attr]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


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


def reading_of(written: TableOptions) -> Reading:
    """The options on a line of the model."""
    found: Any = {}
    for name, value in written:
        if name not in Reading.__annotations__:
            raise unknown("option", name, Reading.__annotations__)
        option = get_args(Reading.__annotations__[name])[1]
        if (value is True) != (not option.metavar):
            raise InputError(f"the option `{name}` takes {option.metavar or 'no value'}")
        if name in found and not option.repeatable:
            raise InputError(f"the option `{name}` is given twice")
        found[name] = [*found.get(name, ()), value] if option.repeatable else value
    reading: Reading = found
    return reading


def reading_in(options: Mapping[str, Any]) -> Reading:
    """Those of a command's options that are for the reader."""
    reading: Any = {k: x for k, x in options.items() if k in Reading.__annotations__}
    return reading  # type: ignore[no-any-return]


def warn_of_series_options(reading: Reading, what: str) -> None:
    """For a table that is read as it stands."""
    names = "weeks", "period_label", "cumulative", "sum", "count", "skip_negative"
    if unused := [flag(name) for name in names if reading.get(name)]:
        warn(f"{listing(unused)} has no effect on {what}")
