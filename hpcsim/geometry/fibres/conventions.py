"""The order and the axes of a diffusion tensor's components, on which tools disagree. Lengths are in cm.

An order has to give positive definite tensors. Among those that do, and the signs of the axes, the right
convention is the smoothest. Real fibres mostly either bend side by side or fan out straight, whereas a wrong
sign mixes the changes of direction along and across them. So roughness is the product of those two.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from hpcsim.geometry.voxels import VoxelGrid
from hpcsim.support.arrays import Floats, Ints, unit_vectors
from hpcsim.support.errors import InputError

# Of FSL and ITK, of the NIfTI standard, of MRtrix, and the rare one of VTK.
ORDERS = ("xx xy xz yy yz zz", "xx xy yy xz yz zz", "xx yy zz xy xz yz", "xx yy zz xy yz xz")
_FLIPS = ("", "x", "y", "z")  # reversing two axes is the same as reversing the third
_PROBES = 10_000
_STEP = 1.0
_CLEAR = 1.1  # a convention is worse if it is this many times rougher
_NO_TURN = 3e-4  # the squared sine of a degree
_FAR_FEWER = 2.0  # times fewer fibres that leave the tissue outweigh the roughness


@dataclass(frozen=True, eq=False)
class Convention:
    """How six numbers make a tensor in the coordinates of the image's header."""

    order: str
    flip: str
    frame: str  # the name of the axes
    axes: Floats  # with a row for each of the tensor's x, y and z

    def tensors(self, components: Floats) -> Floats:
        """The (n, 3, 3) tensors with these (n, 6) components."""
        axes = self.axes * [[-1 if name in self.flip else 1] for name in "xyz"]
        return axes.T @ components[:, _places(self.order)] @ axes

    def __str__(self) -> str:
        return f'order = "{self.order}", flip = "{self.flip or "none"}"{self.frame}'


def _places(order: str) -> Ints:
    return np.array([[order.split().index(min(a + b, b + a)) for b in "xyz"] for a in "xyz"])


def _frames(grid: VoxelGrid, measured: Floats | None) -> dict[str, Floats]:
    if measured is not None:
        return {" in the header's measurement frame": measured}
    own = unit_vectors(grid.steps)
    own *= np.sign(own[range(3), np.abs(own).argmax(axis=1)])[:, None]
    if np.allclose(own, np.eye(3), atol=0.01):
        return {"": np.eye(3)}
    return {" along the voxels' axes": own, " along the scanner's axes": np.eye(3)}


def _plausible(orders: list[str], components: Floats) -> list[str]:
    shares = np.array([np.mean(np.linalg.eigvalsh(components[:, _places(o)])[:, 0] > -1e-6) for o in orders])
    if shares.max() < 0.2:
        raise InputError(
            f"only {shares.max():.0%} of the tensors are positive definite "
            f'in the order "{orders[shares.argmax()]}"; '
            "check that the image holds diffusion tensors, and give their 'order'"
        )
    usual, *rarer = (order for order, share in zip(orders, shares, strict=True) if share > 0.9 * shares.max())
    return [usual, *(order for order in rarer if not _more_prolate(usual, order, components))]


def _more_prolate(order: str, other: str, components: Floats) -> bool:
    """Whether one order makes the tensors significantly more like those of fibres, with one
    large eigenvalue.
    """
    tensors = np.array([components[:, _places(o)] for o in (order, other)])
    tensors -= np.trace(tensors, axis1=2, axis2=3)[..., None, None] * np.eye(3) / 3
    norms = np.linalg.norm(tensors, axis=(2, 3)) + 1e-9
    gains = np.sign(np.subtract(*(np.linalg.det(tensors) / norms**3)).round(6))
    weights = np.minimum(norms[0], np.quantile(norms[0], 0.9)) ** 3
    return bool(weights @ gains > 4 * np.linalg.norm(weights))


def _fibres(convention: Convention, components: Floats) -> tuple[Floats, Floats]:
    """The principal directions, and how pronounced each is."""
    values, vectors = np.linalg.eigh(convention.tensors(components))
    return vectors[..., -1], values[:, 2] - values[:, 1]


def _turns(convention: Convention, grid: VoxelGrid, smooth: Floats, voxels: Ints) -> list[float]:
    """The turns along and across the fibres, and the share of them that leaves the tissue.

    A turn is the mean squared sine of the angle by which the direction changes over a step.
    """
    here, weights = _fibres(convention, smooth[:, *voxels.T].T)
    here *= np.sign(here @ [1.0, 0.7, 0.4])[:, None]  # the same with any LAPACK
    step = max(_STEP, 2 * grid.spacing.max()) * np.resize([1, -1], len(here))[:, None]
    aside = unit_vectors(np.cross(here, np.random.default_rng(0).normal(size=here.shape)))
    turns, staying = [], []
    for direction in (here, aside):
        places = (voxels + step * direction @ grid.inverse).T
        components = np.column_stack([scipy.ndimage.map_coordinates(c, places, float, 1) for c in smooth])
        there, others = _fibres(convention, components)
        both = weights * np.minimum(weights, others) + 1e-300
        turns.append(float(np.average(1 - np.sum(here * there, axis=1) ** 2, weights=both)) + _NO_TURN)
        staying.append(both.sum() / (weights @ weights + 1e-300))
    return [*turns, float(1 - staying[0])]


def choose(
    grid: VoxelGrid, components: NDArray[Any], order: str | None, flip: str | None, measured: Floats | None
) -> tuple[Convention, list[str]]:
    """The convention of a whole image, within what is given, and lines that tell the user of the choice.

    `components` has the shape (6, *grid.shape), with the norm 1 in each voxel, or 0 where it has no tensor.
    """
    voxels = np.argwhere(components.any(axis=0))
    voxels = voxels[np.random.default_rng(0).choice(len(voxels), min(_PROBES, len(voxels)), replace=False)]
    orders = _plausible([order] if order else list(ORDERS), components[:, *voxels.T].T)
    options = product(_FLIPS if flip is None else [flip], orders, _frames(grid, measured).items())
    candidates = [Convention(o, f, *frame) for f, o, frame in options]
    if len(candidates) == 1:
        return candidates[0], [] if order else [
            f"the tensors are read with {candidates[0]}, the only order that fits them"
        ]
    smooth = scipy.ndimage.gaussian_filter(
        components, [0, *(0.7 * grid.spacing.mean() / grid.spacing)], mode="constant"
    )
    along, aside, leaving = np.array([_turns(c, grid, smooth, voxels) for c in candidates]).T
    # Two directions lie across a fibre, but the noise, which is at most the least turn, counts once.
    roughness = along * (2 * aside - min(along.min(), aside.min()))
    close = np.flatnonzero(roughness <= _CLEAR * roughness.min())
    # Without evidence the plainest convention holds, which comes first.
    best = close[0] if roughness[close[0]] <= np.sqrt(_CLEAR) * roughness.min() else roughness.argmin()
    if _FAR_FEWER * leaving.min() < leaving[best]:
        best = leaving.argmin()
    chosen = candidates[best]
    own = _fibres(chosen, smooth[:, *voxels.T].T)
    rivals = [
        candidates[i]
        for i in close[np.argsort(roughness[close], kind="stable")]
        if np.average(
            np.sum(_fibres(candidates[i], smooth[:, *voxels.T].T)[0] * own[0], axis=1) ** 2,
            weights=own[1] + 1e-300,
        )
        < 0.995
    ]
    if not rivals:
        return chosen, [f"the tensors are read with {chosen}, under which the fibres run most smoothly"]
    return chosen, [
        f"the tensors are read with {chosen}, but the choice is not clear: the fibres run about as smoothly "
        f"with {rivals[0]}; look at them, and give 'order' and 'flip'"
    ]
