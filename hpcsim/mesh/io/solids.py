"""The solids that a mesh was made from, as datasets of its file. See docs/formats.md."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.geometry.shapes import STEP
from hpcsim.geometry.solid import Solid
from hpcsim.geometry.voxels import VoxelGrid


def describe_solid(solid: Solid) -> dict[str, Any]:
    """What `unpacked` needs besides the bytes."""
    grid = solid.grid
    return {"origin": grid.origin.tolist(), "steps": grid.steps.tolist(), "shape": grid.shape, "unit": STEP}


def packed(solid: Solid) -> NDArray[np.uint8]:
    """The distances as multiples of STEP, differenced along each axis, sorted by byte and deflated."""
    numbers = np.round(solid.values / STEP).astype("<i4")
    for axis in range(3):
        numbers = np.diff(numbers, axis=axis, prepend=np.int32(0))
    # The sign goes into the lowest bit, so that the higher bytes of a small number are zero.
    planes = ((numbers << 1) ^ (numbers >> 31)).astype("<i4").reshape(-1, 1).view(np.uint8).T
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    return np.frombuffer(deflater.compress(planes.tobytes()) + deflater.flush(), np.uint8)


def unpacked(description: Mapping[str, Any], content: NDArray[np.uint8]) -> Solid:
    """The solid that was packed. Raises a ValueError if the bytes are damaged."""
    origin, steps = (np.array(description[key], dtype=float) for key in ("origin", "steps"))
    nx, ny, nz = map(int, description["shape"])
    inflater = zlib.decompressobj()
    try:
        planes = np.frombuffer(inflater.decompress(content.tobytes(), 4 * abs(nx * ny * nz) + 1), np.uint8)
    except zlib.error as error:
        raise ValueError(f"a solid cannot be unpacked ({error})") from None
    if not inflater.eof:
        raise ValueError("a solid does not fit its grid")
    numbers = np.ascontiguousarray(planes.reshape(4, -1).T).view("<i4").reshape(nx, ny, nz)
    numbers = (numbers >> 1) ^ -(numbers & 1)
    for axis in range(3):
        np.cumsum(numbers, axis=axis, out=numbers)
    grid = VoxelGrid(origin.reshape(3), steps.reshape(3, 3), (nx, ny, nz))
    return Solid(grid, numbers.astype(np.float32) * np.float32(description["unit"]))
