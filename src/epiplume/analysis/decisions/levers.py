"""The inputs that a policy sets, their ranges, and how the members follow them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import InputError, listing
from epiplume.expr import graph
from epiplume.messages import note
from epiplume.model import Draws, Model, TimeAxis, base_name
from epiplume.model.distributions import Frozen
from epiplume.options import choices

MAX_LEVERS = 12
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class Lever:
    """With a `step`, it takes only the values `low`, `low + step` and so on."""

    name: str
    low: float
    high: float
    step: float = 0.0
    dated: bool = False

    def at(self, shares: Any) -> Array:
        """The values that lie so far along the range."""
        offsets = np.clip(shares, 0, 1) * (self.high - self.low)
        offsets = np.rint(offsets / self.step) * self.step if self.step else offsets
        return np.array([float(f"{x:.13g}") for x in self.low + offsets])

    def share(self, values: Any) -> Any:
        return (values - self.low) / (self.high - self.low)

    def show(self, value: float, axis: TimeAxis) -> str:
        return axis.date(value) if self.dated else f"{value:.{10 if self.step else 4}g}"


def read_levers(model: Model, given: Sequence[str], counting: bool) -> list[Lever]:
    """With `counting`, the solver takes whole individuals."""
    levers = [lever for text in given for lever in _read(model, text, counting)]
    names = [lever.name for lever in levers]
    if not levers:
        raise InputError("say what can be chosen, as in --choose start=10..80")
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(f"--choose gives {listing(twice)} twice. Keep one range.")
    if len(levers) > MAX_LEVERS:
        raise InputError(f"{len(levers)} choices are past the limit of {MAX_LEVERS}")
    if drawn := [name for name in names if name in model.uncertain]:
        note(f"chosen, and so no longer uncertain: {listing(drawn)}")
    return levers


def _read(model: Model, text: str, counting: bool) -> list[Lever]:
    name, _, rest = text.partition("=")
    span, by, stride = rest.partition(" by ")
    if len(ends := [x.strip() for x in span.split("..")]) != 2 or not name.strip():
        raise InputError(f"--choose takes NAME=LOW..HIGH, as in start=10..80, not `{text}`")
    low, high = (_end(x, text, model.axis) for x in ends)
    if not 0 < high - low < math.inf:
        raise InputError(f"--choose {text}: the second end must be above the first")
    dated = any(map(_DATE.match, ends))
    step = _number(stride, text) if by else float(dated)
    if (by or step) and not 1e-12 * (high - low) < step <= high - low:
        raise InputError(f"--choose {text}: the step must be above 0, and within the range")
    levers = []
    for found in _inputs(model, name.strip()):
        counted = counting and bool(model.terms.get(found.removeprefix("init ")))
        if counted and (low % 1 or step % 1 or high - low < 1):
            raise InputError(f"--choose {text}: this solver counts whole individuals")
        each = step or float(counted)
        last = low + each * math.floor((high - low) / each + 1e-9) if each else high
        levers.append(Lever(found, low, last, each, dated))
    return levers


def _end(word: str, text: str, axis: TimeAxis) -> float:
    return axis.read(word, f"--choose {text}:") if _DATE.match(word) else _number(word, text)


def _number(word: str, text: str) -> float:
    top, slash, bottom = word.partition("/")
    try:
        return float(top) / float(bottom if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise InputError(
            f"--choose {text}: `{word.strip()}` is neither a number nor a date such as 2020-03-15"
        ) from None


def _inputs(model: Model, name: str) -> list[str]:
    """A state's name stands for its initial value, and a name with strata for each of them."""
    name = f"init {name}" if base_name(name) in map(base_name, model.states) else name
    own = [k for k, x in model.inputs.items() if x.written and k not in model.steps]
    if name in model.definitions and name not in map(base_name, own):
        raise model.definitions[name].line.error(
            f"`{name}` follows from a formula, so it cannot be chosen",
            f"Choose a parameter that it uses, or make it one with --set '{name} = 1'.",
        )
    return choices.among(name, own, "parameter")


def reached_by(model: Model, names: Sequence[str]) -> set[str]:
    """The inputs `names`, and those whose value or distribution depends on them."""
    reached = set(names)
    for name, item in model.inputs.items():
        if not reached.isdisjoint(graph.names(*item.sources)):
            reached.add(name)
    return reached


class Pairing:
    """The same members under any policy.

    An input whose distribution uses a lever keeps its place in that distribution, as it does
    under a scenario.
    """

    def __init__(
        self, model: Model, levers: Sequence[Lever], draws: Draws, rng: np.random.Generator
    ) -> None:
        self._model, self._draws, self._names = model, draws, [lever.name for lever in levers]
        moved = reached_by(model, self._names) - set(self._names)
        drawn = [name for name in model.uncertain if name in moved and name in draws.columns]
        values = model.values(draws.columns) if drawn else {}
        self._levels = {k: _levels(model.inputs[k].frozen(values), values[k], rng) for k in drawn}

    def __call__(self, policies: Array) -> Draws:
        """All members under the first of [policy, lever], then all under the second, and so on."""
        count, size, weights = len(policies), len(self._draws), self._draws.weights
        kept = {k: x for k, x in self._draws.columns.items() if k not in self._levels}
        columns = {name: np.tile(x, count) for name, x in kept.items()}
        columns |= dict(zip(self._names, policies.T.repeat(size, axis=1), strict=True))

        def draw(name: str, prior: Frozen) -> Array | None:
            paired = name in self._levels
            return prior.quantile(np.tile(self._levels[name], count)) if paired else None

        if self._levels:
            values = self._model.values(columns, draw)
            columns |= {name: values[name] for name in self._levels}
        return Draws(columns, None if weights is None else np.tile(weights, count))


def _levels(prior: Frozen, x: Array, rng: np.random.Generator) -> Array:
    """A whole number gets a random place within its step, or the moved distribution would clump."""
    if not prior.family.discrete:
        return prior.level(x)
    lower, upper = np.zeros((2, len(x))), np.ones((2, len(x)))
    for _ in range(30):  # bisect for both ends of the step
        middle = (lower + upper) / 2
        below = np.array([prior.quantile(middle[0]) < x, prior.quantile(middle[1]) <= x])
        lower, upper = np.where(below, middle, lower), np.where(below, upper, middle)
    return np.asarray(rng.uniform(*np.sort((lower + upper) / 2, axis=0)))
