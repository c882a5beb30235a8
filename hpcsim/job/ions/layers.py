"""The cells of a one-dimensional electrochemical cell that gives no spacing. Lengths are in m.

They grow geometrically from each electrode, so that any layer from the finest cell upwards is resolved alike.
"""

import math
from collections.abc import Iterator

import numpy as np

from hpcsim.job.ions.job import IonsJob
from hpcsim.job.ions.species import DependentDiffusivity, variable_of
from hpcsim.job.mesh import Refinement, Spacing
from hpcsim.job.parsing.formulas import evaluate
from hpcsim.job.parsing.varying import Varying
from hpcsim.support.arrays import Floats
from hpcsim.support.constants import FARADAY, GAS_CONSTANT, VACUUM_PERMITTIVITY

_GROWTH, _FEWEST_CELLS = 1.08, 60
_CELLS_IN_A_LAYER = 20  # at least so many of the finest
# The finest cell is within these shares of the length. The first is above the coordinates' round-off.
_FINEST, _COARSEST = 1e-13, 1e-5
_EARLY = 1e-3  # currents are to be accurate from this share of a step's length on


def graded(job: IonsJob) -> IonsJob:
    """Gives a slab without one its `spacing`, and a refinement at each end where something is exchanged.

    The finest cell is a power of ten, so that a small change of a parameter seldom changes the mesh.
    """
    if job.mesh.size is None or job.mesh.spacing is not None:
        return job
    side = job.mesh.size[0]
    wanted = min(
        [_COARSEST * side, *(100 * layer / _CELLS_IN_A_LAYER for layer in _layers(job) if layer > 0)]
    )
    finest = float(f"1e{math.floor(math.log10(max(wanted, _FINEST * side)) + 1e-9)}")
    active = [name for name, own in job.boundaries.items() if own.type in ("electrode", "flux")]
    ends = [at for name, at in (("xmin", 0.0), ("xmax", side)) if name in active]
    added = [Refinement.model_construct(x=at, spacing=finest, growth=_GROWTH) for at in ends]
    spacing = float(f"{side / _FEWEST_CELLS:.3g}")
    job.mesh.__dict__.update(
        spacing=Spacing(spacing, spacing), refine=[*(job.mesh.refine or []), *added] or None
    )
    job.mesh.fill("cells", "lines")
    return job


def _layers(job: IonsJob) -> Iterator[float]:
    """The thicknesses of the diffusion layers, the reaction layers, the Debye layer, and the radius."""
    dissolved, f = job.dissolved, FARADAY / (GAS_CONSTANT * job.electrolyte.temperature)
    amounts = {name: max([own.bulk, *_values(job, own.initial)]) for name, own in dissolved.items()}
    D = min(
        (min(_diffusivities(job, name, amounts), default=math.inf) for name in dissolved), default=math.inf
    )
    times = [_EARLY * job.end / 1e3]
    for electrode in job.electrodes.values():
        gaps = np.diff(electrode.control.times)
        times += [_EARLY * gaps[gaps > 0].min(initial=math.inf)]
    if job.impedance is not None:
        times.append(1 / (2 * math.pi * max(job.impedance.frequencies)))
    yield from (math.sqrt(D * time) for time in times if time)
    most = max(amounts.values(), default=0.0)
    for direction in (direction for reaction in job.reactions for direction in reaction.directions):
        rate = max(_values(job, direction.constant), default=0.0) * (most or 1.0) ** (
            sum(direction.orders.values()) - 1
        )
        yield math.sqrt(D / rate) if rate else math.inf
    if job.electrolyte.charge == "poisson":
        strength = sum(own.z**2 * amounts[name] for name, own in dissolved.items())
        permittivity = VACUUM_PERMITTIVITY * min(_values(job, job.electrolyte.permittivity), default=1.0)
        # Far from zero charge the counter-ions crowd into a small part of the Debye length.
        yield math.sqrt(permittivity / (FARADAY * f * strength)) / 100 if strength else math.inf
    yield (job.mesh.radius or math.inf) / 100


def _places(job: IonsJob) -> Floats:
    assert job.mesh.size is not None
    return np.linspace(0, job.mesh.size[0], 101)


def _positive(values: Floats) -> list[float]:
    return [value for value in np.ravel(values).tolist() if 0 < value < math.inf]


def _values(job: IonsJob, value: Varying | None) -> list[float]:
    """The positive values that it takes along the cell."""
    if value is None:
        return []
    if value.formula is None:
        return _positive(np.array([value.constant or 0.0, *(value.by_region or {}).values()]))
    names = {"x": _places(job) / value.length_scale, "y": 0.0, "z": 0.0}
    return _positive(value.scale * evaluate(value.formula, names))


def _diffusivities(job: IonsJob, name: str, amounts: dict[str, float]) -> list[float]:
    D = job.species[name].D
    if not isinstance(D, DependentDiffusivity):
        return _values(job, D)
    known = {variable_of(other): amount for other, amount in amounts.items()} | {"c": amounts[name]}
    return _positive(D.at({own: known.get(own, 0.0) for own in D.variables}, (_places(job), 0.0, 0.0)))
