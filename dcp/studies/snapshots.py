"""A result's fields as plain arrays, which hold none of MPI's communicators."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from dolfinx import fem

from dcp.linalg.communicators import lasting_communicator, offer_to_set_aside
from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.cases import StatedProblem
from dcp.results.fields import Fields
from dcp.studies.function_records import FunctionRecords


class Snapshot:
    """A copy of all that a solve's live fields can give. Making one is collective.

    The DOLFINx functions are made again when one is read, which is collective too.

    Args:
        fields: Gives the grids, the controls' tables and the problem's text.
        functions: The result's DOLFINx functions by name; None for one that it lacks.
        frame_count: How many frames the fields have.
    """

    def __init__(self, fields: Fields, functions: Mapping[str, fem.Function | None], frame_count: int) -> None:
        self.comm = lasting_communicator(fields.comm)
        self._problem = StatedProblem(fields.problem_text(None), fields.inputs)
        self._varying = {name for name in fields.grid_names() if fields.varies(name)}
        self._grids: dict[str, list[Grid]] = {name: [] for name in fields.grid_names()}
        """Each frame of a grid that varies, and the last one of any other."""
        self._tables: list[dict[str, dict[str, Array]]] = []
        for frame in [*range(frame_count - 1), -1]:
            self._add_frame(fields, frame)
        self._records = FunctionRecords(self.comm, functions)
        self._functions: dict[str, fem.Function | None] | None = None

    def _add_frame(self, fields: Fields, frame: int) -> None:
        """Copy one frame's tables, and its grids that vary. The frame -1 is the last, of which all grids are copied."""
        for name, frames in self._grids.items():
            if name in self._varying or frame == -1:
                grid = fields.grid(name, frame)
                frames.append(_copy_of_grid(grid, frames[-1] if frames else None))
        before = self._tables[-1] if self._tables else {}
        tables = fields.control_tables(frame)
        self._tables.append({name: _copies(table, before.get(name, {})) for name, table in tables.items()})

    def varies(self, name: str) -> bool:
        return name in self._varying

    def grid_names(self) -> list[str]:
        return list(self._grids)

    def grid(self, name: str, frame: int = -1) -> Grid:
        return self._grids[name][frame if name in self._varying else -1]

    def control_tables(self, frame: int = -1) -> dict[str, dict[str, Array]]:
        return self._tables[frame]

    def problem_text(self, folder: Path | None) -> str:
        return self._problem.problem_text(folder)

    def field(self, name: str) -> fem.Function | None:
        """Return the function of this name, or None if the result has none."""
        if name not in self._records:
            return None
        if self._functions is None:
            self._functions = self._records.functions()
            offer_to_set_aside(self.comm, self)
        return self._functions[name]

    def set_aside(self) -> None:
        """Drop the functions that were made again, and keep their present values."""
        assert self._functions is not None
        self._records = FunctionRecords(self.comm, self._functions)
        self._functions = None


def _copy_of_grid(grid: Grid, before: Grid | None) -> Grid:
    """Return a copy of a grid that shares what has not changed with the frame `before`."""
    if before is None:
        before = Grid(np.array(grid.points), np.array(grid.cells), grid.cell_type, {}, {})
    point_data = _copies(grid.point_data, before.point_data)
    return Grid(before.points, before.cells, grid.cell_type, point_data, _copies(grid.cell_data, before.cell_data))


def _copies(arrays: Mapping[str, Array], before: Mapping[str, Array]) -> dict[str, Array]:
    """Return copies of arrays, since a view would keep its DOLFINx object alive.

    Args:
        before: The copies of the frame before. One that is equal is shared, and not made again.
    """
    copies = {}
    for name, array in arrays.items():
        if name in before and np.array_equal(array, before[name], equal_nan=True):
            copies[name] = before[name]
        else:
            copies[name] = np.array(array)
    return copies
