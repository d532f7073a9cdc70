"""How the state equation smooths a boundary control, and the boundary's Laplacian that describes this."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from dcp.binding.coefficients import Coefficients
from dcp.discretize.control_space import ControlSpace
from dcp.binding.layout import CONTROL, OBSERVED
from dcp.mesh.domain import Domain
from dcp.parallel import anywhere, largest, smallest
from dcp.linalg.arena import own
from dcp.linalg.matrices import Mat, add, scale
from dcp.solvers.system import Smoothing

_ROUGHNESS = 10.0
"""Times (degree/h)², the eigenvalue given to what the average misses."""
_DIFFUSIVE = 30.0
"""The domain's Péclet number up to which diffusion dominates."""


def smoothing_of(control: ControlSpace, coefficients: Coefficients, laplacian: Callable[[], Mat]) -> Smoothing | None:
    """In a half space, values of frequency k give a state of squared norm 1/(2k), and a flux that over (κk)².

    Return None where that is no guide: if diffusion does not dominate, or the state is not observed at the control.
    """
    parts, domain, (diffusion, speed, reaction, _) = control.parts, control.parts.domain, coefficients
    if parts.distributed or control.norm != "l2" or domain.dimension == 1:
        return None
    observed, beside = parts.cell_masks[OBSERVED], domain.boundary_pairs[parts.facet_masks[CONTROL], 0]
    if observed is not None and anywhere(domain.comm, ~observed[beside]):
        return None
    if largest(domain.comm, (speed * domain.size + reaction * domain.size**2 / 10) / diffusion) > _DIFFUSIVE:
        return None
    if control.data.kind == "dirichlet":
        return Smoothing(laplacian, _least_eigenvalue(domain), 1, 0.5)
    if (most := largest(domain.comm, diffusion)) > 4 * smallest(domain.comm, diffusion):
        return None
    return Smoothing(laplacian, _least_eigenvalue(domain), 3, 0.5 / most**2)


def _least_eigenvalue(domain: Domain) -> float:
    """Return the shift that makes the Laplacian definite: a constant acts as a wave of the domain's size."""
    return 8 / domain.size**2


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
        L,
        control.weighted_mass(
            control.data.binder.constant(_least_eigenvalue(domain)), control.exact_degree(control.degree)
        ),
    )
