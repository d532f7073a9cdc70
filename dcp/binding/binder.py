"""Turning one datum, of whatever sort the user gave, into UFL on one mesh."""

from collections.abc import Callable, Hashable
from functools import cached_property, partial

import basix
import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem

from dcp.assembly.compile_cache import Constant, compile_expression
from dcp.assembly.form_keys import expression_key
from dcp.assembly.measures import Part
from dcp.binding.clock import Clock, may_jump_in_time
from dcp.binding.curve_loads import delivering_values
from dcp.binding.functions_of_time import FunctionsOfTime
from dcp.binding.interpolated_data import Where, curves_in, from_callable, from_file, rebased
from dcp.binding.present_state import PresentState
from dcp.binding.unknowns import Unknowns
from dcp.errors import InputError, errors_located_at
from dcp.forms.equation import Expr
from dcp.linalg.communicators import make_room
from dcp.measured.curves import Curves
from dcp.mesh.domain import Domain
from dcp.parallel import Array, anywhere
from dcp.problem.algebra import COORDINATES, JUMPING_OPERATIONS, NORMALS, STATE, TIME, ZERO, Formula, Number, to_ufl
from dcp.problem.values import ByRegion, DataFile, Datum, Given

type _Promotion = Callable[[Expr], Expr] | None  # makes a vector or a matrix of a scalar

INWARD = 1e-9
"""How far towards its cell's centre a point is moved, to put it on one side of a jump."""


class Binder:
    """Turns data into UFL on one domain, which is called binding them.

    Args:
        degree: The method's degree, which decides how finely sampled data are interpolated.
        cylindrical: Whether x is the radius of a body of revolution.
        clock: The time that the bound data follow.
        state: The state at which they are taken, where they depend on it.
        unknowns: The controls that they may use by name.
    """

    def __init__(
        self, domain: Domain, degree: int, cylindrical: bool, clock: Clock, state: PresentState, unknowns: Unknowns
    ) -> None:
        self.unknowns = unknowns
        self.domain = domain
        self.degree = degree
        self.cylindrical = cylindrical
        self.clock = clock
        self.state = state
        self._everywhere = Where(np.ones(domain.local_cells, dtype=bool))
        self.x = ufl.SpatialCoordinate(domain.mesh)
        self.n = ufl.FacetNormal(domain.mesh)
        self._shared: dict[float, Expr] = {}
        self._compiled: dict[Hashable, tuple[Expr, fem.Expression]] = {}
        self._functions_of_time = FunctionsOfTime(domain.mesh, clock)
        self.curves: dict[int, Curves] = {}
        """The data that are a file's curve in time, by the `id` of the datum."""
        self.samples: dict[int, Array] = {}
        """The present values of the data that came from a file or a callable, by the `id` of the datum."""

    def constant(self, value: float | Array) -> Constant:
        """Return a number as a form takes it, so that another value needs no new compilation."""
        return Constant(self.domain.mesh, value)

    def shared_constant(self, value: float) -> Expr:
        """Return the same constant each time that this number is asked for, so that a kept form is recognised."""
        if value not in self._shared:
            self._shared[value] = self.constant(value)
        return self._shared[value]

    @property
    def one(self) -> Expr:
        """The shared constant 1."""
        return self.shared_constant(1.0)

    def at_quadrature_points(self, expression: Expr, degree: int) -> fem.Expression:
        """Return an expression compiled for the points of the cells' rule of this degree. This is collective.

        It is kept, as a problem in time samples its coefficients at every node.
        """
        key = (expression_key(expression), degree)
        if key not in self._compiled:
            points, _ = basix.make_quadrature(self.domain.cell_type, degree)
            self._compiled[key] = (expression, compile_expression(self.domain.comm, expression, points))
        return self._compiled[key][1]

    def cellwise(self, values: Array) -> fem.Function:
        """Return a function that is constant on each cell.

        Args:
            values: A number, a vector or a matrix for each owned and ghost cell.
        """
        make_room(self.domain.comm)
        piecewise_constant = element("DG", self.domain.cell_type, 0, shape=values.shape[1:] or None)
        space = fem.functionspace(self.domain.mesh, piecewise_constant)
        result = fem.Function(space)
        result.x.array.reshape(values.shape)[space.dofmap.list[:, 0]] = values
        return result

    @cached_property
    def t(self) -> Expr:
        """The time. UFL can differentiate by it."""
        return ufl.variable(self.clock.constant(self.domain.mesh, float))

    @cached_property
    def _one_sided_t(self) -> Expr:
        """The time, moved a little into the step, so that a step sees its own side of a jump on its end."""
        return self.t - self.clock.constant(self.domain.mesh, lambda _: self.clock.lead)

    @cached_property
    def _one_sided_x(self) -> Expr:
        """The coordinates, moved a little into the cell, so that each side of a facet sees its own side of a jump."""
        return self.x + INWARD * (self.cellwise(self.domain.midpoints) - self.x)

    def scalar(self, datum: Datum, part: Part, at_nodes: bool = False, instant: bool = False) -> Expr:
        """Bind a scalar datum.

        Args:
            datum: As the problem states it.
            part: Where it is needed.
            at_nodes: Let each cell see its own side of a formula's jump.
            instant: Take a file's curve at the very time of each node, as befits a bound or a target. Otherwise the
                nodes get the values that deliver the curve's integral over each step.
        """
        where = Where(part.cells)
        if part.on_boundary:
            where = Where(part.cells, facets=part.mask)
        value = self._bind(datum, where, coefficient=at_nodes and isinstance(datum, Formula), instant=instant)
        return self._shaped(value, [()], "one value")

    def reaction(self, datum: Datum) -> Expr:
        """Bind a scalar coefficient, such as the reaction or the capacity."""
        return self._shaped(self._bind(datum, self._everywhere, coefficient=True), [()], "one value")

    def convection(self, datum: Datum) -> Expr:
        """Bind a velocity. The number 0 stands for the zero vector."""
        d = self.domain.dimension
        value = self._bind(
            datum, self._everywhere, coefficient=True, promote=lambda scalar: ufl.as_vector([scalar] * d)
        )
        if isinstance(value, ufl.classes.Zero) and not value.ufl_shape:
            return ufl.zero(d)
        if d == 1 and not value.ufl_shape:
            value = ufl.as_vector([value])
        value = self._shaped(value, [(d,)], f"a list of {d} values on this {d}D mesh")
        if self.cylindrical:
            # UFL drops the divergence of a constant at once, but around an axis a constant radial flow has one.
            return value + self.constant(0.0) * self.x
        return value

    def diffusion(self, datum: Datum) -> Expr:
        """Bind a diffusion, which is a scalar or a matrix."""
        d = self.domain.dimension
        value = self._bind(datum, self._everywhere, coefficient=True, promote=lambda scalar: scalar * ufl.Identity(d))
        value = self._shaped(value, [(), (d, d)], f"one value, or a {d}×{d} matrix as a list of rows")
        if isinstance(value, ufl.classes.Zero):
            return self.constant(np.zeros(value.ufl_shape))
        return value

    def term(self, datum: Datum, variable: str, on_boundary: bool) -> Callable[[Expr], Expr]:
        """Return a term of the cost or of the equation as a function of the state or the control.

        Args:
            variable: What a formula calls the function's argument: "state" or "control".
            on_boundary: Whether the term is integrated over a boundary, so that it may use the normal.
        """
        if isinstance(datum, ByRegion):
            return lambda value: self._by_region(
                datum, self._everywhere, lambda piece, _: self.term(piece, variable, on_boundary)(value), promote=None
            )
        if isinstance(datum, Given):
            return lambda value: self._shaped(self._given_term(datum, value), [()], "one value")
        variables = self._variables(datum, self.x, on_boundary)
        assert isinstance(datum, Number | Formula)
        return lambda value: self._formula(datum, {**variables, variable: value})

    def _formula(self, node: Number | Formula, variables: dict[str, Expr]) -> Expr:
        """Return a number or a formula as UFL, given the UFL of each of its variables."""
        if isinstance(node, Number):
            return self.constant(node.value)
        return to_ufl(node, variables, self.constant, partial(self._functions_of_time.expansion, node))

    def _given_term(self, datum: Given, value: Expr) -> Expr:
        """Apply a term that the user gave as a Python function to a state or a control."""
        if isinstance(datum.value, ufl.core.expr.Expr):
            raise InputError("a term is a function of one UFL variable, such as lambda y: y**4.")
        stand_in = ufl.Constant(self.domain.mesh)
        return ufl.replace(rebased(ufl.as_ufl(datum.value(stand_in)), self.domain), {stand_in: value})

    @staticmethod
    def _shaped(value: Expr, shapes: list[tuple[int, ...]], expected: str) -> Expr:
        """Return a value, or refuse it if it has the wrong shape.

        Args:
            shapes: The UFL shapes that are allowed; () is a scalar's.
            expected: Those shapes in words, for the message.
        """
        if value.ufl_shape not in shapes:
            given = "×".join(map(str, value.ufl_shape)) or "1"
            raise InputError(f"expected {expected}, not {given}.")
        return value

    def _variables(self, datum: Datum, x: Expr, on_boundary: bool) -> dict[str, Expr]:
        """Return the coordinates, the normal, the time and the unknowns by name. Refuse a formula in others.

        Args:
            x: What stands for the coordinates: the true ones, or those moved a little into the cell.
            on_boundary: Whether the datum is on the boundary, which alone has a normal.
        """
        d = self.domain.dimension
        variables = {name: x[i] for i, name in enumerate(COORDINATES[:d])}
        variables |= {name: self.n[i] for i, name in enumerate(NORMALS[:d]) if on_boundary}
        if not isinstance(datum, Formula):
            return variables
        if TIME in datum.names:
            variables[TIME] = self._one_sided_t if may_jump_in_time(datum) else self.t
        missing = sorted(datum.names.intersection(COORDINATES + NORMALS).difference(variables))
        if missing:
            reason = f"the mesh is {d}D"
            if missing[0] in NORMALS[:d]:
                reason = "this datum is not on the boundary"
            raise InputError(f'there is no "{missing[0]}" here: {reason}.')
        return variables | self.unknowns.variables

    def _bind(
        self, datum: Datum, where: Where, coefficient: bool, promote: _Promotion = None, instant: bool = False
    ) -> Expr:
        """Return any sort of datum as UFL.

        Args:
            coefficient: Whether it is also read on facets, where each side must see its own value.
            promote: Gives a region's scalar the shape of the other regions' values.
            instant: Whether a file's curve is taken at the very time of each node.
        """
        on_boundary = where.facets is not None
        match datum:
            case Number():
                return ufl.zero() if datum == ZERO else self.constant(datum.value)
            case Formula():
                x = self.x
                if coefficient and datum.names.intersection(JUMPING_OPERATIONS):
                    x = self._one_sided_x
                variables = self._variables(datum, x, on_boundary)
                if STATE in datum.names:
                    variables[STATE] = self.state.function
                return self._formula(datum, variables)
            case tuple():
                entries = [self._bind(entry, where, coefficient) for entry in datum]
                if len({entry.ufl_shape for entry in entries}) != 1:
                    raise InputError("this list is empty, or its rows differ in length.")
                return ufl.as_tensor(entries)
            case ByRegion():
                bind = partial(self._bind, coefficient=coefficient, instant=instant)
                return self._by_region(datum, where, bind, promote)
            case DataFile():
                curves = curves_in(datum, self.domain, self.clock.end)
                if curves is not None:
                    return self.curve(datum, curves, instant)
                timed = self.clock.end is not None
                degree = 1 if coefficient else self.degree
                field = from_file(datum, self.domain, degree, where, timed)
                self.samples[id(datum)] = field.x.array
                return field
            case Given(value=ufl.core.expr.Expr() as value):
                if not on_boundary and ufl.algorithms.extract_type(value, ufl.classes.GeometricFacetQuantity):
                    raise InputError("this datum is not on the boundary, so it cannot use the normal.")
                return rebased(value, self.domain)
            case Given(value=value):
                field = from_callable(value, self.domain, self.degree + 2)
                self.samples[id(datum)] = field.x.array
                return field
        raise AssertionError(datum)

    def curve(self, datum: DataFile, curves: Curves, instant: bool) -> Expr:
        """Return a file's curve as its tangent at the present time, so that its derivative by `t` is right too.

        Args:
            instant: Take the curve's value at the very time of each node, and not its `delivering_values`.
        """
        clock = self.clock
        assert clock.grid is not None
        at_nodes = None
        if not instant:
            at_nodes = delivering_values(curves.curves[0], clock.grid)

        def present(time: float) -> float:
            if at_nodes is None or clock.node is None:
                return curves.at(time)[0]
            return at_nodes[clock.node]

        of_time = partial(clock.constant, self.domain.mesh)
        value = of_time(present)
        slope = of_time(lambda time: curves.slopes(time)[0])
        self.curves[id(datum)] = curves
        self.samples[id(datum)] = value.value
        return value + slope * (self.t - of_time(float))

    def _by_region(self, datum: ByRegion, where: Where, bind: Callable[..., Expr], promote: _Promotion) -> Expr:
        """Return the expression that takes each region's own value in its cells. Refuse overlaps and gaps.

        Args:
            where: The cells that must each lie in one of the regions.
            bind: Returns the UFL of one region's datum, given that datum and its `Where`.
            promote: Gives a region's scalar the shape of the other regions' values.
        """
        domain = self.domain
        which = self._piece_of_cells([name for name, _ in datum.pieces])
        if anywhere(domain.comm, where.cells & (which < 0)):
            raise InputError("some cells are in none of these regions. Give them a value with rest = ...")
        values = []
        for i, (name, piece) in enumerate(datum.pieces):
            with errors_located_at(name):
                values.append(bind(piece, where.within(domain, which == i)))
        if promote and any(value.ufl_shape for value in values):
            values = [value if value.ufl_shape else promote(value) for value in values]
        if len({value.ufl_shape for value in values}) != 1:
            raise InputError("the regions' values differ in shape.")
        return self._piecewise([piece for _, piece in datum.pieces], values, which)

    def _piece_of_cells(self, names: list[str]) -> Array:
        """Return for each cell the number of its region among these, or −1. Refuse regions that overlap."""
        domain = self.domain
        which = np.full(domain.local_cells, -1)
        for i, name in enumerate(names):
            if name == "rest":
                continue
            cells = domain.cells([name])
            taken = cells & (which >= 0)
            if anywhere(domain.comm, taken):
                other = names[max(domain.comm.allgather(which[taken].max(initial=0)))]
                raise InputError(f'the regions "{other}" and "{name}" overlap, but a cell takes one value.')
            which[cells] = i
        if "rest" in names:
            which[which < 0] = names.index("rest")
        return which

    def _piecewise(self, pieces: list[Datum], values: list[Expr], which: Array) -> Expr:
        """Return the expression that takes each piece's value in that piece's cells.

        The pieces that are plain numbers become one function, so that their count does not change the form.

        Args:
            pieces: The regions' data as the problem states them.
            values: The UFL of each piece.
            which: For each owned and ghost cell, the number of its piece.
        """
        plain = [isinstance(piece, Number) and not value.ufl_shape for piece, value in zip(pieces, values, strict=True)]
        choices = [value for value, is_plain in zip(values, plain, strict=True) if not is_plain]
        choice_of_piece = np.where(plain, len(choices), np.cumsum(np.logical_not(plain)) - 1)
        if any(plain):
            numbers = np.array([piece.value if isinstance(piece, Number) else 0.0 for piece in pieces])
            if numbers.any():
                choices.append(self.cellwise(numbers[which]))
            else:
                choices.append(ufl.zero())
        if len(choices) == 1:
            return choices[0]
        return _chosen(self.cellwise(choice_of_piece[which]), choices, 0)


def _chosen(marker: Expr, choices: list[Expr], first: int) -> Expr:
    """Return `choices[marker - first]` by bisection. A chain of conditions would be too deep for UFL's recursion.

    Args:
        marker: The number of each cell's choice, as a function that is constant on each cell.
        first: The number that `choices[0]` has in `marker`.
    """
    if len(choices) == 1:
        return choices[0]
    half = len(choices) // 2
    lower = _chosen(marker, choices[:half], first)
    upper = _chosen(marker, choices[half:], first + half)
    return ufl.conditional(ufl.lt(marker, first + half - 0.5), lower, upper)
