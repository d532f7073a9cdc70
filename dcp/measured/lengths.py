"""Units of length, and telling from two extents that data and mesh use different ones. Nothing is converted."""

import itertools
import math

import numpy as np

from dcp.parallel import Array

METRES = {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "μm": 1e-6, "inches": 0.0254, "km": 1e3, "ft": 0.3048, "nm": 1e-9}
"""The length of each unit in metres, the commonest first."""
SPELLINGS = {unit: unit for unit in METRES} | {"um": "μm", "in": "inches", "inch": "inches", "feet": "ft"}
SPELLINGS |= {
    f"{prefix}{word}": f"{letter}m"
    for prefix, letter in (("", ""), ("milli", "m"), ("centi", "c"), ("micro", "μ"), ("kilo", "k"))
    for word in ("meter", "meters", "metre", "metres")
}
_FAR = 8
"""Sizes that differ by more than this factor get a warning. It is a little less than that of cm to mm."""


def scale_mismatch(data: Array, domain: Array, unit: str) -> str:
    """Return the end of a warning if the data and the domain differ much in size, and else an empty text.

    `data` and `domain` are the sides of their bounding boxes, and `unit` is the one that the data state, if they do.
    The warning guesses the pair of units that best explains the difference.
    """
    ratio = float(np.linalg.norm(data) / np.linalg.norm(domain))
    if not 0 < ratio < math.inf or 1 / _FAR <= ratio <= _FAR:
        return ""
    pairs = itertools.product([unit] if unit else ["mm", "m", "cm", "inches", "μm"], METRES)
    misfits = {
        (data_unit, mesh_unit): abs(math.log2(ratio * METRES[data_unit] / METRES[mesh_unit]))
        for data_unit, mesh_unit in pairs
    }
    data_unit, mesh_unit = min(misfits, key=lambda pair: (round(misfits[pair], 1), "m" not in pair))
    explained = misfits[data_unit, mesh_unit] < 1  # to within a factor of two
    guess = f"in {data_unit} and the mesh in {mesh_unit}" if explained else "in another unit than the mesh"
    return (
        f"span {_sides(data)}{f' {unit}' * bool(unit)}, and the domain {_sides(domain)}. Are they {guess}? "
        "Coordinates are not converted: give both in one unit."
    )


def _sides(box: Array) -> str:
    return " by ".join(f"{side:.4g}" for side in box)
