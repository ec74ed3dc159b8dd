"""The expression graph. Equal expressions are one object, so `is` compares and sharing is free.

Truth values are the numbers 0 and 1. Nothing here recurses, so depth is no danger.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")

COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})

TRUTH_VALUED = COMPARISONS | {"and", "or", "not"}
# Operations that make one number of a whole run, and how each is written.
OVER_TIME = {"highest": "max", "lowest": "min"} | {
    name: name for name in ("argmax", "argmin", "final", "at", "first", "integral")
}


class Node:
    """An operation on `args`; a leaf keeps its number or its name in `value`.

    The arithmetic operators drop zeros and ones, which keeps derivatives small. `node` builds
    exactly what it is given, as the parser needs.
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple[Node, ...]
    value: Any

    def __add__(self, other: Node | float) -> Node:
        other = as_node(other)
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        if other.op == "neg":
            return self - other.args[0]
        if self.op == other.op == "num":
            return number(self.value + other.value)
        return node("add", self, other)

    def __sub__(self, other: Node | float) -> Node:
        other = as_node(other)
        if self is ZERO or other is ZERO:
            return -other if self is ZERO else self
        if self.op == other.op == "num":
            return number(self.value - other.value)
        return node("sub", self, other)

    def __mul__(self, other: Node | float) -> Node:
        other = as_node(other)
        if self is ZERO or other is ZERO:
            return ZERO
        if self is ONE or other is ONE:
            return other if self is ONE else self
        if self.op == other.op == "num":
            return number(self.value * other.value)
        return node("mul", self, other)

    def __truediv__(self, other: Node | float) -> Node:
        other = as_node(other)
        return self if self is ZERO or other is ONE else node("div", self, other)

    def __neg__(self) -> Node:
        if self.op == "num":
            return number(-self.value)
        return self.args[0] if self.op == "neg" else node("neg", self)

    def __repr__(self) -> str:
        return f"Node({self.op}, {self.value if not self.args else len(self.args)})"

    def __reduce__(self) -> tuple[Any, ...]:
        order = walk([self])
        index = {item: i for i, item in enumerate(order)}
        return _unflatten, ([(n.op, [index[a] for a in n.args], n.value) for n in order],)


_nodes: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()
_lock = threading.Lock()


def node(op: str, *args: Node, value: Hashable = None) -> Node:
    key = (op, value, args)
    if (found := _nodes.get(key)) is None:
        new = Node()
        new.op, new.args, new.value = op, args, value
        with _lock:
            return _nodes.setdefault(key, new)
    return found


def rebuilt(item: Node, args: Iterable[Node]) -> Node:
    """The same operation on these arguments."""
    args = tuple(args)
    return item if args == item.args else node(item.op, *args, value=item.value)


def _unflatten(rows: list[tuple[str, list[int], Hashable]]) -> Node:
    built: list[Node] = []
    for op, args, value in rows:
        built.append(node(op, *(built[i] for i in args), value=value))
    return built[-1]


def number(value: float) -> Node:
    # Adding zero turns -0.0 into 0.0, and one object for NaN lets it be found again.
    return node("num", value=math.nan if math.isnan(value) else float(value) + 0.0)


def symbol(name: str) -> Node:
    return node("sym", value=name)


def as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else number(value)


ZERO, ONE, TIME = number(0), number(1), symbol("t")


def literal(item: Node) -> float | None:
    """The value of a number, with or without a sign."""
    inner = item.args[0] if item.op == "neg" else item
    return float(-inner.value if inner is not item else item.value) if inner.op == "num" else None


def choose(condition: Node, yes: Node, no: Node) -> Node:
    return yes if yes is no else node("if", condition, yes, no)


def total(terms: Iterable[Node]) -> Node:
    result = ZERO
    for term in terms:
        result = result + term
    return result


def summands(item: Node) -> list[Node]:
    """The terms that `total` added up. Those in brackets on the right stay whole."""
    terms = []
    while item.op == "add":
        item, last = item.args
        terms.append(last)
    return [item, *reversed(terms)]


def walk(roots: Iterable[Node], needs: Mapping[Node, Sequence[Node]] | None = None) -> list[Node]:
    """Every node under `roots`, once, after its arguments, or after what it `needs` instead."""
    done: dict[Node, None] = {}
    path: list[Node] = []
    waiting = [iter(roots)]
    while waiting:
        for item in waiting[-1]:
            if item not in done:
                if args := needs.get(item, item.args) if needs else item.args:
                    path.append(item)
                    waiting.append(iter(args))
                    break
                done[item] = None
        else:
            waiting.pop()
            if path:
                done[path.pop()] = None
    return list(done)


def fold(roots: Iterable[Node], visit: Callable[[Node, list[T]], T]) -> dict[Node, T]:
    """`visit(node, results of its arguments)` for every node, from the leaves up."""
    results: dict[Node, T] = {}
    result_of = results.__getitem__
    for item in walk(roots):
        results[item] = visit(item, [*map(result_of, item.args)])
    return results


def rewrite(roots: Iterable[Node], rule: Callable[[Node], Node]) -> list[Node]:
    """Rebuild from the leaves up, passing each rebuilt node through `rule`."""

    def visit(item: Node, args: list[Node]) -> Node:
        return rule(rebuilt(item, args) if args else item)

    roots = list(roots)
    results = fold(roots, visit)
    return [results[root] for root in roots]


def replace(roots: Iterable[Node], mapping: Mapping[Node, Node]) -> list[Node]:
    """Swap the given nodes, leaves or not. What is swapped in is not searched again."""
    if not mapping:
        return list(roots)

    def visit(item: Node, args: list[Node]) -> Node:
        if item in mapping:
            return mapping[item]
        return rebuilt(item, args) if args else item

    roots = list(roots)
    results = fold(roots, visit)
    return [results[root] for root in roots]


def names(*roots: Node) -> list[str]:
    return [item.value for item in walk(roots) if item.op == "sym"]


def written_size(root: Node) -> int:
    """Operations and leaves when nothing is shared, which can be astronomically many."""
    return int(fold([root], lambda item, sizes: 1 + sum(sizes))[root])


def depending(roots: Iterable[Node], on: Callable[[Node], bool]) -> set[Node]:
    """The nodes under `roots` that are, or contain, a node for which `on` holds."""
    found: set[Node] = set()
    for item in walk(roots):
        if (found and not found.isdisjoint(item.args)) or on(item):
            found.add(item)
    return found


def signed_terms(expression: Node) -> list[tuple[int, Node]]:
    """A sum as its (sign, term) pairs. For expressions as written: sharing is not exploited."""
    terms, stack = [], [(1, expression)]
    while stack:
        sign, item = stack.pop()
        if item.op == "neg":
            stack.append((-sign, item.args[0]))
        elif item.op in ("add", "sub"):
            stack += [(sign if item.op == "add" else -sign, item.args[1]), (sign, item.args[0])]
        else:
            terms.append((sign, item))
    return terms


def connected(links: Iterable[Iterable[T]]) -> list[list[T]]:
    """The groups that result when the members of each link belong together."""
    groups: dict[T, list[T]] = {}
    for link in links:
        parts = {id(x): x for x in (groups.setdefault(member, [member]) for member in link)}
        largest = max(parts.values(), key=len, default=[])
        for part in (x for x in parts.values() if x is not largest):
            largest += part
            groups.update(dict.fromkeys(part, largest))
    order = {member: i for i, member in enumerate(groups)}
    return [sorted(x, key=order.__getitem__) for x in {id(x): x for x in groups.values()}.values()]
