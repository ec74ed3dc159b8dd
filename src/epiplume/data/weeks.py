"""Numbered weeks. ISO weeks end on Sunday, and the MMWR weeks of the Americas on Saturday."""

import re
from collections.abc import Collection
from datetime import date

from epiweeks import Week, Year

from epiplume.errors import InputError, unknown
from epiplume.messages import note, warn
from epiplume.model import TimeAxis

YearWeek = tuple[int, int]

SYSTEMS = {"iso": "ISO weeks, which end on Sunday", "mmwr": "MMWR weeks, which end on Saturday"}
_CHOOSE = "--weeks iso (Monday to Sunday) or --weeks mmwr (Sunday to Saturday)"


def weeks_in(year: int, system: str) -> int:
    return int(Year(year, "iso" if system == "iso" else "cdc").totalweeks())


def last_day(year: int, week: int, system: str) -> date:
    return Week(year, week, "iso" if system == "iso" else "cdc").enddate()


def stated_system(given: str | None, heading: str) -> str | None:
    """By the option, or else by the column's name."""
    if given:
        if given.lower() not in SYSTEMS:
            raise unknown("system of weeks", given, SYSTEMS)
        return given.lower()
    if re.search(r"(?i)mmwr|cdc", heading):
        return "mmwr"
    return "iso" if re.search(r"(?i)(?<![a-z])iso", heading) else None


def shown_system(weeks: Collection[YearWeek]) -> str | None:
    """The two put week 53 in different years, so one that is there, or is skipped, tells."""
    long = {year for year, week in weeks if week == 53}
    short = {year for year, week in weeks if week == 52 and (year + 1, 1) in weeks} - long
    fitting = [x for x in SYSTEMS if all(weeks_in(year, x) == 53 for year in long)]
    if len(fitting) == 2:
        fitting = [x for x in fitting if all(weeks_in(year, x) == 52 for year in short)]
    return fitting[0] if len(fitting) == 1 else None


def model_system(axis: TimeAxis) -> str | None:
    """The one whose weeks end when a weekly model reports."""
    if axis.origin is None or axis.interval % 7 or axis.months:
        return None
    return {5: "mmwr", 6: "iso"}.get((axis.origin.weekday() + int(axis.start)) % 7)


def choose_system(
    weeks: Collection[YearWeek], stated: str | None, iso_form: bool, axis: TimeAxis, place: str
) -> str:
    """`iso_form` says that they are written 2021-W05, which is the ISO standard's own form."""
    of_model = model_system(axis)
    system = stated or shown_system(weeks)
    if iso_form and not stated:  # a skipped week 53 may be just a gap
        system = shown_system([x for x in weeks if x[1] == 53]) or "iso"
        if system == "iso" and of_model == "mmwr":
            warn(
                f"{place} is read as ISO weeks, which end on Sunday, but the model's weeks end on "
                "Saturday. If they are MMWR weeks, give --weeks mmwr."
            )
    if system:
        note(f"{place} has {SYSTEMS[system]}; each week stands for its last day")
        return system
    if not of_model:
        raise InputError(f"{place} has weeks, and does not say which kind. Give {_CHOOSE}.")
    warn(
        f"{place} does not say which kind of weeks it has. They are read as {SYSTEMS[of_model]}, "
        f"as the model's weeks do. To be sure, give {_CHOOSE}."
    )
    return of_model


def counted_on(weeks: Collection[YearWeek], stated: str | None, place: str) -> dict[YearWeek, int]:
    """For a model without dates: the first year's week numbers, carried on through later years."""
    first, last = min(weeks)[0], max(weeks)[0]
    lengths = {x: [weeks_in(year, x) for year in range(first, last)] for x in SYSTEMS}
    system = stated or shown_system(weeks)
    if not system and lengths["iso"] != lengths["mmwr"]:
        raise InputError(f"{place} spans a year that may have 53 weeks. Give {_CHOOSE}.")
    note(f"{place}: the time is the week of {first}, counted on through any later years")
    return {(y, week): sum(lengths[system or "iso"][: y - first]) + week for y, week in weeks}
