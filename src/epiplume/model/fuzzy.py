"""Fuzzy numbers, and their alpha-cuts."""

import math
from collections.abc import Mapping
from typing import Any

from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node
from epiplume.model.distributions import Law

FUZZY = {"fuzzy": ("a", "b", "c"), "fuzzy_gaussian": ("centre", "sd")}  # fuzzy may have a `d`
LEAST_ALPHA = 1e-3  # a Gaussian has no cut at 0, so this one stands for it


def centre(law: Law) -> Node:
    given = law.arguments
    return given.get("centre") or ((given["b"] + given["c"]) / 2 if "d" in given else given["b"])


def _numbers(law: Law, values: Mapping[str, Any]) -> list[float]:
    keys = [key for key in (*FUZZY[law.family], "d") if key in law.arguments]
    return [float(x) for x in Formulas(law.arguments[key] for key in keys)(values)]


def fault(law: Law, values: Mapping[str, Any]) -> str | None:
    numbers = _numbers(law, values)
    if not all(map(math.isfinite, numbers)):
        return "the arguments of a fuzzy number must be finite"
    if law.family == "fuzzy_gaussian":
        return None if numbers[1] > 0 else "fuzzy_gaussian: sd must be above 0"
    return None if numbers == sorted(numbers) else "fuzzy: the arguments must be in rising order"


def cut(law: Law, values: Mapping[str, Any], alpha: float) -> tuple[float, float]:
    """The values whose membership is at least `alpha`."""
    x = _numbers(law, values)
    if law.family == "fuzzy_gaussian":
        reach = x[1] * math.sqrt(-2 * math.log(max(alpha, LEAST_ALPHA)))
        return x[0] - reach, x[0] + reach
    return (1 - alpha) * x[0] + alpha * x[1], (1 - alpha) * x[-1] + alpha * x[-2]
