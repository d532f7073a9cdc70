"""Continuous Galerkin, and with it the energy-space approach to Dirichlet control.

Chowdhury, Gudi and Nandakumaran, "Error bounds for a Dirichlet boundary control problem based on energy spaces".

This is SIPG without jumps, and shares its loads and indicators. Dirichlet values are set at the nodes. Only a
control that is no trace of the state's space, a discontinuous one say, is imposed by Nitsche's terms. The nodes
on a contact are split, so that the state can jump there.
"""

from basix.ufl import element
from dcp.forms.equation import Expr, Form
from dcp.forms.method import Block, Fields
from dcp.forms.sipg import SIPG
from ufl import Cell


class CG(SIPG):
    """Continuous Lagrange elements."""

    name = "cg"
    options = ()
    norms = ("l2", "energy", "h1")
    continuous = True

    @classmethod
    def blocks(cls, cell: Cell, degree: int) -> list[Block]:
        return [Block("state", element("Lagrange", cell.cellname, degree))]

    def operator(self, trial: Fields, test: Fields) -> list[list[Form]]:
        """Return a(y, v) = (K∇y, ∇v) + (β·∇y + c y, v) + ⟨ρ y, v⟩ on the Neumann boundary + `contact`.

        Where Dirichlet values are imposed weakly, Nitsche's terms and ⟨(−β·n)₊ y, v⟩ are added.
        """
        (y,) = trial
        (v,) = test
        transport = self.L.transport(y) * v * self.geometry.dx + self.inflow * y * v * self.geometry.ds_weak
        return [[self.cellwise_diffusion(y, v) + transport + self.robin(y, v) + self.contact(y, v)]]

    def penalized_diffusion(self, y: Expr, v: Expr) -> Form:
        """Return 0, as a continuous state has no jumps to penalise."""
        return 0
