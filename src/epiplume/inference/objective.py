"""Minus the log-likelihood, with its gradient and information, for many points at once."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import ONE, Node, node
from epiplume.inference.problem import Problem
from epiplume.model import Design
from epiplume.stats.quantiles import quantiles_of


@dataclass(frozen=True)
class Local:
    """The objective near some points. Members come first, as NumPy's linear algebra wants."""

    value: Array
    gradient: Array  # [member, input]
    information: Array  # [member, input, input]: Fisher's information, which is never indefinite


class Space:
    """Where the free inputs may lie: a box, and margins that must not be positive."""

    def __init__(self, problem: Problem) -> None:
        self._problem, model = problem, problem.model
        draws = Design(model, 512, "lhs", 0, problem.free).all()
        self.sample = np.array([draws[name] for name in problem.free])
        self.spread = np.subtract(*quantiles_of(self.sample, [0.9, 0.1])) + 1e-300
        values = problem.inputs(self.sample)
        priors = {name: model.inputs[name].frozen(values) for name in problem.free}
        ends = {name: prior.support() for name, prior in priors.items()}
        self.low = np.array([np.min(low) for low, _ in ends.values()])
        self.high = np.array([np.max(high) for _, high in ends.values()])
        self.whole = np.array([prior.family.discrete for prior in priors.values()])
        # A range that follows another free input is no side of a box.
        sides = product(ends, (0, 1))
        self._moving = [(k, side) for k, side in sides if np.ptp(np.nan_to_num(ends[k][side]))]
        self._margins = Formulas(x for item in model.requirements for x in _margins(item.condition))

    @property
    def constrained(self) -> bool:
        return bool(self._moving or self._margins.roots)

    def _raw_margins(self, points: Array) -> Array:
        model, values = self._problem.model, self._problem.inputs(points)
        found = self._margins(values)
        for name, side in self._moving:
            prior = model.inputs[name].prior
            assert prior is not None
            found.append((values[name] - prior.given(values).support()[side]) * (2 * side - 1))
        return np.array([np.broadcast_to(x, points.shape[1]) for x in found])

    @cached_property
    def _margin_scale(self) -> Array:
        spread = self._raw_margins(self.sample).std(axis=1, keepdims=True)
        return np.where(spread > 0, spread, np.inf)

    def margins(self, points: Array) -> Array:
        """[margin, member], in units of its spread, and a hair on the safe side."""
        return self._raw_margins(points) / self._margin_scale + 1e-6


def _margins(condition: Node) -> list[Node]:
    found, waiting = [], [condition]
    while waiting:
        item = waiting.pop()
        if item.op == "and":
            waiting += item.args
        elif item.op in ("lt", "le", "gt", "ge"):
            found.append(node("sub", *(item.args if item.op in ("lt", "le") else item.args[::-1])))
        else:
            found.append(graph.choose(item, -ONE, ONE))
    return found


@dataclass(frozen=True)
class Objective:
    """`y` has a column for each member, or one for all. A margin costs stiffness * margin^2."""

    problem: Problem
    space: Space
    stiffness: float = 0.0

    def value(self, points: Array, y: Array) -> Array:
        value = -self.problem.log_likelihood(self.problem.solve(points), y)
        if self.stiffness:
            value += self.stiffness * (np.maximum(self.space.margins(points), 0) ** 2).sum(axis=0)
        return np.where(np.isnan(value), np.inf, value)

    @np.errstate(all="ignore")
    def local(self, points: Array, y: Array, scale: Array, central: bool = False) -> Local:
        """By differences, all in one run. `scale` is the least size to take each input to have."""
        problem, (p, m) = self.problem, points.shape
        # Refits all start from one point, and differ only in their data.
        alike = (points == points[:, :1]).all() and (scale == scale[:, :1]).all()
        distinct = slice(1 if alike else m)
        probes, steps = self._probes(points[:, distinct], scale[:, distinct], central)
        values = problem.solve(probes.reshape(p, -1))
        values = values.reshape(*values.shape[:2], *probes.shape[1:])

        def jacobian_of(x: Array) -> Array:
            """[..., probe, member] to [..., input, member]."""
            return (
                x[..., 1 : p + 1, :] - (x[..., p + 1 :, :] if central else x[..., :1, :])
            ) / steps

        as_stated = -problem.log_likelihood_as_stated(values, y[:, None])
        value, information = np.zeros(m) + as_stated[0], np.zeros((m, p, p))
        gradient = np.zeros((m, p)) + jacobian_of(as_stated).T
        for term in problem.likelihoods:
            stated = term.given(values)
            parameters = np.broadcast_arrays(*stated.parameters)
            weights = stated.row.information(*(x[:, 0] for x in parameters))
            jacobians = list(map(jacobian_of, parameters))
            for jacobian, weight in zip(jacobians, weights, strict=False):
                information += _gram(jacobian * np.sqrt(weight)[:, None])
            for weight in weights[len(parameters) :]:
                cross = np.einsum("nim,njm->mij", jacobians[0] * weight[:, None], jacobians[1])
                information += cross + cross.mT
        if problem.squares:
            curves = problem.curves(values, problem.squares)
            residuals = curves[:, 0] - problem.part(y, problem.squares)
            jacobian = jacobian_of(curves)
            weight = len(residuals) / ((residuals**2).sum(axis=0) + problem.least_squares_floor)
            value = value - problem.log_likelihood_of_squares(residuals)
            gradient += (np.einsum("nim,nm->im", jacobian, residuals) * weight).T
            information += _gram(jacobian) * weight[:, None, None]
        if self.stiffness:
            margins = self.space.margins(probes.reshape(p, -1)).reshape(-1, *probes.shape[1:])
            excess = np.maximum(margins[:, 0], 0)
            jacobian = jacobian_of(margins) * (excess > 0)[:, None]
            value = value + self.stiffness * (excess**2).sum(axis=0)
            gradient += 2 * self.stiffness * np.einsum("nim,nm->mi", jacobian, excess)
            information += 2 * self.stiffness * _gram(jacobian)
        finite = np.isfinite(value + gradient.sum(axis=1) + information.sum(axis=(1, 2)))
        return Local(np.where(finite, value, np.inf), gradient, information)

    def _probes(self, points: Array, scale: Array, central: bool) -> tuple[Array, Array]:
        """[input, probe, member]: the points, then each input moved; and the width of each move."""
        p, low, high = len(points), self.space.low[:, None], self.space.high[:, None]
        size = np.minimum(np.maximum(abs(points), scale), 100 * (high - low))
        probes = np.repeat(points[:, None], 1 + p * (1 + central), axis=1)
        if central:
            up, down = np.minimum(points + 1e-5 * size, high), np.maximum(points - 1e-5 * size, low)
            probes[range(p), range(p + 1, 2 * p + 1)] = down
        else:
            step = 1e-7 * size
            up, down = np.where(points + step <= high, points + step, points - step), points
        probes[range(p), range(1, p + 1)] = up
        return probes, np.where(up == down, 1.0, up - down)


def _gram(jacobian: Array) -> Array:
    return np.transpose(np.einsum("nim,njm->ijm", jacobian, jacobian), (2, 0, 1))
