"""Cables in a limb: what a real leg's MUAPs cost, how they converge, and what ten times the size costs.

About half an hour. `limb.py leg` or `limb.py tenfold` runs one part.
"""

import itertools
import os
import resource
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import tomli_w
from common import DATA, NO_FIELDS, command, header, row, run, scratch

from hpcsim.verification.findings import difference


def lower_leg() -> Path:
    """Writes the job: 100 units of the tibialis anterior among 12 muscles and 2 bones, under 64 channels."""
    files = sorted(
        (DATA.absolute() / "anatomy/vhf_lower_leg").glob("*.stl"), key=lambda file: "Bone" in file.name
    )
    pool = {"units": 100, "seed": 1, "territory_radius": ["3 mm", "6 mm"], "innervation": [30, 600]}
    layers = {"fat": ("4 mm", "0.05 S/m"), "skin": ("1 mm", "0.1 S/m")}
    settings = {
        "model": "multidomain",
        "coupling": "one-way",
        "mesh": {
            "unit": "mm",
            "surfaces": {file.stem: str(file) for file in files},
            "layers": [{"name": name, "thickness": size} for name, (size, _) in layers.items()],
        },
        "tissue": {
            "sigma_i": {"along": "8.93 mS/cm", "across": "0 mS/cm"},
            "sigma_e": {"along": "0.5 S/m", "across": "0.1 S/m"},
            "Cm": "0.58 uF/cm^2",
        },
        "body": {name: {"sigma": sigma} for name, (_, sigma) in layers.items()}
        | {file.stem: {"sigma": "0.02 S/m"} for file in files if "Bone" in file.name},
        "muscles": {file.stem: {} for file in files if "Muscle" in file.name}
        | {"Muscle_TibialisAnterior": {"fibres": {"pennation": "16 deg"}, "pool": pool}},
        "time": {"end": "1 s", "step": "0.025 ms"},
        "electrodes": {
            "grid": {"model": "GR08MM1305", "over": "Muscle_TibialisAnterior", "diameter": "2 mm"}
        },
    }
    path = scratch() / "lower-leg.toml"
    path.write_text(tomli_w.dumps(settings))
    return path


def potentials(job: Path, *changes: str) -> list[np.ndarray]:
    """Computes the MUAPs on two ranks, and prints a row. The memory is twice that of the largest process."""
    out, began = scratch(), time.monotonic()
    command(
        "muaps",
        job,
        f"--out={out}",
        "-n",
        "2",
        *(f"--set={change}" for change in changes),
    )
    seconds, kilobytes = time.monotonic() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    with h5py.File(out / "mesh.h5") as mesh:
        cells, cables = sum(len(kind["tags"]) for kind in mesh["cells"].values()), len(mesh["fibres/starts"])
    row(f"{cells:,}", f"{cables:,}", f"{seconds:.0f}", f"{2 * kilobytes / 1e6:.1f}")
    return [h5py.File(path)["emg"][:] for path in sorted(out.glob("units/*.h5"))]


def leg() -> None:
    """The kernels are compiled first, and the meshing counts."""
    run("limb", "mesh.size_factor=2", "time.end=0.1ms", "space.cables=5", "electrodes.grid.model=GR10MM0804")
    header("Cells", "Cables", "Seconds", "GB at most")
    job = lower_leg()
    usual, fine = potentials(job), potentials(job, "mesh.size_factor=0.5", "space.cables=768")
    pairs = [(a[: len(b)], b[: len(a)]) for a, b in zip(usual, fine, strict=True)]
    changes, sizes = np.array([(difference(a, b), np.linalg.norm(b)) for a, b in pairs]).T
    print(f"\nThe whole library changes by {np.linalg.norm(changes * sizes) / np.linalg.norm(sizes):.1%}.")
    header("Size of the MUAP, of the largest", "Units", "Under 5%", "Median change", "Largest")
    for high, low in itertools.pairwise((1, 0.3, 0.1, 0.03, 0)):
        own = changes[(sizes > low * sizes.max()) & (sizes <= high * sizes.max())]
        row(
            f"{low:.0%} to {high:.0%}",
            len(own),
            (own < 0.05).sum(),
            f"{np.median(own):.1%}",
            f"{own.max():.1%}",
        )


def tenfold() -> None:
    """Whole runs of the generated limb on one rank, meshing included.

    The memory is that beyond an idle process.
    """
    small = ("time.end=1ms", NO_FIELDS, 'electrodes.grid={rows=4,columns=2,spacing="8mm",over="flexor"}')
    small += ("muscles.flexor.pool.fires_at=[0]", "muscles.extensor.pool.fires_at=[0]")
    pairs = {
        "cells": [("mesh.size_factor=1.8",), ("mesh.size_factor=0.62",)],
        "cables, one-way": [("mesh.size_factor=2", f"space.cables={count}") for count in (50, 500)],
        "cables, two-way": [
            ("mesh.size_factor=2", "coupling=two-way", f"space.cables={count}") for count in (5, 50)
        ],
    }
    run("limb", *small, *pairs["cables, two-way"][0])  # so that no compiling is counted
    header("Ten times the", "Count", "Time", "Memory")
    for name, pair in pairs.items():
        found = []
        for changes in pair:
            result = run("limb", *small, *changes)
            summary = result.summary
            with h5py.File(result.directory / "mesh.h5") as mesh:
                cells = sum(len(kind["tags"]) for kind in mesh["cells"].values())
            count = cells if name == "cells" else sum(unit["cables"] for unit in summary["motor_units"])
            found.append(
                (count, summary["seconds"]["total"], summary["peak_memory_mb"] - summary["memory_mb"]["idle"])
            )
        row(name, *(f"{a:,.0f} to {b:,.0f}: {b / a:.1f}" for a, b in zip(*found, strict=True)))


if __name__ == "__main__":
    os.environ["HPCSIM_CACHE"] = str(scratch())  # without meshes from earlier runs
    for part in sys.argv[1:] or ("leg", "tenfold"):
        {"leg": leg, "tenfold": tenfold}[part]()
