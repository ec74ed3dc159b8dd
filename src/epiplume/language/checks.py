"""What a model must get right across its lines, and what is merely doubtful."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

from epiplume.errors import closest
from epiplume.expr import graph
from epiplume.expr.autodiff import derivative
from epiplume.expr.graph import ONE, TIME, ZERO, Node
from epiplume.language.events import check_events, check_lags
from epiplume.model import BASELINE, USUAL, Feature, Line, Model, Word, fuzzy, require_support
from epiplume.model import statements as st
from epiplume.model.distributions import delay_of
from epiplume.model.source import ModelError

_TOTALS = ("incidence", "cumulative")


def check_names(statements: Sequence[st.Statement], source: str) -> None:
    declared = _declared(statements)
    if not declared:
        raise ModelError(f"{source} defines nothing. A state is declared like `init S = 999`.")
    _check_states(statements, declared)
    values = {k for k, x in declared.items() if isinstance(x, st.Quantity)} | {"t", "pi"} - {
        *declared
    }
    for item in statements:
        nodes = graph.walk(item.expressions())
        ops, others = {x.op for x in nodes}, [x for x in item.uses if x.text not in values]
        for word in others:
            if word.text not in declared:
                raise undefined(word, declared)
        if others or not ops.isdisjoint(_TOTALS):
            _check_flow_names(item, declared)
        if isinstance(item, st.Scenario):
            _check_scenario(item, declared)
        if "column" in ops and not isinstance(item, st.Observation):
            hint = 'Elsewhere, write interpolate("file.csv", "column").'
            raise item.line.error("`column` belongs in an `observe` line", hint)
        if "distribution" in ops:
            hint = "Give it a line of its own, as in `x ~ normal(0, 1)`."
            raise item.line.error("a distribution cannot stand in an expression", hint)
        if (others or not ops.isdisjoint(graph.OVER_TIME)) and not isinstance(item, st.Outcome):
            _check_no_hindsight(item, declared)


def _check_no_hindsight(item: st.Statement, declared: Mapping[str, st.Statement]) -> None:
    hint = "Only an `outcome` line can use that."
    for word in item.uses:
        if isinstance(declared.get(word.text), st.Outcome):
            raise word.error(f"`{word.text}` is an outcome, known only after the run", hint)
    for part in graph.walk(item.expressions()):
        if name := graph.OVER_TIME.get(part.op):
            other = f" To compare values, write {name}(a, b)." * (name in ("min", "max"))
            cause = f"`{name}` here looks at the whole run"
            raise item.line.error(cause, hint + other, item.line.text.find(f"{name}("), len(name))


def _check_scenario(scenario: st.Scenario, declared: Mapping[str, st.Statement]) -> None:
    if scenario.name == BASELINE:
        raise scenario.word.error("`baseline` is the model as it stands", "Choose another name.")
    for word, _, _, end, _ in scenario.measures:
        if not isinstance(target := declared.get(word.text), st.Quantity):
            raise undefined(word, {k: v for k, v in declared.items() if isinstance(v, st.Quantity)})
        if isinstance(target, st.Initial) and end:
            raise word.error("a state is changed once, not for a period", "Leave out `to`.")


def _check_states(statements: Sequence[st.Statement], declared: Mapping[str, st.Statement]) -> None:
    with_flows: dict[str, Line] = {}
    for item in statements:
        if isinstance(item, st.Flow):
            for _, word in (*item.sources, *item.targets):
                _need_state(word, declared)
                with_flows[word.text] = item.line
            if not item.changes:
                where = item.targets[0][1] if item.targets else item.line
                raise where.error("the flow ends where it starts", "Name another state.")
    for item in statements:
        if isinstance(item, st.Equation):
            _need_state(item.word, declared)
            if item.name in with_flows:
                raise item.word.error(
                    f"`{item.name}` has an equation and also a flow ({with_flows[item.name]})",
                    "A state has flows or an equation: write this term as a flow too.",
                )
        if isinstance(item, st.Event | st.Trigger):
            _check_changes(item, declared)


def _declared(statements: Sequence[st.Statement]) -> dict[str, st.Statement]:
    declared: dict[str, st.Statement] = {}
    seen: dict[object, st.Statement] = {}
    for item in statements:
        word = item.word if isinstance(item, st.Quantity | st.Flow | st.Outcome) else None
        if word is None:
            if item.key and seen.setdefault(item.key, item) is not item:
                raise item.line.error(
                    f"this is given twice, first at {seen[item.key].line}", "Keep one of the two."
                )
        elif word.text == "t":
            raise word.error("`t` is the model's time", "Choose another name.")
        elif (first := declared.setdefault(word.text, item)) is not item:
            hint = "Remove or rename one of the two."
            if isinstance(first, st.Initial) and type(item) is st.Quantity:
                hint = f"It is a state. Its start is set by `init {word.text} = ...`."
            raise word.error(f"`{word.text}` is defined twice, first at {first.line}", hint)
    return declared


def _need_state(word: Word, declared: Mapping[str, st.Statement]) -> None:
    if isinstance(declared.get(word.text), st.Initial):
        return
    guess = closest(word.text, (k for k, v in declared.items() if isinstance(v, st.Initial)))
    hint = f"Did you mean `{guess}`? " if guess else ""
    raise word.error(
        f"`{word.text}` is not a state", f"{hint}A state is declared by `init {word.text} = ...`."
    )


def _check_changes(event: st.Event | st.Trigger, declared: Mapping[str, st.Statement]) -> None:
    changed: set[str] = set()
    for word, _ in event.changes:
        if type(declared.get(word.text)) is st.Quantity:
            raise word.error(
                f"an event changes states, and `{word.text}` is not one",
                f"To change it at a time, write `{word.text} = if(t < 30, before, after)`."
                if isinstance(event, st.Event)
                else f"Declare it with `init {word.text} = ...`. A state needs no flows.",
            )
        _need_state(word, declared)
        if word.text in changed:
            raise word.error(f"`{word.text}` is changed twice", "Join the two changes.")
        changed.add(word.text)


def undefined(word: Word, declared: Collection[str]) -> ModelError:
    name = word.text
    splits = ((name[:i], name[i:]) for i in range(1, min(len(name), 40)))
    product = next((f"{a} * {b}" for a, b in splits if a in declared and b in declared), None)
    guess = closest(name, declared)
    if product and (guess or "").casefold() != name.casefold():
        guess = product
    hint = f"Did you mean `{guess}`?" if guess else f"Define it with a line `{name[:40]} = ...`."
    return word.error(f"`{name[:40]}` is not defined", hint)


def _check_flow_names(item: st.Statement, declared: Mapping[str, st.Statement]) -> None:
    """A flow's name belongs inside `incidence` or `cumulative`, and no other name does."""
    roots = item.expressions()
    nodes = graph.walk(roots)
    inside = {n.args[0] for n in nodes if n.op in _TOTALS}
    outside = {arg for n in nodes if n.op not in _TOTALS for arg in n.args} | set(roots)
    for word in item.uses:
        is_flow = isinstance(declared.get(word.text), st.Flow)
        if is_flow and graph.symbol(word.text) in outside:
            raise word.error(
                f"`{word.text}` is a flow, not a value",
                f"Write incidence({word.text}) or cumulative({word.text}).",
            )
        if not is_flow and graph.symbol(word.text) in inside:
            raise word.error(
                f"`{word.text}` is not the name of a flow",
                "Name the flow, as in `infection: S -> I @ ...`, and use that name.",
            )


def _resolved(model: Model, rates: list[tuple[Line, Node]]) -> list[tuple[Line, Node]]:
    return list(zip((x for x, _ in rates), model.resolve(x for _, x in rates), strict=True))


def check_meaning(model: Model) -> None:
    later = {step for walk in model.walks.values() for step in walk.steps[1:]}  # as the first
    for name, value in model.nominal.items():
        item = model.inputs[name]
        if not math.isfinite(value):
            raise item.line.error(
                f"`{name}` comes out as {value}",
                "Look for a division by zero, or a root or logarithm of a negative number.",
            )
        if item.prior and name not in later:
            item.frozen(model.nominal)
        if item.fuzzy and (fault := fuzzy.fault(item.fuzzy, model.nominal)):
            raise item.line.error(fault, "Correct the arguments.", item.line.text.rfind("fuzzy"), 5)
    check_events(model)
    _check_outcomes(model)
    _check_delays(model)
    check_lags(model)


def check_reproduction_numbers(model: Model) -> None:
    given = [x.written for x in model.inputs.values() if x.written]
    fixed = [
        (x.line, part) for x in (*given, *model.scenarios.values()) for part in x.expressions()
    ]
    parts = _resolved(model, model.driving + fixed) + [
        (x.line, x.condition) for x in model.requirements
    ]
    using = graph.depending((part for _, part in parts), lambda item: item.op == "Rt")
    for line, part in parts:
        if part in using:
            hint = "Use it in a definition that is reported, an outcome or an `observe` line."
            raise line.error("`Rt()` is read from the model, so it cannot drive it", hint)
    if any(x.op == "Rt" for x in graph.walk(y for x in model.reported for y in x.expressions())):
        require_support(model, "`Rt()`", USUAL - {Feature.LAGS})


def _check_delays(model: Model) -> None:
    stated = [(x.line, part) for x in model.reported for part in x.expressions()]
    found = [(line, x) for line, part in stated for x in graph.walk([part]) if x.op == "delayed"]
    for line, item in _resolved(model, found):
        counts = graph.signed_terms(item.args[0])
        kinds = {(sign, x.op, x.value) for sign, x in counts}
        if len(kinds) > 1 or counts[0][0] < 0 or counts[0][1].op not in _TOTALS:
            hint = "Put any factor outside: rho * delayed(incidence(onset), gamma(...))."
            raise line.error("`delayed` takes the `incidence` or `cumulative` of flows", hint)
        if not set(graph.names(*item.args[1:])) <= model.inputs.keys():
            hint = "A scenario can change them only from the start."
            raise line.error("the arguments of a delay may use parameters only", hint)
        frozen = delay_of(item).given(model.nominal)
        if fault := frozen.fault():
            raise line.error(f"{item.value[0]}: {fault}", "Correct the arguments of the delay.")
        if frozen.support()[0] < 0:
            raise line.error("a delay cannot be negative", "Add lower = 0 to its distribution.")


def _check_outcomes(model: Model) -> None:
    def changes(item: Node, args: list[bool]) -> bool:
        if item.op in graph.OVER_TIME:
            return any(args[1:])
        return any(args) or item.op in ("incidence", "delayed") or item in moving

    moving = {TIME, *map(graph.symbol, model.states)}
    for outcome in model.outcomes.values():
        (value,) = model.resolve([outcome.value])
        if graph.fold([value], changes)[value]:
            raise outcome.word.error(
                f"`{outcome.name}` changes over time, but an outcome is one number for a run",
                "Say which number: final(x), max(x), at(x, time) or first(condition).",
            )


def lint_warnings(model: Model, statements: Sequence[st.Statement]) -> Iterator[str]:
    used = {word.text for item in statements for word in item.uses}
    for name, item in model.inputs.items():
        if name in model.steps:
            continue
        if not item.line.number and name not in used and not name.startswith("init "):
            guess = closest(name, used - {"t"})
            hint = f" Did you mean `{guess}`?" if guess else ""
            yield f"--set defines `{name}`, which the model does not use.{hint}"
        if item.prior and item.value:
            low, high = item.frozen(model.nominal).support()
            if not low <= model.nominal[name] <= high:
                yield f"{item.line}: the nominal value of `{name}` is outside its distribution"
    yield from _instants(model)


def _instants(model: Model) -> Iterator[str]:
    """A condition that holds for one instant has no effect on a rate."""
    rates = _resolved(model, model.written_rates)
    tests = [item for item in graph.walk(rate for _, rate in rates) if item.op == "eq"]
    slopes = derivative(model.in_states(x.args[0] - x.args[1] for x in tests), {TIME: ONE})
    fleeting = {test for test, slope in zip(tests, slopes, strict=True) if slope is not ZERO}
    for line, rate in rates if fleeting else ():
        if test := next((item for item in graph.walk([rate]) if item in fleeting), None):
            other = test.args[test.args[0] is TIME]
            when = f"{other.value:g}" if other.op == "num" else other.value or "TIME"
            yield (
                f"{line}: `==` on t holds for an instant only, so it has no effect on a rate. "
                f"For a sudden change, write an event: `at {when}: S = S - ...`."
            )
