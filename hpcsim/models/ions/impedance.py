"""An electrode's small-signal impedance about a steady state: (J + i omega M) dx = 0 under a unit current.

Other electrodes keep their potential or their current. The complex system is solved as a real one of twice
the size.
"""

import numpy as np

from hpcsim.job.ions.job import ImpedanceSection
from hpcsim.linalg.bordered import Blocks, Bordered, Linearisation
from hpcsim.linalg.options import set_defaults
from hpcsim.models.ions.continuation import Point
from hpcsim.models.ions.equations import Equations
from hpcsim.support.arrays import Floats, intervals
from hpcsim.support.errors import RunError


def frequencies_of(section: ImpedanceSection) -> Floats:
    if section.per_decade is None:
        return np.array(section.frequencies)
    first, last = section.frequencies
    return np.geomspace(first, last, 1 + intervals(abs(np.log10(last / first)), 1 / section.per_decade))


class Impedance:
    """The linear solver for one electrode's impedance. Collective."""

    def __init__(self, section: ImpedanceSection, equations: Equations, is_direct: bool) -> None:
        self._equations, solution = equations, equations.solution
        self.electrode = [electrode.name for electrode in equations.electrodes].index(section.electrode)
        self._driven = sorted({self.electrode, *equations.driven})
        names = [
            f"{name}_{part}"
            for part in ("real", "imaginary")
            for name in [*solution.names, "U"][: len(solution.scales)]
        ]
        set_defaults("impedance_", {"ksp_rtol": 1e-7, "ksp_max_it": 2000, "ksp_gmres_restart": 150})
        self._system = Bordered(
            equations.pattern,
            "impedance_",
            names,
            np.tile(solution.scales, 2),
            2 * len(self._driven),
            is_direct,
        )

    @property
    def iterations(self) -> int:
        """The Krylov iterations of all its solves so far."""
        return self._system.krylov.iterations

    def at(self, point: Point, frequency: float) -> complex:
        """The impedance in ohm m^2 about a steady state, at a frequency in Hz."""
        system, place = self._system, self._driven.index(self.electrode)
        system.update(
            _as_real(
                self._equations.linearised_for(
                    point.x, point.V, 2j * np.pi * frequency, self._driven, self.electrode
                )
            )
        )
        system.prepare()
        drive = np.zeros((2 * len(point.x), point.x.shape[1])), np.eye(2 * len(self._driven))[place]
        try:
            interface = complex(*system.solve(*drive)[1].reshape(2, -1)[:, place])
            return interface + self._equations.electrodes[self.electrode].series_resistance
        except RunError as error:
            raise RunError(f"{error}; try solver.method = 'direct'") from None


def _as_real(given: Linearisation) -> Linearisation:
    """The real system for the real and then the imaginary parts. A field split sees Re + Im for each."""
    fields = given.rows.shape[1]
    blocks: Blocks = {}
    rough: Blocks = {}
    for (i, j), values in given.blocks.items():
        blocks[i, j] = blocks[i + fields, j + fields] = values.real
        if np.iscomplexobj(values):
            blocks[i + fields, j], blocks[i, j + fields] = values.imag, -values.imag
            rough[i + fields, j] = rough[i, j + fields] = np.zeros(len(values))
        approximation = given.approximations.get((i, j), values)
        rough[i, j] = rough[i + fields, j + fields] = approximation.real + approximation.imag
    diagonals = {(i + k, j + k): values for (i, j), values in given.diagonals.items() for k in (0, fields)}
    columns, rows, corner = given.columns, given.rows, given.corner
    return Linearisation(
        blocks,
        diagonals,
        np.concatenate([np.hstack([columns.real, columns.imag]), np.hstack([-columns.imag, columns.real])]),
        np.concatenate([np.hstack([rows.real, -rows.imag]), np.hstack([rows.imag, rows.real])]),
        np.block([[corner.real, -corner.imag], [corner.imag, corner.real]]),
        rough,
    )
