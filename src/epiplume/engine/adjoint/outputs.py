"""Expressions of a run at given times, as cells of a tape."""

import math
from collections.abc import Sequence

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.adjoint.integration import Integration
from epiplume.engine.adjoint.tape import Cells, Tape
from epiplume.engine.delays import Delay, gauss_rule
from epiplume.engine.lowering import lower
from epiplume.engine.solvers.tableaus import Tableau
from epiplume.errors import NoGradientError
from epiplume.expr import graph
from epiplume.expr.graph import TIME, Node, symbol
from epiplume.expr.tracing import Traced, expression_of
from epiplume.model import Draws, Model
from epiplume.model.families import FAMILIES
from epiplume.model.model import counter_of

_SMOOTH = ("gamma", "lognormal", "weibull", "exponential")
_MOST_PRODUCTS = 2_000_000
_WHOLE = 400  # cells of a delay that are worth working out beyond the end of the data
_TAIL = 1e-7  # of a delay, which is left out


class Run:
    """For each group of resolved expressions and its times, `bindings` gives what they use."""

    def __init__(
        self,
        tape: Tape,
        model: Model,
        groups: Sequence[tuple[Sequence[Node], Array]],
        step: float,
        tableau: Tableau,
        likely: Draws,
    ) -> None:
        """The `likely` inputs tell how long a delay can be."""
        self._tape, self._model, self._likely = tape, model, likely
        self._weights: dict[tuple[object, ...], Cells] = {}
        self._groups = [(self._leaves(roots), times) for roots, times in groups]
        self._delays: dict[tuple[int, Node], Delay] = {}
        times, flows, wanted = [np.array([model.axis.start])], set[str](), list[str]()
        for k, (leaves, own) in enumerate(self._groups):
            times.append(own)
            for item in leaves:
                if item.op == "delayed":
                    delay = self._delays[k, item] = Delay(model, item, own, 1.0, 2 * step)
                    times.append(delay.times)
                    flows.update(delay.flows)
                elif item.op == "sym":
                    wanted.append(item.value)
                else:
                    flows.add(item.args[0].value)
                    times += [model.axis.window_starts(own, item.value)] * (item.op == "incidence")
        wanted += map(counter_of, sorted(flows))
        every = np.concatenate(times).clip(model.axis.start)
        self.states = Integration(tape, lower(model, flows), wanted, every, step, tableau)

    def _leaves(self, roots: Sequence[Node]) -> list[Node]:
        totals = [x for x in graph.walk(roots) if x.op in ("incidence", "cumulative", "delayed")]
        states, outer = set(self._model.states), graph.walk(roots, dict.fromkeys(totals, ()))
        return [x for x in outer if x in totals or (x.op == "sym" and x.value in states)]

    def bindings(self, group: int) -> dict[Node, Cells]:
        leaves, times = self._groups[group]
        found = {TIME: self._tape.constant(times)}
        for item in leaves:
            if item.op == "delayed":
                found[item] = self._delayed(self._delays[group, item])
            elif item.op == "sym":
                found[item] = self.states.at(item.value, times)
            else:
                found[item] = self.states.at(counter := counter_of(item.args[0].value), times)
            if item.op == "incidence":
                before = self.states.at(counter, self._model.axis.window_starts(times, item.value))
                found[item] = self._signed_sum([(1, found[item]), (-1, before)])
        return found

    def _signed_sum(self, parts: Sequence[tuple[int, Cells]]) -> Cells:
        names = [symbol(f"part {k}") for k in range(len(parts))]
        total = graph.total(
            x if sign > 0 else -x for x, (sign, _) in zip(names, parts, strict=True)
        )
        cells = self._tape.value(
            [total], {x: own for x, (_, own) in zip(names, parts, strict=True)}
        )
        return np.broadcast_to(cells[0], parts[0][1].shape)

    def _delayed(self, delay: Delay) -> Cells:
        tape, key = (
            self._tape,
            (
                *delay.distribution.arguments.items(),
                delay.distribution.family,
                delay.cell,
                delay.cells,
            ),
        )
        if key not in self._weights:
            self._weights[key] = self._lag_weights(delay)
        weights = self._weights[key]
        totals = self._signed_sum([(1, self.states.at(x, delay.times)) for x in delay.counters])
        back = 2 * delay.ends[:, None] - np.arange(len(weights))
        convolved = tape.dot(totals[back.clip(0)], weights[None], 2 * delay.ends)
        if (delay.weights == delay.weights[0]).all() and (abs(delay.weights) == 1).all():
            return self._signed_sum(
                list(zip(delay.weights[0], convolved[delay.places.T], strict=True))
            )
        return tape.dot(convolved[delay.places], tape.constant(delay.weights))

    def _lag_weights(self, delay: Delay) -> Cells:
        tape, stated = self._tape, delay.distribution
        likely = self._model.values(self._likely.columns)
        longest = np.nanmax(stated.given(likely).quantile(np.float64(1 - _TAIL)), initial=0)
        whole = max(2, math.ceil(min(1.2 * longest / delay.cell, 1e9)))
        cells = max(2, min(whole, delay.cells))
        if cells * len(delay.ends) > _MOST_PRODUCTS:
            raise NoGradientError("a delay that spans so many steps")
        if all(x < 0 for x in tape.value(list(stated.arguments.values()))):
            return tape.constant(delay.lag_weights(likely)[: 2 * cells + 1, 0])
        if stated.family not in _SMOOTH or stated.arguments.keys() & {"lower", "upper"}:
            raise NoGradientError(f"an uncertain delay that is not {' or '.join(_SMOOTH)}")
        if whole > max(2 * cells, _WHOLE):
            return self._from_density(delay, cells)
        # The rule is poor at a pole at 0, but the first weight is also what the others leave.
        later, rest = self._from_density(delay, whole)[1:], symbol("other weights")
        first = tape.value(
            [graph.ONE - rest], {rest: tape.dot(later[None], tape.constant([[1.0]]))}
        )
        return np.append(first[0], later[: 2 * cells])

    def _from_density(self, delay: Delay, cells: int) -> Cells:
        """Since the gamma's distribution function has no cheap derivative."""
        tape, stated, lag = self._tape, delay.distribution, symbol("lag of a delay")
        family = FAMILIES[stated.family]
        parameters = family.parameters({key: Traced(x) for key, x in stated.arguments.items()})
        density = expression_of(np.exp(family.log_density(Traced(lag), *parameters)))
        first, later = gauss_rule(True, 3), gauss_rule(False, 3)
        cell = np.repeat(np.arange(cells), [len(first[0])] + [len(later[0])] * (cells - 1))
        u, w = (np.append(a, np.tile(b, cells - 1)) for a, b in zip(first, later, strict=True))
        (values,) = tape.value([density], {lag: tape.constant((cell + u) * delay.cell)})
        # A point's weight takes in its own cell, or the two that it ends.
        points, basis = (
            np.arange(2 * cells + 1),
            np.array([(1 - u) * (1 - 2 * u), 4 * u * (1 - u), u * (2 * u - 1)]),
        )
        low, high = (
            np.searchsorted(cell, (points - 1) // 2),
            np.searchsorted(cell, points // 2, "right"),
        )
        used = np.minimum(low[:, None] + np.arange((high - low).max()), high[:, None] - 1)
        factors = basis[points[:, None] - 2 * cell[used], used] * w[used] * delay.cell
        factors[np.arange(used.shape[1]) >= (high - low)[:, None]] = 0
        return tape.dot(values[used], tape.constant(factors), high - low)
