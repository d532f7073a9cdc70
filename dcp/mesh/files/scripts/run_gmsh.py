"""A script that writes into the folder argv[1] what Gmsh makes of the file argv[3].

If argv[2] is `mesh`, it meshes a .geo file into mesh.msh. If it is `import`, it copies a mesh's arrays into mesh.npz.
"""

import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

_OTHERWISE = "Or run `gmsh FILE -3 -format msh41 -o mesh.msh` elsewhere, and give dcp that file."
_NO_PACKAGE = f"this file needs the gmsh package, which is not installed. Run `pip install gmsh`. {_OTHERWISE}"
_NO_LIBRARY = (
    "the gmsh package cannot load a system library ({}). On Debian or Ubuntu, run `apt install libglu1-mesa libgl1 "
    f"libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1 libxfixes3`. {_OTHERWISE}"
)


def mesh(gmsh: ModuleType, target: Path) -> None:
    """Mesh the open model in its highest dimension, and save it as a binary .msh file."""
    dimension = max((dimension for dimension, _ in gmsh.model.getEntities()), default=0)
    if dimension == 0:
        raise ValueError("it defines no curve, surface or volume")
    if len(gmsh.model.mesh.getElementTypes(dimension)) == 0:  # the file may have meshed, and refined, by itself
        gmsh.model.mesh.generate(dimension)
    gmsh.model.mesh.unpartition()
    if not gmsh.model.getPhysicalGroups(dimension):
        gmsh.option.setNumber("Mesh.SaveAll", 1)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(str(target))


def save_arrays(gmsh: ModuleType, target: Path) -> None:
    """Save the nodes, and one block for each entity and type of element. A row is an element's nodes."""
    node_tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    arrays: dict[str, Any] = {}
    types: list[int] = []
    for dimension, entity in gmsh.model.getEntities():
        for element_type, tags, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
            arrays[f"nodes{len(types)}"] = nodes.reshape(len(tags), -1)
            arrays[f"groups{len(types)}"] = gmsh.model.getPhysicalGroupsForEntity(dimension, entity)
            types.append(element_type)
    dimension = gmsh.model.getDimension()
    np.savez(target, node_tags=node_tags, coordinates=coordinates, types=types, dimension=dimension, **arrays)


def main(folder: Path, task: str, source: str) -> None:
    report = folder / "fault.txt"
    try:
        gmsh = importlib.import_module("gmsh")
    except ImportError:
        report.write_text(_NO_PACKAGE, encoding="utf-8")
    except OSError as error:
        report.write_text(_NO_LIBRARY.format(error), encoding="utf-8")
    else:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(source)
        if task == "mesh":
            mesh(gmsh, folder / "mesh.msh")
        else:
            save_arrays(gmsh, folder / "mesh.npz")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], sys.argv[3])
