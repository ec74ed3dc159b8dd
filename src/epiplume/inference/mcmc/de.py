"""Gradient-free Markov chains, many side by side.

They move in the priors' normal scores: z stands for the prior's quantile at Phi(z). There the
prior is a standard normal whatever its family, bounds are out of the way, and whole numbers and
priors that depend on other inputs need no special moves.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from epiplume.arrays import Array, effective_size
from epiplume.ensemble.members import Members
from epiplume.errors import ComputationError
from epiplume.inference.best_fit import check_calibration
from epiplume.inference.mcmc.diagnostics import (
    converged,
    diagnose,
    nearly_independent,
    nothing_missed,
    warn_of_far_tails,
)
from epiplume.inference.mcmc.sample import Sample
from epiplume.inference.problem import Problem
from epiplume.inference.smc import anneal
from epiplume.lazy import special
from epiplume.model import Draws, Stream, stream
from epiplume.model.sampling import from_unit_cube
from epiplume.parallel import report_progress
from epiplume.stats.resampling import systematic

_FREEDOM = 5  # of the t distribution that independent proposals come from
_MAX_STAGES = 200
_POPULATION = 2048  # that is tempered, and whose differences are the steps
_TUNING = 10  # steps
_AHEAD = 64  # steps for which independent proposals are solved in one run


@dataclass
class ChainStates:
    z: Array  # [input, walker]
    log_likelihood: Array

    def take(self, columns: object) -> "ChainStates":
        index = np.asarray(columns)
        return ChainStates(self.z[:, index], self.log_likelihood[index])

    def log_density(self, power: float = 1.0) -> Array:
        return np.asarray(power * self.log_likelihood - 0.5 * (self.z**2).sum(axis=0))


Tempered = tuple[ChainStates, float]  # with the power of the likelihood that they follow


class Posterior:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng, self.runs = problem, rng, 0
        self.stride = 2.38 / math.sqrt(2 * len(problem.free))

    def draws(self, z: Array) -> Draws:
        return from_unit_cube(self.problem.model, special.ndtr(z), self.problem.free)

    def _log_likelihood(self, draws: Draws) -> Array:
        return self.problem.log_likelihood_of(draws)

    def at(self, z: Array) -> ChainStates:
        problem, parts = self.problem, []
        size = problem.simulator.chunk * problem.settings.threads
        for start in range(0, z.shape[1], size):
            draws = self.draws(z[:, start : start + size])
            allowed = problem.model.allows(problem.model.values(draws.columns))
            found = self._log_likelihood(draws)
            parts.append(np.where(allowed, found, -np.inf))
        self.runs += z.shape[1]
        return ChainStates(z, np.concatenate(parts))

    @np.errstate(invalid="ignore")
    def _settle(self, states: ChainStates, offer: ChainStates, log_ratio: Array) -> float:
        taken = np.log(self.rng.random(len(log_ratio))) < log_ratio
        states.z[:, taken] = offer.z[:, taken]
        states.log_likelihood[taken] = offer.log_likelihood[taken]
        return float(taken.mean())

    def evolve(
        self, states: ChainStates, archive: Array, power: float = 1.0, tune: bool = False
    ) -> None:
        """Differential evolution (ter Braak and Vrugt 2008): a step along a difference of two.

        The archive is fixed, so the chains are independent of each other. One step in ten is the
        whole difference, which jumps between modes.
        """
        rng, count = self.rng, states.z.shape[1]
        a, b = rng.integers(archive.shape[1], size=(2, count))
        strides = np.where(rng.random(count) < 0.1, 1, self.stride * rng.lognormal(0, 0.5, count))
        jitter = 1e-4 * archive.std(axis=1, keepdims=True) * rng.standard_normal(states.z.shape)
        offer = self.at(states.z + strides * (archive[:, a] - archive[:, b]) + jitter)
        rate = self._settle(states, offer, offer.log_density(power) - states.log_density(power))
        if tune:
            self.stride *= math.exp(rate - 0.25)

    def independence_step(
        self,
        states: ChainStates,
        offer: ChainStates,
        proposal: "Proposal",
        power: float = 1.0,
    ) -> None:
        """To a draw from `proposal`, which forgets the past at once where the proposal is good."""
        gain = [x.log_density(power) - proposal.log_density(x.z) for x in (offer, states)]
        self._settle(states, offer, gain[0] - gain[1])

    def temper(self, count: int) -> ChainStates:
        """From the prior to the posterior by small powers of the likelihood, so no mode is lost."""
        states = self.at(self.rng.standard_normal((len(self.problem.free), 4 * count)))
        if not np.isfinite(states.log_likelihood).any():
            raise self._impossible(self.draws(states.z[:, :512]))
        start = states.take(np.isfinite(states.log_likelihood)), 0.0
        return anneal(start, _increment, partial(self._raise_power, count), _MAX_STAGES)[0]

    def _impossible(self, draws: Draws) -> ComputationError:
        return self.problem.impossible(draws)

    def _raise_power(self, count: int, tempered: Tempered, increment: float) -> Tempered:
        states, power = tempered[0], tempered[1] + increment
        weights = np.exp(increment * (states.log_likelihood - states.log_likelihood.max()))
        states = states.take(systematic(weights, count, self.rng.random()))
        archive, proposal = states.z.copy(), IndependenceProposal(states.z)
        self.independence_step(states, self.at(proposal.sample(count, self.rng)), proposal, power)
        for _ in range(4 + len(archive)):
            self.evolve(states, archive, power, tune=True)
        report_progress("warming up", power, 1)
        return states, power


def _increment(tempered: Tempered) -> float | None:
    """The greatest rise in power that leaves half of the effective sample."""
    states, power = tempered
    if power >= 1 - 1e-12:
        return None
    logs = states.log_likelihood - states.log_likelihood.max()
    steps = (1 - power) * 0.8 ** np.arange(400)
    return float(
        next((x for x in steps if 2 * effective_size(np.exp(x * logs)) >= len(logs)), steps[-1])
    )


class IndependenceProposal:
    """A multivariate t distribution fitted to points."""

    def __init__(self, z: Array) -> None:
        self._mean, sd = z.mean(axis=1, keepdims=True), z.std(axis=1, keepdims=True) + 1e-12
        scaled = (z - self._mean) / sd
        self._shape = sd * np.linalg.cholesky(
            scaled @ scaled.T / z.shape[1] + 1e-10 * np.eye(len(z))
        )
        self._inverse = np.linalg.inv(self._shape)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        steps = rng.standard_normal((len(self._mean), count))
        return np.asarray(
            self._mean + self._shape @ steps / np.sqrt(rng.chisquare(_FREEDOM, count) / _FREEDOM)
        )

    def log_density(self, z: Array) -> Array:
        """Up to the constant that `ChainStates.log_density` also leaves out."""
        p, squares = len(z), ((self._inverse @ (z - self._mean)) ** 2).sum(axis=0)
        constant = math.lgamma((_FREEDOM + p) / 2) - math.lgamma(_FREEDOM / 2)
        constant -= p / 2 * math.log(_FREEDOM / 2)
        constant -= np.log(np.diag(self._shape)).sum()
        return np.asarray(constant - (_FREEDOM + p) / 2 * np.log1p(squares / _FREEDOM))


class Proposal(Protocol):
    def sample(self, count: int, rng: np.random.Generator) -> Array: ...

    def log_density(self, z: Array) -> Array: ...


@dataclass
class Chains:
    """`kept` is [input, chain, draw]. This round fills it from `first` on, and is at `step`."""

    posterior: Posterior
    archive: Array
    proposal: Proposal
    states: ChainStates
    kept: Array
    offers: int = 1  # independent proposals to each step of differential evolution
    first: int = 0
    step: int = 0
    thin: int = 1
    log_weights: Array = field(default_factory=lambda: np.empty(0))  # of those, for the evidence

    def sample(
        self,
        max_runs: int,
        enough: Callable[[dict[str, Array]], bool],
        on_progress: Callable[["Chains"], None] = lambda chains: None,
    ) -> dict[str, Array]:
        """Until they are good `enough`, the chains run as long again, and half the draws stay."""
        length = self.kept.shape[2]
        while True:
            while self.step < (steps := (length - self.first) * self.thin):
                report_progress("sampling", self.step, steps)
                self._advance(min(_AHEAD, steps - self.step))
                on_progress(self)
            found = diagnose(self.values())
            next_round = (1 + self.offers) * self.kept[0].size * self.thin
            if enough(found) or self.posterior.runs + next_round > max_runs:
                return found
            half = self.kept[..., (length - 1) % 2 :: 2].copy()
            self.kept[..., : half.shape[2]] = half
            self.first, self.step, self.thin = half.shape[2], 0, 2 * self.thin

    def values(self) -> Array:
        draws = self.posterior.draws(self.kept.reshape(len(self.kept), -1))
        return np.array(list(draws.columns.values())).reshape(self.kept.shape)

    def evidence(self) -> tuple[float, float]:
        """Its log and the standard error of that, by importance sampling."""
        weights = np.exp(self.log_weights - (top := self.log_weights.max()))
        error = weights.std() / weights.mean() / math.sqrt(len(weights))
        return float(top + np.log(weights.mean())), float(error)

    def _advance(self, steps: int) -> None:
        posterior, proposal, count = self.posterior, self.proposal, self.kept.shape[1]
        offers = posterior.at(proposal.sample(_AHEAD * count * self.offers, posterior.rng))
        logs = offers.log_density() - proposal.log_density(offers.z)
        self.log_weights = np.append(self.log_weights, logs)
        for rows in np.arange(len(logs)).reshape(_AHEAD, self.offers, count)[:steps]:
            posterior.evolve(self.states, self.archive)
            for own in rows:
                posterior.independence_step(self.states, offers.take(own), proposal)
            self.kept[..., self.first + self.step // self.thin] = self.states.z
            self.step += 1


def sample_by_evolution(
    problem: Problem, chains: int, length: int, max_runs: int, seed: int
) -> Sample:
    """The chains start from a tempered population, which then serves as the archive."""
    posterior = Posterior(problem, stream(seed, Stream.MCMC))
    population = posterior.temper(max(_POPULATION, 2 * chains))
    for _ in range(_TUNING):
        posterior.evolve(population, population.z.copy(), tune=True)
    z, kept = population.z, np.empty((len(problem.free), chains, length))
    states = population.take(posterior.rng.permutation(z.shape[1])[:chains])
    sampler = Chains(posterior, z, IndependenceProposal(z), states, kept)
    diagnostics = sampler.sample(max_runs, partial(nearly_independent, draws=chains * length))
    draws, values = posterior.draws(kept.reshape(len(z), -1)), sampler.values()
    check_calibration(problem, np.array(list(Members(draws).typical(8).columns.values())))
    warn_of_far_tails(problem, values)
    trusted = converged(problem, diagnostics) & nothing_missed(problem, draws, seed)
    return Sample(values, diagnostics, trusted, *sampler.evidence())
