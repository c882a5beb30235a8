"""Grounds and applied currents. A positive current enters the body."""

import itertools
import math

import numpy as np

from hpcsim.fem.assembly import Integrand, load, quadrature_points
from hpcsim.job.tissue import BoundarySection
from hpcsim.mesh.distributed import Mesh
from hpcsim.models.tissue.regions import check_boundary
from hpcsim.models.values import at_points, on_cells
from hpcsim.support.arrays import Floats
from hpcsim.support.collective import anywhere, together, total
from hpcsim.support.errors import InputError, RunError

# Currents that cancel may miss by this share through quadrature and faceting.
_IMBALANCE = 0.01


class _Source:
    def __init__(self, name: str, section: BoundarySection, mesh: Mesh) -> None:
        assert section.current is not None
        self._key, self._current, self._mesh = f"boundaries.{name}.current", section.current, mesh
        if self._current.by_region is not None:
            raise InputError(f"{self._key}: a boundary has no regions; give a constant, a field or a formula")
        self.start = section.start or 0.0
        self.end = self.start + (section.duration or math.inf)
        self._facets = mesh.boundary(name)
        self._steady = None
        if not self._current.depends_on_time:
            self._steady = self.at(0.0)

    def at(self, time: float) -> Floats:
        return together(self._mesh.comm, lambda: self._load(time)) if self._steady is None else self._steady

    def _load(self, time: float) -> Floats:
        integrands = [Integrand(facets) for facets in self._facets]
        for integrand in integrands:
            if self._current.formula is None:
                integrand.factor = on_cells(self._key, self._current, self._mesh, integrand.cells)
            else:
                places = quadrature_points(self._mesh, integrand)
                integrand.factor = np.column_stack(
                    [at_points(self._key, self._current, p, time) for p in places]
                )
        return load(self._mesh, integrands)


class Boundaries:
    def __init__(self, sections: dict[str, BoundarySection], mesh: Mesh, end: float) -> None:
        self._comm = mesh.comm
        self.grounded = np.zeros(mesh.owned, dtype=bool)
        self._sources = []
        for name, section in sections.items():
            check_boundary(f"boundaries.{name}", name, mesh.boundaries)
            if section.type == "ground":
                self.grounded |= mesh.touched_by(mesh.boundary(name))[: mesh.owned]
            else:
                self._sources.append(_Source(name, section, mesh))
        self._is_floating = not anywhere(mesh.comm, self.grounded.any())
        switches = sorted(
            {0.0, end, *(min(end, t) for source in self._sources for t in (source.start, source.end))}
        )
        for first, last in itertools.pairwise(switches):
            if last - first > 1e-9 * last:
                for share in (0.13, 0.5, 0.79):
                    self._sum(first + share * (last - first), None)

    @property
    def has_currents(self) -> bool:
        return bool(self._sources)

    def currents(self, time: float, during: tuple[float, float] | None = None) -> Floats | None:
        """The current into each owned node. A pulse is averaged `during` a step, so its charge is exact."""
        try:
            return self._sum(time, during)
        except InputError as error:
            raise RunError(str(error)) from None

    def _sum(self, time: float, during: tuple[float, float] | None) -> Floats | None:
        summed, gross = None, 0.0
        for source in self._sources:
            if during is None:
                share = float(source.start <= time + 1e-9 < source.end)
            else:
                share = (min(during[1], source.end) - max(during[0], source.start)) / (during[1] - during[0])
            if share > 1e-9:
                part = share * source.at(time)
                summed, gross = part if summed is None else summed + part, gross + np.abs(part).sum()
        if summed is not None and self._is_floating:
            net, size, gross = total(self._comm, [summed.sum(), np.abs(summed).sum(), gross])
            if abs(net) > _IMBALANCE * gross:
                raise InputError(
                    f"boundaries: at {time:.4g} ms a net current of {net:.3g} uA has nowhere to go; "
                    'balance the currents, or give a boundary type = "ground"'
                )
            if size > 0:
                summed -= net / size * np.abs(summed)
        return summed
