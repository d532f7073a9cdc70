"""Minimising with a projected reduced Hessian, whose products are cheap, but too dear to spend on every active set.

A Nyström model of it remembers all products, and proposes the active set. On that face the conjugate gradient method
goes on, with the model as its preconditioner. Unlike `low-rank`, this ends at an iterate of that method, and not at the
model's optimum, which overshoots in every direction that the model does not know. Nothing is confirmed from scratch,
as the answer is only a proposal.
"""

import math

from dcp.errors import SolverError
from dcp.interruption import poll
from dcp.linalg.matrices import dot
from dcp.model.constraints import Face, Projection
from dcp.model.iterate import Iterate, Start
from dcp.parallel import Array
from dcp.solvers.optimum import IterationCounts
from dcp.solvers.quadratic.active_sets import cold_start
from dcp.solvers.quadratic.hessian_model import ModelFaceSolver, NystromHessian, with_model
from dcp.solvers.quadratic.low_rank import in_norm_of_hessian
from dcp.solvers.quadratic.newton import semismooth_newton
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.states import EliminatedState

_FORCING = 1e-2
"""The Nyström model is minimised to this share of the last step."""
_SAFETY = 0.5
"""The share of the tolerance that the error must reach."""
_STEP_ACCURACY = 0.05
"""The relative error of a step from the anchor that is always allowed. The projection's own is about as large."""
_PROPORTION = 10.0
"""A face is left once the bound on the error within it is less than so many times that of its active set.

That bound is several times too large. From 3 to 30 the products hardly change.
"""
_GROWTH = 0.25
"""The share by which the Nyström model may grow on one face. A larger one is dearer to minimise."""
_DELAY = 4
"""The last so many steps of the conjugate gradient method estimate its error, as Hestenes and Stiefel showed."""
_MOST_PESSIMISM = 30.0
"""That estimate is not believed while the bound on the error is more than so many times larger."""
_PATIENCE = 30
"""Faces in a row that teach the Nyström model nothing. Only round-off is left then, which the true gradients judge."""
_MOST_PRODUCTS = 1_500
"""A projected problem that takes more products for one optimum is not a cheap model."""


class ProjectedMinimizer:
    """Minimises one problem whose eliminated state has a projected Hessian.

    Args:
        model: What is known of that Hessian. It learns each further product.
        anchor: The controls that the search starts from, with the state's gradient there.
        tolerance: The relative accuracy of the controls. A long step from the anchor is found less accurately.
        counts: Its `model_products` receives the products.
    """

    def __init__(
        self,
        problem: QuadraticProblem,
        model: NystromHessian,
        anchor: Iterate,
        tolerance: float,
        counts: IterationCounts,
    ) -> None:
        assert isinstance(problem.state, EliminatedState)
        self.problem = in_norm_of_hessian(problem)
        self.state = problem.state
        self.model = model
        self.anchor = anchor
        self.tolerance = tolerance
        self.counts = counts
        self.diagonal = problem.H.diagonal()

    def minimize(self, start: Start | None) -> tuple[Iterate, Projection]:
        """Return the optimum, and the constraints that are active there.

        Args:
            start: A guess at the optimum and its active set.
        """
        problem = self.problem
        if start is None:
            start = cold_start(problem)
        at = self.anchor
        accuracy = _FORCING
        idle_faces = 0
        most_products = self.counts.model_products + _MOST_PRODUCTS
        while self.counts.model_products < most_products:
            modelled = with_model(problem, self.model, at)
            best, active = semismooth_newton(modelled, ModelFaceSolver, accuracy, start, IterationCounts())
            start = Start(best.u, active.active)
            step = best.u - at.u
            error = self._model_norm(step)  # a bound on the error of `at`, as the model is below the Hessian
            if not math.isfinite(error):
                break
            if error <= self._allowed_error(at) or idle_faces > _PATIENCE:
                if accuracy <= self.tolerance:
                    return best, active
                accuracy = self.tolerance
                continue
            known_rows = self.model.count
            face = problem.constraints.face(active, self.diagonal)
            at = Iterate.without_state(face.point, self.state.gradient(at) + self._product(face.point - at.u))
            at, optimum = self._on_face(face, at)
            if optimum is not None:
                return at, optimum
            idle_faces = idle_faces + 1 if self.model.count == known_rows else 0
            relative = problem.norm(step) / (problem.norm(best.u) or 1.0)
            accuracy = max(min(accuracy, _FORCING * relative), self.tolerance)
        raise SolverError(
            'the surrogate could not minimise its model. Raise alpha, or try solver.algorithm = "reduced".'
        )

    def _model_norm(self, u: Array) -> float:
        """Return the norm of controls that belongs to H plus the Nyström model."""
        return math.sqrt(abs(dot(self.problem.comm, u, self.problem.H.apply(u) + self.model.apply(u))))

    def _allowed_error(self, at: Iterate) -> float:
        """Return the error that a point may have if it is to be the answer."""
        problem = self.problem
        step = at.u - self.anchor.u
        product = problem.H.apply(step) + self.state.gradient(at) - self.state.gradient(self.anchor)
        step_energy = math.sqrt(abs(dot(problem.comm, step, product)))
        of_controls = _SAFETY * self.tolerance * problem.norm(at.u)
        return max(of_controls, _STEP_ACCURACY * step_energy, problem.scales(at).negligible)

    def _product(self, direction: Array) -> Array:
        """Return the projected Hessian times a direction, and let the model learn that."""
        problem = self.problem
        poll()
        product = self.state.hessian.apply(direction)
        self.counts.model_products += 1
        if self.model.full:
            self.model.compress(self.diagonal)
        self.model.learn(direction, product, control_curvature=dot(problem.comm, direction, problem.H.apply(direction)))
        return product

    def _on_face(self, face: Face, at: Iterate) -> tuple[Iterate, Projection | None]:
        """Take steps of the conjugate gradient method, for as long as the face is not the larger part of the error.

        Args:
            at: A point on the face.

        Returns:
            The last point. If it is the optimum, also the constraints that are active there.
        """
        problem = self.problem
        comm = problem.comm
        most_steps = int(_GROWTH * self.model.count)
        if not most_steps:
            return at, None
        inverse = self.model.inverse(face, self.diagonal)
        residual = -face.without_multipliers(problem.gradient(at) + face.slope, self.diagonal)
        direction = inverse(residual)
        energy = dot(comm, residual, direction)
        decreases: list[float] = []
        while True:
            predicted = problem.constraints.project(
                at.u - (problem.gradient(at) + residual) / self.diagonal, self.diagonal
            )
            error_of_face = problem.norm(predicted.u - at.u)
            allowed = self._allowed_error(at)
            if _squared_error(energy, decreases) <= allowed**2:
                u = problem.constraints.clip(at.u)
                if max(error_of_face, self._model_norm(u - at.u)) > allowed:
                    return at, None
                # Without the residual, the optimality conditions hold exactly. The caller reads the multipliers.
                gradient = self.state.gradient(at) + residual - problem.H.apply(u - at.u)
                return Iterate.without_state(u, gradient), predicted._replace(u=u)
            if len(decreases) == most_steps or self.model.full or energy < (_PROPORTION * error_of_face) ** 2:
                return at, None
            known_rows = self.model.count
            product = self._product(direction)
            whole_product = face.without_multipliers(problem.H.apply(direction) + product, self.diagonal)
            curvature = dot(comm, direction, whole_product)
            if not curvature > 0 or self.model.count < known_rows:  # round-off, or a model that has started anew
                return at, None
            length = energy / curvature
            at = Iterate.without_state(at.u + length * direction, self.state.gradient(at) + length * product)
            decreases.append(length * energy)
            residual = residual - length * whole_product
            preconditioned = inverse(residual)
            last_energy = energy
            energy = dot(comm, residual, preconditioned)
            direction = preconditioned + energy / last_energy * direction


def _squared_error(energy: float, decreases: list[float]) -> float:
    """Return an estimate of the conjugate gradient method's squared error, in the norm of its matrix.

    Args:
        energy: The residual times the preconditioned residual, which is an upper bound.
        decreases: By how much each step so far has lowered the squared error.
    """
    if len(decreases) < _DELAY:
        return energy
    return min(energy, max(sum(decreases[-_DELAY:]), energy / _MOST_PESSIMISM**2))
