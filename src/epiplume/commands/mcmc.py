"""The posterior by Markov chain Monte Carlo, for models with an observation distribution."""

import math
from collections.abc import Iterable
from typing import Annotated, Any, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.engine import ODE_SOLVERS
from epiplume.ensemble.members import Members
from epiplume.inference.best_fit import check_calibration
from epiplume.inference.estimates import Estimates
from epiplume.inference.mcmc.de import Chains, Posterior
from epiplume.inference.mcmc.diagnostics import converged, nothing_missed
from epiplume.io.loading import ModelLike
from epiplume.lazy import xr
from epiplume.model import USUAL, Draws, Feature, Stream, require_support, stream
from epiplume.options import Option, choices
from epiplume.options.shared import Calibration, MaxRuns, Quantiles

MAX_SAMPLES = 10**6


class Mcmc(Estimates):
    """`log_evidence` is the log of the marginal likelihood; a difference is a log Bayes factor."""

    converged: bool
    log_evidence: float
    log_evidence_se: float
    chains: int
    _diagnostics: dict[str, Array]

    def to_xarray(self) -> "xr.Dataset":
        """By `chain` and `draw`, as ArviZ takes a posterior."""
        columns = {k: x.reshape(self.chains, -1) for k, x in self.draws.columns.items()}
        labels = {"chain": range(self.chains), "draw": range(len(self.draws) // self.chains)}
        return xr.Dataset({name: (("chain", "draw"), x) for name, x in columns.items()}, labels)

    def saved_draws(self) -> Draws:
        chain, draw = np.divmod(np.arange(len(self.draws)), len(self.draws) // self.chains)
        return Draws({"chain": chain, "draw": draw, **self.draws.columns})

    def description(self) -> list[str]:
        evidence = f"log evidence {self.log_evidence:.3f} ± {self.log_evidence_se:.1g}"
        return [
            f"{len(self.draws):,} draws from {self.chains} chains; {evidence}",
        ]

    def methods(self) -> Iterable[str]:
        yield f"Their uncertainty is from differential-evolution MCMC ({self.heading()[-1]})."

    def plots(self) -> list[str]:
        return [*super().plots(), "estimates.traces"]

    def _more_columns(self) -> dict[str, Any]:
        return dict(self._diagnostics)


_COMMAND = Command(
    ODE_SOLVERS, USUAL - {Feature.LEAST_SQUARES}, cluster=False, defaults={"rtol": 1e-7}
)


@_COMMAND
def mcmc(
    model: ModelLike,
    *,
    samples: Annotated[int, Option("N", "Draws to keep, over all chains.")] = 8192,
    chains: Annotated[int, Option("N", "How many chains run side by side.")] = 64,
    max_runs: MaxRuns = 2_000_000,
    quantiles: Quantiles = None,
    **options: Unpack[Calibration],
) -> Mcmc:
    """Sample the posterior by MCMC.

    Plots: marginals, pairs, predictive, traces.
    """
    request = Request(_COMMAND, model, options, quantiles=quantiles)
    chains = choices.whole(chains, "--chains", 2, 4096)
    length = max(8, -(-choices.whole(samples, "--samples", most=MAX_SAMPLES) // chains))
    max_runs = choices.whole(max_runs, "--max-runs", most=1e15)
    levels, problem, seed = request.levels, request.problem(), request.seed
    require_support(problem.model, "`mcmc`", _COMMAND.supports)  # the data may have added lines
    posterior = Posterior(problem, stream(seed, Stream.MCMC))
    sampler = Chains(posterior, chains)
    z, diagnostics = sampler.sample(length, max_runs)
    log_weights = np.concatenate(sampler.log_weights)
    draws = posterior.draws(z.reshape(len(z), -1))
    check_calibration(problem, np.array(list(Members(draws).typical(8).columns.values())))
    weights = np.exp(log_weights - log_weights.max())
    share, share_error = problem.allowed_share
    error = math.hypot(weights.std() / weights.mean() / math.sqrt(len(weights)), share_error)
    return Mcmc(
        model=problem.model,
        seed=seed,
        draws=draws if request["free"] else problem.with_unused_inputs(draws, seed),
        converged=converged(problem, diagnostics) & nothing_missed(problem, z, draws, seed),
        log_evidence=float(log_weights.max() + np.log(weights.mean() / share)),
        log_evidence_se=error,
        chains=chains,
        _diagnostics=diagnostics,
        problem=problem,
        levels=levels,
    )
