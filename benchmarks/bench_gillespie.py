"""An ensemble of exact SIR paths: events a second, against rebop on all cores."""

from functools import partial

import numpy as np
import rebop

import epiplume as ep

from harness import best, on_processes, once, require, versus

# Long paths, so that rebop's time is its event loop and not its Python wrapper.
SIZE, MEMBERS = 100_000, 1024
MODEL = f"""
time 0 to 250 every 10
init S = {SIZE - 100}
init I = 100
init R = 0
S -> I @ {0.3 / SIZE} * S * I
I -> R @ 0.1 * I
"""


def with_rebop(seed):
    sir = rebop.Gillespie()
    sir.add_reaction(0.3 / SIZE, ["S", "I"], ["I", "I"])
    sir.add_reaction(0.1, ["I"], ["R"])
    path = sir.run({"S": SIZE - 100, "I": 100}, tmax=250, nb_steps=25, rng=seed)
    return float(path.S[-1]), float(path.R[-1])


def main():
    ours, result = best(
        partial(ep.forecast, ep.parse(MODEL), solver="gillespie", samples=MEMBERS, seed=1)
    )
    theirs, found = once(lambda: np.array(on_processes(with_rebop, range(MEMBERS))))
    mean = result.to_xarray()["mean"].values[-1, [0, 2]]
    gap = (abs(found.mean(axis=0) - mean) / found.std(axis=0) * np.sqrt(MEMBERS / 2)).max()
    require(gap < 4, f"the final sizes differ by {gap} standard errors")
    events = MEMBERS * (SIZE - 100 - mean[0] + mean[1])
    accuracy = f"{1e9 * ours / events:.1f} ns an event; final size within {gap:.1f} standard errors"
    versus("Gillespie SIR", "rebop", ours, theirs, 3, accuracy)


if __name__ == "__main__":
    main()
