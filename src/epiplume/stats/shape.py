"""The shape of a sample: its density, and tests of its normality."""

import numpy as np

from epiplume.arrays import Array
from epiplume.lazy import stats
from epiplume.stats.moments import is_constant
from epiplume.stats.quantiles import quantiles_of


def normality(x: Array) -> tuple[tuple[float, float], tuple[float, float]]:
    """(statistic, p) of Shapiro-Wilk, and of Kolmogorov-Smirnov with Lilliefors' correction."""
    from statsmodels.stats.diagnostic import lilliefors

    scaled = (x - x.mean()) / x.std()
    return tuple(stats.shapiro(scaled[:5000])), tuple(lilliefors(scaled))


_POINTS = 200


def density(x: Array) -> tuple[Array, Array]:
    """A Gaussian kernel estimate, reflected at the ends of the sample so that it keeps to them."""
    from scipy.ndimage import gaussian_filter1d

    if is_constant(x[None])[0]:
        return x[:1], np.full(1, np.nan)
    low, lower, upper, high = quantiles_of(x[None], [0.0005, 0.25, 0.75, 0.9995])[:, 0]
    low, high = (low, high) if high > low + 1e-9 * np.ptp(x) else (x.min(), x.max())
    edges = np.linspace(low, high, _POINTS + 1)
    width = 0.9 * min(x.std(), (upper - lower) / 1.34 or np.inf) * len(x) ** -0.2  # Silverman's
    width = max(width, 0.6 * (x % 1 == 0).all(), 1e-3 * (high - low)) / (edges[1] - edges[0])
    heights = gaussian_filter1d(np.histogram(x, edges)[0] * 1.0, width, mode="reflect")
    return (edges[1:] + edges[:-1]) / 2, heights / len(x) / (edges[1] - edges[0])
