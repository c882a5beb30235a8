"""The monodomain and the bidomain, against closed forms and against each other."""

import meshio
import numpy as np
import pytest
from helpers import box, changed, cm, first_crossing, sheet_job, write_gmsh
from mpi4py import MPI
from scipy.integrate import solve_ivp

import hpcsim
from hpcsim.fem.assembly.forms import mass, stiffness
from hpcsim.fem.assembly.integrands import Conductivity, Integrand
from hpcsim.fem.samples import in_cells
from hpcsim.verification.findings import fitted_order
from hpcsim.verification.manufactured import oblique
from hpcsim.verification.meshes import jittered, unstructured

SELF = MPI.COMM_SELF
PASSIVE = {"name": "fitzhugh-nagumo", "parameters": {"k": 0, "epsilon": 0}}
BATH = {
    "model": "bidomain",
    "mesh.layers": [{"name": "bath", "thickness": "2 mm"}],
    "body.bath.sigma": "9 mS/cm",
}
SPACES = [
    {"degree": 1},
    {"degree": 3},
    {"family": "dg", "degree": 2},
    {"family": "dg", "degree": 2, "potential": "dg"},
]


@pytest.mark.parametrize(
    ("model", "space"),
    [
        ("monodomain", {"family": "dg", "degree": 5}),
        ("bidomain", {"family": "cg", "degree": 3}),
        ("bidomain", {"family": "dg", "degree": 3}),
        ("bidomain", {"family": "dg", "degree": 3, "potential": "dg", "form": "nipg"}),
    ],
    ids=str,
)
def test_orders_in_space(bench, model, space):
    counts = np.array([4, 8])
    found = [
        oblique(2).errors(bench, model, unstructured(SELF, 2, n), space, {"step": "2e-4 ms"}, 2e-3)
        for n in counts
    ]
    for field in found[0]:
        L2, H1 = (fitted_order(1 / counts, norms) for norms in np.transpose([run[field] for run in found]))
        assert pytest.approx(space["degree"], abs=0.3) == H1
        assert "form" in space or pytest.approx(space["degree"] + 1, abs=0.3) == L2


@pytest.mark.parametrize(
    ("model", "scheme", "theta"),
    [("monodomain", "theta", theta) for theta in (0.0, 0.7)]
    + [("bidomain", scheme, 1.0) for scheme in ("semi-implicit", "quasi-implicit")],
)
def test_a_step_solves_the_schemes_own_equations(bench, model, scheme, theta):
    """As dense matrices in phi_i and phi_e, with Am = Cm = 1 and a cell without units."""
    k, a, epsilon, gamma, dt = 19.5, 0.013, 1.2, 0.1, 0.01
    tissue = {
        "sigma_i": "0.02 mS/cm",
        "sigma_e": "0.05 mS/cm" if model == "bidomain" else None,
        "Am": "1 /cm",
        "membrane": {"name": "fitzhugh-nagumo", "parameters": {"rest": 0, "amplitude": "1 mV"}},
        "initial_Vm": {"formula": "x^2 * y", "unit": "mV"},
        "initial_states": {"w": {"formula": "0.3 * y"}},
    }
    time = {"end": f"{2 * dt} ms", "step": f"{dt} ms", "scheme": scheme, "theta": theta}
    settings = {"model": model, "tissue": tissue, "time": time, "solver": {"rtol": 1e-10}}
    settings["space"] = {"family": "dg", "potential": "dg"}
    *_, (done, stepped, anatomy) = bench.steps(settings, unstructured(SELF, 2, 4))
    space, cells = anatomy.spaces.inner, Integrand(anatomy.mesh.cells[0])
    M, A = mass(space, [cells]).toarray(), stiffness(space, [(cells, Conductivity(1.0, 1.0))]).toarray()
    (samples,) = in_cells(space, anatomy.mesh.cells, spare=3)
    x, y, _ = space.interpolated(anatomy.mesh.points).T
    V, w = map(space.conversion(None, to_values=False), (x**2 * y, 0.3 * y))
    for _ in range(2):
        c = k * (samples.values(V) - a) * (samples.values(V) - 1)
        C = np.array([samples.load(c * samples.values(column)) for column in np.eye(len(V))])
        damping = 1 + epsilon * gamma * dt
        if scheme == "quasi-implicit":
            Q, R = M / dt + C + epsilon * dt / damping * M, M @ (V / dt - w / damping)
        else:
            w = (w + epsilon * dt * V) / damping
            Q, R = M / dt + C, M @ (V / dt - w)
        if model == "monodomain":
            V = np.linalg.solve(M / dt + theta * (0.02 * A + C), R - (1 - theta) * (0.02 * A + C) @ V)
        else:
            both = np.linalg.lstsq(
                np.block([[Q + 0.02 * A, -Q], [-Q, Q + 0.05 * A]]), np.append(R, -R), rcond=1e-12
            )[0]
            V = np.subtract(*np.split(both, 2))
        if scheme == "quasi-implicit":
            w = (w + epsilon * dt * V) / damping
    assert stepped.field("Vm", done) == pytest.approx(space.conversion(None, to_values=True)(V), abs=1e-7)


@pytest.mark.parametrize("space", SPACES[:3], ids=str)
@pytest.mark.parametrize(("cells", "spacing"), [("tetrahedra", 0.3), ("hexahedra", 0.11)])
def test_a_train_delivers_its_charge_on_any_mesh(bench, space, cells, spacing):
    stimulus = {
        "box": [cm(0.31, -1, 0.1), cm(0.1, 0.07, 0.33)],
        "current": "1 mA/cm^3",
        "duration": "0.013 ms",
    }
    stimulus |= {"start": "0.01 ms", "period": "0.04 ms", "count": 3}
    tissue = {"sigma_i": "1 mS/cm", "membrane": PASSIVE}
    settings = {"model": "monodomain", "space": space, "tissue": tissue, "stimuli": [stimulus]}
    settings |= {"time": {"end": "0.2 ms", "step": "0.05 ms"}, "solver": {"rtol": 1e-9}}
    source = (
        jittered(SELF, (0.5, 0.4, 0.4), spacing, cells)
        if cells == "tetrahedra"
        else box((0.5, 0.4, 0.4), [spacing] * 3)
    )
    *_, (done, model, anatomy) = bench.steps(settings, source)
    space = anatomy.spaces.inner
    (samples,) = in_cells(space, anatomy.mesh.cells)
    rise = samples.values(space.conversion(None, to_values=False)(model.field("Vm", done) + 85))
    assert 500 * (samples.weights * rise).sum() == pytest.approx(
        1000 * 3 * 0.013 * 0.21 * 0.07 * 0.23, rel=1e-7
    )


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_with_equal_anisotropy_the_bidomain_is_the_monodomain(run, space):
    settings = sheet_job({"space": space, "tissue.sigma_e": {"along": "9 mS/cm", "across": "3 mS/cm"}})
    one, two = run(settings), run(settings | {"model": "bidomain"})
    is_mixed = space == SPACES[2]  # whose continuous phi cannot follow V's jumps
    assert two.activation["on a vertex"] == pytest.approx(
        one.activation["on a vertex"], abs=0.02 if is_mixed else 2e-3
    )
    assert np.polyfit(two.field("Vm"), two.field("phi"), 1)[0] == pytest.approx(-0.4, rel=2e-3)


@pytest.mark.parametrize("method", ["schur", "monolithic"])
@pytest.mark.parametrize("space", SPACES, ids=str)
def test_a_current_in_the_bath_reaches_the_ground_by_ohms_law(run, space, method):
    """It is injected evenly in the bath, and crosses tissue whose cells do not conduct that way."""
    changes = {
        "space": space,
        "tissue.fibres": [1, 0],
        "tissue.sigma_i.across": "0 mS/cm",
        "time.end": "0.2 ms",
    }
    changes["stimuli"] = [{"type": "extracellular", "regions": ["bath"], "current": "90 uA/cm^3"}]
    changes["ecg.electrodes"] = {"inside": cm(0.33, 0.25), "top": cm(0.5, 0.7)}
    changes |= {
        "boundaries.ymin.type": "ground",
        "solver": {"method": method, "rtol": 1e-8},
        "ecg.rate": "5 kHz",
    }
    ecg = run(sheet_job(BATH | changes)).ecg
    assert (ecg["inside"][-1], ecg["top"][-1]) == pytest.approx(
        (0.75, 1.5 + 0.2), abs=0.01 if space == SPACES[0] else 1e-6
    )


@pytest.mark.parametrize("space", SPACES[:3], ids=str)
def test_the_lead_integral_of_a_uniform_gradient_is_a_dipoles(run, space):
    electrodes = {"RA": cm(-80, 0, 60), "LA": cm(90, 2, 0), "LL": cm(0, 90, 0), "V1": cm(60, 0, 80)}
    changes = {
        "space": space,
        "stimuli": None,
        "time.end": "0.1 ms",
        "ecg": {"electrodes": electrodes, "thickness": "2 mm"},
    }
    changes["tissue.initial_Vm"] = {"formula": "-85 + 3 * x", "unit": "mV"}
    ecg = run(sheet_job(changes)).ecg
    fibre = np.array([2, 1, 0]) / np.sqrt(5)
    dipole = -0.5 * 0.2 * 3 * (2 * np.array([1, 0, 0]) + 4 * fibre[0] * fibre)
    offsets = {
        name: np.array([float(x.split()[0]) for x in at]) - [0.5, 0.25, 0] for name, at in electrodes.items()
    }
    phi = {name: dipole @ r / (4 * np.pi * 2 * np.linalg.norm(r) ** 3) for name, r in offsets.items()}
    wilson = (phi["RA"] + phi["LA"] + phi["LL"]) / 3
    assert list(ecg) == ["time_ms", "I", "II", "III", "aVR", "aVL", "aVF", "V1"]
    found = [ecg[lead][0] for lead in ("I", "aVF", "V1")]
    assert found == pytest.approx(
        [phi["LA"] - phi["RA"], 1.5 * (phi["LL"] - wilson), phi["V1"] - wilson], rel=1e-3
    )


def test_maps_and_probes_time_each_beat_of_each_regions_cell(run):
    """Without diffusion every point is a cell by itself."""
    epsilons = {"muscle": 0.1, "top": 0.2}
    changes = {"mesh.layers": [{"name": "top", "thickness": "2 mm"}], "tissue.regions": list(epsilons)}
    changes |= {
        "tissue.sigma_i": "1e-9 mS/cm",
        "tissue.membrane.parameters.epsilon": epsilons,
        "mesh.spacing": "5 mm",
    }
    changes["stimuli"] = [{"current": "40 mA/cm^3", "duration": "1 ms", "period": "30 ms"}]
    changes |= {"time": {"end": "50 ms", "step": "0.05 ms"}, "output.every": "50 ms"}
    result = run(sheet_job(changes | {"probes": {"muscle": cm(0.2, 0.2), "top": cm(0.2, 0.6)}}))
    for region, epsilon in epsilons.items():

        def rates(time, state, epsilon=epsilon):
            u, w = state
            return [0.8 * (time % 30 < 1) - 4 * u * (u - 0.1) * (u - 1) - w, epsilon * (u - 0.5 * w)]

        times = np.linspace(0, 50, 50001)
        u = solve_ivp(rates, (0, 50), [0, 0], t_eval=times, rtol=1e-9, max_step=0.05).y[0]
        beats = times[1:][(u[:-1] < 0.5) & (u[1:] >= 0.5)]
        ended = times[(times > beats[1]) & (u < 0.1 * u[times > beats[1]].max())][0]
        assert result.activation[region] == pytest.approx(beats, abs=0.005)
        inside = result.points[:, 1] > 0.55 if region == "top" else result.points[:, 1] < 0.45
        assert result.field("activation")[inside] == pytest.approx(beats[1], abs=0.005)
        assert result.field("repolarisation")[inside] == pytest.approx(ended, abs=0.005)
        assert result.probes[region] == pytest.approx(100 * u[::100] - 85, abs=0.3)
    assert np.isnan(result.field("activation", 0)).all()


@pytest.mark.long
@pytest.mark.parametrize("space", SPACES[1:3], ids=str)
def test_regions_may_have_different_cell_models(run, space):
    membrane = {"muscle": "ten-tusscher-2006-endo", "top": {"name": "hodgkin-huxley"}}
    changes = {
        "mesh.layers": [{"name": "top", "thickness": "2 mm"}],
        "tissue.regions": list(membrane),
        "stimuli": None,
    }
    changes |= {"space": space, "tissue.membrane": membrane, "time": {"end": "0.1 ms", "step": "0.02 ms"}}
    result = run(sheet_job(changes | {"probes": {"a": cm(0.5, 0), "b": cm(0.5, 0.7)}}))
    assert (result.probes["a"][-1], result.probes["b"][-1]) == pytest.approx((-85.23, -75), abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize("space", SPACES[1:], ids=str)
def test_a_folded_sheet_conducts_as_the_flat_one(run, tmp_path, space):
    """Its fibres are a field on the nodes, with random signs."""
    settings = sheet_job({"model": "bidomain", "space": space, "tissue.fibres": [0, 1], "time.end": "8 ms"})
    source = box((1, 0.5), (0.1, 0.1), cells="triangles")
    source.points[:] = [(min(x, 0.4), y, max(x - 0.4, 0)) for x, y, _ in source.points]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(source.points), 1))
    mesh = write_gmsh(tmp_path / "fold.msh", source, point_data={"fibres": signs * [0, 1, 0]})
    changes = {"mesh": mesh, "tissue.fibres": {"field": "fibres"}, "probes.on a vertex": cm(0.4, 0.3, 0.1)}
    folded, flat = run(changed(settings, changes)), run(changed(settings, {"mesh.spacing": "1 mm"}))
    assert folded.activation["on a vertex"] == pytest.approx(flat.activation["on a vertex"], abs=0.02)
    assert len(flat.activation["on a vertex"]) == 1


@pytest.mark.parametrize("space", SPACES[1:3], ids=str)
def test_viewers_get_the_polynomials_on_subdivided_cells(run, space):
    start = {"formula": "-85 + x * y", "unit": "mV"}
    result = run(sheet_job({"space": space, "tissue.initial_Vm": start, "time.end": "0.1 ms"}))
    with meshio.xdmf.TimeSeriesReader(result.directory / "fields.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
        _, fields, _ = reader.read_data(0)
    assert len(cells.data) == 100 * space["degree"] ** 2
    assert fields["Vm"] == pytest.approx(-85 + points[:, 0] * points[:, 1])
    assert np.array_equal(points, result.points)


@pytest.mark.parametrize("changes", [{}, BATH | {"space.potential": "dg"}, {"time.scheme": "theta"}], ids=str)
def test_a_restart_repeats_the_run_to_the_byte(run, changes):
    settings = sheet_job(changes | {"ecg.electrodes.a": cm(1, 0.7)})
    whole, part = run(settings), run(changed(settings, {"time.end": "2 ms"}))
    continued = run(settings, part.directory, restart=True)
    for name in ("activation.csv", "probes.csv", "ecg.csv"):
        assert (continued.directory / name).read_bytes() == (whole.directory / name).read_bytes()
    assert np.array_equal(continued.field("activation"), whole.field("activation"), equal_nan=True)


def test_a_restart_with_other_probes_keeps_the_old_rows(run):
    part = run(sheet_job({"time.end": "2 ms"}))
    before = (part.directory / "activation.csv").read_text()
    continued = run(sheet_job({"probes.near": None}), part.directory, restart=True)
    assert (part.directory / "activation.until-20.csv").read_text() == before
    assert list(continued.activation) == ["on a vertex"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stimuli.1.box": [cm(2, 2), cm(3, 3)]}, "stimuli.1: no part of the tissue lies within it"),
        ({"stimuli.1.regions": ["musle"]}, "did you mean 'muscle'"),
        ({"stimuli.1.count": 3}, "a train of pulses needs 'period'"),
        ({"stimuli.1.current": "1 uA/cm^2"}, "expected a current per volume"),
        ({"stimuli.1.type": "extracellular"}, "the monodomain has no extracellular potential"),
        ({"model": "bidomain", "stimuli.1.type": "intracellular"}, "stimuli: at .* has nowhere to go"),
        ({"model": "bidomain", "tissue.sigma_e": None}, "tissue.sigma_e: this key is missing"),
        ({"probes.far": cm(3, 0)}, "probes.far: .* lies 2 cm outside the tissue"),
        ({"probes.a,b": cm(0, 0)}, "a column.s name begins with"),
        (
            {"time.scheme": "semi-implicit", "tissue.membrane": "hodgkin-huxley"},
            r"needs a current c\(V\) V \+ w",
        ),
        ({"space": {"degree": {"muscle": 2}}}, "needs family = 'dg'"),
        ({"space.degree": {"heart": 2}}, "space.degree: the mesh has no region 'heart'"),
        ({"space.degree": 9}, "from 1 to 8"),
        ({"space.mass": "lumped"}, "only family 'cg' of degree 1"),
        (
            {"tissue.sigma_i": dict.fromkeys(("along", "sheet", "normal"), "1 mS/cm")},
            "tissue.sheets: a conductivity",
        ),
        ({"tissue.initial_states.m": 1}, "the cell model has no such state"),
        ({"tissue.membrane": {"heart": "hodgkin-huxley"}}, "the tissue has no region 'heart'"),
        ({"motor_units": [{}]}, "only model = 'multidomain' has motor units"),
    ],
    ids=str,
)
def test_mistakes_are_named(run, changes, message):
    with pytest.raises(hpcsim.InputError, match=message):
        run(sheet_job(changes))


def test_a_stimulus_that_fires_nothing_is_reported(run):
    result = run(sheet_job({"stimuli.1.current": "1 mA/cm^3", "time.end": "2 ms"}))
    assert result.summary["warnings"] == ["the stimuli activated no tissue"]


def test_the_order_of_regions_in_a_job_does_not_matter(run):
    changes = {"mesh.layers": [{"name": "top", "thickness": "2 mm"}], "tissue.regions": ["muscle", "top"]}
    changes |= {"space": {}, "time": {"end": "0.1 ms", "step": "0.02 ms"}}
    cells = [("muscle", "fitzhugh-nagumo"), ("top", "hodgkin-huxley")]
    first, second = (
        run(sheet_job(changes | {"tissue.membrane": dict(order)})) for order in (cells, cells[::-1])
    )
    assert np.array_equal(first.field("Vm"), second.field("Vm"))


def test_a_beat_under_way_repolarises_at_a_given_level(run):
    changes = {"tissue.initial_Vm": "10 mV", "stimuli": None, "mesh.spacing": "5 mm", "time.end": "15 ms"}
    result = run(sheet_job(changes | {"output": {"every": "15 ms", "repolarisation_level": "-60 mV"}}))
    expected = first_crossing(result.probes["time_ms"], -result.probes["near"], 60)
    assert result.field("repolarisation") == pytest.approx(expected, abs=1e-4)
    assert np.isnan(result.field("activation")).all()


def test_sheets_across_a_surface_leave_it_the_normal_conductivity(run):
    sigma = {"along": "6 mS/cm", "sheet": "5 mS/cm", "normal": "2 mS/cm"}
    layered = run(sheet_job({"tissue.sigma_i": sigma, "tissue.sheets": [0, 1e-9, 1]}))
    assert layered.field("Vm") == pytest.approx(run(sheet_job()).field("Vm"), abs=1e-3)


def test_a_users_own_tables_are_neither_deleted_nor_replaced(run):
    without = sheet_job({"probes": None, "time.end": "0.1 ms"})
    folder = run(without).directory
    (folder / "activation.csv").write_text("mine")
    run(without, folder, overwrite=True)
    with pytest.raises(hpcsim.InputError, match=r"activation\.csv would be replaced"):
        run(sheet_job(), folder, overwrite=True)
    assert (folder / "activation.csv").read_text() == "mine"
