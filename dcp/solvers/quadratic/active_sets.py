"""Semismooth Newton for a quadratic cost with constraints.

With the gradient g, and a diagonal C below the Hessian, the optimum is the fixed point of v ↦ u(v) = Proj(v − C⁻¹g(v)).
A Newton step minimises over the face that u(v) lies on. Full steps are taken for as long as each changes fewer nodes
than any before, which cannot go on for ever. Any other step is damped: it is a descent direction of the dual function,
which is convex and has the gradient (Hessian − C)(v − u(v)). Along the step g is affine, so the exact line search that
prevents cycling costs no PDE solve.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from dcp.interruption import poll
from dcp.linalg.matrices import diagonal, dot
from dcp.model.constraints import Face, Projection
from dcp.parallel import Array, total
from dcp.progress import phase
from dcp.solvers.system import Iterate, IterationCounts, Quadratic, System

_FIRST_ACCURACY = 1e-2
_FORCING = 0.1
"""While the active set changes, a step is solved to this fraction of the optimality residual."""
_STUCK = 1e-2
_NEARLY = 0.1
"""An active set has nearly settled when a step changes this fraction of the free nodes."""


class FaceSolver(Protocol):
    """Minimises a quadratic cost over one face: `Reduced`, `Block`, `Direct` and the like."""

    cost: Quadratic
    """It may be replaced by one with the same matrices. The solver then keeps its factors."""

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        """Return the minimiser over the face, with this relative accuracy of the control."""


class Progress(NamedTuple):
    """Where a search for the active set stands. It has `settled` once a step leaves that set as it is."""

    iterate: Iterate | None
    guess: Projection
    """The control, and the constraints that are thought to be active."""
    settled: bool = False


class ActiveSets:
    """Newton's method for one quadratic cost. The `solver` does the linear algebra of each step."""

    def __init__(self, system: System, cost: Quadratic, solver: FaceSolver, effort: IterationCounts) -> None:
        self.system, self.cost, self.solver, self.effort = system, cost, solver, effort
        self._residual: float | None = None
        """The last step's, relative to the control. It is kept for the progress line."""

    @cached_property
    def C(self) -> Array:
        metric = self.system.metric
        return diagonal(self.cost.H) if metric.cell_size == 1 else self.system.alpha_factor * metric.convexity()

    def _minimizer(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        poll()
        self.effort.newton += 1
        with phase("Newton", self.effort.newton, residual=self._residual):
            return self.solver.minimize(face, accuracy, near, final)

    def _step(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> tuple[Iterate, Array]:
        """Return the minimiser over a face, and its gradient without the solver's residual, which 1/α would blow up."""
        new = self._minimizer(face, accuracy, near, final)
        gradient = self.cost.gradient(self.system, new)
        return new, gradient - self.C * face.restricted(lambda r: r / self.C)(gradient + face.slope)

    def minimize(self, start: Progress, tolerance: float | None, max_steps: int, trusted: bool = False) -> Progress:
        """Take Newton steps from `start`. Without a tolerance, stop when the active set has nearly settled.

        If the start's active set is `trusted`, the first step is solved to the tolerance already.
        """
        system, constraints, (current, guess, _) = self.system, self.system.constraints, start
        if tolerance is not None and not constraints.any_inequality:
            weights = system.metric.weights
            current = self._minimizer(constraints.face(guess, weights), tolerance, current, final=True)
            return Progress(current, constraints.project(current.u, weights), True)
        goal = tolerance or 0.0
        accuracy, gradient, fewest_changes, length = goal if trusted else max(goal, _FIRST_ACCURACY), None, np.inf, 0.0
        base_accuracy = accuracy
        for _ in range(max_steps):
            face = constraints.face(guess, self.C)
            new, new_gradient = self._step(face, accuracy, current, final=accuracy <= goal)
            w = new.u - new_gradient / self.C
            predicted = constraints.project(w, self.C)
            following = (
                constraints.next_guess(face, guess, new.u, w, self.C) if constraints.integral_bounds else predicted
            )
            changes = total(system.comm, _changed(guess, following) & ~constraints.pinned)
            if tolerance is None and changes <= _NEARLY * total(system.comm, constraints.free(following)):
                return Progress(new, _without_leaps(guess, following, new.u), True)
            allowed = max(goal * system.norm(new.u), system.negligible(new.y))
            settled = system.norm(_changed(guess, predicted) * (new.u - predicted.u)) <= allowed
            if current is not None and length == 1:  # round-off may flip nodes whose multiplier is zero
                settled = settled or system.norm(new.u - current.u) <= allowed
            if settled and accuracy <= goal:
                u = constraints.clip(new.u)
                return Progress(Iterate(u, new.y, new.z), predicted._replace(u=u), True)

            length = 1.0
            if current is not None and gradient is not None and not settled and changes >= fewest_changes:
                length = self._line_search(current.u, gradient, new.u - current.u, new_gradient - gradient)
                if length < _STUCK and base_accuracy > accuracy:  # the old point's error is what blocks the way
                    length = 1.0
                new, new_gradient = current.towards(new, length), gradient + length * (new_gradient - gradient)
                predicted = constraints.project(new.u - new_gradient / self.C, self.C)
                guess = predicted._replace(u=new.u)
            else:
                guess = _without_leaps(guess, following, new.u)
            current, gradient, fewest_changes = new, new_gradient, min(fewest_changes, changes)
            base_accuracy = accuracy if length == 1 else base_accuracy
            residual = system.norm(new.u - predicted.u)
            residual /= max(residual, system.norm(predicted.u)) or 1.0
            self._residual = residual or None  # it is 0 once the active set has settled
            accuracy = max(min(accuracy / (1 if length == 1 else 10), _FORCING * residual**1.5), 1e-10)
            if tolerance is not None and (settled or accuracy < max(10 * tolerance, 2e-10)):
                accuracy = tolerance
            del face, w, predicted, following  # in time, each is as large as a trajectory
        return Progress(current, guess)

    def _line_search(self, v: Array, g: Array, dv: Array, dg: Array) -> float:
        """Return the step in [0, 1] that minimises the dual function."""
        system = self.system
        curved = dg - self.C * dv
        origin, direction = v - g / self.C, dv - dg / self.C

        def slope(t: float) -> float:
            u = system.constraints.project(origin + t * direction, self.C).u
            return dot(system.comm, curved, v + t * dv - u)

        if not system.exact_gradient or not (initial := slope(0.0)) < 0:  # then there is no such function to trust
            return 1.0
        return 1.0 if slope(1.0) <= -initial / 10 else brentq(slope, 0.0, 1.0, xtol=1e-12, rtol=1e-2, disp=False)


def _changed(old: Projection, new: Projection) -> Array:
    """Return the mask of the nodes whose activity differs. A change at an integral's bound counts for all."""
    return (
        (new.active != old.active)
        | (new.signs != old.signs)
        | np.any(np.sign(new.multipliers) != np.sign(old.multipliers))
    )


def _without_leaps(old: Projection, new: Projection, u: Array) -> Projection:
    """Free a node before it goes to its other bound, and stop it at a kink. Where α is small, nearly all would leap."""
    turned = old.signs != new.signs
    signs = np.where(turned & (old.active == 0), old.signs + np.sign(new.signs - old.signs), old.signs)
    return Projection(
        u, np.where((old.active * new.active < 0) | turned, 0, new.active).astype(np.int8), new.multipliers, signs
    )
