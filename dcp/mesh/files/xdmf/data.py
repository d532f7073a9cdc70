"""XDMF's data items: numbers inline in the XML, or in HDF5 files beside it."""

import json
import math
import tempfile
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dcp.mesh.files.common.parsing import parse
from dcp.mesh.files.contents import Reals
from dcp.mesh.files.faults import Fault, check_size, damaged, quoted
from dcp.mesh.files.scripts.child import run_script

_LONGEST_DIMENSION = 30
"""A dimension with so many digits or more is refused before it is made a number."""


def hdf5_location(path: Path, item: Element) -> tuple[Path, str] | None:
    """Return the file and the dataset that an item of the XDMF file `path` names; None for an item of another sort."""
    if item.get("Format", "XML").upper() != "HDF" or "Reference" in item.attrib:
        return None
    file, _, dataset = (item.text or "").strip().rpartition(":")
    if not file or not dataset:
        raise Fault(f"the DataItem {quoted(item.text or '')} is not of the form file.h5:/dataset. Write it so.")
    return path.parent / file, dataset


def read_items(path: Path, items: list[Element]) -> dict[Element, Reals]:
    """Return the values of some <DataItem>s of the XDMF file `path`, each flat."""
    values = {}
    requests = {}
    for item in items:
        shape = _shape(item)
        if math.prod(shape) == 0:
            values[item] = np.empty(0)
            continue
        location = hdf5_location(path, item)
        if location:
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
    """Return the dimensions of an item's array, which is to be read whole. Refuse one that is too large for that."""
    shape = stated_shape(item)
    check_size(8 * math.prod(shape), "an array that it announces")
    return shape


def stated_shape(item: Element) -> list[int]:
    """Return the dimensions of an item's array. Refuse an item that does not simply hold or name its values."""
    if "Reference" in item.attrib:
        raise Fault("a DataItem is a Reference to another, which dcp does not follow. Put that other in its place.")
    for attribute, plain in (("Format", ("XML", "HDF")), ("ItemType", ("UNIFORM",))):
        if item.get(attribute, plain[0]).upper() not in plain:
            raise Fault(
                f"its data are neither plain HDF5 datasets nor inline XML: a DataItem has the {attribute} "
                f"{quoted(item.attrib[attribute])}. Write the values in one of those two ways."
            )
    words = item.get("Dimensions", "").split()
    if not words or not all(word.isdecimal() and len(word) < _LONGEST_DIMENSION for word in words):
        raise Fault(f"a DataItem has the Dimensions {quoted(' '.join(words))}. Give the size of its array there.")
    return list(map(int, words))


def _read_datasets(requests: list[tuple[str, str, list[int]]]) -> list[Reals]:
    """Return the values of HDF5 datasets, flat. A request is a file, the name of a dataset in it, and its shape."""
    files = " and ".join(sorted({Path(file).name for file, *_ in requests}))
    cure = "Check that it belongs to this file, and that the program which wrote it has finished."
    with tempfile.TemporaryDirectory(prefix="dcp-") as name:
        folder = Path(name)
        (folder / "requests.json").write_text(json.dumps(requests))
        run_script("run_hdf5.py", folder, failure=f"its data could not be read from {files}", cure=cure)
        with np.load(folder / "datasets.npz") as saved:
            return [saved[f"arr_{index}"].ravel() for index in range(len(requests))]
