"""Cylindrical coordinates, as a change to finished forms: x is the radius and y the axis.

For fields that do not depend on the angle, the gradient is the plane one. Only the divergence and the volume differ.
"""

import math

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dcp.assembly.compile_cache import Constant
from dcp.forms.equation import Expr

ON_AXIS = 1e-14
"""The least radius, as a share of the domain's size. It keeps an equation for an unknown that lives on the axis."""


class _Divergences(MultiFunction):
    """Adds the term q_r / r to each div q."""

    def __init__(self, radius: Expr) -> None:
        super().__init__()
        self.radius = radius

    expr = MultiFunction.reuse_if_untouched

    def div(self, _: Expr, operand: Expr) -> Expr:
        return ufl.div(operand) + operand[0] / self.radius


def with_radial_divergences(form: ufl.Form, size: float) -> ufl.Form:
    """Return a form with each divergence written out as that around the axis, which `around_axis` then leaves alone.

    A form needs this before UFL differentiates it or replaces a part of it, as either writes out the plane divergence.

    Args:
        size: The mesh's size, as for `around_axis`.
    """
    return expand_derivatives(map_integrand_dags(_Divergences(_radius(form, size)), form))


def _radius(form: ufl.Form, size: float) -> Expr:
    mesh = form.integrals()[0].ufl_domain()
    return ufl.max_value(ufl.SpatialCoordinate(mesh)[0], Constant(mesh, ON_AXIS * size))


def around_axis(form: ufl.Form, size: float) -> ufl.Form:
    """Return a form on the body that its mesh sweeps out around the y axis, with the weight 2πr.

    Args:
        size: The mesh's size. The radius is kept above `ON_AXIS` times this.
    """
    radius = _radius(form, size)
    integrals = []
    for integral in form.integrals():
        on_interior_facets = integral.integral_type() == "interior_facet"
        restricted_radius = radius("+") if on_interior_facets else radius
        circumference = 2 * math.pi * restricted_radius
        integrand = map_expr_dag(_Divergences(radius), integral.integrand())
        integrals.append(integral.reconstruct(circumference * integrand))
    return ufl.Form(integrals)
