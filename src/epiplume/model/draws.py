"""Draws: values of a model's inputs, one row per member of an ensemble."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epiplume.arrays import Array, effective_size
from epiplume.errors import InputError
from epiplume.expr.curves import Steps
from epiplume.expr.graph import TIME, Node, node, symbol
from epiplume.lazy import pd

# A column that gives each member its own random stream, for solvers that need one.
KEY = "random key"


def sd_column(observed: str) -> str:
    """The column with the scatter of a quantity that was fitted by least squares."""
    return f"sd {observed}"


def past_key(interval: int) -> str:
    """The column with the key of an interval between observations, on a path that fits them."""
    return f"{KEY} {interval}"


def key_in_time(times: tuple[float, ...]) -> Node:
    """The key of each interval up to the last of `times`, and from there on the member's own."""
    interval = node("lookup", TIME, value=Steps(times, tuple(map(float, range(len(times) + 1)))))
    return node("select", interval, *(symbol(past_key(k)) for k in range(len(times))), symbol(KEY))


class Draws:
    """Named columns of equal length, with optional weights. An initial state is `init I`.

    `draws["beta"]` is a column, and `len(draws)` the number of members.

    Args:
        columns: The values of each input, by its name.
        weights: A weight for each member, on any scale. By default they are equal.
        size: The number of members, if there are no columns.
    """

    def __init__(
        self,
        columns: Mapping[str, ArrayLike],
        weights: ArrayLike | None = None,
        *,
        size: int = 1,
    ) -> None:
        self.columns = {name: _column(values, name) for name, values in columns.items()}
        self.weights = None if weights is None else _column(weights, "weight")
        lengths = {len(x) for x in (*self.columns.values(), self.weights) if x is not None}
        if len(lengths) > 1:
            raise InputError("the columns and the weights of the draws differ in length")
        self._size = lengths.pop() if lengths else size
        if self.weights is not None and not np.all((self.weights >= 0) & (self.weights < np.inf)):
            raise InputError("the weights of the draws must be finite and not negative")

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __repr__(self) -> str:
        return f"<Draws: {len(self):,} of {', '.join(self.columns) or 'nothing'}>"

    @property
    def effective_size(self) -> float:
        """How many equally weighted members would be as informative."""
        return float(len(self)) if self.weights is None else effective_size(self.weights)

    def take(self, rows: Any) -> Draws:
        """The members at `rows`: a slice, indices or a mask."""
        return Draws(
            {name: values[rows] for name, values in self.columns.items()},
            None if self.weights is None else self.weights[rows],
            size=0 if self.columns else len(np.empty(len(self), dtype=bool)[rows]),
        )

    def keyed(self, rng: np.random.Generator | None) -> Draws:
        """With new random keys, or with None without any, those of the past included."""
        columns = {k: x for k, x in self.columns.items() if rng or not k.startswith(KEY)}
        keys = {KEY: rng.integers(2**53, size=len(self))} if rng else {}
        return Draws({**columns, **keys}, self.weights, size=len(self))

    def to_pandas(self) -> pd.DataFrame:
        """The table of draws.csv."""
        return pd.DataFrame(file_columns(self))


def file_columns(draws: Draws, total: int | None = None) -> dict[str, Array]:
    """The columns of draws.csv. An input that is itself named `weight` gets a prefix."""
    columns = {"input weight" if k == "weight" else k: v for k, v in draws.columns.items()}
    equal = np.full(len(draws), 1 / (total or len(draws)))
    return {**columns, "weight": equal if draws.weights is None else draws.weights}


def join(parts: Iterable[Draws]) -> Draws:
    pieces = list(parts)
    weights = [piece.weights for piece in pieces if piece.weights is not None]
    return Draws(
        {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0].columns},
        np.concatenate(weights) if weights else None,
        size=sum(map(len, pieces)),
    )


def _column(values: ArrayLike, name: str) -> Array:
    try:
        column = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"the draws of `{name}` are not numbers") from None
    if column.ndim != 1:
        raise InputError(f"the draws of `{name}` must be one column")
    return column
