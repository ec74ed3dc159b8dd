"""Every option of the command line, described once. A command takes those of its function."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import click


class _Count(click.ParamType):  # type: ignore[type-arg]
    """A whole number, also as 1e6 or 1_000_000."""

    name = "whole number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        with suppress(ValueError):
            if float(value).is_integer():
                return int(value) if str(value).isdecimal() else int(float(value))
        raise click.BadParameter(f"`{value}` is not a whole number.", ctx, param)


@dataclass(frozen=True)
class Option:
    metavar: str  # empty for a flag
    help: str
    type: Any = str
    repeatable: bool = False
    also: str = ""  # another spelling


COUNT = _Count()

OPTIONS = {
    # Which members
    "samples": Option("N", "How many members; by default 4096.", COUNT),
    "stability.samples": Option("N", "Draws for the interval of R0; by default 1024.", COUNT),
    "distribution.samples": Option("N", "How many members; by default 10000.", COUNT),
    "sensitivity.samples": Option("N", "By default 4096; for sobol, 16384 base points.", COUNT),
    "sampler": Option("NAME", "lhs (default), mc, sobol or halton."),
    "forecast.method": Option("NAME", "A sampler and a solver together: mmcfd, mlhfd or mmcrk."),
    "draws": Option("FILE", "Take the members from a table, or from the folder of a run."),
    "seed": Option("N", "Makes the run repeatable. Without it, one is chosen and shown.", COUNT),
    "precision": Option(
        "E", "Add members, up to --samples, until standard errors are below E.", float
    ),
    "allow_failures": Option("", "Go on even if more than 1% of the members fail."),
    # What to report
    "level": Option("P", "The share that an interval covers.", float),
    "quantiles": Option("P,P", "Report these quantiles instead of the interval."),
    "until": Option("TIME", "Where to stop: a number or a date."),
    "every": Option("SPAN", "The reporting interval.", float),
    "at": Option("T,T", "Report at these times only."),
    "variables": Option("A,B", "Report these variables only."),
    "paths": Option("N", "Members in --table paths and --kind paths.", COUNT),
    "set": Option("LINE", "Add a model line, or replace the one for that name.", repeatable=True),
    # How to solve
    "solver": Option(
        "NAME",
        "auto (default), tsit5, rosenbrock, rkf45, rk78; with fixed steps euler, central, rk2, "
        "rk4, backward-euler, nsfd; "
        "for chance in whole numbers gillespie, tau-leap, master.",
    ),
    "step": Option("H", "Take fixed steps of this length.", float),
    "rtol": Option("E", "Relative tolerance of an adaptive solver.", float),
    "atol": Option("E", "Absolute tolerance of an adaptive solver.", float),
    "max_steps": Option("N", "Steps that an adaptive solver may take for one member.", COUNT),
    "threads": Option("N", "Threads to use; by default one per core.", COUNT),
    # Methods and stability
    "compare.method": Option(
        "A,B", "Solvers, presets such as mmcfd, adm and vim.", also="--methods"
    ),
    "compare.step": Option("H,H", "The steps to try.", also="--steps"),
    "compare.samples": Option("N,N", "The numbers of members to try, for presets."),
    "compare.data": Option("FILE", "Reference values. Without them, a highly accurate solution."),
    "series.method": Option("NAME", "adm (Adomian decomposition) or vim (variational iteration)."),
    "order": Option("K", "Terms of adm after the first, or iterations of vim.", COUNT),
    "series.tolerance": Option("E", "The error allowed, as a share of a variable's size.", float),
    "infected": Option("A,B", "The infected states, for R0. By default they are inferred."),
    "stability.at": Option("TIME", "The time at which rates that depend on t are held."),
    "stability.variables": Option("A,B", "The two states of the phase plane."),
    # Calibration
    "free": Option("A,B", "The inputs to estimate. By default all that have a distribution."),
    "optimizer": Option("NAME", "levenberg-marquardt or nelder-mead."),
    "starts": Option("N", "How many searches start from different points.", COUNT),
    "profile": Option("", "Give profile-likelihood intervals, which need not be symmetric."),
    "calibration.until": Option("TIME", "Leave out the data after this time."),
    "bootstrap.samples": Option("N", "How many data sets to make and refit.", COUNT),
    "bootstrap.method": Option(
        "NAME", "normal, resample, block or parametric. By default it follows from the model."
    ),
    "block_length": Option("N", "Rows in a block, for --method block.", COUNT),
    "lags": Option("N", "The longest lag to test for autocorrelation.", COUNT),
    "particles": Option("N", "Accepted draws in each generation, for each model.", COUNT),
    "abc.tolerance": Option("E", "The distance to reach, by a schedule that adapts.", float),
    "tolerances": Option("E,E", "The distance for each generation instead, falling."),
    "distance": Option("NAME", "rmse, mae or relative (the mean relative error)."),
    "kernel": Option("NAME", "How particles are perturbed: normal or uniform."),
    "generations": Option("N", "Stop after this many generations.", COUNT),
    "max_runs": Option("N", "Stop after this many runs of the model.", COUNT),
    "max_seconds": Option("S", "Stop after this long.", float),
    "resume": Option("", "Go on from the checkpoint in --out."),
    "mcmc.samples": Option("N", "Draws to keep, over all chains.", COUNT),
    "chains": Option("N", "How many chains run side by side.", COUNT),
    "after": Option("TIME", "Score only the data after this; by default, after those fitted."),
    # Policy
    "scenario": Option("NAME", "Run this scenario of the model instead of the baseline."),
    "outcomes.scenario": Option("A,B", "The scenarios to set beside the baseline; by default all."),
    "outcomes.variables": Option("A,B", "Report these outcomes only."),
    "sensitivity.method": Option("NAME", "prcc, sobol, pca or sweep."),
    "sensitivity.variables": Option("A,B", "States, definitions or outcomes; by default all."),
    "parameters": Option("A,B", "The inputs to study. The others stay nominal."),
    "group": Option("NAME=A,B", "Inputs that a sweep varies together.", repeatable=True),
    # Fuzzy inputs
    "alphas": Option("A,A", "The levels of membership at which to cut, from 0 to 1."),
    "fuzzy.method": Option("NAME", "search, or interval for RK4 in interval arithmetic."),
    "fuzzy.samples": Option("N", "Points inside each box from which the search starts.", COUNT),
    "distribution.sampler": Option("NAME", "mc (default), lhs, sobol or halton."),
    "amounts": Option("", "Report SBML species as amounts, not as concentrations."),
    "cluster": Option("ADDRESS", "Run on this Dask scheduler instead of on local threads."),
    # How to read data
    "data": Option("FILE", "Observed values: CSV, TSV, text, xlsx or ods."),
    "where": Option("COLUMN=VALUE", "Use only these rows of the data.", repeatable=True),
    "column": Option("NAME=COLUMN", "Read a quantity from this column.", repeatable=True),
    "time_column": Option("COLUMN", "The column that has the times."),
    "date_order": Option("ORDER", "dmy, mdy or ymd, for dates such as 03/04/20."),
    "decimal": Option("MARK", "The decimal mark, . or , for numbers such as 1.234."),
    "sheet": Option("NAME", "The sheet of a workbook."),
    "encoding": Option("NAME", "The text encoding of the data, such as cp1251."),
    # Where the result goes
    "format": Option(
        "NAME", "table (default), csv or json.", click.Choice(["table", "csv", "json"])
    ),
    "table": Option("NAME", "Print another of the result's tables instead of the main one."),
    "plot": Option("FILE", "Save a plot as .png, .svg or .pdf."),
    "kind": Option("NAME", "Which plot --plot draws."),
    "out": Option("DIR", "Save the tables, plots, draws and a record of the run here."),
    "convert.out": Option("FILE", "The file to write; the same as giving it after the model."),
    "report.out": Option("FILE", "The HTML file to write; by default report.html."),
    "quiet": Option("", "No notes and no progress bar. Warnings still show."),
}


def click_option(command: str, name: str, default: Any = None) -> click.Option:
    """`default` is only shown: an option that is left out is not passed to the function."""
    group = "calibration" if command in ("fit", "bootstrap", "abc", "mcmc") else ""
    option = OPTIONS.get(f"{command}.{name}") or OPTIONS.get(f"{group}.{name}") or OPTIONS[name]
    flag = [f"--{name.replace('_', '-')}", *option.also.split(), name]
    if not option.metavar:
        return click.Option(flag, is_flag=True, help=option.help)
    text = option.help + (" Repeatable." if option.repeatable else "")
    text += "" if default is None else f" Default: {default}."
    return click.Option(
        flag, type=option.type, metavar=option.metavar, multiple=option.repeatable, help=text
    )
