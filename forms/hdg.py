"""The hybridizable discontinuous Galerkin method, for the flux p = −K∇y, the scalar y and its trace ŷ.

Leng and Chen, "Residual-type a posteriori error analysis of HDG methods for Neumann boundary control problems".

`dcp.forms.equation` explains the notation.
"""

from basix.ufl import element
from dcp.forms.equation import Equation, Expr, Form
from dcp.forms.method import FROM_FLUX_ROW, Block, Fields, Method, Weights, discontinuous, vector_discontinuous
from ufl import Cell, div, dot, inner


class HDG(Method):
    """Flux and scalar are discontinuous, and the trace alone couples the cells."""

    name = "hdg"
    local_blocks = 2
    flux_sign = -1
    estimated_errors = ("state_flux", "state_energy", "adjoint_flux", "adjoint_energy", "control_l2")

    @classmethod
    def blocks(cls, cell: Cell, degree: int) -> list[Block]:
        facet = cell.facet_types[0].cellname
        if facet == "vertex":
            trace = element("DG", "point", 0)
        else:
            trace = element("DG", facet, degree)
        return [
            Block("flux", vector_discontinuous(cell, degree)),
            Block("state", discontinuous(cell, degree)),
            Block("trace", trace, on_facets=True),
        ]

    def tau(self, flow: Expr) -> Expr:
        """Return the stabilisation τ = κ/h_T + `flow`.

        Args:
            flow: The outflow (β·n)₊ for τ₊, or the inflow (−β·n)₊ for τ₋. One τ in both rows would cost the adjoint an
                order.
        """
        return self.kappa / self.geometry.h + flow

    def operator(self, trial: Fields, test: Fields) -> list[list[Form]]:
        """Return the left-hand sides of these equations, for the test functions r, w and μ:

            (K⁻¹p, r) − (y, div r) + ⟨ŷ, r·n⟩ = 0
            (div p, w) + (β·∇y + c y, w) + ⟨τ₋ (y − ŷ), w⟩ = (f, w)
            −⟨p·n, μ⟩ + ⟨τ₊ (ŷ − y), μ⟩ + ⟨ρ ŷ, μ⟩ = ⟨g, μ⟩

        The facet terms are on each cell's boundary, and those with ρ and g on the Neumann boundary. On the Dirichlet
        boundary the datum stands for ŷ in the first two rows, and the third row projects it onto ŷ.
        """
        p, y, y_hat = trial
        r, w, mu = test
        n = self.n
        dx = self.geometry.dx
        ds = self.geometry.ds_cells
        ds_dirichlet = self.geometry.ds_weak
        tau_minus = self.tau(self.inflow)
        tau_plus = self.tau(self.outflow)
        return [
            [
                inner(self.L.resistance * p, r) * dx,
                -y * div(r) * dx,
                y_hat * dot(r, n) * ds,
            ],
            [
                FROM_FLUX_ROW,
                self.L.transport(y) * w * dx + tau_minus * y * w * ds + tau_minus * y * w * ds_dirichlet,
                -tau_minus * y_hat * w * ds,
            ],
            [
                FROM_FLUX_ROW,
                -tau_plus * y * mu * ds,
                tau_plus * y_hat * mu * ds + self.robin(y_hat, mu) + tau_plus * y_hat * mu * ds_dirichlet,
            ],
        ]

    def source_weight(self, test: Fields) -> Weights:
        """Return the weights of a source f, which loads the second row with (f, w)."""
        return [0, test[1], 0]

    def dirichlet_weight(self, test: Fields) -> Weights:
        """Return the weights of a Dirichlet value g, which loads the rows with −⟨g, r·n⟩, ⟨g, τ₋w⟩ and ⟨g, τ₊μ⟩."""
        r, w, mu = test
        return [-dot(r, self.n), self.tau(self.inflow) * w, self.tau(self.outflow) * mu]

    def neumann_weight(self, test: Fields) -> Weights:
        """Return the weights of a Neumann value g, which loads the third row with ⟨g, μ⟩."""
        return [0, 0, test[2]]

    def indicators(self, solution: Fields, equation: Equation) -> dict[str, Form]:
        """Return the squared indicators for the flux and the energy norm.

        flux:      K⁻¹(p + K∇y)·(p + K∇y) in the cells
        residual:  `residual_weight`² (f − div p − β·∇y − c y)² in the cells
        jump:      (κ/h_T + |β·n|) (y − ŷ)² on each cell's boundary, with g for ŷ on the Dirichlet boundary
        """
        p, y, y_hat = solution
        L = equation.operator
        geometry = self.geometry
        defect = p + L.flux(y)
        weight = self.residual_weight(geometry.h) ** 2
        tau = self.tau(self.inflow + self.outflow)
        return {
            "flux": inner(L.resistance * defect, defect) * geometry.dx,
            "residual": sum(weight * (f - div(p) - L.transport(y)) ** 2 * dx for f, dx, _ in equation.sources),
            "jump": tau * (y - y_hat) ** 2 * geometry.ds_cells + self.dirichlet_indicator(y, equation, tau),
        }
