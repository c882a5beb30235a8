"""Stimulators, their contacts, and the nerves and fibres that they excite."""

import shutil

import numpy as np
import pytest
from helpers import ROOT, cable_job, changed, cm, difference, nerve_job, small_job, write_job
from mpi4py import MPI

import hpcsim
from hpcsim.job.tissue.stimulation import StimulatorSection
from hpcsim.run.check import check_job

SKIN, PULSE = "stimulators.skin", "stimulators.skin.current"


def thresholds(result):
    return np.array(result.summary["stimulation"]["stimulators"]["skin"]["thresholds_mA"])


def of_units(result, key):
    return [unit[key] for unit in result.summary["motor_units"]]


@pytest.fixture(scope="module")
def evoked(tmp_path_factory):
    return hpcsim.run_job(hpcsim.build_job(nerve_job()), tmp_path_factory.mktemp("evoked"), quiet=True)


@pytest.fixture(scope="module")
def recruited(tmp_path_factory):
    out = tmp_path_factory.mktemp("recruited")
    assert hpcsim.recruit(hpcsim.build_job(nerve_job()), out, quiet=True)
    return hpcsim.open_result(out)


def test_a_pulse_fires_each_unit_after_its_axons_delay(evoked):
    nerve = evoked.summary["stimulation"]["nerves"]["motor"]
    assert thresholds(evoked).max() < 20
    travel = (np.array(nerve["lengths_mm"]) - 30) / nerve["velocities_m_per_s"]
    assert np.ravel(list(evoked.discharges.values())) == pytest.approx(0.5 + travel, abs=0.15)
    assert of_units(evoked, "evoked_ms") == of_units(evoked, "fires_at_ms")
    assert nerve["velocities_m_per_s"] == pytest.approx(5.56 * np.geomspace(7, 11, 4), rel=0.02)
    assert not evoked.summary["warnings"]


def test_only_the_axons_below_the_amplitude_fire(evoked, run):
    between = np.sort(thresholds(evoked))[1:3].mean()
    weak = run(nerve_job({f"{PULSE}.pulse": f"{between} mA"}))
    assert [len(times) for times in weak.discharges.values()] == list(thresholds(evoked) < between)
    assert thresholds(weak) == pytest.approx(thresholds(evoked), rel=0.005)


def test_longer_pulses_need_less_current_and_a_deeper_nerve_more(evoked, run):
    brief = {"time.end": "0.1 ms"}
    short = run(nerve_job(brief | {f"{PULSE}.width": "0.02 ms"}))
    on_top = {f"{SKIN}.cathode": {"centre": cm(3.1, 1, 1.2), "diameter": "8 mm"}}  # the bottom is now nearer
    deep = run(nerve_job(brief | on_top | {"nerves.motor.path": [cm(0.1, 1, 0.5), cm(5, 1, 0.5)]}))
    assert (thresholds(short) > 1.5 * thresholds(evoked)).all()
    assert (thresholds(deep) > 1.3 * thresholds(evoked)).all()


def test_a_voluntary_spike_that_meets_an_evoked_one_is_cancelled(run):
    """The first has passed when the pulse comes, the second meets it, and the third comes after it."""
    changes = {"pool.fires_at": ["0 ms", "25 ms", "50 ms"], f"{PULSE}.start": "25 ms", "time.end": "53 ms"}
    result = run(nerve_job(changes | {"time.step": "0.1 ms", "pool.units": 2}))
    nerve = result.summary["stimulation"]["nerves"]["motor"]
    delays = np.divide(nerve["lengths_mm"], nerve["velocities_m_per_s"])
    assert of_units(result, "cancelled_ms") == [[25.0]] * 2
    for times, (by_pulse,), delay in zip(
        result.discharges.values(), of_units(result, "evoked_ms"), delays, strict=True
    ):
        assert times == pytest.approx([delay, by_pulse, 50 + delay], abs=0.05)
        assert by_pulse < 25 + delay - 0.3


def test_a_voluntary_spike_beside_a_weak_pulse_arrives_as_it_would_alone(run):
    changes = {"pool.fires_at": ["0.4 ms", "20 ms"], f"{PULSE}.pulse": "10 uA", "time.end": "22 ms"}
    result = run(nerve_job(changes | {"time.step": "0.1 ms", "pool.units": 2}))
    assert of_units(result, "cancelled_ms") == of_units(result, "evoked_ms") == [[], []]
    assert np.diff(of_units(result, "fires_at_ms")) == pytest.approx(19.6, abs=0.004)


@pytest.mark.long
def test_a_node_may_come_from_a_file(evoked, run, tmp_path):
    shutil.copy(ROOT / "hpcsim/membrane/library/sweeney.mmt", tmp_path / "node.mmt")
    result = run(nerve_job({"nerves.motor.membrane": {"file": "node.mmt"}, "time.end": "0.1 ms"}))
    assert thresholds(result) == pytest.approx(thresholds(evoked), rel=0.02)


def patch_jobs(coupling, density):
    """An even current through a patch of the skin, from a pad and from [boundaries]."""
    shared = {
        "coupling": coupling,
        "mesh.spacing": cm(0.04, 0.2, 0.2),
        "motor_units.1.fires_at": [],
        "motor_units.2.fires_at": [],
        "motor_units.1.territory.peak": 0.03,
        "motor_units.2.territory.peak": 0.03,
        "boundaries.zmin.type": "ground",
        "solver.rtol": 1e-6,
        "time.end": "2 ms",
    }
    pad = {"centre": cm(1, 0.4, 0.8), "size": cm(0.4, 0.4), "impedance": {"resistance": "10 Mohm*cm^2"}}
    pulse = {"pulse": f"{0.16 * density} mA", "width": "0.5 ms", "phases": 1}
    patch = {"face": "zmax", "x": cm(0.8, 1.2), "y": cm(0.2, 0.6)}
    current = {"type": "current", "current": f"{-density} mA/cm^2", "duration": "0.5 ms"}
    return (
        small_job(shared | {"stimulators.skin": {"cathode": pad, "current": pulse}}),
        small_job(shared | {"mesh.patches.pad": patch, "boundaries.pad": current}),
    )


@pytest.mark.long
def test_fibres_feel_a_pad_as_they_feel_a_current_through_the_boundary(run):
    """The second solves for the whole potential in each step, and shares no code with the pads."""
    pad, boundary = map(run, patch_jobs("two-way", 40))
    during, after = slice(0, 5), slice(6, None)
    assert difference(pad.emg[during], boundary.emg[during]) < 0.01
    assert difference(pad.emg[after], boundary.emg[after]) < 0.02
    assert pad.field("Vm").max() > 0
    assert difference(pad.field("phi", 0), boundary.field("phi", 0)) < 0.02
    one_way = run(patch_jobs("one-way", 40)[0])
    assert difference(one_way.emg[after], pad.emg[after]) < 0.1
    for result in (pad, one_way):
        assert any("2 motor units directly" in warning for warning in result.summary["warnings"])
        assert not any(map(len, result.discharges.values()))
    weak = run(patch_jobs("one-way", 1)[0])
    assert weak.field("Vm").max() < -70 and not weak.summary["warnings"]


@pytest.mark.parametrize("coupling", ["one-way", "two-way"])
def test_a_needle_excites_the_cables_beside_it(run, coupling):
    needle = {
        "cathode": {"tip": cm(1, 0.3, 0.4)},
        "current": {"pulse": "0.5 mA", "width": "0.2 ms", "phases": 1},
    }
    changes = {"coupling": coupling, "stimulators.needle": needle, "boundaries.zmin.type": "ground"}
    result = run(
        cable_job(changes | {"motor_units.1.fires_at": [], "motor_units.2.fires_at": [], "time.end": "1 ms"})
    )
    assert any("directly" in warning for warning in result.summary["warnings"])


def needle_trace(run, impedance, control):
    needle = {"anode": {"tip": cm(1, 0.4, 0.3), "diameter": "0.2 mm", "impedance": impedance}} | control
    changes = {"stimulators.tip": needle | {"excites_fibres": False}, "boundaries.zmin.type": "ground"}
    quiet = {"coupling": "one-way", "mesh.spacing": "1 mm", "tissue.sigma_e": "2 mS/cm", "output.fields": []}
    return run(
        small_job(changes | quiet | {"motor_units": [{"territory": {"shape": "muscle", "peak": 1e-3}}]})
    )


def test_a_needle_has_a_spheres_resistance_and_the_overpotential_of_butler_and_volmer(run):
    kinetics = {"capacitance": "1 uF/cm^2", "exchange_current": "2 A/m^2", "electrons": 2}
    voltage = needle_trace(run, kinetics, {"current": "10 uA"}).stimulators["tip_V"]
    assert voltage[0] == pytest.approx(10e-6 / (4 * np.pi * 0.2 * 1e-4), rel=0.03)
    density, thermal = 10e-6 / (4 * np.pi * 1e-8), 8.314462 * 310.15 / 96485.33
    assert voltage[-1] - voltage[0] == pytest.approx(thermal * np.arcsinh(density / 4), rel=1e-4)


@pytest.mark.long
def test_a_voltage_gives_the_current_that_gave_it(run):
    ohmic = {f"{SKIN}.{side}.impedance": {"resistance": "1 kohm*cm^2"} for side in ("cathode", "anode")}
    by_current = run(nerve_job(ohmic | {"time.end": "1 ms"}))
    volts = by_current.stimulators["skin_V"].max()
    pulse = nerve_job()["stimulators"]["skin"]["current"] | {"pulse": f"{volts} V"}
    by_voltage = run(nerve_job(ohmic | {"time.end": "1 ms", PULSE: None, f"{SKIN}.voltage": pulse}))
    assert volts > 20e-3 * 1e3 * (1 / 0.503 + 1 / 1.92)
    assert by_voltage.stimulators["skin_mA"] == pytest.approx(by_current.stimulators["skin_mA"], abs=1e-4)
    assert thresholds(by_voltage) == pytest.approx(thresholds(by_current), rel=0.005)


@pytest.mark.parametrize(
    ("waveform", "times", "values"),
    [
        ({"pulse": "2 A", "width": "1 s", "phases": 1, "start": "3 s"}, [0, 0, 1, 1], [0, 2, 2, 0]),
        (
            {"pulse": "2 A", "width": "1 s", "ratio": 2, "count": 3, "period": "9 s"},
            [0, 0, 1, 1, 1, 1, 3, 3],
            [0, 2, 2, 0, 0, -1, -1, 0],
        ),
        ("2 A", [0], [2]),
    ],
)
def test_the_first_pulse_of_a_waveform(waveform, times, values):
    section = StimulatorSection.model_validate({"anode": {"tip": [0, 0, 0]}, "current": waveform})
    first = section.control.first_pulse(pause=2.0)
    assert (first.times.tolist(), first.values.tolist()) == (times, values)


@pytest.mark.long
def test_a_run_that_is_continued_has_the_same_pulses_and_discharges(run, tmp_path):
    train = {f"{PULSE}.count": 2, f"{PULSE}.period": "16 ms", "time.step": "0.1 ms", "pool.units": 2}
    whole = run(nerve_job(train | {"time.end": "20 ms"}))
    run(nerve_job(train | {"time.end": "0.6 ms"}), tmp_path / "parts")
    parts = run(nerve_job(train | {"time.end": "20 ms"}), tmp_path / "parts", restart=True)
    assert [len(times) for times in whole.discharges.values()] == [2, 2]
    assert np.array(list(parts.discharges.values())) == pytest.approx(
        np.array(list(whole.discharges.values()))
    )
    assert difference(parts.emg[20:], whole.emg[20:]) < 1e-4
    assert difference(parts.stimulators["skin_V"], whole.stimulators["skin_V"]) < 1e-6


def test_the_curve_is_that_of_the_runs(recruited, evoked, run):
    curve, after = recruited.recruitment, evoked.time_ms > 0.8
    assert list(curve)[:3] == ["current_mA", "units", "peak_mV"]
    assert (np.diff(curve["current_mA"]) > 0).all()
    assert curve["units"] == pytest.approx(
        np.searchsorted(np.sort(thresholds(evoked)), curve["current_mA"]), abs=1
    )
    assert (curve["units"][[0, -1]].tolist(), curve["peak_mV"][0]) == ([0, 4], 0)
    whole = run(nerve_job({"time.end": "7 ms"}))
    assert curve["peak_mV"][-1] == pytest.approx(np.abs(whole.emg[whole.time_ms > 0.8, 0]).max(), rel=0.02)
    assert difference(recruited.emg[after], evoked.emg[after]) < 0.03
    assert (recruited.directory / "recruitment.png").is_file()


@pytest.mark.long
def test_a_train_fuses_its_twitches_and_is_exported(recruited, tmp_path):
    out = shutil.copytree(recruited.directory, tmp_path / "train")
    forces = []
    for period, count in ((500, 1), (25, 16)):
        train = {f"{PULSE}.count": count, f"{PULSE}.period": f"{period} ms", "time.end": "400 ms"}
        assert hpcsim.recruit(hpcsim.build_job(nerve_job(train)), out, restart=True, quiet=True)
        result = hpcsim.open_result(out)
        assert [len(times) for times in result.discharges.values()] == [count] * 4
        forces.append(result.force["muscle"].max())
    assert 0 < 3 * forces[0] < forces[1]
    hpcsim.export(result, "bids", tmp_path / "bids")
    (events,) = (tmp_path / "bids").glob("**/*events.tsv")
    assert len(events.read_text().splitlines()) == 1 + 4 * 16


@pytest.mark.long
def test_the_report_shows_the_stimulation(recruited, evoked):
    for result in (recruited, evoked):
        page = hpcsim.write_report(result).read_text()
        assert 'alt="current density"' in page and 'alt="axons that fired' in page


def test_recruit_replaces_no_run(evoked, recruited):
    job = hpcsim.build_job(nerve_job())
    with pytest.raises(hpcsim.InputError, match="holds a run, and no recruitment curve"):
        hpcsim.recruit(job, evoked.directory, restart=True)
    with pytest.raises(hpcsim.InputError, match="already holds"):
        hpcsim.recruit(job, recruited.directory)
    with pytest.raises(hpcsim.InputError, match="`hpcsim recruit JOB` computes one"):
        _ = evoked.recruitment


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({f"{SKIN}.anode.centre": cm(1, 1, 3)}, r"anode.centre: .* is off the skin"),
        ({f"{SKIN}.anode.centre": cm(0.3, 1, 1.2)}, "anode: the pad runs off the skin"),
        ({f"{SKIN}.anode.centre": cm(2.3, 1, 1.2)}, "anode: it overlaps stimulators.skin.cathode"),
        ({f"{SKIN}.anode": {"tip": cm(1, 1, 1.4)}}, "anode.tip: .* outside the body"),
        ({"boundaries.zmax.type": "ground"}, "cathode: it touches a boundary with a given potential"),
        ({f"{SKIN}.anode": None}, "the currents do not balance"),
        ({f"{SKIN}.cathode.at": "9 cm"}, "only 4.9 cm long"),
        ({f"{SKIN}.cathode.over": "motro", f"{SKIN}.cathode.at": None}, "no nerve or muscle 'motro'.*motor"),
        ({"nerves.motor.path": [cm(0.1, 1, 0.8), cm(4, 1, 0.8), cm(5, 3, 0.8)]}, "the nerve leaves the body"),
        ({"nerves.motor.radius": "15 mm"}, "an axon leaves the body"),
        ({"nerves.motor.path": None}, "only the generated limb"),
        ({"nerves.motor.diameter": ["7 mm", "11 mm"]}, "from 1 to 30 um"),
        (
            {"nerves.motor.membrane": {"name": "sweeney", "parameters": {"gNa": "1 mS/cm^2"}}},
            "conducts no spike",
        ),
        ({"nerves.motor.muscles": ["soleus"]}, r"no table \[muscles.soleus\]"),
        ({PULSE: ["1 mA", "2 mA"]}, "hpcsim recruit"),
        ({f"{PULSE}.gap": "1 ms"}, "one phase"),
        ({"coupling": "two-way"}, "excites_fibres"),
        ({"space": None}, "compartments = 'cables'"),
    ],
)
def test_check_refuses(changes, message):
    with pytest.raises(hpcsim.InputError, match=message):
        check_job(MPI.COMM_SELF, hpcsim.build_job(nerve_job(changes)))


@pytest.mark.long
def test_the_command_gives_the_same_curves_on_three_ranks(cli, recruited, tmp_path):
    second = {"cathode": {"tip": cm(4, 1, 0.5)}, "anode": {"tip": cm(4, 0.3, 0.3)}, "current": "1 mA"}
    second["current"] = {"pulse": "0.1 mA", "width": "0.1 ms", "start": "1 s"}
    write_job(tmp_path / "two.toml", changed(nerve_job(), {"stimulators.needles": second}))
    done = cli("recruit", "two.toml", "-n", 3)
    assert done.returncode == 0, done.stderr
    result = hpcsim.open_result(tmp_path / "runs/two-recruitment")
    assert thresholds(result) == pytest.approx(thresholds(recruited), rel=0.005)
    assert (result.directory / "recruitment-2.csv").is_file()


def test_a_pulse_that_blocks_or_repeats_is_warned_of(run):
    result = run(nerve_job({f"{PULSE}.pulse": "300 mA", "time.end": "4 ms"}))
    facts, counts = result.summary["stimulation"]["stimulators"]["skin"], of_units(result, "evoked_ms")
    assert facts["blocked_units"] == [k for k, times in enumerate(counts, 1) if not times]
    assert facts["repeating_units"] == [k for k, times in enumerate(counts, 1) if len(times) > 1]
    assert any(text.startswith("stimulators.skin: its first pulse") for text in result.summary["warnings"])
