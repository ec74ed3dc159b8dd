"""Maximum likelihood by iterated filtering: IF2 (Ionides et al. 2015).

Each particle has inputs of its own, which take a small random step before each observation and are
resampled with it. The steps shrink from pass to pass, and the swarm settles on the maximum.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.graph import Node
from epiplume.inference.particle_filter import tuning
from epiplume.inference.particle_filter.sweep import ParticleFilter, Sweep
from epiplume.inference.problem import Problem, starts_are_counts
from epiplume.inference.unbounded import Unbounded
from epiplume.model import Design
from epiplume.parallel import map_on_threads, report_progress

PASSES, PARTICLES = 60, 512
_FIRST, _LAST = 0.4, 0.01  # of the prior's spread: how far the inputs wander in a pass
_SCREENED = 32  # points for each start
_TOGETHER = 4  # searches


@dataclass(frozen=True)
class Climbs:
    ends: Array  # [input, search], unbounded
    trace: Array  # [pass, search]: the log-likelihood of the swarm
    particles: int


def iterate(
    of: ParticleFilter,
    scale: Unbounded,
    starts: int,
    particles: int | None,
    rng: np.random.Generator,
) -> Climbs:
    points, particles = _starts(of, starts, particles, rng)
    groups = [points[:, i : i + _TOGETHER] for i in range(0, points.shape[1], _TOGETHER)]
    swarms, trace = [scale.freed(x).repeat(particles, axis=1) for x in groups], []
    # An input that only sets initial states can be selected only by its value at the start.
    later = np.isin(of.problem.free, list(_used_later(of.problem)))
    for k, reach in enumerate(np.geomspace(_FIRST, _LAST, PASSES)):
        report_progress("iterated filtering", k, PASSES)
        first = reach * scale.spread * np.where(later, len(of.times) ** -0.5, 1)
        work = partial(_one_pass, of, scale, particles, (first, first * later))
        tasks = zip(swarms, rng.spawn(len(swarms)), strict=True)
        found = list(map_on_threads(work, tasks, of.problem.settings.threads))
        swarms = [x for x, _ in found]
        trace.append(np.concatenate([x for _, x in found]))
    ends = np.hstack(swarms).reshape(len(points), -1, particles).mean(axis=2)
    return Climbs(ends, np.array(trace), particles)


def _starts(
    of: ParticleFilter, count: int, given: int | None, rng: np.random.Generator
) -> tuple[Array, int]:
    """The nominal point and the best of some draws; and particles enough for those to survive."""
    problem, particles, seed = of.problem, given or PARTICLES, int(rng.integers(2**63))
    nominal = np.array([[problem.model.nominal[name]] for name in problem.free])
    draws = Design(problem.model, _SCREENED * max(count, 4), "lhs", seed, problem.free).all()
    while True:
        logs = of.log_likelihood(draws, max(2, particles // 4), rng)
        if given or np.isfinite(logs).sum() >= count / 2 or 4 * particles > tuning.MOST:
            break
        particles *= 4
    best = draws.take(np.argsort(-logs, kind="stable")[: count - 1])
    return np.hstack([nominal, [best[name] for name in problem.free]]), particles


def _one_pass(
    of: ParticleFilter,
    scale: Unbounded,
    particles: int,
    sds: tuple[Array, Array],
    task: tuple[Array, np.random.Generator],
) -> tuple[Array, Array]:
    """`sds` are those of the step at the start, and of the later ones."""
    (swarm, rng), problem = task, of.problem
    swarm = _moved(scale, swarm, sds[0], rng)
    valid = starts_are_counts(problem.model, problem.draws(scale.bounded(swarm)))
    swarm = np.where(valid, swarm, swarm[:, [int(valid.argmax())]])
    sweep = Sweep(of, problem.draws(scale.bounded(swarm)), particles, rng)
    for update in sweep:
        swarm = _moved(scale, swarm.take(update.ancestors, axis=1), sds[1], rng)
        sweep.change(problem.draws(scale.bounded(swarm)).columns)
    return swarm, sweep.log_likelihood


def _moved(scale: Unbounded, swarm: Array, sd: Array, rng: np.random.Generator) -> Array:
    """Uniform steps serve as well as normal ones, and cost less."""
    moved: Array = swarm + (rng.random(swarm.shape) - 0.5) * (12**0.5 * sd)[:, None]
    return np.where(scale.allows(moved), moved, swarm) if scale.constrained else moved


def _used_later(problem: Problem) -> set[str]:
    model, inputs = problem.model, problem.model.inputs
    parts = [x for _, x in model.driving] + [
        x for x in problem.simulator.keep if isinstance(x, Node)
    ]
    found = fresh = set(graph.names(*model.resolve(parts)))
    while (
        fresh := set(graph.names(*(x for k in fresh & inputs.keys() for x in inputs[k].sources)))
        - found
    ):
        found = found | fresh
    return found
