"""A problem's mesh: from a shape, a file, or the user's own DOLFINx mesh."""

from dataclasses import replace

import numpy as np
from dolfinx import la
from dolfinx.mesh import MeshTags
from mpi4py import MPI

from dcp.errors import InputError, located
from dcp.mesh import shapes
from dcp.mesh.arrays import Group, MeshArrays
from dcp.mesh.boundary_checks import check_boundary
from dcp.mesh.cell_checks import check_arrays, check_cells
from dcp.mesh.domain import Domain, Regions
from dcp.mesh.faceting import warn_if_faceted
from dcp.mesh.files import read_mesh_file
from dcp.mesh.limits import check_memory
from dcp.mesh.refine import refine_regularly
from dcp.parallel import Array, Comm, anywhere, collectively
from dcp.problem.model import Problem, spec_of
from dcp.problem.specification import OwnMesh


def communicator(problem: Problem) -> Comm:
    """Return the communicator that the problem is solved on."""
    spec = spec_of(problem)
    if spec.own_mesh is not None:
        return spec.own_mesh.mesh.comm
    return MPI.COMM_WORLD if spec.comm is None else spec.comm


def regions_of(problem: Problem) -> Regions:
    """Return the regions that need no labels."""
    table = spec_of(problem).settings.mesh
    return Regions(sides=shapes.sides(table) if table.shape else {}, defined=spec_of(problem).settings.regions)


def build_domain(problem: Problem, *, to_refine: bool = False) -> Domain:
    """Return the problem's mesh, checked and distributed, with its regions.

    Args:
        to_refine: It is the first of a series of finer ones, so warn if its straight cells stand for a curve.
    """
    comm, table = communicator(problem), spec_of(problem).settings.mesh
    regions = regions_of(problem)
    with located("mesh"):
        if (own_mesh := spec_of(problem).own_mesh) is not None:
            domain = _adopt(own_mesh, regions)
        elif table.shape is not None:
            check_memory(comm, problem, shapes.cell_type(table), shapes.cell_count(table), table.refine)
            domain = Domain(comm, shapes.shape_mesh(comm, table), None, regions)
        else:
            arrays = _read(comm, problem)
            domain = Domain.from_arrays(comm, arrays, replace(regions, points=arrays.point_groups), repartition=True)
        if table.shape is None:
            check_cells(domain)
            check_memory(comm, problem, domain.cell_type.name, domain.global_cells, table.refine)
            check_boundary(domain)
            if to_refine:
                warn_if_faceted(domain)
    given = {*domain.regions.sides, *(group.name for group in domain.regions.groups if group.name)}
    if taken := sorted(given.intersection(regions.defined)):
        raise InputError(f"regions.{taken[0]}: the mesh already has a region of this name. Choose another.")
    return refine_regularly(domain, table.refine).domain if table.refine else domain


def _read(comm: Comm, problem: Problem) -> MeshArrays:
    """Read the file on rank 0. The other ranks get an empty share."""
    table, arrays = spec_of(problem).settings.mesh, None
    assert table.file is not None
    with collectively(comm):
        if comm.rank == 0:
            arrays = read_mesh_file(table.file, tags=table.tags, run_geo=table.file == spec_of(problem).trusted_file)
            check_arrays(arrays)
    none = arrays and replace(
        arrays,
        points=arrays.points[:0],
        cells=arrays.cells[:0],
        labels=None if arrays.labels is None else arrays.labels[:0],
    )
    none = comm.bcast(none)
    return arrays or none


def _adopt(own_mesh: OwnMesh, regions: Regions) -> Domain:
    """Use the user's mesh as it is, so that their functions and dcp's live on the same one."""
    mesh, cell_tags, facet_tags = own_mesh
    if mesh.geometry.dim != mesh.topology.dim:
        raise InputError(
            f"its cells are {mesh.topology.dim}D, but its points have {mesh.geometry.dim} coordinates. "
            f"Create or read it with gdim={mesh.topology.dim}."
        )
    if mesh.geometry.x.dtype != np.float64 or mesh.geometry.cmaps[0].degree > 2:
        raise InputError("its geometry must be in float64, and of degree 1 or 2.")
    if mesh.basix_cell().name in ("prism", "pyramid"):
        raise InputError(f"cells of the type {mesh.basix_cell().name} are not supported.")
    plain = Domain(mesh.comm, mesh, None, regions)
    plain.connectivity(plain.dimension - 1, plain.dimension)
    shared = len(mesh.topology.interprocess_facets())
    if anywhere(mesh.comm, shared) and not anywhere(mesh.comm, plain.local_cells > plain.owned_cells):
        raise InputError(
            "it has no ghost cells, so the facets between ranks would be left out. Create or read it with "
            "partitioner=dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)."
        )
    groups: list[Group] = []
    columns = []
    for tags, name, of_facets in ((cell_tags, "cell_tags", False), (facet_tags, "facet_tags", True)):
        with located(name):
            numbers, labels = _labels(plain, tags, plain.dimension - of_facets)
        groups += [Group(None, int(number), of_facets, (label,)) for label, number in enumerate(numbers, 1)]
        columns.append(labels[plain.cell_facets] if of_facets else labels)
    return Domain(mesh.comm, mesh, np.column_stack(columns), replace(regions, groups=tuple(groups)))


def _labels(domain: Domain, tags: MeshTags | None, dimension: int) -> tuple[Array, Array]:
    """Return the values that occur, and for each entity 0 or one more than its value's place among them."""
    labels = la.vector(domain.mesh.topology.index_map(dimension), dtype=np.int32)
    if tags is None:
        return np.empty(0), labels.array.copy()
    if tags.dim != dimension or tags.topology is not domain.mesh.topology._cpp_object:
        raise InputError(f"these must be tags of dimension {dimension}, on this mesh.")
    numbers = np.unique(np.concatenate(domain.comm.allgather(np.unique(tags.values))))
    labels.array[tags.indices] = 1 + np.searchsorted(numbers, tags.values)
    labels.scatter_forward()
    return numbers, labels.array.copy()
