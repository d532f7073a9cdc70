"""Reading mesh files into plain arrays. `read_mesh_file` is not collective: call it on one rank.

Each format has a reader that returns `Contents`, and `building.whole` makes a mesh of those. `xdmf.shares` and
`building.shares` read and build on all ranks together.
"""

from collections.abc import Callable
from pathlib import Path

from dcp.mesh.arrays import MeshArrays
from dcp.mesh.files.abaqus.deck import abaqus_files
from dcp.mesh.files.abaqus.reader import read_abaqus
from dcp.mesh.files.building.tags import with_tags
from dcp.mesh.files.building.whole import assemble
from dcp.mesh.files.contents import Contents
from dcp.mesh.files.faults import Fault, blaming, check_file, check_room
from dcp.mesh.files.foreign import conversion_advice
from dcp.mesh.files.gmsh.geo import geo_files, read_geo
from dcp.mesh.files.gmsh.msh import read_msh
from dcp.mesh.files.med import read_med
from dcp.mesh.files.medit.reader import read_medit
from dcp.mesh.files.nastran.cards import nastran_files
from dcp.mesh.files.nastran.reader import read_nastran
from dcp.mesh.files.unv.reader import read_unv
from dcp.mesh.files.vtk.pvtu import piece_files
from dcp.mesh.files.vtk.reader import read_vtk
from dcp.mesh.files.xdmf.reader import SUFFIXES, read_xdmf, xdmf_files

__all__ = ["input_files", "read_mesh_file"]

_BYTES_PER_VERTEX = 75
"""The memory that making and checking a mesh takes for each vertex of each cell: 300 bytes for a tetrahedron."""
_XDMF = SUFFIXES
_VTK = (".vtu", ".pvtu", ".vtk")
_NASTRAN = (".bdf", ".nas", ".fem", ".dat")
_READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": read_msh,
    ".geo": read_geo,
    **dict.fromkeys(_XDMF, read_xdmf),
    **dict.fromkeys(_VTK, read_vtk),
    ".inp": read_abaqus,
    ".med": read_med,
    ".unv": read_unv,
    **dict.fromkeys(_NASTRAN, read_nastran),
    **dict.fromkeys((".mesh", ".meshb"), read_medit),
}
_FILE_LISTS: dict[str, Callable[[Path], list[Path]]] = {
    ".geo": geo_files,
    **dict.fromkeys(_XDMF, xdmf_files),
    ".pvtu": lambda path: [path, *piece_files(path)],
    ".inp": abaqus_files,
    **dict.fromkeys(_NASTRAN, nastran_files),
}
"""For the formats in which a file may name others: what lists the file and those others."""


def read_mesh_file(path: Path, *, tags: Path | None = None, run_geo: bool = False) -> MeshArrays:
    """Return the whole mesh in `path`, or raise InputError.

    Args:
        tags: A second XDMF or VTK file, with groups for the first.
        run_geo: Allow a .geo file. It can run any command, so it is refused otherwise.
    """
    with blaming(path):
        check_file(path)
        suffix = path.suffix.lower()
        if suffix == ".h5":
            raise Fault("this holds only the data of a mesh. Name the .xdmf file that goes with it.")
        if suffix not in _READERS:
            raise Fault(f"dcp reads meshes from these files: {', '.join(_READERS)}. {conversion_advice(path)}")
        if suffix == ".geo" and not run_geo:
            raise Fault(
                "a .geo file can run any command, so dcp meshes it only if you name it on the command line with "
                "--mesh. Do that if you trust it, or mesh it in Gmsh and name the .msh file."
            )
        if suffix not in (*_XDMF, *_VTK) and tags is not None:
            raise Fault(f"a {suffix} file holds its own groups, and takes no second file. Remove mesh.tags.")
        contents = _READERS[suffix](path)
        vertices = sum(block.vertices.size for block in contents.blocks)
        check_room(_BYTES_PER_VERTEX * vertices, "the mesh")  # a compressed file's size does not tell
        if tags is None:
            return assemble(contents)
    with blaming(tags):
        contents = with_tags(contents, _read_tags(tags))
    with blaming(f"{path} with {tags}"):
        return assemble(contents)


def input_files(path: Path, tags: Path | None = None) -> list[Path]:
    """Return every file that the mesh is read from, each once, or raise InputError. No .geo file is run.

    Args:
        path: The mesh file. It may name further files, which are listed too.
        tags: A second file, with the mesh's tags.
    """
    named = [path] if tags is None else [path, tags]
    files = []
    for file in named:
        with blaming(file):
            check_file(file)
            suffix = file.suffix.lower()
            if suffix in _FILE_LISTS:
                files += _FILE_LISTS[suffix](file)
            else:
                files.append(file)
    return list(dict.fromkeys(files))


def _read_tags(path: Path) -> Contents:
    """Return the contents of a second file, which must put some elements in groups."""
    check_file(path)
    if path.suffix.lower() not in (*_XDMF, *_VTK):
        raise Fault("tags must be in an .xdmf or a .vtu file. Write them with DOLFINx's write_meshtags, or meshio.")
    is_xdmf = path.suffix.lower() in _XDMF
    contents = read_xdmf(path, as_tags=True) if is_xdmf else read_vtk(path)
    if not any(block.has_groups for block in contents.blocks):
        raise Fault("it holds no tags. They must be an array of integers, one for each cell or facet in the file.")
    return contents
