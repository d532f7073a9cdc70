"""Finding points in a grid's cells, and evaluating its arrays there. It needs neither DOLFINx nor MPI."""

from typing import NamedTuple

import numpy as np
import scipy

from dcp.mesh.grid import Grid
from dcp.mesh.locating.holding import NEAR, TOUCHING, holding_pairs
from dcp.mesh.locating.point_tree import PointTree
from dcp.parallel import ALONE, Array, Comm, totals
from dcp.results.reference_cell import ReferenceCell

_ROUND_OFF = 8 * np.finfo(float).eps
_POINT_SIZE = 1e-5
"""The size of a cell that is a single point, as a share of the domain's."""
_NEIGHBOURS = 8
"""The cells that are tried for the place nearest to a point outside."""
_BATCH = 50_000
"""Cells, or pairs of a point and a cell, that are treated together. This bounds the memory."""


class Places(NamedTuple):
    """Pairs of a point and a cell that holds it."""

    numbers: Array
    """The point's number in each pair."""
    cells: Array
    reference: Array
    """The point's coordinates in the reference cell."""

    def where(self, chosen: Array) -> "Places":
        """Return the pairs that a mask or a list of indices chooses."""
        return Places(self.numbers[chosen], self.cells[chosen], self.reference[chosen])


class GridSearch:
    """Finds points in the cells of a grid, and evaluates the grid's arrays there.

    Args:
        grid: This rank's share. Its cells may be curved, those of a boundary, or single points.
        dimension: Of the space that the grid lies in.
        extent: The size of the domain. It decides how near one must come to a cell that is a point.
        comm: Its ranks each have a share of the grid. They must all make the same calls, with the same points.
    """

    def __init__(self, grid: Grid, dimension: int, extent: float, comm: Comm = ALONE) -> None:
        self.grid = grid
        self.comm = comm
        self._cell = ReferenceCell(grid.cell_type, grid.cells.shape[1])
        linear = self._cell.linear
        nodes = grid.points[:, :dimension][grid.cells]
        lower = nodes.min(axis=1)
        upper = nodes.max(axis=1)
        if linear.dimension:
            self._sizes = np.linalg.norm(upper - lower, axis=1)
        else:
            self._sizes = np.full(len(nodes), _POINT_SIZE * extent)
        self._noise = _ROUND_OFF * np.abs(nodes).max(axis=(1, 2))
        """The round-off in each cell's coordinates."""

        # Unless some cell is curved, the cheaper map of the corners alone serves.
        corners = nodes[:, : len(linear.nodes)]
        bends = np.abs(linear.basis(self._cell.nodes) @ corners - nodes).max(axis=(1, 2))
        curved = (bends > 4 * self._noise).any()
        self._map = self._cell if curved else linear
        self._nodes = nodes if curved else corners

        # Each cell's box, wide enough for its bulges and for points that nearly lie in it.
        margin = 4 * bends + self._noise
        if linear.dimension < dimension:
            margin += 2 * NEAR * self._sizes
        margin = margin[:, None] + 4 * NEAR * (upper - lower)
        self._lower = lower - margin
        self._upper = upper + margin

    def holding(self, points: Array) -> Places:
        """Return all the cells that hold each point. A point outside the grid is in no pair."""
        places, gaps = self._pulled_back(points, *self._candidates(points))
        held, _ = holding_pairs(self.comm, places.numbers, gaps, len(points))
        return places.where(held)

    def among(self, points: Array, numbers: Array, cells: Array) -> Places:
        """Return those of the given pairs in which the cell holds the point."""
        places, gaps = self._pulled_back(points, numbers, cells)
        return places.where(gaps <= TOUCHING)

    def nearest(self, points: Array) -> tuple[Places, Array]:
        """Return a place in this rank's cells that is about the nearest to each point, and the distances."""
        count = min(_NEIGHBOURS, len(self._nodes))
        cells = scipy.spatial.KDTree(self._nodes.mean(axis=1)).query(points, count)[1].ravel()
        numbers = np.repeat(np.arange(len(points)), count)
        reference = self._cell.clipped(self._pulled_back(points, numbers, cells)[0].reference)
        distances = np.linalg.norm(self._map.mapped(self._nodes[cells], reference) - points[numbers], axis=1)
        least = distances.reshape(-1, count).min(axis=1)
        return Places(numbers, cells, reference).where(distances <= least[numbers] * (1 + TOUCHING)), least

    def values(self, name: str, places: Places, count: int) -> Array:
        """Return an array's values at `count` points: the mean over the cells that have one there, or else NaN."""
        return self.interpolated(self.grid.point_data[name], places, count)

    def interpolated(self, nodal: Array, places: Places, count: int) -> Array:
        """Evaluate any values at the grid's points, such as those of another time. This is collective.

        Args:
            nodal: A value or a vector for each of the grid's points.
            places: Where the wanted points lie, as `holding` returns it.
            count: The number of wanted points.

        Returns:
            For each wanted point, the mean over the cells that have a value there, or else NaN.
        """
        sums, counts = np.zeros((2, count, *nodal.shape[1:]))
        for start in range(0, len(places.cells), _BATCH):
            numbers, cells, reference = (column[start : start + _BATCH] for column in places)
            values = np.einsum("cn,cn...->c...", self._cell.basis(reference), nodal[self.grid.cells[cells]])
            np.add.at(sums, numbers, np.where(np.isnan(values), 0, values))
            np.add.at(counts, numbers, ~np.isnan(values))
        sums, counts = totals(self.comm, np.array([sums, counts]))
        return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)

    def _candidates(self, points: Array) -> tuple[Array, Array]:
        """Return the pairs of a point and a cell whose box holds it. The cells go down a tree of the points."""
        pairs = [np.empty((2, 0), dtype=np.int64)]
        if len(points):
            tree = PointTree(points)
            for start in range(0, len(self._nodes), _BATCH):
                batch = slice(start, start + _BATCH)
                cells, numbers = tree.candidates(self._lower[batch], self._upper[batch])
                pairs.append(np.array([numbers, start + cells]))
        numbers, cells = np.hstack(pairs)
        return numbers, cells

    def _pulled_back(self, points: Array, numbers: Array, cells: Array) -> tuple[Places, Array]:
        """Return the pairs with their reference coordinates, and by what share of its cell each point misses it."""
        reference = np.empty((len(cells), self._cell.dimension))
        gaps = np.empty(len(cells))
        for start in range(0, len(cells), _BATCH):
            batch = slice(start, start + _BATCH)
            nodes = self._nodes[cells[batch]] - points[numbers[batch], None]
            found = self._map.preimages(nodes)
            reference[batch] = found
            missed = np.linalg.norm(self._map.mapped(nodes, found), axis=1)
            gaps[batch] = np.maximum(self._cell.beyond(found), missed / self._sizes[cells[batch]])
        gaps = (gaps - self._noise[cells] / self._sizes[cells]).clip(min=0)
        return Places(numbers, cells, reference), gaps
