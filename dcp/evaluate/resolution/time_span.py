"""Integrals and means over a problem's time, of expressions that are known at every time."""

import functools
import math
from collections.abc import Callable, Iterator

import basix
import numpy as np
import ufl
from basix.ufl import element, quadrature_element
from dolfinx import fem

from dcp.assembly.assembler import function
from dcp.assembly.measures import Part
from dcp.discretize.formulation import Formulation
from dcp.forms.equation import Expr, Form
from dcp.interruption import poll
from dcp.parallel import Array

_FEWEST_PANELS = 16
"""Fewer steps than this are each cut into equal panels, so that the rule's accuracy does not fall with their number."""
_MOST_PANELS = 100
"""This bounds the work, as each quadrature point takes an assembly."""
_GAUSS_POINTS = 4
"""The number of quadrature points on each panel."""


class TimeSpan:
    """A quadrature rule in time: Gauss's rule on panels, which end where the steps do unless those are many.

    A steady problem has one time, with the weight 1. Taking a mean moves the clock, and does not move it back.

    Args:
        rule: The degree of the quadrature rule in space.
    """

    def __init__(self, formulation: Formulation, rule: int) -> None:
        self.assembler = formulation.assembler
        self.clock = formulation.clock
        self.rule = rule
        self.times = np.zeros(1)
        self.edges = np.zeros(1)
        self.shares = np.ones(1)
        self.length = 1.0
        grid = formulation.time
        if grid is not None:
            panels = min(grid.steps * math.ceil(_FEWEST_PANELS / grid.steps), _MOST_PANELS)
            points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
            self.edges = np.interp(np.linspace(0, grid.steps, panels + 1), np.arange(grid.steps + 1), grid.edges)
            widths = np.diff(self.edges)[:, None]
            self.length = grid.end
            self.times = np.ravel(self.edges[:-1, None] + (points + 1) / 2 * widths)
            self.shares = np.ravel(weights / 2 * widths / grid.end)

    def _at[T](self, times: Array, work: Callable[[], T]) -> Iterator[T]:
        for time in times:
            poll()
            self.clock.set(time)
            yield work()

    def mean(self, work: Callable[[], Array | float]) -> Array:
        """Return the mean over time of what some work gives at the clock's time."""
        values = self._at(self.times, work)
        return np.asarray(sum(share * value for share, value in zip(self.shares, values, strict=True)))

    def mean_of(self, functional: Form) -> float:
        """Return a functional's mean over time."""
        compiled = self.assembler.compile(functional)
        return float(self.mean(lambda: self.assembler.scalar(compiled)))

    def mean_field(self, field: Expr, part: Part) -> Expr:
        """Return a field's mean over time. It is known only at the points of `rule` on this part."""
        return self._reduced(field, part, self.mean)

    def envelope(self, field: Expr | None, part: Part, choose: np.ufunc) -> Expr | None:
        """Return a field's extreme over time. It is known only at the points of `rule` on this part.

        Args:
            field: A bound of a control, say. None is returned as it is.
            choose: `np.maximum` or `np.minimum`.
        """
        times = np.concatenate([self.times, self.edges])
        return self._reduced(field, part, lambda values: functools.reduce(choose, self._at(times, values)))

    def _reduced[F: Expr | None](
        self, field: F, part: Part, reduce: Callable[[Callable[[], Array]], Array]
    ) -> F | Expr:
        """Return a field with its values over time reduced to one at each point of `rule` on this part.

        Args:
            reduce: Takes a function that gives the values at the clock's time, and returns the reduced values.
        """
        if part.empty or not self.clock.moves(field):
            return field
        measure = part.measure(self.rule)
        if part.cell_type == basix.CellType.point:
            points = element("DG", part.cell_type, 0)
        else:
            points = quadrature_element(part.cell_type, degree=self.rule)
        space = fem.functionspace(self.assembler.mesh_of(part)[0], points)
        v = ufl.TestFunction(space)
        weights = self.assembler.vector(v * measure, space)
        load = self.assembler.compile(field * v * measure)

        def present_values() -> Array:
            return self.assembler.vector(load, space) / np.where(weights, weights, 1)

        return function(space, reduce(present_values))
