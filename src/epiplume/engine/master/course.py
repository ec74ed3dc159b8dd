"""A run of the master equation, as the times at which something happens to the probabilities."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from epiplume.arrays import Array
from epiplume.engine.master.chain import Chain, Values, slack
from epiplume.engine.master.propagation import Propagation
from epiplume.errors import InputError

MAX_WORK = 4e10  # multiplications
# From a time, the states, [count, state], and the members' values: a factor for each probability.
Weighing = Callable[[float, Array, Values], Any]


class ImpossibleError(Exception):
    """No path of the chain meets the data up to this time."""


@dataclass(frozen=True)
class Stage:
    """The flows up to `time`, then its events, then its data, and then new windows begin."""

    time: float
    flows: Propagation | None
    events: Any  # a matrix to the states at `places`
    places: Any
    onward: Any  # a matrix to the states of the next stage
    fractions: Any  # which states an event would turn into fractions


class Course:
    def __init__(
        self,
        chain: Chain,
        times: Array,
        window_starts: Sequence[Array],
        first: Any,
        allowed: Mapping[float, Any],
    ) -> None:
        """With states that are `allowed` at some times, those that cannot get there are dropped."""
        self._chain, self._size = chain, chain.states.shape[1]
        starts = [x[x > chain.start] for x in window_starts]
        fixed = np.hstack([times, *starts])
        stops = {_among(fixed, t): t for t in chain.stops}
        self._times = sorted({*stops, *fixed.tolist()})
        events = [self._after_events(stops.get(t)) for t in self._times]
        resets = [self._reset([k for k, x in enumerate(starts) if t in x]) for t in self._times]
        sets, depths = [np.arange(self._size)] * len(events), [0] * len(events)
        if allowed:
            sets, depths = self._pruned(first, events, resets, allowed)
        self.first, self.stages = sets[0], list[Stage]()
        for k, (t, (moved, fractions)) in enumerate(zip(self._times, events, strict=True)):
            flows = Propagation(chain, sets[k], self._times[k - 1], t, depths[k]) if k else None
            places = np.setdiff1d(moved[sets[k]], [-1])
            places = places[allowed[t][places]] if t in allowed else places
            matrices = (
                self._matrix(moved, sets[k], places),
                self._matrix(resets[k], places, sets[min(k + 1, len(sets) - 1)]),
            )
            self.stages.append(
                Stage(t, flows, matrices[0], places, matrices[1], fractions[sets[k]])
            )

    def _after_events(self, t: float | None) -> tuple[Any, Any]:
        chain, moved = self._chain, np.arange(self._size)
        if t is None or not (events := chain.events_at(t)):
            return moved, np.zeros(self._size, bool)
        states = chain.states
        for event in events:
            states = chain.after_event(event, t, states)
        return chain.places(states), (states % 1 != 0).any(axis=0)

    def _reset(self, windows: Sequence[int]) -> Any:
        states = self._chain.states
        for k in windows:
            states = self._chain.with_new_window(k, states)
        return self._chain.places(states) if windows else np.arange(self._size)

    def _matrix(self, moved: Any, before: Any, after: Any) -> Any:
        local = np.full(self._size + 1, -1)
        local[after] = range(len(after))
        kept = np.flatnonzero((rows := local[moved[before]]) >= 0)
        shape = len(after), len(before)
        return sparse.csr_array((np.ones(len(kept)), (rows[kept], kept)), shape=shape)

    def _pruned(
        self, first: Any, changes: list[Any], resets: list[Any], allowed: Mapping[float, Any]
    ) -> tuple[list[Any], list[int]]:
        """Those on some path through the data, and the most events that such a path may need."""
        chain, every, events = self._chain, np.arange(self._size), [x for x, _ in changes]
        moves = (
            self._matrix(chain.places(chain.states + x[:, None]), every, every) for x in chain.moves
        )
        backward = sum(moves, start=sparse.csr_array((self._size, self._size))).tocsr()
        forward, sets, depths, places = backward.T.tocsr(), list[Any](), list[Any](), first
        for k, t in enumerate(self._times):
            distance = _distances(forward, places) if k else np.zeros(self._size)
            sets.append(np.flatnonzero(np.isfinite(distance)) if k else first)
            depths.append(distance[sets[k]])
            places = np.setdiff1d(events[k][sets[k]], [-1])
            places = places[allowed[t][places]] if t in allowed else places
            if not len(places):
                raise self._not_whole() if changes[k][1][sets[k]].any() else ImpossibleError(t)
            places = np.setdiff1d(resets[k][places], [-1])
        wanted = np.append(np.ones(self._size, bool), False)  # the last stands for -1
        for k, t in reversed(list(enumerate(self._times))):
            good = np.append(wanted[resets[k]] & allowed.get(t, True), False)
            ends = good[events[k][sets[k]]]
            depths[k], ends = int(depths[k][ends].max()), sets[k][ends]
            near = np.isfinite(_distances(backward, ends)) if k else np.isin(every, ends)
            sets[k], wanted = sets[k][near[sets[k]]], np.append(near, False)
        return sets, depths

    def _not_whole(self) -> InputError:
        return InputError(
            "an event gives a state that is no whole number, which --solver master does not take. "
            "Use round for a count, and `if(t >= ...)` for a factor that changes."
        )

    def check_work(self, most: float) -> None:
        chain = self._chain
        if sum(x.flows.work(chain.examples) for x in self.stages if x.flows) > most:
            raise InputError(f"the master equation is past the limit of work. {chain.instead}")

    def run(
        self, values: Values, weigh: Weighing | None = None, most: float = np.inf
    ) -> Iterator[tuple[Stage, Array, Array]]:
        """Each stage with its probabilities, [state, member], and the log of their scale so far."""
        chain = self._chain
        p = (self.first[:, None] == chain.places(values["initial counts"])) * 1.0
        scale = np.zeros(p.shape[1])
        for stage in self.stages:
            p = stage.flows(p, values, most) if stage.flows else p
            if (p[stage.fractions] > 0).any():
                raise self._not_whole()
            p = stage.events @ p
            logs = weigh and weigh(stage.time, chain.states[:, stage.places], values)
            if logs is not None:
                p, gain = _weighed(p, logs)
                scale = scale + gain
            yield stage, p, scale
            p = stage.onward @ p


@np.errstate(all="ignore")
def _weighed(p: Array, logs: Array) -> tuple[Array, Array]:
    """The probabilities given the data, and the log of what they added up to before scaling."""
    logs = np.log(p) + logs
    logs = np.where(logs > -np.inf, logs, -np.inf)
    top = logs.max(axis=0)
    p = np.exp(logs - np.where(np.isfinite(top), top, 0))
    total = p.cumsum(axis=0)[-1]  # in order, whatever the other members
    return p / np.where(total > 0, total, 1), top + np.log(total)


def _among(times: Array, t: float) -> float:
    """An event at 3 * 0.1 is at the time of an observation at 0.3, and so comes before it."""
    nearest = float(times[abs(times - t).argmin()])
    return nearest if abs(nearest - t) <= slack(t) else t


def _distances(links: Any, sources: Any) -> Array:
    return np.asarray(csgraph.dijkstra(links, indices=sources, unweighted=True, min_only=True))
