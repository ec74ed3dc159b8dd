"""The posterior by Markov chain Monte Carlo, for models with an observation distribution."""

import math
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from epiplume.analysis import choices
from epiplume.analysis.calibration.chains import Guess, Posterior
from epiplume.analysis.calibration.problem import Problem
from epiplume.analysis.calibration.search import Searcher
from epiplume.analysis.calibration.setup import set_up
from epiplume.analysis.choices import Names, Numbers, Options
from epiplume.analysis.estimates import Estimates
from epiplume.analysis.loading import Lines, ModelLike, prepare
from epiplume.analysis.result import command
from epiplume.engine import parallel
from epiplume.errors import listing
from epiplume.model.clock import Moment
from epiplume.model.draws import Draws
from epiplume.model.evaluate import Array
from epiplume.model.sampling import stream
from epiplume.remarks import warn

if TYPE_CHECKING:
    import xarray as xr

MAX_SAMPLES = 10**6
_R_HAT = 1.01
_LEAST_SIZE = 400


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Mcmc(Estimates):
    """`log_evidence` is the log of the marginal likelihood; a difference is a log Bayes factor."""

    converged: bool
    log_evidence: float
    log_evidence_se: float
    _chains: int
    _diagnostics: dict[str, Array]

    def to_xarray(self) -> "xr.Dataset":
        """By `chain` and `draw`, as ArviZ takes a posterior."""
        import xarray as xr

        columns = {k: x.reshape(self._chains, -1) for k, x in self.draws.columns.items()}
        labels = {"chain": range(self._chains), "draw": range(len(self.draws) // self._chains)}
        return xr.Dataset({name: (("chain", "draw"), x) for name, x in columns.items()}, labels)

    def _draws(self) -> Draws:
        chain, draw = np.divmod(np.arange(len(self.draws)), len(self.draws) // self._chains)
        return Draws({"chain": chain, "draw": draw, **self.draws.columns})

    def _heading(self) -> list[str]:
        evidence = f"log evidence {self.log_evidence:.3f} ± {self.log_evidence_se:.1g}"
        return [
            self.model.title,
            f"{len(self.draws):,} draws from {self._chains} chains; {evidence}",
        ]

    def _more_columns(self) -> dict[str, Any]:
        return dict(self._diagnostics)


@command
def mcmc(
    model: ModelLike,
    *,
    data: Any = None,
    free: Names = None,
    until: Moment | None = None,
    samples: int = 8192,
    chains: int = 64,
    max_runs: int = 2_000_000,
    level: float = 0.95,
    quantiles: Numbers = None,
    seed: int | None = None,
    set: Lines = None,
    **options: Unpack[Options],
) -> Mcmc:
    """Sample the posterior by MCMC.

    Plots: marginals, pairs, predictive, traces.
    """
    levels = choices.choose_quantiles(level, quantiles)
    chains = choices.whole(chains, "--chains", 2, 4096)
    length = max(8, -(-choices.whole(samples, "--samples", most=MAX_SAMPLES) // chains))
    max_runs = choices.whole(max_runs, "--max-runs", most=1e15)
    problem = set_up(prepare(model, set), data, free, until, options, rtol=1e-7)
    for term in problem.squares:
        raise problem.model.observations[term.name].line.error(
            "`mcmc` needs to know how the observations scatter",
            f"Write `observe {term.name} ~ normal(..., sd)` with a prior for sd, or use `abc`.",
        )
    seed = choices.choose_seed(seed)
    posterior = Posterior(problem, stream(seed, 5))
    z, diagnostics, log_weights = _sample(posterior, chains, length, max_runs)
    draws = posterior.draws(z.reshape(len(z), -1))
    weights = np.exp(log_weights - log_weights.max())
    share, share_error = problem.allowed_share
    error = math.hypot(weights.std() / weights.mean() / math.sqrt(len(weights)), share_error)
    return Mcmc(
        model=problem.model,
        seed=seed,
        draws=draws if free else problem.with_idle_inputs(draws, seed),
        converged=_converged(problem, diagnostics) & _nothing_missed(problem, z, draws, seed),
        log_evidence=float(log_weights.max() + np.log(weights.mean() / share)),
        log_evidence_se=error,
        _chains=chains,
        _diagnostics=diagnostics,
        _problem=problem,
        _levels=levels,
    )


def _sample(
    posterior: Posterior, chains: int, length: int, max_runs: int
) -> tuple[Array, dict[str, Array], Array]:
    """[input, chain, draw], their diagnostics, and log importance weights for the evidence.

    Until the draws are nearly independent, the chains run as long again and every second is kept.
    """
    rng, crowd = posterior.rng, posterior.temper(max(2048, 2 * chains))
    for _ in range(10):
        posterior.evolve(crowd, crowd.z.copy(), tune=True)
    archive, guess = crowd.z, Guess(crowd.z)
    walkers = crowd.take(rng.permutation(archive.shape[1])[:chains])
    kept, logs, thin = np.empty((len(archive), chains, 0)), [], 1
    while True:
        fresh = np.empty((len(archive), chains, length - kept.shape[2]))
        steps = fresh.shape[2] * thin
        for step in range(steps):
            if step % 64 == 0:  # these do not depend on where the chains are, so they run together
                offers = posterior.at(guess.sample(64 * chains, rng))
                logs.append(offers.log_density() - guess.log_density(offers.z))
                parallel.report("sampling", step, steps)
            posterior.evolve(walkers, archive)
            posterior.leap(walkers, offers.take(np.arange(chains) + step % 64 * chains), guess)
            fresh[..., step // thin] = walkers.z
        kept = np.concatenate([kept, fresh], axis=2)
        draws = posterior.draws(kept.reshape(len(kept), -1))
        found = _diagnose(np.array(list(draws.columns.values())).reshape(kept.shape))
        good = np.nanmax(found["r_hat"], initial=1) < 1.007
        good &= np.nanmin([found["ess_bulk"], found["ess_tail"]], initial=np.inf) > 0.4 * len(draws)
        if good or posterior.runs + 2 * chains * length * thin > max_runs:
            return kept, found, np.concatenate(logs)
        kept, thin = kept[..., (length - 1) % 2 :: 2], 2 * thin


@np.errstate(all="ignore")
def _diagnose(x: Array) -> dict[str, Array]:
    """Rank-normalised and split (Vehtari et al. 2021); NaN for an input that never moves."""
    array_stats = import_module("arviz_stats.base").array_stats
    moving = np.ptp(x, axis=(1, 2)) > 0
    found = {
        "r_hat": array_stats.rhat(x),
        "ess_bulk": array_stats.ess(x, method="bulk"),
        "ess_tail": array_stats.ess(x, method="tail", prob=(0.05, 0.95)),
    }
    return {name: np.where(moving, values, np.nan) for name, values in found.items()}


def _converged(problem: Problem, found: dict[str, Array]) -> bool:
    sizes = np.minimum(found["ess_bulk"], found["ess_tail"])
    bad = (found["r_hat"] > _R_HAT) | (sizes < _LEAST_SIZE)
    if bad.any():
        warn(
            f"the chains have not converged for {listing(np.array(problem.free)[bad])}: R-hat is "
            f"up to {np.nanmax(found['r_hat']):.3f} (should be below {_R_HAT}) and the effective "
            f"size down to {np.nanmin(sizes):.0f} (should be above {_LEAST_SIZE}). Do not rely on "
            "these draws. Raise --max-runs or --samples, narrow the priors, or free fewer inputs."
        )
    return not bad.any()


def _nothing_missed(problem: Problem, z: Array, draws: Draws, seed: int) -> bool:
    """Chains can agree with each other and still all miss a narrow peak; an optimiser checks."""
    if (far := abs(z).mean(axis=(1, 2)) > 5).any():
        warn(
            f"the posterior of {listing(np.array(problem.free)[far])} is far out in the tail of "
            "its prior. Check the prior; for a rate of unknown size, use loguniform."
        )
    peak = Searcher.of(problem).from_many(8, seed).points[:, :1]
    visited = np.array(list(draws.take(slice(None, None, 1 + len(draws) // 500)).columns.values()))
    points = np.hstack([peak, visited])
    heights = problem.log_likelihood(problem.solve(points)) + problem.log_prior(points)
    if missed := heights[0] > heights[1:].max() + 10 + len(peak):
        where = listing(f"{k} = {x:.4g}" for k, x in zip(problem.free, peak[:, 0], strict=True))
        warn(f"the chains missed a much better fit, at {where}. Narrow the priors around it.")
    return not missed
