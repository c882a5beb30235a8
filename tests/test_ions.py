"""Ion transport: its element terms, its Jacobian, what it conserves, and its messages."""

import functools

import numpy as np
import pytest
from helpers import box, cell_job, changed, difference, shipped_job, write_gmsh
from mpi4py import MPI

import hpcsim
from hpcsim.fem.assembly.pattern import Pattern, exact_for, ones
from hpcsim.fem.native import transport_kernels as kernels
from hpcsim.mesh.cells import TRIANGLE, CellBlock
from hpcsim.mesh.distributed import distribute
from hpcsim.mesh.generate.grading import Focus, graded_levels
from hpcsim.mesh.slices import MeshSlice
from hpcsim.models.catalogue import mesh_for, plan_for
from hpcsim.models.ions.equations import Rates
from hpcsim.verification.ions import impedance_error, species, strip

F = 96485.33212
THERMAL = 8.314462618 * 298.15 / F
STEADY = {"time": {"steady": True}}


def test_one_triangle_has_the_exact_fluctuations():
    points, block = (
        np.array([[0.0, 0, 0], [2, 0, 0], [0, 1, 0]]),
        CellBlock(TRIANGLE, np.array([[0, 1, 2]]), np.zeros(1)),
    )
    pattern = Pattern(
        distribute(MeshSlice(MPI.COMM_SELF, points, [block], [], {"all": 0}, {}), np.zeros(3, int))
    )
    cells = pattern.cells(pattern.mesh.cells[0])
    c, other, U = np.array([[1.0, 2, 3], [2, 1, 4], [0, 1, 3]])

    def applied(form, degree, x, *arguments):
        return pattern.matrix(form([exact_for(block, cells, degree)], *arguments)) @ x

    advection = functools.partial(pattern.assembled, kernels.add_advection)
    velocity = np.column_stack([c, [0, 1, -1], 0 * c])[None]
    assert -applied(advection, 2, c, [velocity], [0 * c]) == pytest.approx([-7 / 24, -1 / 2, -5 / 24])
    assert -applied(pattern.stiffness, 1, c, [c[None]]) == pytest.approx([9 / 2, -1 / 2, -4])
    assert applied(pattern.mass, 3, c, [c[None]]) == pytest.approx([16 / 15, 41 / 30, 26 / 15])
    poisson = applied(pattern.mass, 2, c, ones([cells])) - applied(pattern.stiffness, 0, U, ones([cells]))
    assert poisson == pytest.approx([23 / 6, 5 / 12, -9 / 4])
    drift, product = np.zeros((1, 3)), np.zeros(3)
    kernels.add_drift(drift, np.empty((0, 0)), np.empty((0, 0)), cells, c[None, None], c[None], U)
    assert -drift[0] == pytest.approx([325 / 24, -25 / 24, -25 / 2])
    kernels.add_product(product, np.empty(0), np.empty(0), exact_for(block, cells, 4), c[None], c, other)
    assert 90 * product == pytest.approx([229, 259, 451])


def every_term(charge, mesh, mass):
    """On cells of 10 nm, where Poisson's terms are of one size."""
    changes = {
        "electrolyte": {"charge": charge, "velocity": [{"formula": "1e5 * y", "unit": "m/s"}, "0.05 m/s", 0]}
    }
    changes |= {"mesh": {"shape": "slab", "spacing": "10 nm", **mesh}, "space.mass": mass}
    changes["species.Cu.cross_diffusion"] = {"Cl": "0.1e-9 m^2/s"}
    changes["species.Cu2"] = species(4)
    changes["reactions"] = [
        {
            "reactants": {"Cu": 1, "Cl": 1},
            "products": {"CuCl": 1},
            "k_forward": "1e8 /M/s",
            "k_backward": "1e7 /s",
        },
        {
            "reactants": {"Cu": 2},
            "products": {"Cu2": 1},
            "k_forward": {"formula": "1e8 + 1e14 * x", "unit": "/M/s"},
        },
    ]
    second = {"reduced": {"Cl": 2}, "oxidised": {"Cl": 1, "CuCl": 1}, "electrons": 2, "alpha_ox": 0.3}
    second |= {"k_ox": "1e-4 m^4/mol/s", "k_red": "1e-3 m^4/mol/s"}
    for name in ("xmin", "xmax"):
        changes[f"boundaries.{name}.reactions"] = [
            second,
            second
            | {
                "reduced": {"CuCl": 1},
                "oxidised": {"Cu": 1},
                "electrons": 1,
                "k_ox": "0.1 m/s",
                "k_red": "0.2 m/s",
            },
        ]
        changes[f"boundaries.{name}.capacitance"] = "0.2 F/m^2"
    return cell_job(changes | {"boundaries.ymin.type": "inlet", "boundaries.ymax.type": "bulk"})


@pytest.mark.parametrize(
    ("charge", "mesh", "mass"),
    [
        ("electroneutral", {"size": ["30 nm"] * 2, "cells": "triangles"}, "consistent"),
        ("electroneutral", {"size": ["20 nm"] * 3, "cells": "hexahedra"}, "lumped"),
        ("poisson", {"size": ["20 nm"] * 3, "cells": "tetrahedra"}, "consistent"),
        ("supported", {"size": ["30 nm"] * 2, "axisymmetric": True}, "consistent"),
    ],
    ids=str,
)
def test_the_jacobian_matches_finite_differences(charge, mesh, mass):
    settings = every_term(charge, mesh, mass)
    if mesh.get("axisymmetric"):
        del settings["boundaries"]["xmin"]
    job, random = hpcsim.build_job(settings), np.random.default_rng(0)
    equations = plan_for(job, mesh_for(MPI.COMM_SELF, job)).equations
    solution, count = equations.solution, len(equations.electrodes)
    x, s = solution.scales[:, None] * random.uniform(0.5, 1.5, solution.initial.shape), np.array([0.03])
    equations.set_rates(
        Rates(1e7, -1e7 * x * random.uniform(0.5, 1.5, x.shape), random.uniform(0, 1e5, count))
    )
    found, is_free = equations.linearised(x, s), ~solution.is_held

    def slope(dx, ds):
        ahead, behind = (equations.residual(x + sign * dx, s + sign * ds) for sign in (1e-5, -1e-5))
        return [(a - b) / 2e-5 for a, b in zip(ahead, behind, strict=True)]

    for j, scale in enumerate(solution.scales):
        dx = np.zeros_like(x)
        dx[j] = scale * random.uniform(-1, 1, x.shape[1])
        fields, border = slope(dx, 0.0)
        for i, expected in enumerate(fields):
            exact = found.diagonals.get((i, j), 0.0) * dx[j]
            if (i, j) in found.blocks:
                exact = equations.pattern.matrix(found.blocks[i, j]) @ dx[j]
            assert exact[is_free[i]] == pytest.approx(expected[is_free[i]], abs=1e-6 * np.abs(expected).max())
        assert (found.rows[0] * dx).sum() == pytest.approx(border[0], rel=1e-6, abs=1e-2)
    fields, border = slope(0.0, 0.01)
    assert difference(0.01 * found.columns[0], fields) < 1e-6
    assert 0.01 * found.corner[0, 0] == pytest.approx(border[0], rel=1e-6)


STIRRED = [
    {"formula": formula, "unit": "mm/s", "length_unit": "um"}
    for formula in ("sin(pi * x / 100) * cos(pi * y / 60)", "-0.6 * cos(pi * x / 100) * sin(pi * y / 60)")
]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        STEADY,
        {"electrolyte.velocity": STIRRED, "mesh.refine": [{"x": 0, "y": 0, "spacing": "2 um"}]},
        {
            "mesh.size": ["100 um", "20 um", "20 um"],
            "mesh.cells": "tetrahedra",
            "solver.method": "fieldsplit",
        },
        {
            "mesh.size": ["20 nm", "2 nm"],
            "mesh.spacing": "0.5 nm",
            "electrolyte.charge": "poisson",
            "time.end": "1 us",
        },
    ],
    ids=["in time", "steady", "stirred", "tetrahedra", "poisson"],
)
def test_a_closed_cell_conserves_its_elements_and_its_currents_cancel(run, changes):
    settings = cell_job(changes)
    result = run(settings)
    unit = "mol" if len(settings["mesh"]["size"]) == 3 else "mol_per_m"
    Cu, Cl, CuCl = (result.totals[f"{name}_{unit}"] for name in ("Cu", "Cl", "CuCl"))
    volume = np.prod(
        [float(side.split()[0]) * {"um": 1e-6, "nm": 1e-9}[side[-2:]] for side in settings["mesh"]["size"]]
    )
    assert (Cu + CuCl) / volume == pytest.approx(60, rel=1e-10)
    assert (Cl + CuCl) / volume == pytest.approx(120, rel=1e-10)
    assert abs(CuCl[-1] / volume - 10) > 1e-6
    assert result.currents["xmax_A_per_m2"] == pytest.approx(-60, rel=1e-5)
    assert result.currents["xmin_A_per_m2"] == pytest.approx(60, rel=1e-5)
    assert result.summary["warnings"] == []


def test_a_set_current_depletes_the_surface_at_sands_time(run):
    """c = 1 - sqrt(t / tau), and the potential follows Nernst."""
    transfer = {"reduced": {"R": 1}, "oxidised": {"O": 1}, "electrons": 1, "k_ox": "1 m/s", "k_red": "1 m/s"}
    electrode = {"type": "electrode", "current": "-2 A/m^2", "reactions": [transfer]}
    settings = strip(
        3e-4, 20, 2e-7, species={"O": species(1, 1), "R": species(0)}, electrolyte={"charge": "supported"}
    )
    settings |= {"boundaries": {"xmin": electrode, "xmax": {"type": "bulk"}}, "time": {"end": "1.5 s"}}
    table, tau = run(settings).currents, np.pi * 1e-9 * (F / 4) ** 2
    late = table["time_s"] > 0.05
    assert table["xmin_V"][late] == pytest.approx(
        THERMAL * np.log(np.sqrt(tau / table["time_s"][late]) - 1), abs=1e-4
    )
    with pytest.raises(hpcsim.RunError, match=r"t = 1\.8\d* s: .* xmin at -\d.* limiting .* try finer"):
        run(changed(settings, {"time.end": "2 s"}))


def test_pulses_charge_a_double_layer_through_the_solution(run):
    pulse = {
        "pulse": "-100 A/m^2",
        "width": "1 ms",
        "gap": "0.5 ms",
        "ratio": 2,
        "period": "4 ms",
        "count": 2,
    }
    settings = strip(
        1e-3, 4, species={"Na": species(1, 100), "Cl": species(-1, 100, 2)}, time={"step": "1 ms"}
    )
    electrode = {"type": "electrode", "capacitance": "0.5 F/m^2", "current": pulse}
    result = run(settings | {"boundaries": {"xmin": electrode, "xmax": {"type": "bulk"}}})
    time, V, current = result.currents.values()
    charge = np.interp(time % 4e-3, [0, 1e-3, 1.5e-3, 3.5e-3], [0, -0.1, -0.1, 0])
    assert time[-1] == 8e-3
    assert set(current.round(3)) == {-100, 0, 50}
    assert result.totals["xmin_C_per_m2"] == pytest.approx(charge, abs=1e-8)
    assert pytest.approx(charge / 0.5 + current * 1e-3 * THERMAL / (F * 100 * 3e-9), abs=1e-6) == V


def test_a_potential_step_decays_with_the_cells_time_constant(run):
    steps = {"steps": [[0, "0 V"], ["1 ms", "0.4 V"]]}
    settings = strip(
        1e-3, 4, species={"Na": species(1, 100), "Cl": species(-1, 100, 2)}, time={"end": "3 ms"}
    )
    electrode = {"type": "electrode", "capacitance": "0.5 F/m^2", "potential": steps}
    time, _, current = run(
        settings | {"boundaries": {"xmin": electrode, "xmax": {"type": "bulk"}}}
    ).currents.values()
    R = 1e-3 * THERMAL / (F * 100 * 3e-9)
    expected = np.where(time > 1e-3, 0.4 / R * np.exp(-np.maximum(time - 1e-3, 0) / (R * 0.5)), 0)
    assert current == pytest.approx(expected, abs=2e-3 * 0.4 / R)


def test_a_diffuse_layer_has_the_impedance_of_gouy_and_chapmans_capacitance(run):
    debye, permittivity = 0.961370e-9, 78.4 * 8.8541878128e-12
    wall = {"type": "electrode", "potential": ["0 V", "0.05 V"], "double_layer": "fixed"}
    settings = strip(
        30 * debye, 60, debye / 100, species={"P": species(1, 100), "N": species(-1, 100)}, **STEADY
    )
    settings |= {"electrolyte": {"charge": "poisson"}, "boundaries": {"xmin": wall, "xmax": {"type": "bulk"}}}
    table = run(settings | {"impedance": {"electrode": "xmin", "frequencies": ["100 Hz"]}}).impedance
    expected = permittivity / debye * np.cosh(table["potential_V"] / (2 * THERMAL))
    assert -1 / (200 * np.pi * table["imaginary_ohm_m2"]) == pytest.approx(expected, rel=2e-3)


def test_the_field_split_gives_the_same_spectrum_and_the_run_draws_it(run):
    result = run(shipped_job("randles", {"solver.method": "fieldsplit", "impedance.per_decade": 1}))
    assert impedance_error(result) < 1e-3
    assert {path.name for path in result.directory.glob("*.png")} == {"fields.png", "impedance.png"}


def test_the_field_split_solves_poissons_equation(run):
    changes = {"mesh.size": ["20 nm", "2 nm"], "mesh.spacing": "0.25 nm", "electrolyte.charge": "poisson"}
    changes |= {"boundaries.xmax": {"type": "bulk"}, "boundaries.xmin.capacitance": "0.2 F/m^2"}
    settings = cell_job(changes | STEADY | {"boundaries.xmin.potential": "-0.1 V"})
    direct, split = (run(changed(settings, {"solver.method": method})) for method in ("direct", "fieldsplit"))
    assert split.currents["xmin_A_per_m2"] == pytest.approx(direct.currents["xmin_A_per_m2"], rel=1e-5)


@pytest.mark.parametrize("stabilise", [True, False])
def test_a_boundary_layer_in_a_flow_from_a_mesh_field(run, tmp_path, stabilise):
    """In one dimension SUPG is exact at the nodes. Galerkin's wiggles go negative, and that is reported."""
    source = box((1.0, 0.1), (0.1, 0.1))
    mesh = write_gmsh(tmp_path / "pipe.msh", source, point_data={"v": np.tile([5.0, 0, 0], (22, 1))})
    electrolyte = {"charge": "supported", "velocity": {"field": "v", "unit": "um/s"}, "stabilise": stabilise}
    boundaries = {"xmin": {"type": "inlet", "concentrations": {"A": 0}}, "xmax": {"type": "bulk"}}
    settings = {"model": "ions", "mesh": mesh, "electrolyte": electrolyte, "boundaries": boundaries}
    result = run(settings | STEADY | {"species": {"A": species(0, 1)}})
    if stabilise:
        assert result.field("A") == pytest.approx(np.exp(50 * (result.points[:, 0] - 1)), abs=1e-9)
        assert result.summary["warnings"] == []
    else:
        assert result.summary["lowest_mol_per_m3"]["A"] == result.field("A").min() < -0.1
        assert "the concentration of A fell to -0.4" in result.summary["warnings"][-1]


def test_a_transient_run_restarts_to_the_byte_and_starts_from_a_steady_one(run):
    settings = cell_job(
        {"boundaries.xmax.capacitance": "0.2 F/m^2", "checkpoint": {"every": "0.5 s", "keep": 9}}
    )
    whole, part = run(settings), run(settings)
    (part.directory / "summary.json").unlink()
    for path in sorted((part.directory / "checkpoints").iterdir())[1:]:
        path.unlink()
    assert run(settings, part.directory, restart=True).summary["resumed_from_step"] > 0
    assert (part.directory / "currents.csv").read_bytes() == (whole.directory / "currents.csv").read_bytes()
    assert (
        run(changed(settings, {"time.end": "3 s"}), part.directory, restart=True).currents["time_s"][-1] == 3
    )
    steady = run(changed(settings, STEADY | {"checkpoint": None}))
    later = run(settings | {"start_from": str(steady.directory)})
    assert later.currents["xmax_V"] == pytest.approx(steady.currents["xmax_V"][0], abs=1e-6)


def test_graded_levels_grow_at_their_rate_and_keep_their_marks():
    levels = graded_levels(1.0, 0.1, [Focus(0.3, 1e-4, 1.2), Focus(0.75)])
    sizes, at = np.diff(levels), np.flatnonzero(levels == 0.3)[0]
    assert 0.75 in levels
    assert sizes.max() <= 0.1
    assert sizes[at - 1 : at + 1] == pytest.approx(0.95e-4, rel=0.06)
    assert sizes[at + 1 : at + 20] / sizes[at : at + 19] == pytest.approx(1.2, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"species.Cl.bulk": "100 mM"}, "species: the bulk is not electroneutral: the sum of z c is 10 mol"),
        ({"species.Cl.initial": "100 mM"}, "the initial state is not electroneutral"),
        ({"reactions.1.products": {"Cu": 1}}, "reactions.1: this does not conserve charge"),
        ({"boundaries.xmin.reactions.1.electrons": 1}, "xmin.reactions.1: this does not conserve charge"),
        (
            {"reactions.1.k_forward": "2 /s"},
            r"k_forward: wrong unit '/s': .*m\^3/mol/s, for this direction is of order 2",
        ),
        ({"reactions.1.reactants": {"Cu": 1, "CL": 1}}, "no species 'CL'; did you mean 'Cl'"),
        ({"boundaries.xmin": None}, "the potential is undetermined"),
        ({"boundaries.xmax.reactions": []}, "xmax: its potential is undetermined"),
        ({"boundaries.xmax.current": "1 mA"}, "a plane 2D mesh has no depth"),
        ({"boundaries.xmax.potential": "1 V"}, "either 'potential' or 'current'"),
        ({"boundaries.xmin.potential": ["1 V", "2 V"]}, "a list needs time.steady"),
        ({"boundaries.xmin.potential": {"sweep": ["1 V", "2 V"], "rate": "1 V"}}, "rate: wrong unit"),
        ({"boundaries.xmin.double_layer": "fixed"}, "need charge = 'poisson'"),
        ({"boundaries.left": {"type": "wall"}}, "the mesh has no boundary 'left'"),
        ({"mesh.axisymmetric": True}, "xmin: this electrode has no area"),
        ({"mesh.patches.a": {"face": "ymin", "x": [0, "1 m"]}}, "patches.a.x: this lies outside"),
        ({"electrolyte.velocity": ["1 mm/s", 0]}, "crosses the walls of a closed cell"),
        ({"electrolyte.temperature": "25 degC"}, "write the value in K"),
        ({"time": None}, "time.end: this key is missing; or set time.steady"),
        ({"model": "ion"}, "did you mean 'ions'"),
    ],
    ids=str,
)
def test_mistakes_are_named(run, changes, message):
    with pytest.raises(hpcsim.InputError, match=message):
        run(cell_job(changes))


def test_a_newton_failure_says_where_and_what_to_try(run):
    settings = shipped_job("binary-cell", {"boundaries.xmin.potential": None})
    with pytest.raises(
        hpcsim.RunError, match=r"steady state 2: Newton.* xmin at -[\d.]+ V on the way to -9\d\d.* limiting"
    ):
        run(changed(settings, {"boundaries.xmin.current": ["-500 A/m^2", "-2000 A/m^2"]}))
