"""Line cells that conduct: cables, bilayers and Purkinje trees."""

import meshio
import numpy as np
import pytest
from helpers import box, changed, cm
from mpi4py import MPI

import hpcsim
from hpcsim.mesh.cells import CROSS_SECTION
from hpcsim.mesh.generate.slab import slab
from hpcsim.mesh.generate.sweep import build_slice
from hpcsim.mesh.lines import with_cross_sections, with_tree
from hpcsim.run.mesh_files import convert_mesh, mesh_info

SELF = MPI.COMM_SELF
# A cell with the cubic current of Nagumo's equation, and no recovery.
K, A, AM = 20.0, 0.1, 500.0
NAGUMO = {"name": "fitzhugh-nagumo", "parameters": {"k": K, "a": A, "epsilon": 0, "gamma": 0}}


def front_velocity(sigma):
    """In cm/ms, for Cm = 1 uF/cm^2."""
    return np.sqrt(K * sigma / AM / 2) * (1 - 2 * A)


def cable_job(changes=None):
    settings = {
        "model": "monodomain",
        "mesh": {"shape": "slab", "size": cm(1), "spacing": "25 um"},
        "tissue": {"sigma_i": "2 mS/cm", "membrane": NAGUMO, "Cm": "1 uF/cm^2"},
        "stimuli": [{"box": [cm(0), cm(0.1)], "current": "100 A/F", "duration": "0.5 ms"}],
        "time": {"end": "6 ms", "step": "0.005 ms"},
        "probes": {"a": cm(0.4), "b": cm(0.8)},
        "output": {"every": "6 ms"},
    }
    return changed(settings, changes or {})


def delay(result):
    return result.activation["b"][0] - result.activation["a"][0]


def write_vtp(path, points, lines=(), polygons=(), cell_data=None, point_data=None):
    def array(values, kind, name, width=1):
        head = f'type="{kind}" Name="{name}" NumberOfComponents="{width}" format="ascii"'
        return f"<DataArray {head}>{' '.join(map(str, np.ravel(values)))}</DataArray>"

    def cells(tag, rows):
        nodes = array([n for row in rows for n in row], "Int64", "connectivity")
        ends = array(np.cumsum([len(row) for row in rows], dtype=int), "Int64", "offsets")
        return f"<{tag}>{nodes}{ends}</{tag}>"

    def data(tag, fields):
        return f"<{tag}>{''.join(array(v, 'Float64', name) for name, v in (fields or {}).items())}</{tag}>"

    path.write_text(
        f'<VTKFile type="PolyData" version="0.1"><PolyData><Piece NumberOfPoints="{len(points)}" '
        f'NumberOfLines="{len(lines)}" NumberOfPolys="{len(polygons)}">'
        f"{data('PointData', point_data)}{data('CellData', cell_data)}"
        f"<Points>{array(points, 'Float64', 'p', 3)}</Points>"
        f"{cells('Lines', lines)}{cells('Polys', polygons)}</Piece></PolyData></VTKFile>"
    )
    return str(path)


@pytest.mark.parametrize(
    ("changes", "sigma"),
    [
        ({}, 2.0),
        ({"space": {"family": "dg", "degree": 3}, "mesh.spacing": "0.1 mm"}, 2.0),
        ({"model": "bidomain", "tissue.sigma_e": "6 mS/cm", "space.degree": 2, "mesh.spacing": "50 um"}, 1.5),
    ],
)
def test_a_cable_conducts_at_the_velocity_of_the_closed_form(run, changes, sigma):
    result = run(cable_job(changes))
    assert 0.4 / delay(result) == pytest.approx(front_velocity(sigma), rel=0.005)
    assert 'TopologyType="Polyline"' in (result.directory / "fields.xdmf").read_text()


def test_a_wave_follows_a_bent_line_whatever_the_fibres(run, tmp_path):
    angles = np.linspace(0, 2, 401)  # an arc of 1 cm
    points = 0.5 * np.column_stack([np.sin(angles), 0.6 * (1 - np.cos(angles)), 0.8 * (1 - np.cos(angles))])
    changes = {
        "mesh": {"file": write_vtp(tmp_path / "arc.vtp", points, [range(401)]), "unit": "cm"},
        "tissue.sigma_i": {"along": "2 mS/cm", "across": "0.1 mS/cm"},
        "stimuli.1.box": None,
        "stimuli.1.nodes": list(range(40)),
        "probes": {"a": cm(*points[160]), "b": cm(*points[320])},
    }
    assert 0.4 / delay(run(cable_job(changes))) == pytest.approx(front_velocity(2.0), rel=0.005)


@pytest.mark.long
def test_a_bilayer_fires_both_sheets(fault, tmp_path):
    folder = fault("bilayer-lines")
    convert_mesh(SELF, folder / "m.elem", folder / "m.h5", "um", None, [], [], False)
    for name in ("m.elem", "m.h5"):
        job = hpcsim.load_job(folder / "job.toml", {"mesh.file": name})
        result = hpcsim.run_job(job, tmp_path / f"run-{name}", quiet=True)
        (lower,), (upper,) = result.activation.values()
        assert upper == pytest.approx(lower, abs=0.01)
        assert "34 line cells conduct" in result.summary["warnings"][0]
    # One sheet alone fires at 3.07 ms. So do both if both get the stimulus, which they otherwise share.
    for changes in ({"stimuli.1.regions": ["1", "2", "3"]}, {"stimuli.1.current": "100 mA/cm^3"}):
        result = hpcsim.run_job(
            hpcsim.load_job(folder / "job.toml", changes), tmp_path / "both", overwrite=True
        )
        assert [times[0] for times in result.activation.values()] == pytest.approx([3.07, 3.07], rel=0.025)
    info = mesh_info(SELF, folder / "m.elem", None, [])
    assert (info["cell_kinds"], info["pieces"], info["warnings"]) == ({"triangle": 64, "line": 34}, 1, [])


def test_two_sheets_even_out_through_the_conductance_of_their_links(run, tmp_path):
    """Each square of area S has four links of width w and length L, so tau = Am Cm S L / (8 sigma w)."""
    square = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]) / 100
    points, links = np.vstack([square, square + np.array([0, 0, 0.01])]), [(k, k + 4) for k in range(4)]
    cells = [("quad", [[0, 1, 2, 3], [4, 5, 6, 7]]), ("line", links)]
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(points, cells, cell_data={"region": [[1, 1], [7] * 4]}))
    changes = {
        "mesh": {"file": "m.vtu", "unit": "cm", "lines": {"regions": ["7"], "diameter": "0.1 um"}},
        "tissue.membrane.parameters.k": 1e-9,
        "tissue.initial_Vm": {"formula": "10 - 2000 * z", "unit": "mV"},
        "stimuli": None,
        "probes": {"lower": cm(0, 0, 0)},
        "time": {"end": "3 ms", "step": "0.05 ms"},
    }
    tau = AM * 1e-4 * 0.01 / (8 * 2.0 * 1e-5)
    assert run(cable_job(changes)).probes["lower"][-1] == pytest.approx(10 * np.exp(-3 / tau), rel=0.003)
    with pytest.raises(hpcsim.InputError, match=r'mesh\.lines\.regions = \["7"\]'):
        run(cable_job(changes | {"mesh": {"file": "m.vtu", "unit": "cm"}}))


def tree_job(folder, changes=None):
    """A trunk of 2 mm with two branches, which end on the top of a slab. Each is a polyline by itself."""
    fork, steps = np.array([0.3, 0.05, 0.3]), np.linspace(0, 1, 41)[:, None]
    tips = [[0.3, 0.05, 0.5], [0.05, 0.05, 0.05], [0.55, 0.05, 0.05]]
    points = np.vstack([fork + steps * (tip - fork) for tip in tips])
    points[:41] = points[40::-1]
    file = folder / "tree.vtp"
    if MPI.COMM_WORLD.rank == 0:
        write_vtp(file, 10 * points, np.arange(123).reshape(3, 41))
    MPI.COMM_WORLD.barrier()
    settings = {
        "mesh": {"shape": "slab", "size": cm(0.6, 0.1, 0.05), "spacing": "0.25 mm"},
        "mesh.lines": {"file": str(file), "unit": "mm", "diameter": "0.5 mm", "junction_radius": "0.6 mm"},
        "tissue.sigma_i": {"muscle": "2 mS/cm", "purkinje": "10 mS/cm"},
        "stimuli.1": {"sphere": {"centre": cm(0.3, 0.05, 0.5), "radius": "1 mm"}, "current": "100 A/F"},
        "stimuli.1.duration": "0.5 ms",
        "time": {"end": "6 ms", "step": "0.02 ms"},
        "probes": {"left": cm(0.05, 0.05, 0), "middle": cm(0.3, 0.05, 0), "right": cm(0.55, 0.05, 0)},
    }
    return cable_job(settings | (changes or {}))


def test_a_tree_activates_the_muscle_from_its_ends(run, tmp_path):
    result = run(tree_job(tmp_path))
    left, middle, right = (times[0] for times in result.activation.values())
    assert left == pytest.approx(right, abs=1e-3)
    assert 0.45 / front_velocity(10.0) < left < middle - 0.15 / front_velocity(2.0)
    with meshio.xdmf.TimeSeriesReader(result.directory / "fields.xdmf"):
        assert len(result.points) == 25 * 5 * 3 + 121


@pytest.mark.parametrize("spacing", [0.05, 0.0125])
def test_the_lines_of_a_junction_share_the_strands_cross_section(spacing):
    block = build_slice(SELF, slab(SELF, [0.4, 0.4, 0.2], [], [spacing] * 3, 0), "hexahedra")
    strand = np.array([[0.2, 0.2, 0.5], [0.2, 0.2, 0.21]])
    joined = with_tree(block, strand, np.array([[0, 1]]), "purkinje", 0.1)
    lines = with_cross_sections(joined, 0.05).cells[-1]
    trunk, links = np.split(lines.fields[CROSS_SECTION], [12])  # 2.9 mm, in parts of at most 0.25
    assert len(links) > 1
    assert [*trunk, sum(links)] == pytest.approx([np.pi * 0.025**2] * 13)
    heights = np.linspace(0.5, 0.21, 13)
    assert joined.points[lines.nodes[:12], 2] == pytest.approx(np.column_stack([heights[:-1], heights[1:]]))


@pytest.mark.long
def test_a_tree_in_a_ventricle_with_rule_based_fibres_and_tuned_velocities(run, tmp_path):
    points = np.linspace([0, 0, 0.4], [0.3, 0, 0], 21)  # from the middle of the cavity to its wall
    changes = {
        "mesh": {
            "shape": "ventricle",
            "length": "9 mm",
            "radius": "3 mm",
            "wall": "1 mm",
            "spacing": "0.5 mm",
        },
        "mesh.lines": {
            "file": write_vtp(tmp_path / "t.vtp", points, [range(21)]),
            "unit": "cm",
            "diameter": "1 mm",
        },
        "tissue": {
            "fibres": {"helix": ["60 deg", "-60 deg"]},
            "membrane": "ten-tusscher-2006",
            "Am": "1400 /cm",
        },
        "tissue.conduction_velocity": {"muscle": "0.5 m/s", "purkinje": "2 m/s"},
        "stimuli.1": {
            "sphere": {"centre": cm(0, 0, 0.4), "radius": "1 mm"},
            "current": "300 A/F",
            "duration": "1 ms",
        },
        "time": {"end": "14 ms", "step": "0.02 ms"},
        "probes": {"a": cm(*points[8]), "b": cm(*points[12]), "wall": cm(0.38, 0, 0)},
    }
    result = run(cable_job(changes))
    assert 1 / delay(result) == pytest.approx(2.0, rel=0.15)  # near both of its ends
    assert result.activation["wall"][0] > result.activation["b"][0]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"mesh.lines.unit": "cm"}, "none of the tree's 2 ends is within 0.6 mm"),
        ({"mesh.lines.name": "muscle"}, "has a region 'muscle' already"),
        ({"mesh.lines.diameter": {"purkinj": "1 mm"}}, "no region 'purkinj' has lines"),
        ({"space.family": "dg"}, 'need "cg"'),
    ],
)
def test_mistakes_with_a_tree(run, tmp_path, changes, said):
    with pytest.raises(hpcsim.InputError, match=said):
        run(tree_job(tmp_path, changes))


def test_polydata_keeps_its_fields(tmp_path):
    source = box((2, 1), (1, 1))
    path = tmp_path / "atrium.vtp"
    fields = {"cell_data": {"region": [9, 4, 5]}, "point_data": {"lat": range(6)}}
    write_vtp(path, source.points, [(0, 1)], source.cells[0].nodes, **fields)
    info = mesh_info(SELF, path, None, [])
    assert (info["regions"], info["boundaries"]) == ({"4": 2, "5": 2}, {"9": 1})
    assert info["fields"]["nodes"] == ["lat"]
    path.write_text(path.read_text()[:300])
    with pytest.raises(hpcsim.InputError, match="damaged"):
        mesh_info(SELF, path, None, [])
