"""A script: make HDF5 files whose large datasets have their room, but no values yet. h5py clashes with DOLFINx.

The standard input is JSON: for each file's path, its objects by their paths in the file. An object with `values` is a
small dataset, one with a `shape` and a `type` is a large one, and one with `attributes` is a group. The large datasets
are contiguous, so that anyone can fill them without HDF5. The last line of the standard output is JSON too: for each
file, the offset in bytes of each large dataset.
"""

import json
import sys
from typing import Any

import h5py
import numpy as np


def reserve(file: h5py.File, name: str, shape: list[int], dtype: str) -> int:
    """Make a contiguous dataset without writing to it, and return the byte offset at which it starts."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    dataset = file.create_dataset(name, tuple(shape), dtype, dcpl=properties, track_times=False)
    return dataset.id.get_offset() or 0  # an empty dataset has none


def lay_out(path: str, objects: dict[str, dict[str, Any]]) -> dict[str, int]:
    """Make one file, and return the byte offset of each of its large datasets.

    Args:
        objects: The groups and datasets by their paths in the file, in the form that this module's docstring gives.
    """
    offsets = {}
    with h5py.File(path, "w", locking=False) as file:
        for name, entry in objects.items():
            if "shape" in entry:
                offsets[name] = reserve(file, name, entry["shape"], entry["type"])
            elif "values" in entry:
                file.create_dataset(name, data=entry["values"], track_times=False)
            else:
                group = file.create_group(name)
                for key, value in entry["attributes"].items():
                    # VTK 9.3 and older read only texts of a fixed length.
                    group.attrs[key] = np.bytes_(value) if isinstance(value, str) else value
    return offsets


if __name__ == "__main__":
    files = json.load(sys.stdin)
    print(json.dumps({path: lay_out(path, objects) for path, objects in files.items()}))
