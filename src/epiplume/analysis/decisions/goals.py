"""What a policy is judged by: statistics over the members of expressions of outcomes."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.data.options import Reading
from epiplume.errors import InputError
from epiplume.expr.graph import TRUTH_VALUED
from epiplume.io.loading import prepare
from epiplume.messages import collecting
from epiplume.model import Line, Model
from epiplume.model import statements as st

MAX_CONSTRAINTS = 32
_ROUNDING = 1e-12  # the mean of equal numbers need not be that number


@dataclass(frozen=True)
class Statistic:
    """The mean of an expression, or with a `level` its quantile."""

    expression: str
    option: str
    level: float | None = None
    chance: bool = False

    def __str__(self) -> str:
        if self.level is None:
            return f"the {'chance' if self.chance else 'mean'} of {self.expression}"
        return f"the {self.level:g} quantile of {self.expression}"

    @np.errstate(all="ignore")
    def of(self, x: Array, weights: Array | None) -> float:
        if not len(x) or np.isnan(x).any():
            return np.nan
        if self.level is None:
            return float(np.average(x, weights=weights))
        linear = weights is None and np.isfinite(x).all()
        method = "linear" if linear else "inverted_cdf"
        return float(np.quantile(x, self.level, weights=weights, method=method))  # type: ignore[call-overload]


@dataclass(frozen=True)
class Constraint:
    left: Statistic
    relation: str
    right: Statistic
    text: str

    @np.errstate(all="ignore")
    def excess(self, left: Array, right: Array) -> Array:
        """Above 0 where it is broken."""
        gap = np.where(left == right, 0, left - right) * (1 if "<" in self.relation else -1)
        slack = _ROUNDING * np.nan_to_num(np.minimum(abs(left), abs(right)), posinf=0) + 1e-300
        return np.asarray(gap - slack if "=" in self.relation else gap + slack)


@dataclass(frozen=True)
class Goal:
    objective: Statistic
    sign: int  # 1 to minimise, -1 to maximise
    constraints: tuple[Constraint, ...]

    @property
    def statistics(self) -> list[Statistic]:
        """The objective, then the two sides of each constraint."""
        return [self.objective, *(x for c in self.constraints for x in (c.left, c.right))]

    def excesses(self, figures: Array) -> Array:
        """[policy, constraint] from [policy, statistic]."""
        sides = zip(self.constraints, figures.T[1::2], figures.T[2::2], strict=True)
        return np.reshape([c.excess(a, b) for c, a, b in sides], (-1, len(figures))).T

    def met(self, figures: Array) -> Any:
        """Which policies have figures, and meet every constraint."""
        return (self.excesses(figures) <= 0).all(axis=1) & ~np.isnan(figures[:, 0])


def read_goal(
    minimise: str | None, maximise: str | None, quantile: float | None, subject_to: Iterable[str]
) -> Goal:
    if (minimise is None) == (maximise is None):
        raise InputError("give either --minimise or --maximise, with an outcome such as `peak`")
    sign, option = (1, "--minimise") if maximise is None else (-1, "--maximise")
    objective = _statistic(text := (minimise or maximise or "").strip(), option)
    if quantile is not None:
        if objective.expression != text:
            raise InputError(f"`{text}` names its own statistic, so --quantile does not apply")
        objective = replace(objective, level=_level(quantile, "--quantile"))
    constraints = tuple(x for text in subject_to for x in _constraints(text))
    if len(constraints) > MAX_CONSTRAINTS:
        raise InputError(f"{len(constraints)} constraints are past the limit of {MAX_CONSTRAINTS}")
    return Goal(objective, sign, constraints)


def _constraints(text: str) -> Iterator[Constraint]:
    for condition in _split(text, r"\band\b")[::2]:
        parts = _split(condition, r"[<>=!]=?|[≤≥≠]|\bor\b")
        relations = [{"≤": "<=", "≥": ">="}.get(x, x) for x in parts[1::2]]
        if not relations or not set(relations) <= {"<", "<=", ">", ">="}:
            raise InputError(
                f"--subject-to takes an inequality, such as 'cost <= 5' for a mean or "
                f"'P(peak > 900) <= 0.05' for a chance, not `{condition}`"
            )
        for a, relation, b in zip(parts[::2], relations, parts[2::2], strict=False):
            left, right = (_statistic(x, "--subject-to") for x in (a, b))
            yield Constraint(left, relation, right, f"{a} {relation} {b}")


def _split(text: str, pattern: str) -> list[str]:
    """The parts between the matches that stand outside all brackets, and those matches."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(rf"([(\[])|([)\]])|{pattern}", text):
        depth += bool(match[1]) - bool(match[2])
        if not (depth or match[1] or match[2]):
            parts += [text[start : match.start()].strip(), match[0]]
            start = match.end()
    return [*parts, text[start:].strip()]


def _statistic(text: str, option: str) -> Statistic:
    if not text:
        raise InputError(f"{option} lacks an expression")
    if re.fullmatch(r"\d+(\.\d*)? *%", text):
        return Statistic(f"{float(text[:-1]) / 100:.12g}", option)
    call = re.fullmatch(r"(mean|median|quantile|P) *\((.*)\)", text)
    if not call or len(_split(text, r"[^\w\s]")) > 1:
        return Statistic(text, option)
    inner, *rest = _split(call[2], ",")[::2]
    if len(rest) != (call[1] == "quantile"):
        raise InputError(f"{option}: write mean(x), median(x), quantile(x, 0.9) or P(x > 5)")
    level = _level(rest[0], f"{option}: a quantile") if rest else {"median": 0.5}.get(call[1])
    return Statistic(inner, option, level, call[1] == "P")


def _level(given: str | float, what: str) -> float:
    try:
        if 0 <= (level := float(given)) <= 1:
            return level
    except ValueError:
        pass
    raise InputError(f"{what} must be a number from 0 to 1, not {given}")


def _as_given(message: str, expressions: Mapping[str, str]) -> str:
    """Without the `outcome NAME = ` that the user did not write, and with the marker moved."""
    for name, expression in expressions.items():
        head = f"outcome {name} = "
        message = message.replace(f"`{name}`", f"`{expression}`")
        message = re.sub(rf"{head}(.*\n) {{{len(head)}}}(?=    )", r"\1", message)
        message = re.sub(rf"{head}(.*)(\n *\^+)?", r"\1", message)
    return message


def as_outcomes(
    model: Model, statistics: Sequence[Statistic], scenario: str | None, reading: Reading
) -> Mapping[str, st.Outcome]:
    """By expression. Each is read as an `outcome` line would be, with the same checks."""
    text, lines = model.text, {}
    free = (name for k in count(1) if (name := f"goal{k}") not in text)
    for item in statistics:
        if item.expression not in model.outcomes and item.expression not in lines:
            name = next(free)
            lines[item.expression] = (
                name,
                Line(item.option, 0, f"outcome {name} = {item.expression}"),
            )
    # A parameter that another scenario changes over time is still one number here.
    unused = {x.line for name, x in model.scenarios.items() if name != scenario}
    kept = (*(x for x in model.lines if x not in unused), *(line for _, line in lines.values()))
    try:
        with collecting():  # the model's own remarks have been made
            built = (
                prepare(replace(model, lines=kept), [""], reading=reading).outcomes if lines else {}
            )
    except InputError as error:
        raise InputError(_as_given(str(error), {x: k for k, (x, _) in lines.items()})) from None
    found = {**model.outcomes, **{key: built[name] for key, (name, _) in lines.items()}}
    for item in statistics:
        if item.chance and found[item.expression].value.op not in TRUTH_VALUED:
            raise InputError(
                f"{item.option}: P takes a condition, as in P({item.expression} > 5), "
                f"and `{item.expression}` is a number"
            )
    return {item.expression: found[item.expression] for item in statistics}
