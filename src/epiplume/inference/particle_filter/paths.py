"""Members whose past is a path that the filter chose, so that they go on from the data.

Such a member is a row of Draws, with a random key for each interval between observations. Solving
it retraces the particle and its ancestors exactly. So windows, delays, peaks and scenarios all work
as for any other member.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from epiplume.arrays import Array, effective_size
from epiplume.data.series import Series
from epiplume.ensemble.members import Members
from epiplume.errors import InputError
from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate
from epiplume.expr.graph import number
from epiplume.inference.particle_filter import tuning
from epiplume.inference.particle_filter.sweep import ParticleFilter, Sweep, stops_of
from epiplume.inference.problem import Problem
from epiplume.messages import warn
from epiplume.model import Draws, Model, Stream, join, stream
from epiplume.model.sampling import with_walks
from epiplume.model.scenarios import WHICH
from epiplume.model.walks import reaching
from epiplume.parallel import report_progress
from epiplume.stats.resampling import systematic

_FILTERS = 64, 512  # the fewest and the most
_ALL_PARTICLES = 2**21  # beyond which there are fewer filters
_VARIANCE = 0.1  # of the log-likelihood. The bias of a path is of this order.
_LEAST = 256  # particles
_MOST_VALUES = 2**27


def following(model: Model, series: Series) -> Model:
    """The model for such members. Its scenarios act from the end of the data."""
    model = reaching(model, float(series.times.max()))
    return replace(model, key_times=stops_of(model, np.unique(series.times)))


def filtered_draws(
    problem: Problem, draws: Draws, size: int, particles: int | None, seed: int, weigh: bool = False
) -> Draws:
    """`size` members. With `weigh`, the data also choose among the draws."""
    of, rng, model = ParticleFilter(problem), stream(seed, Stream.FILTERED_PATHS), problem.model
    if size * len(of.stops) > _MOST_VALUES:
        raise InputError("so many members cannot each remember their past. Give fewer --samples.")
    columns = {k: x for k, x in draws.keyed(None).columns.items() if k not in model.steps}
    baseline = {WHICH: np.zeros(len(draws))} if WHICH in model.inputs else {}
    members = Members(Draws(columns | baseline, draws.weights, size=len(draws)))
    if particles is None and not weigh:
        particles = tuning.choose_particles(of, members.typical(64), _VARIANCE, rng, _LEAST)[0]
    particles = particles or _LEAST
    count = size if weigh else min(size, int(np.clip(_ALL_PARTICLES // particles, *_FILTERS)))
    typical = members.typical(count)
    chosen = Draws(typical.take(np.arange(count) % len(typical)).columns, size=count)
    each = 4 if weigh else -(-size // count)
    particles = max(particles, each)

    def run(sweep: Sweep) -> tuple[Array, Draws]:
        return sweep.finish(), sweep.paths(each)

    parts = []
    for part in of.map(run, chosen, particles, rng, genealogy=True):
        parts.append(part)
        report_progress("filtering", sum(len(x) for x, _ in parts), count)
    logs = np.concatenate([x for x, _ in parts])
    if not np.isfinite(logs).any():
        raise tuning.collapse(of, chosen, particles)
    alike = not any(np.ptp(x) for x in chosen.columns.values())
    weights = np.exp(logs - logs.max()) if weigh or alike else np.isfinite(logs) * 1.0
    _comment(of, chosen, particles, weights, weigh)
    found = join(x for _, x in parts).take(rng.permutation(systematic(weights.repeat(each), size)))
    found = Draws({k: x for k, x in found.columns.items() if k != WHICH}, size=size)
    return with_walks(model, found, seed)


def after_the_data(
    problem: Problem, draws: Draws, size: int, particles: int | None, seed: int
) -> tuple[Model, Draws]:
    """The model, and `size` members with these inputs, that go on from the problem's data."""
    model = following(problem.model, problem.series)
    own = Problem(model, problem.series, (), problem.settings)
    return model, filtered_draws(own, draws, size, particles, seed)


def _comment(of: ParticleFilter, draws: Draws, particles: int, weights: Array, weigh: bool) -> None:
    worth = effective_size(weights)
    if weigh and worth < 100:
        warn(
            f"the data leave only {worth:.3g} effective draws from the priors, too few for "
            "intervals to be trusted. Run `mcmc`, and give its folder as --draws."
        )
    elif not weigh and (worth < 0.2 * len(weights) or np.mean(weights == 0) > 0.05):
        index = tuning.hardest_row(of, draws, particles)
        warn(
            f"the members rest on {worth:.0f} of {len(weights)} filters, since the others lose all "
            f"or most particles at {of.place(index)}. {tuning.advice(of, index)}"
        )


def warn_of_early_measures(model: Model, scenarios: Iterable[str], draws: Draws) -> None:
    values, now = model.values(draws.columns), model.key_times[-1]
    for scenario in (model.scenarios[x] for x in scenarios if x in model.scenarios):
        starts = model.resolve(x.start or number(-np.inf) for x in scenario.measures)
        known = (x for x in starts if set(graph.names(x)) <= values.keys())
        if any(np.any(evaluate(x, values) < now) for x in known):
            warn(
                f"{scenario.line}: `{scenario.name}` acts only from the end of the data, "
                f"{model.axis.show(now)}, since the past is as observed. To run it from the start, "
                f"give --filter-until {model.axis.show(model.axis.start)}."
            )
