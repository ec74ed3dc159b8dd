"""Options that mean the same in every analysis, read and checked in one place."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import InputError, unknown
from epiplume.messages import note
from epiplume.model import Model, TimeLike, base_name

MAX_QUANTILES = 200

Names = str | Sequence[str] | None
Numbers = str | float | Iterable[float] | None
Times = TimeLike | Iterable[TimeLike] | None


def split(given: Names) -> list[str]:
    """A list, or names with commas between them. A comma inside brackets does not split."""
    if not isinstance(given, str):
        return list(dict.fromkeys(given or ()))
    parts, depth = [""], 0
    for character in given:
        depth += (character in "[(") - (character in "])")
        if character == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return list(dict.fromkeys(part.strip() for part in parts if part.strip()))


def numbers(given: Numbers, option: str) -> list[float]:
    parts: Any = split(given) if isinstance(given, str) else given
    try:
        return [float(x) for x in (parts if isinstance(parts, Iterable) else [parts])]
    except (TypeError, ValueError):
        raise InputError(f"{option} takes numbers with commas between, not `{given}`") from None


def among(given: Names, known: Iterable[str], kind: str) -> list[str]:
    """`I[*]` stands for every stratum of I, and so does `I` where it has no total."""
    chosen, offered = [], dict.fromkeys(known)
    for name in split(given):
        plain = re.sub(r"\s*([][,])\s*", r"\1", name)
        pattern = re.escape(plain).replace(r"\[\*\]", r"\[.+\]").replace(r"\*", "[^],]*", 8)
        pattern += r"\[.*" * ("[" not in plain)
        found = [plain] if plain in offered else [x for x in offered if re.fullmatch(pattern, x)]
        if not found:
            raise unknown(kind, name, offered)
        chosen += found
    return list(dict.fromkeys(chosen))


def choose_inputs(model: Model, given: Names, kind: str = "uncertain input") -> list[str]:
    """Uncertain inputs; a state's name stands for its initial value."""
    states = {base_name(state) for state in model.states}
    names = [f"init {x}" if base_name(x) in states else x for x in split(given)]
    return among(names, model.uncertain, kind) or list(model.uncertain)


def choose_variables(model: Model, given: Names, more: Sequence[str] = ()) -> list[str]:
    """By default the states and the definitions."""
    names = dict.fromkeys([*model.states, *model.definitions, *more])
    usual = [name for name in names if name not in model.hidden]
    parameters = [name for name in model.inputs if " " not in name]
    return among(given, [*names, *parameters], "variable") or usual or parameters


def whole(value: Any, option: str, least: int = 1, most: float = 1e10) -> int:
    if not (
        isinstance(value, int | float | np.number)
        and least <= value <= most
        and int(value) == value
    ):
        raise InputError(
            f"{option} must be a whole number from {least} to {most:,.0f}, not {value}"
        )
    return int(value)


def choose_seed(seed: int | None) -> int:
    if seed is None:
        seed = int.from_bytes(os.urandom(4)) % 10**9
        note(f"seed {seed}; give --seed {seed} to repeat this run")
    return whole(seed, "--seed", 0, 2**64)


def interval(level: float) -> tuple[float, float]:
    if not 0 < level < 1:
        hint = f" For {level:g}%, write {level / 100:g}." if 1 < level < 100 else ""
        raise InputError(f"--level must be between 0 and 1, not {level:g}.{hint}")
    return round((1 - level) / 2, 12), round((1 + level) / 2, 12)


def choose_quantiles(level: float, quantiles: Numbers = None) -> tuple[float, ...]:
    low, high = interval(level)
    chosen = (low, 0.5, high) if quantiles is None else sorted({*numbers(quantiles, "--quantiles")})
    if not 0 < len(chosen) <= MAX_QUANTILES or not all(0 <= p <= 1 for p in chosen):
        raise InputError(f"--quantiles takes up to {MAX_QUANTILES} numbers from 0 to 1")
    return tuple(chosen)


def quantile_name(p: float) -> str:
    return f"q{p:.12g}"


def few_times(model: Model, at: Times, most: int) -> Array:
    """The times asked for, or else the reporting times, thinned for a costly analysis."""
    times = model.axis.times(at)
    if at is None and len(times) > most:
        times = np.append(times[: -1 : -(-len(times) // most)], times[-1])
        note(f"{len(times)} of the times are studied; --at or --every chooses them")
    return times


# Published names for a sampler and a solver used together.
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
