"""Statements to a Model: names are checked, and definitions are put in order and written out."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

from epiplume.arrays import Array
from epiplume.errors import InputError
from epiplume.expr import graph
from epiplume.expr.curves import Curve
from epiplume.expr.graph import TIME, ZERO, Node, node, number, symbol
from epiplume.files import Unreadable
from epiplume.language import checks
from epiplume.language.parser import parse_line
from epiplume.language.random_walks import checked_walks, walks_as_definitions
from epiplume.language.stages import expand_stages
from epiplume.language.strata import expand_strata
from epiplume.language.subscripts import Indices
from epiplume.messages import warn
from epiplume.model import Line, Model, TimeAxis, start_of
from epiplume.model import statements as st
from epiplume.model.distributions import Distribution
from epiplume.model.fuzzy import FUZZY, centre
from epiplume.model.model import Input
from epiplume.model.order import AtStart, in_order, write_out
from epiplume.model.reproduction import with_reproduction_numbers
from epiplume.model.scenarios import under
from epiplume.model.source import ModelError
from epiplume.model.statements import TableOptions
from epiplume.model.walks import reaching

MAX_BYTES = 2**20
MAX_LINES = 20_000
MAX_STATES = 10_000

S = TypeVar("S", bound=st.Statement)


class Files(Protocol):
    """How the tables that a model names are read."""

    def curve(
        self, path: Path, column: str, options: TableOptions, axis: TimeAxis
    ) -> tuple[list[float], list[float]]: ...

    def table(
        self, path: Path, column: str | None, options: TableOptions, labels: Sequence[Sequence[str]]
    ) -> Array: ...

    def check(self, options: TableOptions) -> None: ...


def split_lines(text: str, source: str) -> list[Line]:
    if len(text) > MAX_BYTES or text.count("\n") > MAX_LINES:
        raise ModelError(f"{source} is past the limit of 1 MiB or {MAX_LINES:,} lines")
    return [Line(source, i, line) for i, line in enumerate(text.rstrip().split("\n"), 1)]


def build(
    lines: Sequence[Line], changes: Sequence[str], name: str, folder: Path, files: Files
) -> Model:
    """The model of `lines`, with the --set lines in `changes` applied."""
    parsed = [(line, parse_line(line)) for line in lines]
    for change in changes:
        _apply(parsed, change)
    statements = [statement for _, statement in parsed if statement]
    axis = next((item.axis for item in _only(statements, st.Time)), TimeAxis())
    statements = list(map(_Filler(statements, axis, folder, files), statements))
    for source in (data := tuple(_only(statements, st.DataFile))):
        try:
            files.check(source.options)
        except InputError as error:
            raise source.line.error(str(error), "") from None
    indices = Indices(statements).labels
    statements = expand_strata(statements, lambda name, *more: files.table(folder / name, *more))
    checks.check_names(statements, lines[0].source)
    statements, stages = expand_stages(statements)
    statements, walks = walks_as_definitions(statements)

    initials = _only(statements, st.Initial)
    if len(initials) > MAX_STATES:
        raise initials[MAX_STATES].line.error(
            f"the model has more than the limit of {MAX_STATES:,} states", "Merge some of them."
        )
    quantities = {item.name: item for item in statements if isinstance(item, st.Quantity)}
    definitions = {key: item for key, item in quantities.items() if _is_definition(item)}
    written = {key: item.value or ZERO for key, item in definitions.items()}
    meanings = write_out(written, {key: item.line for key, item in definitions.items()})
    at_start = AtStart(meanings, [item.name for item in initials], axis)
    model = Model(
        name=name,
        title=next((item.text for item in _only(statements, st.Title)), name),
        lines=tuple(line for line, _ in parsed),
        folder=folder,
        axis=axis,
        states=tuple(item.name for item in initials),
        inputs=_inputs([q for q in quantities.values() if q.name not in definitions], at_start),
        definitions=definitions,
        meanings=meanings,
        flows=tuple(_only(statements, st.Flow)),
        equations={item.name: item for item in _only(statements, st.Equation)},
        requirements=tuple(
            replace(item, condition=at_start(item.condition))
            for item in _only(statements, st.Requirement)
        ),
        events=tuple(_only(statements, st.Event)),
        observations={item.name: item for item in _only(statements, st.Observation)},
        outcomes=_outcomes(_only(statements, st.Outcome)),
        scenarios={item.name: item for item in _only(statements, st.Scenario)},
        initials={item.name: item for item in initials},
        hidden=frozenset(stages),
        data=data,
        indices=indices,
        labels={x.name: x.label for x in statements if isinstance(x, st.Quantity | st.Outcome)},
        walks={},
        triggers=tuple(_only(statements, st.Trigger)),
    )
    checks.check_reproduction_numbers(model)
    model = reaching(replace(model, walks=checked_walks(model, walks)), axis.end)
    checks.check_meaning(model)
    model = with_reproduction_numbers(model)
    if model.scenarios:
        checks.check_meaning(under(model, list(model.scenarios)))
    warn(*checks.lint_warnings(model, statements))
    return model


def _only(statements: Iterable[st.Statement], kind: type[S]) -> list[S]:
    return [item for item in statements if isinstance(item, kind)]


def _apply(parsed: list[tuple[Line, st.Statement | None]], change: str) -> None:
    line = Line("--set", 0, change)
    if "\n" in change.strip():
        raise line.error("--set takes one line", "Give --set once for each line.")
    new = parse_line(line)
    if new is None:
        return
    places = [i for i, (_, old) in enumerate(parsed) if old and _replaces(new, old)]
    files = [i for i, (_, old) in enumerate(parsed) if isinstance(old, st.DataFile)]
    if isinstance(new, st.DataFile) and len(files) == 1:
        places = files
    if len(places) > 1:
        raise line.error("this could replace several lines", "Name the flow that it replaces.")
    if not places:
        parsed.append((line, new))
        return
    earlier, old = parsed[places[0]]
    if not earlier.number and earlier.text != change:
        warn(f"--set `{earlier.text}` has no effect, since `{change}` replaces it")
    if isinstance(new, st.Quantity) and isinstance(old, st.Quantity) and not new.label:
        new = replace(new, label=old.label)
    parsed[places[0]] = (line, new)


def _replaces(new: st.Statement, old: st.Statement) -> bool:
    if isinstance(new, st.Flow) and isinstance(old, st.Flow) and not (new.word and old.word):
        return _route(new) == _route(old)
    if isinstance(new, st.DataFile) and isinstance(old, st.DataFile):
        return new.path == old.path
    return new.key is not None and new.key == old.key


def _route(flow: st.Flow) -> list[list[tuple[object, ...]]]:
    return [
        [(n, word.text, word.subscripts) for n, word in x] for x in (flow.sources, flow.targets)
    ]


class _Filler:
    """Puts in what the text only points to: pi, dates, weekdays and the series of `interpolate`."""

    def __init__(
        self, statements: Iterable[st.Statement], axis: TimeAxis, folder: Path, files: Files
    ) -> None:
        self._own_pi = any(item.name == "pi" for item in _only(statements, st.Quantity))
        self._axis, self._folder, self._files = axis, folder, files
        self._curves: dict[Hashable, Curve] = {}

    def __call__(self, statement: S) -> S:
        leaf = partial(self._leaf, line=statement.line)
        return statement.mapped(lambda part: graph.rewrite([part], leaf)[0])

    def _leaf(self, item: Node, line: Line) -> Node:
        if item.op == "sym" and item.value == "pi" and not self._own_pi:
            return number(math.pi)
        if item.op == "file":
            return node("interpolate", TIME, value=self._curve(item.value, line))
        if item.op == "weekday":
            if self._axis.origin is None:
                hint = "Give the time as dates, or write 1 + mod(floor(t), 7)."
                raise line.error("`weekday` needs dates, and the `time` line has none", hint)
            day = node("floor", item.args[0])
            return node("mod", day + self._axis.origin.weekday(), number(7)) + 1
        if item.op != "date":
            return item
        if self._axis.origin is None:
            raise line.error(
                f"{item.value} is a date, but the `time` line has none",
                "Give the time as dates. To subtract, put spaces around the minus signs.",
                line.text.find(str(item.value)),
                10,
            )
        return number(self._axis.since_origin(item.value))

    def _curve(self, key: tuple[str, str, bool, TableOptions], line: Line) -> Curve:
        if key not in self._curves:
            file, column, in_steps, options = key
            try:
                times, values = self._files.curve(self._folder / file, column, options, self._axis)
            except InputError as error:
                hint = 'An option can also stand in the call, as in where = "region=North".'
                hint = (
                    "The file is looked for beside the model."
                    if isinstance(error, Unreadable)
                    else hint
                )
                raise line.error(str(error), hint, line.text.find("interpolate"), 11) from None
            self._curves[key] = Curve(file, column, tuple(times), tuple(values), in_steps)
        return self._curves[key]


def _is_definition(item: st.Quantity) -> bool:
    if isinstance(item, st.Initial) or item.distribution or item.value is None:
        return False
    return bool(graph.names(item.value))


def _outcomes(outcomes: Sequence[st.Outcome]) -> dict[str, st.Outcome]:
    values = write_out({x.name: x.value for x in outcomes}, {x.name: x.line for x in outcomes})
    return {x.name: replace(x, value=values[symbol(x.name)]) for x in outcomes}


def _inputs(quantities: Iterable[st.Quantity], at_start: AtStart) -> dict[str, Input]:
    inputs, uses = {}, {}
    for item in quantities:
        name = start_of(item.name) if isinstance(item, st.Initial) else item.name
        value = at_start(item.value) if item.value else None
        arguments = {key: at_start(x) for key, x in item.arguments.items()}
        distribution = (
            Distribution(item.distribution.family, arguments) if item.distribution else None
        )
        inputs[name] = Input(name, value, distribution, item.line, written=item)
        if distribution and distribution.family in FUZZY:
            inputs[name] = Input(
                name, value or centre(distribution), None, item.line, distribution, item
            )
        uses[name] = graph.names(value or ZERO, *arguments.values())
    order = in_order(uses, {name: item.line for name, item in inputs.items()})
    return {name: inputs[name] for name in order}
