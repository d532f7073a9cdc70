"""A script: copy the mesh in the MED file argv[2] into mesh.npz in the folder argv[1]. h5py clashes with DOLFINx."""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np

_NO_PACKAGE = (
    "a .med file needs the h5py package, which is not installed. Run `pip install h5py`. "
    "Or convert it: gmsh mesh.med -save -format msh41 -o mesh.msh"
)
_MORE_TYPES = {"QU9": "quad9", "H27": "hexahedron27"}
_HEXAHEDRON_27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]
"""Where each of VTK's nodes stands among MED's."""


class Refusal(Exception):
    """A cause and its cure."""


def simplify(file: Any, types: dict[str, str]) -> None:
    """Edit a copy of the file so that meshio can read it, or refuse it.

    meshio stumbles over fields, cells with no family, families with no group, and signed characters in names.
    """
    file.pop("CHA", None)
    meshes = list(file.get("ENS_MAA", []))
    if len(meshes) != 1:
        raise Refusal(f"it holds {len(meshes)} meshes: {', '.join(meshes)}. Export the one you mean by itself.")
    if file["ENS_MAA"][meshes[0]].attrs.get("REP", 0) or file["ENS_MAA"][meshes[0]].attrs.get("TYP", 0):
        raise Refusal("its mesh is structured, or not Cartesian. Export it from Salome as an unstructured mesh.")
    names: list[str] = []
    file.visit(names.append)
    for name in names:
        *_, parent, last = ["", *name.split("/")]
        if name.startswith("ENS_MAA/") and parent == "MAI" and last not in types:
            raise Refusal(f"the mesh has cells of MED type {last}, which dcp cannot use. Mesh with plainer cells.")
        if name.startswith("ENS_MAA/") and parent == "MAI" and "FAM" not in file[name]:
            file[name]["FAM"] = np.zeros(file[name]["NOD"].attrs["NBR"], dtype=np.int32)
        elif parent in ("ELEME", "NOEUD") and "GRO" not in file[name]:
            del file[name]
        elif parent == "GRO" and last == "NOM":
            letters = np.frombuffer(file[name][()].tobytes(), dtype=np.uint8)
            del file[name]
            file[name] = letters[: len(letters) // 80 * 80].reshape(-1, 80)


def convert(folder: Path, source: str) -> None:
    try:
        import h5py
    except ImportError:
        raise Refusal(_NO_PACKAGE) from None
    from meshio.med import _med

    _med.med_to_meshio_type.update(_MORE_TYPES)
    copy = shutil.copyfile(source, folder / "copy.med")
    with h5py.File(copy, "r+") as file:
        simplify(file, _med.med_to_meshio_type)
    mesh = _med.read(copy)
    arrays = {}
    for index, cells in enumerate(mesh.cells):
        arrays[f"nodes{index}"] = cells.data[:, _HEXAHEDRON_27] if cells.type == "hexahedron27" else cells.data
        arrays[f"families{index}"] = mesh.cell_data["cell_tags"][index]
    families = [{int(number): names for number, names in table.items()} for table in (mesh.cell_tags, mesh.point_tags)]
    np.savez(
        folder / "mesh.npz",
        points=mesh.points,
        types=np.array([cells.type for cells in mesh.cells], dtype=str),
        node_families=mesh.point_data.get("point_tags", np.zeros(len(mesh.points))),
        groups=json.dumps(families),
        **arrays,
    )


def main(folder: Path, source: str) -> None:
    try:
        convert(folder, source)
    except Refusal as refusal:
        (folder / "fault.txt").write_text(str(refusal), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
