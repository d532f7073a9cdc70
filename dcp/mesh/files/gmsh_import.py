"""Reading a mesh with the optional gmsh package, in a way that cannot run code.

Gmsh runs a file as a script if it knows neither its suffix nor its first line, and it runs FILE.opt after any FILE. So
it never sees the user's file: it gets a copy, under a name of dcp's choice, alone in a new folder.
"""

import tempfile
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from dcp.mesh.files.child import run_script
from dcp.mesh.files.contents import Block, Contents, Integers
from dcp.mesh.files.faults import SAVE_AGAIN
from dcp.mesh.files.msh_elements import gmsh_kind
from dcp.mesh.files.rows import positions


class Imported(NamedTuple):
    """What Gmsh read, with the numbers that the file gives its nodes and elements."""

    contents: Contents
    node_tags: Integers
    element_tags: list[Integers]
    """One array for each block of the contents."""


def import_with_gmsh(data: bytes, suffix: Literal[".msh", ".unv", ".bdf", ".mesh"]) -> Imported:
    """Return the mesh in `data`. Only a .msh file has physical groups: of the others, each entity is a group."""
    assert suffix != ".msh" or data.startswith(b"$MeshFormat\n")
    with tempfile.TemporaryDirectory(prefix="dcp-") as name:
        folder = Path(name)
        (folder / f"copy{suffix}").write_bytes(data)
        failure = "Gmsh could not read it"
        run_script("run_gmsh.py", folder, "import", folder / f"copy{suffix}", failure=failure, cure=SAVE_AGAIN)
        with np.load(folder / "mesh.npz") as file:
            saved = dict(file)
    node_tags = saved["node_tags"].astype(np.int64)
    blocks, element_tags = [], []
    for index, (element_type, entity) in enumerate(saved["blocks"].tolist()):
        kind, rows = gmsh_kind(element_type), saved[f"rows{index}"].astype(np.int64)
        groups = np.abs(saved[f"groups{index}"]) if suffix == ".msh" else np.array([entity])
        numbers = np.tile(groups.astype(np.int64), (len(rows), 1))
        blocks.append(Block(kind, rows[:, 1:][:, kind.columns("gmsh")], numbers))
        element_tags.append(rows[:, 0])
    # The blocks name their nodes by tag. One look-up turns those of all blocks into rows of the points.
    nodes = positions(node_tags, np.concatenate([np.empty(0, dtype=np.int64), *(b.nodes.ravel() for b in blocks)]))
    parts = np.split(nodes, np.cumsum([block.nodes.size for block in blocks]))
    blocks = [Block(b.kind, part.reshape(b.nodes.shape), b.numbers) for b, part in zip(blocks, parts, strict=False)]
    contents = Contents(saved["coordinates"].reshape(-1, 3), blocks, model_dimension=int(saved["dimension"]))
    return Imported(contents, node_tags, element_tags)
