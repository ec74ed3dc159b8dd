"""The compiled binomial quantile is SciPy's, also right beside each of its steps."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

from epiplume.jit.binomial import binomial_quantile
from epiplume.jit.ir import BOOL, F64
from epiplume.jit.native import Native, new_function


@pytest.fixture(scope="module")
def quantile():
    fn = new_function(8, "given u out", "size")
    n, odds, log_q = (fn.vector(fn.args["given"].at(k).load()) for k in range(3))
    for i in fn.range(0, fn.args["size"], 8):
        u = fn.args["u"].at(i).load(F64, 8)
        fn.args["out"].at(i).store(binomial_quantile(n, odds, log_q, u, fn.vector(True, BOOL)))
    return Native(fn.module)


@settings(max_examples=150)
@given(st.floats(-1, 5), st.floats(-9, np.log10(0.5)))
@example(np.log10(6.01), -9)
@example(np.log10(12.5), np.log10(0.5))
@example(7, -1)
def test_it_steps_where_the_distribution_function_does(quantile, log_mean, log_p):
    p = min(10**log_p, 0.5)
    n = max(1, round(10**log_mean / p))
    counts = np.unique(stats.binom.ppf(stats.norm.cdf(np.linspace(-6, 5, 100)), n, p))
    counts = counts[counts < n]
    steps, above, below = (
        f(counts + k, n, p)
        for f, k in ((stats.binom.cdf, 0), (stats.binom.pmf, 1), (stats.binom.pmf, 0))
    )
    counts, steps, above, below = (
        x[np.minimum(above, below) > 1e-7 * steps] for x in (counts, steps, above, below)
    )
    shares = np.geomspace(1e-4, 0.9, 12)[:, None]
    u = np.concatenate([steps - shares * below, steps + shares * above]).ravel()
    quantile(np.array([n, p / (1 - p), np.log1p(-p)]), u, out := np.empty(len(u)), len(u))
    assert (out == np.repeat([counts, counts + 1], 12, axis=0).ravel()).all()
