"""The cases for cables: a cylinder from surfaces and from an image, a pennate slab, and three units."""

from collections.abc import Callable, Iterator
from pathlib import Path

from hpcsim.job.parsing.spelling import read_toml
from hpcsim.parallel.collective import on_root
from hpcsim.support.files import shipped
from hpcsim.verification.bench import Bench, Settings
from hpcsim.verification.findings import Finding, below, difference
from hpcsim.verification.limbs.cylinder import Cylinder, Shell
from hpcsim.verification.limbs.files import write_image, write_surfaces
from hpcsim.verification.limbs.pennate import PennateSlab
from hpcsim.verification.limbs.units import Unit
from hpcsim.verification.meshes import jittered
from hpcsim.verification.muscle import reference_error

CYLINDER = Cylinder(
    length=6.0,
    shells=[
        Shell("bone", 0.45, 0.2, 0.2),
        Shell("muscle", 1.55, 4.0, 1.2),
        Shell("fat", 1.9, 0.4, 0.4),
        Shell("skin", 2.0, 5.0, 5.0),
    ],
    units=[Unit((0.0, 1.1), 0.35), Unit((0.5, 0.85), 0.45, at=0.42, fires_at=1.5, Am=400.0)],
    electrodes=[(x, angle) for angle in (0, 25, 60) for x in (1.2, 2.2, 3.2, 4.2, 5.0)],
    end=14.0,
    tilt=(20, 35, -50),
    origin=(1.0, -2.0, 3.0),
)
PENNATE = PennateSlab(
    size=(6.0, 2.0, 1.0),
    pennation=22.0,
    sigma_e=2.5,
    layers=[("fat", 0.4, 0.5)],
    units=[Unit((3.0, 0.9), 0.35, at=0.55)],
    electrodes=[(x, y) for y in (1.0, 1.6) for x in (1.8, 2.6, 3.4, 4.2, 5.0)],
    end=8.0,
)
_QUANTITY = "EMG against the series solution"


def from_surfaces(bench: Bench, cylinder: Cylinder = CYLINDER) -> Iterator[Finding]:
    """A tilted cylinder of bone, muscle, fat and skin, meshed from STL files. Collective."""
    yield below(_QUANTITY, _cylinder_error(bench, cylinder, write_surfaces), 0.03)


def from_image(bench: Bench, cylinder: Cylinder = CYLINDER) -> Iterator[Finding]:
    """The same cylinder, meshed from a label image. Collective."""
    yield below(_QUANTITY, _cylinder_error(bench, cylinder, write_image), 0.05)


def _cylinder_error(bench: Bench, cylinder: Cylinder, write: Callable[[Cylinder, Path], Settings]) -> float:
    folder = bench.folder()
    result = bench.run(cylinder.job(on_root(bench.comm, lambda: write(cylinder, folder))))
    return difference(result.emg, on_root(bench.comm, cylinder.emg))


def pennate(bench: Bench, slab: PennateSlab = PENNATE) -> Iterator[Finding]:
    """Fibres that cross the cells of a slab, and end under its fat. Collective."""
    yield below(_QUANTITY, difference(bench.run(slab.job(0.2)).emg, on_root(bench.comm, slab.emg)), 0.03)


def slab_cables(
    bench: Bench, end: float = 16.0, along: float = 0.09, across: float = 0.15, cables: int = 96
) -> Iterator[Finding]:
    """The job slab-three-units, fully coupled, with cables in tetrahedra that ignore them. Collective.

    One of its electrodes lies among the fibres, and needs cells that are shorter than the wave's front.
    """
    job = on_root(bench.comm, lambda: read_toml(shipped("jobs") / "slab-three-units.toml"))
    mesh = jittered(bench.comm, (6 * across / along, 2, 1), across, "tetrahedra", [("fat", 0.3)])
    mesh.points[:, 0] *= along / across
    job |= {"mesh": bench.stored(mesh), "space": {"compartments": "cables", "cables": cables}}
    result = bench.run(job | {"time": job["time"] | {"end": f"{end} ms"}, "output": {"fields": []}})
    yield below("EMG against the spectral solution", reference_error(result), 0.03)
    yield below("outer iterations in a step", result.summary["iterations"]["max"], 4)
