"""Removes the specks that cutting leaves, and refuses a body that falls apart."""

import numpy as np

from hpcsim.geometry.shapes import Shapes
from hpcsim.mesh.mesher.tetrahedra import OUTSIDE, Tetrahedra, volumes
from hpcsim.support.errors import InputError

_LOOSE = 0.01  # of the body's volume; a smaller piece is left out, unless it is most of a region
_SPECK = 0.02  # cm^3; a smaller piece of a region joins its neighbour, unless it is a twentieth of the region


def in_one_piece(mesh: Tetrahedra, shapes: Shapes) -> tuple[Tetrahedra, list[str]]:
    """The mesh without specks, and a note on what was left out."""
    faces, sizes = mesh.faces(), volumes(mesh.points, mesh.nodes)
    faces = faces.subset(faces.ahead != OUTSIDE)
    is_within = mesh.tags[faces.behind] == mesh.tags[faces.ahead]
    parts, of_regions = mesh.pieces(faces.subset(is_within)), np.bincount(mesh.tags, sizes)
    is_speck = np.bincount(parts, sizes)[parts] < np.minimum(_SPECK, of_regions / 20)[mesh.tags]
    rim = faces.subset(is_speck[faces.behind] != is_speck[faces.ahead])
    own, other = np.where(is_speck[rim.behind], [rim.behind, rim.ahead], [rim.ahead, rim.behind])
    pairs, counts = np.unique(np.array([parts[own], mesh.tags[other]]), axis=1, return_counts=True)
    pairs = pairs[:, np.argsort(-counts, kind="stable")]
    specks, commonest = np.unique(pairs[0], return_index=True)
    heirs = np.full(parts.max() + 1, OUTSIDE)
    heirs[specks] = pairs[1, commonest]
    mesh.tags = np.where(heirs[parts] == OUTSIDE, mesh.tags, heirs[parts])

    pieces = mesh.pieces(faces)
    of_pieces = np.bincount(pieces, sizes)
    is_kept = pieces == of_pieces.argmax()
    lost = np.bincount(mesh.tags, sizes * ~is_kept, len(of_regions))
    if np.sort(of_pieces)[:-1].max(initial=0) > _LOOSE * sizes.sum() or (lost > of_regions / 2).any():
        name = shapes.names[
            int(np.argmax(lost[: len(shapes.body.solids)] / (of_regions + 1e-30)[: len(shapes.body.solids)]))
        ]
        advice = (
            "they lie too far apart for a layer to join them; check that the files share their coordinates"
            if shapes.body.layers
            else 'add a layer that fills the gaps, such as layers = [{ name = "fat", thickness = "3 mm" }]'
        )
        crop = ", or choose another mesh.crop" * (shapes.body.crop is not None)
        raise InputError(
            f"mesh: the region '{name}', or a part of it, does not touch the rest; {advice}{crop}"
        )
    count = len(of_pieces) - 1
    note = f"mesh: left out {count} loose piece{'s' * (count > 1)} of {lost.sum():.2g} cm^3 in all"
    return mesh.subset(is_kept), [note] * (count > 0)
