"""Units of length, and telling from two extents that data and mesh use different ones. Nothing is converted."""

import itertools
import math

import numpy as np

from dcp.parallel import Array

METRES = {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "μm": 1e-6, "inches": 0.0254, "km": 1e3, "ft": 0.3048, "nm": 1e-9}
"""The commonest first."""
SPELLINGS = {unit: unit for unit in METRES} | {"um": "μm", "in": "inches", "inch": "inches", "feet": "ft"}
SPELLINGS |= {
    f"{prefix}{word}": f"{letter}m"
    for prefix, letter in (("", ""), ("milli", "m"), ("centi", "c"), ("micro", "μ"), ("kilo", "k"))
    for word in ("meter", "meters", "metre", "metres")
}
_FAR = 8
"""A little less than the ratio of centimetres to millimetres."""


def scale_mismatch(data: Array, domain: Array, unit: str) -> str:
    """Return how the sides of two bounding boxes differ, and in what units; nothing if they are of a like size.

    `unit` is the one that the data state, if they do.
    """
    ratio = float(np.linalg.norm(data) / np.linalg.norm(domain))
    if not 0 < ratio < math.inf or 1 / _FAR <= ratio <= _FAR:
        return ""
    pairs = itertools.product([unit] if unit else ["mm", "m", "cm", "inches", "μm"], METRES)
    misfits = {(ours, theirs): abs(math.log2(ratio * METRES[ours] / METRES[theirs])) for ours, theirs in pairs}
    ours, theirs = min(misfits, key=lambda pair: (round(misfits[pair], 1), "m" not in pair))
    guess = f"in {ours} and the mesh in {theirs}" if misfits[ours, theirs] < 1 else "in another unit than the mesh"
    return (
        f"span {_sides(data)}{f' {unit}' * bool(unit)}, and the domain {_sides(domain)}. Are they {guess}? "
        "Coordinates are not converted: give both in one unit."
    )


def _sides(box: Array) -> str:
    return " by ".join(f"{side:.4g}" for side in box)
