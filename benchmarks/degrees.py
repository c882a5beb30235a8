"""The bidomain's outer (and inner) iterations on finer meshes and at higher degrees. About 3 minutes."""

from common import NO_FIELDS, header, row, run

from hpcsim import Result

# From the last solution alone and to a tight tolerance, so that the preconditioner does all the work.
PLAIN = (
    "solver.first_guess=last",
    "solver.rtol=1e-6",
    "time.end=0.3ms",
    "stimuli.1.start=0",
    NO_FIELDS,
    "probes={}",
)
SPACES = {
    "CG": 'space={{family="cg",degree={}}}',
    "DG with a CG potential": 'space={{family="dg",degree={}}}',
    "all DG": 'space={{family="dg",potential="dg",degree={}}}',
}
CUBE = (
    'mesh.size=["1 cm","1 cm","1 cm"]',
    "mesh.cells=tetrahedra",
    'stimuli.1.box=[[0,0,0],["3 mm","3 mm","3 mm"]]',
)


def outer_and_inner(result: Result) -> str:
    return "{mean:.0f} ({inner_mean:.0f})".format(**result.summary["iterations"])


for shape, changes, spacings, degrees in (
    ("triangles", (), (4, 2, 1), (1, 2, 3, 5)),
    ("tetrahedra", CUBE, (2.5, 1.25, 0.84), (1, 2, 3)),
):
    header(f"{shape} of {', '.join(map(str, spacings))} mm", *(f"degree {degree}" for degree in degrees))
    for name, space in SPACES.items():
        counts = [
            [
                run(
                    "bidomain-wave",
                    *PLAIN,
                    *changes,
                    space.format(degree),
                    f"mesh.spacing={spacing}mm",
                    ranks=2,
                )
                for spacing in spacings
            ]
            for degree in degrees
        ]
        row(name, *(", ".join(map(outer_and_inner, runs)) for runs in counts))
