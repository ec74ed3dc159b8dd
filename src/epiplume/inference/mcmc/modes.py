"""NUTS at each mode of the posterior, and the draws mixed in proportion to the modes' masses."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import NoGradientError, listing
from epiplume.inference.mcmc.checkpoint import Checkpoint
from epiplume.inference.mcmc.diagnostics import converged, warn_of_far_tails
from epiplume.inference.mcmc.evidence import log_evidence
from epiplume.inference.mcmc.nuts import DIVERGENT, Nuts, first_state
from epiplume.inference.mcmc.nuts_kernel import STATISTICS
from epiplume.inference.mcmc.sample import Sample
from epiplume.inference.posterior.approximation import Mode, find_modes
from epiplume.inference.problem import Problem
from epiplume.messages import note, percent, plural, warn
from epiplume.model import Stream, stream
from epiplume.stats.resampling import systematic

_MOST_FOR_NUTS = 3  # modes, where another sampler can take over


@dataclass(frozen=True)
class _Part:
    chains: Nuts
    values: Array
    diagnostics: dict[str, Array]
    log_mass: float
    error: float

    def overlaps(self, other: Array) -> bool:
        """Whether `other` values reach into these, along the line that best tells them apart."""
        a, b = (x.reshape(len(x), -1) for x in (self.values, other))
        gap, spread = b.mean(axis=1) - a.mean(axis=1), a.var(axis=1) + b.var(axis=1)
        lines = np.vstack([np.diag(np.sign(gap)), gap / spread])
        low, high = (lines @ x for x in (a, b))
        return bool((low.max(axis=1) > high.min(axis=1)).all())


def sample_by_nuts(
    problem: Problem,
    chains: int,
    length: int,
    max_runs: int,
    checkpoint: Checkpoint,
    fallback: bool,
) -> Sample:
    """With `fallback`, it gives way where differential evolution is likely to do better."""
    seed, parts = checkpoint.seed, list[_Part]()
    modes = find_modes(problem, stream(seed, Stream.NUTS, 0))
    if fallback and len(modes) > _MOST_FOR_NUTS:
        raise NoGradientError("many modes")
    for k, mode in enumerate(modes):
        sampler = _chains(k, mode, chains, checkpoint)
        if any(
            x.overlaps(sampler.density.values(mode.typical(64, stream(seed, Stream.NUTS, 4, k))))
            for x in parts
        ):
            continue
        values, diagnostics = sampler.sample(length, max_runs)
        if not any(x.overlaps(values) for x in parts):
            state, rng = sampler.state, stream(seed, Stream.NUTS, 3, k)
            mass, error = log_evidence(sampler.density, state.draws, state["lp"], state.axes, rng)
            parts.append(_Part(sampler, values, diagnostics, mass + sampler.step_error()[0], error))
    return _mixed(problem, parts, stream(seed, Stream.NUTS, 5))


def _chains(k: int, mode: Mode, count: int, checkpoint: Checkpoint) -> Nuts:
    rng = stream(checkpoint.seed, Stream.NUTS, 2, k)
    density, state = checkpoint.restored(k, mode) or (mode.density, first_state(mode, count, rng))
    return Nuts(
        density,
        state,
        partial(stream, checkpoint.seed, Stream.NUTS, 1, k),
        partial(checkpoint.keep, k),
    )


def _mixed(problem: Problem, parts: list[_Part], rng: np.random.Generator) -> Sample:
    masses = np.array([x.log_mass for x in parts])
    weighed = bool(np.isfinite(masses).all())
    total = float(np.logaddexp.reduce(masses)) if weighed else np.nan
    shares = np.exp(masses - total) if weighed else np.full(len(parts), 1 / len(parts))
    shape = parts[0].values.shape[1:]
    which = rng.permutation(systematic(shares, int(np.prod(shape)))).reshape(shape)
    used = [parts[k] for k in np.unique(which)]
    values, statistics = (
        np.take_along_axis(np.array(x), which[None, None], 0)[0]
        for x in ([part.values for part in parts], [part.chains.state.statistics for part in parts])
    )
    worst = {"r_hat": np.max, "ess_bulk": np.min, "ess_tail": np.min}
    diagnostics = {k: rule([x.diagnostics[k] for x in used], axis=0) for k, rule in worst.items()}
    if not weighed:
        note("there are too many inputs for the evidence to be estimated from these draws")
    if len(used) > 1:
        _warn_of_modes(problem, parts, shares if weighed else None)
    warn_of_far_tails(problem, values)
    sound = converged(problem, diagnostics) & _few_divergences(problem, used)
    return Sample(
        values,
        diagnostics,
        sound and (weighed or len(used) == 1),
        total,
        float(np.linalg.norm(shares * [x.error for x in parts])),
        dict(zip(STATISTICS, statistics, strict=True)),
        which if len(used) > 1 else None,
    )


def _warn_of_modes(problem: Problem, parts: list[_Part], shares: Array | None) -> None:
    middles, spreads = (
        np.array([f(x.values, axis=(1, 2)) for x in parts]) for f in (np.median, np.std)
    )
    j = int((np.ptp(middles, axis=0) / spreads.sum(axis=0)).argmax())
    places = [f"{problem.free[j]} = {x:.3g}" for x in middles[:, j]]
    if shares is None:
        found = f"near {listing(places)}. Their masses are not known, so each has an equal share"
    else:
        found = listing(f"{percent(p)} near {x}" for p, x in zip(shares, places, strict=True))
    warn(
        f"the posterior has separate modes: {found}. The draws mix them, and --table modes "
        "describes each. If one is not plausible, rule it out with a prior or a `require` line."
    )


def _few_divergences(problem: Problem, parts: list[_Part]) -> bool:
    chains = max((x.chains for x in parts), key=lambda x: x.state.divergences / x.state.iterations)
    state = chains.state
    share = state.divergences / state.iterations
    found = f"{plural(state.divergences, 'divergence')} in {state.iterations:,} iterations"
    if share > DIVERGENT:
        j, high = _steepest(chains)
        warn(
            f"{found}. The posterior is too sharply curved for the chains, most of all where "
            f"`{problem.free[j]}` is {'high' if high else 'low'}, so its tails may be wrong. Give "
            "that input a narrower prior, or fix one that the data cannot tell from it."
        )
    elif share:
        note(f"{found}, which is too few to matter")
    return share < 10 * DIVERGENT


@np.errstate(all="ignore")
def _steepest(chains: Nuts) -> tuple[int, bool]:
    """The input that the curvature follows most closely, and whether it rises with it."""
    density, points = chains.density, chains.state.draws.reshape(chains.density.size, -1)[:, ::4]
    spread = points.std(axis=1, keepdims=True)
    moves = 1e-5 * spread * np.random.default_rng(0).choice([-1, 1], points.shape)
    changes = (density(points + moves).gradient - density(points).gradient) * spread
    sizes = np.log((changes**2).sum(axis=0) + 1e-10)
    links = np.nan_to_num(points @ (sizes - sizes.mean()) / spread[:, 0])
    return (j := int(abs(links).argmax())), bool(links[j] > 0)
