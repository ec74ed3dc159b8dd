"""Outcomes of each run, by scenario, with what each scenario changes in the same draw."""

import re
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import command
from epiplume.engine.settings import Settings, choose_settings
from epiplume.ensemble.members import Members, choose_members
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.ensemble.solver_error import CHECKED, check_states
from epiplume.errors import InputError
from epiplume.expr.graph import COMPARISONS
from epiplume.io.loading import Lines, ModelLike, prepare
from epiplume.messages import note, percent, warn
from epiplume.model.draws import Draws, join
from epiplume.model.model import BASELINE, Model
from epiplume.model.scenarios import WHICH, under
from epiplume.model.time_axis import TimeLike
from epiplume.options import choices
from epiplume.options.choices import Names, Numbers, Options, quantile_name
from epiplume.results.result import ModelResult, Tables
from epiplume.results.table import Table
from epiplume.stats.quantiles import quantiles_of

MAX_SAMPLES = 10**7
DIFFERENCE, AVERTED = " (difference)", " (share averted)"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Outcomes(ModelResult):
    """`values[scenario, outcome]` has one number for each member that did not fail."""

    values: dict[tuple[str, str], Array]
    scenarios: tuple[str, ...]
    draws: Draws
    _summary: Table
    _members: Members
    _settings: Settings

    def _heading(self) -> list[str]:
        paired = "; a difference is scenario minus baseline" * (len(self.scenarios) > 1)
        return [self.model.title, f"Outcomes of {self._members}{paired}"]

    def _tables(self) -> Tables:
        return {"outcomes": self._summary.copy}

    def _view(self) -> Table:
        shown = {key: x for key, x in self._summary.columns.items() if key != "never" or x.any()}
        short = [re.sub(r".* \((.*)\)", r"  \1", name) for name in shown["outcome"]]
        return Table({**shown, "outcome": short})

    def _on_request(self) -> Tables:
        return {"runs": self._runs}

    def _draws(self) -> Draws:
        return self.draws

    def _runs(self) -> Table:
        names = [name for scenario, name in self.values if scenario == BASELINE]
        columns = {name: [self.values[x, name] for x in self.scenarios] for name in names}
        weights = {} if self.draws.weights is None else {"weight": self.draws.weights}
        axes = {"scenario": self.scenarios, "member": np.arange(len(self.draws))}
        return Table.of_grid(axes, {**columns, **weights})


@command
def outcomes(
    model: ModelLike,
    *,
    scenario: Names = None,
    variables: Names = None,
    samples: int | None = None,
    sampler: str | None = None,
    draws: Any = None,
    seed: int | None = None,
    level: float = 0.9,
    quantiles: Numbers = None,
    until: TimeLike | None = None,
    every: float | None = None,
    allow_failures: bool = False,
    set: Lines = None,
    **options: Unpack[Options],
) -> Outcomes:
    """Read outcomes off each run, and compare the scenarios.

    Tables: outcomes, runs. Plots: intervals, curves.
    """
    model = prepare(model, set, until, every)
    if not model.outcomes:
        example = f"outcome peak = max({(*model.states, 'I')[min(1, len(model.states) - 1)]})"
        raise InputError(f"the model has no outcome. Add a line, or give --set '{example}'.")
    names = choices.among(variables, model.outcomes, "outcome") or list(model.outcomes)
    chosen = choices.among(scenario, [BASELINE, *model.scenarios], "scenario") or model.scenarios
    scenarios = (BASELINE, *(name for name in chosen if name != BASELINE))
    levels, seed = choices.choose_quantiles(level, quantiles), choices.choose_seed(seed)
    settings = choose_settings(model, options, rtol=1e-7, may_be_random=True)
    members = choose_members(model, draws, samples, sampler, seed, options, random=settings.random)
    choices.whole(members.size, "--samples", most=MAX_SAMPLES)
    joint = under(model, scenarios[1:]) if scenarios[1:] else model
    reader = OutcomeReader(joint, names, np.array([model.axis.stop]), settings)
    given = members.all()
    found, solved, failures = reader.read_all(_in_each(given, len(scenarios)))
    failures.report(
        reader.simulator, _in_each(members.typical(256), len(scenarios)), allow_failures
    )
    check_states(joint, settings, _in_each(members.typical(CHECKED), len(scenarios)))
    solved = solved.reshape(len(scenarios), -1).all(axis=0)
    found = found.reshape(len(names), len(scenarios), -1)[..., solved]
    values = _with_comparisons(model, scenarios, dict(zip(names, found, strict=True)))
    kept, blocks = given.take(solved), np.repeat(range(len(members.sizes)), members.sizes)[solved]
    rows = [
        (*key, *_describe(x, kept.weights, blocks if members.replicated else None, levels))
        for key, x in values.items()
    ]
    columns = ("scenario", "outcome", "mean", "sd", *map(quantile_name, levels), "se", "never")
    _comment(model, values, kept)
    return Outcomes(
        model=model,
        seed=seed,
        values=values,
        scenarios=scenarios,
        draws=kept.keyed(None),
        _summary=Table.of_rows(columns, rows),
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
    return model.outcomes[name].value.op in COMPARISONS | {"and", "or", "not"}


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


@np.errstate(all="ignore")
def _describe(
    x: Array, weights: Array | None, blocks: Any, levels: tuple[float, ...]
) -> list[float]:
    """Over the runs that have a value; last comes the share of those that have none."""
    has = np.isfinite(x)
    never = float(np.average(~has, weights=weights))
    if not has.any():
        return [*[np.nan] * (3 + len(levels)), never]
    x, weights = x[has], None if weights is None else weights[has]
    shares = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    mean = x[0] + shares @ (x - x[0])
    # The error of a mean, from groups that are independent: blocks, or else single members.
    pulls = shares * (x - mean) if blocks is None else np.bincount(blocks[has], shares * (x - mean))
    sd = np.sqrt(shares @ (x - mean) ** 2 / (1 - shares @ shares))
    se = np.sqrt(pulls @ pulls * len(pulls) / np.float64(len(pulls) - 1))
    return [mean, sd, *quantiles_of(x[None], levels, weights)[:, 0], se, never]


def _comment(model: Model, values: dict[tuple[str, str], Array], draws: Draws) -> None:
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
