"""Expressions that differ only in their leaves, as those of strata do, found again as loops.

LLVM's time grows faster than the length of straight code. As loops, 500 age groups compile as
quickly as 5.
"""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from epiplume.expr.graph import Node, walk
from epiplume.expr.operations import operation
from epiplume.jit.products import Product, needs_of

_LEAST_NODES = 400  # below this, straight code compiles at once and keeps more in registers
_LEAST_REPEATS = 6
_MOST_LEAVES = 64
_MOST_SLOTS = 8192  # they are on the stack


class Job(NamedTuple):
    """An expression, and where its value goes: in the output, or in a slot."""

    item: Node
    leaves: tuple[Node, ...]  # from left to right, with repeats; what has a slot is a leaf
    place: int


@dataclass
class Batch:
    """Jobs of one shape, none of which waits for another."""

    is_output: bool
    jobs: list[Job] = field(default_factory=list)

    @property
    def looped(self) -> bool:
        return len(self.jobs) >= _LEAST_REPEATS


class _Tree(NamedTuple):
    shape: int
    leaves: tuple[Node, ...]
    level: int  # it can be worked out after all slots of lower levels


class Schedule:
    """`steps` are in an order in which they can be done. Shared values pass through `slots`."""

    def __init__(self, outputs: Mapping[int, Node], products: Mapping[Node, Product]) -> None:
        self._products, self._shapes = products, dict[Hashable, int]()
        self._trees: dict[Node, _Tree] = {}
        self._kept: dict[Node, _Tree] = {}  # as a leaf
        self._cut(outputs)
        self.slots: dict[Node, int] = {}
        self.size = 0
        self.vectors: dict[Product, int] = {}  # the first slot of what each product multiplies
        self._batches: dict[Hashable, Batch] = {}
        self._steps: list[tuple[int, Batch | Product]] = []
        for product in dict.fromkeys(products.values()):
            self._add_product(product)
        own = [item for item in self._kept if item not in products]
        for item in sorted(own, key=lambda x: (self._trees[x].level, self._trees[x].shape)):
            self.slots[item] = self._take(1)
            self._add(item, self._trees[item], self.slots[item], False)
        for place, item in outputs.items():
            self._add(item, self._seen(item), place, True)
        self.steps = [step for _, step in sorted(self._steps, key=lambda pair: pair[0])]

    @property
    def pays(self) -> bool:
        looped = sum(len(job.leaves) for x in self._batches.values() if x.looped for job in x.jobs)
        return looped > _LEAST_NODES and self.size <= _MOST_SLOTS

    def _cut(self, outputs: Mapping[int, Node]) -> None:
        """Into trees. A shared value that is a single cheap operation is worked out again."""
        products = self._products
        order = walk(outputs.values(), needs_of(products))
        uses = Counter(
            [*outputs.values(), *(x for item in order if item not in products for x in item.args)]
        )
        for item in order:
            if product := products.get(item):
                before = product.columns if item is product.rows[0] else ()
                level = max((self._seen(x).level + 2 for x in before), default=0)
                level = level or self._kept[product.rows[0]].level
                self._kept[item] = _Tree(self._shape("slot"), (item,), level)
                continue
            self._trees[item] = tree = self._tree(item)
            cheap = len(tree.leaves) <= len(item.args) and not _is_slow(item)
            shared = uses[item] > 1 and not cheap
            if item.args and (shared or len(tree.leaves) > _MOST_LEAVES):
                self._kept[item] = _Tree(self._shape("slot"), (item,), tree.level + 1)

    def _tree(self, item: Node) -> _Tree:
        if not item.args:
            return _Tree(self._shape(item.op), (item,), 0)
        parts = [self._seen(x) for x in item.args]
        # The code of a power depends on its exponent, and that of a selection on its entries.
        fixed = (
            item.args[1:]
            if item.op == "select" or (item.op == "pow" and item.args[1].op == "num")
            else ()
        )
        shape = self._shape((item.op, item.value, fixed, *(x.shape for x in parts)))
        return _Tree(
            shape, tuple(x for part in parts for x in part.leaves), max(x.level for x in parts)
        )

    def _seen(self, item: Node) -> _Tree:
        return self._kept.get(item) or self._trees[item]

    def _shape(self, key: Hashable) -> int:
        return self._shapes.setdefault(key, len(self._shapes))

    def _take(self, count: int) -> int:
        self.size += count
        return self.size - count

    def _add_product(self, product: Product) -> None:
        if product.first_state is None:
            self.vectors[product] = first = self._take(len(product.columns))
            for place, item in enumerate(product.columns, first):
                self._add(item, self._seen(item), place, False)
        first = self._take(len(product.rows))
        self.slots |= {row: place for place, row in enumerate(product.rows, first)}
        self._steps.append((self._kept[product.rows[0]].level - 1, product))

    def _add(self, item: Node, tree: _Tree, place: int, is_output: bool) -> None:
        if (key := (tree.level, tree.shape, is_output)) not in self._batches:
            self._batches[key] = Batch(is_output)
            self._steps.append((tree.level, self._batches[key]))
        self._batches[key].jobs.append(Job(item, tree.leaves, place))


def _is_slow(item: Node) -> bool:
    return bool(item.args) and (
        operation(item).costly or item.op in ("div", "sqrt", "dot", "select")
    )
