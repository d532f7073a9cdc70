"""The hybridizable discontinuous Galerkin method, for the flux p = −K∇y, the scalar y and its trace ŷ.

Leng and Chen, "Residual-type a posteriori error analysis of HDG methods for Neumann boundary control problems".
"""

from typing import Any

from basix.ufl import element
from dcp.forms.equation import Equation, Expr, Form
from dcp.forms.method import FROM_FLUX_ROW, Block, Fields, Method, discontinuous, vector_discontinuous
from ufl import div, dot, inner


class HDG(Method):
    """Flux and scalar are discontinuous, and the trace alone couples the cells."""

    name = "hdg"
    local_blocks = 2
    flux_sign = -1
    estimated_errors = ("state_flux", "state_energy", "adjoint_flux", "adjoint_energy", "control_l2")

    @classmethod
    def blocks(cls, cell: Any, degree: int) -> list[Block]:
        facet = cell.facet_types[0].cellname
        trace = element("DG", "point", 0) if facet == "vertex" else element("DG", facet, degree)
        return [
            Block("flux", vector_discontinuous(cell, degree)),
            Block("state", discontinuous(cell, degree)),
            Block("trace", trace, on_facets=True),
        ]

    def tau(self, flow: Expr) -> Expr:
        """τ± = κ/h_K + (β·n)±. One τ in both rows would cost the adjoint an order."""
        return self.kappa / self.geometry.h + flow

    def operator(self, trial: Fields, test: Fields) -> list[list[Form]]:
        """On the Dirichlet boundary the datum stands for ŷ in the first two rows, and the third projects it.

        The flux's column is (div p, w) and −⟨p·n, μ⟩.
        """
        (p, y, y_hat), (r, w, mu) = trial, test
        n, dx, ds, ds_dirichlet = self.n, self.geometry.dx, self.geometry.ds_cells, self.geometry.ds_weak
        tau_minus, tau_plus = self.tau(self.inflow), self.tau(self.outflow)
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

    def source_weight(self, test: Fields) -> Fields:
        return [0, test[1], 0]

    def dirichlet_weight(self, test: Fields) -> Fields:
        r, w, mu = test
        return [-dot(r, self.n), self.tau(self.inflow) * w, self.tau(self.outflow) * mu]

    def neumann_weight(self, test: Fields) -> Fields:
        return [0, 0, test[2]]

    def indicators(self, solution: Fields, equation: Equation) -> dict[str, Form]:
        (p, y, y_hat), L, geometry = solution, equation.operator, self.geometry
        defect = p + L.flux(y)
        weight = self.residual_weight(geometry.h) ** 2
        tau = self.tau(self.inflow + self.outflow)
        return {
            "flux": inner(L.resistance * defect, defect) * geometry.dx,
            "residual": sum(weight * (f - div(p) - L.transport(y)) ** 2 * dx for f, dx, _ in equation.sources),
            "jump": tau * (y - y_hat) ** 2 * geometry.ds_cells + self.dirichlet_indicator(y, equation, tau),
        }
