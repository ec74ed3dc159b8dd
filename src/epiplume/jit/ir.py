"""LLVM IR written as Python arithmetic. No other module knows the syntax of IR.

The IR is emitted as text: llvmlite's IRBuilder costs more to import and to run than LLVM takes
to compile a small kernel.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np

from epiplume.arrays import Array

F64, I64, I32, BOOL, PTR = "double", "i64", "i32", "i1", "ptr"
_SUFFIX = {F64: "f64", I64: "i64", I32: "i32", BOOL: "i1"}
# Fusing a*b + c is the only liberty taken. Other fast-math flags would hide NaN.
_FLOAT_OPS = {
    "add": "fadd contract",
    "sub": "fsub contract",
    "mul": "fmul contract",
    "sdiv": "fdiv",
}


def _operator(op: str, swap: bool = False) -> Any:
    def method(self: Value, other: Operand) -> Value:
        a, b = self.fn.alike(other, self) if swap else self.fn.alike(self, other)
        name = _FLOAT_OPS[op] if a.kind == F64 else op
        return self.fn.emit(f"{name} {a}, {b.ref}", a.kind, a.lanes)

    return method


def _comparison(of_floats: str, of_integers: str) -> Any:
    def method(self: Value, other: Operand) -> Value:
        a, b = self.fn.alike(self, other)
        test = f"fcmp {of_floats}" if a.kind == F64 else f"icmp {of_integers}"
        return self.fn.emit(f"{test} {a}, {b.ref}", BOOL, a.lanes)

    return method


class Value:
    """A scalar (`lanes` is 0) or a vector. Scalars and Python numbers broadcast."""

    __slots__ = ("fn", "kind", "lanes", "ref")

    def __init__(self, fn: Function, ref: str, kind: str, lanes: int) -> None:
        self.fn, self.ref, self.kind, self.lanes = fn, ref, kind, lanes

    @property
    def type(self) -> str:
        return _type(self.kind, self.lanes)

    @property
    def suffix(self) -> str:
        return (f"v{self.lanes}" if self.lanes else "") + _SUFFIX[self.kind]

    def __str__(self) -> str:
        return f"{self.type} {self.ref}"

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth value while tracing")

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("sdiv"), _operator("sdiv", True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    __lt__, __le__ = _comparison("olt", "slt"), _comparison("ole", "sle")
    __gt__, __ge__ = _comparison("ogt", "sgt"), _comparison("oge", "sge")
    eq, ne = _comparison("oeq", "eq"), _comparison("une", "ne")

    def __neg__(self) -> Value:
        return self.fn.emit(f"fneg {self}", F64, self.lanes)

    def __invert__(self) -> Value:
        return self.fn.emit(
            f"xor {self}, {self.fn.constant(-1, self.kind, self.lanes).ref}", self.kind, self.lanes
        )

    def __abs__(self) -> Value:
        return self.fn.math("fabs", self)

    def to(self, kind: str) -> Value:
        """The same number in another type; floats are truncated."""
        if kind == F64:
            cast = "uitofp" if self.kind == BOOL else "sitofp"
        elif self.kind == F64:
            cast = "fptosi"
        else:
            cast = "zext" if int(self.kind[1:]) < int(kind[1:]) else "trunc"
        return self.fn.emit(f"{cast} {self} to {_type(kind, self.lanes)}", kind, self.lanes)

    def bits(self) -> Value:
        """A float's bits as an integer, or the other way round."""
        return self.cast(I64 if self.kind == F64 else F64, self.lanes)

    def cast(self, kind: str, lanes: int) -> Value:
        """The same bits, read as another type."""
        return self.fn.emit(f"bitcast {self} to {_type(kind, lanes)}", kind, lanes)

    def finite(self) -> Value:
        result: Value = abs(self) < float("inf")
        return result

    def reduce(self, op: str) -> Value:
        """Across the lanes: `or`, `fmin`, `fmax`, or `add` for integers."""
        return self.fn.call(f"llvm.vector.reduce.{op}.{self.suffix}", self.kind, 0, self)

    def fold(self, join: Callable[[Value, Value], Value]) -> Value:
        """Across the lanes, half against half. LLVM's own reductions of floats go one by one."""
        x = self
        while (half := x.lanes // 2) > 1:
            x = join(x.part(0, half), x.part(half, half))
        return join(x.lane(0), x.lane(1))

    def any(self) -> Value:
        return self.reduce("or")

    def flags(self) -> Value:
        """An integer with a bit set for each lane that is true."""
        return self.cast(f"i{self.lanes}", 0).to(I64)

    def count(self) -> Value:
        """How many lanes are true."""
        return self.fn.math("ctpop", self.flags())

    def lane(self, index: Operand) -> Value:
        return self.fn.emit(f"extractelement {self}, {self.fn.lift(index, I64)}", self.kind, 0)

    def part(self, start: int, lanes: int) -> Value:
        order = ", ".join(f"i32 {start + i}" for i in range(lanes))
        instruction = f"shufflevector {self}, {self.type} poison, <{lanes} x i32> <{order}>"
        return self.fn.emit(instruction, self.kind, lanes)

    # Pointers. An offset counts 8-byte words.

    def at(self, offset: Operand) -> Value:
        index = self.fn.lift(offset, I64)
        return self.fn.emit(f"getelementptr double, {self}, {index}", PTR, index.lanes)

    def load(self, kind: str = F64, lanes: int = 0, volatile: bool = False) -> Value:
        how = "load volatile" if volatile else "load"
        return self.fn.emit(
            f"{how} {_type(kind, lanes)}, {self}, align {_align(kind)}", kind, lanes
        )

    def store(self, value: Value) -> None:
        self.fn.write(f"store {value}, {self}, align {_align(value.kind)}")

    def prefetch(self) -> None:
        """Into the second-level cache. Any address will do."""
        self.fn.run("llvm.prefetch.p0", self, *(self.fn.constant(x, I32) for x in (0, 2, 1)))

    def load_where(self, mask: Value, otherwise: Operand) -> Value:
        """A vector load that does not touch the memory of the lanes outside `mask`."""
        rest = self.fn.vector(otherwise)
        name = f"llvm.masked.load.{rest.suffix}.p0"
        return self.fn.call(name, F64, mask.lanes, self, self.fn.constant(8, I32), mask, rest)

    def gather(self, offsets: Value) -> Value:
        """One word for each lane."""
        return self.fn.pack([self.at(offsets.lane(i)).load() for i in range(offsets.lanes)])


Operand = Value | float | int
Index = Value | int


def _type(kind: str, lanes: int) -> str:
    return f"<{lanes} x {kind}>" if lanes else kind


def _align(kind: str) -> int:
    return {BOOL: 1, I32: 4}.get(kind, 8)


def _literal(number: float, kind: str) -> str:
    if kind == F64:
        return "0x" + struct.pack(">d", number).hex()
    return str(bool(number)).lower() if kind == BOOL else str((int(number) + 2**63) % 2**64 - 2**63)


def _escaped(content: bytes) -> str:
    return "\\" + content.hex("\\") if content else ""


class Variable:
    """Something that changes as the kernel runs. LLVM keeps it in a register where it can."""

    def __init__(self, fn: Function, first: Value) -> None:
        self.kind, self._lanes = first.kind, first.lanes
        self.address = fn.reserve(first.type)
        self.set(first)

    def get(self) -> Value:
        return self.address.load(self.kind, self._lanes)

    def set(self, value: Operand, where: Value | None = None) -> None:
        fn = self.address.fn
        new = fn.lift(value, self.kind, self._lanes)
        self.address.store(new if where is None else fn.select(where, new, self.get()))


class Vectors:
    """An array of float vectors in memory."""

    def __init__(self, address: Value) -> None:
        self.address = address

    def __getitem__(self, index: Index) -> Value:
        return self.part(index).address.load(F64, self.address.fn.lanes)

    def __setitem__(self, index: Index, value: Operand) -> None:
        self.part(index).address.store(self.address.fn.vector(value))

    def set(self, index: Index, value: Operand, where: Value) -> None:
        self[index] = self.address.fn.select(where, value, self[index])

    def part(self, start: Index) -> Vectors:
        return Vectors(self.address.at(start * self.address.fn.lanes))


class Function:
    """A function being written. Its arguments are in `args`, by name."""

    def __init__(self, module: Module, name: str, arguments: dict[str, tuple[str, int]]) -> None:
        self.module, self.name, self.lanes = module, name, module.lanes
        self.args = {key: Value(self, f"%{key}", *form) for key, form in arguments.items()}
        self._numbers = count()
        self._reserved: list[str] = []
        self._body: list[str] = []
        self._exits: list[str] = []

    def write(self, instruction: str) -> None:
        self._body.append(instruction)

    def emit(self, instruction: str, kind: str, lanes: int) -> Value:
        ref = f"%v{next(self._numbers)}"
        self._body.append(f"{ref} = {instruction}")
        return Value(self, ref, kind, lanes)

    def text(self, attributes: str) -> str:
        arguments = ", ".join(map(str, self.args.values()))
        # Spilled vectors would straddle cache lines on a stack that is not realigned.
        head = f"define void @{self.name}({arguments}) nounwind alignstack(64) {attributes} {{"
        return "\n".join([head, *self._reserved, *self._body, "ret void", "}"])

    # Values

    def constant(self, number: float, kind: str, lanes: int = 0) -> Value:
        literal = _literal(number, kind)
        return Value(self, f"splat ({kind} {literal})" if lanes else literal, kind, lanes)

    def lift(self, value: Operand, kind: str, lanes: int = 0) -> Value:
        if not isinstance(value, Value):
            return self.constant(value, kind, lanes)
        if value.lanes or not lanes:
            return value
        vector = _type(value.kind, lanes)
        first = self.emit(f"insertelement {vector} poison, {value}, i32 0", value.kind, lanes)
        order = f"<{lanes} x i32> zeroinitializer"
        return self.emit(f"shufflevector {first}, {vector} poison, {order}", value.kind, lanes)

    def vector(self, value: Operand, kind: str = F64) -> Value:
        return self.lift(value, kind, self.lanes)

    def alike(self, *operands: Operand) -> list[Value]:
        values = [operand for operand in operands if isinstance(operand, Value)]
        kind = values[0].kind if values else F64
        lanes = max((value.lanes for value in values), default=0)
        return [self.lift(operand, kind, lanes) for operand in operands]

    def pack(self, scalars: Sequence[Operand], kind: str = F64) -> Value:
        vector = Value(self, "poison", kind, len(scalars))
        for i, scalar in enumerate(scalars):
            instruction = f"insertelement {vector}, {self.lift(scalar, kind)}, i32 {i}"
            vector = self.emit(instruction, kind, len(scalars))
        return vector

    def select(self, condition: Value, yes: Operand, no: Operand) -> Value:
        a, b = (self.lift(x, x.kind, condition.lanes) for x in self.alike(yes, no))
        return self.emit(f"select {condition}, {a}, {b}", a.kind, a.lanes)

    def least(self, a: Value, b: Operand) -> Value:
        """The lesser, in one instruction: `b` if either is NaN."""
        return self.select(a < b, a, b)

    def greatest(self, a: Value, b: Operand) -> Value:
        return self.select(a > b, a, b)

    def math(self, name: str, *operands: Operand) -> Value:
        args = self.alike(*operands)
        return self.call(f"llvm.{name}.{args[0].suffix}", args[0].kind, args[0].lanes, *args)

    def call(self, name: str, kind: str, lanes: int, *args: Value) -> Value:
        result = _type(kind, lanes)
        self.module.declare(name, result, args)
        return self.emit(f"call {result} @{name}({', '.join(map(str, args))})", kind, lanes)

    def run(self, name: str, *args: Value) -> None:
        """Call a function that returns nothing."""
        self.module.declare(name, "void", args)
        self.write(f"call void @{name}({', '.join(map(str, args))})")

    def run_at(self, address: Value, *args: Value) -> None:
        """The same, for a function that another module has compiled."""
        self.write(f"call void {address.ref}({', '.join(map(str, args))})")

    # Memory

    def _at_entry(self, instruction: str) -> Value:
        ref = f"%v{next(self._numbers)}"
        self._reserved.append(f"{ref} = {instruction}")
        return Value(self, ref, PTR, 0)

    def reserve(self, type_: str) -> Value:
        return self._at_entry(f"alloca {type_}")

    def vectors_in(self, argument: str, start: int) -> Vectors:
        """In the caller's memory, and usable anywhere in the function."""
        place = f"{self.args[argument]}, i64 {start * self.lanes}"
        return Vectors(self._at_entry(f"getelementptr double, {place}"))

    def variable(self, first: Operand, kind: str = F64) -> Variable:
        return Variable(self, self.lift(first, kind))

    def vectors(self, length: int) -> Vectors:
        """On the stack; in registers, if every index is a Python number."""
        return Vectors(self.reserve(f"[{max(1, length)} x {_type(F64, self.lanes)}]"))

    def table(self, numbers: Sequence[float] | Array, kind: str = F64) -> Value:
        content = np.array(numbers, {F64: np.float64, I64: np.int64, I32: np.int32}[kind]).tobytes()
        return Value(self, self.module.table(content), PTR, 0)

    # Control flow

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        inside, after = self._label(), self._label()
        self.write(f"br {condition}, label %{inside}, label %{after}\n{inside}:")
        yield
        self.write(f"br label %{after}\n{after}:")

    @contextmanager
    def loop(self) -> Iterator[None]:
        """Repeats until a `leave_if` inside it holds."""
        top, after = self._label(), self._label()
        self.write(f"br label %{top}\n{top}:")
        self._exits.append(after)
        yield
        self._exits.pop()
        self.write(f"br label %{top}\n{after}:")

    def leave_if(self, condition: Value) -> None:
        stay = self._label()
        self.write(f"br {condition}, label %{self._exits[-1]}, label %{stay}\n{stay}:")

    def range(self, start: Index, stop: Index, step: int = 1) -> Iterator[Value]:
        """A counted loop in the kernel: the body of the Python `for` is traced once."""
        counter = self.variable(start, I64)
        with self.loop():
            index = counter.get()
            self.leave_if(index >= stop)
            yield index
            counter.set(index + step)

    @contextmanager
    def denormals_flushed(self) -> Iterator[None]:
        """Decaying epidemics reach denormals, which are many times slower on x86 alone."""
        if not self.module.x86:
            yield
            return
        saved, changed = self.variable(0, I32), self.variable(0, I32)
        self.run("llvm.x86.sse.stmxcsr", saved.address)
        changed.set(saved.get() | 0x8040)  # flush to zero, and denormals are zero
        self.run("llvm.x86.sse.ldmxcsr", changed.address)
        yield
        self.run("llvm.x86.sse.ldmxcsr", saved.address)


class Module:
    """Functions that are compiled together. The first is the entry point."""

    def __init__(self, lanes: int, x86: bool) -> None:
        self.lanes, self.x86 = lanes, x86
        self.functions: dict[str, Function] = {}
        self._declared: dict[str, str] = {}
        self._tables: dict[bytes, str] = {}

    def function(self, name: str, **arguments: str | tuple[str, int]) -> Function:
        forms = {key: (f, 0) if isinstance(f, str) else f for key, f in arguments.items()}
        self.functions[name] = Function(self, name, forms)
        return self.functions[name]

    def declare(self, name: str, result: str, args: Sequence[Value]) -> None:
        if name not in self.functions and name not in self._declared:
            types = ", ".join(arg.type for arg in args)
            self._declared[name] = f"declare {result} @{name}({types})"

    def table(self, content: bytes) -> str:
        return self._tables.setdefault(content, f"@table{len(self._tables)}")

    def text(self) -> str:
        # Without these, LLVM splits 512-bit vectors in two on most Intel processors.
        wide = '"prefer-vector-width"="512" "min-legal-vector-width"="512"' if self.x86 else ""
        tables = [
            f'{name} = private constant [{len(content)} x i8] c"{_escaped(content)}", align 64'
            for content, name in self._tables.items()
        ]
        functions = [fn.text(wide) for fn in self.functions.values()]
        return "\n".join([*tables, *self._declared.values(), *functions])
