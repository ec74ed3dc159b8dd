"""The state of NUTS chains at each mode, or of particle chains, as a checkpoint."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from epiplume.inference.checkpoints import write_archive
from epiplume.inference.mcmc.nuts import Nuts, State
from epiplume.inference.posterior.approximation import Mode
from epiplume.inference.posterior.arrow import Arrow
from epiplume.inference.posterior.density import Density, Rescaling

NAME = "chains.npz"
SECONDS = 5.0  # between checkpoints, so a short run writes none
# These names are the format.
_ARRAYS = ("points", "centre", "draws", "statistics")
_NUMBERS = ("step_size", "window", "target", "thin", "calls", "runs", "retuned")
_AXES = ("top", "cross", "own")
OF_PARTICLES = "particles"  # in place of a mode's number
_PARTICLE_PARTS = {"archive", "kept", "first", "step", "thin", "log_weights", "z", "log_likelihood"}
_PARTICLE_PARTS |= {"stride", "runs", "particles", "random"}


@dataclass
class Checkpoint:
    """The modes are found again from the seed, and `saved` has what was done at each."""

    folder: Path | None
    seed: int
    identity: dict[str, Any]
    saved: dict[str, dict[str, Any]] = field(default_factory=dict)
    _written: float = field(default_factory=time.monotonic)

    def keep(self, mode: int, chains: Nuts) -> None:
        state, rescaling = chains.state, chains.density.rescaling
        parts = {
            **{name: getattr(state, name) for name in _ARRAYS + _NUMBERS},
            **{name: getattr(state.axes, name) for name in _AXES},
            **{f"rotation{k}": x for k, x in enumerate(rescaling.rotations)},
            **{f"shear{k}": x for k, x in enumerate(rescaling.shears)},
            "rescaling": np.array([rescaling.precision, rescaling.pull]),
            "step": chains.density.step,
        }
        self.hold(str(mode), parts)

    def hold(self, name: str, parts: dict[str, Any]) -> None:
        self.saved[name] = parts
        if time.monotonic() - self._written > SECONDS:
            self.write()

    def write(self, finished: bool = False) -> None:
        if self.folder:
            arrays = {
                f"{k} {name}": x for k, parts in self.saved.items() for name, x in parts.items()
            }
            record = {"seed": self.seed, "identity": self.identity, "finished": finished}
            write_archive(self.folder / NAME, record, arrays)
        self._written = time.monotonic()

    def remove(self) -> None:
        if self.folder:
            (self.folder / NAME).unlink(missing_ok=True)

    def restored(self, k: int, mode: Mode) -> tuple[Density, State] | None:
        if not (parts := self.saved.get(str(k))):
            return None
        runs = range(len(mode.density.priors.rotated))
        matrices = (tuple(parts[f"{name}{j}"] for j in runs) for name in ("rotation", "shear"))
        density = mode.density.using(Rescaling(*parts["rescaling"], *matrices))
        if parts["step"] != density.step:
            likely = density.problem.draws(density.values(parts["points"]))
            density = density.with_step(parts["step"], likely)
        axes = Arrow(mode.axes.layout, *(parts[name] for name in _AXES))
        return density, State(axes=axes, **{name: parts[name] for name in _ARRAYS + _NUMBERS})


def checkpoint_from(folder: Path | None, record: Any, arrays: Any) -> Checkpoint:
    saved: dict[str, dict[str, Any]] = {}
    for key in set(arrays) - {"record"}:
        mode, name = key.split()
        saved.setdefault(mode, {})[name] = x.item() if (x := arrays[key]).ndim == 0 else x
    of_nuts = {*_ARRAYS, *_NUMBERS, *_AXES, "rescaling", "step"}
    if any(
        (_PARTICLE_PARTS if k == OF_PARTICLES else of_nuts) - x.keys() for k, x in saved.items()
    ):
        raise ValueError
    return Checkpoint(folder, int(record["seed"]), record["identity"], saved)
