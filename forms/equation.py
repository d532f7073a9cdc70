"""What a method is given: the mesh's geometry and measures, and a boundary value problem."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import ufl
from ufl import (
    CellDiameter,
    FacetNormal,
    JacobianDeterminant,
    MaxFacetEdgeLength,
    Mesh,
    div,
    dot,
    grad,
    inv,
    max_value,
    sqrt,
    tr,
)
from ufl.classes import FacetJacobianDeterminant, Zero

type Expr = Any  # a UFL expression, or 0
type Form = Any  # a UFL form, or 0


class Nowhere:
    """The measure of the empty set. What is integrated over it is not even compiled."""

    def __rmul__(self, integrand: Expr) -> int:
        return 0


type Measure = ufl.Measure | Nowhere


def positive(a: Expr) -> Expr:
    """a₊ = max(a, 0)."""
    return a if isinstance(a, Zero) else max_value(a, 0)


class Geometry:
    """Normals, sizes and measures. The sizes hold on curved and on tensor-product cells too."""

    def __init__(
        self,
        mesh: Mesh,
        dx: Measure,
        dS: Measure,
        ds_weak: Measure,
        ds_cells: Measure,
        diameter: Expr | None = None,
    ) -> None:
        self.dx, self.dS = dx, dS
        self.ds_weak = ds_weak
        """The Dirichlet boundary, fixed or controlled, where the form itself imposes the values."""
        self.ds_cells = ds_cells
        """Every cell's boundary, less the Dirichlet boundary."""
        self.dimension = mesh.geometric_dimension
        self.simplex = mesh.ufl_cell().is_simplex
        self.facets_per_cell = mesh.ufl_cell().num_facets
        self.n = FacetNormal(mesh)
        self.h = CellDiameter(mesh) if diameter is None else diameter
        area = 1 if self.dimension == 1 else FacetJacobianDeterminant(mesh)
        self.facet_over_cell = (self.dimension if self.simplex else 1) * area / abs(JacobianDeterminant(mesh))
        """|E| / |K|."""
        if self.dimension < 3:
            self.h_facet = self.h if self.dimension == 1 else area
        else:
            self.h_facet = MaxFacetEdgeLength(mesh) if self.simplex and diameter is None else sqrt(2 * area)


@dataclass(frozen=True)
class Operator:
    """−div(diffusion ∇y) + convection·∇y + reaction y."""

    diffusion: Expr
    convection: Expr
    reaction: Expr

    def flux(self, y: Expr) -> Expr:
        return self.diffusion * grad(y)

    def transport(self, y: Expr) -> Expr:
        """The terms of lower order."""
        return dot(self.convection, grad(y)) + self.reaction * y

    def __call__(self, y: Expr) -> Expr:
        return -div(self.flux(y)) + self.transport(y)

    def adjoint(self) -> "Operator":
        if isinstance(self.convection, Zero):
            return self
        return Operator(self.diffusion, -self.convection, self.reaction - div(self.convection))

    def normal_diffusion(self, n: Expr) -> Expr:
        """κ = n·Kn."""
        return dot(n, self.diffusion * n) if self.diffusion.ufl_shape else self.diffusion

    @property
    def resistance(self) -> Expr:
        """K⁻¹."""
        return inv(self.diffusion)

    @property
    def least_diffusion(self) -> Expr:
        """ε: the harmonic mean of K's eigenvalues, which is within a factor d of the least."""
        shape = self.diffusion.ufl_shape
        return shape[0] / tr(self.resistance) if shape else self.diffusion

    @property
    def absorption(self) -> Expr:
        """(c − div β / 2)₊: the weight of the L2 norm in the energy norm. The adjoint has the same."""
        return positive((self.reaction + self.adjoint().reaction) / 2)


class Piece(NamedTuple):
    """A datum on a part of the domain or its boundary. On a Neumann part, K∇y·n + robin y = value."""

    value: Expr
    measure: Measure
    robin: Expr = 0


@dataclass(frozen=True)
class Equation:
    """A boundary value problem: the state's, or the adjoint's."""

    operator: Operator
    sources: list[Piece]
    dirichlet: list[Piece]
    neumann: list[Piece]
