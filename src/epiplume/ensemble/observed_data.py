"""Data set against a model: the guards that every command shares, and `column(...)`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from epiplume.arrays import Array
from epiplume.data.options import Reading, reading_in
from epiplume.ensemble.predictive import expected
from epiplume.errors import InputError, listing
from epiplume.expr import graph
from epiplume.expr.curves import Steps
from epiplume.expr.graph import TIME, Node, node, symbol
from epiplume.messages import note, plural, warn
from epiplume.model import Model, TimeLike
from epiplume.model.families import FAMILIES

if TYPE_CHECKING:
    from epiplume.data.series import Series


def usable(
    model: Model, series: "Series", until: TimeLike | None, after: float = -np.inf
) -> "Series":
    """The rows that the model can be compared with."""
    axis = model.axis
    if until is not None:
        series = series.take(series.times <= axis.read(until, "--until"))
    if early := int((series.times < axis.start).sum()):
        warn(f"left out {plural(early, 'row')} from before the start, {axis.show(axis.start)}")
    series = series.take(series.times >= axis.start)
    end = axis.own_end or axis.end
    present = ~np.isnan(list(series.values.values())).all(axis=0)
    if until is None and end is not None and (late := int((present & (series.times > end)).sum())):
        warn(
            f"the data have {plural(late, 'row')} after the model's end, so it is run on to "
            f"{axis.show(series.times[present][-1])}. To leave them out, give "
            f"--until {axis.show(end)}."
        )
    values = {name: _whole_windows(model, name, series) for name in series.values}
    values = {name: column for name, column in values.items() if not np.isnan(column).all()}
    if not values:
        raise InputError(
            f"{series.source} has no values between the model's start, {axis.show(axis.start)}, "
            "and --until. Check that the model and the data count time alike."
        )
    series = replace(series, values=values)
    _check_values(model, series.take(series.times > after))
    return series.take(~np.isnan(list(values.values())).all(axis=0))


def _whole_windows(model: Model, name: str, series: "Series") -> Array:
    """A count over a window needs all of the window to lie within the model's time."""
    axis, column = model.axis, series.values[name]
    totals = [
        x
        for x in graph.walk(
            model.resolve([expected(model, name) if name in model.observations else symbol(name)])
        )
        if x.op == "incidence"
    ]
    if not totals:
        return column
    gaps = np.diff(np.unique(series.times))
    if (
        len(gaps)
        and any(x.value is None for x in totals)
        and not np.isclose(gaps.min(), axis.window, rtol=0.1)
    ):
        hint = f"incidence({totals[0].args[0].value}, {gaps.min():g})"
        if axis.origin and 28 <= gaps.min() <= 31 and np.ptp(gaps):
            hint = "`every 1 month` in the `time` line"
        warn(
            f"the data are {gaps.min():g} apart, but `incidence` in `{name}` adds up over the "
            f"reporting interval, {axis.spacing}. If each count covers the time since the "
            f"last, write {hint}."
        )
    begins = np.min([axis.window_starts(series.times, x.value) for x in totals], axis=0)
    cut = (begins < axis.start - 1e-9 * (series.times - begins)) & ~np.isnan(column)
    if cut.any():
        note(
            f"left out {plural(int(cut.sum()), 'value')} of `{name}` whose window begins before "
            "the model does; start the model earlier to use all"
        )
    return np.where(cut, np.nan, column)


def _check_values(model: Model, series: "Series") -> None:
    for name, column in series.values.items():
        stated = name in model.observations and model.observations[name].distribution
        if stated and (row := FAMILIES[stated.family].observed):
            for i in np.flatnonzero(
                ~np.isnan(column) & ~row.accepts(column) & ~censored(series, name)
            )[:1]:
                raise InputError(
                    f"{series.place(name, i)}: `{name}` is {column[i]:g}, but a "
                    f"{stated.family} observation takes {row.takes}. Correct the value, leave the "
                    "cell empty, or choose another distribution."
                    + " --skip-negative leaves out negative values."
                    * bool(column[i] < 0)
                )


def with_columns(model: Model, series: "Series | None") -> Model:
    """Each `column(...)` as a function of time, which holds a row's value until the next row."""
    observations = dict(model.observations)
    for name, item in model.observations.items():
        if item.columns and (series is None or name not in series.values):
            del observations[name]
            warn(f"`{name}` is left out: it uses `column`, and there are no data for it")
        elif item.columns and series is not None:
            observations[name] = item.mapped(partial(_with_steps, name, series))
    changed = observations != model.observations
    return replace(model, observations=observations) if changed else model


def _with_steps(name: str, series: "Series", part: Node) -> Node:
    def rule(item: Node) -> Node:
        if item.op != "column":
            return item
        values = series.columns[name, item.value]
        known = ~np.isnan(values)
        times, values = series.times[known], values[known]
        if len(twice := np.flatnonzero((np.diff(times) == 0) & (np.diff(values) != 0))):
            place = series.place(name, np.flatnonzero(known)[twice[0] + 1])
            raise InputError(
                f"{place}: `{item.value}` has two values at one time. Add the rows up with --sum."
            )
        knots = times[1:] - 1e-9 * np.maximum(abs(times[1:]), 1)
        return node("lookup", TIME, value=Steps(tuple(knots.tolist()), tuple(values.tolist())))

    return graph.rewrite([part], rule)[0]


def data_for(model: Model, data: Any, names: Sequence[str], reading: Reading) -> "Series | None":
    """The data to draw beside the variables `names`, if there are any."""
    wanted = list(model.observations) or list(names)
    if (data is None and not model.data) or not set(wanted) & set(names):
        if data is not None:
            warn(f"--data has no effect, since none of {listing(wanted)} is among the variables")
        return None
    from epiplume.data.observations import read_observations

    try:
        series = read_observations(model, data, wanted, reading_in(reading), False)
    except InputError as error:
        if data is not None:
            raise
        warn(f"the model's data are left out: {error}")  # the forecast itself does not need them
        return None
    for name in series.values:
        _whole_windows(model, name, series)
    return series


def censored(series: "Series", name: str) -> Any:
    bounds = series.bounds.get(name)
    return np.zeros(len(series.times), bool) if bounds is None else ~np.isnan(bounds[0])
