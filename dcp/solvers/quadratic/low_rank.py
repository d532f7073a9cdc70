"""Minimising with a model of the reduced Hessian.

A step minimises the model within the constraints, which needs no PDE solve. That step is the next direction.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dcp.errors import InputError, SolverError
from dcp.interruption import poll
from dcp.linalg.arena import scratch
from dcp.linalg.condensed import Solver
from dcp.linalg.matrices import dot, times
from dcp.model.constraints import Projection
from dcp.parallel import Array, anywhere
from dcp.progress import phase, report_step
from dcp.solvers.quadratic.active_sets import Progress
from dcp.solvers.quadratic.first_order import evaluate
from dcp.solvers.quadratic.hessian_model import HessianModel, ModelFace
from dcp.solvers.quadratic.newton import quadratic_model, semismooth_newton, with_further_terms
from dcp.solvers.system import Iterate, IterationCounts, Start, System, without_state

_SAFETY = 0.5
_FORCING = 1e-2
"""The model is minimised to this share of the last step."""
_ERROR_GROWTH = 1e3
"""A product may be so much less accurate than its solves: a Dirichlet control sees the adjoint's derivative."""
_PATIENCE = 30
"""Steps in a row that teach the model nothing. Round-off has then lifted it above the Hessian, and they are tiny."""
_CONFIRMATIONS = 3
"""An answer that fails so often from scratch is at round-off. The true residuals then judge it."""


def suits_model(system: System) -> bool:
    """Tell whether the model can take this system. Its solves need a diagonal that is like N."""
    return system.metric.is_mass and system.exact_gradient


@dataclass(frozen=True)
class LowRank:
    """The algorithm `low-rank`, with one state solver."""

    state: Solver
    state_error: float
    """The relative error of its solves."""
    tolerance: float
    max_steps: int
    effort: IterationCounts

    def minimize(self, system: System, model: HessianModel, start: Start | None) -> tuple[Iterate, Projection]:
        """Return the optimum, and the constraints that are active there. `model` serves until a term changes M."""
        if not suits_model(system):
            raise InputError(
                'solver.algorithm: "low-rank" needs cost.norm = "l2", the exact gradient and no smoothness. Use "auto".'
            )

        @scratch()
        def step(at: Iterate | None, last: Progress | None) -> Progress:
            cost = quadratic_model(system, at)
            metric = replace(system.metric, N=cost.H, gram=cost.H)
            near = replace(system, M=cost.M, d=cost.d, metric=metric, r=cost.r, state_term=None, control_term=None)
            guess = start if last is None else Start(last.guess.u, last.guess.active)
            return Progress(*self._quadratic(near, model if model.serves(near) else HessianModel(near), guess), True)

        return with_further_terms(system, step(None, None), step, self.tolerance, self.effort)

    def _quadratic(self, system: System, model: HessianModel, start: Start | None) -> tuple[Iterate, Projection]:
        """Minimise a quadratic cost. An answer counts once a state and an adjoint from scratch confirm it."""
        comm, size, tolerance = system.comm, len(system.r), self.tolerance
        stateless = without_state(system)
        start = start or Start(np.zeros(size), np.zeros(size, dtype=np.int8))
        at, accuracy, confirmations = evaluate(system, self.state, start.u), _FORCING, 0
        candidate: Projection | None = None  # the active set of `at`, if its state and adjoint were solved from scratch
        self.effort.newton += 1
        idle = 0
        for _ in range(self.max_steps):
            modelled = replace(stateless, constant=system.control_scale(at.y) ** 2)
            faces = partial(ModelFace, model, at.u, times(system.B, at.z, transpose=True))
            with phase("minimising the model"):
                best, active = semismooth_newton(modelled, faces, accuracy, start, IterationCounts())
            self.effort.newton += anywhere(comm, (active.active != start.active) & ~system.constraints.pinned)
            start, step = Start(best.u, active.active), best.u - at.u
            # The model is below the Hessian, so this bounds the error of `at` in the norm of N.
            error = math.sqrt(dot(comm, step, times(system.metric.N, step) + model.times(step)))
            allowed = max(_SAFETY * tolerance * system.norm(at.u), modelled.negligible(best.y))
            if candidate is not None and (error <= allowed or confirmations == _CONFIRMATIONS):
                return at, candidate
            if not math.isfinite(error) or (error > allowed and (model.full or idle > _PATIENCE)):
                break
            if error > allowed:
                known = model.count
                at, candidate = self._advance(system, model, at, best.u), None
                idle = idle + 1 if model.count == known else 0
                self.effort.krylov += 1
            elif accuracy <= tolerance:  # a sum of many changes has drifted, if the first ones were large
                at, candidate, confirmations = evaluate(system, self.state, best.u), active, confirmations + 1
                self.effort.krylov += 1
            relative = system.norm(step) / (system.norm(best.u) or 1.0)
            report_step("Krylov", self.effort.krylov, residual=relative)
            accuracy = tolerance if error <= 100 * allowed else max(min(accuracy, _FORCING * relative), tolerance)
        raise SolverError(
            f"the model of the reduced Hessian did not converge with {model.count} directions. "
            'Raise solver.max_iterations or alpha, or try solver.algorithm = "reduced".'
        )

    def _advance(self, system: System, model: HessianModel, at: Iterate, u: Array) -> Iterate:
        """Go on to the controls u. The change of the adjoint is the product with that step, which the model learns."""
        poll()
        dy = self.state.solve(times(system.B, step := u - at.u))
        dz = self.state.solve(times(system.M, dy), transpose=True)
        product = times(system.B, dz, transpose=True)
        size = system.norm(step) * system.norm(product / system.metric.weights)
        own = dot(system.comm, step, times(system.metric.N, step))
        model.learn(step, product, _ERROR_GROWTH * self.state_error * size, own)
        return Iterate(u, at.y + dy, at.z + dz)
