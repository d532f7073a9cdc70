"""Plain DOLFINx scripts: the floor, which is one forward solve, and one MUMPS LU of the whole optimality system.

The options are {"contestant": "floor" or "whole", "ordering": MUMPS's ICNTL(7)}.
"""

from dcp.runtime import load_dolfinx

load_dolfinx()
# ruff: noqa: E402

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import avg, dot, grad, inner, jump

from workloads import BOUNDS, CONVECTION, PENALTY, QUADRATURE, Workload, serve


class Equation:
    def __init__(self, workload: Workload) -> None:
        self.mesh = domain = mesh.create_unit_square(MPI.COMM_SELF, workload.n, workload.n)
        self.weak = workload.name == "dirichlet"
        self.V = fem.functionspace(domain, ("DG" if self.weak else "Lagrange", 1))
        x = ufl.SpatialCoordinate(domain)
        self.target = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) + ufl.conditional(x[0] < 0.5, 0.5, 0)
        self.dx_data = ufl.dx(domain, degree=QUADRATURE)
        domain.topology.create_connectivity(1, 2)
        self.boundary = mesh.exterior_facet_indices(domain.topology)
        self.n, self.sigma = ufl.FacetNormal(domain), PENALTY / ufl.FacetArea(domain)
        self.beta = ufl.as_vector(CONVECTION)
        self.inflow = ufl.max_value(-dot(self.beta, self.n), 0)

    def conditions(self, space: Any) -> list[Any]:
        return [] if self.weak else [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, self.boundary), space)]

    def a(self, y: Any, v: Any) -> Any:
        form, n = inner(grad(y), grad(v)) * ufl.dx, self.n
        if not self.weak:
            return form
        inside = self.sigma("+") * jump(y) * jump(v) - dot(avg(grad(y)), jump(v, n)) - dot(avg(grad(v)), jump(y, n))
        upwind = jump(y) * jump(self.inflow * v)
        outside = y * self.weight(v) - dot(grad(y), n) * v
        return form + dot(self.beta, grad(y)) * v * ufl.dx + (inside + upwind) * ufl.dS + outside * ufl.ds

    def weight(self, v: Any) -> Any:
        return (self.sigma + self.inflow) * v - dot(grad(v), self.n)


def mumps(matrix: Any, load: Any, kind: str, ordering: int, refinements: int = 0) -> Any:
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.setErrorIfNotConverged(True)
    pc = ksp.getPC()
    pc.setType(kind)
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    for key, value in {7: ordering, 10: -refinements, 14: 100}.items():
        pc.getFactorMatrix().setMumpsIcntl(key, value)
    solution = load.duplicate()
    ksp.solve(load, solution)
    ksp.destroy()
    return solution.array.copy()


def floor(workload: Workload) -> dict[str, Any]:
    equation = Equation(workload)
    y, v, conditions = ufl.TrialFunction(equation.V), ufl.TestFunction(equation.V), equation.conditions(equation.V)
    matrix = petsc.assemble_matrix(fem.form(equation.a(y, v)), bcs=conditions)
    matrix.assemble()
    load = petsc.assemble_vector(fem.form(equation.target * v * equation.dx_data))
    petsc.set_bc(load, conditions)
    mumps(matrix, load, "lu" if equation.weak else "cholesky", workload.options["ordering"])
    matrix.destroy()
    return {}


def whole(workload: Workload) -> dict[str, Any]:
    """With bounds, the primal-dual active set method factors once a step."""
    equation = Equation(workload)
    V, Z, maps, measure = equation.V, equation.V.clone(), [], ufl.dx
    if equation.weak:
        surface, entity_map = mesh.create_submesh(equation.mesh, 1, equation.boundary)[:2]
        tags = mesh.meshtags(equation.mesh, 1, equation.boundary, 1)
        U, maps = fem.functionspace(surface, ("DG", 1)), [entity_map]
        measure = ufl.Measure("ds", equation.mesh, 1, subdomain_data=tags)
    else:
        U = fem.functionspace(equation.mesh, ("DG", 0))
    (y, u, z), (v, p, w) = (map(kind, (V, U, Z)) for kind in (ufl.TrialFunction, ufl.TestFunction))
    weight = equation.weight if equation.weak else (lambda v: v)
    alpha = fem.Constant(equation.mesh, workload.alpha)
    forms = [  # the symmetric order of these rows has zeros on the diagonal, and factors more slowly
        [equation.a(y, v), -u * weight(v) * measure, None],
        [None, alpha * u * p * measure, p * weight(z) * measure],
        [y * w * ufl.dx, None, -equation.a(w, z)],
    ]
    matrix = petsc.assemble_matrix(
        fem.form(forms, entity_maps=maps), bcs=equation.conditions(V) + equation.conditions(Z)
    )
    matrix.assemble()
    target = fem.assemble_vector(fem.form(equation.target * v * equation.dx_data)).array
    for condition in equation.conditions(V):
        condition.set(target)
    controls = len(target) + np.arange(U.dofmap.index_map.size_local, dtype=np.int32)
    lower, upper = BOUNDS if workload.name == "box" else (-np.inf, np.inf)
    active, diagonal = np.zeros(len(controls)), matrix.getDiagonal().array[controls]
    for steps in range(1, 50):
        system, load = matrix.copy(), matrix.createVecLeft()
        load.array[-len(target) :] = target
        if active.any():
            system.zeroRows(controls[active != 0])
            load.array[controls[active != 0]] = np.where(active < 0, lower, upper)[active != 0]
        x = mumps(system, load, "lu", workload.options["ordering"], refinements=2 * equation.weak)
        system.destroy()
        unclipped = x[controls] - (matrix @ PETSc.Vec().createWithArray(x)).array[controls] / diagonal
        if np.array_equal(active, active := 1.0 * (unclipped > upper) - (unclipped < lower)):
            state, control = fem.Function(V), fem.Function(U)
            state.x.array[:], control.x.array[:] = x[: len(target)], x[controls]
            terms = (state - equation.target) ** 2 * equation.dx_data, alpha * control**2 * measure
            matrix.destroy()
            return {
                "cost": sum(fem.assemble_scalar(fem.form(term, entity_maps=maps)) for term in terms) / 2,
                "steps": steps,
            }
    raise RuntimeError("the active set cycles")


if __name__ == "__main__":
    serve(lambda workload: {"floor": floor, "whole": whole}[workload.options["contestant"]](workload))
