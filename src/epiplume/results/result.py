"""What all results share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, dataclass_transform

from epiplume.errors import unknown
from epiplume.lazy import pd
from epiplume.model import Draws, Model, TimeAxis
from epiplume.results.table import Table

Tables = Mapping[str, Callable[[], Table]]


@dataclass_transform(kw_only_default=True, eq_default=False)
class _Frozen:
    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


class Result(_Frozen, ABC):
    """The answer of an analysis, with the notes and warnings that belong to it.

    A result cannot be changed, and shows as a table in a notebook. Give it to `plot` or `save`.

    Attributes:
        seed: The seed that repeats the run, or None if nothing was random.
        command: The name of the function that made it.
        options: The options of that call, with their defaults filled in.
        notes: What was read or chosen along the way.
        warnings: Reasons not to trust the result as it stands.
    """

    seed: int | None = None
    command: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def usual_tables(self) -> Tables:
        """The tables by name, the main one first. Each is made only when it is asked for."""

    def large_tables(self) -> Tables:
        """Tables that are too large to be saved unasked."""
        return {}

    def saved_draws(self) -> Draws | None:
        """What goes into draws.csv."""
        return None

    def heading(self) -> list[str]:
        """Lines above the main table on a terminal."""
        return []

    def _axis(self) -> TimeAxis:
        return TimeAxis()

    def record(self) -> dict[str, Any]:
        """What run.json needs to repeat the run, besides the options and the seed."""
        return {}

    def view(self) -> Table:
        """What a terminal shows of the main table."""
        return self.table()

    def plots(self) -> list[str]:
        """As `module.kind`, a function in `present.plots`. The usual one comes first."""
        return []

    def sentences(self) -> Iterable[str]:
        """What it found, for a report."""
        return ()

    def methods(self) -> Iterable[str]:
        """How it was found, for a report."""
        return ()

    @property
    def tables(self) -> tuple[str, ...]:
        """The names that `to_pandas` takes."""
        return (*self.usual_tables(), *self.large_tables())

    def table(self, name: str | None = None) -> Table:
        makers = {**self.usual_tables(), **self.large_tables()}
        if name is not None and name not in makers:
            raise unknown("table", name, makers)
        return makers[name or next(iter(makers))]().dated(self._axis())

    def to_pandas(self, table: str | None = None) -> "pd.DataFrame":
        """A table of the result, whole and at full precision.

        Args:
            table: One of the names in `tables`. By default it is the main table.
        """
        return self.table(table).to_pandas()

    def __repr__(self) -> str:
        lines = [*self.heading(), self.to_pandas().to_string(index=False, max_rows=40)]
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        from html import escape

        above = "".join(f"<div>{escape(line)}</div>" for line in self.heading())
        below = "".join(f"<div><b>Warning:</b> {escape(text)}</div>" for text in self.warnings)
        return above + str(self.to_pandas().to_html(index=False, max_rows=40)) + below


class ModelResult(Result):
    model: Model

    def heading(self) -> list[str]:
        return [self.model.title, *self.description()]

    def description(self) -> list[str]:
        return []

    def _axis(self) -> TimeAxis:
        return self.model.axis

    def record(self) -> dict[str, Any]:
        return {"model": self.model.text, "model_name": self.model.name}
