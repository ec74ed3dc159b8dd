"""Storing the chosen lanes of a vector side by side, without a branch, on any processor."""

from epiplume.jit.ir import F64, I32, I64, Value
from epiplume.jit.native import host


def store_packed(address: Value, values: Value, chosen: Value) -> None:
    """Up to a whole vector is written at `address`. What follows the chosen values is junk."""
    if host().has("avx512f"):
        # LLVM offers this intrinsic everywhere, but ends the process where it has to emulate it.
        fn, name = values.fn, f"llvm.experimental.vector.compress.{values.suffix}"
        # With zeros for the rest, Zen would wait for the register's earlier value.
        address.store(fn.call(name, F64, values.lanes, values, chosen, values))
    elif host().has("avx2"):
        _in_fours(address, values, chosen)
    else:
        for i in range(values.lanes):
            address.store(values.lane(i))
            address = address.at(chosen.lane(i).to(I64))


def _in_fours(address: Value, values: Value, chosen: Value) -> None:
    """AVX2 permutes only 32-bit lanes freely, so each float moves as two halves."""
    fn = values.fn
    orders = [sorted(range(8), key=lambda i: ~flags >> i // 2 & 1) for flags in range(16)]
    table = fn.table([i for order in orders for i in order], I32)
    for start in range(0, values.lanes, 4):
        flags = (chosen.flags() >> start) & 15
        halves, order = values.part(start, 4).cast(I32, 8), table.at(flags * 4).load(I32, 8)
        address.store(fn.call("llvm.x86.avx2.permd", I32, 8, halves, order))
        address = address.at(fn.math("ctpop", flags))
