"""Fields on VTK cells, as plain arrays."""

from dataclasses import dataclass, field

import numpy as np

from dcp.parallel import Array


@dataclass(frozen=True)
class Grid:
    """One rank's cells, with arrays of values on their points or on the cells themselves.

    The cells of a discontinuous field share no points.
    """

    points: Array
    """With three columns."""
    cells: Array
    """One row a cell, in VTK's order."""
    cell_type: int
    """VTK's code for the kind of cell."""
    point_data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)

    @property
    def array_names(self) -> list[str]:
        return [*self.point_data, *self.cell_data]

    def compact(self) -> "Grid":
        """Return the grid without the points that no cell uses."""
        used = np.zeros(len(self.points), dtype=bool)
        used[self.cells] = True
        values = {name: array[used] for name, array in self.point_data.items()}
        new_numbers = np.cumsum(used) - 1
        return Grid(self.points[used], new_numbers[self.cells], self.cell_type, values, self.cell_data)
