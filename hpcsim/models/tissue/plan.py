"""A tissue job that has passed every check, with its size, ready to become a model."""

from typing import Any

import numpy as np

from hpcsim.job.schema import Job
from hpcsim.linalg.elimination import is_tridiagonal
from hpcsim.linalg.options import multigrid_name
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.tissue.anatomy import COMPARTMENT_WORK, lay_out
from hpcsim.models.tissue.fibres import DIRECTION, INSIDE, LENGTH
from hpcsim.models.tissue.membranes import initial_potentials
from hpcsim.models.tissue.model import TissueModel
from hpcsim.models.tissue.operators import Discretisation
from hpcsim.support.arrays import Floats
from hpcsim.support.clock import Stopwatch
from hpcsim.support.collective import total

# A wave front is about sqrt(sigma_i / (Am g)) long, with g the upstroke's conductance in mS/cm^2.
_UPSTROKE_CONDUCTANCE = 30.0
# Each of these slows a plane wave by 3 to 4%.
_COARSE_FRONT_LENGTHS = 2.5
_COARSE_STEP = 0.1


class TissuePlan:
    def __init__(self, job: Job, source: MeshSlice) -> None:
        self._job = job
        self._anatomy = lay_out(job, source)
        self._discretisation = Discretisation(job, self._anatomy)
        self.mesh = mesh = self._anatomy.mesh
        layout = self._discretisation.compartments
        work = mesh.owned + COMPARTMENT_WORK * len(layout.node_of)
        self.facts: dict[str, Any] = {
            "unknowns": mesh.node_count + int(layout.counts.sum()),
            "nodes": mesh.node_count,
            "compartment_unknowns": int(layout.counts.sum()),
            "solver": {"method": job.solver.method, "multigrid": multigrid_name()},
            "partition": {
                "partitioner": self._anatomy.partitioner,
                "imbalance": float(total(mesh.comm, work, "max") / total(mesh.comm, work) * mesh.comm.size),
                "halo_nodes": int(total(mesh.comm, len(mesh.points) - mesh.owned, "max")),
            },
            "motor_units": self._describe_units(),
            "electrodes_cm": self._anatomy.electrodes.places.round(9).tolist(),
        }

    def _describe_units(self) -> list[dict[str, Any]]:
        counts = self._discretisation.compartments.counts
        return [
            {
                "unknowns": int(count),
                "Am_per_cm": unit.Am,
                "through_cm": unit.territory.through,
                "radius_cm": unit.territory.radius,
                "peak": peak,
                "junction_at": unit.junction.at,
                "fires_at_ms": unit.fires_at,
            }
            for unit, peak, count in zip(self._anatomy.units, self._anatomy.peaks, counts, strict=True)
        ]

    def check_values(self) -> None:
        """Evaluates what only `build` would, without building a solver."""
        initial_potentials(self._anatomy, self._discretisation.compartments)
        system = self._discretisation.system(self._job.time.step)
        self.facts["solver"]["compartments"] = "tridiagonal" if is_tridiagonal(system) else "iterative"

    def build(self, clock: Stopwatch) -> TissueModel:
        model = TissueModel(self._job, self._anatomy, self._discretisation, clock)
        self.facts["solver"]["compartments"] = model.elimination.name
        return model

    def static_fields(self) -> dict[str, Floats]:
        """On the owned nodes, for pictures. The fractions are known once the model is built."""
        mesh, layout = self.mesh, self._discretisation.compartments
        return {
            "fibres": (mesh.node_fields[DIRECTION] * mesh.node_fields[INSIDE][:, None])[: mesh.owned],
            "fraction": np.bincount(layout.node_of, layout.fractions, mesh.owned).astype(float),
        }

    def warnings(self) -> list[str]:
        job, units, found = self._job, self._anatomy.units, []
        spacing = self._spacing_along_fibres()
        sigmas = [(unit.sigma_i.along.constant, unit.Am) for unit in units]
        front = min((np.sqrt(s / (Am * _UPSTROKE_CONDUCTANCE)) for s, Am in sigmas if s), default=np.inf)
        if spacing > _COARSE_FRONT_LENGTHS * front:
            found.append(
                f"the mesh is too coarse for the wave: cells are {10 * spacing:.2g} mm along the fibres, "
                f"and an accurate velocity needs about {10 * front:.2g} mm"
            )
        if job.time.step > _COARSE_STEP:
            found.append(f"time.step: {job.time.step:g} ms is too long for the upstroke; try 0.025 ms")
        if any(unit.fires_at and unit.junction.width < spacing / 2 for unit in units):
            found.append("a junction is narrower than half a cell, so its strength depends on the mesh")
        is_driven = self._anatomy.boundaries.has_currents or job.start_from is not None
        if not is_driven and not any(
            u.initial_Vm or min(u.fires_at, default=np.inf) < job.time.end for u in units
        ):
            found.append("nothing fires before time.end, so the tissue stays at rest")
        if job.electrodes.reference == "average" and len(job.electrodes.channels) == 1:
            found.append("electrodes.reference: one channel less the average of all is zero")
        return found

    def _spacing_along_fibres(self) -> float:
        """The mean over the muscle."""
        mesh, sums = self.mesh, np.zeros(2)
        if self._anatomy.on_lines:
            lengths = mesh.node_fields[LENGTH][mesh.node_fields[INSIDE] > 0]
            sums += lengths.sum() / (mesh.nodes_per_line - 1), len(lengths)
        else:
            for cells in self._anatomy.muscle:
                directions = cells.mean(mesh.node_fields[DIRECTION])
                heights = [(mesh.points[corner] * directions).sum(axis=1) for corner in cells.nodes.T]
                sums += np.ptp(heights, axis=0).sum(), len(cells)
        sums = total(mesh.comm, sums)
        return float(sums[0] / sums[1])
