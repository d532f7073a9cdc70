"""Finding formulas that the mesh or the time steps do not resolve: a spot within a cell, a pulse between two nodes."""

import math
from collections.abc import Iterator

import basix
import numpy as np

from dcp.assembly.bricks import Bricks, CubeRule, PartBricks, cell_rule
from dcp.assembly.measures import Part
from dcp.assembly.quadrature_error import QuadratureError, quadrature_error
from dcp.binding.clock import may_jump_in_time
from dcp.binding.data_ranges import box_of, pieces_of
from dcp.binding.data_records import Stated
from dcp.discretize.formulation import Formulation
from dcp.errors import place
from dcp.parallel import Array
from dcp.problem.algebra import COORDINATES, NORMALS, STATE, TIME, Formula, Node, Number, with_numbers
from dcp.problem.intervals import Interval, enclosure
from dcp.time_stepping.time_grid import TimeGrid

_LOADS = ("source", "neumann", "gain", "offset", "strength", "value")
"""The last words of the keys whose integral is what arrives in the body. "value" is that of a given control."""
_COEFFICIENTS = ("diffusion", "convection", "reaction", "capacity", "robin")
"""The last words of the keys that are integrated by the operator's rule, and not by that of the loads."""
_POINTWISE = ("lower", "upper")
"""Bounds are meant to hold at the nodes alone."""
_LOST_LOAD = 0.01
"""A load gets a warning if its integral is off by this share."""
_LOST_SHAPE = 0.2
"""Any datum gets one if its integrals over the cells or steps are off by this share of its variation."""
_LOST_BY_EULER = 0.15
"""Implicit Euler misses a share of every smooth load, which is the scheme's error. This much gets a warning."""
_ROUND_OFF = 1e-9
"""An error of up to this share of a datum's size is round-off. A constant datum has no variation to compare it with."""
_ONE_SIDED = 3
"""The errors of a moving source have mostly one sign if their sizes add up to at most so many times their sum."""
_ZOOMS = 5
"""How often the search for a formula's liveliest time narrows down to one of its intervals."""
_INTERVALS = 64
"""Into so many intervals that search cuts its span each time."""
_PLACES = 16
"""A formula's course in time is examined in so many cells where it varies most, and in as many others."""
_INSIDE = 1e-9
"""How far within a step its ends are read, as a share of its length."""


def unresolved_data(formulation: Formulation, state: float) -> Iterator[str]:
    """Yield a warning for each of the problem's formulas that the quadrature misses. This is collective.

    Args:
        state: A value that the state takes. A formula in the state is judged at that one.
    """
    for key, stated in formulation.data.stated.items():
        role = key.rpartition(".")[2]
        if not key.startswith("exact.") and role not in _POINTWISE:
            yield from unresolved_datum(formulation, key, stated, role, state)


def unresolved_datum(
    formulation: Formulation, name: str, stated: Stated, role: str, state: float = 0.0
) -> Iterator[str]:
    """Yield the warnings for one datum: at most one for the mesh, and one for the time steps.

    Args:
        name: What the warnings call the datum.
        role: The last word of its key, such as "source".
        state: The value of the state, if the datum depends on it.
    """
    pieces = pieces_of(stated.datum, stated.part)
    numbers = {STATE: state, **formulation.data.unknowns.typical_values()}
    at_state = [(with_numbers(each, numbers), part) for each, part in pieces if isinstance(each, Formula)]
    formulas = [(each, part) for each, part in at_state if isinstance(each, Formula)]
    is_load = role in _LOADS
    degree = formulation.operator_degree if role in _COEFFICIENTS else formulation.load_degree
    for formula, part in formulas:
        error = _error_in_space(formulation, formula, part, degree, stated.time)
        if error is None:
            continue
        finding = _finding(error, is_load)
        if finding:
            yield (
                f"{name}: the mesh does not resolve this formula near {place(error.place)}, and {finding}. Refine the "
                f"mesh there, or let its cells follow the formula's jumps.{_cure_for_a_spot(role)}"
            )
            break
    if formulation.time is None or stated.time is not None:
        return
    for formula, part in formulas:
        if TIME not in formula.names:
            continue
        warning = _warning_in_time(formulation.time, formula, part, is_load)
        if warning:
            yield f"{name}: {warning}"
            break


def _cure_for_a_spot(role: str) -> str:
    if role == "source":
        return " A very small spot is better given in state.point_sources."
    return ""


def _finding(error: QuadratureError, is_load: bool) -> str | None:
    """Return the words for an error that deserves a warning, or None.

    Args:
        is_load: Whether the datum's integral matters too, and not only its shape.
    """
    if error.gross <= _ROUND_OFF * error.size:
        return None
    if is_load and abs(error.net) > _LOST_LOAD * error.size:
        return f"what arrives is off by about {_percent(abs(error.net) / error.size)}"
    if error.gross > _LOST_SHAPE * error.variation:
        return f"about {_percent(min(error.gross / error.variation, 1))} of its variation is lost"
    return None


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%"


def _error_in_space(
    formulation: Formulation, formula: Formula, part: Part, degree: int, time: float | None
) -> QuadratureError | None:
    """Return what a quadrature rule misses of a formula on a part; None if it can miss nothing in space.

    Args:
        degree: That of the rule.
        time: The only time at which the formula counts. With None, the worst of a few times is taken.
    """
    if part.cell_type == basix.CellType.point or not formula.names.intersection(COORDINATES):
        return None
    if part.domain.affine and _degree_in_space(formula) + formulation.assembler.extra_degree <= degree:
        return None
    times = [time or 0.0]
    if time is None and formulation.time is not None and TIME in formula.names:
        nodes = formulation.time.times
        times = [_liveliest_time(formula, part, formulation.time.end), nodes[len(nodes) // 4], nodes[-1]]
    rule = cell_rule(part.cell_type, degree)
    comm = formulation.domain.comm
    cylindrical = formulation.spec.cylindrical
    errors = [quadrature_error(comm, formula, PartBricks(part, cylindrical, each), rule) for each in times]
    worst = max(errors, key=lambda each: each.gross)
    return worst._replace(size=max(each.size for each in errors), variation=max(each.variation for each in errors))


def _degree_in_space(node: Node) -> float:
    """Return a bound on a formula's degree as a polynomial in the coordinates. It is infinite if it may be none."""
    if isinstance(node, Number) or not node.names.intersection(COORDINATES):
        return 0
    if node.name in COORDINATES:
        return 1
    degrees = list(map(_degree_in_space, node.arguments))
    if node.name in ("+", "neg"):
        return max(degrees)
    if node.name == "*" or (node.name == "/" and degrees[1] == 0):
        return sum(degrees)
    exponent = node.arguments[-1]
    if node.name == "^" and isinstance(exponent, Number) and exponent.value > 0 and exponent.value % 1 == 0:
        return degrees[0] * exponent.value
    return math.inf


def _liveliest_time(formula: Formula, part: Part, end: float) -> float:
    """Return a time at which the formula varies most over the part, also if that is only during a brief pulse."""
    box = box_of(part)
    edges = np.array([0.0, end])
    for _ in range(_ZOOMS):
        edges = np.linspace(edges[0], edges[-1], _INTERVALS + 1)
        low, high = enclosure(formula, box | {TIME: Interval(edges[:-1], edges[1:])})
        with np.errstate(invalid="ignore"):
            spreads = np.broadcast_to(np.nan_to_num(high - low), len(edges) - 1)
        widest = np.flatnonzero(spreads == spreads.max())
        middle = widest[len(widest) // 2]
        edges = edges[middle : middle + 2]
    return float(edges.mean())


class _StepsAtPlaces:
    """Each time step at each of some places, as bricks along the time axis that are made on demand.

    Args:
        places: The value of each variable but the time, at each place.
        count: The number of places, which an empty `places` does not tell.
    """

    def __init__(self, grid: TimeGrid, places: dict[str, Array], count: int) -> None:
        self.grid = grid
        self.places = places
        self.count = count

    def __len__(self) -> int:
        return self.count * self.grid.steps

    def __getitem__(self, chosen: Array) -> Bricks:
        where, steps = np.divmod(chosen, self.grid.steps)
        corners = np.column_stack([self.grid.edges[steps], self.grid.edges[steps + 1]])
        return Bricks(corners[:, :, None], (TIME,), {name: values[where] for name, values in self.places.items()})


def _steps_at_places(grid: TimeGrid, formula: Formula, part: Part) -> _StepsAtPlaces:
    """Return the steps at the centres of a few of this rank's cells, or just once if the formula is uniform."""
    if not formula.names.intersection(COORDINATES + NORMALS):
        return _StepsAtPlaces(grid, {}, int(part.domain.comm.rank == 0))
    cells = PartBricks(part)
    bricks = cells[np.arange(len(cells))]
    places = dict(zip(bricks.axes, bricks.centres.T, strict=True))
    places |= {name: values for name, values in bricks.fixed.items() if name != TIME}
    ranges = {name: Interval(values, values) for name, values in places.items()}
    low, high = enclosure(formula, ranges | {TIME: Interval(np.float64(0), np.float64(grid.end))})
    with np.errstate(invalid="ignore"):
        order = np.argsort(np.broadcast_to(high - low, len(bricks)), kind="stable")
    others = np.random.default_rng(0).permutation(len(bricks))
    chosen = np.union1d(order[-_PLACES:], others[:_PLACES])
    return _StepsAtPlaces(grid, {name: values[chosen] for name, values in places.items()}, len(chosen))


def _warning_in_time(grid: TimeGrid, formula: Formula, part: Part, is_load: bool) -> str | None:
    """Return the warning for a formula that the nodes in time miss, without the datum's name; or None."""
    comm = part.domain.comm
    steps = _steps_at_places(grid, formula, part)
    nodes = np.minimum(grid.in_step, 1 - _INSIDE)
    error = quadrature_error(comm, formula, steps, CubeRule(nodes[:, None], np.full(len(nodes), 1 / len(nodes))))
    if formula.names.intersection(COORDINATES) and abs(error.net) < error.gross / _ONE_SIDED:
        is_load = False  # a moving source errs both ways, and the few places cannot tell the sum
    finding = _finding(error, is_load)
    if finding and grid.degree == 0 and not may_jump_in_time(formula):
        # What the trapezoidal rule gets right is the first-order error of implicit Euler, and no lost datum.
        trapezoid = CubeRule(np.array([[_INSIDE], [1 - _INSIDE]]), np.array([0.5, 0.5]))
        is_large = is_load and abs(error.net) > _LOST_BY_EULER * error.size
        if not is_large and not _finding(quadrature_error(comm, formula, steps, trapezoid), is_load):
            return None
    if finding is None:
        return None
    return (
        f"the time steps do not resolve this formula near t = {error.place[0]:.4g}, and {finding}. It is read only at "
        "the steps' nodes. Take more steps, and let its jumps fall on their ends."
    )
