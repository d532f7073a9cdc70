"""Writing VTK's XML formats. DOLFINx's own writer uses text, and does not report a full disk."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.storage.files import write_file

_HEAD = '<?xml version="1.0"?>\n<VTKFile type="{}" version="2.2" byte_order="LittleEndian" header_type="UInt64">\n'
STORED_TYPES = {"f": ("Float64", "<f8"), "i": ("Int64", "<i8"), "u": ("UInt8", "u1")}
"""VTK's and NumPy's name of the type in which each kind of array is stored."""
_SIZE_BYTES = 8
"""Each appended array starts with its size, as the UInt64 that the file's head declares."""


def _sections(grid: Grid) -> dict[str, dict[str, Array]]:
    """Return a grid's arrays by the XML element that holds them, in the order of the file."""
    count, width = grid.cells.shape
    cells = {
        "connectivity": grid.cells.ravel().astype(np.int64),
        "offsets": width * np.arange(1, count + 1),
        "types": np.full(count, grid.cell_type, dtype=np.uint8),
    }
    return {"PointData": grid.point_data, "CellData": grid.cell_data, "Points": {"points": grid.points}, "Cells": cells}


def _array_attributes(name: str, array: Array) -> str:
    """Return the XML attributes that give an array's type, name and number of components."""
    components = array.shape[1] if array.ndim > 1 else 1
    return f'type="{STORED_TYPES[array.dtype.kind][0]}" Name="{name}" NumberOfComponents="{components}"'


def _opening_tag(section: str, arrays: dict[str, Array]) -> str:
    """Return the text of a section's opening tag. It has viewers show the first point array, if that is a scalar."""
    name = next(iter(arrays), None)
    if name and section == "PointData" and arrays[name].ndim == 1:
        return f'{section} Scalars="{name}"'
    return section


def write_piece(path: Path, grid: Grid) -> None:
    """Write one rank's share of a grid as a .vtu file, with the arrays appended as raw bytes."""
    lines = [_HEAD.format("UnstructuredGrid"), "<UnstructuredGrid>\n"]
    lines.append(f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{len(grid.cells)}">\n')
    blocks = []
    offset = 0
    for section, arrays in _sections(grid).items():
        lines.append(f"<{_opening_tag(section, arrays)}>\n")
        for name, array in arrays.items():
            lines.append(f'<DataArray {_array_attributes(name, array)} format="appended" offset="{offset}"/>\n')
            blocks.append(np.ascontiguousarray(array, dtype=STORED_TYPES[array.dtype.kind][1]))
            offset += _SIZE_BYTES + blocks[-1].nbytes
        lines.append(f"</{section}>\n")
    lines.append('</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_')

    def content() -> Iterator[bytes]:
        yield "".join(lines).encode()
        for block in blocks:
            yield block.nbytes.to_bytes(_SIZE_BYTES, "little") + block.tobytes()
        yield b"\n</AppendedData>\n</VTKFile>\n"

    write_file(path, content())


def write_collection(path: Path, files: Mapping[float, str]) -> None:
    """Write a .pvd file, which ParaView plays as a series in time.

    Args:
        files: Each frame's file by its time, as a path from the folder of the .pvd file.
    """
    lines = [f'<DataSet timestep="{time!r}" part="0" file="{file}"/>\n' for time, file in files.items()]
    text = [_HEAD.format("Collection"), "<Collection>\n", *lines, "</Collection>\n</VTKFile>\n"]
    write_file(path, ["".join(text).encode()])


def write_index(path: Path, grid: Grid, pieces: Iterable[str]) -> None:
    """Write the .pvtu file that joins the ranks' pieces into one grid.

    Args:
        grid: Any share of the grid. Only the names and types of its arrays are written.
        pieces: The .vtu files, as paths from the folder of the .pvtu file.
    """
    lines = [_HEAD.format("PUnstructuredGrid"), '<PUnstructuredGrid GhostLevel="0">\n']
    for section, arrays in _sections(grid).items():
        if section != "Cells":
            lines.append(f"<P{_opening_tag(section, arrays)}>\n")
            lines += [f"<PDataArray {_array_attributes(name, array)}/>\n" for name, array in arrays.items()]
            lines.append(f"</P{section}>\n")
    lines += [f'<Piece Source="{piece}"/>\n' for piece in pieces]
    lines.append("</PUnstructuredGrid>\n</VTKFile>\n")
    write_file(path, ["".join(lines).encode()])
