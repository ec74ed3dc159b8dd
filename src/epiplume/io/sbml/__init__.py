"""SBML, read and written through libSBML. A file is translated to model text, then parsed."""

from typing import Any

from epiplume.errors import InputError

NAMESPACE = "urn:epiplume:1"  # of the annotations that hold what SBML has no place for


def libsbml() -> Any:
    try:
        import libsbml as library
    except ImportError:
        raise InputError("SBML needs libSBML: install epiplume with the extra [sbml]") from None
    return library
