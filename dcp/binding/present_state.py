"""The state at which a problem's data are taken, where they depend on it."""

from functools import cached_property

import ufl
from dolfinx import fem

from dcp.assembly.compile_cache import Constant
from dcp.forms.equation import Expr, Form


class PresentState:
    """What `state` stands for in the data. It is a function in the forms, as the time is a constant in them.

    It is uniform, with a typical value, and stays so. Whatever needs the data at some state puts that state's own
    function in its place, by `replaced`. So no form can read the state of another frame, level or Newton step.

    Args:
        space: That of the state's scalar.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space = space
        self.is_used = False
        """Whether any datum depends on the state."""

    @cached_property
    def function(self) -> fem.Function:
        """The state in the data. It is made when a datum first needs it, as it takes some of MPI's communicators."""
        self.is_used = True
        return fem.Function(self.space, name="state")

    @cached_property
    def typical(self) -> Constant:
        """A value at which the data are admissible, and of about the size that they have at the solution."""
        return Constant(self.space.mesh, 0.0)

    def make_typical(self, value: float) -> None:
        """Take a value as the typical one, and give it to the function everywhere."""
        self.typical.value.fill(value)
        self.function.x.array[:] = value

    def is_in(self, *expressions: Expr | Form | float | None) -> bool:
        """Tell whether any of the expressions or forms depends on the state. None and plain numbers do not."""
        if not self.is_used:
            return False
        fields = [each for each in expressions if isinstance(each, ufl.core.expr.Expr | ufl.Form)]
        return any(self.function in ufl.algorithms.extract_type(each, ufl.Coefficient) for each in fields)

    def replaced[T: Expr | Form | float | None](self, expression: T, state: Expr) -> T:
        """Return an expression or a form as it is at another state. Its derivatives in space then follow that state."""
        if not self.is_in(expression):
            return expression
        return ufl.replace(expression, {self.function: state})

    def frozen(self, expression: Expr) -> Expr:
        """Return an expression as it is at the typical value, whatever the present state."""
        if not self.is_used:
            return expression
        return self.replaced(expression, self.typical)
