"""Whether residuals look like independent, normal noise."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import listing
from epiplume.lazy import special
from epiplume.results import Result, Table, Tables
from epiplume.stats.shape import normality

_LEVEL = 0.05
_LEAST = 4  # points for any test
_ENOUGH = 12  # below this, the tests would miss all but gross faults


class Test(NamedTuple):
    variable: str
    test: str
    lag: int | None
    statistic: float
    p: float


class ResidualChecks(Result):
    """`verdict` is the finding in words; `passed` is None if there are too few points to tell."""

    verdict: str
    passed: bool | None
    correlated: bool
    series: Mapping[str, Array]
    tests: tuple[Test, ...]

    def heading(self) -> list[str]:
        return [f"Residuals: {self.verdict}"]

    def usual_tables(self) -> Tables:
        return {"residuals": lambda: Table.of_rows(Test._fields, self.tests)}

    def plots(self) -> list[str]:
        return ["fit.residuals"] * bool(self.series)


def check_residuals(
    series: Mapping[str, Array], lags: int | None = None, counts: Collection[str] = ()
) -> ResidualChecks:
    """Columns of one length, NaN where missing. Those of `counts` need not be normal."""
    present = {name: x[~np.isnan(x)] for name, x in series.items()}
    usable = {name: x for name, x in present.items() if len(x) >= _LEAST and np.ptp(x) > 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of small samples, which the verdict speaks of
        serial = {name: list(_serial(name, x, lags)) for name, x in usable.items()}
        shape = [x for name in usable if name not in counts for x in _normality(name, usable[name])]
        shape += _mardia({name: series[name] for name in usable if name not in counts})
    # One lag speaks for each series, and the level is shared among the tests of a kind.
    lag = {name: lags or max(1, len(x) // 5) for name, x in usable.items()}
    deciding = [[t for t in serial[k] if t.test == "Ljung-Box"][: lag[k]][-1] for k in serial]
    correlated = _rejected(deciding)
    not_normal = _rejected([test for test in shape if test.test != "Lilliefors"])
    faults = [f"correlated in time ({listing(correlated)})"] * bool(correlated)
    faults += [f"not normal ({listing(not_normal)})"] * bool(not_normal)
    most = max(map(len, present.values()))
    passed = False if faults else True if usable and most >= _ENOUGH else None
    verdict = {
        False: "they are " + " and ".join(faults),
        True: "no sign of correlation" + (" or of departure from normality" if shape else ""),
        None: f"too few points to tell ({most} in a series)"
        if most < _ENOUGH
        else "they do not vary",
    }[passed]
    tests = (*(test for found in serial.values() for test in found), *shape)
    return ResidualChecks(
        verdict=verdict, passed=passed, correlated=bool(correlated), series=usable, tests=tests
    )


def _rejected(tests: list[Test]) -> list[str]:
    return list(dict.fromkeys(test.variable for test in tests if test.p < _LEVEL / len(tests)))


def _serial(name: str, x: Array, lags: int | None) -> Iterator[Test]:
    from statsmodels.stats.diagnostic import acorr_ljungbox
    from statsmodels.tsa.stattools import levinson_durbin

    count = min(lags or max(5, min(10, len(x) // 5)), len(x) - 2)
    partial = levinson_durbin(x, count)[2][1:]
    for lag, value in enumerate(partial, 1):
        yield Test(name, "PACF", lag, value, 2 * special.ndtr(-abs(value) * np.sqrt(len(x))))
    for lag, (statistic, p) in enumerate(acorr_ljungbox(x, count).to_numpy(), 1):
        yield Test(name, "Ljung-Box", lag, statistic, p)


def _normality(name: str, x: Array) -> list[Test]:
    shapiro, lilliefors = normality(x)
    return [Test(name, "Shapiro-Wilk", None, *shapiro), Test(name, "Lilliefors", None, *lilliefors)]


def _mardia(series: Mapping[str, Array]) -> list[Test]:
    """On as many of the series as are linearly independent: shares that add up to 1 are not."""
    if len(series) < 2:
        return []
    x = np.array(list(series.values())).T
    x = x[~np.isnan(x).any(axis=1)]
    n, kept = len(x), list[int]()
    if n < _LEAST or not x.std(axis=0).all():
        return []
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    for j in range(x.shape[1]):
        kept += [j] * bool(np.linalg.matrix_rank(x[:, [*kept, j]], rtol=1e-5) > len(kept))
    k = len(kept)
    if not 2 <= k < n - 1:
        return []
    white = np.linalg.qr(x[:, kept]).Q * np.sqrt(n - 1)  # unit covariance, with divisor n - 1
    skewness = float((np.einsum("ni,nj,nk->ijk", white, white, white) ** 2).sum()) / n**2
    kurtosis = float(((white**2).sum(axis=1) ** 2).mean())
    z = (kurtosis - k * (k + 2)) / np.sqrt(8 * k * (k + 2) / n)
    skew_p = special.chdtrc(k * (k + 1) * (k + 2) / 6, n * skewness / 6)
    label = " ".join(list(series)[j] for j in kept)
    return [
        Test(label, "Mardia skewness", None, skewness, skew_p),
        Test(label, "Mardia kurtosis", None, kurtosis, 2 * special.ndtr(-abs(z))),
    ]
