"""A function's values at given points, as a sparse matrix."""

import numpy as np
from dolfinx import fem, geometry
from scipy import sparse

from dcp.errors import InputError, place
from dcp.mesh.cell_maps import CellMaps, reference_facets
from dcp.mesh.distribute import global_numbers
from dcp.mesh.domain import Domain
from dcp.parallel import Array, totals

_NEWTON_STEPS = 12
_TOUCHING = 1e-9
"""A cell holds a point that is this near to it, as a share of the cell's size."""
_NEAR = 1e-4
"""The same for a point that no cell holds: coordinates on a slanted boundary have only so many digits."""


class LocatedPoints:
    """Points, the same on every rank, with the owned cells that hold each. A point outside the mesh is refused."""

    def __init__(self, domain: Domain, points: Array, names: list[str] | None = None) -> None:
        self.domain, self.points = domain, points
        numbers, cells = _candidates(domain, points)
        reference, gaps = _pulled_back(CellMaps.of(domain.mesh, cells), points[numbers])
        nearest = np.full(len(points), np.inf)
        np.minimum.at(nearest, numbers, gaps)
        nearest = np.min(domain.comm.allgather(nearest), axis=0)
        if len(outside := np.flatnonzero(~(nearest <= _NEAR))):
            raise _outside(domain, points, outside, names)
        held = gaps <= nearest[numbers] + _TOUCHING
        self.numbers, self.cells, self.reference = numbers[held], cells[held], reference[held]
        """For each pair of a point and an owned cell that holds it: both numbers, and the place in the cell."""
        self.shares = 1 / totals(domain.comm, np.bincount(self.numbers, minlength=len(points)))[self.numbers]
        """Each pair's weight: a discontinuous function's value at a point is the mean over the cells that hold it."""

    def evaluation(self, space: fem.FunctionSpace) -> sparse.csr_array:
        """Return the whole matrix from a scalar function's coefficients to its values: a short row for each point."""
        return self._matrix(space, self.numbers, self.cells, self.reference, self.shares)

    def on_facets(self, space: fem.FunctionSpace, cells_of_facets: Array, without: Array) -> sparse.csr_array:
        """Return the same for a function on facets. The row of a point that lies on none is empty.

        Args:
            cells_of_facets: The cell of the function's mesh that each of the domain's facets is.
            without: A mask of boundary facets that do not count.
        """
        domain, mesh = self.domain, space.mesh
        normals, levels = reference_facets(domain.cell_type)
        pairs, sides = np.nonzero(self.reference @ normals.T >= levels - _TOUCHING)
        facets = domain.cell_facets[self.cells[pairs], sides]
        counted = ~np.isin(facets, domain.boundary[without])
        numbers, cells = self.numbers[pairs[counted]], cells_of_facets[facets[counted]]
        reference = np.empty((len(cells), 0))
        if domain.dimension > 1:
            reference = _pulled_back(CellMaps.of(mesh, cells), self.points[numbers])[0]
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


def _candidates(domain: Domain, points: Array) -> tuple[Array, Array]:
    """Return the pairs of a point and an owned cell whose bounding box, a little enlarged, holds it."""
    sizes = domain.diameters[: domain.owned_cells]
    if not len(sizes):
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    padding = (2 * _NEAR if domain.degree == 1 else 0.2) * sizes.max()  # a curved cell bulges beyond its nodes
    tree = geometry.bb_tree(domain.mesh, domain.dimension, padding=padding, entities=np.arange(len(sizes), dtype="i4"))
    found = geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 3 - domain.dimension))))
    numbers, cells = np.repeat(np.arange(len(points)), np.diff(found.offsets)), found.array
    near = np.linalg.norm(points[numbers] - domain.midpoints[cells], axis=1) <= 1.5 * sizes[cells]
    return numbers[near], cells[near]


def _pulled_back(maps: CellMaps, points: Array) -> tuple[Array, Array]:
    """Return each point's reference coordinates in its cell, by Newton's method, and how far outside those lie."""
    reference, missed = np.tile(maps.centre, (len(points), 1)), points
    for _ in range(_NEWTON_STEPS if len(points) else 0):
        images, jacobians = maps.at(reference)
        missed = (np.linalg.pinv(jacobians) @ (points - maps.origins - images)[:, :, None])[:, :, 0]
        reference, before = np.clip(reference + missed, -1, 2), reference
        if np.abs(reference - before).max() < 1e-14:
            break
    normals, levels = reference_facets(maps.element.cell_type)
    gaps = (reference @ normals.T - levels).max(axis=1, initial=0)
    return reference, np.where(np.abs(missed).max(axis=1, initial=0) < 1e-6, gaps, np.inf)


def _outside(domain: Domain, points: Array, outside: Array, names: list[str] | None) -> InputError:
    """Return the error for the points with the numbers `outside`."""
    first, (lower, upper) = outside[0], domain.extent
    others = f", and so {'does 1 other' if len(outside) == 2 else f'do {len(outside) - 1} others'}" * (len(outside) > 1)
    return InputError(
        f"the point {f'{names[first]} at ' if names else ''}{place(points[first])} lies outside the mesh{others}. "
        f"The mesh reaches from {place(lower)} to {place(upper)}. Check the coordinates and their unit."
    )
