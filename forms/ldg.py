"""The local discontinuous Galerkin method with upwinding, for the flux q = K∇y and the scalar y.

Yücel, "Residual based a posteriori error estimation for Dirichlet boundary control problems". The paper's flux is q/√ε.

`dcp.forms.equation` explains the notation.
"""

from math import pi, sqrt

from dcp.forms.equation import Equation, Expr, Form
from dcp.forms.method import FROM_FLUX_ROW, Block, Fields, Method, Weights, discontinuous, vector_discontinuous
from ufl import Cell, as_vector, avg, div, dot, grad, inner, jump, min_value, sign

SWITCH = (pi, 1.0, sqrt(2))
"""C12·n = sign(n·SWITCH)/2. A fixed direction keeps the scheme independent of how cells are numbered."""


class LDG(Method):
    """Flux and scalar are discontinuous, and are coupled across facets by one-sided values."""

    name = "ldg"
    options = ("gradient", "signs")
    local_blocks = 1
    weak_dirichlet_state = False  # the paper's estimator is for this very case

    @classmethod
    def blocks(cls, cell: Cell, degree: int) -> list[Block]:
        return [Block("flux", vector_discontinuous(cell, degree)), Block("state", discontinuous(cell, degree))]

    @property
    def misprint(self) -> int:
        """The sign before C11 and before the inflow term of m2: 1, or with signs = "printed" the paper's −1."""
        return -1 if self.choices.signs == "printed" else 1

    def operator(self, trial: Fields, test: Fields) -> list[list[Form]]:
        """Return the left-hand sides of the paper's equations (10a) and (10b), for the test functions r and v:

        (K⁻¹q, r) + b(y, r) = m1(g, r)
        −b(v, q) + c(y, v) = (f, v) + m2(g, v)
        """
        q, y = trial
        r, v = test
        a = inner(self.L.resistance * q, r) * self.geometry.dx
        return [[a, self.b(y, r)], [FROM_FLUX_ROW, self.c(y, v)]]

    def b(self, y: Expr, r: Expr) -> Form:
        """Return b(y, r) = −(∇y, r) + ⟨{r} − C12 [r], [y]⟩ on interior facets + ⟨y, r·n⟩ on the Dirichlet boundary.

        On an interface C12 is 0, as a source there is shared equally between the two sides.
        """
        n = self.n
        geometry = self.geometry
        c12 = sign(dot(n("+"), as_vector(SWITCH[: geometry.dimension]))) / 2 * n("+")
        return (
            -dot(grad(y), r) * geometry.dx
            + dot(avg(r), jump(y, n)) * geometry.dS
            + dot(-c12 * jump(r, n), jump(y, n)) * geometry.dS_plain
            + y * dot(r, n) * geometry.ds_weak
        )

    def c(self, y: Expr, v: Expr) -> Form:
        """Return c(y, v) = (β·∇y + c y, v) + `upwind` + ⟨C11 [y], [v]⟩ + `robin` + `contact`, with C11 = κ/h_E.

        On the Dirichlet boundary, the penalty is ⟨C11 y, v⟩.
        """
        geometry = self.geometry
        return (
            self.L.transport(y) * v * geometry.dx
            + self.upwind(y, v)
            + self.jump_penalty * jump(y) * jump(v) * geometry.dS
            + self.misprint * self.kappa / geometry.h_facet * y * v * geometry.ds_weak
            + self.robin(y, v)
            + self.contact(y, v)
        )

    @property
    def jump_penalty(self) -> Expr:
        """C11 on an interior facet."""
        return self.misprint * avg(self.kappa) / avg(self.geometry.h_facet)

    def source_weight(self, test: Fields) -> Weights:
        """Return the weights of a source f, which loads the second row with (f, v)."""
        return [0, test[1]]

    def dirichlet_weight(self, test: Fields) -> Weights:
        """Return the weights in the paper's m1(g, r) = ⟨g, r·n⟩ and m2(g, v) = ⟨g, (C11 + (−β·n)₊) v⟩."""
        r, v = test
        return [dot(r, self.n), self.misprint * (self.kappa / self.geometry.h_facet + self.inflow) * v]

    def inexact_dirichlet_weight(self, test: Fields) -> Weights | None:
        """With gradient = "paper", return the weights of the paper's equation (10e), which drops m2."""
        if self.choices.gradient != "paper":
            return None
        return [self.dirichlet_weight(test)[0], 0]

    def indicators(self, solution: Fields, equation: Equation) -> dict[str, Form]:
        """Return the squared indicators of the paper's equation (18). A weight marked * is `capped`.

        residual:   h²/ε (f + div q − β·∇y − c y)² in the cells
        flux:       (h²/ε)* K⁻¹(K∇y − q)·(K∇y − q) in the cells
        flux_jump:  h_E/2ε [q]², and h_E/ε times the squared residual of the Neumann condition
        jump:       ((h_E/ε)*/2 + C11) [y]², and ((h_E/ε)* + C11) (y − g)² on the Dirichlet boundary
        """
        q, y = solution
        L = equation.operator
        geometry = self.geometry
        eps = L.least_diffusion
        h = geometry.h
        h_facet = geometry.h_facet
        defect = L.flux(y) - q
        convective = self.capped(h_facet / eps, self.kappa / h_facet)
        jump_weight = self.across(convective) / 2 + avg(self.kappa) / avg(h_facet)
        on_dirichlet = self.dirichlet_indicator(y, equation, convective + self.kappa / h_facet)
        return {
            "residual": sum(h**2 / eps * (f + div(q) - L.transport(y)) ** 2 * dx for f, dx, _ in equation.sources),
            "flux": self.capped(h**2 / eps, 1) * inner(L.resistance * defect, defect) * geometry.dx,
            "flux_jump": self.flux_indicator(q, y, equation, h_facet / eps, inner_share=1 / 2),
            "jump": jump_weight * jump(y) ** 2 * geometry.dS + on_dirichlet,
        }

    def capped(self, printed: Expr, diffusive: Expr | float) -> Expr:
        """Return the weight min(printed, diffusive + |β|² printed).

        Args:
            printed: The paper's weight, which is for a speed of about 1. A slower flow needs only |β|² times as much.
            diffusive: The weight that suffices without a flow.
        """
        return min_value(printed, diffusive + inner(self.L.convection, self.L.convection) * printed)

    def cautions(self) -> list[str]:
        if self.choices.signs == "printed":
            return [
                'signs = "printed" repeats two misprints of the paper and is inconsistent. Use it only to reproduce.'
            ]
        return []
