"""Messages as sentences for a colleague, who has neither the terminal nor the author's disk."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import PureWindowsPath  # which takes both kinds of slash

from markupsafe import Markup

from epiplume.model import Model

_CODE = re.compile(r"`([^`]*)`|(?<![\w-])(--[a-z][a-z-]*)")
_IN_COMMENT = re.compile(r"""(?<![^\s"'(#])(?:~|\.\.|[A-Za-z]:)?(?:[/\\][^\s/\\"']+){2,}""")

# What is terse enough for a terminal, and how it reads on a page.
_FULLER = {
    r"not among the draws, so held at the nominal value: (.*?)\. The (.*); --": (
        r"The draws lack \1, for which the nominal values are used. The \2. --"
    ),
    r"not among the draws, so drawn from the priors: (.*)": (
        r"The draws lack \1, for which the priors are used"
    ),
    r"fuzzy, and so held at the nominal value here: (.*)": (
        r"Except in the fuzzy solution, the nominal values are used for \1"
    ),
    r"rates that depend on time are held": r"For R0 and the equilibria, \g<0>",
    r"held at the nominal value: ": "These inputs are held at their nominal values: ",
    r"the best fit presses on a `require` line or a range, which the errors ignore": (
        "The best fit lies on a constraint or at the end of a range, and its standard errors do "
        "not allow for that"
    ),
}


def distinct(messages: Iterable[str]) -> list[str]:
    """Two commands may say the same, but for the last digits of a number or their own name."""
    found: dict[str, str] = {}
    for text in messages:
        found.setdefault(re.sub(r", at [-+.e\d]+,| These are options of .*", "", text), text)
    return list(found.values())


def sentence(message: str, names: Iterable[str] = ()) -> Markup:
    """With a capital and a full stop. The model's `names` keep their small letters."""
    text = " ".join(message.split())
    for terse, fuller in _FULLER.items():
        text = re.sub(f"^{terse}", fuller, text)
    word = text.partition(" ")[0].rstrip(":,")
    if word.isalpha() and word.islower() and (word not in names or word == "a"):
        text = text[0].upper() + text[1:]
    return _with_code(text if text.endswith((".", "?")) else text + ".")


def _with_code(text: str) -> Markup:
    parts = (
        Markup("<code>{}</code>").format(x) if i % 3 else x.replace("`", "'")
        for i, x in enumerate(_CODE.split(text))
        if x
    )
    return Markup().join(parts)


class Folders:
    """It takes the folders out of paths that lead outside the working folder."""

    def __init__(self, model: Model, given: Iterable[object]) -> None:
        paths = {os.fspath(x) for x in given if isinstance(x, str | os.PathLike)}
        paths |= {x.source.partition(" (as ")[0] for x in model.lines} | {*_named_in(model)}
        paths |= {os.path.normpath(x) for x in paths}
        private = sorted(filter(_is_private, paths), key=len, reverse=True)
        self._names = {x: name for x in private if (name := PureWindowsPath(x).name)}

    def hidden(self, value: object) -> object:
        if not isinstance(value, str) or value.startswith("data:image/"):
            return value
        for path, name in self._names.items():
            value = value.replace(path, name)
        return value


def _named_in(model: Model) -> Iterator[str]:
    for line in model.lines:
        reads = re.findall(r'\b(?:data\s*|(?:read|interpolate)\s*\(\s*)["“„]([^"”“]*)', line.text)
        yield from (x for path in reads for x in (path, str(model.folder / path)))
        yield from _IN_COMMENT.findall(line.text.partition("#")[2])


def _is_private(path: str) -> bool:
    found = PureWindowsPath(path)
    return bool(found.anchor) or ".." in found.parts or path.startswith("~")
