"""FitzHugh-Nagumo's current within the diffusion step. In the cell's own units, with s = epsilon dt,

    I_ion = c(u) u' + w',    c(u) = k (u - a) (u - 1),    w' = (w + s u*) / (1 + gamma s).

u* is the old u in the theta and semi-implicit schemes, and the new u' in the quasi-implicit one.
The current is integrated by quadrature, and w lives in the space of V.
"""

from typing import Any

import numpy as np

from hpcsim.fem.samples import Samples, in_cells
from hpcsim.job.tissue.job import TissueJob
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.conductivities import area_per_volume
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.models.tissue.compartments.layout import Layout, NodalLayout
from hpcsim.models.tissue.compartments.membranes import Membranes
from hpcsim.support.arrays import Floats


class LinearisedCurrent:
    """The ionic current of the unsplit schemes, as loads in uA. `begin` and `times` are collective."""

    def __init__(self, job: TissueJob, anatomy: Anatomy, layout: Layout, membranes: Membranes) -> None:
        assert isinstance(layout, NodalLayout)
        self._layout, self._membranes, self._dt = layout, membranes, job.time.step
        self._takes_new_u = job.time.scheme == "quasi-implicit"
        self._w = membranes.gates["fitzhugh-nagumo"][0]
        # A parameter that varies is interpolated between the unknowns, as V is.
        nodal = {
            name: self._local(membranes.to_coefficients(membranes.parameter(name)))
            for name in sorted({name for cell in membranes.cells for name in cell.model.varying})
        }
        self._samples: list[tuple[Samples, dict[str, Any]]] = []
        for patch, cell in zip(layout.patches, membranes.cells, strict=True):
            for samples in in_cells(layout.space, tagged(anatomy.muscle, patch.tags), spare=1):
                varying = {name: samples.values(nodal[name]) for name in cell.model.varying}
                Am = np.reshape(area_per_volume(anatomy, 0, samples.cells), (-1, 1))
                self._samples.append((samples, cell.parameters | varying | {"Am": Am}))
        self._conductances = [np.zeros_like(samples.weights) for samples, _ in self._samples]

    def begin(self, deviation: Floats) -> Floats:
        """Linearises about the old V. Returns the load of the part that does not depend on the new one."""
        if not self._takes_new_u:
            self._recover()
        level, load = self._membranes.rests[0], np.zeros(self._layout.space.owned)
        V, w = self._local(deviation), self._local(self._membranes.to_coefficients(self._w))
        for (samples, p), conductance in zip(self._samples, self._conductances, strict=True):
            u, scale = (samples.values(V) + level - p["rest"]) / p["amplitude"], p["Am"] / p["time_scale"]
            s = self._takes_new_u * p["epsilon"] * self._dt / p["time_scale"]
            conductance[:] = scale * (p["k"] * (u - p["a"]) * (u - 1) + s / (1 + p["gamma"] * s))
            recovery = scale * p["amplitude"] / (1 + p["gamma"] * s) * samples.values(w)
            load += samples.load(conductance * (level - p["rest"]) + recovery)
        return load[self._layout.dof_of]

    def times(self, deviation: Floats) -> Floats:
        """The load of the part that is proportional to the new V."""
        V, load = self._local(deviation), np.zeros(self._layout.space.owned)
        for (samples, _), conductance in zip(self._samples, self._conductances, strict=True):
            load += samples.load(conductance * samples.values(V))
        return load[self._layout.dof_of]

    def end(self) -> None:
        """Completes a step: the quasi-implicit scheme updates w from the new V."""
        if self._takes_new_u:
            self._recover()

    def _recover(self) -> None:
        for patch, cell in zip(self._layout.patches, self._membranes.cells, strict=True):
            p, part = cell.values, patch.part
            s, u = (
                p["epsilon"] * self._dt / p["time_scale"],
                (self._membranes.V[part] - p["rest"]) / p["amplitude"],
            )
            self._w[part] = (self._w[part] + s * u) / (1 + p["gamma"] * s)

    def _local(self, coefficients: Floats) -> Floats:
        owned = np.zeros(self._layout.space.owned)
        owned[self._layout.dof_of] = coefficients
        return self._layout.space.with_ghosts(owned)
