"""Solving a nonlinear state equation for given controls, by Newton's method with Deuflhard's damping.

A step is judged by the Newton correction that would follow it, with the same factors. That test is free of units.
"""

import contextlib
import itertools
import math
from typing import Protocol

import numpy as np

from dcp.errors import SolverError
from dcp.interruption import poll
from dcp.linalg.factorization import Singular
from dcp.linalg.matrices import dot
from dcp.model.equation import Linearization
from dcp.model.settings import SolveOptions
from dcp.parallel import Array, Comm
from dcp.progress import phase, report_step

SOLVES_PER_LINEARIZATION = 8
"""About so many solves does one linearisation serve."""
_CONTRACTION = 1 / 3
"""Old factors serve while each correction is at most this share of the last."""
_MAX_LINEARIZATIONS = 30
_SHORT_STEP = 1e-2
_MAX_SHORT_STEPS = 4
"""So many steps in a row that are damped below `_SHORT_STEP` mean that the method is stuck at a turning point."""
_SHORTEST_STEP = 1e-12
_ROUND_OFF = 1e-9
"""A correction below this share of the state that fresh factors cannot reduce is round-off."""
_CORRECTION_ACCURACY = 1e-6
_LARGEST_RESIDUAL = 1e150
"""The square of a larger residual would overflow within a solver."""


class NoState(SolverError):
    """Newton's method has found no solution of the state equation."""


class Inadmissible(NoState):
    """The state runs towards values at which a coefficient is not admissible, as a diffusion that is not positive."""


class NonlinearEquation(Protocol):
    """What Newton's method needs of a `StateEquation`."""

    comm: Comm
    keys: str

    @property
    def last_linearization(self) -> Linearization | None: ...
    def residual(self, y: Array, u: Array) -> Array: ...
    def linearize(self, y: Array, u: Array) -> Linearization: ...
    def fault(self, y: Array) -> str | None: ...


def euclidean_norm(comm: Comm, y: Array) -> float:
    """Return the Euclidean norm of a distributed vector, or inf if it is not finite."""
    with np.errstate(all="ignore"):
        norm = math.sqrt(dot(comm, y, y))
    return norm if math.isfinite(norm) else math.inf


@phase("solving for the state")
def solve_by_newton(equation: NonlinearEquation, u: Array, start: Array, options: SolveOptions) -> Array:
    """Return the state of the controls u, or raise `NoState`.

    Args:
        equation: Its last linearisation is used while it serves, and then replaced.
        start: The first iterate. It is returned itself if its residual is 0.
        options: Their accuracy bounds the last correction, relative to the state.
    """
    first_residual = euclidean_norm(equation.comm, equation.residual(start, u))
    if first_residual == 0:
        return start
    if first_residual == math.inf:
        _refuse_a_fault(equation, start)
        raise NoState(f"{equation.keys}: this is not a finite number at the state that the solve starts from.")
    newton = _Newton(equation, u, options)
    with contextlib.suppress(Singular):
        state = newton.run(start)
        if state is not None:
            return state
    if newton.beyond is not None:
        _refuse_a_fault(equation, newton.beyond)
    raise NoState(
        f"{equation.keys}: the state equation seems to have no solution: Newton's method does not converge, "
        "as happens past a turning point, where the state runs away. Weaken this term or the loads."
    )


def _refuse_a_fault(equation: NonlinearEquation, y: Array) -> None:
    """Raise `Inadmissible` if a coefficient is not admissible at this state."""
    fault = equation.fault(y)
    if fault is not None:
        raise Inadmissible(fault)


class _Newton:
    """One solve. It keeps a linearisation for as long as the corrections shrink fast."""

    def __init__(self, equation: NonlinearEquation, u: Array, options: SolveOptions) -> None:
        self.equation = equation
        self.u = u
        self.accuracy = options.accuracy
        self.options = SolveOptions(options.state_solver, _CORRECTION_ACCURACY, SOLVES_PER_LINEARIZATION)
        self.beyond: Array | None = None
        """The last trial state whose residual was not finite."""

    def run(self, y: Array) -> Array | None:
        """Return the state, starting from y; None if the method does not converge."""
        step = None if self.equation.last_linearization is None else self._correction(y)
        linearizations = 0
        short_steps = 0
        for number in itertools.count(1):
            if linearizations == _MAX_LINEARIZATIONS or short_steps == _MAX_SHORT_STEPS:
                break
            is_fresh = step is None
            if step is None:
                self.equation.linearize(y, self.u)
                linearizations += 1
                step = self._correction(y)
            step_size = self._norm(step)
            state_size = self._norm(y)
            report_step("Newton", number, change=step_size / state_size if state_size else None)
            if step_size <= self.accuracy * state_size:
                return y + step

            following = self._correction(y + step)
            if self._norm(following) <= _CONTRACTION * step_size:
                y = y + step
                step = following
                short_steps = 0
                continue
            if is_fresh and step_size <= _ROUND_OFF * state_size:
                return y

            length = 1.0
            if is_fresh:
                length, following = self._damped(y, step, following)
            if self._norm(following) <= (1 - length / 4) * step_size:
                y = y + length * step
            step = None
            short_steps = short_steps + 1 if length < _SHORT_STEP else 0
        return None

    def _norm(self, y: Array) -> float:
        return euclidean_norm(self.equation.comm, y)

    def _correction(self, y: Array) -> Array:
        """Return the Newton correction at y, with the last linearisation; infinite if the residual is not finite."""
        with np.errstate(all="ignore"):
            residual = self.equation.residual(y, self.u)
        if not self._norm(residual) < _LARGEST_RESIDUAL:
            self.beyond = y
            return y + np.inf
        poll()
        assert self.equation.last_linearization is not None
        return self.equation.last_linearization.solve(residual, self.options)

    def _damped(self, y: Array, step: Array, following: Array) -> tuple[float, Array]:
        """Shorten a step until the correction after it is smaller. Return its length, and that correction.

        Args:
            following: The correction after the full step.
        """
        step_size = self._norm(step)
        length = 1.0
        while not self._norm(following) <= (1 - length / 4) * step_size and length > _SHORTEST_STEP:
            nonlinearity = self._norm(following - (1 - length) * step)
            best = length**2 * step_size / (2 * nonlinearity)
            length = float(np.clip(best, length / 10, length / 2))
            following = self._correction(y + length * step)
        return length, following
