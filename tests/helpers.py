"""Jobs and measures that several test files use."""

import copy
import os
import subprocess
import time
import tomllib
from pathlib import Path

import meshio
import numpy as np
import pytest
import tomli_w
from mpi4py import MPI

from hpcsim.batch.launch import HPCSIM
from hpcsim.mesh.generate.slab import slab
from hpcsim.mesh.generate.sweep import build_slice
from hpcsim.verification.bench import cm
from hpcsim.verification.findings import difference as difference
from hpcsim.verification.findings import fitted_order as fitted_order

ROOT = Path(__file__).parent.parent
TISSUE = {
    "fibres": [1, 0, 0],
    "sigma_i": {"along": "8.93 mS/cm", "across": "0 mS/cm"},
    "sigma_e": {"along": "6.7 mS/cm", "across": "3.35 mS/cm"},
}


def changed(settings, changes):
    """A copy with dotted keys set. None removes a key, and list entries count from 1."""
    settings = copy.deepcopy(settings)
    for key, value in changes.items():
        *path, last = [int(part) - 1 if part.isdecimal() else part for part in key.split(".")]
        holder = settings
        for part in path:
            holder = holder[part] if isinstance(part, int) else holder.setdefault(part, {})
        if value is None:
            holder.pop(last, None)
        else:
            holder[last] = copy.deepcopy(value)
    return settings


def small_job(changes=None):
    """Two overlapping units under fat: 2,000 nodes and 120 steps."""
    settings = {
        "model": "multidomain",
        "mesh": {
            "shape": "slab",
            "size": cm(2, 0.8, 0.6),
            "layers": [{"name": "fat", "thickness": "2 mm"}],
            "spacing": cm(0.04, 0.1, 0.2),
        },
        "tissue": TISSUE,
        "body": {"fat": {"sigma": "0.4 mS/cm"}},
        "motor_units": [
            {
                "Cm": "0.58 uF/cm^2",
                "territory": {"through": cm(1, 0.3, 0.4), "radius": "3 mm", "peak": 0.5},
                "fires_at": ["0 ms"],
            },
            {
                "Am": "400 /cm",
                "territory": {"through": cm(1, 0.5, 0.3), "radius": "3.5 mm", "peak": 0.4},
                "junction": {"at": 0.4},
                "fires_at": ["0.7 ms"],
            },
        ],
        "time": {"end": "3 ms", "step": "0.025 ms"},
        "electrodes": {"points": [cm(0.5, 0.4, 0.8), cm(1.1, 0.25, 0.8), cm(1.5, 0.4, 0.3)]},
        "output": {"every": "1 ms"},
    }
    return changed(settings, changes or {})


def pool_job(changes=None):
    """Four sparse units under a 64-channel grid, one-way: 3,000 nodes."""
    settings = {
        "model": "multidomain",
        "coupling": "one-way",
        "mesh": {
            "shape": "slab",
            "size": cm(3, 1, 0.6),
            "layers": [{"name": "fat", "thickness": "2 mm"}],
            "spacing": cm(0.04, 0.2, 0.2),
        },
        "tissue": TISSUE | {"Cm": "0.58 uF/cm^2"},
        "body": {"fat": {"sigma": "0.4 mS/cm"}},
        "pool": {"units": 4, "territory_radius": cm(0.3, 0.4), "peak": 0.01, "junction": {"at": 0.15}},
        "time": {"end": "3 ms", "step": "0.025 ms"},
        "electrodes": {"grid": {"model": "GR04MM1305", "spacing": "1.5 mm", "centre": cm(1.7, 0.5, 0.8)}},
        "output": {"fields": []},
    }
    return changed(settings, changes or {})


def sheet_job(changes=None):
    """A corner stimulus in a small anisotropic sheet, with a quick FitzHugh-Nagumo cell."""
    settings = {
        "model": "monodomain",
        "mesh": {"shape": "slab", "size": cm(1, 0.5), "spacing": "1 mm", "cells": "triangles"},
        "space": {"family": "dg", "degree": 2},
        "tissue": {
            "fibres": [2, 1],
            "sigma_i": {"along": "6 mS/cm", "across": "2 mS/cm"},
            "sigma_e": {"along": "8 mS/cm", "across": "6 mS/cm"},
            "membrane": {
                "name": "fitzhugh-nagumo",
                "parameters": {"k": 4, "a": 0.1, "epsilon": 0.1, "gamma": 0.5},
            },
        },
        "stimuli": [{"box": [cm(0, 0), cm(0.23, 0.27)], "current": "60 mA/cm^3", "duration": "0.75 ms"}],
        "time": {"end": "6 ms", "step": "0.1 ms"},
        "probes": {"near": cm(0.1, 0.1), "on a vertex": cm(0.5, 0.3)},
        "output": {"every": "3 ms"},
    }
    return changed(settings, changes or {})


def cell_job(changes=None):
    """Copper plated from one wall of a closed cell to the other, with a complex that forms slowly."""
    transfer = {"reduced": {}, "oxidised": {"Cu": 1}, "electrons": 2, "exchange_current": "20 A/m^2"}
    metal = {"type": "electrode", "reactions": [transfer | {"equilibrium_potential": "0 V"}]}
    settings = {
        "model": "ions",
        "mesh": {"shape": "slab", "size": ["100 um", "60 um"], "spacing": "10 um", "cells": "triangles"},
        "species": {
            "Cu": {"z": 2, "D": "0.7e-9 m^2/s", "bulk": "50 mM"},
            "Cl": {
                "z": -1,
                "D": {"formula": "2 + x / 100", "unit": "um^2/ms", "length_unit": "um"},
                "bulk": "110 mM",
            },
            "CuCl": {"z": 1, "D": "1e-9 m^2/s", "bulk": "10 mM"},
        },
        "reactions": [
            {
                "reactants": {"Cu": 1, "Cl": 1},
                "products": {"CuCl": 1},
                "k_forward": "2 /M/s",
                "k_backward": "0.5 /s",
            }
        ],
        "boundaries": {"xmin": metal | {"potential": "0 V"}, "xmax": metal | {"current": "-60 A/m^2"}},
        "time": {"end": "2 s", "step": "0.2 s", "tolerance": 1e-3},
        "output": {"fields": []},
    }
    return changed(settings, changes or {})


def shipped_job(name, changes=None):
    """The arm is the benchmarks' dense one, which strains the solver more."""
    path = ROOT / ("benchmarks" if name == "arm" else "jobs") / f"{name}.toml"
    return changed(tomllib.loads(path.read_text()), changes or {})


def write_job(path, settings):
    path.write_text(tomli_w.dumps(settings))
    return path


def first_crossing(times, values, level):
    after = np.flatnonzero(values >= level)[0]
    return np.interp(level, values[after - 1 : after + 1], times[after - 1 : after + 1])


def box(size, spacing, layers=(), cells=None):
    return build_slice(MPI.COMM_SELF, slab(MPI.COMM_SELF, size, layers, spacing, 0), cells)


def as_meshio(source, **data):
    """With Gmsh's physical names."""
    blocks = source.cells + source.facets
    tags = [block.tags + (1 if block.kind.dimension == source.dimension else 11) for block in blocks]
    names = {name: np.array([tag + 1, source.dimension]) for name, tag in source.regions.items()}
    names |= {name: np.array([tag + 11, source.dimension - 1]) for name, tag in source.boundaries.items()}
    return meshio.Mesh(
        source.points,
        [(block.kind.name, block.nodes) for block in blocks],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data=names,
        **data,
    )


def write_gmsh(path, source, **data):
    meshio.gmsh.write(path, as_meshio(source, **data), "2.2")
    return {"file": str(path), "unit": "cm"}


def lacking(reason):
    (pytest.fail if os.environ.get("HPCSIM_REQUIRE_TOOLS") else pytest.skip)(reason)


def clean_environment(extra=None):
    """MPI has been started in this process, and its children must not inherit that."""
    return {name: value for name, value in os.environ.items() if not name.startswith("PMI")} | (extra or {})


def run_command(*arguments, cwd, env=None, command=HPCSIM, timeout=240, **options):
    return subprocess.run(
        [*command, *map(str, arguments)],
        cwd=cwd,
        env=clean_environment(env),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )


def start_command(*arguments, cwd):
    return subprocess.Popen(
        [*HPCSIM, *map(str, arguments)],
        cwd=cwd,
        env=clean_environment(),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def wait_for(condition, seconds=120, pause=0.01):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)


def log_says(directory, text, count=1):
    log = directory / "run.log"
    return lambda: log.exists() and log.read_text().count(text) >= count


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def cable_job(changes=None):
    """Two sparse units of a pennate slab, as cables in coarse tetrahedra."""
    settings = small_job(
        {
            "coupling": "one-way",
            "mesh": {"shape": "slab", "size": cm(3, 1, 0.6), "spacing": "3 mm", "cells": "tetrahedra"},
            "mesh.layers": [{"name": "fat", "thickness": "2 mm"}],
            "space": {"compartments": "cables", "cables": 12},
            "tissue.fibres": [1, 0, 0.3],
            "motor_units.1.territory.peak": 0.02,
            "motor_units.2.territory": {"through": cm(1.8, 0.6, 0.3), "radius": "3.5 mm", "peak": 0.01},
        }
    )
    return changed(settings, changes or {})


def two_muscles_job(folder, changes=None):
    """Two muscles of 4 x 0.8 x 0.6 cm, side by side with 2 mm of fat between them, from a mesh file."""
    axes = [np.linspace(0, 4, 9), np.array([0, 0.4, 0.8, 1, 1.4, 1.8]), np.array([0, 0.3, 0.6, 0.8])]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    numbers = np.arange(len(points)).reshape(9, 6, 4)
    corners = [(i, j, k) for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
    cells = np.column_stack([numbers[i : i + 8, j : j + 5, k : k + 3].ravel() for i, j, k in corners])
    _, y, z = points[cells].mean(axis=1).T
    tags = np.where((z > 0.6) | (np.abs(y - 0.9) < 0.1), 3, np.where(y < 0.9, 1, 2))
    names = {name: np.array([tag, 3]) for tag, name in enumerate(["left", "right", "fat"], start=1)}
    data = {"gmsh:physical": [tags], "gmsh:geometrical": [tags]}
    if MPI.COMM_WORLD.rank == 0:
        mesh = meshio.Mesh(points, [("hexahedron", cells)], cell_data=data, field_data=names)
        mesh.write(folder / "two.msh", "gmsh22")
    MPI.COMM_WORLD.barrier()
    pool = {"units": 3, "territory_radius": cm(0.3, 0.5), "innervation": [20, 80], "fires_at": ["0 ms"]}
    settings = cable_job(
        {
            "mesh": {"file": str(folder / "two.msh"), "unit": "cm"},
            "space": {"cables": 12},
            "tissue.fibres": [1, 0, 0],
            "motor_units": None,
            "muscles": {"left": {"pool": pool}, "right": {"pool": pool | {"units": 2}, "Cm": "0.6 uF/cm^2"}},
            "electrodes": {"grid": {"rows": 3, "columns": 1, "spacing": "5 mm", "over": "left"}},
        }
    )
    return changed(settings, changes or {})


def nerve_job(changes=None):
    """Pads over a nerve that runs 4 mm under the top of a slab, and then to four sparse units."""
    settings = cable_job(
        {
            "mesh": {"shape": "slab", "size": cm(7, 2, 1.2), "spacing": "4 mm"},
            "body": None,
            "tissue.fibres": [1, 0, 0],
            "motor_units": None,
            "pool": {"units": 4, "territory_radius": cm(0.3, 0.4), "peak": 0.01, "junction": {"at": 0.8}},
            "space": {"compartments": "cables", "cables": 4, "cable_spacing": "0.3 mm"},
            "nerves.motor": {"path": [cm(0.1, 1, 0.8), cm(5, 1, 0.8)], "radius": "1 mm"},
            "stimulators.skin": {
                "cathode": {"over": "motor", "at": "3 cm", "diameter": "8 mm"},
                "anode": {"centre": cm(1, 1, 1.2), "size": cm(1.2, 1.6)},
                "current": {"pulse": "20 mA", "width": "0.2 ms", "phases": 1, "start": "0.5 ms"},
                "excites_fibres": False,
            },
            "time": {"end": "4 ms", "step": "0.05 ms"},
            "electrodes": {"points": [cm(5.6, 1, 1.2), cm(6.9, 1, 1.2)], "reference": "e2", "rate": "20 kHz"},
            "output": {"fields": []},
        }
    )
    return changed(settings, changes or {})
