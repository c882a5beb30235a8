"""The mesh that a job's [mesh] table describes, in slices."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from hpcsim.fem.subdivision import size_after_subdividing, subdivided
from hpcsim.job.mesh import MeshSection
from hpcsim.job.parsing.units import conversion
from hpcsim.mesh.distributed import Mesh
from hpcsim.mesh.generate.fusiform import fusiform
from hpcsim.mesh.generate.grading import Focus
from hpcsim.mesh.generate.slab import slab
from hpcsim.mesh.generate.sweep import build_slice
from hpcsim.mesh.generate.ventricle import Ventricle, ventricle
from hpcsim.mesh.io import native
from hpcsim.mesh.io.foreign import hand_out, read_whole
from hpcsim.mesh.io.opendihu import opendihu
from hpcsim.mesh.io.tagging import tagged_by
from hpcsim.mesh.sizes import refuse_large_subdivision
from hpcsim.mesh.slices import MeshSlice
from hpcsim.mesh.soundness.repairs import merged, without_duplicates
from hpcsim.models.choices import Choice
from hpcsim.parallel.collective import Comm, allreduce, on_root, together
from hpcsim.support.errors import InputError

Check = Callable[[MeshSlice], MeshSlice]


def build_mesh(
    comm: Comm,
    section: MeshSection,
    fibres: tuple[float, ...] | None = None,
    axial: Collection[str] = (),
    check: Check = lambda source: source,
) -> MeshSlice:
    """This rank's slice of the mesh, in cm. Collective.

    A slab's lines follow the vector `fibres` if they can. The node fields `axial` have no sign.
    A mesh from a file passes through `check`; a generated one is sound as it is.
    """
    scale = on_root(comm, lambda: conversion(section.unit or "cm", "cm"))
    spacing, layers = section.spacing, [(layer.name, layer.thickness) for layer in section.layers]
    if spacing is None:
        return _read(comm, section, scale, axial, check)
    if section.shape == "ventricle":
        shape = Ventricle(**{key.name: getattr(section, key.name) for key in dataclasses.fields(Ventricle)})
        return ventricle(comm, shape, spacing.along, spacing.across, section.cells)
    if section.size is not None:
        dimension = len(section.size)
        along = 0 if fibres is None else int(np.argmax(np.abs(fibres[:dimension])))
        steps = spacing.axes or [
            spacing.along if axis == along else spacing.across for axis in range(dimension)
        ]
        along = 0 if layers and along == dimension - 1 else along
        sweep = slab(comm, section.size, layers, steps, along, [_foci(section, axis) for axis in "xyz"])
    elif section.file is not None:
        sweep = opendihu(comm, section.file, section.fat, scale, spacing.along, spacing.across)
    else:
        assert section.length and section.radius and section.end_radius
        sweep = fusiform(
            comm, section.length, section.radius, section.end_radius, layers, spacing.along, spacing.across
        )
    source = build_slice(comm, sweep, section.cells)
    boxes: dict[str, tuple[str, Any]] = {
        name: (patch.face, np.transpose([getattr(patch, axis) or (-np.inf, np.inf) for axis in "xyz"]))
        for name, patch in (section.patches or {}).items()
    }
    source.carve(boxes)
    return source


def partition_facts(mesh: Mesh, partitioner: Choice, work: float) -> dict[str, Any]:
    """How evenly the ranks share the work, of which `work` is this rank's, for summary.json. Collective."""
    return {
        "partitioner": partitioner.value,
        "reason": partitioner.reason,
        "imbalance": float(allreduce(mesh.comm, work, "max") / allreduce(mesh.comm, work) * mesh.comm.size),
        "halo_nodes": int(allreduce(mesh.comm, len(mesh.points) - mesh.owned, "max")),
    }


def _foci(section: MeshSection, axis: str) -> list[Focus]:
    refined = [(getattr(entry, axis), entry) for entry in section.refine or []]
    edges = [Focus(at) for patch in (section.patches or {}).values() for at in getattr(patch, axis) or []]
    return [*(Focus(at, entry.spacing, entry.growth) for at, entry in refined if at is not None), *edges]


def _read(comm: Comm, section: MeshSection, scale: float, axial: Collection[str], check: Check) -> MeshSlice:
    path = section.file
    assert path is not None
    is_native = on_root(comm, lambda: native.is_native(path))
    if is_native and (section.extra or section.subdivide):
        raise InputError(
            "mesh: 'extra' and 'subdivide' are for other tools' files; apply them before converting"
        )
    has_unit = is_native and on_root(comm, lambda: native.has_unit(path))
    if section.unit is None and not has_unit:
        raise InputError(f"mesh.unit: {path} does not say what its unit of length is")
    if is_native:
        source = native.read_native(comm, path)
        source.rescale(1.0 if has_unit else scale)
        source = source if section.tags is None else tagged_by(source, section.tags)
        return check(_repaired(source, section))

    def read() -> MeshSlice:
        lines = section.lines.regions or () if section.lines else ()
        return read_whole(path, scale, section.tags, section.extra or (), lines)

    parts = section.subdivide or 1
    if parts == 1:
        return check(_repaired(hand_out(comm, read), section))
    # Subdividing keeps the pieces, so the coarse mesh is the one to check.
    whole: Any = together(comm, lambda: check(_repaired(read(), section)) if comm.rank == 0 else None)
    refuse_large_subdivision(comm, parts, *on_root(comm, lambda: size_after_subdividing(whole, parts)))
    return hand_out(comm, lambda: subdivided(whole, parts, axial))


def _repaired(source: MeshSlice, section: MeshSection) -> MeshSlice:
    if section.merge is not None:
        source = merged(source, section.merge, "mesh.merge")
    return without_duplicates(source)
