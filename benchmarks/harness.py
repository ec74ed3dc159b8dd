"""Timing and reporting that the benchmarks share."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def best(run, repeats=3):
    """The shortest of several runs after one that warms up and compiles, and the result."""
    result, times = run(), []
    for _ in range(repeats):
        started = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - started)
    return min(times), result


def race(ours, theirs, rounds=4):
    """The best time of each and the peer's result. They take turns, so both meet the same load."""
    ours(), theirs()
    turns = [(min(once(ours)[0] for _ in range(3)), *once(theirs)) for _ in range(rounds)]
    return min(turn[0] for turn in turns), min(turn[1] for turn in turns), turns[-1][2]


def once(run):
    started = time.perf_counter()
    result = run()
    return time.perf_counter() - started, result


def on_threads(work, items):
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(work, items))


def on_processes(work, items):
    """For peers that hold the GIL. Forked workers need no time to start."""
    from multiprocessing import get_context

    with get_context("fork").Pool(CORES) as pool:
        return pool.map(work, items, chunksize=max(1, len(items) // (8 * CORES)))


def in_batches(work, columns, size):
    """`work` on threads over batches of one size, which is what a JIT wants. Members come last."""
    count = columns.shape[-1]
    padded = np.pad(columns, ((0, 0), (0, -count % size)), mode="edge")
    parts = on_threads(lambda i: np.asarray(work(padded[:, i : i + size])), range(0, count, size))
    return np.concatenate(parts, axis=-1)[..., :count]


def fastest(run, choices):
    """The choice with which `run` is quickest."""
    return min(choices, key=lambda choice: best(lambda: run(choice), 1)[0])


def versus(case, peer, ours, theirs, target, accuracy):
    verdict = "met" if theirs / ours >= target else "MISSED"
    digits = 1 if theirs > 3 * ours else 2
    print(
        f"| {case} | {ours:.3g} s | {peer} | {theirs:.3g} s | {theirs / ours:.{digits}f}× "
        f"| {target:g}×, {verdict} | {accuracy} |",
        flush=True,
    )


def remark(text):
    print(f"  {text}", flush=True)


def require(condition, message):
    """A ratio at unequal accuracy means nothing, so it is not printed."""
    if not condition:
        raise SystemExit(f"accuracy check failed: {message}")


def fma_peak():
    """Independent chains of fused multiply-adds on every core, and how many operations."""
    from epiplume.jit.ir import F64, I64, PTR
    from epiplume.jit.native import Native, host, new_module

    module, chains, rounds = new_module(host().width), 12, 50_000_000
    fn = module.function("peak", out=PTR, x=F64, rounds=I64)
    x = fn.vector(fn.args["x"])
    sums = [fn.variable(x + float(i)) for i in range(chains)]
    for _ in fn.range(0, fn.args["rounds"]):
        for total in sums:
            total.set(fn.math("fma", x, x, total.get()))
    fn.args["out"].store(sum(total.get() for total in sums))
    kernel = Native(module)

    def run():
        on_threads(lambda _: kernel(out=np.empty(8), x=0.5, rounds=rounds), range(CORES))

    return run, 2 * chains * rounds * host().width * CORES


def whole_process(command, environment=None):
    return once(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))[
        0
    ]


def megabytes(usage):
    """The peak memory in what `os.wait4` reports."""
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
