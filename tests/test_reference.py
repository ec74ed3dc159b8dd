"""The gallery against figures that were computed independently, with NumPy and SciPy."""

import numpy as np
import pytest

import epiplume as ep

from helpers import final, last

CENTRAL, RK4 = {"solver": "central", "step": 1}, {"solver": "rk4", "step": 1}
THESIS_ALCOHOL = {**CENTRAL, "set": ["mu = 0.08", "beta = 0.00144", "xi = 0.0284"]}


@pytest.mark.parametrize(
    ("name", "until", "options", "expected"),
    [
        ("obesity", 678, CENTRAL, [0.57381478, 0.32596754, 0.10021768]),
        ("obesity", 782, CENTRAL, [0.55594303, 0.33566362, 0.10839335]),
        ("obesity", 1565, CENTRAL, [0.44598535, 0.38790495, 0.16610969]),
        ("cocaine", 2015, CENTRAL, [0.7568123, 0.1395866, 0.0629128, 0.0406883]),
        ("cocaine", 2045, CENTRAL, [0.2549121, 0.2881075, 0.2111649, 0.2458156]),
        ("cocaine", 2015, {}, [0.75644779, 0.13975422, 0.06299237, 0.04080563]),
        ("cocaine", 2045, {}, [0.25479241, 0.28797746, 0.21117205, 0.24605809]),
        ("cocaine", 2015, {**CENTRAL, "step": 2}, [0.75790151]),
        ("cocaine", 2015, {**CENTRAL, "step": 0.5}, [0.75653898]),
        ("cocaine", 2015, {**CENTRAL, "step": 0.25}, [0.75647059]),
        ("alcohol", 2007, RK4, [0.36305538, 0.58566317, 0.05128146]),
        ("alcohol", 2007, THESIS_ALCOHOL, [0.23052967, 0.70625489, 0.06321544]),
        ("smoking", 2022, CENTRAL, [0.49049314, 0.17438741, 0.11159163, 0.22352783]),
        (
            "smoking",
            2022,
            {**CENTRAL, "step": 0.25},
            [0.49027319, 0.17041579, 0.11475214, 0.22455887],
        ),
        ("smoking", 2022, RK4, [0.49025842, 0.17011593, 0.11499751, 0.22462814]),
    ],
)
def test_single_runs(name, until, options, expected):
    found = last(ep.solve(name, until=until, **options))[: len(expected)]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


def test_obesity_from_the_other_start():
    result = ep.solve(
        "obesity", set=["init N = 0.522", "init S = 0.362", "init O = 0.116"], **CENTRAL
    )
    np.testing.assert_allclose(last(result), [0.36572, 0.41305, 0.22123], rtol=0, atol=5e-6)


@pytest.mark.parametrize(
    ("name", "method", "until", "rounding", "mean", "low", "high"),
    [
        (
            "obesity",
            "mmcfd",
            1565,
            5e-4,
            [0.4463, 0.3877, 0.1660],
            [0.390, 0.340, 0.1435],
            [0.503, 0.436, 0.190],
        ),
        (
            "cocaine",
            "mlhfd",
            2015,
            5e-5,
            [0.75463, 0.14140, 0.06333, 0.04065],
            [0.6894, 0.0993, 0.0473, 0.0330],
            [0.8138, 0.1887, 0.0821, 0.0495],
        ),
        (
            "cocaine",
            "mlhfd",
            2045,
            5e-5,
            [0.26664, 0.28209, 0.20767, 0.24360],
            [0.1576, 0.2362, 0.1562, 0.1763],
            [0.4062, 0.3331, 0.2602, 0.3171],
        ),
        (
            "smoking",
            "mmcrk",
            2022,
            5e-5,
            [0.49015, 0.17028, 0.11509, 0.22448],
            [0.4672, 0.1473, 0.0960, 0.2030],
            [0.5128, 0.1947, 0.1356, 0.2463],
        ),
    ],
)
def test_ensembles_within_sampling_error(name, method, until, rounding, mean, low, high):
    size = 50_000
    result = ep.forecast(name, method=method, samples=size, at=until, seed=1)
    error = final(result, "sd")[: len(mean)] / np.sqrt(size)
    assert np.all(abs(final(result)[: len(mean)] - mean) < 4 * error + rounding / 10)
    for column, expected in ("q0.05", low), ("q0.95", high):  # a 5% quantile's error is 2.1 times
        assert np.all(
            abs(final(result, column)[: len(mean)] - expected) < 4 * 2.1 * error + rounding
        )
