"""The inequalities of an interior point method. Each has a slack and a multiplier, whose product is driven to 0.

Eliminating both from a Newton step leaves a spring on the unknown x: the cost gains ½ stiffness x² − pull x.
All here is local to a rank.
"""

import numpy as np

from dcp.model.constraints import Constraints
from dcp.parallel import Array


class Barrier:
    """Some inequalities. On the central path, slack times multiplier is proportional to `weights`."""

    slack: Array
    multiplier: Array
    weights: Array
    closing: Array
    """The mask of those whose slack fell faster than their multiplier in the last step. They will be active."""

    def changes(self, x: Array, goals: Array) -> tuple[Array, Array]:
        """Return the changes of the slacks and the multipliers in a step to x that aims at these products."""
        raise NotImplementedError

    def advance(self, slack: Array, multiplier: Array, length: float) -> None:
        self.closing = slack / self.slack < multiplier / self.multiplier
        self.slack, self.multiplier = self.slack + length * slack, self.multiplier + length * multiplier


class Box(Barrier):
    """The finite ones of lower ≤ x ≤ upper. At first each product is `gap` times its weight, and x may be outside."""

    def __init__(
        self, x: Array, lower: Array, upper: Array, weights: Array, gap: float, least_slack: float = 0
    ) -> None:
        ends = np.array([lower, upper])
        rows, self.entries = np.nonzero(np.isfinite(ends))
        self.size, self.signs, self.ends = len(x), 2.0 * rows - 1, ends[rows, self.entries]
        self.weights, self.slack = weights[self.entries], np.maximum(np.abs(self._room(x)), least_slack)
        self.multiplier = gap * self.weights / self.slack

    def _room(self, x: Array) -> Array:
        return self.signs * (self.ends - x[self.entries])

    def _summed(self, values: Array) -> Array:
        return np.bincount(self.entries, values, self.size).astype(float)

    def stiffness(self) -> Array:
        return self._summed(self.multiplier / self.slack)

    def pull(self, goals: Array) -> Array:
        forces = goals / self.slack + self.multiplier
        return self._summed(self.multiplier / self.slack * self.ends - self.signs * forces)

    def changes(self, x: Array, goals: Array) -> tuple[Array, Array]:
        room = self._room(x)
        return room - self.slack, (goals - self.multiplier * room) / self.slack

    def force(self) -> Array:
        """Return each entry's multiplier: positive at an upper bound, negative at a lower."""
        return self._summed(self.signs * self.multiplier)

    def sides(self) -> Array:
        """Return -1 for the entries that close in on their lower bound, and +1 for the upper."""
        return self._summed(self.signs * self.closing)


class Kinks(Barrier):
    """The prices. Where u may have either sign it is p − m, with slacks p, m ≥ 0 and multipliers price ∓ slope."""

    def __init__(self, u: Array, constraints: Constraints, weights: Array, gap: float, size: Array) -> None:
        self.constraints, self.entries = constraints, np.flatnonzero(constraints.kinked)
        prices = np.zeros(len(u)) if constraints.l1_weights is None else constraints.l1_weights
        self.fixed_slope = prices * constraints.signs(0 * u)
        own, self.weights = u[self.entries], np.tile(weights[self.entries], 2)
        self.multiplier = np.tile(prices[self.entries], 2)
        self.slack = np.maximum(np.concatenate([own, -own]), 0) + np.minimum(
            gap * self.weights / self.multiplier, 1e3 * np.tile(size[self.entries], 2)
        )

    def _spring(self, goals: Array) -> tuple[Array, Array]:
        """Return the stiffness, and the u at which the slope stays as it is."""
        (p, m), (ahead, behind) = (np.split(each / self.multiplier, 2) for each in (self.slack, goals))
        return 1 / (p + m), ahead - behind

    def _spread(self, values: Array) -> Array:
        return np.bincount(self.entries, values, len(self.fixed_slope)).astype(float)

    def stiffness(self) -> Array:
        return self._spread(self._spring(self.slack)[0])

    def pull(self, goals: Array) -> Array:
        (stiffness, rest), (a, b) = self._spring(goals), np.split(self.multiplier, 2)
        return self._spread(stiffness * rest - (b - a) / 2) - self.fixed_slope

    def changes(self, x: Array, goals: Array) -> tuple[Array, Array]:
        stiffness, rest = self._spring(goals)
        multiplier = np.outer([-1, 1], stiffness * (x[self.entries] - rest)).ravel()
        return (goals - self.slack * multiplier) / self.multiplier - self.slack, multiplier

    def signs(self, active: Array) -> Array | int:
        """Return `Projection.signs`, where these bounds are active."""
        p_closes, m_closes = np.split(self.closing.astype(float), 2)
        return self.constraints.signs(np.where(active, active, self._spread(m_closes - p_closes)))
