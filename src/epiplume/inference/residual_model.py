"""The residuals of a fit, and new data sets with residuals like them."""

from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import InputError
from epiplume.inference.problem import Problem, Term

METHODS = ("normal", "resample", "block", "parametric")


class ResidualModel:
    """Residuals are data minus model; with a distribution, they are standardised."""

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, point: Array) -> None:
        self.problem = problem
        nudged = point[:, None] * (1 + 1e-3 * np.eye(len(point), len(point) + 1, 1))
        values = problem.solve(
            nudged + 1e-9 * (nudged == 0) * np.eye(len(point), len(point) + 1, 1)
        )
        self._values, curves = values[..., :1], problem.curves(values)
        self.fitted = curves[:, 0]
        # A start that was copied from the data is met exactly, and says nothing about noise.
        exact = np.isclose(curves, problem.y[:, None], rtol=1e-12, atol=0).all(axis=1)
        self.informative = ~(exact & (problem.times == problem.model.axis.start))
        self.residuals = problem.y - self.fitted
        for term in problem.likelihoods:
            y, curve = problem.y[term.span, None], self.fitted[term.span, None]
            self.residuals[term.span] = term.given(self._values).residuals(y, curve)[:, 0]

    def table(self, values: Array | None = None) -> Array:
        """The residuals, or other values, as [row of the data, term], with NaN for gaps."""
        known = np.where(self.informative, self.residuals if values is None else values, np.nan)
        for term in self.problem.terms:
            known[term.span] = np.where(
                term.hides(self.problem.y[term.span]), np.nan, known[term.span]
            )
        table = np.full((len(self.problem.series.times), len(self.problem.terms)), np.nan)
        for j, term in enumerate(self.problem.terms):
            table[term.rows, j] = known[term.span]
        return table

    def lost(self) -> float:
        """Degrees of freedom that each series has given up to the fit; 1 at least, for its mean."""
        return max(1.0, len(self.problem.free) / len(self.problem.terms))

    def new_data(self, method: str, count: int, block: int, rng: np.random.Generator) -> Array:
        """[observation, data set]."""
        problem = self.problem
        if method == "parametric":
            y = np.concatenate([self._parametric(term, count, rng) for term in problem.terms])
        else:
            normal = method == "normal"
            table = self._normal(count, rng) if normal else self._resampled(count, block, rng)
            y = np.concatenate(
                [self._data(term, table[term.rows, j]) for j, term in enumerate(problem.terms)]
            )
        return np.where(self.informative[:, None], y, problem.y[:, None])

    def _centred(self) -> Array:
        """The table with no mean, and as large as the true errors were."""
        table = self.table()
        counts = (~np.isnan(table)).sum(axis=0)
        if (counts <= self.lost()).any():
            raise InputError("there are too few data in each series to tell how they scatter")
        return np.asarray(
            (table - np.nanmean(table, axis=0)) * np.sqrt(counts / (counts - self.lost()))
        )

    def _normal(self, count: int, rng: np.random.Generator) -> Array:
        """Through the singular values, since shares that add up to 1 have no Cholesky factor."""
        table = self._centred()
        columns = np.nan_to_num(table) / np.sqrt((~np.isnan(table)).sum(axis=0))
        _, sizes, directions = np.linalg.svd(columns, full_matrices=False)
        return np.asarray(
            (directions.T * sizes) @ rng.standard_normal((len(table), len(sizes), count))
        )

    def _resampled(self, count: int, block: int, rng: np.random.Generator) -> Array:
        """Circular blocks of whole rows; series with different gaps are resampled apart."""
        table = self._centred()
        present, out = ~np.isnan(table), np.zeros((*table.shape, count))
        for pattern in np.unique(present, axis=1).T:
            rows = np.flatnonzero(pattern)
            columns = np.flatnonzero((pattern == present.T).all(axis=1))
            starts = rng.integers(len(rows), size=(-(-len(rows) // block), 1, count))
            picks = (starts + np.arange(block)[:, None]).reshape(-1, count)[: len(rows)] % len(rows)
            for j in columns:
                out[rows, j] = table[rows[picks], j]
        return out

    def _data(self, term: Term, residuals: Array) -> Any:
        curve = self.fitted[term.span, None]
        if not term.family:
            return curve + residuals
        return term.given(self._values).from_residuals(residuals, curve)

    def _parametric(self, term: Term, count: int, rng: np.random.Generator) -> Any:
        problem = self.problem
        if term.counts:
            return term.given(np.repeat(self._values, count, axis=2)).draw(rng)
        # A fitted sd is too small, and each refit makes it smaller again. This undoes both.
        n = len(problem.y)
        sd = n / (n - len(problem.free) + 1) if problem.scale_is_estimated else 1
        if not term.family:
            residuals = self.table()[:, problem.terms.index(term)]
            sd = np.sqrt(
                np.nansum(residuals**2) / max(1, np.isfinite(residuals).sum() - self.lost())
            )
        return self._data(term, sd * rng.standard_normal((len(term.rows), count)))
