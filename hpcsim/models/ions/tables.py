"""The columns of an electrochemical cell's CSV files, and their values after a step. They are in SI units."""

import numpy as np

from hpcsim.fem.probes import Probes
from hpcsim.job.ions.job import IonsJob
from hpcsim.models.ions.continuation import Point
from hpcsim.models.ions.equations import Equations
from hpcsim.models.ions.voltammetry import readout_for
from hpcsim.parallel.collective import allreduce

# By the number of dimensions that the mesh stands for.
_AMOUNTS = {1: "mol_per_m2", 2: "mol_per_m", 3: "mol"}


class Tables:
    """The `headers` of the tables by their names, and the row that a state adds to each."""

    def __init__(self, job: IonsJob, equations: Equations, probes: Probes) -> None:
        self._equations, self._probes, electrodes = equations, probes, equations.electrodes
        self._layered = [k for k, electrode in enumerate(electrodes) if electrode.capacitance]
        self._areas = {
            k: electrode.real_area for k, electrode in enumerate(electrodes) if electrode.real_area
        }
        self._adsorbing = [electrode for electrode in electrodes if electrode.sites]
        amount = _AMOUNTS[equations.pattern.mesh.dimension + job.mesh.power]
        self.headers = {
            "currents": ["time_s", *(f"{e.name}_{unit}" for e in electrodes for unit in ("V", "A_per_m2"))],
            "totals": [
                "time_s",
                *(f"{name}_{amount}" for name in job.species),
                *(f"{electrodes[k].name}_C_per_m2" for k in self._layered),
                *(
                    f"{electrode.name}_{name}_coverage"
                    for electrode in self._adsorbing
                    for name in job.adsorbed
                ),
            ],
        }
        if self._areas:
            self.headers["total_currents"] = [
                "time_s",
                *(f"{electrodes[k].name}_{u}" for k in self._areas for u in "VA"),
            ]
        if job.probes:
            units = (
                dict.fromkeys(job.species, "mol_per_m3")
                | dict.fromkeys(job.adsorbed, "coverage")
                | {"U": "V"}
            )
            self.headers["probes"] = [
                "time_s",
                *(f"{p}_{name}_{units[name]}" for p in job.probes for name in job.field_names),
            ]
        if job.impedance:
            self.headers["impedance"] = ["potential_V", "frequency_Hz", "real_ohm_m2", "imaginary_ohm_m2"]
        self.readouts = {
            k: readout_for(e.control) for k, e in enumerate(electrodes) if e.control.periods is not None
        }
        for readout in self.readouts.values():
            self.headers["voltammogram"] = ["potential_V", *(f"{name}_A_per_m2" for name in readout.columns)]

    def rows(self, point: Point, time: float) -> dict[str, list[float]]:
        """The rows of a state at a time in s. Collective."""
        V, currents = point.terminals.tolist(), point.currents.tolist()
        rows = {
            "currents": [time, *(value for pair in zip(V, currents, strict=True) for value in pair)],
            "totals": [time, *self._totals(point)],
            "total_currents": [
                time,
                *(value for k, area in self._areas.items() for value in (V[k], area * currents[k])),
            ],
        }
        if "probes" in self.headers:
            rows["probes"] = [time, *self._probes.read(point.x.T).ravel()]
        for k, readout in self.readouts.items():
            if (row := readout.note(time, currents[k])) is not None:
                rows["voltammogram"] = row
        return rows

    def _totals(self, point: Point) -> list[float]:
        equations, solution = self._equations, self._equations.solution
        comm, c = equations.pattern.mesh.comm, point.x[: solution.count]
        amounts, coverages = allreduce(comm, c @ equations.transport.volumes), []
        if self._adsorbing:
            covered = allreduce(comm, np.array([c[solution.is_adsorbed] @ e.areas for e in self._adsorbing]))
            amounts[solution.is_adsorbed] = [electrode.sites for electrode in self._adsorbing] @ covered
            coverages = (covered / [[electrode.area] for electrode in self._adsorbing]).ravel().tolist()
        charges = equations.charges(point.x, point.V)[self._layered].tolist() if self._layered else []
        return [*amounts.tolist(), *charges, *coverages]
