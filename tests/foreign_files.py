"""One small block of tetrahedra, written as other tools write it."""

import struct
from dataclasses import replace

import h5py
import meshio
import numpy as np
from helpers import box

BLOCK = box((2.0, 1.0, 1.0), (1.0, 1.0, 1.0), cells="tetrahedra")
POINTS, CELLS = BLOCK.points, BLOCK.cells[0].nodes
TAGS = 1 + (POINTS[CELLS].mean(axis=1)[:, 0] > 1)
END = BLOCK.facets[0].nodes[BLOCK.facets[0].tags == BLOCK.boundaries["xmax"]]
FIBRES = np.tile([0.0, 1.0, 0.0, 0.0, 0.0, 1.0], (len(CELLS), 1))


def rows(*columns, lead=""):
    return "".join(lead + " ".join(f"{x:g}" for x in row) + "\n" for row in np.column_stack(columns))


def counted(table):
    return np.arange(1, len(table) + 1)


def carp(folder):
    (folder / "a.pts").write_text(f"{len(POINTS)}\n{rows(POINTS)}")
    (folder / "a.lon").write_text(f"2\n{rows(FIBRES)}")
    (folder / "a.elem").write_text(f"{len(CELLS)}\n{rows(CELLS, TAGS, lead='Tt ')}")
    return folder / "a.elem"


def tetgen(folder):
    (folder / "a.node").write_text(f"# a comment\n{len(POINTS)} 3 0 0\n{rows(counted(POINTS), POINTS)}")
    (folder / "a.face").write_text(f"{len(END)} 1\n{rows(counted(END), END + 1, [7] * len(END))}")
    (folder / "a.ortho").write_text(f"{len(CELLS)}\n{rows(FIBRES, FIBRES[:, :3])}")
    (folder / "a.ele").write_text(f"{len(CELLS)} 4 1\n{rows(counted(CELLS), CELLS + 1, TAGS)}")
    return folder / "a.ele"


def chaste_binary(folder):
    """Rows have no running number, nodes count from 0, and a comment follows."""

    def write(suffix, header, *columns):
        body = b"".join(b"".join(part.tobytes() for part in row) for row in zip(*columns, strict=True))
        head = "\t".join(map(str, [len(columns[0]), *header, "BIN\n"]))
        (folder / f"a.{suffix}").write_bytes(head.encode() + body + b"#\n# Created by Chaste\n")

    write("node", [3, 0, 0], POINTS)
    write("ele", [4, 1], CELLS.astype("<u4"), TAGS.astype("<f8"))
    write("face", [0], END.astype("<u4"))
    write("ortho", [], FIBRES, FIBRES[:, [1, 0, 2]])
    return folder / "a.ele"


def write_fibres(path, points):
    ny, nx, count, _ = points.shape
    header = b"opendihu binary fibers version 2" + struct.pack(
        "<10i", 40, nx * ny, count, nx, ny, 0, 0, 0, 0, 0
    )
    path.write_bytes(header + points.astype("<f8").tobytes())
    return path


def fibre_files(folder, handedness=1, points=21):
    """OpenDiHu's muscle of 2 x 1 x 6, and its fat."""
    y, x, z = np.meshgrid(
        np.linspace(0, 1, 5), np.linspace(0, 2, 7), np.linspace(0, 6, points), indexing="ij"
    )
    muscle = np.stack([x, y, handedness * z], axis=-1)
    rim = np.concatenate([muscle[-1], muscle[-2::-1, -1]])[::2, ::5]
    fat = np.stack([rim * [1 + grown, 1 + grown, 1] for grown in (0, 0.1, 0.2)])
    return write_fibres(folder / "m.bin", muscle), write_fibres(folder / "f.bin", fat)


def apart(points, block):
    """Each cell with nodes of its own."""
    return points[block.nodes.ravel()], replace(
        block, nodes=np.arange(block.nodes.size).reshape(len(block), -1)
    )


def write_parts(path, parts):
    """Pairs of points and a block of cells, as one file in which they share no node."""
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    cells = [(block.kind.name, block.nodes + start) for (_, block), start in zip(parts, starts, strict=False)]
    meshio.write(path, meshio.Mesh(np.vstack([points for points, _ in parts]), cells))
    return path


def xdmf(folder):
    """As FEniCS does: each cell's corners are sorted, so orientations are mixed."""
    with h5py.File(folder / "a.h5", "w") as file:
        file.update({"points": POINTS, "cells": np.sort(CELLS, axis=1), "tags": TAGS[:, None]})

    def item(name, shape):
        return f'<DataItem Dimensions="{shape}" Format="HDF">a.h5:/{name}</DataItem>'

    (folder / "a.xdmf").write_text(
        f"""<Xdmf Version="3.0"><Domain>
        <Grid><Topology TopologyType="tetrahedron">{item("cells", "12 4")}</Topology>
        <Geometry GeometryType="XYZ">{item("points", "12 3")}</Geometry>
        <Attribute Name="f" Center="Cell">{item("tags", "12 1")}</Attribute></Grid>
        <Grid><Topology TopologyType="Triangle"><DataItem Dimensions="2 3">{rows(END)}</DataItem></Topology>
        <Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
        <Attribute Name="f" Center="Cell"><DataItem Dimensions="2">7 7</DataItem></Attribute></Grid>
        </Domain></Xdmf>"""
    )
    return folder / "a.xdmf"


def gmsh(folder, version="4.1", is_binary=False):
    """With an entity in no group, second-order cells, gaps among the numbers, and a tag in two dimensions."""
    is_old, numbers = version == "4", 10 + 2 * np.arange(len(POINTS) + 1)
    points, cells = (
        np.vstack([POINTS, [9, 9, 9]]),
        np.column_stack([CELLS, np.full((len(CELLS), 6), len(POINTS))]),
    )

    def out(kind, *values):
        flat = np.hstack([np.ravel(value) for value in values])
        return flat.astype(kind).tobytes() if is_binary else rows(flat[None]).encode()

    def entity(tag, groups):
        return (
            out("<i4", tag)
            + out("<f8", [0] * 6)
            + out("<u8", len(groups))
            + out("<i4", groups)
            + out("<u8", 0)
        )

    def head(dimension, tag, third, count):
        return out("<i4", [tag, dimension] if is_old else [dimension, tag], third) + out("<u8", count)

    def totals(blocks, count):
        return out("<u8", [blocks, count, 1, 99][: 2 if is_old else 4])

    blocks = [
        (2, 1, 2, END),
        (2, 2, 2, CELLS[:1, :3]),
        (3, 1, 11, cells[TAGS == 1]),
        (3, 2, 11, cells[TAGS == 2]),
    ]
    nodes = (
        out("<f8", np.column_stack([numbers, points])) if is_old else out("<u8", numbers) + out("<f8", points)
    )
    sections = {
        "MeshFormat": f"{version} {int(is_binary)} 8\n".encode() + out("<i4", 1) * is_binary,
        "PhysicalNames": b'2\n2 1 "7"\n3 1 "1"',
        "Entities": out("<u8", 0, 0, 2, 2) + entity(1, [1]) + entity(2, []) + entity(1, [1]) + entity(2, [2]),
        "Nodes": totals(1, len(points)) + head(3, 1, 0, len(points)) + nodes,
        "Elements": totals(4, 15)
        + b"".join(
            head(d, tag, code, len(e)) + out("<u8", np.column_stack([counted(e), numbers[e]]))
            for d, tag, code, e in blocks
        ),
    }
    (folder / "a.msh").write_bytes(
        b"".join(b"$%b\n%b\n$End%b\n" % (k.encode(), v, k.encode()) for k, v in sections.items())
    )
    return folder / "a.msh"


WRITERS = {
    "carp": carp,
    "tetgen": tetgen,
    "xdmf": xdmf,
    "gmsh 4.0": lambda folder: gmsh(folder, "4"),
    "gmsh 4.1": gmsh,
    "gmsh 4.1 binary": lambda folder: gmsh(folder, is_binary=True),
}
