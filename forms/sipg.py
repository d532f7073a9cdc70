"""The symmetric interior penalty method with upwinding.

Corekli, "The SIPG method of Dirichlet boundary optimal control problems with weakly imposed boundary conditions".
"""

from typing import Any, ClassVar

from dcp.forms.equation import Equation, Expr, Form
from dcp.forms.method import Block, Fields, Method, discontinuous
from ufl import avg, dot, grad, inner, jump


class SIPG(Method):
    name = "sipg"
    options: ClassVar[tuple[str, ...]] = ("penalty",)

    @classmethod
    def blocks(cls, cell: Any, degree: int) -> list[Block]:
        return [Block("state", discontinuous(cell, degree))]

    @property
    def sigma(self) -> Expr:
        """The penalty on a boundary facet: γκ/h_E, or twice what the trace inequality needs on this cell."""
        geometry, k = self.geometry, self.choices.degree
        if self.choices.penalty is not None:
            return self.choices.penalty * self.kappa / geometry.h_facet
        trace_constant = k * (k + geometry.dimension - 1) / geometry.dimension if geometry.simplex else k * (k + 1)
        return 2 * geometry.facets_per_cell * trace_constant * self.kappa * geometry.facet_over_cell

    @property
    def interior_sigma(self) -> Expr:
        if self.choices.penalty is not None:
            return self.choices.penalty * avg(self.kappa) / avg(self.geometry.h_facet)
        return avg(self.sigma)

    def operator(self, trial: Fields, test: Fields) -> list[list[Form]]:
        (y,), (v,) = trial, test
        transport = self.L.transport(y) * v * self.geometry.dx + self.upwind(y, v)
        return [[self.penalized_diffusion(y, v) + transport + self.robin(y, v)]]

    def penalized_diffusion(self, y: Expr, v: Expr) -> Form:
        flux, n = self.L.flux, self.n
        penalty = self.interior_sigma * jump(y) * jump(v)
        consistency = -dot(avg(flux(y)), jump(v, n))
        symmetry = -dot(avg(flux(v)), jump(y, n))
        return self.cellwise_diffusion(y, v) + (penalty + consistency + symmetry) * self.geometry.dS

    def cellwise_diffusion(self, y: Expr, v: Expr) -> Form:
        """The terms in the cells, and Nitsche's on the Dirichlet boundary."""
        flux, n = self.L.flux, self.n
        nitsche = self.sigma * y * v - dot(flux(y), n) * v - dot(flux(v), n) * y
        return inner(flux(y), grad(v)) * self.geometry.dx + nitsche * self.geometry.ds_weak

    def source_weight(self, test: Fields) -> Fields:
        return test

    def dirichlet_weight(self, test: Fields) -> Fields:
        (v,) = test
        return [self.sigma * v - dot(self.L.flux(v), self.n) + self.inflow * v]

    def indicators(self, solution: Fields, equation: Equation) -> dict[str, Form]:
        """Residuals in the energy norm, weighted to hold for small diffusion."""
        (y,), geometry = solution, self.geometry
        weight = self.residual_weight(geometry.h) ** 2
        lower_order = self.inflow + self.outflow + self.L.absorption * geometry.h_facet
        jumps = self.dirichlet_indicator(y, equation, self.kappa / geometry.h_facet + lower_order)
        if not self.continuous:
            jumps += (self.interior_sigma + avg(lower_order)) * jump(y) ** 2 * geometry.dS
        return {
            "residual": sum(weight * (f - equation.operator(y)) ** 2 * dx for f, dx, _ in equation.sources),
            "flux_jump": self.flux_indicator(self.L.flux(y), y, equation, self.flux_weight(geometry.h_facet)),
            "jump": jumps,
        }
