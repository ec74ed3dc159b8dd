"""Models made of submodels, the package comp, flattened by libSBML."""

import re
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from epiplume.errors import InputError
from epiplume.files import decode, read_bytes
from epiplume.io.sbml import libsbml
from epiplume.io.sbml.document import open_document, refusal
from epiplume.language.build import MAX_BYTES

MAX_FILES = 32
MAX_NESTING = 20
MAX_SUBMODELS = 500
MAX_ELEMENTS = 20_000


def flattened(document: Any, source: str) -> Any:
    """`source` is the document's path. Other files are read only from its folder, or below."""
    if document.getPlugin("comp") is None:
        return document
    with tempfile.TemporaryDirectory() as folder:
        parts = _Parts(Path(source), Path(folder))
        parts.add(document, Path(source))
        parts.count(document, document.getModel().getId(), 0)
        document.setLocationURI(f"file:{Path(folder, 'whole.xml').as_posix()}")
        document.getErrorLog().clearLog()
        request = libsbml().ConversionProperties()
        request.addOption("flatten comp", True)
        request.addOption("abortIfUnflattenable", "none")  # only pictures are left by now
        if document.convert(request) != libsbml().LIBSBML_OPERATION_SUCCESS:
            raise InputError(f"{source}: its submodels cannot be joined: {_cause(document)}")
    return document


def _cause(document: Any) -> str:
    errors = [x for x in map(document.getError, range(document.getNumErrors())) if x.isError()]
    general = libsbml().CompModelFlatteningFailed, libsbml().CompLineNumbersUnreliable
    first = next((x for x in errors if x.getErrorId() not in general), None)
    return (
        " ".join(first.getMessage().strip().split("\n")[-1].split()) if first else "not valid SBML"
    )


class _Parts:
    """libSBML is given checked copies, so it never opens a file that the model names."""

    def __init__(self, source: Path, copies: Path) -> None:
        self._source, self._copies = source, copies
        self._names: dict[Path, str] = {}
        self._documents: dict[str, Any] = {}
        self._submodels = self._elements = 0

    def add(self, document: Any, path: Path) -> None:
        plugin = document.getPlugin("comp")
        for item in plugin.getListOfExternalModelDefinitions() if plugin else ():
            item.setSource(self._copy(self._located(item.getSource(), path)))
            item.unsetMd5()

    def _located(self, given: str, beside: Path) -> Path:
        name = unquote(given.removeprefix("file:"))
        if not re.match(r"[/\\]|[\w+.-]+:", name) and name.isprintable():
            path = (beside.parent / name).resolve()
            if path.is_relative_to(self._source.parent.resolve()):
                return path
        raise InputError(
            f"{self._source} uses the external model `{given[:200]}`, which is not in its folder. "
            "Nothing is fetched: put that file beside this one, and give its name as the source."
        )

    def _copy(self, path: Path) -> str:
        if path not in self._names:
            if len(self._names) == MAX_FILES:
                raise refusal(str(self._source), f"more than {MAX_FILES} external models")
            if not path.is_file():
                raise InputError(f"{self._source} uses the external model {path}, which is missing")
            name = self._names[path] = f"part{len(self._names)}.xml"
            text, _ = decode(read_bytes(path, 16 * MAX_BYTES), str(path))
            document = self._documents[name] = open_document(text, str(path))
            self.add(document, path)
            (self._copies / name).write_text(libsbml().writeSBMLToString(document), "utf-8")
        return self._names[path]

    def count(self, document: Any, name: str, depth: int) -> None:
        """Submodels of submodels can multiply without end, so they are counted first."""
        source, plugin, model = str(self._source), document.getPlugin("comp"), document.getModel()
        if depth > MAX_NESTING:
            raise refusal(
                source, f"submodels that hold themselves, or nest over {MAX_NESTING} deep"
            )
        if external := plugin and plugin.getExternalModelDefinition(name):
            inner = self._documents[external.getSource()]
            self.count(inner, external.getModelRef() or inner.getModel().getId(), depth + 1)
            return
        if name != model.getId() and not (model := plugin and plugin.getModelDefinition(name)):
            raise InputError(f"{source}: a submodel refers to `{name}`, which is not defined")
        self._submodels += 1
        self._elements += model.getListOfAllElements().getSize()
        if self._submodels > MAX_SUBMODELS or self._elements > MAX_ELEMENTS:
            limits = f"{MAX_SUBMODELS} submodels or {MAX_ELEMENTS:,} elements"
            raise InputError(f"{source} is past the limit of {limits}, once it is flattened")
        for item in model.getPlugin("comp").getListOfSubmodels() if plugin else ():
            self.count(document, item.getModelRef(), depth + 1)
