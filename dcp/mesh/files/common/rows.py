"""Finding equal rows and runs of records in integer arrays, with no loop over the rows."""

import numpy as np

from dcp.mesh.files.contents import Integers
from dcp.mesh.files.faults import damaged


def vertex_set_keys(vertices: Integers) -> Integers:
    """Return one integer a row, the same for rows that hold the same vertices in any order."""
    base = int(vertices.max(initial=0)) + 1
    keys = np.zeros(len(vertices), dtype=np.int64)
    for column in np.sort(vertices, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def positions(keys: Integers, wanted: Integers) -> Integers:
    """Return the index in `keys` of each of `wanted`, or -1 where it is missing."""
    if len(keys) == 0:
        return np.full(wanted.shape, -1)
    lowest, highest = int(keys.min()), int(keys.max())
    if lowest >= 0 and highest < 4 * len(keys):  # a table is several times as fast as bisection
        table = np.full(highest + 2, -1)
        table[keys] = np.arange(len(keys))
        return table[np.clip(wanted, -1, highest + 1)]
    order = np.argsort(keys)
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def leading_run(values: Integers, width: int, header: slice) -> Integers:
    """Return the records at the start of `values` that are like the first, one a row.

    A record is `width` values long, and two are alike if they agree in their `header` columns.
    """
    records = values[: len(values) // width * width].reshape(-1, width)
    if len(records) == 0:
        raise damaged("the last element is incomplete")
    checked = 1
    while checked < len(records):  # looking ahead in growing steps keeps the cost in proportion to the run
        differs = (records[checked : 8 * checked, header] != records[0, header]).any(axis=1)
        if differs.any():
            return records[: checked + int(differs.argmax())]
        checked *= 8
    return records
