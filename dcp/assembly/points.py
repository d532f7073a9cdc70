"""A function's values at given points, as a sparse matrix."""

import numpy as np
from dolfinx import fem, geometry
from scipy import sparse

from dcp.errors import InputError, place
from dcp.mesh.cell_maps import CellMaps, invert_jacobians, reference_facets
from dcp.mesh.distribute import global_numbers
from dcp.mesh.domain import Domain
from dcp.parallel import Array, minima, totals

_NEWTON_STEPS = 12
"""The most steps that are taken to find a point's reference coordinates."""
_AT_REST = 1e-14
"""Newton's method stops for a point whose reference coordinates change by less than this."""
_CONVERGED = 1e-6
"""A point whose last Newton step was longer than this has not been found in the cell."""
_BULGE = 0.2
"""How far a curved cell may reach beyond the box of its nodes, as a share of the largest cell's size."""
_REACH = 1.5
"""A cell is not tried for a point that is further from its midpoint than this many times its size."""
_TOUCHING = 1e-9
"""A cell holds a point that is this near to it, as a share of the cell's size."""
_NEAR = 1e-4
"""A point that no cell holds may lie this share of a cell's size outside the mesh.

Coordinates on a slanted boundary have only so many digits.
"""
_BATCH = 20_000
"""So many points are located at a time. Each has tens of candidate cells in 3D, which would fill the memory."""


class LocatedPoints:
    """Points, the same on every rank, with the owned cells that hold each. A point outside the mesh is refused.

    The attributes have an entry for each pair of a point and an owned cell that holds it.

    Args:
        points: One point a row.
        names: What to call the points in an error.

    Attributes:
        numbers: The point's number.
        cells: The cell's number.
        reference: The point's place in the reference cell.
        shares: The pair's weight: a discontinuous function's value at a point is the mean over the cells that hold it.
    """

    def __init__(self, domain: Domain, points: Array, names: list[str] | None = None) -> None:
        self.domain = domain
        self.points = points
        self._last_evaluation: tuple[fem.FunctionSpace, sparse.csr_array] | None = None
        numbers, cells, reference, gaps = _near_cells(domain, points)
        nearest = np.full(len(points), np.inf)
        np.minimum.at(nearest, numbers, gaps)
        nearest = minima(domain.comm, nearest)
        outside = np.flatnonzero(~(nearest <= _NEAR))
        if len(outside):
            raise _outside_error(domain, points, outside, names)
        held = gaps <= nearest[numbers] + _TOUCHING
        self.numbers = numbers[held]
        self.cells = cells[held]
        self.reference = reference[held]
        holders = totals(domain.comm, np.bincount(self.numbers, minlength=len(points)))
        self.shares = 1 / holders[self.numbers]

    def evaluation(self, space: fem.FunctionSpace) -> sparse.csr_array:
        """Return the whole matrix from a scalar function's coefficients to its values: a short row for each point.

        The last one is kept, as a problem in time asks for it at every node. So the caller must not change it.
        """
        if self._last_evaluation is None or self._last_evaluation[0] is not space:
            matrix = self._matrix(space, self.numbers, self.cells, self.reference, self.shares)
            self._last_evaluation = (space, matrix)
        return self._last_evaluation[1]

    def on_facets(self, space: fem.FunctionSpace, cells_of_facets: Array, without: Array) -> sparse.csr_array:
        """Return the whole matrix from the coefficients of a function on facets to its values at the points.

        The row of a point that lies on no facet is empty.

        Args:
            cells_of_facets: The cell of the function's mesh that each of the domain's facets is.
            without: A mask of boundary facets that do not count.
        """
        domain = self.domain
        normals, levels = reference_facets(domain.cell_type)
        pairs, sides = np.nonzero(self.reference @ normals.T >= levels - _TOUCHING)
        facets = domain.cell_facets[self.cells[pairs], sides]
        counted = ~np.isin(facets, domain.boundary[without])
        numbers = self.numbers[pairs[counted]]
        cells = cells_of_facets[facets[counted]]
        reference = np.empty((len(cells), 0))
        if domain.dimension > 1:
            reference, _ = _pulled_back(CellMaps.of(space.mesh, cells), self.points[numbers])
        counts = totals(domain.comm, np.bincount(numbers, minlength=len(self.points)))
        return self._matrix(space, numbers, cells, reference, 1 / counts[numbers])

    def _matrix(
        self, space: fem.FunctionSpace, numbers: Array, cells: Array, reference: Array, shares: Array
    ) -> sparse.csr_array:
        """Return the whole evaluation matrix, on every rank, from this rank's pairs of a point and a cell."""
        values = shares[:, None]
        if reference.shape[1]:
            values = values * space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
        numbering = space.dofmap.index_map
        columns = global_numbers(numbering)[space.dofmap.list[cells]]
        rows = np.broadcast_to(numbers[:, None], columns.shape)
        parts = self.domain.comm.allgather((values.ravel(), rows.ravel(), columns.ravel()))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.points), numbering.size_global))


def owned_columns(evaluation: sparse.csr_array, space: fem.FunctionSpace) -> sparse.csr_array:
    """Return the columns of an evaluation matrix whose coefficients this rank owns."""
    return evaluation[:, slice(*space.dofmap.index_map.local_range)]


def _near_cells(domain: Domain, points: Array) -> tuple[Array, Array, Array, Array]:
    """Return the pairs of a point and an owned cell that holds it, or nearly does.

    Returns:
        For each pair: the point's number, the cell, the point's reference coordinates, and how far outside those lie.
    """
    sizes = domain.diameters[: domain.owned_cells]
    if not len(sizes):
        return np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty((0, domain.dimension)), np.empty(0)
    margin = 2 * _NEAR if domain.degree == 1 else _BULGE
    padding = margin * sizes.max()
    tree = geometry.bb_tree(domain.mesh, domain.dimension, padding=padding, entities=np.arange(len(sizes), dtype="i4"))
    batches = []
    for start in range(0, max(len(points), 1), _BATCH):
        batch = points[start : start + _BATCH]
        found = geometry.compute_collisions_points(tree, np.pad(batch, ((0, 0), (0, 3 - domain.dimension))))
        numbers = np.repeat(np.arange(len(batch)), np.diff(found.offsets))
        near = np.linalg.norm(batch[numbers] - domain.midpoints[found.array], axis=1) <= _REACH * sizes[found.array]
        numbers = numbers[near]
        cells = found.array[near]
        if domain.simplex and domain.degree == 1:
            reference, gaps = _pulled_back_affinely(domain, cells, batch[numbers])
        else:
            reference, gaps = _pulled_back(CellMaps.of(domain.mesh, cells), batch[numbers])
        kept = gaps <= _NEAR + _TOUCHING
        batches.append((start + numbers[kept], cells[kept], reference[kept], gaps[kept]))
    numbers, cells, reference, gaps = map(np.concatenate, zip(*batches, strict=True))
    return numbers, cells, reference, gaps


def _pulled_back_affinely(domain: Domain, cells: Array, points: Array) -> tuple[Array, Array]:
    """Return each point's reference coordinates in its straight simplex, and how far outside those lie.

    Each cell's constant Jacobian is inverted once.
    """
    distinct, which = np.unique(cells, return_inverse=True)
    maps = CellMaps.of(domain.mesh, distinct)
    inverses = invert_jacobians(maps.nodes[:, 1:].swapaxes(1, 2))
    reference = np.einsum("pij,pj->pi", inverses[which], points - maps.origins[which])
    is_regular = inverses.any(axis=(1, 2))[which]
    return reference, np.where(is_regular, _gaps(maps, reference), np.inf)


def _pulled_back(maps: CellMaps, points: Array) -> tuple[Array, Array]:
    """Return each point's reference coordinates in its cell, by Newton's method, and how far outside those lie."""
    reference = np.tile(maps.centre, (len(points), 1))
    last_steps = np.zeros(len(points))
    active = np.arange(len(points))
    for _ in range(_NEWTON_STEPS):
        if not len(active):
            break
        before = reference[active]
        images, jacobians = maps[active].at(before)
        steps = _newton_steps(jacobians, points[active] - maps.origins[active] - images)
        reference[active] = np.clip(before + steps, -1, 2)
        last_steps[active] = np.abs(steps).max(axis=1)
        active = active[np.abs(reference[active] - before).max(axis=1) >= _AT_REST]
    return reference, np.where(last_steps < _CONVERGED, _gaps(maps, reference), np.inf)


def _newton_steps(jacobians: Array, misses: Array) -> Array:
    """Return Newton's steps; by least squares for a facet's Jacobians, which are not square, or for singular ones."""
    try:
        return np.linalg.solve(jacobians, misses[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(jacobians) @ misses[:, :, None])[:, :, 0]


def _gaps(maps: CellMaps, reference: Array) -> Array:
    """Return how far reference coordinates lie outside the reference cell, and 0 for those within it."""
    normals, levels = reference_facets(maps.element.cell_type)
    return (reference @ normals.T - levels).max(axis=1, initial=0)


def _outside_error(domain: Domain, points: Array, outside: Array, names: list[str] | None) -> InputError:
    """Return the error for the points with the numbers `outside`."""
    first = outside[0]
    point = place(points[first])
    if names:
        point = f"{names[first]} at {point}"
    others = ""
    if len(outside) == 2:
        others = ", and so does 1 other"
    elif len(outside) > 2:
        others = f", and so do {len(outside) - 1} others"
    lower, upper = domain.extent
    return InputError(
        f"the point {point} lies outside the mesh{others}. "
        f"The mesh reaches from {place(lower)} to {place(upper)}. Check the coordinates and their unit."
    )
