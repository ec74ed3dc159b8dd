"""What the reader needs to know of a model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from epiplume.data.names import label_key, split_name
from epiplume.expr import graph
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
        return cls(
            names,
            model.axis,
            {"t", *model.states, *model.inputs, *model.definitions, *model.observations},
            model.indices,
            windows_of(model, names),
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


def windows_of(model: Model, names: Sequence[str]) -> dict[str, float | None]:
    """Those of `names` that are counts over a window, each with its length if it states one."""
    found: dict[str, float | None] = {}
    for name in names:
        observation = model.observations.get(name)
        parts = observation.expressions() if observation else [graph.symbol(name)]
        nodes = graph.walk(model.resolve(parts))
        if any(x.op in ("incidence", "delayed") for x in nodes):
            found[name] = next((x.value for x in nodes if x.op == "incidence" and x.value), None)
    return found
