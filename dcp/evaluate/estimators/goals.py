"""Dual-weighted residuals: the error in the cost or in the controls, and the cells that it comes from.

All is algebra on the system in one degree more, so it holds for any method, control and observation.
"""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcp.discretize.discretization import Discretization
from dcp.discretize.enrichment import Enrichment
from dcp.errors import unrecorded_warnings
from dcp.evaluate.estimators.hidden_layers import hidden_squares
from dcp.evaluate.estimators.localize import at_vertices, controls_to_cells, vertices_to_cells
from dcp.evaluate.estimators.two_level import Improved, Solvers, TwoLevelStep
from dcp.linalg.arena import temporary_arena
from dcp.linalg.matrices import Mat, dot, times
from dcp.linalg.rows import block_diagonal
from dcp.model.settings import SolverSettings
from dcp.parallel import Array, total
from dcp.solvers.optimizer import Optimizer
from dcp.solvers.optimum import Optimum

_TRUSTED_CANCELLATION = 0.1
"""The cells' signed shares of the cost's error may cancel to this part of their sizes, and be believed."""
_ROUND_OFF = 1e-9
"""A change of the state by this share of its size may be round-off, on a fine mesh."""


class GoalEstimate(NamedTuple):
    """The error in one goal."""

    relative: float
    """The error over the size of the cost, or of the controls."""
    parts: dict[str, float]
    """What the state's, the adjoint's and the controls' equations would add to it, if nothing cancelled."""
    indicators: dict[str, Array]
    """What refining each owned cell gains, by the same parts. They add up, as squared residuals do."""
    absolute: float
    """The true cost less the computed one, or the L2 norm of all controls' errors."""


def estimate_goal(
    discretization: Discretization,
    optimizer: Optimizer,
    settings: SolverSettings,
    optimum: Optimum,
    searched: Sequence[bool],
) -> GoalEstimate:
    """Estimate the error in `adapt.goal`.

    Args:
        optimizer: The optimiser that found the optimum. Its factors are used again.
        searched: For each control, whether its alpha was found from cost.noise.
    """
    with (
        temporary_arena(),
        unrecorded_warnings(),
        closing(Enrichment(discretization)) as maps,
        closing(Optimizer()) as rich,
    ):
        solvers = Solvers(optimizer, rich, replace(settings, algorithm="auto", problems_per_matrix=1))
        step = TwoLevelStep(maps, solvers, optimum, searched)
        if discretization.formulation.settings.adapt.goal == "cost":
            return _cost_estimate(step)
        return _control_estimate(step)


def _cost_estimate(step: TwoLevelStep) -> GoalEstimate:
    """Return the estimate of the error in the cost."""
    size = max(abs(step.cost), abs(step.cost + step.cost_error))
    if _is_round_off(step, misfit=size, control_cost=step.control_cost):
        return _no_error(step)
    residuals, of_controls = _cost_shares(step)
    parts, indicators = _on_cells(step, residuals / size, of_controls / size)
    relative = max(abs(step.cost_error) / size, _TRUSTED_CANCELLATION * sum(parts.values()))
    return GoalEstimate(relative, parts, indicators, step.cost_error)


def _is_round_off(step: TwoLevelStep, misfit: float, control_cost: float) -> bool:
    """Tell whether a goal is 0 but for round-off, as in a blank run. Its relative error would then mean nothing.

    Args:
        misfit: A squared norm of the state.
        control_cost: A squared norm of the controls, with their alphas. It counts by what they can do to the state.
    """
    by_controls = abs(control_cost) * max(step.model.physics.response_norm, 1.0) ** 2
    return max(misfit, by_controls) <= (_ROUND_OFF * step.model.misfit.state_size(step.at.y)) ** 2


def _no_error(step: TwoLevelStep) -> GoalEstimate:
    """Return the estimate 0, with an indicator of 0 on each owned cell."""
    names = ("state", "adjoint", "control")
    cells = step.maps.coarse.formulation.domain.owned_cells
    return GoalEstimate(0.0, dict.fromkeys(names, 0.0), {name: np.zeros(cells) for name in names}, 0.0)


def _cost_shares(step: TwoLevelStep) -> tuple[Array, Array]:
    """Return the signed shares of the cost's error: the two equations' at the vertices, and the controls' on cells."""
    residuals = _weighted_residuals(step, step.best, share=1 / 2)
    if step.state_bound_terms is not None:
        residuals[0] += at_vertices(step.maps.rich, step.state_bound_terms) / 2
    return residuals, controls_to_cells(step.maps.rich.formulation, step.gains)


def _control_estimate(step: TwoLevelStep) -> GoalEstimate:
    """Return the estimate of the error in the controls.

    The square of the error's smooth part is a linear functional of the residuals. Their weights are the optimum's
    response to a load by that error. With bounds on the state, the error is only of the order of the root of the cost's
    error, whose shares then stand for it.
    """
    G, factors = _weighted_masses(step.maps.rich)
    u = step.best.raised.u
    error = step.smooth_error + step.rough_error
    size = max(dot(step.comm, each, times(G, each)) for each in (u, u + error))
    hidden = factors * hidden_squares(step.maps, step.unprojected)
    size = max(size, total(step.comm, hidden))
    if _is_round_off(step, misfit=0.0, control_cost=size):
        return _no_error(step)
    if step.state_bound_terms is None:
        load = -times(step.maps.control_map, times(G, step.smooth_error), transpose=True)
        residuals = _weighted_residuals(step, step.improved_response(load), share=1)
        rough = controls_to_cells(step.maps.rich.formulation, step.rough_error * times(G, step.rough_error))
    else:
        residuals, rough = (2 * np.abs(shares) for shares in _cost_shares(step))
    rough = rough + controls_to_cells(step.maps.rich.formulation, hidden)
    parts, indicators = _on_cells(step, residuals / size, rough / size)
    squares = error * times(G, error) + hidden
    relative = math.sqrt(total(step.comm, squares) / size)
    absolute = math.sqrt(total(step.comm, squares / factors))
    return GoalEstimate(relative, {name: math.sqrt(part) for name, part in parts.items()}, indicators, absolute)


def _weighted_residuals(step: TwoLevelStep, weights: Improved, share: float) -> Array:
    """Return two rows over the vertices: the state's residual weighted by an adjoint, and the adjoint's by a state.

    With the interpolation I onto the coarse space, the rows are share ρ(z − I z) and share ρ*(y − I y). The state's
    residual ρ is not quite orthogonal to that space, where Dirichlet values are interpolated or data are integrated
    inexactly. So ρ(I z) is added in full, unless the state is reconstructed.

    Args:
        weights: The y and the z, in the rich space.
        share: 1/2 for the error in the cost, and 1 for a linear functional.
    """
    maps = step.maps
    best = step.best
    y = weights.y
    z = np.where(maps.rich.matrices.free_rows, weights.z, 0)
    coarse_y = maps.interpolated(y)
    coarse_z = maps.interpolated(z)
    state = share * at_vertices(maps.rich, best.state_residual * (z - maps.raised(coarse_z)))
    adjoint = share * at_vertices(maps.rich, best.adjoint_residual * (y - maps.raised(coarse_y)))
    if not maps.coarse.formulation.method.reconstructed:
        state += at_vertices(maps.coarse, maps.restricted(best.state_residual) * coarse_z)
    return np.array([state, adjoint])


def _on_cells(step: TwoLevelStep, residuals: Array, rough: Array) -> tuple[dict[str, float], dict[str, Array]]:
    """Return the size of each equation's part of an estimate, and each part's indicators on the owned cells.

    Refining where the share has the other sign than the sum makes the error larger. So such shares count less, by the
    squared ratio of the two signs' totals. Where those are near each other, both count, and the sum stays reliable.

    Args:
        residuals: The signed shares of the state's and of the adjoint's equation: two rows over the vertices.
        rough: The controls' signed share on each owned cell.
    """
    domain = step.maps.coarse.formulation.domain
    sizes = np.abs(residuals).sum(axis=0)
    agreeing = residuals.sum(axis=0) * np.abs(residuals) / np.where(sizes > 0, sizes, 1)
    signed = {
        name: np.array([vertices_to_cells(domain, np.maximum(sign * shares, 0)) for sign in (1, -1)])
        for name, shares in zip(("state", "adjoint"), agreeing, strict=True)
    }
    signed["control"] = np.maximum([rough, -rough], 0)
    totals = {name: np.array([total(domain.comm, row) for row in rows]) for name, rows in signed.items()}
    by_sign = np.sum(list(totals.values()), axis=0)
    weights = (by_sign / (by_sign.max() or 1.0)) ** 2
    return {name: float(each.sum()) for name, each in totals.items()}, {name: weights @ signed[name] for name in signed}


def _weighted_masses(discretization: Discretization) -> tuple[Mat, Array]:
    """Return the controls' L2 inner product, and each unknown's factor in it: alpha, which makes the units alike."""
    domain = discretization.formulation.domain
    controls = discretization.formulation.controls
    factors = [float(each.data.alpha) / (1 if each.data.spec.norm == "l2" else domain.size) for each in controls]
    masses = [each.weighted_mass(1, each.exact_degree(each.degree)) for each in controls]
    G = block_diagonal(domain.comm, [factor * mass for factor, mass in zip(factors, masses, strict=True)])
    return G, np.repeat(factors, [each.size for each in controls])
