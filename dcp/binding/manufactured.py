"""The data that make given fields solve the optimality system."""

from dataclasses import dataclass
from functools import cached_property

from ufl import diff, dot
from ufl.algorithms import expand_derivatives

from dcp.binding.binder import Binder
from dcp.forms.equation import Expr, Form, Operator


@dataclass(frozen=True)
class Manufactured:
    """An exact state and adjoint, and what each equation demands of its datum.

    Coefficients that depend on the state are held fixed at the exact one. What their derivatives add to the adjoint's
    equation counts among its loads: see `equations.linearization_loads`.
    """

    stated_operator: Operator
    state: Expr
    adjoint: Expr
    binder: Binder
    stated_capacity: Expr | None
    """None in a steady problem."""

    def at_its_state[T: Expr | Form | float | None](self, datum: T) -> T:
        """Return a datum or a form as it is at the exact state."""
        return self.binder.state.replaced(datum, self.state)

    @cached_property
    def operator(self) -> Operator:
        """The operator, with its coefficients at the exact state."""
        L = self.stated_operator
        return Operator(*map(self.at_its_state, (L.diffusion, L.convection, L.reaction)))

    @cached_property
    def capacity(self) -> Expr | None:
        """The capacity at the exact state; None in a steady problem."""
        return self.at_its_state(self.stated_capacity)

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
        """Return the adjoint equation's term −∂(capacity z)/∂t; 0 in a steady problem.

        The derivative is that at a fixed state. The linearised term c′(y) ∂y/∂t cancels what the state's change adds.
        """
        if self.stated_capacity is None:
            return 0
        change = diff(self.stated_capacity * self.adjoint, self.binder.t)
        if self.binder.state.is_in(change):
            change = self.at_its_state(expand_derivatives(change))
        return -change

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
