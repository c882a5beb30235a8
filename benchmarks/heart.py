"""Helix angles on two real ventricles, and the beat of jobs/ventricle.toml, as docs/heart.md has them.

`heart.py angles` measures only the first. The script fails if a figure of the beat is outside its range.
"""

import sys
import tomllib

import h5py
import numpy as np
import tomli_w
from common import DATA, JOBS, header, row, run, scratch
from matplotlib.collections import PolyCollection

import hpcsim
from hpcsim.results.plots.figures import new_figure, save_figure
from hpcsim.support.arrays import Floats, unit_vectors

REAL = DATA.absolute() / "meshes/bi_ventricular.xdmf"
# Each surface's number in that file, the angle that the job asks for, and whether it faces the cavity.
SURFACES = {"left endocardium": (30, 60, 1), "right endocardium": (20, 60, 1), "epicardium": (40, -60, -1)}
TO_THE_BASE = np.array([-1.0, 0.0, 0.0])
RANGES = {
    "activation of all tissue (ms)": (60, 100),
    "QRS duration (ms)": (60, 100),
    "QT interval (ms)": (320, 440),
    "median APD (ms)": (250, 340),
    "R in V6 (mV)": (0.5, 2.6),
    "T in V6 (mV)": (0.1, 1.0),
}


def variant(**tables: object) -> str:
    """The shipped job with other tables, in which None removes one."""
    settings, path = tomllib.loads((JOBS / "ventricle.toml").read_text()) | tables, scratch() / "job.toml"
    path.write_text(tomli_w.dumps({key: value for key, value in settings.items() if value is not None}))
    return str(path)


def static(result: hpcsim.Result, name: str) -> Floats:
    with h5py.File(result.directory / "mesh.h5") as file:
        return file["static"][name][:]


def helix_angles() -> None:
    """Measures the fibres at each triangle's corners against that triangle's normal and the file's x axis."""
    tissue = {"fibres": {"helix": ["60 deg", "-60 deg"]}, "sigma_i": "1 mS/cm"}
    job = variant(
        mesh={"file": str(REAL), "unit": "m"},
        ventricles={"endocardium": 30, "right_endocardium": 20, "epicardium": 40, "base": 10},
        tissue=tissue,
        **dict.fromkeys(["regions", "body", "stimuli", "ecg"]),
    )
    result = run(job, "time.end=0.1ms", ranks=2)
    points, fibres, depths = result.points, static(result, "fibres"), static(result, "transmural")
    with h5py.File(REAL.with_suffix(".h5")) as file:
        triangles, tags = file["MeshFunction/0/mesh/topology"][:], file["MeshFunction/0/values"][:].ravel()
        cells = file["Mesh/mesh/topology"][:]
    inward = np.zeros_like(points)
    np.add.at(inward, cells, points[cells].mean(axis=1, keepdims=True) - points[cells])
    header("surface", "asked for", "median error", "90th percentile", "within 5 degrees", "transmural")
    for name, (tag, wanted, side) in SURFACES.items():
        faces = triangles[tags == tag]
        normals = unit_vectors(np.cross(*(points[faces[:, k]] - points[faces[:, 0]] for k in (1, 2))))
        normals *= side * np.sign((normals * inward[faces].sum(axis=1)).sum(axis=1, keepdims=True))
        around = unit_vectors(np.cross(TO_THE_BASE, normals))
        rise, run_ = (np.einsum("fvx,fx->fv", fibres[faces], a) for a in (np.cross(normals, around), around))
        errors = np.abs((np.degrees(np.arctan2(rise, run_)) - wanted + 90) % 180 - 90)
        spread = (f"{value:.1f}" for value in np.percentile(errors, [50, 90]))
        row(name, wanted, *spread, f"{np.mean(errors < 5):.1%}", f"{depths[faces].mean():.3g}")


def features(result: hpcsim.Result) -> list[float]:
    """The values of RANGES, from the root mean square over the leads.

    The QRS complex lasts while that of their slopes is over 5% of its peak, and the T wave likewise by size.
    """
    times, *leads = result.ecg.values()
    activation, repolarisation = result.field("activation"), result.field("repolarisation")
    size, is_late = np.sqrt(np.mean(np.square(leads), axis=0)), times > 150
    slopes = np.sqrt(np.mean(np.gradient(leads, times, axis=1) ** 2, axis=0))
    onset, offset = times[(slopes > 0.05 * slopes.max()) & ~is_late][[0, -1]]
    end = times[size > 0.05 * size[is_late].max()][-1]
    spread, duration = (
        np.nanmax(activation) - np.nanmin(activation),
        np.nanmedian(repolarisation - activation),
    )
    return [
        spread,
        offset - onset,
        end - onset,
        duration,
        leads[-1][~is_late].max(),
        leads[-1][is_late].max(),
    ]


def draw(scarred: hpcsim.Result, healthy: hpcsim.Result) -> None:
    figure = new_figure(11, 8.5)
    maps, traces = figure.subfigures(2, 1, height_ratios=[1, 1.6])
    with h5py.File(scarred.directory / "mesh.h5") as file:
        cells = file["cells/hexahedron/nodes"][:]
    # The cut runs along the axis and through the scar. The cells behind it are drawn from the back.
    up = unit_vectors(np.array(scarred.summary["ventricles"]["axis"]))
    scar = np.array([float(x.split()[0]) for x in scarred.job["regions"]["scar"]["sphere"]["centre"]])
    depth = unit_vectors(np.cross(up, scar))
    points = scarred.points @ np.array([np.cross(depth, up), up, depth]).T
    sides = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    faces = cells[points[cells, 2].mean(axis=1) < 0][:, sides].reshape(-1, 4)
    _, firsts, uses = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
    faces = faces[firsts[uses == 1]]
    faces = faces[np.argsort(points[faces, 2].mean(axis=1))]
    fibres, activation = static(scarred, "fibres"), scarred.field("activation")
    around = unit_vectors(np.cross(up, scarred.points))
    along = (fibres * around).sum(axis=1)
    helix = np.degrees(np.arccos(np.abs(along).clip(0, 1))) * np.sign(along * (fibres @ up))
    shown = {
        "helix angle (degrees)": (np.where(np.isnan(activation), np.nan, helix), "coolwarm"),
        "activation (ms)": (activation, "turbo"),
        "repolarisation (ms)": (scarred.field("repolarisation"), "turbo"),
    }
    for axes, (label, (values, colours)) in zip(maps.subplots(1, 3), shown.items(), strict=True):
        shapes = PolyCollection(
            points[faces, :2], array=values[faces].mean(axis=1), cmap=colours, edgecolor="face"
        )
        shapes.set_cmap(shapes.get_cmap().with_extremes(bad="0.6"))
        axes.add_collection(shapes)
        axes.set(aspect="equal", xlim=(-3.6, 3.6), ylim=(-6.2, 2.7), title=label)
        axes.set_axis_off()
        maps.colorbar(shapes, ax=axes, shrink=0.8)
    grid = traces.subplots(3, 4, sharex=True, sharey=True)
    for axes, lead in zip(grid.T.ravel(), list(scarred.ecg)[1:], strict=True):
        for result, label, colour in ((healthy, "without the scar", "0.65"), (scarred, "with it", "black")):
            axes.plot(result.ecg["time_ms"], result.ecg[lead], color=colour, linewidth=1, label=label)
        axes.text(0.97, 0.85, lead, transform=axes.transAxes, horizontalalignment="right")
        axes.grid(color="mistyrose")
    grid[0, 0].legend(frameon=False, fontsize="small", loc="lower right")
    traces.supxlabel("time (ms)", fontsize="medium")
    traces.supylabel("ECG (mV)", fontsize="medium")
    save_figure(figure, JOBS.parent / "docs/pictures/ventricle.png")


def main() -> None:
    helix_angles()
    if sys.argv[1:] == ["angles"]:
        return
    scarred, healthy = run("ventricle", ranks=2, HPCSIM_CACHE=scratch()), run(variant(body=None), ranks=2)
    draw(scarred, healthy)
    header("", *RANGES, "seconds")
    for name, result in (("with the scar, empty cache", scarred), ("without it", healthy)):
        row(
            name, *(f"{value:.3g}" for value in features(result)), f"{result.summary['seconds']['total']:.0f}"
        )
    pairs = zip(RANGES.items(), features(scarred), strict=True)
    missed = [name for (name, (lowest, highest)), value in pairs if not lowest <= value <= highest]
    sys.exit(f"outside its range: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
