"""The tissue and the pool of jobs/vastus.toml, in a small pennate slab."""

import numpy as np
import pytest
from helpers import cm, shipped_job

import hpcsim
from hpcsim.muaps.computing import compute_muaps

POOL = "muscles.vastus.pool"
SLAB = {
    "mesh": {
        "shape": "slab",
        "size": cm(14, 4, 2),
        "layers": [{"name": "fat", "thickness": "6 mm"}, {"name": "skin", "thickness": "1.5 mm"}],
        "spacing": "7 mm",
    },
    "body.fat.sigma": "0.04 S/m",
    "muscles.vastus.regions": ["muscle"],
    "muscles.vastus.fibres": [0.96, 0, 0.28],
    "electrodes.grid": {"rows": 6, "columns": 1, "spacing": "8 mm", "centre": cm(7, 2, 2.75)},
    "time.end": "10 s",
    f"{POOL}.drive": {"target": "force", "level": 0.26},
}


def library(path, changes):
    compute_muaps(hpcsim.build_job(shipped_job("vastus", SLAB | changes)), path, quiet=True)
    return hpcsim.open_muaps(path)


@pytest.mark.long
def test_the_monopolar_signal_is_larger_and_slower_than_the_differential(tmp_path):
    result = hpcsim.synthesize(library(tmp_path, {f"{POOL}.units": 4, "space.cables": 80}), store=False)
    montages = ("monopolar", "single-differential")
    sizes = [np.nanmedian(result.amplitude_map(montage=name)) for name in montages]
    slow, fast = (np.median(result.median_frequency(montage=name)) for name in montages)
    assert sizes[0] > 1.5 * sizes[1]
    assert 35 < slow < fast < 110
    assert np.median(np.diag(np.corrcoef(result.recording().samples.T), 1)) > 0.8
    assert 7 < np.mean([len(times) / 10 for times in result.discharges.values() if len(times)]) < 16
