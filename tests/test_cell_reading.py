"""Cell models as they are really written: stimulus and time, loose CellML, limits, and `cell`'s files."""

import numpy as np
import pytest
from cellml_text import cellml, component
from helpers import changed, sheet_job
from scipy.integrate import solve_ivp
from scipy.special import exprel

import hpcsim
from hpcsim.cli.cell import cell
from hpcsim.job.tissue.membrane import read_cell
from hpcsim.membrane.codegen.writing import at_start, derivatives
from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.readers.cellml import parse_cellml
from hpcsim.support import limits


def run_fault(folder):
    result = hpcsim.run_job(hpcsim.load_job(folder / "job.toml"), folder / "out", quiet=True)
    return result, np.loadtxt(folder / "out/probes.csv", delimiter=",", skiprows=1)[:, 1]


def test_a_factor_that_depends_on_time_is_no_stimulus(fault):
    result, V = run_fault(fault("time-factor-zeroed"))
    assert V.max() == pytest.approx(30.74, abs=0.01)
    assert "depends on time through sodium.unblocked" in result.summary["warnings"][0]


@pytest.mark.parametrize("name", ["rem", "tanh", "two-starts", "flipped"])
def test_cellml_that_a_release_got_wrong(fault, name):
    assert run_fault(fault(f"cellml-{name}"))[1][-1] == pytest.approx(-72.642, abs=5e-4)


@pytest.mark.parametrize(
    ("name", "alpha"),
    [("numerator", lambda u: 10 * exprel(-u)), ("sinh", lambda u: 10 / exprel(-u))],
)
def test_a_run_may_start_on_a_singularity(fault, name, alpha):
    def rates(_, y):
        return [-0.1 * (y[0] + 75) - 0.01 * y[1], 0.1 * alpha((y[0] + 50) / 10) * (1 - y[1]) - y[1]]

    right = solve_ivp(rates, (0, 2), [-50, 0], rtol=1e-10).y[0, -1]
    assert run_fault(fault(f"singularity-{name}"))[1][-1] == pytest.approx(right, abs=1e-4)


def myokit_file(tmp_path, *lines, **keys):
    head = ["[[model]]", "m.V = -80", "[m]", "t = 0 in [ms] bind time"]
    (tmp_path / "m.mmt").write_text("\n".join([*head, *lines, ""]))
    return {"file": str(tmp_path / "m.mmt"), **keys}


PULSE, PACE = "if(t < 1, 1, 0)", "pace = 1 bind pace"


@pytest.mark.parametrize(
    ("lines", "stimulus"),
    [
        ([f"s = {PULSE}", "dot(V) = -(0.1 * (V + 80) - s) / 2"], "s"),
        ([PACE, "s = 5 * pace", "dot(V) = s - 0.1 * (V + 80)"], "s"),
        ([PACE, "dot(V) = 5 * pace - 0.1 * (V + 80)"], "pace"),
        ([f"i_stim = {PULSE}", "f = t", "dot(V) = i_stim - f * (V + 80)"], "i_stim"),
        ([f"E = {PULSE}", "dot(V) = -0.1 * (V - E)"], None),
        ([f"E = {PULSE} in [mV]", "dot(V) = 0.1 * E - 0.1 * V"], None),
        ([f"s = {PULSE}", "dot(V) = s - s * 0.1 * (V + 80)"], None),
        ([PACE, "dot(V) = -pace * (V + 80)"], None),
        (["I_st = 0.1 * (V + 80)", "dot(V) = -I_st"], None),
    ],
)
def test_only_an_added_current_is_taken_for_the_stimulus(tmp_path, lines, stimulus):
    said = read_cell(myokit_file(tmp_path, *lines)).model.warnings
    named = [warning.split()[1] for warning in said if "taken for its stimulus" in warning]
    assert named == [f"m.{stimulus}"] * (stimulus is not None)


def test_a_protocol_and_other_bindings_keep_their_meaning(tmp_path):
    lines = [PACE, "k = 3 bind temperature", "dot(V) = k * pace", "[[protocol]]", "2 1 0.5 2 3"]
    model = read_cell(myokit_file(tmp_path, *lines, stimulus="none")).model
    V = np.array([0.0])
    Membrane(model, "midpoint", 1.0, {}).advance(V, np.empty((0, 1)), 0, np.zeros(1), 0.0, 8.0, 80, time=2.0)
    assert pytest.approx(3 * 2 * 0.5 * 2) == V  # the pulses at 3 and 5 ms
    assert any("m.k is bound to temperature" in warning for warning in model.warnings)


def test_the_time_is_right_in_substeps_output_and_restarts(run, tmp_path):
    """The midpoint rule is exact for this model, whose time is in seconds."""
    membrane = myokit_file(tmp_path, "ramp = 2e6 * t", "dot(V) = ramp", stimulus="none")
    (tmp_path / "m.mmt").write_text((tmp_path / "m.mmt").read_text().replace("[ms]", "[s]"))
    changes = {"tissue.membrane": membrane, "stimuli": None, "space": {}, "mesh.spacing": "5 mm"}
    job = sheet_job(changes | {"time.end": "1 ms", "time.cell_substeps": 3, "output.fields": ["Vm", "ramp"]})
    result = run(changed(job, {"time.end": "2 ms"}), run(job).directory, restart=True)
    assert result.field("Vm") == pytest.approx(-80 + 2**2, abs=1e-5)
    assert result.field("ramp") == pytest.approx(4000)


RATE, DRIVE, PLAIN = ("diff", "V"), ("minus", "E", "V"), ["t ms", "V mV -60", "E mV -80"]
# In each, V starts at -60 mV and falls by 20 mV/ms.
LOOSE = {
    "derivative on the right": ([component("a", PLAIN, (DRIVE, RATE))], ""),
    "derivative in a sum": (
        [component("a", PLAIN, (0, ("minus", ("times", 2, DRIVE), ("times", RATE, 2))))],
        "",
    ),
    "names turned round": (
        [component("a", [*PLAIN, "x mV", "y mV"], ("x", RATE), ("y", "x"), (DRIVE, "y"))],
        "",
    ),
    "value and equation": ([component("a", [*PLAIN, "x mV 0"], (RATE, "x"), ("x", DRIVE))], ""),
    "time with a value": ([component("a", ["t ms 0", *PLAIN[1:]], (RATE, DRIVE))], ""),
    "start by name": ([component("a", ["t ms", "V mV V0", "V0 mV -60", "E mV -80"], (RATE, DRIVE))], ""),
    "constant from a state": (
        [component("a", [*PLAIN, "V0 mV V"], (RATE, ("minus", "E", "V0")))],
        "",
    ),
    "start in another unit": (
        [component("a", ["t ms", "V mV", "E mV -80"], (RATE, DRIVE)), component("b", ["V volt -0.06"])],
        "V",
    ),
    "start by a name in another unit": (
        [
            component("a", ["t ms", "V mV V0", "V0 mV", "E mV -80"], (RATE, DRIVE)),
            component("b", ["V0 volt -0.06"]),
        ],
        "V0",
    ),
    "time in two units": (
        [
            component("b", ["t second", "w dimensionless 0"], (("diff", "w"), 1)),
            component("a", PLAIN, (RATE, DRIVE)),
        ],
        "t",
    ),
}


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("name", LOOSE)
def test_loose_cellml(tmp_path, name, version):
    (path := tmp_path / "m.cellml").write_text(
        cellml(version, *LOOSE[name][0], shared=LOOSE[name][1].split())
    )
    model = parse_cellml(path)[0]
    (states, parameters), k = at_start(model), [state.name for state in model.states].index("a.V")
    rate = derivatives(model)(states, parameters)[k] * 1e-3 / model.time.unit.multiplier()
    assert (states[k], rate) == pytest.approx((-60, -20))
    assert read_cell({"file": str(path)}).model.files == (path,)


def test_a_chain_of_variables_is_not_written_out(fault, tmp_path):
    def rate(_, V):
        a = V / 100
        for _ in range(39):
            a = np.sin(a) * np.cos(a) + a / 2
        return -1e-3 * a

    cell(str(fault("slow") / "chain.mmt"), tmp_path / "a.csv", end="5 ms", step="0.025 ms", stimulus="0")
    last = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)[-1, 1]
    assert last == pytest.approx(solve_ivp(rate, (0, 5), [-80], rtol=1e-10).y[0, -1], abs=1e-6)


def test_long_chains_and_sums_load(tmp_path):
    chain = [f"a{k} = a{k + 1} * a{k + 1} / (1 + a{k + 1})" for k in range(1200)]
    total = " + ".join(f"a{k}" for k in range(600))
    model = read_cell(myokit_file(tmp_path, *chain, "a1200 = exp(V)", f"dot(V) = {total}")).model
    assert len(model.variables) == 1201


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([f"a{k} = 1" for k in range(limits.CELL_MODEL_VARIABLES.most)], "variables in a cell model exceed"),
        (["a = " + "V + " * limits.CELL_MODEL_TERMS.most + "1"], "terms in a cell model exceed"),
        (["a = " + "sin(" * 151 + "V" + ")" * 151], "levels of nesting"),
        (["a = b", "b = a"], "defined by each other: m.a, m.b"),
        (["a = dot(V)", "dot(V) = a"], "defined by each other"),
    ],
    ids=range(5),
)
def test_excess_and_circles_are_refused(tmp_path, lines, message):
    with pytest.raises(hpcsim.InputError, match=message):
        read_cell(myokit_file(tmp_path, *lines, *["dot(V) = 0"] * ("dot(V) = a" not in lines)))


@pytest.mark.parametrize(("end", "step"), [("200s", "1ns"), ("201s", None), (None, "0.1ns")])
def test_an_endless_beat_is_refused(tmp_path, end, step):
    with pytest.raises(hpcsim.InputError, match=r"of a single cell.* exceed the limit"):
        cell("hodgkin-huxley", tmp_path / "a.csv", end=end, step=step)


def test_the_command_replaces_only_what_it_wrote(tmp_path):
    def write():
        cell("fitzhugh-nagumo", tmp_path / "a.csv", end="2 ms", step="0.025 ms", stimulus="0")

    write()
    write()
    for path in (tmp_path / "a.csv", tmp_path / "a.png"):
        own = path.read_bytes()
        path.write_bytes(edited := own[:100] + b"7" + own[100:])
        with pytest.raises(hpcsim.InputError, match="exists; replace it with --overwrite"):
            write()
        assert path.read_bytes() == edited
        path.write_bytes(own)


def test_a_kernel_that_is_split_gives_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcsim.membrane.codegen.module.LONGEST", 0)
    monkeypatch.setattr("hpcsim.membrane.codegen.splitting._PART", 5)
    lines = [
        "k = 2",
        "half = k / 4",
        "on = if(t > 1 and V < 0 and k > 1, half, 0)",
        "dot(V) = -on * (V + 60)",
    ]
    membrane = Membrane(read_cell(myokit_file(tmp_path, *lines)).model, "rush-larsen", 1.0, {})
    V, gates = np.array([-80.0, 10.0]), np.empty((0, 2))
    assert "part2(" in membrane.model.sources["rush-larsen"]
    membrane.advance(V, gates, 0, np.zeros(2), 0.0, 2.0, 4, time=0.25)
    assert list(V) == pytest.approx([-60 - 20 * 0.75**2, 10])  # two of the four steps come after 1 ms
    assert membrane.observe("on", V, gates, 0, 2.0) == pytest.approx([0.5, 0])
