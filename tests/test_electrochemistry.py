"""What a laboratory's experiments add to ion transport, each against a closed form."""

import numpy as np
import pytest
from helpers import ROOT, changed, difference, write_job
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.special import erfc

import hpcsim
from hpcsim.models.catalogue import mesh_for, plan_for
from hpcsim.models.ions.equations import Rates
from hpcsim.verification.electrochemistry import COUPLE, THERMAL, cell, charged_patch
from hpcsim.verification.ions import species

F = 96485.33212
STEADY = {"steady": True}
FAST = [COUPLE | {"k0": "10 m/s"}]


def solve(settings, folder="."):
    return hpcsim.run_job(hpcsim.build_job(settings, folder), store=False)


def current(result):
    return result.currents["xmin_A_per_m2"]


def test_the_reported_faults(fault):
    oxygen = hpcsim.run_job(fault("oxygen-four-protons") / "job.toml", store=False)
    assert current(oxygen) == pytest.approx([-1.93], abs=0.005)
    job = hpcsim.load_job(
        fault("fast-chemistry") / "job.toml", {"mesh": {"shape": "slab", "size": ["800 um"]}}
    )
    table = hpcsim.run_job(job, store=False).currents
    assert table["xmin_V"][table["xmin_A_per_m2"].argmin()] == pytest.approx(0.1991, abs=0.002)


def all_the_terms(charge):
    """On cells of 10 nm, where Poisson's terms are of one size."""
    dependent = {"formula": "1 + c / 20 + c_Clm^2 / 500", "unit": "um^2/ms", "concentration_unit": "mM"}
    present = {
        "H": {"z": 1, "D": dependent, "bulk": "10 mM"},
        "H_ads": {"z": 0, "coverage": 0.2, "interaction": {"H_ads": 1.5, "Cl_ads": -0.7}},
        "Cl-": species(-1, 10, mobility={"formula": "5e-8 + x / 100", "unit": "m^2/V/s"}),
        "Cl_ads": {
            "z": -1,
            "adsorption": {"of": "Cl-", "K": "20 /M", "k_desorption": "1e7 /s"},
            "interaction": 2,
        },
        "X": species(0, 3),
    }
    volmer = {"reduced": {"H_ads": 1}, "oxidised": {"H": 1}, "electrons": 1, "k0": "1e8 /s", "alpha": 0.4}
    tafel = {
        "reduced": {"H_ads": 2},
        "oxidised": {"X": 1},
        "electrons": 0,
        "k_ox": "1e7 /s",
        "k_red": "1e9 /M/s",
    }
    direct = {
        "reduced": {"X": "1/2"},
        "oxidised": {"H": 1},
        "electrons": 1,
        "k0": "0.1 m/s",
        "orders_ox": {"H": -0.3},
    }
    electrode = {
        "potential": "0 V",
        "resistance": "1e-7 ohm m^2",
        "capacitance": "0.2 F/m^2",
        "sites": "1e-6 mol/m^2",
    }
    reaction = {"reactants": {"H": 2, "Cl-": 2}, "products": {"X": 1}, "orders_forward": {"H": 0.3, "Cl-": 1}}
    return cell(
        "30 nm",
        electrode | {"reactions": [volmer, tafel, direct]},
        mesh={
            "shape": "slab",
            "size": ["30 nm"],
            "spacing": "10 nm",
            "geometry": "spherical",
            "radius": "20 nm",
        },
        electrolyte={"charge": charge},
        species=present,
        reactions=[reaction | {"k_forward": "1e7 M^-0.3/s"}],
        time={"end": "1 us"},
    )


@pytest.mark.parametrize("charge", ["electroneutral", "poisson", "supported"])
def test_the_jacobian_matches_finite_differences(charge):
    job, random = hpcsim.build_job(all_the_terms(charge)), np.random.default_rng(0)
    equations = plan_for(job, mesh_for(MPI.COMM_SELF, job)).equations
    solution, s = equations.solution, np.array([0.03])
    x = solution.scales[:, None] * random.uniform(0.1, 0.4, solution.initial.shape)
    equations.set_rates(Rates(1e7, -1e7 * x * random.uniform(0.5, 1.5, x.shape), np.array([1e4])))
    found, is_free = equations.linearised(x, s), ~solution.is_held

    def slope(dx, ds):
        ahead, behind = (equations.residual(x + sign * dx, s + sign * ds) for sign in (1e-6, -1e-6))
        return [(a - b) / 2e-6 for a, b in zip(ahead, behind, strict=True)]

    for j, scale in enumerate(solution.scales):
        dx = np.zeros_like(x)
        dx[j] = scale * random.uniform(-1, 1, x.shape[1]) * is_free[j]
        fields, border = slope(dx, 0.0)
        for i, expected in enumerate(fields):
            exact = found.diagonals.get((i, j), 0.0) * dx[j]
            if (i, j) in found.blocks:
                exact = equations.pattern.matrix(found.blocks[i, j]) @ dx[j]
            assert exact[is_free[i]] == pytest.approx(expected[is_free[i]], abs=1e-5 * np.abs(expected).max())
        assert (found.rows[0] * dx).sum() == pytest.approx(border[0], rel=1e-5, abs=1e-2)
    fields, border = slope(0.0, 0.01)
    assert difference(0.01 * found.columns[0], fields) < 1e-5
    assert 0.01 * found.corner[0, 0] == pytest.approx(border[0], rel=1e-5)


@pytest.mark.long
def test_the_banded_solver_agrees_with_petsc_and_a_run_restarts(run):
    settings = changed(all_the_terms("electroneutral"), {"time.end": "0.1 us", "time.stops": ["0.05 us"]})
    whole = run(settings)
    assert whole.summary["solver"]["method"] == "banded"
    direct = solve(changed(settings, {"solver.method": "direct"}))
    assert current(direct)[-1] == pytest.approx(current(whole)[-1], rel=1e-4)
    part = run(changed(settings, {"time.end": "0.05 us"}))
    assert current(run(settings, part.directory, restart=True))[-1] == pytest.approx(
        current(whole)[-1], rel=2e-3
    )
    assert current(run(whole.job)) == pytest.approx(current(whole), rel=1e-12)


def test_a_diffusivity_that_grows_with_the_concentration():
    """With D = D0 (1 + c / c0), the limiting flux is D0 (c + c^2 / 2 c0) / L."""
    D = {"formula": "1e-9 * (1 + c / 0.0005)", "unit": "m^2/s", "concentration_unit": "M"}
    settings = changed(
        cell("100 um", {"potential": "-0.6 V", "reactions": FAST}, time=STEADY), {"species.Ox.D": D}
    )
    assert current(solve(settings)) == pytest.approx([-F * 1e-9 * 2 / 1e-4], rel=1e-5)


def test_a_reaction_of_half_order_leaves_a_dead_zone():
    """For D c'' = k sqrt(c), the flux into the layer is sqrt(4 D k c^1.5 / 3)."""
    decay = {
        "reactants": {"Red": 1},
        "products": {},
        "orders_forward": {"Red": 0.5},
        "k_forward": "10 mM^0.5/s",
    }
    flux = np.sqrt(4 / 3 * 1e-9 * 10)
    source = {"type": "flux", "fluxes": {"Red": f"{flux} mol/m^2/s"}}
    settings = changed(
        cell("200 um", {}, reactions=[decay], time=STEADY, probes={"wall": [0]}), {"boundaries.xmin": source}
    )
    assert solve(settings).probes["wall_Red_mol_per_m3"] == pytest.approx([1.0], rel=0.003)


def test_a_flux_and_a_velocity_follow_their_formulas():
    flux = {"formula": "1e-6 * t", "unit": "mol/m^2/s", "time_unit": "s"}
    closed = changed(
        cell("100 um", {}, time={"end": "2 s"}),
        {"boundaries": {"xmin": {"type": "flux", "fluxes": {"Red": flux}}}},
    )
    assert solve(closed).totals["Red_mol_per_m2"][-1] == pytest.approx(2e-6, rel=1e-3)
    # A front that is carried along by v = a t moves by a t^2 / 2.
    changes = {
        "mesh.spacing": "5 um",
        "boundaries.xmin": {"type": "inlet", "concentrations": {"Ox": 0}},
        "electrolyte.velocity": [{"formula": "400 * t", "unit": "um/s", "time_unit": "s"}],
        "species.Ox.initial": {"formula": "0.5 + 0.5 * sign(x - 300)", "unit": "mM", "length_unit": "um"},
        "output.fields": ["Ox"],
    }
    result = solve(changed(cell("1 mm", {}, time={"end": "1 s", "tolerance": 1e-3}), changes))
    assert result.field("Ox") == pytest.approx(
        erfc((5e-4 - result.points[:, 0] / 100) / np.sqrt(4e-9)) / 2, abs=0.01
    )


@pytest.mark.parametrize("g", [0.0, -2.0, 3.0])
def test_coverage_follows_the_isotherm(g):
    adsorbed = {"z": 1, "adsorption": {"of": "Ox", "K": "2000 /M"}, "interaction": g}
    exact = brentq(lambda theta: theta * np.exp(g * theta) / (1 - theta) - 2, 0, 1 - 1e-12)
    for start, time in (({"coverage": 0}, STEADY), ({}, {"end": "1 ms"})):
        settings = cell("100 um", {"potential": "0 V", "sites": "1e-5 mol/m^2"}, time=time)
        totals = solve(changed(settings, {"species.S": adsorbed | start})).totals
        assert totals["xmin_S_coverage"] == pytest.approx(exact, rel=1e-5)
        assert totals["S_mol_per_m2"] == pytest.approx(1e-5 * exact, rel=1e-5)


def test_an_adsorbed_couple_has_the_impedance_of_a_capacitance_behind_two_resistances():
    electrode = {
        "potential": "0 V",
        "sites": "1e-5 mol/m^2",
        "resistance": "1e-4 ohm m^2",
        "reactions": [COUPLE | {"k0": "100 /s"}],
    }
    present = {"Ox": {"z": 1, "coverage": 1}, "Red": {"z": 0, "coverage": 0}}
    spectrum = {"electrode": "xmin", "frequencies": ["1 Hz", "100 Hz"]}
    table = solve(cell("1 um", electrode, species=present, time=STEADY, impedance=spectrum)).impedance
    assert table["real_ohm_m2"] == pytest.approx(1e-4 + 2 * THERMAL / (F * 1e-5 * 100), rel=1e-4)
    assert -1 / (2 * np.pi * table["frequency_Hz"] * table["imaginary_ohm_m2"]) == pytest.approx(
        F * 1e-5 / (4 * THERMAL), rel=1e-4
    )


def circuit(potential, **tables):
    """1 ms of RC."""
    electrode = {"potential": potential, "capacitance": "0.1 F/m^2", "resistance": "0.01 ohm m^2"}
    return cell("1 um", electrode, **tables)


def test_a_formula_with_a_sine_and_a_jump():
    formula = {"formula": "10 * sin(2 * t) + where(t > 7.3, 50, 0)", "unit": "mV"}
    result = solve(circuit(formula, time={"end": "12 ms"}))
    t = 1e3 * result.currents["time_s"]
    exact = 2 * (np.cos(2 * t) + 2 * np.sin(2 * t) - np.exp(-t)) / 5 + 5 * np.exp(-(t - 7.3).clip(0)) * (
        t > 7.3
    )
    assert current(result) == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time (ms),E (mV)\n0,0\n2,100\n3,100\n3,0\n5,0\n", {}),
        ("\ufefft/s;Ewe/V\r\n0;0\r\n0,002;0,1\r\n0,003;0,1\r\n0,003;0\r\n0,005;0\r\n", {}),
        ("0 0\n2 0.1\n3 0.1\n3 0\n5 0\n", {"time_unit": "ms", "unit": "V"}),
    ],
)
def test_a_waveform_from_a_file(run, tmp_path, text, keys):
    (tmp_path / "program.csv").write_text(text)
    settings = circuit({"file": "program.csv"} | keys)
    result = solve(settings, tmp_path)
    t = 1e3 * result.currents["time_s"]
    ramp = 5 * (np.exp(-(t - 2).clip(0)) - np.exp(-t))
    assert t[-1] == pytest.approx(5)
    assert current(result) == pytest.approx(ramp - 10 * np.exp(-(t - 3).clip(0)) * (t > 3 + 1e-9), abs=0.02)
    if keys:
        directory = run(settings).directory
        (tmp_path / "program.csv").write_text(text.replace("0.1", "0.2"))
        with pytest.raises(hpcsim.InputError, match="other physics"):
            run(settings, directory, restart=True)


@pytest.mark.parametrize(
    ("scan", "first_part", "levels"),
    [
        ({"square_wave": ["0.1 V", "-0.1 V"], "frequency": "10 Hz"}, 0.05, [-0.025, 0.025]),
        ({"differential_pulse": ["0.1 V", "-0.1 V"], "width": "20 ms", "period": "0.1 s"}, 0.08, [0, -0.025]),
    ],
)
def test_pulse_voltammetry_is_a_sum_of_cottrell_transients(scan, first_part, levels):
    table = solve(
        cell("1 mm", {"potential": scan | {"step": "50 mV", "amplitude": "25 mV"}, "reactions": FAST})
    ).voltammogram
    treads = np.linspace(0.1, -0.1, 5)
    edges = np.append(np.add.outer(0.1 * np.arange(5), [0, first_part]), 0.5)
    jumps = np.diff(1 / (1 + np.exp(np.add.outer(treads, levels).ravel() / THERMAL)), prepend=0)
    ends = [
        -F * np.sqrt(1e-9 / np.pi) * (jumps[:k] / np.sqrt(edges[k] - edges[:k])).sum() for k in range(1, 11)
    ]
    pulse, other = np.reshape(ends, (5, 2)).T[:: 1 if levels[0] else -1]
    assert table["potential_V"] == pytest.approx(treads)
    assert table["forward_A_per_m2"] == pytest.approx(pulse, abs=0.02)
    assert table["net_A_per_m2"] == pytest.approx(pulse - other, abs=0.02)


def test_ac_voltammetry_has_the_reversible_peak_at_45_degrees():
    scan = {
        "ac": ["20 mV", "-20 mV"],
        "rate": "40 mV/s",
        "amplitude": "2 mV",
        "frequency": "25 Hz",
        "start": "0.4 s",
    }
    table = solve(cell("1 mm", {"potential": scan, "reactions": FAST})).voltammogram
    exact = (
        F
        * np.sqrt(50 * np.pi * 1e-9)
        * 0.002
        / (4 * THERMAL)
        / np.cosh(table["potential_V"] / (2 * THERMAL)) ** 2
    )
    for part in ("in_phase", "quadrature"):
        assert table[f"{part}_A_per_m2"][5:] == pytest.approx(exact[5:] / np.sqrt(2), rel=0.01)


@pytest.mark.long
def test_a_cutoff_ends_a_run_normally_with_its_picture(cli, tmp_path):
    """Cottrell's current has fallen to 2 A/m^2 after F^2 D c^2 / (4 pi) seconds."""
    electrode = {"potential": "-0.6 V", "reactions": FAST, "area": "1 cm^2", "cutoff": {"above": "-0.2 mA"}}
    job = write_job(tmp_path / "a.toml", cell("1 mm", electrode, time={"end": "10 s"}))
    assert cli("run", job).returncode == cli("run", job, "--restart").returncode == 0
    result = hpcsim.open_result(tmp_path / "runs/a")
    assert result.total_currents["time_s"][-1] == pytest.approx(F**2 * 1e-9 / (4 * np.pi), rel=0.004)
    assert result.total_currents["xmin_A"][-1] == pytest.approx(-2e-4, rel=2e-4)
    assert (result.summary["status"], result.summary["cutoff"]) == ("finished", "xmin rose to -0.0002 A")
    assert (result.directory / "currents.png").exists()
    (result.directory / "summary.json").unlink()  # as if killed after the last checkpoint
    (result.directory / "currents.png").unlink()
    again = hpcsim.run_job(hpcsim.load_job(job, {"output.picture": False}), result.directory, restart=True)
    assert again.summary["cutoff"] == result.summary["cutoff"]
    assert not (result.directory / "currents.png").exists()


def test_a_particle_fills_at_the_rate_of_its_surface():
    """A constant flux into a sphere leaves its surface q R / 5 D above the mean in the end."""
    flux = {"type": "flux", "fluxes": {"Red": "1e-4 mol/m^2/s"}}
    changes = {"mesh.geometry": "spherical", "boundaries": {"xmax": flux}, "probes.surface": ["10 um"]}
    result = solve(changed(cell("10 um", {}, time={"end": "0.1 s"}), changes))
    assert result.probes["surface_Red_mol_per_m3"][-1] == pytest.approx(3 + 0.2, rel=1e-3)


def test_a_1d_cell_grades_itself_to_the_debye_length():
    wall = {"potential": "0.1 V", "double_layer": "fixed"}
    present = {"P": species(1, 100), "N": species(-1, 100)}
    result = solve(cell("1 mm", wall, species=present, electrolyte={"charge": "poisson"}, time=STEADY))
    assert result.totals["xmin_C_per_m2"] == pytest.approx([0.12723459], rel=0.002)


def test_a_ring_collects_what_albery_and_bruckenstein_say():
    a, b = 1.2**3 - 1, 1.6**3 - 1.2**3

    def G(x):
        root = np.cbrt(x)
        return (
            np.sqrt(3) / (4 * np.pi) * np.log((1 + root) ** 3 / (1 + x))
            + 1.5 / np.pi * np.arctan((2 * root - 1) / np.sqrt(3))
            + 0.25
        )

    exact = 1 - G(a / b) + b ** (2 / 3) * (1 - G(a)) - (1 + a + b) ** (2 / 3) * (1 - G(a / b * (1 + a + b)))
    mesh = {"shape": "slab", "axisymmetric": True, "size": ["4 mm", "10 um"], "spacing": ["50 um", "0.5 um"]}
    mesh["refine"] = [
        {"y": 0, "spacing": "0.03 um"},
        *({"x": x, "spacing": "3 um", "growth": 1.3} for x in ("2 mm", "2.4 mm", "3.2 mm")),
    ]
    mesh["patches"] = {
        "disc": {"face": "ymin", "x": [0, "2 mm"]},
        "ring": {"face": "ymin", "x": ["2.4 mm", "3.2 mm"]},
    }
    sides = {
        name: {"type": "electrode", "potential": V, "reactions": FAST}
        for name, V in (("disc", "-0.5 V"), ("ring", "0.5 V"))
    }
    changes = {
        "mesh": mesh,
        "boundaries": sides | {"ymax": {"type": "bulk"}},
        "electrolyte.rotation": "40 Hz",
    }
    # Their theory is for a thin layer, and so for a large Schmidt number.
    changes |= {"species.Ox.D": "1e-12 m^2/s", "species.Red.D": "1e-12 m^2/s"}
    table = solve(changed(cell("1 m", {}, time=STEADY), changes)).total_currents
    assert -table["ring_A"] / table["disc_A"] == pytest.approx([exact], rel=0.02)


@pytest.mark.parametrize("step", ["0.1 ns", "100 ns"])
def test_the_field_split_solves_poissons_equation_in_time(step):
    settings = charged_patch(6, time={"step": step, "end": step, "adaptive": False})
    settings["mesh"] |= {"size": ["1 um", "24 nm", "24 nm"], "spacing": ["200 nm", "6 nm", "6 nm"]}
    settings["mesh"]["refine"] = [{"x": 0, "spacing": "0.5 nm", "growth": 1.4}]
    direct, split = (solve(settings | {"solver": {"method": method}}) for method in ("direct", "fieldsplit"))
    assert split.totals["patch_C_per_m2"] == pytest.approx(direct.totals["patch_C_per_m2"], rel=1e-5)
    assert split.summary["iterations"]["mean"] < 20 * split.summary["iterations"]["newton_mean"]


@pytest.mark.long
def test_the_manuals_fit(monkeypatch):
    script = (ROOT / "docs/electrochemistry.md").read_text().partition("```python\n")[2].partition("```")[0]
    monkeypatch.chdir(ROOT)
    exec(script, found := {})
    assert [found[name] for name in ("k0", "D", "resistance")] == pytest.approx([3e-5, 7e-10, 1500], rel=0.03)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"boundaries.xmin.resistance": "10 ohm"}, "resistance: this 1D cell has no extent sideways"),
        ({"boundaries.xmin.resistance": "10 V"}, r"expected ohm\*m\^2 or ohm"),
        ({"boundaries.xmin.cutoff": {"below": "1 V", "above": "0 V"}}, "'below' has to be less"),
        ({"boundaries.xmin.potential": {"formula": "log(5 - t)", "unit": "V"}}, "no value at t = 0.005"),
        ({"boundaries.xmin.potential": {"formula": "x", "unit": "V"}}, "can use only t"),
        ({"boundaries.xmin.potential": {"file": "none.csv"}}, "none.csv does not exist"),
        ({"boundaries.xmin.reactions.1.k0": "1 /s"}, "k0: wrong unit"),
        ({"boundaries.xmin.reactions.1.alpha_ox": 0.3}, "takes no 'alpha_ox'"),
        ({"boundaries.xmin.reactions.1.oxidised.Ox": 0.5}, "has 0.5 more than the reduced"),
        ({"species.Red": {"z": 0, "coverage": 0}}, "sites: give them .* reaction 1's adsorbed species"),
        ({"species.Red.mobility": "1e-8 m^2/V/s"}, "without charge takes no 'mobility'"),
        (
            {"species.Ox.D": {"formula": "c_ox", "unit": "m^2/s", "concentration_unit": "M"}},
            "did you mean 'c_Ox'",
        ),
        (
            {"species.Ox.D": {"formula": "0.5 - c", "unit": "m^2/s", "concentration_unit": "mM"}},
            "must be positive",
        ),
        ({"electrolyte.rotation": "30 /s"}, "turns or radians"),
        ({"electrolyte.rotation": "900 rpm", "mesh.geometry": "spherical"}, "xmin of a planar 1D cell"),
        ({"mesh.geometry": "spherical"}, "xmin: this electrode has no area"),
    ],
    ids=str,
)
def test_mistakes_are_named(changes, said):
    with pytest.raises(hpcsim.InputError, match=said):
        solve(changed(cell("1 mm", {"potential": "0 V", "reactions": FAST}, time={"end": "10 ms"}), changes))


@pytest.mark.parametrize(
    ("formula", "brought"),
    [("(t > 503) * (t < 508)", 5), ("(1 + 0 * x) * exp(-(t - 505)^2)", np.sqrt(np.pi))],
)
def test_a_short_pulse_of_flux_is_not_stepped_over(formula, brought):
    flux = {"type": "flux", "fluxes": {"Ox": {"formula": formula, "unit": "mmol/m^2/s"}}}
    settings = cell("100 um", {"potential": "0.4 V", "reactions": FAST}, time={"end": "1 s"})
    totals = solve(changed(settings, {"boundaries.xmax": flux})).totals["Ox_mol_per_m2"]
    assert totals[-1] - 1e-4 == pytest.approx(1e-6 * brought, rel=0.01)


def test_a_smooth_pulse_shortens_the_steps_only_while_it_lasts():
    pulse = {"formula": "0.3 - 0.7 * exp(-(t - 505)^2)", "unit": "V"}
    table = solve(cell("1 mm", {"potential": pulse, "reactions": FAST}, time={"end": "1 s"})).currents
    assert table["xmin_V"].min() == pytest.approx(-0.4, abs=1e-3)
    assert len(table["time_s"]) < 3000


def test_the_second_harmonic_of_a_reversible_couple():
    scan = {"ac": ["150 mV", "-60 mV"], "rate": "100 mV/s", "amplitude": "3 mV", "frequency": "20 Hz"}
    table = solve(cell("1 mm", {"potential": scan, "reactions": FAST})).voltammogram
    half = table["potential_V"] / (2 * THERMAL)
    exact = F * np.sqrt(80 * np.pi * 1e-9) * (0.003 / THERMAL) ** 2 / 16 * np.sinh(half) / np.cosh(half) ** 3
    assert table["second_harmonic_A_per_m2"][3:] == pytest.approx(abs(exact[3:]), abs=0.03 * exact.max())


@pytest.mark.parametrize(
    ("cutoff", "said"),
    [
        ({"above": "-0.2 V"}, "xmin was above -0.2 V from the start"),
        ({"below": "-2 V"}, "xmin ran away towards -2 V"),
    ],
)
def test_a_cutoff_says_how_it_ended_the_run(cutoff, said):
    electrode = {"current": "-3 A/m^2", "cutoff": cutoff, "reactions": FAST}
    assert solve(cell("1 mm", electrode, time={"end": "2 s"})).summary["cutoff"] == said
