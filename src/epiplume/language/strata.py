"""Indexed statements, written out once for each stratum. After this, `S[child]` is just a name."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import islice, product
from typing import Any

from epiplume.expr import graph
from epiplume.expr.graph import Node, symbol
from epiplume.expr.printing import show
from epiplume.language import elements
from epiplume.language.elements import INDEXED, Elements, TableReader, too_large
from epiplume.language.subscripts import Binding, Indices, OutsideError, Place, named
from epiplume.model import Line, Word, base_name
from epiplume.model import statements as st


def expand_strata(statements: Sequence[st.Statement], read: TableReader) -> list[st.Statement]:
    plain = not any(
        isinstance(item, st.Index)
        or any(word.subscripts for word in _targets(item))
        or any(part.op in INDEXED for part in graph.walk(item.expressions()))
        for item in statements
    )
    return list(statements) if plain else _Expansion(statements, read).run()


def _targets(item: st.Statement) -> list[Word]:
    """The names that a statement declares or changes."""
    if isinstance(item, st.Flow):
        return [*filter(None, [item.word]), *(word for _, word in (*item.sources, *item.targets))]
    if isinstance(item, st.Event | st.Trigger | st.Scenario):
        return [x[0] for x in (item.measures if isinstance(item, st.Scenario) else item.changes)]
    return [item.word] if isinstance(item, st.Named) else []


class _Expansion:
    def __init__(self, statements: Sequence[st.Statement], read: TableReader) -> None:
        self._indices = Indices(statements)
        self._elements = Elements(self._indices, read)
        self._statements = self._without_matrices(statements)

    def _without_matrices(self, statements: Sequence[st.Statement]) -> list[st.Statement]:
        """A matrix of plain numbers is data, not many parameters, unless a line changes it."""
        names = [word.text for item in statements for word in _targets(item)]
        kept = []
        for item in statements:
            if isinstance(item, st.Quantity) and _is_matrix(item) and names.count(item.name) == 1:
                self._elements.keep_matrix(item, self._declared(item.word))
            elif not isinstance(item, st.Index):
                kept.append(item)
        return kept

    def run(self) -> list[st.Statement]:
        for item in self._statements:
            if isinstance(item, st.Flow) and item.word:
                names = [flow.word.text for _, flow in self._routes(item) if flow.word]
                self._elements.pieces[item.word.text] = names
        found: dict[Any, tuple[int, st.Statement]] = {}
        for item in self._statements:
            # A line for particular strata overrides one for all of them.
            subscripts = item.word.subscripts if isinstance(item, st.Named) else ()
            rank = sum(not self._indices.free([x]) for x in subscripts)
            for made in _with_uses(item, self._expand(item)):
                key = made.key if subscripts else None
                if key is None or (key in found and found[key][0] == rank):
                    found[len(found)] = (rank, made)  # a second of equal rank is reported later
                elif key not in found or found[key][0] < rank:
                    found[key] = (rank, made)
                if len(found) > elements.MAX_STATEMENTS:
                    raise too_large(item.line)
        result = [made for _, made in found.values()]
        return [*result, *_totals(result)]

    def _bindings(self, free: Sequence[tuple[str, str]], line: Line) -> Iterator[Binding]:
        """Every way to give each key a label of its index."""
        labels = [self._indices.labels[index] for _, index in free]
        if math.prod(map(len, labels)) > elements.MAX_OPERATIONS:
            raise too_large(line)
        for chosen in product(*labels):
            yield {key: (index, x) for (key, index), x in zip(free, chosen, strict=True)}

    def _over(self, parts: Sequence[Node], line: Line) -> Iterator[Binding]:
        return self._bindings([(index, index) for index in self._indices.free(parts)], line)

    def _declared(self, word: Word) -> Iterator[tuple[Binding, Place]]:
        """Each place is bound by its number, since in `C[age, age]` both run through the index."""
        parts = {str(k): part for k, part in enumerate(word.subscripts)}
        free = [(k, x.value) for k, x in parts.items() if x.op == "sym" and self._indices.free([x])]
        used = [index for _, index in free]
        for binding in self._bindings(free, word.line):
            by_name = {index: (index, x) for index, x in binding.values() if used.count(index) == 1}
            labels = (binding[k][1] if k in binding else show(x) for k, x in parts.items())
            yield {**binding, **by_name}, self._indices.checked(word, tuple(labels))

    def _placed(self, word: Word, binding: Binding) -> Word:
        return _renamed(word, self._indices.place(word.text, word.subscripts, binding, word.line))

    def _routes(self, flow: st.Flow) -> Iterator[tuple[Binding, st.Flow]]:
        """A flow to an `age + 1` that does not exist, or from a place to itself, is left out."""
        for binding in self._over(
            [x for word in _targets(flow) for x in word.subscripts], flow.line
        ):
            try:
                sources, targets = (
                    tuple((n, self._placed(word, binding)) for n, word in side)
                    for side in (flow.sources, flow.targets)
                )
            except OutsideError:
                continue
            word = flow.word and _renamed(flow.word, tuple(label for _, label in binding.values()))
            made = replace(flow, word=word, sources=sources, targets=targets)
            if made.changes or not binding:
                yield binding, made

    def _expand(self, item: st.Statement) -> Iterator[st.Statement]:
        cases: Iterator[tuple[Binding, st.Statement]]
        if isinstance(item, st.Event | st.Trigger | st.Scenario):
            # Each stratum that a condition or a time names has an event of its own.
            over = self._over(() if isinstance(item, st.Scenario) else item.timing, item.line)
            yield from (self._changes(item, binding) for binding in over)
            return
        if isinstance(item, st.Flow):
            cases = self._routes(item)
        elif isinstance(item, st.Named):
            places = self._declared(item.word)
            cases = ((b, replace(item, word=_renamed(item.word, place))) for b, place in places)
        else:
            cases = ((binding, item) for binding in self._over(item.expressions(), item.line))
        listed = list(islice(cases, elements.MAX_STATEMENTS + 1))
        if len(listed) > elements.MAX_STATEMENTS:
            raise too_large(item.line)
        for binding, made in self._elements.budgeted(listed, len(listed), item.line):
            yield made.mapped(partial(self._elements.value, item.line, binding=binding))

    def _changes(self, item: st.Event | st.Trigger | st.Scenario, own: Binding) -> st.Statement:
        value, parts = partial(self._elements.value, item.line), list[Any]()
        for word, *others in item.measures if isinstance(item, st.Scenario) else item.changes:
            for binding in ({**own, **x} for x in self._each_entry(word, item.line)):
                if any(binding[key] != x for key, x in own.items()):
                    continue
                try:
                    placed = self._placed(word, binding)
                except OutsideError:
                    continue
                parts.append(
                    (placed, *(value(x, binding) if isinstance(x, Node) else x for x in others))
                )
        if isinstance(item, st.Scenario):
            return replace(item, measures=tuple(st.Measure(*x) for x in parts))
        timed = replace(item, changes=()).mapped(partial(value, binding=own))
        return replace(timed, changes=tuple(parts))

    def _each_entry(self, word: Word, line: Line) -> Iterator[Binding]:
        """As where it is declared, `C[age, age]` is the whole matrix, here and on the right."""
        names = [x.value for x in word.subscripts if x.op == "sym" and self._indices.free([x])]
        if len(names) == len(set(names)):
            return self._over(word.subscripts, line)
        return (binding for binding, _ in self._declared(word))


def _is_matrix(item: st.Quantity) -> bool:
    if isinstance(item, st.Initial) or item.distribution or len(item.word.subscripts) < 2:
        return False
    return all(x.op in ("table", "read", "num", "neg") for x in graph.walk(item.expressions()))


def _renamed(word: Word, place: Place) -> Word:
    return replace(word, text=named(word.text, place), subscripts=())


def _with_uses(item: st.Statement, made: Iterable[st.Statement]) -> Iterator[st.Statement]:
    """Each name that is now used, pointing at where it was written."""
    written = {word.text: word for word in reversed(item.uses)}

    @cache
    def use(name: str) -> Word | None:
        word = written.get(base_name(name))
        return word and Word(name, item.line, word.column)

    for each in made:
        yield replace(each, uses=(*filter(None, map(use, graph.names(*each.expressions()))),))


def _totals(statements: Sequence[st.Statement]) -> Iterator[st.Statement]:
    """A compartment's bare name is the sum of its strata."""
    strata: dict[str, list[st.Initial]] = {}
    for item in statements:
        if isinstance(item, st.Initial) and item.name.endswith("]"):
            strata.setdefault(base_name(item.name), []).append(item)
    for name, (first, *rest) in strata.items():
        value = graph.total(symbol(item.name) for item in (first, *rest))
        yield st.Quantity(replace(first.word, text=name), value, None, first.label, line=first.line)
