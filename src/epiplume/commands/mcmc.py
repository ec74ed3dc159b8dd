"""The posterior by Markov chain Monte Carlo, for models with an observation distribution."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import command
from epiplume.inference.estimates import Estimates
from epiplume.inference.mcmc.de import Posterior, sample
from epiplume.inference.mcmc.diagnostics import converged, nothing_missed
from epiplume.inference.setup import set_up
from epiplume.io.loading import Lines, ModelLike, prepare
from epiplume.model.draws import Draws
from epiplume.model.sampling import stream
from epiplume.model.time_axis import TimeLike
from epiplume.options import choices
from epiplume.options.choices import Names, Numbers, Options

if TYPE_CHECKING:
    import xarray as xr

MAX_SAMPLES = 10**6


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
    until: TimeLike | None = None,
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
    z, diagnostics, log_weights = sample(posterior, chains, length, max_runs)
    draws = posterior.draws(z.reshape(len(z), -1))
    weights = np.exp(log_weights - log_weights.max())
    share, share_error = problem.allowed_share
    error = math.hypot(weights.std() / weights.mean() / math.sqrt(len(weights)), share_error)
    return Mcmc(
        model=problem.model,
        seed=seed,
        draws=draws if free else problem.with_unused_inputs(draws, seed),
        converged=converged(problem, diagnostics) & nothing_missed(problem, z, draws, seed),
        log_evidence=float(log_weights.max() + np.log(weights.mean() / share)),
        log_evidence_se=error,
        _chains=chains,
        _diagnostics=diagnostics,
        _problem=problem,
        _levels=levels,
    )
