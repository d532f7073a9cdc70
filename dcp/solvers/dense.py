"""A few constant controls: one state solve for each, and then a small dense problem, the same on every rank."""

import numpy as np
from scipy.optimize import lsq_linear

from dcp.errors import InputError, SolverError
from dcp.interruption import poll
from dcp.linalg.arena import scratch
from dcp.linalg.condensed import Solver
from dcp.linalg.matrices import diagonal, times
from dcp.parallel import Array, Comm, offsets, totals
from dcp.solvers.active_sets import Progress
from dcp.solvers.constraints import Projection
from dcp.solvers.newton import quadratic_model, with_further_terms
from dcp.solvers.system import Effort, Iterate, Quadratic, System

_MAX_STEPS = 6
"""Each step after the first mends the round-off of the dense Hessian."""


def suits_dense(system: System) -> bool:
    """Tell whether the dense solver can take this system."""
    return system.physics.constants and system.exact_gradient


class Responses:
    """The state that each control causes by itself. It depends on no load, bound or alpha."""

    def __init__(self, system: System, state: Solver, error: float) -> None:
        """`error` is that of the solver's states, relative to their size."""
        if not suits_dense(system):
            raise InputError('solver.algorithm: "dense" needs controls that are all constant, and the exact gradient.')
        self.B, self.error, starts = system.B, error, offsets(system.comm, len(system.r))
        self.owned = slice(*starts[system.comm.rank : system.comm.rank + 2])
        self.states = np.empty((starts[-1], len(system.f)))
        """One row for each control, with this rank's entries."""
        for i, unit in enumerate(np.eye(starts[-1])):
            poll()
            self.states[i] = state.solve(times(system.B, unit[self.owned]))

    def serve(self, system: System, accuracy: float) -> bool:
        """Tell whether these are the system's, and nearly so accurate. A smaller alpha asks for more."""
        return self.B is system.B and self.error <= 10 * accuracy


def minimize_densely(
    system: System, state: Solver, responses: Responses, tolerance: float, effort: Effort
) -> tuple[Iterate, Projection]:
    """Return the optimum, and the constraints that are active there."""
    uncontrolled = state.solve(system.f)

    def minimize(at: Iterate | None, _: Progress | None) -> Progress:
        with scratch():
            cost = quadratic_model(system, at)
            u, gradient = _minimizer(system, cost, responses, uncontrolled, tolerance, effort)
            y = uncontrolled + u @ responses.states
            z = state.solve(times(cost.M, y) - cost.d, transpose=True)
            u, gradient, curvature = u[responses.owned], gradient[responses.owned], diagonal(cost.H)
        return Progress(Iterate(u, y, z), system.constraints.project(u - gradient / curvature, curvature), True)

    return with_further_terms(system, minimize(None, None), minimize, tolerance, effort)


def _whole(comm: Comm, owned: Array) -> Array:
    return np.concatenate(comm.allgather(owned))


def _minimizer(
    system: System, cost: Quadratic, responses: Responses, uncontrolled: Array, tolerance: float, effort: Effort
) -> tuple[Array, Array]:
    """Return all the controls that minimise a quadratic cost, and its gradient there."""
    comm, states = system.comm, responses.states
    own, r, lower, upper = (_whole(comm, each) for each in (diagonal(cost.H), cost.r, *system.constraints.as_box()))
    hessian = totals(comm, np.array([states @ times(cost.M, each) for each in states])) + np.diag(own)
    free, u = lower < upper, np.clip(0.0, lower, upper)
    units = np.sqrt(np.diag(hessian))[free]
    # A Cholesky factor may not exist in floating point, where the observations cannot tell the controls apart.
    values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)] / np.outer(units, units))
    roots = np.sqrt(np.maximum(values, np.min(own[free] / units**2, initial=1)))
    change = np.inf
    for _ in range(_MAX_STEPS + 1):
        gradient = totals(comm, states @ (times(cost.M, uncontrolled + u @ states) - cost.d)) + own * u - r
        if not free.any() or change <= tolerance * np.sqrt(own @ u**2):
            break
        effort.newton += 1
        load = -(gradient[free] / units) @ vectors / roots
        size = np.linalg.norm(load) or 1.0  # SciPy's stopping tests are absolute
        bounds = (lower - u)[free] * units / size, (upper - u)[free] * units / size
        found = lsq_linear(roots[:, None] * vectors.T, load / size, bounds, "bvls", 1e-15, max_iter=100 + 20 * len(u))
        if found.status <= 0:
            raise SolverError("the dense problem of the constant controls did not converge.")
        before, step = u.copy(), found.x * size / units
        u[free] = np.select([found.active_mask < 0, found.active_mask > 0], [lower[free], upper[free]], u[free] + step)
        u = np.clip(u, lower, upper)
        change = float(np.sqrt(own @ (u - before) ** 2))
    return u, gradient
