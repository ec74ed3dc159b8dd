"""SBML events of any kind, as `when` lines.

A `when` line fires at the start if it holds then, is carried out at once with the values of that
moment, and cannot be called off. Where SBML says otherwise and it could matter, the event is split
in two: one line notes that it has been triggered, in helper states, and another carries it out.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate, is_plain
from epiplume.expr.graph import COMPARISONS, ONE, TIME, ZERO, Node, choose, node, number, symbol
from epiplume.io.sbml.events import MIRRORED, Event, just_after
from epiplume.io.sbml.mathml import as_text
from epiplume.messages import note

SLOTS = 8  # firings of one event that may wait at a time
_FIRST = number(1e300)  # the priority of bookkeeping


@dataclass(frozen=True)
class Surroundings:
    """What events need of the rest of the translation."""

    origin: float  # SBML's time 0
    name: Callable[[str, str], str]  # a free one, from an identifier and a suffix
    is_fixed: Callable[[Node], bool]
    states_in: Callable[[Sequence[Node]], set[str]]  # definitions are looked into
    changes: Callable[[Mapping[str, Node]], dict[str, Node]]  # of states, for those of SBML symbols


def when_lines(events: Sequence[Event], around: Surroundings) -> Iterator[str]:
    changers: dict[str, set[str]] = {}
    for event in events:
        for state in around.changes(event.changes):
            changers.setdefault(state, set()).add(event.name)

    def others(event: Event, *parts: Node) -> set[str]:
        """The other events that can change these."""
        return {x for k in around.states_in(parts) for x in changers.get(k, ())} - {event.name}

    movers = {event.name: others(event, event.trigger) for event in events}
    ranked = any(event.priority is not ZERO for event in events)
    eventful_start = any(not (x.true_at_first or _is_later(x, around)) for x in events)
    for given in events:
        event = replace(given, true_at_first=given.true_at_first and not _is_later(given, around))
        late, moved_by = event.delay is not ZERO, movers[event.name]
        # Others may turn its trigger off and on again while it waits for its turn.
        toggled = ranked and len(moved_by.union(*(movers[x] for x in moved_by)) - {event.name}) > 1
        queued = event.persistent and (late or toggled) and not _fires_once(event, around)
        stale = (k for k, x in event.changes.items() if late or queued or others(event, x))
        held = [k for k in stale if event.values_first and not around.is_fixed(event.changes[k])]
        cancelled = not event.persistent and bool(late or moved_by)
        marked = event.true_at_first and eventful_start
        if late or held or queued or cancelled or marked:
            yield from _Split(event, around, held, queued, cancelled, marked).lines()
        else:
            yield _whole(event, around)


def _fires_once(event: Event, around: Surroundings) -> bool:
    test = exact_times(event.trigger)
    return test.op == "ge" and test.args[0] is TIME and around.is_fixed(test.args[1])


def _is_later(event: Event, around: Surroundings) -> bool:
    """Whether its trigger is plainly false at the start."""
    if not _fires_once(event, around) or graph.names(due := exact_times(event.trigger).args[1]):
        return False
    return is_plain(due) and bool(evaluate(due, {}) > around.origin)


def _whole(event: Event, around: Surroundings) -> str:
    """Nothing can happen at the start, so a trigger that was true all along does nothing there."""
    changes = around.changes(event.changes)
    if event.true_at_first:
        begun = node("gt", TIME, number(around.origin))
        changes = {k: choose(begun, x, symbol(k)) for k, x in changes.items()}
    return _when(exact_times(event.trigger), event.priority, changes)


def _when(condition: Node, priority: Node, changes: Mapping[str, Node]) -> str:
    rank = f" priority {as_text(priority)}" * (priority is not ZERO)
    listed = "; ".join(f"{name} = {as_text(x)}" for name, x in changes.items())
    return f"when {as_text(condition)}{rank}: {listed}"


def exact_times(condition: Node) -> Node:
    """With t alone on the left of its comparisons, and only as `t >= a` or `t < a`.

    The solver stops exactly at those. In SBML, `time > 5` is not yet true at 5.
    """

    def rule(item: Node) -> Node:
        if item.op not in COMPARISONS:
            return item
        timed = graph.depending(item.args, lambda x: x is TIME)
        op, (left, right) = item.op, item.args
        if right in timed:
            op, left, right = MIRRORED[op], right, left
        while left.op in ("add", "sub") and left.args[1] not in timed:
            left, right = (
                left.args[0],
                (right + left.args[1] if left.op == "sub" else right - left.args[1]),
            )
        if left is not TIME or right in timed:
            return item
        reached, passed, short, within = (
            node(test, TIME, x) for test in ("ge", "lt") for x in (right, just_after(right))
        )
        both = {"eq": node("and", reached, within), "ne": node("or", short, passed)}
        return {"ge": reached, "gt": passed, "lt": short, "le": within, **both}[op]

    return graph.rewrite([condition], rule)[0]


@dataclass(frozen=True)
class _Split:
    """A `queued` event may wait several times over. Its helpers are then strata, used in turn."""

    event: Event
    around: Surroundings
    held: Sequence[str]  # the symbols whose new values are those of the moment of triggering
    queued: bool
    cancelled: bool  # if its trigger turns false
    marked: bool  # whether a helper says that its trigger was true from before the start

    def _name(self, suffix: str) -> str:
        return self.around.name(self.event.name, suffix)

    def _helper(self, suffix: str) -> str:
        return self._name(suffix) + f"[{self._name('slot')}]" * self.queued

    def lines(self) -> Iterator[str]:
        event, waiting = self.event, self._helper("waiting")
        trigger, ready = exact_times(event.trigger), symbol(waiting)
        kept = {k: self._helper(f"new_{k}") for k in self.held}
        noted = {name: event.changes[k] for k, name in kept.items()}
        if event.delay is not ZERO:
            noted[due := self._helper("due")] = TIME + event.delay
            ready = node("and", ready, node("ge", TIME, symbol(due)))
        if self.queued:
            yield f"index {self._name('slot')} = 1..{SLOTS}"
        yield from (f"init {name} = 0" for name in (waiting, *noted))
        yield from self._noting(trigger, waiting, noted)
        changes = self.around.changes(event.changes | {k: symbol(x) for k, x in kept.items()})
        changes[waiting] = ZERO
        if self.cancelled:
            yield _when(node("not", trigger), _FIRST, {waiting: ZERO})
            changes = {k: choose(ready, x, symbol(k)) for k, x in changes.items()}
        yield _when(ready, event.priority, changes)

    def _noting(self, trigger: Node, waiting: str, noted: dict[str, Node]) -> Iterator[str]:
        begun, rest = node("gt", TIME, number(self.around.origin)), {}
        noted = {waiting: begun if self.event.true_at_first else ONE, **noted}
        if self.marked:
            yield f"init {(old := self._name('true_at_start'))} = {as_text(trigger)}"
            noted[waiting], rest[old] = node("not", symbol(old)), ZERO
        if self.queued:
            slot, turn = self._name("slot"), self._name("turn")
            own = node("eq", symbol(slot), symbol(turn))
            noted = {k: choose(own, x, symbol(k)) for k, x in noted.items()}
            # The language cannot raise an error, so an overflow divides by zero.
            following = f"mod({turn}, sum(1 for {self._name('k')} in {slot})) + 1"
            rest[turn] = symbol(f"({following})/{(free := self._name('slot_is_free'))}")
            yield f"init {turn} = 1"
            yield f"{free} = not {self._name('waiting')}[{turn}]"
            note(
                f"the event `{self.event.name}` may have {SLOTS} firings waiting. If the run fails "
                f"at `{free}`, make room with --set 'index {slot} = 1..50'."
            )
        yield _when(trigger, _FIRST, noted | rest)
