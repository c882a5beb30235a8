"""Regions that a job lays over its mesh, and those from a mesh file's own cell field."""

import re

import h5py
import meshio
import numpy as np
import pytest
from hearts import laid_out
from helpers import ROOT, cm, sheet_job
from mpi4py import MPI

import hpcsim
from hpcsim.run.check import check_job
from hpcsim.run.mesh_files import convert_mesh, mesh_info
from hpcsim.support.errors import InputError

REGIONS = {
    "left": {"box": [cm(0, 0), cm(0.4, 0.5)]},
    "scar": {"sphere": {"centre": cm(0.4, 0.2), "radius": "1.6 mm"}},
    "top": {"formula": "y > 4", "length_unit": "mm"},
}


def job(changes=None):
    """A sheet of 10 x 5 squares."""
    plain = {"space": None, "mesh.cells": None, "time.end": "2 ms", "solver.rtol": 1e-10, "regions": REGIONS}
    return sheet_job(plain | (changes or {}))


def test_a_region_has_the_cells_whose_centres_meet_all_its_conditions():
    more = {"regions.rim": {"formula": "y > 0.2", "within": "scar", "box": [cm(0.4, 0), cm(1, 1)]}}
    lines = check_job(MPI.COMM_SELF, hpcsim.build_job(job(more)))[0]
    counts = re.findall(r"region (\w+): (\d+) cells", "\n".join(lines))
    assert counts == [("left", "20"), ("scar", "12"), ("top", "10"), ("rim", "3")]


@pytest.mark.parametrize("model", ["monodomain", "bidomain"])
def test_values_by_region_equal_those_by_formula_and_the_later_region_counts(bench, model):
    table = {"scar": "1 mS/cm", "left": "3 mS/cm", "top": "4 mS/cm", "muscle": "6 mS/cm"}
    formula = "where(y > 0.4, 4, where((x - 0.4)^2 + (y - 0.2)^2 < 0.16^2, 1, where(x < 0.4, 3, 6)))"
    stimulus = {"current": "60 mA/cm^3", "duration": "0.75 ms"}
    by_name = {"tissue.sigma_i": table, "stimuli": [stimulus | {"regions": ["left"]}]}
    by_place = {
        "regions": None,
        "tissue.sigma_i": {"formula": formula, "unit": "mS/cm"},
        "stimuli": [stimulus | {"box": REGIONS["left"]["box"]}],
    }
    found, expected = (
        bench.run(job(changes | {"model": model})).field("Vm") for changes in (by_name, by_place)
    )
    assert np.ptp(expected) > 50
    assert found == pytest.approx(expected, abs=1e-5)


def test_a_region_can_be_passive_or_have_its_own_cells(bench):
    cells = {"muscle": "fitzhugh-nagumo", "top": {"name": "fitzhugh-nagumo", "initial": {"w": 0.25}}}
    result = bench.run(job({"body.scar.sigma": "1 mS/cm", "tissue.membrane": cells, "output.fields": ["w"]}))
    x, y, _ = result.points.T
    in_scar = (np.hypot(x - 0.4, y - 0.2) < 0.11) | (np.hypot(x - 0.4, y) < 0.01)
    assert result.field("w", 0) == pytest.approx(np.where(in_scar, np.nan, 0.25 * (y > 0.39)), nan_ok=True)


@pytest.mark.long
def test_the_fields_show_the_regions_but_the_stored_mesh_can_take_them_again(run):
    first = run(job())
    with h5py.File(first.directory / "mesh.h5") as file:
        centres, tags = (
            file["display/points"][:][file["display/nodes"][:]].mean(axis=1),
            file["display/tags"][:],
        )
    assert np.array_equal(np.isin(tags, first.summary["regions"]["left"]["tags"]), centres[:, 0] < 0.4)
    again = run(job({"mesh": {"file": str(first.directory / "mesh.h5")}}))
    assert again.summary["regions"] == first.summary["regions"]
    rerun = hpcsim.run_job(first.directory / "job.toml", first.directory.with_name("rerun"), quiet=True)
    assert np.array_equal(rerun.field("Vm"), first.field("Vm"))
    with pytest.raises(InputError, match=r"regions.\(order\)"):
        run(job({"regions": dict(reversed(REGIONS.items()))}), first.directory, restart=True)


def test_ions_take_regions_too():
    half = {"regions": {"half": {"formula": "x >= 0"}}}
    lines = check_job(MPI.COMM_SELF, hpcsim.load_job(ROOT / "jobs/binary-cell.toml", half))[0]
    assert any(line.startswith("region half:") for line in lines)


@pytest.fixture
def tagged_file(tmp_path):
    """The sheet, with a field `elemTag` that is 3 on the left and 7 on the right."""
    mesh = laid_out(job())[1].mesh
    centres = mesh.cells[0].mean(mesh.points)
    fields = {"elemTag": [np.where(centres[:, 0] < 0.4, 3, 7)], "height": [centres[:, 1]]}
    meshio.Mesh(mesh.points, [("quad", mesh.cells[0].nodes)], cell_data=fields).write(tmp_path / "sheet.vtu")
    return tmp_path / "sheet.vtu"


@pytest.mark.parametrize("is_converted", [False, True])
def test_a_cell_field_of_whole_numbers_is_offered_as_the_regions(bench, tagged_file, is_converted):
    path = tagged_file.with_suffix(".h5") if is_converted else tagged_file
    if is_converted:
        convert_mesh(MPI.COMM_SELF, tagged_file, path, "cm", None, [], [], False)
    offer = "the mesh's cell field 'elemTag' holds the numbers 3, 7; "
    offer += 'mesh.tags = "elemTag" makes them its regions'
    assert mesh_info(MPI.COMM_SELF, path, None, [])["hints"] == [offer]
    mesh, sigma = {"file": str(path), "unit": "cm"}, {"tissue.sigma_i": {"3": "1 mS/cm", "7": "5 mS/cm"}}
    for naming in (sigma, {"tissue.regions": ["3"]}, {"stimuli.1.regions": ["7"]}):
        with pytest.raises(InputError, match=f"has no region.*\n{re.escape(offer)}$"):
            bench.run(job(naming | {"mesh": mesh, "regions": None}))
    found = bench.run(job(sigma | {"mesh": mesh | {"tags": "elemTag"}, "regions": None}))
    expected = bench.run(job({"tissue.sigma_i": {"left": "1 mS/cm", "muscle": "5 mS/cm"}}))
    assert found.field("Vm") == pytest.approx(expected.field("Vm"), abs=1e-5)


def test_a_mesh_that_was_converted_by_its_tags_still_takes_that_key(bench, tagged_file):
    path = tagged_file.with_suffix(".h5")
    convert_mesh(MPI.COMM_SELF, tagged_file, path, "cm", "elemTag", [], [], False)
    result = bench.run(job({"mesh": {"file": str(path), "tags": "elemTag"}, "stimuli.1.regions": ["3"]}))
    assert any("the converted mesh keeps its regions" in line for line in result.summary["warnings"])


def test_regions_leave_a_bidomain_with_one_unnamed_region_as_plain_as_it_was(tagged_file):
    mesh = {"file": str(tagged_file), "unit": "cm"}
    anatomy = laid_out(job({"model": "bidomain", "mesh": mesh}))[1]
    assert len(anatomy.muscle[0]) == 50
    with pytest.raises(InputError, match=r"body\.3: the mesh has this region"):
        laid_out(job({"model": "bidomain", "mesh": mesh | {"tags": "elemTag"}}))


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ({}, "give a 'box', a 'sphere' or a 'formula'"),
        ({"box": [cm(2, 0), cm(3, 1)]}, "in the box; the centres lie between (0.05, 0.05, 0) cm and (0.95"),
        ({"sphere": {"centre": cm(0.5, 0.2), "radius": "0.1 mm"}}, "the nearest is 0.0707 cm"),
        ({"formula": "x > 5"}, "holds at the centre of no cell; it takes x, y and z in cm"),
        ({"formula": "x > 0.5", "within": "left"}, "no cell meets 'formula' and 'within' at once"),
        ({"formula": "x > t"}, "cannot depend on t"),
        ({"formula": "transmural < 0.3"}, "the coordinate 'transmural' needs a table [ventricles]"),
        ({"formula": "x > 0", "within": "lft"}, "did you mean 'left'?"),
    ],
)
def test_a_bad_or_empty_region_is_refused_with_the_cause(region, message):
    with pytest.raises(InputError, match=f"regions.new.*{re.escape(message)}"):
        laid_out(job({"regions.new": region}))


def test_a_region_cannot_take_a_name_of_the_mesh():
    with pytest.raises(InputError, match=r"regions\.muscle: the mesh has a region of this name"):
        laid_out(job({"regions.muscle.formula": "x > 0"}))
