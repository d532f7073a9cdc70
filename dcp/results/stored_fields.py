"""The fields in a result folder. Reading them needs neither DOLFINx nor MPI."""

import tomllib
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from dcp.errors import InputError
from dcp.levels import Level
from dcp.mesh.grid import Grid
from dcp.parallel import ALONE, Array
from dcp.problem.model import for_another_folder, named_files
from dcp.results.contents import Summary, controls_of, grids_by_name, tabled_grids
from dcp.results.datasets import read_grid, to_dataset
from dcp.results.fields import Field
from dcp.results.storage.csv_files import ControlReader
from dcp.results.storage.field_files import grid_file
from dcp.results.storage.folder import grid_holding
from dcp.results.storage.frames import SavedFrames, saved_frames
from dcp.results.storage.vtkhdf import ArrayNames, read_frame


class StoredFields:
    """The `Fields` of a result folder. Each process reads a whole grid when it is asked for, and caches a few frames.

    Args:
        folder: The result folder.
        level: The figures of its last level.
        saved: Which frames the folder has, and in what files. None for a steady result, or all frames as PVD series.
    """

    def __init__(self, folder: Path, level: Level, saved: SavedFrames | None = None) -> None:
        self.folder = folder.absolute()
        self.comm = ALONE
        self.frame_numbers = None if saved is None else saved["numbers"]
        """The place of each frame among those that were computed; None if the folder's format implies all."""
        self.times: Array | None = None
        if "history" in level:
            self.times = np.array(level["history"]["t"])
            if self.frame_numbers is not None:
                self.times = self.times[self.frame_numbers]
        self._level = level
        self._vtkhdf_layout: SavedFrames | None = None
        """What the folder's VTKHDF files hold; None if it has .pvtu files."""
        if saved is not None and saved["series"] == "vtkhdf":
            self._vtkhdf_layout = saved
        self._last_frames: dict[str, Grid] = {}
        """The last frame of each grid that has been read."""
        self._frame_readers: dict[str, Callable[[int], Grid]] = {}
        """For each grid, the function that reads its earlier frames. It caches two, as interpolation needs a pair."""

    def varies(self, name: str) -> bool:
        """Tell whether a grid varies in time. The state always does, so that lost frames are not taken for constant."""
        if self.times is None:
            return False
        if self._vtkhdf_layout is not None:
            return name in self._vtkhdf_layout["varying"]
        return name == "state" or (self.folder / f"{name}.pvd").exists() or name in self._varying_controls

    @cached_property
    def _varying_controls(self) -> set[str]:
        grids = grids_by_name(self._level)
        return {grids[f"controls.{name}"] for name in self._level["history"]["controls"]}

    def field(self, name: str) -> Field:
        """Return the PyVista grid that has the field, with that array active."""
        if grid_holding(name) not in self.grid_names():
            return None
        grid = self.grid(grid_holding(name))
        array = "control" if name.startswith("controls.") else name
        if array not in grid.array_names:
            return None
        return to_dataset(grid, array)

    def grid_names(self) -> list[str]:
        if self._vtkhdf_layout is not None:
            further = sorted(self._vtkhdf_layout["arrays"])
        else:
            further = sorted(path.stem for path in self.folder.glob("*.pvtu"))
        control = ["control"] if controls_of(self._level) else []
        return list(dict.fromkeys(["state", "adjoint", *control, "mesh", *further]))

    def _frame_count(self, name: str) -> int:
        if self.times is None or not self.varies(name):
            return 1
        return len(self.times)

    def grid(self, name: str, frame: int = -1) -> Grid:
        count = self._frame_count(name)
        position = frame % count
        if name not in self._frame_readers:
            self._frame_readers[name] = lru_cache(2)(self._reader(name, count))
        if position < count - 1:
            return self._frame_readers[name](position)
        if name not in self._last_frames:
            self._last_frames[name] = self._reader(name, count)(position)
        return self._last_frames[name]

    def _reader(self, name: str, count: int) -> Callable[[int], Grid]:
        """Return a function that reads one frame of a grid, given its position among the saved frames.

        Args:
            name: The grid's name.
            count: The number of frames that the folder has of this grid.
        """
        folder = self.folder
        if self._vtkhdf_layout is not None:
            names = ArrayNames(**self._vtkhdf_layout["arrays"][name])
            return partial(read_frame, folder / f"{name}.vtkhdf", names, count=count)

        def read_pvtu(position: int) -> Grid:
            frame = position if position < count - 1 else -1
            return read_grid(folder / grid_file(name, frame))

        return read_pvtu

    @cached_property
    def _tables(self) -> dict[str, ControlReader]:
        """The reader of each control's table, by the name of its grid. A curve has no table of its own."""
        return {
            name: ControlReader(self.folder / f"{name}.csv", self._frame_count(name))
            for name in tabled_grids(self._level)
        }

    def control_tables(self, frame: int = -1) -> dict[str, dict[str, Array]]:
        return {name: table.read(frame) for name, table in self._tables.items()}

    @property
    def inputs(self) -> list[Path]:
        """The stored problem, and the files that it names."""
        return [self.folder / "problem.toml", *named_files(self._read_problem(), self.folder)]

    def problem_text(self, folder: Path | None) -> str:
        return tomli_w.dumps(for_another_folder(self._read_problem(), self.folder, folder or Path.cwd()))

    def _read_problem(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self._read_text("problem.toml"))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{self.folder / 'problem.toml'}: this file is damaged: {error}.") from None

    def _read_text(self, name: str) -> str:
        try:
            return (self.folder / name).read_text("utf-8", errors="replace")
        except OSError as error:
            raise InputError(f"{self.folder / name}: cannot be read: {error.strerror}.") from None


class _FieldsOfKilledSeries(StoredFields):
    """The fields of a folder NAME.unfinished. It holds figures only, so every grid is refused."""

    def grid(self, name: str, frame: int = -1) -> Grid:
        saved = sorted(self.folder.glob("level-*/result.json"), key=lambda path: path.stat().st_mtime)
        cure = "Solve again to get them."
        if saved:
            cure = f"The last that were saved are in {saved[-1].parent}."
        raise InputError(f"{self.folder} has the figures of an unfinished series, but no fields. {cure}")


def stored_fields(folder: Path, summary: Summary) -> StoredFields:
    """Return the fields of a result folder whose result.json holds `summary`. No field is read yet."""
    level = summary["levels"][-1]
    if summary.get("stopped") == "killed" and not (folder / "problem.toml").exists():
        return _FieldsOfKilledSeries(folder, level, saved_frames(summary))
    return StoredFields(folder, level, saved_frames(summary))
