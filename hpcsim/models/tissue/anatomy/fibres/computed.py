"""Fibres and sheets from a rule or from formulas. They become fields, like those of a mesh file."""

import dataclasses

import numpy as np

from hpcsim.fem.spaces import Space
from hpcsim.job.tissue.fibres import Fibres
from hpcsim.job.tissue.sections import TissueSection
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.derived.derivation import Derivation
from hpcsim.models.derived.places import Places, at_centres, cell_centres
from hpcsim.models.tissue.anatomy.fibres.rules import fibres_and_sheets
from hpcsim.models.values import NO_VENTRICLES, coordinates_in
from hpcsim.parallel.collective import global_min, on_any_rank
from hpcsim.support.arrays import Floats, in_3d, unit_vectors
from hpcsim.support.errors import InputError, format_point


def with_directions(derived: Derivation, key: str, tissue: TissueSection, tags: list[int]) -> MeshSlice:
    """The mesh with the fields that a tissue's `fibres` and `sheets` name, if those are computed.

    Each is on the nodes and on the cells. `key` is the tissue's table, and `tags` are its regions'.
    Collective.
    """
    source = derived.source
    given = {"fibres": tissue.fibres, "sheets": tissue.sheets or Fibres()}
    found = _by_rule(derived, key, given["fibres"], given["sheets"])
    if not found and not any(own.formulas for own in given.values()):
        return source
    centres = cell_centres(source, derived.myocardium)
    nodes = Places(source.points, coordinates_in(source.node_fields))
    # A line cell conducts along itself, and needs no direction.
    is_own = np.concatenate(
        [np.isin(block.tags, tags) & (block.kind.dimension > 1) for block in source.cells]
    )
    ends = np.cumsum([len(block) for block in source.cells])[:-1]
    for name, own in given.items():
        if own.formulas:
            found[name] = [_by_formulas(source, f"{key}.{name}", own, places) for places in (nodes, centres)]
        if name not in found:
            continue
        on_nodes, on_cells = found[name]
        lost = map(tuple, centres.points[is_own & ~on_cells.any(axis=1)][:1])
        if place := global_min(source.comm, next(lost, None)):
            cause = "the formulas give none" if own.formulas else "that is in no wall of [ventricles]"
            raise InputError(f"{key}.{name}: there is no direction at {format_point(place)}, for {cause}")
        cells = [
            dataclasses.replace(block, fields=block.fields | {str(own.field): vectors})
            for block, vectors in zip(source.cells, np.split(on_cells, ends), strict=True)
        ]
        fields = source.node_fields | {str(own.field): on_nodes}
        source = dataclasses.replace(source, cells=cells, node_fields=fields)
    return source


def shown_fields(tissue: TissueSection, space: Space) -> dict[str, Floats]:
    """The ventricles' coordinates and any sheets that the nodes have, at the space's owned points."""
    known = space.mesh.node_fields
    fields = coordinates_in(known)
    if tissue.sheets is not None and tissue.sheets.field in known:
        fields["sheets"] = in_3d(known[str(tissue.sheets.field)])
    return {name: space.interpolated(values)[: space.owned] for name, values in fields.items()}


def _by_rule(derived: Derivation, key: str, fibres: Fibres, sheets: Fibres) -> dict[str, list[Floats]]:
    """Those of `fibres` and `sheets` that follow the rule, each at the nodes and at the cells' centres."""
    source, walls = derived.source, derived.walls
    if fibres.sheet_angles or sheets.helix:
        raise InputError(f"{key}: 'fibres' takes a 'helix', and 'sheets' an 'angle'")
    if fibres.helix is None:
        if sheets.sheet_angles:
            raise InputError(f"{key}.sheets: an 'angle' needs rule-based fibres, {{ helix = [ENDO, EPI] }}")
        return {}
    if walls is None:
        raise InputError(f"{key}.fibres: a 'helix' {NO_VENTRICLES}")
    rule = walls.axis, fibres.helix, sheets.sheet_angles or (0.0, 0.0)
    is_wall = np.isin(np.concatenate([block.tags for block in source.cells]), derived.myocardium)
    on_nodes = fibres_and_sheets(walls.potentials, walls.gradients, *rule)
    on_cells = fibres_and_sheets(
        at_centres(source, walls.potentials),
        is_wall[:, None, None] * at_centres(source, walls.gradients),
        *rule,
    )
    names = ["fibres", "sheets"] if sheets.sheet_angles else ["fibres"]
    return {name: [on_nodes[k], on_cells[k]] for k, name in enumerate(names)}


def _by_formulas(source: MeshSlice, key: str, given: Fibres, places: Places) -> Floats:
    """Unit vectors, or zeros where the formulas have no value."""
    vectors = in_3d(np.transpose([places.evaluate(key, text, given.length_scale) for text in given.formulas]))
    vectors[~np.isfinite(vectors).all(axis=1)] = 0.0
    if on_any_rank(source.comm, vectors[:, 2].any()) and not on_any_rank(
        source.comm, source.points[:, 2].any()
    ):
        raise InputError(f"{key}: the formulas' vector leaves the plane of this 2D mesh")
    return unit_vectors(vectors)
