"""An indexed expression for one stratum: its subscripts, sums and lists worked out."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import chain, product
from typing import Any, TypeVar

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import InputError, listing
from epiplume.expr import graph
from epiplume.expr.dot import dot
from epiplume.expr.evaluate import evaluate, is_plain
from epiplume.expr.graph import Node, node, number, symbol
from epiplume.files import Unreadable
from epiplume.language.subscripts import Binding, Indices, OutsideError, Place, named
from epiplume.model import Line
from epiplume.model.source import ModelError
from epiplume.model.statements import Quantity, TableOptions

T = TypeVar("T")
MAX_OPERATIONS = 1_000_000
MAX_STATEMENTS = 50_000
_LONG = 8  # terms of a sum
_BY_STRATUM = ("table", "read", "Rt")  # their value follows the stratum, though they name no index
_CHEAP = 4  # so many terms of a sum that are not written out anew cost as much as one operation
INDEXED = frozenset({"element", "table", "sum", "read"})

_Running = Sequence[tuple[str, str]]  # the names that a sum runs over, each with its index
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
        self._matrices: dict[str, Array] = {}  # those that are plain data; NaN where not given
        self._sums: dict[Hashable, Node] = {}
        self._terms: dict[Hashable, tuple[Array, list[Node]]] = {}
        self._totals: dict[Hashable, Node] = {}
        self.pieces: dict[str, list[str]] = {}  # of each named flow

    def keep_matrix(self, item: Quantity, cases: Iterator[tuple[Binding, Place]]) -> None:
        """Its entries become numbers where they are used."""
        indices, value, first = self._indices, item.value or graph.ZERO, next(cases)
        shape = [len(indices.labels[index]) for index in indices.shapes[item.name]]
        self._matrices[item.name] = matrix = np.full(shape, np.nan)
        if value.op in ("read", "num") and sum(key.isdecimal() for key in first[0]) == len(shape):
            read = value.op == "read"
            matrix[...] = (
                self._table(item.line, value, indices.shapes[item.name]) if read else value.value
            )
            return
        for binding, place in chain([first], cases):
            entry = evaluate(self.value(item.line, value, binding), {})
            matrix[indices.positions(item.name, place)] = entry

    def _element(self, name: str, place: Place) -> Node:
        if name in self._matrices:
            entry = self._matrices[name][self._indices.positions(name, place)]
            if not math.isnan(entry):
                return number(entry)
        return symbol(named(name, place))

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
        self._spend(len(done), line)
        return done[part]

    def _spend(self, operations: int, line: Line) -> None:
        self._spent += operations
        if self._spent > MAX_OPERATIONS:
            raise too_large(line)

    def budgeted(self, items: Iterable[T], count: int, line: Line) -> Iterator[T]:
        """Each costs as much as the second, so a line that is too large is refused after that.

        The first also pays for what they all share.
        """
        for k, item in enumerate(items):
            if k == 1:
                before = self._spent
            if k == 2 and before + (self._spent - before) * (count - 1) > MAX_OPERATIONS:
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
                place = indices.place(part.value, part.args, binding, line)
            except OutsideError:  # beyond the first or the last stratum there is nothing
                return graph.ZERO
            return self._element(part.value, place)
        if part.op == "sum":
            if (key := (part, indexed, _seen_by(part, binding))) not in self._sums:
                self._sums[key] = self._sum(line, part, binding, indexed)
            else:
                self._spend(_length(self._sums[key]) // _CHEAP, line)
            return self._sums[key]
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
            return graph.total(self._element(body.value, place) for place in strata)
        unbound = (x for x in indices.free([] if part.value else [body], True) if x not in binding)
        over = [part.value] if part.value else [(x, x) for x in unbound]
        if not over or over[0][1] not in indices.labels:
            hint = "Write sum(I), or sum(C[age, j] * I[j] for j in age)."
            raise line.error("this sum has no index to run over", hint, line.text.find("sum"), 3)
        row, body, outside = self._split(line, body, over, binding)
        if (key := (body, indexed, *over, _seen_by(body, binding))) not in self._terms:
            self._terms[key] = self._weighted_terms(line, body, over, binding, indexed)
        weights, terms = self._terms[key]
        if (
            np.ndim(row) or key not in self._totals
        ):  # without a row of a matrix, all strata share it
            self._totals[key] = total = dot(weights * row, terms)
            self._spend(len(terms) // (_CHEAP if total.op == "dot" else 1), line)
        total = self._totals.pop(key) if np.ndim(row) else self._totals[key]
        return self.value(line, outside, binding, indexed) * total

    def _weighted_terms(
        self, line: Line, body: Node, over: _Running, binding: Binding, indexed: bool
    ) -> tuple[Array, list[Node]]:
        every, pairs = [self._indices.labels[index] for _, index in over], []
        for labels in self.budgeted(product(*every), math.prod(map(len, every)), line):
            inner = {key: (index, x) for (key, index), x in zip(over, labels, strict=True)}
            pairs.append(_number_first(self.value(line, body, {**binding, **inner}, indexed)))
        return np.array([weight for weight, _ in pairs]), [term for _, term in pairs]

    def _split(
        self, line: Line, body: Node, over: _Running, binding: Binding
    ) -> tuple[Any, Node, Node]:
        """A long sum's body as a row of a matrix, the other factors that run, and the rest.

        The second is mostly the same for all rows, and so is written out only once.
        """
        name, index = over[0]
        if len(over) > 1 or len(self._indices.labels[index]) < _LONG:
            return 1.0, body, graph.ONE
        row, parts = (
            1.0,
            {(runs, above): graph.ONE for runs in (True, False) for above in (True, False)},
        )
        for factor, above in _factors(body):
            if above and (found := self._row(line, factor, over[0], binding)) is not None:
                row = row * found
            else:
                runs = any(x is symbol(name) or x.op in _BY_STRATUM for x in graph.walk([factor]))
                parts[runs, above] *= factor
        inside, outside = (parts[runs, True] / parts[runs, False] for runs in (True, False))
        return row, inside, outside

    def _row(self, line: Line, part: Node, running: tuple[str, str], binding: Binding) -> Any:
        """If `part` is like `C[age, j]`, its values for every j."""
        indices, (name, index) = self._indices, running
        if part.op != "element" or part.value not in self._matrices:
            return None
        inner = {**binding, name: (index, indices.labels[index][0])}
        along = [k for k, x in enumerate(part.args) if name in graph.names(x)]
        if len(along) != 1 or part.args[along[0]].op != "sym" or indices.by_value(part, inner):
            return None
        try:
            place = indices.place(part.value, part.args, inner, line)
        except OutsideError:
            return None
        at: list[Any] = [*indices.positions(part.value, place)]
        at[along[0]] = slice(None)
        row = self._matrices[part.value][tuple(at)]
        alike = indices.labels[indices.shapes[part.value][along[0]]] == indices.labels[index]
        return row if alike and not np.isnan(row).any() else None

    def _table(self, line: Line, part: Node, shape: tuple[str, ...]) -> Array:
        if (part, shape) not in self._tables:
            try:
                labels = [self._indices.labels[index] for index in shape]
                file, column, options = part.value
                self._tables[part, shape] = self._read(file, column, options, labels)
            except InputError as error:
                hint = "The file is looked for beside the model." * isinstance(error, Unreadable)
                raise line.error(str(error), hint, line.text.find("read"), 4) from None
        return self._tables[part, shape]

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
            return number(self._table(line, part, tuple(index for index, _ in places))[tuple(at)])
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


def _seen_by(part: Node, binding: Binding) -> Hashable:
    """As much of the binding as the value of `part` can depend on."""
    nodes = graph.walk([part])
    if any(x.op in _BY_STRATUM for x in nodes):
        return tuple(binding.items())
    names = {x.value for x in nodes if x.op == "sym"}
    return tuple(
        (key, pair)
        for key, pair in binding.items()
        if key in names or (key.isdecimal() and pair[0] in names - binding.keys())
    )


def _length(total: Node) -> int:
    return len(total.args if total.op == "dot" else graph.summands(total))


def _factors(body: Node) -> Iterator[tuple[Node, bool]]:
    """Those of a product, and whether each is above the line."""
    waiting = [(body, True)]
    while waiting:
        item, above = waiting.pop()
        if item.op == "mul" or (item.op == "div" and above):
            waiting += [(item.args[1], above and item.op == "mul"), (item.args[0], above)]
        else:
            yield item, above


def _number_first(term: Node) -> tuple[float, Node]:
    """3 * I / N as 3 and I / N: then the rows of a matrix share what they multiply."""

    def split(item: Node, parts: list[tuple[float, Node]]) -> tuple[float, Node]:
        if item.op == "num":
            return item.value, graph.ONE
        if item.op == "mul":
            return parts[0][0] * parts[1][0], parts[0][1] * parts[1][1]
        return (parts[0][0], parts[0][1] / item.args[1]) if item.op == "div" else (1.0, item)

    return graph.fold([term], split)[term]
