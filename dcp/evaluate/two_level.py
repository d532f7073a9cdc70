"""How far a solution is from the optimum in one degree more, by one step of a two-level method.

The step solves the state's and the adjoint's equations once in the rich space. Their defects correct the loads of the
coarse system, which is optimised again on its own factors. Last, the rich controls add what the coarse ones cannot
hold, as if that rough change cost only its norm. Where alpha is too small for that, the rich system is optimised.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcp.discretize.discretization import Discretization
from dcp.discretize.enrichment import Enrichment
from dcp.evaluate.misfits import overall_rms
from dcp.interruption import poll
from dcp.linalg.condensed import Solver
from dcp.linalg.matrices import block_diagonal, dot, times
from dcp.parallel import Array, anywhere, total
from dcp.solvers.control_step import control_step
from dcp.solvers.metric_inverse import metric_inverse
from dcp.solvers.optimizer import Optimizer, Optimum
from dcp.solvers.planning import SolverSettings
from dcp.solvers.system import Iterate, Start, System

_ACCURACY = 1e-6
"""Of the solves for the errors. With less, the marked cells would depend on the number of ranks."""
_STIFF = 0.1
"""What a rough change of the controls may cost through the state, over its own cost, for one step to be enough."""


class Solvers(NamedTuple):
    coarse: Optimizer
    """The one that found the optimum, and has its factors."""
    rich: Optimizer
    settings: SolverSettings


class Improved(NamedTuple):
    """A coarse solution in the rich system: what it misses of the two equations there, and their solutions."""

    raised: Iterate
    state_residual: Array
    adjoint_residual: Array
    y: Array
    z: Array
    """For the coarse state's misfit. Where α is small, that is nearer the true one than the misfit of `y` is."""


class TwoLevelStep:
    """The errors of an optimum. Those of the controls are vectors of the rich system.

    Args:
        searched: For each control, whether its alpha was found from cost.noise.
    """

    def __init__(self, maps: Enrichment, solvers: Solvers, optimum: Optimum, searched: Sequence[bool]) -> None:
        self.maps, self.solvers, self.at = maps, solvers, optimum.iterate
        self.comm, self.system, self.rich = maps.comm, maps.coarse.system, maps.rich.system
        self.cost = self.system.cost(self.at)
        self.best = best = self._improved(self.rich, self.at)
        corrected = self._corrected()
        self.moved = solvers.coarse.solve(corrected, solvers.settings, Start(self.at.u, optimum.constraints.active))
        self.smooth_error = times(maps.control_map, self.moved.iterate.u - self.at.u)
        """The part of the controls' error that their own space holds. It stems from the state's and the adjoint's."""
        self.rough_error, self.gains = self._rough_error(corrected)
        """The rest, and how much the cost changes by it at each of the rich controls' unknowns."""
        self.cost_error = (
            (self.rich.cost(Iterate(best.raised.u, best.y, best.z)) - self.cost)
            + (corrected.cost(self.moved.iterate) - corrected.cost(self.at))
            + total(self.comm, self.gains)
        )
        if (stiffness := self._stiffness()) > _STIFF or any(searched):
            self.gains /= 1 + stiffness
            self._optimize_richly()
        if any(searched):
            self._keep_the_misfit(searched)

    def _improved(self, rich: System, at: Iterate) -> Improved:
        raised = self.maps.raised_iterate(at)
        state = times(rich.B, raised.u) + rich.f - rich.A.times(raised.y)
        adjoint = rich.state_gradient(raised.y) - rich.A.times(raised.z, transpose=True)

        def solved(solver: Solver) -> tuple[Array, Array]:
            poll()
            return raised.y + solver.solve(state), raised.z + solver.solve(adjoint, transpose=True)

        y, z = self.solvers.rich.using(rich, self.solvers.settings, 2, _ACCURACY, solved)
        return Improved(raised, state, adjoint, y, z)

    def _corrected(self) -> System:
        """Return the coarse system with other loads, so that at the optimum it has the rich system's gradient."""
        system, rich, best = self.system, self.rich, self.best
        misfit = self.maps.restricted(rich.state_gradient(best.y) - rich.state_gradient(best.raised.y))
        gradient = times(self.maps.control_map, rich.gradient(best.raised.u, best.z), transpose=True)
        return replace(system, d=system.d - misfit, r=system.r - gradient + system.gradient(self.at.u, self.at.z))

    def _rough_error(self, corrected: System) -> tuple[Array, Array]:
        """Take the rich gradient, but in the coarse space that of the new optimum, and step to the best controls."""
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

    def _stiffness(self) -> float:
        """Return what the rough error costs through the state, over what it costs by its norm.

        The smooth part of its state does not count, as the coarse controls can make up for that.
        """
        rich, maps, step = self.rich, self.maps, self.rough_error
        if not (own := dot(self.comm, step, times(rich.metric.gram, step))) or rich.physics.constants:
            return 0.0
        y = self.solvers.rich.using(rich, self.solvers.settings, 2, 1e-3, lambda A: A.solve(times(rich.B, step)))
        return min(dot(self.comm, v, times(rich.M, v)) for v in (y, y - maps.raised(maps.interpolated(y)))) / own

    def _optimize_richly(self) -> None:
        """Replace the step's errors and weights by those of the rich optimum."""
        rich, up, u = self.rich, self.maps.control_map, self.best.raised.u
        guess = rich.constraints.project(u + self.smooth_error + self.rough_error, rich.metric.weights)
        start = Start(u + self.smooth_error, guess.active)
        optimum = self.solvers.rich.solve(rich, self.solvers.settings, start).iterate
        self.best, self.cost_error = self.best._replace(y=optimum.y, z=optimum.z), rich.cost(optimum) - self.cost
        load = times(up, times(rich.metric.gram, optimum.u - u), transpose=True)
        self.smooth_error = times(up, metric_inverse(self.system)(load))
        self.rough_error = optimum.u - u - self.smooth_error

    def _response(self, on_controls: Array, on_state: Array) -> Iterate:
        """Return how the coarse optimum answers these pulls, while its active constraints stay."""
        constraints = self.system.constraints.changes_within(self.moved.constraints)
        system = replace(_without_data(self.system), r=on_controls, d=on_state, constraints=constraints)
        if not anywhere(self.comm, np.any(on_controls * ~constraints.pinned) or np.any(on_state)):
            return Iterate(0 * on_controls, system.f, system.f)
        return self.solvers.coarse.solve(system, replace(self.solvers.settings, tolerance=_ACCURACY)).iterate

    def improved_response(self, pull: Array) -> Improved:
        """Return the answer to a pull on the controls, with its state and adjoint in the rich space."""
        return self._improved(_without_data(self.rich), self._response(pull, 0 * self.system.d))

    def _keep_the_misfit(self, searched: Sequence[bool]) -> None:
        """Add to the errors, to first order, that the `searched` controls' alpha is the one of a given misfit."""
        coarse, (u, y) = self.maps.coarse, (self.at.u, self.at.y)
        controls, blocks = coarse.formulation.controls, coarse.matrices.metric_blocks
        alphas = [flag * float(control.data.alpha) for flag, control in zip(searched, controls, strict=True)]
        N = block_diagonal(self.comm, [alpha * block.product for alpha, block in zip(alphas, blocks, strict=True)])
        r = self.system.r * np.repeat(searched, [control.size for control in controls])
        effort = dot(self.comm, u, times(N, u) / 2 - r) + float(np.dot(searched, coarse.reference_costs))
        tangent = self._response(r - times(N, u), 0 * y)  # by log α, as the effort is the cost's derivative
        slope = (_squared_misfit(coarse, y + tangent.y) - _squared_misfit(coarse, y - tangent.y)) / 2
        if slope > 0:
            change = (_squared_misfit(coarse, y) - _squared_misfit(self.maps.rich, self.best.y)) / slope
            self.cost_error += change * effort
            self.smooth_error += change * times(self.maps.control_map, tangent.u)
            if coarse.formulation.settings.adapt.goal == "cost":
                self._weigh_the_misfit(effort / dot(self.comm, times(self.system.M, y) - self.system.d, tangent.y))

    def _weigh_the_misfit(self, factor: float) -> None:
        """Give the cost's weights those of the misfit too, whose error changes the cost by minus this factor.

        They count twice, as the cost's weights count half.
        """
        pull = factor * (times(self.rich.M, self.best.raised.y) - self.rich.d)
        response = self._response(0 * self.at.u, self.maps.restricted(pull))
        more = self._improved(replace(_without_data(self.rich), d=pull), response)
        self.best = self.best._replace(y=self.best.y + 2 * more.y, z=self.best.z + 2 * more.z)


def _squared_misfit(discretization: Discretization, y: Array) -> float:
    return overall_rms(discretization.formulation, discretization.state_functions(y)) ** 2


def _without_data(system: System) -> System:
    """Return the system's linear part, but for the cost's further terms."""
    zeros = np.zeros_like(system.f)
    return replace(system, f=zeros, d=zeros, constant=0.0, state_term=None, control_term=None)
