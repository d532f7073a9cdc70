"""Writing a result's grids and its controls' tables, frame by frame."""

from collections.abc import Collection, Sequence
from pathlib import Path

from dcp.mesh.grid import Grid
from dcp.parallel import collectively, on_root
from dcp.progress import report_pass
from dcp.results.fields import Fields
from dcp.results.storage.csv_files import ControlWriter
from dcp.results.storage.many_files import write_all_through
from dcp.results.storage.vtkhdf import GridFile, lay_out
from dcp.results.storage.vtu import EncodedSection, compressed_mesh, write_collection, write_index, write_piece


def grid_file(name: str, frame: int = -1) -> str:
    """Return the path of a grid's .pvtu file within the result folder.

    Args:
        frame: The index among the saved frames, or -1 for the last, which lies where a steady result has its grid.
    """
    if frame == -1:
        return f"{name}.pvtu"
    return f"frames/{name}/{frame:04}.pvtu"


class PvdWriter:
    """Writes a .pvtu file for each frame of each grid, with a piece for each rank. Its calls are collective.

    The pieces of a grid that varies are compressed. Its points and cells are those of the first frame that is written.

    Args:
        times: The times of the frames that are saved; none for a steady result.
    """

    def __init__(self, folder: Path, fields: Fields, times: Sequence[float]) -> None:
        self.folder = folder
        self.comm = fields.comm
        self.times = times
        self.varying = [name for name in fields.grid_names() if fields.varies(name)]
        self._ranks_with_cells: dict[str, list[int]] = {}
        """The ranks that have a piece, for each grid that has been begun."""
        self._meshes: dict[str, list[EncodedSection]] = {}
        """This rank's compressed points and cells, for each grid that varies."""
        self._written: list[str] = []
        """This rank's files, which may not be on the disk yet. They are texts, as `Path` is slow for thousands."""

    def _file(self, name: str, position: int) -> str:
        """Return the .pvtu file of the named grid's frame at a position among the saved ones."""
        if name not in self.varying or position == len(self.times) - 1:
            return grid_file(name)
        return grid_file(name, position)

    def _begin(self, name: str, grid: Grid) -> None:
        """Prepare what all frames of a grid share: the folders, the ranks that have pieces, and the mesh."""

        def make_folders() -> None:
            for position in (0, len(self.times) - 1):
                (self.folder / self._file(name, position)).with_name("pieces").mkdir(parents=True, exist_ok=True)

        on_root(self.comm, make_folders)
        counts = self.comm.allgather(len(grid.cells))
        self._ranks_with_cells[name] = [rank for rank, count in enumerate(counts) if count]
        if name in self.varying:
            self._meshes[name] = compressed_mesh(grid)

    def write(self, name: str, position: int, grid: Grid) -> None:
        """Write a grid's frame, which has this position among its saved ones."""
        if name not in self._ranks_with_cells:
            self._begin(name, grid)
        index = f"{self.folder}/{self._file(name, position)}"
        parent, _, stem = index.removesuffix(".pvtu").rpartition("/")
        pieces = {rank: f"pieces/{stem}-{rank}.vtu" for rank in self._ranks_with_cells[name]}
        with collectively(self.comm):
            if self.comm.rank in pieces:
                piece = f"{parent}/{pieces[self.comm.rank]}"
                write_piece(piece, grid, self._meshes.get(name))
                self._written.append(piece)
            if self.comm.rank == 0:
                write_index(index, grid, pieces.values())
                self._written.append(index)

    def finish(self) -> None:
        """Write the .pvd files, which play the frames, and wait until all ranks' files are on the disk."""
        with collectively(self.comm):
            if self.comm.rank == 0:
                for name in self.varying:
                    files = {time: self._file(name, position) for position, time in enumerate(self.times)}
                    collection = f"{self.folder}/{name}.pvd"
                    write_collection(collection, files)
                    self._written.append(collection)
            write_all_through(self._written)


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
    writer: PvdWriter | VtkhdfWriter, folder: Path, fields: Fields, frames: Sequence[int], tabled: Collection[str]
) -> None:
    """Write what varies frame by frame, and all else with the last frame. Every rank must call this.

    Args:
        frames: The places among `fields.times` of the frames to save, up to the last one; none for a steady result.
        tabled: The grids of the controls that get a table of their own.
    """
    times = [] if fields.times is None else fields.times.tolist()
    tables: dict[str, ControlWriter] = {}
    for position, frame in enumerate([*frames[:-1], -1]):
        due = fields.grid_names() if frame == -1 else writer.varying
        for name in due:
            own_position = position if name in writer.varying else 0
            writer.write(name, own_position, fields.grid(name, frame))
        due_tables = [name for name in tabled if name in due]
        columns = fields.control_tables(frame) if due_tables else {}
        for name in due_tables:
            if name not in tables:
                tables[name] = ControlWriter(fields.comm, folder / f"{name}.csv")
            time = times[frame] if name in writer.varying else None
            tables[name].append(columns[name], time)
        if frames:
            report_pass("Saving", position + 1, len(frames))
    writer.finish()
    for table in tables.values():
        table.finish()
