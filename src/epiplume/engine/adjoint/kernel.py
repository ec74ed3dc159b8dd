"""A tape as machine code: forwards for the values, and backwards for the density and its gradient.

Terms of the density are worked out on the way back, where their derivatives need the same work.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from epiplume.arrays import Array, aligned
from epiplume.engine.adjoint.tape import Cells, Tape, Template
from epiplume.engine.system import state
from epiplume.expr.autodiff import reverse
from epiplume.expr.graph import ONE, ZERO, Node
from epiplume.jit.codegen import Routine
from epiplume.jit.ir import F64, I64, PTR, Function, Value, Variable, Vectors
from epiplume.jit.native import Native, compiled_once, host, new_function

# The words of a context, which is all that a call needs besides its points.
_POINTERS, _COUNTS = (
    ("cells", "adjoints", "numbers", "program", "starts", "kept"),
    ("stages", "size", "n_kept"),
)
TOTALS = 2  # the log density and the log-likelihood, which come before the gradient


class _Passes:
    def __init__(self, fn: Function, templates: Sequence[Template]) -> None:
        self._fn, self._templates, context = fn, templates, fn.args["context"]
        kinds = dict.fromkeys(_POINTERS, PTR) | dict.fromkeys(_COUNTS, I64)
        self.args = {name: context.at(k).load(kind) for k, (name, kind) in enumerate(kinds.items())}
        self.totals = [fn.variable(fn.vector(0.0)) for _ in range(TOTALS)]

    def run(self, backwards: bool) -> None:
        fn, count = self._fn, self.args["stages"]
        for i in fn.range(0, count):
            start = self.args["starts"].at(count - 1 - i if backwards else i).load(I64)
            words = self.args["program"].at(start)
            kind, rows = words.load(I64), words.at(1).load(I64)
            for k, template in enumerate(self._templates):
                if backwards or template.outputs:
                    with fn.when(kind.eq(k)):
                        (self._backwards if backwards else self._forwards)(
                            template, words.at(2), rows
                        )

    def _rows(
        self, template: Template, words: Value, rows: Value, backwards: bool
    ) -> Iterator[tuple[list[Value], list[Value]]]:
        """The offsets of each row's inputs and outputs."""
        inputs = len(template.active) - template.fixed
        width = inputs + len(template.outputs)
        fixed = [words.at(k).load(I64) for k in range(template.fixed)]
        for i in self._fn.range(0, rows):
            row = words.at((rows - 1 - i if backwards else i) * width + template.fixed)
            offsets = [row.at(k).load(I64) for k in range(width)]
            yield fixed + offsets[:inputs], offsets[inputs:]

    def _load(self, array: str, offset: Value) -> Value:
        return self.args[array].at(offset).load(F64, self._fn.lanes)

    def _inputs(self, template: Template, offsets: Sequence[Value]) -> list[Value]:
        """A constant is one number for all lanes, which keeps large matrices in the cache."""
        return [
            self._load("cells", x) if active else self._fn.vector(self.args["numbers"].at(x).load())
            for x, active in zip(offsets, template.active, strict=True)
        ]

    def _evaluate(self, roots: Sequence[Node], inputs: Sequence[Value]) -> Vectors:
        fn = self._fn
        given, out = fn.vectors(len(inputs)), fn.vectors(len(roots))
        for k, value in enumerate(inputs):
            given[k] = value
        Routine(fn, roots).trace(fn.vector(0.0), given, given, out)
        return out

    def _forwards(self, template: Template, words: Value, rows: Value) -> None:
        for inputs, outputs in self._rows(template, words, rows, False):
            found = self._evaluate(template.outputs, self._inputs(template, inputs))
            for k, offset in enumerate(outputs):
                self.args["cells"].at(offset).store(found[k])

    def _backwards(self, template: Template, words: Value, rows: Value) -> None:
        """An adjoint is cleared as it is read, so the next call finds them all at 0."""
        fn, count = self._fn, len(template.active)
        seeds = [(x, state(count + k)) for k, x in enumerate(template.outputs)]
        active = [k for k, yes in enumerate(template.active) if yes]
        changes = reverse(
            [*seeds, (template.term, ONE)], [state(k) for k in active], template.careful
        )
        sums: dict[int, Variable] = {
            k: fn.variable(fn.vector(0.0)) for k in active if k < template.fixed
        }
        for inputs, outputs in self._rows(template, words, rows, True):
            given = self._inputs(template, inputs)
            for offset in outputs:
                given.append(self._load("adjoints", offset))
                self.args["adjoints"].at(offset).store(fn.vector(0.0))
            found = self._evaluate([*changes, template.term], given)
            for j, k in enumerate(active):
                if k in sums:
                    sums[k].set(sums[k].get() + found[j])
                elif changes[j] is not ZERO:
                    self._increase(inputs[k], found[j])
            for total in self.totals[: 1 + template.likelihood] * (template.term is not ZERO):
                total.set(total.get() + found[len(active)])
        for k, total in sums.items():
            self._increase(words.at(k).load(I64), total.get())

    def _increase(self, offset: Value, change: Value) -> None:
        self.args["adjoints"].at(offset).store(self._load("adjoints", offset) + change)


@compiled_once
def _compile(templates: tuple[Template, ...]) -> Native:
    fn = new_function(host().width, "points out context", "blocks")
    passes = _Passes(fn, templates)
    args = passes.args
    cells, adjoints, size = Vectors(args["cells"]), Vectors(args["adjoints"]), args["size"]
    with fn.denormals_flushed():
        for block in fn.range(0, fn.args["blocks"]):
            points = Vectors(fn.args["points"]).part(block * size)
            out = Vectors(fn.args["out"]).part(block * (size + args["n_kept"] + TOTALS))
            for i in fn.range(0, size):
                cells[i], adjoints[i] = points[i], 0.0
            for total in passes.totals:
                total.set(0.0)
            passes.run(backwards=False)
            passes.run(backwards=True)
            for k, total in enumerate(passes.totals):
                out[k] = total.get()
            for i in fn.range(0, size):
                out[i + TOTALS] = adjoints[i]
            for i in fn.range(0, args["n_kept"]):
                out[size + i + TOTALS] = cells[args["kept"].at(i).load(I64)]
    return Native(fn.module)


class Program:
    """A finished tape. Its first `size` cells are the point at which it is evaluated."""

    def __init__(self, tape: Tape, size: int, kept: Cells) -> None:
        """Only the `kept` cells can be asked for."""
        kinds = {x: k for k, x in enumerate(dict.fromkeys(x.template for x in tape.stages))}
        self.native, self.size, self._cells = _compile(tuple(kinds)), size, tape.size
        self.lanes, self.work = self.native.lanes, sum(x.rows for x in tape.stages)
        self.numbers = tape.numbers(-1 - np.arange(len(tape.constants)))
        cells, active = (
            np.concatenate([x.cells for x in tape.stages]),
            np.concatenate([x.active for x in tape.stages]),
        )
        # A constant that stands among other cells needs a cell of its own.
        self._spread = np.unique([0, *cells[active & (cells < 0)], *kept[kept < 0]])[:-1]
        words = np.where(active, self._places(cells) * self.lanes, -1 - cells)
        starts = np.cumsum([0, *(len(x.cells) for x in tape.stages)], dtype=np.int64)
        heads = [(kinds[x.template], x.rows) for x in tape.stages]
        self._words = np.insert(words, starts[:-1].repeat(2), np.ravel(heads))
        self._starts = starts + 2 * np.arange(len(starts))

    def _places(self, cells: Cells) -> Cells:
        return np.where(cells < 0, self._cells + np.searchsorted(self._spread, cells), cells)

    def memory(self) -> Array:
        """[values or adjoints, cell, lane], for one thread."""
        memory = aligned(2, self._cells + len(self._spread), self.lanes)
        memory[:] = 0
        memory[0, self._cells :] = self.numbers[-1 - self._spread, None]
        return memory

    def context(
        self, memory: Array, numbers: Array, kept: Sequence[int] | Cells = (), stages: int = 0
    ) -> Cells:
        """For a call that also returns the `kept` cells, and that may stop after some `stages`."""
        head = len(_POINTERS) + len(_COUNTS)
        context = np.concatenate([np.zeros(head, np.int64), self._places(np.array(kept, np.int64))])
        arrays = memory[0], memory[1], numbers, self._words, self._starts, context[head:]
        context[: len(arrays)] = [x.ctypes.data for x in arrays]
        context[len(arrays) : head] = stages or len(self._starts) - 1, self.size, len(kept)
        return context

    def __call__(self, points: Array, context: Cells) -> Array:
        """[totals, gradient and kept cells; point] from [coordinate, point]."""
        count, lanes = points.shape[1], self.lanes
        blocks = -(-count // lanes)
        given = np.pad(points, ((0, 0), (0, -count % lanes)), "edge") if count % lanes else points
        given = np.ascontiguousarray(given.reshape(self.size, blocks, lanes).transpose(1, 0, 2))
        out = np.empty(
            (blocks, TOTALS + self.size + len(context) - len(_POINTERS + _COUNTS), lanes)
        )
        self.native(given, out, context, blocks)
        return out.transpose(1, 0, 2).reshape(out.shape[1], -1)[:, :count]
