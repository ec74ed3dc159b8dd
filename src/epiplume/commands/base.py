"""What makes a function a command: what it declares, and its shared options, read on demand."""

import inspect
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, get_args

from epiplume.arrays import Array
from epiplume.data.options import reading_in
from epiplume.engine import SOLVERS, Settings, choose_settings
from epiplume.ensemble.members import Members, choose_members
from epiplume.errors import EpiplumeWarning, InputError, listing, unknown
from epiplume.io.loading import ModelLike, prepare
from epiplume.messages import collecting, listening, warn
from epiplume.model import USUAL, Feature, require_support
from epiplume.options import Option, choices
from epiplume.results import Result

if TYPE_CHECKING:
    from epiplume.inference.problem import Problem

P = ParamSpec("P")
R = TypeVar("R", bound=Result)


def declared_options(function: Callable[..., Any]) -> dict[str, Option]:
    """Its annotated keywords, those of its ** argument included."""
    hints, defaults = dict[str, Any](), function.__kwdefaults__ or {}
    for name, item in inspect.signature(function).parameters.items():
        if item.kind is item.VAR_KEYWORD:
            hints |= get_args(item.annotation)[0].__annotations__
        elif item.kind is item.KEYWORD_ONLY:
            hints[name] = item.annotation
    declared = {name: get_args(hint) for name, hint in hints.items()}
    return {
        k: replace(x, type=t, default=defaults.get(k, x.default)) for k, (t, x) in declared.items()
    }


@dataclass
class Command:
    """A decorator. It records the options and the messages on the result."""

    solvers: Collection[str] = tuple(SOLVERS)
    supports: frozenset[Feature] = USUAL
    cluster: bool = True  # whether it sends work to one
    defaults: Mapping[str, Any] = field(default_factory=dict)  # of shared options, if not the usual
    helps: Mapping[str, str] = field(default_factory=dict)

    def __call__(self, function: Callable[P, R]) -> Callable[P, R]:
        self.name = function.__name__
        helps = {"solver": f"{listing(self.solvers, 99)}.", **self.helps}
        self.options = {
            k: replace(x, default=self.defaults.get(k, x.default), help=helps.get(k, x.help))
            for k, x in declared_options(function).items()
        }
        usual = {name: None if x.implied else x.default for name, x in self.options.items()}
        subject = next(iter(inspect.signature(function).parameters.values()))

        @wraps(function)
        def run(*args: P.args, **kwargs: P.kwargs) -> R:
            for name in kwargs.keys() - usual.keys() - {subject.name}:
                raise TypeError(f"{self.name}() got an unexpected keyword argument {name!r}")
            with collecting(pass_on=True) as messages:
                answer = function(*args, **kwargs)
            for text in () if listening() else messages.warnings:
                warnings.warn(text, EpiplumeWarning, stacklevel=2)
            given = {**usual, **{k: x for k, x in kwargs.items() if x is not None}}
            options = {key: given[key] for key in usual if given[key] is not None}
            said: Any = {kind: tuple(texts) for kind, texts in vars(messages).items()}
            return replace(answer, command=self.name, options=options, **said)

        keywords = (inspect.Parameter(k, subject.KEYWORD_ONLY, default=x) for k, x in usual.items())
        vars(run).update(declaration=self, __signature__=inspect.Signature([subject, *keywords]))
        return run

    def accepted(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Those of `options` that this command can honour, for a command that runs it."""
        unwanted = ["cluster"] * (not self.cluster)
        unwanted += ["solver", "step"] * ((options.get("solver") or "auto") not in self.solvers)
        return {k: x for k, x in options.items() if k in self.options and k not in unwanted}


class Request:
    """One call of a command. `request["level"]` is an option as given, or else its default."""

    def __init__(self, command: Command, model: ModelLike, options: Any, **more: Any) -> None:
        self._command = command
        self.given: Any = {k: x for k, x in {**options, **more}.items() if x is not None}
        if (solver := self.given.get("solver", "auto")) not in command.solvers:
            if solver not in (*SOLVERS, "master"):
                raise unknown("solver", solver, command.solvers)
            raise InputError(
                f"`{command.name}` does not support --solver {solver}. "
                f"Choose from: {listing(command.solvers, 99)}."
            )
        if not command.cluster and self.given.pop("cluster", None) is not None:
            warn(f"`{command.name}` runs on this machine alone, so --cluster has no effect")
        # Without a reporting interval there are no output times, and --until limits the data.
        until, every = (
            (self["until"], self["every"]) if "every" in command.options else (None, None)
        )
        self.model = prepare(
            model,
            self["set"],
            until,
            every,
            self["scenario"],
            self["amounts"],
            reading_in(self.given),
        )
        require_support(self.model, f"`{command.name}`", command.supports)

    def __getitem__(self, name: str) -> Any:
        option = self._command.options.get(name)
        return self.given.get(name, option and option.default)

    @cached_property
    def seed(self) -> int:
        return choices.choose_seed(self["seed"])

    @cached_property
    def times(self) -> Array:
        return self.model.axis.times(self["at"])

    @property
    def levels(self) -> tuple[float, ...]:
        return choices.choose_quantiles(self["level"], self["quantiles"])

    @cached_property
    def settings(self) -> Settings:
        return choose_settings(self.model, self.given, self["rtol"])

    def members(self, reading: bool = True, **usual: Any) -> Members:
        """`reading` says whether the reader's options are for --draws, and not for the data."""
        if self["draws"] is not None and self.given.keys() & {"samples", "sampler"}:
            raise InputError("--draws gives the members, so --samples and --sampler do not apply")
        size, sampler = ({**usual, **self.given}.get(k, self[k]) for k in ("samples", "sampler"))
        random = "solver" in self.given and self.settings.random
        options: Any = self.given if reading else {}
        return choose_members(self.model, self["draws"], size, sampler, self.seed, options, random)

    def problem(self, candidate: bool = False) -> "Problem":
        """A `candidate` in model selection may have nothing to estimate."""
        from epiplume.inference.setup import set_up

        choices.interval(self["level"])
        return set_up(self.model, self.given, self.settings, candidate)
