"""A tissue job that has passed every check, with its size, ready to become a model."""

from typing import Any

import numpy as np

from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg.options import multigrid_name
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.meshing import partition_facts
from hpcsim.models.tissue.advice import advice, feedback
from hpcsim.models.tissue.anatomy.anatomy import COMPARTMENT_WORK, lay_out
from hpcsim.models.tissue.anatomy.fibres import DIRECTION, INSIDE
from hpcsim.models.tissue.compartments.membranes import Membranes
from hpcsim.models.tissue.equations import Discretisation
from hpcsim.models.tissue.model import TissueModel
from hpcsim.models.tissue.observers.lead_fields import wants_lead_fields
from hpcsim.models.tissue.observers.sensors import Leads, MembraneProbes
from hpcsim.models.tissue.schemes import Stepper
from hpcsim.models.tissue.solvers.iterative import is_tridiagonal
from hpcsim.models.tissue.sources.currents import Currents
from hpcsim.parallel.collective import allreduce
from hpcsim.parallel.memory import BYTES_PER_NODE, describe_need, refuse_need
from hpcsim.support.arrays import Floats
from hpcsim.support.clock import Stopwatch

# Rounded up from benchmarks/memory.py: on the fast path and off it, and what rules at higher degrees.
_BYTES_PER_COMPARTMENT_UNKNOWN = {True: 200, False: 1200}
_BYTES_PER_MATRIX_ENTRY = 65


class TissuePlan:
    def __init__(self, job: TissueJob, source: MeshSlice) -> None:
        self._job = job
        self.anatomy = anatomy = lay_out(job, source)
        self._discretisation = discretisation = Discretisation(job, anatomy)
        self._currents = Currents(job, anatomy, discretisation)
        self._probes = MembraneProbes(job, anatomy, discretisation)
        self._leads = Leads(job, anatomy, discretisation) if job.ecg else None
        self.mesh = mesh = anatomy.mesh
        if wants_lead_fields(job, discretisation.quadrature == "nodal"):
            size = 8.0 * anatomy.spaces.outer.count * job.electrodes.channel_count
            refuse_need(mesh.comm, "solver.lead_fields: the channels' lead fields", size, size)
        layout, outer = discretisation.compartments, anatomy.spaces.outer
        work = job.has_potential * outer.owned + COMPARTMENT_WORK * len(layout.dof_of)
        self.facts: dict[str, Any] = {
            "unknowns": job.has_potential * outer.count + int(layout.counts.sum()),
            "nodes": mesh.node_count,
            "compartment_unknowns": int(layout.counts.sum()),
            "field_points": layout.space.count,
            "solver": {"method": job.solver.method, "multigrid": multigrid_name()},
            "partition": partition_facts(mesh, anatomy.partitioner, work),
            "motor_units": self._describe_units() if job.unit_count else [],
            "drive": job.drive_facts(),
            "electrodes_cm": anatomy.electrodes.places.round(9).tolist(),
            "outline_cm": None
            if anatomy.outline is None or not job.unit_count
            else anatomy.outline.round(6).tolist(),
        }

    def _describe_units(self) -> list[dict[str, Any]]:
        job, anatomy, counts = self._job, self.anatomy, self._discretisation.compartments.counts
        fibres = job.pool.fibre_counts if job.pool else None
        return [
            {
                "unknowns": int(counts[k]),
                "Am_per_cm": unit.Am,
                "through_cm": unit.territory.through,
                "radius_cm": unit.territory.radius,
                "peak": anatomy.peaks[k],
                "feedback": feedback(job, anatomy, k),
                "junction_at": unit.junction.at,
                "fibres": fibres[k - len(job.motor_units)] if fibres and unit.in_pool else None,
                "threshold": threshold,
                "fires_at_ms": unit.fires_at,
            }
            for k, (unit, threshold) in enumerate(zip(anatomy.units, job.thresholds(), strict=True))
        ]

    def check_values(self) -> list[str]:
        job, facts = self._job, self.facts
        Membranes(job, self.anatomy, self._discretisation.compartments)
        system = self._discretisation.system(job.time.step)
        is_direct = job.has_potential and job.time.is_split and is_tridiagonal(system)
        nodes, inside = facts["nodes"], facts["compartment_unknowns"]
        each = _BYTES_PER_COMPARTMENT_UNKNOWN[is_direct] + 8 * max(
            len(cell.model.gates) for cell in job.cells
        )
        has_lead_fields = wants_lead_fields(job, self._discretisation.quadrature == "nodal")
        per_node = BYTES_PER_NODE + 8 * len(job.electrodes.channels) * has_lead_fields
        entries = allreduce(self.mesh.comm, system.K_v.nnz + system.K_phi.nnz)
        where = "in the motor units" if job.unit_count else "of the membrane potential"
        return [
            f"channels: {len(job.electrodes.channels)}",
            f"unknowns: {facts['unknowns']:,} ({nodes:,} nodes, {inside:,} {where})",
            f"compartment solves: {'tridiagonal (the fast path)' if is_direct else 'iterative'}",
            describe_need(max(nodes * per_node + inside * each, entries * _BYTES_PER_MATRIX_ENTRY)),
        ]

    def build(self, clock: Stopwatch) -> TissueModel:
        stepper = Stepper(self._job, self.anatomy, self._discretisation, self._currents, clock)
        self.facts["solver"]["cell_substeps"] = max(stepper.membranes.substeps)
        self.facts["solver"]["compartments"] = stepper.diffusion.block.name
        self.facts["solver"]["lead_fields"] = stepper.diffusion.has_lead_fields
        sensors = self._probes, self._leads
        return TissueModel(
            self._job, self.anatomy, self._discretisation, stepper, *sensors, self.facts["motor_units"]
        )

    def static_fields(self) -> dict[str, Floats]:
        fields, layout = self.mesh.node_fields, self._discretisation.compartments
        fibres = layout.space.interpolated(fields[DIRECTION] * fields[INSIDE][:, None])
        return {
            "fibres": fibres[: layout.space.owned],
            "fraction": np.bincount(layout.dof_of, layout.fractions, layout.space.owned).astype(float),
        }

    def warnings(self) -> list[str]:
        return advice(self._job, self.anatomy, self._currents)
