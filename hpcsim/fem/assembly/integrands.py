"""What is integrated: cells with a rule and a factor, and their conductivity."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcsim.fem.bases.reference import Quadrature, tabulate
from hpcsim.fem.native import cell_kernels as kernels
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.distributed import Mesh
from hpcsim.support.arrays import Floats, Ints


@dataclass
class Integrand:
    """Cells, their quadrature rule, and a factor for each cell. The rule "gauss" follows the degree."""

    cells: CellBlock
    quadrature: Quadrature = "gauss"
    factor: Floats | float = 1.0

    def measure(self, mesh: Mesh) -> Floats:
        """The weight factor |det J| w of each quadrature point, as (cells, points)."""
        table = tabulate(self.cells.kind, self.quadrature)
        measure = np.abs(kernels.determinants(mesh.points, self.cells.nodes, table))
        measure *= table.weights
        measure *= np.reshape(self.factor, (-1, 1)) * self.cells.cross_sections
        return measure


class Material(NamedTuple):
    """A conductivity as the kernels take it. The directions may be empty."""

    sigma: Floats  # along, across and sheet
    fibres: Floats
    sheets: Floats

    def subset(self, which: Ints | slice) -> "Material":
        """The conductivity of the chosen cells."""
        return Material(*(array[which] if len(array) else array for array in self))


@dataclass
class Conductivity:
    """The tensor sigma = across I + (along - across) a a^T + (sheet - across) s s^T in each cell.

    Without fibres, a follows the mesh's lines.
    """

    along: Floats | float
    across: Floats | float
    fibres: Floats | None = None
    sheet: Floats | float = 0.0
    sheets: Floats | None = None

    def subset(self, which: Ints) -> "Conductivity":
        """The conductivity of the chosen cells."""
        sigmas = {name: getattr(self, name) for name in ("along", "across", "sheet")}
        axes = {name: getattr(self, name) for name in ("fibres", "sheets")}
        return Conductivity(
            **{name: own[which] if np.ndim(own) == 1 else own for name, own in sigmas.items()},
            **{name: own[which] if np.ndim(own) == 2 else own for name, own in axes.items()},
        )

    def material(self, integrand: Integrand) -> Material:
        """The conductivity in the integrand's cells, multiplied by the integrand's factor."""
        count = len(integrand.cells)
        sigma = np.empty((count, 3))
        sigma[:, 0], sigma[:, 1], sigma[:, 2] = self.along, self.across, self.sheet
        sigma *= np.reshape(integrand.factor, (-1, 1)) * integrand.cells.cross_sections
        fibres, sheets = (
            np.empty((0, 3))
            if given is None
            else np.array(np.broadcast_to(given, (count, 3)), float, order="C")
            for given in (self.fibres, self.sheets)
        )
        return Material(sigma, fibres, sheets)
