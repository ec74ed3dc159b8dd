"""Between model text and SBML."""

import os
from pathlib import Path

from epiplume.commands.base import declared_options
from epiplume.errors import InputError
from epiplume.files import PathLike, write_whole
from epiplume.io.loading import ModelLike, prepare
from epiplume.io.sbml.writing import to_sbml
from epiplume.messages import note
from epiplume.options.docstrings import describe
from epiplume.options.shared import Amounts, Set

_SBML = (".xml", ".sbml")


def convert(
    model: ModelLike,
    out: PathLike | None = None,
    *,
    amounts: Amounts = False,
    set: Set = None,
) -> str:
    """Write SBML as a .plume file, or a model as SBML (.xml). Without a file, print it."""
    from_sbml = isinstance(model, str | os.PathLike) and Path(model).suffix.lower() in _SBML
    target = None if out is None else Path(out)
    if target and target.suffix.lower() not in (".plume", *_SBML):
        raise InputError(f"the file to write must end in .plume or .xml, not `{target.name}`")
    if target and os.path.lexists(target):
        raise InputError(f"{target} exists already, and is left as it is. Choose another name.")
    loaded = prepare(model, set, amounts=amounts)
    as_text = target.suffix.lower() == ".plume" if target else from_sbml
    text = loaded.text if as_text else to_sbml(loaded, target.parent if target else Path())
    if target:
        write_whole({target: text.encode()})
        note(f"saved {target}")
    return text


describe(convert, declared_options(convert))
