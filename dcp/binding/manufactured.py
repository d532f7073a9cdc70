"""The data that make given fields solve the optimality system."""

from dataclasses import dataclass

from ufl import diff, dot

from dcp.binding.binder import Binder
from dcp.forms.equation import Expr, Operator


@dataclass(frozen=True)
class Manufactured:
    """An exact state and adjoint, and what each equation demands of its datum."""

    operator: Operator
    state: Expr
    adjoint: Expr
    binder: Binder
    capacity: Expr | None
    """None in a steady problem."""

    @property
    def normal(self) -> Expr:
        """The outward normal."""
        return self.binder.n

    def storage(self) -> Expr | float:
        """Return the state equation's term capacity ∂y/∂t; 0 in a steady problem."""
        if self.capacity is None:
            return 0
        return self.capacity * diff(self.state, self.binder.t)

    def adjoint_storage(self) -> Expr | float:
        """Return the adjoint equation's term −∂(capacity z)/∂t; 0 in a steady problem."""
        if self.capacity is None:
            return 0
        return -diff(self.capacity * self.adjoint, self.binder.t)

    def initial_state(self) -> Expr:
        """Return the state at the time 0."""
        return self.binder.clock.stopped(self.state, 0.0)

    def initial_sensitivity(self) -> Expr:
        """Return capacity z at the time 0, which is the cost's derivative by the initial value."""
        assert self.capacity is not None
        return self.binder.clock.stopped(self.capacity * self.adjoint, 0.0)

    def source(self) -> Expr:
        """Return L y + capacity ∂y/∂t: the whole right-hand side, with the distributed controls' shares."""
        return self.operator(self.state) + self.storage()

    def adjoint_source(self) -> Expr:
        """Return L* z − ∂(capacity z)/∂t, which must be the cost's derivative by the state in the cells."""
        return self.operator.adjoint()(self.adjoint) + self.adjoint_storage()

    def neumann(self, robin: Expr | float) -> Expr:
        """Return the state's Neumann value, K∇y·n + robin y."""
        return dot(self.operator.flux(self.state), self.normal) + robin * self.state

    def adjoint_neumann(self, robin: Expr | float) -> Expr:
        """Return K∇z·n + (robin + β·n) z, which must be the cost's derivative by the state on the boundary."""
        outflow = dot(self.operator.convection, self.normal)
        return dot(self.operator.flux(self.adjoint), self.normal) + (robin + outflow) * self.adjoint
