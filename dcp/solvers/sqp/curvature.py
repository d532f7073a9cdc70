"""Telling a minimum from a saddle point, where the state equation is nonlinear."""

from dataclasses import replace

import numpy as np

from dcp.linalg.arena import temporary_arena
from dcp.linalg.matrices import dot
from dcp.model.iterate import Iterate
from dcp.parallel import Array, anywhere, largest
from dcp.solvers.optimum import Optimum
from dcp.solvers.sensitivity import sensitivity_model
from dcp.solvers.sqp.steps import Steps
from dcp.solvers.subproblem import Subproblem

_SURELY_CONVEX = 0.5
"""If the nonlinearity takes at most this share of M at every unknown, the curvature needs no solve."""
_LANCZOS_STEPS = 12
_LANCZOS_TOLERANCE = 1e-4
"""The accuracy of each of its solves."""
_NEW_DIRECTION = 1e-6
"""A vector of which less than this share of its squared norm is new adds nothing to Lanczos's basis."""
_SETTLED = 0.01
"""The curvature has been found when a step changes it by less than this share. Two digits of it are reported."""


@temporary_arena()
def least_curvature(steps: Steps, optimum: Optimum) -> tuple[float, Iterate | None]:
    """Estimate the least ratio of the reduced Hessian to its convex part, while the active constraints stay.

    The ratio is 1 − θ, for the largest eigenvalue θ of the map from a state y to the convex part's response to the load
    W y. Here W is the positive part of the Hessian of zᵀE, so −W is the concave part of the Lagrangian's. That map is
    compact, so a few steps of Lanczos's method find θ.

    Args:
        steps: The SQP steps that have found the optimum. Their last linearisation is used.
        optimum: A solution of the optimality system, with its state and adjoint.

    Returns:
        The ratio, and a direction in which the cost curves downwards if there is one.
    """
    model = steps.model
    comm = model.comm
    at = optimum.iterate
    W = model.equation.curvature(at, only_positive=True)
    assert W is not None
    W_diagonal = W.diagonal()
    M_diagonal = model.misfit.M.diagonal()
    if not anywhere(comm, W_diagonal > _SURELY_CONVEX * M_diagonal):
        shares = W_diagonal[W_diagonal > 0] / M_diagonal[W_diagonal > 0]
        return 1 - max(largest(comm, shares), 0), None

    linear = model.linearized(at, steps.linearization, model.lagrangian_hessian(at, convex=True))
    convex = sensitivity_model(linear, optimum)
    if not anywhere(comm, ~convex.controls.constraints.pinned):
        return 1.0, None
    settings = replace(steps.settings, algorithm="auto", tolerance=_LANCZOS_TOLERANCE)

    def response(y: Array) -> Iterate:
        loaded = convex.with_loads(W.apply(y), convex.controls.r)
        return Subproblem(loaded, settings).solve_with_state(steps.optimizer).iterate

    basis: list[Array] = []
    images: list[Array] = []
    theta = 0.0
    v = response(np.random.default_rng(comm.rank).standard_normal(len(at.y))).y
    for _ in range(_LANCZOS_STEPS):
        whole = dot(comm, v, W.apply(v))
        for earlier in basis:
            v = v - dot(comm, earlier, W.apply(v)) * earlier
        new = dot(comm, v, W.apply(v))
        if not new > _NEW_DIRECTION * whole:
            break
        basis.append(v / np.sqrt(new))
        v = response(basis[-1]).y
        images.append(W.apply(v))
        values, vectors = np.linalg.eigh([[dot(comm, vector, image) for vector in basis] for image in images])
        last_theta = theta
        theta = float(values[-1])
        if len(basis) > 1 and theta - last_theta <= _SETTLED * abs(1 - theta):
            break
    if theta > 1:
        return 1 - theta, response(vectors[:, -1] @ np.array(basis))
    return 1 - theta, None
