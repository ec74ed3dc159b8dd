"""An indexed expression for one stratum: its subscripts, sums and lists worked out."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import TypeVar

from epiplume.arrays import Array
from epiplume.errors import InputError, listing
from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate, is_plain
from epiplume.expr.graph import Node, node, number, symbol
from epiplume.files import Unreadable
from epiplume.language.subscripts import Binding, Indices, OutsideError, named
from epiplume.model import Line
from epiplume.model.source import ModelError
from epiplume.model.statements import TableOptions

T = TypeVar("T")
MAX_OPERATIONS = 1_000_000
MAX_STATEMENTS = 50_000
INDEXED = frozenset({"element", "table", "sum", "read"})

TableReader = Callable[[str, str | None, TableOptions, Sequence[Sequence[str]]], Array]


def too_large(line: Line) -> ModelError:
    return line.error(
        f"written out, the model is past the limit of {MAX_STATEMENTS:,} lines or "
        f"{MAX_OPERATIONS:,} operations",
        "Use fewer strata.",
    )


class Elements:
    def __init__(self, indices: Indices, read: TableReader) -> None:
        self._indices, self._read, self._spent = indices, read, 0
        self._tables: dict[tuple[Node, tuple[str, ...]], Array] = {}
        self.numbers: dict[str, Node] = {}  # the entries of matrices that are plain data
        self.pieces: dict[str, list[str]] = {}  # of each named flow

    def value(self, line: Line, part: Node, binding: Binding, indexed: bool | None = None) -> Node:
        """`part` for one stratum. Only sums recurse, and brackets limit how deep they go."""
        done: dict[Node, Node] = {}
        stack = [part]
        while stack:
            top = stack[-1]
            if top.op in INDEXED or top.op in ("sym", "incidence", "cumulative", "Rt"):
                done[stack.pop()] = self._special(
                    line, top, binding, bool(binding) if indexed is None else indexed
                )
            elif waiting := [arg for arg in top.args if arg not in done]:
                stack += waiting
            else:
                done[stack.pop()] = node(top.op, *(done[arg] for arg in top.args), value=top.value)
        self._spent += len(done)
        if self._spent > MAX_OPERATIONS:
            raise too_large(line)
        return done[part]

    def budgeted(self, items: Iterable[T], count: int, line: Line) -> Iterator[T]:
        """Each costs as much as the first, so a line that is too large is refused after that."""
        before = self._spent
        for k, item in enumerate(items):
            if k == 1 and before + (self._spent - before) * count > MAX_OPERATIONS:
                raise too_large(line)
            yield item

    def _special(self, line: Line, part: Node, binding: Binding, indexed: bool) -> Node:
        indices = self._indices
        if part.op == "sym":
            return indices.meaning(part.value, binding, indexed, line)
        if part.op == "Rt":
            return node("Rt", *part.args, value=indices.states_in(binding))
        if part.op == "element" and (by_value := indices.by_value(part, binding)):
            return self._looked_up(line, part, by_value[0], binding, indexed)
        if part.op == "element":
            try:
                name = named(part.value, indices.place(part.value, part.args, binding, line))
            except OutsideError:  # beyond the first or the last stratum there is nothing
                return graph.ZERO
            return self.numbers.get(name) or symbol(name)
        if part.op == "sum":
            return self._sum(line, part, binding, indexed)
        if part.op in ("table", "read"):
            return self._entry(line, part, binding)
        flow = part.args[0]
        names = self.pieces.get(flow.value) or [flow.value]
        if flow.op == "element":
            names = [named(flow.value, indices.place(flow.value, flow.args, binding, line))]
        return graph.total(node(part.op, symbol(name), value=part.value) for name in names)

    def _looked_up(self, line: Line, part: Node, k: int, binding: Binding, indexed: bool) -> Node:
        """The stratum whose value as an index equals the k-th subscript."""
        index = self._indices.shapes[part.value][k]
        keys = {self._indices.value_of(index, x): x for x in self._indices.labels[index]}

        def entry(label: str) -> Node:
            name = f"subscript {k} of {part.value}"
            subscripts = (*part.args[:k], symbol(name), *part.args[k + 1 :])
            inner = {**binding, name: (index, label)}
            return self.value(line, node("element", *subscripts, value=part.value), inner, indexed)

        key = self.value(line, part.args[k], binding, indexed)
        if is_plain(key):
            if (found := float(evaluate(key, {}))) not in keys:
                hint = f"`{index}` has: {listing(keys.values())}."
                raise line.error(f"`{part.value}` has no stratum {found:g}", hint)
            return entry(keys[found])
        first = min(keys)
        if list(keys) == [first + i for i in range(len(keys))]:
            return node("select", key - first, *map(entry, keys.values()))
        place = graph.total(node("eq", key, number(x)) * i for i, x in enumerate(keys, 1))
        return node("select", place - 1, *map(entry, keys.values()))

    def _sum(self, line: Line, part: Node, binding: Binding, indexed: bool) -> Node:
        indices, (body,) = self._indices, part.args
        if body.op == "sym" and body.value in indices.shapes:
            strata = product(*(indices.labels[index] for index in indices.shapes[body.value]))
            names = [named(body.value, place) for place in strata]
            return graph.total(self.numbers.get(name) or symbol(name) for name in names)
        unbound = (x for x in indices.free([] if part.value else [body], True) if x not in binding)
        over = [part.value] if part.value else [(x, x) for x in unbound]
        if not over or over[0][1] not in indices.labels:
            hint = "Write sum(I), or sum(C[age, j] * I[j] for j in age)."
            raise line.error("this sum has no index to run over", hint, line.text.find("sum"), 3)
        terms = []
        every = [indices.labels[index] for _, index in over]
        for labels in self.budgeted(product(*every), math.prod(map(len, every)), line):
            inner = {key: (index, x) for (key, index), x in zip(over, labels, strict=True)}
            terms.append(_number_first(self.value(line, body, {**binding, **inner}, indexed)))
        return graph.total(terms)

    def _entry(self, line: Line, part: Node, binding: Binding) -> Node:
        """From a list or a file, the value for the stratum that is being declared."""
        places = [pair for key, pair in binding.items() if key.isdecimal()]
        if not places:
            raise line.error(
                "a list or a file gives values by stratum", "Write it like `N[age] = [1, 2, 3]`."
            )
        labels = [self._indices.labels[index] for index, _ in places]
        at = [self._indices.position(*pair) for pair in places]
        if part.op == "read":
            key = (part, tuple(index for index, _ in places))
            if key not in self._tables:
                try:
                    file, column, options = part.value
                    self._tables[key] = self._read(file, column, options, labels)
                except InputError as error:
                    unread = isinstance(error, Unreadable)
                    hint = "The file is looked for beside the model." if unread else ""
                    raise line.error(str(error), hint, line.text.find("read"), 4) from None
            return number(self._tables[key][tuple(at)])
        for known, k in zip(labels, at, strict=True):
            if part.op != "table" or len(part.args) != len(known):
                shape = " by ".join(str(len(x)) for x in labels)
                raise line.error(
                    f"this list should be {shape} values", "Give one for each stratum."
                )
            part = part.args[k]
        if part.op == "table":
            raise line.error("this list has more levels than there are indices", "Add an index.")
        return self.value(line, part, binding)


def _number_first(term: Node) -> Node:
    """3 * I / N as 3 * (I / N): then the rows of a matrix share what they multiply."""

    def split(item: Node, parts: list[tuple[float, Node]]) -> tuple[float, Node]:
        if item.op == "num":
            return item.value, graph.ONE
        if item.op == "mul":
            return parts[0][0] * parts[1][0], parts[0][1] * parts[1][1]
        return (parts[0][0], parts[0][1] / item.args[1]) if item.op == "div" else (1.0, item)

    factor, rest = graph.fold([term], split)[term]
    return number(factor) * rest
