"""Reading mesh files into plain arrays. Nothing here is collective: call it on one rank."""

from pathlib import Path

from dcp.mesh.arrays import MeshArrays
from dcp.mesh.files.assemble import assemble
from dcp.mesh.files.faults import Fault, blaming, check_file
from dcp.mesh.files.msh import read_msh

__all__ = ["input_files", "read_mesh_file"]


def read_mesh_file(path: Path, *, tags: Path | None = None, run_geo: bool = False) -> MeshArrays:
    """Return the whole mesh in `path`, or raise InputError."""
    with blaming(path):
        check_file(path)
        if path.suffix.lower() != ".msh" or tags is not None:
            raise Fault("dcp reads meshes from .msh files. Convert it.")
        return assemble(read_msh(path))


def input_files(path: Path, tags: Path | None = None) -> list[Path]:
    """Return every file that the mesh is read from."""
    return [path] if tags is None else [path, tags]
