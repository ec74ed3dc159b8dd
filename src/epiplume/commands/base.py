"""What makes a function a command: what it declares, and its shared options, read on demand."""

import inspect
import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, get_args

from epiplume.arrays import Array
from epiplume.data.options import flag, reading_in
from epiplume.engine import SOLVERS, Settings, choose_settings
from epiplume.ensemble.members import Members
from epiplume.ensemble.observed_data import with_columns
from epiplume.ensemble.precedence import apply_draws
from epiplume.errors import EpiplumeWarning, InputError, listing, unknown
from epiplume.expr import graph
from epiplume.io.loading import ModelLike, in_scenario, prepare
from epiplume.io.runs import record_of
from epiplume.messages import collecting, listening, note, warn
from epiplume.model import USUAL, Design, Draws, Feature, Model, Stream, require_support, stream
from epiplume.model.features import features
from epiplume.model.sampling import MAX_SAMPLES, with_walks
from epiplume.model.scenarios import under
from epiplume.model.timing import warn_of_timing
from epiplume.model.walks import reaching
from epiplume.options import Option, choices
from epiplume.options.docstrings import describe
from epiplume.options.shared import Filtering
from epiplume.results import Result

if TYPE_CHECKING:
    from epiplume.data.series import Series
    from epiplume.inference.problem import Problem

_TIMED = 1024  # members in which the times of events are checked
_FEW = 200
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
        describe(run, self.options)
        return run

    def accepted(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Those of `options` that this command can honour, for a command that runs it."""
        unwanted = ["cluster"] * (not self.cluster)
        unwanted += ["solver", "step"] * ((options.get("solver") or "auto") not in self.solvers)
        return {k: x for k, x in options.items() if k in self.options and k not in unwanted}


class Request:
    """One call of a command. `request["level"]` is an option as given, or else its default."""

    def __init__(self, command: Command, model: ModelLike, options: Any, **more: Any) -> None:
        self._command, self._source = command, model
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
        self._baseline = prepare(
            model, self["set"], until, every, self["amounts"], reading_in(self.given), self["at"]
        )
        self.model = in_scenario(self._baseline, self["scenario"])
        if every is not None:
            _warn_of_steering_windows(self.model)
        self._take_solver_of_draws()
        require_support(self.model, f"`{command.name}`", command.supports)
        tables = (
            self.model.data or self.given.keys() & {"data", "draws"} or _reads_tables(self.model)
        )
        if (unused := reading_in(self.given)) and not tables:
            warn(f"no table is read, so --{', --'.join(unused).replace('_', '-')} has no effect")

    def __getitem__(self, name: str) -> Any:
        option = self._command.options.get(name)
        return self.given.get(name, option and option.default)

    @cached_property
    def _record(self) -> dict[str, Any]:
        return record_of(self["draws"])

    def _take_solver_of_draws(self) -> None:
        """Inputs that were fitted with a stochastic solver mean little with another."""
        fitted = self._record.get("filter")
        if not isinstance(fitted, dict) or (solver := fitted.get("solver")) not in SOLVERS:
            return
        if "filter_until" not in self._command.options:
            if "solver" in self._command.options:
                (note if self["solver"] == solver else warn)(
                    f"the draws were fitted with --solver {solver}, but `{self._command.name}` "
                    f"runs {self['solver'] or 'auto'} from the start, and does not follow the data"
                )
            return
        if "solver" not in self.given:
            note(f"--solver {solver} is used, as it was for the draws")
        if self.given.setdefault("solver", solver) != solver:
            note(f"the draws were fitted with --solver {solver}")
        elif (
            isinstance(step := fitted.get("step"), float)
            and self.given.setdefault("step", step) != step
        ):
            note(f"the draws were fitted with --step {step:g}")

    @cached_property
    def past(self) -> "Series | None":
        """The data that the members follow, if they do."""
        if "filter_until" not in self._command.options:
            return None
        if "solver" in self.given and self.settings.random:
            from epiplume.inference.particle_filter.past import past_data

            return past_data(self._as_observed(self._baseline), self.given, self._record)
        for name in sorted(self.given.keys() & Filtering.__annotations__):
            warn(f"{flag(name)} has no effect without a stochastic solver")
        return None

    def _as_observed(self, model: Model) -> Model:
        """--every changes the windows that are reported, and not those that the data count."""
        if self["every"] is None:
            return model
        reading = reading_in(self.given)
        own = prepare(self._source, self["set"], amounts=self["amounts"], reading=reading).axis
        return replace(model, axis=replace(model.axis, own_interval=own.window, months=own.months))

    @property
    def particles(self) -> int | None:
        given = self["particles"]
        return None if given is None else choices.whole(given, "--particles", 2, 10**7)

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
        """The master equation is that of Gillespie's process, which stands in for paths."""
        exact = {"solver": "gillespie"} if self["solver"] == "master" else {}
        return choose_settings(self.model, self.given | exact, self["rtol"])

    def members(self, reading: bool = True, scenarios: Sequence[str] = (), **usual: Any) -> Members:
        """`reading` says whether the reader's options are for --draws, and not for the data.

        Where the members follow the data, `model` becomes the one that they need.
        """
        model, random = self.model, "solver" in self.given and self.settings.random
        if model.fuzzy:
            note(f"fuzzy, and so held at the nominal value here: {listing(model.fuzzy)}")
        source = self._design(usual) if self["draws"] is None else self._draws(reading, random)
        if self.past:
            source = self._following(self.past, Members(source), scenarios)
        members = Members(source, self.seed if random else None)
        if model.events or scenarios or self["scenario"]:
            warn_of_timing(self.model, members.typical(_TIMED), [*scenarios, self["scenario"]])
        return members

    def _following(self, series: "Series", members: Members, scenarios: Sequence[str]) -> Draws:
        from epiplume.inference.particle_filter import paths
        from epiplume.inference.problem import Problem

        model = paths.following(self._baseline, series)
        self.model = in_scenario(model, self["scenario"])
        joint = under(model, scenarios[1:]) if scenarios[1:] else self.model
        problem = Problem(with_columns(self._as_observed(joint), series), series, (), self.settings)
        size = choices.whole(self["samples"], "--samples", most=10**7)
        draws = members.first(size) if members.design else members.all()
        if len(draws) == 1 and "filter" in self._record:
            note("the inputs are held at their estimate; draws from `mcmc` add their uncertainty")
        paths.warn_of_early_measures(model, [*scenarios, self["scenario"]], draws)
        from_priors = members.design is not None and model.steps != set(model.uncertain)
        return paths.filtered_draws(problem, draws, size, self.particles, self.seed, from_priors)

    def reach(self, end: float) -> None:
        """Let the random walks run on to `end`."""
        self._baseline, self.model = reaching(self._baseline, end), reaching(self.model, end)

    def _design(self, usual: Mapping[str, Any]) -> Design:
        if self["draw_missing"]:
            warn("--draw-missing has no effect without --draws")
        size, sampler = ({**usual, **self.given}.get(k, self[k]) for k in ("samples", "sampler"))
        design = Design(
            self.model, choices.whole(size, "--samples", most=MAX_SAMPLES), sampler, self.seed
        )
        note(*design.notes())
        return design

    def _draws(self, reading: bool, random: bool) -> Draws:
        fill = stream(self.seed, Stream.MISSING_INPUTS) if self["draw_missing"] else None
        size = self.given.get("samples")
        if "sampler" in self.given or (size and not (random or fill or self.model.walks)):
            raise InputError("--draws gives the members, so --samples and --sampler do not apply")
        size = None if self.past else size and choices.whole(size, "--samples", most=10**7)
        draws = apply_draws(
            self.model, self["draws"], reading_in(self.given if reading else {}), fill, size
        )
        varies = random or fill or not self.model.steps <= draws.columns.keys()
        if varies and len(draws) < _FEW and not self.past:
            warn(
                f"each draw is run once, and {len(draws)} runs are too few to show what is random "
                "within them. --samples 4096 repeats the draws."
            )
        return with_walks(self.model, draws, self.seed) if self.model.walks else draws

    def problem(self, candidate: bool = False, estimating: bool = True) -> "Problem":
        """A `candidate` in model selection may have nothing to estimate."""
        from epiplume.inference.setup import set_up

        choices.interval(self["level"])
        return set_up(self.model, self.given, self.settings, candidate, estimating)

    def likelihood(self) -> "Problem":
        """With a stochastic solver, the likelihood sums over all paths."""
        from epiplume.inference.setup import for_likelihood

        if self["particles"] and (self["solver"] == "master" or not self.settings.random):
            warn(f"--solver {self['solver']} needs no filter, so --particles has no effect")
        return for_likelihood(self.problem(), self._command.name, self["solver"] == "master")


def _warn_of_steering_windows(model: Model) -> None:
    for line, part in model.driving if Feature.HISTORY in dict(features(model)) else ():
        if any(x.op == "incidence" and not x.value for x in graph.walk(model.resolve([part]))):
            warn(
                f"{line}: --every sets the window of this `incidence`, and so changes the model "
                "itself. To keep the window, state it, as in incidence(infection, 7)."
            )


def _reads_tables(model: Model) -> bool:
    return any(re.search(r"\b(interpolate|read)\s*\(", line.text) for line in model.lines)
