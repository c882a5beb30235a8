"""Whether a job can be solved on its mesh file. Every model gets this one check."""

from dataclasses import replace

import numpy as np

from hpcsim.job.ions.job import IonsJob
from hpcsim.job.schema import Job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.slices import MeshSlice
from hpcsim.mesh.soundness.findings import Findings
from hpcsim.mesh.soundness.survey import Survey
from hpcsim.parallel.collective import allreduce
from hpcsim.support.errors import InputError

_FILL_IT = "Fill it with tetrahedra first, for example in Gmsh or TetGen"
# A surface is flat if it is thinner than this share of its width.
_FLAT = 1e-4


def checked(job: Job, source: MeshSlice) -> MeshSlice:
    """Refuses a mesh on which the job has no meaning, and adds any doubts to its warnings. Collective."""
    findings = Findings(Survey(source))
    if strays := findings.stray_facets():
        raise InputError(f"mesh.file: {strays}")
    warnings = _of_a_surface(job, source, findings.survey.is_closed)
    if gaps := findings.gaps():
        _refuse_floating_pieces(job, source, findings, gaps)
        warnings.append(gaps)
    return replace(source, warnings=source.warnings + warnings)


def sheet_of_muscle(job: Job, source: MeshSlice) -> str | None:
    """A warning if a muscle's mesh is a curved surface, and otherwise None. Collective."""
    if job.model != "multidomain" or not _is_curved(source):
        return None
    return (
        f"{job.mesh.file} is a curved surface without volume cells, so the muscle is taken to be a thin "
        "sheet. If the surface is the outside of a muscle, close it and fill it with tetrahedra first"
    )


def _is_curved(source: MeshSlice) -> bool:
    if source.dimension == 3:
        return False
    centred = source.points - allreduce(source.comm, source.points.sum(axis=0)) / source.starts[-1]
    thinnest, _, widest = np.linalg.eigvalsh(allreduce(source.comm, centred.T @ centred))
    return bool(thinnest > _FLAT**2 * widest)


def _of_a_surface(job: Job, source: MeshSlice, is_closed: bool) -> list[str]:
    """Refuses or warns of a mesh that is only a surface.

    That suits the monodomain and the bidomain, as of atria.
    """
    closed = f"{job.mesh.file} is a closed surface without volume cells"
    if source.dimension == 2 and is_closed:
        if job.model == "multidomain":
            raise InputError(f"mesh.file: {closed}, and a muscle needs the volume inside it. {_FILL_IT}")
        if isinstance(job, IonsJob):
            if job.boundaries and not source.boundaries:
                raise InputError(
                    f"mesh.file: {closed}, and the electrolyte needs the volume inside it. {_FILL_IT}"
                )
            return [f"{closed}, so the ions move only within that surface"]
    sheet = sheet_of_muscle(job, source)
    return [sheet] if sheet else []


def _refuse_floating_pieces(job: Job, source: MeshSlice, findings: Findings, gaps: str) -> None:
    """Refuses pieces without a fixed potential.

    One piece may float, but nothing relates the potentials of two.
    """
    if not isinstance(job, TissueJob | IonsJob) or not job.has_potential:
        return
    if isinstance(job, TissueJob):
        anchors = [name for name, side in job.boundaries.items() if side.holds_phi]
        anchor, through_nodes = "a ground", job.space.potential != "dg"
    else:
        anchors = [
            n for n, side in job.boundaries.items() if side.type == "bulk" or side.potential is not None
        ]
        anchor, through_nodes = "a bulk boundary or an electrode with a potential", True
    survey = findings.survey
    count = survey.separate_pieces if through_nodes else survey.pieces
    # A misspelt boundary gets its own message later.
    if count > 1 and source.boundaries.keys() >= set(anchors):
        floating = survey.pieces_without(anchors, through_nodes)
        if floating:
            raise InputError(
                f"mesh.file: {gaps}.\nThe potential is undetermined unless the pieces are joined, or each "
                f"has {anchor} of its own. Without one: {findings.listed(floating)}"
            )
