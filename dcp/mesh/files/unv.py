"""I-DEAS universal files, as Salome and NX write them. Gmsh reads the elements.

It would drop the groups of nodes, cut names at a blank, and mix up groups with properties of the same number.
So the groups' lists are applied here.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dcp.errors import warn
from dcp.mesh.files.contents import Contents, Elements, Integers
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.gmsh_import import import_with_gmsh
from dcp.mesh.files.parsing import parse, whole
from dcp.mesh.files.rows import positions
from dcp.mesh.files.sets import from_sets
from dcp.mesh.files.text import read_text

_NODES, _ELEMENTS = "2411", "2412"
_GROUPS = ("2435", "2452", "2467", "2477")
_OLD_GROUPS = ("752", "2417", "2429", "2430", "2432")
_NODE, _ELEMENT = 7, 8
"""The codes for the two sorts of member in a group."""
_DELIMITER = re.compile(r"^ {4}-1[ \t]*\n", re.MULTILINE)
_CURVED_BEAM = re.compile(r"^( *\d+ +)22((?: +\d+){3} +3 *\n *\d+ +\d+ +\d+ *\n)", re.MULTILINE)
"""Salome's edge of second order, which Gmsh reads rightly only as type 24."""


def read_unv(path: Path) -> Contents:
    """Return the mesh with the groups of elements and of nodes that the file lists."""
    datasets = _datasets(read_text(path))
    if _NODES not in datasets or _ELEMENTS not in datasets:
        raise Fault("it has no nodes or no elements (datasets 2411 and 2412). Export the mesh as a universal file.")
    if old := datasets.keys() & _OLD_GROUPS:
        warn(f"{path}: the groups in its dataset {min(old)} are not read. Export them as dataset 2467 or 2477.")
    nodes = parse(datasets[_NODES].upper().replace("D", "E"), np.float64, "the dataset of nodes")
    if len(nodes) % 7:  # a node's record is its label, three other integers and its coordinates
        raise damaged("a node is incomplete")
    labels, points = whole(nodes[::7], "the dataset of nodes"), nodes.reshape(-1, 7)[:, 4:]  # Gmsh drops lone nodes

    datasets[_ELEMENTS] = _CURVED_BEAM.sub(r"\g<1>24\2", datasets[_ELEMENTS])
    text = "".join(f"    -1\n  {number}\n{datasets[number]}    -1\n" for number in (_NODES, _ELEMENTS))
    contents, node_tags, element_tags = import_with_gmsh(text.encode(), ".unv")
    rows = positions(labels, node_tags)
    elements = [Elements(block.kind, rows[block.nodes]) for block in contents.blocks]
    # Beside its nodes, an element's record has six numbers, and a beam's has nine.
    numbers_read = sum(part.nodes.size + len(part.nodes) * (9 if part.kind.dimension == 1 else 6) for part in elements)
    if numbers_read != len(parse(datasets[_ELEMENTS], np.int64, "the dataset of elements")):
        raise Fault(
            "Gmsh passed over some of its elements, such as pyramids, masses, springs or cells with a centre node. "
            "Delete them, or export the mesh as a .med file."
        )

    element_sets: dict[str, list[Elements]] = {}
    node_sets: dict[str, Integers] = {}
    for name, members in _groups("".join(datasets.get(number, "") for number in _GROUPS)):
        tags = members[members[:, 0] == _ELEMENT, 1]
        chosen = [np.isin(own, tags) for own in element_tags]
        found = positions(labels, members[members[:, 0] == _NODE, 1])
        present = sum(map(np.count_nonzero, chosen))
        if (found < 0).any() or 0 < present < len(np.unique(tags)):
            raise damaged(f'group "{name}" names a node or an element that does not exist')
        if len(tags) and not present and not len(found):  # as Gmsh writes a Physical Point
            warn(f'{path}: group "{name}" is left out, as the file lacks its elements. Save points as groups of nodes.')
        parts = [Elements(part.kind, part.nodes[mask]) for part, mask in zip(elements, chosen, strict=True)]
        element_sets.setdefault(name, []).extend(parts)
        if len(found):
            node_sets[name] = np.append(node_sets.get(name, found[:0]), found)
    return from_sets(points, elements, element_sets, node_sets)


def _datasets(text: str) -> dict[str, str]:
    """Return the text of the datasets by their number. Each stands between two lines of -1."""
    parts = _DELIMITER.split(text)
    datasets: dict[str, str] = {}
    for index, part in enumerate(parts[1:], 2):
        number, _, body = part.lstrip().partition("\n")
        if index == len(parts) and number:
            raise damaged("its last dataset has no end")
        datasets[number.strip()] = datasets.get(number.strip(), "") + body
    return datasets


def _groups(text: str) -> Iterator[tuple[str, Integers]]:
    """Yield each group's name and members. A member is a row that begins with its sort and its label."""
    lines, start = text.splitlines(), 0
    while start < len(lines):
        header = parse(lines[start], np.int64, "a group")
        if len(header) != 8 or header[7] < 0 or start + 1 == len(lines):
            raise damaged("a group does not begin with eight numbers and a name")
        end = start + 2 + (int(header[7]) + 1) // 2  # two members a line
        members = parse(" ".join(lines[start + 2 : end]), np.int64, "a group")
        if len(members) != 4 * header[7]:
            raise damaged("the count of a group does not match what it holds")
        yield lines[start + 1].strip() or str(header[0]), members.reshape(-1, 4)
        start = end
