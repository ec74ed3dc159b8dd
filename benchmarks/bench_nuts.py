"""Effective draws a second from the posterior of `walk.py`, against NumPyro on the same cores."""

import compileall
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import walk

import epiplume as ep
from epiplume.stats.convergence import convergence

from harness import CORES, once, require, versus

ROUNDS = 7
OUTSIDE = Path(__file__).parents[2] / "shared" / "data" / "posteriors" / "walk" / "cases.csv"


def cases():
    """Those with a known posterior, if they are beside this checkout."""
    if OUTSIDE.exists():
        return np.loadtxt(OUTSIDE, delimiter=",", skiprows=1)[:, 1]
    truth = ["b1 = -0.8", "log_tau = -2.3", "log_i0 = 3.9", "logit_rho = -0.8", "log_phi = 3"]
    table = ep.forecast(ep.parse(walk.MODEL), set=truth, samples=1, seed=2).to_pandas()
    return table[table.variable == "cases (new observation)"]["mean"].to_numpy()[1:]


def in_one_process(y):
    """Both are compiled already. Ours includes finding the mode, diagnostics and the evidence."""
    model, data = ep.parse(walk.MODEL), {"t": np.arange(1, 141), "cases": y}
    run, key = walk.numpyro_sampler(y, CORES)

    def ours(seed):
        d = ep.mcmc(model, data=data, seed=seed).to_xarray()
        b = [d["b1"], *(d["b1"] + d[f"z[{k}]"] for k in range(2, 21))]
        return np.array([*b, *(d[name] for name in walk.SCALARS)])

    def theirs(seed):
        d = {name: np.asarray(x) for name, x in run(key(seed)).items()}
        return np.array([*d["b"].transpose(2, 0, 1), *(d[name] for name in walk.SCALARS)])

    ours(0), theirs(0)
    rounds = [[once(lambda f=f, k=k: f(k)) for f in (ours, theirs)] for k in range(1, ROUNDS + 1)]
    a, b = (np.concatenate([x[side][1].reshape(24, -1) for x in rounds], axis=1) for side in (0, 1))
    gap = (abs(a.mean(axis=1) - b.mean(axis=1)) / b.std(axis=1)).max()
    require(gap < 0.05, f"the means differ by {gap:.3f} sd")
    costs = [[1000 * seconds / convergence(x)[1].min() for seconds, x in pair] for pair in rounds]
    case = "1,000 effective draws of 24 unknowns, with warm-up"
    versus(case, "NumPyro", *np.median(costs, axis=0), 7, f"means within {gap:.3f} sd")


def as_commands(y, folder):
    compileall.compile_dir(Path(ep.__file__).parent, quiet=1)
    (folder / "walk.plume").write_text(walk.MODEL)
    np.savetxt(folder / "cases.csv", np.c_[1:141, y], "%d", ",", header="t,cases", comments="")
    commands = (
        [Path(sys.executable).with_name("epiplume"), "mcmc", "walk.plume", "--data", "cases.csv"],
        [sys.executable, walk.__file__, "cases.csv", str(CORES)],
    )
    rounds = [
        [
            once(lambda c=c: subprocess.run(c, check=True, capture_output=True, cwd=folder))[0]
            for c in commands
        ]
        for _ in range(3)
    ]
    times = map(statistics.median, zip(*rounds, strict=True))
    versus("the whole command, with compilation", "NumPyro", *times, 4, "8,192 draws each")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ep.EpiplumeWarning)
    with tempfile.TemporaryDirectory() as folder:
        as_commands(cases(), Path(folder))
    in_one_process(cases())
