"""Uncertainty in epidemic and population models.

Each command of the command line is a function here, with the same name and options.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from epiplume.analysis.abc import abc as abc
    from epiplume.analysis.bootstrap import bootstrap as bootstrap
    from epiplume.analysis.check import check as check
    from epiplume.analysis.compare import compare as compare
    from epiplume.analysis.convert import convert as convert
    from epiplume.analysis.distribution import distribution as distribution
    from epiplume.analysis.fit import fit as fit
    from epiplume.analysis.forecast import forecast as forecast
    from epiplume.analysis.fuzzy import fuzzy as fuzzy
    from epiplume.analysis.loading import load as load
    from epiplume.analysis.loading import models as models
    from epiplume.analysis.loading import parse as parse
    from epiplume.analysis.mcmc import mcmc as mcmc
    from epiplume.analysis.outcomes import outcomes as outcomes
    from epiplume.analysis.residuals import residuals as residuals
    from epiplume.analysis.result import Result as Result
    from epiplume.analysis.score import score as score
    from epiplume.analysis.sensitivity import sensitivity as sensitivity
    from epiplume.analysis.series import series as series
    from epiplume.analysis.solve import solve as solve
    from epiplume.analysis.stability import stability as stability
    from epiplume.errors import ComputationError as ComputationError
    from epiplume.errors import EpiplumeError as EpiplumeError
    from epiplume.errors import EpiplumeWarning as EpiplumeWarning
    from epiplume.errors import InputError as InputError
    from epiplume.model.draws import Draws as Draws
    from epiplume.model.model import Model as Model
    from epiplume.present.plots import plot as plot
    from epiplume.present.report.page import report as report
    from epiplume.present.saving import save as save

# Each name is imported when it is first used, so that a command loads only what it needs.
_EXPORTS = {
    "analysis.abc": ["abc"],
    "analysis.bootstrap": ["bootstrap"],
    "analysis.check": ["check"],
    "analysis.compare": ["compare"],
    "analysis.convert": ["convert"],
    "analysis.distribution": ["distribution"],
    "analysis.fit": ["fit"],
    "analysis.forecast": ["forecast"],
    "analysis.fuzzy": ["fuzzy"],
    "analysis.loading": ["load", "models", "parse"],
    "analysis.mcmc": ["mcmc"],
    "analysis.outcomes": ["outcomes"],
    "analysis.residuals": ["residuals"],
    "analysis.result": ["Result"],
    "analysis.score": ["score"],
    "analysis.sensitivity": ["sensitivity"],
    "analysis.series": ["series"],
    "analysis.solve": ["solve"],
    "analysis.stability": ["stability"],
    "errors": ["ComputationError", "EpiplumeError", "EpiplumeWarning", "InputError"],
    "model.draws": ["Draws"],
    "model.model": ["Model"],
    "present.plots": ["plot"],
    "present.report.page": ["report"],
    "present.saving": ["save"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'epiplume' has no attribute {name!r}")
        return getattr(import_module(f"epiplume.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
