"""Opening an SBML document, and refusing by name what would otherwise be lost."""

import re
from collections.abc import Iterable, Iterator
from typing import Any
from xml.parsers import expat

from epiplume.errors import InputError, listing
from epiplume.io.sbml import libsbml

MAX_DEPTH = 300
MAX_CHILDREN = 20_000
_PICTURES = ("layout", "render", "groups", "l3v2extendedmath")  # packages that change no number


def open_document(text: str, source: str) -> Any:
    """The document owns its model, so it must be kept while the model is used."""
    _check_xml(text, source)
    text = re.sub(r"^\s*<\?xml[^>]*>", "", text)
    document = libsbml().readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    if document.getModel() is None:
        raise InputError(f"{source} is not an SBML model")
    _refuse(source, _packages(document))
    for error in map(document.getError, range(document.getNumErrors())):
        # Files in use often lack a required attribute; faulty mathematics is another matter.
        if error.isFatal() or (error.isError() and 10200 < error.getErrorId() < 10300):
            raise InputError(
                f"{source}:{error.getLine()}: not valid SBML: {error.getShortMessage()}"
            )
    return document


def check_model(model: Any, source: str) -> None:
    _refuse(source, _unsupported(model))


def _refuse(source: str, parts: Iterable[str]) -> None:
    if found := list(dict.fromkeys(parts)):
        raise refusal(source, listing(found, 6))


def refusal(source: str, what: str) -> InputError:
    return InputError(f"{source} uses what epiplume does not support: {what}")


def _check_xml(text: str, source: str) -> None:
    """libSBML recurses, and would crash the process on elements nested too deep."""
    parser, children = expat.ParserCreate(), [0]

    def enter(name: str, attributes: Any) -> None:
        children[-1] += 1
        children.append(0)
        if len(children) > MAX_DEPTH or children[-2] > MAX_CHILDREN:
            raise InputError(
                f"{source} is past the limit of {MAX_DEPTH} levels or {MAX_CHILDREN:,} items"
            )

    def doctype(*_: Any) -> None:
        raise InputError(f"{source} has a DOCTYPE, which SBML does not use. Remove it.")

    parser.StartElementHandler, parser.StartDoctypeDeclHandler = enter, doctype
    parser.EndElementHandler = lambda name: children.pop()
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{source}:{error.lineno}: not well-formed XML: {cause}") from None


def _packages(document: Any) -> Iterator[str]:
    spaces = document.getNamespaces()
    for uri in map(spaces.getURI, range(spaces.getLength())):
        package = re.fullmatch(r"http://www.sbml.org/sbml/level3/version\d+/(\w+)/version\d+", uri)
        if package and package[1] not in ("comp", *_PICTURES):
            yield f"the package `{package[1]}`"


def _unsupported(model: Any) -> Iterator[str]:
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        yield "an algebraic rule"
    if any(constraint.isSetMath() for constraint in model.getListOfConstraints()):
        yield "a constraint"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"the fast reaction `{reaction.getId()}`"
        if not reaction.isSetKineticLaw() or not reaction.getKineticLaw().isSetMath():
            yield f"the reaction `{reaction.getId()}`, which has no kinetic law"
