"""From a model's text to what the page shows. The numbers are those of the commands."""

import io
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from epiplume.analysis.dynamics.next_generation import NextGeneration
from epiplume.arrays import Array
from epiplume.commands.forecast import Forecast, forecast
from epiplume.commands.outcomes import AVERTED, Outcomes, is_probability, outcomes
from epiplume.commands.stability import MAX_STATES, stability
from epiplume.data.options import reading_in
from epiplume.engine import SOLVERS
from epiplume.ensemble.observed_data import data_for
from epiplume.ensemble.predictive import PREDICTIVE
from epiplume.errors import EpiplumeError, InputError, listing
from epiplume.expr import graph
from epiplume.messages import collecting, note, percent, warn
from epiplume.model import BASELINE, Draws, Model, base_name, infection
from epiplume.model.features import features
from epiplume.model.field import Field
from epiplume.options import choices
from epiplume.present.explore.confinement import Memory
from epiplume.present.explore.setup import Setup
from epiplume.present.explore.sliders import controls
from epiplume.present.formats import write_csv
from epiplume.results import Table, figure, with_interval
from epiplume.stats.resampling import systematic

MAX_PANELS = 16
MAX_SCENARIOS = 6  # that are drawn at once
MAX_POINTS = 200_000  # times by panels by scenarios
MAX_CONTROLS = 300
DRAFT = 1024  # members. With fewer, a forecast would observe each many times, which is slower.
_USUAL_PANELS = 9
_R0_MEMBERS = 1024

Json = dict[str, Any]


@dataclass(frozen=True)
class Question:
    """All that a browser can ask. `None` stands for the usual choice."""

    text: str
    variables: list[str] | None = None
    scenarios: list[str] | None = None
    released: list[str] = field(default_factory=list)  # inputs that do not follow the draws
    draft: bool = False  # with fewer members, to keep up with a drag
    table: str | None = None  # to have that as CSV instead of a picture


class Drawing:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._memory = setup, Memory()
        with collecting():
            self._first = setup.reader.build(setup.text)

    def answer(self, question: Question) -> Json:
        try:
            with collecting() as messages:
                found = self._answer(question)
        except EpiplumeError as error:
            place = re.search(
                rf"{re.escape(self._setup.reader.source)}(?::|, line )(\d+)", str(error)
            )
            mistake = isinstance(error, InputError)
            return {"error": str(error), "line": place and int(place[1]), "mistake": mistake}
        return found | asdict(messages)

    def _answer(self, question: Question) -> Json:
        warn(*self._setup.warnings)
        model = self._setup.reader.build(question.text)
        offered = choices.choose_variables(model, None, list(model.observations))
        names = _panels(model, offered, question.variables or self._setup.variables or [])
        scenarios = [BASELINE, *_scenarios(model, question.scenarios)]
        options = self._options(model, question, names)
        _check_size(model.spanning(options.get("until"), options.get("every")), names, scenarios)
        runs = {x: _forecast(model, x, names, options) for x in scenarios}
        run = runs[BASELINE]
        if question.table == "outcomes":
            return _csv(_outcomes(run, model, options).table())
        if question.table:
            tables = ((x, run.table()) for x, run in runs.items())
            named = [Table({"scenario": [x] * len(t)}).beside(t.columns) for x, t in tables]
            return _csv(Table.stacked(named))
        return {
            "title": model.title,
            "description": run.description()[0],
            "level": f"{100 * options['level']:.4g}%",
            "axis": {"unit": model.axis.unit, "origin": model.axis.origin and model.axis.date(0)},
            "times": run.times.tolist(),
            "panels": [_panel(name, runs) for name in run.predictive.curves],
            "variables": list(dict.fromkeys([*offered[:MAX_CONTROLS], *names])),
            "scenarios": list(model.scenarios),
            "R0": _reproduction_number(run),
            "outcomes": _rows(_outcomes(run, model, options)) if model.outcomes else [],
            "controls": self._controls(model),
        }

    def _options(self, model: Model, question: Question, names: Sequence[str]) -> Json:
        options = dict(self._setup.options)
        if (draws := self._setup.draws) is not None:
            options |= self._drawn(model, draws, question)
        random = SOLVERS[options.get("solver", "auto")].random
        if question.draft and (random or "samples" in options or "draws" not in options):
            options["samples"] = min(DRAFT, options.get("samples") or DRAFT)
        given = options.pop("data", None)
        lines = (x.line.text for x in (*model.data, *model.observations.values()))
        key = model.axis, *names, *lines, *model.indices.items()
        read = partial(data_for, model, given, names, reading_in(options))
        return options | {"data": self._memory.recall(key, read)}

    def _drawn(self, model: Model, draws: Draws, question: Question) -> Json:
        """An input that is released follows its line again, with its spread."""
        kept = {k: x for k, x in draws.columns.items() if k not in question.released}
        first = self._first.inputs
        both = (k for k in kept if k in first and k in model.inputs and k not in model.steps)
        if edited := [k for k in both if first[k].line.text != model.inputs[k].line.text]:
            warn(
                f"the draws give {listing(edited)}, so the change has no effect until you untick it"
            )
        if not kept.keys() & model.inputs.keys():
            return {"draw_missing": None}
        released, before = len(kept) < len(draws.columns), self._first.nominal
        fixed = (
            k for k in model.inputs if k in before and not (model.inputs[k].prior or k in kept)
        )
        if released or any(model.nominal[k] != before[k] for k in fixed):
            warn("other inputs have changed since the draws were made, and nothing is fitted again")
        chosen = Draws(kept, draws.weights)
        if question.draft:
            weights = np.ones(len(draws)) if draws.weights is None else draws.weights
            chosen = Draws(chosen.take(systematic(weights, DRAFT)).columns)
        return {"draws": chosen} | ({"draw_missing": True} if released else {})

    def _controls(self, model: Model) -> list[Json]:
        found, draws = controls(model), self._setup.draws
        if len(found) > MAX_CONTROLS:
            note(f"the first {MAX_CONTROLS} parameters have sliders; change the rest in the text")
        drawn = set(draws.columns if draws else ())
        return [
            asdict(x) | {"inputs": [name for name in x.inputs if name in drawn]}
            for x in found[:MAX_CONTROLS]
        ]


def _outcomes(run: Forecast, model: Model, options: Json) -> Outcomes:
    """Data are of use to it only where the members follow them."""
    unread = set() if run.model.key_times else {"data", *reading_in(options)}
    return outcomes(model, **{k: x for k, x in options.items() if k not in unread})


def _panels(model: Model, offered: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """By default what is observed comes first, and totals stand for many strata."""
    known = {*offered, *model.states, *model.inputs}
    if chosen := [x for x in dict.fromkeys(wanted) if x in known]:
        if len(chosen) > MAX_PANELS:
            warn(f"only the first {MAX_PANELS} of the variables are drawn")
        return chosen[:MAX_PANELS]
    moving = [x for x in offered if not (x in model.definitions and model.is_constant(x))]
    if len(moving) > _USUAL_PANELS:
        moving = [x for x in moving if x == base_name(x) or base_name(x) not in known]
    return sorted(moving or offered, key=lambda x: x not in model.observations)[:_USUAL_PANELS]


def _scenarios(model: Model, wanted: Sequence[str] | None) -> list[str]:
    chosen = (
        [*model.scenarios][:1] if wanted is None else [x for x in model.scenarios if x in wanted]
    )
    if len(chosen) > MAX_SCENARIOS:
        warn(f"only the first {MAX_SCENARIOS} of the scenarios are drawn")
    return chosen[:MAX_SCENARIOS]


def _check_size(model: Model, names: Sequence[str], scenarios: Sequence[str]) -> None:
    if (points := len(model.axis.times()) * len(names) * len(scenarios)) > MAX_POINTS:
        raise InputError(
            f"the charts would have {points:,} points, past the limit of {MAX_POINTS:,}. "
            "Give a longer `every` in the `time` line, or show fewer variables."
        )


def _forecast(model: Model, scenario: str, names: Sequence[str], options: Json) -> Forecast:
    low, high = choices.interval(options["level"])
    levels = low, *((0.25, 0.5, 0.75) if low < 0.25 else (0.5,)), high
    found = forecast(model, scenario=scenario, variables=names, quantiles=levels, **options)
    assert isinstance(found, Forecast)
    return found


def _numbers(values: Array) -> Any:
    """JSON has no NaN, and a gap in a chart is null."""
    finite = np.isfinite(values)
    return (values if finite.all() else np.where(finite, values, np.array(None))).tolist()


def _panel(name: str, runs: dict[str, Forecast]) -> Json:
    """Bands are [level, time]."""

    def bands(run: Forecast, variable: str) -> Array:
        return run.summary.quantiles[:, run.variables.index(variable)]

    run = runs[BASELINE]
    panel: Json = {"name": name, "label": run.model.labels.get(name, "")}
    panel["bands"] = [[key, _numbers(bands(x, name))] for key, x in runs.items()]
    if name + PREDICTIVE in run.variables:
        panel["predictive"] = _numbers(bands(run, name + PREDICTIVE)[[0, -1]])
    if run.data is not None and name in run.data.values:
        times, values = run.data.times, run.data.values[name]
        shown = (times >= run.times[0]) & (times <= run.times[-1]) & np.isfinite(values)
        panel["data"] = [times[shown].tolist(), values[shown].tolist()]
    return panel


def _reproduction_number(run: Forecast) -> Json | None:
    """Without the equilibria and the formula of `stability`, which take longer than a frame."""
    model, supported = run.model, vars(stability)["declaration"].supports
    if not 0 < len(model.states) <= MAX_STATES or any(
        x not in supported for x, _ in features(model)
    ):
        return None
    rates = Field(model, model.axis.start)
    gains = infection.find_gains(rates)
    if not (infected := infection.infer_infected(rates, gains)):
        return None
    draws = run.members.typical(max(32, min(_R0_MEMBERS, 2**17 // len(model.states) ** 2)))
    found = NextGeneration(rates, gains, infected).number(model.values(draws.columns), len(draws))
    if np.isnan(found).any() or not found.any():
        return None
    ends = np.quantile(found, [run.quantiles[0], 0.5, run.quantiles[-1]])
    when = "at the rates of the start; " * ("t" in graph.names(*rates.rates))
    above = percent(float(np.mean(found > 1)))
    return {"value": with_interval(*ends), "remark": f"{when}above 1 in {above} of the members"}


def _rows(result: Outcomes) -> list[Json]:
    """A row for each outcome, and in it a cell for each scenario."""
    model, summary = result.model, result.summary
    rows = {(scenario, name): rest for scenario, name, *rest in summary.rows()}

    def cell(scenario: str, name: str) -> Json:
        mean, _, low, middle, high, _, never = rows[scenario, name]
        if is_probability(model, name):
            return {"scenario": scenario, "value": percent(mean), "remarks": ["of the runs"]}
        ends = figure(low), figure(high)
        remarks = [" to ".join(ends)] * (never < 1 and ends[0] != ends[1])
        remarks += [f"none in {percent(never)}"] * (0 < never < 1)
        averted = rows.get((scenario, name + AVERTED))
        if averted and (result.values[BASELINE, name] > 0).all() and abs(averted[3]) >= 5e-4:
            remarks.append(f"{percent(abs(averted[3]))} {'lower' if averted[3] > 0 else 'higher'}")
        value = figure(middle) if never < 1 else "never"
        return {"scenario": scenario, "value": value, "remarks": remarks}

    return [
        {"name": k, "label": x.label, "cells": [cell(scenario, k) for scenario in result.scenarios]}
        for k, x in model.outcomes.items()
    ]


def _csv(table: Table) -> Json:
    file = io.StringIO()
    write_csv(table, file)
    return {"csv": file.getvalue()}
