"""The bases, and the orders of convergence in space and in time."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcsim.fem.bases.elements import element
from hpcsim.fem.bases.reference import rule
from hpcsim.mesh.cells import TETRAHEDRON, TRIANGLE
from hpcsim.verification.bench import Bench, Settings
from hpcsim.verification.findings import Finding, below, of_order
from hpcsim.verification.manufactured import Manufactured, oblique, published
from hpcsim.verification.meshes import jittered, regular, unstructured

# Cells along a side, by dimension and degree.
_COUNTS: dict[int, dict[int, Sequence[int]]] = {
    2: {1: (12, 24, 36), 2: (8, 16, 24), 3: (4, 8, 16)},
    3: {1: (8, 10, 14), 2: (4, 6, 8), 3: (4, 6)},
}
# Long enough for diffusion to cross the coarsest cells.
_END = 0.02
# By degree: steps whose error is below that in space. Crank-Nicolson would not damp the initial
# interpolant's stiff modes on the finer meshes, which at degree 1 would show in the order.
_TIMES: dict[int, Settings] = {
    1: {"step": "0.005 ms", "theta": 0.8},
    2: {"step": "0.002 ms"},
    3: {"step": "0.002 ms"},
}


def dubiner_basis(_bench: Bench) -> Iterator[Finding]:
    for kind in (TRIANGLE, TETRAHEDRON):
        worst, largest = 0.0, 0.0
        for degree in range(1, 9):
            basis, (points, weights) = element(kind, degree, True), rule(kind, degree + 1)
            values, vertices = basis.values(points), np.array(kind.vertices, dtype=float)
            worst = np.maximum(worst, np.abs((values.T * weights) @ values - np.eye(basis.size)).max())
            largest = np.maximum(
                largest, np.abs(np.dstack([basis.values(vertices), basis.gradients(vertices)])).max()
            )
        yield below(f"{kind.name}, degrees 1 to 8: mass matrix less the identity", worst, 1e-12)
        yield Finding(
            f"{kind.name}: values and slopes at the vertices",
            "finite",
            float(largest),
            bool(np.isfinite(largest)),
        )


def _name(space: Settings) -> str:
    if space["family"] == "cg":
        return f"CG {space['degree']}"
    return f"{space.get('form', 'sipg').upper()} {space['degree']}" + " with CG phi" * (
        space.get("potential") == "cg"
    )


def _in_space(
    bench: Bench,
    problem: Manufactured,
    model: str,
    space: Settings,
    cells: str | None = None,
    time: Settings | None = None,
    end: float = _END,
    counts: Sequence[int] = (),
) -> Iterator[Finding]:
    degree, dimension, found = space["degree"], problem.dimension, []
    counts = counts or _COUNTS[dimension][degree]
    for count in counts:
        if cells is None:
            source = unstructured(bench.comm, dimension, count)
        else:
            source = jittered(bench.comm, [1.0] * dimension, 1 / count, cells)
        found.append(problem.errors(bench, model, source, space, time or _TIMES[degree], end))
    steps = [1 / count for count in counts]
    for field in found[0]:
        label = f"{_name(space)}{f' on {cells}' if cells else ''}: {field} in"
        if space.get("form", "sipg") == "sipg":
            yield of_order(f"{label} L2", steps, [run[field][0] for run in found], degree + 1)
        yield of_order(f"{label} H1", steps, [run[field][1] for run in found], degree)


def in_space(
    bench: Bench, model: str, dimension: int, degrees: Sequence[int] = (1, 2, 3)
) -> Iterator[Finding]:
    """The orders in L2 and H1 of every space, on a manufactured solution."""
    problem, all_dg = (
        oblique(dimension),
        {"family": "dg"} | ({"potential": "dg"} if model == "bidomain" else {}),
    )
    spaces: list[Settings] = [
        {"family": "cg"},
        *(all_dg | {"form": form} for form in ("sipg", "iipg", "nipg")),
    ]
    spaces += [{"family": "dg", "potential": "cg"}] * (model == "bidomain")
    for space in spaces:
        for degree in degrees:
            # On the usual meshes this one's error still falls faster than in the limit, at an order of 3.2.
            is_late = (dimension, degree, space.get("potential")) == (3, 2, "cg")
            counts = (8, 12, 16) if is_late else ()
            yield from _in_space(bench, problem, model, space | {"degree": degree}, counts=counts)
    for cells in ["quadrilaterals"] if dimension == 2 else ["hexahedra", "prisms"] * (model == "monodomain"):
        for space in spaces[:2]:
            yield from _in_space(bench, problem, model, space | {"degree": 2}, cells, counts=(4, 6, 8))


def with_published_numbers(bench: Bench) -> Iterator[Finding]:
    """Ten steps, as they take. Above degree 1 the error of their 1e-4 would hide that in space."""
    for degree, step in ((1, 1e-4), (2, 2e-5), (3, 5e-6)):
        space = {"family": "dg", "potential": "dg", "degree": degree}
        time = {"step": f"{step} ms", "scheme": "semi-implicit"}
        yield from _in_space(bench, published(), "bidomain", space, time=time, end=10 * step)


def in_time(bench: Bench, model: str) -> Iterator[Finding]:
    """At degree 7 the error in space is negligible."""
    schemes: list[Settings] = [
        {"scheme": name} for name in ("strang", "godunov", "semi-implicit", "quasi-implicit")
    ]
    schemes += [{"scheme": "theta", "theta": theta} for theta in (0.5, 1.0)]
    space, steps = {"family": "dg", "potential": "dg", "degree": 7}, (0.02, 0.01, 0.005)
    problem = Manufactured(2, [(1.0, (1.5, -2.0, 0.0), 0.5)], sigma_i=(0.1, 0.04, 0.04))
    for scheme in schemes:
        found = []
        for step in steps:
            source = regular(bench.comm, (1, 1), 0.5, "quadrilaterals")
            found.append(problem.errors(bench, model, source, space, scheme | {"step": f"{step} ms"}, 0.2))
        label, order = " ".join(map(str, scheme.values())), 1 + (scheme["scheme"] == "strang")
        yield from (
            of_order(f"{label}: {field} in L2", steps, [run[field][0] for run in found], order)
            for field in found[0]
        )
