"""Published names for a sampler and a solver used together."""

from typing import TypeVar

from epiplume.engine.settings import Numerics
from epiplume.errors import InputError, unknown

N = TypeVar("N", bound=Numerics)

PRESETS = {"mmcfd": ("mc", "central"), "mlhfd": ("lhs", "central"), "mmcrk": ("mc", "rk4")}


def apply_preset(method: str | None, sampler: str | None, options: N) -> tuple[str | None, N]:
    if method is None:
        return sampler, options
    if method.lower() not in PRESETS:
        raise unknown("method", method, PRESETS)
    own_sampler, own_solver = PRESETS[method.lower()]
    if sampler not in (None, own_sampler) or options.get("solver") not in (None, own_solver):
        raise InputError(
            f"--method {method} means --sampler {own_sampler} --solver {own_solver}. "
            "For another pair, give --sampler and --solver without --method."
        )
    chosen = options.copy()
    chosen["solver"] = own_solver
    return own_sampler, chosen
