"""What one-way coupling and the adding up of action potentials cost in accuracy. About 5 minutes."""

import numpy as np
from common import NO_FIELDS, command, header, row, run, scratch

import hpcsim
from hpcsim.verification.findings import difference

# A short arm with six units. They fire 1 ms apart, so that their potentials overlap.
MUSCLE = (
    "mesh.length=6cm",
    "mesh.radius=8mm",
    "mesh.end_radius=6mm",
    'electrodes.grid={rows=7,columns=3,spacing="6 mm",centre=["3 cm","0 cm","1.2 cm"]}',
    "pool.units=6",
    'pool.territory_radius=["4 mm","6 mm"]',
    "time.step=0.05ms",
    NO_FIELDS,
)


def added_up(muaps: str, *changes: str) -> np.ndarray:
    out = scratch()
    command("synthesize", muaps, f"--out={out}", *(f"--set={change}" for change in changes))
    return hpcsim.open_result(out).emg


def potentials(*changes: str) -> str:
    out = scratch()
    command("muaps", "arm", f"--out={out}", "-n", "2", *(f"--set={change}" for change in changes))
    return str(out)


header("largest fraction", "feedback", "one-way", "its RMS", "coupled potentials added up")
for peak in (0.005, 0.02, 0.08, 0.4):
    pool = (*MUSCLE, f"pool.peak={peak}", "time.end=25ms")
    coupled, one_way = run("arm", *pool, ranks=2).emg, run("arm", *pool, "coupling=one-way", ranks=2)
    errors = [difference(emg, coupled) for emg in (one_way.emg, added_up(potentials(*pool)))]
    louder = np.linalg.norm(one_way.emg) / np.linalg.norm(coupled) - 1
    feedback = max(unit["feedback"] for unit in one_way.summary["motor_units"])
    row(peak, f"{feedback:.4f}", f"{errors[0]:.1%}", f"{louder:+.1%}", f"{errors[1]:.1%}")

header("interval (ms)", "error of the second potential")
single = (*MUSCLE, "pool.units=1", "pool.peak=0.02", "coupling=one-way")
library = potentials(*single)
for interval in (12, 15, 20, 25, 30, 40, 60):
    twice = (f'pool.fires_at=["0 ms","{interval} ms"]', f"time.end={interval + 25}ms")
    second = slice(10 * interval, None)
    row(
        interval,
        f"{difference(added_up(library, *twice)[second], run('arm', *single, *twice).emg[second]):.1%}",
    )
