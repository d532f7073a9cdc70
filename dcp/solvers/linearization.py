"""The linear-quadratic model of a semilinear problem, and the test of its curvature."""

from dataclasses import replace

import numpy as np

from dcp.linalg.arena import scratch
from dcp.linalg.matrices import Mat, add, diagonal, dot, times
from dcp.linalg.state_matrix import StateMatrix
from dcp.parallel import Array, anywhere, largest
from dcp.solvers.quadratic.newton import quadratic_model
from dcp.solvers.quadratic.optimizer import Optimizer, Optimum
from dcp.solvers.quadratic.planning import SolverSettings
from dcp.solvers.system import Iterate, System

_SURELY_CONVEX = 0.5
"""If the nonlinearity takes at most this share of M at every unknown, the curvature needs no solve."""
_LANCZOS_STEPS = 12
_STRETCH = 1e-5
"""The share of the state's range by which the largest multiplier would move its node in the curvature's test."""


def lagrangian_hessian(system: System, at: Iterate, convex: bool) -> Mat:
    """Return M − n″(y) z, in the active arena. If it is to be `convex`, leave out where n″(y) z is positive."""
    assert system.nonlinearity is not None
    if not anywhere(system.comm, at.z):
        return system.M
    exact = add(system.M, system.nonlinearity.curvature(at.y, at.z, only_positive=False), -1.0)
    return add(exact, system.nonlinearity.curvature(at.y, at.z, only_positive=True)) if convex else exact


def linearized(system: System, at: Iterate, A: StateMatrix, M: Mat) -> System:
    """Return the system with the tangent A and the Hessian M that has the same residuals at this point.

    They may be those of a point nearby: the loads make up for that.
    """
    assert system.nonlinearity is not None
    y, z, terms = at.y, at.z, system.nonlinearity
    f = system.f + A.times(y) - system.A.times(y) - terms.value(y)
    bent = times(M, y) - times(system.M, y)
    lag = terms.transposed(y, z) + system.A.times(z, transpose=True) - A.times(z, transpose=True)
    constant = system.constant + dot(system.comm, y, bent / 2 + lag)
    return replace(system, A=A, f=f, M=M, d=system.d + bent + lag, constant=constant, nonlinearity=None)


@scratch()
def least_curvature(
    system: System, A: StateMatrix, optimum: Optimum, linear: Optimizer, settings: SolverSettings
) -> tuple[float, Iterate | None]:
    """Estimate the least ratio of the reduced Hessian to its convex part, while the active constraints stay.

    It is 1 − θ, for the largest eigenvalue θ of the map from a state to the convex part's answer to the load C y,
    where C is the concave part. That map is compact, so a few steps of Lanczos's method find θ. A is the tangent.
    Return a direction in which the cost curves downwards too, if there is one.
    """
    assert system.nonlinearity is not None
    comm, at = system.comm, optimum.iterate
    C = system.nonlinearity.curvature(at.y, at.z, only_positive=True)
    taken, observed = diagonal(C), diagonal(system.M)
    if not anywhere(comm, taken > _SURELY_CONVEX * observed):
        return 1 - max(largest(comm, taken[taken > 0] / observed[taken > 0]), 0), None
    convex = changes_of(replace(system, A=A, M=lagrangian_hessian(system, at, convex=True)), optimum)
    if not anywhere(comm, ~convex.constraints.pinned):
        return 1.0, None
    settings = replace(settings, algorithm="auto", tolerance=1e-4)

    def answer(y: Array) -> Iterate:
        return linear.solve(replace(convex, d=times(C, y)), settings).iterate

    basis, images, theta = list[Array](), list[Array](), 0.0
    v = answer(np.random.default_rng(comm.rank).standard_normal(len(at.y))).y
    for _ in range(_LANCZOS_STEPS):
        whole = dot(comm, v, times(C, v))
        for each in basis:
            v = v - dot(comm, each, times(C, v)) * each
        if not (size := dot(comm, v, times(C, v))) > 1e-6 * whole:
            break
        basis.append(v / np.sqrt(size))
        images.append(times(C, v := answer(basis[-1]).y))
        values, vectors = np.linalg.eigh([[dot(comm, a, b) for a in basis] for b in images])
        last, theta = theta, values[-1]
        if len(basis) > 1 and theta - last <= 0.01 * abs(1 - theta):
            break
    return 1 - float(theta), answer(vectors[:, -1] @ np.array(basis)) if theta > 1 else None


def changes_of(system: System, optimum: Optimum) -> System:
    """Return the quadratic problem without loads for those changes of an optimum that keep its active constraints."""
    at, bounds, cost = optimum.iterate, system.state_bounds, quadratic_model(system, optimum.iterate)
    M, plain, metric = cost.M, cost.M, system.metric
    if bounds is not None and at.multipliers is not None and anywhere(system.comm, at.multipliers):
        stiffness = bounds.stiffness(bounds.nodes.values(at.y), at.multipliers, _STRETCH)
        M = add(M, bounds.nodes.matrix(stiffness * (at.multipliers != 0)))
    if system.control_term is not None and metric.gram is metric.N:
        metric = replace(metric, N=cost.H, gram=cost.H)
    constraints = system.constraints.changes_within(optimum.constraints)
    return replace(
        system.linear_part(), M=M, metric=metric, constraints=constraints, r=0 * at.u, has_springs=M is not plain
    )
