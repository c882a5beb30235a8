"""One small block of tetrahedra, written as other tools write it."""

import h5py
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
