"""A kernel with its buffers, for some members. It can be run again and again."""

from typing import Any

from epiplume.arrays import Array, aligned
from epiplume.engine.history import record_size
from epiplume.engine.kernel import Kernel
from epiplume.engine.system import System
from epiplume.parallel.threads import cancel_flag


class Call:
    """Fill `inputs`, and read `report` after a run. Both have a column for each member."""

    def __init__(
        self, kernel: Kernel, system: System, members: int, kept: Any, sums: Any, ring: int = 1
    ) -> None:
        self._kernel, self._width, self._members = kernel, system.width, members
        self._lanes = lanes = kernel.run.lanes
        # An odd number of blocks keeps the rows from all falling on the same cache sets.
        self._stride = stride = (-(-members // lanes) | 1) * lanes
        self._arrays = {
            "inputs": aligned(system.hoisted + system.size + 1, stride),
            "report": aligned(report_rows(system), stride),
            "carried": aligned(kernel.carried, stride),
            "work": aligned(kernel.work, lanes),
            "history": aligned(ring, record_size(len(system.lags)), lanes),
            "kept": kept,
            "sums": sums,
        }
        self._fixed = {name: x.ctypes.data for name, x in self._arrays.items()}
        self._fixed |= {"members": members, "stride": stride, "ring": ring}
        self._fixed |= {"n_kept": len(kept), "n_sums": len(sums) - 1}
        self.inputs, self.report, self.carried = (
            self._arrays[name][:, :members] for name in ("inputs", "report", "carried")
        )

    def __call__(self, times: Array, count: int, **numbers: float) -> Array:
        """[sum, time, member] at the first `count` of `times`."""
        members = self._members
        for name in ("inputs", "carried") if members % self._lanes else ():
            self._arrays[name][:, members:] = self._arrays[name][:, members - 1, None]
        out = aligned(self._fixed["n_sums"], count, self._stride)
        saved = aligned(count, self._width, self._lanes)
        self._kernel.run(
            **self._fixed,
            **numbers,
            out=out,
            saved=saved,
            times=times,
            n_times=count,
            cancel=cancel_flag(),
        )
        cancel_flag()  # a kernel that was called off leaves nothing worth reading
        return out[..., :members]


def report_rows(system: System) -> int:
    return 3 + 2 * system.size + 2 * len(system.watches) + system.reacting
