"""Salome's .med files, read by meshio with the optional h5py package."""

import json
import tempfile
from pathlib import Path

import numpy as np

from dcp.mesh.files.child import run_script
from dcp.mesh.files.contents import Contents, Elements
from dcp.mesh.files.meshio_import import meshio_elements
from dcp.mesh.files.sets import from_sets
from dcp.mesh.files.text import group_name


def read_med(path: Path) -> Contents:
    """Return the mesh with its groups. Each element and node is in one family, and each family in any groups."""
    with tempfile.TemporaryDirectory(prefix="dcp-") as folder:
        cure = "If it is not damaged, convert it: gmsh mesh.med -save -format msh41 -o mesh.msh"
        run_script("run_med.py", Path(folder), path.absolute(), failure="meshio could not read it", cure=cure)
        with np.load(Path(folder) / "mesh.npz") as file:
            saved = dict(file)
    of_elements, of_nodes = map(_families_by_group, json.loads(str(saved["groups"])))
    elements = [meshio_elements(str(name), saved[f"nodes{i}"]) for i, name in enumerate(saved["types"])]
    element_sets = {
        name: [
            Elements(kind, nodes[np.isin(saved[f"families{i}"], families)]) for i, (kind, nodes) in enumerate(elements)
        ]
        for name, families in of_elements.items()
    }
    node_sets = {name: np.flatnonzero(np.isin(saved["node_families"], numbers)) for name, numbers in of_nodes.items()}
    return from_sets(saved["points"].astype(np.float64), elements, element_sets, node_sets)


def _families_by_group(groups_by_family: dict[str, list[str]]) -> dict[str, list[int]]:
    families: dict[str, list[int]] = {}
    for number, names in groups_by_family.items():
        for name in names:
            families.setdefault(group_name(name.encode("latin-1")), []).append(int(number))  # one letter a byte
    return families
