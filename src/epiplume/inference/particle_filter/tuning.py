"""How many particles a filter needs, and what to say when it has too few."""

import math

import numpy as np

from epiplume.arrays import Array
from epiplume.ensemble.failures import Failures
from epiplume.errors import ComputationError
from epiplume.inference.particle_filter.sweep import ParticleFilter, Sweep
from epiplume.lazy import special
from epiplume.messages import warn
from epiplume.model import Draws
from epiplume.model.families import EXACT
from epiplume.model.sampling import with_walks

LEAST, MOST = 64, 2**15  # particles that are chosen unasked
ROUGH = 0.5  # a standard error of the log-likelihood
_POINTS, _REPEATS = 6, 8


@np.errstate(all="ignore")
def pooled(logs: Array) -> tuple[Array, Array]:
    """The log of the mean likelihood of the filters along the last axis, and its standard error."""
    count = logs.shape[-1]
    mean = special.logsumexp(logs, axis=-1) - math.log(count)
    squares = (np.expm1(logs - mean[..., None]) ** 2).sum(axis=-1)
    return mean, np.sqrt(squares / np.float64(count * (count - 1)))


@np.errstate(all="ignore")
def variance(
    of: ParticleFilter, draws: Draws, particles: int, rng: np.random.Generator, power: float = 1.0
) -> float:
    """Of the log-likelihood times `power`, at some of the draws. A collapse counts as a lot."""
    rows = (np.arange(_POINTS) * len(draws) // _POINTS).repeat(_REPEATS)
    logs = of.log_likelihood(Draws(draws.take(rows).columns, size=len(rows)), particles, rng)
    logs = np.ma.masked_invalid(logs.reshape(_POINTS, _REPEATS))
    each = power**2 * logs.var(axis=1, ddof=1).filled(0) + 8 * np.ma.getmaskarray(logs).mean(axis=1)
    return float(np.sort(each)[:-1].mean())  # one draw far in a tail should not decide


def choose_particles(
    of: ParticleFilter,
    draws: Draws,
    goal: float,
    rng: np.random.Generator,
    particles: int = LEAST,
    power: float = 1.0,
) -> tuple[int, float]:
    """The number at which that variance is about the `goal`, and the variance there."""
    while (found := variance(of, draws, particles, rng, power)) > 1.25 * goal and particles < MOST:
        particles = min(MOST, 16 * math.ceil(particles * min(found / goal, 8) / 16))
    return particles, found


def hardest_row(of: ParticleFilter, draws: Draws, particles: int) -> int:
    """The time of the data at which these filters first collapse, or else lose most particles."""

    def sizes(sweep: Sweep) -> Array:
        return np.array([update.effective_size for update in sweep])

    some = Draws(draws.take(np.arange(8) * len(draws) // 8).columns, size=8)
    found = np.hstack(list(of.map(sizes, some, particles, np.random.default_rng(0))))
    return int(np.median(found, axis=1).argmin())


def advice(of: ParticleFilter, index: int) -> str:
    families = {term.family for term, _, _ in of.rows[index]}
    if EXACT in families:
        other = "use --solver master, or observe the count with a distribution"
    elif families & {"poisson", "binomial"}:
        other = "or observe it as negbin, which allows more scatter"
    else:
        other = "or let the `observe` line allow more scatter"
    return f"Check that row and the inputs. If they are right, raise --particles, {other}."


def warn_of_roughness(of: ParticleFilter, index: int) -> None:
    warn(f"the log-likelihood is rough. The hardest row is {of.place(index)}. {advice(of, index)}")


def collapse(of: ParticleFilter, draws: Draws, particles: int) -> ComputationError:
    """The model's own failure, if that is the cause, is raised instead."""
    report_failures(of, draws)
    index = hardest_row(of, draws, particles)
    return ComputationError(
        f"the filter collapses at {of.place(index)}: none of {particles:,} particles can give "
        f"that. {advice(of, index)}"
    )


def report_failures(of: ParticleFilter, draws: Draws) -> None:
    problem = of.problem
    some = Draws(draws.take(np.arange(256) % len(draws)).columns, size=256)
    some = with_walks(problem.model, some, 0).keyed(np.random.default_rng(0))
    found = Failures.of(problem.simulator, some, problem.simulator.run(some))
    found.report(problem.simulator, some, tolerated=0.5)
