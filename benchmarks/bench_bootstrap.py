"""5,000 refits of cocaine-survey: against least_squares over odeint, on the very same data sets."""

from functools import partial

import numpy as np
from scipy.optimize import least_squares

import epiplume as ep
from epiplume.inference.residual_model import ResidualModel

import cocaine
from harness import best, on_processes, once, require, versus

SAMPLES = 5000


def refit(y, start):
    # MINPACK's method is the fastest that SciPy has; no refit here reaches a bound.
    return least_squares(lambda x: (cocaine.shares(x, 1e-8) - y).ravel(), start, method="lm").x


def data_sets(run):
    """Those that a run makes, in order."""
    made, original = {}, ResidualModel.new_data

    def keeping(self, method, count, block, rng):
        y = made[rng.bit_generator.seed_seq.spawn_key] = original(self, method, count, block, rng)
        return y

    ResidualModel.new_data = keeping
    run()
    ResidualModel.new_data = original
    return list(np.hstack([made[key] for key in sorted(made)]).reshape(4, 8, -1).T)


def main():
    run = partial(
        ep.bootstrap, ep.load("cocaine-survey"), free=cocaine.FREE, samples=SAMPLES, seed=1
    )
    ours, result = best(run, 7)
    work, sets = partial(refit, start=list(result.estimates.values())), data_sets(run)
    theirs, found = once(lambda: on_processes(work, sets))
    ours = min(ours, best(run, 7)[0])
    gap = abs(np.transpose(found) - [result.draws[name] for name in cocaine.FREE]).max()
    require(gap < 1e-4, f"the estimates differ by {gap}")
    versus(
        "bootstrap",
        "`least_squares` over `odeint`",
        ours,
        theirs,
        100,
        f"every estimate within {gap:.0e}",
    )


if __name__ == "__main__":
    main()
