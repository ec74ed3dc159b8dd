"""The one table that every result is read through."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from epiplume.lazy import pd
from epiplume.model import TimeAxis


class Table:
    """Named columns of equal length."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self.columns = {name: _column(values) for name, values in columns.items()}

    @classmethod
    def of_rows(cls, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
        listed = list(rows)
        return cls({name: [row[j] for row in listed] for j, name in enumerate(names)})

    @classmethod
    def of_grid(cls, axes: Mapping[str, Any], values: Mapping[str, Any]) -> Table:
        """A row for each combination of the axes. The values have one dimension for each."""
        labels = [_column(axis) for axis in axes.values()]
        shape = tuple(map(len, labels))
        places = np.indices(shape).reshape(len(shape), -1)
        keys = {name: x[i] for name, x, i in zip(axes, labels, places, strict=True)}
        flat = {name: np.broadcast_to(array, shape).ravel() for name, array in values.items()}
        return cls(keys).beside(flat)

    @classmethod
    def stacked(cls, tables: Sequence[Table]) -> Table:
        return cls({k: np.concatenate([t[k] for t in tables]) for k in tables[0].columns})

    def __getitem__(self, name: str) -> Any:
        return self.columns[name]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def rows(self) -> Iterator[tuple[Any, ...]]:
        for start in range(0, len(self), 10_000):
            block = (column[start : start + 10_000].tolist() for column in self.columns.values())
            yield from zip(*block, strict=True)

    def copy(self) -> Table:
        return Table(self.columns)

    def take(self, rows: Any) -> Table:
        return Table({name: column[rows] for name, column in self.columns.items()})

    def beside(self, more: Mapping[str, Any]) -> Table:
        """With more columns. Users may name a variable `time`; it then becomes `time_`."""
        columns = dict(self.columns)
        for name, values in more.items():
            free = name
            while free in columns or (free != name and free in more):
                free += "_"
            columns[free] = values
        return Table(columns)

    def dated(self, axis: TimeAxis) -> Table:
        """With a `date` column at the end, if the model's time has dates."""
        if axis.origin is None or "time" not in self.columns:
            return self
        dates = {t: axis.date(t) if t == t else "" for t in set(self["time"].tolist())}
        return self.beside({"date": [dates.get(t, "") for t in self["time"].tolist()]})

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns)


def _column(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values
    listed = list(values)
    return np.array(listed, dtype=object if any(isinstance(x, str) for x in listed) else None)
