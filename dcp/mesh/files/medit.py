"""Medit's .mesh and .meshb files, read by meshio. Gmsh reads those of second order, which meshio cannot."""

import itertools
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from dcp.mesh.files.contents import Block, Contents, Integers
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.gmsh_import import import_with_gmsh
from dcp.mesh.files.kinds import unsupported
from dcp.mesh.files.meshio_import import call_meshio, meshio_elements
from dcp.mesh.files.parsing import parse, whole
from dcp.mesh.files.text import read_text

_KEYWORD = re.compile(r"(?<!\S)([A-Z][A-Za-z]\w*)(?!\S)")
_ELEMENTS = r"(?:Edges|Triangles|Quadrilaterals|Tetrahedra|Hexah?edra|Prisms|Pyramids|Polygons|Polyhedra)(?:[PQ]\d)?"
_NODE_COUNTS = {"Edges": 2, "Triangles": 3, "Quadrilaterals": 4, "Tetrahedra": 4, "Hexahedra": 8}
_SECOND_ORDER = {"EdgesP2": 3, "TrianglesP2": 6, "TetrahedraP2": 10}
"""The sections of second order that Gmsh reads, with their counts of nodes."""


def read_medit(path: Path) -> Contents:
    """Return the mesh with its groups, which Medit calls "references".

    Each element and each vertex has one such number. The elements with the same number make a group, and so do the
    vertices, unless it is 0.
    """
    with tempfile.TemporaryDirectory(prefix="dcp-") as folder:
        copy = Path(folder) / f"copy{path.suffix.lower()}"  # meshio goes by the suffix
        if copy.suffix == ".meshb":
            copy.symlink_to(path.absolute())
            return _read_with_meshio(copy)
        dimension, sections = _sections(read_text(path))
        if any(name[-1].isdigit() for name in sections):
            return _read_with_gmsh(dimension, sections)
        copy.write_text(_standard_layout(dimension, sections), encoding="utf-8")
        return _read_with_meshio(copy)


def _sections(text: str) -> tuple[int, dict[str, list[str]]]:
    """Return the dimension, and the words in the sections of vertices and elements. A count comes first in each."""
    _, *parts = _KEYWORD.split(re.sub(r"#.*", "", text))
    names = parts[::2]
    if names[:1] != ["MeshVersionFormatted"]:
        raise Fault("this is not a Medit mesh: it does not begin with MeshVersionFormatted. Export it as .msh or .vtu.")
    sections = {name: body.split() for name, body in zip(names, parts[1::2], strict=True)}
    if sections.get("Dimension") not in (["2"], ["3"]) or sections.get("Vertices", ["0"]) == ["0"]:
        raise damaged("it has no Dimension of 2 or 3, or no Vertices")
    wanted = ["Vertices", *(name for name in names if re.fullmatch(_ELEMENTS, name))]
    for name in wanted:
        if names.count(name) > 1 or not sections[name] or not sections[name][0].isdecimal():
            raise damaged(f"its section {name} is repeated, or does not begin with a count")
    return int(sections["Dimension"][0]), {name: sections[name] for name in wanted if sections[name] != ["0"]}


def _standard_layout(dimension: int, sections: dict[str, list[str]]) -> str:
    """Return the file in the one layout that both libraries take. Version 1 would make meshio round the points."""
    lines = ["MeshVersionFormatted 2", f"Dimension {dimension}"]
    for name, (count, *words) in sections.items():
        width, rest = divmod(len(words), max(int(count), 1))
        expected = (_NODE_COUNTS | _SECOND_ORDER | {"Vertices": dimension}).get(name, width - 1) + 1
        if rest or not width or width != expected:
            raise damaged(f"the count of {name} does not match what it holds")
        lines += [name, count, *map(" ".join, itertools.batched(words, width))]
    return "\n".join([*lines, "End\n"])


def _read_with_meshio(path: Path) -> Contents:
    from meshio import medit

    mesh, printed = call_meshio(medit.read, str(path))
    if skipped := re.search(rf"Gmf({_ELEMENTS})\b", printed):
        raise Fault(f"meshio does not read the {skipped[1]} of a binary file. Convert it: transmesh in.meshb out.mesh")
    if "End-of-file" in printed or "medit:ref" not in mesh.point_data:
        raise damaged("it has no Vertices, or no End")
    blocks = [
        Block(*meshio_elements(cells.type, cells.data), references.astype(np.int64)[:, None])
        for cells, references in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True)
    ]
    return Contents(mesh.points.astype(np.float64), blocks, node_sets=_node_sets(mesh.point_data["medit:ref"]))


def _read_with_gmsh(dimension: int, sections: dict[str, list[str]]) -> Contents:
    if others := sections.keys() - {"Vertices", "Edges", "Triangles", *_SECOND_ORDER}:  # Gmsh would pass over some
        raise unsupported(f"the Medit section {min(others)} in a mesh of higher order")
    text = _standard_layout(dimension, sections)
    # Only to refuse elements that are not all integers, before Gmsh sees them:
    parse(" ".join(word for name in sections.keys() - {"Vertices"} for word in sections[name]), np.int64, "an element")
    vertices = parse(" ".join(sections["Vertices"][1:]), np.float64, "Vertices").reshape(-1, dimension + 1)
    contents, node_tags, _ = import_with_gmsh(text.encode(), ".mesh")  # it drops lone vertices, and their references
    blocks = [replace(block, nodes=node_tags[block.nodes] - 1) for block in contents.blocks]
    return Contents(vertices[:, :-1], blocks, node_sets=_node_sets(whole(vertices[:, -1], "Vertices")))


def _node_sets(references: Integers) -> dict[str, Integers]:
    return {str(number): np.flatnonzero(references == number) for number in np.unique(references[references > 0])}
