"""Writing VTK's XML formats. DOLFINx's own writer uses text, and does not report a full disk.

No function here waits for the disk. The caller does that for all its files at once, with `write_all_through`.
"""

import struct
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcp.mesh.grid import Grid
from dcp.parallel import Array
from dcp.results.storage.many_files import start_writing

_HEAD = '<?xml version="1.0"?>\n<VTKFile type="{}" version="2.2" byte_order="LittleEndian" header_type="UInt64"{}>\n'
_COMPRESSOR = ' compressor="vtkZLibDataCompressor"'
STORED_TYPES = {"f": ("Float64", "<f8"), "i": ("Int64", "<i8"), "u": ("UInt8", "u1")}
"""VTK's and NumPy's name of the type in which each kind of array is stored."""
_BLOCK_BYTES = 2**17
"""An array is compressed in blocks of this size. It is four of zlib's windows, so the cuts cost little room."""
_LEAST_COMPRESSED_BYTES = 1024
"""A smaller block is not compressed. That would take longer than writing it, and save less than a disk's page."""
_SAMPLE_BYTES = 4096
"""So much of a block is compressed on trial."""
_WORTHWHILE_RATIO = 0.75
"""A block is compressed if its sample shrinks to this share. Numbers that never repeat do not, and are the slowest."""

type Sections = dict[str, dict[str, Array]]
"""Arrays by their names, within the XML elements that hold them."""


class EncodedSection(NamedTuple):
    """An XML element of a .vtu file, such as <Points>, with its arrays ready to be appended."""

    name: str
    opening_tag: str
    arrays: dict[str, bytes]
    """Each array's bytes, by its XML attributes."""


def _data_sections(grid: Grid) -> Sections:
    """Return the arrays that may differ between a grid's frames."""
    return {"PointData": grid.point_data, "CellData": grid.cell_data}


def _mesh_sections(grid: Grid) -> Sections:
    """Return the arrays that all frames of a grid share."""
    count, width = grid.cells.shape
    cells = {
        "connectivity": grid.cells.ravel().astype(np.int64),
        "offsets": width * np.arange(1, count + 1),
        "types": np.full(count, grid.cell_type, dtype=np.uint8),
    }
    return {"Points": {"points": grid.points}, "Cells": cells}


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


def _stored_bytes(array: Array) -> bytes:
    return np.asarray(array, dtype=STORED_TYPES[array.dtype.kind][1]).tobytes()


def _raw(array: Array) -> bytes:
    """Return an array as an uncompressed file has it: its size, and its bytes."""
    content = _stored_bytes(array)
    return struct.pack("<Q", len(content)) + content


def _compressed(array: Array) -> bytes:
    """Return an array as a compressed file has it: the number of its blocks, their sizes, and the blocks."""
    content = _stored_bytes(array)
    blocks = [_deflated(content[start : start + _BLOCK_BYTES]) for start in range(0, len(content), _BLOCK_BYTES)]
    sizes = [len(blocks), _BLOCK_BYTES, len(content) % _BLOCK_BYTES, *map(len, blocks)]
    return b"".join([struct.pack(f"<{len(sizes)}Q", *sizes), *blocks])


def _deflated(block: bytes) -> bytes:
    """Return a block as a zlib stream. It is stored as it is if it is tiny, or if a sample of it hardly shrinks."""
    level = zlib.Z_BEST_SPEED
    if len(block) < _LEAST_COMPRESSED_BYTES:
        level = zlib.Z_NO_COMPRESSION
    elif len(block) > _SAMPLE_BYTES:
        start = (len(block) - _SAMPLE_BYTES) // 2
        sample = block[start : start + _SAMPLE_BYTES]
        if len(zlib.compress(sample, level)) > _WORTHWHILE_RATIO * _SAMPLE_BYTES:
            level = zlib.Z_NO_COMPRESSION
    return zlib.compress(block, level)


def _encoded(sections: Sections, encode: Callable[[Array], bytes]) -> list[EncodedSection]:
    """Return the sections with each array as `encode` gives it."""
    return [
        EncodedSection(
            section,
            _opening_tag(section, arrays),
            {_array_attributes(name, array): encode(array) for name, array in arrays.items()},
        )
        for section, arrays in sections.items()
    ]


def compressed_mesh(grid: Grid) -> list[EncodedSection]:
    """Return a grid's points and cells for `write_piece`, compressed once for all its frames."""
    return _encoded(_mesh_sections(grid), _compressed)


def write_piece(path: str | Path, grid: Grid, mesh: list[EncodedSection] | None = None) -> None:
    """Write one rank's share of a grid as a .vtu file, with the arrays appended in binary.

    Args:
        mesh: The `compressed_mesh` of any frame of this grid. With it, all arrays are compressed, and without it none.
    """
    if mesh is None:
        head = _HEAD.format("UnstructuredGrid", "")
        sections = _encoded(_data_sections(grid) | _mesh_sections(grid), _raw)
    else:
        head = _HEAD.format("UnstructuredGrid", _COMPRESSOR)
        sections = _encoded(_data_sections(grid), _compressed) + mesh
    lines = [head, "<UnstructuredGrid>\n"]
    lines.append(f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{len(grid.cells)}">\n')
    blocks = []
    offset = 0
    for section in sections:
        lines.append(f"<{section.opening_tag}>\n")
        for attributes, block in section.arrays.items():
            lines.append(f'<DataArray {attributes} format="appended" offset="{offset}"/>\n')
            blocks.append(block)
            offset += len(block)
        lines.append(f"</{section.name}>\n")
    lines.append('</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_')
    start_writing(path, ["".join(lines).encode(), *blocks, b"\n</AppendedData>\n</VTKFile>\n"])


def write_collection(path: str | Path, files: Mapping[float, str]) -> None:
    """Write a .pvd file, which ParaView plays as a series in time.

    Args:
        files: Each frame's file by its time, as a path from the folder of the .pvd file.
    """
    lines = [f'<DataSet timestep="{time!r}" part="0" file="{file}"/>\n' for time, file in files.items()]
    text = [_HEAD.format("Collection", ""), "<Collection>\n", *lines, "</Collection>\n</VTKFile>\n"]
    start_writing(path, ["".join(text).encode()])


def write_index(path: str | Path, grid: Grid, pieces: Iterable[str]) -> None:
    """Write the .pvtu file that joins the ranks' pieces into one grid.

    Args:
        grid: Any share of the grid. Only the names and types of its arrays are written.
        pieces: The .vtu files, as paths from the folder of the .pvtu file.
    """
    lines = [_HEAD.format("PUnstructuredGrid", ""), '<PUnstructuredGrid GhostLevel="0">\n']
    sections = _data_sections(grid) | {"Points": {"points": grid.points}}
    for section, arrays in sections.items():
        lines.append(f"<P{_opening_tag(section, arrays)}>\n")
        lines += [f"<PDataArray {_array_attributes(name, array)}/>\n" for name, array in arrays.items()]
        lines.append(f"</P{section}>\n")
    lines += [f'<Piece Source="{piece}"/>\n' for piece in pieces]
    lines.append("</PUnstructuredGrid>\n</VTKFile>\n")
    start_writing(path, ["".join(lines).encode()])
