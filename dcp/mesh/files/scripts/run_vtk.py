"""A script: copy the arrays of the .vtu or .vtk files that files.json lists into 0.npz, 1.npz and so on.

All of these are in the folder argv[1].
"""

import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pyvista import UnstructuredGrid

_TAIL = 1000
"""Within so many bytes of its end, a whole XML file has its closing tag."""


def read(source: str) -> "UnstructuredGrid":
    """Return the file as a PyVista unstructured grid, or raise ValueError."""
    import pyvista
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    legacy = source.lower().endswith(".vtk")
    reader = vtkDataSetReader() if legacy else vtkXMLUnstructuredGridReader()
    if legacy:
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    complaints = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(complaints)
    reader.SetFileName(source)
    if not legacy:  # the mesh needs no values at points, so a fault among them does not matter
        reader.UpdateInformation()
        reader.GetPointDataArraySelection().DisableAllArrays()
    reader.Update()
    # VTK goes on after an error, with what it has read so far. Of a legacy file that is cut short it only warns.
    if "ERROR" in complaints.GetOutput() or (legacy and complaints.GetOutput()):
        raise ValueError(reason(complaints.GetOutput(), source, legacy=legacy))
    grid = pyvista.wrap(reader.GetOutput())
    if isinstance(grid, pyvista.UnstructuredGrid):
        return grid
    return grid.cast_to_unstructured_grid()


def reason(complaints: str, source: str, *, legacy: bool) -> str:
    """Return the first of VTK's complaints about the file `source`, without the place in VTK's own code."""
    if legacy:
        cut_short = bool(re.search(r"Premature EOF|ends prematurely|Error reading binary data", complaints))
    else:
        cut_short = b"</VTKFile" not in Path(source).read_bytes()[-_TAIL:]
    if cut_short:
        return "the data are cut short"
    if "Error reading ascii data" in complaints:
        return "an array has fewer numbers than it announces: it is cut short, or holds a word that VTK takes for none"
    lines = [line for line in complaints.splitlines() if line.strip() and not re.search(r"In .*, line \d+$", line)]
    if not lines:
        return "the data are not valid"
    return re.sub(r"^\w+ \(\w+\): ", "", lines[0])


def save(grid: "UnstructuredGrid", target: Path) -> None:
    """Save a grid's points and cells, and its cell arrays of single numbers."""
    import pyvista

    scalars = {name: np.asarray(values) for name, values in grid.cell_data.items() if values.ndim == 1}
    scalars = {name: values for name, values in scalars.items() if values.dtype.kind in "iuf"}
    types = []
    offsets = [0]
    connectivity = []
    if grid.n_cells:
        types = grid.celltypes
        offsets = pyvista.convert_array(grid.GetCells().GetOffsetsArray())
        connectivity = grid.cell_connectivity
    np.savez(
        target,
        *scalars.values(),
        names=np.array(list(scalars), dtype=str),
        points=grid.points,
        types=types,
        offsets=offsets,
        connectivity=connectivity,
    )


def main(folder: Path) -> None:
    for index, source in enumerate(json.loads((folder / "files.json").read_text())):
        try:
            save(read(source), folder / f"{index}.npz")
        except ValueError as error:
            raise ValueError(f"in {Path(source).name}, {error}") from None


if __name__ == "__main__":
    main(Path(sys.argv[1]))
