"""Solving a semilinear state equation for given controls, by Newton's method with Deuflhard's damping."""

import contextlib
import itertools
import math
from dataclasses import replace

import numpy as np

from dcp.errors import SolverError
from dcp.interruption import poll
from dcp.linalg.arena import Arena
from dcp.linalg.factorization import Singular
from dcp.linalg.matrices import dot
from dcp.linalg.state_matrix import StateMatrix
from dcp.parallel import Array, anywhere
from dcp.progress import phase, report_step
from dcp.solvers.cold_start import cold_start
from dcp.solvers.quadratic.optimizer import Optimizer
from dcp.solvers.quadratic.planning import SolverSettings
from dcp.solvers.system import Nonlinearity, System

_SERVES = 1 / 3
"""Old factors serve while each correction is at most this share of the last."""
_MOST_TANGENTS = 30
_SHORT, _MOST_SHORT = 1e-2, 4
"""So many steps in a row that are damped to this length mean that Newton's method is stuck at a turning point."""
_ROUND_OFF = 1e-9
_SOLVES = 8
"""About so many solves does one tangent serve."""


class NoState(SolverError):
    """Newton's method has found no solution of the state equation."""


class Tangent:
    """A + n′(y) at some state y, which the `linear` optimiser keeps the factors of. Close it after use."""

    def __init__(self, linear: Optimizer) -> None:
        self.linear, self._arena = linear, Arena()
        self.matrix: StateMatrix | None = None
        self.y = np.empty(0)
        self._terms: Nonlinearity | None = None

    def close(self) -> None:
        self.linear.close()
        self._arena.close()
        self.matrix = self._terms = None

    def belongs_to(self, system: System) -> bool:
        return self._terms is system.nonlinearity

    def move(self, system: System, y: Array) -> None:
        """Make it the tangent at this state."""
        assert system.nonlinearity is not None
        if self.belongs_to(system) and not anywhere(system.comm, y != self.y):
            return
        self.close()
        with self._arena.active():
            self.matrix = system.nonlinearity.tangent(system.A, y)
        self.y, self._terms = y, system.nonlinearity

    def solve(
        self, system: System, settings: SolverSettings, b: Array, accuracy: float, transpose: bool = False
    ) -> Array:
        """Solve with the tangent or its transpose, to this relative accuracy."""
        assert self.matrix is not None
        poll()
        linear = replace(system, A=self.matrix)
        return self.linear.kept.using(linear, settings, _SOLVES, accuracy, lambda solver: solver.solve(b, transpose))


def length(system: System, y: Array) -> float:
    """Return the Euclidean norm of a state, or inf if it is not finite."""
    with np.errstate(all="ignore"):
        size = math.sqrt(dot(system.comm, y, y))
    return size if math.isfinite(size) else math.inf


@phase("solving for the state")
def solve_state(
    system: System, settings: SolverSettings, tangent: Tangent, u: Array, y: Array | None, accuracy: float
) -> Array:
    """Return the state of these controls to this relative accuracy. Start from y, or else from the `cold_start`."""
    assert system.nonlinearity is not None
    y = cold_start(system, u) if y is None else y

    def correction(y: Array) -> Array:
        with np.errstate(all="ignore"):
            residual = system.state_residual(u, y)
        return tangent.solve(system, settings, residual, 1e-6) if length(system, residual) < 1e150 else y + np.inf

    if not (missed := length(system, system.state_residual(u, y))):
        return y
    if missed == math.inf:
        raise NoState(
            f"{system.nonlinearity.keys}: this is not a finite number at the state that the solve starts from."
        )
    step, tangents, short = correction(y) if tangent.belongs_to(system) else None, 0, 0
    numbers = itertools.count(1)
    with contextlib.suppress(Singular):
        while tangents < _MOST_TANGENTS and short < _MOST_SHORT:
            if fresh := step is None:
                tangent.move(system, y)
                tangents += 1
            step = correction(y) if step is None else step
            size, whole = length(system, step), length(system, y)
            report_step("Newton", next(numbers), change=size / whole if whole else None)
            if size <= accuracy * whole:
                return y + step
            t, following = 1.0, correction(y + step)
            if length(system, following) <= _SERVES * size:
                y, step, short = y + step, following, 0
                continue
            if fresh and size <= _ROUND_OFF * length(system, y):
                return y
            while fresh and not length(system, following) <= (1 - t / 4) * size and t > 1e-12:
                bend = length(system, following - (1 - t) * step)
                t = float(np.clip(t**2 * size / (2 * bend), t / 10, t / 2))
                following = correction(y + t * step)
            if length(system, following) <= (1 - t / 4) * size:
                y = y + t * step
            step, short = None, short + 1 if t < _SHORT else 0
    raise NoState(
        f"{system.nonlinearity.keys}: the state equation seems to have no solution: Newton's method does not converge, "
        "as happens past a turning point, where the state runs away. Weaken this term or the loads."
    )
