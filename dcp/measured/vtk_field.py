"""A field in a .vtu or .pvtu file, read and evaluated by VTK."""

import html
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np
import pyvista
from scipy.spatial import KDTree
from vtkmodules import vtkCommonCore, vtkIOXML

from dcp.errors import InputError, suggestion
from dcp.measured.clouds import varying_axes
from dcp.parallel import Array
from dcp.problem.text import check_size

MAX_BYTES = 2_000_000_000
MAX_POINTS_AND_CELLS = 100_000_000

_SYMMETRIC = [[0, 3, 5], [3, 1, 4], [5, 4, 2]]
"""Where each entry of a symmetric tensor stands among VTK's six components."""
_TOLERANCES = (1e-10, 1e-6)
"""Shares of the extent, tried in turn. The tight one finds the right cell; the loose one forgives single precision."""


def read_array(path: Path, name: str | None, dimension: int) -> tuple[pyvista.UnstructuredGrid, Array, bool]:
    """Return a grid, the values of its array `name`, and whether they belong to its cells or to its points.

    The grid has only the cells on which the array is finite, and none of the file's arrays.
    """
    _check_sizes(path)
    reader = vtkIOXML.vtkXMLPUnstructuredGridReader if _is_index(path) else vtkIOXML.vtkXMLUnstructuredGridReader
    with _silenced() as complaints:
        source = reader()
        source.SetFileName(str(path))
        source.Update()
        if "ERROR" in complaints.GetOutput():
            raise InputError("VTK could not read it. It may be damaged or cut short: save or copy it again.")
        grid = pyvista.wrap(source.GetOutput())
        nodes = grid.cell_connectivity if grid.n_cells else np.empty(0, dtype=int)
        if not len(nodes):
            raise InputError("it holds no cells. Save scattered points as CSV.")
        if nodes.min() < 0 or nodes.max() >= grid.n_points or not np.isfinite(grid.points).all():
            raise InputError("its cells or its points are damaged. Save or copy it again.")
        name = _chosen(grid, name, path)
        by_cell = name not in grid.point_data
        values = _shaped(np.array((grid.cell_data if by_cell else grid.point_data)[name]), name, dimension)
        grid.clear_data()
        finite = np.isfinite(values.reshape(len(values), -1)).all(axis=1)
        offsets = pyvista.convert_array(grid.GetCells().GetOffsetsArray())
        if by_cell:
            kept = finite
        else:
            bad_nodes_before = np.r_[0, np.cumsum(~finite[nodes])]
            kept = np.diff(bad_nodes_before[offsets]) == 0
        if not kept.any():
            raise InputError(f'the array "{name}" is NaN in every cell.')
        grid = grid.extract_cells(np.flatnonzero(kept))
    return grid, values[grid["vtkOriginalCellIds" if by_cell else "vtkOriginalPointIds"]], by_cell


class VtkField:
    """`Measurements` on a grid's cells or points. The grid must be flat beyond the first `dimension` coordinates."""

    def __init__(self, grid: pyvista.UnstructuredGrid, values: Array, by_cell: bool, dimension: int) -> None:
        points = np.array(grid.points[:, :dimension], dtype=float)
        extent = np.ptp(points, axis=0)
        self._origin, self._scale = points.min(axis=0), np.where(varying_axes(points), extent, extent.max() or 1.0)
        self.sides, self.unit = extent, ""
        self._grid, self._values, self.by_cell = grid, values, by_cell
        grid.clear_data()
        grid.points = self._scaled(points)
        (grid.cell_data if by_cell else grid.point_data)["values"] = values.reshape(len(values), -1)

    def _scaled(self, points: Array) -> Array:
        """Return the points in three coordinates in which the grid has size one, which suits VTK's tolerances."""
        return np.pad((points - self._origin) / self._scale, ((0, 0), (0, 3 - points.shape[1])))

    @cached_property
    def _tree(self) -> KDTree:
        places = (self._grid.cell_centers() if self.by_cell else self._grid).points
        return KDTree(places[:, : len(self._scale)] * self._scale + self._origin)

    def at(self, points: Array) -> tuple[Array, Array]:
        values, distances = np.empty((len(points), *self._values.shape[1:])), np.zeros(len(points))
        pending = np.arange(len(points))
        with _silenced():
            for tolerance in _TOLERANCES:
                if len(pending):
                    cloud = pyvista.PolyData(self._scaled(points[pending]))
                    probed = cloud.sample(self._grid, tolerance=tolerance, locator="static_cell")
                    values[pending] = probed.point_data["values"].reshape(-1, *values.shape[1:])
                    pending = pending[probed.point_data["vtkValidPointMask"] == 0]
            if len(pending):
                distances[pending], nearest = self._tree.query(points[pending])
                values[pending] = self._values[nearest]
        return values, distances


@contextmanager
def _silenced() -> Iterator[vtkCommonCore.vtkStringOutputWindow]:
    """Collect what VTK would print."""
    window, earlier = vtkCommonCore.vtkStringOutputWindow(), vtkCommonCore.vtkOutputWindow.GetInstance()
    with pyvista.vtk_verbosity("off"):
        vtkCommonCore.vtkOutputWindow.SetInstance(window)
        try:
            yield window
        finally:
            vtkCommonCore.vtkOutputWindow.SetInstance(earlier)


def _is_index(path: Path) -> bool:
    return path.suffix.lower() == ".pvtu"


def _check_sizes(path: Path) -> None:
    """Refuse missing pieces, which VTK skips, and counts that it would try to allocate."""
    check_size(path, MAX_BYTES)
    pieces, count = [path], 0
    if _is_index(path):
        names = re.findall(r"""Source\s*=\s*(["'])(.*?)\1""", path.read_text("utf-8", "replace"))
        pieces = [path.parent / html.unescape(name) for _, name in names]
    for piece in pieces:
        check_size(piece, MAX_BYTES)
        count += sum(map(int, re.findall(rb"""NumberOf(?:Points|Cells)\s*=\s*["']\s*(\d{1,30})""", piece.read_bytes())))
    if count > MAX_POINTS_AND_CELLS:
        raise InputError(f"it has {count:,} points and cells; the limit is {MAX_POINTS_AND_CELLS:,}.")


def _chosen(grid: pyvista.UnstructuredGrid, name: str | None, path: Path) -> str:
    """Return the name of the array to read.

    If the user gives none, it is the only array, or the one that the file is named after, as in a result folder.
    """
    known = [key for key in dict.fromkeys([*grid.point_data, *grid.cell_data]) if not key.startswith("vtk")]
    if name in known or (name is None and len(known) == 1):
        return name or known[0]
    if len(alike := [key for key in known if key.casefold() == (name or path.stem).casefold()]) == 1:
        return alike[0]
    if not known:
        raise InputError("it holds no arrays.")
    if name is None:
        raise InputError(f'its arrays are: {", ".join(known)}. Name the one to read, as in array = "{known[0]}".')
    raise InputError(f'there is no array "{name}".{suggestion(name, known)} Its arrays are: {", ".join(known)}.')


def _shaped(values: Array, name: str, d: int) -> Array:
    """Cut VTK's vectors and tensors, which are 3D, down to `d` dimensions."""
    if values.dtype.kind not in "iufb":
        raise InputError(f'the array "{name}" holds no numbers.')
    values = values.astype(float).reshape(len(values), -1)
    match values.shape[1]:
        case 1:
            return values[:, 0]
        case 2 | 3 as count if count >= d:
            return values[:, :d]
        case 4 if d == 2:
            return values.reshape(-1, 2, 2)
        case 6:
            return values[:, _SYMMETRIC][:, :d, :d]
        case 9:
            return values.reshape(-1, 3, 3)[:, :d, :d]
    raise InputError(f'the array "{name}" has {values.shape[1]} components: it is no scalar, vector or tensor in {d}D.')
