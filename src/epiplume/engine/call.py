"""A kernel with its buffers, for some members. It can be run again and again."""

import math
import weakref

import numpy as np

from epiplume.arrays import Array, aligned
from epiplume.engine.history import record_size
from epiplume.engine.kernel import Kernel
from epiplume.engine.saving import Layout
from epiplume.engine.system import System
from epiplume.parallel.threads import cancel_flag, worker_local

_WORTH_KEEPING = 2**22  # bytes; a large array may come from the system, which first clears it

# glibc hands freed blocks back to the system until it has seen a larger one freed, so each chunk
# would fault its temporaries in anew. This block is never touched, and costs nothing.
np.empty(30 * 2**20, np.uint8)


class Call:
    """Fill `inputs`, and read `report` after a run. Both have a column for each member."""

    def __init__(
        self, kernel: Kernel, system: System, members: int, layout: Layout, ring: int = 1
    ) -> None:
        self._kernel, self._layout, self._members = kernel, layout, members
        self._lanes = lanes = kernel.run.lanes
        # An odd number of blocks keeps the rows from all falling on the same cache sets.
        self._stride = stride = (-(-members // lanes) | 1) * lanes
        self._arrays = {
            "inputs": aligned(system.hoisted + system.size + 1, stride),
            "report": aligned(report_rows(system), stride),
            "carried": aligned(kernel.carried, stride),
            "work": aligned(kernel.work, lanes),
            "history": aligned(ring, record_size(len(system.lags)), lanes),
            "saved": aligned(layout.vectors, lanes),
        }
        self._fixed = {name: x.ctypes.data for name, x in self._arrays.items()}
        self._fixed |= {"members": members, "stride": stride, "ring": ring}
        self._fixed |= layout.arguments
        self.inputs, self.report, self.carried = (
            self._arrays[name][:, :members] for name in ("inputs", "report", "carried")
        )

    def __call__(self, times: Array, count: int, **numbers: float) -> Array:
        """[sum, time, member] at the first `count` of `times`."""
        members = self._members
        for name in ("inputs", "carried") if members % self._lanes else ():
            self._arrays[name][:, members:] = self._arrays[name][:, members - 1, None]
        out = _room(self._layout.rows, count, self._stride)
        self._kernel.run(
            **self._fixed,
            **numbers,
            out=out,
            times=times,
            n_times=count,
            cancel=cancel_flag(),
        )
        cancel_flag()  # a kernel that was called off leaves nothing worth reading
        return out[..., :members]


def report_rows(system: System) -> int:
    return 3 + 2 * system.size + 2 * len(system.watches) + system.reacting


def _room(*shape: int) -> Array:
    """A worker's last large array is used again, if nothing refers to it any more."""
    if 8 * (size := math.prod(shape)) < _WORTH_KEEPING:
        return aligned(*shape)
    last = worker_local()
    if not hasattr(last, "lent") or last.lent() is not None or len(last.whole) < size:
        last.whole = aligned(size)
    lent = np.frombuffer(last.whole.data, count=size)  # every view keeps this alive
    last.lent = weakref.ref(lent)
    return lent.reshape(shape)
