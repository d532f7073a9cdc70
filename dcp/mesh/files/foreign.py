"""What to do with a file in a format that dcp does not read. The tests run each command that is advised here."""

import shlex
from pathlib import Path

MESHIO_FORMATS = {
    ".xml": "DOLFIN",
    ".vol": "Netgen",
    ".su2": "SU2",
    ".mdpa": "Kratos",
    ".avs": "AVS",
    ".node": "TetGen",
    ".ele": "TetGen",
}
"""The programs whose meshes meshio converts without a further package, by suffix."""
SOLID_MODELS = (".step", ".stp", ".brep")
_SURFACES = (".stl", ".obj", ".ply", ".off", ".iges", ".igs", ".vtp")


def conversion_advice(path: Path) -> str:
    """Return a sentence or two on how to get a mesh that dcp reads, judging by the file's suffix."""
    suffix = path.suffix.lower()
    name = shlex.quote(str(path))
    if suffix in MESHIO_FORMATS:
        return (
            f"If this is a mesh of {MESHIO_FORMATS[suffix]}, `meshio convert {name} mesh.vtu` converts its cells. "
            "Its groups may be lost."
        )
    if suffix in SOLID_MODELS:
        return f"This is a geometry, and has no cells yet. Mesh it: `gmsh {name} -3 -o mesh.msh`."
    if suffix in _SURFACES:
        return "Such a file describes surfaces, and no cells inside them. Fill the body with cells in a mesher."
    return "Export one of these from the program that made the mesh."
