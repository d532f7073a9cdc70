"""What a result needs of its fields, whether they are live or stored."""

from pathlib import Path
from typing import Any, Protocol

from dcp.mesh.grid import Grid
from dcp.parallel import Array, Comm

type Field = Any
"""A field as users get it: DOLFINx's function in a live result, PyVista's grid in a stored one, or None if absent."""


class Fields(Protocol):
    """The fields of a solve, spread over the ranks of `comm`.

    There is one frame for each of the `times`, and a steady problem has only the frame -1. All frames of a grid have
    the same points, cells and array names. Calls are collective, and cheapest frame after frame.
    """

    comm: Comm

    @property
    def inputs(self) -> list[Path]:
        """The files and folders that the result was made from."""

    @property
    def times(self) -> Array | None:
        """The time of each frame, or None for a steady problem."""

    def varies(self, name: str) -> bool:
        """Tell whether the named grid's arrays differ from frame to frame."""

    def field(self, name: str) -> Field:
        """Return a field such as "state" or "controls.NAME" in the last frame, or None if there is no such."""

    def grid_names(self) -> list[str]:
        """Return the names that `grid` takes. Not every observation has a grid."""

    def grid(self, name: str, frame: int = -1) -> Grid:
        """Return this rank's share of a grid, with the arrays of one frame.

        Args:
            name: One of `grid_names`.
            frame: An index into `times`. A grid that does not vary is the same in all frames.
        """

    def control_tables(self, frame: int = -1) -> dict[str, dict[str, Array]]:
        """Return this rank's rows of each control's CSV table in one frame, as columns by the control's grid name."""

    def problem_text(self, folder: Path | None) -> str:
        """Return the problem as the text of a TOML file.

        Args:
            folder: Where that file is to lie, which the paths in it depend on. None is the working directory.
        """
