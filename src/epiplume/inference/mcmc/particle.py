"""MCMC for stochastic models, with the filter's estimate of the likelihood or the exact one.

A chain keeps the estimate that it was accepted with, so it samples the exact posterior however
noisy the estimates are (Andrieu, Doucet and Holenstein 2010).
"""

import json
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.cluster.vq import kmeans2

from epiplume.arrays import Array
from epiplume.errors import ComputationError
from epiplume.inference.exact_likelihood import ExactProblem
from epiplume.inference.mcmc.checkpoint import OF_PARTICLES, Checkpoint
from epiplume.inference.mcmc.de import (
    Chains,
    ChainStates,
    IndependenceProposal,
    Posterior,
    Tempered,
)
from epiplume.inference.mcmc.diagnostics import converged, good_enough, warn_of_far_tails
from epiplume.inference.mcmc.sample import Sample
from epiplume.inference.particle_filter import tuning
from epiplume.inference.particle_filter.sweep import ParticleFilter
from epiplume.inference.problem import Problem
from epiplume.lazy import special
from epiplume.messages import note, warn
from epiplume.model import Draws, Stream, stream
from epiplume.model.timing import warn_of_timing
from epiplume.parallel import report_progress

_POPULATION = 128
_SETTLING = 4  # rounds in which the population spreads out, and becomes the archive
_VARIANCE = 0.8  # of the log-likelihood: about the cheapest for a good proposal (Pitt et al. 2012)
_HOPELESS = 10.0
_COMPONENTS = 8


class Mixture:
    """t distributions about clusters of the points and about all, to follow a curved ridge."""

    def __init__(self, z: Array) -> None:
        scaled = (z - z.mean(axis=1, keepdims=True)) / (z.std(axis=1, keepdims=True) + 1e-12)
        count = int(np.clip(z.shape[1] // (60 * len(z)), 1, _COMPONENTS))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of an empty cluster
            labels = kmeans2(scaled.T, count, minit="++", rng=0)[1]
        groups = [z[:, labels == k] for k in range(count)]
        groups = [x for x in groups if len(np.unique(x[0])) > 10 * len(z)]
        self._parts = [IndependenceProposal(x) for x in (z, *groups)]
        sizes = np.array([0.2 * z.shape[1], *(x.shape[1] for x in groups)])
        self._shares = sizes / sizes.sum()

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        counts = rng.multinomial(count, self._shares)
        drawn = np.hstack([x.sample(n, rng) for x, n in zip(self._parts, counts, strict=True)])
        return drawn[:, rng.permutation(count)]

    def log_density(self, z: Array) -> Array:
        logs = np.array([x.log_density(z) for x in self._parts])
        return np.asarray(special.logsumexp(logs, axis=0, b=self._shares[:, None]))


class PseudoMarginal(Posterior):
    """Unless they are given, the particles are raised as the warm-up goes, and then stay."""

    def __init__(self, problem: Problem, rng: np.random.Generator, particles: int | None) -> None:
        super().__init__(problem, rng)
        self.filter, self._given = ParticleFilter(problem), particles is not None
        self.particles = particles or tuning.LEAST

    def _log_likelihood(self, draws: Draws) -> Array:
        return self.filter.log_likelihood(draws, self.particles, self.rng)

    def _impossible(self, draws: Draws) -> ComputationError:
        return tuning.collapse(self.filter, draws, self.particles)

    def temper(self, count: int) -> ChainStates:
        z = self.rng.standard_normal((len(self.problem.free), 4 * count))
        while not self._given and 4 * self.particles < tuning.MOST:
            if np.isfinite(self.at(z).log_likelihood).sum() >= 8 + 4 * len(z):
                break
            self.particles *= 4
        return super().temper(count)

    def _raise_power(self, count: int, tempered: Tempered, increment: float) -> Tempered:
        states, power = super()._raise_power(count, tempered, increment)
        if not self._given:
            self._choose(states, 2.0, self.particles, power)
        return states, power

    def _choose(self, states: ChainStates, goal: float, least: int, power: float) -> float:
        before, draws = self.particles, self.draws(states.z)
        self.particles, found = tuning.choose_particles(
            self.filter, draws, goal, self.rng, least, power
        )
        if self.particles != before:
            again = self.at(states.z).log_likelihood
            states.log_likelihood = np.where(np.isfinite(again), again, states.log_likelihood)
        return found

    def settle_particles(self, states: ChainStates) -> None:
        draws = self.draws(states.z)
        if self._given:
            found = tuning.variance(self.filter, draws, self.particles, self.rng)
        else:
            found = self._choose(states, _VARIANCE, max(tuning.LEAST, self.particles // 2), 1.0)
        text = f"with {self.particles:,} particles the log-likelihood has a variance of {found:.2g}"
        if found <= 3:
            note(text)
            return
        index = tuning.hardest_row(self.filter, draws, self.particles)
        text += f", so the chains will stick. The hardest row is {self.filter.place(index)}. "
        if found > _HOPELESS and not self._given:
            raise ComputationError(text + tuning.advice(self.filter, index))
        warn(text + tuning.advice(self.filter, index))


def _offers(posterior: Posterior) -> int:
    """Independent proposals fill a filter's batches, and so cost less than the other steps."""
    return 3 if isinstance(posterior, PseudoMarginal) else 1


def _warmed_up(posterior: Posterior, chains: int, length: int) -> Chains:
    states = posterior.temper(max(_POPULATION, chains, 64 * len(posterior.problem.free)))
    if isinstance(posterior, PseudoMarginal):
        posterior.settle_particles(states)
    seen, count = [states.z.copy()], states.z.shape[1]
    for k in range(_SETTLING):
        report_progress("tuning", k, _SETTLING)
        archive = np.hstack(seen)
        proposal = Mixture(archive)
        for _ in range(2):
            posterior.evolve(states, archive, tune=True)
            offer = posterior.at(proposal.sample(count, posterior.rng))
            posterior.independence_step(states, offer, proposal)
            seen.append(states.z.copy())
    archive, kept = np.hstack(seen[1:]), np.zeros((len(states.z), chains, length))
    return Chains(
        posterior,
        archive,
        Mixture(archive),
        states.take(posterior.rng.permutation(count)[:chains]),
        kept,
        _offers(posterior),
    )


def _saved(chains: Chains) -> dict[str, Any]:
    posterior = chains.posterior
    return {
        **{
            name: getattr(chains, name)
            for name in ("archive", "kept", "first", "step", "thin", "log_weights")
        },
        **vars(chains.states),
        "stride": posterior.stride,
        "runs": posterior.runs,
        "particles": getattr(posterior, "particles", 0),
        "random": json.dumps(posterior.rng.bit_generator.state),
    }


def _restored(posterior: Posterior, saved: dict[str, Any]) -> Chains:
    posterior.rng.bit_generator.state = json.loads(saved["random"])
    posterior.stride, posterior.runs = saved["stride"], saved["runs"]
    if isinstance(posterior, PseudoMarginal):
        posterior.particles = saved["particles"]
    archive, states = saved["archive"], ChainStates(saved["z"], saved["log_likelihood"])
    progress = (saved[name] for name in ("first", "step", "thin", "log_weights"))
    return Chains(
        posterior, archive, Mixture(archive), states, saved["kept"], _offers(posterior), *progress
    )


def _enough(draws: int, found: dict[str, Array]) -> bool:
    """Too few draws never pass, so those stop once a longer run would add nothing."""
    return good_enough(found) or (draws < 2048 and float(np.min(found["ess_bulk"])) > 0.6 * draws)


def sample_stochastic(
    problem: Problem,
    sizes: tuple[int, int, int],
    particles: int | None,
    checkpoint: Checkpoint,
) -> Sample:
    """`sizes` are the chains, the draws of each, and the most likelihoods to work out."""
    rng, exact = stream(checkpoint.seed, Stream.MCMC), isinstance(problem, ExactProblem)
    posterior = Posterior(problem, rng) if exact else PseudoMarginal(problem, rng, particles)
    saved = checkpoint.saved.get(OF_PARTICLES)
    chains = _restored(posterior, saved) if saved else _warmed_up(posterior, *sizes[:2])
    diagnostics = chains.sample(
        sizes[2],
        partial(_enough, sizes[0] * sizes[1]),
        lambda x: checkpoint.hold(OF_PARTICLES, _saved(x)),
    )
    if posterior.runs > sizes[2]:
        warn(
            f"the warm-up and the first round of draws took {posterior.runs:,} runs, which is "
            "more than --max-runs. Fewer --samples take fewer."
        )
    values = chains.values()
    warn_of_timing(problem.model, problem.draws(values[:, :, -1]))
    warn_of_far_tails(problem, values)
    if isinstance(problem, ExactProblem):
        problem.check_room(values[:, :16, -1])
    found = Sample(values, diagnostics, converged(problem, diagnostics), *chains.evidence())
    return replace(found, particles=getattr(posterior, "particles", None))
