"""Rule-based fibres and sheets in the ventricles, after Bayer et al. (2012), Ann Biomed Eng 40:2243.

A wall lies between two surfaces a and b, whose harmonic functions are p_a and p_b. The depth in it is
p_b / (p_a + p_b), and its normal n is p_a grad p_b - p_b grad p_a, which is parallel to the depth's
gradient. With l the part of the long axis at right angles to n, and c = l x n,

    fibre = cos(helix) c + sin(helix) l,    sheet = cos(angle) n + sin(angle) n x fibre,

where both angles are linear in the depth. Two ventricles have three walls: the two free ones and the
septum. Their directions are averaged with the weights |n|, which leave one wall except at the junctions.
"""

import numpy as np

from hpcsim.support.arrays import Floats, unit_vectors

Angles = tuple[float, float]  # in degrees, on the endocardium and on the epicardium
_LEFT, _EPICARDIUM, _RIGHT = range(3)
# At the apex the long axis is normal to the wall, if the sine between them is below this.
_APEX = 1e-6


def fibres_and_sheets(
    potentials: Floats, gradients: Floats, axis: Floats, helix: Angles, sheet: Angles
) -> tuple[Floats, Floats]:
    """Unit vectors at places with the potentials and gradients of `Walls`, and zeros outside those."""
    angles = np.radians([helix, sheet])
    walls = [(_LEFT, _EPICARDIUM, angles)]
    if potentials.shape[1] > _RIGHT:
        # Seen from the right cavity, n and c are reversed, and so are the angles of its endocardium.
        walls += [(_RIGHT, _EPICARDIUM, angles), (_LEFT, _RIGHT, angles[:, :1] * [1, -1])]
    weights, fibres, sheets = [], [], []
    for a, b, (helices, tilts) in walls:
        normal = potentials[:, a, None] * gradients[:, b] - potentials[:, b, None] * gradients[:, a]
        depth = potentials[:, b] / np.maximum(potentials[:, a] + potentials[:, b], 1e-300)
        weights.append(np.linalg.norm(normal, axis=1))
        normal = unit_vectors(normal)
        around = _circumferential(axis, normal)
        turn, tilt = (np.interp(depth, [0, 1], ends)[:, None] for ends in (helices, tilts))
        fibres.append(np.cos(turn) * around + np.sin(turn) * np.cross(normal, around))
        sheets.append(np.cos(tilt) * normal + np.sin(tilt) * np.cross(normal, fibres[-1]))
    if len(walls) == 1:
        return fibres[0], sheets[0]
    fibre = _mean_axis(np.array(weights), np.array(fibres))
    across = np.array(sheets) - np.einsum("wpx,px,py->wpy", sheets, fibre, fibre)
    return fibre, _mean_axis(np.array(weights), across)


def _circumferential(axis: Floats, normals: Floats) -> Floats:
    around = np.cross(axis, normals)
    at_apex = np.linalg.norm(around, axis=1) < _APEX
    around[at_apex] = np.cross(np.eye(3)[np.abs(axis).round(3).argmin()], normals[at_apex])
    return unit_vectors(around)


def _mean_axis(weights: Floats, vectors: Floats) -> Floats:
    """The weighted mean over the walls of directions without a sign, with that of the weightiest."""
    mean = np.linalg.eigh(np.einsum("wp,wpx,wpy->pxy", weights, vectors, vectors))[1][:, :, -1]
    leading = vectors[weights.argmax(axis=0), np.arange(len(mean))]
    return mean * np.sign((mean * leading).sum(axis=1, keepdims=True))
