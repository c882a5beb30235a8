"""The body that the table [mesh] describes by surfaces, by a label image or as the generated limb."""

import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy

from hpcsim.geometry.body import Body
from hpcsim.geometry.images import read_image
from hpcsim.geometry.limb import generated_limb
from hpcsim.geometry.regions.labels import numbered_regions, solids_of_regions
from hpcsim.geometry.regions.pieces import solids_of_surfaces
from hpcsim.geometry.regions.placement import checked_overlaps, refuse_misplaced
from hpcsim.geometry.solid import Solid
from hpcsim.geometry.surfaces.reading import read_surface
from hpcsim.geometry.surfaces.repairs import repaired
from hpcsim.job.mesh import MeshSection
from hpcsim.job.parsing.units import conversion
from hpcsim.support.errors import InputError

_Regions = tuple[dict[str, Solid], list[str]]  # with the notes on their repairs


def body_of(section: MeshSection) -> Body:
    """Reads, repairs and checks the regions, in cm, on this rank alone.

    The order of its solids says which one wins, and may differ from that of `section.region_names`.
    """
    layers = [(layer.name, layer.thickness) for layer in section.layers]
    if section.surfaces is not None:
        solids, notes = _from_surfaces(section.surfaces, section.unit or "cm")
        body = Body(solids, layers, notes=notes)
    elif section.image is not None:
        solids, notes = _from_image(section.image, section.labels or {}, section.unit)
        body = Body(solids, layers, notes=notes)
    else:
        assert section.length and section.radius
        body = generated_limb(section.length, section.radius, layers)
    if section.crop is not None:
        box = np.sort(np.array(section.crop, float), axis=0)
        body.crop = box if body.crop is None else box.clip(*body.crop)
        if not np.ptp(body.crop, axis=0).all():
            raise InputError(
                f"mesh.crop removes the whole limb, which runs along x from 0 to {section.length:g} cm"
            )
    overlaps = checked_overlaps(body)
    if section.surfaces is not None:  # other regions overlap only by design
        body.notes += overlaps
    return body


def _from_surfaces(paths: Mapping[str, Path], unit: str) -> _Regions:
    surfaces, spans = {}, {}
    for name, path in paths.items():
        try:
            points, triangles = read_surface(path)
            surfaces[name] = surface = repaired(path, conversion(unit, "cm") * points, triangles)
        except InputError as error:
            raise InputError(f"mesh.surfaces.{name}: {error}") from None
        used = np.unique(np.vstack([piece.triangles for piece in surface.pieces]))
        spans[f"mesh.surfaces.{name}: {path}"] = surface.points[used]
    refuse_misplaced(spans, unit)
    return solids_of_surfaces(surfaces, paths)


def _from_image(path: Path, labels: Mapping[str, tuple[int, ...]], unit: str | None) -> _Regions:
    grid, values = read_image(path, conversion(unit, "cm") if unit else None)
    regions, spans = numbered_regions(path, values, labels), {}
    for name, box in zip(labels, scipy.ndimage.find_objects(regions), strict=True):
        corners = itertools.product(*((side.start - 0.5, side.stop - 0.5) for side in box))
        spans[f"mesh.labels.{name}: this region"] = grid.points(np.array(list(corners)))
    refuse_misplaced(spans, unit or f"the unit that the header of {path.name} gives")
    return solids_of_regions(path, grid, regions, list(labels))
