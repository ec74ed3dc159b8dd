"""Uncertainty in epidemic and population models.

Each command of the command line is a function here, with the same name and options.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from epiplume.lazy import collector_paused

__version__ = "0.2.0"

if TYPE_CHECKING:
    from epiplume.commands.abc import abc as abc
    from epiplume.commands.backtest import backtest as backtest
    from epiplume.commands.bootstrap import bootstrap as bootstrap
    from epiplume.commands.check import check as check
    from epiplume.commands.compare import compare as compare
    from epiplume.commands.convert import convert as convert
    from epiplume.commands.distribution import distribution as distribution
    from epiplume.commands.fit import fit as fit
    from epiplume.commands.forecast import forecast as forecast
    from epiplume.commands.fuzzy import fuzzy as fuzzy
    from epiplume.commands.mcmc import mcmc as mcmc
    from epiplume.commands.optimise import optimise as optimise
    from epiplume.commands.outcomes import outcomes as outcomes
    from epiplume.commands.pfilter import pfilter as pfilter
    from epiplume.commands.residuals import residuals as residuals
    from epiplume.commands.score import score as score
    from epiplume.commands.sensitivity import sensitivity as sensitivity
    from epiplume.commands.series import series as series
    from epiplume.commands.solve import solve as solve
    from epiplume.commands.stability import stability as stability
    from epiplume.errors import ComputationError as ComputationError
    from epiplume.errors import EpiplumeError as EpiplumeError
    from epiplume.errors import EpiplumeWarning as EpiplumeWarning
    from epiplume.errors import InputError as InputError
    from epiplume.io.loading import load as load
    from epiplume.io.loading import models as models
    from epiplume.io.loading import parse as parse
    from epiplume.model.draws import Draws as Draws
    from epiplume.model.model import Model as Model
    from epiplume.present.explore import explore as explore
    from epiplume.present.plots import plot as plot
    from epiplume.present.report.page import report as report
    from epiplume.present.saving import save as save
    from epiplume.results.result import Result as Result

# In the order of --help. Each is a function in the module of its name in `commands`.
COMMANDS = (
    *("models", "check", "solve", "forecast", "outcomes", "sensitivity", "distribution", "fuzzy"),
    *("fit", "residuals", "bootstrap", "abc", "mcmc", "pfilter", "score", "backtest"),
    *("stability", "series", "compare", "convert", "report"),
    *("optimise", "explore"),
)
# Each name is imported when it is first used, so that a command loads only what it needs.
_HOMES = {
    **{name: f"commands.{name}" for name in COMMANDS},
    **dict.fromkeys(["load", "models", "parse"], "io.loading"),
    **dict.fromkeys(
        ["ComputationError", "EpiplumeError", "EpiplumeWarning", "InputError"], "errors"
    ),
    "Draws": "model.draws",
    "Model": "model.model",
    "Result": "results.result",
    "explore": "present.explore",
    "plot": "present.plots",
    "report": "present.report.page",
    "save": "present.saving",
}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'epiplume' has no attribute {name!r}")
        with collector_paused():
            return getattr(import_module(f"epiplume.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
