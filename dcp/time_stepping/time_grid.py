"""The time steps, and the scheme within each.

E y′ + A y = b has its unknowns Yᵢ at the nodes of a quadrature rule with weights w and Lagrange basis l. A step of
length k from y⁻ to y⁺ is

    Σⱼ Dᵢⱼ E Yⱼ + k wᵢ A Yᵢ = lᵢ(0) E y⁻ + k wᵢ bᵢ,    y⁺ = Σⱼ lⱼ(1) Yⱼ,    Dᵢⱼ = wᵢ lⱼ′(cᵢ) + lᵢ(0) lⱼ(0).

Degree 0 has the one node 1, and is implicit Euler. Degree 1 has the nodes γ = 1 − 1/√2 and 1 − γ. They make D
triangular with equal diagonal entries, so a step is two solves with A + E/(γk). It is L-stable, and of second order.
"""

import math
from collections.abc import Sequence

import numpy as np

from dcp.parallel import Array

_GAMMA = 1 - 1 / math.sqrt(2)


class TimeGrid:
    """Equal steps from 0 to `end`. Their nodes are numbered through."""

    def __init__(self, end: float, steps: int, degree: int) -> None:
        self.end, self.steps, self.degree, self.per_step = end, steps, degree, degree + 1
        length, nodes = end / steps, np.array([_GAMMA, 1 - _GAMMA] if degree else [1.0])
        basis = np.linalg.inv(np.vander(nodes, increasing=True))  # a column of coefficients for each polynomial
        self.at_start, self.at_end = basis[0], basis.sum(axis=0)
        """What takes a step's values at the nodes to its start, and to its end."""
        self.weight = length / self.per_step
        """Of each node in an integral over time."""
        slopes = np.tile(basis[1], (2, 1)) / 2 if degree else 0
        self.derivative = (slopes + np.outer(self.at_start, self.at_start)) / self.weight
        self.entry = self.at_start / self.weight
        """At a step's nodes, y′ is derivative Y − entry y⁻."""
        self.shift = float(self.derivative[0, 0])
        """Each node's matrix is A + shift E."""
        counts = (np.arange(steps)[:, None] + nodes).ravel()
        self.times = np.where(counts < steps, end * counts / steps, end)  # a round time stays round, for t <= 300
        self.count = len(self.times)
        self.edges = np.append(end * np.arange(steps) / steps, end)
        """The times at which the steps begin, and the end."""

    def impulse(self, node: int) -> float:
        """Return the factor with which the initial value is a source at this node."""
        return float(self.entry[node]) if node < self.per_step else 0.0

    def past(self, before: Array, earlier: Sequence[Array] | Array) -> Array:
        """Return shift Y − y′ at a node, from the state before its step and at the step's earlier nodes."""
        i = len(earlier)
        return self.entry[i] * before - sum(self.derivative[i, j] * y for j, y in enumerate(earlier))

    def future(self, after: Array, later: Sequence[Array]) -> Array:
        """Return the transpose of `past`, from the pull on a step's end and on its later nodes, the last one first."""
        i = self.degree - len(later)
        pulls = sum(self.derivative[self.degree - j, i] * pull for j, pull in enumerate(later))
        return self.at_end[i] / self.weight * after - pulls

    def final(self, values: Array) -> Array:
        """Return the value at the end time, from a row for each node."""
        return self.at_end @ values[-self.per_step :]
