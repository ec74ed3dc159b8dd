"""The No-U-Turn sampler as machine code, with a chain in each lane.

It is the multinomial form, with the checks between subtrees that Stan has (Betancourt 2017). Each
pass takes one leapfrog step in every lane, wherever that lane is in its own tree, so none waits.
A trajectory is a binary counter: where bit k of its length is set, level k of a stack holds a
finished subtree of 2^k points. Momenta point the way that the trajectory is now growing.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.adjoint.kernel import TOTALS
from epiplume.jit import vmath
from epiplume.jit.ir import BOOL, F64, I64, PTR, Function, Value, Vectors
from epiplume.jit.native import Native, compiled_once, host, new_module
from epiplume.jit.rng import Generator

MAX_DEPTH = 10
STATISTICS = ("acceptance_rate", "n_steps", "diverging", "step_size", "lp", "energy")
ARRAYS = 16 + 3 * (MAX_DEPTH + 1)  # of the length of a point, in the workspace
_DIVERGENT = 1000.0  # the error of the energy
ROWS = 4  # of the metric at a time, which share their columns


def packed(matrix: Array) -> tuple[Array, Array]:
    """For each ROWS rows, the count and the numbers of the columns in use; and their entries."""
    groups = (
        np.pad(matrix, ((0, -len(matrix) % ROWS), (0, 0))).reshape(-1, ROWS, matrix.shape[1]).mT
    )
    used = np.asarray(groups.any(axis=2))
    columns = np.concatenate([np.append(row.sum(), np.flatnonzero(row)) for row in used])
    return columns.astype(np.int64), np.ascontiguousarray(groups[used])


def _define_product(fn: Function) -> None:
    args, vector, out = fn.args, Vectors(fn.args["vector"]), Vectors(fn.args["out"])
    word, entry = fn.variable(0, I64), fn.variable(0, I64)
    for i in fn.range(0, args["size"], ROWS):
        count = args["columns"].at(word.get()).load(I64)
        sums = [fn.variable(fn.vector(0.0)) for _ in range(ROWS)]
        for j in fn.range(0, count):
            x = vector[args["columns"].at(word.get() + j + 1).load(I64)]
            for k, total in enumerate(sums):
                total.set(total.get() + x * args["entries"].at((entry.get() + j) * ROWS + k).load())
        for k, total in enumerate(sums):
            out[i + k] = total.get()
        word.set(word.get() + count + 1)
        entry.set(entry.get() + count)


class _Sampler:
    """The chains move in z, where the metric is the identity: x = centre + axes z."""

    def __init__(self, fn: Function) -> None:
        self.fn, self.args, self.size = fn, fn.args, fn.args["size"]
        self._room = self.size + 2 * ROWS
        arrays = (Vectors(fn.args["work"]).part(self._room * k) for k in range(ARRAYS))
        self.x, self.found, self.p, self.first, self.rho = (next(arrays) for _ in range(5))
        # Each is a position and its gradient: the two ends, and the draws of the tree and subtree.
        self.front, self.back, self.kept, self.offer = (
            (next(arrays), next(arrays)) for _ in range(4)
        )
        self.stack = next(arrays)
        self.rng = Generator(Vectors(fn.args["keys"])[0])
        self.step = fn.variable(Vectors(fn.args["steps"])[0])
        self.count = fn.variable(fn.vector(0, I64))  # points in the trajectory
        self.restart = fn.variable(fn.vector(True, BOOL))
        (self.done, self.energy, self.weight, self.subweight, self.height, self.offered) = (
            fn.variable(fn.vector(0.0)) for _ in range(6)
        )
        self.accepted, self.leaps, self.work, self.divergences = (
            fn.variable(fn.vector(0.0)) for _ in range(4)
        )

    def _each(self) -> Iterator[Value]:
        return self.fn.range(0, self.size)

    def _copy(self, target: Sequence[Vectors], source: Sequence[Vectors], lanes: Value) -> None:
        with self.fn.when(lanes.any()):
            for i in self._each():
                for a, b in zip(target, source, strict=True):
                    a.set(i, b[i], lanes)

    def _evaluate(self, z: Vectors, gradient: Vectors) -> Value:
        fn, args = self.fn, self.args
        fn.run("product", args["columns"], args["entries"], z.address, self.x.address, self.size)
        for i in self._each():
            self.x[i] = self.x[i] + args["centre"].at(i).load()
        fn.run_at(
            args["density"],
            self.x.address,
            self.found.address,
            args["context"],
            fn.constant(1, I64),
        )
        slopes = self.found.part(TOTALS).address
        fn.run(
            "product",
            args["back_columns"],
            args["back_entries"],
            slopes,
            gradient.address,
            self.size,
        )
        height = fn.variable(self.found[0])
        for k in fn.range(0, args["n_borders"]):
            border = args["borders"].at(k * (self.size + 1))
            side = fn.variable(fn.vector(border.at(self.size).load()))
            for i in self._each():
                side.set(side.get() + self.x[i] * border.at(i).load())
            height.set(-math.inf, side.get() > 0.0)
        return height.get()

    def run(self) -> None:
        fn, everyone = self.fn, self.fn.vector(True, BOOL)
        self._copy(self.kept[:1], [Vectors(self.args["z"])], everyone)
        self.height.set(self._evaluate(*self.kept))
        with fn.loop():
            active = self.done.get() < (self.args["length"] * self.args["thin"]).to(F64)
            fn.leave_if(~active.any() | self.args["cancel"].load(I64, volatile=True).ne(0))
            with fn.when((fresh := self.restart.get() & active).any()):
                self._begin(fresh)
            self._extend(active)
        self._copy([Vectors(self.args["z"])], self.kept[:1], everyone)
        Vectors(self.args["steps"])[0] = self.step.get()

    def _level(self, level: Value | int) -> list[Vectors]:
        """The first momentum of its subtree, the last, and their sum."""
        return [self.stack.part(self._room * (level * 3 + k)) for k in range(3)]

    def _begin(self, lanes: Value) -> None:
        fn, squares = self.fn, self.fn.variable(self.fn.vector(0.0))
        for i in fn.range(0, self.size, 2):
            radius = fn.math("sqrt", vmath.log(self.rng.uniform(lanes)) * -2.0)
            turn = self.rng.uniform(lanes) - 0.5
            cosine = vmath.cos(turn * math.tau)
            self.p.set(i, radius * cosine, lanes)
            self.p.set(
                i + 1,
                radius * fn.math("copysign", fn.math("sqrt", abs(1.0 - cosine * cosine)), turn),
                lanes,
            )
        for i in self._each():
            squares.set(squares.get() + self.p[i] * self.p[i])
        self._copy(
            [*self.front, *self.back, *self._level(0)], [*self.kept * 2, *[self.p] * 3], lanes
        )
        self.energy.set(squares.get() * 0.5 - self.height.get(), lanes)
        self.count.set(1, lanes)
        for variable, value in (
            (self.weight, 1),
            (self.subweight, 0),
            (self.accepted, 0),
            (self.leaps, 0),
        ):
            variable.set(float(value), lanes)

    def _leapfrog(self, active: Value) -> tuple[Value, Value]:
        """The log density at the new point, and the energy."""
        fn, (z, gradient) = self.fn, self.front
        step, squares = fn.select(active, self.step.get(), 0.0), fn.variable(fn.vector(0.0))
        for i in self._each():
            self.p[i] = p = self.p[i] + gradient[i] * (step * 0.5)
            z[i] = z[i] + p * step
        height = self._evaluate(z, gradient)
        for i in self._each():
            self.p[i] = self.first[i] = self.rho[i] = p = self.p[i] + gradient[i] * (step * 0.5)
            squares.set(squares.get() + p * p)
        return height, squares.get() * 0.5 - height

    def _extend(self, active: Value) -> None:
        fn, count = self.fn, self.count.get()
        height, energy = self._leapfrog(active)
        # A constraint ends a trajectory, but is no sign of too long a step.
        failed, wall = (
            ~(abs(energy - self.energy.get()) < math.inf)
            | (energy - self.energy.get() > _DIVERGENT),
            height.eq(-math.inf),
        )
        weight = fn.select(failed, 0.0, vmath.exp(fn.least(self.energy.get() - energy, 600.0)))
        self.accepted.set(self.accepted.get() + fn.least(weight, 1.0))
        self.leaps.set(self.leaps.get() + 1.0, ~wall | count.eq(1))
        self.work.set(self.work.get() + 1.0)
        self.divergences.set(self.divergences.get() + 1.0, failed & ~wall)
        self.subweight.set(self.subweight.get() + weight)
        chosen = active & (self.rng.uniform(active) * self.subweight.get() < weight)
        self._copy(self.offer, self.front, chosen)
        self.offered.set(height, chosen)

        whole = (count & (count + 1)).eq(0)
        flip = whole & (self.rng.uniform(active) < 0.5)
        turned, spoilt = self._merge(active & ~failed, flip)
        whole &= active & ~failed & ~spoilt
        taken = whole & (self.rng.uniform(active) * self.weight.get() < self.subweight.get())
        self._copy(self.kept, self.offer, taken)
        self.height.set(self.offered.get(), taken)
        self.weight.set(self.weight.get() + self.subweight.get(), whole)
        self.subweight.set(0.0, whole)
        self.count.set(count + 1)
        ended = active & (failed | turned | (count + 1 >= self.args["longest"]))
        self._turn_round(whole & flip & ~ended)
        self.restart.set(ended)
        with fn.when(ended.any()):
            self._finish(ended)

    def _merge(self, lanes: Value, flip: Value) -> tuple[Value, Value]:
        """Where there is a U-turn, and where it is within the new subtree, which is then void."""
        fn, count = self.fn, self.count.get()
        carrying, turned, spoilt = (fn.variable(x) for x in (lanes, lanes & ~lanes, lanes & ~lanes))
        for level in fn.range(0, MAX_DEPTH + 1):
            fn.leave_if(~carrying.get().any())
            joins = carrying.get() & ((count >> level) & 1).ne(0)
            stays, stored = carrying.get() & ~joins, self._level(level)
            dots = [fn.variable(fn.vector(0.0)) for _ in range(6)]
            for i in self._each():
                (a, b, left), (c, d, right) = (
                    (x[i] for x in stored),
                    (self.first[i], self.p[i], self.rho[i]),
                )
                pairs = (left + right, a, d), (left + c, a, c), (right + b, b, d)
                for dot, value in zip(
                    dots, (s * end for s, *ends in pairs for end in ends), strict=True
                ):
                    dot.set(dot.get() + value)
                for array, own, flipped in zip(stored, (c, d, right), (d, c, right), strict=True):
                    array.set(i, fn.select(flip, -flipped, own), stays)
                self.first.set(i, a, joins)
                self.rho.set(i, left + right, joins)
            back = joins & ~(reduce(fn.least, (dot.get() for dot in dots)) > 0.0)
            turned.set(turned.get() | back)
            spoilt.set(spoilt.get() | (back & (count >> (level + 1)).ne(0)))
            carrying.set(joins & ~back)
        return turned.get(), spoilt.get()

    def _turn_round(self, lanes: Value) -> None:
        with self.fn.when(lanes.any()):
            for i in self._each():
                for front, back in zip(self.front, self.back, strict=True):
                    a, b = front[i], back[i]
                    front.set(i, b, lanes)
                    back.set(i, a, lanes)
                self.p.set(i, -self.first[i], lanes)

    def _finish(self, lanes: Value) -> None:
        """Every `thin`-th draw is kept. The step follows Robbins and Monro."""
        fn, args, done = self.fn, self.args, self.done.get()
        rate = self.accepted.get() / self.leaps.get()
        row = fn.math("floor", (done + 0.5) / args["thin"].to(F64))
        last = lanes & (done + 1.0).eq((row + 1.0) * args["thin"].to(F64))
        found = (
            rate,
            self.work.get(),
            self.divergences.get(),
            self.step.get(),
            self.height.get(),
            self.energy.get(),
        )
        for lane in fn.range(0, fn.lanes):
            with fn.when(last.lane(lane)):
                width = self.size + len(STATISTICS)
                out = args["out"].at((lane * args["length"] + row.lane(lane).to(I64)) * width)
                for k, value in enumerate(found):
                    out.at(k).store(value.lane(lane))
                for i in self._each():
                    out.at(i + len(STATISTICS)).store(
                        self.kept[0].address.at(i * fn.lanes + lane).load()
                    )
        self.work.set(0.0, last)
        self.divergences.set(0.0, last)
        gain = args["gain"] / fn.math("sqrt", done + 1.0)
        self.step.set(self.step.get() * vmath.exp(gain * (rate - args["target"])), lanes)
        self.done.set(done + 1.0, lanes)


@compiled_once
def nuts_kernel() -> Native:
    module = new_module(host().width)
    pointers = "density context columns entries back_columns back_entries centre z keys steps"
    pointers += " out work cancel borders"
    kinds = dict.fromkeys(pointers.split(), PTR) | dict.fromkeys(
        ("size", "length", "thin", "longest", "n_borders"), I64
    )
    entry = module.function("entry", **kinds, gain=F64, target=F64)
    _define_product(
        module.function("product", columns=PTR, entries=PTR, vector=PTR, out=PTR, size=I64)
    )
    _Sampler(entry).run()
    return Native(module)
