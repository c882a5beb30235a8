"""The body that the table [mesh] describes by surfaces, by a label image or as the generated limb."""

import numpy as np

from hpcsim.geometry.body import Body
from hpcsim.geometry.images import read_image
from hpcsim.geometry.limb import generated_limb
from hpcsim.geometry.solid import Solid
from hpcsim.geometry.surfaces.reading import read_surface
from hpcsim.job.mesh import MeshSection
from hpcsim.job.parsing.units import conversion


def body_of(section: MeshSection) -> Body:
    """Reads, repairs and checks the regions, in cm. It runs on one rank."""
    if section.length and section.radius:
        return generated_limb(section.length, section.radius, [(a.name, a.thickness) for a in section.layers])
    scale = conversion(section.unit, "cm") if section.unit else None
    solids = {}
    for name, path in (section.surfaces or {}).items():
        points, triangles = read_surface(path)
        solids[name] = Solid.within(points * (scale or 1), triangles)
    if section.image:
        grid, values = read_image(section.image, scale)
        solids = {
            name: Solid.of_mask(grid, np.isin(values, own)) for name, own in (section.labels or {}).items()
        }
    crop = None if section.crop is None else np.sort(np.array(section.crop, float), axis=0)
    return Body(solids, [(layer.name, layer.thickness) for layer in section.layers], crop)
