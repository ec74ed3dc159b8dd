"""Published names for a sampler and a solver used together."""

from collections.abc import Mapping
from typing import Any

from epiplume.errors import InputError, unknown

PRESETS = {"mmcfd": ("mc", "central"), "mlhfd": ("lhs", "central"), "mmcrk": ("mc", "rk4")}


def apply_preset(method: str | None, options: Mapping[str, Any]) -> dict[str, str]:
    """The options that `method` stands for. Given draws need no sampler."""
    if method is None:
        return {}
    if method.lower() not in PRESETS:
        raise unknown("method", method, PRESETS)
    sampler, solver = PRESETS[method.lower()]
    if options.get("sampler") not in (None, sampler) or options.get("solver") not in (None, solver):
        raise InputError(
            f"--method {method} means --sampler {sampler} --solver {solver}. "
            "For another pair, give --sampler and --solver without --method."
        )
    return {"solver": solver} | ({"sampler": sampler} if options.get("draws") is None else {})
