"""The reconstructed discontinuous approximation: SIPG on polynomials that are fitted to one value a cell.

Li, Liu and Yin, "A reconstructed discontinuous approximation for distributed elliptic control problems".
"""

from dcp.forms.equation import Equation, Expr, Form
from dcp.forms.method import Fields
from dcp.forms.sipg import SIPG
from ufl import as_ufl, avg, inner, jump, max_value, sqrt


class RDA(SIPG):
    """SIPG's forms with a penalty and indicators of their own. `Reconstruction` reduces the matrices."""

    name = "rda"
    reconstructed = True
    estimated_errors = ("state_l2", "adjoint_l2", "control_l2")
    weak_dirichlet_state = False  # its indicators are for L2 already

    @property
    def mu(self) -> Expr:
        return 3 * self.choices.degree**2 if self.choices.penalty is None else self.choices.penalty

    @property
    def penalty_factor(self) -> float:
        """3m²/d. On regular cells that is about the paper's μκ/h_E, and it holds on stretched ones."""
        return 3 * self.choices.degree**2 / (self.geometry.dimension if self.geometry.simplex else 1)

    @property
    def interior_sigma(self) -> Expr:
        if self.choices.penalty is not None:
            return super().interior_sigma
        return max_value(self.sigma("+"), self.sigma("-"))

    def indicators(self, solution: Fields, equation: Equation) -> dict[str, Form]:
        """Equation (2.10), for the L2 norm, with h̃ = h/μ."""
        (y,), geometry = solution, self.geometry
        h, h_facet = geometry.h / self.mu, geometry.h_facet / self.mu
        weight, jump_weight = self.pollution * h**4 / self.stiffness(h) ** 2, avg(self.pollution * h_facet)
        flux_weight = self.pollution * h_facet**3 / self.stiffness(h_facet) ** 2
        return {
            "residual": sum(weight * (f - equation.operator(y)) ** 2 * dx for f, dx, _ in equation.sources),
            "jump": jump_weight * jump(y) ** 2 * geometry.dS + self.dirichlet_indicator(y, equation, h_facet),
            "flux_jump": self.flux_indicator(self.L.flux(y), y, equation, flux_weight),
        }

    @property
    def error_density(self) -> Expr:
        return as_ufl(1)

    @property
    def pollution(self) -> Expr:
        """Where the diffusion jumps, the fit misses the dual solution's kink, and a residual shifts y everywhere."""
        return 1 + self.choices.kink_reach * self.mu / self.geometry.h

    def stiffness(self, h: Expr) -> Expr:
        """The size of h² times the operator at the scale h. It is 1 for the paper's Laplacian."""
        speed = sqrt(inner(self.L.convection, self.L.convection))
        return max_value(self.L.least_diffusion, speed * h + self.L.absorption * h**2)
