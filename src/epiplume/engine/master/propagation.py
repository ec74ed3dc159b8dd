"""Probabilities carried forward in time by uniformisation, for a member in each lane.

That is a Poisson number of steps of a discrete chain. Nothing is subtracted, so even very small
probabilities keep their digits.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from epiplume.arrays import Array, aligned
from epiplume.engine.master.chain import Chain, Values
from epiplume.jit.ir import I64, Vectors
from epiplume.jit.native import Native, compiled_once, new_function
from epiplume.lazy import special

_MOST_PARTS = 200
# Blanes and Moan's (2006) method of the fourth order: two steps at mixtures of two times' rates.
_GAUSS = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
_MIXED = 0.5 + math.sqrt(3) / 3


class Propagation:
    """From `start` to `end`, on the chain's states at `places`. What leaves them is lost."""

    def __init__(self, chain: Chain, places: Any, start: float, end: float, depth: int = 0) -> None:
        """Paths of `depth` events are counted, however unlikely they are."""
        self._chain, self._start, self._end, self._depth = chain, start, end, depth
        self.places, self._states = places, chain.states[:, places]
        local = np.full(chain.states.shape[1] + 1, -1)
        local[places] = range(len(places))
        reached = [local[chain.places(self._states + x[:, None])] for x in chain.moves]
        targets = np.array(reached, np.int64).ravel()
        order = np.argsort(targets, kind="stable")[np.count_nonzero(targets < 0) :]
        # For each state, the entries of the rates that lead to it, and the states that they leave.
        self._entries, self._sources = order, order % len(places)
        self._ends = np.cumsum(np.bincount(targets[order], minlength=len(places)))
        self._parts = self._count_parts() if chain.forced else 0

    def _rates(self, t: float, values: Values) -> Array:
        return self._chain.rates(t, self._states, values)

    def _count_parts(self) -> int:
        """Rates that follow time change by a few percent at most within a part."""
        span, grain = self._end - self._start, self._chain.model.axis.interval
        some = self._states[:, :: 1 + len(self.places) // 200]
        times = self._start + span * np.linspace(1e-9, 1 - 1e-9, 33)
        rates = np.nan_to_num([self._chain.rates(t, some, self._chain.examples) for t in times])
        change = abs(np.diff(rates, axis=0)).sum(axis=0) / (abs(rates).max(axis=0) + 1e-300)
        return math.ceil(max(min(30 * change.max(initial=0), _MOST_PARTS), 2 * span / grain))

    def _pieces(self, values: Values) -> Iterator[tuple[Array, float]]:
        """Constant rates, and how long they hold."""
        span = self._end - self._start
        if not self._parts:
            yield self._rates(self._start + span / 2, values), span
        for k in range(self._parts):
            h = span / self._parts
            early, late = (self._rates(self._start + (k + x) * h, values) for x in _GAUSS)
            for share in _MIXED, 1 - _MIXED:
                mixed = np.maximum(share * early + (1 - share) * late, 0)
                yield np.where(np.minimum(early, late) < -1e-9, np.nan, mixed), h / 2

    def work(self, values: Values) -> float:
        """Multiplications for a typical member."""
        rates = np.nan_to_num(self._rates((self._start + self._end) / 2, values))
        steps = np.median(rates.sum(axis=0).max(axis=0)) * (self._end - self._start)
        return float((steps + 40 * self._parts) * rates[..., 0].size)

    @np.errstate(all="ignore")
    def __call__(self, p: Array, values: Values, most: float = np.inf) -> Array:
        """[state, member]. NaN where a rate is not valid, or over `most` steps are needed."""
        for rates, h in self._pieces(values):
            leaving = np.maximum(rates, 0).sum(axis=0)
            fastest = np.maximum(leaving.max(axis=0), 1e-200)
            valid = (rates > -1e-9).all(axis=(0, 1)) & (fastest * h < most)
            mean = np.where(valid, fastest * h, 0)
            longest = np.ceil(mean + 7.5 * np.sqrt(mean) + 12 + self._depth / max(1, self._parts))
            counts = np.arange(longest.max())[:, None]
            weights = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
            weights *= counts < longest
            arriving = aligned(len(self._entries), len(mean))
            np.divide(rates.reshape(-1, len(mean))[self._entries].clip(0), fastest, out=arriving)
            block, size = aligned(4, *p.shape), len(self.places)
            block[0], block[2], block[3] = p, 0, 1 - leaving / fastest
            weights = weights / weights.cumsum(axis=0)[-1]
            _kernel(len(mean))(
                *block, arriving, weights, self._sources, self._ends, size, len(weights)
            )
            p = np.where(valid, block[2], np.nan)
        return p


@compiled_once
def _kernel(lanes: int) -> Native:
    fn = new_function(lanes, "p spare total staying arriving weights sources ends", "size steps")
    args = fn.args
    total, staying, arriving, weights = (
        Vectors(args[name]) for name in ("total", "staying", "arriving", "weights")
    )
    now, then = fn.variable(args["p"]), fn.variable(args["spare"])
    with fn.denormals_flushed():
        for k in fn.range(0, args["steps"]):
            p, new, weight, entry = (
                Vectors(now.get()),
                Vectors(then.get()),
                weights[k],
                fn.variable(0, I64),
            )
            for i in fn.range(0, args["size"]):
                total[i] += weight * p[i]
                found, last = fn.variable(staying[i] * p[i]), args["ends"].at(i).load(I64)
                for j in fn.range(entry.get(), last):
                    found.set(found.get() + arriving[j] * p[args["sources"].at(j).load(I64)])
                new[i] = found.get()
                entry.set(last)
            now.set(new.address)
            then.set(p.address)
    return Native(fn.module)
