"""Indices, and what stands between square brackets."""

from collections.abc import Mapping, Sequence
from itertools import product

from epiplume.errors import closest, listing
from epiplume.expr import graph
from epiplume.expr.graph import Node, number, symbol
from epiplume.expr.printing import show
from epiplume.model import Line, Word
from epiplume.model import statements as st

Place = tuple[str, ...]  # a label for each index
Binding = Mapping[str, tuple[str, str]]  # what each running name stands for: (index, label)


class OutsideError(Exception):
    """A step such as `age + 1` has left the index."""


def named(name: str, place: Place) -> str:
    return f"{name}[{','.join(place)}]" if place else name


class Indices:
    def __init__(self, statements: Sequence[st.Statement]) -> None:
        quantities = [item for item in statements if isinstance(item, st.Quantity)]
        self._declared = {item.name for item in quantities}
        self._states = {item.name for item in quantities if isinstance(item, st.Initial)}
        self.labels: dict[str, tuple[str, ...]] = {}
        for index in (x for x in statements if isinstance(x, st.Index)):
            if index.name in {*self.labels, *self._declared, "t"}:
                raise index.word.error(f"`{index.name}` is defined twice", "Rename the index.")
            self.labels[index.name] = index.labels
        for name, (first, *rest) in self.labels.items():  # `index other = age` is a second name
            self.labels[name] = (
                self.labels[first] if first in self.labels and not rest else (first, *rest)
            )
        self._positions = {k: {x: i for i, x in enumerate(v)} for k, v in self.labels.items()}
        self.shapes: dict[str, tuple[str, ...]] = {}  # the indices of each name that has strata
        for item in sorted(quantities, key=lambda x: -len(self.free(x.word.subscripts))):
            if item.word.subscripts and item.name not in self.shapes:
                self.shapes[item.name] = tuple(
                    self._index_of(x, item.line) for x in item.word.subscripts
                )

    def _index_of(self, subscript: Node, line: Line) -> str:
        text = show(subscript)
        owners = (index for index, labels in self.labels.items() if text in labels)
        found = text if text in self.labels else next(owners, None)
        if found is None:
            guess = closest(
                text, [*self.labels, *(x for labels in self.labels.values() for x in labels)]
            )
            declare = f"Declare it: `index {text[:40]} = a, b, c`."
            hint = f"Did you mean `{guess}`?" if guess else declare
            raise line.error(
                f"`{text[:40]}` is no index or label", hint, line.text.find(text), len(text)
            )
        return found

    def free(self, parts: Sequence[Node], within_sums: bool = False) -> list[str]:
        """The indices that the parts mention, other than those that a sum runs over."""

        def visit(item: Node, found: list[list[str]]) -> list[str]:
            if item.op == "sym":
                return [item.value] * (item.value in self.labels)
            whole_sum = item.op == "sum" and not (within_sums and item.value)
            return [] if whole_sum else list(dict.fromkeys(x for names in found for x in names))

        results = graph.fold(parts, visit)
        return list(dict.fromkeys(index for part in parts for index in results[part]))

    def position(self, index: str, label: str) -> int:
        return self._positions[index][label]

    def positions(self, name: str, place: Place) -> tuple[int, ...]:
        return tuple(map(self.position, self.shapes[name], place))

    def value_of(self, index: str, label: str) -> float:
        """A stratum is its number, or else its position from 1."""
        return float(label) if label[0].isdigit() else self.position(index, label) + 1.0

    def by_value(self, element: Node, binding: Binding) -> list[int]:
        """The subscripts that are expressions, and neither labels nor steps along an index."""
        shape, found = self.shapes.get(element.value, ()), []
        for k, (part, index) in enumerate(zip(element.args, shape, strict=False)):
            stepping = part.op in ("add", "sub") and part.args[1].op == "num"
            base = part.args[0] if stepping else part
            running = base.op == "sym" and (base.value in binding or base.value in self.labels)
            unknown = part.op == "sym" and part.value not in {*self._declared, "t"}
            if not (running or unknown or part.op == "num" or show(part) in self._positions[index]):
                found.append(k)
        return found

    def states_in(self, binding: Binding) -> frozenset[str] | None:
        """The states of the stratum that a line is written out for, if it has one."""
        bound = dict(binding.values())
        shapes = {k: x for k, x in self.shapes.items() if k in self._states and bound.keys() & {*x}}
        found = (
            named(name, place)
            for name, shape in shapes.items()
            for place in product(*([bound[x]] if x in bound else self.labels[x] for x in shape))
        )
        return frozenset(found) or None

    def checked(self, word: Word, place: Place) -> Place:
        if not place and word.text in self.shapes:
            return place  # an observation of the total; anything else is reported as a double
        return self._within(word.text, place, word.line)

    def _within(self, name: str, place: Place, line: Line) -> Place:
        shape = self.shapes.get(name)
        if shape is None and not (place and name in self._declared):
            return place
        if len(place) != len(shape or ()):
            cause = f"`{name}` has {len(shape or ())} subscripts, not {len(place)}"
            raise line.error(
                cause, f"Write {named(name, shape or ())}.", line.text.rfind(name), len(name)
            )
        for label, index in zip(place, shape or (), strict=True):
            if label not in self._positions[index]:
                hint = (
                    f"`{index}` has: {listing(self.labels[index])}. A sum runs over it with `for`."
                )
                raise line.error(
                    f"`{name}` has no stratum `{label[:40]}`",
                    hint,
                    line.text.rfind(label),
                    len(label),
                )
        return place

    def place(self, name: str, subscripts: Sequence[Node], binding: Binding, line: Line) -> Place:
        def label(k: int, part: Node) -> str:
            # An index that stands twice on the left is told apart by its place.
            index, own = binding.get(str(k), ("", ""))
            by_place = part.op == "sym" and part.value == index and index not in binding
            return own if by_place else self._label(part, binding)

        return self._within(name, tuple(label(k, x) for k, x in enumerate(subscripts)), line)

    def _label(self, part: Node, binding: Binding) -> str:
        stepping = part.op in ("add", "sub") and part.args[1].op == "num"
        base = part.args[0] if stepping else part
        if base.op != "sym" or base.value not in binding or (stepping and part.args[1].value % 1):
            return show(part)
        index, label = binding[base.value]
        if not stepping:
            return label
        position = self.position(index, label) + int(part.args[1].value) * (
            1 if part.op == "add" else -1
        )
        if not 0 <= position < len(self.labels[index]):
            raise OutsideError
        return self.labels[index][position]

    def meaning(self, name: str, binding: Binding, indexed: bool, line: Line) -> Node:
        """A bare name."""
        if name in self.shapes and (indexed or name not in self._states):
            hint = (
                f"Write {named(name, self.shapes[name])} for one, or sum({name}) for their total."
            )
            raise line.error(f"`{name}` has strata", hint, line.text.rfind(name), len(name))
        pair = binding.get(name)
        if pair is None and name not in self._declared and name != "t":
            pair = next(
                ((k, name) for k, labels in self._positions.items() if name in labels), None
            )
        if pair is None:
            return symbol(name)
        return number(self.value_of(*pair))
