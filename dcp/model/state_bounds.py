"""Bounds on the state's values at its nodes."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dcp.errors import InputError
from dcp.linalg.matrices import Mat
from dcp.parallel import Array, Comm, largest, smallest

ACCURACY = 1e-9
"""The share of the state's range by which the solvers may leave it beyond a bound."""
_LEAST_RANGE = 1e-4
"""The state's range counts as at least this share of its largest value, so that `ACCURACY` stays above round-off."""


def range_of(comm: Comm, values: Array) -> float:
    """Return the range of all ranks' values, which is never 0. A range near round-off counts as larger."""
    low = smallest(comm, values)
    high = largest(comm, values)
    return max(high - low, _LEAST_RANGE * max(high, -low)) or 1e-100


class Infeasible(InputError):
    """No admissible control keeps the state within its bounds."""


class Nodes(Protocol):
    """The linear map V from the state's unknowns to its values at the owned nodes."""

    are_unknowns: bool
    """Whether V only picks some unknowns."""

    def values(self, y: Array) -> Array:
        """Return V y."""

    def load(self, forces: Array) -> Array:
        """Return Vᵀ forces: the adjoint load of multipliers at the nodes."""

    def matrix(self, stiffness: Array) -> Mat:
        """Return Vᵀ diag(stiffness) V, the Hessian of a penalty on the nodal values. The active arena owns it.

        Args:
            stiffness: The penalty parameter at each owned node.
        """

    def assembled(self) -> Mat:
        """Return V as a matrix. The active arena owns it."""

    def infeasible(self, multipliers: Array) -> Infeasible:
        """Return the error that names the node with the largest multiplier, and its bound."""


@dataclass(frozen=True)
class StateBounds:
    """lower ≤ V y ≤ upper. A node without a bound has an infinite one."""

    comm: Comm
    nodes: Nodes
    lower: Array
    upper: Array
    weights: Array
    """Each node's share of the bounded region's size. It is positive wherever there is a bound."""
    stated: Array
    """The lower and the upper bounds as the problem states them. `lower` and `upper` omit nodes of given value."""

    def excess(self, values: Array) -> Array:
        """Return by how much each nodal value is above its upper bound or, with a minus, below its lower one."""
        return values - np.clip(values, self.lower, self.upper)

    def ends(self, sides: Array) -> Array:
        """Return the upper bound where `sides` is positive, the lower where it is negative, and else 0."""
        return np.select([sides > 0, sides < 0], [self.upper, self.lower], 0.0)

    def stiffness(self, values: Array, multipliers: Array, stretch: float) -> float:
        """Return the penalty parameter at which the largest multiplier moves its node by a given distance.

        Args:
            values: The state's nodal values.
            stretch: That distance, as a share of the values' range.
        """
        return largest(self.comm, np.abs(multipliers)) / (stretch * self.range_of(values))

    def violation(self, y: Array) -> float:
        """Return the most by which a state is beyond a bound."""
        return largest(self.comm, np.abs(self.excess(self.nodes.values(y))))

    def range_of(self, values: Array) -> float:
        """Return the range of the nodal values, which is never 0. A range near round-off counts as larger."""
        return range_of(self.comm, values)

    def are_met(self, y: Array, slack: float = 1.0) -> bool:
        """Tell whether a state is within the bounds, up to the solvers' accuracy.

        Args:
            slack: A factor on that accuracy.
        """
        return self.violation(y) <= slack * ACCURACY * self.range_of(self.nodes.values(y))
