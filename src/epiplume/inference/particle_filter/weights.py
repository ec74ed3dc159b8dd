"""Weighing and resampling, compiled. In NumPy they would cost more than moving the particles."""

import math
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from epiplume.arrays import Array, effective_size_of_sums
from epiplume.engine.system import constant, state
from epiplume.expr import graph
from epiplume.expr.graph import TIME
from epiplume.expr.tracing import Traced, expression_of
from epiplume.inference.problem import Term
from epiplume.jit import vmath
from epiplume.jit.codegen import Routine
from epiplume.jit.ir import F64, I64, PTR, Function, Value
from epiplume.jit.native import Native, compiled_once, new_function, new_module
from epiplume.model.distributions import ObservationModel
from epiplume.stats.reductions import LANES, row_vectors


def add_log_likelihood(logs: Array, term: Term, i: int, values: Array, y: float) -> None:
    """`logs` has room for a vector more than there are particles."""
    size = values.shape[1]
    if term.bounds is not None and not np.isnan(term.bounds[0, i]):
        logs[:size] += term.log_likelihood_at(i, values, y)
        return
    rows = (np.ascontiguousarray(values[j]) for j in term.arguments.values())
    _density(term.family or "", tuple(term.arguments))(logs, size, y, *rows)


@compiled_once
def _density(family: str, keys: tuple[str, ...]) -> Native:
    """Most of a density does not involve its first argument, and the others seldom change."""
    rows = {f"row{k}": PTR for k in range(len(keys))}
    fn = new_module(LANES).function("entry", logs=PTR, size=I64, y=F64, **rows)
    stated = ObservationModel(family, {key: Traced(state(k)) for k, key in enumerate(keys)})
    whole = expression_of(stated.log_likelihood(Traced(TIME)))
    varying = graph.depending([whole], lambda item: item is state(0))
    parts = [x for item in graph.walk([whole]) if item in varying for x in item.args]
    held = [x for x in dict.fromkeys(parts) if x.args and x not in varying]
    rest = graph.replace([whole], {x: constant(k) for k, x in enumerate(held)})
    y, arguments, known, out = fn.vector(fn.args["y"]), *map(fn.vectors, (len(keys), len(held), 1))
    for k in range(len(keys)):
        arguments[k] = math.nan
    for i in fn.range(0, fn.args["size"], LANES):
        inside, changed = fn.pack(range(LANES), I64) < fn.args["size"] - i, i.eq(0)
        for k, row in enumerate(rows):
            new = fn.args[row].at(i).load_where(inside, 1.0)
            changed = changed | new.ne(arguments[k]).any() if k else changed
            arguments[k] = new
        with fn.when(changed):
            Routine(fn, held).trace(y, arguments, known, known)
        Routine(fn, rest).trace(y, arguments, known, out)
        logs = fn.args["logs"].at(i)
        logs.store(logs.load(F64, LANES) + out[0])
    return Native(fn.module)


def resample(logs: Array, particles: int, offsets: Array) -> tuple[Array, Array, Any]:
    """For each filter, the log of the mean weight and the effective size; then all ancestors.

    The resampling is systematic. NaN counts as a weight of 0, and a filter with no other weights
    keeps its particles.
    """
    filters, weights = len(offsets), np.empty(particles + LANES)
    found, ancestors = np.empty((filters, 3)), np.zeros(filters * particles + 1, np.int64)
    _resampling()(logs, offsets, weights, found, ancestors, filters, particles)
    top, total, squares = found.T
    size = np.where(top > -np.inf, effective_size_of_sums(total, squares), 0)
    return top + np.log(total / particles), size, ancestors[:-1]


@compiled_once
def _resampling() -> Native:
    fn = new_function(LANES, "logs offsets weights found ancestors", "filters size")
    args, size = fn.args, fn.args["size"]
    with fn.denormals_flushed():
        for k in fn.range(0, args["filters"]):
            figures = _weigh(fn, args["logs"].at(k * size), size)
            for j, value in enumerate(figures):
                args["found"].at(3 * k + j).store(value)
            _choose(fn, k * size, size.to(F64) / figures[1], args["offsets"].at(k).load())
    return Native(fn.module)


def _weigh(fn: Function, logs: Value, size: Value) -> tuple[Value, Value, Value]:
    highest, total, squares = (fn.variable(fn.vector(x)) for x in (-math.inf, 0.0, 0.0))
    for _, x in row_vectors(fn, logs, size, -math.inf):
        highest.set(fn.greatest(x, highest.get()))
    top = highest.get().reduce("fmax")
    for i, x in row_vectors(fn, logs, size, -math.inf):
        weight = fn.select(x > -math.inf, vmath.exp(x - top), 0.0)
        inside = fn.pack(range(LANES), I64) < size - i
        weight = fn.select(inside & (fn.vector(top) <= -math.inf), 1.0, weight)
        fn.args["weights"].at(i).store(weight)
        total.set(total.get() + weight)
        squares.set(squares.get() + weight * weight)
    sums = (reduce(add, map(x.get().lane, range(LANES))) for x in (total, squares))
    return top, next(sums), next(sums)


def _choose(fn: Function, first: Value, scale: Value, offset: Value) -> None:
    """Each particle marks where the next one's offspring begin, and the marks are carried on."""
    size, out = fn.args["size"], fn.args["ancestors"].at(first)
    reached, last = fn.variable(1.0 - offset), fn.variable(first)
    out.store(first)
    for i in fn.range(0, size - 1):
        reached.set(reached.get() + fn.args["weights"].at(i).load() * scale)
        out.at(fn.least(reached.get().to(I64), size)).store(first + i + 1)
    for i in fn.range(0, size):
        last.set(fn.greatest(out.at(i).load(I64), last.get()))
        out.at(i).store(last.get())
