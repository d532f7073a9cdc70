"""Opening a result folder. It needs neither DOLFINx nor MPI."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from dcp.errors import InputError
from dcp.mesh.grid import Grid
from dcp.parallel import ALONE, Array
from dcp.problem.model import portable
from dcp.results.datasets import read_grid, to_dataset
from dcp.results.folder import grid_holding, read_summary
from dcp.results.result import Result


class StoredFields:
    """Each process reads the whole of a field, when it is first asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.comm = folder.absolute(), ALONE
        self._grids: dict[str, Grid] = {}

    def field(self, name: str) -> Any:
        """Return the PyVista grid that has the field, with that array active."""
        if grid_holding(name) not in self.grid_names():
            return None
        grid = self.grid(grid_holding(name))
        array = "control" if name.startswith("controls.") else name
        return to_dataset(grid, array) if array in grid.array_names else None

    def grid_names(self) -> list[str]:
        further = sorted(path.stem for path in self.folder.glob("*.pvtu"))
        return list(dict.fromkeys(["state", "adjoint", "control", "mesh", *further]))

    def grid(self, name: str) -> Grid:
        if name not in self._grids:
            self._grids[name] = read_grid(self.folder / f"{name}.pvtu")
        return self._grids[name]

    def control_tables(self) -> dict[str, dict[str, Array]]:
        return {
            name: self._table(name) for name in self.grid_names() if name.partition(".")[0] in ("control", "controls")
        }

    def _table(self, name: str) -> dict[str, Array]:
        head, *rows = self._text(f"{name}.csv").splitlines()
        return dict(zip(head.split(","), np.loadtxt(rows, delimiter=",", ndmin=2).T, strict=True))

    def problem_text(self, folder: Path | None) -> str:
        try:
            document = tomllib.loads(self._text("problem.toml"))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{self.folder / 'problem.toml'}: this file is damaged: {error}.") from None
        return tomli_w.dumps(portable(document, self.folder, folder or Path.cwd()))

    def _text(self, name: str) -> str:
        try:
            return (self.folder / name).read_text("utf-8", errors="replace")
        except OSError as error:
            raise InputError(f"{self.folder / name}: cannot be read: {error.strerror}.") from None


def load_result(folder: str | Path) -> Result:
    """Open a result folder, whatever number of ranks wrote it. Its fields are PyVista grids."""
    return Result(read_summary(Path(folder)), StoredFields(Path(folder)))
