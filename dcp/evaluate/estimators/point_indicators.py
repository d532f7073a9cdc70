"""Indicators for an equation with loads at points: point sources in the state's, sensors in the adjoint's.

In 2D and 3D such a solution has no finite energy, so an estimator for that norm would not fall, and would refine
nothing but the points. The norm is therefore weighted by the distance from the nearest point, to the power d − 1.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from dcp.assembly.points import LocatedPoints
from dcp.parallel import Array, totals


def with_point_loads(
    parts: dict[str, Array],
    equation: str,
    loads: Sequence[tuple[LocatedPoints, Array]],
    to_l2: Array,
    diffusion: Array,
    in_l2: bool,
    cylindrical: bool,
) -> dict[str, Array]:
    """Return the squared indicators with the part `equation`_points added, and that equation's parts weighted.

    Args:
        parts: The squared indicators on each owned cell, by their names.
        equation: "state" or "adjoint", with which the names of its parts begin.
        loads: Points with their strengths.
        to_l2: On each owned cell, h² over the operator's size there: it takes an energy's square to an L2 norm's.
        diffusion: On each owned cell, or one value for all.
        in_l2: Whether this equation's indicators stand for L2, which is finite and needs no weight.
    """
    if not loads:
        return parts
    domain = loads[0][0].domain
    h = domain.diameters[: domain.owned_cells]
    midpoints = domain.midpoints[: domain.owned_cells]
    strength = sum(_loads_on_cells(at, np.abs(values), np.broadcast_to(diffusion, h.shape)) for at, values in loads)
    volume = h**domain.dimension
    if cylindrical:
        volume *= 2 * np.pi * midpoints[:, 0]
    power = 2 if in_l2 else 1
    parts = parts | {f"{equation}_points": strength**2 / volume * to_l2**power}
    if in_l2:
        return parts
    distance = scipy.spatial.KDTree(np.concatenate([at.points for at, _ in loads])).query(midpoints)[0]
    weight = np.minimum((distance + h) / domain.size, 1) ** (domain.dimension - 1)
    return {name: values * weight if name.startswith(equation) else values for name, values in parts.items()}


def _loads_on_cells(at: LocatedPoints, strengths: Array, diffusion: Array) -> Array:
    """Return the load on each owned cell. The cells around a point share its load in proportion to their diffusion.

    Args:
        strengths: The load at each of the points.
        diffusion: On each owned cell.
    """
    diffusions = diffusion[at.cells]
    around = totals(at.domain.comm, np.bincount(at.numbers, diffusions, len(strengths)).astype(float))
    return np.bincount(at.cells, strengths[at.numbers] * diffusions / around[at.numbers], len(diffusion))
