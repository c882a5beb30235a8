"""Weak scaling from 2 to 32 ranks by counts, and the projection. It needs 18 GB and about 20 minutes.

scaling.py [STUDY]...
"""

import csv
import json
import subprocess
import sys

from common import NO_FIELDS, header, job_file, row, scratch, spacing

from hpcsim.batch.launch import HPCSIM
from hpcsim.results.projection import in_words

STUDIES = {
    "limb": ("limb-weak", "2,4,8,16,32"),
    "niederer": ("niederer", "2,4,8,16,32", "time.end=8ms", "mesh.spacing=0.19mm"),
    # On two ranks this is arm.toml's own mesh.
    "arm": ("arm", "1,2,4,8,16,32", "time.end=3ms", "electrodes.grid.rows=1", spacing(0.3, 3 * 2**0.5)),
}
COLUMNS = {
    "ranks": ("ranks", "{:.0f}"),
    "mesh unknowns a rank": ("on_mesh", "{:,.0f}"),
    "iterations": ("iterations_mean", "{:.2f}"),
    "reductions": ("reductions_per_step", "{:.1f}"),
    "at most": ("reductions_max", "{:.0f}"),
    "exchanges": ("exchanges_per_step", "{:.1f}"),
    "messages": ("messages_per_step", "{:.0f}"),
    "set-up MB": ("sent", "{:.1f}"),
    "MB above idle": ("memory_above_idle_mb", "{:.0f}"),
    "largest over mean": ("uneven", "{:.2f}"),
    "ms a step": ("ms", "{:.1f}"),
    "by the model": ("model_ms", "{:.1f}"),
}

for name in sys.argv[1:] or STUDIES:
    (job, ranks, *changes), out = STUDIES[name], scratch()
    command = [*HPCSIM, "scale", "weak", str(job_file(job)), f"--ranks={ranks}", f"--out={out}"]
    command += [f"--set={change}" for change in (*changes, NO_FIELDS, "output.picture=false")]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(f"\n{name}")
    header(*COLUMNS)
    for text in csv.DictReader((out / "scaling.csv").read_text().splitlines()):
        found = {
            key: float(value) for key, value in text.items() if key not in ("oversubscribed", "partitioner")
        }
        summary = json.loads((out / f"ranks-{text['ranks']}/summary.json").read_text())
        found |= {
            "on_mesh": (found["unknowns"] - summary["compartment_unknowns"] or found["unknowns"])
            / found["ranks"],
            "sent": found["bytes_setup"] / 1e6,
            "uneven": found["memory_max_mb"] / found["memory_mean_mb"],
            "ms": float("nan") if summary["oversubscribed"] else 1e3 * found["seconds_per_step"],
            "model_ms": 1e3 * found["seconds_per_step_model"],
        }
        row(*(form.format(found[key]) for key, form in COLUMNS.values()))
    print(in_words(json.loads((out / "projection.json").read_text())))
