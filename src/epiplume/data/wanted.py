"""What the reader needs to know of a model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from epiplume.data.names import label_key, split_name
from epiplume.expr import graph
from epiplume.expr.graph import Node
from epiplume.model import Model, TimeAxis
from epiplume.model.families import FAMILIES


@dataclass(frozen=True)
class Wanted:
    names: Sequence[str]
    axis: TimeAxis
    others: Collection[str] = ()  # the model's names, which a loose match must not take
    indices: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # The names that add up over a window, and its length unless that is the reporting interval.
    windows: Mapping[str, float | None] = field(default_factory=dict)
    whole: Collection[str] = ()  # the names whose distribution is one of counts
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)  # as in column("tested")

    @classmethod
    def of(cls, model: Model, names: Sequence[str]) -> "Wanted":
        observed = {x: model.observations[x] for x in names if x in model.observations}
        families = {k: x.distribution.family for k, x in observed.items() if x.distribution}
        parts = {
            x: [*observed[x].expressions()] if x in observed else [graph.symbol(x)] for x in names
        }
        return cls(
            names,
            model.axis,
            {"t", *model.states, *model.inputs, *model.definitions, *model.observations},
            model.indices,
            _windows(model, parts),
            {name for name, family in families.items() if FAMILIES[family].discrete},
            {name: list(dict.fromkeys(x.columns)) for name, x in observed.items()},
        )

    @cached_property
    def strata(self) -> dict[str, dict[str, tuple[str, ...]]]:
        """By base name, the labels of each name that has any."""
        found: dict[str, dict[str, tuple[str, ...]]] = {}
        for name in self.names:
            base, labels = split_name(name)
            if labels:
                found.setdefault(base, {})[name] = labels
        return found

    @cached_property
    def bases(self) -> list[str]:
        return list(dict.fromkeys(split_name(name)[0] for name in self.names))

    @cached_property
    def labels(self) -> set[str]:
        used = (labels for members in self.strata.values() for labels in members.values())
        return {label for labels in (*self.indices.values(), *used) for label in labels}

    @cached_property
    def label_keys(self) -> set[str]:
        return set(map(label_key, self.labels))

    def window(self, name: str) -> float | None:
        return self.windows.get(name)


def _windows(model: Model, parts: Mapping[str, Sequence[Node]]) -> dict[str, float | None]:
    """The names that are counts over a window, each with its length if it states one."""

    def lengths(item: Node, below: list[tuple[float | None, ...]]) -> tuple[float | None, ...]:
        if item.op == "incidence":
            return (item.value,)
        return next(filter(None, below), (None,) if item.op == "delayed" else ())

    # One pass serves all the strata, which share most of their graph.
    roots = [x for own in parts.values() for x in own]
    resolved = dict(zip(roots, model.resolve(roots), strict=True))
    found = graph.fold(resolved.values(), lengths)
    return {k: x for k, own in parts.items() for part in own for x in found[resolved[part]]}
