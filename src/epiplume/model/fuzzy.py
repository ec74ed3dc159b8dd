"""Fuzzy numbers, and their alpha-cuts."""

import math
from collections.abc import Mapping
from typing import Any

from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node
from epiplume.model.distributions import Distribution

FUZZY = {"fuzzy": ("a", "b", "c"), "fuzzy_gaussian": ("centre", "sd")}  # fuzzy may have a `d`
LEAST_ALPHA = 1e-3  # a Gaussian has no cut at 0, so this one stands for it


def centre(distribution: Distribution) -> Node:
    given = distribution.arguments
    return given.get("centre") or ((given["b"] + given["c"]) / 2 if "d" in given else given["b"])


def _numbers(distribution: Distribution, values: Mapping[str, Any]) -> list[float]:
    keys = [key for key in (*FUZZY[distribution.family], "d") if key in distribution.arguments]
    return [float(x) for x in Formulas(distribution.arguments[key] for key in keys)(values)]


def fault(distribution: Distribution, values: Mapping[str, Any]) -> str | None:
    numbers = _numbers(distribution, values)
    if not all(map(math.isfinite, numbers)):
        return "the arguments of a fuzzy number must be finite"
    if distribution.family == "fuzzy_gaussian":
        return None if numbers[1] > 0 else "fuzzy_gaussian: sd must be above 0"
    return None if numbers == sorted(numbers) else "fuzzy: the arguments must be in rising order"


def cut(distribution: Distribution, values: Mapping[str, Any], alpha: float) -> tuple[float, float]:
    """The values whose membership is at least `alpha`."""
    x = _numbers(distribution, values)
    if distribution.family == "fuzzy_gaussian":
        reach = x[1] * math.sqrt(-2 * math.log(max(alpha, LEAST_ALPHA)))
        return x[0] - reach, x[0] + reach
    return (1 - alpha) * x[0] + alpha * x[1], (1 - alpha) * x[-1] + alpha * x[-2]
