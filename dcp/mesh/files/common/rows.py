"""Finding equal rows and runs of records in integer arrays, with no loop over the rows."""

import numpy as np

from dcp.mesh.files.contents import Integers
from dcp.mesh.files.faults import damaged

_SPARSEST_TABLE = 4
"""Keys are looked up in a table if it needs at most this many entries for each. It is several times as fast as
bisection."""
_LOOK_AHEAD = 8
"""`leading_run` looks ahead in steps that grow by this factor, which keeps the cost in proportion to the run."""


def vertex_set_keys(vertices: Integers) -> Integers:
    """Return one integer a row, the same for rows that hold the same vertices in any order."""
    base = int(vertices.max(initial=0)) + 1
    keys = np.zeros(len(vertices), dtype=np.int64)
    for column in np.sort(vertices, axis=1).T:
        would_overflow = (int(keys.max(initial=0)) + 1) * base >= 2**63
        if would_overflow:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def first_occurrences(values: Integers) -> Integers:
    """Return the index at which each distinct value first comes, in ascending order."""
    _, indices = np.unique(values, return_index=True)
    return np.sort(indices)


def positions(keys: Integers, wanted: Integers) -> Integers:
    """Return the index in `keys` of each of `wanted`, or -1 where it is missing."""
    if len(keys) == 0:
        return np.full(wanted.shape, -1)
    highest = int(keys.max())
    if keys.min() >= 0 and highest < _SPARSEST_TABLE * len(keys):
        table = np.full(highest + 2, -1)
        table[keys] = np.arange(len(keys))
        return table[np.clip(wanted, -1, highest + 1)]
    order = np.argsort(keys)
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def leading_run(values: Integers, width: int, header: slice) -> Integers:
    """Return the records at the start of `values` that are like the first, one a row.

    Args:
        width: The number of values in a record.
        header: The columns in which two records must agree to be alike.
    """
    records = values[: len(values) // width * width].reshape(-1, width)
    if len(records) == 0:
        raise damaged("the last element is incomplete")
    checked = 1
    while checked < len(records):
        differs = (records[checked : _LOOK_AHEAD * checked, header] != records[0, header]).any(axis=1)
        if differs.any():
            return records[: checked + int(differs.argmax())]
        checked *= _LOOK_AHEAD
    return records
