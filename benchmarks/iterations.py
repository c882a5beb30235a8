"""Outer iterations against the number of motor units and of nodes. About 5 minutes."""

from common import NO_FIELDS, header, iterations, row, run, spacing

header("job", "nodes", "unknowns", "iterations, mean / max")
for name, job, changes in (
    *(
        (f"arm, {units} units", "arm", (f"pool.units={units}", "pool.stagger=0"))
        for units in (3, 10, 30, 100)
    ),
    ("slab-three-units", "slab-three-units", ()),
    ("the same, spacing / 2.1", "slab-three-units", (spacing(0.095, 0.475),)),
):
    result = run(job, *changes, "time.end=6ms", NO_FIELDS, ranks=2)
    row(name, f"{result.summary['nodes']:,}", f"{result.summary['unknowns']:,}", iterations(result))
