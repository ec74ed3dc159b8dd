"""`Rt()` as an expression: the spectral radius of the next-generation matrix as things stand.

New infections and transitions are each written as a matrix times the infected states. Its entries
are rates for each infected individual, and not derivatives, so that beta * S * I / N gives
beta * S / N even where N adds up the states.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

from epiplume.expr import graph
from epiplume.expr.autodiff import chain_rule, dot_gradient
from epiplume.expr.graph import ONE, ZERO, Node, node, symbol
from epiplume.model import infection
from epiplume.model.field import Field
from epiplume.model.model import Model, counter_of
from epiplume.model.source import Line

Row = dict[int, Node]  # the entries that are not 0, by infected state
_MAX_OPERATIONS = 300_000


def with_reproduction_numbers(model: Model, baseline: Mapping[str, float] | None = None) -> Model:
    """With a meaning for each `Rt()`. What is infected is found at the `baseline` values."""
    written = [(x.line, part) for x in model.reported for part in x.expressions()]
    lines = {x: line for line, part in written for x in graph.walk([part]) if x.op == "Rt"}
    if not lines:
        return model
    line = next(iter(lines.values()))
    states, matrix = _next_generation(model.centred(baseline or {}), line)
    found = {}
    for item in lines:
        own = (i for i in matrix if _without_stage(states[i]) in (item.value or ()))
        found[item] = _radius(matrix, list(own) or list(matrix))
    totals = {
        symbol(counter_of(x.word.text)): node("cumulative", symbol(x.word.text))
        for x in model.flows
        if x.word
    }
    found = dict(zip(found, graph.replace(found.values(), totals), strict=True))
    meanings = zip(model.meanings, graph.replace(model.meanings.values(), found), strict=True)
    return replace(model, meanings={**dict(meanings), **found})


def _without_stage(state: str) -> str:
    return re.sub(r"\[stage\d+\]$|,stage\d+(?=\]$)", "", state)


def _next_generation(model: Model, line: Line) -> tuple[list[str], dict[int, Row]]:
    """Among the states that new infections enter."""
    axis = model.axis
    for share in 0, 0.5, 0.25, 0.75, 1:  # transmission may be off at the start
        field = Field(model, axis.start + share * ((axis.end or axis.start) - axis.start))
        gains = infection.find_gains(field)
        if infected := infection.infer_infected(field, gains):
            break
    else:
        hint = "Write transmission as a flow, such as `S -> I @ beta * S * I / N`."
        raise line.error("`Rt()` needs an infection, and none was recognised", hint)
    new = infection.new_infections(gains, infected)
    entries = sorted({gain.target for gain in new})
    rates = [graph.total(gain.rate for gain in new if gain.target == i) for i in infected]
    # A rate that has the new infections among its terms is as exact without them.
    others = [_without(field.rates[i], rate) for i, rate in zip(infected, rates, strict=True)]
    variables = {symbol(field.states[i]): i for i in infected}
    births, moves = (
        dict(zip(infected, _per_individual(x, variables), strict=True)) for x in (rates, others)
    )
    if not all(i in moves[i] for i in infected):
        hint = "Give each infected state a flow out, such as recovery."
        raise line.error("`Rt()` is not defined where the infected never leave", hint)
    stays = _solve({i: {j: -x for j, x in row.items()} for i, row in moves.items()}, entries, line)
    matrix: dict[int, Row] = {i: {} for i in entries}
    for i, row in matrix.items():
        for k, rate in births[i].items():
            _add(row, stays[k], rate)
    return field.states, matrix


def _without(rate: Node, new: Node) -> Node:
    terms, own = graph.signed_terms(rate), graph.signed_terms(new)
    if new is ZERO or not set(own) <= set(terms):
        return rate - new
    return graph.total(x if sign > 0 else -x for sign, x in terms if (sign, x) not in own)


def _add(row: Row, other: Row, factor: Node) -> None:
    for j, value in other.items():
        row[j] = row.get(j, ZERO) + factor * value


def _per_individual(roots: Sequence[Node], variables: Mapping[Node, int]) -> list[Row]:
    def visit(item: Node, parts: list[tuple[Row, bool]]) -> tuple[Row, bool]:
        """The coefficients, and whether the whole is 0 where nobody is infected."""
        if item in variables:
            return {variables[item]: ONE}, True
        rows, zero = [row for row, _ in parts], [yes for _, yes in parts]
        if item.op == "dot":
            return dot_gradient(item, rows), all(zero)
        if item.op == "pow" and zero[0]:
            factor = node("pow", item.args[0], item.args[1] - 1)
            return {j: x * factor for j, x in rows[0].items()}, True
        if item.op in ("mul", "div") and (zero[0] or (item.op == "mul" and zero[1])):
            rows, vanishes = [rows[0], {}] if zero[0] else [{}, rows[1]], True
        else:
            linear = item.op in ("add", "sub", "neg", "if")
            vanishes = item is ZERO or (linear and all(zero[item.op == "if" :]))
        used = sorted({j for row in rows for j in row})
        found = {j: chain_rule(item, [row.get(j, ZERO) for row in rows]) for j in used}
        return {j: x for j, x in found.items() if x is not ZERO}, vanishes

    results = graph.fold(roots, visit)
    return [results[root][0] for root in roots]


def _solve(matrix: dict[int, Row], entries: Sequence[int], line: Line) -> dict[int, Row]:
    """The columns `entries` of the inverse, by Gauss and Jordan. V needs no pivoting."""
    right: dict[int, Row] = {i: {i: ONE} if i in entries else {} for i in matrix}
    work = 0
    for k, pivot_row in matrix.items():
        pivot = pivot_row.pop(k)
        for row in pivot_row, right[k]:
            row.update({j: x / pivot for j, x in row.items()})
        for i in (i for i, row in matrix.items() if k in row):
            factor = -matrix[i].pop(k)
            _add(matrix[i], pivot_row, factor)
            _add(right[i], right[k], factor)
            if (work := work + len(pivot_row) + len(right[k])) > _MAX_OPERATIONS:
                hint = "Use fewer strata that the infected move between."
                raise line.error("`Rt()` is past the limit of size for this model", hint)
    return right


def _radius(matrix: Mapping[int, Row], entries: list[int]) -> Node:
    """The greatest over the groups that do not infect each other."""
    radii = []
    links = ([i, *(j for j in matrix[i] if j in entries)] for i in entries)
    for group in graph.connected(links):
        k = [matrix[i].get(j, ZERO) for i in group for j in group]
        if len(group) == 2:
            half = (k[0] - k[3]) / 2
            radii.append((k[0] + k[3]) / 2 + node("sqrt", half * half + k[1] * k[2]))
        else:
            radii.append(k[0] if len(group) == 1 else node("radius", *k))
    return reduce(partial(node, "max"), radii)
