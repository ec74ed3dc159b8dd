"""Scenarios compared by a cost and an effect, run by run."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import InputError
from epiplume.messages import percent, warn
from epiplume.model import Model
from epiplume.options import Numbers, choices
from epiplume.results import Table, figure
from epiplume.stats.outcomes import mean_with_error

MAX_WILLINGNESS = 1000
_POINTS = 41  # in a range of willingness to pay
_SPELLED_OUT = 4  # amounts of willingness to pay that each get a sentence
_ROUNDING = 1e-12
EFFICIENT, DOMINATED, EXTENDED, TIED = "efficient", "dominated", "extendedly dominated", "tied"


def read_willingness(given: Numbers) -> Array | None:
    if given is None:
        return None
    ranged = isinstance(given, str) and given.count("..") == 1 and "," not in given
    found = choices.numbers(str(given).replace("..", ",") if ranged else given, "--willingness")
    if not (0 < len(found) <= MAX_WILLINGNESS and all(0 <= x < math.inf for x in found)):
        raise InputError(
            f"--willingness takes up to {MAX_WILLINGNESS:,} amounts from 0 up, as in 20000,30000, "
            "or a range such as 0..50000"
        )
    return np.unique(np.linspace(found[0], found[-1], _POINTS) if ranged else found)


@dataclass(frozen=True)
class CostEffectiveness:
    """Arrays are [scenario, member], and the baseline is first. More of a gain is better."""

    scenarios: Sequence[str]
    costs: Array
    gains: Array
    cost: str
    effect: str
    harm: bool  # whether the gains are minus the effect
    weights: Array | None
    blocks: Any
    given: Array | None  # willingness to pay

    @property
    def unit(self) -> str:
        return f"{self.cost} per unit of {self.effect}{' averted' * self.harm}"

    def _mean(self, x: Array) -> tuple[float, float]:
        return mean_with_error(x, self.weights, self.blocks)

    @cached_property
    def means(self) -> tuple[Array, Array]:
        costs, gains = (np.average(x, 1, self.weights) for x in (self.costs, self.gains))
        return costs, gains

    @cached_property
    def _ranking(self) -> tuple[list[int], list[int], dict[int, tuple[str, int]]]:
        """All by rising cost; the efficient ones; and for the rest, why not and because of whom."""
        costs, gains = (_merged(x) for x in self.means)
        order, lost = np.lexsort((-gains, costs)).tolist(), {}
        kept = order[:1]
        for k in order[1:]:
            if gains[k] > gains[last := kept[-1]]:
                kept.append(k)
            else:
                lost[k] = (
                    TIED if (costs[k], gains[k]) == (costs[last], gains[last]) else DOMINATED,
                    last,
                )
        frontier: list[int] = []
        for k in kept:
            while frontier[1:] and self._ratio(*frontier[-2:]) > self._ratio(frontier[-1], k) * (
                1 + 1e-9
            ):
                beaten = frontier.pop()
                lost[beaten] = EXTENDED, k
            frontier.append(k)
        return order, frontier, lost

    @property
    def frontier(self) -> list[int]:
        return self._ranking[1]

    def _ratio(self, before: int, after: int) -> float:
        costs, gains = self.means
        return float((costs[after] - costs[before]) / (gains[after] - gains[before]))

    def _step(self, before: int, after: int) -> list[float]:
        """The added cost and gain, their ratio, and its error by the delta method."""
        costs, gains = (x[after] - x[before] for x in (self.costs, self.gains))
        cost, gain = (x[after] - x[before] for x in self.means)
        return [cost, gain, cost / gain, self._mean(costs - cost / gain * gains)[1] / gain]

    @cached_property
    def ratios(self) -> Table:
        order, frontier, lost = self._ranking
        previous = {after: before for before, after in pairwise(frontier)}
        costs, gains = self.means
        rows = []
        for k in order:
            status, other = lost.get(k) or (EFFICIENT, previous.get(k, -1))
            step = self._step(other, k) if k in previous else [np.nan] * 4
            versus, effect = self.scenarios[other] * (other >= 0), gains[k] * (-1) ** self.harm
            rows.append((self.scenarios[k], costs[k], effect, status, versus, *step))
        steps = "incremental_cost", "incremental_effect", "icer", "se"
        return Table.of_rows(("scenario", "cost", "effect", "status", "versus", *steps), rows)

    @cached_property
    def willingness(self) -> Array:
        """By default up to about twice the highest ratio, with the ratios, where curves turn."""
        if self.given is not None:
            return self.given
        turns = [self._ratio(*pair) for pair in pairwise(self.frontier)]
        cost, gain = (float(np.abs(x - x[0]).mean()) for x in (self.costs, self.gains))
        top = 2 * max(turns, default=cost / gain if cost and gain else 1)
        grid = np.linspace(0, float(f"{top:.1g}"), _POINTS)
        return np.unique([float(f"{x:.6g}") for x in (*grid, *turns)])

    @cached_property
    def decisions(self) -> tuple[Table, Table]:
        """At each willingness to pay: each scenario's chance of being best, and the EVPI."""
        costs, gains = self.costs - self.costs[0], self.gains - self.gains[0]
        sizes = abs(self.costs).max(axis=0), abs(self.gains).max(axis=0)
        chances, information = [], []
        for price in self.willingness.tolist():
            benefits = price * gains - costs
            expected, highest = np.average(benefits, 1, self.weights), benefits.max(axis=0)
            best = int(expected.argmax())
            wins = benefits >= highest - _ROUNDING * (sizes[0] + price * sizes[1])
            shares = wins / wins.sum(axis=0)
            for k, name in enumerate(self.scenarios):
                chances.append((price, name, *self._mean(shares[k]), expected[k], int(k == best)))
            information.append((price, *self._mean(highest - benefits[best]), self.scenarios[best]))
        columns = "willingness", "scenario", "probability", "se", "net_benefit", "best"
        return (
            Table.of_rows(columns, chances),
            Table.of_rows(("willingness", "evpi", "se", "best"), information),
        )

    def sentences(self) -> Iterable[str]:
        for name, _, _, status, other, _, _, ratio, _ in self.ratios.rows():
            if status == EFFICIENT:
                added = f"{figure(ratio)} {self.unit}, against {other}"
                yield f"{name}: {added if other else f'the lowest {self.cost}'}."
            elif status == EXTENDED:
                yield f"{name}: {status}, since {other} gains more at a lower ratio."
            else:
                yield f"{name}: {status} {'by' if status == DOMINATED else 'with'} {other}."
        if len(self.willingness) <= _SPELLED_OUT:
            chances, information = self.decisions
            best = chances["probability"][chances["best"] == 1]
            for (price, evpi, _, name), chance in zip(information.rows(), best, strict=True):
                yield (
                    f"At a willingness to pay of {price:,.10g}, choose {name}: it is best in "
                    f"{percent(chance)} of runs, and perfect information is worth {figure(evpi)}."
                )

    def uncertain_steps(self) -> list[tuple[str, str]]:
        """The pairs that are compared, and whose effects differ by no more than sampling error."""
        _, frontier, lost = self._ranking
        pairs = [*pairwise(frontier), *((other, k) for k, (_, other) in lost.items())]
        steps = ((a, b, *self._mean(self.gains[b] - self.gains[a])) for a, b in pairs)
        return [(self.scenarios[a], self.scenarios[b]) for a, b, x, se in steps if abs(x) < 2 * se]


def cost_and_effect(
    model: Model, scenarios: Sequence[str], cost: str | None, effect: str | None, harm: str | None
) -> list[str]:
    """The outcomes that are the cost and the effect."""
    if effect is not None and harm is not None:
        raise InputError("give --effect for what is gained or --harm for what is averted, not both")
    if not scenarios[1:]:
        raise InputError("cost-effectiveness compares scenarios with the baseline. Add a scenario.")
    if cost is None and "cost" not in model.outcomes:
        raise InputError("no outcome is named `cost`. Say which it is with --cost.")
    if (effect or harm) is None and "effect" not in model.outcomes:
        raise InputError("no outcome is named `effect`. Say which it is with --effect or --harm.")
    names = []
    for given in cost or "cost", effect or harm or "effect":
        names += (found := choices.among(given, model.outcomes, "outcome"))
        if len(found) != 1:
            raise InputError(f"`{given}` is not one outcome. Add an outcome that is the total.")
    if names[0] == names[1]:
        raise InputError(f"`{names[0]}` cannot be both the cost and the effect")
    return names


def appraise(
    scenarios: Sequence[str],
    names: Sequence[str],
    pair: Array,
    harm: bool,
    weights: Array | None,
    blocks: Any,
    prices: Array | None,
) -> CostEffectiveness | None:
    """`pair` is [cost or effect, scenario, member]."""
    has, (cost, effect) = np.isfinite(pair).all(axis=(0, 1)), names
    if lost := float(np.average(~has, weights=weights)):
        rest = "is for the rest, and may be biased" if lost < 1 else "is left out"
        warn(
            f"`{cost}` or `{effect}` has no value in {percent(lost)} of runs, so "
            f"cost-effectiveness {rest}"
        )
    if lost == 1:
        return None
    costs, effects = pair[..., has]
    weights, blocks = (None if x is None else x[has] for x in (weights, blocks))
    gains = -effects if harm else effects
    found = CostEffectiveness(scenarios, costs, gains, cost, effect, harm, weights, blocks, prices)
    if not harm and (found.means[1][1:] < found.means[1][0]).all():
        warn(f"every scenario lowers `{effect}`. If less of it is better, give --harm {effect}.")
    for before, after in found.uncertain_steps():
        warn(
            f"`{effect}` differs between {before} and {after} by no more than sampling error, so "
            "their ratio and their ranking cannot be trusted. Give more --samples."
        )
    return found


def _merged(x: Array) -> Array:
    """Values that differ by rounding alone become equal."""
    return np.asarray(x[np.isclose(x[:, None], x, rtol=_ROUNDING, atol=0).argmax(axis=1)])
