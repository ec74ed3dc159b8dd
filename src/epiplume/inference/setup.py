"""From a command's options to a Problem: which data count, and which inputs are free."""

from dataclasses import replace
from typing import Any

import numpy as np

from epiplume.data.observations import read_observations
from epiplume.data.options import Reading, reading_in
from epiplume.data.series import Series
from epiplume.engine import Settings
from epiplume.ensemble.observed_data import usable, with_columns
from epiplume.errors import InputError, listing
from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate
from epiplume.inference.dependencies import Dependencies
from epiplume.inference.problem import Problem
from epiplume.io.loading import prepare
from epiplume.messages import note, warn
from epiplume.model import USUAL, Feature, Model, require_support
from epiplume.model.walks import reaching
from epiplume.options import Names
from epiplume.options.choices import choose_inputs
from epiplume.options.shared import Calibration

FILTERED = USUAL - {Feature.LEAST_SQUARES, Feature.LAGS, Feature.HISTORY}


def set_up(
    model: Model, options: Calibration, settings: Settings, candidate: bool, estimating: bool = True
) -> Problem:
    model, series = read_observed(model, options.get("data"), options)
    series = usable(model, series, options.get("until"))
    model = reaching(with_columns(model, series), series.times.max())
    settings = _resolving(series, settings, options)
    if not options.get("max_steps"):  # a search should not spend long on hopeless inputs
        settings = replace(settings, max_steps=settings.max_steps // 10)
    nothing = not estimating or (candidate and not model.uncertain)
    free = [] if nothing else _choose_free(model, series, options.get("free"))
    return Problem(model, series, free, settings)


def for_likelihood(problem: Problem, command: str, exact: bool) -> Problem:
    """With a stochastic solver, the steps of walks are part of the path and are not estimated."""
    model, who = problem.model, f"`{command}` with --solver {problem.settings.solver}"
    if not problem.settings.random:
        require_support(model, who, USUAL - {Feature.EXACT_COUNTS})
        return problem
    require_support(model, "--solver master" if exact else "the particle filter", FILTERED)
    if not (free := [name for name in problem.free if name not in model.steps]):
        raise InputError("only random walks are uncertain, so use `pfilter` to follow them")
    problem = Problem(model, problem.series, free, problem.settings)
    if not exact:
        return problem
    from epiplume.inference.exact_likelihood import ExactProblem

    # The searches take their tolerance from rtol, and each likelihood is costly.
    return ExactProblem(problem.using(settings=replace(problem.settings, rtol=1e-6)))


def _resolving(series: Series, settings: Settings, options: Calibration) -> Settings:
    """Below the absolute tolerance a solution is noise, so that must lie below the data."""
    sizes = abs(np.concatenate(list(series.values.values())))
    smallest = float(sizes[sizes > 0].min(initial=np.inf))
    if smallest > 1000 * settings.atol or settings.step or settings.random:
        return settings
    if options.get("atol"):
        warn(
            f"the data go down to {smallest:.2g}, where --atol {settings.atol:g} leaves the "
            "solution no digits. Leave --atol out."
        )
        return settings
    return replace(settings, atol=max(smallest * 1e-6, 1e-150))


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


def _choose_free(model: Model, series: Series, given: Names) -> list[str]:
    if not model.uncertain:
        raise InputError(
            "no input has a distribution, so there is nothing to estimate. Give the range to "
            "search, as in `beta ~ uniform(0, 2)`."
        )
    unseen = _unseen_steps(model, series)
    chosen = {name: None for name in choose_inputs(model, given) if name not in unseen}
    if not chosen:
        raise InputError("there is nothing to estimate: the data end before any step of a walk")
    relevant = relevant_names(model, series)
    if unused := [name for name in chosen if name not in relevant]:
        if given or len(unused) == len(chosen):
            raise InputError(
                f"{listing(unused)} cannot be estimated: nothing observed depends on it"
            )
        note(f"not estimated, since nothing observed depends on it: {listing(unused)}")
    return [name for name in model.uncertain if name in chosen and name in relevant]


def _unseen_steps(model: Model, series: Series) -> set[str]:
    """Those of walks that begin after the data, or that an sd of 0 switches off."""
    parts = [x for name in series.values for x in model.observations[name].expressions()]
    direct, last, unseen = set(graph.names(*model.resolve(parts))), series.times.max(), set()
    for walk in model.walks.values():
        sd = walk.arguments["sd"]
        off = set(model.uncertain).isdisjoint(graph.names(sd)) and evaluate(sd, model.nominal) == 0
        for k, step in enumerate(walk.steps):
            if off or walk.begins(k) > last or (walk.begins(k) == last and step not in direct):
                unseen.add(step)
    return unseen


def relevant_names(model: Model, series: Series) -> set[str]:
    return Dependencies(model).of_observations(series.values)
