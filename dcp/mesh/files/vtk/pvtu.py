"""The .pvtu file, which lists the .vtu files that hold the pieces of one mesh."""

from contextlib import suppress
from pathlib import Path

from dcp.mesh.files.common.text import read_xml
from dcp.mesh.files.faults import Fault, check_file


def piece_files(path: Path) -> list[Path]:
    """Return the files of the pieces, which must all be there."""
    files = _listed(path)
    if not files:
        raise Fault("it lists no pieces of an unstructured grid. Name the .vtu file that holds the mesh.")
    for file in files:
        if not file.exists():
            raise Fault(f"its piece {file} is missing. Copy the .pvtu file together with all its pieces.")
        check_file(file, f"its piece {file}")
    return files


def index_of(piece: Path) -> Path | None:
    """Return a .pvtu file, in a .vtu file's folder or the one above, that lists it as one of several pieces."""
    piece = piece.resolve()
    for index in sorted([*piece.parent.glob("*.pvtu"), *piece.parent.parent.glob("*.pvtu")]):
        with suppress(Fault, OSError):
            check_file(index)
            files = _listed(index)
            if len(files) > 1 and any(file.name == piece.name and file.resolve() == piece for file in files):
                return index
    return None


def _listed(path: Path) -> list[Path]:
    """Return the files that a .pvtu file names, whether they exist or not."""
    pieces = read_xml(path).findall("PUnstructuredGrid/Piece[@Source]")
    return [path.parent / piece.attrib["Source"].replace("\\", "/") for piece in pieces]
