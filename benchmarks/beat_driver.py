"""Niederer's slab in fenicsx-beat, with gotranx's C kernel and Jacobi-CG. peers.py runs it.

It takes a `Case` of that script as JSON, and prints the nine activation times and the seconds of the steps.
"""

import ctypes
import json
import math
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
PROBES = np.array([*([x, y, z] for z in (0, 1) for x in (0, 1) for y in (0, 1)), [0.5] * 3]) * SIZE
GATES = ["Xr1", "Xr2", "Xs", "m", "h", "j", "d", "f", "f2", "fCass", "s", "r", "R_prime"]
FLAGS = ["-O3", "-march=native", "-ffast-math"]
ALL_POINTS = """
void step_all(double *states, double t, double dt, const double *parameters, long points) {
    double old[NUM], new[NUM];
    for (long i = 0; i < points; i++) {
        for (int k = 0; k < NUM; k++) old[k] = states[k * points + i];
        hybrid_rush_larsen(old, t, dt, parameters, new);
        for (int k = 0; k < NUM; k++) states[k * points + i] = new[k];
    }
}
"""


def cell_library() -> ctypes.CDLL:
    built = Path(sys.prefix, "ten_tusscher_hybrid.so")
    if not built.exists():
        import gotranx
        from gotranx.cli import gotran2c

        ode = gotranx.load_ode(
            next(Path(beat.__file__).parent.glob("cli/templates/niederer_benchmark/*.ode"))
        )
        # The generalised scheme of its demo costs more, and slows the wave twice as much.
        schemes = [gotranx.schemes.Scheme.hybrid_rush_larsen]
        source = gotran2c.get_code(ode, schemes, gotran2c.Format.none, stiff_states=GATES)
        source += ALL_POINTS.replace("NUM", "19")
        flags = [*FLAGS, "-shared", "-fPIC", "-x", "c", "-", "-lm"]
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
counts = np.array(case["counts"])
cell_type = dolfinx.mesh.CellType[kind]
mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), SIZE], counts.tolist(), cell_type)
# As in hpcsim, a cell that the box cuts gets its share of the current.
share = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
share.interpolate(
    lambda x: np.clip(case["box"] * counts / SIZE - (x.T * counts / SIZE) // 1, 0, 1).prod(axis=1)
)
inside = np.flatnonzero(share.x.array > 1e-9).astype(np.int32)
box = ufl.Measure("dx", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 3, inside, np.ones_like(inside)))
clock, dt = dolfinx.fem.Constant(mesh, 0.0), case["step"]
# The clock stands in the middle of a step. The pulse is averaged over the step, as in hpcsim.
step_length = dolfinx.fem.Constant(mesh, dt)
pulse = ufl.max_value(0.0, ufl.min_value(1.0, (2.0 - clock) / step_length + 0.5))
stimulus = beat.stimulation.Stimulus(50 / AM * pulse * share, box, 1)
petsc = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_initial_guess_nonzero": True, "ksp_rtol": case["rtol"]}
options = {"theta": 0.5, "degree": case["degree"], "petsc_options": petsc}
# The right-hand side is assembled in every step, so it gets the fewest Gauss points that are exact.
options["form_compiler_options"] = {"quadrature_degree": 2 * case["degree"]}
options["jit_options"] = {"cffi_extra_compile_args": FLAGS}
pde = beat.MonodomainModel(clock, mesh, ufl.as_tensor(SIGMA / AM), stimulus, options, C_m=CM)
potential = library.state_index(b"V")
ode = beat.odesolver.DolfinODESolver(
    dolfinx.fem.Function(pde.V), pde.state, states, parameters, step_cells, 19, potential
)
solver = beat.MonodomainSplittingSolver(pde, ode, theta={"godunov": 1.0, "strang": 0.5}[case["scheme"]])
near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(mesh, 3, padding=1e-6), PROBES)
holders = dolfinx.geometry.compute_colliding_cells(mesh, near, PROBES)
cells = holders.array[holders.offsets[:-1]]

ready, times, after = time.monotonic(), np.full(9, np.nan), np.full(9, states[potential])
for step in range(math.ceil(case["end"] / dt - 1e-9)):
    solver.step((step * dt, (step + 1) * dt))
    before, after = after, pde.state.eval(PROBES, cells)[:, 0]
    crossed = np.isnan(times) & (before < 0) & (after >= 0)
    times[crossed] = dt * (step + before[crossed] / (before - after)[crossed])
print(json.dumps({"times": times.tolist(), "stepping": time.monotonic() - ready}))
