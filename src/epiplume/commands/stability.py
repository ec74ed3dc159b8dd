"""Equilibria with their eigenvalues, and the basic reproduction number."""

from collections.abc import Iterable
from typing import Annotated, Any, Unpack

import numpy as np

from epiplume.analysis.dynamics.equilibria import Equilibrium, classify, find_equilibria
from epiplume.analysis.dynamics.next_generation import NextGeneration
from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.ensemble.members import Members
from epiplume.ensemble.precedence import swept
from epiplume.errors import InputError, listing
from epiplume.expr import graph
from epiplume.io.loading import ModelLike
from epiplume.messages import note, percent, plural, warn
from epiplume.model import USUAL, Feature, TimeLike, infection
from epiplume.model.field import Field
from epiplume.options import Names, Option, choices, quantile_name
from epiplume.options.shared import Sampling, ScenarioName
from epiplume.results import ModelResult, Table, Tables, with_interval
from epiplume.stats.quantiles import describe

MAX_STATES = 300
MAX_SAMPLES = 10**6
_FREE = "disease-free"
_AT_EQUILIBRIUM = "the disease-free equilibrium that births and deaths lead to"
_AS_STATED = "the stated population, with nobody infected or immune from infection"


class Stability(ModelResult):
    """`R0` is at the nominal values, and None for a model without an infection."""

    equilibria: tuple[Equilibrium, ...]
    infected: tuple[str, ...]
    R0: float | None
    R0_formula: str | None
    R0_at: str | None  # the population that it is for, in words
    _spread: dict[str, float]
    field: Field
    plane: tuple[str, ...]

    def heading(self) -> list[str]:
        at = "medians of the draws" if "draws" in self.options else "nominal values"
        lines = [f"{self.model.title}: equilibria at the {at}"]
        if self.R0 is not None:
            formula = f"{self.R0_formula} = " if self.R0_formula else ""
            lines.append(f"R0 = {formula}{self.R0:.6g}, with {listing(self.infected)} infected")
            lines.append(f"R0 is for {self.R0_at}.")
        return lines

    def usual_tables(self) -> Tables:
        return {"stability": lambda: self._rows(split=True)}

    def plots(self) -> list[str]:
        return ["stability.phase", "stability.eigenvalues"]

    def sentences(self) -> Iterable[str]:
        if self.R0 is not None:
            # The median, since a best fit can lie outside the interval of a posterior.
            when = "at the rates of the start, " * ("t" in graph.names(*self.field.rates))
            low, middle, high = list(self._spread.values())[1:] or [self.R0] * 3
            verdict = (
                "can spread" if low > 1 else "dies out" if high < 1 else "may or may not spread"
            )
            yield f"R0 is {with_interval(low, middle, high)}: {when}from a few cases, it {verdict}."

    def methods(self) -> Iterable[str]:
        if self.R0 is not None:
            matrix = f"the next-generation matrix, with {listing(self.infected)} infected"
            yield f"R0 is the spectral radius of {matrix}, in {self.R0_at}."

    def view(self) -> Table:
        return Table({k: x for k, x in self._rows(split=False).columns.items() if k != "detail"})

    def overview(self) -> Table:
        points = self.equilibria
        table = Table.of_rows(("equilibrium", "kind"), [(x.name, x.kind) for x in points])
        return table.beside({k: [x.state[k] for x in points] for k in self.field.states[:8]})

    def _rows(self, split: bool) -> Table:
        rows: list[tuple[str, str, Any, str]] = []
        if self.R0 is not None:
            rows.append((_FREE, "R0", self.R0, self.R0_formula or ""))
            rows += [(_FREE, f"R0 {key}", value, "") for key, value in self._spread.items()]
        for point in self.equilibria:
            found: list[tuple[str, Any]] = [] if split else [("kind", point.kind)]
            found += point.state.items()
            for i, x in enumerate(point.eigenvalues.tolist(), 1):
                if split:
                    found.append((f"eigenvalue {i} real", x.real))
                    found.append((f"eigenvalue {i} imaginary", x.imag))
                else:
                    found.append(
                        (f"eigenvalue {i}", f"{x.real:.5g}" + f" {x.imag:+.5g}i" * bool(x.imag))
                    )
            rows += [(point.name, key, value, point.kind) for key, value in found]
        return Table.of_rows(("equilibrium", "quantity", "value", "detail"), rows)


_COMMAND = Command(
    supports=USUAL - {Feature.LAGS},
    defaults={"level": 0.9, "samples": 1024},
    helps={"samples": "Draws for the interval of R0."},
)


@_COMMAND
def stability(
    model: ModelLike,
    *,
    infected: Annotated[Names, Option("A,B", "The infected states, if not inferred.")] = None,
    at: Annotated[TimeLike | None, Option("TIME", "When rates that follow t are held.")] = None,
    variables: Annotated[Names, Option("A,B", "The two states of the phase plane.")] = None,
    scenario: ScenarioName = None,
    **options: Unpack[Sampling],
) -> Stability:
    """Find the equilibria, their stability, and R0.

    Plots: phase, eigenvalues.
    """
    request = Request(_COMMAND, model, options, scenario=scenario)
    model, seed = request.model, request["seed"]
    if not 0 < len(model.states) <= MAX_STATES:
        raise InputError(f"`stability` takes from 1 state to the limit of {MAX_STATES}")
    plane, levels = choices.among(variables, model.states, "state"), request.levels
    if len(plane) not in (0, 2):
        raise InputError("--variables takes the two states of the phase plane")
    members = None if request["draws"] is None else request.members()
    if members:
        note("R0 and the equilibria are at the medians of the draws")
        centre = swept(members.all(), ()).columns
        model = model.centred({k: float(x[0]) for k, x in centre.items() if k in model.inputs})
    field = Field(model, model.axis.start if at is None else model.axis.read(at, "--at"))
    timed = "t" in graph.names(*field.rates)
    if timed:
        note(f"rates that depend on time are held as they are at {model.axis.phrase(field.t)}")
    if model.events or model.triggers:
        note("events play no part in equilibria")
    generation = _next_generation(field, infected)
    known, number, spread, where = [], None, {}, None
    if generation:
        number = float(generation.number(model.nominal)[0])
        _, settled = generation.disease_free(model.nominal, 1)
        known, where = generation.resting(), _AT_EQUILIBRIUM if settled[0] else _AS_STATED
        note(f"R0 is for {where}")
        if model.uncertain or members:
            seed, spread = request.seed, _spread(generation, members or request.members(), levels)
    found = find_equilibria(field, known, long_run=not (timed or model.events or model.triggers))
    if not found:
        note("no equilibrium was found. The search is from many starts, and may miss one.")
    return Stability(
        model=model,
        seed=seed,
        equilibria=_named(field, found, generation.infected if generation else []),
        infected=tuple(field.states[i] for i in generation.infected) if generation else (),
        R0=number,
        R0_at=where,
        R0_formula=generation.formula() if generation else None,
        _spread=spread,
        field=field,
        plane=tuple(plane),
    )


def _next_generation(field: Field, given: Names) -> NextGeneration | None:
    gains = infection.find_gains(field)
    chosen = [field.states.index(x) for x in choices.among(given, field.model.states, "state")]
    if leaking := [
        field.states[i] for i in chosen if i not in infection.stays_empty(field, chosen)
    ]:
        raise InputError(
            f"{listing(leaking)} can fill even when all of --infected are empty, so there is no "
            "disease-free state. List every state that carries infection, latent ones too."
        )
    infected = chosen or infection.infer_infected(field, gains)
    if not infected:
        note("no infection was recognised, so there is no R0; --infected names the states")
        return None
    generation = NextGeneration(field, gains, infected)
    number = generation.number(field.model.nominal)[0]
    if number == 0 and not chosen and all(x.source is None for x in gains if x.contact):
        note("no infection was recognised, so there is no R0; --infected names the states")
        return None
    if np.isnan(number):
        names = listing(field.states[i] for i in infected)
        problem = f"R0 is not defined with {names} infected: each needs a way out, at a finite rate"
        if chosen:
            raise InputError(problem)
        note(problem)
        return None
    return generation


def _spread(
    generation: NextGeneration, members: Members, levels: tuple[float, ...]
) -> dict[str, float]:
    choices.whole(members.size, "--samples", most=MAX_SAMPLES)
    draws, model = members.all(), generation.field.model
    batch = max(1, 2**22 // len(generation.field.states) ** 2)
    parts = (draws.take(slice(i, i + batch)) for i in range(0, len(draws), batch))
    numbers = np.concatenate([generation.number(model.values(x.columns), len(x)) for x in parts])
    finite = ~np.isnan(numbers)
    if not finite.all():
        warn(f"R0 is not defined in {plural(int((~finite).sum()), 'draw')}, which are left out")
    if not finite.any():
        return {}
    numbers, weights = numbers[finite], draws.take(finite).weights
    above = float(np.average(numbers > 1, weights=weights))
    note(f"R0 is above 1 in {percent(above)} of {members}")
    mean, _, *found = describe(numbers[None], levels, weights)[:, 0].tolist()
    return {"mean": mean, **dict(zip(map(quantile_name, levels), found, strict=True))}


def _named(
    field: Field, found: list[tuple[Array, Any]], infected: list[int]
) -> tuple[Equilibrium, ...]:
    kinds = [("endemic" if x[infected].any() else _FREE) if infected else "" for x, _ in found]
    named = []
    for i, ((point, values), kind) in enumerate(zip(found, kinds, strict=True)):
        count = kinds[: i + 1].count(kind)
        name = kind if kind and count == 1 else f"{kind or 'equilibrium'} {count}"
        state = dict(zip(field.states, point.tolist(), strict=True))
        named.append(Equilibrium(name, state, values, classify(values)))
    return tuple(named)
