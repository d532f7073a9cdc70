"""The state's values at its nodes, its bounds there, and where it touches them."""

import numpy as np
from dolfinx import fem

from dcp.assembly.assembler import Assembler, function, owned_size
from dcp.assembly.points import owned_columns
from dcp.discretize.formulation import Formulation
from dcp.discretize.maps.nodal_dirichlet import at_nodes, fixed_values
from dcp.discretize.maps.unknown_map import UnknownMap
from dcp.discretize.solution import ContactSolution
from dcp.errors import InputError, place
from dcp.linalg.matrices import Mat
from dcp.linalg.rows import diagonal_rows
from dcp.mesh.shared_sums import shared_sums
from dcp.model.iterate import Iterate
from dcp.model.state_bounds import ACCURACY, Infeasible, StateBounds
from dcp.parallel import Array, anywhere, first, largest, total, totals
from dcp.problem.algebra import Formula


class StateNodes:
    """The map from a system's unknowns to the values at the nodes of the block named state.

    It is the `Nodes` of the solvers, which explains its methods.
    """

    def __init__(self, formulation: Formulation, unknowns: UnknownMap) -> None:
        self.state, self.unknowns, self.comm = formulation.state, unknowns, formulation.domain.comm
        self.are_unknowns = not formulation.method.reconstructed
        start = sum(self.state.sizes[: self.state.index])
        self.entries = slice(start, start + self.state.sizes[self.state.index])

    def values(self, y: Array) -> Array:
        return self.unknowns.expand(y)[self.entries]

    def _in_all_blocks(self, values: Array) -> Array:
        result = np.zeros(sum(self.state.sizes))
        result[self.entries] = values
        return result

    def load(self, forces: Array) -> Array:
        return self.unknowns.gradient(self._in_all_blocks(forces))

    def matrix(self, stiffness: Array) -> Mat:
        shares = self.state.split(self._in_all_blocks(stiffness))
        return self.unknowns.hessian([diagonal_rows(self.comm, share) for share in shares])

    def place_of(self, flags: Array) -> str | None:
        """Return the place of a flagged node, if any rank has one."""
        if not anywhere(self.comm, flags):
            return None
        points = self.state.scalar.tabulate_dof_coordinates()[: len(flags), : self.state.assembler.domain.dimension]
        point = first(self.comm, np.where(np.abs(points) > 1e-14 * self.state.assembler.domain.size, points, 0)[flags])
        return None if point is None else place(point)

    def infeasible(self, multipliers: Array) -> Infeasible:
        above, below = largest(self.comm, multipliers), largest(self.comm, -multipliers)
        key, side, other = ("upper", 1, "lower") if above >= below else ("lower", -1, "upper")
        where = self.place_of(side * multipliers == max(above, below))
        if min(above, below) > 1e-3 * max(above, below):
            where = f"{where} while it meets state.{other} at {self.place_of(-side * multipliers == min(above, below))}"
        return Infeasible(
            f"state.{key}: this bound cannot be met: no admissible control keeps the state "
            f"{'below' if side > 0 else 'above'} it at {where}. Widen it or the controls' bounds, or narrow "
            "state.bounded_region."
        )


class _CellNodes:
    """The nodes of the bounded region, once for each cell that has them, so that each sees its own side of a jump."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self.part, domain = formulation, formulation.layout.bounded_region, formulation.domain
        self.assembler, self.space = Assembler(domain), fem.functionspace(domain.mesh, ("DG", formulation.degree))
        self.measure, state = at_nodes(self.part, self.space), formulation.state.scalar
        own, theirs = (each.dofmap.list[: domain.owned_cells].ravel() for each in (self.space, state))
        sizes = self.assembler.node_weights(self.space, self.measure)[own]
        if formulation.spec.cylindrical:  # the nodes' own radii would leave those on the axis no share
            sizes *= np.repeat(domain.midpoints[: domain.owned_cells, 0], state.element.space_dimension)
        self.own, self.theirs, self.sizes = own[sizes > 0], theirs[sizes > 0], sizes[sizes > 0]
        """For each node: its number in the discontinuous space, its number in the state's, and its weight."""

    def _summed(self, values: Array) -> Array:
        """Add up values, one for each of these nodes, at the state's owned and ghost nodes."""
        return shared_sums(self.formulation.state.scalar.dofmap.index_map, self.theirs, values)

    def shares(self) -> Array:
        """Return each owned node's share of the region's size.

        The integral of the node's basis function would not do, as it may be 0.
        """
        size = self.formulation.assembler.scalar(1 * self.part.measure(2)) / total(self.assembler.comm, self.sizes)
        return size * self._summed(self.sizes)[: owned_size(self.formulation.state.scalar)]

    def bound(self, key: str, side: int) -> Array:
        """Return state.lower (side -1) or state.upper (+1) at the owned nodes. At a jump, the tighter value counts."""
        formulation, size = self.formulation, owned_size(self.formulation.state.scalar)
        if (datum := getattr(formulation.settings.state, key)) is None:
            return np.full(size, side * np.inf)
        data = formulation.data  # only a formula needs binding anew, for each cell to see its own side of a jump
        field = (
            data.binder.scalar(datum, self.part, at_nodes=True) if isinstance(datum, Formula) else getattr(data, key)
        )
        values = side * self.assembler.nodal(field, self.space, self.measure)[self.own]
        if anywhere(self.assembler.comm, faulty := ~np.isfinite(values)):
            points = self.space.tabulate_dof_coordinates()[self.own[faulty], : formulation.domain.dimension]
            point = first(self.assembler.comm, points)
            raise InputError(f"state.{key}: this is not a finite number at {place(() if point is None else point)}.")
        counted = np.ones(len(values), dtype=bool)
        while True:  # ranks can only add up at the nodes that they share, so drop what is above the mean
            counts, sums = self._summed(counted), self._summed(counted * values)
            means = np.divide(sums, counts, out=np.full(len(counts), np.inf), where=counts > 0)
            above = counted & (values - means[self.theirs] > 1e-13 * np.abs(values))
            if not anywhere(self.assembler.comm, above):
                return side * means[:size] + 0.0  # the sum turns -0 into 0
            counted &= ~above


def state_bounds(formulation: Formulation, unknowns: UnknownMap) -> StateBounds | None:
    """Return the state's bounds, if it has any. Refuse those that contradict each other or a Dirichlet value."""
    comm = formulation.domain.comm
    if not formulation.settings.state.bounded:
        return None
    nodes, region = StateNodes(formulation, unknowns), _CellNodes(formulation)
    lower, upper, shares = region.bound("lower", -1), region.bound("upper", 1), region.shares()
    with np.errstate(invalid="ignore"):
        if where := nodes.place_of(lower - upper > 1e-14 * np.abs(upper)):
            raise InputError(f"state: the bounds cannot be met: lower is above upper, for one at {where}.")
    given = _given_values(formulation)
    _refuse_point_sources(formulation, np.isfinite([lower, upper]), np.isnan(given))
    slack = 1e-12 * max(largest(comm, np.abs(np.nan_to_num(given))), 0)
    for key, beyond in (("lower", given < lower - slack), ("upper", given > upper + slack)):
        if where := nodes.place_of(beyond):
            raise InputError(
                f"state.{key}: this bound cannot be met: the boundary's Dirichlet value is beyond it at {where}. "
                "Widen it, or keep state.bounded_region away from there."
            )
    # A weakly imposed value is missed by the mesh's error. Where it lies at a bound, no control must be spent on that.
    stated = np.array([np.minimum(lower, upper), upper])
    lower, upper = np.where(np.isnan(given), stated, [[-np.inf], [np.inf]])
    return StateBounds(comm, nodes, lower, upper, shares, stated)


def _refuse_point_sources(formulation: Formulation, bounded: Array, unknown: Array) -> None:
    """Refuse a bound that a point source drives the state through.

    The state is infinite there. Its values at the nodes are not, so a result would depend only on the mesh. `bounded`
    has the masks of the nodes with a lower and with an upper bound, and `unknown` that of those without a given value.
    """
    if (sources := formulation.data.point_sources) is None or formulation.domain.dimension == 1:
        return
    located, space, comm = sources.located, formulation.state.scalar, formulation.domain.comm
    values = owned_columns(located.evaluation(space), space)
    strength = sources.strength * (np.abs(totals(comm, values @ unknown)) > 1e-6)  # none on a Dirichlet boundary
    for key, side, nodes in zip(("lower", "upper"), (-1, 1), bounded, strict=True):
        if (within := (np.abs(totals(comm, values @ nodes) - 1) < 1e-6) & (side * strength > 0)).any():
            raise InputError(
                f"state.{key}: this bound cannot be met: the state is infinite at the point source at "
                f"{place(located.points[within][0])}. Keep state.bounded_region away from it, or spread the source."
            )


def _given_values(formulation: Formulation) -> Array:
    """Return the given Dirichlet values at the state's owned nodes, also of cells that only touch those facets."""
    if formulation.layout.fixed.empty:
        return np.full(owned_size(formulation.state.scalar), np.nan)
    own, space = formulation.state.scalar, fem.functionspace(formulation.domain.mesh, ("Lagrange", formulation.degree))
    shared = function(space, fixed_values(formulation.data, formulation.assembler, space)).x.array
    values = np.empty(own.dofmap.list.max(initial=-1) + 1)
    values[own.dofmap.list] = shared[space.dofmap.list]
    return values[: owned_size(own)]


def contact_of(space: fem.FunctionSpace, bounds: StateBounds, at: Iterate) -> ContactSolution:
    """Return the contact set and the multiplier as functions. Given controls have no multiplier."""
    values = bounds.nodes.values(at.y)
    near = 10 * ACCURACY * bounds.range_of(values)
    multipliers = np.zeros(owned_size(space)) if at.multipliers is None else at.multipliers
    touching = (values >= bounds.upper - near).astype(float) - (values <= bounds.lower + near)
    density = np.divide(multipliers, bounds.weights, out=np.zeros(len(values)), where=bounds.weights > 0)
    active = np.where(multipliers == 0, touching, np.sign(multipliers))
    shown = np.where(np.isfinite(bounds.lower) | np.isfinite(bounds.upper), values, np.clip(values, *bounds.stated))
    functions = function(space, active, "contact"), function(space, density, "multiplier")
    return ContactSolution(*functions, multipliers, shown)
