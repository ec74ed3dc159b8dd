"""Solving an ensemble of any size, and summarising each quantity at each time as it goes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.simulate import Simulator
from epiplume.ensemble.failures import Failures
from epiplume.ensemble.members import Members, Piece
from epiplume.errors import InputError
from epiplume.model.draws import Draws
from epiplume.parallel.progress import report_progress
from epiplume.parallel.threads import map_on_workers
from epiplume.stats.histograms import Counts, Histograms, InCells, from_cells, in_cells
from epiplume.stats.moments import Moments
from epiplume.stats.quantile_filter import Filtered, QuantileFilter
from epiplume.stats.quantiles import exact_quantiles, filtered_quantiles, place_filter

MEMORY_LIMIT = 700 * 10**6  # bytes of member values that are kept for exact quantiles
MAX_ROWS = 200_000  # times by variables, when they are not kept
_PILOT_VALUES = 2**24
_SIEVE_PILOT = 3000  # members
_WORTH_SIEVING = 2**24  # values
_WORTH_TWO_PASSES = 2**24  # bytes, below which a cluster may as well send the values

# From the solver's [quantity, time, member] to what is summarised. A piece names the members, so
# that anything random about it can be repeated.
Transform = Callable[[Array, Draws, Piece], Array]


@dataclass(frozen=True)
class Summary:
    """Arrays are [quantity, time], and for quantiles [level, quantity, time]."""

    mean: Array
    sd: Array
    se: Array
    quantiles: Array
    bounds: Array | None  # on the error of the quantiles; None if they are exact
    quantile_se: Array | None
    failures: Failures


@dataclass(frozen=True)
class _Part:
    block: int
    shape: tuple[int, ...]
    moments: Moments
    by_square_weight: Moments
    failures: Failures
    rows: Array | None
    weights: Array | None
    filtered: Filtered | None = None  # in place of the rows


@dataclass(frozen=True)
class _Work:
    """Called with pieces. It is sent once to each worker of a cluster."""

    simulator: Simulator
    members: Members
    transform: Transform | None
    histograms: Histograms | None
    sieve: QuantileFilter | None = None

    def part(self, piece: Piece, histograms: Histograms | None = None) -> _Part:
        draws = self.members.draws(piece)
        return self._filtered(_solve(self.simulator, draws, piece, self.transform, histograms))

    def _filtered(self, part: _Part) -> _Part:
        if self.sieve is None or part.rows is None:
            return part
        return replace(part, rows=None, filtered=self.sieve(part.rows))

    def __call__(self, pieces: Sequence[Piece]) -> tuple[list[_Part], Counts | None]:
        if not self.histograms or self.histograms.at_home:
            return [self.part(piece, self.histograms) for piece in pieces], None
        own = self.histograms.blank()
        return [self.part(piece, own) for piece in pieces], own.counts()

    def tasks(self) -> Iterator[list[Piece]]:
        """A cluster takes whole blocks, since each of its tasks has a cost."""
        pieces = self.members.pieces(self.simulator.chunk)
        if self.simulator.settings.cluster is None:
            return ([piece] for piece in pieces)
        return (list(group) for _, group in groupby(pieces, key=lambda piece: piece[0]))

    def parts(self, start: int = 0, stop: int | None = None) -> Iterator[_Part]:
        tasks = islice(self.tasks(), start, stop)
        for parts, counts in map_on_workers(self, tasks, self.simulator.settings):
            if counts and self.histograms:
                self.histograms.merge(counts)
            yield from parts

    def sieving(self, levels: Sequence[float]) -> tuple[QuantileFilter | None, Iterator[_Part]]:
        """All the parts, through a sieve that the first of them place."""
        threads = self.simulator.settings.threads
        first = list(self.parts(0, -(-_SIEVE_PILOT // self.simulator.chunk)))
        pilot = [part.rows for part in first if part.rows is not None]
        if 2 * sum(rows.shape[1] for rows in pilot) < _SIEVE_PILOT:  # most of them failed
            return None, chain(first, self.parts(len(first)))
        sieve = place_filter(pilot, levels, threads)
        work = replace(self, sieve=sieve)
        return sieve, chain(map(work._filtered, first), work.parts(len(first)))

    def exact(self, levels: Sequence[float], usable: Array) -> Array:
        """Solve again, and bring back only the few values in the cells that hold the quantiles."""
        assert self.histograms is not None
        cells = self.histograms.cells()

        def pick(pieces: Sequence[Piece]) -> list[InCells]:
            parts = (replace(self, histograms=None).part(piece).rows for piece in pieces)
            return [in_cells(rows, cells) for rows in parts if rows is not None]

        found = map_on_workers(pick, self.tasks(), self.simulator.settings)
        return np.where(usable, from_cells([x for part in found for x in part], levels), np.nan)


def summarise(
    simulator: Simulator,
    members: Members,
    levels: Sequence[float],
    transform: Transform | None = None,
    with_quantile_se: bool = False,
) -> Summary:
    rows = len(simulator.keep) * len(simulator.times)
    threads, fits = simulator.settings.threads, 8 * rows * members.size <= MEMORY_LIMIT
    remote = simulator.settings.cluster and 8 * rows * members.size > _WORTH_TWO_PASSES
    twice = fits and remote and rows <= MAX_ROWS and not (members.weighted or with_quantile_se)
    histograms = None
    if twice or not fits:
        histograms = Histograms(_pilot(simulator, members, transform, rows), levels)
    work = _Work(simulator, members, transform, histograms)
    sieving = not (histograms or with_quantile_se) and _filter_pays(
        simulator, members, levels, rows
    )
    sieve, parts = work.sieving(levels) if sieving else (None, work.parts())

    total, squared, block_means, failures = Moments(), Moments(), Moments(), Failures()
    kept: list[_Part] = []
    for _, group in groupby(parts, key=lambda part: part.block):
        block = Moments()
        for part in group:
            block, squared = block + part.moments, squared + part.by_square_weight
            failures.add(part.failures)
            kept = [part] if histograms else [*kept, part]
            report_progress("solving", failures.members, members.size)
        total += block
        block_means += Moments(1.0, block.mean) if block.weight else Moments()

    shape = kept[0].shape
    if not total.weight:  # every member failed, which the caller reports
        nothing = np.full((len(levels), *shape), np.nan)
        return Summary(nothing[0], nothing[0], nothing[0], nothing, None, None, failures)
    mean = np.asarray(total.mean)
    usable = np.isfinite(mean)
    sd, se = _spread(total, squared, block_means, members)
    bounds = quantile_se = None
    if twice:
        quantiles = work.exact(levels, usable)
    elif histograms:
        quantiles, bounds = np.where(usable, histograms.quantiles(), np.nan)
    elif sieve:
        filtered = [part.filtered for part in kept if part.filtered]
        found = filtered_quantiles(sieve, filtered, int(total.weight), levels, usable, threads)
        quantiles = _exact(list(work.parts()), levels, usable, threads) if found is None else found
    else:
        quantiles = _exact(kept, levels, usable, threads)
    if with_quantile_se:
        quantile_se = _quantile_se(kept, histograms, members, levels, usable, threads)

    def shaped(array: Array | None) -> Array | None:
        return None if array is None else array.reshape(-1, *shape)

    mean, sd, se = np.where(usable, [mean, sd, se], np.nan).reshape(3, *shape)
    return Summary(
        mean, sd, se, quantiles.reshape(-1, *shape), shaped(bounds), shaped(quantile_se), failures
    )


def _filter_pays(
    simulator: Simulator, members: Members, levels: Sequence[float], rows: int
) -> bool:
    """Given draws may be sorted, so their first members would misplace the sieve."""
    large = members.size >= 10 * _SIEVE_PILOT and rows * members.size >= _WORTH_SIEVING
    inner = len(levels) <= 5 and all(0.01 <= p <= 0.99 for p in levels)
    return large and inner and simulator.settings.cluster is None and members.design is not None


def _solve(
    simulator: Simulator,
    draws: Draws,
    piece: Piece,
    transform: Transform | None,
    histograms: Histograms | None,
) -> _Part:
    run = simulator.run(draws)
    failures = Failures.of(simulator, draws, run)
    values = run.values
    if failures.failed:
        values, draws = values.compress(run.ok, axis=2), draws.take(run.ok)
    if transform:
        values = transform(values, draws, piece)
    rows, weights = values.reshape(values.shape[0] * values.shape[1], len(draws)), draws.weights
    squared = Moments() if weights is None else Moments.of(rows, weights**2)
    if histograms:
        histograms.add(rows, weights)
    moments, held = Moments.of(rows, weights), None if histograms else rows
    return _Part(piece[0], values.shape[:2], moments, squared, failures, held, weights)


def _pilot(simulator: Simulator, members: Members, transform: Transform | None, rows: int) -> Array:
    if rows > MAX_ROWS:
        raise InputError(
            f"times by variables is {rows:,}; with this many members the limit is {MAX_ROWS:,}. "
            "Ask for less with --every, --at or --variables."
        )
    draws = members.typical(int(np.clip(_PILOT_VALUES // rows, 256, 16384)))
    pilot = _solve(simulator, draws, (len(members.sizes), 0, 0), transform, None).rows
    assert pilot is not None
    return pilot if pilot.size else np.zeros((len(pilot), 1))


@np.errstate(all="ignore")
def _spread(
    total: Moments, squared: Moments, block_means: Moments, members: Members
) -> tuple[Array, Array]:
    """The standard deviation, and the standard error of the mean."""
    weight = np.float64(total.weight)
    effective = weight**2 / squared.weight if members.weighted else weight
    variance = total.squares / weight * effective / (effective - 1)
    if members.weighted:
        scatter = squared.squares + squared.weight * (squared.mean - total.mean) ** 2
        error = scatter / weight**2 * effective / (effective - 1)
    elif members.replicated:
        error = block_means.squares / np.float64(block_means.weight * (block_means.weight - 1))
    else:
        error = variance / weight
    return np.sqrt(variance), np.broadcast_to(np.sqrt(error), np.shape(variance))


def _exact(parts: Sequence[_Part], levels: Sequence[float], usable: Array, threads: int) -> Array:
    weights = [part.weights for part in parts if part.weights is not None]
    chunks = [part.rows for part in parts if part.rows is not None]
    return exact_quantiles(
        chunks, np.concatenate(weights) if weights else None, levels, usable, threads
    )


def _quantile_se(
    parts: Sequence[_Part],
    histograms: Histograms | None,
    members: Members,
    levels: Sequence[float],
    usable: Array,
    threads: int,
) -> Array:
    """From the blocks; or else as for independent members, which errs on the safe side."""
    if histograms:
        p = np.array(levels)
        reach = np.sqrt(p * (1 - p) / members.size)
        low, high = (histograms.quantiles(np.clip(p + side, 0, 1))[0] for side in (-reach, reach))
        return (high - low) / 2
    solved = (part for part in parts if part.moments.weight)
    blocks = [list(group) for _, group in groupby(solved, key=lambda part: part.block)]
    each = np.array([_exact(block, levels, usable, threads) for block in blocks])
    return np.asarray(each.std(axis=0, ddof=1) / np.sqrt(len(blocks)))
