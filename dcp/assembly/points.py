"""A function's values at given points, as a sparse matrix."""

import numpy as np
from dolfinx import fem, geometry
from scipy import sparse

from dcp.errors import InputError, place
from dcp.mesh.cell_maps import CellMaps, inverted, reference_facets
from dcp.mesh.distribute import global_numbers
from dcp.mesh.domain import Domain
from dcp.parallel import Array, minima, totals

_NEWTON_STEPS = 12
_TOUCHING = 1e-9
"""A cell holds a point that is this near to it, as a share of the cell's size."""
_NEAR = 1e-4
"""The same for a point that no cell holds: coordinates on a slanted boundary have only so many digits."""
_BATCH = 20_000
"""So many points are located at a time. Each has tens of candidate cells in 3D, which would fill the memory."""


class LocatedPoints:
    """Points, the same on every rank, with the owned cells that hold each. A point outside the mesh is refused."""

    def __init__(self, domain: Domain, points: Array, names: list[str] | None = None) -> None:
        self.domain, self.points = domain, points
        self._last_evaluation: tuple[fem.FunctionSpace, sparse.csr_array] | None = None
        numbers, cells, reference, gaps = _near_cells(domain, points)
        nearest = np.full(len(points), np.inf)
        np.minimum.at(nearest, numbers, gaps)
        nearest = minima(domain.comm, nearest)
        if len(outside := np.flatnonzero(~(nearest <= _NEAR))):
            raise _outside(domain, points, outside, names)
        held = gaps <= nearest[numbers] + _TOUCHING
        self.numbers, self.cells, self.reference = numbers[held], cells[held], reference[held]
        """For each pair of a point and an owned cell that holds it: both numbers, and the place in the cell."""
        self.shares = 1 / totals(domain.comm, np.bincount(self.numbers, minlength=len(points)))[self.numbers]
        """Each pair's weight: a discontinuous function's value at a point is the mean over the cells that hold it."""

    def evaluation(self, space: fem.FunctionSpace) -> sparse.csr_array:
        """Return the whole matrix from a scalar function's coefficients to its values: a short row for each point.

        The last one is kept, as a problem in time asks for it at every node. So the caller must not change it.
        """
        if self._last_evaluation is None or self._last_evaluation[0] is not space:
            matrix = self._matrix(space, self.numbers, self.cells, self.reference, self.shares)
            self._last_evaluation = (space, matrix)
        return self._last_evaluation[1]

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


def _near_cells(domain: Domain, points: Array) -> tuple[Array, Array, Array, Array]:
    """Return the pairs of a point and an owned cell that holds it, or nearly does.

    The four arrays are the point's number, the cell, and the two results of `_pulled_back`.
    """
    sizes = domain.diameters[: domain.owned_cells]
    if not len(sizes):
        return np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty((0, domain.dimension)), np.empty(0)
    padding = (2 * _NEAR if domain.degree == 1 else 0.2) * sizes.max()  # a curved cell bulges beyond its nodes
    tree = geometry.bb_tree(domain.mesh, domain.dimension, padding=padding, entities=np.arange(len(sizes), dtype="i4"))
    batches = []
    for start in range(0, max(len(points), 1), _BATCH):
        batch = points[start : start + _BATCH]
        found = geometry.compute_collisions_points(tree, np.pad(batch, ((0, 0), (0, 3 - domain.dimension))))
        numbers = np.repeat(np.arange(len(batch)), np.diff(found.offsets))
        near = np.linalg.norm(batch[numbers] - domain.midpoints[found.array], axis=1) <= 1.5 * sizes[found.array]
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
    """Return what `_pulled_back` does, for straight simplices. Each cell's constant Jacobian is inverted once."""
    distinct, which = np.unique(cells, return_inverse=True)
    maps = CellMaps.of(domain.mesh, distinct)
    inverses = inverted(maps.nodes[:, 1:].swapaxes(1, 2))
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
        steps = _solved(jacobians, points[active] - maps.origins[active] - images)
        reference[active] = np.clip(before + steps, -1, 2)
        last_steps[active] = np.abs(steps).max(axis=1)
        active = active[np.abs(reference[active] - before).max(axis=1) >= 1e-14]
    return reference, np.where(last_steps < 1e-6, _gaps(maps, reference), np.inf)


def _solved(jacobians: Array, misses: Array) -> Array:
    """Return Newton's steps; by least squares for a facet's Jacobians, which are not square, or for singular ones."""
    try:
        return np.linalg.solve(jacobians, misses[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(jacobians) @ misses[:, :, None])[:, :, 0]


def _gaps(maps: CellMaps, reference: Array) -> Array:
    """Return how far reference coordinates lie outside the reference cell, and 0 for those within it."""
    normals, levels = reference_facets(maps.element.cell_type)
    return (reference @ normals.T - levels).max(axis=1, initial=0)


def _outside(domain: Domain, points: Array, outside: Array, names: list[str] | None) -> InputError:
    """Return the error for the points with the numbers `outside`."""
    first, (lower, upper) = outside[0], domain.extent
    others = f", and so {'does 1 other' if len(outside) == 2 else f'do {len(outside) - 1} others'}" * (len(outside) > 1)
    return InputError(
        f"the point {f'{names[first]} at ' if names else ''}{place(points[first])} lies outside the mesh{others}. "
        f"The mesh reaches from {place(lower)} to {place(upper)}. Check the coordinates and their unit."
    )
