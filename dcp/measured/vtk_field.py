"""A field in a .vtu or .pvtu file, read and evaluated by VTK."""

import html
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np
import pyvista
import scipy
from vtkmodules import vtkCommonCore, vtkIOXML

from dcp.errors import InputError, suggestion
from dcp.measured.clouds import varying_axes
from dcp.parallel import Array
from dcp.problem.text import check_size

MAX_BYTES = 2_000_000_000
"""The most bytes in a file, or in each piece of a .pvtu file."""
MAX_POINTS_AND_CELLS = 100_000_000
"""The most points and cells in all pieces together."""

_SYMMETRIC = [[0, 3, 5], [3, 1, 4], [5, 4, 2]]
"""Where each entry of a symmetric tensor stands among VTK's six components."""
_TOLERANCES = (1e-10, 1e-6)
"""Shares of the extent, tried in turn. The tight one finds the right cell; the loose one forgives single precision."""
_PIECE_NAME = re.compile(r"""Source\s*=\s*(["'])(.*?)\1""")
_COUNT = re.compile(rb"""NumberOf(?:Points|Cells)\s*=\s*["']\s*(\d{1,30})""")


def read_array(path: Path, name: str | None, dimension: int) -> tuple[pyvista.UnstructuredGrid, Array, bool]:
    """Read one array of a .vtu or .pvtu file, with its grid.

    Args:
        path: The file.
        name: The array's name. None stands for the only array, or for the one that the file is named after.
        dimension: The mesh's dimension, to which vectors and tensors are cut down.

    Returns:
        The grid, the array's values, and whether they belong to the grid's cells and not to its points. The grid has
        only the cells on which the array is finite, and none of the file's arrays.
    """
    _check_sizes(path)
    with _silenced() as complaints:
        grid = _read_grid(path, complaints)
        name = _choose_array(grid, name, path)
        by_cell = name not in grid.point_data
        arrays = grid.cell_data if by_cell else grid.point_data
        values = _cut_to_dimension(np.array(arrays[name]), name, dimension)
        grid.clear_data()
        cells = _finite_cells(grid, values, by_cell)
        if not len(cells):
            raise InputError(f'the array "{name}" is NaN in every cell.')
        grid = grid.extract_cells(cells)
    kept = grid["vtkOriginalCellIds"] if by_cell else grid["vtkOriginalPointIds"]
    return grid, values[kept], by_cell


def _read_grid(path: Path, complaints: vtkCommonCore.vtkStringOutputWindow) -> pyvista.UnstructuredGrid:
    """Return a file's grid with all its arrays, and refuse a damaged one. `complaints` collects what VTK prints."""
    reader = vtkIOXML.vtkXMLPUnstructuredGridReader() if _is_index(path) else vtkIOXML.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    if "ERROR" in complaints.GetOutput():
        raise InputError("VTK could not read it. It may be damaged or cut short: save or copy it again.")
    grid = pyvista.wrap(reader.GetOutput())
    nodes = grid.cell_connectivity if grid.n_cells else np.empty(0, dtype=int)
    if not len(nodes):
        raise InputError("it holds no cells. Save scattered points as CSV.")
    if nodes.min() < 0 or nodes.max() >= grid.n_points or not np.isfinite(grid.points).all():
        raise InputError("its cells or its points are damaged. Save or copy it again.")
    return grid


def _finite_cells(grid: pyvista.UnstructuredGrid, values: Array, by_cell: bool) -> Array:
    """Return the cells whose values are all finite: their own if `by_cell`, and else those of their points."""
    finite = np.isfinite(values.reshape(len(values), -1)).all(axis=1)
    if by_cell:
        return np.flatnonzero(finite)
    offsets = pyvista.convert_array(grid.GetCells().GetOffsetsArray())
    bad_nodes_before = np.r_[0, np.cumsum(~finite[grid.cell_connectivity])]
    bad_nodes_of_cell = np.diff(bad_nodes_before[offsets])
    return np.flatnonzero(bad_nodes_of_cell == 0)


class VtkField:
    """`Measurements` on a grid's cells or points, which VTK interpolates.

    Args:
        grid: It must be flat beyond the first `dimension` coordinates. Its points and arrays are overwritten.
        values: A scalar, a vector or a matrix for each cell or point.
        by_cell: Whether the values belong to the cells.
        dimension: The mesh's dimension.
    """

    def __init__(self, grid: pyvista.UnstructuredGrid, values: Array, by_cell: bool, dimension: int) -> None:
        points = np.array(grid.points[:, :dimension], dtype=float)
        extent = np.ptp(points, axis=0)
        self.by_cell = by_cell
        self.sides = extent
        self.unit = ""
        self._origin = points.min(axis=0)
        self._scale = np.where(varying_axes(points), extent, extent.max() or 1.0)
        self._grid = grid
        self._values = values
        grid.clear_data()
        grid.points = self._scaled(points)
        arrays = grid.cell_data if by_cell else grid.point_data
        arrays["values"] = values.reshape(len(values), -1)

    def _scaled(self, points: Array) -> Array:
        """Return the points in three coordinates in which the grid has size one, which suits VTK's tolerances."""
        scaled = (points - self._origin) / self._scale
        missing_axes = 3 - points.shape[1]
        return np.pad(scaled, ((0, 0), (0, missing_axes)))

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        """The search tree of the places that have a value, in the mesh's coordinates."""
        carrier = self._grid.cell_centers() if self.by_cell else self._grid
        scaled = carrier.points[:, : len(self._scale)]
        return scipy.spatial.KDTree(scaled * self._scale + self._origin)

    def at(self, points: Array) -> tuple[Array, Array]:
        """Return the values at the points, and each point's distance from the data, as `Measurements.at` does."""
        values = np.empty((len(points), *self._values.shape[1:]))
        distances = np.zeros(len(points))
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
    window = vtkCommonCore.vtkStringOutputWindow()
    earlier = vtkCommonCore.vtkOutputWindow.GetInstance()
    with pyvista.vtk_verbosity("off"):
        vtkCommonCore.vtkOutputWindow.SetInstance(window)
        try:
            yield window
        finally:
            vtkCommonCore.vtkOutputWindow.SetInstance(earlier)


def _is_index(path: Path) -> bool:
    """Tell whether a file is a .pvtu file, which only lists its pieces."""
    return path.suffix.lower() == ".pvtu"


def _check_sizes(path: Path) -> None:
    """Refuse missing pieces, which VTK skips, and huge counts of points and cells, which it would try to allocate."""
    check_size(path, MAX_BYTES)
    pieces = [path]
    if _is_index(path):
        names = _PIECE_NAME.findall(path.read_text("utf-8", "replace"))
        pieces = [path.parent / html.unescape(name) for _, name in names]
    count = 0
    for piece in pieces:
        check_size(piece, MAX_BYTES)
        count += sum(map(int, _COUNT.findall(piece.read_bytes())))
    if count > MAX_POINTS_AND_CELLS:
        raise InputError(f"it has {count:,} points and cells; the limit is {MAX_POINTS_AND_CELLS:,}.")


def _choose_array(grid: pyvista.UnstructuredGrid, name: str | None, path: Path) -> str:
    """Return the name of the array to read.

    If the user gives none, it is the only array, or the one that the file is named after, as in a result folder.
    """
    known = [key for key in dict.fromkeys([*grid.point_data, *grid.cell_data]) if not key.startswith("vtk")]
    if name in known or (name is None and len(known) == 1):
        return name or known[0]
    wanted = name or path.stem
    alike = [key for key in known if key.casefold() == wanted.casefold()]
    if len(alike) == 1:
        return alike[0]
    if not known:
        raise InputError("it holds no arrays.")
    if name is None:
        raise InputError(f'its arrays are: {", ".join(known)}. Name the one to read, as in array = "{known[0]}".')
    raise InputError(f'there is no array "{name}".{suggestion(name, known)} Its arrays are: {", ".join(known)}.')


def _cut_to_dimension(values: Array, name: str, dimension: int) -> Array:
    """Return the array `name` as scalars, vectors or matrices of the mesh's dimension. VTK's own are 3D."""
    if values.dtype.kind not in "iufb":
        raise InputError(f'the array "{name}" holds no numbers.')
    values = values.astype(float).reshape(len(values), -1)
    components = values.shape[1]
    match components:
        case 1:
            return values[:, 0]
        case 2 | 3 if components >= dimension:
            return values[:, :dimension]
        case 4 if dimension == 2:
            return values.reshape(-1, 2, 2)
        case 6:
            return values[:, _SYMMETRIC][:, :dimension, :dimension]
        case 9:
            return values.reshape(-1, 3, 3)[:, :dimension, :dimension]
    raise InputError(
        f'the array "{name}" has {components} components: it is no scalar, vector or tensor in {dimension}D.'
    )
