"""Minimising over a face by one factorisation of the whole optimality system."""

import numpy as np
from petsc4py import PETSc

from dcp.linalg.arena import Arena, in_arena
from dcp.linalg.factorization import Factorization
from dcp.linalg.matrices import Mat, decouple, diagonal, dot, scale, times
from dcp.linalg.rows import diagonal_rows, stack, to_rows
from dcp.model.constraints import Face
from dcp.parallel import Array, anywhere, largest
from dcp.solvers.system import Iterate, Quadratic, System

_REFINEMENTS = 3
"""Without iterative refinement this factorisation silently loses digits."""


class Direct:
    """The face solver that needs no iteration. It keeps its factors while the same controls are free."""

    def __init__(self, system: System, cost: Quadratic) -> None:
        self.system, self.cost = system, cost
        self.A = system.A.joined()
        self._arena = in_arena(Arena())
        self._kept: tuple[Array, Array, Array, Factorization] | None = None

    def _factored(self, face: Face) -> tuple[Array, Array, Factorization]:
        """Return the scales of the rows and the columns, and the factors. They serve the same free controls."""
        if self._kept is None or anywhere(self.system.comm, self._kept[0] != face.free):
            self._arena.close()
            with self._arena.active():
                rows, columns = self._scales(face)
                matrix = scale(self._matrix(face), rows, columns)
                factors = Factorization(matrix, self.system.A.dimension, "optimality system", "direct_", _REFINEMENTS)
            self._kept = (face.free, rows, columns, factors)
        return self._kept[1:]

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        system, cost, comm = self.system, self.cost, self.system.comm
        states, controls = len(system.f), len(face.point)
        rows, columns, factors = self._factored(face)

        def solve(*loads: Array) -> list[Array]:
            return np.split(columns * factors.solve(rows * np.concatenate(loads)), [states, states + controls])

        control_load = face.free * (cost.r - face.slope - times(cost.H, face.point))
        y, change, z = solve(system.f + times(system.B, face.point), control_load, cost.d)
        if face.normals:  # each is held by a multiplier, whose response is one more solve
            responses = [solve(np.zeros(states), normal, np.zeros(states)) for normal in face.normals]
            products = np.array([[dot(comm, normal, u) for _, u, _ in responses] for normal in face.normals])
            multipliers = np.linalg.solve(products, [dot(comm, normal, change) for normal in face.normals])
            for multiplier, response in zip(multipliers, responses, strict=True):
                y, change, z = (a - multiplier * b for a, b in zip((y, change, z), response, strict=True))
        return Iterate(face.point + face.free * change, y, z)

    def _scales(self, face: Face) -> tuple[Array, Array]:
        """Return factors for the rows and the columns that free the matrix of units.

        A and H get ones on their diagonals, and y is weighed against z so that M and B Bᵀ are of one size.
        """
        comm, B = self.system.comm, self.system.B
        sizes = np.abs(diagonal(self.A))
        states, controls = np.where(sizes > 0, sizes, 1) ** -0.5, diagonal(self.cost.H) ** -0.5
        observed = largest(comm, states**2 * diagonal(self.cost.M))
        forced = largest(comm, abs(to_rows(scale(in_arena(B.copy()), states, controls))).sum(axis=1))
        balance = (forced**2 / observed) ** 0.25 if forced > 0 and observed > 0 else 1.0
        controls = np.where(face.free, controls, 1.0)
        return (
            np.concatenate([states / balance, controls, states * balance]),
            np.concatenate([states * balance, controls, states / balance]),
        )

    def _matrix(self, face: Face) -> Mat:
        """[A −B 0; 0 H Bᵀ; M 0 −Aᵀ], with the identity in the place of the active controls.

        The symmetric order of these rows has zeros on the diagonal, which make MUMPS several times slower.
        """
        system, free = self.system, face.free.astype(float)
        B, B_gradient = (
            scale(in_arena(each.copy()), np.ones(len(system.f)), free) for each in (system.B, system.B_gradient)
        )
        A_transposed, B_transposed = (in_arena(each.transpose(PETSc.Mat())) for each in (self.A, B_gradient))
        H = to_rows(decouple(in_arena(self.cost.H.copy()), ~face.free, 0.0)) + diagonal_rows(system.comm, 1 - free)
        blocks = [
            [to_rows(self.A), -to_rows(B), None],
            [None, H, to_rows(B_transposed)],
            [to_rows(self.cost.M), None, -to_rows(A_transposed)],
        ]
        sizes = [len(system.f), len(free), len(system.f)]
        return stack(system.comm, blocks, sizes, sizes)
