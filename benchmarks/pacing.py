"""The cost of a paced beat, and the error after 100 beats of 1 s against scipy's LSODA. Two minutes."""

import sys
import time
from pathlib import Path
from typing import Any

from common import DATA, header, row

from hpcsim.job.tissue.membrane import read_cell
from hpcsim.membrane.compiled import Membrane
from hpcsim.membrane.pacing import Pacing, pace, pacing_stimulus
from hpcsim.membrane.readers.myokit_setup import import_myokit
from hpcsim.verification.heart_cells import paced_by_scipy

BEATS = int(sys.argv[1]) if sys.argv[1:] else 100
MODELS = {
    "ten Tusscher": "ten-tusscher-2006",
    "Luo-Rudy, from CellML": {"file": str(DATA / "cellml/luo_rudy_1991.cellml")},
    "O'Hara-Rudy, from CellML": {"file": str(DATA / "cellml/ohara_rudy_2011_endo.cellml")},
}


def as_myokit_reads_it(path: Path) -> Any:
    myokit = import_myokit()
    model = (
        myokit.load_model(str(path))
        if path.suffix == ".mmt"
        else myokit.formats.importer("cellml").model(str(path))
    )
    for variable in model.variables(deep=True):
        if variable.name() in ("I_stim", "Istim"):
            variable.set_rhs(0)
    return model


header("model", "states", "ms a beat", "LSODA in Python, ms a beat", "worst state", "its error (%)")
for title, choice in MODELS.items():
    model, pacing = read_cell(choice).model, Pacing(BEATS, 1000.0)
    cell = Membrane(model, "midpoint", model.own_capacitance, {})
    stimulus = pacing_stimulus(cell, pacing)
    pace(cell, Pacing(1, 10.0))  # compiles
    began = time.process_time()
    ours = pace(cell, pacing).states[:, 0]
    between, theirs = time.process_time(), as_myokit_reads_it(model.files[0])
    potential = next(state for state in theirs.states() if state.name() in ("V", "v"))
    expected = paced_by_scipy(theirs, potential.qname(), BEATS, 1000.0, stimulus)
    costs = [f"{1e3 * seconds / BEATS:.1f}" for seconds in (between - began, time.process_time() - between)]
    errors = {
        name: abs(value / expected[name] - 1)
        for name, value in zip((potential.name(), *model.gates), ours, strict=True)
    }
    worst = max(errors, key=errors.get)
    row(title, len(ours), *costs, worst, f"{100 * errors[worst]:.3f}")
