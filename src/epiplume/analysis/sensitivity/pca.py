"""Principal components of draws: the directions that the data fix."""

from collections.abc import Sequence

import numpy as np

from epiplume.errors import InputError
from epiplume.messages import percent
from epiplume.model import Draws
from epiplume.results import Table
from epiplume.stats.moments import is_constant


def principal_components(draws: Draws, names: Sequence[str]) -> tuple[Table, list[str]]:
    """Of the correlation matrix, so that units do not matter."""
    x = np.array([draws[name] for name in names])
    if len(names) < 2 or is_constant(x).any():
        raise InputError("principal components need two inputs or more that vary")
    covariance = np.cov(x, aweights=draws.weights)
    sd = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    shares, loadings = np.maximum(values[::-1], 0) / len(names), vectors.T[::-1]
    loadings *= np.sign(loadings[range(len(names)), abs(loadings).argmax(axis=1)])[:, None]
    words = []
    for title, share, loading in zip(
        ("Stiffest", "Next"), shares[:0:-1], loadings[:0:-1], strict=False
    ):
        large = [
            j for j in np.argsort(-abs(loading)) if abs(loading[j]) >= 0.2 * abs(loading).max()
        ]
        sum_ = " ".join(
            f"{'-+'[int(loading[j] > 0)]} {abs(loading[j]):.2f} {names[j]}" for j in large
        )
        words.append(
            f"{title} direction ({percent(share)} of the variance): {sum_.removeprefix('+ ')}"
        )
    words.append(
        "The data fix the stiffest sum best. Each input is in its own standard deviations."
    )
    axes = {"component": np.arange(1, len(names) + 1), "parameter": names}
    return Table.of_grid(axes, {"loading": loadings, "share": shares[:, None]}), words
