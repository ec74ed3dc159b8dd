"""Finding equilibria from many starts, and telling their kind."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.ensemble.failures import compartments
from epiplume.ensemble.nominal import nominal_run
from epiplume.messages import note
from epiplume.model.field import Field

MOST = 20
_ROUNDS = 80


@dataclass(frozen=True)
class Equilibrium:
    """`eigenvalues` leave out the zero that each conserved total adds."""

    name: str
    state: dict[str, float]
    eigenvalues: Any
    kind: str


def find_equilibria(
    field: Field, known: Sequence[Array], long_run: bool
) -> list[tuple[Array, Any]]:
    """Each point with its eigenvalues. `known` points come first, and are kept in any case."""
    ending = _ending(field) if long_run else []
    points = _newton(field, np.array([*known, *ending, *_starts(field)]))
    watched = [state in compartments(field.model) for state in field.states]
    found: list[tuple[Array, Any]] = []
    degenerate: list[tuple[Array, Any]] = []
    for i, point in enumerate(points):
        if np.isnan(point).any() or (point[watched] < 0).any() or len(found) >= MOST:
            continue
        sizes = np.maximum(abs(point), 1e-3 * field.scale)
        if any((abs(point - x) < 1e-5 * sizes).all() for x, _ in [*found, *degenerate]):
            continue
        values = eigenvalues(field, point)
        flat = abs(values).min(initial=np.inf) <= 1e-9 * abs(values).max(initial=0)
        (degenerate if flat and i >= len(known) + len(ending) else found).append((point, values))
    if len(degenerate) > 4:
        note("the equilibria form a continuum, of which only landmarks are shown")
        return found or degenerate[:1]
    return found + degenerate


def _starts(field: Field) -> Array:
    """Across the population's scale and far below it, and on the faces where states are empty."""
    n, rng = len(field.states), np.random.default_rng(0)
    count = int(np.clip(4e6 // n**3, 24, 400))
    points = field.scale * rng.dirichlet(np.ones(n + 1), count)[:, :n]
    points[count // 3 :] *= 10 ** rng.uniform(-3, 2, points[count // 3 :].shape)
    points[::2] *= rng.random(points[::2].shape) < 0.6
    signed = [state not in compartments(field.model) for state in field.states]
    points[:, signed] *= rng.choice([-1, 1], points[:, signed].shape)
    return np.vstack([field.start(), points, -points[: count // 4]])


def _ending(field: Field) -> list[Array]:
    model, start = field.model, field.model.axis.start
    end = start + 100 * ((model.axis.end or start + 100) - start)
    run = nominal_run(model, np.array([end]), model.states, max_steps=20_000)
    return [run.last[:, 0]] if run.ok[0] else []


@np.errstate(all="ignore")
def _newton(field: Field, points: Array) -> Array:
    """Gauss-Newton within the totals that the model conserves. NaN where it does not settle."""
    moving, fixed = field.spaces
    points = points - (points - field.start()) @ fixed.T @ fixed
    for _ in range(_ROUNDS):
        rates, jacobian = field(points) @ moving.T, moving @ field.jacobian(points) @ moving.T
        finite = np.isfinite(rates).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
        points[~finite], rates[~finite], jacobian[~finite] = np.nan, 0, 0
        steps = (np.linalg.pinv(jacobian, rtol=1e-13) @ rates[..., None])[..., 0] @ moving
        points = points - steps
        if not (abs(steps) > 1e-14 * field.scale).any():
            break
    rounded = np.where(abs(points) < 1e-12 * field.scale, 0.0, points)
    # Rates are judged against the terms that make them up, which the Jacobian measures.
    terms = (abs(field.jacobian(rounded)) @ (abs(rounded) + 1e-4 * field.scale)[..., None])[..., 0]
    settled = (abs(field(rounded)) <= 1e-8 * terms).all(axis=1) & np.isfinite(terms).all(axis=1)
    settled &= abs(rounded).max(axis=1) < 1e9 * field.scale
    return np.where(settled[:, None], rounded, np.nan)


def eigenvalues(field: Field, point: Array) -> Any:
    moving = field.spaces[0]
    values = np.linalg.eigvals(moving @ field.jacobian(point[None])[0] @ moving.T).astype(complex)
    noise = 1e-12 * abs(values).max(initial=0)
    values = values.real * (abs(values.real) > noise) + 1j * values.imag * (
        abs(values.imag) > noise
    )
    return np.sort(values + 0.0)[::-1]


def classify(values: Any) -> str:
    zero = abs(values) <= 1e-9 * abs(values).max(initial=0)
    # Parameters are given to a few digits, so a Hopf point is never hit exactly.
    circling = ~zero & (abs(values.real) < 1e-3 * abs(values.imag))
    rest = values.real[~zero & ~circling]
    if (rest > 0).any():
        if (rest < 0).any():
            return "saddle (unstable)"
        return "unstable focus" if values.imag.any() else "unstable node"
    if circling.any():
        return "centre or Hopf point"
    if zero.any() or not len(values):
        return "neutral (zero eigenvalue)"
    return "stable focus" if values.imag.any() else "stable node"
