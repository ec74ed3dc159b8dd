"""The options that commands share, each with its help and its default, and their usual groups.

Those of the solvers and of the data reader stand beside the code that they steer.
"""

from typing import Annotated, Any, TypedDict

from epiplume.data.options import Reading
from epiplume.engine import Numerics
from epiplume.files import PathLike
from epiplume.model import TimeLike
from epiplume.option import Option
from epiplume.options.choices import Names, Numbers, Times

Set = Annotated[Names, Option("LINE", "Add a line to the model, or replace one.", repeatable=True)]
ScenarioName = Annotated[str | None, Option("NAME", "Run this scenario instead of the baseline.")]
Amounts = Annotated[bool, Option("", "Report SBML species as amounts, not as concentrations.")]
Variables = Annotated[Names, Option("A,B", "Report these variables only.")]
Seed = Annotated[int | None, Option("N", "The seed that repeats a run. By default one is chosen.")]
Level = Annotated[float, Option("P", "The probability that an interval covers.", 0.95)]
Quantiles = Annotated[Numbers, Option("P,P", "Report these quantiles instead of the interval.")]
AllowFailures = Annotated[bool, Option("", "Go on even if over 1% of the members fail.", False)]
Data = Annotated[Any, Option("FILE", "The table of observed values.", repeatable=True)]
DataUntil = Annotated[TimeLike | None, Option("TIME", "Leave out the data after this time.")]
Free = Annotated[Names, Option("A,B", "The inputs to estimate; by default all with a prior.")]
GivenDraws = Annotated[Any, Option("FILE", "Take the members from a table, or a run's folder.")]
DrawMissing = Annotated[bool, Option("", "Draw the inputs that --draws lacks from their priors.")]
Samples = Annotated[int | None, Option("N", "How many members to run.", 4096, implied=True)]
Order = Annotated[int, Option("K", "The terms of adm after the first, or the iterations of vim.")]
MaxRuns = Annotated[int | None, Option("N", "Stop after this many runs of the model.")]
CheckpointFolder = Annotated[
    PathLike | None, Option("DIR", "Keep checkpoints in this folder, and save the run there.")
]
Resume = Annotated[bool, Option("", "Go on from the checkpoint in --out.")]


Particles = Annotated[
    int | None, Option("N", "Particles in a filter; by default, as many as are needed.")
]


class Filtering(TypedDict, total=False):
    """With a stochastic solver and data, the members go on from the filtered states."""

    particles: Particles
    filter_until: Annotated[
        TimeLike | None, Option("TIME", "Follow the data only up to this time.")
    ]


class Edits(Reading, total=False):
    set: Set


class Span(Edits, total=False):
    until: Annotated[TimeLike | None, Option("TIME", "The time to stop at, as a number or a date.")]
    every: Annotated[float | None, Option("SPAN", "The reporting interval.")]


class Shown(Span, total=False):
    at: Annotated[Times, Option("T,T", "Report at these times only.")]
    variables: Variables


class Solving(Shown, Numerics, total=False):
    scenario: ScenarioName


class Sampling(Edits, total=False):
    samples: Samples
    sampler: Annotated[str | None, Option("NAME", "lhs, mc, sobol or halton.", "lhs", implied=True)]
    draws: GivenDraws
    draw_missing: DrawMissing
    seed: Seed
    level: Level


class Running(Numerics, Sampling, total=False):
    allow_failures: AllowFailures


class Forecasting(Running, Solving, total=False):
    """Many members, followed over time."""


class Calibration(Numerics, Edits, total=False):
    data: Data
    free: Free
    until: DataUntil
    seed: Seed
    level: Level


class Fitting(Calibration, total=False):
    optimizer: Annotated[str | None, Option("NAME", "levenberg-marquardt, newton or nelder-mead.")]
    starts: Annotated[int, Option("N", "How many searches start from different points.", 32)]
