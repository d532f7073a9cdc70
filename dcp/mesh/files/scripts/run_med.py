"""A script: copy the mesh in the MED file argv[2] into mesh.npz in the folder argv[1]. h5py clashes with DOLFINx."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from h5py import Group

_NO_PACKAGE = "a .med file needs the h5py package, which is not installed. Run `pip install h5py`."
_NAME_LENGTH = 80
"""The bytes that MED keeps for a group's name."""
_POLYTOPES = ("POG", "PO2", "POE")
"""The types of element that have no fixed count of nodes."""
_ENTITIES = ("MAI", "FAC", "ARE")
"""Where MED keeps cells, faces and edges."""


class Refusal(Exception):
    """A cause and its cure."""


def only_mesh(file: "Group") -> tuple["Group", "Group"]:
    """Return the HDF5 group that holds the file's nodes and elements, and the one that holds their families."""
    names = list(file.get("ENS_MAA", []))
    if not names:
        raise Refusal("it holds no mesh in MED's format. Export the mesh itself, and not only fields on it.")
    if len(names) > 1:
        raise Refusal(f"it holds {len(names)} meshes: {', '.join(names)}. Export the one you mean by itself.")
    mesh = file["ENS_MAA"][names[0]]
    if mesh.attrs.get("REP", 0) or mesh.attrs.get("TYP", 0):
        raise Refusal("its mesh is structured, or not Cartesian. Export it as an unstructured mesh in x, y and z.")
    families = mesh["FAS"] if "FAS" in mesh else file.get("FAS", {}).get(names[0], {})
    if "NOE" not in mesh:  # since version 3, a mesh has steps in time
        steps = [mesh[name] for name in mesh if "NOE" in mesh[name]]
        if len(steps) != 1:
            raise Refusal(f"its mesh has nodes at {len(steps)} steps in time. Export it at one step.")
        mesh = steps[0]
    return mesh, families


def group_names(families: "Group") -> dict[int, list[str]]:
    """Return the names of each family's groups, with one letter for each byte, by the family's number."""
    names = {}
    for family in families.values():
        if "GRO" in family:
            letters = family["GRO"]["NOM"][()].tobytes().decode("latin-1")
            starts = range(0, _NAME_LENGTH * int(family["GRO"].attrs["NBR"]), _NAME_LENGTH)
            names[int(family.attrs["NUM"])] = [letters[i : i + _NAME_LENGTH].partition("\0")[0] for i in starts]
    return names


def table(entity: "Group", name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the dataset `name` of some nodes or elements, with a row for each, and the family of each."""
    values = entity[name][()].ravel()
    count = int(entity[name].attrs["NBR"])
    families = entity["FAM"][()].ravel() if "FAM" in entity else np.zeros(count, dtype=np.int64)
    if count <= 0 or len(values) % count or len(families) != count:
        raise Refusal(f"its count of {count} in {entity.name} does not match what it holds. Export the mesh again.")
    return values.reshape(count, -1, order="F"), families


def copy_mesh(file: "Group", target: Path) -> None:
    """Save the points, and for each type of element its nodes. Types with no fixed count of nodes get only a name."""
    mesh, families = only_mesh(file)
    arrays: dict[str, Any] = {}
    arrays["points"], arrays["node_families"] = table(mesh["NOE"], "COO")
    types: list[str] = []
    for entity in _ENTITIES:
        for name, elements in mesh.get(entity, {}).items():
            if "NOD" not in elements:
                raise Refusal(f"its {name} cells are given by their faces or edges. Export them with their nodes.")
            if name not in _POLYTOPES:
                if elements["NOD"].size == 0:
                    continue
                arrays[f"nodes{len(types)}"], arrays[f"families{len(types)}"] = table(elements, "NOD")
            types.append(name)
    # Old files keep the families of elements and of nodes together.
    groups = [group_names(families.get(sort, families)) for sort in ("ELEME", "NOEUD")]
    np.savez(target, types=np.array(types, dtype=str), groups=json.dumps(groups), **arrays)


def convert(folder: Path, source: str) -> None:
    """Copy the mesh in the MED file `source` into mesh.npz in `folder`, or raise `Refusal`."""
    try:
        import h5py
    except ImportError:
        raise Refusal(_NO_PACKAGE) from None
    if not h5py.is_hdf5(source):
        raise Refusal("this is not a MED file, as it is not in HDF5's format. Check its suffix.")
    try:
        file = h5py.File(source, "r", locking=False)
    except OSError as error:
        if "truncated" in str(error):
            raise Refusal("the file is cut short. Save or copy it again.") from None
        raise
    with file:
        copy_mesh(file, folder / "mesh.npz")


def main(folder: Path, source: str) -> None:
    try:
        convert(folder, source)
    except Refusal as refusal:
        (folder / "fault.txt").write_text(str(refusal), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
