"""Cross and long sections through a stored mesh, coloured by region. Lengths are in cm."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.mesh.cells import KINDS, CellBlock
from hpcsim.results.plots.figures import new_figure, save_figure
from hpcsim.support.arrays import Floats, Ints

# Regions with these names have their usual colours.
_COLOURS = {"skin": "#8c564b", "fat": "#f6e3a1", "bone": "#d9d9d9", "tendon": "#9edae5"}
_MOST_IN_LEGEND, _MOST_WITH_EDGES = 40, 20_000


@dataclass(frozen=True)
class Plane:
    """The plane through a point that two orthonormal vectors span, which point right and up in a picture."""

    origin: Floats
    right: Floats
    up: Floats

    def project(self, points: Floats) -> Floats:
        """The two coordinates in the picture of points with any leading shape."""
        return (points - self.origin) @ np.column_stack([self.right, self.up])

    def heights(self, points: Floats) -> Floats:
        """The signed distances of points from the plane."""
        return (points - self.origin) @ np.cross(self.right, self.up)


class Sections:
    """A file in hpcsim's mesh format, read whole and without MPI, and the sections through it."""

    def __init__(self, path: Path) -> None:
        with h5py.File(path, "r") as file:
            description = json.loads(file.attrs["description"])
            self.points: Floats = file["points"][:]
            homes = {KINDS[name]: file["cells"][name] for name in description["cells"]}
            cells = [CellBlock(kind, home["nodes"][:], home["tags"][:]) for kind, home in homes.items()]
        self.cells = [block for block in cells if block.kind.dimension == cells[0].kind.dimension]
        self.regions: dict[str, int] = description["regions"]

    @cached_property
    def _frame(self) -> tuple[Floats, Floats]:
        """The centroid, and the principal axes as rows with the longest first."""
        middles = np.vstack([block.mean(self.points) for block in self.cells])
        spreads = [self.points[block.nodes] - block.mean(self.points)[:, None] for block in self.cells]
        size = self.cells[0].kind.dimension
        moments = np.vstack([np.linalg.eigvalsh(s.transpose(0, 2, 1) @ s)[:, -size:] for s in spreads])
        weights = np.sqrt(np.abs(moments.prod(axis=1)))
        axes = np.linalg.eigh(np.cov(middles.T, aweights=weights, ddof=0))[1].T[::-1]
        axes = axes * np.sign(axes[np.arange(3), np.abs(axes).argmax(axis=1)])[:, None]
        is_upright = np.abs(axes).max(axis=1).min() > 0.999
        return np.average(middles, axis=0, weights=weights), np.round(axes) if is_upright else axes

    def across(self, through: Floats | float = 0.5) -> Plane:
        """The plane across the long axis through a point, or at a fraction of the length."""
        centre, (along, right, up) = self._frame
        if np.ndim(through):
            return Plane(centre + ((through - centre) @ along) * along, right, up)
        places = (self.points - centre) @ along
        return Plane(centre + (places.min() + through * np.ptp(places)) * along, right, up)

    def along(self, through: Floats | int = 1) -> Plane:
        """The plane through the long axis and a point, or the principal axis with the number 1 or 2."""
        centre, axes = self._frame
        up = (
            axes[1:].T @ (axes[1:] @ (through - centre)) if isinstance(through, np.ndarray) else axes[through]
        )
        return Plane(centre, axes[0], up / np.linalg.norm(up) if np.linalg.norm(up) > 1e-9 else axes[1])

    @cached_property
    def colours(self) -> dict[str, Any]:
        """Each region's colour."""
        from matplotlib import colormaps

        pairs = [colormaps["tab20"](k) for k in (6, 0, 4, 8, 2, 12, 18, 16, 7, 1, 5, 9, 13, 11, 3)]
        palette = pairs + [colormaps["tab20b"](k) for k in range(0, 20, 2)]
        usual = {name: c for word, c in _COLOURS.items() for name in self.regions if name.lower() == word}
        others = [name for name in self.regions if name not in usual]
        found = usual | {name: palette[k % len(palette)] for k, name in enumerate(others)}
        return {name: found[name] for name in self.regions}

    def polygons(self, plane: Plane) -> list[tuple[Floats, Ints]]:
        """For each block, the polygons (cells, corners, 2) in which the plane cuts its cells, and
        their tags.
        """
        flat, found = plane.project(self.points), []
        heights = plane.heights(self.points) + 1e-9 * np.ptp(self.points)
        for block in self.cells:
            if block.kind.dimension < 3:
                found.append((flat[block.nodes], block.tags))
                continue
            above = (heights > 0)[block.nodes]
            cut = block.subset(above.any(axis=1) & ~above.all(axis=1))
            one, other = cut.nodes[:, np.array(block.kind.edges).T].transpose(1, 0, 2)
            crosses = (heights[one] > 0) != (heights[other] > 0)
            # An edge that the plane misses repeats one that it cuts.
            edges = np.where(crosses, np.arange(crosses.shape[1]), crosses.argmax(axis=1)[:, None])
            one, other = (np.take_along_axis(ends, edges, axis=1) for ends in (one, other))
            parts = heights[one] / (heights[one] - heights[other])
            corners = flat[one] + parts[..., None] * (flat[other] - flat[one])
            spokes = corners - corners.mean(axis=1, keepdims=True)
            order = np.arctan2(spokes[..., 1], spokes[..., 0]).argsort(axis=1)
            found.append((np.take_along_axis(corners, order[..., None], axis=1), cut.tags))
        return found

    def draw(self, axes: Any, plane: Plane, edges: bool = True, alpha: float = 1.0) -> None:
        """Draws a section on matplotlib's axes, in the coordinates that `plane.project` gives."""
        from matplotlib.collections import PolyCollection
        from matplotlib.colors import to_rgba_array

        tags = np.array(list(self.regions.values()))
        colours, order = to_rgba_array(list(self.colours.values())), np.argsort(tags)
        colours[:, :3] = 1 - alpha * (1 - colours[:, :3])
        for corners, own in self.polygons(plane):
            faces = colours[order[np.searchsorted(tags[order], own)]]
            lines = faces * (0.6, 0.6, 0.6, 1) if edges and len(own) < _MOST_WITH_EDGES else faces
            axes.add_collection(
                PolyCollection(list(corners), facecolors=faces, edgecolors=lines, linewidths=0.25)
            )
        axes.autoscale_view()
        axes.set(aspect="equal", xlabel="cm", ylabel="cm")

    def legend(self, figure: Any) -> None:
        """Adds the regions' names to the right of a figure."""
        from matplotlib.patches import Patch

        names = list(self.colours)[:_MOST_IN_LEGEND]
        patches = [Patch(facecolor=self.colours[name]) for name in names]
        labels = [name.replace("$", r"\$") for name in names]
        figure.legend(patches, labels, loc="outside right upper", frameon=False, fontsize="small")


def save_sections(mesh_file: Path, picture: Path) -> Path:
    """Draws three cross-sections and two long sections of a mesh file, or all of a 2D mesh, as a PNG file."""
    sections, figure = Sections(mesh_file), new_figure(13, 11)
    if sections.cells[0].kind.dimension < 3:
        is_plane = not sections.points[:, 2].any()
        sections.draw(figure.subplots(), Plane(np.zeros(3), *np.eye(3)[:2]) if is_plane else sections.along())
    else:
        panels = figure.subplot_mosaic("abc;ddd;eee")
        planes = {f"across, at {part:.0%} of the length": sections.across(part) for part in (0.25, 0.5, 0.75)}
        planes |= {"along": sections.along(1), "along, turned by 90 degrees": sections.along(2)}
        for axes, (title, plane) in zip(panels.values(), planes.items(), strict=True):
            sections.draw(axes, plane)
            axes.set_title(title)
    sections.legend(figure)
    return save_figure(figure, picture)
