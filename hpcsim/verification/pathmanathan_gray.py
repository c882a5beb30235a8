"""The exact solutions of Pathmanathan and Gray (Int J Numer Meth Biomed Eng 30:525, 2014), up to t = 1:

    V = sqrt(1 + t) F + u3,   u1 = (1 + t) G + sqrt(1 + t) F,   u2 = 1 / ((1 + t) sqrt(G)).

G = 1 + x y^2 z^3, F = cos(pi x) cos(2 pi y) cos(3 pi z) and u3 = 0.
With a bath, F = cos(pi x) and u3 = -alpha x / sigma_e.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcsim.fem.norms import errors
from hpcsim.job.parsing.formulas import evaluate
from hpcsim.mesh.slices import MeshSlice
from hpcsim.support.arrays import Floats
from hpcsim.verification.bench import Bench, Settings
from hpcsim.verification.findings import Finding, below, of_order
from hpcsim.verification.meshes import regular

_AM, _CM, _K, _ALPHA = 3.0, 2.0, 0.5**0.5, 0.01
_SIGMA_I = np.array([1.1, 1.2, 0.3]) / np.pi**2
_SIGMA_E = _SIGMA_I * (1 - _K) / _K
_SPACINGS = (0.1, 0.05, 0.025)
# Chaste's largest L2 error in V over time, with linear elements and dt = 10 h^2.
_CHASTE = {
    ("monodomain", 2): (9.73e-2, 2.70e-2, 6.95e-3),
    ("monodomain", 3): (1.85e-1, 5.88e-2, 1.57e-2),
    ("bidomain", 2): (6.76e-2, 1.78e-2, 4.50e-3),
    ("bidomain", 3): (1.17e-1, 3.26e-2, 8.37e-3),
    ("bath", 2): (4.40e-2, 1.13e-2, 2.86e-3),
}


def _solution(problem: str, dimension: int) -> tuple[dict[str, str], Settings]:
    """The fields as formulas, and the job."""
    F, u3, beta = "cos(pi * x) * cos(2 * pi * y) * cos(3 * pi * z)", "0", {2: -5.9, 3: -8.6}[dimension]
    G = "(1 + x * y^2)" if dimension == 2 else "(1 + x * y^2 * z^3)"
    fields, settings = {}, {"model": "monodomain" if problem == "monodomain" else "bidomain"}
    more: Settings = {}
    if problem == "bath":
        F, u3, beta = "cos(pi * x)", f"({-_ALPHA / _SIGMA_E[0]} * x)", -1.1
        inside = "min(1, max(0, x))"
        fields["phi"] = (
            f"{-_K} * sqrt(1 + t) * cos(pi * {inside}) + {_ALPHA / _SIGMA_E[0]} * (2 * x - {inside})"
        )
        ends = {
            name: {"type": "current", "current": f"{sign * _ALPHA} uA/cm^2"}
            for name, sign in (("xmin", -1), ("xmax", 1))
        }
        more = {"body": {"bath": {"sigma": f"{_SIGMA_E[0] / 2} mS/cm"}}, "boundaries": ends}
    elif problem == "bidomain":
        fields["phi"] = f"{-_K} * sqrt(1 + t) * {F}"
    beta *= 1 if problem == "monodomain" else 1 - _K

    def tensor(principal: Floats) -> dict[str, str]:
        return {name: f"{x} mS/cm" for name, x in zip(("along", "sheet", "normal"), principal, strict=True)}

    tissue = {
        "fibres": [1, 0, 0],
        "sheets": [0, 1, 0],
        "sigma_i": tensor(_SIGMA_I),
        "sigma_e": None if problem == "monodomain" else tensor(_SIGMA_E),
        "Am": f"{_AM} /cm",
        "Cm": f"{_CM} uF/cm^2",
        "membrane": {"name": "pathmanathan-gray", "parameters": {"decay": f"{beta / (_AM * _CM)} /ms"}},
        "initial_Vm": {"formula": f"{F} + {u3}", "unit": "mV"},
        "initial_states": {
            "u1": {"formula": f"{G} + {F}"},
            "u2": {"formula": f"1 / sqrt({G})"},
            "u3": {"formula": u3},
        },
    }
    return {"Vm": f"sqrt(1 + t) * {F} + {u3}", **fields}, {
        **settings,
        **more,
        "tissue": tissue,
        "solver": {"rtol": 1e-5},
    }


def _mesh(bench: Bench, problem: str, dimension: int, spacing: float) -> MeshSlice:
    if problem != "bath":
        return regular(
            bench.comm, [1.0] * dimension, spacing, "triangles" if dimension == 2 else "tetrahedra"
        )
    source = regular(bench.comm, (3, 1), spacing, "triangles")
    source.points[:, 0] -= 1
    (cells,) = source.cells
    middles = np.mean(
        [source.directory(corner).fetch(source.points[:, 0]) for corner in cells.nodes.T], axis=0
    )
    cells.tags, source.regions["bath"] = (np.abs(middles - 0.5) > 0.5).astype(np.int32), 1
    return source


def converges(bench: Bench, problem: str, dimensions: Sequence[int] = (2, 3)) -> Iterator[Finding]:
    """The errors are taken at every fifth of the time."""
    for dimension in (2,) if problem == "bath" else dimensions:
        formulas, settings = _solution(problem, dimension)
        worst = {name: np.zeros(len(_SPACINGS)) for name in formulas}
        for level, spacing in enumerate(_SPACINGS):
            step, stride = 10 * spacing**2, 2 * 4**level
            timed = settings | {"time": {"end": "1 ms", "step": f"{step} ms"}}
            for done, model, anatomy in bench.steps(timed, _mesh(bench, problem, dimension, spacing)):
                for name, formula in formulas.items() if done % stride == 0 else ():

                    def exact(places: Floats, formula: str = formula, time: float = done * step) -> Floats:
                        return evaluate(
                            formula, {"t": time, **dict(zip("xyz", np.moveaxis(places, -1, 0), strict=True))}
                        )

                    cells = anatomy.muscle if name == "Vm" else anatomy.mesh.cells
                    error = errors(
                        anatomy.spaces.inner, cells, model.field(name, done), exact, None, name == "phi"
                    )[0]
                    worst[name][level] = np.maximum(worst[name][level], error)
        for spacing, ours, theirs in zip(_SPACINGS, worst["Vm"], _CHASTE[problem, dimension], strict=True):
            yield below(f"{dimension}D, h = {spacing}: Vm in L2", ours, theirs, ", which is Chaste's")
        for name, found in worst.items():
            yield of_order(f"{dimension}D: {name} in L2", _SPACINGS[1:], list(found[1:]), 2)
