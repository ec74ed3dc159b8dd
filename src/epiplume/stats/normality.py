"""Tests of normality."""

from epiplume.arrays import Array


def normality(x: Array) -> tuple[tuple[float, float], tuple[float, float]]:
    """(statistic, p) of Shapiro-Wilk, and of Kolmogorov-Smirnov with Lilliefors' correction."""
    from scipy.stats import shapiro
    from statsmodels.stats.diagnostic import lilliefors

    scaled = (x - x.mean()) / x.std()
    return tuple(shapiro(scaled[:5000])), tuple(lilliefors(scaled))
