"""The admissible controls: a box, cut by bounds on the integral."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from dcp.errors import SolverError
from dcp.parallel import Array, Comm, anywhere
from dcp.linalg.matrices import Apply, dot


class Projection(NamedTuple):
    u: Array
    active: Array
    """-1 at the lower bound, +1 at the upper, 0 between them."""
    multiplier: float
    """Of the integral: negative at its lower bound, positive at its upper, else 0."""


@dataclass(frozen=True)
class Face:
    """The controls that keep the active constraints: `point` plus any free change that leaves `normal`·u alone."""

    comm: Comm
    point: Array
    free: Array
    normal: Array | None

    def restricted(self, solve: Apply) -> Apply:
        """From the inverse of a matrix on the free entries, make the inverse on the face's directions."""

        def on_free(r: Array) -> Array:
            return self.free * solve(self.free * r)

        if (normal := self.normal) is None:
            return on_free
        along = on_free(normal)
        along /= dot(self.comm, normal, along)

        def on_face(r: Array) -> Array:
            x = on_free(r - dot(self.comm, along, r) * normal)
            return x - dot(self.comm, normal, x) * along

        return on_face


@dataclass(frozen=True)
class Constraints:
    comm: Comm
    lower: Array
    upper: Array
    integrals: Array
    """Of the basis functions."""
    min_integral: float = -np.inf
    max_integral: float = np.inf

    @cached_property
    def pinned(self) -> Array:
        return self.lower == self.upper

    @cached_property
    def any_inequality(self) -> bool:
        bounded = (np.isfinite(self.lower) | np.isfinite(self.upper)) & ~self.pinned
        return anywhere(self.comm, bounded) or self.any_integral

    @property
    def any_integral(self) -> bool:
        return self.min_integral > -np.inf or self.max_integral < np.inf

    def clip(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.lower), self.upper)

    def project(self, w: Array, weights: Array) -> Projection:
        """Return the admissible control nearest to `w`, in the norm with these diagonal weights."""
        if not self.any_integral:
            return self._shifted(w, weights, 0.0)
        goal = min(max(dot(self.comm, self.integrals, self.clip(w)), self.min_integral), self.max_integral)
        multiplier = 0.0
        for _ in range(4):  # a tiny α makes w so huge that one shift can miss the integral by its round-off alone
            if not (shift := self._multiplier(w, weights, goal, 1e-11 if multiplier else 1e-14)):
                break
            w, multiplier = w - shift * self.integrals / weights, multiplier + shift
        if self.min_integral == self.max_integral:
            multiplier = multiplier or np.finfo(float).tiny  # an equality is active even where it costs nothing
        return self._shifted(w, weights, 0.0)._replace(multiplier=multiplier)

    def _shifted(self, w: Array, weights: Array, multiplier: float) -> Projection:
        if multiplier:
            w = w - multiplier * self.integrals / weights
        active = (w > self.upper).astype(np.int8) - (w < self.lower)
        active[self.pinned] = -1
        return Projection(self.clip(w), active, multiplier)

    def next_guess(self, face: Face, guess: Projection, u: Array, w: Array, weights: Array) -> Projection:
        """Like `project`, for w = u − gradient/weights at the minimiser u over a face, but keep that face's multiplier.

        Where α is small, w is huge at nodes that leave their bounds. A multiplier that made up for that would send
        nearly all other nodes to theirs.
        """
        if face.normal is not None:
            multiplier = dot(self.comm, face.normal, w - u) / dot(self.comm, face.normal, face.normal / weights)
            if self.min_integral < self.max_integral and multiplier * guess.multiplier <= 0:
                return self._shifted(w, weights, multiplier)._replace(multiplier=0.0)
            return self._shifted(w, weights, multiplier or guess.multiplier)
        if guess.multiplier:
            return self.project(w, weights)
        return self._shifted(w, weights, 0.0)._replace(multiplier=self.overstepped(u))

    def overstepped(self, u: Array) -> float:
        """Return +1 if the integral is above its bounds, -1 if it is below, and else 0."""
        integral = dot(self.comm, self.integrals, u)
        return float(integral > self.max_integral) - float(integral < self.min_integral)

    def _multiplier(self, w: Array, weights: Array, goal: float, accuracy: float) -> float:
        """Return the shift of w after which its part within the bounds has the integral `goal`."""
        direction = self.integrals / weights
        clipped = self.clip(w)
        integral = dot(self.comm, self.integrals, clipped)
        slack = accuracy * (abs(goal) + dot(self.comm, np.abs(self.integrals), np.abs(clipped)))
        if abs(integral - goal) <= slack:
            return 0.0

        def excess(multiplier: float) -> float:
            value = dot(self.comm, self.integrals, self.clip(w - multiplier * direction)) - goal
            return 0.0 if abs(value) <= slack else value

        near, far = 0.0, (integral - goal) / dot(self.comm, self.integrals, direction)
        for _ in range(200):
            if excess(far) * (integral - goal) <= 0:
                return brentq(excess, near, far, xtol=1e-300, rtol=1e-14, disp=False)
            near, far = far, 4 * far
        raise SolverError("no control within the bounds has the integral that is asked for.")

    def face(self, guess: Projection, weights: Array) -> Face:
        """Return the face where `guess` says that constraints are active, with the point on it nearest to its u."""
        free = (guess.active == 0) & ~self.pinned
        point = np.where(free, guess.u, np.where(guess.active > 0, self.upper, self.lower))
        direction = free * self.integrals / weights
        if not guess.multiplier or (reach := dot(self.comm, self.integrals, direction)) <= 1e-20 * dot(
            self.comm, self.integrals, self.integrals / weights
        ):
            return Face(self.comm, point, free, None)
        goal = self.max_integral if guess.multiplier > 0 or self.min_integral == -np.inf else self.min_integral
        point += (goal - dot(self.comm, self.integrals, point)) / reach * direction
        return Face(self.comm, point, free, free * self.integrals)
