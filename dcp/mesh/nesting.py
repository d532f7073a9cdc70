"""Where the cells of a mesh lie in those of one with twice its h, however the ranks share the two."""

import math
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dcp.mesh.cell_maps import CellMaps, inverted, reference_facets
from dcp.mesh.domain import Domain
from dcp.parallel import Array, Comm, fetch_rows, largest, offsets

_NEWTON_STEPS = 12
_TOLERANCE = 1e-3
"""In reference coordinates. The points that are looked for lie well inside a cell, or well outside."""
_UNEVEN = np.array([0.21, 0.27, 0.19])
"""A point inside every reference cell, and on none of its lines of symmetry."""


class Families(NamedTuple):
    """A mesh of cells or of facets, and a number for each owned cell. A child has the same number as its parent."""

    mesh: Mesh
    numbers: Array


class Nesting(NamedTuple):
    """The parents of a fine mesh's owned cells. Children lie in their parents in only a few different ways."""

    parents: Array
    """Their global numbers, or -1 where the coarse mesh does not reach. They are sorted by their child's way."""
    places: Array
    """For each cell, its entry in `parents`."""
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
    members = _members(comm, coarse.numbers, families)
    candidates, rows = members[members >= 0], np.cumsum(members >= 0).reshape(members.shape) - 1
    outer = fetch_rows(comm, _nodes(coarse), candidates)
    inner, found = _nodes(fine), np.full(count, -1)
    if dimension:
        maps = CellMaps.of(fine.mesh, slice(count))
        inverse = InverseMaps(CellMaps(maps.element, outer[:, 0], outer - outer[:, :1]))
        probes = maps.origins + maps.element.tabulate(0, _UNEVEN[None, :dimension])[0, 0, :, 0] @ maps.nodes
    for column in range(members.shape[1]):
        cells = np.flatnonzero((found < 0) & (members[family, column] >= 0))
        tried = rows[family[cells], column]
        if dimension:
            held = inverse.hold(tried, probes[cells])
        else:
            held = np.abs(outer[tried] - inner[cells]).ravel() <= 1e-9 * np.abs(domain.extent).max()
        found[cells[held]] = tried[held]

    cells, frames = np.flatnonzero(found >= 0), np.zeros((count, dimension + 1, dimension))
    for i, vertex in enumerate(_frame_vertices(fine.mesh) if dimension else ()):
        frames[cells, i] = inverse.at(found[cells], inner[cells, vertex])[0]
    return _by_ways(np.append(candidates, -1)[found], frames)


def _by_ways(parents: Array, frames: Array) -> Nesting:
    """Group the cells by their frames, whose coordinates are multiples of 1/2."""
    halves = np.round(2 * frames).astype(np.int64)
    digits = halves.reshape(len(halves), math.prod(halves.shape[1:]))
    codes = digits @ 16 ** np.arange(digits.shape[1])
    order, places = np.argsort(codes, kind="stable"), np.empty(len(codes), dtype=np.int64)
    places[order] = np.arange(len(codes))
    firsts = np.unique(codes[order], return_index=True)[1]
    return Nesting(parents[order], places, np.append(firsts, len(codes)), halves[order[firsts]] / 2)


def _nodes(cells: Families) -> Array:
    geometry = cells.mesh.geometry
    return geometry.x[:, : geometry.dim].take(geometry.dofmaps[0][: len(cells.numbers)], axis=0)


def _frame_vertices(mesh: Mesh) -> Array:
    """Return the reference cell's vertices at its origin and at its unit points."""
    return np.flatnonzero(basix.geometry(mesh.basix_cell()).sum(axis=1) <= 1)


def _members(comm: Comm, numbers: Array, wanted: Array) -> Array:
    """Return for each wanted family a row of its cells' global numbers, which is filled up with -1.

    `numbers` are the families of the owned cells. Each rank lists the cells of an even share of the families.
    """
    count = int(max(largest(comm, numbers), largest(comm, wanted))) + 1
    starts, order = count * np.arange(comm.size + 1) // comm.size, np.argsort(numbers, kind="stable")
    pairs = np.column_stack([numbers[order], offsets(comm, len(numbers))[comm.rank] + order])
    pairs = np.concatenate(comm.alltoall(np.split(pairs, np.searchsorted(pairs[:, 0], starts[1:-1]))))
    families, cells = pairs[np.argsort(pairs[:, 0], kind="stable")].T
    places = np.arange(len(cells)) - np.searchsorted(families, families)
    table = np.full((starts[comm.rank + 1] - starts[comm.rank], int(largest(comm, places)) + 1), -1)
    table[families - starts[comm.rank], places] = cells
    return fetch_rows(comm, table, wanted)


class InverseMaps:
    """The maps from space back to the reference cell. For a facet they give the foot of the perpendicular."""

    def __init__(self, maps: CellMaps) -> None:
        self.maps, (self.middles, self.jacobians) = maps, maps.at(maps.centre)
        self.inverses, self.sizes = _left_inverses(self.jacobians), np.abs(maps.nodes).max(axis=(1, 2))
        self.affine = maps.element.dim == len(maps.centre) + 1

    def at(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Return each point's reference coordinates in its cell, and the step to the point from their image."""
        targets = points - self.maps.origins.take(cells, axis=0)
        missed = targets - self.middles.take(cells, axis=0)
        step = _times(self.inverses.take(cells, axis=0), missed)
        reference, missed = self.maps.centre + step, missed - _times(self.jacobians.take(cells, axis=0), step)
        active = np.arange(0 if self.affine else len(cells))
        for _ in range(_NEWTON_STEPS):
            if not len(active):
                break
            before = reference[active].clip(-0.5, 1.5)
            images, jacobians = self.maps[cells[active]].at(before)
            step = _times(_left_inverses(jacobians), targets[active] - images)
            reference[active], missed[active] = before + step, targets[active] - images - _times(jacobians, step)
            active = active[np.abs(step).max(axis=1) > _TOLERANCE]
        missed[active] = np.inf
        return reference, missed

    def hold(self, cells: Array, points: Array) -> Array:
        """Tell for each cell whether its point lies in it."""
        (reference, missed), (normals, levels) = self.at(cells, points), reference_facets(self.maps.element.cell_type)
        inside = np.all(reference @ normals.T <= levels + _TOLERANCE, axis=1)
        return inside & (np.linalg.norm(missed, axis=1) <= _TOLERANCE * self.sizes[cells])


def _left_inverses(matrices: Array) -> Array:
    if matrices.shape[1] == matrices.shape[2]:
        return inverted(matrices)
    return inverted(matrices.swapaxes(1, 2) @ matrices) @ matrices.swapaxes(1, 2)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("cij,cj->ci", matrices, vectors)
