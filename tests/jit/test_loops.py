"""Large right-hand sides, as products and loops, against NumPy on the expressions as they are."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epiplume.engine.system import constant, state
from epiplume.expr import graph
from epiplume.expr.dot import dot, written_out
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import TIME, choose, node, number, symbol
from epiplume.jit.codegen import Routine
from epiplume.jit.ir import Vectors
from epiplume.jit.loops import Schedule
from epiplume.jit.native import Native, new_function
from epiplume.jit.products import find_products

SIZE, LANES = 150, 4


def strata(rng):
    """Shared parts, leaves in any order, two matrices, and some strata unlike the others."""
    n = int(rng.integers(40, SIZE // 2))
    x, other = [state(i) for i in range(n)], [state(int(i)) for i in rng.permutation(SIZE)[:n]]
    season, total = node("cos", TIME * constant(0)), graph.total(x)
    shares = [a / (a + b) for a, b in zip(x, other, strict=True)]
    found = []
    for i in range(n):
        first = dot(rng.uniform(-1, 1, n) * (rng.random(n) < 0.9), shares)
        force = node("tanh", season * first + dot(rng.random(n), x) / total)
        high = node("gt", other[i], number(rng.uniform(0.5, 1.5)))
        power = node("pow", x[i], number(2 + (i % 9 == 0)))
        picked = node("select", high, *(constant(k + i % 2) for k in range(12)))
        found += [force * x[i] + constant(i), choose(high, force, power) * shares[i], high]
        found += [force, other[i], node("exp", power) if i == 3 else picked * TIME]
    return found


@settings(max_examples=4)
@given(st.integers(0, 2**32))
def test_loops_give_what_numpy_gives(seed):
    roots = strata(rng := np.random.default_rng(seed))
    outputs = dict(zip(rng.permutation(len(roots)).tolist(), roots, strict=True))
    products = find_products(roots)
    assert len({*products.values()}) == 2
    assert Schedule(outputs, products).pays
    fn = new_function(LANES, "y c out")
    Routine(fn, outputs)(fn.vector(0.7), *map(Vectors, fn.args.values()))
    (y, c), out = rng.uniform(0.5, 1.5, (2, SIZE, LANES)), np.empty((len(roots), LANES))
    Native(fn.module)(y, c, out)

    names = {f(i): symbol(f"{f.__name__}{i}") for f in (state, constant) for i in range(SIZE)}
    values = {"t": 0.7, **dict(zip((x.value for x in names.values()), [*y, *c], strict=True))}
    expected = Formulas(written_out(graph.replace(roots, names)))(values)
    np.testing.assert_allclose(out[list(outputs)], expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("size", [100, 1000])
def test_the_code_does_not_grow_with_the_strata(size):
    x = [state(i) for i in range(size)]
    rates = [constant(0) * a * dot(np.arange(size) + i + 2.0, x) - a for i, a in enumerate(x)]
    fn = new_function(LANES, "y c out")
    Routine(fn, rates + x)(fn.vector(0.0), *map(Vectors, fn.args.values()))
    assert fn.module.text().count("\n") < 1000
