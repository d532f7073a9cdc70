"""The symmetric interior penalty method with upwinding.

Corekli, "The SIPG method of Dirichlet boundary optimal control problems with weakly imposed boundary conditions".
"""

from typing import Any, ClassVar

from dcp.forms.equation import Equation, Expr, Form
from dcp.forms.method import Block, Fields, Method, discontinuous
from ufl import avg, dot, grad, inner, jump, max_value, min_value, sqrt

TOLERATED_VARIATION = 1.5
"""The default penalty is twice what a constant diffusion needs, so it covers one that varies this much in a cell."""


class SIPG(Method):
    """One discontinuous unknown, whose jumps are penalised."""

    name = "sipg"
    options: ClassVar[tuple[str, ...]] = ("penalty",)
    most_growth: ClassVar[float] = 1000
    """The default penalty grows at most this much. More would drown the smaller diffusion in round-off."""

    @classmethod
    def blocks(cls, cell: Any, degree: int) -> list[Block]:
        return [Block("state", discontinuous(cell, degree))]

    @property
    def rough(self) -> bool:
        """Whether the default penalty must follow a diffusion that varies within cells."""
        return self.choices.penalty is None and self.choices.greatest_resistance is not None

    @property
    def shortfall(self) -> Expr:
        """How many times too small κ is as the penalty's scale, where K on a facet exceeds K within the cell."""
        conormal, resistance = self.L.diffusion * self.n, self.choices.greatest_resistance
        return max_value(1, dot(conormal, resistance * conormal) / (TOLERATED_VARIATION * self.kappa))

    @property
    def penalty_scale(self) -> Expr:
        """κ, enlarged to make up for the shortfall."""
        return self.kappa * min_value(self.shortfall, self.most_growth) if self.rough else self.kappa

    def facet_flux(self, y: Expr) -> Expr:
        """K∇y, reduced where the penalty cannot make up for all of the shortfall. The penalty then carries the flow."""
        return (sqrt(min_value(1, self.most_growth / self.shortfall)) if self.rough else 1) * self.L.flux(y)

    @property
    def penalty_factor(self) -> float:
        """Twice what the trace inequality needs."""
        geometry, k = self.geometry, self.choices.degree
        trace_constant = k * (k + geometry.dimension - 1) / geometry.dimension if geometry.simplex else k * (k + 1)
        return 2 * geometry.facets_per_cell * trace_constant

    @property
    def sigma(self) -> Expr:
        """The penalty on a boundary facet: γκ/h_E, or by default `penalty_factor` times κ|E|/|K|."""
        if self.choices.penalty is not None:
            return self.choices.penalty * self.kappa / self.geometry.h_facet
        return self.penalty_factor * self.penalty_scale * self.geometry.facet_over_cell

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
        flux, n = self.facet_flux, self.n
        penalty = self.interior_sigma * jump(y) * jump(v)
        consistency = -dot(avg(flux(y)), jump(v, n))
        symmetry = -dot(avg(flux(v)), jump(y, n))
        return self.cellwise_diffusion(y, v) + (penalty + consistency + symmetry) * self.geometry.dS

    def cellwise_diffusion(self, y: Expr, v: Expr) -> Form:
        """The terms in the cells, and Nitsche's on the Dirichlet boundary."""
        flux, n = self.facet_flux, self.n
        nitsche = self.sigma * y * v - dot(flux(y), n) * v - dot(flux(v), n) * y
        return inner(self.L.flux(y), grad(v)) * self.geometry.dx + nitsche * self.geometry.ds_weak

    def source_weight(self, test: Fields) -> Fields:
        return test

    def dirichlet_weight(self, test: Fields) -> Fields:
        (v,) = test
        return [self.sigma * v - dot(self.facet_flux(v), self.n) + self.inflow * v]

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
