"""Four ways to the quantiles of an ensemble, which differ in what they keep of its members."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, groupby

import numpy as np

from epiplume.arrays import Array
from epiplume.ensemble.chunks import Ensemble, Part
from epiplume.ensemble.members import Members
from epiplume.errors import InputError
from epiplume.stats.histograms import Counts, Histograms, from_cells, in_cells
from epiplume.stats.quantiles import exact_quantiles, filtered_quantiles, place_filter

MEMORY_LIMIT = 700 * 10**6  # bytes of member values that are kept for exact quantiles
MAX_ROWS = 200_000  # times by variables, when they are not kept
_PILOT_VALUES = 2**24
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

    def parts(self) -> Iterator[Part]:
        count = -(-_FILTER_PILOT // self.ensemble.simulator.chunk)
        first = list(chain(*self.ensemble.map(list, 0, count)))
        self._filter = near = place_filter([x.rows for x in first], self.levels, self.threads)

        def filtered(parts: Iterable[Part]) -> list[Part]:
            return [replace(part, rows=near(part.rows)) for part in parts]

        for parts in chain([filtered(first)], self.ensemble.map(filtered, count)):
            self.kept += parts
            yield from parts

    def quantiles(self, usable: Array) -> Array:
        size, kept = int(sum(x.moments.weight for x in self.kept)), [x.rows for x in self.kept]
        found = filtered_quantiles(self._filter, kept, size, self.levels, usable, self.threads)
        return (
            self._exact(list(chain(*self.ensemble.map(list))), usable) if found is None else found
        )


class InHistograms(AllValues):
    """Counts in bins that a pilot sample places, so that memory does not grow with the members."""

    def parts(self) -> Iterator[Part]:
        self._histograms = histograms = Histograms(self._pilot(), self.levels)

        def counted(parts: Iterable[Part]) -> tuple[list[Part], Counts | None]:
            own, light = histograms if histograms.at_home else histograms.blank(), []
            for part in parts:
                own.add(part.rows, part.weights)
                light.append(replace(part, rows=None))
            return light, None if own.at_home else own.counts()

        for parts, counts in self.ensemble.map(counted):
            if counts:
                histograms.merge(counts)
            yield from parts

    def _pilot(self) -> Array:
        rows, members = self.ensemble.rows, self.ensemble.members
        if rows > MAX_ROWS:
            raise InputError(
                f"times by variables is {rows:,}; with this many members the limit is "
                f"{MAX_ROWS:,}. Ask for less with --every, --at or --variables."
            )
        draws = members.typical(int(np.clip(_PILOT_VALUES // rows, 256, 16384)))
        pilot: Array = self.ensemble.solve((len(members.sizes), 0, 0), draws).rows
        return pilot if pilot.size else np.zeros((len(pilot), 1))

    def quantiles(self, usable: Array) -> Array:
        found, self.bounds = np.where(usable, self._histograms.quantiles(), np.nan)
        return np.asarray(found)

    def standard_errors(self, usable: Array) -> Array:
        """As for independent members, which errs on the safe side."""
        p = np.array(self.levels)
        reach = np.sqrt(p * (1 - p) / self.ensemble.members.size)
        low, high = (self._histograms.quantiles(np.clip(p + x, 0, 1))[0] for x in (-reach, reach))
        return (high - low) / 2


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
