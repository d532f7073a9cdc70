"""Telling a minimum from a saddle point, where the state equation is nonlinear."""

from dataclasses import replace

import numpy as np

from dcp.linalg.arena import temporary_arena
from dcp.linalg.matrices import dot
from dcp.model.curvature import Curvature
from dcp.model.iterate import Iterate
from dcp.model.model import Model
from dcp.parallel import Array, anywhere, largest
from dcp.solvers.optimum import Optimum
from dcp.solvers.sensitivity import sensitivity_model
from dcp.solvers.sqp.steps import Steps
from dcp.solvers.subproblem import Subproblem

_SURELY_CONVEX = 0.5
"""If the nonlinearity takes at most this share of M at every unknown, the curvature needs no solve."""
_LANCZOS_STEPS = 12
_LEAST_STEPS = 3
"""From a random start, two steps may agree before either has seen the largest eigenvalue."""
_LANCZOS_TOLERANCE = 1e-4
"""The accuracy of each of its solves."""
_NEW_DIRECTION = 1e-6
"""A vector of which less than this share of its squared norm is new adds nothing to Lanczos's basis."""
_SETTLED = 0.01
"""The curvature has been found when a step changes it by less than this share. Two digits of it are reported."""


@temporary_arena()
def least_curvature(steps: Steps, optimum: Optimum) -> tuple[float, Iterate | None]:
    """Estimate the least ratio of the reduced Hessian to its convex part, while the active constraints stay.

    Write the Hessian as H − R, with its convex part H. The ratio is 1 − θ, for the largest eigenvalue θ of H⁻¹R. That
    map is compact, so a few steps of Lanczos's method find θ. A product with H⁻¹ is the solve of a convex QP.

    Args:
        steps: The SQP steps that have found the optimum. Their last linearisation is used.
        optimum: A solution of the optimality system, with its state and adjoint.

    Returns:
        The ratio, and a direction in which the cost curves downwards if there is one.
    """
    model = steps.model
    comm = model.comm
    at = optimum.iterate
    rest = model.equation.curvature(at, "rest")
    assert rest is not None
    if rest.is_mass:
        concave = -rest.M.diagonal()
        convex = model.misfit.M.diagonal()
        if not anywhere(comm, concave > _SURELY_CONVEX * convex):
            return 1 - max(largest(comm, concave[concave > 0] / convex[concave > 0]), 0), None

    linear = model.linearized(at, steps.linearization, model.lagrangian_hessian(at, convex=True))
    changes = sensitivity_model(linear, optimum)
    if not anywhere(comm, ~changes.controls.constraints.pinned):
        return 1.0, None
    theta, direction = _largest_eigenvalue(steps, changes, rest)
    return 1 - theta, direction if theta > 1 else None


def _largest_eigenvalue(steps: Steps, changes: Model, rest: Curvature) -> tuple[float, Iterate | None]:
    """Return the largest eigenvalue θ of H⁻¹R, or 0 if it is negative, with its eigenvector.

    Args:
        changes: The convex problem for the changes of the optimum. Its Hessian is H.
        rest: −R, which is what H lacks of the Lagrangian's Hessian.
    """
    comm = changes.comm
    settings = replace(steps.settings, algorithm="auto", tolerance=_LANCZOS_TOLERANCE)
    size = changes.equation.size

    def response(y: Array, u: Array) -> Array:
        """Return H⁻¹R (y, u), as the state followed by the controls."""
        by_state, by_controls = rest.apply(y, u)
        loaded = changes.with_loads(-by_state, -by_controls)
        found = Subproblem(loaded, settings).solve_with_state(steps.optimizer).iterate
        return np.concatenate([found.y, found.u])

    def times_H(v: Array) -> Array:
        return np.concatenate([changes.misfit.M.apply(v[:size]), changes.controls.metric.N.apply(v[size:])])

    basis: list[Array] = []
    projected = np.zeros((_LANCZOS_STEPS, _LANCZOS_STEPS))  # R on the basis, which is orthonormal in H
    theta = 0.0
    vector = np.ones(1)
    v = np.random.default_rng(comm.rank).standard_normal(size + changes.controls.size)
    v[size:] = 0
    for step in range(_LANCZOS_STEPS):
        v = response(v[:size], v[size:])
        weighted = times_H(v)
        whole = dot(comm, v, weighted)
        for earlier in basis:
            v -= dot(comm, earlier, weighted) * earlier
        new = dot(comm, v, times_H(v))
        if not new > _NEW_DIRECTION * whole:
            break
        v /= np.sqrt(new)
        basis.append(v)
        image = -np.concatenate(rest.apply(v[:size], v[size:]))
        projected[step, : step + 1] = [dot(comm, each, image) for each in basis]
        values, vectors = np.linalg.eigh(projected[: step + 1, : step + 1], UPLO="L")
        last_theta = theta
        theta = max(float(values[-1]), 0.0)
        vector = vectors[:, -1]
        if len(basis) >= _LEAST_STEPS and theta - last_theta <= _SETTLED * abs(1 - theta):
            break
    if theta == 0:
        return theta, None
    direction = np.zeros(len(v))
    for factor, each in zip(vector, basis, strict=True):
        direction += factor * each
    return theta, Iterate(direction[size:], direction[:size], np.empty(0))
