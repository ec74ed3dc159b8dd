"""Dates in their usual spellings. What could be two dates is never guessed."""

import calendar
import re
import unicodedata
from dataclasses import dataclass
from datetime import datetime, timedelta

ORDERS = ("dmy", "mdy", "ymd")

# The start of each month's name in English, Spanish, French, German, Italian and Portuguese.
_MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrz|apr abr avr|may mai mag|jun juin giu|jul juil lug|aug ago aou|"
    "sep set|oct okt ott out|nov|dec dez dic"
)
_MONTHS = {
    name: month for month, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s*")
_CLOCK = re.compile(
    r"(?:,?\s+|t)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_WEEK = re.compile(r"(\d{4})[- ]?w(\d{1,2})(?:-?([1-7]))?")
_YEAR_MONTH = re.compile(r"(\d{4})[-/m](\d{1,2})")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_EASTERN = re.compile(r"(\d{4})[年년] ?(\d{1,2})[月월] ?(\d{1,2})[日일]")
_WORDS = re.compile(r"(?:(\d{1,4})(?:st|nd|rd|th)?[-/. ]*(?:de |of )?)?([a-z]{3,10})[-/., ]*(.*)")
_YEAR_AND_PART = re.compile(r"([12]\d{3})(?:[-/_ ]?(w|wk|ew|kw|s|se) ?|[-/_ ]|(?=\d\d$))(\d\d?)")
_PART_AND_YEAR = re.compile(r"(w|wk|week|ew|kw|se) ?(\d\d?)[-/, ]+([12]\d{3})")
_WEEK_IN_BRACKETS = re.compile(r"\d[^()]*\((\d{4}-?w\d\d?)\)")
_SPAN = re.compile(r"\d{4}-\d\d-\d\d ?(?:/|to|-) ?(\d{4}-\d\d-\d\d)")


@dataclass(frozen=True)
class Spelling:
    """What a text could mean: one date under the key "", or one for each order that fits."""

    dates: dict[str, datetime]
    period: str = ""  # "week", "month" or "period": the date is then its last day


def read_date(text: str, near: int = 2000) -> Spelling | None:
    """`near` is a year that settles the century of a year with two digits."""
    if not 6 <= len(text) <= 60:
        return None
    text = unicodedata.normalize("NFKC", text).casefold()
    text = _WEEKDAY.sub("", text.translate(str.maketrans("éûä–", "eua-")))
    within = timedelta()
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        within = timedelta(hours=hour, minutes=int(clock[2]), seconds=int(clock[3] or 0))
        text = text[: clock.start()]
    try:
        found = _read_day(text, near)
        if not found or not found.dates:
            return None
        return Spelling({key: day + within for key, day in found.dates.items()}, found.period)
    except (ValueError, OverflowError):
        return None


def read_year_and_part(text: str) -> tuple[int, int, bool] | None:
    """The numbers in 2021-W05, 2021-05 or 202105, and whether the text says that it is a week."""
    text = re.sub(r"(?<=^\d{6})[.,]0+$", "", text[:61].casefold())
    if match := _WEEK_IN_BRACKETS.fullmatch(text):
        text = match[1]
    if match := _YEAR_AND_PART.fullmatch(text):
        year, week, part = match.groups()
    elif match := _PART_AND_YEAR.fullmatch(text):
        week, part, year = match.groups()
    else:
        return None
    return (int(year), int(part), bool(week)) if 1 <= int(part) <= 53 else None


def month_named(word: str) -> int | None:
    word = word.casefold().translate(str.maketrans("éûä", "eua"))
    return _MONTHS.get(word[:4]) or _MONTHS.get(word[:3])


def _read_day(text: str, near: int) -> Spelling | None:
    if match := _SPAN.fullmatch(text):
        return Spelling({"": datetime.fromisoformat(match[1])}, "period")
    if match := _WEEK_IN_BRACKETS.fullmatch(text):
        text = match[1]
    if match := _WEEK.fullmatch(text):
        day = datetime.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 7))
        return Spelling({"": day}, "" if match[3] else "week")
    if match := _YEAR_MONTH.fullmatch(text):
        return _month_end(int(match[1]), int(match[2]))
    if match := _EASTERN.fullmatch(text):
        return Spelling({"": datetime(int(match[1]), int(match[2]), int(match[3]))})
    if match := _NUMERIC.fullmatch(text):
        return _numeric(match[1], match[3], match[4], match[2], near)
    if match := _WORDS.fullmatch(text):
        return _worded(match[1], match[2], re.findall(r"\d+", match[3]), near)
    return None


def _year(digits: str, near: int) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else near + (int(digits) - near + 50) % 100 - 50


def _month_end(year: int, month: int) -> Spelling:
    return Spelling({"": datetime(year, month, calendar.monthrange(year, month)[1])}, "month")


def _numeric(first: str, second: str, third: str, separator: str, near: int) -> Spelling:
    if len(first) == 4:
        return Spelling({"": datetime(int(first), int(second), int(third))})
    dates = {}
    for order in ORDERS:
        part = dict(zip(order, (first, second, third), strict=True))
        try:
            dates[order] = datetime(_year(part["y"], near), int(part["m"]), int(part["d"]))
        except ValueError:
            continue
    if separator == "." and "dmy" in dates:  # no country writes month.day.year
        dates.pop("mdy", None)
    return Spelling(dates)


def _worded(before: str | None, word: str, after: list[str], near: int) -> Spelling | None:
    month = month_named(word)
    numbers = [before, *after] if before else after
    if month and len(numbers) == 1 and len(numbers[0]) == 4:
        return _month_end(int(numbers[0]), month)
    if not month or len(numbers) != 2:
        return None
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return Spelling({"": datetime(_year(year, near), month, int(day))})
