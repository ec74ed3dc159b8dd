"""Four ways to the quantiles of an ensemble, which differ in what they keep of its members."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, groupby

import numpy as np

from epiplume.arrays import Array
from epiplume.ensemble.chunks import Ensemble, Part
from epiplume.ensemble.members import Members
from epiplume.errors import InputError
from epiplume.model import Draws
from epiplume.parallel import map_on_threads
from epiplume.stats.histograms import SAFE_ERRORS, Counts, Histograms, from_cells, in_cells
from epiplume.stats.quantile_filter import QuantileFilter, Shelf
from epiplume.stats.quantiles import (
    exact_quantiles,
    filtered_quantiles,
    narrowed_filter,
    place_filter,
)

MEMORY_LIMIT = 700 * 10**6  # bytes of member values that are kept for exact quantiles
MAX_ROWS = 200_000  # times by variables, when they are not kept
_PILOT_VALUES = 2**24
_PILOT_INPUTS = 2**22  # values
_FILTER_PILOT = 3000  # members
_WORTH_FILTERING = 2**24  # values
_WORTH_TWO_PASSES = 2**24  # bytes, below which a cluster may as well send the values


class AllValues:
    """Once `parts` is used up, the rest gives [level, row]; NaN where a row is not `usable`."""

    def __init__(self, ensemble: Ensemble, levels: Sequence[float]) -> None:
        self.ensemble, self.levels = ensemble, levels
        self.threads = ensemble.simulator.settings.threads
        self.kept: list[Part] = []
        self.bounds: Array | None = None  # on the error of the quantiles, if they are not exact

    def parts(self) -> Iterator[Part]:
        for parts in self.ensemble.map(list):
            self.kept += parts
            yield from parts

    def quantiles(self, usable: Array) -> Array:
        return self._exact(self.kept, usable)

    def standard_errors(self, usable: Array) -> Array:
        solved = (part for part in self.kept if part.moments.weight)
        each = [self._exact(list(x), usable) for _, x in groupby(solved, lambda x: x.block)]
        return np.asarray(np.std(each, axis=0, ddof=1) / np.sqrt(len(each)))

    def _exact(self, parts: Sequence[Part], usable: Array) -> Array:
        given = [part.weights for part in parts if part.weights is not None]
        weights = np.concatenate(given) if given else None
        return exact_quantiles([x.rows for x in parts], weights, self.levels, usable, self.threads)


class NearQuantiles(AllValues):
    """Only the values near each quantile, as the first members place it."""

    _filter: QuantileFilter

    def parts(self) -> Iterator[Part]:
        members, shelf = self.ensemble.members, Shelf()
        each = next(members.pieces(self.ensemble.simulator.chunk))[2]
        needed = -(-_FILTER_PILOT // each)
        done = max(needed, min(self.threads, members.size // (8 * each)))  # so that none is idle
        self._begin(done, needed, shelf)
        yield from self.kept
        # The windows are narrowed once, when the members so far can place them more closely.
        more = -(-members.size // (6 * each * self.threads)) * self.threads
        if more >= 4 * needed and more > done:
            yield from self._filtered(done, more, shelf)
            done = more
            if self._size >= _FILTER_PILOT:
                rows = [part.rows for part in self.kept]
                self._filter = narrowed_filter(
                    self._filter, rows, self._size, self.levels, self.threads
                )
        yield from self._filtered(done, None, shelf)

    @property
    def _size(self) -> int:
        return int(sum(part.moments.weight for part in self.kept))

    def _begin(self, count: int, pilots: int, shelf: Shelf) -> None:
        first = list(chain(*self.ensemble.map(list, 0, count)))
        self._filter = near = self._placed([part.rows for part in first[:pilots]])
        self.kept += map_on_threads(
            lambda x: replace(x, rows=near(x.rows, shelf)), first, self.threads
        )

    def _filtered(self, start: int, stop: int | None, shelf: Shelf) -> Iterator[Part]:
        ensemble = replace(self.ensemble, near=partial(self._filter, shelf=shelf))
        for parts in ensemble.map(list, start, stop):
            self.kept += parts
            yield from parts

    def _placed(self, pilot: Sequence[Array]) -> QuantileFilter:
        """If few of the pilot's members were solved, all values are kept."""
        if sum(x.shape[1] for x in pilot) >= 1000:
            return place_filter(pilot, self.levels, self.threads)
        everything = np.full((len(pilot[0]), len(self.levels)), np.inf)
        return QuantileFilter(-everything, everything)

    def quantiles(self, usable: Array) -> Array:
        size, kept = self._size, [x.rows for x in self.kept]
        found = filtered_quantiles(self._filter, kept, size, self.levels, usable, self.threads)
        return (
            self._exact(list(chain(*self.ensemble.map(list))), usable) if found is None else found
        )


class InHistograms(AllValues):
    """Counts in bins that a pilot sample places, so that memory does not grow with the members."""

    def parts(self) -> Iterator[Part]:
        self._histograms = self._placed()
        return _counted(self.ensemble, self._histograms)

    def _placed(self) -> Histograms:
        """A small pilot is kept whole. A larger one is counted, and narrows the windows.

        Then few values fall inside them, and only those cost much time.
        """
        rows, members = self.ensemble.rows, self.ensemble.members
        if rows > MAX_ROWS:
            raise InputError(
                f"times by variables is {rows:,}; with this many members the limit is "
                f"{MAX_ROWS:,}. Ask for less with --every, --at or --variables."
            )
        few = members.typical(int(np.clip(_PILOT_VALUES // rows, 256, 16384)))
        rough = Histograms(self._windows(few), self.levels)
        more = min(members.size // 40, _PILOT_INPUTS // max(64, len(few.columns)))
        if more < 3 * len(few):
            return rough
        larger = replace(self.ensemble, members=Members(members.typical(more)))
        solved = int(sum(part.moments.weight for part in _counted(larger, rough)))
        if solved < 3 * len(few):
            return rough.blank()
        return Histograms(rough.narrowed(solved), self.levels, 1.2 * (len(few) / solved) ** 0.5)

    def _windows(self, draws: Draws) -> QuantileFilter:
        parts = replace(self.ensemble, members=Members(draws)).map(list)
        pilot = [part.rows for part in chain(*parts)]
        if not any(x.size for x in pilot):
            pilot = [np.zeros((len(pilot[0]), 1))]
        return place_filter(pilot, self.levels, self.threads, SAFE_ERRORS)

    def quantiles(self, usable: Array) -> Array:
        found, self.bounds = np.where(usable, self._histograms.quantiles(), np.nan)
        return np.asarray(found)

    def standard_errors(self, usable: Array) -> Array:
        """As for independent members, which errs on the safe side."""
        p = np.array(self.levels)
        reach = np.sqrt(p * (1 - p) / self.ensemble.members.size)
        low, high = (self._histograms.quantiles(np.clip(p + x, 0, 1))[0] for x in (-reach, reach))
        return (high - low) / 2


def _counted(ensemble: Ensemble, histograms: Histograms) -> Iterator[Part]:
    """The parts without their rows, which are added to the histograms."""

    def count(parts: Iterable[Part]) -> tuple[list[Part], Counts | None]:
        own, light = histograms if histograms.at_home else histograms.blank(), []
        for part in parts:
            if part.weights is None:
                own.add_filtered(part.rows, int(part.moments.weight))
            else:
                own.add(part.rows, part.weights)
            light.append(replace(part, rows=None))
            del part  # before the next is solved
        return light, None if own is histograms else own.counts()

    near = None if ensemble.members.weighted else histograms.near
    for parts, counts in replace(ensemble, near=near).map(count):
        if counts:
            histograms.merge(counts)
        yield from parts


class InTwoPasses(InHistograms):
    """A cluster solves again, and sends only the few values in the bins of the quantiles."""

    def quantiles(self, usable: Array) -> Array:
        cells = self._histograms.cells()
        found = self.ensemble.map(lambda parts: [in_cells(part.rows, cells) for part in parts])
        return np.where(usable, from_cells(list(chain(*found)), self.levels), np.nan)


def choose_method(ensemble: Ensemble, levels: Sequence[float], with_errors: bool) -> AllValues:
    members, size = ensemble.members, 8 * ensemble.rows * ensemble.members.size
    method = AllValues
    if size > MEMORY_LIMIT:
        method = InHistograms
    elif ensemble.simulator.settings.cluster:
        worth = size > _WORTH_TWO_PASSES and ensemble.rows <= MAX_ROWS
        method = InTwoPasses if worth and not (members.weighted or with_errors) else AllValues
    elif not with_errors and _filter_pays(members, levels, ensemble.rows):
        method = NearQuantiles
    return method(ensemble, levels)


def _filter_pays(members: Members, levels: Sequence[float], rows: int) -> bool:
    """Given draws may be sorted, so their first members would misplace the filter."""
    large = members.size >= 10 * _FILTER_PILOT and rows * members.size >= _WORTH_FILTERING
    inner = len(levels) <= 5 and all(0.01 <= p <= 0.99 for p in levels)
    return large and inner and members.design is not None
