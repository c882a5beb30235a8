"""A tissue job that has passed every check, with its size and its strategy, ready to become a model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.job.tissue.job import TissueJob
from hpcsim.linalg.matrices import refuse_beyond_indices
from hpcsim.linalg.options import multigrid_name
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.meshing import partition_facts
from hpcsim.models.tissue.advice import advice
from hpcsim.models.tissue.anatomy.anatomy import COMPARTMENT_WORK, CableAnatomy, lay_out
from hpcsim.models.tissue.anatomy.fibres.computed import shown_fields
from hpcsim.models.tissue.anatomy.fibres.mapping import DIRECTION, INSIDE
from hpcsim.models.tissue.compartments.embedded import EmbeddedCables
from hpcsim.models.tissue.compartments.membranes import Membranes
from hpcsim.models.tissue.compartments.patch_cells import (
    patch_cells,
    prepacing_facts,
    prepacing_in_words,
    prepacing_warnings,
)
from hpcsim.models.tissue.discretisation import choose_discretisation
from hpcsim.models.tissue.equations import Equations
from hpcsim.models.tissue.facts import describe_muscles, describe_units, units_in_words
from hpcsim.models.tissue.model import TissueModel
from hpcsim.models.tissue.observers.ecg import Leads
from hpcsim.models.tissue.observers.errors import Errors
from hpcsim.models.tissue.observers.fibres import FibreDisplay
from hpcsim.models.tissue.observers.sensors import MembraneProbes, Sensors
from hpcsim.models.tissue.plausibility import implausible
from hpcsim.models.tissue.schemes import scheme_for
from hpcsim.models.tissue.sources.currents import Currents
from hpcsim.models.tissue.sources.potentials import BoundaryPotentials
from hpcsim.models.tissue.stimulation.facts import of_strong_pulses
from hpcsim.models.tissue.stimulation.stimulation import Stimulation
from hpcsim.models.tissue.strategy import choose_strategy
from hpcsim.models.tissue.tuning.conductivities import tune_conductivities, tuning_in_words, tuning_warnings
from hpcsim.parallel.collective import allreduce
from hpcsim.parallel.memory import BYTES_PER_NODE, describe_need, refuse_need
from hpcsim.support.arrays import Floats
from hpcsim.support.clock import Stopwatch

# Rounded up from benchmarks/memory.py. At higher degrees this rules, and not the count of nodes.
_BYTES_PER_MATRIX_ENTRY = 65


class TissuePlan:
    """The `Plan` of a muscle or a heart. It looks for a job's mistakes before the assembly. Collective."""

    def __init__(
        self, job: TissueJob, source: MeshSlice, clock: Stopwatch | None = None, for_muaps: bool = False
    ) -> None:
        self._job, self._for_muaps = job, for_muaps
        self.anatomy = anatomy = lay_out(job, source)
        self.mesh = anatomy.mesh
        discretisation = choose_discretisation(job, anatomy, for_muaps)
        self._equations = equations = Equations(job, anatomy, discretisation)
        refuse_beyond_indices(self._unknowns, "unknowns")
        self._currents = Currents(job, anatomy, equations)
        self.stimulation = Stimulation(job, anatomy, equations) if job.stimulators else None
        probes, clock = MembraneProbes(job, anatomy, equations), clock or Stopwatch()
        errors = Errors(job, anatomy) if job.output.exact else None
        with clock("cells"):
            self._cells = patch_cells(job, anatomy, equations.layout)
            self._tuned = tune_conductivities(job, anatomy, self._cells, discretisation.mass, TissuePlan)
        self._sensors = Sensors(probes, Leads(job, anatomy, equations) if job.ecg else None, errors)
        with clock("assembly"):
            self._system = equations.assemble()
        has_potentials = any(side.type == "potential" for side in job.boundaries.values())
        self._potentials = BoundaryPotentials(job, anatomy, self._system) if has_potentials else None
        self.strategy = choose_strategy(job, anatomy, discretisation, self._system.conditioning)
        channels = job.electrodes.channel_count * (self.strategy.emg == "lead fields")
        self._lead_field_bytes = size = 8.0 * anatomy.spaces.outer.count * channels
        refuse_need(self.mesh.comm, "solver.lead_fields: the channels' lead fields", size, size)
        compartments = equations.compartments
        self._fibres = FibreDisplay(compartments.traced) if isinstance(compartments, EmbeddedCables) else None
        self.facts = self._facts()

    @property
    def _unknowns(self) -> int:
        return self._job.has_potential * self.anatomy.spaces.outer.count + int(
            self._equations.layout.counts.sum()
        )

    def _facts(self) -> dict[str, Any]:
        job, anatomy, layout, outer = (
            self._job,
            self.anatomy,
            self._equations.layout,
            self.anatomy.spaces.outer,
        )
        work = job.has_potential * outer.owned + COMPARTMENT_WORK * layout.size
        outline = anatomy.outline if job.unit_count else None
        return {
            "unknowns": self._unknowns,
            "nodes": self.mesh.node_count,
            "compartment_unknowns": int(layout.counts.sum()),
            "field_points": layout.space.count + (self._fibres.size // 2 if self._fibres else 0),
            "solver": {
                "method": job.solver.method,
                "multigrid": multigrid_name(),
                "compartments": "tridiagonal" if self.strategy.compartments == "cables" else "iterative",
                "lead_fields": self.strategy.emg == "lead fields",
            },
            "strategy": self.strategy.described(),
            "partition": partition_facts(self.mesh, anatomy.partitioner, work),
            "motor_units": describe_units(job, anatomy, self._equations) if job.unit_count else [],
            **job.drive_facts(),
            **({"muscles": describe_muscles(anatomy)} if isinstance(anatomy, CableAnatomy) else {}),
            **({"prepacing": prepacing} if (prepacing := prepacing_facts(self._cells)) else {}),
            **({"tuned_conductivities": self._tuned} if self._tuned else {}),
            "electrodes_cm": anatomy.electrodes.places.round(9).tolist(),
            "outline_cm": None if outline is None else outline.round(6).tolist(),
        }

    def check_values(self) -> list[str]:
        job, facts = self._job, self.facts
        Membranes(job, self.anatomy, self._equations.layout, self._cells)
        nodes, inside = facts["nodes"], facts["compartment_unknowns"]
        entries = allreduce(self.mesh.comm, self._system.K_phi.nnz)
        of_potential = max(nodes * BYTES_PER_NODE, entries * _BYTES_PER_MATRIX_ENTRY) + self._lead_field_bytes
        of_gates = 8 * inside * max(len(cell.model.gates) for cell in job.cells)
        where = "in the motor units" if job.unit_count else "of the membrane potential"
        return [
            f"channels: {job.electrodes.channel_count}",
            *units_in_words(facts),
            *prepacing_in_words(facts.get("prepacing", [])),
            *tuning_in_words(self._tuned),
            *(self.stimulation.in_words() if self.stimulation else []),
            f"unknowns: {facts['unknowns']:,} ({nodes:,} nodes, {inside:,} {where})",
            describe_need(of_potential + of_gates + self._equations.compartments.memory_bytes()),
        ]

    def build(self, clock: Stopwatch) -> TissueModel:
        job, anatomy, equations, strategy = self._job, self.anatomy, self._equations, self.strategy
        scheme = scheme_for(strategy)(
            job, anatomy, equations, self._system, strategy, self._currents, self._cells, clock
        )
        self.facts["solver"]["cell_substeps"] = max(scheme.membranes.substeps)
        if self._potentials is not None:
            self._potentials.connect(scheme.diffusion.static)
            scheme.drive(anatomy.units, self._potentials)
        if self.stimulation is not None:
            with clock("stimulation"):
                self.facts["stimulation"] = self.stimulation.solve(scheme)
                if not self._for_muaps:
                    self.stimulation.drive(scheme, self.facts["motor_units"])
        units, remarks = self.facts["motor_units"], list(of_strong_pulses(self.facts.get("stimulation", {})))
        return TissueModel(
            job, anatomy, equations, strategy, scheme, self._sensors, self._fibres, units, remarks
        )

    def static_fields(self) -> dict[str, Floats]:
        fields, layout = self.mesh.node_fields, self._equations.layout
        fibres = layout.space.interpolated(fields[DIRECTION] * fields[INSIDE][:, None])
        return {
            "fibres": fibres[: layout.space.owned],
            **shown_fields(self._job.tissue, layout.space),
            "fraction": np.maximum(layout.summed(np.ones(layout.size)), 0.0),
        } | ({"current_density": self.stimulation.response.current_density()} if self.stimulation else {})

    def fibre_geometry(self) -> dict[str, NDArray[Any]]:
        return {} if self._fibres is None else self._fibres.geometry()

    def warnings(self) -> list[str]:
        found = advice(self._job, self.anatomy, self.strategy, self._currents)
        found += prepacing_warnings(self._job, self.facts.get("prepacing", []))
        found += tuning_warnings(self._tuned)
        return [*found, *implausible(self._job, self.anatomy, self.facts["motor_units"])]
