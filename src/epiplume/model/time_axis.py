"""Model time: its span, its reporting interval and, where it has them, its dates."""

from __future__ import annotations

import calendar
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import InputError

MAX_TIMES = 100_000
DAYS_A_MONTH = 365.25 / 12

TimeLike = float | str | date


@dataclass(frozen=True)
class TimeAxis:
    """With an `origin`, time is days since that date, and reports may be `months` apart."""

    start: float = 0.0
    end: float | None = None
    every: float | None = None
    unit: str = ""
    origin: date | None = None
    months: int = 0
    # As the model states them. --until changes what is shown, and not what the model means.
    own_end: float | None = None
    own_interval: float | None = None

    @property
    def stop(self) -> float:
        if self.end is None:
            raise InputError(
                "the model does not say when to stop. "
                "Add a line such as `time 0 to 100 every 1 day`, or give --until."
            )
        return self.end

    @property
    def interval(self) -> float:
        """The reporting interval: 1 unless that would give very few or very many times."""
        if self.every is not None:
            return self.every
        span = (self.end if self.end is not None else self.start) - self.start
        if span <= 0 or 1 <= span <= 2000:
            return 1.0
        return float(10.0 ** max(-300, math.floor(math.log10(span)) - 2))

    @property
    def window(self) -> float:
        """That of `incidence`: the reporting interval, which only --every can change."""
        return self.own_interval or self.interval

    def adjusted(self, until: TimeLike | None = None, every: float | None = None) -> TimeAxis:
        if every is not None and not 0 < every < math.inf:
            raise InputError(f"--every must be above 0, not {every:g}")
        end = self.end if until is None else self.read(until, "--until")
        kept = replace(self, own_end=self.own_end or self.end, own_interval=self.window)
        if every is not None:
            kept = replace(kept, every=float(every), own_interval=None, months=0)
        return replace(kept, end=end)

    def times(self, at: TimeLike | Iterable[TimeLike] | None = None) -> Array:
        """The times `at`, in order, or else the reporting times and the end."""
        if at is None:
            return self._grid()
        moments = at.split(",") if isinstance(at, str) else at
        listed = list(moments) if isinstance(moments, Iterable) else [moments]
        if not 0 < len(listed) <= MAX_TIMES:
            raise InputError(f"--at takes 1 to {MAX_TIMES:,} times, not {len(listed):,}")
        return np.array(sorted({self.read(moment, "--at") for moment in listed}))

    def _grid(self) -> Array:
        count = (self.stop - self.start) / self.interval
        if count > MAX_TIMES:
            raise InputError(
                f"reporting every {self.interval:g} up to {self.show(self.stop)} gives more than "
                f"the limit of {MAX_TIMES:,} times. Use a larger --every, or --at."
            )
        if self.months:
            later = (self._moved(self.start, k * self.months) for k in range(int(count) + 2))
            return np.array([*(t for t in later if t < self.stop), self.stop])
        grid = self.start + self.interval * np.arange(math.ceil(count - 1e-9))
        # Report 0.3, not 0.30000000000000004.
        digits = 14 - math.floor(math.log10(max(abs(self.start), abs(self.stop), 1e-250)))
        return np.array(sorted({*(round(t, digits) for t in grid.tolist()), self.stop}))

    @property
    def spacing(self) -> str:
        """The reporting interval, as a `time` line writes it."""
        if self.months:
            return f"{self.months} month"
        return f"{repr(self.interval).removesuffix('.0')} {self.unit}".rstrip()

    def window_starts(self, times: Array, window: float | None = None) -> Array:
        """Where the windows begin that end at `times`. By default they are a reporting interval."""
        if window or not self.months:
            return times - (window or self.window)
        return np.array([self._moved(t, -self.months) for t in times.tolist()])

    def _moved(self, t: float, months: int) -> float:
        """By calendar months. The last day of a month stays the last."""
        assert self.origin is not None
        try:
            day = self.origin + timedelta(math.floor(t))
            year, month = divmod(12 * day.year + day.month - 1 + months, 12)
            last, length = (
                calendar.monthrange(*x)[1] for x in ((day.year, day.month), (year, month + 1))
            )
            moved = date(year, month + 1, length if day.day == last else min(day.day, length))
        except (OverflowError, ValueError):  # beyond the calendar
            return t + months * DAYS_A_MONTH
        return self.since_origin(moved) + t % 1

    def read(self, moment: TimeLike, option: str) -> float:
        """A time that the user gave as a number or a date."""
        if isinstance(moment, str):
            moment = _number_or_date(moment.strip(), option)
        if isinstance(moment, date) and self.origin is None:
            raise InputError(f"{option} is a date, but the model's `time` line has no dates")
        t = self.since_origin(moment) if isinstance(moment, date) else float(moment)
        if not math.isfinite(t):
            raise InputError(f"{option} must be a finite time, not {t}")
        if t < self.start:
            raise InputError(
                f"{option} {self.show(t)} is before the model starts, at {self.show(self.start)}"
            )
        return t

    def since_origin(self, moment: date) -> float:
        assert self.origin is not None
        days = float(moment.toordinal() - self.origin.toordinal())
        if isinstance(moment, datetime):
            days += (moment.hour * 3600 + moment.minute * 60 + moment.second) / 86400
        return days

    def date(self, t: float) -> str:
        assert self.origin is not None
        try:
            moment = datetime.fromordinal(self.origin.toordinal()) + timedelta(days=float(t))
        except (OverflowError, ValueError):
            return f"day {t:.6g}"
        return moment.isoformat(timespec="minutes").removesuffix("T00:00")

    def show(self, t: float) -> str:
        return self.date(t) if self.origin else f"{t:.8g}"

    def phrase(self, t: float) -> str:
        """A time in a sentence: `day 100`, `t = 3.5`."""
        rounded = f"{round(t, 2) if abs(t) >= 10 else float(f'{t:.4g}'):.8g}"
        if self.origin:
            return f"day {rounded} ({self.date(math.floor(t + 0.005))})"
        return f"{self.unit} {rounded}" if self.unit else f"t = {rounded}"


def _number_or_date(text: str, option: str) -> float | date:
    try:
        return float(text)
    except ValueError:
        pass
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{option} takes a number or a date such as 2020-03-15, not `{text}`"
        ) from None
