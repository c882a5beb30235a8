"""A tiny job for each route through the solvers and each time scheme, solved tightly.

tests/stored/format-1-routes.npz holds what version 0.1.0 gave for them. This file wrote it, as
`python tests/routes.py FILE.npz`.
"""

import sys
import tempfile

import numpy as np
from helpers import cell_job, cm, sheet_job, shipped_job, small_job

import hpcsim

_MUSCLE = {"mesh.size": cm(1.2, 0.8, 0.6), "mesh.spacing": cm(0.04, 0.2, 0.2), "time.end": "1.2 ms"}
_MUSCLE |= {"electrodes.points.3": cm(0.9, 0.4, 0.3), "solver.rtol": 1e-9}
_MUSCLE |= {"motor_units.1.territory.through.1": "0.6 cm", "motor_units.2.territory.through.1": "0.6 cm"}
_ONE_WAY, _SOLVED = {"coupling": "one-way"}, {"solver.lead_fields": False}
_ACROSS, _GODUNOV = {"tissue.sigma_i.across": "0.9 mS/cm"}, {"time.scheme": "godunov"}
_MONOLITHIC, _SOURCE = {"solver.method": "monolithic"}, {"weighting": "source"}
_PULSE = {
    "box": [cm(0, 0, 0), cm(0.2, 1, 1)],
    "current": "200 mA/cm^3",
    "start": "1.1 ms",
    "duration": "0.2 ms",
}
_CURRENT = {
    "zmax": {"type": "current", "current": "5 mA/cm^2", "duration": "0.5 ms"},
    "xmin": {"type": "ground"},
}
MUSCLE = {
    "lines": {},
    "lines, phi of the steps": _SOLVED,
    "lines, source weighting": _SOURCE,
    "lines, godunov": _GODUNOV,
    "lines, backward godunov": _GODUNOV | {"time.theta": 1.0},
    "lines, monolithic": _MONOLITHIC,
    "lines, monolithic, source weighting": _MONOLITHIC | _SOURCE | _SOLVED,
    "lines, tetrahedra": {"mesh.cells": "tetrahedra"},
    "lines, boundary current": {"boundaries": _CURRENT},
    "lines, reversed fibres": {"tissue.fibres": [-1, 0, 0]},
    "lines, varying sigma": {"tissue.sigma_i.along": {"formula": "6 + 4 * x + y", "unit": "mS/cm"}},
    "lines, tapered": {
        "mesh": {
            "shape": "fusiform",
            "length": "1.2 cm",
            "radius": "4 mm",
            "layers": [{"name": "fat", "thickness": "2 mm"}],
            "spacing": {"along": "0.6 mm", "across": "2.5 mm"},
        },
        "tissue.fibres": "mesh",
        "motor_units.1.territory.through": cm(0.6, 0.1, 0),
        "motor_units.2.territory.through": cm(0.6, -0.1, 0.1),
        "electrodes.points": [cm(0.6, 0, 0.55), cm(0.4, 0.1, 0)],
    },
    "one-way": _ONE_WAY,
    "one-way, solved": _ONE_WAY | _SOLVED,
    "one-way, no skipping": _ONE_WAY | {"solver.skip_rest": False},
    "one-way, stimulus": _ONE_WAY | {"stimuli": [_PULSE], "motor_units.2.fires_at": [], "time.end": "2 ms"},
    "one-way, godunov": _ONE_WAY | _GODUNOV,
    "one-way, across": _ONE_WAY | _ACROSS,
    "across": _ACROSS,
    "across, one unit": {"motor_units.2.sigma_i": "3 mS/cm"},
    "across, source weighting": _ACROSS | _SOURCE,
    "across, monolithic": _ACROSS | _MONOLITHIC,
    "consistent mass": {"space.mass": "consistent"},
    "oblique fibres": {"tissue.fibres": [5, 0, 1], "mesh.spacing.3": "1 mm"},
    "dg": {"space.family": "dg", "mesh.spacing.1": "0.8 mm"},
}

_SHEET = {"mesh.size": cm(0.6, 0.4), "time.end": "2 ms", "solver.rtol": 1e-9}
_SHEET |= {"ecg.electrodes": {"A": cm(0.6, 0.4), "B": cm(0, 0.4)}}
_OUTSIDE = {"ecg.electrodes": {"A": cm(1, 1)}}
_ALL_DG, _LINEAR = {"space.potential": "dg"}, {"space": {}}
_HEART = {
    "cg": _LINEAR,
    "cg 3": {"space": {"degree": 3}},
    "dg": {},
    "nipg": {"space.form": "nipg"},
    "stiff": {"tissue.Am": "5 /cm", "stimuli.1.current": "0.6 mA/cm^3"},
    "lines": {"space": {"mass": "lumped"}, "tissue.fibres": [1, 0], "tissue.sigma_i.across": 0},
    **{name: {"time.scheme": name} for name in ("godunov", "theta", "semi-implicit", "quasi-implicit")},
}
_BIDOMAIN = _HEART | {"all dg": _ALL_DG, "monolithic": _MONOLITHIC, "one-way": _ONE_WAY}
_BIDOMAIN |= {"all dg, grounded": _ALL_DG | {"boundaries.xmax.type": "ground"}}

ROUTES = {f"muscle: {name}": small_job(_MUSCLE | changes) for name, changes in MUSCLE.items()}
ROUTES |= {f"monodomain: {name}": sheet_job(_SHEET | _OUTSIDE | changes) for name, changes in _HEART.items()}
ROUTES |= {
    f"bidomain: {name}": sheet_job(_SHEET | {"model": "bidomain"} | changes)
    for name, changes in _BIDOMAIN.items()
}
_FIXED = {
    "time": {"end": "0.6 s", "step": "0.2 s", "adaptive": False},
    "solver.tolerance": 1e-9,
    "output": {},
}
ROUTES |= {
    "ions: direct": cell_job(_FIXED),
    "ions: field split, lumped": cell_job(_FIXED | {"solver.method": "fieldsplit", "space.mass": "lumped"}),
    "ions: flow": shipped_job(
        "channel", {"boundaries.cathode.potential": "-0.1 V", "solver.tolerance": 1e-9}
    ),
    "ions: axisymmetric": cell_job(
        _FIXED
        | {
            "mesh.axisymmetric": True,
            "boundaries.xmin": {"type": "wall"},
            "boundaries.ymin": {"type": "bulk"},
        }
    ),
    "ions: impedance": shipped_job("randles", {"impedance.per_decade": 1, "solver.tolerance": 1e-9}),
}


def arrays_of(result):
    """What a run recorded, and its last fields at no more than 300 points."""
    job, found = result.job, {}
    if job["model"] == "ions":
        found["currents"] = np.array(list(result.currents.values()))
    elif result.electrodes.channels:
        found["emg"] = result.emg
    for name in ("ecg", "probes", "impedance"):
        if job.get(name):
            found[name] = np.array(list(getattr(result, name).values())[1:])
    for name in set(job["output"]["fields"]) - {"activation", "repolarisation"}:
        found[name] = result.field(name)[:: 1 + len(result.points) // 300]
    return found


if __name__ == "__main__":
    stored = {}
    for route, settings in ROUTES.items():
        with tempfile.TemporaryDirectory() as out:
            result = hpcsim.run_job(hpcsim.build_job(settings), out, quiet=True)
            stored |= {f"{route}/{name}": values for name, values in arrays_of(result).items()}
    np.savez_compressed(sys.argv[1], **stored)
