"""A compartment with `stages k`, written out as an Erlang chain whose sum keeps its name.

The flows to other compartments end the stay, and so run through the chain. Flows out of the
model, such as deaths, and moves between strata leave from every stage alike, unless nothing else
ends the stay.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from epiplume.expr import graph
from epiplume.expr.graph import ONE, ZERO, Node, choose, node, symbol
from epiplume.model import Word, base_name
from epiplume.model import statements as st

_MOST = 20_000  # stages in all; the limit on states is lower, and is reported later


def expand_stages(statements: Sequence[st.Statement]) -> tuple[list[st.Statement], list[str]]:
    """The statements, and the names of the stages."""
    staged = {x.name: x for x in statements if isinstance(x, st.Initial) and x.stages > 1}
    if not staged:
        return list(statements), []
    if sum(item.stages for item in staged.values()) > _MOST:
        raise next(iter(staged.values())).line.error(
            "the stages are past the limit of states", "Use fewer."
        )
    chains = {name: [_stage(name, k + 1) for k in range(x.stages)] for name, x in staged.items()}
    onward = {
        _source(x, chains) for x in statements if isinstance(x, st.Flow) and _leads_on(x, chains)
    }
    result: list[st.Statement] = []
    pieces: dict[str, list[str]] = {}
    for item in statements:
        if isinstance(item, st.Initial) and item.name in staged:
            result += _states(item, chains[item.name])
        elif isinstance(item, st.Flow):
            made = list(_flows(item, chains, onward))
            result += made
            if item.word:
                pieces[item.word.text] = [flow.word.text for flow in made if flow.word]
        else:
            result.append(_changing(item, chains))

    def totals(item: Node) -> Node:
        if item.op not in ("incidence", "cumulative"):
            return item
        return graph.total(
            node(item.op, symbol(x), value=item.value) for x in pieces[item.args[0].value]
        )

    result = [item.mapped(lambda part: graph.rewrite([part], totals)[0]) for item in result]
    return result, [name for chain in chains.values() for name in chain]


def _stage(name: str, k: int) -> str:
    return f"{name[:-1]},stage{k}]" if name.endswith("]") else f"{name}[stage{k}]"


def _source(flow: st.Flow, chains: dict[str, list[str]]) -> str | None:
    leaving = [state for state, amount in flow.changes.items() if amount < 0 and state in chains]
    if len(leaving) > 1 or any(flow.changes[state] != -1 for state in leaving):
        raise flow.line.error(
            "a flow can take only one from a compartment with stages", "Split it."
        )
    return leaving[0] if leaving else None


def _leads_on(flow: st.Flow, chains: dict[str, list[str]]) -> bool:
    source = _source(flow, chains) or ""
    return any(
        amount > 0 and base_name(state) != base_name(source)
        for state, amount in flow.changes.items()
    )


def _states(item: st.Initial, chain: list[str]) -> Iterator[st.Statement]:
    """Everyone starts in the first stage."""
    yield replace(item, word=replace(item.word, text=chain[0]))
    for name in chain[1:]:
        yield st.Initial(replace(item.word, text=name), ZERO, None, "", line=item.line)
    yield st.Quantity(item.word, graph.total(map(symbol, chain)), None, item.label, line=item.line)


def _flows(
    flow: st.Flow, chains: dict[str, list[str]], onward: set[str | None]
) -> Iterator[st.Flow]:
    source = _source(flow, chains)

    def moved(changes: dict[str, float], rate: Node, word: Word | None) -> st.Flow:
        ends = [(amount, Word(state, flow.line, 0)) for state, amount in changes.items()]
        sources, targets = [(-n, x) for n, x in ends if n < 0], [(n, x) for n, x in ends if n > 0]
        return replace(flow, word=word, sources=tuple(sources), targets=tuple(targets), rate=rate)

    def at(k: int) -> dict[str, float]:
        """Those who stay in the compartment keep their stage; all others enter at the first."""
        own = base_name(source or "")
        staged = flow.changes.keys() & chains.keys()
        stage = {x: chains[x][min(k, len(chains[x]) - 1) * (base_name(x) == own)] for x in staged}
        return {stage.get(x, x): n for x, n in flow.changes.items()}

    if source is None:
        yield moved(at(0), flow.rate, flow.word)
        return
    chain, each = chains[source], _per_capita(flow.rate, source)
    leaves_model = all(amount < 0 for amount in flow.changes.values())
    if _leads_on(flow, chains) or (leaves_model and source not in onward):
        for here, there in pairwise(chain):
            yield moved({here: -1, there: 1}, each * len(chain) * symbol(here), None)
        yield moved(at(len(chain) - 1), each * len(chain) * symbol(chain[-1]), flow.word)
        return
    for k, name in enumerate(chain):
        word = flow.word and replace(flow.word, text=_stage(flow.word.text, k + 1))
        yield moved(at(k), each * symbol(name), word)


def _per_capita(rate: Node, state: str) -> Node:
    """Without a division, where the state is a factor of the rate as written."""
    own = symbol(state)

    def visit(item: Node, parts: list[Node | None]) -> Node | None:
        if item is own:
            return ONE
        if item.op in ("mul", "div") and parts[0]:
            return parts[0] * item.args[1] if item.op == "mul" else parts[0] / item.args[1]
        return item.args[0] * parts[1] if item.op == "mul" and parts[1] else None

    return graph.fold([rate], visit)[rate] or choose(node("gt", own, ZERO), rate / own, ZERO)


def _changing(item: st.Statement, chains: dict[str, list[str]]) -> st.Statement:
    if isinstance(item, st.Equation) and item.name in chains:
        raise item.word.error("a compartment with stages needs flows", "Write this as flows.")
    for word, *_ in item.measures if isinstance(item, st.Scenario) else ():
        if word.text in chains:
            raise word.error(
                "a scenario cannot set a compartment with stages", "Change a parameter."
            )
    if not isinstance(item, st.Event | st.Trigger):
        return item
    changes = []
    for word, value in item.changes:
        # Newcomers enter the first stage, and a fall is shared among all.
        old = symbol(word.text)
        for k, name in enumerate(chains.get(word.text, ())):
            raised = symbol(name) + (value - old if k == 0 else ZERO)
            new = choose(node("ge", value, old), raised, symbol(name) * value / old)
            changes.append((replace(word, text=name), new))
        changes += [] if word.text in chains else [(word, value)]
    return replace(item, changes=tuple(changes))
