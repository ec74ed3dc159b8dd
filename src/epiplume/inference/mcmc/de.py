"""Gradient-free Markov chains, many side by side.

They move in the priors' normal scores: z stands for the prior's quantile at Phi(z). There the
prior is a standard normal whatever its family, bounds are out of the way, and whole numbers and
priors that depend on other inputs need no special moves.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from epiplume.arrays import Array, effective_size
from epiplume.ensemble.members import Members
from epiplume.inference.best_fit import check_calibration
from epiplume.inference.mcmc.diagnostics import (
    converged,
    diagnose,
    nearly_independent,
    nothing_missed,
    warn_of_far_tails,
)
from epiplume.inference.mcmc.sample import Sample
from epiplume.inference.problem import Problem, impossible_data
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

    def at(self, z: Array) -> ChainStates:
        problem, parts = self.problem, []
        size = problem.simulator.chunk * problem.settings.threads
        for start in range(0, z.shape[1], size):
            draws = self.draws(z[:, start : start + size])
            allowed = problem.model.allows(problem.model.values(draws.columns))
            found = problem.log_likelihood(problem.simulator.run(draws).values)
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
        proposal: "IndependenceProposal",
        power: float = 1.0,
    ) -> None:
        """To a draw from `proposal`, which forgets the past at once where the proposal is good."""
        gain = [x.log_density(power) - proposal.log_density(x.z) for x in (offer, states)]
        self._settle(states, offer, gain[0] - gain[1])

    def temper(self, count: int) -> ChainStates:
        """From the prior to the posterior by small powers of the likelihood, so no mode is lost."""
        states = self.at(self.rng.standard_normal((len(self.problem.free), 4 * count)))
        if not np.isfinite(states.log_likelihood).any():
            points = np.array(list(self.draws(states.z[:, :512]).columns.values()))
            raise impossible_data(self.problem, points)
        start = states.take(np.isfinite(states.log_likelihood)), 0.0
        return anneal(start, _increment, partial(self._raise_power, count), _MAX_STAGES)[0]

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


class Chains:
    """Started from a tempered population, which then serves as the archive."""

    def __init__(self, posterior: Posterior, count: int) -> None:
        population = posterior.temper(max(_POPULATION, 2 * count))
        for _ in range(_TUNING):
            posterior.evolve(population, population.z.copy(), tune=True)
        self._posterior, self._count = posterior, count
        self._archive, self._proposal = population.z, IndependenceProposal(population.z)
        self._states = population.take(posterior.rng.permutation(population.z.shape[1])[:count])
        self.log_weights: list[Array] = []  # of the independent proposals, for the evidence

    def sample(self, length: int, max_runs: int) -> tuple[Array, dict[str, Array]]:
        """[input, chain, draw], and their diagnostics.

        Until the draws are nearly independent, the chains run as long again and every second stays.
        """
        kept, thin = np.empty((len(self._archive), self._count, 0)), 1
        while True:
            kept = np.concatenate([kept, self._advance(length - kept.shape[2], thin)], axis=2)
            draws = self._posterior.draws(kept.reshape(len(kept), -1))
            found = diagnose(np.array(list(draws.columns.values())).reshape(kept.shape))
            next_round = 2 * len(draws) * thin
            if (
                nearly_independent(found, len(draws))
                or self._posterior.runs + next_round > max_runs
            ):
                return kept, found
            kept, thin = kept[..., (length - 1) % 2 :: 2], 2 * thin

    def _advance(self, length: int, thin: int) -> Array:
        posterior, proposal, count = self._posterior, self._proposal, self._count
        fresh = np.empty((len(self._archive), count, length))
        for step in range(length * thin):
            if step % _AHEAD == 0:
                offers = posterior.at(proposal.sample(_AHEAD * count, posterior.rng))
                self.log_weights.append(offers.log_density() - proposal.log_density(offers.z))
                report_progress("sampling", step, length * thin)
            posterior.evolve(self._states, self._archive)
            offer = offers.take(np.arange(count) + step % _AHEAD * count)
            posterior.independence_step(self._states, offer, proposal)
            fresh[..., step // thin] = self._states.z
        return fresh


def sample_by_evolution(
    problem: Problem, chains: int, length: int, max_runs: int, seed: int
) -> Sample:
    posterior = Posterior(problem, stream(seed, Stream.MCMC))
    sampler = Chains(posterior, chains)
    z, diagnostics = sampler.sample(length, max_runs)
    draws, logs = posterior.draws(z.reshape(len(z), -1)), np.concatenate(sampler.log_weights)
    values, weights = np.array(list(draws.columns.values())), np.exp(logs - logs.max())
    check_calibration(problem, np.array(list(Members(draws).typical(8).columns.values())))
    warn_of_far_tails(problem, values)
    return Sample(
        values.reshape(z.shape),
        diagnostics,
        converged(problem, diagnostics) & nothing_missed(problem, draws, seed),
        float(logs.max() + np.log(weights.mean())),
        float(weights.std() / weights.mean() / math.sqrt(len(weights))),
    )
