"""VTKHDF files: one for all frames of a grid, with its points and cells once.

h5py cannot be loaded beside every DOLFINx, and PyPI's has no MPI. So a child process of rank 0 lays the files out, and
all ranks then write their rows straight to their places in them. The ranks' shares follow one another, and make up one
partition in which each keeps its own points. VTK reads the files, so that needs no h5py.
"""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dcp.errors import InputError
from dcp.mesh.grid import Grid
from dcp.parallel import Array, Comm, collectively, offsets, on_root
from dcp.results.storage.shared_file import write_at, write_through
from dcp.results.storage.vtu import STORED_TYPES

type Objects = dict[str, dict[str, Any]]
"""The groups and datasets of one file by their paths in it, as run_layout.py takes them."""

_LONGEST_COMPLAINT = 300
"""A message quotes at most so many characters of the child process's error."""


class ArrayNames(NamedTuple):
    """The names of a grid's arrays in their order, which HDF5 does not keep."""

    point_data: Sequence[str]
    cell_data: Sequence[str]


class _RowRange(NamedTuple):
    """Where this rank's rows of a dataset start, and how many rows all ranks have together."""

    start: int
    total: int


def _row_range(comm: Comm, count: int) -> _RowRange:
    """Return the range of this rank's `count` rows, if the ranks' rows follow one another. Collective."""
    starts = offsets(comm, count)
    return _RowRange(int(starts[comm.rank]), int(starts[-1]))


def _large_dataset(rows: int, like: Array) -> dict[str, Any]:
    """Return the description of a dataset that run_layout.py reserves, and that the ranks fill.

    Args:
        rows: The number of rows of all ranks and frames together.
        like: An array whose rows have the dataset's shape and kind of number.
    """
    return {"shape": [rows, *like.shape[1:]], "type": STORED_TYPES[like.dtype.kind][1]}


class GridFile:
    """One grid's file while it is written. Making one is collective, and `lay_out` must precede `write`.

    Args:
        grid: This rank's share of any frame. Only its sizes and its arrays' names are kept.
        times: The time of each frame that will be written; None for a grid that does not vary.
    """

    def __init__(self, comm: Comm, path: Path, grid: Grid, times: Sequence[float] | None) -> None:
        self.comm = comm
        self.path = path
        self.names = ArrayNames(list(grid.point_data), list(grid.cell_data))
        self._points = _row_range(comm, len(grid.points))
        self._cells = _row_range(comm, len(grid.cells))
        self.objects: Objects = comm.bcast(self._describe_objects(grid, times))
        self.byte_offsets: dict[str, int] = {}
        """Where each large dataset starts in the file. `lay_out` sets this."""

    def _describe_objects(self, grid: Grid, times: Sequence[float] | None) -> Objects:
        """Return the file's groups and datasets. An array's dataset has the rows of one frame after another."""
        points = self._points.total
        cells = self._cells.total
        corners = cells * grid.cells.shape[1]
        objects: Objects = {
            "VTKHDF": {"attributes": {"Version": [2, 0], "Type": "UnstructuredGrid"}},
            "VTKHDF/NumberOfPoints": {"values": [points]},
            "VTKHDF/NumberOfCells": {"values": [cells]},
            "VTKHDF/NumberOfConnectivityIds": {"values": [corners]},
            "VTKHDF/Points": _large_dataset(points, grid.points),
            "VTKHDF/Connectivity": {"shape": [corners], "type": "<i8"},
            "VTKHDF/Offsets": {"shape": [cells + 1], "type": "<i8"},
            "VTKHDF/Types": {"shape": [cells], "type": "u1"},
            "VTKHDF/PointData": {"attributes": _active_scalars(grid)},
            "VTKHDF/CellData": {"attributes": {}},
        }
        frame_count = 1
        if times is not None:
            frame_count = len(times)
            objects |= _step_tables(times)
        for group, arrays, rows in self._array_groups(grid):
            for name, array in arrays.items():
                objects[f"VTKHDF/{group}/{name}"] = _large_dataset(frame_count * rows.total, array)
                if times is not None:
                    starts = [frame * rows.total for frame in range(frame_count)]
                    objects[f"VTKHDF/Steps/{group}Offsets/{name}"] = {"values": starts}
        return objects

    def _array_groups(self, grid: Grid) -> list[tuple[str, dict[str, Array], _RowRange]]:
        """Return the HDF5 group's name, the arrays and this rank's rows, for the points and then for the cells."""
        return [("PointData", grid.point_data, self._points), ("CellData", grid.cell_data, self._cells)]

    def write(self, position: int, grid: Grid) -> None:
        """Write this rank's share of one frame. Collective.

        Args:
            position: The frame's index in the file. The frame at 0 writes the points and cells too.
            grid: It must have the sizes and the arrays of the grid that the file was made with.
        """
        with collectively(self.comm):
            if position == 0:
                write_at(self.path, self._mesh_blocks(grid))
            write_at(self.path, self._value_blocks(position, grid))

    def _mesh_blocks(self, grid: Grid) -> Iterator[tuple[int, bytes]]:
        """Yield the byte offset and the content of each of this rank's blocks of points and cells."""
        count, nodes_per_cell = grid.cells.shape
        first_cell = self._cells.start
        yield self._block("Points", self._points.start, grid.points)
        yield self._block(
            "Connectivity", first_cell * nodes_per_cell, grid.cells.astype(np.int64).ravel() + self._points.start
        )
        yield self._block("Types", first_cell, np.full(count, grid.cell_type))
        if self.comm.rank == 0:
            yield self._block("Offsets", 0, np.zeros(1))
        cell_ends = nodes_per_cell * np.arange(first_cell + 1, first_cell + count + 1)
        yield self._block("Offsets", first_cell + 1, cell_ends)

    def _value_blocks(self, position: int, grid: Grid) -> Iterator[tuple[int, bytes]]:
        """Yield the byte offset and the content of this rank's rows of each array, for the frame at `position`."""
        for group, arrays, rows in self._array_groups(grid):
            for name, array in arrays.items():
                yield self._block(f"{group}/{name}", position * rows.total + rows.start, array)

    def _block(self, name: str, row: int, values: Array) -> tuple[int, bytes]:
        """Return the byte offset in the file and the content of some rows of a large dataset.

        Args:
            name: The dataset's path below the group VTKHDF.
            row: The index in the dataset of the first of the rows.
            values: The rows, which are converted to the dataset's type.
        """
        dataset = self.objects[f"VTKHDF/{name}"]
        dtype = np.dtype(dataset["type"])
        row_bytes = dtype.itemsize * int(np.prod(dataset["shape"][1:]))
        offset = self.byte_offsets[f"VTKHDF/{name}"] + row * row_bytes
        return offset, np.asarray(values, dtype=dtype).tobytes()

    def finish(self) -> None:
        """Wait until all ranks' rows are on the disk. Collective."""
        with collectively(self.comm):
            write_through(self.path)


def _active_scalars(grid: Grid) -> dict[str, str]:
    """Return the attribute that has viewers show the first point array, or no attribute if that is no scalar."""
    name = next(iter(grid.point_data), None)
    if name is None or grid.point_data[name].ndim > 1:
        return {}
    return {"Scalars": name}


def _step_tables(times: Sequence[float]) -> Objects:
    """Return the tables which say that every frame has the file's first and only mesh."""
    count = len(times)
    return {
        "VTKHDF/Steps": {"attributes": {"NSteps": count}},
        "VTKHDF/Steps/Values": {"values": list(times)},
        "VTKHDF/Steps/NumberOfParts": {"values": [1] * count},
        "VTKHDF/Steps/PartOffsets": {"values": [0] * count},
        "VTKHDF/Steps/PointOffsets": {"values": [0] * count},
        "VTKHDF/Steps/CellOffsets": {"values": [[0]] * count},
        "VTKHDF/Steps/ConnectivityIdOffsets": {"values": [[0]] * count},
        "VTKHDF/Steps/PointDataOffsets": {"attributes": {}},
        "VTKHDF/Steps/CellDataOffsets": {"attributes": {}},
    }


def lay_out(comm: Comm, files: Sequence[GridFile]) -> None:
    """Make the files at their full length, and tell each where its datasets are. Collective."""
    objects_by_path = {str(file.path): file.objects for file in files}
    byte_offsets = on_root(comm, lambda: _run_layout(objects_by_path))
    for file in files:
        file.byte_offsets = byte_offsets[str(file.path)]


def check_h5py(comm: Comm, option: str) -> None:
    """Raise an InputError unless h5py works on rank 0. Collective.

    Args:
        option: The name by which the user chose the format, such as "--series".
    """

    def check() -> None:
        try:
            _run_layout({})
        except OSError as error:
            raise InputError(
                f"{option}: vtkhdf needs the h5py package, which cannot be loaded ({error}). Run `pip install h5py`."
            ) from None

    on_root(comm, check)


def _run_layout(files: Mapping[str, Objects]) -> dict[str, dict[str, int]]:
    """Run run_layout.py. If it fails, raise an OSError with the last line of its error output.

    Args:
        files: The groups and datasets of each file to make, by the file's path.

    Returns:
        For each file, the byte offset of each large dataset.
    """
    with _start_layout() as child:
        try:
            answer, complaints = child.communicate(json.dumps(files).encode())
        except BaseException:
            child.kill()
            raise
    if child.returncode != 0:
        last_line = complaints.decode(errors="replace").strip().rpartition("\n")[2]
        reason = last_line.split(": ", 1)[-1]  # without the exception's type
        raise OSError(reason[:_LONGEST_COMPLAINT] or f"h5py ended with the status {child.returncode}")
    return json.loads(answer.splitlines()[-1])


def _start_layout() -> subprocess.Popen[bytes]:
    """Start run_layout.py with Ctrl-C and SIGTERM blocked, which it inherits.

    A terminal or a scheduler sends them to every process of a job, and a first one must not cost the result.
    """
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "MPI4PY_RC_INITIALIZE": "false",  # an h5py that is built with MPI must not join this job
    }
    command = [sys.executable, "-P", str(Path(__file__).with_name("run_layout.py"))]
    pipe = subprocess.PIPE
    blocked_before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
    try:
        return subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, stderr=pipe)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked_before)


def read_frame(path: Path, names: ArrayNames, position: int, count: int) -> Grid:
    """Read one frame of a grid, whole.

    Args:
        names: The arrays that the file must have.
        position: The frame's index in the file.
        count: The number of frames that the file must have.
    """
    import pyvista
    from vtkmodules.vtkIOHDF import vtkHDFReader

    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path.parent}: this result is damaged: {error}.") from None
    damaged = InputError(f"{path}: this file is damaged.")
    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as catcher:
        reader.UpdateInformation()
        if catcher.error_events or reader.GetNumberOfSteps() != count:
            raise damaged
        reader.SetStep(position)
        reader.Update()
    dataset = pyvista.wrap(reader.GetOutputDataObject(0))
    if catcher.error_events or not isinstance(dataset, pyvista.UnstructuredGrid) or not dataset.n_cells:
        raise damaged
    try:
        point_data = {name: np.array(dataset.point_data[name]) for name in names.point_data}
        cell_data = {name: np.array(dataset.cell_data[name]) for name in names.cell_data}
    except KeyError:
        raise damaged from None
    cells = np.array(dataset.cell_connectivity).reshape(dataset.n_cells, -1)
    return Grid(np.array(dataset.points), cells, int(dataset.celltypes[0]), point_data, cell_data)
