"""Salome's .med files, read with the optional h5py package."""

import json
import tempfile
from pathlib import Path

import numpy as np

from dcp.mesh.files.common.sets import from_sets
from dcp.mesh.files.common.text import group_name
from dcp.mesh.files.contents import Contents, Elements
from dcp.mesh.files.faults import EXPORT_AGAIN, damaged
from dcp.mesh.files.kinds import HEXAHEDRON_20, QUADRILATERAL_8, Kind, look_up
from dcp.mesh.files.scripts.child import run_script

_KINDS: dict[str, Kind | str] = {
    "PO1": Kind("point"),
    "SE2": Kind("interval"),
    "SE3": Kind("interval", 2),
    "TR3": Kind("triangle"),
    "TR6": Kind("triangle", 2),
    "QU4": Kind("quadrilateral"),
    "QU8": QUADRILATERAL_8,
    "QU9": Kind("quadrilateral", 2),
    "TE4": Kind("tetrahedron"),
    "T10": Kind("tetrahedron", 2),
    "HE8": Kind("hexahedron"),
    "H20": HEXAHEDRON_20,
    "H27": Kind("hexahedron", 2),
    **dict.fromkeys(["PE6", "P15", "P18"], "prisms"),
    **dict.fromkeys(["PY5", "P13"], "pyramids"),
    **dict.fromkeys(["POG", "PO2"], "polygons"),
    "POE": "polyhedra",
    "TR7": "triangles of 7 nodes",
    "SE4": "cells of order 3 or higher",
}


def read_med(path: Path) -> Contents:
    """Return the mesh with its groups. Each element and node is in one family, and each family in any groups."""
    with tempfile.TemporaryDirectory(prefix="dcp-") as folder:
        run_script("run_med.py", Path(folder), path.absolute(), failure="h5py could not read it", cure=EXPORT_AGAIN)
        with np.load(Path(folder) / "mesh.npz") as file:
            saved = dict(file)
    of_elements, of_nodes = map(_families_by_group, json.loads(str(saved["groups"])))
    elements = []
    for index, name in enumerate(saved["types"].tolist()):
        kind = look_up(_KINDS, name, "MED")
        nodes = saved[f"nodes{index}"].astype(np.int64) - 1
        if nodes.shape[1] != kind.node_count:
            raise damaged(f"the count of its {kind} does not match what it holds")
        elements.append(Elements(kind, nodes[:, kind.columns("med")]))
    element_sets: dict[str, list[Elements]] = {name: [] for name in of_elements}
    for name, families in of_elements.items():
        for index, (kind, nodes) in enumerate(elements):
            in_group = np.isin(saved[f"families{index}"], families)
            element_sets[name].append(Elements(kind, nodes[in_group]))
    node_sets = {name: np.flatnonzero(np.isin(saved["node_families"], numbers)) for name, numbers in of_nodes.items()}
    return from_sets(saved["points"].astype(np.float64), elements, element_sets, node_sets)


def _families_by_group(groups_by_family: dict[str, list[str]]) -> dict[str, list[int]]:
    """Return the numbers of the families in each group, given the names of the groups that each family is in."""
    families: dict[str, list[int]] = {}
    for number, names in groups_by_family.items():
        for name in names:
            families.setdefault(group_name(name.encode("latin-1")), []).append(int(number))  # one letter a byte
    return families
