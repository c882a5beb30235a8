"""An ion-transport job that has passed every check, with its size, ready to become a model."""

from typing import Any

import numpy as np

from hpcsim.fem.assembly.pattern import Pattern
from hpcsim.fem.geometry import refuse_inverted_cells
from hpcsim.fem.probes import locate
from hpcsim.fem.spaces import Space
from hpcsim.job.ions.job import IonsJob
from hpcsim.linalg.matrices import refuse_beyond_indices
from hpcsim.linalg.options import multigrid_name
from hpcsim.mesh.distributed import distribute
from hpcsim.mesh.partition import choose_partitioner, partition
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.choices import Choice, describe
from hpcsim.models.ions.advice import advice
from hpcsim.models.ions.equations import Equations
from hpcsim.models.ions.model import IonsModel
from hpcsim.models.ions.schedule import schedule_of
from hpcsim.models.ions.solution import Solution
from hpcsim.models.ions.strategy import choose_strategy
from hpcsim.models.meshing import partition_facts
from hpcsim.models.values import check_boundary, refuse_flat_points
from hpcsim.parallel.collective import allreduce, on_any_rank
from hpcsim.parallel.memory import describe_need
from hpcsim.support.arrays import Floats, in_3d
from hpcsim.support.clock import Stopwatch
from hpcsim.support.errors import InputError

_METRES_PER_CM = 0.01
# For each entry of the pattern and each field, rounded up from benchmarks/ions.py.
_BYTES_PER_ENTRY = 170


class IonsPlan:
    """The `Plan` of an ion-transport job. It takes a mesh in cm, and assembles in m. Collective."""

    def __init__(self, job: IonsJob, source: MeshSlice) -> None:
        self._job = job
        _check_geometry(job, source)
        partitioner = choose_partitioner(job.solver.partitioner)
        cut = partition(source, np.ones(len(source.points)), partitioner)
        self.mesh = mesh = distribute(source, cut.owners)
        refuse_inverted_cells(mesh)
        points = np.array([in_3d(point) for point in job.probes.values()]).reshape(-1, 3)
        self._probes = locate(Space(mesh), points)
        self._probes.refuse_strays([f"probes.{name}" for name in job.probes], points, "mesh")
        pattern = Pattern(
            mesh, _METRES_PER_CM, job.mesh.power, (job.mesh.radius or 0.0) * bool(job.mesh.geometry)
        )
        self.equations = Equations(job, pattern, Solution(job, mesh))
        electrodes = self.equations.electrodes
        if not job.time.steady:
            schedule_of(job)  # refuses a formula without a value
        unknowns = mesh.node_count * len(job.field_names)
        refuse_beyond_indices(unknowns, "unknowns")
        strategy = choose_strategy(job, unknowns, mesh.dimension, mesh.comm.size)
        self.facts: dict[str, Any] = {
            "unknowns": unknowns,
            "nodes": mesh.node_count,
            "field_points": mesh.node_count,
            "solver": {"method": strategy["linear_solver"].value, "multigrid": multigrid_name()},
            "strategy": describe(stepping=strategy),
            "partition": partition_facts(mesh, Choice(cut.partitioner, cut.reason), mesh.owned),
            "electrode_areas": {
                electrode.name: electrode.real_area or electrode.area for electrode in electrodes
            },
        }

    def check_values(self) -> list[str]:
        facts, entries = self.facts, allreduce(self.mesh.comm, self.equations.pattern.size)
        factors = " (the factors may take several times that)" * (facts["solver"]["method"] == "direct")
        return [
            f"unknowns: {facts['unknowns']:,} ({facts['nodes']:,} nodes)",
            describe_need(entries * len(self._job.field_names) * _BYTES_PER_ENTRY) + factors,
        ]

    def build(self, clock: Stopwatch) -> IonsModel:
        return IonsModel(self._job, self.equations, self._probes, self.facts, clock)

    def fibre_geometry(self) -> dict[str, Floats]:
        return {}

    def static_fields(self) -> dict[str, Floats]:
        return {}

    def warnings(self) -> list[str]:
        return advice(self._job, self.equations)


def _check_geometry(job: IonsJob, source: MeshSlice) -> None:
    for name in job.boundaries:
        check_boundary(f"boundaries.{name}", name, source.boundaries)
    refuse_flat_points({f"probes.{name}": point for name, point in job.probes.items()}, source.dimension)
    is_outside = source.dimension != 2 or source.points[:, 2].any() or (source.points[:, 0] < -1e-14).any()
    if job.mesh.axisymmetric and on_any_rank(source.comm, is_outside):
        raise InputError("mesh.axisymmetric: this needs a flat 2D mesh with x, the radius, not below 0")
    for name, electrode in job.electrodes.items():
        has_area = source.dimension + job.mesh.power == 3
        if has_area and source.dimension > 1 and electrode.area is not None:
            raise InputError(f"boundaries.{name}.area: this mesh gives the electrode its area")
        for key in electrode.keys_of_totals if not (has_area or electrode.area) else ():
            lack = (
                "a plane 2D mesh has no depth"
                if source.dimension == 2
                else "this 1D cell has no extent sideways"
            )
            raise InputError(
                f"boundaries.{name}.{key}: {lack}; give a value per area, or the electrode's 'area'"
            )
