"""What a body's regions look like after overlaps, layers and crop, whatever its cells. Lengths are in cm."""

from dataclasses import dataclass

import numpy as np
import scipy

from hpcsim.geometry.body import Body
from hpcsim.geometry.layers import joined, lowest, wrapped
from hpcsim.geometry.solid import Solid
from hpcsim.support.arrays import Floats

THIN = 0.3  # an outer region that is nowhere thicker is a cover
STEP = 2.0**-11  # signed distances are multiples of this, so that they are stored compactly


@dataclass
class Shapes:
    """A body as a core, which tetrahedra fill, and the thin covers on it, which prisms fill."""

    body: Body
    core: Solid  # not cropped
    peeled: str | None  # a given region that is a cover
    regions: dict[str, Solid]  # the given regions after overlaps and crop
    whole: Solid  # with all layers, and cropped

    @property
    def names(self) -> list[str]:
        """The names of all regions, in the order of their tags."""
        return [*self.body.solids, *(name for name, _ in self.body.layers)]

    @property
    def inner(self) -> dict[int, Solid]:
        """The given solids in the core, by their tags."""
        solids = enumerate(self.body.solids.items())
        return {tag: solid for tag, (name, solid) in solids if name != self.peeled}

    @property
    def filler(self) -> int | None:
        """The tag of the layer that fills the gaps, if there is one."""
        return len(self.body.solids) if self.body.layers else None


def shapes_of(body: Body) -> Shapes:
    """Resolves the overlaps, wraps the layers around the solids, and finds a thin outer region."""
    solids = list(body.solids.values())
    regions = {}
    for index, (name, solid) in enumerate(body.solids.items()):
        regions[name] = _cropped(_without(solid, solids[index + 1 :]), body.crop)
    if body.layers:
        core, whole = wrapped(solids, [thickness for _, thickness in body.layers])
        return Shapes(body, core, None, regions, _cropped(whole, body.crop))
    whole = joined(solids)
    peeled, core = _peel(body, regions, whole)
    return Shapes(body, core, peeled, regions, _cropped(whole, body.crop))


def surface_points(solid: Solid) -> Floats:
    """Points within half a voxel of the surface, about one for each voxel that it cuts."""
    return solid.grid.points(np.argwhere(np.abs(solid.values) < solid.grid.spacing.mean() / 2))


def mean_thickness(solid: Solid) -> float:
    """Four times the mean depth of the inside, which is the thickness of a sheet."""
    depths = solid.values[solid.values < 0]
    return -4 * float(depths.mean()) if len(depths) else 0.0


def _without(solid: Solid, others: list[Solid]) -> Solid:
    if not others:
        return solid
    values, size = np.maximum(solid.values, -lowest(others, solid.grid, 1e3)), solid.grid.spacing.mean()
    # Where another solid ends flush with this one, a film without thickness would be left.
    is_real = scipy.ndimage.maximum_filter(values < -size / 8, 3)
    return Solid(solid.grid, np.where(is_real, values, np.maximum(values, np.float32(size / 2))))


def _cropped(solid: Solid, box: Floats | None) -> Solid:
    values = solid.values
    if box is not None:
        indices = np.ix_(*(np.arange(count, dtype=np.float32) for count in solid.grid.shape))
        for axis, steps in enumerate(solid.grid.steps.T):
            along = solid.grid.origin[axis] + sum(i * step for i, step in zip(indices, steps, strict=True))
            values = np.maximum(values, np.maximum(box[0, axis] - along, along - box[1, axis]))
    return Solid(solid.grid, (np.round(values / STEP) * STEP).astype(np.float32))


def _peel(body: Body, regions: dict[str, Solid], whole: Solid) -> tuple[str | None, Solid]:
    """The region that thinly covers the others, if there is one, and the solid that the others fill."""
    skin = surface_points(whole)
    skin = skin[:: len(skin) // 5000 + 1]
    for name, region in regions.items():
        if len(regions) == 1 or not 0 < mean_thickness(region) < THIN:
            continue
        inside = region.interior()
        is_shallow = np.mean(whole.distance(inside) > -THIN) > 0.98
        if is_shallow and np.mean(body.solids[name].distance(skin) < THIN / 3) > 0.3:
            core = joined([solid for other, solid in body.solids.items() if other != name])
            if np.mean(core.distance(inside) < THIN) > 0.98:
                return name, core
    return None, whole
