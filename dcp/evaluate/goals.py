"""Dual-weighted residuals: the error in the cost or in the controls, and the cells that it comes from.

Everything here is algebra on the system in one degree more, so it holds for any method, control and observation.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dcp.discretize.discretization import Discretization
from dcp.discretize.enrichment import Enrichment
from dcp.evaluate.localize import at_vertices, controls_to_cells, vertices_to_cells
from dcp.interruption import poll
from dcp.linalg.arena import scratch
from dcp.linalg.condensed import Solver
from dcp.linalg.matrices import Mat, block_diagonal, dot, times
from dcp.parallel import Array, anywhere, total
from dcp.solvers.constraints import Projection
from dcp.solvers.control_step import control_step
from dcp.solvers.metric_inverse import metric_inverse
from dcp.solvers.optimizer import Optimizer, Optimum
from dcp.solvers.planning import SolverSettings
from dcp.solvers.system import Iterate, Start, System

_ACCURACY = 1e-6
"""Of the solves for the errors. With less, the marked cells would depend on the number of ranks."""
_TRUSTED_CANCELLATION = 0.1
"""The cells' signed shares of the cost's error may cancel to this part of their sizes, and be believed."""


class GoalEstimate(NamedTuple):
    """The error in one goal."""

    relative: float
    indicators: dict[str, Array]
    """Each owned cell's share of the relative error, or for the controls of its square: by the equation it stems from."""
    size: float
    """What the error is relative to."""
    cost_error: float
    """The true cost less the computed one."""


class _Improved(NamedTuple):
    """A coarse solution in the rich system: what it misses of the two equations there, and their solutions."""

    raised: Iterate
    state_residual: Array
    adjoint_residual: Array
    y: Array
    z: Array
    """For the coarse state's misfit. Where α is small, that is nearer the true one than the misfit of `y` is."""


def estimate_goal(
    discretization: Discretization, optimizer: Optimizer, settings: SolverSettings, optimum: Optimum
) -> GoalEstimate:
    """Estimate the error in `adapt.goal`. The `optimizer` is the one that found the optimum, and has its factors."""
    with _estimator(discretization, optimizer, settings, optimum) as estimator:
        return estimator.of_cost() if discretization.formulation.settings.adapt.goal == "cost" else estimator.of_controls()


@contextlib.contextmanager
def _estimator(
    discretization: Discretization, optimizer: Optimizer, settings: SolverSettings, optimum: Optimum
) -> Iterator["_Estimator"]:
    with scratch(), contextlib.closing(Enrichment(discretization)) as enrichment:
        with contextlib.closing(Optimizer()) as rich_solver:
            yield _Estimator(enrichment, optimizer, rich_solver, replace(settings, rounds=1), optimum)


class _Estimator:
    """Takes one step of a two-level method towards the rich optimum: state and adjoint, coarse controls, rich ones."""

    def __init__(
        self, maps: Enrichment, optimizer: Optimizer, rich_solver: Optimizer, settings: SolverSettings, optimum: Optimum
    ) -> None:
        self.maps, self.optimizer, self.rich_solver, self.settings = maps, optimizer, rich_solver, settings
        self.comm, self.system, self.rich = maps.comm, maps.coarse.system, maps.rich.system
        at, self.cost = optimum.iterate, self.system.cost(optimum.iterate)
        self.best = best = self._improved(self.rich, at)
        corrected = self._corrected(at)
        self.moved = optimizer.solve(corrected, settings, Start(at.u, optimum.constraints.active))
        self.smooth_error = times(maps.control_map, self.moved.iterate.u - at.u)
        """The part of the controls' error that their own space holds. It stems from the state's and the adjoint's."""
        self.rough_error, self.gains = self._rough_error(corrected)
        """The rest, and how much the cost changes by it at each of the rich controls' unknowns."""
        self.cost_error = (
            (self.rich.cost(Iterate(best.raised.u, best.y, best.z)) - self.cost)
            + (corrected.cost(self.moved.iterate) - corrected.cost(at))
            + total(self.comm, self.gains)
        )

    def _improved(self, rich: System, at: Iterate) -> _Improved:
        raised = self.maps.raised_iterate(at)
        state = times(rich.B, raised.u) + rich.f - rich.A.times(raised.y)
        adjoint = rich.state_gradient(raised.y) - rich.A.times(raised.z, transpose=True)

        def solved(solver: Solver) -> tuple[Array, Array]:
            poll()
            return raised.y + solver.solve(state), raised.z + solver.solve(adjoint, transpose=True)

        return _Improved(raised, state, adjoint, *self.rich_solver.using(rich, self.settings, 2, _ACCURACY, solved))

    def _corrected(self, at: Iterate) -> System:
        """Return the coarse system with other loads, so that at the optimum it has the rich system's gradient."""
        system, rich, best = self.system, self.rich, self.best
        misfit = self.maps.restricted(rich.state_gradient(best.y) - rich.state_gradient(best.raised.y))
        gradient = times(self.maps.control_map, rich.gradient(best.raised.u, best.z), transpose=True)
        return replace(system, d=system.d - misfit, r=system.r - gradient + system.gradient(at.u, at.z))

    def _rough_error(self, corrected: System) -> tuple[Array, Array]:
        rich, up, moved = self.rich, self.maps.control_map, self.moved.iterate
        u = times(up, moved.u)
        gradient = rich.gradient(u, self.best.z)
        stale = times(up, gradient, transpose=True) - corrected.gradient(moved.u, moved.z)
        gradient -= times(rich.metric.gram, times(up, metric_inverse(corrected)(stale)))
        new = control_step(rich, u, gradient)
        for bound, multiplier in zip(rich.constraints.integral_bounds, new.multipliers, strict=True):
            gradient[bound.entries] += multiplier * rich.constraints.integrals[bound.entries]
        step = new.u - u
        return step, step * (gradient + times(rich.metric.gram, step) / 2)

    def _weighted_residuals(self, weights: _Improved, share: float) -> dict[str, Array]:
        """Return the state's residual weighted by an adjoint, and the adjoint's by a state, as sizes on the cells.

        Only what the coarse space misses of a weight counts, with this `share`. But the state's residual is not quite
        orthogonal to that space, where Dirichlet values are interpolated or data are integrated inexactly.
        """
        maps, best = self.maps, self.best
        y, z = weights.y, maps.rich.matrices.unknowns.adjoint_values(weights.z)
        coarse_y, coarse_z = maps.interpolated(y), maps.interpolated(z)
        state = share * at_vertices(maps.rich, best.state_residual * (z - maps.raised(coarse_z)))
        adjoint = share * at_vertices(maps.rich, best.adjoint_residual * (y - maps.raised(coarse_y)))
        if not maps.coarse.formulation.method.reconstructed:
            state += at_vertices(maps.coarse, maps.restricted(best.state_residual) * coarse_z)
        on_cells = partial(vertices_to_cells, maps.coarse.formulation.domain)
        return {"state": on_cells(np.abs(state)), "adjoint": on_cells(np.abs(adjoint))}

    def of_cost(self) -> GoalEstimate:
        parts = self._weighted_residuals(self.best, 1 / 2)
        parts["control"] = np.abs(controls_to_cells(self.maps.rich.formulation, self.gains))
        size = max(abs(self.cost), abs(self.cost + self.cost_error)) or 1.0
        error = max(abs(self.cost_error), _TRUSTED_CANCELLATION * total(self.comm, sum(parts.values())))
        return GoalEstimate(error / size, {name: each / size for name, each in parts.items()}, size, self.cost_error)

    def of_controls(self) -> GoalEstimate:
        G, u, error = _weighted_masses(self.maps.rich), self.best.raised.u, self.smooth_error + self.rough_error
        pull = times(self.maps.control_map, times(G, self.smooth_error), transpose=True)
        response = self._response(pull, self.moved.constraints)
        parts = self._weighted_residuals(self._improved(_without_data(self.rich), response), 1)
        parts["control"] = controls_to_cells(self.maps.rich.formulation, self.rough_error * times(G, self.rough_error))
        size = max(dot(self.comm, each, times(G, each)) for each in (u, u + error)) or 1.0
        relative = math.sqrt(dot(self.comm, error, times(G, error)) / size)
        indicators = {name: np.abs(each) / size for name, each in parts.items()}
        return GoalEstimate(relative, indicators, math.sqrt(size), self.cost_error)

    def _response(self, pull: Array, held: Projection) -> Iterate:
        """Return how the coarse optimum answers a pull on the controls, while its active constraints stay."""
        system = replace(_without_data(self.system), r=pull, constraints=self.system.constraints.changes_within(held))
        if not anywhere(self.comm, pull):
            return Iterate(system.r, system.f, system.f)
        return self.optimizer.solve(system, replace(self.settings, tolerance=_ACCURACY)).iterate


def _without_data(system: System) -> System:
    """Return the system's linear part, but for the cost's further terms."""
    zeros = np.zeros_like(system.f)
    return replace(system, f=zeros, d=zeros, constant=0.0, state_term=None, control_term=None)


def _weighted_masses(discretization: Discretization) -> Mat:
    """Return the controls' L2 inner product. Each counts with its alpha, which makes their units alike."""
    formulation, blocks = discretization.formulation, []
    for control in formulation.controls:
        length = 1 if control.data.spec.norm == "l2" else formulation.domain.size
        mass = control.weighted_mass(1, control.exact_degree(control.degree))
        blocks.append(float(control.data.alpha) / length * mass)
    return block_diagonal(formulation.domain.comm, blocks)
