"""A mesh as plain arrays: what shapes, files, refinement and checkpoints all produce."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Group:
    """A physical group of cells or of facets. Its members are those that carry one of its `labels`."""

    name: str | None
    number: int
    of_facets: bool
    labels: tuple[int, ...]


@dataclass(frozen=True)
class MeshArrays:
    """One rank's share of a mesh. The ranks' rows, in rank order, make up the whole; any share may be empty.

    Groups may overlap, so a cell or a facet does not carry a group's number. It carries a label, which stands for the
    combination of groups that it is in. Label 0 is in no group.
    """

    cell_type: str
    """interval, triangle, quadrilateral, tetrahedron or hexahedron."""
    degree: int
    """Of the geometry: 1, or 2 for curved cells."""
    points: NDArray[np.float64]
    """One row a node, with as many columns as the cells have dimensions."""
    cells: NDArray[np.int64]
    """One row a cell: its nodes in Basix's order, as row numbers of the whole mesh's points."""
    labels: NDArray[np.int32] | None = None
    """One row a cell: its own label, then those of its facets in Basix's order. None if there are no groups."""
    groups: tuple[Group, ...] = ()
    """The same on every rank."""
    point_groups: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    """A file's groups of points, by name, or else by number as text. The same on every rank.

    One row a point, in the file's order, with the columns of `points`. It need be no node of the mesh. A point that
    is off a 2D mesh's plane, or a 1D mesh's line, has no such coordinates: its row is NaN.
    """
    axisymmetric: bool = False
    """Whether the file says that the mesh is the section of a body of revolution."""
