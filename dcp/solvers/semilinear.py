"""The optimiser for any system, whether its state equation is linear or not."""

from dataclasses import replace

import numpy as np

from dcp.linalg.arena import scratch
from dcp.linalg.petsc_options import user_options
from dcp.parallel import Array
from dcp.solvers.linearization import lagrangian_hessian, linearized
from dcp.solvers.quadratic.optimizer import Optimizer, Optimum, forward_tolerance, given_optimum
from dcp.solvers.quadratic.planning import SolverSettings
from dcp.solvers.semilinear_newton import SemilinearNewton
from dcp.solvers.state_newton import Tangent, solve_state
from dcp.solvers.system import Iterate, Start, System


class SemilinearOptimizer:
    """Solves any system. One with a linear state equation goes straight to `linear`. Close it after use."""

    def __init__(self) -> None:
        self.linear = Optimizer()
        self.tangent = Tangent(self.linear)

    def close(self) -> None:
        self.tangent.close()

    def solve(self, system: System, settings: SolverSettings, start: Start | None = None) -> Optimum:
        if system.nonlinearity is None:
            return self.linear.solve(system, settings, start)
        with scratch(), user_options(settings.petsc), np.errstate(over="ignore", invalid="ignore"):
            return SemilinearNewton(system, replace(settings, petsc={}, rounds=1), self.tangent).minimize(start)

    def state_of(self, system: System, settings: SolverSettings, u: Array, near: Array | None = None) -> Array:
        """Return the state of given controls. Newton's method may start from a state `near` it."""
        if system.nonlinearity is None:
            return self.linear.state_of(system, settings, u)
        with user_options(settings.petsc, quiet=True):
            return solve_state(system, settings, self.tangent, u, near, forward_tolerance(settings) / 100)

    def evaluate(self, system: System, settings: SolverSettings, u: Array, near: Array | None = None) -> Optimum:
        """Return the state and the adjoint of given controls, in the shape of an optimum."""
        if system.nonlinearity is None:
            return self.linear.evaluate(system, settings, u)
        self.tangent.move(system, y := self.state_of(system, settings, u, near))
        with user_options(settings.petsc, quiet=True):
            z = self.tangent.solve(system, settings, system.state_gradient(y), forward_tolerance(settings), True)
        return given_optimum(system, Iterate(u, y, z), settings, self.linear.kept.last_solver)

    def model_at(self, system: System, at: Iterate) -> System:
        """Return the system with its state equation linearised at a point. Its M belongs to the active arena."""
        if system.nonlinearity is None:
            return system
        self.tangent.move(system, at.y)
        assert self.tangent.matrix is not None
        convex = system.state_bounds is not None  # else it might curve downwards where the contact set lets go
        return linearized(system, at, self.tangent.matrix, lagrangian_hessian(system, at, convex))
