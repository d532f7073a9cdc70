"""A script: copy the arrays of the .vtu or .vtk files that files.json lists into 0.npz, 1.npz and so on.

All of these are in the folder argv[1].
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np


def read(source: str) -> Any:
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
    reader.Update()
    # VTK goes on after an error, with what it has read so far. Of a legacy file that is cut short it only warns.
    if "ERROR" in complaints.GetOutput() or (legacy and complaints.GetOutput()):
        raise ValueError("its data are not valid" if legacy else "its XML or its data are not valid")
    grid = pyvista.wrap(reader.GetOutput())
    return grid if isinstance(grid, pyvista.UnstructuredGrid) else grid.cast_to_unstructured_grid()


def save(grid: Any, target: Path) -> None:
    """Save a grid's points and cells, and its cell arrays of single numbers."""
    import pyvista

    scalars = {name: np.asarray(values) for name, values in grid.cell_data.items() if values.ndim == 1}
    scalars = {name: values for name, values in scalars.items() if values.dtype.kind in "iuf"}
    np.savez(
        target,
        *scalars.values(),
        names=np.array(list(scalars), dtype=str),
        points=grid.points,
        types=grid.celltypes if grid.n_cells else [],
        offsets=pyvista.convert_array(grid.GetCells().GetOffsetsArray()) if grid.n_cells else [0],
        connectivity=grid.cell_connectivity if grid.n_cells else [],
    )


def main(folder: Path) -> None:
    for index, source in enumerate(json.loads((folder / "files.json").read_text())):
        try:
            save(read(source), folder / f"{index}.npz")
        except ValueError as error:
            raise ValueError(f"in {Path(source).name}, {error}") from None


if __name__ == "__main__":
    main(Path(sys.argv[1]))
