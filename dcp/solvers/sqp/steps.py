"""SQP's steps. Each solves a QP: the linear-quadratic problem that agrees with the model at a point."""

import math
from dataclasses import replace

import numpy as np

from dcp.errors import recorded_warnings, unrecorded_warnings
from dcp.linalg.arena import Arena, in_arena, temporary_arena
from dcp.linalg.matrices import dot
from dcp.model.curvature import Curvature
from dcp.model.iterate import Iterate, Start
from dcp.model.model import Model
from dcp.model.settings import SolverSettings
from dcp.model.state_newton import euclidean_norm
from dcp.parallel import Array
from dcp.progress import phase
from dcp.solvers.inequalities.preconditioners import whole_system_fits
from dcp.solvers.optimum import IterationCounts, Optimum
from dcp.solvers.quadratic.optimizer import QuadraticOptimizer
from dcp.solvers.subproblem import Subproblem

LOOSE = 1e-3
"""The accuracy of the first steps with a nonlinear state equation."""
_FEASIBLE_ACCURACY = 1e-10
"""The relative accuracy of a feasible point's state."""
_LEAST_STATE = 1e-6
"""A state counts as at least this share of the targets, when its changes are measured."""
_NEED_AN_EXPLICIT_STATE = ("block", "direct", "surrogate")
"""These algorithms cannot take a mixed term in the Hessian. Without it the steps converge more slowly, but as far."""


class Steps:
    """Takes the steps of one optimisation, counts them, and measures their size. It goes with the active arena.

    Args:
        start: A guess for the first step's problem. Each later one starts at the end of the last.
    """

    def __init__(
        self, model: Model, settings: SolverSettings, optimizer: QuadraticOptimizer, start: Start | None
    ) -> None:
        self.model = model
        self.settings = settings
        self.optimizer = optimizer
        self.start = start
        self.counts = IterationCounts()
        self.abandoned: list[str] = []
        """Why plans have failed, in any step."""
        self.last_warnings: list[str] = []
        """The last step's warnings. They are not issued, as a later step may make them void."""
        self.last_change: float | None = None
        """The relative size of the last step, for the progress line."""
        self.linearization = model.equation.linear_part
        """The state equation's linearisation that the steps use."""
        self.linearized_at = np.empty(0)
        """The state at which `linearization` was made."""
        self._hessian = Curvature(model.misfit.M)
        self._hessian_arena = in_arena(Arena())
        self._number = 0
        self.target_norm = self._target_norm()
        """The Euclidean norm of a uniform state that is as large as the targets."""

    def _target_norm(self) -> float:
        ones = np.ones(self.model.equation.size)
        total_mass = dot(self.model.comm, ones, self.model.misfit.M.apply(ones))
        if not total_mass:
            return 0.0
        return self.norm(ones) * math.sqrt(2 * abs(self.model.cost_for_scales.constant) / total_mass)

    def norm(self, y: Array) -> float:
        """Return a state's Euclidean norm, or inf if it is not finite."""
        return euclidean_norm(self.model.comm, y)

    def state_scale(self, y: Array) -> float:
        """Return the size against which a state's changes are measured. One that is nearly 0 counts as larger."""
        return max(self.norm(y), _LEAST_STATE * self.target_norm) or 1.0

    def size(self, old: Iterate, new: Iterate) -> float:
        """Return the relative size of a step: that of the controls or of the state, whichever is larger."""
        metric = self.model.controls.metric
        least = self.model.scales(new.y).negligible / self.settings.tolerance
        control_scale = max(metric.norm(new.u), least) or 1.0
        return max(metric.norm(new.u - old.u) / control_scale, self.norm(new.y - old.y) / self.state_scale(new.y))

    def state(self, u: Array, guess: Array | None, accuracy: float = _FEASIBLE_ACCURACY) -> Array:
        """Return the state of some controls, or raise `NoState`. This may destroy the last step's linearisation.

        Args:
            guess: The state from which Newton's method starts. With None it starts from a uniform one.
            accuracy: The state's relative accuracy.
        """
        return self.model.equation.solve(u, self.settings.solve_options(accuracy), guess)

    def restore_feasibility(self, near: Iterate) -> Iterate:
        """Solve the state equation for a point's controls, and return the point with that state, or raise `NoState`.

        Args:
            near: Its state is the start of Newton's method. Its adjoint and multipliers are kept.
        """
        return replace(near, y=self.state(near.u, near.y))

    def linearize(self, at: Iterate, convex: bool = False) -> None:
        """Make the Jacobian and the Lagrangian's Hessian at a point, for the steps that follow.

        Args:
            convex: Whether to keep only the Hessian's convex part.
        """
        self.linearization = self.model.equation.linearize(at.y, at.u)
        self.linearized_at = at.y
        self._hessian_arena.close()
        with self._hessian_arena.active():
            self._hessian = self.model.lagrangian_hessian(at, convex)
        if self._hessian.mixed is not None and self._needs_an_explicit_state():
            self._hessian = Curvature(self._hessian.M)

    def _needs_an_explicit_state(self) -> bool:
        """Tell whether the steps must do without the Hessian's mixed term, with which the state is eliminated."""
        model = self.model
        if self.settings.algorithm in _NEED_AN_EXPLICIT_STATE:
            return True
        if model.state_bounds is None:
            return False
        is_cheap = model.physics.constants or whole_system_fits(model, self.settings)
        return not (is_cheap and self.linearization.exact_gradient)

    def solve_qp_at(self, at: Iterate, accuracy: float, relaxation: float = 0.0, with_terms: bool = True) -> Optimum:
        """Return the end of the step from a point: the optimum of the QP there, with the last `linearize`'s matrices.

        Args:
            accuracy: The relative accuracy of the QP's controls.
            relaxation: The share of the point's excess over the state's bounds that the step may leave.
            with_terms: Whether the cost's further terms count.
        """
        model = self.model.linearized(at, self.linearization, self._hessian)
        if relaxation:
            model = model.relaxed(at, relaxation)
        settings = replace(self.settings, tolerance=accuracy)
        self._number += 1
        with (
            temporary_arena(),
            unrecorded_warnings(),
            recorded_warnings() as self.last_warnings,
            phase("SQP step", self._number, change=self.last_change),
        ):
            subproblem = Subproblem(model, settings, at if with_terms else None)
            optimum = subproblem.solve_with_state(self.optimizer, self.start)
        self.counts += optimum.counts
        self.abandoned += optimum.abandoned
        self.start = optimum.as_start()
        return optimum
