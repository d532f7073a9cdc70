"""Minimising over a face with state and adjoint at once: GMRES on a nested matrix, with a block preconditioner.

With the control eliminated, the optimality system is

    [ M  −Aᵀ ] [y]   [d]
    [ A   C  ] [z] = [g],      C = B H⁻¹ Bᵀ on the free controls.

Where a free distributed control acts and the state is observed, C is like χ²M with χ = gain/√α; elsewhere let χ = 0.
Adding χ(A + Aᵀ) to C makes the matrix factor into A + χM and its transpose (PRESB), and moves the eigenvalues no
further than to [1/2, 1] if χ is constant. Where χ = 0 this is block elimination, which is robust in h but not in α.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from dcp.errors import InputError, SolverError
from dcp.linalg.arena import in_arena, release, scratch
from dcp.linalg.condensed import Solver
from dcp.linalg.krylov import RESTART, failure, outer_solver, run, shell
from dcp.linalg.matrices import Apply, Mat, comm_of, diagonal, dot, padded, scale, times
from dcp.linalg.rows import from_rows, to_rows
from dcp.linalg.state_matrix import StateMatrix
from dcp.model.constraints import Face
from dcp.parallel import Array, anywhere, smallest, total
from dcp.solvers.quadratic.faces.coupled_factors import CoupledFactors
from dcp.solvers.quadratic.faces.metric_inverse import face_inverse
from dcp.solvers.system import Iterate, IterationCounts, Quadratic, System

_SAFETY = 0.5


class Block:
    """The face solver at the top of this file. Its unknowns are y, and z in the `unit` that balances it."""

    def __init__(
        self,
        system: System,
        cost: Quadratic,
        solver_for: Callable[[Array, Callable[[], StateMatrix]], Solver] | CoupledFactors,
        effort: IterationCounts,
        max_steps: int,
    ) -> None:
        """`solver_for` gives the solver for A + χM, from the diagonal of χM and a function that makes that matrix.

        With bounds on the state it is a `CoupledFactors` instead, which factors the whole system.
        """
        if system.metric.gram is not system.metric.N:
            raise InputError('solver.algorithm: "block" eliminates the control, which norm = "energy" does not allow.')
        self.system, self.cost, self.solver_for = system, cost, solver_for
        self.effort, self.max_steps, factored = effort, max_steps, isinstance(solver_for, CoupledFactors)
        self.A = (
            in_arena(PETSc.Mat().createNest(system.A.blocks, comm=system.comm))  # type: ignore[arg-type]
            if system.A.cell_sizes
            else system.A.joined()
        )
        self.strength = system.physics.gain**2 * system.metric.weights / diagonal(cost.H)
        """gain²/α at the control's nodes."""
        weights = system.metric.weights
        self.unit = (dot(system.comm, weights, self.strength) / total(system.comm, weights) or 1.0) ** -0.5
        """z is solved for in this unit, which balances it against y."""
        self.amplification = self._amplification()
        self.reach = _absolute(system.B) if system.physics.distributed else None
        self.observed = self._observed_blocks() if system.physics.distributed and not factored else None

    def _forcing(self, free: Array) -> Array:
        """Return about the ratio of C to the observations' mass matrix, at the state's unknowns."""
        if self.reach is None:
            return np.zeros(len(self.system.f))
        reached, strength = times(self.reach, np.ones(len(free))), times(self.reach, self.strength * free)
        return np.divide(strength, reached, out=np.zeros(len(reached)), where=reached > 0)

    def _preconditioner(self, free: Array) -> Apply:
        """Return PRESB for these free controls, or the solve with the whole matrix's factors."""
        cost, size, unit = self.cost, len(self.system.f), self.unit
        if isinstance(solver_for := self.solver_for, CoupledFactors):
            solver_for.prepare(self.system, cost, free, self._forcing(free))
            return lambda r: solver_for.solve(r) / np.repeat([1, unit], size)
        plain, weighted = diagonal(self.system.M), diagonal(cost.M)
        chi = np.sqrt(
            np.divide(self._forcing(free) * plain, weighted, out=np.zeros(size), where=(plain > 0) & (weighted > 0))
        )
        shifted = solver_for(chi * weighted, partial(self._shifted, chi))

        def presb(r: Array) -> Array:
            w = shifted.solve(r[size:] + chi * r[:size])
            z = shifted.solve(times(cost.M, w) - r[:size], transpose=True)
            return np.concatenate([w - chi * z, z / unit])

        return presb

    def _observed_blocks(self) -> tuple[Mat, Mat]:
        """Return A's and M's block for the state. The one with more entries has room for the other's."""
        A, mass, k = self.system.A, self.cost.M, self.system.A.observed
        if len(A.blocks) > 1:
            start = mass.getOwnershipRange()[0] + sum(A.sizes[:k])
            rows = in_arena(PETSc.IS().createStride(A.sizes[k], start, 1, comm=A.comm))  # type: ignore[arg-type]
            mass = in_arena(mass.createSubMatrix(rows, rows))
        state = A.blocks[k][k]
        return (state, padded(mass, state)) if _entries(mass) >= _entries(state) else (padded(state, mass), mass)

    def _shifted(self, chi: Array) -> StateMatrix:
        """Return A + χM."""
        A, k = self.system.A, self.system.A.observed
        if self.observed is None or not anywhere(A.comm, chi):
            return A
        root, blocks = np.sqrt(A.split(chi)[k]), [list(row) for row in A.blocks]
        state, mass = self.observed[0], scale(in_arena(self.observed[1].copy()), root, root)
        blocks[k][k], other = (mass, state) if _entries(mass) >= _entries(state) else (in_arena(state.copy()), mass)
        blocks[k][k].axpy(1.0, other, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)  # type: ignore[arg-type]
        if other is mass:
            release(mass)
        return replace(A, blocks=blocks)

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        system, cost, unit, size = self.system, self.cost, self.unit, len(self.system.f)
        with scratch():
            inverse = face_inverse(system, cost.H, face)
            held = face.point if face.normals else face.point * ~face.free
            unforced = held + inverse(cost.r - face.slope - times(cost.H, held))

            def response(z: Array) -> Array:
                return inverse(times(system.B_gradient, unit * z, transpose=True))

            transposed = in_arena(PETSc.Mat().createTranspose(self.A))
            transposed.scale(-unit)
            coupling = shell(system.comm, size, lambda z: times(system.B, response(z)))
            matrix = in_arena(PETSc.Mat().createNest([[cost.M, transposed], [self.A, coupling]], comm=system.comm))  # type: ignore[arg-type]
            last_z, last_size = np.full(size, np.inf), 0.0

            def allowed(x: Array) -> float:
                """Return the Euclidean error of the unknowns that leaves the control within `accuracy`."""
                nonlocal last_z, last_size
                moved = x[size:] - last_z
                if not self.amplification * np.sqrt(dot(system.comm, moved, moved)) <= last_size / 10:
                    last_z, last_size = x[size:].copy(), system.norm(unforced - response(x[size:]))
                return _SAFETY * max(accuracy * last_size, system.negligible(x[:size])) / self.amplification

            load = np.concatenate([cost.d, system.f + times(system.B, unforced)])
            start = None if near is None else np.concatenate([near.y, near.z / unit])
            preconditioner, factors = self._preconditioner(face.free), self.solver_for
            exact = isinstance(factors, CoupledFactors) and factors.exact and not face.normals
            if exact and start is not None and not final:
                x = start + preconditioner(load - times(matrix, start))
            else:
                x = self._gmres(matrix, preconditioner, load, start, allowed)
            return Iterate(unforced - response(x[size:]), x[:size], unit * x[size:])

    def _amplification(self) -> float:
        """Return by how much the control's norm changes at most for a change of z of Euclidean size 1."""
        system, factors = self.system, self.unit * np.sqrt(self.system.metric.weights) / diagonal(self.cost.H)
        z, size = np.random.default_rng(0).uniform(0, 1, len(system.f)), 1.0
        for _ in range(3):
            change = factors * times(system.B_gradient, z / np.sqrt(dot(system.comm, z, z)), transpose=True)
            size = max(np.sqrt(dot(system.comm, change, change)), 1e-100)
            z = times(system.B_gradient, factors * change / size) + 1e-100
        return size

    def _gmres(
        self,
        matrix: Mat,
        inverse: Callable[[Array], Array],
        load: Array,
        start: Array | None,
        allowed: Callable[[Array], float],
    ) -> Array:
        """Return the solution, to the error that is `allowed` at it. An iteration that stalls is a failure."""
        errors: list[float] = []
        limits: list[float] = []

        def converged(ksp: PETSc.KSP, step: int, error: float) -> int:
            errors.append(error)
            if step <= 2 or error <= 10 * limits[-1] or step % 10 == 0:
                solution = ksp.buildSolution()
                limits.append(
                    max(
                        allowed(solution.array_r),
                        1e-14 * np.sqrt(dot(self.system.comm, solution.array_r, solution.array_r)),
                    )
                )
                solution.destroy()
            if error <= limits[-1]:
                return PETSc.KSP.ConvergedReason.CONVERGED_RTOL
            stalled = len(errors) > 2 * RESTART and error > errors[-2 * RESTART] / 2
            return PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN if stalled else 0

        ksp = outer_solver(matrix, "gmres", inverse, self.max_steps, converged)
        x = run(ksp, matrix, load, start)
        self.effort.krylov += ksp.getIterationNumber()
        if isinstance(self.solver_for, CoupledFactors) and len(errors) > 1:
            self.solver_for.exact = errors[1] <= 1e-8 * errors[0]
        if reason := failure(ksp):
            raise SolverError(
                f"the block solver did not converge: {reason} after {ksp.getIterationNumber()} steps. "
                'Try solver.algorithm = "reduced".'
            )
        return x


def _entries(matrix: Mat) -> float:
    """Return how many entries all ranks store."""
    return matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]  # type: ignore[arg-type]


def _absolute(matrix: Mat) -> Mat:
    rows, comm = to_rows(matrix), comm_of(matrix)
    if smallest(comm, rows.data) >= 0:
        return matrix
    np.abs(rows.data, out=rows.data)
    return from_rows(comm, rows, matrix.getLocalSize()[1])
