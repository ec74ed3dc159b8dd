"""The gallery's cocaine-survey as a SciPy user would write it, for the peers to call."""

from pathlib import Path

import numpy as np
from scipy.integrate import odeint

import epiplume

TABLE = np.loadtxt(
    Path(epiplume.__file__).parent / "gallery/cocaine-survey.csv",
    delimiter=",",
    skiprows=2,
    encoding="utf-8",
)
YEARS, SHARES = TABLE[:, 0].copy(), TABLE[:, 1:]
FREE = ("beta", "gamma", "sigma")
EPSILON = 0.0093 * 0.0425 / 9 * 0.52 * 2


def rates(y, t, beta, gamma, sigma):
    n, o, r, h = y.tolist()
    total = n + o + r + h
    new = beta * n * (o + r + h) / total
    return (
        0.01 * total - 0.008388 * n - new + EPSILON * h,
        new - (0.01636 + gamma) * o,
        gamma * o - (0.01636 + sigma) * r,
        sigma * r - (0.01636 + EPSILON) * h,
    )


def shares(inputs, rtol):
    counts = odeint(rates, SHARES[0], YEARS, tuple(map(float, inputs)), rtol=rtol, atol=rtol * 1e-3)
    return counts / counts.sum(axis=1, keepdims=True)
