"""A script: copy the rows of HDF5 datasets that requests.json lists into rows.npz, both in the folder argv[1].

h5py clashes with DOLFINx, so it runs in a process of its own. Only the rows that are asked for are read from the disk.
"""

import json
import sys
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray


def read(file: str, name: str, shape: list[int], start: int, stop: int) -> NDArray[np.float64]:
    """Return the rows from `start` to `stop` of a dataset that must have this `shape`, flat and as floats."""
    with h5py.File(file, "r", locking=False) as opened:
        dataset = opened[name]
        if dataset.shape[:1] != tuple(shape[:1]) or dataset.size != np.prod(shape) or dataset.dtype.kind not in "iuf":
            raise ValueError(f"it has no readable dataset {name} of dimensions {shape}")
        return dataset[start:stop].astype(np.float64).ravel()


def main(folder: Path) -> None:
    requests = json.loads((folder / "requests.json").read_text())
    np.savez(folder / "rows.npz", *(read(*request) for request in requests))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
