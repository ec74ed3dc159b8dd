"""Times that label the start of a period, moved to its end, where a model's counts are."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from epiplume.arrays import Array
from epiplume.data.time_columns import edge_of, unit_of
from epiplume.data.times import Times
from epiplume.errors import unknown
from epiplume.messages import note, warn
from epiplume.model import TimeAxis


def labels_start(
    times: Times, heading: str, given: str | None, axis: TimeAxis, counts: bool, source: str
) -> bool:
    """As `given`, or else as the heading says. `counts` is whether any series has a window."""
    if given and given not in ("start", "end"):
        raise unknown("--period-label", given, ("start", "end"))
    if times.period:
        if given == "start":
            warn(f"--period-label has no effect: `{heading}` in {source} names whole periods")
        return False
    if given or not counts or not axis.origin or edge_of(heading) == "end":
        return given == "start"
    distinct = np.unique(times.known)
    if len(distinct) > 1 and np.diff(distinct).min() <= 1:
        return False
    if edge_of(heading) == "start":
        warn(
            f"{source}: going by its name, `{heading}` has the first day of each period, so "
            "counts are placed on the last. Give --period-label start to confirm, or end."
        )
        return True
    weekly = axis.interval == 7 and ((distinct - axis.start) % 7 == 1).all()
    days = _days(distinct, axis)
    if weekly or (len(days) > 1 and all(day.day == 1 for day in days)):
        warn(
            f"{source}: each date in `{heading}` is taken as the end of the period that it counts. "
            "These look like first days; if they are, give --period-label start."
        )
    return False


def _days(times: Array, axis: TimeAxis) -> list[date]:
    assert axis.origin is not None
    try:
        return [axis.origin + timedelta(t) for t in times.tolist()]
    except OverflowError:
        return []


def period_ends(
    times: Array, heading: str, axis: TimeAxis, window: float | None, source: str
) -> Array:
    """A date counts all of its day, so the week from the 4th ends on the 10th."""
    distinct, codes = np.unique(times, return_inverse=True)
    step = float(np.diff(distinct).min()) if len(distinct) > 1 else axis.interval
    if axis.origin and not window and (months := _months_apart(distinct, axis, step)):
        note(f"{source}: each date in `{heading}` starts a period of {months} month(s)")
        # A window of minus so many months starts that much later.
        return (replace(axis, months=-months).window_starts(distinct) - 1)[codes]
    # Periods may be missing, so the model's interval is trusted where the data fit it.
    if (axis.interval > 1 or not axis.origin) and axis.every and step % axis.interval == 0:
        step = axis.interval if axis.interval != 1 else step
    if axis.origin and unit_of(heading) == "week" and step % 7 == 0:
        step = 7
    step = window or step
    note(f"{source}: each time in `{heading}` starts a period of length {step:g}")
    return times + step - (axis.origin is not None and step >= 1)


def _months_apart(times: Array, axis: TimeAxis, step: float) -> int:
    days = _days(times, axis) if step >= 28 else []
    if len({day.day for day in days}) != 1 or days[0].day > 28:
        return 0
    gaps = np.diff([12 * day.year + day.month for day in days])
    return axis.months or (int(gaps.min()) if len(gaps) else 0)
