"""The wrapper that makes a function a command."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar, get_args

from epiplume.errors import EpiplumeWarning
from epiplume.messages import collecting, listening
from epiplume.results.result import Result

P = ParamSpec("P")
R = TypeVar("R", bound=Result)


def option_names(function: Callable[..., Any]) -> dict[str, Any]:
    """A command's keyword options and their defaults, those of its ** argument included."""
    options: dict[str, Any] = {}
    for name, parameter in inspect.signature(function, eval_str=True).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            options[name] = parameter.default
        elif parameter.kind is parameter.VAR_KEYWORD:
            options.update(dict.fromkeys(get_args(parameter.annotation)[0].__annotations__))
    return options


def command(function: Callable[P, R]) -> Callable[P, R]:
    """Records the options on the result, with all that was remarked along the way."""

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        defaults, subject = option_names(function), function.__code__.co_varnames[0]
        for name in kwargs.keys() - defaults.keys() - {subject}:
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
        with collecting(pass_on=True) as messages:
            answer = function(*args, **kwargs)
        if not listening():
            for text in messages.warnings:
                warnings.warn(text, EpiplumeWarning, stacklevel=2)
        given = {key: kwargs.get(key, default) for key, default in defaults.items()}
        options = {key: value for key, value in given.items() if value is not None}
        return replace(
            answer,
            command=function.__name__,
            options=options,
            notes=tuple(messages.notes),
            warnings=tuple(messages.warnings),
        )

    return run
