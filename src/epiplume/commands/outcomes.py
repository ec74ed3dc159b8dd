"""Outcomes of each run, by scenario, with what each scenario changes in the same draw."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Annotated, Unpack

import numpy as np

from epiplume.analysis.decisions.cost_effectiveness import (
    CostEffectiveness,
    appraise,
    cost_and_effect,
    read_willingness,
)
from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.engine import Settings, Simulator
from epiplume.ensemble.members import Members
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.ensemble.solver_error import CHECKED, check_outcomes
from epiplume.ensemble.summary import summarise
from epiplume.errors import InputError
from epiplume.expr.graph import TRUTH_VALUED
from epiplume.io.loading import ModelLike
from epiplume.messages import note, percent, warn
from epiplume.model import BASELINE, Draws, Model, join
from epiplume.model.scenarios import WHICH, under
from epiplume.options import Names, Numbers, Option, choices, quantile_name
from epiplume.options.shared import Data, Filtering, Quantiles, Running, Span
from epiplume.results import ModelResult, Table, Tables, called, figure, with_interval
from epiplume.stats.outcomes import describe_outcome

MAX_SAMPLES = 10**7
DIFFERENCE, AVERTED = " (difference)", " (share averted)"


class Outcomes(ModelResult):
    """`values[scenario, outcome]` has one number for each member that did not fail."""

    values: dict[tuple[str, str], Array]
    scenarios: tuple[str, ...]
    draws: Draws
    summary: Table
    economics: CostEffectiveness | None = None
    _members: Members
    _settings: Settings

    def description(self) -> list[str]:
        paired = "; a difference is scenario minus baseline" * (len(self.scenarios) > 1)
        value = self.economics.sentences() if self.economics else ()
        return [*value, f"Outcomes of {self._members}{paired}"]

    def usual_tables(self) -> Tables:
        if not (found := self.economics):
            return {"outcomes": self.summary.copy}
        return {
            "outcomes": self.summary.copy,
            "icer": found.ratios.copy,
            "acceptability": lambda: found.decisions[0].copy(),
            "evpi": lambda: found.decisions[1].copy(),
        }

    def plots(self) -> list[str]:
        kinds = ["intervals", *["curves"] * bool(self.model.states)]
        kinds += ["plane", "acceptability", "evpi"] * bool(self.economics)
        return [f"outcomes.{kind}" for kind in kinds]

    def sentences(self) -> Iterable[str]:
        rows = {(scenario, name): rest for scenario, name, *rest in self.summary.rows()}
        names = [name for scenario, name in rows if scenario == BASELINE]
        for name in names[:4]:
            mean, _, *interval, _, never = rows[BASELINE, name]
            own = called(self.model, name)
            if is_probability(self.model, name):
                yield f"The chance of {own} is {percent(mean)}."
            elif never:
                rest = f"; in the others it is {with_interval(*interval)}" * (never < 1)
                yield f"{own} does not happen, or has no value, in {percent(never)} of runs{rest}."
            else:
                yield f"{own} is {with_interval(*interval)}."
        for scenario in self.scenarios[1:]:
            amounts = (x for x in names if (scenario, x + AVERTED) in rows)
            for name in islice((x for x in amounts if not rows[scenario, x + DIFFERENCE][-1]), 1):
                yield self._effect(scenario, name, rows)
        yield from self.economics.sentences() if self.economics else ()

    def _effect(self, scenario: str, name: str, rows: Mapping[tuple[str, str], list[float]]) -> str:
        """As a share only where the baseline is always above 0."""
        relative = (self.values[BASELINE, name] > 0).all()
        figures = np.array(rows[scenario, name + (AVERTED if relative else DIFFERENCE)][2:5])
        rise, unit = (-100 * figures[::-1], "%") if relative else (figures, "")
        if not rise.any():
            return f"The scenario {scenario} does not change {name}."
        way = "raises" if rise[0] >= 0 else "lowers" if rise[2] <= 0 else "changes"
        low, middle, high = (
            figure(x + 0.0) + unit for x in (-rise[::-1] if way == "lowers" else rise)
        )
        interval = f" ({low} to {high})" * (low != high)
        return f"The scenario {scenario} {way} {name} by {middle}{interval}."

    def methods(self) -> Iterable[str]:
        yield "Outcomes were read from each run, and scenarios share their draws with the baseline."

    def bands(self, scenario: str, times: Array, names: Sequence[str]) -> Array:
        """[level, variable, time]: the median and a 90% interval."""
        model = under(self.model, self.scenarios[1:]) if self.scenarios[1:] else self.model
        members = self._members.typical(2000)
        which = {WHICH: np.full(len(members), self.scenarios.index(scenario))}
        simulator = Simulator(model, times, names, self._settings)
        draws = Draws({**members.columns, **which})
        return summarise(simulator, Members(draws), (0.05, 0.5, 0.95)).quantiles

    def view(self) -> Table:
        shown = {key: x for key, x in self.summary.columns.items() if key != "never" or x.any()}
        short = [re.sub(r".* \((.*)\)", r"  \1", name) for name in shown["outcome"]]
        return Table({**shown, "outcome": short})

    def large_tables(self) -> Tables:
        return {"runs": self._runs}

    def saved_draws(self) -> Draws:
        return self.draws

    def _runs(self) -> Table:
        names = [name for scenario, name in self.values if scenario == BASELINE]
        columns = {name: [self.values[x, name] for x in self.scenarios] for name in names}
        weights = {} if self.draws.weights is None else {"weight": self.draws.weights}
        axes = {"scenario": self.scenarios, "member": np.arange(len(self.draws))}
        return Table.of_grid(axes, {**columns, **weights})


class _Options(Running, Filtering, Span, total=False):
    data: Data


_COMMAND = Command(defaults={"level": 0.9, "rtol": 1e-7})


@_COMMAND
def outcomes(
    model: ModelLike,
    *,
    scenario: Annotated[Names, Option("A,B", "The scenarios to compare; by default all.")] = None,
    variables: Annotated[Names, Option("A,B", "Report these outcomes only.")] = None,
    quantiles: Quantiles = None,
    cost: Annotated[str | None, Option("NAME", "The outcome that is the cost.")] = None,
    effect: Annotated[
        str | None, Option("NAME", "The outcome that the cost buys, such as QALYs.")
    ] = None,
    harm: Annotated[
        str | None, Option("NAME", "The effect is less of this outcome, such as deaths.")
    ] = None,
    willingness: Annotated[
        Numbers, Option("X,X", "A unit of effect is worth these amounts, or a range A..B.")
    ] = None,
    **options: Unpack[_Options],
) -> Outcomes:
    """Read outcomes off each run, and compare the scenarios.

    Tables: outcomes, runs, icer, acceptability, evpi.
    Plots: intervals, curves, plane, acceptability, evpi.
    """
    request = Request(_COMMAND, model, options, quantiles=quantiles)
    model = request.model
    if not model.outcomes:
        example = f"outcome peak = max({(*model.states, 'I')[min(1, len(model.states) - 1)]})"
        raise InputError(f"the model has no outcome. Add a line, or give --set '{example}'.")
    names = choices.among(variables, model.outcomes, "outcome") or list(model.outcomes)
    chosen = choices.among(scenario, [BASELINE, *model.scenarios], "scenario") or model.scenarios
    scenarios = (BASELINE, *(name for name in chosen if name != BASELINE))
    prices = read_willingness(willingness)
    asked = any(x is not None for x in (cost, effect, harm, willingness))
    priced = cost_and_effect(model, scenarios, cost, effect, harm) if asked else []
    if not asked and scenarios[1:] and {"cost", "effect"} <= set(names):
        priced = ["cost", "effect"]
    read = list(dict.fromkeys([*names, *priced]))
    levels, settings = request.levels, request.settings
    members = request.members(reading=not request.past, scenarios=scenarios)
    model = request.model
    if request["data"] is not None and not request.past:
        warn("--data has no effect here. With a stochastic solver and --draws, members follow it.")
    choices.whole(members.size, "--samples", most=MAX_SAMPLES)
    joint = under(model, scenarios[1:]) if scenarios[1:] else model
    reader = OutcomeReader(joint, read, np.array([model.axis.stop]), settings)
    given = members.all()
    found, solved, failures = reader.read_all(_in_each(given, len(scenarios)))
    failures.report(
        reader.simulator, _in_each(members.typical(256), len(scenarios)), request["allow_failures"]
    )
    check_outcomes(reader, _in_each(members.typical(CHECKED), len(scenarios)))
    solved = solved.reshape(len(scenarios), -1).all(axis=0)
    found = found.reshape(len(read), len(scenarios), -1)[..., solved]
    values = _with_comparisons(model, scenarios, dict(zip(names, found, strict=False)))
    kept, blocks = given.take(solved), np.repeat(range(len(members.sizes)), members.sizes)[solved]
    groups = blocks if members.replicated else None
    rows = [(*key, *describe_outcome(x, kept.weights, groups, levels)) for key, x in values.items()]
    columns = ("scenario", "outcome", "mean", "sd", *map(quantile_name, levels), "se", "never")
    _comment(model, values, kept)
    economics = None
    if priced:
        pair = found[[read.index(name) for name in priced]]
        economics = appraise(
            scenarios, priced, pair, harm is not None, kept.weights, groups, prices
        )
    if economics and settings.random:
        warn(
            "the runs are random, so the chances of being best and the value of information "
            "include luck that no study could foresee. That value is an upper bound."
        )
    return Outcomes(
        model=model,
        seed=request.seed,
        values=values,
        scenarios=scenarios,
        draws=kept.keyed(None),
        summary=Table.of_rows(columns, rows),
        economics=economics,
        _members=members,
        _settings=settings,
    )


def _in_each(draws: Draws, count: int) -> Draws:
    if count == 1:
        return draws
    return join(
        Draws({**draws.columns, WHICH: np.full(len(draws), k)}, draws.weights) for k in range(count)
    )


def is_probability(model: Model, name: str) -> bool:
    return model.outcomes[name].value.op in TRUTH_VALUED


@np.errstate(all="ignore")
def _with_comparisons(
    model: Model, scenarios: tuple[str, ...], found: dict[str, Array]
) -> dict[tuple[str, str], Array]:
    values = {}
    for k, scenario in enumerate(scenarios):
        for name, rows in found.items():
            values[scenario, name] = rows[k]
            if k:
                values[scenario, name + DIFFERENCE] = rows[k] - rows[0]
            is_time = model.outcomes[name].value.op in ("argmax", "argmin", "first")
            if k and not is_time and not is_probability(model, name):
                share = np.where(rows[k] == rows[0], 0, (rows[0] - rows[k]) / rows[0])
                values[scenario, name + AVERTED] = share
    return values


def _comment(model: Model, values: dict[tuple[str, str], Array], draws: Draws) -> None:
    for scenario in dict.fromkeys(scenario for scenario, _ in values if scenario != BASELINE):
        pairs = [(x, values[scenario, k]) for (own, k), x in values.items() if own == BASELINE]
        if all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
            warn(f"the scenario `{scenario}` changes no outcome in any run")
    for (scenario, name), x in values.items():
        if name not in model.outcomes:
            continue
        where = f"`{name}`" + f" in {scenario}" * (len(values) > len(model.outcomes))
        if share := float(np.average(np.isinf(x), weights=draws.weights)):
            rest = f" in {percent(share)} of runs; its figures are for the rest"
            note(f"{where} never happens{'' if np.isinf(x).all() else rest}")
        if share := float(np.average(np.isnan(x), weights=draws.weights)):
            warn(
                f"{where} has no value in {percent(share)} of runs: 0/0, or a time outside the run"
            )
        if is_probability(model, name) and not np.ptp(x) and len(x) > 1:
            bound = min(1, 3 / draws.effective_size)
            note(f"{where} is {x[0]:g} in every run, so the chance is within {bound:.1g} of that")
        if model.outcomes[name].value.op == "argmax" and np.mean(x >= model.axis.stop) > 0.05:
            warn(f"{where} is still rising at the end in some runs; a later --until finds the peak")
