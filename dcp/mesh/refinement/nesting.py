"""Finding each cell's parent in a mesh with twice its h, however the ranks share the two meshes.

This hands a coarse solution down to a finer mesh exactly, so that the two can be subtracted.
"""

import math
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dcp.mesh.cell_maps import CellMaps
from dcp.mesh.domain import Domain
from dcp.mesh.inverse_maps import InverseMaps
from dcp.parallel import Array, Comm, Delivery, fetch_rows, largest, offsets

_UNEVEN = np.array([0.21, 0.27, 0.19])
"""A point inside every reference cell, and on none of its lines of symmetry."""


class Families(NamedTuple):
    """A mesh of cells or of facets, and the number of each owned cell's "family".

    A child has the same number as its parent, so its parent is searched for only among a few cells.
    """

    mesh: Mesh
    numbers: Array


class Nesting(NamedTuple):
    """The parents of a fine mesh's owned cells.

    A child lies in its parent in one of only a few "ways", such as in the corner at vertex 0. The children are sorted
    by their way, so that one matrix takes the parents' values to all the children of a way.
    """

    parents: Array
    """The global number of each child's parent, in the sorted order; -1 where the coarse mesh does not reach."""
    places: Array
    """For each owned cell of the fine mesh, its index in `parents`."""
    starts: Array
    """Where each way's entries start, and where the last one's end."""
    frames: Array
    """For each way, where the child's reference origin and unit points are in the parent's reference cell."""

    def prolonged(self, comm: Comm, values: Array, element: basix.finite_element.FiniteElement) -> Array:
        """Return the coarse cells' polynomials on the fine cells, and NaN on those that have no parent.

        Both have the shape (owned cell, node of the Lagrange element, component).
        """
        rows = fetch_rows(comm, values.reshape(len(values), math.prod(values.shape[1:])), self.parents.clip(min=0))
        for way, frame in enumerate(self.frames if element.degree else ()):
            weights = element.tabulate(0, frame[0] + element.points @ (frame[1:] - frame[0]))[0, :, :, 0]
            alike = slice(*self.starts[way : way + 2])
            rows[alike] = rows[alike] @ np.kron(weights.T, np.eye(values.shape[2]))
        rows[self.parents < 0] = np.nan
        return rows.take(self.places, axis=0).reshape(-1, *values.shape[1:])


def nesting(domain: Domain, coarse: Families, fine: Families) -> Nesting:
    """Find each fine cell's parent among the coarse cells of its family. `domain` is one that both meshes lie in.

    A cell that straddles two coarse ones is given to one of them.
    """
    comm, count, dimension = domain.comm, len(fine.numbers), fine.mesh.topology.dim
    families, family = np.unique(fine.numbers, return_inverse=True)
    members = _family_members(comm, coarse.numbers, families)
    candidates, rows = members[members >= 0], np.cumsum(members >= 0).reshape(members.shape) - 1
    coarse_nodes = fetch_rows(comm, _owned_nodes(coarse), candidates)
    fine_nodes, found = _owned_nodes(fine), np.full(count, -1)
    if dimension:
        maps = CellMaps.of(fine.mesh, slice(count))
        inverse = InverseMaps(CellMaps(maps.element, coarse_nodes[:, 0], coarse_nodes - coarse_nodes[:, :1]))
        probes = maps.origins + maps.element.tabulate(0, _UNEVEN[None, :dimension])[0, 0, :, 0] @ maps.nodes
    for column in range(members.shape[1]):
        cells = np.flatnonzero((found < 0) & (members[family, column] >= 0))
        tried = rows[family[cells], column]
        if dimension:
            held = inverse.hold(tried, probes[cells])
        else:  # the facets of a 1D mesh are points
            held = np.abs(coarse_nodes[tried] - fine_nodes[cells]).ravel() <= 1e-9 * np.abs(domain.extent).max()
        found[cells[held]] = tried[held]

    cells, frames = np.flatnonzero(found >= 0), np.zeros((count, dimension + 1, dimension))
    for i, vertex in enumerate(_frame_vertices(fine.mesh) if dimension else ()):
        frames[cells, i] = inverse.at(found[cells], fine_nodes[cells, vertex])[0]
    parents = np.append(candidates, -1)[found]  # where none was found, the index -1 gives -1
    return _by_ways(parents, frames)


def _by_ways(parents: Array, frames: Array) -> Nesting:
    """Group the cells by their frames, whose coordinates are multiples of 1/2."""
    halves = np.round(2 * frames).astype(np.int64)
    digits = halves.reshape(len(halves), math.prod(halves.shape[1:]))
    codes = digits @ 16 ** np.arange(digits.shape[1])  # one integer for each distinct frame
    order, places = np.argsort(codes, kind="stable"), np.empty(len(codes), dtype=np.int64)
    places[order] = np.arange(len(codes))
    firsts = np.unique(codes[order], return_index=True)[1]
    return Nesting(parents[order], places, np.append(firsts, len(codes)), halves[order[firsts]] / 2)


def _owned_nodes(cells: Families) -> Array:
    geometry = cells.mesh.geometry
    return geometry.x[:, : geometry.dim].take(geometry.dofmaps[0][: len(cells.numbers)], axis=0)


def _frame_vertices(mesh: Mesh) -> Array:
    """Return the reference cell's vertices at its origin and at its unit points."""
    return np.flatnonzero(basix.geometry(mesh.basix_cell()).sum(axis=1) <= 1)


def _family_members(comm: Comm, numbers: Array, wanted: Array) -> Array:
    """Return for each wanted family a row of its cells' global numbers, which is filled up with -1.

    `numbers` are the families of the owned cells. Each rank lists the cells of an even share of the families.
    """
    count = int(max(largest(comm, numbers), largest(comm, wanted))) + 1
    starts = count * np.arange(comm.size + 1) // comm.size
    pairs = np.column_stack([numbers, offsets(comm, len(numbers))[comm.rank] + np.arange(len(numbers))])
    pairs = Delivery(comm, np.searchsorted(starts[1:-1], numbers, side="right")).send(pairs)
    families, cells = pairs[np.argsort(pairs[:, 0], kind="stable")].T
    places = np.arange(len(cells)) - np.searchsorted(families, families)
    table = np.full((starts[comm.rank + 1] - starts[comm.rank], int(largest(comm, places)) + 1), -1)
    table[families - starts[comm.rank], places] = cells
    return fetch_rows(comm, table, wanted)
