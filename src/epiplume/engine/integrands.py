"""The switches in time of a stochastic model, apart from those of what is only added up.

A stop changes the random numbers that follow it. If an `integral` could add one, then asking for
that outcome would change the path, and a member would no longer retrace its particle.
"""

from collections.abc import Sequence

from epiplume.engine.discontinuities import Discontinuities, find_discontinuities
from epiplume.engine.system import System, constant
from epiplume.expr import graph
from epiplume.expr.graph import Node


def switches_of_paths(system: System) -> Discontinuities:
    if not (passive := _passive_terms(system)):
        return system.discontinuities
    return _at_rest([x for x in system.discontinuities.terms if x not in passive.values()])


def integrands(system: System) -> tuple[list[Node], Discontinuities]:
    """The rates of the integrals, and where they switch within a step."""
    passive = _passive_terms(system)
    rates = graph.replace([system.rates[i] for i in system.integrals], passive)
    return rates, _at_rest(list(passive.values()))


def _passive_terms(system: System) -> dict[Node, Node]:
    """By the constants that hold them."""
    steering = [x.rate for x in system.reactions] + [x.condition for x in system.triggers]
    steering += [] if system.key is None else [constant(system.key)]
    own = set(graph.walk([system.rates[i] for i in system.integrals])) - set(graph.walk(steering))
    terms = enumerate(system.discontinuities.terms, system.hoisted)
    return {constant(i): term for i, term in terms if constant(i) in own}


def _at_rest(terms: Sequence[Node]) -> Discontinuities:
    return find_discontinuities(terms, {x for x in graph.walk(terms) if x.op == "state"})
