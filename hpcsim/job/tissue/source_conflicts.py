"""Mistakes in a job's applied potentials, nodal stimuli, line cells and exact solution."""

from collections.abc import Iterator

from hpcsim.job.tissue.job import TissueJob


def with_the_sources(job: TissueJob) -> Iterator[str]:
    for name in (name for name, side in job.boundaries.items() if side.type == "potential"):
        if job.has_cables:
            yield f"boundaries.{name}.type: with cables, [stimulators] with a 'voltage' apply a potential"
    for number, stimulus in enumerate(job.stimuli, start=1):
        key = f"stimuli.{number}.{'nodes' if stimulus.nodes else 'activation_times'}"
        if stimulus.is_nodal and job.has_cables and stimulus.type != "extracellular":
            yield f"{key}: cables do not lie on the mesh's nodes; give a 'box' or a 'sphere'"
        if stimulus.nodes is not None and (job.mesh.subdivide or 1) > 1:
            yield f"{key}: mesh.subdivide numbers the nodes anew; give a 'box', a 'sphere' or a field"
    if job.output.exact is not None:
        if job.model == "multidomain":
            yield "output.exact: errors are measured for the monodomain and the bidomain"
        elif job.output.exact.phi is not None and not job.has_potential:
            yield "output.exact.phi: the monodomain has no extracellular potential"
    if job.output.beats and not job.output.fields:
        yield "output.beats: the maps are part of the last frame, so output.fields has to name a field"
    if job.ecg is not None and job.ecg.diameter is not None and job.has_potential:
        yield "ecg.diameter: only the monodomain's electrodes have one; the others read phi at a point"
