"""Finding the active set from within the bounds, where Newton's method crawls.

It crawls where α is small and the state hardly sees some changes of the control. The steps of a primal-dual interior
point method do not grow there. Each is a problem without bounds, with a diagonal added to the control's Hessian.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dcp.interruption import poll
from dcp.linalg.arena import scratch
from dcp.linalg.matrices import add, diagonal, diagonal_rows, from_rows
from dcp.parallel import Array, anywhere, largest, smallest, total
from dcp.solvers.active_sets import FaceSolver, Progress
from dcp.solvers.constraints import Projection
from dcp.solvers.system import Effort, Iterate, Quadratic, System

_MAX_STEPS = 60
_ACCURACY = 1e-6
_TO_THE_BOUNDARY = 0.99


def interior_guesses(
    system: System, cost: Quadratic, face_solver: Callable[[System, Quadratic], FaceSolver], effort: Effort, u: Array
) -> Iterator[Progress]:
    """Follow the central path from near `u`, and yield each active set that two steps in a row point to."""
    system = replace(system, physics=replace(system.physics, smoothing=None))  # the diagonal spoils that model
    comm, constraints, weights, curvature = system.comm, system.constraints, system.metric.weights, diagonal(cost.H)
    signs = np.array([[1.0], [-1.0]])
    bounds = np.array([constraints.lower, constraints.upper])
    bounded = np.isfinite(bounds) & ~constraints.pinned
    if not anywhere(comm, bounded):
        return

    def slacks(u: Array) -> Array:
        return np.where(bounded, np.maximum(signs * (u - bounds), 1e-15 * np.abs(u) + 1e-300), 1.0)

    def minimizer(model: Quadratic, near: Iterate | None) -> tuple[Iterate, Array]:
        """Return the minimiser under the integrals' bounds alone, with the signs of their multipliers."""
        solver, pinned = face_solver(system, model), -constraints.pinned.astype(np.int8)
        poll()
        effort.newton += 1
        held = np.zeros(len(constraints.integral_bounds))
        while True:
            face = constraints.face(Projection(u, pinned, held), diagonal(model.H))
            found = solver.minimize(face, _ACCURACY, near, False)
            if not (further := constraints.overstepped(found.u) * (held == 0)).any():
                return found, held
            held = held + further

    size = largest(comm, np.abs(u := constraints.clip(u))) or largest(comm, np.abs(bounds[bounded])) or 1.0
    margin = np.minimum(size, bounds[1] - bounds[0]) / 4
    u = np.clip(u, bounds[0] + margin, bounds[1] - margin)
    volume = total(comm, bounded * weights)
    gap = (system.alpha_factor + system.physics.response**2) * size**2 / 10
    multipliers, share, new, last, tried = bounded * gap * weights / slacks(u), 0.3, None, None, None
    for _ in range(_MAX_STEPS):
        slack = slacks(u)
        pull = bounded * share * total(comm, multipliers * slack) / volume * weights / slack
        stiffness = np.sum(multipliers / slack, axis=0)
        with scratch():
            H = add(cost.H, from_rows(comm, diagonal_rows(comm, stiffness), len(u)))
            new, sign = minimizer(replace(cost, H=H, r=cost.r + stiffness * u + np.sum(signs * pull, axis=0)), new)
        slack_change = bounded * signs * (new.u - u)
        change = pull - multipliers * (1 + slack_change / slack)
        rates = np.concatenate([(slack_change / slack)[bounded], change[bounded] / multipliers[bounded]])
        length = _TO_THE_BOUNDARY / max(_TO_THE_BOUNDARY, -smallest(comm, rates))
        u, multipliers = u + length * (new.u - u), multipliers + length * change
        share = max(0.05, (1 - length) ** 2 / 2)
        at_lower, at_upper = multipliers / curvature > slacks(u)
        active = np.where(constraints.pinned, -1, at_upper.astype(int) - at_lower).astype(np.int8)
        if last is not None and length > 0.5 and not anywhere(comm, active != last) and anywhere(comm, active != tried):
            tried = active
            yield Progress(new, Projection(u, active, sign))
        last = active
