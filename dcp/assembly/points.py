"""A function's values at given points, as a sparse matrix."""

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from scipy import sparse

from dcp.errors import InputError, place
from dcp.mesh.cell_maps import CellMaps, reference_facets
from dcp.mesh.distribute import global_numbers
from dcp.mesh.domain import Domain
from dcp.mesh.locating.holding import NEAR, TOUCHING, holding_pairs
from dcp.mesh.locating.inverse_maps import PRECISE, InverseMaps
from dcp.parallel import Array, totals

POINTS_PER_BATCH = 20_000
"""So many points are located at a time. Each has tens of candidate cells in 3D, which would fill the memory."""
_CONVERGED = 1e-6
"""A point whose last Newton step was longer than this has not been found in the cell."""
_BULGE = 0.2
"""How far a curved cell may reach beyond the box of its nodes, as a share of the largest cell's size."""
_REACH = 1.5
"""A cell is not tried for a point that is further from its midpoint than this many times its size."""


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
        held, found = holding_pairs(domain.comm, numbers, gaps, len(points))
        if not found.all():
            raise _outside_error(domain, points, np.flatnonzero(~found), names)
        self.numbers = numbers[held]
        self.cells = cells[held]
        self.reference = reference[held]
        holders = totals(domain.comm, np.bincount(self.numbers, minlength=len(points)))
        self.shares = 1 / holders[self.numbers]

    def evaluation(self, space: fem.FunctionSpace) -> sparse.csr_array:
        """Return the whole matrix from a scalar function's coefficients to its values: a short row for each point.

        The last matrix is kept, as a problem in time asks for it at every node. So the caller must not change it.

        Args:
            space: A scalar space on the domain's mesh. The columns are its unknowns on all ranks, by their global
                numbers.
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
        pairs, sides = np.nonzero(self.reference @ normals.T >= levels - TOUCHING)
        facets = domain.cell_facets[self.cells[pairs], sides]
        counted = ~np.isin(facets, domain.boundary[without])
        numbers = self.numbers[pairs[counted]]
        cells = cells_of_facets[facets[counted]]
        reference = np.empty((len(cells), 0))
        if domain.dimension > 1:
            reference, _ = _pulled_back(space.mesh, cells, self.points[numbers])
        counts = totals(domain.comm, np.bincount(numbers, minlength=len(self.points)))
        return self._matrix(space, numbers, cells, reference, 1 / counts[numbers])

    def _matrix(
        self, space: fem.FunctionSpace, numbers: Array, cells: Array, reference: Array, shares: Array
    ) -> sparse.csr_array:
        """Return the whole evaluation matrix, on every rank, from this rank's pairs of a point and a cell.

        Args:
            numbers: The point in each pair.
            cells: The cell of the space's mesh in each pair.
            reference: The point's coordinates in that cell's reference cell.
            shares: The pair's weight in the point's row.
        """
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
    """Return the columns of an evaluation matrix whose coefficients this rank owns.

    Args:
        evaluation: A whole matrix, as `LocatedPoints.evaluation` returns it for `space`.
    """
    return evaluation[:, slice(*space.dofmap.index_map.local_range)]


def _near_cells(domain: Domain, points: Array) -> tuple[Array, Array, Array, Array]:
    """Return the pairs of a point and an owned cell that holds it, or nearly does.

    Returns:
        For each pair: the point's number, the cell, the point's reference coordinates, and how far outside those lie.
    """
    sizes = domain.diameters[: domain.owned_cells]
    if not len(sizes):
        return np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty((0, domain.dimension)), np.empty(0)
    margin = 2 * NEAR if domain.degree == 1 else _BULGE
    padding = margin * sizes.max()
    tree = geometry.bb_tree(domain.mesh, domain.dimension, padding=padding, entities=np.arange(len(sizes), dtype="i4"))
    batches = []
    for start in range(0, max(len(points), 1), POINTS_PER_BATCH):
        batch = points[start : start + POINTS_PER_BATCH]
        found = geometry.compute_collisions_points(tree, np.pad(batch, ((0, 0), (0, 3 - domain.dimension))))
        numbers = np.repeat(np.arange(len(batch)), np.diff(found.offsets))
        near = np.linalg.norm(batch[numbers] - domain.midpoints[found.array], axis=1) <= _REACH * sizes[found.array]
        numbers = numbers[near]
        cells = found.array[near]
        reference, gaps = _pulled_back(domain.mesh, cells, batch[numbers])
        kept = gaps <= NEAR + TOUCHING
        batches.append((start + numbers[kept], cells[kept], reference[kept], gaps[kept]))
    numbers, cells, reference, gaps = map(np.concatenate, zip(*batches, strict=True))
    return numbers, cells, reference, gaps


def _pulled_back(mesh: Mesh, cells: Array, points: Array) -> tuple[Array, Array]:
    """Return the reference coordinates of each `points[i]` in `cells[i]`, and how far outside the cell those lie."""
    distinct, which = np.unique(cells, return_inverse=True)
    inverse = InverseMaps(CellMaps.of(mesh, distinct))
    reference, last_steps = inverse.at(which, points, PRECISE)
    return reference, np.where(last_steps < _CONVERGED, inverse.gaps(reference), np.inf)


def _outside_error(domain: Domain, points: Array, outside: Array, names: list[str] | None) -> InputError:
    """Return the error for points that lie outside the mesh. It names the first, and counts the others.

    Args:
        outside: The rows of `points` that no cell holds.
        names: One for each of `points`, or None.
    """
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
