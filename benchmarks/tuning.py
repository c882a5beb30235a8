"""Tuned velocities on irregular tetrahedra, which the mesher makes for a bar. About two minutes."""

import meshio
import numpy as np
from common import header, row, scratch
from scipy.spatial import ConvexHull

import hpcsim
from hpcsim.verification.heart_cells import VELOCITIES, bar_job

header("spacing (mm)", "nodes", "direction", "target (m/s)", "measured (m/s)", "error (%)")
for spacing in (0.05, 0.025):
    size, folder = np.array([1.2, 6 * spacing, 6 * spacing]), scratch()
    hull = ConvexHull(size * np.indices((2, 2, 2)).reshape(3, -1).T)
    corners, triangles = hull.points[hull.simplices], hull.simplices
    is_inward = (np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)) * hull.equations[:, :3]).sum(
        axis=1
    ) < 0
    triangles[is_inward] = triangles[is_inward, ::-1]
    meshio.write(folder / "bar.stl", meshio.Mesh(hull.points, [("triangle", triangles)]))
    for axis, (direction, target) in enumerate(zip(("along", "across"), VELOCITIES, strict=True)):
        job = bar_job(spacing, 0) | {"probes": {}, "output": {"fields": ["activation"], "every": "1 s"}}
        job["mesh"] = {"surfaces": {"muscle": "bar.stl"}, "unit": "cm", "spacing": f"{spacing} cm"}
        job["tissue"]["fibres"] = np.eye(3)[axis]
        job["stimuli"][0]["box"] = [["-1 cm"] * 3, ["1.5 mm", "1 cm", "1 cm"]]
        job["time"]["end"] = f"{10 * size[0] / target + 2} ms"
        result = hpcsim.run_job(hpcsim.build_job(job, folder), folder / direction, quiet=True)
        x, times = 10 * result.points[:, 0], result.field("activation")
        middle = (x > 4) & (x < 10)
        found = 1 / np.polyfit(x[middle], times[middle], 1)[0]
        row(10 * spacing, len(x), direction, target, f"{found:.3f}", f"{100 * (found / target - 1):+.1f}")
