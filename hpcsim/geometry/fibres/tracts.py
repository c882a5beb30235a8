"""Fibres from the tracts that tractography found. Lengths are in cm, except in what is read from a file."""

import warnings
from pathlib import Path

import numpy as np

from hpcsim.geometry.fibres.coverage import NEAR, better_placed, reached, whereabouts
from hpcsim.geometry.fibres.field import FibreField
from hpcsim.geometry.fibres.lattice import outer
from hpcsim.geometry.fibres.measured import from_measurements
from hpcsim.geometry.polydata import read_polydata
from hpcsim.geometry.solid import Solid
from hpcsim.support.arrays import Floats, Ints, unit_vectors
from hpcsim.support.errors import InputError

IN_MILLIMETRES = (".tck", ".trk")
SMOOTHING = 0.2
_SPACING, _MOST = 0.1, 300_000  # of the samples along the tracts
_TOO_LITTLE, _DOUBTFUL = 0.02, 0.3  # of the muscle's volume


def read_tracts(path: Path) -> tuple[Floats, Floats]:
    """The two ends of each of the tracts' segments, in the file's unit."""
    suffix = path.suffix.lower()
    if suffix in (".vtk", ".vtp"):
        data = read_polydata(path)
        points, counts = data.points[data.line_points], np.diff(data.line_offsets)
    elif suffix in (*IN_MILLIMETRES, ".mat"):
        try:
            with warnings.catch_warnings(action="ignore"):
                points, counts = _read_matlab(path) if suffix == ".mat" else _read_streamlines(path)
        except InputError:
            raise
        except Exception as error:  # the parsers raise whatever a damaged file leads to
            raise InputError(
                f"{path} is damaged, or is no {suffix} file of tracts ({str(error)[:200]})"
            ) from None
    else:
        raise InputError(f"{path}: tracts are in a file that ends in .tck, .trk, .vtk, .vtp or .mat")
    owners, finite = np.repeat(np.arange(len(counts)), counts), np.isfinite(points).all(axis=1)
    joined = (np.diff(owners) == 0) & finite[:-1] & finite[1:] & (points[:-1] != points[1:]).any(axis=1)
    if not joined.any():
        raise InputError(f"{path} holds no tracts: expected lines of two or more points")
    return points[:-1][joined], points[1:][joined]


def _read_streamlines(path: Path) -> tuple[Floats, Ints]:
    import nibabel

    lines = nibabel.streamlines.load(str(path)).streamlines
    return lines.get_data().reshape(-1, 3).astype(float), np.fromiter(map(len, lines), int)


def _read_matlab(path: Path) -> tuple[Floats, Ints]:
    from scipy.io import loadmat

    try:
        variables = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path} is in MATLAB's format 7.3; save it with the option -v7") from None
    for table in (variables, *variables.values()):
        if isinstance(table, dict) and {"tracts_xyz", "fibindex"} <= table.keys():
            points = np.asarray(table["tracts_xyz"], float)
            points, ends = points.T if len(points) == 3 else points, np.reshape(table["fibindex"], (-1, 2))
            ends = np.sort(ends[np.isfinite(ends).all(axis=1)].astype(np.int64))
            if ends.size and not 1 <= ends.min() <= ends.max() <= len(points):
                raise InputError(f"{path}: 'fibindex' has to count the points of 'tracts_xyz' from 1")
            counts = ends[:, 1] - ends[:, 0] + 1
            rows = np.repeat(ends[:, 1] - counts.cumsum(), counts) + np.arange(counts.sum())
            return points[rows].reshape(len(rows), 3), counts
    raise InputError(f"{path} holds no tracts: expected the variables 'tracts_xyz' and 'fibindex'")


def _samples(firsts: Floats, lasts: Floats) -> tuple[Floats, Floats]:
    """Evenly spaced points on segments, and the direction at each."""
    steps = lasts - firsts
    lengths = np.linalg.norm(steps, axis=1)
    arcs = lengths.cumsum()
    count = int(np.clip(arcs[-1] / _SPACING, min(len(steps), _MOST), _MOST))
    places = (np.arange(count) + 0.5) * arcs[-1] / count
    rows = np.searchsorted(arcs, places)
    return lasts[rows] - ((arcs[rows] - places) / lengths[rows])[:, None] * steps[rows], steps[rows]


def from_tracts(solid: Solid, firsts: Floats, lasts: Floats, smoothing: float | None = None) -> FibreField:
    """The smoothed direction of those of the tracts' segments that lie in the muscle."""
    near = solid.distance((firsts + lasts) / 2) < np.linalg.norm(lasts - firsts, axis=1)
    points, directions = _samples(firsts[near], lasts[near]) if near.any() else (firsts[:0], firsts[:0])
    share = reached(solid, points)
    if share < _DOUBTFUL:
        everywhere = _samples(firsts, lasts)[0]
        cause = better_placed(solid, everywhere, max(4 * share, _DOUBTFUL))
        if cause or share < _TOO_LITTLE:
            raise InputError(
                f"the tracts reach {share:.0%} of the muscle: {whereabouts(solid, everywhere)}; "
                + (cause or "check that they are this muscle's, in the same coordinates and unit")
            )
    inside = solid.distance(points) < 0
    field = from_measurements(
        solid,
        points[inside],
        outer(unit_vectors(directions[inside])),
        SMOOTHING if smoothing is None else smoothing,
    )
    field.notes.append(
        f"{1 - share:.0%} of the muscle is more than {10 * NEAR:g} mm from any tract, "
        "and takes the direction of the nearest ones"
    )
    return field
