"""Cell models from a user's CellML or myokit file."""

import functools
import hashlib
from dataclasses import astuple, replace
from pathlib import Path

from hpcsim.membrane.adaptation import Hints, adapt
from hpcsim.membrane.catalogue import CellModel, cell_model_of
from hpcsim.membrane.readers.mmt import parse_mmt
from hpcsim.support.errors import InputError
from hpcsim.support.limits import CELL_MODEL_MEGABYTES
from hpcsim.support.text import read_bytes, read_text


def load_cell_file(path: Path, hints: Hints, varying: tuple[str, ...] = ()) -> CellModel:
    """Reads a myokit file if its name ends in .mmt, and otherwise CellML. See `load_cell_model`."""
    return _loaded(path, hints, varying, hashlib.sha256(read_bytes(path, CELL_MODEL_MEGABYTES)).hexdigest())


@functools.lru_cache(maxsize=16)
def _loaded(path: Path, hints: Hints, varying: tuple[str, ...], _content: str) -> CellModel:
    """Reads a model and names it by a digest of its files and hints, so that checkpoints cannot
    mix two up.
    """
    from hpcsim.membrane.readers.cellml import parse_cellml  # built-in models start sooner without lxml

    files = [path]
    said: list[str] = []
    try:
        if path.suffix.lower() == ".mmt":
            model = parse_mmt(read_text(path, CELL_MODEL_MEGABYTES))
        else:
            model, files, said = parse_cellml(path)
        said += [f"{path.name}: {warning}" for warning in adapt(model, hints)]
        described = cell_model_of(path.stem, model, varying)
    except InputError as error:
        raise InputError(str(error) if str(path.parent) in str(error) else f"{path}: {error}") from None
    except Exception as error:  # myokit's parsers have no one error
        reason = (
            "it is nested too deeply" if isinstance(error, RecursionError) else " ".join(str(error).split())
        )
        raise InputError(f"cannot read {path} as a cell model: {reason or repr(error)}") from None
    contents = [read_bytes(file, CELL_MODEL_MEGABYTES).replace(b"\r", b"") for file in files]
    digest = hashlib.sha256(b"".join(contents) + repr(astuple(hints)).encode()).hexdigest()[:16]
    return replace(
        described,
        name=f"file {digest}",
        title=path.name,
        digest=digest,
        warnings=tuple(said),
        files=tuple(dict.fromkeys(files)),
    )
