"""How far a solution is from the optimum in one degree more, by one step of a two-level method.

The step solves the state's and the adjoint's equations once in the rich space. Their defects correct the loads of the
coarse system, which is optimised again on its own factors. Last, the rich controls add what the coarse ones cannot
hold, as if that rough change cost only its norm. Where alpha is too small for that, or the state has bounds, the
rich system is optimised. A semilinear equation is linearised at the solution, which errs by the error's square.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcp.discretize.discretization import Discretization
from dcp.discretize.enrichment import Enrichment
from dcp.errors import located
from dcp.evaluate.figures.cost import control_cost, has_cancelled
from dcp.evaluate.figures.misfits import overall_rms, squares_and_size
from dcp.interruption import poll
from dcp.linalg.condensed import Solver
from dcp.linalg.matrices import dot, times
from dcp.linalg.rows import block_diagonal
from dcp.model.constraints import Projection
from dcp.parallel import Array, anywhere, total
from dcp.solvers.control_step import control_step
from dcp.solvers.linearization import changes_of
from dcp.solvers.quadratic.faces.metric_inverse import metric_inverse
from dcp.solvers.quadratic.optimizer import Optimum
from dcp.solvers.quadratic.planning import SolverSettings, expected_solves
from dcp.solvers.semilinear import SemilinearOptimizer
from dcp.solvers.system import Iterate, Start, System

_ACCURACY = 1e-6
"""The tolerance of the solves for the errors. With a looser one, the marked cells would depend on the ranks."""
_STIFF = 0.1
"""What a rough change of the controls may cost through the state, over its own cost, for one step to be enough."""


class Solvers(NamedTuple):
    """The optimisers of the coarse and the rich system."""

    coarse: SemilinearOptimizer
    """The one that found the optimum, and has its factors."""
    rich: SemilinearOptimizer
    settings: SolverSettings


class Improved(NamedTuple):
    """A coarse solution in the rich system: what it misses of the two equations there, and their solutions."""

    raised: Iterate
    state_residual: Array
    adjoint_residual: Array
    y: Array
    z: Array
    """The adjoint of the coarse state's misfit. Where α is small, that is nearer the true misfit than `y`'s is."""


class TwoLevelStep:
    """The errors of an optimum. Those of the controls are vectors of the rich system.

    Args:
        searched: For each control, whether its alpha was found from cost.noise.
    """

    def __init__(self, maps: Enrichment, solvers: Solvers, optimum: Optimum, searched: Sequence[bool]) -> None:
        self.maps, self.solvers, self.at = maps, solvers, optimum.iterate
        self.comm, self.system = maps.comm, solvers.coarse.model_at(maps.coarse.system, self.at)
        raised = maps.raised_iterate(self.at)
        self.rich = solvers.rich.model_at(maps.rich.system, raised)
        self.moved = optimum
        misfit, self.effort = _misfit_and_effort(maps.coarse, self.at)
        self.cost = misfit + self.effort
        """The coarse solution's cost, of which `effort` is the controls' part."""
        self._raised_cost = sum(_misfit_and_effort(maps.rich, raised))
        """What the coarse solution costs in the rich system. Other rich costs are taken as changes from it."""
        self._solves = expected_solves(self.rich, "reduced", 1) if any(searched) or self._surely_stiff() else 2
        self.contact: Array | None = None
        """With bounds on the state: the rich multipliers times the state's error, at the rich unknowns."""
        if self.system.state_bounds is None:
            self._step(any(searched))
        else:
            self._step_with_bounds()
        if any(searched):
            self._keep_the_misfit(searched)

    def _surely_stiff(self) -> bool:
        """Tell whether the rich system will be optimised, so that its first solver should be one for many solves."""
        domain, physics = self.maps.coarse.formulation.domain, self.system.physics
        dirichlet = physics.smoothing is not None and physics.smoothing.order == 1
        return dirichlet and physics.response**2 > 0.2 * domain.global_cells ** (1 / domain.dimension)

    def _step(self, optimize: bool) -> None:
        """Take the two-level step. Then optimise the rich system too, if `optimize` is set or the step is too stiff."""
        self.best = best = self._improved(self.rich, self.at)
        corrected, start = self._corrected(), Start(self.at.u, self.moved.constraints.active)
        self.moved = self.solvers.coarse.solve(corrected, self.solvers.settings, start)
        self.smooth_error = times(self.maps.control_map, self.moved.iterate.u - self.at.u)
        """The part of the controls' error that their own space holds. It stems from the state's and the adjoint's."""
        self.rough_error, self.gains = self._rough_error(corrected)
        """The rest, and how much the cost changes by it at each of the rich controls' unknowns."""
        self.cost_error = (
            self._cost_beyond_coarse(Iterate(best.raised.u, best.y, best.z))
            + corrected.cost_change(self.at, self.moved.iterate)
            + total(self.comm, self.gains)
        )
        if (stiffness := self._stiffness()) > _STIFF or optimize:
            self.gains /= 1 + stiffness
            self._optimize_richly(self.smooth_error, self.rough_error)

    def _cost_beyond_coarse(self, at: Iterate) -> float:
        """Return by how much the cost of a point of the rich system exceeds the coarse solution's."""
        return self._raised_cost - self.cost + self.rich.cost_change(self.best.raised, at)

    def _step_with_bounds(self) -> None:
        """Optimise the rich system: the state touches its bounds at other places there, which no single step finds."""
        rich, bounds = self.rich, self.rich.state_bounds
        self.best = self._residuals(rich, self.at)
        with located(f"adapt.goal needs the problem in degree {self.maps.rich.formulation.degree}"):
            optimum, active, *_ = self._optimize_richly(0 * rich.r, 0 * rich.r)
        assert bounds is not None and optimum.multipliers is not None
        start = optimum.u - self.rough_error
        self.gains = self._gains(start, active._replace(u=optimum.u), rich.gradient(start, optimum.z))
        self.contact = bounds.nodes.load(optimum.multipliers) * (self.best.raised.y - optimum.y)

    def _residuals(self, rich: System, at: Iterate) -> Improved:
        """Return a coarse solution with its residuals in the rich system, not yet improved."""
        raised = self.maps.raised_iterate(at)
        adjoint = rich.state_gradient(raised.y) - rich.A.times(raised.z, transpose=True)
        return Improved(raised, rich.state_residual(raised.u, raised.y), adjoint, raised.y, raised.z)

    def _improved(self, rich: System, at: Iterate) -> Improved:
        """Return the same with the state and the adjoint that one rich solve each makes of it."""
        raised, state, adjoint, _, _ = self._residuals(rich, at)

        def solved(solver: Solver) -> tuple[Array, Array]:
            poll()
            return raised.y + solver.solve(state), raised.z + solver.solve(adjoint, transpose=True)

        y, z = self.solvers.rich.linear.kept.using(rich, self.solvers.settings, self._solves, _ACCURACY, solved)
        return Improved(raised, state, adjoint, y, z)

    def _corrected(self) -> System:
        """Return the coarse system with other loads, so that at the optimum it has the rich system's gradient."""
        system, rich, best = self.system, self.rich, self.best
        misfit = self.maps.restricted(rich.state_gradient(best.y) - rich.state_gradient(best.raised.y))
        gradient = times(self.maps.control_map, rich.gradient(best.raised.u, best.z), transpose=True)
        return replace(system, d=system.d - misfit, r=system.r - gradient + system.gradient(self.at.u, self.at.z))

    def _rough_error(self, corrected: System) -> tuple[Array, Array]:
        """Return the part of the controls' error that the coarse space cannot hold, and its `_gains`.

        It is the step to the best rich controls, for the rich gradient whose coarse part is that of the new optimum.
        """
        rich, up, moved = self.rich, self.maps.control_map, self.moved.iterate
        u = times(up, moved.u)
        gradient = rich.gradient(u, self.best.z)
        stale = times(up, gradient, transpose=True) - _gradient_at(corrected, self.moved)
        gradient -= times(rich.metric.gram, times(up, metric_inverse(corrected)(stale)))
        new = control_step(rich, u, gradient)
        self.unprojected = u - gradient / rich.metric.weights
        """The rich controls less their gradient over alpha, before the bounds and the sparsity act."""
        return new.u - u, self._gains(u, new, gradient)

    def _gains(self, u: Array, new: Projection, gradient: Array) -> Array:
        """Return what a step from u, where the cost has this gradient, changes of it at each unknown."""
        constraints, step = self.rich.constraints, new.u - u
        for bound, multiplier in zip(constraints.integral_bounds, new.multipliers, strict=True):
            gradient[bound.entries] += multiplier * constraints.integrals[bound.entries]
        prices = 0 if constraints.l1_weights is None else constraints.l1_weights * (np.abs(new.u) - np.abs(u))
        return step * (gradient + times(self.rich.metric.gram, step) / 2) + prices

    def _stiffness(self) -> float:
        """Return what the rough error costs through the state, over what it costs by its norm.

        The smooth part of its state does not count, as the coarse controls can make up for that.
        """
        rich, maps, step = self.rich, self.maps, self.rough_error
        if not (own := dot(self.comm, step, times(rich.metric.gram, step))) or rich.physics.constants:
            return 0.0
        y = self.solvers.rich.linear.kept.using(
            rich, self.solvers.settings, 2, 1e-3, lambda A: A.solve(times(rich.B, step))
        )
        return min(dot(self.comm, v, times(rich.M, v)) for v in (y, y - maps.raised(maps.interpolated(y)))) / own

    def _optimize_richly(self, smooth: Array, rough: Array) -> Optimum:
        """Take the errors and the weights from the rich optimum. Start from these guesses at the controls' error."""
        rich, up, u = self.rich, self.maps.control_map, self.best.raised.u
        guess = rich.constraints.without_l1.project(u + smooth + rough, rich.metric.weights)
        found = self.solvers.rich.solve(rich, self.solvers.settings, Start(u + smooth, guess.active))
        optimum = found.iterate
        self.best = self.best._replace(y=optimum.y, z=optimum.z)
        self.cost_error = self._cost_beyond_coarse(optimum)
        load = times(up, times(rich.metric.gram, optimum.u - u), transpose=True)
        self.smooth_error = times(up, metric_inverse(self.system)(load))
        self.rough_error = optimum.u - u - self.smooth_error
        self.unprojected = optimum.u - rich.gradient(optimum.u, optimum.z) / rich.metric.weights
        return found

    def _response(self, on_controls: Array, on_state: Array) -> Iterate:
        """Return how the coarse optimum answers these pulls, while its active constraints stay."""
        system = changes_of(replace(self.system, state_term=None, control_term=None), self.moved)
        if not anywhere(self.comm, np.any(on_controls * ~system.constraints.pinned) or np.any(on_state)):
            return Iterate(0 * on_controls, system.f, system.f)
        settings = replace(self.solvers.settings, tolerance=_ACCURACY)
        return self.solvers.coarse.solve(replace(system, r=on_controls, d=on_state), settings).iterate

    def improved_response(self, pull: Array) -> Improved:
        """Return the answer to a pull on the controls, with its state and adjoint in the rich space."""
        return self._improved(self.rich.linear_part(), self._response(pull, 0 * self.system.d))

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
            if coarse.formulation.settings.adapt.goal == "cost" and self.contact is None:
                self._weigh_the_misfit(effort / dot(self.comm, times(self.system.M, y) - self.system.d, tangent.y))

    def _weigh_the_misfit(self, factor: float) -> None:
        """Give the cost's weights those of the misfit too, whose error changes the cost by minus this factor.

        They count twice, as the cost's weights count half.
        """
        pull = factor * (times(self.rich.M, self.best.raised.y) - self.rich.d)
        response = self._response(0 * self.at.u, self.maps.restricted(pull))
        more = self._improved(replace(self.rich.linear_part(), d=pull), response)
        self.best = self.best._replace(y=self.best.y + 2 * more.y, z=self.best.z + 2 * more.z)


def _gradient_at(system: System, optimum: Optimum) -> Array:
    """Return the gradient at an optimum without the solver's residual, which a small alpha would make a large step."""
    weights = system.metric.weights
    gradient = system.gradient(optimum.iterate.u, optimum.iterate.z)
    face = system.constraints.face(optimum.constraints, weights)
    return gradient - weights * face.restricted(lambda residual: residual / weights)(gradient + face.slope)


def _misfit_and_effort(discretization: Discretization, at: Iterate) -> tuple[float, float]:
    """Return two parts that add up to `System.cost`, of which the second is the controls' own.

    They are free of the cancellation that an offset such as 295 K causes there, which would drown the cost's error.
    """
    system, formulation = discretization.system, discretization.formulation
    effort = sum(discretization.reference_costs) + dot(system.comm, at.u, times(system.metric.N, at.u) / 2 - system.r)
    if has_cancelled(effort, sum(discretization.reference_costs)):
        controls = discretization.held(at.u, system.constraints.reached_by(at.u)).solutions(formulation)
        interpolates = formulation.settings.method.interpolate_reference
        effort = sum(control_cost(control, formulation.load_degree, interpolates) for control in controls)
    effort += system.constraints.l1_cost(at.u)
    cost = system.cost(at)
    if not has_cancelled(cost, system.constant):
        return cost - effort, effort
    squares = squares_and_size(formulation, discretization.state_functions(at.y))[0]
    return float(squares) / 2 + discretization.further_terms(at) + system.defect(at), effort


def _squared_misfit(discretization: Discretization, y: Array) -> float:
    return overall_rms(*squares_and_size(discretization.formulation, discretization.state_functions(y))) ** 2
