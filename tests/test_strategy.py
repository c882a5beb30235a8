"""The choices of method: what they depend on, and how they are reported."""

import numpy as np
import pytest
from helpers import cm, difference, pool_job, sheet_job, small_job, write_job
from mpi4py import MPI

import hpcsim
from hpcsim.models.catalogue import mesh_for, plan_for

BRIEF = {"time.end": "1 ms", "output.fields": []}
JOBS = {
    "two-way": lambda changes: small_job(BRIEF | changes),
    "one-way": lambda changes: small_job(BRIEF | {"coupling": "one-way"} | changes),
    "continuum": lambda changes: small_job(BRIEF | {"tissue.sigma_i.across": "0.9 mS/cm"} | changes),
}
RECORDINGS = {
    "an ECG": {"ecg.electrodes": {"A": cm(0.2, 0.4, 0.8), "B": cm(1.8, 0.4, 0.8)}},
    "a probe": {"probes": {"P": cm(1, 0.3, 0.4)}},
    "300 channels": {"electrodes.points": [cm(x, 0.4, 0.8) for x in np.linspace(0.1, 1.9, 300).round(4)]},
    "no electrodes": {"electrodes": None},
    "fields": {"output.fields": ["phi", "Vm", "activation"], "output.every": "0.2 ms"},
}


def strategy_of(settings):
    job = hpcsim.build_job(settings)
    return plan_for(job, mesh_for(MPI.COMM_SELF, job)).facts["strategy"]


@pytest.mark.parametrize("job", JOBS)
def test_what_is_recorded_leaves_the_stepping_strategy_alone(job):
    plain = strategy_of(JOBS[job]({}))["stepping"]
    for name, changes in RECORDINGS.items():
        assert strategy_of(JOBS[job](changes))["stepping"] == plain, name


def test_what_is_recorded_leaves_the_state_alone_to_the_last_bit(run):
    last = {"output.fields": ["Vm"]}
    plain = run(JOBS["two-way"](last)).field("Vm")
    assert np.ptp(plain) > 50
    everything = RECORDINGS["an ECG"] | RECORDINGS["a probe"] | RECORDINGS["300 channels"]
    assert np.array_equal(run(JOBS["two-way"](last | everything)).field("Vm"), plain)


def test_check_prints_each_choice_with_its_reason_and_the_summary_keeps_them(cli, run, tmp_path):
    settings = JOBS["continuum"]({})
    printed = cli("check", write_job(tmp_path / "job.toml", settings)).stdout
    assert "compartments: continuum, because sigma_i conducts across the fibres" in printed
    stored = run(settings).summary["strategy"]
    for name, entry in (stored["stepping"] | stored["readout"]).items():
        (line,) = (line for line in printed.splitlines() if line.startswith(f"  {name.replace('_', ' ')}: "))
        assert line.endswith(f", because {entry['reason']}")


def test_a_stimulus_does_not_turn_off_the_skipping_of_rest(run):
    pulse = {
        "box": [cm(0, 0, 0), cm(0.2, 1, 1)],
        "current": "5 mA/cm^3",
        "start": "1 ms",
        "duration": "0.5 ms",
    }
    changes = {"stimuli": [pulse], "solver.rtol": 1e-7, "time.end": "2 ms"}
    skipping, stepping = (run(pool_job(changes | {"solver.skip_rest": flag})) for flag in (True, False))
    assert skipping.summary["strategy"]["stepping"]["skip_rest"]["choice"] is True
    assert difference(skipping.emg, stepping.emg) < 1e-4


def test_inner_iterations_are_counted_and_go_through_a_restart(run, tmp_path):
    def job(end):
        return sheet_job({"model": "bidomain", "space": {"degree": 2}, "time.end": end})

    whole = run(job("1 ms")).summary["iterations"]
    assert whole["inner_mean"] > whole["mean"] > 0
    run(job("0.4 ms"), tmp_path / "parts")
    parts = run(job("1 ms"), tmp_path / "parts", restart=True).summary["iterations"]
    assert [parts[key] for key in ("mean", "inner_mean", "inner_max")] == [
        whole[key] for key in ("mean", "inner_mean", "inner_max")
    ]


def test_the_solves_of_the_lead_fields_are_counted(run):
    counts = run(JOBS["one-way"]({})).summary["iterations"]
    assert counts["max"] == counts["inner_max"] == 0
    assert counts["setup"] >= 3
