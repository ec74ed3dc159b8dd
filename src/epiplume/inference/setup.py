"""From a command's options to a Problem: which data count, and which inputs are free."""

from dataclasses import replace
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.data.observations import read_observations
from epiplume.data.options import Reading, reading_in
from epiplume.data.series import Series
from epiplume.engine import Settings
from epiplume.ensemble.predictive import expected
from epiplume.errors import InputError, listing
from epiplume.expr import graph
from epiplume.expr.graph import Node
from epiplume.inference.problem import Problem
from epiplume.io.loading import prepare
from epiplume.messages import note, plural, warn
from epiplume.model import Model, TimeLike
from epiplume.model.families import FAMILIES
from epiplume.options import Names
from epiplume.options.choices import choose_inputs
from epiplume.options.shared import Calibration


def set_up(model: Model, options: Calibration, settings: Settings, candidate: bool) -> Problem:
    model, series = read_observed(model, options.get("data"), options)
    series = _usable(model, series, options.get("until"))
    _check_values(model, series)
    if not options.get("max_steps"):  # a search should not spend long on hopeless inputs
        settings = replace(settings, max_steps=settings.max_steps // 10)
    nothing = candidate and not model.uncertain
    free = [] if nothing else _choose_free(model, series, options.get("free"))
    return Problem(model, series, free, settings)


def read_observed(model: Model, data: Any, options: Reading) -> tuple[Model, Series]:
    """A model without `observe` lines gets one for each variable that the data have."""
    if data is None and not model.data:
        raise InputError('there are no data. Give --data FILE, or add a line `data "cases.csv"`.')
    if model.observations:
        return model, read_observations(model, data, list(model.observations), reading_in(options))
    series = read_observations(
        model, data, [*model.states, *model.definitions], reading_in(options), False
    )
    note(f"the model has no `observe` line, so it is compared with {listing(series.values)}")
    return prepare(model, [f"observe {name}" for name in series.values]), series


def _usable(model: Model, series: Series, until: TimeLike | None) -> Series:
    axis = model.axis
    if until is not None:
        series = series.take(series.times <= axis.read(until, "--until"))
    if early := int((series.times < axis.start).sum()):
        warn(f"left out {plural(early, 'row')} from before the start, {axis.show(axis.start)}")
    series = series.take(series.times >= axis.start)
    values = {name: _whole_windows(model, name, series) for name in series.values}
    values = {name: column for name, column in values.items() if not np.isnan(column).all()}
    if not values:
        raise InputError(
            f"{series.source} has no values between the model's start, {axis.show(axis.start)}, "
            "and --until. Check that the model and the data count time alike."
        )
    series = replace(series, values=values)
    return series.take(~np.isnan(list(values.values())).all(axis=0))


def _whole_windows(model: Model, name: str, series: Series) -> Array:
    """A count over a window needs all of the window to lie within the model's time."""
    axis, column = model.axis, series.values[name]
    totals = [x for x in graph.walk(model.resolve([expected(model, name)])) if x.op == "incidence"]
    if not totals:
        return column
    gaps = np.diff(np.unique(series.times))
    if (
        len(gaps)
        and any(x.value is None for x in totals)
        and not np.isclose(gaps.min(), axis.interval, rtol=0.1)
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


def _check_values(model: Model, series: Series) -> None:
    for name, column in series.values.items():
        stated = model.observations[name].distribution
        if stated and (row := FAMILIES[stated.family].observed):
            for i in np.flatnonzero(~np.isnan(column) & ~row.accepts(column))[:1]:
                raise InputError(
                    f"{series.place(name, i)}: `{name}` is {column[i]:g}, but a "
                    f"{stated.family} observation takes {row.takes}. Correct the value, leave the "
                    "cell empty, or choose another distribution."
                )


def _choose_free(model: Model, series: Series, given: Names) -> list[str]:
    if not model.uncertain:
        raise InputError(
            "no input has a distribution, so there is nothing to estimate. Give the range to "
            "search, as in `beta ~ uniform(0, 2)`."
        )
    chosen, relevant = choose_inputs(model, given), _relevant(model, series)
    if unused := [name for name in chosen if name not in relevant]:
        if given or len(unused) == len(chosen):
            raise InputError(
                f"{listing(unused)} cannot be estimated: nothing observed depends on it"
            )
        note(f"not estimated, since nothing observed depends on it: {listing(unused)}")
    return [name for name in model.uncertain if name in chosen and name in relevant]


def _relevant(model: Model, series: Series) -> set[str]:
    """Every name that the observations depend on, however indirectly."""
    waiting = [expected(model, name) for name in series.values]
    waiting += [x for name in series.values for x in model.observations[name].arguments.values()]
    waiting += [requirement.condition for requirement in model.requirements]
    needs: dict[str, list[Node]] = {
        state: [model.rate(state), graph.symbol(f"init {state}")] for state in model.states
    }
    needs |= {flow.word.text: [flow.rate] for flow in model.flows if flow.word}
    needs |= {name: [item.value or graph.ZERO] for name, item in model.definitions.items()}
    needs |= {name: item.sources for name, item in model.inputs.items()}
    for event in model.events:
        for word, value in event.changes:
            needs[word.text] += [value, *event.times]
    found: set[str] = set()
    while waiting:
        fresh = set(graph.names(*waiting)) - found
        found |= fresh
        waiting = [part for name in fresh for part in needs.get(name, ())]
    return found
