"""Gradient-free Markov chains, many side by side.

They move in the priors' normal scores: z stands for the prior's quantile at Phi(z). There the
prior is a standard normal whatever its family, bounds are out of the way, and whole numbers and
priors that depend on other inputs need no special moves.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from epiplume.arrays import Array
from epiplume.errors import ComputationError
from epiplume.inference.mcmc.diagnostics import diagnose
from epiplume.inference.problem import Problem
from epiplume.model.draws import Draws
from epiplume.model.sampling import from_unit_cube
from epiplume.parallel.progress import report_progress

_FREEDOM = 5  # of the t distribution that independent proposals come from
_MAX_STAGES = 200


@dataclass
class ChainStates:
    z: Array  # [input, walker]
    log_likelihood: Array

    def take(self, columns: object) -> "ChainStates":
        index = np.asarray(columns)
        return ChainStates(self.z[:, index], self.log_likelihood[index])

    def log_density(self, power: float = 1.0) -> Array:
        return np.asarray(power * self.log_likelihood - 0.5 * (self.z**2).sum(axis=0))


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
        states.z[:, taken], states.log_likelihood[taken] = (
            offer.z[:, taken],
            offer.log_likelihood[taken],
        )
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
        states, power = self.at(self.rng.standard_normal((len(self.problem.free), 4 * count))), 0.0
        if not np.isfinite(states.log_likelihood).any():
            raise ComputationError(
                "the data are impossible, or the model fails, for every draw from the priors"
            )
        states = states.take(np.isfinite(states.log_likelihood))
        for _ in range(_MAX_STAGES):
            logs = states.log_likelihood - states.log_likelihood.max()
            increment = _increment(logs, 1 - power)
            weights, power = np.exp(increment * logs), power + increment
            marks = (np.arange(count) + self.rng.random()) / count * weights.sum()
            states = states.take(np.searchsorted(weights.cumsum()[:-1], marks))
            archive, proposal = states.z.copy(), IndependenceProposal(states.z)
            self.independence_step(
                states, self.at(proposal.sample(count, self.rng)), proposal, power
            )
            for _ in range(4 + len(archive)):
                self.evolve(states, archive, power, tune=True)
            report_progress("warming up", power, 1)
            if power >= 1 - 1e-12:
                break
        return states


def _increment(logs: Array, most: float) -> float:
    """The greatest increment in power that leaves half of the effective sample."""
    increments = most * 0.8 ** np.arange(400)
    for increment in increments:
        weights = np.exp(increment * logs)
        if weights.sum() ** 2 >= 0.5 * len(logs) * (weights @ weights):
            return float(increment)
    return float(increments[-1])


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
        constant = (
            math.lgamma((_FREEDOM + p) / 2)
            - math.lgamma(_FREEDOM / 2)
            - p / 2 * math.log(_FREEDOM / 2)
        )
        constant -= np.log(np.diag(self._shape)).sum()
        return np.asarray(constant - (_FREEDOM + p) / 2 * np.log1p(squares / _FREEDOM))


def sample(
    posterior: Posterior, chains: int, length: int, max_runs: int
) -> tuple[Array, dict[str, Array], Array]:
    """[input, chain, draw], their diagnostics, and log importance weights for the evidence.

    Until the draws are nearly independent, the chains run as long again and every second is kept.
    """
    rng, population = posterior.rng, posterior.temper(max(2048, 2 * chains))
    for _ in range(10):
        posterior.evolve(population, population.z.copy(), tune=True)
    archive, proposal = population.z, IndependenceProposal(population.z)
    states = population.take(rng.permutation(archive.shape[1])[:chains])
    kept, logs, thin = np.empty((len(archive), chains, 0)), [], 1
    while True:
        fresh = np.empty((len(archive), chains, length - kept.shape[2]))
        steps = fresh.shape[2] * thin
        for step in range(steps):
            if step % 64 == 0:  # these do not depend on where the chains are, so they run together
                offers = posterior.at(proposal.sample(64 * chains, rng))
                logs.append(offers.log_density() - proposal.log_density(offers.z))
                report_progress("sampling", step, steps)
            posterior.evolve(states, archive)
            posterior.independence_step(
                states, offers.take(np.arange(chains) + step % 64 * chains), proposal
            )
            fresh[..., step // thin] = states.z
        kept = np.concatenate([kept, fresh], axis=2)
        draws = posterior.draws(kept.reshape(len(kept), -1))
        found = diagnose(np.array(list(draws.columns.values())).reshape(kept.shape))
        good = np.nanmax(found["r_hat"], initial=1) < 1.007
        good &= np.nanmin([found["ess_bulk"], found["ess_tail"]], initial=np.inf) > 0.4 * len(draws)
        if good or posterior.runs + 2 * chains * length * thin > max_runs:
            return kept, found, np.concatenate(logs)
        kept, thin = kept[..., (length - 1) % 2 :: 2], 2 * thin
