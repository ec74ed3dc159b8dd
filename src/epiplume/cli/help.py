"""The layout of --help: commands and options by task, and examples."""

from collections.abc import Collection, Iterable, Iterator, Mapping

import click

from epiplume.cli.examples import EXAMPLES

_TASKS = {
    "Get to know a model": ("models", "check", "explore", "report", "convert"),
    "Forecast": ("solve", "forecast", "distribution", "fuzzy"),
    "Compare policies, and find what matters": ("outcomes", "optimise", "sensitivity"),
    "Estimate from data": ("fit", "mcmc", "abc", "bootstrap", "pfilter"),
    "Test a fit or a forecast": ("residuals", "score", "backtest"),
    "Study the equations": ("stability", "series", "compare"),
}


def _purposes(has_data: bool) -> dict[str, Iterable[str]]:
    """`has_data` says that --until limits the data, and not the run."""
    from epiplume.data.options import Reading
    from epiplume.ensemble.hub import HubOptions

    until = ["until"]
    return {
        "The model": ["set", "scenario", "amounts", *until * (not has_data), "every"],
        "The data": ["data", "truth", "as_of", "free", *until * has_data, "after", "filter_until"],
        "Members and draws": [
            "samples",
            "sampler",
            "precision",
            "particles",
            "draws",
            "draw_missing",
            "seed",
            "allow_failures",
        ],
        "What is reported": ["variables", "at", "level", "quantiles", "paths"],
        "Cost-effectiveness": ["cost", "effect", "harm", "willingness"],
        "Output": ["table", "format", "plot", "kind", "out", "resume", "quiet", "help"],
        "Submitting to a forecast hub": HubOptions.__annotations__,
        "The solver": ["solver", "step", "rtol", "atol", "max_steps"],
        "Computing": ["max_runs", "max_seconds", "threads", "cluster"],
        "Reading tables": Reading.__annotations__,
    }


def _grouped(
    names: Collection[str], groups: Mapping[str, Iterable[str]], rest: str
) -> dict[str, list[str]]:
    """What no group lists goes under `rest`, so that nothing new is ever left out."""
    found = {title: [x for x in listed if x in names] for title, listed in groups.items()}
    placed = {name for listed in found.values() for name in listed}
    found[rest] = [name for name in names if name not in placed]
    return {title: listed for title, listed in found.items() if listed}


class GroupedCommands(click.Group):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        names = self.list_commands(ctx)
        width = max(map(len, names))
        for title, listed in _grouped(names, _TASKS, "Other commands").items():
            with formatter.section(title):
                formatter.write_dl([(x.ljust(width), self._summary(ctx, x)) for x in listed])
        click.Command.format_options(self, ctx, formatter)

    def _summary(self, ctx: click.Context, name: str) -> str:
        command = self.get_command(ctx, name)
        return command.get_short_help_str(200) if command else ""


class GroupedOptions(click.Command):
    """The examples come first, then the command's own options, and last those seldom needed."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if examples := EXAMPLES.get(self.name or ""):
            with formatter.section("Examples" if examples[1:] else "Example"):
                for purpose, *commands in examples:
                    lines = (x for command in commands for x in _folded(command, formatter.width))
                    for line in f"# {purpose}", *lines:
                        formatter.write(f"  {line}\n")
        options = (x for x in self.get_params(ctx) if isinstance(x, click.Option))
        records = (
            ("help" if "--help" in x.opts else x.name or "", x.get_help_record(ctx))
            for x in options
        )
        rows = {name: record for name, record in records if record}
        width = min(22, max(len(flag) for flag, _ in rows.values()))
        own = f"Options of {self.name}"
        purposes = {own: (), **_purposes("data" in rows and "every" not in rows)}
        for title, listed in _grouped(rows, purposes, own).items():
            with formatter.section(title):
                formatter.write_dl([(rows[x][0].ljust(width), rows[x][1]) for x in listed], width)


def _folded(command: str, width: int) -> Iterator[str]:
    """Broken before an option, in the way that a shell joins again."""
    line, *options = f"epiplume {command}".split(" --")
    for option in options:
        if len(line) + len(option) + 7 > width:
            yield line + " \\"
            line = "   "
        line += f" --{option}"
    yield line
