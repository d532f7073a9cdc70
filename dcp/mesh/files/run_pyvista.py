"""A script: copy the arrays of the .vtu file argv[2] into grid.npz in the folder argv[1]."""

import sys
from pathlib import Path

import numpy as np


def main(folder: Path, source: str) -> None:
    import pyvista

    link = folder / "grid.vtu"  # PyVista goes by the suffix
    link.symlink_to(source)
    with pyvista.VtkErrorCatcher(send_to_logging=False) as catcher:
        grid = pyvista.XMLUnstructuredGridReader(link).read()
    if catcher.error_events:  # VTK goes on after an error, with what it has read so far
        raise ValueError("its XML or its data are not valid")
    scalars = {name: np.asarray(values) for name, values in grid.cell_data.items() if values.ndim == 1}
    scalars = {name: values for name, values in scalars.items() if values.dtype.kind in "iuf"}
    np.savez(
        folder / "grid.npz",
        *scalars.values(),
        names=np.array(list(scalars), dtype=str),
        points=grid.points,
        types=grid.celltypes,
        offsets=pyvista.convert_array(grid.GetCells().GetOffsetsArray()),
        connectivity=grid.cell_connectivity,
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
