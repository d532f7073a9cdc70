"""Finding a solution at which radiation makes no sense: one below 0 K, or with an emissivity outside 0 to 1."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dcp.binding.data_ranges import pieces_of
from dcp.discretize.solution import Solution
from dcp.discretize.trajectory import Trajectory
from dcp.errors import told_apart
from dcp.evaluate.resolution.passed_tables import nodes_on
from dcp.levels import Level
from dcp.parallel import Array, largest, smallest
from dcp.problem.algebra import COORDINATES, STATE, TIME, Formula, to_numpy
from dcp.problem.intervals import Interval

_ROUND_OFF = 1e-9
"""An emissivity may leave its range by so much, as a table that ends at 1 does."""


def unphysical_radiation(trajectory: Trajectory, level: Level) -> Iterator[str]:
    """Yield a warning for a state that is not in kelvin, and for each emissivity that it takes out of range.

    This is collective.
    """
    radiation = trajectory.formulation.data.radiation
    lowest = level["state"]["min"]
    if radiation and lowest <= 0:
        yield (
            f"{radiation[0].table}.emissivity: radiation needs a state in kelvin, and this one is as low as "
            f"{lowest:.4g}. Check the units, and give any initial and Dirichlet values: they are 0 by default."
        )
    for each in radiation:
        key = f"{each.table}.emissivity"
        low, high = _range_in_the_state(trajectory, key)
        for reached, end, beyond in ((low, 0, -low), (high, 1, high - 1)):
            if beyond > _ROUND_OFF:
                yield (
                    f"{key}: this must be from 0 to 1, and at the state that was found it reaches "
                    f"{told_apart(reached, end)[0]}. Limit it, as with clip(..., 0, 1)."
                )


def _range_in_the_state(trajectory: Trajectory, key: str) -> Interval:
    """Return the range of a datum's formulas in the state, at the state's nodes on their parts and at all times.

    It holds no number if there are none. Formulas that use the normal are passed over.
    """
    formulation = trajectory.formulation
    stated = formulation.data.stated[key]
    pieces = [
        (piece, nodes_on(formulation, part))
        for piece, part in pieces_of(stated.datum, stated.part)
        if isinstance(piece, Formula) and (STATE in piece.names or piece.unknowns)
    ]
    if not pieces:
        return Interval(np.inf, -np.inf)
    points = formulation.state.scalar.tabulate_dof_coordinates()
    clock = formulation.clock
    before = (clock.time, clock.node)
    solution: Solution | None = None
    extremes: list[Array] = []
    for node, time in enumerate([0.0] if formulation.time is None else formulation.time.times):
        solution = trajectory.at_node(node, solution)
        y = solution.state[formulation.state.index].x.array
        for formula, nodes in pieces:
            variables: dict[str, Any] = dict.fromkeys(formula.variables, np.float64(np.nan))
            variables |= dict(zip(COORDINATES, points[nodes].T, strict=True)) | formulation.data.unknowns.numbers()
            variables |= {STATE: y[nodes], TIME: np.float64(time)}
            values = np.ravel(to_numpy(formula, variables))
            values = values[np.isfinite(values)]
            if values.size:
                extremes += [values.min(), values.max()]
    clock.move(*before)
    comm = formulation.domain.comm
    return Interval(smallest(comm, np.array(extremes)), largest(comm, np.array(extremes)))
