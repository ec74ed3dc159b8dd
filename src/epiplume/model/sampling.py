"""Samplers: a model's distributions to Draws, in blocks that can be made anywhere, in any order.

Every block is an independent randomisation of the design. Their means are independent even
where the members within a block are not, which is what gives an honest standard error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import InputError, listing, unknown
from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate
from epiplume.lazy import stats
from epiplume.messages import plural, warn
from epiplume.model.distributions import Frozen
from epiplume.model.draws import Draws, join
from epiplume.model.model import Model
from epiplume.model.walks import continued

MAX_SAMPLES = 10**10
_MAX_BLOCK = 2**16
_REDRAWS = 2000
_RAREST = 1e-5  # the least share of draws that `require` lines must let through

Generator = np.random.Generator


def _monte_carlo(rng: Generator, dimensions: int, size: int) -> Array:
    return rng.random((dimensions, size))


def _latin_hypercube(rng: Generator, dimensions: int, size: int) -> Array:
    points = rng.random((dimensions, size))
    points += np.arange(size)
    points /= size
    return rng.permuted(points, axis=1, out=points)


def _sobol(rng: Generator, dimensions: int, size: int) -> Array:
    engine = stats.qmc.Sobol(dimensions, bits=52, rng=rng)
    return np.asarray(engine.random_base2((size - 1).bit_length())[:size].T)


def _halton(rng: Generator, dimensions: int, size: int) -> Array:
    return np.asarray(stats.qmc.Halton(dimensions, rng=rng).random(size).T)


SAMPLERS: dict[str, Callable[[Generator, int, int], Array]] = {
    "mc": _monte_carlo,
    "lhs": _latin_hypercube,
    "sobol": _sobol,
    "halton": _halton,
}


class Stream(IntEnum):
    """What random numbers are for. These numbers fix what a seed means, so they never change."""

    DESIGN = 0
    OBSERVATIONS = 1
    STARTS = 2
    BOOTSTRAP = 3
    ABC = 4
    MCMC = 5
    UNUSED_INPUTS = 6
    SOBOL = 7
    SOLVER = 8
    FUZZY = 9
    MISSING_INPUTS = 10
    REPEATED_OBSERVATIONS = 11
    STAIRCASE = 12
    WALKS = 13
    NUTS = 14
    FILTER = 15
    ITERATED_FILTER = 16
    FILTERED_PATHS = 17


def stream(seed: int, use: Stream, *path: int) -> Generator:
    """The random stream at `path` under a seed. Different paths are independent."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(use), *path)))


def from_unit_cube(model: Model, points: Array, names: tuple[str, ...]) -> Draws:
    """Draws of the inputs `names` at points of the unit cube, one row of `points` for each."""
    inside = np.clip(points, 2.0**-54, 1 - 2.0**-53)  # a normal quantile of 0 is infinite
    rows = dict(zip(names, inside, strict=True))
    values = model.values(
        {}, lambda name, prior: prior.quantile(rows[name]) if name in rows else None
    )
    return Draws({name: values[name] for name in names}, size=points.shape[1])


@dataclass(frozen=True)
class Design:
    """`size` draws from a model's distributions. Inputs outside `only` stay nominal."""

    model: Model
    size: int
    sampler: str
    seed: int
    only: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.sampler not in SAMPLERS:
            raise unknown("sampler", self.sampler, SAMPLERS)
        if not 1 <= self.size <= MAX_SAMPLES:
            raise InputError(f"--samples must be from 1 to {MAX_SAMPLES:,}, not {self.size:,}")

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.uncertain if self.only is None else self.only

    @cached_property
    def sizes(self) -> list[int]:
        """The members in each block. The count is a power of two, to keep Sobol's balance."""
        count = 16 if self.size >= 256 else min(8, self.size)
        largest = min(_MAX_BLOCK, 2**22 // max(1, len(self._dimensions)))
        largest = min(largest, 2048) if self.model.walks else largest
        while self.size > count * largest:
            count *= 2
        each, extra = divmod(self.size, count)
        return [each + (i < extra) for i in range(count)]

    def notes(self) -> list[str]:
        if self.sampler != "sobol" or self.size & (self.size - 1) == 0:
            return []
        below = 1 << (self.size.bit_length() - 1)
        return [
            f"Sobol points are balanced only in powers of two: try {below} or {2 * below} samples"
        ]

    def all(self) -> Draws:
        if self.model.requirements or self.model.walks or not self.names:
            return join(map(self.block, range(len(self.sizes))))
        points = [  # the same draws, with one pass through the model's inputs
            SAMPLERS[self.sampler](stream(self.seed, Stream.DESIGN, index), len(self.names), size)
            for index, size in enumerate(self.sizes)
        ]
        return from_unit_cube(self.model, np.hstack(points), self.names)

    def block(self, index: int) -> Draws:
        """The steps of walks are no dimensions of the design, or --until would change it."""
        streams = partial(stream, self.seed, Stream.WALKS, index + 1)
        return continued(self.model, self._allowed(index), self.names, streams)

    @cached_property
    def _dimensions(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.model.steps)

    def _allowed(self, index: int) -> Draws:
        rng, size = stream(self.seed, Stream.DESIGN, index), self.sizes[index]
        if not self.model.requirements:
            return self._draw(rng, size)
        kept: list[Draws] = []
        found, tried, batch = 0, 0, size
        while found < size:
            draws = self._draw(rng, batch)
            allowed = self.model.allows(self.model.values(draws.columns))
            kept.append(draws.take(np.flatnonzero(np.broadcast_to(allowed, batch))[: size - found]))
            found, tried = found + len(kept[-1]), tried + batch
            if found < size and tried > (found + 10) / _RAREST:
                raise self._too_rare(draws, found, tried)
            batch = min(_MAX_BLOCK, max(16, (size - found) * tried // max(1, found)))
        return join(kept)

    def _draw(self, rng: Generator, size: int) -> Draws:
        if not self._dimensions:
            return Draws({}, size=size)
        points = SAMPLERS[self.sampler](rng, len(self._dimensions), size)
        return from_unit_cube(self.model, points, self._dimensions)

    def _too_rare(self, draws: Draws, found: int, tried: int) -> InputError:
        values = self.model.values(draws.columns)
        strictest = min(
            self.model.requirements, key=lambda item: np.mean(evaluate(item.condition, values) != 0)
        )
        return strictest.line.error(
            f"only {found} of {tried:,} draws meet the `require` lines",
            "Loosen this one, or move the distributions towards it.",
        )


def completed(model: Model, draws: Draws, names: Sequence[str], rng: Generator) -> Draws:
    """With `names` drawn from their priors, given each member's other inputs and `require`."""
    added, rows = {name: np.empty(len(draws)) for name in names}, np.arange(len(draws))
    for _ in range(_REDRAWS):
        part = draws.take(rows)

        def draw(name: str, prior: Frozen, size: int = len(rows)) -> Array | None:
            return prior.quantile(rng.random(size)) if name in added else None

        values = model.values(part.columns, draw)
        for name, column in added.items():
            column[rows] = values[name]
        rules = (x for x in model.requirements if added.keys() & set(graph.names(x.condition)))
        if not len(
            rows := rows[
                ~np.broadcast_to(replace(model, requirements=(*rules,)).allows(values), len(rows))
            ]
        ):
            break
    else:
        warn(f"no value of {listing(names)} meets `require` in {plural(len(rows), 'draw')}")
    columns = {**draws.columns, **added}
    order = [x for x in model.uncertain if x in columns]
    return Draws(
        {name: columns[name] for name in (*order, *columns)}, draws.weights, size=len(draws)
    )


def with_walks(model: Model, draws: Draws, seed: int) -> Draws:
    """Where the draws of a random walk end, it goes on at random."""
    return continued(model, draws, model.steps, partial(stream, seed, Stream.WALKS, 0))
