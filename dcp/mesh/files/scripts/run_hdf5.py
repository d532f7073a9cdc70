"""A script: copy the HDF5 datasets that requests.json lists into datasets.npz, both in the folder argv[1].

h5py clashes with DOLFINx, whose own reader takes neither compressed nor one-dimensional datasets, and meshio writes
both. VTK, which PyVista brings, takes them: each dataset is presented to it as an array on a grid of one point.
"""

import json
import os
import sys
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import NDArray

_GRID = """<Xdmf><Domain><Grid Name="grid">
<Topology TopologyType="Polyvertex" NumberOfElements="1" NodesPerElement="1">
<DataItem Dimensions="1" NumberType="Int">0</DataItem></Topology>
<Geometry><DataItem Dimensions="1 3">0 0 0</DataItem></Geometry>
<Attribute Name="values" Center="Grid">
<DataItem NumberType="Float" Precision="8" Format="HDF" Dimensions="{shape}">{file}:{dataset}</DataItem>
</Attribute></Grid></Domain></Xdmf>"""


def read(stem: str, file: str, dataset: str, shape: list[int]) -> NDArray[np.float64]:
    """Return one dataset of an HDF5 file, as floats.

    Args:
        stem: Names the scratch files that this makes in the current folder.
        shape: The dimensions that the dataset must have.
    """
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    Path(f"{stem}.h5").symlink_to(file)  # VTK takes a colon in a path for the start of the dataset's name
    grid = _GRID.format(shape=" ".join(map(str, shape)), file=f"{stem}.h5", dataset=escape(dataset))
    Path(f"{stem}.xdmf").write_text(grid, encoding="utf-8")
    reader = vtkXdmfReader()
    reader.SetFileName(f"./{stem}.xdmf")
    reader.Update()
    values = reader.GetOutputDataObject(0).GetFieldData().GetArray("values")
    if values is None:
        raise ValueError(f"it has no readable dataset {dataset} of dimensions {shape}")
    return np.array(vtk_to_numpy(values))


def main(folder: Path) -> None:
    os.chdir(folder)
    requests = json.loads(Path("requests.json").read_text())
    np.savez("datasets.npz", *(read(f"data{index}", *request) for index, request in enumerate(requests)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
