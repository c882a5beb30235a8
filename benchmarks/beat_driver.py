"""Niederer's slab in fenicsx-beat, with gotranx's C kernel and Jacobi-CG. peers.py runs it.

It takes a `Case` of that script as JSON, and prints P8 and the seconds that the steps took.
"""

import ctypes
import json
import subprocess
import sys
import time
from pathlib import Path

import beat
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

SIZE, AM, CM = np.array([20.0, 7, 3]), 140.0, 0.01
SIGMA = np.diag([0.17 * 0.62 / 0.79, *[0.019 * 0.24 / 0.259] * 2])
ALL_POINTS = """
void step_all(double *states, double t, double dt, const double *parameters, long points) {
    double old[NUM], new[NUM];
    for (long i = 0; i < points; i++) {
        for (int k = 0; k < NUM; k++) old[k] = states[k * points + i];
        generalized_rush_larsen(old, t, dt, parameters, new);
        for (int k = 0; k < NUM; k++) states[k * points + i] = new[k];
    }
}
"""


def cell_library() -> ctypes.CDLL:
    built = Path(sys.prefix, "ten_tusscher.so")
    if not built.exists():
        import gotranx
        from gotranx.cli import gotran2c

        ode = gotranx.load_ode(
            next(Path(beat.__file__).parent.glob("cli/templates/niederer_benchmark/*.ode"))
        )
        scheme = gotranx.schemes.Scheme.generalized_rush_larsen
        source = gotran2c.get_code(ode, [scheme], gotran2c.Format.none) + ALL_POINTS.replace("NUM", "19")
        flags = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC", "-x", "c", "-", "-lm"]
        subprocess.run(
            [Path(sys.prefix, "bin/gcc"), *flags, "-o", built], input=source, text=True, check=True
        )
    return ctypes.CDLL(str(built))


def pointer(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def step_cells(states: np.ndarray, t: float, parameters: np.ndarray, dt: float) -> np.ndarray:
    times = ctypes.c_double(t), ctypes.c_double(dt)
    library.step_all(pointer(states), *times, pointer(parameters), ctypes.c_long(states.shape[1]))
    return states


case, library = json.loads(sys.argv[1]), cell_library()
states, parameters = np.zeros(19), np.zeros(200)
library.init_state_values(pointer(states))
library.init_parameter_values(pointer(parameters))
parameters[library.parameter_index(b"stim_amplitude")] = 0.0

kind = {"tetrahedra": "tetrahedron", "hexahedra": "hexahedron"}[case["cells"]]
counts = np.ceil(SIZE / case["spacing"] - 1e-9).astype(int).tolist()
mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), SIZE], counts, dolfinx.mesh.CellType[kind])
inside = dolfinx.mesh.locate_entities(mesh, 3, lambda x: (x <= 1.5 + 1e-9).all(axis=0))
box = ufl.Measure("dx", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 3, inside, np.ones_like(inside)))
clock = dolfinx.fem.Constant(mesh, 0.0)
stimulus = beat.stimulation.Stimulus(ufl.conditional(ufl.le(clock, 2.0), 50 / AM, 0.0), box, 1)
options = {"theta": 0.5, "degree": case["degree"], "petsc_options": {"ksp_type": "cg", "pc_type": "jacobi"}}
pde = beat.MonodomainModel(clock, mesh, ufl.as_tensor(SIGMA / AM), stimulus, options, C_m=CM)
potential = library.state_index(b"V")
ode = beat.odesolver.DolfinODESolver(
    dolfinx.fem.Function(pde.V), pde.state, states, parameters, step_cells, 19, potential
)
solver = beat.MonodomainSplittingSolver(pde, ode, theta={"godunov": 1.0, "strang": 0.5}[case["scheme"]])
corner = np.linalg.norm(pde.V.tabulate_dof_coordinates() - SIZE, axis=1).argmin()

dt, ready, P8 = case["step"], time.monotonic(), None
steps = round(case["end"] / dt)
for step in range(steps):
    before = pde.state.x.array[corner]
    solver.step((step * dt, (step + 1) * dt))
    if P8 is None and before < 0 <= (after := pde.state.x.array[corner]):
        P8 = dt * (step + before / (before - after))
print(json.dumps({"P8": P8, "stepping": time.monotonic() - ready}))
