"""Freeing whole spans of time from their bounds in one Newton step, where the controls are smooth in time.

A control that is held for too long meets its bound with a kink. Only the multiplier at the kink has the wrong sign, so
each Newton step would free one copy. But freeing a copy passes most of its multiplier on to the next, as Gaussian
elimination shows. Following that along the span frees all that those steps would, however short the time steps are.
"""

import numpy as np

from dcp.linalg.band import Band
from dcp.model.constraints import Constraints, Projection
from dcp.parallel import Array


class Release:
    """The shares of a multiplier that pass from copy to copy, for one band of the controls' Hessian."""

    def __init__(self, band: Band) -> None:
        self._stretches = []
        for stretch, beside in band.beside:
            links = np.maximum(-beside, 0)  # the positive entries of a mass matrix pass nothing on
            if not links.any():
                continue
            masses = stretch.rows(band.diagonal).copy()
            masses[:-1] -= links
            masses[1:] -= links
            mass = np.maximum(masses[:-1] + masses[1:], 0) / 2
            pivots = links + mass / 2 + np.sqrt(mass * links + mass**2 / 4)  # those of a long, uniform chain
            self._stretches.append((stretch, np.divide(links, pivots, out=np.zeros_like(links), where=links > 0)))

    def widened(
        self, constraints: Constraints, guess: Projection, following: Projection, gradient: Array
    ) -> Projection:
        """Return the next active set without the unknowns that freeing their neighbours in time would free too.

        Args:
            guess: The active set of the last Newton step, with that step's controls.
            following: The active set that the multipliers' signs point to.
            gradient: The cost's gradient after that step, without the L1 term.
        """
        gradient = gradient.copy()
        for bound, multiplier in zip(constraints.integral_bounds, following.multipliers, strict=True):
            gradient[bound.entries] += multiplier * constraints.integrals[bound.entries]
        held = ~constraints.free(guess) & ~constraints.pinned
        active = following.active.copy()
        signs = following.signs
        for direction in (1, -1):
            resistance = direction * gradient
            if constraints.l1_weights is not None:
                resistance += np.where(direction * guess.u >= 0, constraints.l1_weights, -constraints.l1_weights)
            resistance[~held | (guess.active == direction)] = np.inf
            freed = np.zeros(len(held), dtype=bool)
            for stretch, shares in self._stretches:
                for order in (slice(None), slice(None, None, -1)):
                    _pass_on(stretch.rows(resistance)[order], shares[order], stretch.rows(freed)[order])
            freed &= resistance >= 0  # the others are in `following`
            active[freed] = 0
            if constraints.l1_weights is not None:
                signs = np.where(freed & (guess.active == 0), direction, signs).astype(np.int8)
        return following._replace(active=active, signs=signs)


def _pass_on(resistance: Array, shares: Array, freed: Array) -> None:
    """Follow each negative resistance to the later rows for as long as the sum stays negative, and mark those.

    Args:
        resistance: The cost's slope in the direction in which an unknown may leave its bound, with a row for each copy.
            It is infinite for all other unknowns.
        shares: What passes from each row to the next.
        freed: Receives the marks.
    """
    is_first = resistance < 0
    is_first[1:] &= resistance[:-1] >= 0
    rows, columns = np.nonzero(is_first)
    carried = resistance[rows, columns]
    while len(rows):
        goes_on = (carried < 0) & (rows < len(shares))
        rows = rows[goes_on] + 1
        columns = columns[goes_on]
        carried = resistance[rows, columns] + shares[rows - 1, columns] * carried[goes_on]
        freed[rows[carried < 0], columns[carried < 0]] = True
