"""Writing a result's grids and its controls' tables, frame by frame."""

from collections.abc import Collection, Sequence
from pathlib import Path

from dcp.mesh.grid import Grid
from dcp.parallel import Comm, collectively, on_root
from dcp.progress import report_pass
from dcp.results.fields import Fields
from dcp.results.storage.csv_files import ControlWriter
from dcp.results.storage.vtkhdf import GridFile, lay_out
from dcp.results.storage.vtu import write_collection, write_index, write_piece


def grid_file(name: str, frame: int = -1) -> Path:
    """Return the path of a grid's .pvtu file within the result folder.

    Args:
        frame: The index among the saved frames, or -1 for the last, which lies where a steady result has its grid.
    """
    if frame == -1:
        return Path(f"{name}.pvtu")
    return Path(f"frames/{name}/{frame:04}.pvtu")


class PvdWriter:
    """Writes a .pvtu file for each frame of each grid, with a piece for each rank. Its calls are collective.

    Args:
        times: The times of the frames that are saved; none for a steady result.
    """

    def __init__(self, folder: Path, fields: Fields, times: Sequence[float]) -> None:
        self.folder = folder
        self.comm = fields.comm
        self.times = times
        self.varying = [name for name in fields.grid_names() if fields.varies(name)]

    def _file(self, name: str, position: int) -> Path:
        """Return the .pvtu file of the named grid's frame at a position among the saved ones."""
        if name not in self.varying or position == len(self.times) - 1:
            return grid_file(name)
        return grid_file(name, position)

    def write(self, name: str, position: int, grid: Grid) -> None:
        """Write a grid's frame, which has this position among its saved ones."""
        _write_pieces(self.comm, self.folder / self._file(name, position), grid)

    def finish(self) -> None:
        """Write the .pvd files, which play the frames."""
        with collectively(self.comm):
            if self.comm.rank == 0:
                for name in self.varying:
                    files = {time: self._file(name, position).as_posix() for position, time in enumerate(self.times)}
                    write_collection(self.folder / f"{name}.pvd", files)


def _write_pieces(comm: Comm, path: Path, grid: Grid) -> None:
    """Write a .pvtu file, and each rank's piece in a folder beside it."""
    counts = comm.allgather(len(grid.cells))
    pieces = {rank: f"pieces/{path.stem}-{rank}.vtu" for rank, count in enumerate(counts) if count}
    on_root(comm, lambda: (path.parent / "pieces").mkdir(parents=True, exist_ok=True))
    with collectively(comm):
        if comm.rank in pieces:
            write_piece(path.parent / pieces[comm.rank], grid)
        if comm.rank == 0:
            write_index(path, grid, pieces.values())


class VtkhdfWriter:
    """Writes one .vtkhdf file for each grid. Making the writer is collective, and so are its calls.

    Args:
        times: The times of the frames that are saved; none for a steady result.
    """

    def __init__(self, folder: Path, fields: Fields, times: Sequence[float]) -> None:
        comm = fields.comm
        on_root(comm, lambda: folder.mkdir(parents=True, exist_ok=True))
        self.varying = [name for name in fields.grid_names() if fields.varies(name)]
        self.files: dict[str, GridFile] = {}
        for name in fields.grid_names():
            own_times = times if name in self.varying else None
            self.files[name] = GridFile(comm, folder / f"{name}.vtkhdf", fields.grid(name), own_times)
        lay_out(comm, list(self.files.values()))

    def write(self, name: str, position: int, grid: Grid) -> None:
        """Write a grid's frame, which has this position among its saved ones."""
        self.files[name].write(position, grid)

    def finish(self) -> None:
        """Wait until all ranks' values are on the disk."""
        for file in self.files.values():
            file.finish()


def write_fields(
    writer: PvdWriter | VtkhdfWriter, folder: Path, fields: Fields, frames: Sequence[int], curves: Collection[str]
) -> None:
    """Write what varies frame by frame, and all else with the last frame. Every rank must call this.

    Args:
        frames: The places among `fields.times` of the frames to save, up to the last one; none for a steady result.
        curves: The grids of the controls that get no table of their own.
    """
    times = [] if fields.times is None else fields.times.tolist()
    tables: dict[str, ControlWriter] = {}
    for position, frame in enumerate([*frames[:-1], -1]):
        due = fields.grid_names() if frame == -1 else writer.varying
        for name in due:
            own_position = position if name in writer.varying else 0
            writer.write(name, own_position, fields.grid(name, frame))
        for name, columns in fields.control_tables(frame).items():
            if name not in due or name in curves:
                continue
            if name not in tables:
                tables[name] = ControlWriter(fields.comm, folder / f"{name}.csv")
            time = times[frame] if name in writer.varying else None
            tables[name].append(columns, time)
        if frames:
            report_pass("Saving", position + 1, len(frames))
    writer.finish()
    for table in tables.values():
        table.finish()
