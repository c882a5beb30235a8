"""Our own mesh parsers on damaged files: each is read, or refused with a message.

HPCSIM_FUZZ_SECONDS keeps each case going for that long, in place of a few rounds.
"""

import json
import os
import re
import time

import h5py
import meshio
import numpy as np
import pytest
from foreign_files import WRITERS, chaste_binary, fibre_files
from helpers import ROOT, as_meshio, box
from mpi4py import MPI

import hpcsim
from hpcsim.mesh.generate.sweep import build_slice
from hpcsim.mesh.io.gmsh.reader import is_gmsh
from hpcsim.mesh.io.native import write_native
from hpcsim.mesh.io.opendihu import opendihu
from hpcsim.run.mesh_files import mesh_info

SELF = MPI.COMM_SELF
SECONDS = float(os.environ.get("HPCSIM_FUZZ_SECONDS", 0))
pytestmark = pytest.mark.timeout(300 + SECONDS)
WORDS = [b"", b"-1", b"0", b"1", b"2", b"3", b"1.5", b"1e999", b"1e300", b"1e-300", b"nan", b"99999999999"]
WORDS += [b"9" * 5000, b"\n", b"#", b"\xff\x00", b"BIN", b"Ln", b"Hx", b"$Nodes", "\u0663".encode()]
NUMBERS = [np.array(v, "<i4").tobytes() for v in (-1, 0, 1, 2, 3, 7, 2**31 - 1)]
NUMBERS += [np.array(v, "<f8").tobytes() for v in (0, np.nan, np.inf, 1e300, 1e12, 1e-300, -1)]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def damaged(random, data):
    at, lines = int(random.integers(len(data) + 1)), data.splitlines(keepends=True)
    words = list(re.finditer(rb"[-\w.]+", data))
    match random.integers(8) if words else 0:
        case 0:
            return data[:at]
        case 1:
            return data[:at] + random.bytes(1) + data[at + 1 :]
        case 2 | 3:  # aligned from either end, so that it hits whole binary numbers
            number, at = pick(random, NUMBERS), at - (at - pick(random, [0, len(data)])) % 4
            return data[:at] + number + data[at + len(number) :]
        case 4:
            lines[random.integers(len(lines))] = pick(random, lines) * random.integers(3)
            return b"".join(lines)
        case _:
            word = pick(random, words[: pick(random, [6, len(words)])])
            return data[: word.start()] + pick(random, [*WORDS, pick(random, words)[0]]) + data[word.end() :]


def fuzz(files, read, damage=lambda random, file: file.write_bytes(damaged(random, file.read_bytes()))):
    random, originals = np.random.default_rng(11), {file: file.read_bytes() for file in files}
    read()
    rounds, refused, end = 0, 0, time.monotonic() + SECONDS
    while rounds < 40 or time.monotonic() < end:
        rounds += 1
        for _ in range(pick(random, [1, 1, 2, 3])):
            damage(random, pick(random, files))
        try:
            read()
        except hpcsim.InputError as error:
            refused += 1
            # Our parsers name the fault themselves, and do not lean on the net that catches meshio's errors.
            is_ours = files[0].suffix != ".msh" or is_gmsh(files[0])
            assert not (is_ours and "as a mesh: " in str(error)), f"round {rounds}: {error}"
        for file, data in originals.items():
            file.write_bytes(data)
    print(f"{rounds} rounds, {refused} refused")
    assert refused > rounds / 10


def gmsh_2(folder, is_binary):
    source = box((2, 1, 1), (1, 1, 1), [("fat", 1)], "prisms")
    with np.printoptions(legacy="1.25"):
        meshio.gmsh.write(
            folder / "a.msh", as_meshio(source, point_data={"v": source.points}), "2.2", is_binary
        )
    return folder / "a.msh"


def copied(folder, name):
    (folder / "a.msh").write_bytes((ROOT / "tests/faults" / name / "m.msh").read_bytes())
    return folder / "a.msh"


FORMATS = {name: writer for name, writer in WRITERS.items() if name != "xdmf"} | {
    "chaste binary": chaste_binary,
    "gmsh 2.2": lambda folder: gmsh_2(folder, False),
    "gmsh 2.2 binary": lambda folder: gmsh_2(folder, True),
    "gmsh 2.2 parametric": lambda folder: copied(folder, "gmsh22-parametric"),
}


@pytest.mark.parametrize("tool", FORMATS)
def test_other_tools_files(tmp_path, tool):
    path = FORMATS[tool](tmp_path)
    fuzz(sorted(tmp_path.iterdir()), lambda: mesh_info(SELF, path, None, []))


def test_opendihus_files(tmp_path):
    files = fibre_files(tmp_path, points=6)

    def read():
        mesh_info(SELF, files[0], None, [])
        sweep = opendihu(SELF, *files, 1.0, 2.0, 1.0)
        if sweep.lines * sweep.stations < 1e5:  # a stray point can make it large, and still sound
            assert np.isfinite(build_slice(SELF, sweep).points).all()

    fuzz(files, read)


def damage_content(random, path):
    """The file stays valid HDF5, whose bytes are the library's concern."""
    with h5py.File(path, "r+") as file:
        names = []
        file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
        junk = [None, -1, 0, 5, 1.5, 10**30, "x", [], ["line"], ["quad"], [[1]], {}, {"a": "b"}, {"a": [1]}]
        if random.random() < 0.1:
            file.attrs[pick(random, ["version", "format"])] = pick(random, ["x", 99, [1, 2]])
        elif random.random() < 0.4:
            description = json.loads(file.attrs["description"])
            description[pick(random, [*description, "groups"])] = pick(random, junk)
            file.attrs["description"] = json.dumps(description)
        else:
            name = pick(random, names)
            old = file[name][:9999] if file[name].ndim and file[name].dtype.kind in "fi" else np.zeros(3)
            del file[name]
            one = (np.arange(old.size) == random.integers(old.size + 1)).reshape(old.shape)
            choices = [old[1:], old[:0], old[..., :1], old.ravel(), old[..., None], old + 0.5, 3, "text"]
            choices += [np.where(one, value, old) for value in (-1, 0, 10**6, np.nan)]
            if random.random() < 0.1:
                file.create_dataset(name, (10**11, *old.shape[1:]), old.dtype)
            elif random.random() < 0.9:
                file[name] = pick(random, choices)


def test_converted_meshes(tmp_path):
    source, path = box((2, 1, 1), (1, 1, 1), [("fat", 1)], "prisms"), tmp_path / "a.h5"
    source.node_fields["v"], source.cells[0].fields["k"] = source.points, np.ones(len(source.cells[0]))
    write_native(source, path)
    fuzz([path], lambda: mesh_info(SELF, path, None, []), damage_content)
    whole = path.read_bytes()
    for length in range(0, len(whole), len(whole) // 7):
        path.write_bytes(whole[:length])
        with pytest.raises(hpcsim.InputError):
            mesh_info(SELF, path, None, [])
