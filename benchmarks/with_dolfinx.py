"""Plain DOLFINx scripts: the floor, which is one forward solve, and one MUMPS LU of the whole optimality system.

The options are {"contestant": "floor" or "whole", "ordering": MUMPS's ICNTL(7)}.
"""

from dcp.runtime import load_dolfinx

load_dolfinx()
# ruff: noqa: E402

from importlib.resources import files
from typing import Any

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from dolfinx.io.gmsh import model_to_mesh
from mpi4py import MPI
from petsc4py import PETSc
from ufl import avg, dot, grad, inner, jump

from workloads import BOUNDS, CONVECTION, CORE, INLET_DIFFUSION, PENALTY, QUADRATURE, ROBIN, TIME_STEPS, Workload, serve


class Equation:
    """The state equation of a workload on the square. The others' classes change its data."""

    def __init__(self, workload: Workload) -> None:
        self.mesh = domain = self.make_mesh(workload.n)
        self.weak = workload.name not in ("distributed", "box", "heating")
        self.V = fem.functionspace(domain, ("DG" if self.weak else "Lagrange", 1))
        self.x = x = ufl.SpatialCoordinate(domain)
        self.n = ufl.FacetNormal(domain)
        self.target = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) + ufl.conditional(x[0] < 0.5, 0.5, 0)
        self.dx_data = ufl.dx(domain, degree=QUADRATURE)
        self.facets = domain.topology.dim - 1
        domain.topology.create_connectivity(self.facets, self.facets + 1)
        self.boundary = mesh.exterior_facet_indices(domain.topology)
        self.diffusion, self.beta, self.ds_dirichlet = 1, ufl.as_vector(CONVECTION), ufl.ds
        self.sigma = PENALTY / ufl.FacetArea(domain)

    def make_mesh(self, n: int) -> Any:
        return mesh.create_unit_square(MPI.COMM_SELF, n, n)

    def conditions(self, space: Any) -> list[Any]:
        return [] if self.weak else [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, self.boundary), space)]

    @property
    def inflow(self) -> Any:
        return ufl.max_value(-dot(self.beta, self.n), 0)

    def flux(self, y: Any) -> Any:
        return self.diffusion * grad(y)

    def a(self, y: Any, v: Any) -> Any:
        form, n = inner(self.flux(y), grad(v)) * ufl.dx, self.n
        if not self.weak:
            return form
        consistency = dot(avg(self.flux(y)), jump(v, n)) + dot(avg(self.flux(v)), jump(y, n))
        return form + (avg(self.sigma) * jump(y) * jump(v) - consistency) * ufl.dS + self.further_terms(y, v)

    def further_terms(self, y: Any, v: Any) -> Any:
        upwind = dot(self.beta, grad(y)) * v * ufl.dx + jump(y) * jump(self.inflow * v) * ufl.dS
        return upwind + (y * self.weight(v) - dot(self.flux(y), self.n) * v) * self.ds_dirichlet

    def weight(self, v: Any) -> Any:
        return (self.sigma + self.inflow) * v - dot(self.flux(v), self.n)


class InCube(Equation):
    def make_mesh(self, n: int) -> Any:
        return mesh.create_unit_cube(MPI.COMM_SELF, n, n, n)

    def set_diffusion(self, diffusion: Any) -> None:
        """The penalty is dcp's default."""
        self.diffusion = diffusion
        self.sigma = 8 * diffusion * ufl.FacetArea(self.mesh) / ufl.CellVolume(self.mesh)

    def side(self, axis: int) -> Any:
        """Return the measure whose part 1 is the side where this coordinate is 1, and whose part 0 is the rest."""
        far = mesh.compute_midpoints(self.mesh, self.facets, self.boundary)[:, axis] > 1 - 1e-9
        tags = mesh.meshtags(self.mesh, self.facets, self.boundary, far.astype(np.int32))
        return ufl.Measure("ds", self.mesh, subdomain_data=tags)


class Flux(InCube):
    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        diffusion = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        diffusion.interpolate(lambda x: np.where(np.abs(x[:2] - 0.5).max(axis=0) < 0.25, CORE, 1.0))
        self.set_diffusion(diffusion)

    def further_terms(self, y: Any, v: Any) -> Any:
        return ROBIN * y * v * self.side(2)(1)


class Inlet(InCube):
    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self.set_diffusion(INLET_DIFFUSION)
        self.beta = ufl.as_vector([1, (self.x[2] - 0.5) / 2, (0.5 - self.x[1]) / 2])
        self.ds_dirichlet = self.side(0)(0)


class Ceiling(InCube):
    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self.set_diffusion(1)

    def further_terms(self, y: Any, v: Any) -> Any:
        return (self.sigma * y * v - dot(grad(y), self.n) * v - dot(grad(v), self.n) * y) * ufl.ds


class Mould(Equation):
    """The built-in mould, whose file Gmsh reads."""

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        self.weak, self.V = False, fem.functionspace(self.mesh, ("Lagrange", 1))

    def make_mesh(self, n: int) -> Any:
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.merge(str(files("dcp.problems") / "data/mould.msh"))
        self.file = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0)
        gmsh.finalize()
        return self.file.mesh

    def conditions(self, space: Any) -> list[Any]:
        return []

    def a(self, y: Any, v: Any) -> Any:
        tags = {name: group.tag for name, group in self.file.physical_groups.items()}
        dx, ds = ufl.dx(subdomain_data=self.file.cell_tags), ufl.ds(subdomain_data=self.file.facet_tags)
        conduction = 15 * inner(grad(y), grad(v)) * (dx + dx(tags["steel"]))
        return conduction + 15 * y * v * ds + 135 * y * v * ds(tags["face"]) + 85 * y * v * ds(tags["platen"])


def factored(matrix: Any, kind: str, ordering: int, refinements: int = 0) -> Any:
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
    return ksp


def mumps(matrix: Any, load: Any, kind: str, ordering: int, refinements: int = 0) -> Any:
    ksp, solution = factored(matrix, kind, ordering, refinements), load.duplicate()
    ksp.solve(load, solution)
    ksp.destroy()
    return solution.array.copy()


def forward_sweep(workload: Workload) -> dict[str, Any]:
    """dcp's steps of second order, with one factorisation. The source changes with time, as the target does in dcp."""
    equation, gamma, k = Equation(workload), 1 - 0.5**0.5, 1 / TIME_STEPS
    y, v, conditions = ufl.TrialFunction(equation.V), ufl.TestFunction(equation.V), equation.conditions(equation.V)
    t, guess = fem.Constant(equation.mesh, 0.0), fem.Function(equation.V)
    matrix = petsc.assemble_matrix(fem.form(equation.a(y, v) + y * v / (gamma * k) * ufl.dx), bcs=conditions)
    matrix.assemble()
    source = fem.form((ufl.sin(np.pi * t) * equation.target + guess / (gamma * k)) * v * equation.dx_data)
    ksp, (load, stage) = factored(matrix, "cholesky", workload.options["ordering"]), matrix.createVecs()

    def rate(time: float, start: Any) -> Any:
        t.value, guess.x.array[:], load.array[:] = time, start, 0
        petsc.assemble_vector(load, source)
        petsc.set_bc(load, conditions)
        ksp.solve(load, stage)
        return (stage.array - start) / (gamma * k)

    state = np.zeros(len(guess.x.array))
    for step in range(TIME_STEPS):
        first = rate(k * (step + gamma), state)
        state = state + k / 2 * (first + rate(k * (step + 1 - gamma), state + (1 - 2 * gamma) * k * first))
    ksp.destroy()
    return {}


def floor(workload: Workload) -> dict[str, Any]:
    if workload.name == "heating":
        return forward_sweep(workload)
    equations = {"flux": Flux, "inlet": Inlet, "ceiling": Ceiling, "mould-ceiling": Mould}
    equation = equations.get(workload.name, Equation)(workload)
    y, v, conditions = ufl.TrialFunction(equation.V), ufl.TestFunction(equation.V), equation.conditions(equation.V)
    matrix = petsc.assemble_matrix(fem.form(equation.a(y, v)), bcs=conditions)
    matrix.assemble()
    load = petsc.assemble_vector(fem.form(equation.target * v * equation.dx_data))
    petsc.set_bc(load, conditions)
    mumps(matrix, load, "lu" if workload.name in ("dirichlet", "inlet") else "cholesky", workload.options["ordering"])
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
