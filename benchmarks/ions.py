"""Three ions above a square electrode in 3D, by field split on two ranks. About 3 minutes."""

import tomli_w
from common import header, row, run, scratch

PLATING = {"reduced": {}, "oxidised": {"Cu": 1}, "electrons": 2}
PLATING |= {"exchange_current": "10 A/m^2", "equilibrium_potential": "0 V"}
JOB = {
    "model": "ions",
    "mesh": {
        "shape": "slab",
        "size": ["128 um"] * 3,
        "patches": {"cathode": {"face": "zmin", "x": [0, "64 um"], "y": [0, "64 um"]}},
    },
    "species": {
        "Cu": {"z": 2, "D": "0.72e-9 m^2/s", "bulk": "50 mM"},
        "H": {"z": 1, "D": "9.3e-9 m^2/s", "bulk": "20 mM"},
        "SO4": {"z": -2, "D": "1.07e-9 m^2/s", "bulk": "60 mM"},
    },
    "boundaries": {
        "zmax": {"type": "bulk"},
        "cathode": {"type": "electrode", "potential": "-0.1 V", "reactions": [PLATING]},
    },
    "time": {"steady": True},
    "solver": {"method": "fieldsplit"},
}

path = scratch() / "plating.toml"
path.write_text(tomli_w.dumps(JOB))
run(path, "mesh.spacing=32um")  # compiles
header("cells", "unknowns", "Newton steps", "linear iterations in each", "seconds", "assembly", "MB", "A/m^2")
for cells in ("hexahedra", "tetrahedra"):
    for spacing in (4, 2):
        result = run(path, f"mesh.cells={cells}", f"mesh.spacing={spacing}um", ranks=2)
        summary, seconds = result.summary, result.summary["seconds"]
        newton = summary["newton_iterations"]
        row(
            cells,
            f"{summary['unknowns']:,}",
            newton,
            f"{summary['iterations']['mean'] / newton:.1f}",
            f"{seconds['setup']:.0f} + {seconds['stepping']:.0f}",
            f"{seconds['assembly'] / seconds['stepping']:.0%}",
            f"{summary['memory_mb']['total']:.0f}",
            f"{result.currents['cathode_A_per_m2'][0]:.2f}",
        )
