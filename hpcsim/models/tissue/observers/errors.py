"""The errors of a run against an exact solution, for a study of convergence."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from hpcsim.fem.norms import difference_quotient, errors, jump_norm
from hpcsim.fem.spaces import Space
from hpcsim.job.parsing.varying import Varying
from hpcsim.job.tissue.job import TissueJob
from hpcsim.mesh.cells import CellBlock
from hpcsim.models.interface import Rows
from hpcsim.models.tissue.anatomy.anatomy import Anatomy
from hpcsim.models.values import at_points
from hpcsim.parallel.collective import allreduce_max
from hpcsim.support.arrays import Floats
from hpcsim.support.errors import InputError, RunError

_NORMS = ("L2", "H1", "DG")
_DIFFERENCE_STEP = 1e-4  # of the mesh's extent


class Errors:
    """The rows of errors.csv, at the frames' times. Creating it and its methods are collective.

    With e in mV and lengths in cm, L2 is ||e||, H1^2 = ||e||^2 + ||grad e||^2 cell by cell, and
    DG^2 = ||grad e||^2 + the squared `jump_norm`. Without a ground, phi's error loses its mean.
    """

    def __init__(self, job: TissueJob, anatomy: Anatomy) -> None:
        assert job.output.exact is not None
        self._job, self._anatomy, self._exact = job, anatomy, job.output.exact.by_field
        points, comm = anatomy.mesh.points, anatomy.mesh.comm
        corners = allreduce_max(comm, np.hstack([points, -points]).max(axis=0, initial=-np.inf))
        self._step = _DIFFERENCE_STEP * float((corners[:3] + corners[3:]).max())
        for name in self._exact:
            self._norms(name, np.zeros(self._domain(name)[0].owned), job.time.end)  # refuses a bad formula

    def table(self, done: Callable[[], int], values: Callable[[str, int], Floats]) -> Rows:
        """`done` counts the steps, and `values` gives a field at its own space's points after so many."""

        def read() -> list[list[float]]:
            steps, time, every = done(), self._job.time, self._job.output.every or self._job.time.end
            frames = [math.floor((count + 1e-6) * time.step / every) for count in (steps - 1, steps)]
            if frames[0] == frames[1] and steps < time.steps:
                return []
            try:
                norms = [self._norms(name, values(name, steps), steps * time.step) for name in self._exact]
            except InputError as error:
                raise RunError(str(error)) from None
            return [[steps * time.step, *(value for own in norms for value in own)]]

        return Rows("errors", ["time_ms", *(f"{name}_{n}" for name in self._exact for n in _NORMS)], read)

    def _domain(self, name: str) -> tuple[Space, list[CellBlock]]:
        anatomy = self._anatomy
        return (
            (anatomy.spaces.outer, anatomy.mesh.cells)
            if name == "phi"
            else (anatomy.spaces.inner, anatomy.muscle)
        )

    def _norms(self, name: str, values: Floats, time: float) -> tuple[float, float, float]:
        space, cells = self._domain(name)
        exact = partial(_at_places, f"output.exact.{name}", self._exact[name], time)
        is_floating = name == "phi" and self._anatomy.grounds.is_floating
        size, slope = errors(space, cells, values, exact, difference_quotient(exact, self._step), is_floating)
        return size, math.hypot(size, slope), math.hypot(slope, jump_norm(space, cells, values))


def _at_places(key: str, value: Varying, time: float, places: Floats) -> Floats:
    if value.formula is None:
        return np.full(places.shape[:-1], value.constant)
    return at_points(key, value, places.reshape(-1, 3), time).reshape(places.shape[:-1])
