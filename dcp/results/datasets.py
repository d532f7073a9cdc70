"""Between grids and PyVista's datasets."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dcp.errors import InputError
from dcp.mesh.grid import Grid

_END = b"</VTKFile>"


def merged(pieces: list[Grid]) -> Grid:
    """Join the ranks' shares. They keep their own points."""
    pieces = [piece for piece in pieces if len(piece.cells)] or pieces[:1]
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    return Grid(
        np.concatenate([piece.points for piece in pieces]),
        np.concatenate([piece.cells + start for piece, start in zip(pieces, starts, strict=False)]),
        pieces[0].cell_type,
        {name: np.concatenate([piece.point_data[name] for piece in pieces]) for name in pieces[0].point_data},
        {name: np.concatenate([piece.cell_data[name] for piece in pieces]) for name in pieces[0].cell_data},
    )


def to_dataset(grid: Grid, active: str | None = None) -> Any:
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
    import pyvista

    try:
        pieces = [path.parent / name for name in re.findall(r'<Piece Source="([^"]+)"', path.read_text("utf-8"))]
        for file in (path, *pieces):
            with file.open("rb") as stream:
                stream.seek(max(file.stat().st_size - 32, 0))
                if _END not in stream.read():
                    raise InputError(f"{file}: this file is cut short.")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"{path.parent}: this result is damaged: {error}.") from None
    grids = []
    for piece in pieces:
        with pyvista.VtkErrorCatcher(send_to_logging=False) as catcher, warnings.catch_warnings(action="ignore"):
            dataset = pyvista.read(piece)
        if catcher.error_events or not dataset.n_cells:
            raise InputError(f"{piece}: this file is damaged.")
        cells = dataset.cell_connectivity.reshape(dataset.n_cells, -1)
        arrays = [{name: np.array(data[name]) for name in data} for data in (dataset.point_data, dataset.cell_data)]
        grids.append(Grid(np.array(dataset.points), np.array(cells), int(dataset.celltypes[0]), *arrays))
    if not grids:
        raise InputError(f"{path}: this file names no pieces.")
    return merged(grids)
