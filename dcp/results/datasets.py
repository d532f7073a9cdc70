"""Between grids and PyVista's datasets."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dcp.errors import InputError
from dcp.mesh.grid import Grid

if TYPE_CHECKING:
    import pyvista

_CLOSING_TAG = b"</VTKFile>"
_TAIL_BYTES = 32
"""A whole file has its closing tag within so many bytes of its end."""


def merged_grid(pieces: list[Grid]) -> Grid:
    """Join the ranks' shares of a grid into one. Each keeps its own points, so those on a seam stand twice."""
    with_cells = [piece for piece in pieces if len(piece.cells)]
    pieces = with_cells or pieces[:1]
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    return Grid(
        np.concatenate([piece.points for piece in pieces]),
        np.concatenate([piece.cells + start for piece, start in zip(pieces, starts, strict=False)]),
        pieces[0].cell_type,
        {name: np.concatenate([piece.point_data[name] for piece in pieces]) for name in pieces[0].point_data},
        {name: np.concatenate([piece.cell_data[name] for piece in pieces]) for name in pieces[0].cell_data},
    )


def to_dataset(grid: Grid, active: str | None = None) -> "pyvista.UnstructuredGrid":
    """Return a grid with all its arrays as a PyVista data set.

    Args:
        active: The array that PyVista is to show. It is ignored if the grid has no such array.
    """
    import pyvista

    count, width = grid.cells.shape
    cells = np.column_stack([np.full(count, width), grid.cells]).ravel()
    dataset = pyvista.UnstructuredGrid(cells, np.full(count, grid.cell_type, dtype=np.uint8), grid.points.copy())
    dataset.point_data.update(grid.point_data)
    dataset.cell_data.update(grid.cell_data)
    if active in grid.array_names:
        dataset.set_active_scalars(active)
    return dataset


def read_grid(path: Path) -> Grid:
    """Read a .pvtu file. VTK would pass over a piece that is missing or cut short, so those are looked for first."""
    try:
        names = re.findall(r'<Piece Source="([^"]+)"', path.read_text("utf-8"))
        pieces = [path.parent / name for name in names]
        for file in (path, *pieces):
            _check_not_cut_short(file)
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"{path.parent}: this result is damaged: {error}.") from None
    if not pieces:
        raise InputError(f"{path}: this file names no pieces.")
    return merged_grid([_read_piece(piece) for piece in pieces])


def _check_not_cut_short(file: Path) -> None:
    with file.open("rb") as stream:
        stream.seek(max(file.stat().st_size - _TAIL_BYTES, 0))
        if _CLOSING_TAG not in stream.read():
            raise InputError(f"{file}: this file is cut short.")


def _read_piece(path: Path) -> Grid:
    """Read one rank's .vtu file."""
    import pyvista

    with pyvista.VtkErrorCatcher(send_to_logging=False) as catcher, warnings.catch_warnings(action="ignore"):
        dataset = pyvista.read(path)
    if catcher.error_events or not dataset.n_cells:
        raise InputError(f"{path}: this file is damaged.")
    cells = dataset.cell_connectivity.reshape(dataset.n_cells, -1)
    point_data = {name: np.array(dataset.point_data[name]) for name in dataset.point_data}
    cell_data = {name: np.array(dataset.cell_data[name]) for name in dataset.cell_data}
    return Grid(np.array(dataset.points), np.array(cells), int(dataset.celltypes[0]), point_data, cell_data)
