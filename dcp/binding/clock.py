"""The time at which a problem's data are taken. It is a constant in the forms, so they serve for every time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import ufl
from dolfinx.mesh import Mesh

from dcp.assembly.compile_cache import Constant
from dcp.forms.equation import Expr


class Clock:
    """The present time, for all of a problem's meshes. Setting it is collective. A steady problem's has no `end`."""

    def __init__(self, time: float = 0.0, end: float | None = None) -> None:
        self.time, self.end = time, end
        self._updates: list[Callable[[], object]] = []
        self._constants: dict[Constant, Mesh] = {}

    def set(self, time: float) -> None:
        """Move all data to this time."""
        if time != self.time:
            self.time = float(time)
            for update in self._updates:
                update()

    @contextmanager
    def at(self, time: float) -> Iterator[None]:
        """Set the time within the block."""
        before = self.time
        self.set(time)
        yield
        self.set(before)

    def on_change(self, update: Callable[[], object]) -> None:
        """Call `update` whenever the time has changed, after all that were given earlier."""
        self._updates.append(update)

    def constant(self, mesh: Mesh, value: Callable[[float], float]) -> Expr:
        """Return a number for a form that is this function of the time."""
        constant = Constant(mesh, value(self.time))
        self._constants[constant] = mesh
        self.on_change(lambda: constant.value.fill(value(self.time)))
        return constant

    def moves(self, *expressions: Expr) -> bool:
        """Tell whether any of these changes with time. They may be None."""
        return any(self._moving_in(each) for each in expressions if isinstance(each, ufl.core.expr.Expr))

    def stopped(self, expression: Expr, time: float) -> Expr:
        """Return an expression as it is at one time."""
        if not self.moves(expression):
            return expression
        with self.at(time):
            fixed = {each: Constant(self._constants[each], float(each)) for each in self._moving_in(expression)}
        return ufl.replace(expression, fixed)

    def _moving_in(self, expression: Expr) -> list[Constant]:
        """Return the constants in an expression that follow this clock."""
        found = ufl.algorithms.extract_type(expression, ufl.Constant) if self._constants else ()
        return [each for each in self._constants if each in found]
