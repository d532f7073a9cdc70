"""The result folder's CSV files: controls at their nodes, and curves and sensors over time."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from dcp.errors import InputError
from dcp.markup import as_csv
from dcp.measured.tables.csv_header import find_axes, time_certainty
from dcp.parallel import Array, Comm, collectively
from dcp.results.contents import Summary, curves_of, knots_of, sensors_over_time
from dcp.results.knots import between_knots
from dcp.results.storage.sensor_csv import sensors_as_csv
from dcp.results.storage.shared_file import append_in_rank_order, write_through

_AXES = ("x", "y", "z")


class ControlWriter:
    """Writes one control's table. One that varies in time has a block of rows for each frame.

    All ranks write at once, and their rows are in rank order. Its calls are collective.
    """

    def __init__(self, comm: Comm, path: Path) -> None:
        self.comm = comm
        self.path = path
        self._length = 0
        """The length of the file so far, in bytes."""
        self._template: str | None = None
        """The template of this rank's rows. It is kept from frame to frame, since writing numbers is slow."""

    def append(self, columns: dict[str, Array], time: float | None) -> None:
        """Add this rank's rows of one frame to the table.

        Args:
            columns: The coordinates and the values by their titles. The coordinates must be the same in all frames.
            time: The frame's time, or None for a control that does not vary.
        """
        values = [array for key, array in columns.items() if key not in _AXES]
        head = ""
        if self._template is None:
            if self.comm.rank == 0:
                titles = list(columns) if time is None else ["t", *columns]
                head = ",".join(titles) + "\n"
            self._template = _row_template(columns, len(values[0]))
        time_cell = "" if time is None else f"{float(time)!r},"
        template = self._template.replace("@", time_cell)
        text = head + template % _row_major(values)
        self._length = append_in_rank_order(self.comm, self.path, self._length, text.encode())

    def finish(self) -> None:
        """Wait until all ranks' rows are on the disk."""
        with collectively(self.comm):
            write_through(self.path)


def _row_template(columns: dict[str, Array], count: int) -> str:
    """Return a table's rows as a template: the coordinates filled in, "@" for the time, and "%.17g" for each value.

    Args:
        columns: The coordinates and the values by their titles.
        count: The number of rows.
    """
    cells = ["%.17g" if key in _AXES else "%%.17g" for key in columns]
    row = "@" + ",".join(cells) + "\n"
    coordinates = [columns[key] for key in _AXES if key in columns]
    return (row * count) % _row_major(coordinates)


def _row_major(columns: list[Array]) -> tuple[float, ...]:
    """Return the columns' numbers in the order in which a table has them, row after row."""
    return tuple(np.column_stack(columns).ravel().tolist())


class ControlReader:
    """Reads one frame's block of rows from a control's table, without parsing the other blocks.

    Args:
        frames: The number of blocks in the file, which all have equally many rows.
    """

    def __init__(self, path: Path, frames: int) -> None:
        self.path = path
        self.frames = frames

    @cached_property
    def _starts(self) -> Array:
        """Where each block starts in the file, and where the last one ends."""
        with self.path.open("rb") as file:
            ends = np.fromiter(map(len, file), dtype=np.int64).cumsum()
        rows, rest = divmod(len(ends) - 1, self.frames)
        if rest or rows < 1:
            raise ValueError("rows are missing")
        return ends[::rows].copy()

    def read(self, frame: int) -> dict[str, Array]:
        """Return one frame's columns by their titles, without the time. A negative `frame` counts from the end."""
        try:
            start, stop = self._starts[frame % self.frames :][:2]
            with self.path.open("rb") as file:
                head = file.readline().decode().strip().split(",")
                file.seek(start)
                lines = file.read(stop - start).decode().splitlines()
            rows = np.loadtxt(lines, delimiter=",", ndmin=2)
            return {key: column for key, column in zip(head, rows.T, strict=True) if key != "t"}
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}.") from None
        except ValueError as error:
            raise InputError(f"{self.path}: this file is damaged: {error}") from None


def _curve_title(name: str) -> str:
    """Return the title of a curve's column: its name, unless a reader would take that for the time or a coordinate."""
    if time_certainty(name) or find_axes([name], 3):
        return f"controls.{name}"
    return name


def histories_as_csv(summary: Summary) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of the files of the curves, of their knots, and of each observation at points."""
    level = summary["levels"][-1]
    curves = curves_of(level)
    if curves:
        histories = {name: level["history"]["controls"][name] for name in curves}
        by_title = {"t": level["history"]["t"]} | {_curve_title(name): histories[name]["value"] for name in curves}
        errors = {name: history["standard_error"] for name, history in histories.items() if "standard_error" in history}
        by_title |= {f"{name}.standard_error": values for name, values in errors.items()}
        yield "curves.csv", as_csv(list(by_title), list(zip(*by_title.values(), strict=True)))
    with_knots = {name: knots for name, knots in knots_of(level).items() if name in curves}
    if with_knots:
        times = sorted({time for knots in with_knots.values() for time in knots["t"]})
        columns = [between_knots(knots, times).tolist() for knots in with_knots.values()]
        yield "knots.csv", as_csv(["t", *map(_curve_title, with_knots)], list(zip(times, *columns, strict=True)))
    for name, history in sensors_over_time(level).items():
        text = sensors_as_csv(level["history"]["t"], level["observations"][name], history)
        yield f"observations.{name}.csv", text
