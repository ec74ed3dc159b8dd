"""SBML events whose triggers depend on time alone, as `at` lines."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from epiplume.expr import graph
from epiplume.expr.graph import COMPARISONS, ONE, TIME, ZERO, Node, choose, node, number
from epiplume.io.sbml.mathml import UnsupportedError
from epiplume.model.timing import NEVER

_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
# What `t op c` is just before, and just after, a time t.
_BEFORE = {"lt": "le", "le": "le", "gt": "gt", "ge": "gt", "eq": ZERO, "ne": ONE}
_AFTER = {"lt": "lt", "le": "lt", "gt": "ge", "ge": "ge", "eq": ZERO, "ne": ONE}
_NEVER = number(NEVER)


@dataclass(frozen=True)
class TimedEvent:
    name: str
    times: list[Node]
    delay: Node
    priority: float
    values_first: bool  # whether its values are those of the time when it is triggered
    changes: dict[str, Node]


def read_event(
    event: Any, name: str, read: Callable[..., Node], is_fixed: Callable[[Node], bool]
) -> TimedEvent | None:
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
    times = _firings(read(trigger.getMath()), trigger.getInitialValue(), is_fixed)
    if times is None:
        raise UnsupportedError(f"the event `{name}`, whose trigger depends on more than the time")
    if not is_fixed(delay) or (delay is not ZERO and len(times) > 1):
        raise UnsupportedError(f"the delay of the event `{name}`")
    rank = graph.literal(priority)
    if rank is None:
        raise UnsupportedError(f"the priority of the event `{name}`, which is not a plain number")
    return TimedEvent(name, times, delay, rank, event.getUseValuesFromTriggerTime(), changes)


def _firings(
    trigger: Node, true_at_first: bool, is_fixed: Callable[[Node], bool]
) -> list[Node] | None:
    """The times at which the trigger turns true; NEVER for a candidate at which it does not."""
    tests: dict[Node, tuple[str, Node]] = {}
    for item in graph.walk([trigger]):
        if item.op in COMPARISONS and TIME in item.args:
            first = item.args[0] is TIME
            tests[item] = (item.op if first else _MIRRORED[item.op], item.args[first])
    (rest,) = graph.replace([trigger], dict.fromkeys(tests, ONE))
    if not all(map(is_fixed, [rest, *(limit for _, limit in tests.values())])):
        return None
    if (
        trigger in tests
        and tests[trigger][0] in ("ge", "gt")
        and (graph.literal(tests[trigger][1]) or 0) > 0
    ):
        op, limit = tests[trigger]
        return [limit if op == "ge" else _just_after(limit)]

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
            seen(t), choose(before, _NEVER, t), choose(seen(t, _AFTER), _just_after(t), _NEVER)
        )
        for other in earlier:  # two limits may be one time
            rises = choose(node("eq", t, other), _NEVER, rises)
        times.append(rises)
        earlier.append(t)
    return times


def _just_after(t: Node) -> Node:
    """`time > 5` is not yet true at 5, so output at 5 is before the event."""
    value = graph.literal(t)
    return t + (1e-9 * max(1, value) if value is not None else node("max", ONE, t) * 1e-9)
