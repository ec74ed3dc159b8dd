"""What may stand before `(`: the functions and the distributions, with their arguments."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import reduce

from epiplume.errors import closest, listing
from epiplume.expr.evaluate import evaluate, is_plain
from epiplume.expr.graph import ONE, TIME, Node, node
from epiplume.expr.operations import OPERATIONS
from epiplume.expr.printing import show
from epiplume.model import Word
from epiplume.model.distributions import Distribution
from epiplume.model.families import FAMILIES
from epiplume.model.fuzzy import FUZZY

_DERIVED: dict[str, Callable[[Node], Node]] = {
    "ceil": lambda x: -node("floor", -x),
    "round": lambda x: node("floor", x + 0.5),
    "tan": lambda x: node("sin", x) / node("cos", x),
    "sinh": lambda x: node("tanh", x) * _DERIVED["cosh"](x),
    "cosh": lambda x: (node("exp", x) + node("exp", -x)) / 2,
    "asin": lambda x: node("atan", x / node("sqrt", (ONE - x) * (ONE + x))),
    "acos": lambda x: node("atan", node("sqrt", (ONE - x) / (ONE + x))) * 2,
}
_PLAIN = {
    **{name: row.arguments for name, row in OPERATIONS.items() if row.arguments},
    **dict.fromkeys(_DERIVED, "x"),
    "sum": "I[age]",
    **dict.fromkeys(("argmax", "argmin", "final"), "x"),
    "weekday": "t",
    "at": "x, time",
    "first": "condition",
    "integral": "x",
}
_FUNCTIONS = (*_PLAIN, "interpolate", "incidence", "cumulative", "read", "column", "delayed", "Rt")
# How many texts each takes, and an example.
_OF_FILES = {
    "interpolate": ((2, 3), 'interpolate("file.csv", "column")'),
    "read": ((1, 2), 'read("file.csv") or read("file.csv", "column")'),
    "column": ((1,), 'column("tested")'),
}
_ELSEWHERE = {"ln": "log", "ifelse": "if", "where": "if", "norm": "normal", "unif": "uniform"}


@dataclass(frozen=True)
class Argument:
    name: Word | None
    value: Node | str


def call(function: Word, arguments: Sequence[Argument]) -> Node:
    name = function.text
    if name in FAMILIES and re.search(r"\bdelayed\s*\(", function.line.text[: function.column]):
        stated = prior(function, arguments)
        return node("distribution", *stated.arguments.values(), value=(name, (*stated.arguments,)))
    if name not in _FUNCTIONS:
        raise _unknown_function(function)
    if name in _OF_FILES:
        return _of_a_file(function, arguments)
    for argument in arguments:
        if argument.name:
            raise argument.name.error(
                f"`{name}` takes no named arguments", "To compare two values, write `==`."
            )
    args = _expressions(function, arguments)
    if name in _OF_THE_RUN:
        return _OF_THE_RUN[name](function, args)
    if name in ("min", "max"):
        if not args:
            raise function.error(f"`{name}` needs a value", f"Write {name}(a, b).")
        if len(args) == 1:
            return node({"max": "highest", "min": "lowest"}[name], *args)
        return reduce(lambda a, b: node(name, a, b), args)
    if len(args) != len(_PLAIN[name].split(",")):
        raise function.error(
            f"`{name}` cannot take {len(args)} arguments", f"Write {name}({_PLAIN[name]})."
        )
    return _DERIVED[name](*args) if name in _DERIVED else node(name, *args)


def _expressions(function: Word, arguments: Sequence[Argument]) -> list[Node]:
    values = [argument.value for argument in arguments if isinstance(argument.value, Node)]
    if len(values) < len(arguments):
        raise function.error(f"`{function.text}` takes no text", "Remove the quotes.")
    return values


def _unknown_function(function: Word) -> Exception:
    name = function.text
    guess = _ELSEWHERE.get(name) or closest(name, _FUNCTIONS)
    if name in (*FAMILIES, *FUZZY, "random_walk"):
        hint = f"For a distribution, write `x ~ {name}(...)`. To multiply, write `{name} * (...)`."
    elif guess:
        hint = f"Did you mean `{guess}`?"
    else:
        hint = f"To multiply, write `{name} * (...)`. The functions are {listing(_FUNCTIONS, 40)}."
    return function.error(f"there is no function `{name}`", hint)


def _of_a_file(function: Word, arguments: Sequence[Argument]) -> Node:
    """Named arguments are the options of the data reader; a switch is set with `= 1`."""
    name, (counts, example) = function.text, _OF_FILES[function.text]
    texts = [x.value for x in arguments if not x.name]
    options = tuple(
        (x.name.text, x.value if isinstance(x.value, str) else x.value is ONE or show(x.value))
        for x in arguments
        if x.name
    )
    plain = all(isinstance(text, str) for text in texts)
    if len(texts) not in counts or not plain or (name == "column" and options):
        raise function.error(f"these are not the arguments of `{name}`", f"Write {example}.")
    if name == "column":
        return node("column", TIME, value=texts[0])
    if name == "read":
        return node("read", value=(texts[0], (*texts, None)[1], options))
    if (how := (*texts, "linear")[2]) not in ("linear", "constant"):
        hint = 'Write "linear" for straight lines, or "constant" to hold each value until the next.'
        raise function.error(f"`interpolate` has no method `{how}`", hint)
    return node("file", TIME, value=(*texts[:2], how == "constant", options))


def _flow_total(function: Word, args: list[Node]) -> Node:
    name = function.text
    if not 1 <= len(args) <= 1 + (name == "incidence") or args[0].op not in ("sym", "element"):
        raise function.error(
            f"`{name}` takes the name of a flow",
            f"Name the flow, as in `infection: S -> I @ ...`, and write {name}(infection).",
        )
    if len(args) == 1:
        return node(name, args[0])
    window = float(evaluate(args[1], {})) if is_plain(args[1]) else math.nan
    if not 0 < window < math.inf:
        raise function.error(
            "the window of `incidence` must be a number above 0",
            f"For example, incidence({args[0].value}, 7).",
        )
    return node(name, args[0], value=window)


def _delayed(function: Word, args: list[Node]) -> Node:
    if len(args) != 2 or args[1].op != "distribution" or FAMILIES[args[1].value[0]].discrete:
        raise function.error(
            "`delayed` takes a count and a continuous distribution of the delay",
            "Write delayed(incidence(onset), gamma(mean = 6, sd = 3)).",
        )
    return node("delayed", args[0], *args[1].args, value=args[1].value)


def _reproduction_number(function: Word, args: list[Node]) -> Node:
    if args:
        raise function.error("`Rt` takes no arguments", "Write Rt(), or R_t[region] = Rt().")
    return node("Rt", TIME)


_OF_THE_RUN = {
    "incidence": _flow_total,
    "cumulative": _flow_total,
    "delayed": _delayed,
    "Rt": _reproduction_number,
}


def prior(family: Word, arguments: Sequence[Argument]) -> Distribution:
    if family.text in FUZZY:
        trapezoid = family.text == "fuzzy" and len(arguments) > 3
        return _distribution(family, arguments, [(*FUZZY[family.text], *"d" * trapezoid)], ())
    if family.text == "random_walk":
        return _distribution(family, arguments, [("sd",)], ("every", "ar", "df"))
    if family.text not in (known := [k for k, row in FAMILIES.items() if row.ppf and " " not in k]):
        raise _unknown_family(family, [*known, *FUZZY, "random_walk"], "an input")
    return _distribution(family, arguments, FAMILIES[family.text].forms, ("lower", "upper"))


def observation_model(family: Word, arguments: Sequence[Argument]) -> Distribution:
    if family.text not in (
        known := [k for k, row in FAMILIES.items() if row.observed and " " not in k]
    ):
        raise _unknown_family(family, known, "an observation")
    return _distribution(family, arguments, FAMILIES[family.text].forms, ())


def _unknown_family(family: Word, known: Collection[str], role: str) -> Exception:
    guess = _ELSEWHERE.get(family.text) or closest(family.text, known)
    hint = f"Did you mean `{guess}`? " if guess in known else ""
    return family.error(
        f"`{family.text}` is not a distribution for {role}",
        f"{hint}Choose from {listing(known, 30)}.",
    )


def _distribution(
    family: Word,
    arguments: Sequence[Argument],
    forms: Collection[tuple[str, ...]],
    optional: tuple[str, ...],
) -> Distribution:
    name = family.text
    spelt = (", ".join(f"{key} = ..." for key in form) for form in forms)
    hint = "Write " + " or ".join(f"{name}({form})" for form in spelt) + "."
    known = {key for form in forms for key in form} | set(optional)
    unnamed = list(next(iter(forms)))
    given: dict[str, Node] = {}
    for argument, value in zip(arguments, _expressions(family, arguments), strict=True):
        if argument.name:
            key, unnamed = argument.name.text, []
            if key not in known:
                raise argument.name.error(f"`{name}` has no argument `{key}`", hint)
            if key in given:
                raise argument.name.error(f"`{key}` is given twice", hint)
        elif len(forms) > 1:
            raise family.error(f"name the arguments of `{name}`: conventions differ", hint)
        elif not unnamed:
            raise family.error(f"`{name}` has an unnamed argument too many", hint)
        else:
            key = unnamed.pop(0)
        given[key] = value
    if set(given) - set(optional) not in map(set, forms):
        raise family.error(f"these arguments do not make a `{name}` distribution", hint)
    return Distribution(name, given)
