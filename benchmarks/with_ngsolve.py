"""The workloads in NGSolve: one factorisation, and CG on the reduced Hessian inside the active set method."""

from collections.abc import Callable
from typing import Any

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh

from workloads import BOUNDS, CONVECTION, PENALTY, TOLERANCE, Workload, serve


def action(matrix: Any) -> Callable[[Any], Any]:
    """Return the operator's action on NumPy arrays."""
    x, y = matrix.CreateRowVector(), matrix.CreateColVector()

    def apply(values: Any) -> Any:
        x.FV().NumPy()[:] = values
        y.data = matrix * x
        return y.FV().NumPy().copy()

    return apply


def distributed(mesh: Any) -> tuple[Any, ...]:
    V, U = ng.H1(mesh, order=1, dirichlet=".*"), ng.L2(mesh, order=0)
    y, v = V.TnT()
    A = ng.BilinearForm(ng.grad(y) * ng.grad(v) * ng.dx, symmetric=True).Assemble().mat
    inverse = A.Inverse(V.FreeDofs(), inverse="sparsecholesky")
    B = ng.BilinearForm(U.TrialFunction() * v * ng.dx).Assemble().mat
    return (
        V,
        inverse,
        inverse,
        action(B),
        action(B.T),
        ng.LinearForm(U.TestFunction() * ng.dx).Assemble().vec.FV().NumPy().copy(),
    )


def dirichlet(mesh: Any, count: int) -> tuple[Any, ...]:
    V = ng.L2(mesh, order=1, dgjumps=True)
    (y, v), n = V.TnT(), ng.specialcf.normal(2)
    beta = ng.CF(CONVECTION)
    sigma = PENALTY * count * ng.IfPos(n[0] ** 2 * n[1] ** 2 - 0.1, 0.5**0.5, 1)  # over the facet's length
    inflow, outflow = ng.IfPos(beta * n, 0, -beta * n), ng.IfPos(beta * n, beta * n, 0)
    jump_y, jump_v = y - y.Other(), v - v.Other()
    mean_y, mean_v = (0.5 * n * (ng.grad(w) + ng.grad(w.Other())) for w in (y, v))

    def weight(v: Any) -> Any:
        return (sigma + inflow) * v - n * ng.grad(v)

    a = ng.BilinearForm(V)
    a += (ng.grad(y) * ng.grad(v) + beta * ng.grad(y) * v) * ng.dx
    upwind = jump_y * (inflow * v - outflow * v.Other())
    a += (sigma * jump_y * jump_v - mean_y * jump_v - mean_v * jump_y + upwind) * ng.dx(skeleton=True)
    a += (y * weight(v) - n * ng.grad(y) * v) * ng.ds(skeleton=True)
    inverse = a.Assemble().mat.Inverse(inverse="umfpack")
    X = ng.L2(mesh, order=1) * ng.FacetFESpace(mesh, order=1)  # skeleton integrals need one space for both arguments
    (_, u), (v, p) = X.TnT()
    B = ng.BilinearForm(u * (weight(v) + p) * ng.ds(skeleton=True), check_unused=False).Assemble().mat
    rows, columns, values = (np.array(part) for part in B.COO())
    mass = np.bincount(rows, values * (rows == columns), X.ndof)  # it is diagonal in Legendre's basis
    used, coupled = np.flatnonzero(mass > 1e-14), (rows < V.ndof) & (np.abs(values) > 1e-13)
    rows, columns, values = rows[coupled], np.searchsorted(used, columns[coupled]), values[coupled]
    return (
        V,
        inverse,
        inverse.T,
        lambda u: np.bincount(rows, values * u[columns], V.ndof),
        lambda z: np.bincount(columns, values * z[rows], len(used)),
        mass[used],
    )


def solve(workload: Workload) -> dict[str, Any]:
    mesh = MakeStructured2DMesh(quads=False, nx=workload.n, ny=workload.n, flip_triangles=True)
    parts = dirichlet(mesh, workload.n) if workload.name == "dirichlet" else distributed(mesh)
    V, state, adjoint, coupling, transposed, mass = parts[0], action(parts[1]), action(parts[2]), *parts[3:]
    y, v = V.TnT()
    target = ng.sin(np.pi * ng.x) * ng.sin(np.pi * ng.y) + ng.IfPos(0.5 - ng.x, 0.5, 0)
    M = action(ng.BilinearForm(y * v * ng.dx).Assemble().mat)
    d = ng.LinearForm(target * v * ng.dx(bonus_intorder=2)).Assemble().vec.FV().NumPy().copy()
    own = workload.alpha * mass

    def gradient(u: Any, load: Any) -> Any:
        return own * u + transposed(adjoint(M(state(coupling(u))) - load))

    lower, upper = BOUNDS if workload.name == "box" else (-np.inf, np.inf)
    u, active, steps = np.zeros(len(mass)), np.zeros(len(mass)), 0
    for _ in range(50):
        u = np.where(active < 0, lower, np.where(active > 0, upper, u))
        g = gradient(u, d)
        direction, last = np.zeros_like(u), 1.0
        while (error := (active == 0) * g / own) @ (mass * error) > TOLERANCE**2 * (u @ (mass * u)):
            direction, last = -error + (g @ error) / last * direction, g @ error
            product = gradient(direction, 0)
            length = last / (direction @ product)
            u, g, steps = u + length * direction, g + length * product, steps + 1
        if np.array_equal(active, active := 1.0 * (u - g / own > upper) - (u - g / own < lower)):
            y = state(coupling(u))
            return {
                "cost": (y @ M(y) + ng.Integrate(target**2, mesh, order=4) + u @ (own * u)) / 2 - d @ y,
                "steps": steps,
            }
    raise RuntimeError("the active set cycles")


if __name__ == "__main__":
    ng.SetNumThreads(1)
    serve(solve)
