"""A layered cylinder as the files that a user would bring: surfaces, or a label image."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.geometry.images import write_nifti
from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.verification.limbs.cylinder import Cylinder


def write_surfaces(cylinder: Cylinder, folder: Path, sides: int = 96) -> dict[str, Any]:
    """Writes an STL file in mm for each shell, and returns the table [mesh] that reads them."""
    import trimesh

    surfaces = {}
    widening = np.sqrt(2 * np.pi / sides / np.sin(2 * np.pi / sides))  # gives the polygon the circle's area
    for shell in reversed(cylinder.shells):
        prism = trimesh.creation.cylinder(widening * shell.radius, cylinder.length, sides)
        points = cylinder.placed(np.roll(prism.vertices, 1, axis=1) + np.array([cylinder.length / 2, 0, 0]))
        surfaces[shell.name] = str(folder / f"{shell.name}.stl")
        trimesh.Trimesh(10 * points, prism.faces, process=False).export(surfaces[shell.name])
    return {"surfaces": surfaces, "unit": "mm"}


def write_image(cylinder: Cylinder, folder: Path, along: float = 0.2, across: float = 0.05) -> dict[str, Any]:
    """Writes a NIfTI file whose slices cross the cylinder, and returns the table [mesh] that reads it."""
    radii = [shell.radius for shell in cylinder.shells]
    slices, half = round(cylinder.length / along), int(radii[-1] / across) + 3
    spacing, offsets = cylinder.length / slices, across * (np.arange(2 * half) - half + 0.5)
    section = (np.searchsorted(radii, np.hypot(offsets[:, None], offsets)) + 1) % (len(radii) + 1)
    labels = np.tile(section.astype(np.uint8), (slices, 1, 1))
    origin = cylinder.placed([spacing / 2, offsets[0], offsets[0]])
    grid = VoxelGrid(origin, np.diag([spacing, across, across]) @ cylinder.axes, labels.shape)
    write_nifti(path := folder / "labels.nii.gz", grid, labels, compress=True)
    return {"image": str(path), "labels": {shell.name: k for k, shell in enumerate(cylinder.shells, 1)}}
