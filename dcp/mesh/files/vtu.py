"""VTK's unstructured grids, read by PyVista."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcp.mesh.files.assemble import check_nodes
from dcp.mesh.files.cell_arrays import GROUP_ARRAYS, group_array, group_numbers
from dcp.mesh.files.child import run_script
from dcp.mesh.files.contents import Block, Contents, Integers
from dcp.mesh.files.faults import Fault, check_size, damaged
from dcp.mesh.files.kinds import Kind, look_up, unsupported
from dcp.mesh.files.parsing import whole

_KINDS: dict[int, Kind | str] = {
    1: Kind("point"),
    **dict.fromkeys([3, 4, 21, 68], Kind("interval")),
    **dict.fromkeys([5, 22, 69], Kind("triangle")),
    **dict.fromkeys([8, 9, 28, 70], Kind("quadrilateral")),
    **dict.fromkeys([10, 24, 71], Kind("tetrahedron")),
    **dict.fromkeys([11, 12, 29, 72], Kind("hexahedron")),
    **dict.fromkeys([13, 26, 32, 73], "prisms"),
    **dict.fromkeys([14, 27, 74], "pyramids"),
    **dict.fromkeys([23, 25], "serendipity cells"),
    7: "polygons",
    35: "cells of order 3 or higher",
    42: "polyhedra",
}
"""The shapes by VTK's cell type. The count of nodes tells the degree."""
_POLYLINE = 4
_PIXEL_AND_VOXEL = (8, 11)
_COUNT = re.compile(rb"""NumberOf(?:Points|Cells)\s*=\s*["']\s*(\d{1,30})""")
_BYTES_PER_ROW = 24


def read_vtu(path: Path) -> Contents:
    _check_header(path.read_bytes())
    with tempfile.TemporaryDirectory(prefix="dcp-") as folder:
        failure, cure = "VTK could not read it", "It may be damaged or cut short: save or copy it again."
        run_script("run_pyvista.py", Path(folder), path.absolute(), failure=failure, cure=cure)
        with np.load(Path(folder) / "grid.npz") as saved:
            grid = dict(saved)
    arrays = {str(name): grid[f"arr_{index}"] for index, name in enumerate(grid["names"])}
    types, offsets = grid["types"].astype(np.int64), grid["offsets"].astype(np.int64)
    connectivity, sizes = grid["connectivity"].astype(np.int64), np.diff(offsets)
    if len(sizes) != len(types) or (sizes < 0).any() or offsets[-1] > len(connectivity):
        raise damaged("the cells' offsets do not match their nodes")

    numbers = _numbers(path, arrays, len(types))
    owned = arrays.get("vtkGhostType", np.zeros(len(types))) == 0
    blocks = []
    for cell_type in np.unique(types[owned]).tolist():
        of_type = owned & (types == cell_type)
        for size in np.unique(sizes[of_type]).tolist():
            kind, chosen = _kind(cell_type, size), of_type & (sizes == size)
            columns = kind.columns("basix" if cell_type in _PIXEL_AND_VOXEL else "vtk")
            blocks.append(Block(kind, connectivity[offsets[:-1][chosen, None] + columns], numbers[chosen]))
    return _joined(Contents(grid["points"].astype(np.float64), blocks), in_pieces="vtkGhostType" in arrays)


def _check_header(data: bytes) -> None:
    """Refuse counts that VTK would try to allocate: compressed data say little about them."""
    if b"<UnstructuredGrid" not in data:
        raise Fault("this is not a VTK unstructured grid in XML. Save it from ParaView or meshio as a .vtu file.")
    check_size(_BYTES_PER_ROW * sum(map(int, _COUNT.findall(data))), "the mesh that its header announces")


def _numbers(path: Path, arrays: dict[str, NDArray[Any]], count: int) -> Integers:
    name = group_array(path, (key for key in arrays if arrays[key].dtype.kind != "f" or key in GROUP_ARRAYS))
    if name is None:
        return np.empty((count, 0), dtype=np.int64)
    return group_numbers(name, whole(arrays[name], name))


def _kind(cell_type: int, size: int) -> Kind:
    linear = look_up(_KINDS, cell_type, "VTK")
    if cell_type == _POLYLINE and size != 2:
        raise unsupported("polylines")
    for kind in (linear, replace(linear, degree=2)):
        if kind.node_count == size:
            return kind
    if size > kind.node_count:
        raise unsupported("cells of order 3 or higher")
    raise unsupported(f"{linear} of {size} nodes")


def _joined(contents: Contents, *, in_pieces: bool) -> Contents:
    """Merge equal points if each cell has its own copies, as in the output of a DG function, or each rank has."""
    check_nodes(contents)
    if not contents.blocks:
        return contents
    cells = max(contents.blocks, key=lambda block: block.kind.dimension).nodes
    if not in_pieces and np.bincount(cells.ravel()).max() > 1:
        return contents
    scale = np.ptp(contents.points, axis=0).max()
    if not 0 < scale < np.inf:
        return contents
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    points, rows = np.unique(contents.points, axis=0, return_inverse=True)
    near = KDTree(points).query_pairs(1e-12 * scale + 8 * np.spacing(np.abs(points).max()), output_type="ndarray")
    graph = coo_array((np.ones(len(near)), tuple(near.T)), shape=(len(points), len(points)))
    components = csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
    kept, rows = np.unique(components, return_index=True)[1], components[rows.ravel()]
    return Contents(points[kept], [replace(block, nodes=rows[block.nodes]) for block in contents.blocks])
