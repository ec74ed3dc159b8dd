"""NUTS at each mode of the posterior, and the draws mixed in proportion to the modes' masses."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import NoGradientError
from epiplume.expr.graph import connected
from epiplume.inference.mcmc.borders import border, distances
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

_MOST_FOR_NUTS = 6  # modes, where another sampler can take over


@dataclass(frozen=True)
class _Part:
    chains: Nuts
    values: Array
    diagnostics: dict[str, Array]
    log_mass: float
    error: float
    mode: int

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
    pairs = {(j, k): border(modes[j], modes[k]) for j, k in combinations(range(len(modes)), 2)}
    borders = {pair: x for pair, x in pairs.items() if x is not None}
    for k, mode in enumerate(modes):
        own = [x if k == j else -x for (j, i), x in borders.items() if k in (j, i)]
        sampler = _chains(k, mode, np.reshape(own, (-1, mode.density.size + 1)), chains, checkpoint)
        values, diagnostics = sampler.sample(length, max_runs)
        if not any(x.overlaps(values) for x in parts if (x.mode, k) not in borders):
            mass, error = log_evidence(sampler, stream(seed, Stream.NUTS, 3, k))
            mass += sampler.step_error()[0]
            parts.append(_Part(sampler, values, diagnostics, mass, error, k))
    return _mixed(problem, parts, _joined(parts, borders), stream(seed, Stream.NUTS, 5))


def _joined(parts: list[_Part], borders: Mapping[tuple[int, int], Array]) -> list[list[int]]:
    """The parts in groups. Those whose draws crowd up to their border are one mode after all."""

    def crowds(part: _Part, plane: Array) -> bool:
        draws = part.chains.state.draws
        gaps = abs(distances(plane[None], draws.reshape(len(draws), -1)))
        return bool(np.mean(gaps < 0.5 * gaps.std()) > 0.01)

    links = [[k] for k in range(len(parts))]
    for (j, a), (k, b) in combinations(enumerate(parts), 2):
        plane = borders.get((a.mode, b.mode))
        links += [[j, k]] * (plane is not None and crowds(a, plane) and crowds(b, plane))
    return connected(links)


def _chains(k: int, mode: Mode, borders: Array, count: int, checkpoint: Checkpoint) -> Nuts:
    rng = stream(checkpoint.seed, Stream.NUTS, 2, k)
    density, state = checkpoint.restored(k, mode) or (
        mode.density,
        first_state(mode, borders, count, rng),
    )
    return Nuts(
        density,
        state,
        borders,
        partial(stream, checkpoint.seed, Stream.NUTS, 1, k),
        partial(checkpoint.keep, k),
    )


def _mixed(
    problem: Problem, parts: list[_Part], groups: list[list[int]], rng: np.random.Generator
) -> Sample:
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
    labels = np.array([next(j for j, x in enumerate(groups) if k in x) for k in range(len(parts))])[
        which
    ]
    if several := len(np.unique(labels)) > 1:
        _warn_of_modes(problem, [values[:, labels == k] for k in np.unique(labels)], weighed)
    warn_of_far_tails(problem, values)
    sound = converged(problem, diagnostics) & _few_divergences(problem, used)
    return Sample(
        values,
        diagnostics,
        sound and (weighed or len(used) == 1),
        total,
        float(np.linalg.norm(shares * [x.error for x in parts])),
        dict(zip(STATISTICS, statistics, strict=True)),
        labels if several else None,
    )


def _warn_of_modes(problem: Problem, draws: list[Array], weighed: bool) -> None:
    """The inputs that are named are those that best tell each two modes apart."""
    draws = sorted(draws, key=np.size, reverse=True)
    middles, spreads = (np.array([f(x, axis=1) for x in draws]) for f in (np.median, np.std))
    pairs = combinations(range(len(draws)), 2)
    gaps = (abs(middles[j] - middles[k]) / (spreads[j] + spreads[k] + 1e-300) for j, k in pairs)
    named = sorted({int(x.argmax()) for x in gaps})[:3]
    places = [" and ".join(f"{problem.free[j]} = {x[j]:.3g}" for j in named) for x in middles]
    total = sum(x.size for x in draws)
    found = "; ".join(
        f"{percent(x.size / total)} near {y}" for x, y in zip(draws, places, strict=True)
    )
    unknown = " Their masses could not be estimated, so those shares mean nothing." * (not weighed)
    warn(
        f"the posterior has separate modes: {found}.{unknown} The draws mix them, and "
        "--table modes describes each. If one is not plausible, rule it out with `require`."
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
