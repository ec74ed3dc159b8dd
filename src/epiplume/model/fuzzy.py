"""Fuzzy numbers, and their alpha-cuts."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node
from epiplume.model.distributions import Distribution

FUZZY = {"fuzzy": ("a", "b", "c"), "fuzzy_gaussian": ("centre", "sd")}  # fuzzy may have a `d`
LEAST_ALPHA = 1e-3  # a Gaussian has no cut at 0, so this one stands for it


def centre(distribution: Distribution) -> Node:
    given = distribution.arguments
    return given.get("centre") or ((given["b"] + given["c"]) / 2 if "d" in given else given["b"])


def _numbers(distribution: Distribution, values: Mapping[str, Any]) -> list[Any]:
    keys = [key for key in (*FUZZY[distribution.family], "d") if key in distribution.arguments]
    return Formulas(distribution.arguments[key] for key in keys)(values)


def fault(distribution: Distribution, values: Mapping[str, Any]) -> str | None:
    numbers = _numbers(distribution, values)
    if not all(map(math.isfinite, numbers)):
        return "the arguments of a fuzzy number must be finite"
    if distribution.family == "fuzzy_gaussian":
        return None if numbers[1] > 0 else "fuzzy_gaussian: sd must be above 0"
    return None if numbers == sorted(numbers) else "fuzzy: the arguments must be in rising order"


def cut(distribution: Distribution, values: Mapping[str, Any], alpha: float) -> tuple[Any, Any]:
    """The values whose membership is at least `alpha`."""
    x = _numbers(distribution, values)
    if distribution.family == "fuzzy_gaussian":
        reach = x[1] * math.sqrt(-2 * math.log(max(alpha, LEAST_ALPHA)))
        return x[0] - reach, x[0] + reach
    return (1 - alpha) * x[0] + alpha * x[1], (1 - alpha) * x[-1] + alpha * x[-2]


def moved_with(before: Distribution, after: Distribution, values: Mapping[str, Any], x: Any) -> Any:
    """The value with the membership in `after` that x has in `before`, on the same side."""
    old, new = _numbers(before, values), _numbers(after, values)
    if before.family == "fuzzy_gaussian":
        return new[0] + (x - old[0]) * new[1] / old[1]
    moved = new[0]
    for (a, b), (c, d) in zip(pairwise(old), pairwise(new), strict=True):
        moved = moved + (d - c) * np.where(b > a, np.clip(np.divide(x - a, b - a), 0, 1), x > a)
    return moved
