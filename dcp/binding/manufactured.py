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
        """Return the whole right-hand side, with the distributed controls' shares."""
        return self.operator(self.state)

    def adjoint_source(self) -> Expr:
        """Return the adjoint's right-hand side, which is the cost's derivative by the state in the cells."""
        return self.operator.adjoint()(self.adjoint)

    def neumann(self, robin: Expr) -> Expr:
        return dot(self.operator.flux(self.state), self.normal) + robin * self.state

    def adjoint_neumann(self, robin: Expr) -> Expr:
        """Return the adjoint's Neumann value, which is the cost's derivative by the state on the boundary."""
        outflow = dot(self.operator.convection, self.normal)
        return dot(self.operator.flux(self.adjoint), self.normal) + (robin + outflow) * self.adjoint
