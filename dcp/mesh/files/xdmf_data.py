"""XDMF's data items: numbers inline in the XML, or in HDF5 files beside it."""

import json
import math
import tempfile
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dcp.mesh.files.child import run_script
from dcp.mesh.files.contents import Reals
from dcp.mesh.files.faults import Fault, check_size, damaged
from dcp.mesh.files.parsing import parse


def hdf5_location(path: Path, item: Element) -> tuple[Path, str] | None:
    """Return the file and the dataset that an item of the XDMF file `path` names; None for an item of another sort."""
    if item.get("Format", "XML").upper() != "HDF":
        return None
    file, _, dataset = (item.text or "").strip().rpartition(":")
    if not file or not dataset:
        raise damaged("a DataItem does not name an HDF5 file and a dataset")
    return path.parent / file, dataset


def read_items(path: Path, items: list[Element]) -> dict[Element, Reals]:
    """Return each item's values, flat."""
    values = {}
    requests = {}
    for item in items:
        shape = _shape(item)
        if math.prod(shape) == 0:
            values[item] = np.empty(0)
        elif location := hdf5_location(path, item):
            file, dataset = location
            if not file.is_file():
                raise Fault(f"its data file {file} is missing. Keep the .h5 file beside the .xdmf file.")
            requests[item] = (str(file.absolute()), dataset, shape)
        else:
            values[item] = parse(item.text or "", np.float64, "a DataItem")
    if requests:
        values.update(zip(requests, _read_datasets(list(requests.values())), strict=True))
    for item, array in values.items():
        if array.size != math.prod(_shape(item)):
            raise damaged(f"a DataItem of dimensions {item.get('Dimensions')} holds {array.size} numbers")
    return values


def _shape(item: Element) -> list[int]:
    if item.get("Format", "XML").upper() not in ("XML", "HDF") or item.get("ItemType", "Uniform") != "Uniform":
        raise Fault("its data are neither plain HDF5 datasets nor inline XML. Save it with DOLFINx or meshio.")
    words = item.get("Dimensions", "").split()
    if len(words) not in (1, 2) or not all(word.isdecimal() and len(word) < 30 for word in words):
        raise damaged("a DataItem has no valid Dimensions")
    shape = list(map(int, words))
    check_size(8 * math.prod(shape), "an array that it announces")
    return shape


def _read_datasets(requests: list[tuple[str, str, list[int]]]) -> list[Reals]:
    files = " and ".join(sorted({Path(file).name for file, *_ in requests}))
    cure = "It may be damaged, belong to another mesh, or still be open in the program that wrote it: save both again."
    with tempfile.TemporaryDirectory(prefix="dcp-") as name:
        folder = Path(name)
        (folder / "requests.json").write_text(json.dumps(requests))
        run_script("run_hdf5.py", folder, failure=f"its data could not be read from {files}", cure=cure)
        with np.load(folder / "datasets.npz") as saved:
            return [saved[f"arr_{index}"].ravel() for index in range(len(requests))]
