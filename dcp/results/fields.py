"""What a result needs of its fields, whether they are live or stored."""

from pathlib import Path
from typing import Any, Protocol

from dcp.mesh.grid import Grid
from dcp.parallel import Array, Comm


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
    def times(self) -> Array | None: ...
    def varies(self, name: str) -> bool: ...
    def field(self, name: str) -> Any: ...
    def grid_names(self) -> list[str]: ...
    def grid(self, name: str, frame: int = -1) -> Grid: ...
    def control_tables(self, frame: int = -1) -> dict[str, dict[str, Array]]: ...
    def problem_text(self, folder: Path | None) -> str: ...
