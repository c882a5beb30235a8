"""Cell kernels against the same source with scalar calls of libm. About a minute."""

import re
import time

import numpy as np
from common import DATA, header, row

from hpcsim.job.tissue.membrane import read_cell
from hpcsim.membrane.compiled import Membrane
from hpcsim.support import jit

CELLS = 20_000
MODELS = {
    "Hodgkin-Huxley": "hodgkin-huxley",
    "human muscle": "human-muscle",
    "ten Tusscher": "ten-tusscher-2006",
    "Shorten": {"file": str(DATA / "cellml/shorten_ocallaghan_davidson_soboleva_2007.cellml")},
}
LIBM = """
import math
from math import exp, log

@inlined
def take_exprel(values):
    for i, x in enumerate(values):
        values[i] = math.expm1(x) / x if x != 0.0 else 1.0
"""


def compiled(source: str) -> object:
    """Without the cache, which keeps no assembly."""
    scope = {"inlined": jit.inlined}
    exec(source.replace("from hpcsim.support.jit import kernel", "").replace("@kernel", ""), scope)
    return jit.uncached(scope["advance"])


costs = []
header(
    "model",
    "states",
    "ns a cell and step",
    "times Hodgkin-Huxley",
    "with libm",
    "ratio",
    "packed arithmetic",
    "widest register",
)
for title, choice in MODELS.items():
    model = read_cell(choice).model
    cell, source = Membrane(model, "midpoint", model.own_capacitance, {}), model.sources["midpoint"]
    kernels = [compiled(source), compiled(re.sub("from hpcsim.membrane.kernels import exp.*", LIBM, source))]
    parameters, best, results = np.array(list(cell.parameters.values())), [np.inf, np.inf], [None, None]
    for _ in range(8):
        for k, advance in enumerate(kernels):
            V, gates = np.linspace(-85, 20, CELLS), np.tile(cell.resting_gates[:, None], CELLS)
            began = time.perf_counter()
            advance(V, gates, 0, np.zeros(CELLS), 0.0, parameters, 0.001, 1, 0.0)
            best[k], results[k] = min(best[k], (time.perf_counter() - began) * 1e9 / CELLS), V
    assert np.allclose(*results, atol=1e-8)
    costs.append(best[0])
    code = next(iter(kernels[0].inspect_asm().values()))
    packed, scalar = (len(re.findall(rf"\bv(?:add|sub|mul|div|fn?m\w+){kind}d\b", code)) for kind in "ps")
    widest = next(name for name in ("zmm", "ymm", "xmm") if name in code)
    row(
        title,
        len(model.gates) + 1,
        f"{best[0]:.1f}",
        f"{best[0] / costs[0]:.2f}",
        f"{best[1]:.1f}",
        f"{best[1] / best[0]:.1f}",
        f"{packed} of {packed + scalar}",
        widest,
    )
