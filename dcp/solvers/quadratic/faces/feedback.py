"""A distributed control in time, in a number of sweeps that does not grow as α falls.

Write the control as u = v − F y, where F is about √(weight/α) times the state's values at the control's nodes. Then
y follows from v by a sweep with A + B F, and the cost's Hessian in v lies between N/2 and N: the heat equation is
dissipative, so u and F y never point against each other. CG in v therefore converges at a fixed rate, with two sweeps a
step. The change of variables is exact for any F, so a poor one costs steps and not accuracy.
"""

import itertools
from dataclasses import replace

import numpy as np

from dcp.errors import SolverError
from dcp.linalg.arena import in_arena, scratch
from dcp.linalg.matrices import Mat, add, diagonal, dot, times
from dcp.linalg.petsc_options import sets_outer_solver
from dcp.linalg.rows import diagonal_rows, stack
from dcp.linalg.state_matrix import StateMatrix
from dcp.model.constraints import Face
from dcp.parallel import Array, anywhere
from dcp.progress import report_step
from dcp.solvers.quadratic.faces.metric_inverse import face_inverse
from dcp.solvers.quadratic.faces.reduced import Reduced
from dcp.solvers.system import Iterate
from dcp.time_stepping.step_solvers import StepSolvers
from dcp.time_stepping.sweeps import Stage, Sweeps

_MASS_ACCURACY = 1e-3
"""An exact inverse would take as long as the sweeps do, and save no step."""
_MISMATCH = 4.0
"""The factor by which the control's curvature may exceed the α that F was made for."""


class Feedback(Reduced):
    """Where bounds are active, F would change with time and need many factorisations. Such a face gets plain CG."""

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        system, cost = self.system, self.cost
        unmatched = anywhere(system.comm, ~face.free | (diagonal(cost.H) > _MISMATCH * system.metric.weights))
        if unmatched or face.normals or cost.M is not system.M or sets_outer_solver():
            return super().minimize(face, accuracy, near, final)
        return self.evaluate(self._conjugate_gradients(face, accuracy))

    def _closed_loop(self, F: Mat) -> Sweeps:
        """Return the sweeps with A + B F."""
        sweeps, made = self.system.sweeps, dict[int, StateMatrix]()
        assert sweeps is not None
        for stage in sweeps.stages:
            if id(stage.A) not in made:
                made[id(stage.A)] = _with_feedback(stage, F)
        solvers = StepSolvers(sweeps.solvers.kinds, sweeps.solvers.tolerance, sweeps.solvers.many)
        return replace(sweeps, stages=[each._replace(A=made[id(each.A)]) for each in sweeps.stages], solvers=solvers)

    @scratch()
    def _conjugate_gradients(self, face: Face, accuracy: float) -> Array:
        """Return the minimiser. The iteration is in v, and each step's change of u tells how much is left.

        It works in place, as each vector is as large as a trajectory.
        """
        system, F = self.system, self.system.feedback
        assert F is not None
        loop, inverse = self._closed_loop(F), face_inverse(system, self.cost.H, face, _MASS_ACCURACY)
        comm, schedule, u = system.comm, loop.schedule, face.point.copy()

        def by_v(by_u: Array, states: Array | None) -> Array:
            """Return the gradient in v of a cost with this gradient in u, and with the misfit of these states."""

            def load_at(node: int) -> Array:
                fed_back = times(F, by_u[schedule.places(node)], transpose=True) / schedule.grid.weight
                return (0 if states is None else loop.observed(states, node)) - fed_back

            at_end = np.zeros(F.getLocalSize()[1]) if states is None else loop.observed_end(states)
            return loop.gradient(load_at, at_end) + by_u

        residual = by_v(-self.cost.gradient(system, self.evaluate(u)) - face.slope, None)
        direction = inverse(residual)
        energy = first = dot(comm, residual, direction)
        for step in itertools.count(1):
            if not energy:
                break
            if step > self.max_steps or not np.isfinite(energy):
                raise SolverError(
                    f"the iteration on the reduced Hessian did not converge in {step - 1} steps. "
                    "Raise solver.max_iterations or alpha."
                )
            self.effort.krylov += 1
            report_step("Krylov", step, residual=abs(energy / first) ** 0.5)
            states, change = loop.states(direction), direction.copy()
            for node, y in enumerate(states):
                change[schedule.places(node)] -= times(F, y)
            effort = times(self.cost.H, change)
            length = energy / (dot(comm, change, effort) + loop.squares(states))
            change *= length
            u += change
            rate = (energy / first) ** (0.5 / (step - 1)) if step > 1 else 1.0
            if rate * system.norm(change) <= (1 - rate) ** 2 * accuracy * system.norm(u):
                break
            del change
            residual -= by_v(effort, states) * length
            del states, effort
            slope, last = inverse(residual), energy
            energy = dot(comm, residual, slope)
            direction *= energy / last
            direction += slope
            del slope
        return u


def _with_feedback(stage: Stage, F: Mat) -> StateMatrix:
    """Return A + B F. That product has entries only in the block of the state itself."""
    A, i = stage.A, stage.A.observed
    product = in_arena(stage.B.matMult(F))
    if len(A.blocks) > 1:
        identity = diagonal_rows(A.comm, np.ones(A.sizes[i]))
        column = [[identity if j == i else None] for j in range(len(A.blocks))]
        product = in_arena(product.ptap(stack(A.comm, column, A.sizes, [A.sizes[i]])))
    blocks = [list(row) for row in A.blocks]
    blocks[i][i] = add(blocks[i][i], product)
    return replace(A, blocks=blocks)
