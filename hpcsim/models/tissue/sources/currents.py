"""Applied currents, in a volume or through a boundary. A positive one enters the tissue or the body.

An intracellular current enters both equations of the block system, an extracellular one the second, and a
transmembrane one, which is taken from outside the cells and put inside, the first.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hpcsim.fem import clipping
from hpcsim.fem.samples import Samples, in_cells, on_facets
from hpcsim.fem.spaces import Space
from hpcsim.job.parsing.varying import Varying
from hpcsim.job.tissue.currents import StimulusSection
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import CellBlock
from hpcsim.mesh.groups import regions_in
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.tissue.anatomy.conductivities import area_per_volume
from hpcsim.models.tissue.anatomy.regions import tagged
from hpcsim.models.tissue.compartments.cable_layout import CableLayout
from hpcsim.models.tissue.equations import Equations
from hpcsim.models.tissue.sources.nodes import delays_at_nodes, loads_by_node
from hpcsim.models.tissue.sources.pulses import Train
from hpcsim.models.tissue.sources.timing import Simultaneous, Staggered, Timed
from hpcsim.models.values import at_points, at_samples, check_regions, on_cells
from hpcsim.parallel.collective import allreduce, on_any_rank, together
from hpcsim.support.arrays import Floats, in_3d
from hpcsim.support.errors import InputError, RunError

# Currents that cancel may miss by this share through quadrature and faceting.
_IMBALANCE = 0.01
_DOMAINS = {"extracellular": "mesh", "intracellular": "tissue", "transmembrane": "tissue"}
# At a time in ms, a current's load on the unknowns that it enters, and the volume or area that it covers.
_Integral = Callable[[float], tuple[Floats, float]]


class Loads(NamedTuple):
    """The right-hand sides of the block system. None stands for zero."""

    r: Floats | None
    g: Floats | None


class _Source(NamedTuple):
    """One stimulus or boundary current, with its load on the unknowns that it enters."""

    target: str  # as a stimulus's type
    timed: Timed
    factors: Floats | float = 1.0  # of each compartment unknown's load


class Currents:
    """A job's stimuli and boundary currents as loads in uA. Creating it and `loads` are collective."""

    def __init__(self, job: TissueJob, anatomy: Anatomy, equations: Equations) -> None:
        self._job, self._anatomy, self._comm = job, anatomy, anatomy.mesh.comm
        self._layout, self._transfer = equations.layout, equations.compartments.transfer
        self._sources = [*self._through_boundaries(), *self._stimuli()]
        self.drive_phi = any(source.target != "transmembrane" for source in self._sources)
        self._constant = (
            anatomy.spaces.outer.constant() if anatomy.grounds.is_floating and self.drive_phi else None
        )
        # These show currents that do not balance, and formulas without a value.
        doubtful = [
            s
            for s in self._sources
            if s.timed.varies or (self._constant is not None and s.target != "transmembrane")
        ]
        switches = sorted({0.0, job.time.end, *(time for s in doubtful for time in s.timed.first_switches)})
        for first, last in itertools.pairwise(switches):
            if last - first > 1e-9 * last:
                for share in (0.13, 0.5, 0.79):
                    self._sum(first + share * (last - first), None)

    def start_before(self, time: float) -> bool:
        return any(source.timed.start < time for source in self._sources)

    def enter_cells(self, start: float, end: float) -> bool:
        """Whether any current is put into the cells in this interval, in ms."""
        return any(s.target != "extracellular" and s.timed.flows_within(start, end) for s in self._sources)

    def switch_within(self, start: float, end: float) -> bool:
        start -= 1e-3 * (end - start)
        return any(source.timed.switches_within(start, end) for source in self._sources)

    def loads(self, time: float, during: tuple[float, float] | None = None) -> Loads:
        """The loads at a time in ms.

        With `during`, a pulse is averaged over that interval, so its charge is exact.
        """
        try:
            return self._sum(time, during)
        except InputError as error:
            raise RunError(str(error)) from None

    def _sum(self, time: float, during: tuple[float, float] | None) -> Loads:
        r, g, gross = None, None, 0.0
        for source in self._sources:
            if (load := source.timed.load(time, during)) is not None:
                inside, outside = self._placed(source.target, source.factors * load)
                r, g = _plus(r, inside), _plus(g, outside)
                if outside is not None and self._constant is not None:
                    gross += float(np.abs(outside) @ self._constant)
        if g is not None and self._constant is not None:
            sizes = np.abs(g) * (self._constant > 0)
            net, size, gross = allreduce(self._comm, [g @ self._constant, sizes @ self._constant, gross])
            if abs(net) > _IMBALANCE * gross:
                tables = " and ".join(key for key in ("boundaries", "stimuli") if getattr(self._job, key))
                raise InputError(
                    f"{tables}: at {time:.4g} ms a net current of {net:.3g} uA has nowhere to go; "
                    'balance the currents, or give a boundary type = "ground"'
                )
            if size > 0:
                g -= net / size * sizes
        return Loads(r, g)

    def _through_boundaries(self) -> Iterator[_Source]:
        mesh = self._anatomy.mesh
        for name, section in self._job.boundaries.items():
            for key, target in (("current", "extracellular"), ("intracellular_current", "intracellular")):
                current, key = getattr(section, key), f"boundaries.{name}.{key}"
                if current is None:
                    continue
                if current.by_region is not None:
                    raise InputError(
                        f"{key}: a boundary has no regions; give a constant, a field or a formula"
                    )
                target = target if self._job.has_potential else "transmembrane"
                space, cells = self._domain(target)
                samples, train = (
                    on_facets(space, mesh.boundary(name), cells),
                    Train(section, self._job.time.end),
                )
                integral = self._in_cells(key, current, target, samples)
                empty = f"boundaries.{name}: the boundary does not touch the {_DOMAINS[target]}"
                yield _Source(target, self._at_once(current, train, integral, empty))

    def _stimuli(self) -> Iterator[_Source]:
        for number, section in enumerate(self._job.stimuli, start=1):
            target = section.type if self._job.has_potential else "transmembrane"
            factors = self._capacitances() if section.is_per_capacitance else 1.0
            yield _Source(target, self._stimulus(f"stimuli.{number}", section, target), factors)

    def _stimulus(self, table: str, section: StimulusSection, target: str) -> Timed:
        mesh, (space, cells) = self._anatomy.mesh, self._domain(target)
        names = regions_in(section.regions or mesh.regions, mesh.groups)
        check_regions(f"{table}.regions", names, mesh.regions)
        tags, key, current = [mesh.regions[name] for name in names], f"{table}.current", section.current
        shape, train = _shape(section), Train(section, self._job.time.end)
        empty = f"{table}: no part of the {_DOMAINS[target]} lies within it"
        if isinstance(self._layout, CableLayout) and target != "extracellular":
            return self._at_once(current, train, _on_cables(key, current, self._layout, tags, shape), empty)
        cells = cells if section.regions is None else tagged(cells, tags)
        if not section.is_nodal:
            return self._at_once(
                current, train, self._in_cells(key, current, target, _within(space, cells, shape)), empty
            )
        delays = delays_at_nodes(table, section, mesh, cells)
        nodes = np.flatnonzero(np.isfinite(delays))
        samples = _within(
            space, [own.subset(np.isfinite(delays)[own.nodes].any(axis=1)) for own in cells], shape
        )
        loads = together(
            self._comm,
            lambda: loads_by_node(space, ((part, self._at(key, current, part, 0.0)) for part in samples)),
        )[:, nodes]
        if not on_any_rank(self._comm, loads.nnz):
            raise InputError(
                f"{table}: none of its nodes with a time lies in the {_DOMAINS[target]} that it covers"
            )
        loads = loads if target == "extracellular" else loads[self._transfer.site_of]
        return Staggered(self._comm, train, loads, delays[nodes])

    def _capacitances(self) -> Floats:
        """Am Cm at each compartment unknown, in uF/cm^3. `_at` adds how Am varies in space."""
        return np.repeat([unit.Am * unit.Cm for unit in self._anatomy.units], np.diff(self._layout.starts))

    def _domain(self, target: str) -> tuple[Space, list[CellBlock]]:
        anatomy = self._anatomy
        if target == "extracellular":
            return anatomy.spaces.outer, anatomy.mesh.cells
        return anatomy.spaces.inner, anatomy.muscle

    def _in_cells(self, key: str, current: Varying, target: str, samples: Iterable[Samples]) -> _Integral:
        space = self._domain(target)[0]
        samples = list(samples) if current.depends_on_time else samples

        def integrate(time: float) -> tuple[Floats, float]:
            load, size = np.zeros(space.owned), 0.0
            for part in samples:
                load, size = load + part.load(self._at(key, current, part, time)), size + part.weights.sum()
            return (load if target == "extracellular" else load[self._transfer.site_of]), size

        return integrate

    def _at(self, key: str, current: Varying, part: Samples, time: float) -> Floats:
        """A current at quadrature points, or as one column if it is constant in each cell."""
        anatomy, values = self._anatomy, np.ones((1, 1))
        if current.quantity.unit == "A/F":
            values = np.reshape(area_per_volume(anatomy, 0, part.cells) / anatomy.units[0].Am, (-1, 1))
        if current.formula is None:
            return values * np.reshape(on_cells(key, current, anatomy.mesh, part.cells), (-1, 1))
        return values * at_samples(key, current, part, time)

    def _at_once(self, current: Varying, train: Train, integrate: _Integral, if_empty: str) -> Timed:
        def at(time: float) -> Floats:
            return together(self._comm, functools.partial(integrate, time))[0]

        steady, size = together(self._comm, lambda: integrate(train.start + 1e-9))
        if allreduce(self._comm, size) == 0:
            raise InputError(if_empty)
        varies = current.depends_on_time
        return Simultaneous(train, at if varies else lambda _: steady, varies)

    def _placed(self, target: str, load: Floats) -> Loads:
        """Puts a load into the block system.

        Each compartment takes its fraction of a current into the cells.
        """
        if target == "extracellular":
            return Loads(None, load)
        weighted = self._layout.fractions * load
        r = weighted if self._job.weighting == "conservative" else load
        return Loads(r, self._transfer.transposed(weighted) if target == "intracellular" else None)


def _within(space: Space, cells: list[CellBlock], shape: clipping.Shape | None) -> Iterator[Samples]:
    return in_cells(space, cells) if shape is None else clipping.within(space, cells, shape)


def _on_cables(
    key: str, current: Varying, layout: CableLayout, tags: list[int], shape: clipping.Shape | None
) -> _Integral:
    places, is_inside = layout.places(slice(None)), layout.in_regions(tags)
    for level in shape.levels if shape else []:
        is_inside &= level(places[:, None])[:, 0] <= 0
    places, volumes = places[is_inside], layout.volumes[is_inside]

    def integrate(time: float) -> tuple[Floats, float]:
        load = np.zeros(layout.size)
        load[is_inside] = volumes * (
            at_points(key, current, places, time) if current.formula else current.constant or 0.0
        )
        return load, volumes.sum()

    return integrate


def _plus(summed: Floats | None, part: Floats | None) -> Floats | None:
    return summed if part is None else part if summed is None else summed + part


def _shape(section: StimulusSection) -> clipping.Shape | None:
    if section.box is not None:
        return clipping.box(np.min(section.box, axis=0), np.max(section.box, axis=0))
    return clipping.ball(in_3d(section.sphere.centre), section.sphere.radius) if section.sphere else None
