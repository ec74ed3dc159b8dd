"""A command's docstring describes each keyword in the words of its `Option`."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from epiplume.data.options import Reading
from epiplume.engine import Numerics
from epiplume.option import Option

_HEADING = "\n\nArgs:\n"
_MODEL = "A `Model`, the path of a .plume or SBML file, or a name from the gallery."
_POSITIONAL = {
    "model": ("Model | path", _MODEL),
    "models": ("Model | path", f"One model or several. Each is a {_MODEL.removeprefix('A ')}"),
    "table": ("path | DataFrame | dict", "The residuals, with a column for each series."),
    "out": ("path", "The file to write."),
}
_TABLES = {"draws": "path | DataFrame | dict | Draws | Result"}


def describe(function: Callable[..., Any], options: Mapping[str, Option]) -> None:
    """Add a section on the arguments to its docstring. The solver's and the reader's come last."""
    entries = [
        ("*" * (x.kind is x.VAR_POSITIONAL) + name, *_POSITIONAL[name])
        for name, x in inspect.signature(function).parameters.items()
        if x.kind not in (x.KEYWORD_ONLY, x.VAR_KEYWORD) and name not in options
    ]
    keys = sorted(
        options, key=lambda k: (k in Reading.__annotations__, k in Numerics.__annotations__)
    )
    entries += [(k, _type(k, options[k]), _meaning(k, options)) for k in keys]
    lines = (f"    {name} ({kind}): {text}" for name, kind, text in entries)
    wrapper = textwrap.TextWrapper(92, subsequent_indent=" " * 8, break_on_hyphens=False)
    wrapped = (wrapper.fill(x) if len(x) > wrapper.width else x for x in lines)
    function.__doc__ = summary(function) + _HEADING + "\n".join(wrapped)


def summary(function: Callable[..., Any]) -> str:
    """The docstring without that section, for the command line, which lists the flags itself."""
    return (inspect.getdoc(function) or "").partition(_HEADING)[0]


def _meaning(key: str, options: Mapping[str, Option]) -> str:
    """Its help, with keywords in place of flags."""

    def keyword(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        if name == "table" and flag[2]:
            return f'`to_pandas("{flag[2].strip()}")`'
        if name == "kind" and flag[2]:
            return f'`plot(kind="{flag[2].strip()}")`'
        return (f"`{name}`" if name in options else f"`--{flag[1]}`") + (flag[2] or "")

    option = options[key]
    if key == "out" and option.metavar == "DIR":  # the command line also saves the result there
        return "Keep checkpoints in this folder. `save` writes the result itself."
    text = re.sub(r"--([a-z][a-z-]*)( \w+)?", keyword, option.help)
    if len(option.metavar) == 1:
        text = text.replace(f" {option.metavar} ", f" `{key}` ")
        text = text.replace(f" {option.metavar}.", f" `{key}`.")
    if text[:1].islower():  # a list of choices
        text = f"Choose from {text}"
    if re.search(r"=|\.\.", option.metavar):
        text += f" Write it as `{option.metavar}`."
    if option.default is not None and option.default is not False:
        text += f" The default is `{option.default!r}`."
    return text


def _type(name: str, option: Option) -> str:
    if option.type is Any:
        return _TABLES.get(name, "path | DataFrame | dict" if option.metavar == "FILE" else "Any")
    return _type_name(option.type)


def _type_name(hint: Any) -> str:
    origin = get_origin(hint)
    if origin in (Union, UnionType):
        parts = (_type_name(x) for x in get_args(hint) if x is not NoneType)
        return " | ".join(dict.fromkeys(parts))
    name = str(getattr(origin or hint, "__name__", hint))
    return {"Sequence": "list", "Iterable": "list", "PathLike": "path"}.get(name, name)
