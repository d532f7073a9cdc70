"""Optimising with a semilinear state equation. Each step is a linear-quadratic problem, for the linear optimiser.

Full steps in control, state and adjoint at once converge fastest, and need no state solves. They are trusted for as
long as they shrink. If they do not, the method goes back to the last point that solved the state equation, and takes
one step from there along which the true cost falls, by Armijo's rule.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcp.errors import SolverError, unrecorded_warnings, warn
from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.matrices import diagonal, dot, times
from dcp.model.state_bounds import Infeasible
from dcp.parallel import Array, anywhere, total
from dcp.progress import phase
from dcp.solvers.cold_start import Balance
from dcp.solvers.linearization import lagrangian_hessian, least_curvature, linearized
from dcp.solvers.quadratic.optimizer import Optimum
from dcp.solvers.quadratic.planning import SolverSettings, plans
from dcp.solvers.state_newton import NoState, Tangent, length, solve_state
from dcp.solvers.system import Iterate, IterationCounts, Start, System
from dcp.solvers.verification import true_residuals

_MAX_STEPS = 60
_FULL_STEPS = 40
_FAILURES = 12
"""Trial controls without a state, after which a turning point is in the way. Each takes many factorisations."""
_LOOSE = 1e-3
"""The accuracy of the first steps."""
_NEAR, _FAST = 1e-2, 0.05
"""Old matrices serve within this relative change of the state, while each step is at most this share of the last."""
_PUSH = 1e-2
"""The relative change of the state by which a saddle point is left."""
_ROUND_OFF = 1e-13
"""The relative error of an anchor's state and controls, as far as the cost sees it."""
_CLEARLY = 1e4
"""Full steps end at the solver's tolerance. Their cost is higher only if it is so by this multiple of round-off."""
_SINGULAR = 1e-14
"""A tangent is singular if its entries add up to less than this share of its diagonal."""
_NO_MEAN = 1e-6
"""Targets whose mean is less than this share of their size have the mean 0."""
_RELAXATIONS = (0.0, 0.5, 0.9, 0.99)
"""The shares of the state's excess over its bounds that a step may leave, if its model can do no better."""
_SADDLE = (
    "the solution is a saddle point, and not a minimum: the cost curves downwards in some direction. "
    "No minimum was found beside it. Bound the controls, or raise alpha."
)
_OTHER_BRANCH = (
    "the state equation has more than one solution for these controls, or only this one, which Newton's method does "
    "not find from a uniform state. It may be unstable, and `simulate` does not give it."
)


class SemilinearNewton:
    """One optimisation. An *anchor* is a point whose state solves the state equation for its controls."""

    def __init__(self, system: System, settings: SolverSettings, tangent: Tangent) -> None:
        assert system.nonlinearity is not None
        self.system, self.terms, self.settings, self.tangent = system, system.nonlinearity, settings, tangent
        self.effort, self.abandoned = IterationCounts(), list[str]()
        self._arena, self._hessian = in_arena(Arena()), system.M
        self._start: Start | None = None
        """The last step's end."""
        self._failures_left = _FAILURES
        self._steps = 0
        self._change: float | None = None
        """The relative size of the last full step, for the progress line."""
        ones = np.ones(len(system.f))
        observed = dot(system.comm, ones, times(system.M, ones))
        self._target = length(system, ones) * math.sqrt(2 * abs(system.constant) / observed if observed else 0)
        """The length of a state that is as large as the targets."""
        self._downwards: Iterate | None = None
        """A direction that leads away from a saddle point."""

    def minimize(self, start: Start | None) -> Optimum:
        """Return a local minimum. A `doubtful` one is returned, with a warning, only if no better one is found."""
        if resting := self._at_rest(start):
            return resting
        self._start, doubtful = start, None
        at, anchored = self._first_point(start)
        try:
            for _ in range(_MAX_STEPS):
                step, relaxed = self._descent(at, anchored)
                trusted = not relaxed and (doubtful is None or self._size(at, step.iterate) < _NEAR)
                if trusted and (found := self._full_steps(at, step)) and not (anchored and self._worse(found, at)):
                    found, doubt = self._tested(found)
                    if doubt is None or doubtful is not None:
                        return self._accepted(found, doubt)
                    doubtful, self._failures_left = (found, doubt), 2
                    if doubt is _SADDLE and self._downwards is not None:
                        at, anchored = self._pushed(found.iterate, self._downwards), True
                        continue
                    if not anchored:
                        break
                at, anchored = self._line_search(at, step.iterate) if anchored else self._anchor(step.iterate), True
                self._start = Start(at.u, step.constraints.active, at)
        except SolverError:
            if doubtful is None:
                raise
        if doubtful is None:
            raise SolverError(
                f"{self.terms.keys}: Newton's method did not converge in {_MAX_STEPS} steps. "
                "Is the term differentiable?"
            )
        return self._accepted(*doubtful)

    def _accepted(self, found: Optimum, doubt: str | None) -> Optimum:
        if doubt is not None:
            warn(doubt)
        return found._replace(effort=self.effort, abandoned=list(dict.fromkeys(self.abandoned)))

    def _state(self, u: Array, near: Array | None, accuracy: float) -> Array:
        return solve_state(self.system, self.settings, self.tangent, u, near, accuracy)

    def _anchor(self, near: Iterate) -> Iterate:
        return replace(near, y=self._state(near.u, near.y, 1e-10))

    def _pushed(self, at: Iterate, direction: Iterate) -> Iterate:
        """Return an anchor a little way along a direction."""
        u = at.u + direction.u * _PUSH * max(length(self.system, at.y), self._target) / length(self.system, direction.y)
        self._start = Start(u, np.zeros(len(u), dtype=np.int8))
        return self._anchor(replace(at, u=self.system.admissible(self._start)))

    def _length(self, y: Array) -> float:
        """Return a state's length, to measure changes by. One that is nearly 0 counts as larger."""
        return max(length(self.system, y), 1e-6 * self._target) or 1.0

    def _at_rest(self, start: Start | None) -> Optimum | None:
        """Return the state 0 with the adjoint 0, if they solve the optimality system exactly.

        Newton's method could not tell: a term such as y³ has no slope there, so the tangent may be singular.
        """
        system, zeros = self.system, np.zeros(len(self.system.f))
        if anywhere(system.comm, [system.f.any(), system.d.any()]) or system.state_bounds is not None:
            return None
        at = Iterate(system.admissible(start), zeros, zeros)
        residuals = true_residuals(system, at)
        if any(residuals):
            return None
        plan = plans(system, self.settings, factored=False)[0]
        return Optimum(at, system.constraints.reached_by(at.u), plan, [], self.effort, 0, residuals, curvature=1.0)

    def _first_point(self, start: Start | None) -> tuple[Iterate, bool]:
        """Return the start's anchor. If it has none, or none with a regular tangent, take a state like the target."""
        system, u, near = self.system, self.system.admissible(start), start and start.near
        zeros = np.zeros(len(system.f))
        with contextlib.suppress(NoState):
            y = self._state(u, near.y if near else None, 1e-10)
            if self._relative_slope(y) != 0:
                return replace(near, u=u, y=y) if near else Iterate(u, y, zeros), True
        return Iterate(u, self._like_the_target(u), zeros), False

    def _relative_slope(self, y: Array) -> float:
        """Return the sum of the tangent's entries at a state, over that of A's diagonal; 0 for round-off or NaN."""
        system = self.system
        ones = self.terms.uniform(1.0) - self.terms.uniform(0.0)
        slope = dot(system.comm, ones, system.A.times(ones) + self.terms.transposed(y, ones))
        size = total(system.comm, np.abs(diagonal(system.A.blocks[-1][-1])))
        if not abs(slope) > _SINGULAR * size:
            return 0.0
        return slope / (size or abs(slope))

    def _like_the_target(self, u: Array) -> Array:
        """Return the uniform state with the targets' mean.

        Where that mean is 0, take the targets' size, or else the loads', with the sign that is more stable.
        """
        system = self.system
        ones = self.terms.uniform(1.0) - self.terms.uniform(0.0)
        observed = dot(system.comm, ones, times(system.M, ones))
        mean = dot(system.comm, ones, system.d) / observed if observed else 0.0
        size = self._target / length(system, np.ones(len(ones)))
        if abs(mean) > _NO_MEAN * size:
            return self.terms.uniform(mean)
        balance = Balance(system, u)
        value = math.copysign(size or balance.scale(), balance.net_load)
        return max(self.terms.uniform(value), self.terms.uniform(-value), key=self._relative_slope)

    def _step(self, at: Iterate, accuracy: float, renew: bool, convex: bool = False, leave: float = 0.0) -> Optimum:
        """Solve the model at a point, with new or old matrices. It may `leave` a share of the state's excess."""
        system = self.system
        if renew:
            self.tangent.move(system, at.y)
            self._arena.close()
            with self._arena.active():
                self._hessian = lagrangian_hessian(system, at, convex)
        assert self.tangent.matrix is not None
        model, bounds = linearized(system, at, self.tangent.matrix, self._hessian), system.state_bounds
        if leave and bounds is not None:
            left = leave * bounds.excess(bounds.nodes.values(at.y))
            lower, upper = bounds.lower + np.minimum(left, 0), bounds.upper + np.maximum(left, 0)
            model = replace(model, state_bounds=replace(bounds, lower=lower, upper=upper))
        self._steps += 1
        with unrecorded_warnings(), phase("semilinear step", self._steps, change=self._change):
            found = self.tangent.linear.solve(model, replace(self.settings, tolerance=accuracy), self._start)
        self.effort += found.effort
        self.abandoned += found.abandoned
        self._start = found.as_start()
        return found

    def _descent(self, at: Iterate, anchored: bool) -> tuple[Optimum, bool]:
        """Return a step, and whether it relaxes the state's bounds. From an anchor, the cost falls along it."""
        accuracy = max(self.settings.tolerance, _LOOSE)
        for leave in _RELAXATIONS:
            try:
                with contextlib.suppress(SolverError) if self._curved(at) else contextlib.nullcontext():
                    step = self._step(at, accuracy, True, False, leave)
                    if not (anchored and self._curved(at)) or self._slope(at, step.iterate) < 0:
                        return step, leave > 0
                return self._step(at, accuracy, True, True, leave), leave > 0
            except Infeasible:
                if leave == _RELAXATIONS[-1]:
                    raise
        raise AssertionError

    def _curved(self, at: Iterate) -> bool:
        """Tell whether the nonlinearity adds to the model's Hessian. At first, without an adjoint, it does not."""
        return length(self.system, at.z) > 0

    def _size(self, old: Iterate, new: Iterate) -> float:
        """Return the relative size of a step."""
        system = self.system
        controls = max(system.norm(new.u), system.negligible(new.y) / self.settings.tolerance) or 1.0
        return max(system.norm(new.u - old.u) / controls, length(system, new.y - old.y) / self._length(new.y))

    def _full_steps(self, at: Iterate, step: Optimum) -> Optimum | None:
        """Go on from a first step for as long as the state's changes shrink. Return the optimum, if they lead to it."""
        system, tolerance = self.system, self.settings.tolerance
        accuracy, size, change, pardons, rate = math.inf, self._size(at, step.iterate), math.inf, 2, 1.0
        with contextlib.suppress(SolverError, Infeasible):
            for _ in range(_FULL_STEPS):
                last_change, change = change, length(system, step.iterate.y - at.y)
                at, self._change = step.iterate, size
                converged = size * rate <= tolerance or (rate > 0.5 and size < 1e-6)  # the second is round-off
                if converged and accuracy <= tolerance and (residuals := true_residuals(system, at)).meet(tolerance):
                    return step._replace(residuals=residuals)
                if (pardons := pardons - (change > 0.95 * last_change and size > tolerance)) < 0:
                    break
                if length(system, self.terms.value(at.y)) == math.inf:
                    break
                moved = length(system, at.y - self.tangent.y) > _NEAR * self._length(at.y)
                renew = moved or rate > _FAST
                accuracy = max(min(_LOOSE, size * rate * (size if renew else _FAST) / 10), tolerance)
                accuracy = tolerance if accuracy < 30 * tolerance else accuracy
                step, last_size = self._step(at, accuracy, renew), size
                size = self._size(at, step.iterate)
                rate = min(size / last_size, 1.0) if last_size else 0.0
        return None

    def _merit(self, at: Iterate, step: Iterate) -> float:
        """Return what the state's excess over its bounds costs: twice what the step's multipliers would charge."""
        bounds = self.system.state_bounds
        if bounds is None or step.multipliers is None:
            return 0.0
        return 2 * total(self.system.comm, np.abs(step.multipliers)) * bounds.violation(at.y)

    def _slope(self, at: Iterate, step: Iterate) -> float:
        """Return a bound on the derivative of the cost and the `_merit` along a step from an anchor."""
        system, comm = self.system, self.system.comm
        smooth = dot(comm, system.state_gradient(at.y), step.y - at.y)
        smooth += dot(comm, system.control_gradient(at.u), step.u - at.u)
        prices = system.constraints.l1_cost(step.u) - system.constraints.l1_cost(at.u)
        return smooth + prices + self._merit(step, step) - self._merit(at, step)

    def _worse(self, found: Optimum, anchor: Iterate) -> bool:
        """Tell whether full steps have ended at a higher cost than that of an admissible anchor."""
        system, bounds = self.system, self.system.state_bounds
        if bounds is not None and not bounds.hold(anchor.y):
            return False
        return system.cost_change(anchor, found.iterate) > _CLEARLY * self._cost_round_off(anchor)

    def _cost_round_off(self, at: Iterate) -> float:
        """Return the change of the cost that the round-off of a state and its controls can make."""
        system = self.system
        by_state = dot(system.comm, np.abs(at.y), np.abs(system.state_gradient(at.y)))
        by_controls = dot(system.comm, np.abs(at.u), np.abs(system.control_gradient(at.u)))
        return _ROUND_OFF * (by_state + by_controls) + system.negligible(at.y) ** 2

    def _line_search(self, at: Iterate, step: Iterate) -> Iterate:
        """Return the next anchor."""
        system, slope, failure = self.system, self._slope(at, step), None
        allowed = self._merit(at, step) + self._cost_round_off(at)
        for t in _lengths():
            try:
                trial = self._anchor(at.towards(step, t))
            except NoState as error:
                failure, self._failures_left = error, self._failures_left - 1
                if not self._failures_left:
                    break
                continue
            if system.cost_change(at, trial) + self._merit(trial, step) <= allowed + t * slope / 100:
                return trial
        if failure is not None:
            raise NoState(
                f"{self.terms.keys}: the cost falls towards controls for which the state equation has no solution: "
                "past a turning point, or where this term is not defined. Bound the controls or the state more tightly."
            )
        raise SolverError(
            f"{self.terms.keys}: Newton's method finds no step that lowers the cost. Is the term differentiable?"
        )

    @phase("checking the minimum")
    def _tested(self, found: Optimum) -> tuple[Optimum, str | None]:
        """Return the optimum with its curvature, and any reason to doubt it."""
        system, at = self.system, found.iterate
        assert self.tangent.matrix is not None
        with unrecorded_warnings():
            curvature, self._downwards = least_curvature(
                system, self.tangent.matrix, found, self.tangent.linear, self.settings
            )
        found = found._replace(curvature=curvature)
        if self.terms.falls(at.y):
            try:
                same = length(system, self._state(at.u, None, 1e-6) - at.y) <= 1e-3 * self._length(at.y)
            except NoState:
                same = False
            if not same:
                return found, _OTHER_BRANCH
        return found, None if curvature > 0 else _SADDLE


def _lengths() -> Iterator[float]:
    """Yield the lengths that a line search tries. They fall ever faster."""
    return (0.5 ** (i * (i + 7) / 8) for i in range(10))
