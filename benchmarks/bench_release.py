"""Against release 0.1.0, which is taken from the history: nothing may have become slower.

The two versions run in processes of their own, and take turns.
"""

import compileall
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from groups import model_text
from robertson import ROBERTSON

from harness import megabytes, once, remark, require, versus, whole_process

RELEASE, ROOT = "9ea2c3e", Path(__file__).parents[1]
NOISE = 0.95  # two runs of one version differ by this ratio
CHAIN = "\n".join(
    ["time 1 to 1000", "k = 0.01 ± 20%"]
    + [f"init x{i} = {int(i == 0)}" for i in range(10)]
    + [f"x{i} -> x{i + 1} @ k * x{i}" for i in range(9)]
)
SIR = """
time 0 to 250 every 10
init S = 99900
init I = 100
init R = 0
S -> I @ 3e-6 * S * I
I -> R @ 0.1 * I
"""


def cases(ep, folder):
    """The calls of the other benchmarks."""
    from cocaine import FREE

    seir, survey, accuracy = (
        ep.load("seir"),
        ep.load("cocaine-survey"),
        {"rtol": 1e-6, "atol": 1e-9},
    )
    groups, times = ep.parse(model_text(16, folder)), [0, *np.geomspace(1e-2, 1e5, 15)]
    flat = ep.load("cocaine-survey", set=[f"{name} ~ uniform(0, 1)" for name in FREE])
    forecast = ep.forecast
    return {
        "rk4": partial(forecast, ep.load("obesity"), solver="rk4", step=1, samples=10**5, at=1565),
        "bands": partial(forecast, seir, samples=10**5, **accuracy),
        "groups": partial(forecast, groups, samples=10**4, variables="I", **accuracy),
        "stiff": partial(forecast, ep.parse(ROBERTSON), samples=10**4, at=times),
        "bootstrap": partial(ep.bootstrap, survey, free=FREE, samples=5000),
        "abc": partial(ep.abc, flat, free=FREE, particles=1000, tolerance=0.0066),
        "sobol": partial(ep.sensitivity, seir, method="sobol", samples=8192, rtol=1e-6),
        "gillespie": partial(forecast, ep.parse(SIR), solver="gillespie", samples=1024),
        "fuzzy": partial(ep.fuzzy, ep.load("predator-prey-fuzzy")),
    }


def serve():
    """Time each case that is named on standard input."""
    import epiplume as ep

    with tempfile.TemporaryDirectory() as folder:
        known = cases(ep, folder)
    for name in sys.stdin:
        print(once(partial(known[name.strip()], seed=1))[0], flush=True)


def in_turns(names, environments):
    command = [sys.executable, "-W", "ignore", __file__, "--serve"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def seconds(server, name):
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    ours, theirs = (subprocess.Popen(command, env=x, **pipes) for x in environments)
    with ours, theirs:
        for name in names:
            warm = [seconds(x, name) for x in (ours, theirs) * 2][2:]
            count = int(np.clip(1.5 / max(warm), 5, 25))
            rounds = [[seconds(x, name) for x in (ours, theirs)] for _ in range(count)]
            versus(name, "0.1.0", *np.min(rounds, axis=0), NOISE, "the same options")


def start_up(environments):
    command = [sys.executable, "-m", "epiplume", "forecast", "cocaine", "--samples", "5000"]
    for case, cache in ("start-up", {}), ("start-up, no cache", {"EPIPLUME_CACHE": "off"}):
        rounds = [[whole_process(command, x | cache) for x in environments] for _ in range(9)]
        times = map(statistics.median, zip(*rounds, strict=True))
        versus(case, "0.1.0", *times, NOISE, "the same options")


def many_outputs(environments, folder, members=10**6):
    (model := Path(folder, "chain.plume")).write_text(CHAIN, encoding="utf-8")
    command = [sys.executable, "-m", "epiplume", "forecast", model, f"--samples={members}"]
    figures = []
    for environment in environments:
        with Path(folder, "bands.csv").open("w+") as file:
            arguments = [*command, "--seed=1", "--quiet", "--format=csv"]
            process = subprocess.Popen(arguments, stdout=file, env=environment)
            seconds, (_, status, usage) = once(partial(os.wait4, process.pid, 0))
            require(not status, "the forecast failed")
            file.seek(0)
            table = np.genfromtxt(file, delimiter=",", skip_header=1)
        figures.append((seconds, megabytes(usage), table[:, -4:-1], table[:, -1]))
    (ours, theirs), memory, bands, bounds = zip(*figures, strict=True)
    gaps = abs(bands[0] - bands[1]).max(axis=1)
    require((gaps <= bounds[0] + bounds[1] + 1e-9).all(), "the bands differ")
    require(bounds[0].max() <= bounds[1].max(), "our quantiles are less accurate")
    accuracy = f"quantiles within {bounds[0].max():.0e}; peer {bounds[1].max():.0e}"
    versus("10 states at 1,000 times", "0.1.0", ours, theirs, 2, accuracy)
    verdict = "met" if memory[0] <= memory[1] else "MISSED"
    remark(f"peak memory: {memory[0]:.0f} MB, against {memory[1]:.0f} MB; no more, {verdict}")


def extracted(folder):
    try:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "src"], cwd=ROOT, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return Path(folder, "src")


def main(chosen):
    names = ["rk4", "bands", "groups", "stiff", "bootstrap", "abc", "sobol", "gillespie", "fuzzy"]
    with tempfile.TemporaryDirectory() as folder:
        if not (release := extracted(folder)):
            return remark(f"skipped: commit {RELEASE} is not in this copy's history")
        environments = []
        for source in ROOT / "src", release:
            compileall.compile_dir(source, quiet=1)
            own = {"PYTHONPATH": str(source), "EPIPLUME_CACHE": str(Path(folder, "cache"))}
            environments.append(os.environ | own)
        in_turns([x for x in names if x in (chosen or names)], environments)
        if not chosen or "start-up" in chosen:
            start_up(environments)
        if not chosen or "outputs" in chosen:
            many_outputs(environments, folder)
        return None


if __name__ == "__main__":
    serve() if "--serve" in sys.argv else main(sys.argv[1:])
