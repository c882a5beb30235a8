"""The fibre field that the key `fibres` asks for in one muscle. Lengths are in cm."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from hpcsim.geometry.fibres import aponeurosis
from hpcsim.geometry.fibres.coverage import NEAR, whereabouts
from hpcsim.geometry.fibres.field import FibreField
from hpcsim.geometry.fibres.long_axis import long_axis
from hpcsim.geometry.fibres.pennation import pennate
from hpcsim.geometry.fibres.tensors import TensorImage, from_tensors, read_tensors
from hpcsim.geometry.fibres.tracts import IN_MILLIMETRES, from_tracts, read_tracts
from hpcsim.geometry.solid import Solid
from hpcsim.geometry.surfaces.reading import read_surface
from hpcsim.job.parsing.units import conversion
from hpcsim.job.tissue.fibres import Fibres
from hpcsim.mesh.slices import WHOLE_BODY
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, suggest

_SMALLEST_SHEET = 0.03  # of the muscle's extent


def fibre_field(
    key: str, fibres: Fibres, solid: Solid, solids: Mapping[str, Solid], unit: str | None
) -> FibreField:
    """The fibres of a muscle, from a vector, its shape, diffusion tensors or tracts.

    `solids` holds the other regions and the whole body, and `unit` is the mesh's. Errors begin with `key`.
    """
    try:
        return _field(fibres, solid, solids, fibres.unit or unit or "mm")
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _field(fibres: Fibres, solid: Solid, solids: Mapping[str, Solid], unit: str) -> FibreField:
    if fibres.vector is not None:
        return FibreField.constant(solid, fibres.vector)
    if not (solid.values < 0).any():
        raise InputError("the muscle has no volume, so its fibres have no direction")
    if fibres.tensors is not None:
        order = None if fibres.order is None else " ".join(fibres.order)
        image = _tensors(fibres.tensors, fibres.tensors.stat().st_mtime_ns, order, fibres.flip)
        return from_tensors(solid, image, fibres.smoothing)
    if fibres.tracts is not None:
        scale = conversion("mm" if fibres.tracts.suffix.lower() in IN_MILLIMETRES else unit, "cm")
        firsts, lasts = read_tracts(fibres.tracts)
        return from_tracts(solid, scale * firsts, scale * lasts, fibres.smoothing)
    if fibres.pennation is None:
        raise InputError(
            'this mesh holds no such fibres; give a vector, "long-axis", a pennation, tensors or tracts'
        )
    if fibres.aponeurosis is not None:
        return aponeurosis.from_aponeurosis(
            solid, fibres.pennation, *_sheet(fibres.aponeurosis, solid, solids, unit)
        )
    return pennate(solid, fibres.pennation, solids.get(WHOLE_BODY)) if fibres.pennation else long_axis(solid)


@lru_cache(maxsize=1)
def _tensors(path: Path, _modified: int, order: str | None, flip: str | None) -> TensorImage:
    """Reads an image once for all the muscles in it."""
    return read_tensors(path, order, flip)


def _sheet(
    name: str | Path, solid: Solid, solids: Mapping[str, Solid], unit: str
) -> tuple[Floats, Solid | None]:
    """Points on an aponeurosis, and its solid if it has one."""
    if isinstance(name, Path):
        points, triangles = read_surface(name)
        points = points * conversion(unit, "cm")
        sheet = aponeurosis.points_on_triangles(points, triangles)
        _check_place(sheet, solid, f"{name}, read in {unit},", "check its coordinates, or give its 'unit'")
        return sheet, Solid.within(points, triangles) if aponeurosis.is_closed(points, triangles) else None
    regions = [region for region in solids if region != WHOLE_BODY and solids[region] is not solid]
    if name not in regions:
        hint = f"; {suggest(name, regions)}" if regions else ""
        raise InputError(f"the aponeurosis '{name}' is neither another region nor a surface's file{hint}")
    sheet = aponeurosis.points_on_solid(solids[name])
    _check_place(sheet, solid, f"'{name}'", "name a region in the muscle or on it")
    return sheet, solids[name]


def _check_place(sheet: Floats, solid: Solid, name: str, fix: str) -> None:
    if not len(sheet):
        raise InputError(f"the aponeurosis {name} has no surface; {fix}")
    touching, muscle = sheet[solid.distance(sheet) < NEAR], solid.interior(1000)
    if not len(touching) or touching.std(axis=0).max() < _SMALLEST_SHEET * muscle.std(axis=0).max():
        raise InputError(
            f"the points of the aponeurosis {name} miss the muscle: {whereabouts(solid, sheet)}; {fix}"
        )
