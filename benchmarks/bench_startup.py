"""How soon a run starts, in units of `python -c "import numpy"`."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from groups import model_text

import epiplume

from harness import remark, whole_process

NUMPY = [sys.executable, "-c", "import numpy"]
FLU = """
title "Influenza in a town"
time 0 to 120 every 1 day
beta  = 0.4 ± 20%
gamma ~ lognormal(mean = 0.2, sd = 0.02)
init S = 10000 - I  "susceptible"
init I = 10         "infectious"
init R = 0          "recovered"
infection: S -> I @ beta * S * I / 10000
recovery:  I -> R @ gamma * I
"""
# A run that ends at once. The clock starts after the imports, and before the parser is built.
PREPARING = """
import sys, time
import epiplume as ep, epiplume.data.strata
load, solve = ep.load, ep.solve
started = time.perf_counter()
solve(load(sys.argv[1]), at=1e-9, variables="I")
print(time.perf_counter() - started)
"""


def report(case, measure, rounds, most=None):
    pairs = [(measure(), whole_process(NUMPY)) for _ in range(rounds)]
    ours, numpy = map(statistics.median, zip(*pairs, strict=True))
    verdict = f"; at most {most:g}×, {'met' if ours <= most * numpy else 'MISSED'}" if most else ""
    remark(f"{case}: {ours:.2f} s, {ours / numpy:.1f}× import numpy ({numpy:.3f} s){verdict}")


def main(folder):
    # pip does this on installation, for NumPy too; an editable checkout may lack it.
    compileall.compile_dir(Path(epiplume.__file__).parent, quiet=1)
    cached, bare = (os.environ | {"EPIPLUME_CACHE": x} for x in (f"{folder}/cache", "off"))
    (model := Path(folder, "model.plume")).write_text(FLU, encoding="utf-8")
    forecast = [Path(sys.executable).with_name("epiplume"), "forecast", model, "--seed", "1"]
    whole_process(forecast, cached)
    report("a small forecast, run again", lambda: whole_process(forecast, cached), 15, 3.5)
    report("the same with no cache", lambda: whole_process(forecast, bare), 5)
    plotting = [*forecast, "--plot", Path(folder, "flu.png")]
    report("run again, with --plot", lambda: whole_process(plotting, cached), 3)
    for groups, most in (16, None), (160, 12), (500, 40), (1000, None):
        model.write_text(model_text(groups, folder), encoding="utf-8")
        command = [sys.executable, "-c", PREPARING, model]
        report(
            f"{4 * groups:,} states read and compiled, with no cache",
            lambda command=command: float(subprocess.check_output(command, env=bare)),
            3 if groups < 1000 else 1,
            most,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(temporary)
