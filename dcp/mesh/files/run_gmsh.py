"""A script: mesh the .geo file argv[2] into mesh.msh in the folder argv[1]."""

import importlib
import sys
from pathlib import Path
from typing import Any

_OTHERWISE = "Or mesh it elsewhere and give dcp the .msh file."
_NO_PACKAGE = f"a .geo file needs the gmsh package, which is not installed. Run `pip install gmsh`. {_OTHERWISE}"
_NO_LIBRARY = (
    "the gmsh package cannot load a system library ({}). On Debian or Ubuntu, run `apt install libglu1-mesa libgl1 "
    f"libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1 libxfixes3`. {_OTHERWISE}"
)


def mesh(gmsh: Any, geometry: str, target: Path) -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(geometry)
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


def main(folder: Path, geometry: str) -> None:
    report = folder / "fault.txt"
    try:
        gmsh = importlib.import_module("gmsh")
    except ImportError:
        report.write_text(_NO_PACKAGE, encoding="utf-8")
    except OSError as error:
        report.write_text(_NO_LIBRARY.format(error), encoding="utf-8")
    else:
        mesh(gmsh, geometry, folder / "mesh.msh")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
