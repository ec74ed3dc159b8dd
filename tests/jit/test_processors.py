"""Kernels for processors with fewer instructions than this one, which users have."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import epiplume as ep
from epiplume.ensemble import quantiles as methods
from epiplume.jit import native

from helpers import ROOT, SIR, model

OLDER = {
    "haswell": ["avx", "avx2", "fma", "popcnt"],
    "sandybridge": ["avx", "popcnt"],
    "x86-64": ["sse2"],
}
SEASONAL = SIR + "R -> S @ R * exp(sin(t / 9)) * tanh(log(2 + I)) ^ 1.5 / max(50, floor(t))"


def medians(patch):
    """From each kind of kernel: adaptive, fixed, stiff, random, and those that find quantiles."""

    def run(samples=200, **options):
        result = ep.forecast(model(SEASONAL), samples=samples, seed=1, at=[20, 60], **options)
        return result.to_pandas()["q0.5"].tolist()

    found = [run(), run(solver="rk4", step=0.5), run(solver="rosenbrock"), run(solver="gillespie")]
    patch.setattr(methods, "_filter_pays", lambda *_: True)
    found.append(run(10_000))
    patch.setattr(methods, "MEMORY_LIMIT", 0)
    return [*found, run(10_000)]


def medians_as_on(cpu):
    features = native.llvm.FeatureMap(dict.fromkeys(OLDER[cpu], True))
    native.llvm.get_host_cpu_name, native.llvm.get_host_cpu_features = lambda: cpu, lambda: features
    native.host.cache_clear()
    return native.host().cpu, medians(pytest.MonkeyPatch())


@pytest.fixture(scope="module")
def here():
    with pytest.MonkeyPatch.context() as patch:
        return medians(patch)


@pytest.mark.parametrize("cpu", OLDER)
def test_an_older_processor_gives_the_same_forecast(cpu, here):
    if not all(map(native.host().has, OLDER[cpu])):
        pytest.skip(f"this processor cannot run code for {cpu}")
    # In a new process: compiled kernels are kept, and LLVM aborts on what it cannot compile.
    env = {**os.environ, "PYTHONPATH": str(ROOT / "tests")}
    used, there = json.loads(subprocess.check_output([sys.executable, __file__, cpu], env=env))
    assert used == cpu
    np.testing.assert_allclose(there, here, rtol=1e-6)


if __name__ == "__main__":
    print(json.dumps(medians_as_on(sys.argv[1])))
