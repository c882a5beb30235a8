"""The nodes and the cells' centres of a mesh's slice, as places at which formulas are evaluated."""

from typing import NamedTuple

import numpy as np

from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.values import coordinates_in, formula_values
from hpcsim.support.arrays import Floats

# Coordinates are rounded far above the solver's tolerance. A centre that lies on the border of a region,
# such as the middle of a wall, then falls on the same side on any rank count.
_DECIMALS = 6


class Places(NamedTuple):
    """Points in cm, with the ventricles' coordinates there."""

    points: Floats
    coordinates: dict[str, Floats]

    def evaluate(self, key: str, formula: str, length_scale: float) -> Floats:
        """A formula's values. Its x, y and z count in units of `length_scale` cm."""
        return formula_values(key, formula, self.points / length_scale, self.coordinates)


def at_centres(source: MeshSlice, on_nodes: Floats) -> Floats:
    """Each cell's mean of values at the slices' nodes, for one block of cells after another. Collective."""
    return np.concatenate(
        [
            sum(source.directory(corner).fetch(on_nodes) for corner in block.nodes.T) / block.nodes.shape[1]
            for block in source.cells
        ]
    )


def cell_centres(source: MeshSlice, myocardium: list[int]) -> Places:
    """The centres of all blocks' cells, with NaN for coordinates unless they have these tags. Collective."""
    on_nodes = coordinates_in(source.node_fields)
    means = at_centres(source, np.column_stack([source.points, *on_nodes.values()]))
    means[~np.isin(np.concatenate([block.tags for block in source.cells]), myocardium), 3:] = np.nan
    return Places(means[:, :3], dict(zip(on_nodes, means[:, 3:].round(_DECIMALS).T, strict=True)))
