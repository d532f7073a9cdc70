"""Reading version 4.0 of Gmsh's format with the optional gmsh package, in a way that cannot run code.

Gmsh runs a file as a script if it knows neither its suffix nor its first line, and it runs FILE.opt after any FILE. So
it never sees the user's file: it gets a copy, under a name of dcp's choice, alone in a new folder.
"""

import tempfile
from pathlib import Path

import numpy as np

from dcp.mesh.files.contents import Contents
from dcp.mesh.files.faults import EXPORT_AGAIN
from dcp.mesh.files.gmsh.elements import gmsh_blocks, gmsh_kind
from dcp.mesh.files.scripts.child import run_script


def import_with_gmsh(data: bytes) -> Contents:
    """Return the mesh in `data`, the bytes of a .msh file that begins with $MeshFormat."""
    assert data.startswith(b"$MeshFormat\n")
    with tempfile.TemporaryDirectory(prefix="dcp-") as name:
        folder = Path(name)
        copy = folder / "copy.msh"
        copy.write_bytes(data)
        run_script("run_gmsh.py", folder, "import", copy, failure="Gmsh could not read it", cure=EXPORT_AGAIN)
        with np.load(folder / "mesh.npz") as file:
            saved = dict(file)
    elements = []
    for index, element_type in enumerate(saved["types"].tolist()):
        nodes = saved[f"nodes{index}"].astype(np.int64)
        groups = np.abs(saved[f"groups{index}"]).astype(np.int64)
        elements.append((gmsh_kind(element_type), nodes, np.tile(groups, (len(nodes), 1))))
    blocks = gmsh_blocks(saved["node_tags"].astype(np.int64), elements)
    return Contents(saved["coordinates"].reshape(-1, 3), blocks, model_dimension=int(saved["dimension"]))
