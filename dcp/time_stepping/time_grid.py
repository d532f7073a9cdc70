"""The time steps, and the scheme within each.

The scheme is discontinuous Galerkin in time, for C y′ + A y = b, where C is the mass matrix weighted by the capacity.
Its unknowns Yᵢ are at the nodes cᵢ of a quadrature rule with weights w and Lagrange basis l. A step of length k from
y⁻ to y⁺ is

    Σⱼ Dᵢⱼ C Yⱼ + k wᵢ A Yᵢ = lᵢ(0) C y⁻ + k wᵢ bᵢ,    y⁺ = Σⱼ lⱼ(1) Yⱼ,    Dᵢⱼ = wᵢ lⱼ′(cᵢ) + lᵢ(0) lⱼ(0).

Degree 0 has the one node 1, and is implicit Euler. Degree 1 has the nodes γ = 1 − 1/√2 and 1 − γ. They make D
triangular with equal diagonal entries, so a step is two solves with A + C/(γk). It is L-stable, and of second order.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dcp.parallel import Array

_GAMMA = 1 - 1 / math.sqrt(2)


class Nodes:
    """The instants at which a problem has its equations, as a quadrature rule for the integrals over time.

    This base class is a steady problem's: one node with the weight 1.
    """

    count = 1
    per_step = 1
    """How many nodes each step has."""
    weight = 1.0
    """The quadrature weight of each node, which is the same for all."""
    end = 1.0
    """The sum of the weights."""

    def impulse(self, node: int) -> float:
        """Return the factor with which the initial value is a source at this node."""
        return 0.0

    def copy_of_times(self) -> Array | None:
        """Return the nodes' times; None for a steady problem."""
        return None

    def rows(self, trajectory: Array) -> Array:
        """Return a view of a vector that holds one node after the other, with a row for each node."""
        return trajectory.reshape(self.count, len(trajectory) // self.count)

    def final(self, values: Array) -> Array:
        """Return the value at the end, from a row for each node."""
        return values[-1]

    def final_share(self, node: int) -> float:
        """Return the factor with which a node's value enters `final`."""
        return 1.0


class TimeGrid(Nodes):
    """Equal steps from 0 to `end`, with `degree + 1` nodes each. The nodes are numbered through.

    Args:
        degree: 0 for implicit Euler, or 1 for the scheme of second order.
    """

    def __init__(self, end: float, steps: int, degree: int) -> None:
        self.end = end
        self.steps = steps
        self.degree = degree
        self.per_step = degree + 1
        self.count = steps * self.per_step
        self.weight = end / steps / self.per_step

        in_step = np.array([_GAMMA, 1 - _GAMMA] if degree else [1.0])
        basis = np.linalg.inv(np.vander(in_step, increasing=True))  # a column of coefficients for each polynomial
        self.at_start = basis[0]
        """The factors that take a step's values at its nodes to its start."""
        self.at_end = basis.sum(axis=0)
        """The factors that take a step's values at its nodes to its end."""
        slopes = np.tile(basis[1], (2, 1)) / 2 if degree else 0
        self.derivative = (slopes + np.outer(self.at_start, self.at_start)) / self.weight
        self.entry = self.at_start / self.weight
        """At a step's nodes, y′ is derivative Y − entry y⁻."""
        self.shift = float(self.derivative[0, 0])
        """Each node's matrix is A + shift C."""

        in_steps = (np.arange(steps)[:, None] + in_step).ravel()
        self.times = np.where(in_steps < steps, end * in_steps / steps, end)  # a round time stays round, for t <= 300
        self.edges = np.append(end * np.arange(steps) / steps, end)
        """The times at which the steps begin, and the end."""

    def copy_of_times(self) -> Array:
        return self.times.copy()

    def nodes_of(self, step: int) -> range:
        return range(step * self.per_step, (step + 1) * self.per_step)

    def impulse(self, node: int) -> float:
        return float(self.entry[node]) if node < self.per_step else 0.0

    def final(self, values: Array) -> Array:
        return self.at_end @ values[-self.per_step :]

    def final_share(self, node: int) -> float:
        in_last_step = node - (self.count - self.per_step)
        return float(self.at_end[in_last_step]) if in_last_step >= 0 else 0.0

    def past(self, before: Array, earlier: Sequence[Array] | Array) -> Array:
        """Return shift Y − y′ at a node, which the earlier states determine.

        Args:
            before: The state at the end of the step before.
            earlier: The states at this step's earlier nodes.
        """
        i = len(earlier)
        return self.entry[i] * before - sum(self.derivative[i, j] * y for j, y in enumerate(earlier))

    def pasts(self, trajectory: Array) -> Iterator[Array]:
        """Yield `past` at each node of a trajectory that has a row for each. The initial value counts as 0."""
        before = np.zeros(trajectory.shape[1])
        for step in range(self.steps):
            nodes = self.nodes_of(step)
            for node in nodes:
                yield self.past(before, trajectory[nodes.start : node])
            before = self.at_end @ trajectory[nodes.start : nodes.stop]

    def future(self, after: Array, later: Sequence[Array]) -> Array:
        """Return the transpose of `past`: the load that the later adjoints Z put on a node.

        Args:
            after: CᵀZ at the start of the next step.
            later: CᵀZ at this step's later nodes, the last one first.
        """
        i = self.degree - len(later)
        within_step = sum(self.derivative[self.degree - j, i] * load for j, load in enumerate(later))
        return self.at_end[i] / self.weight * after - within_step
