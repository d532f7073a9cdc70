"""The Laplacian on the controlled boundary, which preconditions a Dirichlet control."""

import numpy as np
import ufl
from dolfinx import fem

from dcp.discretize.control import ControlSpace
from dcp.solvers.arena import own
from dcp.solvers.linalg import Mat, add, scale

_ROUGHNESS = 10.0
"""Times (degree/h)², the eigenvalue given to what the average misses."""


def boundary_laplacian(control: ControlSpace) -> Mat:
    """Return a matrix that is like −Δ on the controlled boundary, whatever the control's space.

    It is the Laplacian of the control's average in the continuous linear functions, plus a penalty on the rest.
    """
    assembler, domain = control.assembler, control.assembler.domain
    linear = fem.functionspace(control.mesh, ("Lagrange", 1))
    v, w = ufl.TrialFunction(linear), ufl.TestFunction(linear)
    ds, own_dx = control.acting(control.exact_degree(max(control.degree, 1))), ufl.dx(control.mesh, degree=2)
    h = control.data.binder.cellwise(domain.diameters)
    polynomial_degree = max(1, control.degree // 2 if control.family == "quadrature" else control.degree)
    penalty = control.data.binder.constant(_ROUGHNESS * polynomial_degree**2) / h**2
    average = assembler.matrix(control.trial * w * ds, linear, control.space)
    scale(average, 1 / assembler.vector(w * ds, linear), np.ones(control.size))
    smooth = add(
        assembler.matrix(ufl.inner(ufl.grad(v), ufl.grad(w)) * own_dx, linear, linear),
        assembler.matrix(penalty * v * w * control.parts.controlled(2), linear, linear),
    )
    mixed = own(assembler.matrix(penalty * v * control.test * ds, control.space, linear).matMult(average))
    L = add(own(smooth.ptap(average)), control.weighted_mass(penalty, control.exact_degree(control.degree)))
    L = add(add(L, mixed, -1.0), own(mixed.copy()).transpose(), -1.0)
    return add(
        L, control.weighted_mass(control.data.binder.constant(8 / domain.size**2), control.exact_degree(control.degree))
    )
