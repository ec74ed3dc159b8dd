"""Files of a million rows, read for a model, against `pandas.read_csv` alone.

Time is CPU time, in turns. Memory is the growth of a fresh process at its peak.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import epiplume as ep
from epiplume.data.observations import read_observations

from harness import remark, require, versus

REGIONS, DAYS, LIMIT = 500, 2000, 3
NAMES = [f"area{i}" for i in range(REGIONS)]
DATED = "time 2019-12-31 to 2025-12-31\nk = 1\n"
COUNTS = DATED + "init C = 0\nnew: -> C @ k\nobserve cases ~ poisson(incidence(new))"
STRATA = (
    f"{DATED}index region = {', '.join(NAMES)}\ninit C[region] = 0\nnew: -> C[region] @ k\n"
    "observe cases[region] ~ poisson(incidence(new[region]))"
)
SIGNAL = "time 0 to 1000\ninit x = 1\nx' = -x\nobserve x"

# The file, the model and the options.
CASES = {
    "one region of 500": ("long", COUNTS, {"where": "region=area7"}),
    "500 regions as strata": ("long", STRATA, {}),
    "500 regions added up": ("long", COUNTS, {"sum": True}),
    "a line list, counted": ("lines", COUNTS, {"count": True}),
    "distinct times and values": ("signal", SIGNAL, {}),
}


def write_files(folder):
    """Returns what the values of each case should add up to."""
    rng, size = np.random.default_rng(1), REGIONS * DAYS
    dates = pd.date_range("2020-01-01", periods=DAYS).strftime("%Y-%m-%d").to_numpy()
    cases, x = rng.poisson(200, size), rng.normal(50, 10, size).round(4)
    tables = {
        "long": {
            "date": np.repeat(dates, REGIONS),
            "region": np.tile(NAMES, DAYS),
            "cases": cases,
            "deaths": rng.poisson(2, size),
        },
        "lines": {
            "id": np.arange(size),
            "onset": rng.choice(dates, size),
            "sex": rng.choice(["F", "M"], size),
            "age": rng.integers(0, 100, size),
        },
        "signal": {"t": np.arange(size) / 1000, "x": x},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    totals = cases[7::REGIONS].sum(), cases.sum(), cases.sum(), size, x.sum()
    return dict(zip(CASES, totals, strict=True))


def readers(case, folder):
    name, text, options = CASES[case]
    model, path = ep.parse(text), folder / f"{name}.csv"
    return {
        "ours": lambda: read_observations(model, path, list(model.observations), options),
        "pandas": lambda: pd.read_csv(path),
    }


def cpu(run):
    started = time.process_time()
    run()
    return time.process_time() - started


def peak():
    """In MB. Linux keeps `ru_maxrss` across a fork, so its own figure is preferred."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def growth(case, folder, who):
    command = [sys.executable, __file__, case, folder, who]
    return float(subprocess.run(command, check=True, capture_output=True).stdout)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for case, total in write_files(folder).items():
            runs = readers(case, folder)
            found = sum(x.sum() for x in runs["ours"]().values.values())
            require(np.isclose(found, total, rtol=1e-12), f"{case}: {found} is not {total}")
            ours, theirs = np.min([[cpu(run) for run in runs.values()] for _ in range(4)], axis=0)
            versus(case, "pandas.read_csv", ours, theirs, round(1 / LIMIT, 2), "same total")
            mine, peers = (growth(case, folder, who) for who in runs)
            verdict = "met" if mine <= LIMIT * peers else "MISSED"
            remark(
                f"time {ours / theirs:.2f}× pandas; memory {mine:.0f} MB, {mine / peers:.2f}× "
                f"pandas ({peers:.0f} MB); at most {LIMIT}×, {verdict}"
            )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run, before = readers(sys.argv[1], Path(sys.argv[2]))[sys.argv[3]], peak()
        run()
        print(peak() - before)
    else:
        main()
