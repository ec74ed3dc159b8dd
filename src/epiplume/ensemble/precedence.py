"""Which source gives an input its value. From the weakest to the strongest:

1. The model file.
2. A distribution given with --set. It replaces the file's line, in `language.build`.
3. A column of --draws.
4. A fixed value given with --set.
5. A sweep, which varies some inputs and holds the others at their centre.
6. A scenario, which acts on whatever the others give, in `model.scenarios`.

Whatever uses an input follows it, unless a stronger source gives that a value of its own.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epiplume.data.options import Reading
from epiplume.errors import listing
from epiplume.io.runs import record_of
from epiplume.messages import note, warn
from epiplume.model import Draws, Model
from epiplume.model.sampling import completed
from epiplume.results import Result
from epiplume.stats.quantiles import quantiles_of
from epiplume.stats.resampling import systematic


def apply_draws(
    model: Model, given: Any, reading: Reading, fill: np.random.Generator | None, size: int | None
) -> Draws:
    """With `fill`, missing inputs are drawn. With `size`, the draws are repeated to that many."""
    from epiplume.data.draws import read_draws

    draws = read_draws(
        getattr(given, "draws", given) if isinstance(given, Result) else given, model, reading
    )
    lines = {name: model.inputs[name] for name in draws.columns if name in model.inputs}
    changed = {name: item for name, item in lines.items() if not item.line.number}
    if fixed := [name for name, item in changed.items() if not (item.prior or item.fuzzy)]:
        warn(f"--set fixes {listing(fixed)}, so the values in --draws are not used for that")
        draws = Draws(
            {k: x for k, x in draws.columns.items() if k not in fixed},
            draws.weights,
            size=len(draws),
        )
    fitted = str(record_of(given).get("model", "")).split("\n") if changed else []
    if lost := [k for k, x in changed.items() if k not in fixed and x.line.text not in fitted]:
        warn(f"--draws gives {listing(lost)}, so the distribution in --set has no effect")
    if size is not None:
        draws = draws.take(
            systematic(np.ones(len(draws)) if draws.weights is None else draws.weights, size)
        )
        draws = Draws(draws.columns, size=size)
    missing = [x for x in model.uncertain if x not in draws.columns and x not in model.steps]
    if missing and fill:
        note(f"not among the draws, so drawn from the priors: {listing(missing)}")
        draws = completed(model, draws, missing, fill)
    elif missing:
        warn(
            f"not among the draws, so held at the nominal value: {listing(missing)}. The intervals "
            "leave out that uncertainty; --draw-missing draws it from the priors."
        )
    if broken := int(
        np.sum(~np.broadcast_to(model.allows(model.values(draws.columns)), len(draws)))
    ):
        warn(f"{broken:,} of the draws break a `require` line; they are used as given")
    return draws


def swept(draws: Draws, names: Sequence[str]) -> Draws:
    """With the other columns at their medians, since a prior's centre may be far from all draws."""
    held = {k: x for k, x in draws.columns.items() if k not in names}
    medians = {
        k: np.full(len(x), quantiles_of(x[None], [0.5], draws.weights)[0, 0])
        for k, x in held.items()
    }
    return Draws({**draws.columns, **medians}, draws.weights, size=len(draws))
