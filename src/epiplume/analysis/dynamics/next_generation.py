"""R0 by the next-generation matrix (Diekmann et al. 1990; van den Driessche and Watmough 2002)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.symbolic import to_sympy
from epiplume.lazy import sympy
from epiplume.model import infection
from epiplume.model.field import Field

_LONGEST_FORMULA = 200


class NextGeneration:
    def __init__(self, field: Field, gains: Sequence[infection.Gain], infected: list[int]) -> None:
        self.field, self.infected = field, infected
        self._others = infection.renewed(field, gains, infected)
        self._origins = infection.origins(field, gains, infected)
        new = infection.new_infections(gains, infected)
        rates = [graph.total(gain.rate for gain in new if gain.target == i) for i in infected]
        self._new = Field(field.model, field.t, rates)

    def _all_susceptible(self, start: Any) -> Any:
        for state, origin in self._origins.items():
            start[:, origin] += start[:, state]
        start[:, [*self._origins, *self.infected]] = 0
        return start

    def disease_free(self, inputs: Mapping[str, Any], count: int) -> tuple[Array, Any]:
        """The state that R0 is for, and whether births and deaths hold the population there.

        Implicit steps of growing length follow the dynamics, so they keep what is conserved. A
        population with no births, or one that grows or dies out, is taken as it is stated.
        """
        return self._settle(self._others, inputs, count)

    def resting(self) -> list[Array]:
        """Where the population would end without infection, if anywhere."""
        others = [i for i in range(len(self.field.states)) if i not in self.infected]
        points, settled = self._settle(others, self.field.model.nominal, 1)
        return list(points[settled | (not others)])

    @np.errstate(all="ignore")
    def _settle(
        self, others: list[int], inputs: Mapping[str, Any], count: int
    ) -> tuple[Array, Any]:
        field = self.field
        start = self._all_susceptible(field.start(inputs, count))
        points, block = start.copy(), np.ix_(range(count), others, others)
        for k in range(60 if others else 0):
            rates = np.nan_to_num(field(points, inputs)[:, others])
            if not rates.any():
                break
            jacobian = np.nan_to_num(field.jacobian(points, inputs)[block])
            pace = (abs(jacobian).max(axis=(1, 2)) + 1e-300) * max(3.0 ** (2 - k), 1e-11) * 1.01
            matrix = pace[:, None, None] * np.eye(len(others)) - jacobian
            points[:, others] += np.linalg.solve(matrix, rates[..., None])[..., 0]
        size, first = abs(points[:, others]).sum(axis=1), abs(start[:, others]).sum(axis=1)
        terms = abs(np.nan_to_num(field.jacobian(points, inputs)[block])).max(
            axis=(1, 2), initial=0
        )
        settled = (
            abs(field(points, inputs)[:, others]).max(axis=1, initial=0) <= 1e-9 * terms * size
        )
        settled &= (size > 1e-6 * first) & (size < 1e9 * field.scale)
        return np.where(settled[:, None], points, start), settled

    def matrices(self, points: Array, inputs: Mapping[str, Any]) -> tuple[Array, Array]:
        """F, of new infections, and V, of all other changes."""
        new = self._new.jacobian(points, inputs)[:, :, self.infected]
        return new, new - self.field.jacobian(points, inputs)[:, self.infected][:, :, self.infected]

    def number(self, inputs: Mapping[str, Any], count: int = 1) -> Array:
        """NaN where some of the infected never leave, since R0 then has no meaning."""
        new, moves = self.matrices(self.disease_free(inputs, count)[0], inputs)
        finite = np.asarray(np.isfinite(new + moves).all(axis=(1, 2)))
        speeds = np.linalg.eigvals(moves[finite]).real
        finite[finite] = speeds.min(axis=1) > 1e-14 * speeds.max(axis=1)
        result = np.full(count, np.nan)
        result[finite] = abs(np.linalg.eigvals(np.linalg.solve(moves[finite], new[finite]))).max(
            axis=1
        )
        return result

    def formula(self) -> str | None:
        """R0 in the model's names, if that is short. It is checked against the number."""
        field, model = self.field, self.field.model
        if (
            len(self.infected) > 5
            or len(field.states) > 10
            or sum(map(graph.written_size, field.rates)) > 500
        ):
            return None
        found = self._symbolic()
        if found is None or sympy.count_ops(found) > 400:
            return None
        text = str(sympy.factor(found)).replace("**", "^")
        values = {**model.nominal, "t": field.t}
        if not all(x.name in values for x in found.free_symbols) or len(text) > _LONGEST_FORMULA:
            return None
        value = found.subs({x: values[x.name] for x in found.free_symbols}).evalf()
        agrees = value.is_real and np.isclose(float(value), self.number(model.nominal)[0])
        return text if agrees else None

    def _symbolic(self) -> Any:
        point = self._symbolic_state()
        if point is None:
            return None
        states = to_sympy([graph.symbol(state) for state in self.field.states])
        at = dict(zip(states, point, strict=True))
        rates = [self.field.rates[i] for i in self.infected]
        new, whole = (
            sympy.Matrix(to_sympy(x))
            .jacobian([states[i] for i in self.infected])
            .subs(at, simultaneous=True)
            for x in (self._new.rates, rates)
        )
        rows = [i for i in range(new.rows) if not new[i, :].is_zero_matrix]
        moves = (new - whole).applyfunc(sympy.cancel)
        if not rows or sum(x != 0 for x in moves) > 12:
            return None
        matrix = (new * moves.adjugate() / moves.det()).extract(rows, rows)
        nominal = self.field.model.nominal
        numbers = self.matrices(self.disease_free(nominal, 1)[0], nominal)[0][0]
        if np.linalg.matrix_rank(numbers) == 1:
            return matrix.trace()
        if len(rows) > 2:
            return None
        half = matrix.trace() / 2
        return half + sympy.sqrt(sympy.factor(half**2 - matrix.det()))

    def _symbolic_state(self) -> list[Any] | None:
        """The disease-free state, where the rates without infection are linear."""
        field, model, known = self.field, self.field.model, dict[str, Any]()
        for name, item in model.inputs.items():
            if name.startswith("init ") and item.value and not item.prior:
                known[name] = to_sympy([item.value], known)[0]
        starts = to_sympy([graph.symbol(f"init {state}") for state in field.states], known)
        start = self._all_susceptible(np.array([starts], dtype=object))[0].tolist()
        _, settled = self.disease_free(model.nominal, 1)
        states = to_sympy([graph.symbol(state) for state in field.states])
        empty = {
            x: sympy.sympify(start[i]) for i, x in enumerate(field.states) if i not in self._others
        }
        rates = [sympy.cancel(x) for x in to_sympy([field.rates[i] for i in self._others], empty)]
        unknowns = [states[i] for i in self._others]
        if not settled[0] or not any(rates):
            return list(start)
        if not all(
            x.is_polynomial(*unknowns) and sympy.total_degree(x, *unknowns) < 2 for x in rates
        ):
            return None
        jacobian = sympy.Matrix(rates).jacobian(unknowns)
        moved = sympy.Matrix([states[i] - start[i] for i in self._others])
        kept = [weights.dot(moved) for weights in jacobian.T.nullspace()]
        for solution in sympy.linsolve([*rates, *kept], unknowns):
            found = dict(zip(self._others, solution, strict=True))
            return [found.get(i, x) for i, x in enumerate(start)]
        return None
