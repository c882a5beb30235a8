"""The limits on what a job may bring. docs/limits.md lists them, and a test keeps the two alike.

A limit is compared with a count before anything of that size is read, built or allocated.
"""

from dataclasses import dataclass

from hpcsim.support.errors import InputError


@dataclass(frozen=True)
class Limit:
    """The largest number of something, such as 5,000 "motor units"."""

    most: int
    counted: str

    def excess(self, count: float) -> str | None:
        """The sentence that refuses this count, or None if it is allowed."""
        if count <= self.most:
            return None
        shown = f"{count:,.0f}" if count < 1e13 else f"{count:.3g}"
        return f"{shown} {self.counted} exceed the limit of {self.most:,}"

    def enforce(self, count: float, where: object) -> None:
        """Raises an InputError that begins with `where`, which is a job key or a file."""
        if (sentence := self.excess(count)) is not None:
            raise InputError(f"{where}: {sentence}")


JOB_MEGABYTES = Limit(16, "MB in a job file")
JOB_VALUES = Limit(500_000, "keys and values in a job file")
JOB_DEPTH = Limit(32, "levels of nesting in a job file")
FORMULA_LENGTH = Limit(2_000, "characters in a formula")
FORMULA_DEPTH = Limit(100, "levels of nesting in a formula")
WAVEFORM_REPEATS = Limit(100_000, "points, cycles or pulses in a waveform")
WAVEFORM_CORNERS = Limit(1_000_000, "corners in a waveform")

TABLE_MEGABYTES = Limit(200, "MB in a table")
TABLE_ROWS = Limit(10_000_000, "rows in a table")
TABLE_COLUMNS = Limit(20_000, "columns in a table")
TABLE_LINE_LENGTH = Limit(2_000_000, "characters in a line of a table")
DRIVE_UNIT_SECONDS = Limit(1_000_000, "seconds of a drive, summed over its motor units")

CELL_MODEL_MEGABYTES = Limit(10, "MB in a cell model's files")
CELL_MODEL_IMPORTS = Limit(500, "imports in a cell model")
CELL_MODEL_STATES = Limit(1_000, "states in a cell model")
CELL_MODEL_VARIABLES = Limit(10_000, "variables in a cell model")
CELL_MODEL_TERMS = Limit(100_000, "terms in a cell model")
CELL_MODEL_DEPENDENCES = Limit(1_000_000, "terms between a cell model's states and their own derivatives")
CELL_MODEL_LINES = Limit(100_000, "lines in a myokit file")
CELL_MODEL_EVENTS = Limit(500, "events in a myokit protocol")
CELL_MODEL_DEPTH = Limit(150, "levels of nesting in an equation of a cell model")
SINGLE_CELL_STEPS = Limit(100_000_000, "steps of a single cell")
SINGLE_CELL_ROWS = Limit(2_000_000, "rows of a single cell's table")
SINGLE_CELL_VALUES = Limit(100_000_000, "numbers in a single cell's table")

MESH_NODES = Limit(2_000_000_000, "nodes in a mesh")
SUBDIVIDED_CELLS = Limit(20_000_000, "cells after subdividing")
# Beyond 6 parts an edge, a volume keeps its coarse shape in cells so small that the set-up takes minutes.
FINELY_SUBDIVIDED_CELLS = Limit(1_000_000, "volume cells after subdividing edges into more than 6 parts")
MESHER_CELLS = Limit(20_000_000, "cells from the mesher")
SLAB_REFINEMENTS = Limit(100, "refinements of a slab")
SLAB_PATCHES = Limit(1_100, "patches on a slab")
REGIONS = Limit(500, "surfaces, labelled regions or muscles")
SURFACE_MEGABYTES = Limit(500, "MB in a file of surfaces or lines")
SURFACE_PIECES = Limit(200, "large pieces in a surface")
IMAGE_VALUES = Limit(500_000_000, "values in an image")
IMAGE_FACES = Limit(10_000_000, "voxel faces between the regions of an image")

CABLES = Limit(10_000_000, "cables")
MOTOR_UNITS = Limit(5_000, "motor units")
DISCHARGES = Limit(10_000_000, "discharges")
CHANNELS = Limit(4_096, "channels")
STEPS = Limit(1_000_000_000, "time steps")
PROBES = Limit(4_096, "probes, ECG electrodes or ECG leads")
STIMULI = Limit(2_000, "stimuli")
STIMULATORS = Limit(64, "stimulators or nerves")
NERVE_POINTS = Limit(10_000, "points in a nerve's path")
SPECIES = Limit(200, "species")
REACTIONS = Limit(2_000, "reactions")
FRAMES = Limit(1_000_000, "frames of fields")
OUTPUT_TERABYTES = Limit(100, "TB of output")
SYNTHESIZED_GIGABYTES = Limit(200, "GB in a synthesized recording")
SWEEP_RUNS = Limit(10_000, "runs in a sweep")
