"""Full SQP steps in control, state and adjoint at once. They converge fastest, and need no state solves."""

import contextlib
import math

from dcp.errors import SolverError
from dcp.model.iterate import Iterate
from dcp.model.state_bounds import Infeasible
from dcp.solvers.optimum import Optimum
from dcp.solvers.sqp.steps import LOOSE, Steps

NEAR = 1e-2
"""Old matrices serve within this relative change of the state."""
_FAST = 0.05
"""Old matrices serve while each step is at most this share of the last."""
SLOW = 0.3
"""Takes the place of `_FAST` for approximate matrices, which new ones improve less."""
_ROUGH = 0.3
"""Approximate matrices that miss an entry by this share, as at a peak of latent heat, are blamed for a stalled step."""
_MAX_STEPS = 40
_STALL_RATIO = 0.95
"""A step has stalled if it changes the state by more than this share of what the last one did."""
_MAX_STALLED_STEPS = 2
_ROUND_OFF = 1e-6
"""Steps below this relative size that no longer halve are round-off."""
_NEARLY_FINAL = 30
"""A step that needs this multiple of the tolerance or less is solved to the tolerance, as it may be the last."""


def follow_full_steps(steps: Steps, at: Iterate, step_end: Optimum) -> Optimum | None:
    """Go on from a first step for as long as the state's changes shrink. Return the optimum, if they lead to it.

    Args:
        at: The point from which the first step was taken.
        step_end: The optimum of that step's QP.
    """
    with contextlib.suppress(SolverError, Infeasible):
        return _follow(steps, at, step_end)
    return None


def step_accuracy(expected_size: float, tolerance: float) -> float:
    """Return the accuracy of a QP, from the relative size that the step after it is expected to have."""
    accuracy = min(LOOSE, expected_size / 10)
    return tolerance if accuracy < _NEARLY_FINAL * tolerance else accuracy


def _follow(steps: Steps, at: Iterate, step_end: Optimum) -> Optimum | None:
    model = steps.model
    tolerance = steps.settings.tolerance
    accuracy = math.inf
    size = steps.size(at, step_end.iterate)
    rate = 1.0
    change = math.inf
    stalled_steps = 0
    moved = 0.0  # by the state, since the matrices were made
    are_fresh = False  # whether they were made near the solution
    for _ in range(_MAX_STEPS):
        last_change = change
        change = steps.norm(step_end.iterate.y - at.y)
        at = step_end.iterate
        steps.last_change = size

        converged = size * rate <= tolerance or (rate > 0.5 and size < _ROUND_OFF)
        if converged and accuracy <= tolerance:
            scales = model.scales(at.y)
            residuals = model.residuals(at, scales)
            if residuals.meet(tolerance):
                return step_end._replace(residuals=residuals, scales=scales)
        stalled = change > _STALL_RATIO * last_change and size > tolerance
        if stalled:
            stalled_steps += 1
            if steps.spread > _ROUGH:
                steps.refine(is_needed=False, levels=2)
        if stalled_steps > _MAX_STALLED_STEPS:
            break
        if change == math.inf:
            break

        moved += change
        has_moved = moved > NEAR * steps.state_scale(at.y)
        renew = has_moved or rate > (_FAST if steps.are_exact else SLOW)
        if renew:
            if are_fresh and not has_moved:
                steps.refine(is_needed=False)
            steps.linearize(at)
            moved = 0.0
            are_fresh = size < NEAR
        expected_size = size * rate * (size if renew else _FAST)
        if not steps.are_exact:  # the steps converge only linearly
            expected_size = size * min(rate, SLOW)
        accuracy = step_accuracy(expected_size, tolerance)
        step_end = steps.solve_qp_at(at, accuracy)
        last_size = size
        size = steps.size(at, step_end.iterate)
        rate = min(size / last_size, 1.0) if last_size else 0.0
    return None
