"""Which inputs each observation depends on."""

from collections.abc import Iterable

from epiplume.expr import graph
from epiplume.expr.graph import Node
from epiplume.model import Model


class Dependencies:
    def __init__(self, model: Model) -> None:
        needs: dict[str, list[Node]] = {
            state: [model.rate(state), graph.symbol(f"init {state}")] for state in model.states
        }
        needs |= {flow.word.text: [flow.rate] for flow in model.flows if flow.word}
        needs |= {name: [item.value or graph.ZERO] for name, item in model.definitions.items()}
        needs |= {name: item.sources for name, item in model.inputs.items()}
        for event in model.sudden:
            for word, value in event.changes:
                needs[word.text] += [value, *event.timing]
        self._model = model
        self._needs = {name: self._names(x) for name, x in needs.items()}

    def _names(self, parts: list[Node]) -> list[str]:
        numbers = [x for x in graph.walk(parts) if x.op == "Rt"]
        return graph.names(*parts, *(self._model.meanings[x] for x in numbers))

    def of_observations(self, names: Iterable[str]) -> set[str]:
        """Every name that they depend on, however indirectly."""
        parts = [x for name in names for x in self._model.observations[name].expressions()]
        found = fresh = set(self._names(parts + [x.condition for x in self._model.requirements]))
        while fresh := {x for name in fresh for x in self._needs.get(name, ())} - found:
            found = found | fresh
        return found
