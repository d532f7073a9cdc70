"""All that is not smooth about the controls: a box, bounds on some integrals, and a price on the absolute values.

The price has a kink at 0, which holds an unknown as a bound does. On either side of the kink it is linear.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from dcp.errors import SolverError
from dcp.linalg.matrices import Apply, dot
from dcp.parallel import Array, Comm, anywhere


class Projection(NamedTuple):
    """Controls, and the constraints that are active there."""

    u: Array
    active: Array
    """-1 at the lower bound, +1 at the upper, 0 between them."""
    multipliers: Array
    """One for each `IntegralBound`: negative at its lower end, positive at its upper, else 0."""
    signs: Array | int = 0
    """The side of the price's kink that each unknown is on: -1, +1, or 0 at the kink and where there is no price."""


class IntegralBound(NamedTuple):
    """The bounds on one control's integral."""

    entries: slice
    """Where this rank has that control's unknowns."""
    low: float
    high: float


@dataclass(frozen=True)
class Face:
    """The controls that keep the active constraints: `point`, plus any free change that is normal to all `normals`."""

    comm: Comm
    point: Array
    free: Array
    normals: list[Array]
    """One for each integral that is held."""
    slope: Array | float = 0.0
    """The price's gradient on the face. A solver adds it to the cost's."""

    def restricted(self, solve: Apply) -> Apply:
        """From the inverse of a matrix on the free entries, make the inverse on the face's directions.

        The matrix must not couple one control with another.
        """

        everywhere = self.free.all()

        def on_free(r: Array) -> Array:
            return solve(r) if everywhere else self.free * solve(self.free * r)

        responses = [(normal, on_free(normal)) for normal in self.normals]
        pairs = [(normal, response / dot(self.comm, normal, response)) for normal, response in responses]

        def on_face(r: Array) -> Array:
            x = on_free(r - sum(dot(self.comm, along, r) * normal for normal, along in pairs))
            return x - sum(dot(self.comm, normal, x) * along for normal, along in pairs)

        return on_face if pairs else on_free


@dataclass(frozen=True)
class Constraints:
    """Bounds on each unknown and on integrals, and prices."""

    comm: Comm
    lower: Array
    upper: Array
    integrals: Array
    """The integral of each unknown's function."""
    integral_bounds: tuple[IntegralBound, ...] = ()
    l1_weights: Array | None = None
    """The cost has the term Σ prices |u|."""

    @cached_property
    def pinned(self) -> Array:
        """The mask of the unknowns that have only one admissible value."""
        return self.lower == self.upper

    @cached_property
    def any_inequality(self) -> bool:
        bounded = (np.isfinite(self.lower) | np.isfinite(self.upper)) & ~self.pinned
        return anywhere(self.comm, bounded) or bool(self.integral_bounds) or self.l1_weights is not None

    @cached_property
    def kinked(self) -> Array:
        """The mask of the unknowns that have a price, and may have either sign."""
        return (self.lower < 0) & (self.upper > 0) & (self.l1_weights is not None and self.l1_weights > 0)

    @cached_property
    def without_l1(self) -> "Constraints":
        return self if self.l1_weights is None else replace(self, l1_weights=None)

    def box_without(self, mask: Array) -> tuple[Array, Array]:
        """Return the lower and the upper bounds, with none on these unknowns."""
        if not mask.any():
            return self.lower, self.upper
        return np.where(mask, -np.inf, self.lower), np.where(mask, np.inf, self.upper)

    def l1_cost(self, u: Array) -> float:
        """Return the cost's term in the absolute values."""
        return 0.0 if self.l1_weights is None else dot(self.comm, self.l1_weights, np.abs(u))

    def signs(self, u: Array) -> Array | int:
        """Return `Projection.signs` for these controls."""
        if self.l1_weights is None:
            return 0
        return (np.where(self.kinked, np.sign(u), np.where(self.lower < 0, -1, 1)) * (self.l1_weights > 0)).astype(
            np.int8
        )

    def free(self, guess: Projection) -> Array:
        """Return the mask of the unknowns that no bound and no kink holds."""
        return (guess.active == 0) & ~self.pinned & ~(self.kinked & (guess.signs == 0))

    def reached_by(self, u: Array) -> Projection:
        """Return given controls with the bounds that they reach or pass."""
        active = (u >= self.upper).astype(np.int8) - (u <= self.lower)
        return Projection(u, np.where(self.pinned, -1, active), np.zeros(len(self.integral_bounds)))

    def clip(self, u: Array, entries: slice = slice(None)) -> Array:
        """Return the nearest point of the box. `u` may be only these entries."""
        return np.clip(u, self.lower[entries], self.upper[entries])

    def _nearest(self, w: Array, weights: Array, entries: slice = slice(None)) -> Array:
        """Return the point of the box that the prices leave of w. `w` may be only these entries."""
        return self.clip(self._shrunk(w, weights, entries), entries)

    def _shrunk(self, w: Array, weights: Array, entries: slice = slice(None)) -> Array:
        """Return w, moved towards 0 by as much as the prices outweigh."""
        if self.l1_weights is None:
            return w
        reach = self.l1_weights[entries] / weights[entries]
        return w - np.clip(
            w, np.where(self.lower[entries] < 0, -reach, reach), np.where(self.upper[entries] > 0, reach, -reach)
        )

    def as_box(self) -> tuple[Array, Array]:
        """Return all constraints as lower and upper bounds. That needs controls with one unknown each."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for entries, low, high in self.integral_bounds:
            lower[entries], upper[entries] = (self.clip(end / self.integrals[entries], entries) for end in (low, high))
        return lower, upper

    def changes_within(self, held: Projection) -> "Constraints":
        """Return the constraints on a change of the controls that keeps these active constraints, and no others."""
        reach = np.where(self.free(held), np.inf, 0)
        pairs = zip(self.integral_bounds, held.multipliers, strict=True)
        kept = tuple(IntegralBound(bound.entries, 0.0, 0.0) for bound, multiplier in pairs if multiplier)
        return Constraints(self.comm, -reach, reach, self.integrals, kept)

    def project(self, w: Array, weights: Array) -> Projection:
        """Return the admissible control nearest to `w`, in the norm with these diagonal weights.

        With prices, return the one that minimises those plus half the squared distance.
        """
        w = w.copy() if self.integral_bounds else w
        return self._clipped(w, weights, [self._shift_into(bound, w, weights) for bound in self.integral_bounds])

    def _clipped(self, w: Array, weights: Array, multipliers: list[float]) -> Projection:
        w = self._shrunk(w, weights)
        active = (w > self.upper).astype(np.int8) - (w < self.lower)
        active[self.pinned] = -1
        return Projection(self.clip(w), active, np.array(multipliers), self.signs(w))

    def next_guess(self, face: Face, guess: Projection, u: Array, w: Array, weights: Array) -> Projection:
        """Like `project`, for w = u − gradient/weights at a face's minimiser u, but with that face's multipliers.

        Where α is small, w is huge at nodes that leave their bounds. A multiplier that made up for that would send
        nearly all other nodes to theirs.
        """
        w, normals, multipliers = w.copy(), np.sum([0 * u, *face.normals], axis=0), []
        for bound, guessed, excess in zip(self.integral_bounds, guess.multipliers, self.overstepped(u), strict=True):
            own = bound.entries
            if reach := dot(self.comm, normals[own], normals[own] / weights[own]):
                shift = dot(self.comm, normals[own], (w - u - face.slope / weights)[own]) / reach
                released = bound.low < bound.high and shift * guessed <= 0
                multipliers.append(0.0 if released else shift or guessed)
                w[own] -= (shift if released else multipliers[-1]) * self.integrals[own] / weights[own]
            else:
                multipliers.append(self._shift_into(bound, w, weights) if guessed else excess)
        return self._clipped(w, weights, multipliers)

    def overstepped(self, u: Array, margin: float = 0.0) -> Array:
        """Return for each bounded integral +1 if it is above its bounds, -1 if it is below, and else 0.

        One that is within this relative `margin` of a bound counts as beyond it.
        """
        signs = []
        for own, low, high in self.integral_bounds:
            value = dot(self.comm, self.integrals[own], u[own])
            signs.append(1.0 if value + margin * abs(value) > high else -float(value - margin * abs(value) < low))
        return np.array(signs)

    def _shift_into(self, bound: IntegralBound, w: Array, weights: Array) -> float:
        """Shift one control of w in place until its part within the box meets the bound. Return the multiplier."""
        own, multiplier = bound.entries, 0.0
        direction = self.integrals[own] / weights[own]
        goal = min(max(dot(self.comm, self.integrals[own], self._nearest(w[own], weights, own)), bound.low), bound.high)
        for _ in range(4):  # a tiny α makes w so huge that one shift can miss the integral by its round-off alone
            if not (shift := self._shift(own, w[own], weights, goal, 1e-11 if multiplier else 1e-14)):
                break
            w[own] -= shift * direction
            multiplier += shift
        # An equality is active even where it costs nothing.
        return multiplier or float(np.finfo(float).tiny) * (bound.low == bound.high)

    def _shift(self, own: slice, w: Array, weights: Array, goal: float, accuracy: float) -> float:
        """Return the multiplier that shifts w so that its part within the box has this integral."""
        integrals, clipped = self.integrals[own], self._nearest(w, weights, own)
        direction = integrals / weights[own]
        miss = dot(self.comm, integrals, clipped) - goal
        slack = accuracy * (abs(goal) + dot(self.comm, np.abs(integrals), np.abs(clipped)))
        if abs(miss) <= slack:
            return 0.0

        def excess(shift: float) -> float:
            value = dot(self.comm, integrals, self._nearest(w - shift * direction, weights, own)) - goal
            return 0.0 if abs(value) <= slack else value

        near, far = 0.0, miss / dot(self.comm, integrals, direction)
        for _ in range(200):
            if excess(far) * miss <= 0:
                return brentq(excess, near, far, xtol=1e-300, rtol=1e-14, disp=False)
            near, far = far, 4 * far
        raise SolverError("no control within the bounds has the integral that is asked for.")

    def face(self, guess: Projection, weights: Array) -> Face:
        """Return the face where `guess` says that constraints are active, with the point on it nearest to its u."""
        free, normals = self.free(guess), []
        held = np.select([guess.active > 0, (guess.active < 0) | self.pinned], [self.upper, self.lower], 0.0)
        point = np.where(free, guess.u, held)
        for (own, low, high), multiplier in zip(self.integral_bounds, guess.multipliers, strict=True):
            integrals = self.integrals[own]
            direction = free[own] * integrals / weights[own]
            reach = dot(self.comm, integrals, direction)
            if multiplier and reach > 1e-20 * dot(self.comm, integrals, integrals / weights[own]):
                goal = high if multiplier > 0 or low == -np.inf else low
                point[own] += (goal - dot(self.comm, integrals, point[own])) / reach * direction
                normals.append(np.zeros(len(free)))
                normals[-1][own] = free[own] * integrals
        return Face(self.comm, point, free, normals, 0.0 if self.l1_weights is None else self.l1_weights * guess.signs)
