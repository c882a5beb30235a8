"""The velocity of a plane wave in a strip of tissue, which is run as any job is, on one rank.

Lengths are in cm, times in ms, velocities in cm/ms and conductivities in mS/cm. The strip's axes x, y and z
are the fibres, the sheets and their normal. It is one cell wide.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcsim.job.loading import build_job
from hpcsim.job.tissue.job import TissueJob
from hpcsim.job.tissue.membrane import Cell, Cells
from hpcsim.linalg.options import users_options
from hpcsim.membrane.compiled import identity
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.interface import Crossings, Plan, take_step
from hpcsim.models.meshing import build_mesh
from hpcsim.models.tissue.tuning.spacing import Lattice, strip_edges
from hpcsim.support.arrays import Floats, in_3d
from hpcsim.support.clock import Stopwatch

Planner = Callable[[TissueJob, MeshSlice], Plan]

# The strip has so many sections of whole cells. The wave starts in the first few, and is timed between two.
_SECTIONS, _EXCITED, _FIRST, _LAST = 20, 3, 9, 16
# A section is at least so many times as long as the wave's foot, D / v, and has at most so many cells.
_FEET, _MOST_CELLS = 2.5, 20
# A wave is given up if a section takes so many times as long as it should, or both so many steps and ms.
_PATIENCE, _MOST_STEPS, _LONGEST_WAIT = 8.0, 300, 30.0


@dataclass(frozen=True)
class Strip:
    """A tissue of one kind of cell on a regular lattice, with the methods of a job."""

    job: TissueJob
    cell: Cell
    Am: float
    lattice: Lattice
    degree: int
    mass: str
    ratios: tuple[float, ...] | None  # of sigma_e to sigma_i along each axis
    planner: Planner

    @property
    def capacitance(self) -> float:
        """Am Cm in uF/cm^3."""
        return self.Am * (self.job.tissue.Cm or 1.0)

    def key(self) -> list[Any]:
        """All that its velocities depend on."""
        cell = self.cell.membrane("midpoint", self.job.tissue.Cm or 1.0)
        options = self.job.solver.petsc_options  # which PETSc gives the strip too
        return [self._methods(), identity(cell), self.Am, self.lattice[:3], self.ratios, options]

    def conductivities(self, effective: Floats) -> dict[str, Floats]:
        """sigma_i and any sigma_e, such that a plane wave along each axis feels these values."""
        if self.ratios is None:
            return {"sigma_i": effective}
        ratios = np.array(self.ratios)
        is_one_way = self.job.has_potential and self.job.coupling == "one-way"
        inside = effective if is_one_way else effective * (1 + ratios) / ratios
        return {"sigma_i": inside, "sigma_e": ratios * inside}

    def velocity(self, effective: Floats, axis: int, expected: float) -> float:
        """The velocity along an axis, or 0 if no wave passes or it is far slower than the expected one."""
        foot = min(effective[axis] / self.capacitance / expected, _LONGEST_WAIT * expected)
        spacing = list(self.lattice.spacing)
        edges = strip_edges(self.lattice, axis)
        # Cells much shorter than the foot have no error to speak of, and longer ones are quicker.
        spacing[axis] = max(edges[axis], _FEET * foot / _MOST_CELLS)
        section = spacing[axis] * math.ceil(_FEET * foot / spacing[axis])
        job, dt = self._job(effective, axis, spacing, section), self.job.time.step
        patience = min(_PATIENCE * section / expected / dt, max(_MOST_STEPS, _LONGEST_WAIT / dt))
        with users_options({}):  # which takes the strip's own options back afterwards
            source = build_mesh(MPI.COMM_SELF, job.mesh, job.line_direction)
            if (shear := np.where(np.arange(len(edges)) == axis, 0.0, edges / spacing)).any():
                source.points[:, axis] += source.points[:, : len(edges)] @ shear
                source.nodes_per_line = 1
            model = self.planner(job, source).build(Stopwatch())
            (probes,) = (table for table in model.tables if isinstance(table, Crossings))
            times, before, done, waited = np.full(len(probes.levels), np.nan), probes.read(0), 0, -patience
            while np.isnan(times[-1]) and waited < patience:
                take_step(model, done)
                now, done, waited = probes.read(done + 1), done + 1, waited + 1
                if (is_new := np.isnan(times) & (now >= probes.levels)).any():
                    times[is_new] = dt * (done - (now - probes.levels)[is_new] / (now - before)[is_new])
                    waited = min(waited, 0)
                before = now
        times = times[_FIRST - _LAST - 1 :]
        # Cells that fire by themselves do so all at once.
        if not (np.diff(times) > 0).all():
            return 0.0
        return float(section / np.polyfit(np.arange(len(times)), times, 1)[0])

    def _methods(self) -> dict[str, Any]:
        """The job's methods. [solver] is not among them, since a restart may change it."""
        given = self.job.model_dump(include={"model", "coupling", "space", "time"}, exclude_none=True)
        return {
            "model": given["model"],
            "coupling": given["coupling"],
            "space": given["space"] | {"degree": self.degree, "mass": self.mass},
            "time": given["time"] | {"end": given["time"]["step"]},
        }

    def _job(self, effective: Floats, axis: int, spacing: list[float], section: float) -> TissueJob:
        def lengths(values: Any) -> list[str]:
            return [f"{value:.15g} cm" for value in values]

        along, Cm = np.arange(len(spacing)) == axis, self.job.tissue.Cm or 1.0
        size = np.where(along, _SECTIONS * section, spacing)
        cell = self.cell.membrane(self.job.time.cell_step or "midpoint", Cm)
        height = 1.25 * (cell.threshold - cell.rest)
        front = f"tanh(({'xyz'[axis]} - {_EXCITED * section}) / {section / 2})"
        tissue: dict[str, Any] = {
            "fibres": [1, 0, 0],
            "sheets": [0, 1, 0],
            "Am": f"{self.Am} /cm",
            "Cm": f"{Cm} uF/cm^2",
            "membrane": "fitzhugh-nagumo",  # which suits every scheme, until the cell takes its place
            "initial_Vm": {"formula": f"{cell.rest} + {height / 2} * (1 - {front})", "unit": "mV"},
        }
        for name, sigma in self.conductivities(effective).items():
            parts = (f"{sigma[min(k, len(sigma) - 1)]:.15g} mS/cm" for k in range(3))
            tissue[name] = dict(zip(("along", "sheet", "normal"), parts, strict=True))
        mesh = {
            "shape": "slab",
            "size": lengths(size),
            "spacing": lengths(spacing),
            "cells": self.lattice.cells,
        }
        probes = {
            f"p{k}": lengths(in_3d(np.where(along, k * section, size / 2)))
            for k in range(_EXCITED + 2, _LAST + 1)
        }
        job = build_job(
            self._methods() | {"mesh": mesh, "tissue": tissue, "probes": probes, "output": {"fields": []}}
        )
        assert isinstance(job, TissueJob)
        job.tissue.__dict__["membrane"] = Cells({None: self.cell}, self.cell.model.name)
        return job
