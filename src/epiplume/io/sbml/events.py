"""SBML events, and the times of those that depend on time alone, for `at` lines."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from epiplume.expr import graph
from epiplume.expr.graph import COMPARISONS, ONE, TIME, ZERO, Node, choose, node, number
from epiplume.model.timing import NEVER

MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
# What `t op c` is just before, and just after, a time t.
_BEFORE = {"lt": "le", "le": "le", "gt": "gt", "ge": "gt", "eq": ZERO, "ne": ONE}
_AFTER = {"lt": "lt", "le": "lt", "gt": "ge", "ge": "ge", "eq": ZERO, "ne": ONE}
_NEVER = number(NEVER)


@dataclass(frozen=True)
class Event:
    name: str
    trigger: Node
    delay: Node
    priority: Node
    true_at_first: bool  # whether its trigger counts as true before the start
    persistent: bool  # whether it is carried out even if its trigger turns false before that
    values_first: bool  # whether its values are those of the time when it is triggered
    changes: dict[str, Node]

    def mapped(self, change: Callable[[Node], Node]) -> "Event":
        trigger, delay, priority = map(change, (self.trigger, self.delay, self.priority))
        changes = {name: change(value) for name, value in self.changes.items()}
        return replace(self, trigger=trigger, delay=delay, priority=priority, changes=changes)


def read_event(event: Any, name: str, read: Callable[..., Node]) -> Event | None:
    """None for one that can never fire or changes nothing."""
    trigger = event.getTrigger()
    assignments = event.getListOfEventAssignments()
    changes = {x.getVariable(): read(x.getMath()) for x in assignments if x.isSetMath()}
    if trigger is None or not trigger.isSetMath() or not changes:
        return None
    delay, priority = (
        read(part.getMath()) if part is not None and part.isSetMath() else ZERO
        for part in (event.getDelay(), event.getPriority())
    )
    flags = trigger.getInitialValue(), trigger.getPersistent(), event.getUseValuesFromTriggerTime()
    return Event(name, read(trigger.getMath()), delay, priority, *flags, changes)


def times_of(event: Event, is_fixed: Callable[[Node], bool]) -> list[Node] | None:
    """When it is triggered, if `at` lines can say all that it does."""
    times = _firings(event.trigger, event.true_at_first, is_fixed)
    if times is None or not is_fixed(event.delay) or graph.literal(event.priority) is None:
        return None
    return times if event.delay is ZERO or len(times) == 1 else None


def _firings(
    trigger: Node, true_at_first: bool, is_fixed: Callable[[Node], bool]
) -> list[Node] | None:
    """The times at which the trigger turns true; NEVER for a candidate at which it does not."""
    tests: dict[Node, tuple[str, Node]] = {}
    for item in graph.walk([trigger]):
        if item.op in COMPARISONS and TIME in item.args:
            first = item.args[0] is TIME
            tests[item] = (item.op if first else MIRRORED[item.op], item.args[first])
    (rest,) = graph.replace([trigger], dict.fromkeys(tests, ONE))
    if not all(map(is_fixed, [rest, *(limit for _, limit in tests.values())])):
        return None
    if (
        trigger in tests
        and tests[trigger][0] in ("ge", "gt")
        and (graph.literal(tests[trigger][1]) or 0) > 0
    ):
        op, limit = tests[trigger]
        return [limit if op == "ge" else just_after(limit)]

    def seen(t: Node, side: Mapping[str, Any] | None = None) -> Node:
        forms = {item: (side[op] if side else op, limit) for item, (op, limit) in tests.items()}
        swapped = {
            item: op if isinstance(op, Node) else node(op, t, limit)
            for item, (op, limit) in forms.items()
        }
        return graph.replace([trigger], swapped)[0]

    times, earlier = [], list[Node]()
    for t in dict.fromkeys([ZERO, *(limit for _, limit in tests.values())]):
        before = number(true_at_first) if t is ZERO else seen(t, _BEFORE)
        rises = choose(
            seen(t), choose(before, _NEVER, t), choose(seen(t, _AFTER), just_after(t), _NEVER)
        )
        for other in earlier:  # two limits may be one time
            rises = choose(node("eq", t, other), _NEVER, rises)
        times.append(rises)
        earlier.append(t)
    return times


def just_after(t: Node) -> Node:
    """`time > 5` is not yet true at 5, so output at 5 is before the event."""
    value = graph.literal(t)
    return t + (1e-9 * max(1, value) if value is not None else node("max", ONE, t) * 1e-9)
