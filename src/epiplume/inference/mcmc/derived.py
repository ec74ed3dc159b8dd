"""What follows from the draws: definitions, outcomes, and the groups that ArviZ wants."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epiplume.arrays import Array
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.inference.problem import Problem
from epiplume.lazy import xr
from epiplume.model import Draws, Model, Stream, stream


def changes_in_time(model: Model, name: str) -> bool:
    fixed = name in model.inputs or name in model.outcomes
    return not (fixed or (name in model.definitions and model.is_constant(name)))


def derived(
    problem: Problem, model: Model, draws: Draws, names: Sequence[str]
) -> tuple[list[tuple[float, str]], Array]:
    """A (time, name) for each row of values. What does not change has the time NaN."""
    labels, rows = list[tuple[float, str]](), []
    axis = replace(model.axis, end=max(model.axis.end or -np.inf, problem.times.max()))
    settings = replace(problem.settings, max_steps=10 * problem.settings.max_steps)
    for changing, times in (False, np.array([axis.start])), (True, axis.times()):
        if own := [name for name in names if changes_in_time(model, name) == changing]:
            reader = OutcomeReader(model, own, times, settings)
            values, _, failures = reader.read_all(draws)
            failures.report(reader.simulator, draws.take(slice(256)), True)
            labels += [(t if changing else np.nan, name) for t, name in reader.labels]
            rows.append(values)
    return labels, np.concatenate(rows)


def observed_groups(problem: Problem, values: Array, seed: int) -> dict[str, "xr.Dataset"]:
    """From the free inputs, [input, chain, draw]."""
    solved, rng = problem.solve(values.reshape(len(values), -1)), stream(seed, Stream.OBSERVATIONS)
    groups = {x: xr.Dataset() for x in ("log_likelihood", "posterior_predictive", "observed_data")}
    for term in problem.terms:
        y, times = problem.y[term.span], problem.times[term.span]
        alike = np.array_equal(times, problem.times[problem.terms[0].span])
        axis = ("time" if alike else f"time of {term.name}", times)
        axes = [("chain", range(values.shape[1])), ("draw", range(values.shape[2])), axis]
        parts = term.log_likelihood(solved, y[:, None]), term.given(solved).draw(rng)
        for group, x in zip(groups.values(), parts, strict=False):
            group[term.name] = xr.DataArray(x.T.reshape(*values.shape[1:], -1), axes)
        groups["observed_data"][term.name] = xr.DataArray(y, [axis])
    return groups
