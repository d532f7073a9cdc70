"""The workloads in NGSolve: one factorisation, and CG on the reduced Hessian inside the active set method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh

from workloads import BOUNDS, CONVECTION, PENALTY, TOLERANCE, Workload, serve

type Apply = Callable[[Any], Any]


def action(matrix: Any) -> Apply:
    """Return the operator's action on NumPy arrays."""
    x, y = matrix.CreateRowVector(), matrix.CreateColVector()

    def apply(values: Any) -> Any:
        x.FV().NumPy()[:] = values
        y.data = matrix * x
        return y.FV().NumPy().copy()

    return apply


class Parts(NamedTuple):
    """What a method gives the optimiser."""

    V: Any
    """The state's space."""
    state: Apply
    adjoint: Apply
    coupling: Apply
    transposed: Apply
    mass: Any
    """The control's mass matrix, which is diagonal in NGSolve's bases."""


def distributed(V: Any, solve: Apply, degree: int) -> Parts:
    """A discontinuous control of this degree, for a symmetric method."""
    U = V if isinstance(V, ng.L2) and V.globalorder == degree else ng.L2(V.mesh, order=degree)
    B = ng.BilinearForm(U.TrialFunction() * V.TestFunction() * ng.dx).Assemble().mat
    mass = action(U.Mass(1))(1.0)
    return Parts(V, solve, solve, action(B), action(B.T), mass)


def over_length(count: int) -> Any:
    """Return one over the facet's length."""
    n = ng.specialcf.normal(2)
    return count * ng.IfPos(n[0] ** 2 * n[1] ** 2 - 0.1, 0.5**0.5, 1)


def cg(mesh: Any, degree: int, count: int) -> tuple[Any, Apply]:
    V = ng.H1(mesh, order=degree, dirichlet=".*")
    y, v = V.TnT()
    A = ng.BilinearForm(ng.grad(y) * ng.grad(v) * ng.dx, symmetric=True).Assemble().mat
    return V, action(A.Inverse(V.FreeDofs(), inverse="sparsecholesky"))


def sipg(mesh: Any, degree: int, count: int) -> tuple[Any, Apply]:
    V = ng.L2(mesh, order=degree, dgjumps=True)
    (y, v), n = V.TnT(), ng.specialcf.normal(2)
    sigma = 6 * degree * (degree + 1) * count**2 / over_length(count)  # dcp's default
    jump_y, jump_v = y - y.Other(), v - v.Other()
    mean_y, mean_v = (0.5 * n * (ng.grad(w) + ng.grad(w.Other())) for w in (y, v))
    a = ng.BilinearForm(V, symmetric=True)
    a += ng.grad(y) * ng.grad(v) * ng.dx
    a += (sigma * jump_y * jump_v - mean_y * jump_v - mean_v * jump_y) * ng.dx(skeleton=True)
    a += (sigma * y * v - n * ng.grad(y) * v - n * ng.grad(v) * y) * ng.ds(skeleton=True)
    plain = ng.L2(mesh, order=degree)  # the mass matrices need no room for jumps
    return plain, action(a.Assemble().mat.Inverse(inverse="sparsecholesky"))


def hdg(mesh: Any, degree: int, count: int) -> tuple[Any, Apply]:
    """The flux's equation has its sign changed, which makes the matrix symmetric."""
    traces = ng.FacetFESpace(mesh, order=degree, dirichlet=".*")
    V = ng.VectorL2(mesh, order=degree) * ng.L2(mesh, order=degree) * traces
    ((p, y, y_hat), (r, w, mu)), n, tau = V.TnT(), ng.specialcf.normal(2), count / 2**0.5
    a = ng.BilinearForm(V, condense=True, symmetric=True)
    a += (-p * r + y * ng.div(r) + ng.div(p) * w) * ng.dx
    a += (tau * (y - y_hat) * (w - mu) - y_hat * r * n - p * n * mu) * ng.dx(element_boundary=True)
    a.Assemble()
    inverse, x = a.mat.Inverse(V.FreeDofs(coupling=True), inverse="sparsecholesky"), ng.GridFunction(V)
    f = ng.GridFunction(V)

    def solve(load: Any) -> Any:
        f.vec[:] = 0
        f.components[1].vec.FV().NumPy()[:] = load
        f.vec.data += a.harmonic_extension_trans * f.vec
        x.vec.data = inverse * f.vec
        x.vec.data += a.harmonic_extension * x.vec
        x.vec.data += a.inner_solve * f.vec
        return x.components[1].vec.FV().NumPy().copy()

    return ng.L2(mesh, order=degree), solve


def dirichlet(mesh: Any, count: int) -> Parts:
    V = ng.L2(mesh, order=1, dgjumps=True)
    (y, v), n = V.TnT(), ng.specialcf.normal(2)
    beta = ng.CF(CONVECTION)
    sigma = PENALTY * over_length(count)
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
    return Parts(
        V,
        action(inverse),
        action(inverse.T),
        lambda u: np.bincount(rows, values * u[columns], V.ndof),
        lambda z: np.bincount(columns, values * z[rows], len(used)),
        mass[used],
    )


def solve(workload: Workload) -> dict[str, Any]:
    mesh = MakeStructured2DMesh(quads=False, nx=workload.n, ny=workload.n, flip_triangles=True)
    options = workload.options or {}
    degree = options.get("method.degree", 1)
    if workload.name == "dirichlet":
        parts = dirichlet(mesh, workload.n)
    else:
        method = {"cg": cg, "sipg": sipg, "hdg": hdg}[options.get("method.name", "cg")]
        parts = distributed(*method(mesh, degree, workload.n), options.get("control.degree", 0))
    V, state, adjoint, coupling, transposed, mass = parts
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
                "cost": (y @ M(y) + ng.Integrate(target**2, mesh, order=2 * degree + 2) + u @ (own * u)) / 2 - d @ y,
                "steps": steps,
            }
    raise RuntimeError("the active set cycles")


if __name__ == "__main__":
    ng.SetNumThreads(1)
    serve(solve)
