"""The data that make given fields solve the optimality system."""

from dataclasses import dataclass

from ufl import dot

from dcp.forms.equation import Expr, Operator


@dataclass(frozen=True)
class Manufactured:
    """An exact state and adjoint, and what each equation demands of its datum."""

    operator: Operator
    state: Expr
    adjoint: Expr
    normal: Expr

    def source(self) -> Expr:
        """The whole right-hand side, with a distributed control's share."""
        return self.operator(self.state)

    def adjoint_source(self) -> Expr:
        """y − target, plus the derivative of the state term."""
        return self.operator.adjoint()(self.adjoint)

    def neumann(self, robin: Expr) -> Expr:
        return dot(self.operator.flux(self.state), self.normal) + robin * self.state

    def adjoint_neumann(self, robin: Expr) -> Expr:
        """The derivative of the boundary term."""
        outflow = dot(self.operator.convection, self.normal)
        return dot(self.operator.flux(self.adjoint), self.normal) + (robin + outflow) * self.adjoint

    def sensitivity(self, kind: str) -> Expr:
        """The cost's derivative with respect to the datum that a control of this kind stands in for."""
        return -dot(self.operator.flux(self.adjoint), self.normal) if kind == "dirichlet" else self.adjoint
