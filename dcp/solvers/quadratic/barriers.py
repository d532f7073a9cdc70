"""The inequalities of an interior point method. Each has a slack and a multiplier, whose product is driven to 0.

Eliminating both from a Newton step leaves a quadratic penalty on the unknown x: the cost gains ½ curvature x² − load x.
Nothing in this module communicates between ranks.
"""

from typing import NamedTuple

import numpy as np

from dcp.model.constraints import Constraints
from dcp.parallel import Array


class Changes(NamedTuple):
    """What a full Newton step adds to a barrier's slacks and multipliers."""

    slack: Array
    multiplier: Array


class Barrier:
    """A set of inequalities. On the central path, slack times multiplier is proportional to `weights`."""

    slack: Array
    multiplier: Array
    weights: Array
    closing: Array
    """The mask of the inequalities whose slack fell faster than their multiplier in the last step: the active ones."""

    def curvature(self) -> Array:
        """Return what the barrier adds to the diagonal of the cost's Hessian."""
        raise NotImplementedError

    def load(self, goals: Array) -> Array:
        """Return what the barrier adds to the cost's load in a Newton step.

        Args:
            goals: For each inequality, the product of slack and multiplier that the step aims at.
        """
        raise NotImplementedError

    def changes(self, x: Array, goals: Array) -> Changes:
        """Return the changes of the slacks and multipliers in a full Newton step.

        Args:
            x: The unknowns at the step's end.
            goals: For each inequality, the product of slack and multiplier that the step aims at.
        """
        raise NotImplementedError

    def advance(self, changes: Changes, length: float) -> None:
        """Move the slacks and multipliers along a Newton step, and note which inequalities are `closing`.

        Args:
            length: The share of the full step to take.
        """
        self.closing = changes.slack / self.slack < changes.multiplier / self.multiplier
        self.slack = self.slack + length * changes.slack
        self.multiplier = self.multiplier + length * changes.multiplier


class Box(Barrier):
    """The inequalities lower ≤ x ≤ upper, where those bounds are finite.

    Args:
        x: The start, which may be outside the box.
        weights: Each entry's share of the gap.
        gap: At the start, each product of slack and multiplier is `gap` times its weight.
        least_slack: No slack starts below this.
    """

    def __init__(
        self, x: Array, lower: Array, upper: Array, weights: Array, gap: float, least_slack: float = 0
    ) -> None:
        ends = np.array([lower, upper])
        rows, self.entries = np.nonzero(np.isfinite(ends))
        self.size = len(x)
        self.signs = 2.0 * rows - 1
        self.ends = ends[rows, self.entries]
        self.weights = weights[self.entries]
        self.slack = np.maximum(np.abs(self._room(x)), least_slack)
        self.multiplier = gap * self.weights / self.slack

    def _room(self, x: Array) -> Array:
        """Return the distance of x from each bound, which is negative beyond it."""
        return self.signs * (self.ends - x[self.entries])

    def _summed(self, values: Array) -> Array:
        """Return for each entry of x the sum of the values of its inequalities."""
        return np.bincount(self.entries, values, self.size).astype(float)

    def curvature(self) -> Array:
        return self._summed(self.multiplier / self.slack)

    def load(self, goals: Array) -> Array:
        shifted_multiplier = goals / self.slack + self.multiplier
        return self._summed(self.multiplier / self.slack * self.ends - self.signs * shifted_multiplier)

    def changes(self, x: Array, goals: Array) -> Changes:
        room = self._room(x)
        return Changes(room - self.slack, (goals - self.multiplier * room) / self.slack)

    def signed_multipliers(self) -> Array:
        """Return each entry's multiplier: positive at an upper bound, negative at a lower."""
        return self._summed(self.signs * self.multiplier)

    def sides(self) -> Array:
        """Return -1 for the entries that close in on their lower bound, and +1 for the upper."""
        return self._summed(self.signs * self.closing)


class Kinks(Barrier):
    """The L1 term. Where u may have either sign it is p − m, with slacks p, m ≥ 0 and multipliers L1 weight ∓ slope.

    Each array holds the entries for p, and then those for m.

    Args:
        u: The start.
        weights: Each unknown's share of the gap.
        gap: At the start, each product of slack and multiplier is about `gap` times its weight.
        size: The size of each unknown's control, which limits the first slacks.
    """

    def __init__(self, u: Array, constraints: Constraints, weights: Array, gap: float, size: Array) -> None:
        self.constraints = constraints
        self.entries = np.flatnonzero(constraints.kinked)
        l1_weights = constraints.l1_weights
        if l1_weights is None:
            l1_weights = np.zeros(len(u))
        self.fixed_slope = l1_weights * constraints.signs(0 * u)
        """The L1 term's gradient where the bounds allow only one sign."""
        self.weights = np.tile(weights[self.entries], 2)
        self.multiplier = np.tile(l1_weights[self.entries], 2)
        kinked = u[self.entries]
        margin = np.minimum(gap * self.weights / self.multiplier, 1e3 * np.tile(size[self.entries], 2))
        self.slack = np.maximum(np.concatenate([kinked, -kinked]), 0) + margin

    def _penalty(self, goals: Array) -> tuple[Array, Array]:
        """Return the penalty's curvature, and its centre: the u at which the slope stays as it is."""
        p, m = np.split(self.slack / self.multiplier, 2)
        p_goal, m_goal = np.split(goals / self.multiplier, 2)
        return 1 / (p + m), p_goal - m_goal

    def _spread(self, values: Array) -> Array:
        """Return a vector of all unknowns, with these values at the kinked ones and 0 elsewhere."""
        return np.bincount(self.entries, values, len(self.fixed_slope)).astype(float)

    def curvature(self) -> Array:
        curvature, _ = self._penalty(self.slack)
        return self._spread(curvature)

    def load(self, goals: Array) -> Array:
        curvature, centre = self._penalty(goals)
        p_multiplier, m_multiplier = np.split(self.multiplier, 2)
        return self._spread(curvature * centre - (m_multiplier - p_multiplier) / 2) - self.fixed_slope

    def changes(self, x: Array, goals: Array) -> Changes:
        curvature, centre = self._penalty(goals)
        multiplier = np.outer([-1, 1], curvature * (x[self.entries] - centre)).ravel()
        slack = (goals - self.slack * multiplier) / self.multiplier - self.slack
        return Changes(slack, multiplier)

    def signs(self, active: Array) -> Array | int:
        """Return the side of the kink that each unknown tends to: -1, +1, or 0 at the kink.

        Args:
            active: -1 where the lower bound is active, +1 where the upper is, else 0.
        """
        p_closes, m_closes = np.split(self.closing.astype(float), 2)
        return self.constraints.signs(np.where(active, active, self._spread(m_closes - p_closes)))
