"""ABC-SMC on cocaine-survey down to an RMSE of 0.0066: against pyABC over odeint on all cores."""

import logging
import tempfile
from functools import partial

import numpy as np
import pyabc

import epiplume as ep

import cocaine
from harness import CORES, best, once, remark, require, versus

PARTICLES, TOLERANCE = 1000, 0.0066


def with_pyabc():
    logging.getLogger("ABC").setLevel(logging.ERROR)
    run = pyabc.ABCSMC(
        lambda p: {"y": cocaine.shares([p[name] for name in cocaine.FREE], 1e-6)},
        pyabc.Distribution(**{name: pyabc.RV("uniform", 0, 1) for name in cocaine.FREE}),
        lambda a, b: np.sqrt(np.mean((a["y"] - b["y"]) ** 2)),
        population_size=PARTICLES,
        eps=Floored(alpha=0.3),
        sampler=pyabc.sampler.MulticoreEvalParallelSampler(CORES),
    )
    with tempfile.TemporaryDirectory() as folder:
        run.new(f"sqlite:///{folder}/run.db", {"y": cocaine.SHARES})
        run.history.stores_sum_stats = False
        return run.run(minimum_epsilon=TOLERANCE).get_distribution()


class Floored(pyabc.QuantileEpsilon):
    """Ends on the tolerance instead of below it, so that both sample one posterior."""

    def __call__(self, t):
        return max(TOLERANCE, super().__call__(t))


def main():
    theirs, (frame, weights) = once(with_pyabc)
    model = ep.load("cocaine-survey", set=[f"{name} ~ uniform(0, 1)" for name in cocaine.FREE])
    run = partial(
        ep.abc, model, free=cocaine.FREE, particles=PARTICLES, tolerance=TOLERANCE, seed=1
    )
    ours, result = best(run, 5)
    table, x = result.to_pandas(), frame[list(cocaine.FREE)].to_numpy()
    error = np.sqrt(weights @ weights + 1 / result.draws.effective_size)
    gaps = abs(weights @ x - table["mean"]) / table.sd / error
    spreads = np.sqrt(weights @ (x - weights @ x) ** 2) / table.sd
    require(
        gaps.max() < 4 and abs(spreads - 1).max() < 3 * error,
        f"posteriors differ: {gaps}, {spreads}",
    )
    accuracy = (
        f"means within {gaps.max():.1f} standard errors, sds within {abs(spreads - 1).max():.0%}"
    )
    versus("ABC-SMC", "pyABC over `odeint`", ours, theirs, 100, accuracy)
    seconds, _ = best(partial(ep.abc, "cocaine-m1", tolerance=TOLERANCE, seed=1))
    remark(f"cocaine-m1, nine inputs: {seconds:.2f} s")


if __name__ == "__main__":
    main()
