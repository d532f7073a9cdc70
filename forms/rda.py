"""The reconstructed discontinuous approximation: SIPG on polynomials that are fitted to one value a cell.

Li, Liu and Yin, "A reconstructed discontinuous approximation for distributed elliptic control problems".

`dcp.forms.equation` explains the notation, and m is the degree.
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
    def mu(self) -> Expr | float:
        """The paper's penalty parameter μ: the user's, or by default 3m²."""
        if self.choices.penalty is not None:
            return self.choices.penalty
        return 3 * self.choices.degree**2

    @property
    def penalty_factor(self) -> float:
        """3m²/d on simplices, and 3m² on other cells.

        On regular cells the penalty is then about the paper's μκ/h_E, and it holds on stretched ones.
        """
        divisor = self.geometry.dimension if self.geometry.simplex else 1
        return 3 * self.choices.degree**2 / divisor

    @property
    def interior_sigma(self) -> Expr:
        """The penalty σ on an interior facet: the user's μ{κ}/{h_E}, or by default the larger `sigma` of its cells.

        For a fitted diffusion it is {σ⁴}/{σ³}, which is smooth and at least 0.92 times the larger.
        """
        if self.choices.penalty is not None:
            return super().interior_sigma
        if self.choices.fitted_diffusion:
            return avg(self.sigma**4) / avg(self.sigma**3)
        return max_value(self.sigma("+"), self.sigma("-"))

    def indicators(self, solution: Fields, equation: Equation) -> dict[str, Form]:
        """Return the squared indicators of the paper's equation (2.10), which are for the L2 norm.

        With h̃ = h/μ, s = `stiffness` and p = `pollution`:

            residual:   p h̃⁴/s² (f − L y)² in the cells
            jump:       p h̃_E [y]², and h̃_E (y − g)² on the Dirichlet boundary
            flux_jump:  p h̃_E³/s² [K∇y]², and the residual of the Neumann condition
        """
        (y,) = solution
        geometry = self.geometry
        h = geometry.h / self.mu
        h_facet = geometry.h_facet / self.mu
        weight = self.pollution * h**4 / self.stiffness(h) ** 2
        jump_weight = avg(self.pollution * h_facet)
        flux_weight = self.pollution * h_facet**3 / self.stiffness(h_facet) ** 2
        return {
            "residual": sum(weight * (f - equation.operator(y)) ** 2 * dx for f, dx, _ in equation.sources),
            "jump": jump_weight * jump(y) ** 2 * geometry.dS + self.dirichlet_indicator(y, equation, h_facet),
            "flux_jump": self.flux_indicator(self.L.flux(y), y, equation, flux_weight),
        }

    @property
    def error_density(self) -> Expr:
        """1, as the L2 norm weighs both sides of a facet alike."""
        return as_ufl(1)

    @property
    def pollution(self) -> Expr:
        """The indicators' factor 1 + `kink_reach` μ/h, for the error that a cell's residuals cause far away.

        Where the diffusion jumps, the fit misses the dual solution's kink, and a residual shifts y everywhere.
        """
        return 1 + self.choices.kink_reach * self.mu / self.geometry.h

    def stiffness(self, h: Expr) -> Expr:
        """Return max(ε, |β| h + c₀ h²), the size of h² L at the scale h. It is 1 for the paper's Laplacian."""
        speed = sqrt(inner(self.L.convection, self.L.convection))
        return max_value(self.L.least_diffusion, speed * h + self.L.absorption * h**2)
