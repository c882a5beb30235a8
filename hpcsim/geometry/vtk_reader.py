"""The program that `read_arrays` starts: it writes the arrays of a VTK file to its standard output."""

import io
import sys
from pathlib import Path
from typing import Any

import numpy as np


def _read(path: str) -> Any:
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(messages := vtkStringOutputWindow())
    reader: Any
    with Path(path).open("rb") as file:
        is_xml = b"<VTKFile" in file.read(4096)
    if is_xml:
        from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

        reader = vtkXMLPolyDataReader()
    else:
        from vtkmodules.vtkIOLegacy import vtkDataSetReader

        reader = vtkDataSetReader()
    reader.SetFileName(path)
    reader.Update()
    # A legacy file that ends too soon gives only a warning.
    if "error" in messages.GetOutput().lower() or reader.GetOutput() is None:
        said = [line for line in messages.GetOutput().splitlines() if line and ", line " not in line]
        sys.exit(said[0].split("): ")[-1] if said else "it has no data")
    return reader.GetOutput()


def _filtered(algorithm: Any, data: Any) -> Any:
    algorithm.SetInputData(data)
    algorithm.Update()
    return algorithm.GetOutput()


def _checked(data: Any) -> Any:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if not data.IsA("vtkPolyData"):
        from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

        data = _filtered(vtkGeometryFilter(), data)
    if not data.GetNumberOfPoints():
        sys.exit("it has no points")
    for cells in (data.GetPolys(), data.GetStrips(), data.GetLines()):
        corners = vtk_to_numpy(cells.GetConnectivityArray())
        if not cells.IsValid() or ((corners < 0) | (corners >= data.GetNumberOfPoints())).any():
            sys.exit("its cells name points that it does not have")
    return data


def _as_shapes(data: Any) -> dict[str, Any]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return {
        "points": vtk_to_numpy(data.GetPoints().GetData()).astype(float),
        "triangles": _triangles(data)[0],
        "line_points": vtk_to_numpy(data.GetLines().GetConnectivityArray()).astype(np.int64),
        "line_offsets": vtk_to_numpy(data.GetLines().GetOffsetsArray()).astype(np.int64),
    }


def _as_mesh(data: Any) -> dict[str, Any]:
    """The `points`, and the nodes of each `line` and `triangle`. A field of the points is `points/NAME`."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def fields(home: str, given: Any, rows: Any) -> dict[str, Any]:
        numeric = [own for own in map(given.GetArray, range(given.GetNumberOfArrays())) if own is not None]
        return {f"{home}/{own.GetName()}": vtk_to_numpy(own)[rows] for own in numeric if own.GetName()}

    shapes = _as_shapes(data)
    lines = np.diff(shapes["line_offsets"])
    line_of = np.repeat(np.arange(len(lines)), lines)
    starts = np.flatnonzero(line_of[:-1] == line_of[1:])
    triangles, face_of = _triangles(data)
    # The cells' fields run through vertices, lines, polygons and strips in turn.
    first = data.GetNumberOfVerts()
    return {
        "points": shapes["points"],
        "line": np.column_stack([shapes["line_points"][starts], shapes["line_points"][starts + 1]]),
        "triangle": triangles,
        **fields("points", data.GetPointData(), slice(None)),
        **fields("line", data.GetCellData(), first + line_of[starts]),
        **fields("triangle", data.GetCellData(), first + len(lines) + face_of),
    }


def _triangles(data: Any) -> tuple[Any, Any]:
    """The triangles of the polygons and strips, and the number of the one that each comes from."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkPolyData
    from vtkmodules.vtkFiltersCore import vtkTriangleFilter

    faces = vtkPolyData()
    faces.SetPoints(data.GetPoints())
    faces.SetPolys(data.GetPolys())
    faces.SetStrips(data.GetStrips())
    if not faces.GetNumberOfCells():
        return np.empty((0, 3), np.int64), np.empty(0, np.int64)
    faces.GetCellData().SetScalars(numpy_to_vtk(np.arange(faces.GetNumberOfCells()), deep=True))
    faces = _filtered(vtkTriangleFilter(), faces)
    nodes = vtk_to_numpy(faces.GetPolys().GetConnectivityArray()).astype(np.int64).reshape(-1, 3)
    return nodes, vtk_to_numpy(faces.GetCellData().GetScalars())


if __name__ == "__main__":
    convert = {"shapes": _as_shapes, "mesh": _as_mesh}[sys.argv[2]]
    np.savez(buffer := io.BytesIO(), **convert(_checked(_read(sys.argv[1]))))
    sys.stdout.buffer.write(buffer.getvalue())
