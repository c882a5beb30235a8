"""CellML files as myokit models. myokit parses them, once imports are resolved and breaches mended."""

import functools
from pathlib import Path
from typing import Any

from hpcsim.membrane.readers.conversion import equations_of
from hpcsim.membrane.readers.document import Document
from hpcsim.membrane.readers.mending import make_assignments, needs_rewiring, rewire
from hpcsim.membrane.readers.myokit_setup import import_myokit, parsing, substituted
from hpcsim.membrane.terms import Equations, apply

_MOST_WARNINGS = 5


def read_cellml(path: Path) -> tuple[Any, list[Path], list[str]]:
    """Returns a CellML file's myokit model, the files that it came from, and warnings."""
    import_myokit()
    from myokit.formats.cellml import v1, v2

    files: list[Path] = []
    document = Document(path, files)
    make_assignments(document)
    breaches = []
    if not needs_rewiring(document):
        try:
            model, said = _parsed(document)
            return model, files, _few(path, said)
        except (v1.CellMLParsingError, v2.CellMLParsingError, v1.CellMLError, v2.CellMLError) as error:
            breaches = [f"{path.name} breaks CellML's rules, but not in its mathematics: {error}"]
    mended = rewire(document)
    model, said = _parsed(document)
    return model, files, breaches + _few(path, mended + said)


def parse_cellml(path: Path) -> tuple[Equations, list[Path], list[str]]:
    """Returns a CellML file's equations, the files that they came from, and warnings."""
    model, files, said = read_cellml(path)
    with parsing():
        equations = equations_of(model)
    if "rate_factor" in model.meta:
        for state in equations.states:
            state.rate = apply("Multiply", state.rate, float(model.meta["rate_factor"]))
    return equations, files, said


def _parsed(document: Document) -> tuple[Any, list[str]]:
    """Returns myokit's model and warnings.

    Its `rate_factor`, if any, converts the derivatives to its time unit.
    """
    from myokit.formats import mathml
    from myokit.formats.cellml import v1, v2

    from hpcsim.membrane.readers.mathml import EquationParser

    units: list[Any] = []
    with parsing() as caught, substituted(mathml, "MathMLParser", functools.partial(EquationParser, units)):
        model = (v2 if document.is_second else v1).CellMLParser().parse(document.root).myokit_model()
    for unit in units:
        own = model.time().unit()
        if own != unit and own.exponents() == unit.exponents():
            model.meta["rate_factor"] = repr(own.multiplier() / unit.multiplier())
    return model, [str(entry.message) for entry in caught]


def _few(path: Path, warnings: list[str]) -> list[str]:
    found = [f"{path.name}: {warning}" for warning in dict.fromkeys(warnings)]
    more = len(found) - _MOST_WARNINGS
    return found[:_MOST_WARNINGS] + [f"{path.name} has {more} more such warnings"] * (more > 0)
