"""Arithmetic on truncated power series. A series is its array of coefficients."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.graph import Node


def multiply(a: Array, b: Array) -> Array:
    return np.convolve(a, b)[: len(a)]


def divide(a: Array, b: Array) -> Array:
    result = np.zeros_like(a)
    for k in range(len(a)):
        result[k] = (a[k] - result[:k] @ b[k:0:-1]) / b[0]
    return result


def _slope(a: Array) -> Array:
    return np.append(a[1:] * np.arange(1, len(a)), 0)


def integral(a: Array, start: float) -> Array:
    return np.append(start, a[:-1] / np.arange(1, len(a)))


def exp(a: Any) -> Any:
    """From (e^a)' = a' e^a. The series may be complex."""
    result, slope = np.zeros_like(a), _slope(a)
    result[0] = np.exp(a[0])
    for k in range(1, len(a)):
        result[k] = result[:k] @ slope[k - 1 :: -1] / k
    return result


def log(a: Array) -> Array:
    return integral(divide(_slope(a), a), np.log(a[0]))


def power(a: Array, b: Array) -> Array:
    one = np.eye(1, len(a))[0]
    if b[1:].any() or b[0] % 1 or abs(b[0]) > 256:
        return np.asarray(exp(multiply(b, log(a))))
    result = one
    for _ in range(int(abs(b[0]))):
        result = multiply(result, a)
    return result if b[0] >= 0 else divide(one, result)


def tanh(a: Array) -> Array:
    sign, one = math.copysign(1, a[0]), np.eye(1, len(a))[0]
    small = exp(-2 * sign * a)
    return sign * divide(one - small, one + small)


def atan(a: Array) -> Array:
    return integral(divide(_slope(a), np.eye(1, len(a))[0] + multiply(a, a)), np.arctan(a[0]))


def degree(roots: Sequence[Node], degrees: Mapping[str, float]) -> list[float]:
    """Of each root as a polynomial, given those of some names; infinite if it is none."""

    def visit(item: Node, args: list[float]) -> float:
        if not any(args):
            return degrees.get(item.value, 0) if item.op == "sym" else 0
        if item.op in ("add", "sub", "neg", "if", "dot"):
            return max(args)
        if item.op == "mul" or (item.op == "div" and not args[1]):
            return sum(args)
        power = item.args[-1].value if item.op == "pow" and item.args[1].op == "num" else -1
        return args[0] * power if power > 0 and power % 1 == 0 else math.inf

    results = graph.fold(roots, visit)
    return [results[root] for root in roots]
