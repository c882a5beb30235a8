"""Cell models from files, against a stiff integration of the same files."""

import re

import numpy as np
import pytest
from helpers import ROOT, changed, cm, first_crossing, sheet_job, small_job
from scipy.integrate import solve_ivp

import hpcsim
from hpcsim.cli.cell import cell
from hpcsim.membrane.readers.cellml import read_cellml
from hpcsim.membrane.readers.document import Document
from hpcsim.membrane.readers.myokit_setup import import_myokit

SHORTEN = ("shorten_ocallaghan_davidson_soboleva_2007.cellml", "new_slow_TK_2014_12_08.cellml")
# Each with its potential, what turns that into Vm, its milliseconds, and its own stimulus.
MODELS = {
    "TenTusscher2006Epi.cellml": ("membrane.V", (1, 0), 1, "membrane.i_Stim"),
    "hodgkin_huxley_1952.cellml": ("membrane.V", (1, 0), 1, None),
    "hodgkin_huxley_1952_v2.cellml": ("membrane.V", (-1, -75), 1, "membrane.i_Stim"),
    "luo_rudy_1991.cellml": ("membrane.V", (1, 0), 1, "membrane.I_stim"),
    "ohara_rudy_2011_endo.cellml": ("membrane.v", (1, 0), 1, "membrane.Istim"),
    "paci_hyttinen_aaltosetala_severi_ventricularVersion.cellml": (
        "Membrane.Vm",
        (1000, 0),
        1000,
        "stim_mode.i_stim",
    ),
    "noble_1962_imports/Noble_1962.cellml": ("membrane.V", (1, 0), 1, None),
    SHORTEN[0]: ("wal_environment.vS", (1, 0), 1, "wal_environment.I_HH"),
    SHORTEN[1]: ("wal_environment.vS", (1, 0), 1, None),
}
LEAK = (ROOT / "tests/files/leak.cellml").read_text()


def peak_and_duration(times, V):
    top = V.argmax()
    return V[top], first_crossing(times[top:], -V[top:], -(V[0] + 0.1 * (V[top] - V[0]))) - 1


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long
def test_a_real_model_fires_as_a_stiff_solver_says(data_file, tmp_path, capsys, name):
    path, (potential, (scale, offset), milliseconds, pacing) = data_file(f"cellml/{name}"), MODELS[name]
    cell(str(path), tmp_path / "beat.csv")
    current = float(capsys.readouterr().out.split()[0])
    times, V = np.loadtxt(tmp_path / "beat.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    myokit, model = import_myokit(), read_cellml(path)[0]
    if pacing:
        model.get(pacing).set_rhs(0)
    # myokit's own Python form of the equations, as the file has them.
    writer, index = myokit.formats.python.PythonExpressionWriter(), model.get(potential).index()
    writer.set_lhs_function(
        lambda lhs: "d" * lhs.is_derivative() + "v_" + lhs.var().qname().replace(".", "__")
    )
    states = [writer.ex(myokit.Name(state)) for state in model.states()]
    lines = [writer.eq(equation) for group in model.solvable_order().values() for equation in group]
    body = [f"{', '.join(states)}, = y", *lines, f"return [{', '.join('d' + state for state in states)}]"]
    exec("import math\ndef rates(y):\n    " + "\n    ".join(body), scope := {})
    state, pieces = model.initial_values(as_floats=True), []
    for start, end, push in ((0, 1, 0), (1, 1.5, current / scale), (1.5, times[-1], 0)):

        def rates(_, y, push=push):
            return np.array(scope["rates"](y.tolist())) / milliseconds + push * (np.arange(len(y)) == index)

        piece = solve_ivp(rates, (start, end), state, "LSODA", rtol=1e-8, atol=1e-11, max_step=1.0)
        state, _ = piece.y[:, -1], pieces.append((piece.t, scale * piece.y[index] + offset))
    (peak, duration), expected = peak_and_duration(times, V), peak_and_duration(*np.hstack(pieces))
    assert peak > 0
    assert peak == pytest.approx(expected[0], abs=0.5)
    assert duration == pytest.approx(expected[1], rel=0.005)
    assert (tmp_path / "beat.png").exists()


@pytest.mark.long
def test_shortens_fast_and_slow_fibres_carry_waves_in_one_muscle(data_file, run):
    fast, slow = (str(data_file(f"cellml/{name}")) for name in SHORTEN)
    unit = {"territory": {"shape": "muscle", "peak": 0.5}, "junction": {"at": 0.0}, "fires_at": ["0 ms"]}
    changes = {
        "mesh": {"shape": "slab", "size": cm(1.5, 0.02), "spacing": "0.2 mm"},
        "body": None,
        "electrodes": None,
    }
    changes["motor_units"] = [unit | {"membrane": {"file": file}} for file in (fast, slow)]
    changes |= {"time.end": "8 ms", "output": {"every": "0.25 ms", "fields": ["Vm_1", "Vm_2", "vT"]}}
    result = run(small_job(changes))
    far = result.points[:, 0].argmax()
    for name in ("Vm_1", "Vm_2", "vT"):
        assert max(result.field(name, frame)[far] for frame in range(33)) > (-40 if name == "vT" else 0)
    assert (result.job["tissue"]["Cm"], result.job["motor_units"][1]["Cm"]) == ("1 uF/cm^2", "0.58 uF/cm^2")
    assert result.summary["solver"]["cell_substeps"] > 1


def leaky(tmp_path, text=LEAK, **keys):
    """A passive cell in volts and seconds, which relaxes from -60 to -80 mV with a time constant of 4 ms."""
    (tmp_path / "leak.cellml").write_text(text)
    changes = {
        "tissue.membrane": {"file": "leak.cellml", **keys},
        "stimuli": None,
        "space": {},
        "mesh.spacing": "5 mm",
    }
    return sheet_job(changes | {"time.end": "2 ms", "output.fields": ["Vm", "i_leak"]})


def test_units_are_converted_and_the_models_pacing_is_off(run, tmp_path):
    result = run(leaky(tmp_path))
    assert result.field("Vm") == pytest.approx(-80 + 20 * np.exp(-0.5), abs=1e-3)
    assert result.field("i_leak") == pytest.approx(5 * 0.02 * np.exp(-0.5), rel=1e-4)
    assert result.job["tissue"]["Cm"] == "2 uF/cm^2"
    changes = {"parameters": {"g": "1 mS/cm^2", "E": -0.07}, "initial": {"Vm": "-50 mV"}}
    other = run(changed(leaky(tmp_path, **changes), {"tissue.Cm": "1 uF/cm^2"}))
    assert other.field("Vm") == pytest.approx(-70 + 20 * np.exp(-2), abs=5e-3)


def test_a_harmless_breach_is_a_warning(run, tmp_path):
    broken = LEAK.replace('units="second" public_interface="in"/>', 'units="second"/> oops')
    result = run(leaky(tmp_path, broken))
    assert "leak.cellml breaks CellML's rules" in result.summary["warnings"][0]
    assert result.field("Vm") == pytest.approx(-80 + 20 * np.exp(-0.5), abs=1e-3)


def test_a_myokit_file_runs_without_its_script(run, tmp_path):
    text = (ROOT / "hpcsim/membrane/library/hodgkin-huxley.mmt").read_text()
    (tmp_path / "own.mmt").write_text(f"{text}\n[[script]]\nopen({str(tmp_path / 'ran')!r}, 'w')\n")
    settings = small_job({"time.end": "1 ms", "output.fields": []})
    assert run(changed(settings, {"tissue.membrane": {"file": "own.mmt"}})).emg == pytest.approx(
        run(settings).emg, abs=1e-6
    )
    assert not (tmp_path / "ran").exists()


def test_a_restart_notices_a_changed_model_but_not_a_moved_one(run, tmp_path):
    settings = leaky(tmp_path)
    folder = run(settings).directory
    (tmp_path / "leak.cellml").rename(tmp_path / "moved.cellml")
    later = changed(settings, {"tissue.membrane.file": "moved.cellml", "time.end": "4 ms"})
    assert run(later, folder, restart=True).field("Vm") == pytest.approx(-80 + 20 * np.exp(-1), abs=1e-3)
    (tmp_path / "moved.cellml").write_text(LEAK.replace("-0.08", "-0.09"))
    with pytest.raises(hpcsim.InputError, match=r"tissue\.membrane\.digest was"):
        run(changed(later, {"time.end": "5 ms"}), folder, restart=True)


IMPORT = '<import xmlns:xlink="http://www.w3.org/1999/xlink" xlink:href="{}"/></model>'


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (LEAK.replace("<model", '<!DOCTYPE model [<!ENTITY a "b">]><model'), {}, "declares XML entities"),
        (LEAK.replace("</model>", IMPORT.format("leak.cellml")), {}, "imports itself"),
        (
            LEAK.replace("</model>", IMPORT.format("https://example.invalid/a.cellml")),
            {},
            "only files beside it",
        ),
        (LEAK.replace("i_leak", "i=print(1);x"), {}, "cannot read .* as a cell model"),
        (LEAK[:900], {}, "not valid XML"),
        (LEAK, {"voltage": "g"}, "which state is the membrane potential"),
        (LEAK, {"stimulus": "U"}, "which current is the stimulus"),
        (LEAK, {"parameters": {"G": 1}}, "did you mean 'g'"),
    ],
    ids=range(8),
)
def test_mistakes_are_named(run, tmp_path, text, keys, message):
    with pytest.raises(hpcsim.InputError, match=message):
        run(leaky(tmp_path, text, **keys))


def test_no_name_from_a_file_reaches_a_kernel(tmp_path):
    model = hpcsim.build_job(leaky(tmp_path), tmp_path).cells[0].model
    assert not re.search("leak|pacing|membrane\\.[A-Z]", " ".join([*model.sources.values(), model.observer]))


def test_an_imported_component_brings_its_units(tmp_path):
    (tmp_path / "leak.cellml").write_text(LEAK)
    wanted = '<component name="cell" component_ref="membrane"/>'
    wanted += '<component name="clock" component_ref="environment"/>'
    link = '<map_components component_1="cell" component_2="clock"/>'
    link += '<map_variables variable_1="t" variable_2="t"/>'
    body = IMPORT.format("leak.cellml").replace(
        "/></model>", f">{wanted}</import><connection>{link}</connection>"
    )
    (tmp_path / "top.cellml").write_text(
        f'<model name="top" xmlns="http://www.cellml.org/cellml/1.1#">{body}</model>'
    )
    assert Document(tmp_path / "top.cellml", []).links == [(("cell", "t"), ("clock", "t"))]
    cell(str(tmp_path / "top.cellml"), tmp_path / "beat.csv", end="4 ms", stimulus="0")
    assert np.loadtxt(tmp_path / "beat.csv", delimiter=",", skiprows=1)[-1] == pytest.approx(
        [4, -80 + 20 / np.e]
    )


def test_the_command_writes_states_and_keeps_other_files(cli, tmp_path):
    done = cli(
        "cell",
        "hodgkin-huxley",
        "--out",
        "a.csv",
        "--end",
        "12ms",
        "--also",
        "INa",
        "--set",
        "parameters.gK=30 mS/cm2",
    )
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    assert (done.returncode, table.dtype.names, table["time_ms"][-1]) == (
        0,
        ("time_ms", "Vm_mV", "m", "h", "n", "INa"),
        12,
    )
    assert table["INa"] == pytest.approx(120 * table["m"] ** 3 * table["h"] * (table["Vm_mV"] - 40), rel=1e-6)
    (tmp_path / "b.csv").write_text("mine")
    with pytest.raises(hpcsim.InputError, match="exists; replace it with --overwrite"):
        cell("hodgkin-huxley", tmp_path / "b.csv")
