"""Small jobs on ventricles, and the measure of helix angles."""

import h5py
import numpy as np
from helpers import changed
from mpi4py import MPI

import hpcsim
from hpcsim.models.catalogue import mesh_for
from hpcsim.models.tissue.anatomy.anatomy import lay_out
from hpcsim.support.arrays import unit_vectors

LAYERS = {
    "endo": {"formula": "transmural < 0.3"},
    "mid": {"formula": "0.3 <= transmural < 0.7"},
    "epi": {"formula": "transmural >= 0.7"},
}


def ventricle_job(changes=None):
    """A small ventricle with rule-based fibres and sheets, and a quick cell."""
    settings = {
        "model": "monodomain",
        "mesh": {"shape": "ventricle", "length": "2 cm", "radius": "8 mm", "wall": "4 mm", "spacing": "2 mm"},
        "tissue": {
            "fibres": {"helix": ["70 deg", "-50 deg"]},
            "sheets": {"angle": ["-45 deg", "25 deg"]},
            "sigma_i": {"along": "6 mS/cm", "sheet": "3 mS/cm", "normal": "2 mS/cm"},
            "membrane": {"name": "fitzhugh-nagumo", "parameters": {"k": 4, "a": 0.1}},
        },
        "time": {"end": "0.2 ms", "step": "0.1 ms"},
    }
    return changed(settings, changes or {})


def laid_out(settings, comm=MPI.COMM_SELF):
    job = hpcsim.build_job(settings)
    return job, lay_out(job, mesh_for(comm, job))


def static_fields(result):
    with h5py.File(result.directory / "mesh.h5") as file:
        return {name: dataset[:] for name, dataset in file["static"].items()}


def helix_angles(fibres, outwards, axis):
    """Degrees from the circumferential direction, positive for a right-handed helix about the axis."""
    around = unit_vectors(np.cross(axis, outwards))
    upwards = np.cross(unit_vectors(outwards), around)
    angles = np.degrees(np.arctan2((fibres * upwards).sum(axis=-1), (fibres * around).sum(axis=-1)))
    return (angles + 90) % 180 - 90
