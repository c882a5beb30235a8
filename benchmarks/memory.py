"""Peak memory on one rank beyond an idle process, which has imported hpcsim's libraries. About 3 minutes.

The budget is 3 kB for each node and 300 bytes for each compartment unknown.
"""

from common import header, row, run, spacing

CASES = {
    "slab-three-units": ("slab-three-units",),
    "the same, half the spacing": ("slab-three-units", spacing(0.1, 0.5)),
    "arm": ("arm",),
    "arm, 100 units": ("arm", "pool.units=100"),
    "arm, 400 units": ("arm", "pool.units=400"),
    "arm, tetrahedra": ("arm", "mesh.cells=tetrahedra"),
    "arm, inner iteration": ("arm", "tissue.sigma_i.across=0.9mS/cm"),
    "arm, inner iteration, consistent mass": (
        "arm",
        "tissue.sigma_i.across=0.9mS/cm",
        "space.mass=consistent",
    ),
}

run("slab-three-units", "time.end=0.1ms")  # so that no compiling is counted
header("job", "nodes", "compartment unknowns", "MB beyond idle", "budget (MB)")
for name, arguments in CASES.items():
    summary = run(*arguments, "time.end=0.25ms").summary
    nodes, inside = summary["nodes"], summary["compartment_unknowns"]
    used = summary["peak_memory_mb"] - summary["memory_mb"]["idle"]
    row(name, f"{nodes:,}", f"{inside:,}", f"{used:.0f}", f"{(3000 * nodes + 300 * inside) / 1e6:.0f}")
