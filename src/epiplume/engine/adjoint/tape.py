"""The tape: cells that each hold a value for every lane, and stages that fill them.

A stage applies one small expression, its template, to row after row of cells. Time steps,
observations and strata are all rows, so the code to compile does not grow with any of them.
Cells are numbers: those below 0 are constants, which are worked out at once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiplume.arrays import Array
from epiplume.engine.system import state
from epiplume.errors import NoGradientError
from epiplume.expr import graph
from epiplume.expr.evaluate import apply
from epiplume.expr.graph import ONE, ZERO, Node, node, symbol
from epiplume.expr.operations import operation

Cells = NDArray[np.int64]  # one for each row, or a single one for all
Bindings = Mapping[Node, Any]
MAX_CELLS = 4_000_000
_SCALARS = ("cell", "num")
_AT_ONCE = 8  # products of a sum, in one row


@dataclass(frozen=True)
class Template:
    """Its inputs are `state(k)`. The first `fixed` of them are the same in all rows."""

    outputs: tuple[Node, ...]
    term: Node  # that each row adds to the log density
    fixed: int
    active: tuple[bool, ...]  # for each input, whether it has an adjoint
    likelihood: bool = False
    careful: bool = True


@dataclass(frozen=True)
class Stage:
    template: Template
    rows: int
    cells: Cells  # the fixed inputs, and then each row's inputs and outputs

    @property
    def active(self) -> Any:
        """For each of `cells`, whether it has a value for every lane."""
        own, fixed = self.template.active, self.template.fixed
        row = own[fixed:] + (True,) * len(self.template.outputs)
        return np.append(np.array(own[:fixed], bool), np.tile(np.array(row, bool), self.rows))


class Tape:
    def __init__(self) -> None:
        self.size, self.stages = 0, list[Stage]()
        self.constants: dict[Any, int] = {}
        self._numbers = np.empty(64)
        self.known: dict[Node, Any] = {}  # the cell of each input, and of each scalar operation
        self._columns: list[Cells] = []

    def new(self, *shape: int) -> Cells:
        self.size += (count := int(np.prod(shape)))
        if self.size > MAX_CELLS:
            raise NoGradientError("more steps and states than the memory for a gradient holds")
        return np.arange(self.size - count, self.size).reshape(shape)

    def constant(self, values: Any) -> Cells:
        distinct, places = np.unique(np.asarray(values, float), return_inverse=True)
        found = [self.constants.setdefault(x, len(self.constants)) for x in distinct.tolist()]
        if len(self.constants) > len(self._numbers):
            self._numbers = np.resize(self._numbers, 2 * len(self.constants))
        self._numbers[found] = distinct
        return np.asarray(-1 - np.array(found, np.int64)[places])

    def settings(self, *shape: int) -> Cells:
        """Constants that the caller fills in and may change, so only `dot` may use them."""
        first = len(self.constants)
        self.constants |= {(k,): k for k in range(first, first + int(np.prod(shape)))}
        self._numbers = np.resize(self._numbers, max(len(self._numbers), len(self.constants)))
        return -1 - np.arange(first, len(self.constants)).reshape(shape)

    def numbers(self, cells: Any) -> Array:
        """The values of constants."""
        return np.asarray(self._numbers[-1 - cells])

    def value(self, roots: Sequence[Node], bindings: Bindings | None = None) -> list[Cells]:
        return self._filled(self._fold(roots, bindings or {}))

    def add(self, term: Node, bindings: Bindings | None = None, likelihood: bool = False) -> None:
        """To the log density, once for each row."""
        rows = max(map(np.size, (bindings or {}).values()), default=1)
        if rows:
            self._stage(
                [], self._fold([term], bindings or {})[0], np.empty((rows, 0)), likelihood, False
            )

    def recur(
        self,
        outputs: Sequence[Node],
        into: Cells,
        earlier: Bindings,
        others: Bindings,
        term: Node = ZERO,
    ) -> None:
        """Rows in order. `earlier` may bind cells of `into`, which is [row, output]."""
        roots = [*outputs, term]
        moving = graph.depending(roots, earlier.__contains__)
        parts = dict.fromkeys(
            [*roots, *(x for item in graph.walk(roots) if item in moving for x in item.args)]
        )
        ahead = [x for x in parts if x not in moving and x.op != "num"]
        bindings = {**earlier, **dict(zip(ahead, self.value(ahead, others), strict=True))}
        *folded, last = self._fold(roots, bindings)
        self._stage(folded, last, into, careful=False)

    def dot(self, a: Cells, b: Cells, lengths: Any = None) -> Cells:
        """The sum over the last axis of two [row, k] arrays, up to `lengths` if those are given."""
        a, b = np.broadcast_arrays(a, b)
        zero, chunks = self.constant(0.0), -(-a.shape[1] // _AT_ONCE)
        counts = np.broadcast_to(chunks if lengths is None else -(-lengths // _AT_ONCE), len(a))
        counts = np.clip(counts, 1, chunks)
        used, into = np.arange(chunks) < counts[:, None], self.new(counts.sum(), 1)
        bindings, total = {}, symbol("sum so far")
        for name, cells in ("a", a), ("b", b):
            padded = np.pad(cells, ((0, 0), (0, -a.shape[1] % _AT_ONCE)), constant_values=zero)
            for k, column in enumerate(padded.reshape(len(a), chunks, _AT_ONCE)[used].T):
                bindings[symbol(f"{name} {k}")] = column
        bindings[total] = np.where(np.nonzero(used)[1] == 0, zero, into[:, 0] - 1)
        products = graph.total(symbol(f"a {k}") * symbol(f"b {k}") for k in range(_AT_ONCE))
        leaves = {key: self._column(cells) for key, cells in bindings.items()}
        self._stage(graph.replace([products + total], leaves), ZERO, into, careful=False)
        return np.asarray(into[np.cumsum(counts) - 1, 0])

    def _leaf(self, cells: Any) -> Node:
        cells = np.asarray(cells)
        if cells.ndim and (cells != cells[0]).any():
            return self._column(cells)
        return node("cell", value=int(cells.flat[0]))

    def _column(self, cells: Cells) -> Node:
        self._columns.append(cells)
        return node("cells", value=len(self._columns) - 1)

    def _cells(self, leaf: Node) -> Cells:
        if leaf.op == "num":
            return self.constant(leaf.value)
        return np.asarray(leaf.value) if leaf.op == "cell" else self._columns[leaf.value]

    def _is_constant(self, item: Node) -> bool:
        if item.op == "cells":
            return bool(self._columns[item.value].max() < 0)
        return item.op == "num" or (item.op == "cell" and item.value < 0)

    def _fold(self, roots: Sequence[Node], bindings: Bindings) -> list[Node]:
        """What is left for each row to do, in leaves that stand for cells."""
        done: dict[Node, Node] = {}
        for item in graph.walk(roots, dict.fromkeys(bindings, ())):
            if item in bindings or item.op in ("sym", "constant"):
                done[item] = self._leaf(bindings[item] if item in bindings else self.known[item])
            else:
                args = [done[arg] for arg in item.args]
                done[item] = self._operation(item, args) if args else item
        return [done[root] for root in roots]

    def _operation(self, item: Node, args: list[Node]) -> Node:
        if all(map(self._is_constant, args)):
            numbers = [x.value if x.op == "num" else self.numbers(self._cells(x)) for x in args]
            with np.errstate(all="ignore"):
                return self._leaf(self.constant(apply(item, numbers, {})))
        if item.op == "if" and self._is_constant(args[0]) and args[0].op != "cells":
            return args[1] if self.numbers(self._cells(args[0])) else args[2]
        if item.op == "select" and self._is_constant(args[0]):
            return self._selected(self.numbers(self._cells(args[0])), args[1:])
        if item.op == "mod":
            whole = self._operation(node("floor"), [self._operation(node("div"), args)])
            return self._operation(
                node("sub"), [args[0], self._operation(node("mul"), [args[1], whole])]
            )
        if item.op == "div" and args[0].op not in _SCALARS and args[1].op in _SCALARS:
            return node("mul", args[0], self._operation(item, [ONE, args[1]]))
        if operation(item).code is None:
            raise NoGradientError("`Rt()` of three or more strata in an `observe` line")
        whole = node(item.op, *args, value=item.value)
        if not all(x.op in _SCALARS for x in args):
            return whole
        if whole not in self.known:  # a scalar takes a stage of its own, whose template is common
            self.known[whole] = self.new(1, 1)
            inputs = [state(k) for k in range(len(args))]
            inputs[1:] = args[1:] if item.op == "pow" and args[1].op == "num" else inputs[1:]
            template = Template(
                (node(item.op, *inputs, value=item.value),), ZERO, 0, (True,) * len(args)
            )
            cells = np.array([*map(self._cells, args), self.known[whole][0, 0]])
            self.stages.append(Stage(template, 1, cells))
        return self._leaf(self.known[whole][0, 0])

    def _selected(self, index: Array, entries: Sequence[Node]) -> Node:
        valid = (index >= 0) & (index < len(entries)) & (index % 1 == 0)
        index, *choices = np.broadcast_arrays(
            np.where(valid, index, -1).astype(int), *self._filled(entries), self.constant(np.nan)
        )
        return self._leaf(np.take_along_axis(np.array(choices), index[None].astype(int), 0)[0])

    def _filled(self, folded: Sequence[Node]) -> list[Cells]:
        """Rows with the same inputs are worked out once."""
        open_ = list(dict.fromkeys(x for x in folded if x.args))
        found: dict[Node, Cells] = {}
        if open_:
            columns = [x for x in graph.walk(open_) if x.op == "cells"]
            table = np.column_stack([self._columns[x.value] for x in columns])
            distinct, places = np.unique(table, axis=0, return_inverse=True)
            fewer = {x: self._column(cells) for x, cells in zip(columns, distinct.T, strict=True)}
            self._stage(
                graph.replace(open_, fewer), ZERO, into := self.new(len(distinct), len(open_))
            )
            found = dict(zip(open_, into[places.ravel()].T, strict=True))
        return [found[x] if x.args else self._cells(x) for x in folded]

    def _stage(
        self,
        outputs: Sequence[Node],
        term: Node,
        into: Any,
        likelihood: bool = False,
        careful: bool = True,
    ) -> None:
        leaves = graph.walk([*outputs, term])
        fixed, varying = ([x for x in leaves if x.op == op] for op in ("cell", "cells"))
        inputs = {x: state(k) for k, x in enumerate([*fixed, *varying])}
        *own, last = graph.replace([*outputs, term], inputs)
        active = tuple(not self._is_constant(x) for x in inputs)
        rows = np.column_stack([*(self._columns[x.value] for x in varying), into])
        cells = np.concatenate([[x.value for x in fixed], rows.ravel()]).astype(np.int64)
        template = Template(tuple(own), last, len(fixed), active, likelihood, careful)
        self.stages.append(Stage(template, len(into), cells))
