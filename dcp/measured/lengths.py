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
"""The key of `METRES` for each way to write a unit."""
_LIKELY_UNITS = ("mm", "m", "cm", "inches", "μm")
"""The units that are tried for data that state none."""
_FAR = 8
"""Sizes that differ by more than this factor get a warning. It is a little less than that of cm to mm."""


def scale_mismatch(data: Array, domain: Array, unit: str) -> str:
    """Return the end of a warning if the data and the domain differ much in size, and else an empty text.

    The warning guesses the pair of units that best explains the difference.

    Args:
        data: The sides of the data's bounding box.
        domain: The sides of the domain's bounding box.
        unit: The unit that the data state, or an empty text.
    """
    ratio = float(np.linalg.norm(data) / np.linalg.norm(domain))
    if not 0 < ratio < math.inf or 1 / _FAR <= ratio <= _FAR:
        return ""
    data_sides = _sides(data)
    if unit:
        data_sides += f" {unit}"
    return (
        f"span {data_sides}, and the domain {_sides(domain)}. Are they {_guess_units(ratio, unit)}? "
        "Coordinates are not converted: give both in one unit."
    )


def _guess_units(ratio: float, unit: str) -> str:
    """Return words such as "in mm and the mesh in m", for data that are `ratio` times the domain's size.

    Of the pairs of units that fit about equally well, one with metres is preferred. `unit` is the data's, if stated.
    """
    data_units = (unit,) if unit else _LIKELY_UNITS
    misfits = {
        (data_unit, mesh_unit): abs(math.log2(ratio * METRES[data_unit] / METRES[mesh_unit]))
        for data_unit, mesh_unit in itertools.product(data_units, METRES)
    }
    data_unit, mesh_unit = min(misfits, key=lambda pair: (round(misfits[pair], 1), "m" not in pair))
    if misfits[data_unit, mesh_unit] < 1:  # to within a factor of two
        return f"in {data_unit} and the mesh in {mesh_unit}"
    return "in another unit than the mesh"


def _sides(box: Array) -> str:
    return " by ".join(f"{side:.4g}" for side in box)
