"""The cost of a maximum or a minimum: weight/2 times the square of the most by which some rows pass their bounds.

That is convex, and has kinks. So the optimisers get it as weight/2 s², with a slack s by which all the rows' bounds are
wider (`dcp.joint`). For given controls it is a term like any other, whose derivatives are those of the worst row.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcp.linalg.matrices import times
from dcp.model.curvature import Curvature, CurvaturePart, rank_one
from dcp.model.inequalities import RowGroup
from dcp.model.iterate import Iterate
from dcp.parallel import Array, largest, total


@dataclass(frozen=True)
class Peak:
    """A `CoupledTerm` for the largest excess of some rows."""

    weight: float
    rows: RowGroup
    side: int
    """+1 if the rows have upper bounds, as for a maximum, and -1 if they have lower ones."""

    def _excesses(self, y: Array, u: Array) -> Array:
        return self.side * self.rows.excess(self.rows.values(Iterate(u, y, np.empty(0))))

    def excess(self, y: Array, u: Array) -> float:
        """Return the most by which a row passes its bound, or 0."""
        return max(largest(self.rows.comm, self._excesses(y, u)), 0.0)

    def value(self, y: Array, u: Array) -> float:
        return self.weight * self.excess(y, u) ** 2 / 2

    def _worst(self, y: Array, u: Array) -> tuple[float, Array]:
        """Return the `excess`, and each row's share in it. Rows that tie count alike."""
        excesses = self._excesses(y, u)
        excess = max(largest(self.rows.comm, excesses), 0.0)
        is_worst = (excesses == excess) & (excess > 0)
        return excess, is_worst / (total(self.rows.comm, is_worst) or 1.0)

    def branch(self, y: Array, u: Array) -> Callable[[Array, Array], float]:
        """Return the `value` as it would be if the worst rows at this point stayed the worst. That has no kinks."""
        _, shares = self._worst(y, u)
        worst = shares > 0

        def value(y: Array, u: Array) -> float:
            return self.weight * total(self.rows.comm, shares[worst] * self._excesses(y, u)[worst]) ** 2 / 2

        return value

    def _slopes(self, y: Array, u: Array) -> tuple[float, Array, Array]:
        """Return the `excess`, and its derivatives by the state and the controls."""
        rows = self.rows
        assert rows.state is not None
        excess, shares = self._worst(y, u)
        shares = self.side * shares
        by_controls = np.zeros(len(u)) if rows.controls is None else times(rows.controls, shares, transpose=True)
        return excess, rows.state.add_load(np.zeros(len(y)), shares), by_controls

    def gradients(self, y: Array, u: Array) -> tuple[Array, Array]:
        excess, by_state, by_controls = self._slopes(y, u)
        return self.weight * excess * by_state, self.weight * excess * by_controls

    def curvature(self, y: Array, u: Array, part: CurvaturePart) -> Curvature:
        _, by_state, by_controls = self._slopes(y, u)
        weight = 0.0 if part == "rest" else self.weight
        return rank_one(self.rows.comm, weight, by_state, by_controls, always_mixed=True)
